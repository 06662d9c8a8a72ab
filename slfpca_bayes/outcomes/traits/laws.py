"""The normal law of linear traits t, before and after the diary y, for each draw of the parameters.

With Gⱼ = Cov(visit j's curve, t), the diary adds Σ Gⱼᵀ·[BᵀV⁻¹(y − mean)]ⱼ to the mean. The same sum, with B·G
in place of y − mean, is what it takes from the covariance. So each trait costs one pass of the kernel.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slfpca_bayes.arrays import Floats, slices, sum_by_subject
from slfpca_bayes.gaussian.likelihood import Elimination, noise_by_visit
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.outcomes.traits.diaries import Diaries
from slfpca_bayes.outcomes.traits.linear import LinearTrait
from slfpca_bayes.posterior.draws import Draws

_BATCH_FLOATS = 6_000_000


class Laws(NamedTuple):
    """Of K traits, for N subjects or visits, in the user's units. There may be a leading axis of draws."""

    prior_mean: Floats  # (N, K): among those with the same covariates and times
    prior_covariance: Floats  # (N, K, K)
    mean: Floats  # given the diary
    covariance: Floats


def _smoothed(visits: Visits, weights: Floats, rates: Floats) -> Floats:
    """Σₗ weightsₗ·exp(−rate·|tⱼ − tₗ|) over the subject's visits l, (D, J, q), for ``rates`` (D, q)."""
    counts = np.diff(visits.starts)
    decay = np.exp(-visits.gaps[:, None, None] * rates)
    earlier, later, own = np.zeros(decay.shape), np.zeros(decay.shape), weights[:, None, None]
    for step in range(1, counts.max()):
        going = counts > step
        place = visits.starts[:-1][going] + step
        before, now = visits.order[place - 1], visits.order[place]
        earlier[now] = (earlier[before] + own[before]) * decay[now]
        place = visits.starts[1:][going] - step
        now, after = visits.order[place - 1], visits.order[place]
        later[now] = (later[after] + own[after]) * decay[after]
    return (earlier + own + later).swapaxes(0, 1)


def _with_visits(elimination: Elimination, trait: LinearTrait) -> Floats:
    """Cov(each visit's W, t), (D, J, c)."""
    visits, loadings = elimination.visits, elimination.processes.loadings
    shares, rates = elimination.processes.dynamics.swapaxes(0, 1)
    seen = (trait.average @ loadings)[:, None]
    if trait.is_of_visit:
        return (trait.weights[:, None] * seen) @ loadings.mT
    if not (rates.size and trait.weights.any()):
        return np.zeros((len(loadings), len(visits.time), visits.size))
    return (_smoothed(visits, trait.weights, rates) * shares[:, None] * seen) @ loadings.mT


def _with_subject(elimination: Elimination, loadings: Floats) -> Floats:
    """Cov(the subject's part of each visit's curve, t), (D, J, c), for t's ``loadings`` on ξ."""
    visits = elimination.visits
    blocks = (loadings @ elimination.parameters.subject.mT)[:, visits.subject]
    return np.einsum("jr,djrc->djc", visits.multipliers, blocks.reshape(*blocks.shape[:2], -1, visits.size))


class _Residuals:
    """BᵀV⁻¹(y − mean) for each visit, (D, J, c): of the diary, or of other curves seen at its rows."""

    def __init__(self, elimination: Elimination) -> None:
        self.elimination, visits = elimination, elimination.visits
        self.sums = elimination.by_visit(elimination.inputs.sums)  # under a family, those of the sites
        self.cross = slice(len(visits.pairs), len(visits.pairs) + visits.size)
        self.noise = noise_by_visit(visits, elimination.parameters)[..., None]
        self.gram = np.zeros((*self.sums.shape[:2], visits.size, visits.size))
        rows, columns = visits.pairs.T
        self.gram[..., rows, columns] = self.gram[..., columns, rows] = self.sums[..., : len(rows)]

    def _times_gram(self, curves: Floats) -> Floats:
        return np.einsum("...ab,...b->...a", self.gram, curves)

    def _of(self, elimination: Elimination, cross: Floats) -> Floats:
        fitted = elimination.by_visit(elimination.run("moments").moments[:, :, self.cross])
        return (cross - self._times_gram(fitted)) / self.noise

    def of_diary(self) -> Floats:
        return self._of(self.elimination, self.sums[..., self.cross])

    def of_curves(self, deviations: Floats) -> Floats:
        """For curves that lie these ``deviations`` (D, J, c) from the mean."""
        elimination, packed = self.elimination, self.elimination.packed
        visits = elimination.visits
        at = elimination.parameters
        cross = self._times_gram(
            deviations + visits.design @ at.mean.mT + visits.groups.coefficients(at.groups)
        )
        sums = np.array(
            np.broadcast_to(elimination.inputs.sums, (len(cross), *packed.sums.shape[1:])), order="C"
        )
        sums[:, packed.step, self.cross, packed.lane] = cross.swapaxes(0, 1)
        return self._of(elimination.with_sums(sums), cross)


def _laws(draws: Draws, elimination: Elimination, traits: Sequence[LinearTrait]) -> Laws:
    starts, residuals = elimination.visits.starts, _Residuals(elimination)

    def by_subject(products: Floats) -> Floats:
        return sum_by_subject(products.swapaxes(0, 1), starts).swapaxes(0, 1)

    means, loadings = zip(*(trait.lasting(draws) for trait in traits), strict=True)
    on_scores = np.stack(loadings, axis=2)
    of_visits = np.stack([_with_visits(elimination, trait) for trait in traits], axis=2)
    readings = np.stack([np.outer(trait.weights, trait.average) for trait in traits], axis=2)
    prior = on_scores @ on_scores.mT + by_subject(of_visits @ readings)

    with_curves = of_visits + np.stack([_with_subject(elimination, own) for own in loadings], axis=2)
    seen = [residuals.of_diary(), *map(residuals.of_curves, np.moveaxis(with_curves, 2, 0))]
    learnt = by_subject(with_curves @ np.stack(seen, axis=3))

    unit = np.array([trait.unit for trait in traits])
    mean = [trait.offset for trait in traits] + unit * np.stack(means, axis=2)
    squares = np.outer(unit, unit)
    return Laws(mean, squares * prior, mean + unit * learnt[..., 0], squares * (prior - learnt[..., 1:]))


def laws_in_batches(diaries: Diaries, traits: Sequence[LinearTrait]) -> Iterator[tuple[slice, Laws]]:
    observed, visits = diaries.observed, diaries.observed.visits
    floats = 2 * visits.packed.sums.size + (5 * len(traits) + visits.size) * visits.cross.size
    for part in slices(len(diaries.draws), _BATCH_FLOATS // (floats + observed.floats_per_draw())):
        draws = diaries.draws.select(part)
        at = replace(draws.parameters, noise=diaries.noise[part])
        yield part, _laws(draws, observed.eliminate(at), traits)
