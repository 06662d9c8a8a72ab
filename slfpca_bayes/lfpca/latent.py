"""The decomposition on the latent scale of a family whose rows are not Gaussian there.

Expectation propagation gives each row a normal site. At their fixed point the sites' Gaussian likelihood has
the gradient of the family's own. So the usual fit, on the sites' sums and with the noise held at 1, takes
turns with settling them. Ranks and processes are judged by the family's own likelihood.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import optimize, special

from slfpca_bayes.arrays import Floats
from slfpca_bayes.data.observations import Rows
from slfpca_bayes.data.schema import Schema
from slfpca_bayes.errors import DataError
from slfpca_bayes.estimators.estimate import Estimate
from slfpca_bayes.estimators.moments import Problem, fit_moments
from slfpca_bayes.estimators.ranks import fit_likelihood
from slfpca_bayes.estimators.refine import ROUGH, Effort, Refined, refine
from slfpca_bayes.families.choice import FAMILIES
from slfpca_bayes.families.family import Family, Unknowns
from slfpca_bayes.gaussian.likelihood import Parameters, log_likelihood
from slfpca_bayes.gaussian.points import Points
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.lfpca.settings import Settings
from slfpca_bayes.likelihood.observed import Observed
from slfpca_bayes.progress import Advance

_MOST_TURNS, _ROUNDS, _LEAST_STEP = 30, 2, 0.05
_SMOOTHED_TURNS = 2  # which choose the smoothing; after them it is held, or it could cycle with the sites
_STEADY = 0.05  # a gain in the log-likelihood that counts as none: a move of a third of a standard error
# Of log σ² around its start. Counts that vary no more than Poisson's would otherwise take σ to 0, and the
# model's prior with it.
_NOISE_PRIOR_SD = 1.5
_REACH = 2.0  # the most that a turn moves any coefficient, in working units
_MOST_OVERFLOWS = 5  # one may follow a poor start, but they recur only where the curves run off to infinity


def answered(schema: Schema, rows: Rows) -> Points:
    points = Points(
        rows.curve, rows.position, np.zeros((len(rows.curve), 0)), schema.answers(rows.value), rows.offsets
    )
    return Points.joined([points])


def _unknowns(family: Family, at: Parameters) -> Unknowns:
    starts = {name: np.asarray(own.start) for name, own in family.parameters().items()}
    return Unknowns(**vars(at), **family.unknowns(starts, np))


class Sites(NamedTuple):
    """What stands in for the rows."""

    family: Family  # whose parameters start at their estimates
    sums: Floats  # for each visit, as `visit_sums`

    @classmethod
    def of(cls, observed: Observed) -> Self:
        sums = observed.site_visits.sums()
        sums[:, -1] = observed.visits.count
        return cls(observed.family, sums)

    def settled(self, visits: Visits, points: Points, at: Parameters) -> Self:
        """Those of other rows."""
        return self.of(Observed(self.family, visits, points).settled(_unknowns(self.family, at)))

    def problem(self, plain: Problem) -> Problem:
        return replace(plain, visits=plain.visits.with_sums(self.sums), holds_noise=True)

    def noise_variance(self, at: Parameters) -> float:
        return self.family.noise_variance(_unknowns(self.family, at).as_draws(), at.noise[None]).item()


def _fit_dispersion(observed: Observed, at: Parameters, prior_noise: float) -> tuple[Family, Parameters]:
    """σ² and the family's own shares, by how well each row is predicted from the others."""
    family, rows = observed.family, observed.rows
    law = observed.leave_row_out(_unknowns(family, at).as_draws())
    coded = family.coded(rows.value, "the table")
    ones = np.ones(len(rows))
    names = list(family.parameters())

    def moved(x: Floats) -> tuple[Family, Parameters]:
        shares = dict(zip(names, special.expit(x[1:]).tolist(), strict=True))
        return replace(family, **shares), replace(at, noise=np.exp(x[:1]))

    def loss(x: Floats) -> tuple[float, Floats]:
        own = _unknowns(*moved(x)).as_draws()
        tilted = family.tilted(coded, own, law.mean, law.variance, own.noise * ones, ones)
        pull = (x[0] - np.log(prior_noise)) / _NOISE_PRIOR_SD
        shares = special.expit(x[1:])
        value = tilted.log_mass.sum() - pull**2 / 2 + np.log(shares * (1 - shares)).sum()
        by_noise = tilted.by_log_noise.sum() - pull / _NOISE_PRIOR_SD
        by_shares = tilted.by_own["power"][0] * shares * (1 - shares) + 1 - 2 * shares
        return -value / len(rows), -np.append(by_noise, by_shares) / len(rows)

    start = np.append(np.log(at.noise), special.logit([getattr(family, name) for name in names]))
    bounds = [(x - 1, x + 1) for x in start]  # the others' predictions hold only so far
    options = {"gtol": 0.3 / len(rows), "ftol": 0.0, "maxfun": 20}
    return moved(optimize.minimize(loss, start, jac=True, bounds=bounds, options=options).x)


