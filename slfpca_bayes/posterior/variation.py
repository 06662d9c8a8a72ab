"""How much the curves vary at each level, covariates included, and along which eigenfunctions."""

import numpy as np
from scipy import optimize

from slfpca_bayes.arrays import Floats
from slfpca_bayes.estimators.components import average_metric
from slfpca_bayes.gaussian.likelihood import noise_by_visit
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.posterior.groups import group_variances, passing_covariance


def along(covariance: Floats, left: Floats, right: Floats) -> Floats:
    """aᵀΘb (D, n) for the rows a of ``left`` and b of ``right``."""
    return (
        covariance.reshape(len(covariance), -1) @ (left[:, :, None] * right[:, None]).reshape(len(left), -1).T
    )


def subject_blocks(draws: Draws) -> Floats:
    """The subject loadings by multiplier, (D, r, c, p)."""
    visits, loadings = draws.structure.visits, draws.parameters.subject
    return loadings.reshape(len(draws), visits.multipliers.shape[1], visits.size, loadings.shape[2])


def own_loadings(draws: Draws, level: str) -> Floats:
    """Of a level's own curve, without covariates or slopes: (D, s or 2s, scores)."""
    design = draws.structure.design
    if level == "visit":
        return draws.parameters.visit[:, : design.splines]
    own = subject_blocks(draws)[:, : design.powers, : design.splines]
    return own.reshape(len(draws), design.powers * design.splines, own.shape[3])


def level_effects(draws: Draws, level: str) -> Floats:
    """What a unit of each of the level's columns adds to its curve, (D, s or 2s, columns)."""
    uses = draws.structure.effects.as_level_curves(level)
    found = np.einsum("dsc,tpc->dpst", draws.curves, uses, optimize=True)
    return found.reshape(len(draws), uses.shape[1] * draws.structure.design.splines, len(uses))


def centred_columns(draws: Draws, level: str) -> Floats:
    """The fitted subjects' or visits' columns."""
    structure = draws.structure
    if level == "visit":
        return structure.visits.design[:, structure.design.first_visit_curve :]
    return structure.regressors.fitted.subject - structure.regressors.fitted.subject.mean(0)


def _less_fit(columns: Floats, design: Floats) -> tuple[Floats, Floats]:
    coefficients = (
        np.linalg.lstsq(design, columns)[0]
        if columns.size and design.size
        else np.zeros((design.shape[1], columns.shape[1]))
    )
    return columns - design @ coefficients, coefficients


def covariance(draws: Draws, level: str, as_in_fit: bool = True, with_slopes: bool = True) -> Floats:
    """Of the level's spline coefficients over the fitted units, (D, s or 2s, s or 2s).

    ``as_in_fit`` divides what follows the time as a fit without covariates does: that part of a visit term
    goes to the mean, and that part of its slope to the subject. The data hardly tell them apart.
    Otherwise it is all that sets a visit apart from its subject, with what groups add to that.
    """
    structure, design, visits = draws.structure, draws.structure.design, draws.structure.visits
    own = own_loadings(draws, level)
    effects = level_effects(draws, level)
    x = centred_columns(draws, level)
    m = visits.multipliers[:, design.powers :]
    slopes = subject_blocks(draws)[:, design.powers :, 0]
    folds = as_in_fit and not structure.confined
    m, lines = _less_fit(m, visits.multipliers[:, : design.powers * folds])
    if level == "visit":
        x = _less_fit(x, visits.design[:, : design.n_own * folds])[0]
    elif folds:
        own = own + np.repeat(lines @ slopes, design.splines, axis=1)
    total = own @ own.mT + effects @ (x.T @ x / len(x)) @ effects.mT
    if level == "visit" and with_slopes:
        total = total + ((slopes @ slopes.mT) * (m.T @ m / len(m))).sum((1, 2))[:, None, None]
    return total if as_in_fit else total + passing_covariance(draws)


def slope_loadings(draws: Draws) -> Floats:
    """Of each personal slope on the subject's scores, (D, slopes, p)."""
    design = draws.structure.design
    blocks = subject_blocks(draws)
    return np.concatenate(
        [blocks[:, design.powers :, 0], blocks[:, 0, design.splines + design.sloped["row"]]], axis=1
    )


def slope_sds(draws: Draws) -> dict[str, Floats]:
    """The working sd of each personal slope, by the name of its column."""
    sds = np.linalg.norm(slope_loadings(draws), axis=2)
    return dict(zip(draws.structure.design.slope_names, sds.T, strict=True))


def row_variance(draws: Draws, moments: Floats | None = None) -> Floats:
    """What the row terms and their slopes add to a row's variance, (D,).

    ``moments`` are the columns' second moments; by default those of the fitted rows.
    """
    s = draws.structure.design.splines
    own = np.concatenate([draws.parameters.mean[:, s:], subject_blocks(draws)[:, 0, s:]], axis=2)
    moments = draws.structure.visits.metric()[s:, s:] if moments is None else moments
    return ((own @ own.mT) * moments).sum((1, 2))


def variances(draws: Draws) -> dict[str, Floats]:
    """Each source's part of a row's latent variance, averaged over the fitted rows."""
    structure = draws.structure
    at = draws.parameters
    found = {}
    for level in structure.fit.levels:
        total = covariance(draws, level)
        found[level] = (total * average_metric(total.shape[1], structure.fit.visits)).sum((1, 2))
    if structure.design.n_row:
        found["row"] = row_variance(draws)
    shares = structure.visits.count / structure.visits.count.sum()
    noise = np.array([noise_by_visit(structure.visits, at.select(k)) @ shares for k in range(len(draws))])
    return (
        found | {"noise": structure.family.noise_variance(at, noise[:, None])[:, 0]} | group_variances(draws)
    )


def eigen(draws: Draws, level: str) -> tuple[Floats, Floats]:
    """Eigenvalues (D, k) and eigenfunctions (D, s or 2s, k), matched and sign-aligned to the fit's.

    They leave out the personal slopes, whose variance cannot be negative and so is never estimated as zero.
    """
    structure, fitted = draws.structure, draws.structure.anchor.components[level].vectors
    root = structure.visits.basis.metric_root(len(fitted))
    values, vectors = np.linalg.eigh(root @ covariance(draws, level, with_slopes=False) @ root.T)
    values, vectors = (part[..., -fitted.shape[1] :] for part in (values, vectors))
    cosines = (root @ fitted).T @ vectors
    order = np.array([optimize.linear_sum_assignment(c, maximize=True)[1] for c in cosines**2])
    signs = np.copysign(1, np.take_along_axis(cosines, order[..., None], axis=2)).mT
    vectors = np.take_along_axis(vectors, order[:, None], axis=2) * signs
    return np.take_along_axis(values, order, axis=1), np.linalg.inv(root) @ vectors
