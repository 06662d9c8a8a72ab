"""A subject's level and trend, as linear functionals of their visits' curves. All is on the working scale.

A visit's *level* is its curve averaged over the fitted rows' positions:

    columns · effects  +  multipliers · loadings · ξ  +  groups · u  +  runs  +  the visit's own deviation.

The *runs* are the part of W that carries over to other visits. A subject's level and trend are weighted sums
of these over their visits, without the last term.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev

from slfpca_bayes.arrays import Floats, Ints, sum_by_subject
from slfpca_bayes.estimators.mean import MeanModel
from slfpca_bayes.gaussian.serial import Processes
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.model.structure import Structure
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.posterior.groups import part_covariance
from slfpca_bayes.posterior.variation import along, subject_blocks

# Of the interpolation in the log rate. Its error is below 1e-5 where the draws' rates differ a thousandfold.
_DEGREE = 32


def column_effects(draws: Draws, average: Floats | None = None) -> Floats:
    """What a unit of each of `LevelDesign`'s columns adds to a visit's level, (D, d + m).

    The level is the curve's coefficients times ``average``, which by default is over the fitted rows.
    """
    mean, visits = draws.parameters.mean, draws.structure.visits
    average = visits.level if average is None else average
    return np.hstack([average @ mean, average.sum() * mean[:, visits.splines :].sum(2)])


def score_loadings(draws: Draws, average: Floats | None = None) -> Floats:
    """What a unit of each of `LevelDesign`'s multipliers adds for each subject score, (D, r + m, p)."""
    blocks, visits = subject_blocks(draws), draws.structure.visits
    average = visits.level if average is None else average
    return np.concatenate([average @ blocks, average.sum() * blocks[:, 0, visits.splines :]], axis=1)


def _row_means(visits: Visits) -> Floats:
    """Each visit's means of the m row columns. An empty visit stands at their centres."""
    return visits.basis_sums()[:, visits.splines :] / np.maximum(visits.count, 1)[:, None]


@dataclass(frozen=True)
class LevelDesign:
    """The columns and the multipliers of some visits' levels. The visits are the fitted ones, or new."""

    structure: Structure
    visits: Visits

    @property
    def multipliers(self) -> Floats:
        """(J, r + m)."""
        return np.hstack([self.visits.multipliers, _row_means(self.visits)])

    @property
    def groups(self) -> Floats:
        """What multiplies each part of the visit's groups' effects, (J, n)."""
        members, splines = self.visits.groups, self.visits.splines
        if not members.n_parts:
            return members.design
        by_rows = _row_means(self.visits) @ members.shapes[:, splines:].T
        return members.design * (members.shapes @ self.structure.visits.level + by_rows)

    def _columns(self, visits: Visits) -> Floats:
        return np.hstack([visits.design, _row_means(visits)])

    def _in_time(self, visits: Visits) -> Floats:
        """Smooth functions of the time, which include the mean's, whatever its form."""
        design = self.structure.design
        first, last = design.fit.problem.mean.time_range
        smooth = MeanModel("surface" if last > first else "curve", visits.basis, (first, last))
        return np.hstack([smooth.design(visits.time), design.mean_design(visits.time)])

    @cached_property
    def population(self) -> Floats:
        """The population's part of the columns at these visits' times, (J, d + m).

        Beside μ, that is what of a visit's or a row's column follows the time, as "after the treatment" does.
        The data hardly tell that from μ.
        """
        design, fitted = self.structure.design, self.structure.visits
        varying = slice(design.first_visit_curve, None)
        root = np.sqrt(fitted.count)[:, None]
        courses = np.linalg.lstsq(root * self._in_time(fitted), root * self._columns(fitted)[:, varying])[0]
        found = self._columns(self.visits)
        found[:, design.n_own :] = 0.0
        found[:, varying] = self._in_time(self.visits) @ courses
        return found

    @property
    def personal(self) -> Floats:
        """The rest of the columns, (J, d + m)."""
        return self._columns(self.visits) - self.population


def _decayed_products(visits: Visits, weights: Floats, rates: Floats) -> Floats:
    """Σ wⱼ·wₖ·exp(−rate·|tⱼ − tₖ|) over each subject's visits j ≠ k, (I, rates), in one pass through time."""
    counts = np.diff(visits.starts)
    earlier = np.zeros((len(counts), len(rates)))
    total = np.zeros_like(earlier)
    for step in range(1, counts.max()):
        going = np.flatnonzero(counts > step)
        place = visits.starts[going] + step
        before, now = visits.order[place - 1], visits.order[place]
        earlier[going] = (earlier[going] + weights[before, None]) * np.exp(-visits.gaps[now, None] * rates)
        total[going] += 2 * weights[now, None] * earlier[going]
    return total