def _settled(observed: Observed, at: Parameters) -> tuple[Observed, float]:
    """With the log-likelihood, which is −∞ where the parameters are so wild that the sites overflow."""
    unknowns = _unknowns(observed.family, at)
    with np.errstate(all="ignore"):
        moved = observed.settled(unknowns)
        value = float(moved.log_likelihood(unknowns.as_draws()).sum())
    return (moved, value) if np.isfinite(value) else (observed, -np.inf)


def _between(start: Parameters, end: Parameters, share: float) -> Parameters:
    return start.from_flat(start.flat() + share * (end.flat() - start.flat()))


def _within_reach(start: Parameters, end: Parameters) -> Parameters:
    """The site of a rare event is nearly linear, so the sites' best point can lie thousands of sds away."""
    moves = (end.mean - start.mean, end.subject - start.subject, end.visit - start.visit)
    longest = max(np.abs(move).max(initial=0.0) for move in moves)
    return _between(start, end, _REACH / max(longest, _REACH))


@dataclass
class _Refiner:
    """`refine` under a family. Each call starts from the sites and the family's estimates of the last."""

    plain: Problem
    observed: Observed
    prior_noise: float
    overflows: int = 0

    def _refusal(self) -> DataError:
        family = self.observed.family
        return DataError(
            f"the fit under {family.describe()} ran off to curves without bound, as it does where the values "
            f"vary far more than that family allows; use family={family.for_heavy_tails or 'gaussian'!r}, or "
            "a smaller `n_basis`"
        )

    def sites(self, at: Parameters) -> tuple[Sites, Parameters, float]:
        """Settled at ``at``, whose σ² is estimated anew; and the log-likelihood there."""
        self.observed, value = _settled(self.observed, at)
        if np.isfinite(value):
            family, at = _fit_dispersion(self.observed, at, self.prior_noise)
            self.observed, value = _settled(replace(self.observed, family=family), at)
        if not np.isfinite(value) or self.overflows > _MOST_OVERFLOWS:
            raise self._refusal()
        return Sites.of(self.observed), at, value

    def _step(self, visits: Visits, start: Parameters, end: Parameters, value: float) -> tuple[float, float]:
        """The share to take of the way to ``end``, the best point for the sites' ``visits``; and the gain.

        The sites hold only near where they were settled. Their likelihood bends by about the gain that it
        promises, and the family's own by as much more as it falls short of that.
        """
        points = (replace(_between(start, end, share), noise=np.ones(1)) for share in (0.0, 0.5, 1.0))
        first, middle, last = (float(log_likelihood(visits, own).sum()) for own in points)
        promised = abs(4 * middle - 2 * (first + last))
        moved, reached = _settled(self.observed, end)
        self.overflows += not np.isfinite(reached)
        shortfall = max(last - first - (reached - value), 0.0)
        share = max((promised + _STEADY) / (promised + _STEADY + shortfall), _LEAST_STEP)
        if share > 0.5:
            self.observed = moved
        return share, promised

    def __call__(self, start: Parameters, smoothing: Mapping[str, float], effort: Effort) -> Refined:
        inner = replace(ROUGH, rounds=_ROUNDS, moves_serial=effort.moves_serial)
        sites, at, value = self.sites(start)
        for turn in range(_MOST_TURNS):
            problem = sites.problem(self.plain)
            if turn >= _SMOOTHED_TURNS:
                problem = replace(problem, fixed=smoothing)
            fit = refine(problem, replace(at, noise=np.ones(1)), smoothing, inner)
            end = _within_reach(at, replace(fit.parameters, noise=at.noise))
            share, gain = self._step(problem.visits, at, end, value)
            smoothing = fit.smoothing
            sites, at, value = self.sites(_between(at, end, share))
            if is_steady := gain < _STEADY and turn >= _SMOOTHED_TURNS - 1:
                break
        problem, held = sites.problem(self.plain), replace(at, noise=np.ones(1))
        there = refine(problem, held, smoothing, replace(effort, rounds=0))
        prior = there.log_likelihood - float(log_likelihood(problem.visits, held).sum())
        return replace(there, parameters=at, log_likelihood=value + prior, converged=is_steady)

    def log_likelihood(self, at: Parameters) -> float:
        return _settled(self.observed, at)[1]


def fit_latent(
    problem: Problem, schema: Schema, rows: Rows, settings: Settings, advance: Advance
) -> tuple[Estimate, Sites]:
    """From the moments of the answers' logarithms."""
    points = answered(schema, rows)
    start = fit_moments(problem, rows, polish=False)
    kind = FAMILIES[FAMILIES[settings.family].decomposed_as or settings.family]
    family = kind.for_answers(points.value, schema, start.noise, (None, None))
    refiner = _Refiner(problem, Observed(family, problem.visits, points, sweeps=0), start.noise)
    estimate = fit_likelihood(
        replace(problem, refiner=refiner), start, settings.n_components or (0, 0), advance
    )
    sites, at, _ = refiner.sites(estimate.parameters((len(estimate.subject), len(estimate.visit))))
    return replace(estimate, noise=float(at.noise[0])), sites
