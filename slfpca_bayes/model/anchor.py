"""The frequentist estimates as the origin of the Bayesian model, and the room to move around them.

Eigenfunctions are Φ = Φ̂ + Φ̂⊥E. They cannot flip or swap, so scores and effects remain coordinates
along the eigenfunctions of the fit; rotation within their span lives in the scores' covariance.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from slfpca_bayes.arrays import Floats
from slfpca_bayes.errors import FitWarning, warn
from slfpca_bayes.estimators.components import Components, average_metric
from slfpca_bayes.estimators.ranks import fit_likelihood
from slfpca_bayes.estimators.refine import SUBJECT_SURFACES, VISIT_SURFACES, loadings_block
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.lfpca.record import Fitted
from slfpca_bayes.splines.basis import Basis

# How far an eigenfunction, whose norm is 1, may move along a smooth direction. A minor one gets less
# room: it could otherwise turn into another function altogether, which gives the posterior a second mode.
_SHAPE_SD, _MINOR_SHAPE_SD = 1.0, 0.2
# Where rows are scarcer than this share of an even spread, the room shrinks, by at most the second factor.
# Otherwise shapes would wander there, and with them the eigenvalues, which weigh all positions alike.
_SCARCE, _FIRMEST = 0.25, 7.0
_EVEN_SHARE = 1e-3  # of a weight spread evenly, which keeps the rows' metric from being singular
_MEAN_SD = 2.0  # of the mean's straight-line part, in sds of the values


@dataclass(frozen=True)
class Freedom:
    """Coefficients may move along ``directions``, by independent normal amounts a priori."""

    directions: Floats
    prior_mean: Floats
    prior_sd: Floats


@dataclass(frozen=True)
class Anchor:
    mean: Floats  # (c, d)
    components: dict[str, Components]  # the kept ones, for both levels
    freedom: dict[str, Freedom]  # for "mean", "subject" and "visit", where they are uncertain


def _firmness(visits: Visits) -> Floats:
    """For each spline, how much less room a shape has there because rows are scarce."""
    density = visits.level / visits.basis.gram.sum(1)
    return np.sqrt(np.clip(_SCARCE / np.maximum(density, 1e-9), 1, _FIRMEST**2))


def _shape_freedom(
    components: Components, n_free: int, penalty: Floats, visits: Visits, basis: Basis
) -> Freedom:
    """The fit's roughness prior on the loadings √λ·φ, restricted to the complement of the kept span.

    The complement is orthogonal over the rows, and not over the domain. Otherwise a component's sd would be
    in part its size where there are no rows, and the data would fix only its product with the shape.
    The ``penalty`` is for the free coefficients of ``basis``.
    """
    order = len(components.vectors)
    root = basis.metric_root(order)
    embedding = basis.embedding(order)
    metric = average_metric(order, visits) + _EVEN_SHARE * root.T @ root
    complement = linalg.null_space((metric @ components.vectors).T @ embedding)
    firm = root * np.tile(_firmness(visits), order // visits.size) @ embedding @ complement
    roughness, rotation = linalg.eigh(complement.T @ penalty @ complement, firm.T @ firm)
    directions = complement @ rotation
    free = components.first(n_free)
    room = np.where(components.is_main[:n_free], _SHAPE_SD, _MINOR_SHAPE_SD)
    precision = np.outer(np.maximum(roughness, 0), free.values) + room**-2
    pull = directions.T @ penalty @ basis.free_part(free.vectors)
    return Freedom(embedding @ directions, -pull * free.values / precision, precision**-0.5)


def make_anchor(fit: Fitted, uncertain: bool, free_mean: bool) -> Anchor:
    estimate, model, c = fit.estimate, fit.problem.mean, fit.visits.size
    kept = {
        "subject": estimate.subject.first(fit.n_components[0]),
        "visit": estimate.visit.first(fit.n_components[1]),
    }
    freedom: dict[str, Freedom] = {}
    if not free_mean:
        return Anchor(estimate.mean, kept, freedom)

    # A moment fit's smoothing is on another scale, and it does not say which components are real.
    refined = estimate if estimate.supported else fit_likelihood(fit.problem, estimate)
    names = {"subject": SUBJECT_SURFACES[: len(estimate.subject.vectors) // c], "visit": VISIT_SURFACES}
    for level, supported in zip(fit.levels, refined.supported or (), strict=False) if uncertain else ():
        if supported > len(kept[level]):
            warn(
                f"the fit keeps {len(kept[level])} of the {supported} {level} components that the data "
                "support, so bands lack the others' variance and the kept eigenfunctions may bend towards "
                "them; refit with the default method and ranks, or use eigenfunctions='fixed'",
                FitWarning,
            )
        # A component without variance says nothing about its shape, and would only stall the sampler.
        n_free = min(supported, len(kept[level]))
        components = kept[level]
        basis = fit.visits.basis.of_level(level)
        if n_free and len(components) < len(names[level]) * basis.free:
            penalty = loadings_block(names[level], basis, 1).penalty(refined.smoothing)
            freedom[level] = _shape_freedom(components, n_free, penalty, fit.visits, basis)
    if model.width:
        at = refined.parameters((len(refined.subject), len(refined.visit)))
        penalty = model.block(fit.visits, at).penalty(refined.smoothing)
        roughness, directions = linalg.eigh(penalty)
        roughness = np.where(roughness > 1e-13 * roughness[-1], roughness, 0.0)
        precision = roughness + 1 / (_MEAN_SD**2 * len(penalty))
        # The prior is centred on a zero mean function, which lies at −θ̂ from the anchor.
        origin = -model.coefficients(estimate.mean) @ directions
        freedom["mean"] = Freedom(model.embedding @ directions, origin, precision**-0.5)
    return Anchor(estimate.mean, kept, freedom)