@dataclass(frozen=True)
class Runs:
    """The runs in a visit's level, as a sum of k Ornstein–Uhlenbeck processes. There may be none."""

    variances: Floats  # (D, k)
    rates: Floats  # (D, k)

    @classmethod
    def of(cls, draws: Draws) -> Self:
        level = draws.structure.visits.level
        processes = Processes.of(draws.parameters.visit, draws.parameters.serial, level)
        shares, rates = processes.dynamics.swapaxes(0, 1)
        return cls(shares * (level @ processes.loadings)[:, : shares.shape[1]] ** 2, rates)

    def between_visits(self, visits: Visits, weights: Floats) -> Floats:
        """Σ wⱼ·wₖ·Cov(runs at j, runs at k) over each subject's visits j ≠ k, (D, I).

        The sum is smooth in the log rate, so it is found at a few rates, and interpolated for the draws.
        """
        if not self.rates.size:
            return np.zeros((len(self.rates), visits.n_subjects))
        logs = np.log(self.rates)
        middle = (logs.max() + logs.min()) / 2
        reach = max(logs.max() - middle, 1.0)
        nodes = chebyshev.chebpts1(_DEGREE + 1)
        at_nodes = _decayed_products(visits, weights, np.exp(middle + reach * nodes))
        polynomials = chebyshev.chebvander((logs - middle) / reach, _DEGREE)
        coefficients = np.linalg.inv(chebyshev.chebvander(nodes, _DEGREE)) @ at_nodes.T
        return np.einsum("dk,dkn->dn", self.variances, polynomials) @ coefficients

    def variance_of_sum(self, visits: Visits, weights: Floats) -> Floats:
        """Of Σ wⱼ·(runs at j) over each subject's visits, (D, I)."""
        own = np.outer(self.variances.sum(1), sum_by_subject(weights**2, visits.starts))
        return own + self.between_visits(visits, weights)


@dataclass(frozen=True)
class Functional:
    """By subject: columns · `column_effects` + multipliers · `score_loadings` · ξ + Σ weights · runs."""

    visits: Visits
    weights: Floats  # (J,)
    population: Floats  # (d + m,): the part of the columns that everyone shares
    personal: Floats  # (I, d + m): the rest
    multipliers: Floats  # (I, r + m)
    groups: Floats  # (I, n): what multiplies the effects of the groups in which they nest

    def population_value(self, draws: Draws) -> Floats:
        """(D,)."""
        return column_effects(draws) @ self.population

    def mean(self, draws: Draws) -> Floats:
        """(D, I), among people with each subject's covariates and times, whatever they answered."""
        return column_effects(draws) @ (self.population + self.personal).T

    def group_variance(self, draws: Draws) -> Floats:
        """(D, I), that their groups would add if those were drawn afresh."""
        return (
            along(part_covariance(draws), self.groups, self.groups)
            if self.groups.size
            else np.zeros((len(draws), len(self.groups)))
        )

    def variance(self, draws: Draws) -> Floats:
        """(D, I), among the same people."""
        loadings = score_loadings(draws)
        lasting = along(loadings @ loadings.mT, self.multipliers, self.multipliers)
        return lasting + Runs.of(draws).variance_of_sum(self.visits, self.weights)


def _mean_weights(time: Floats, counts: Floats, starts: Ints) -> Floats:
    """Those that give the mean within each group of visits."""
    return counts / np.repeat(sum_by_subject(counts, starts), np.diff(starts))


def _slope_weights(time: Floats, counts: Floats, starts: Ints) -> Floats:
    """Those that give the least-squares slope on the time; NaN for a group that has only one time."""
    sizes = np.diff(starts)
    shares = _mean_weights(time, counts, starts)
    elapsed = time - np.repeat(time[starts[:-1]], sizes)  # exactly zero where there is one time
    centred = elapsed - np.repeat(sum_by_subject(shares * elapsed, starts), sizes)
    spread = sum_by_subject(shares * centred**2, starts)
    return shares * centred / np.repeat(np.where(spread > 0, spread, np.nan), sizes)


def _functional(
    structure: Structure, visits: Visits, weigh: Callable[[Floats, Floats, Ints], Floats]
) -> Functional:
    """A subject's visits weigh alike. The population's part is taken over the fitted rows' times for all."""
    fitted = structure.visits
    design = LevelDesign(structure, visits)
    of_rows = weigh(fitted.time, fitted.count, np.array([0, len(fitted.time)]))
    weights = weigh(visits.time, np.ones(len(visits.time)), visits.starts)
    return Functional(
        visits,
        weights,
        population=of_rows @ LevelDesign(structure, fitted).population,
        personal=sum_by_subject(weights[:, None] * design.personal, visits.starts),
        multipliers=sum_by_subject(weights[:, None] * design.multipliers, visits.starts),
        groups=sum_by_subject(weights[:, None] * design.groups * structure.groups.is_nesting, visits.starts),
    )


def personal_level(structure: Structure, visits: Visits) -> Functional:
    """Each subject's mean over their ``visits``."""
    return _functional(structure, visits, _mean_weights)


def personal_trend(structure: Structure, visits: Visits) -> Functional:
    """Each subject's least-squares slope on the working time; NaN for one who was seen at a single time."""
    return _functional(structure, visits, _slope_weights)


def visit_level(structure: Structure, visits: Visits) -> Functional:
    """Each visit's own level, with the mean at its own time. Each must be a subject to itself."""
    design = LevelDesign(structure, visits)
    columns = design.population + design.personal
    return Functional(
        visits,
        np.ones(len(columns)),
        0 * columns[0],
        columns,
        design.multipliers,
        design.groups * structure.groups.is_nesting,
    )
