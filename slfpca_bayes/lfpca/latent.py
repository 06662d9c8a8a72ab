"""The decomposition on the latent scale of a family whose rows are not Gaussian there.

Expectation propagation gives each row a normal site. At their fixed point the sites' Gaussian likelihood has
the gradient of the family's own. So the usual fit, on the sites' sums and with the noise held at 1, takes
turns with settling them.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import optimize, special

from slfpca_bayes.arrays import Floats
from slfpca_bayes.data.observations import Rows
from slfpca_bayes.data.schema import Schema
from slfpca_bayes.estimators.components import decompose
from slfpca_bayes.estimators.estimate import Estimate
from slfpca_bayes.estimators.moments import Problem, fit_moments
from slfpca_bayes.estimators.ranks import fit_likelihood
from slfpca_bayes.estimators.refine import ROUGH, SUBJECT_SURFACES, VISIT_SURFACES, refine
from slfpca_bayes.families.choice import FAMILIES
from slfpca_bayes.families.family import Family, Unknowns
from slfpca_bayes.gaussian.likelihood import Parameters
from slfpca_bayes.gaussian.points import Points
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.lfpca.settings import Settings
from slfpca_bayes.likelihood.observed import Observed
from slfpca_bayes.progress import Advance

_MOST_SEARCHES, _MOST_TURNS = 4, 25
_STEADY = 0.2  # a change in the log-likelihood that ends the turns
_TURN = replace(ROUGH, rounds=1)
_START_PVE, _START_SMOOTHING = 0.7, 10.0
# Of log σ² around its start. Counts that vary no more than Poisson's would otherwise take σ to 0, and the
# model's prior with it.
_NOISE_PRIOR_SD = 1.5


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
    def of(cls, observed: Observed, at: Unknowns) -> Self:
        sums = observed.as_gaussian(at)[0].sums()
        sums[:, -1] = observed.visits.count
        return cls(observed.family, sums)

    def settled(self, visits: Visits, points: Points, at: Parameters) -> Self:
        """Those of other rows."""
        unknowns = _unknowns(self.family, at)
        return self.of(Observed(self.family, visits, points).settled(unknowns), unknowns)

    def problem(self, plain: Problem) -> Problem:
        return replace(plain, visits=plain.visits.with_sums(self.sums), holds_noise=True)

    def noise_variance(self, at: Parameters) -> float:
        return self.family.noise_variance(_unknowns(self.family, at).as_draws(), at.noise[None]).item()


@dataclass
class _Turns:
    problem: Problem
    observed: Observed
    at: Parameters
    smoothing: dict[str, float]
    prior_noise: float

    @property
    def unknowns(self) -> Unknowns:
        return _unknowns(self.observed.family, self.at)

    def settle(self) -> float:
        """Gives the log-likelihood."""
        self.observed = self.observed.settled(self.unknowns)
        if self.observed.family.fixed_noise is None:
            self._fit_dispersion()
            self.observed = self.observed.settled(self.unknowns)
        return float(replace(self.observed, sweeps=0).log_likelihood(self.unknowns.as_draws()).sum())

    def _fit_dispersion(self) -> None:
        """σ² and the family's own shares, by how well the other rows predict each."""
        family, rows = self.observed.family, self.observed.rows
        law = replace(self.observed, sweeps=0).leave_row_out(self.unknowns.as_draws())
        coded, ones = family.coded(rows.value, "the table"), np.ones(len(rows))
        names = list(family.parameters())

        def moved(x: Floats) -> tuple[Family, Parameters]:
            shares = dict(zip(names, special.expit(x[1:]).tolist(), strict=True))
            return replace(family, **shares), replace(self.at, noise=np.exp(x[:1]))

        def loss(x: Floats) -> tuple[float, Floats]:
            at = _unknowns(*moved(x)).as_draws()
            tilted = family.tilted(coded, at, law.mean, law.variance, at.noise * ones, ones)
            pull = (x[0] - np.log(self.prior_noise)) / _NOISE_PRIOR_SD
            shares = special.expit(x[1:])
            value = tilted.log_mass.sum() - pull**2 / 2 + np.log(shares * (1 - shares)).sum()
            by_noise = tilted.by_log_noise.sum() - pull / _NOISE_PRIOR_SD
            by_shares = tilted.by_own["power"][0] * shares * (1 - shares) + 1 - 2 * shares
            return -value / len(rows), -np.append(by_noise, by_shares) / len(rows)

        start = np.append(np.log(self.at.noise), special.logit([getattr(family, name) for name in names]))
        bounds = [(x - 1, x + 1) for x in start]  # the others' predictions hold only so far
        best = optimize.minimize(
            loss, start, jac=True, bounds=bounds, options={"gtol": 0.1 / len(rows), "maxfun": 15}
        )
        family, self.at = moved(best.x)
        self.observed = replace(self.observed, family=family)

    def sites(self) -> Sites:
        return Sites.of(self.observed, self.unknowns)

    def take(self, advance: Advance) -> bool:
        """Turns at the present ranks. Gives whether they came to rest."""
        before = -np.inf
        for _ in range(_MOST_TURNS):
            now = self.settle()
            advance(1)
            if abs(now - before) < _STEADY:
                return True
            before = now
            start = replace(self.at, noise=np.ones(1))
            fit = refine(self.sites().problem(self.problem), start, self.smoothing, _TURN)
            self.at, self.smoothing = replace(fit.parameters, noise=self.at.noise), fit.smoothing
        return False


def _as_start(estimate: Estimate, at: Parameters, problem: Problem) -> Estimate:
    basis = problem.visits.basis
    subject = decompose(at.subject @ at.subject.T, basis)
    visit = decompose(at.visit @ at.visit.T, basis.of_level("visit"))
    return replace(estimate, mean=at.mean, subject=subject, visit=visit, noise=1.0, serial=())


def fit_latent(
    problem: Problem, schema: Schema, rows: Rows, settings: Settings, advance: Advance
) -> tuple[Estimate, Sites]:
    """From the moments of the answers' logarithms. The ranks are sought again until they stay."""
    points = answered(schema, rows)
    estimate = fit_moments(problem, rows, polish=False)
    family = FAMILIES[settings.family].for_answers(points.value, schema, estimate.noise, (None, None))
    noise = estimate.noise if family.fixed_noise is None else family.fixed_noise**2
    at = replace(estimate.parameters(estimate.ranks_for(_START_PVE)), noise=np.array([noise]))
    names = (
        *problem.mean.penalties,
        *SUBJECT_SURFACES[: len(at.subject) // problem.visits.size],
        *VISIT_SURFACES,
    )
    smoothing = {name: problem.fixed.get(name, _START_SMOOTHING) for name in names}
    turns = _Turns(problem, Observed(family, problem.visits, points), at, smoothing, noise)
    for _ in range(_MOST_SEARCHES):
        is_steady = turns.take(advance)
        start = _as_start(estimate, turns.at, problem)
        estimate = fit_likelihood(
            turns.sites().problem(problem), start, settings.n_components or (0, 0), advance
        )
        found = estimate.parameters((len(estimate.subject), len(estimate.visit)))
        has_stayed = found.ranks == turns.at.ranks and len(found.serial) == len(turns.at.serial)
        turns.at = replace(found, noise=turns.at.noise)
        turns.smoothing |= estimate.smoothing
        if has_stayed:
            break
    turns.settle()
    return replace(
        estimate, noise=float(turns.at.noise[0]), converged=estimate.converged and is_steady
    ), turns.sites()
