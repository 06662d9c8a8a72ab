"""What each diary says of an outcome's traits, with the draws of the diary's parameters summed up."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from slfpca_bayes.arrays import Floats, serial_blas
from slfpca_bayes.outcomes.traits.diaries import Diaries
from slfpca_bayes.outcomes.traits.laws import Laws, laws_in_batches
from slfpca_bayes.outcomes.traits.linear import LinearTrait, average_of, linear_trait, weighted_curve
from slfpca_bayes.outcomes.traits.names import Trait
from slfpca_bayes.outcomes.traits.variability import variability_laws
from slfpca_bayes.posterior import variation
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.posterior.groups import part_covariance
from slfpca_bayes.tables.frames import Table

_DRAWS = 100  # of the diary's parameters
_CURVE_SHARE, _MOST_CURVE_SCORES = 0.99, 5
_MOST_ERROR = 0.5  # in a log reliability. A trait that has more is barely seen, and fails its check


@dataclass(frozen=True)
class Evidence:
    """Of the subjects' own traits and of the visits', in the order of `entries`."""

    subject_keys: list[str]
    visit_keys: list[tuple[str, str | None]]
    subjects: Laws
    visits: Laws
    error: Floats  # the sd of each subject trait's log reliability, from the diary's variance within subjects


def curve_shapes(draws: Draws, of_visit: bool) -> Floats:
    """(K, s): the main shapes in which curves differ, orthonormal over the fitted rows."""
    few, visits = draws.thinned(_DRAWS), draws.structure.fit.visits
    at_mean_time = np.kron(visits.multipliers.mean(0), np.eye(visits.size))
    covariance = at_mean_time @ variation.covariance(few, "subject").mean(0) @ at_mean_time.T
    if of_visit:
        covariance += variation.covariance(few, "visit").mean(0)
    if groups := draws.structure.groups:
        is_taken = groups.is_in_curve & (of_visit | groups.is_nesting)
        of_groups = groups.shapes[:, : visits.size] * is_taken[:, None]
        covariance += of_groups.T @ part_covariance(few).mean(0) @ of_groups
    metric = visits.metric() + 1e-9 * visits.basis.gram
    variances, shapes = linalg.eigh(metric @ covariance @ metric, metric)
    shares = variances[::-1].cumsum() / max(variances.sum(), 1e-300)
    return shapes.T[::-1][: min(np.searchsorted(shares, _CURVE_SHARE) + 1, _MOST_CURVE_SCORES)]


def is_of_visit(trait: Trait, level: str) -> bool:
    return level == "visit" and trait.kind in ("level", "curve")


def entries(traits: Sequence[Trait], level: str, n_shapes: int) -> tuple[list[str], list[str]]:
    """The names of the subjects' entries, with any variability last, and of the visits'."""
    names: dict[bool, list[str]] = {False: [], True: []}
    for trait in sorted(traits, key=lambda trait: trait.kind == "variability"):
        scores = [f"curve()[{k + 1}]" for k in range(n_shapes)]
        names[is_of_visit(trait, level)] += scores if trait.kind == "curve" else [trait.name]
    return names[False], names[True]


def _linear(diaries: Diaries, trait: Trait, shapes: Floats, of_visit: bool) -> list[LinearTrait]:
    structure = diaries.draws.structure
    if trait.kind == "curve":
        averages = np.pad(shapes @ structure.fit.visits.metric(), ((0, 0), (0, structure.design.n_row)))
        return [weighted_curve(diaries, average, of_visit) for average in averages]
    if of_visit:
        return [weighted_curve(diaries, average_of(structure, trait.argument), of_visit)]
    return [linear_trait(diaries, trait)]


def _no_laws(count: int) -> Laws:
    return Laws(np.zeros((count, 0)), np.zeros((count, 0, 0)), np.zeros((count, 0)), np.zeros((count, 0, 0)))


def _averaged(diaries: Diaries, traits: Sequence[LinearTrait]) -> tuple[Laws, Floats]:
    """The laws' mean over the draws, and `Evidence.error`.

    The outcome's model learns the traits' total variance anew, so only the error's part of it is in doubt.
    """
    if not traits:
        return _no_laws(len(diaries.labels)), np.zeros(0)
    total, variances = [np.zeros(())] * len(Laws._fields), []
    for _, laws in laws_in_batches(diaries, traits):
        total = [so_far + part.sum(0) / len(diaries.draws) for so_far, part in zip(total, laws, strict=True)]
        variances.append(
            [np.einsum("dnkk->dnk", own).mean(1) for own in (laws.prior_covariance, laws.covariance)]
        )
    prior, left = np.concatenate(variances, axis=1)
    explained = np.maximum(prior - left, 1e-12 * prior + 1e-300)
    log_errors = np.log(np.maximum(prior * left / explained, 1e-300))
    error = left.mean(0) / explained.mean(0) * log_errors.std(0)
    return Laws(*total), np.minimum(error, _MOST_ERROR)


def _joined(first: Laws, second: Laws) -> Laws:
    """As independent."""

    def block(a: Floats, b: Floats) -> Floats:
        between = np.zeros((len(a), a.shape[1], b.shape[1]))
        return np.block([[a, between], [between.mT, b]])

    return Laws(
        *(np.hstack(pair) if pair[0].ndim == 2 else block(*pair) for pair in zip(first, second, strict=True))
    )


@serial_blas()
def gather(
    draws: Draws, traits: Sequence[Trait], level: str, shapes: Floats, given: Table | None
) -> Evidence:
    diaries = Diaries.of(draws.thinned(_DRAWS), given, np.random.default_rng(0))
    own = [trait for trait in traits if not is_of_visit(trait, level)]
    linear = [
        each
        for trait in own
        if trait.kind != "variability"
        for each in _linear(diaries, trait, shapes, False)
    ]
    subjects, error = _averaged(diaries, linear)
    if any(trait.kind == "variability" for trait in own):
        subjects, error = _joined(subjects, variability_laws(diaries)), np.append(error, 0.0)

    visits = _no_laws(len(diaries.visit_keys))
    if of_visits := [trait for trait in traits if is_of_visit(trait, level)]:
        alone = diaries.by_visit()
        visits = _averaged(
            alone, [each for trait in of_visits for each in _linear(alone, trait, shapes, True)]
        )[0]
    owners = [diaries.subject_keys[i] for i in diaries.observed.visits.subject]
    return Evidence(
        diaries.subject_keys, list(zip(owners, diaries.visit_keys, strict=True)), subjects, visits, error
    )
