"""The intraclass correlation: how alike one subject's answers are on different visits.

A slow run of visits and a lasting difference between subjects are hard to tell apart, but the data do fix
their sum over a subject's own visits, which is all that is used here.
"""

import numpy as np

from slfpca_bayes.arrays import Floats, serial_blas, sum_by_subject
from slfpca_bayes.errors import DataError
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.posterior import variation
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.posterior.functionals import LevelDesign, Runs, column_effects, score_loadings
from slfpca_bayes.posterior.groups import group_variances, part_covariance


def _sum_of_squares(loadings: Floats, moments: Floats) -> Floats:
    """tr(AᵀQA), (D,), for A (D, n, p) and Q (n, n)."""
    return (loadings * (moments @ loadings)).sum((1, 2))


def _pair_moments(visits: Visits, columns: Floats, is_lasting: np.ndarray, shares: Floats) -> Floats:
    """The mean of xⱼxₖᵀ over a subject's visits j ≠ k, averaged over subjects with these ``shares``.

    A subject with one visit would keep only the lasting columns at another.
    """
    counts = np.diff(visits.starts)
    sums = sum_by_subject(columns, visits.starts)
    sums[counts == 1] *= is_lasting
    per_pair = shares / np.maximum(counts * (counts - 1), 1)
    with_itself = (per_pair * (counts > 1))[visits.subject]
    return (sums.T * per_pair) @ sums - (columns.T * with_itself) @ columns


def _pair_runs(draws: Draws) -> Floats:
    """The runs' mean covariance over each subject's pairs of visits, (D, I).

    A subject with one visit has the others' mean.
    """
    visits = draws.structure.visits
    counts = np.diff(visits.starts)
    found = Runs.of(draws).between_visits(visits, np.ones(len(visits.time)))
    found /= np.maximum(counts * (counts - 1), 1)
    found[:, counts == 1] = found.sum(1, keepdims=True) / np.maximum((counts > 1).sum(), 1)
    return found


def _pair_covariance(draws: Draws, levels: LevelDesign, shares: Floats) -> Floats:
    """Of two answers on different visits of a subject, (D,), averaged over subjects with these ``shares``."""
    design, visits = draws.structure.design, draws.structure.visits
    personal, multipliers = levels.personal, levels.multipliers
    columns = _pair_moments(visits, personal, np.arange(personal.shape[1]) < design.first_visit_curve, shares)
    multipliers = _pair_moments(visits, multipliers, np.arange(multipliers.shape[1]) < design.powers, shares)
    groups = _pair_moments(visits, levels.groups * design.groups.is_nesting, design.groups.is_lasting, shares)
    return (
        _sum_of_squares(column_effects(draws)[..., None], columns)
        + _sum_of_squares(score_loadings(draws), multipliers)
        + (part_covariance(draws) * groups).sum((1, 2))
        + _pair_runs(draws) @ shares
    )


def _covariate_variance(draws: Draws, levels: LevelDesign) -> Floats:
    """Of all the covariates' effects together, around the population's part, over the rows, (D,)."""
    design, visits, mean = draws.structure.design, draws.structure.visits, draws.parameters.mean
    width = visits.design.shape[1]
    columns = (visits.design - levels.population[:, :width])[:, design.n_own :]
    # The population's part of a row column comes off as one more column, whose curve is flat.
    flat = (np.arange(design.size) < design.splines)[:, None] * column_effects(draws)[:, None, width:]
    curves = np.concatenate([mean[..., design.n_own :], -flat], axis=2)
    if not curves.size:
        return np.zeros(len(draws))
    metric = visits.metric(np.hstack([columns, levels.population[:, width:]]))
    return _sum_of_squares(curves.mT.reshape(len(draws), -1, 1), metric)


def _row_variance(draws: Draws, levels: LevelDesign) -> Floats:
    """Of a latent answer around the population's mean, averaged over the fitted rows, (D,)."""
    visits, at = draws.structure.visits, draws.parameters
    return (
        _covariate_variance(draws, levels)
        + _sum_of_squares(at.subject, visits.metric(visits.multipliers))
        + _sum_of_squares(at.visit, visits.metric())
        + sum(group_variances(draws).values())
        + variation.variances(draws)["noise"]
    )


@serial_blas()
def icc(draws: Draws) -> Floats:
    """The correlation of a subject's latent answers on different visits, at unrelated positions, (D,).

    As in a mixed model, subjects weigh alike in the variance between them, and rows in the variance within.
    """
    structure, visits = draws.structure, draws.structure.visits
    if "visit" not in structure.fit.levels:
        raise DataError("the ICC compares a subject's visits, and the single-level model has none")
    levels = LevelDesign(structure, visits)
    rows = sum_by_subject(visits.count, visits.starts)
    between = _pair_covariance(draws, levels, np.full(len(rows), 1 / len(rows)))
    within = _row_variance(draws, levels) - _pair_covariance(draws, levels, rows / rows.sum())
    return between / (between + within)
