"""The fit, which treats answers as Gaussian, carried over to the latent scale of ordered categories.

Where one answer is nearly universal, that fit explains single events by components of their own. Answers
cannot tell such components from noise, so a prior that believed in them would inflate the whole latent scale,
and every effect with it.
"""

from dataclasses import replace

import numpy as np

from slfpca_bayes.arrays import Floats
from slfpca_bayes.estimators.components import Components, average_metric
from slfpca_bayes.families.family import Family
from slfpca_bayes.lfpca.record import Fitted
from slfpca_bayes.model.anchor import Anchor, Freedom, make_anchor
from slfpca_bayes.model.events import count_events

_AMPLE_EVENTS = 300  # ten each for the coefficients of a mean curve and of a component at each level


def detail(answers: Floats) -> float:
    """The share of their usual prior sds that is left to whatever is not a level: shapes, tilts and bends.

    Any handful of terms nearly separates a few events, and the latent scale then grows, with every effect.
    """
    return min(count_events(answers) / _AMPLE_EVENTS, 1.0)


def _variance(components: Components, fit: Fitted) -> float:
    """Averaged over the rows, as a share of the answers' variance."""
    return float(np.sum(components.covariance * average_metric(len(components.vectors), fit.visits)))


def _claimed(fit: Fitted) -> float:
    """The share of the answers' variance that the fit puts around its mean. It may be above 1."""
    return fit.estimate.noise + _variance(fit.estimate.subject, fit) + _variance(fit.estimate.visit, fit)


def _believed(fit: Fitted, answers: Floats) -> dict[str, Components]:
    """Each level's components. With few events, those that are far from flat lose most of their variance.

    The cube leaves three quarters to one that is nine tenths flat, and an eighth to one that is half flat.
    """
    found = {}
    for level in ("subject", "visit"):
        own = getattr(fit.estimate, level)
        metric = average_metric(len(own.vectors), fit.visits)
        constant = np.arange(len(own.vectors)) < fit.visits.size
        flatness = (constant @ metric @ own.vectors) ** 2 / (own.vectors * (metric @ own.vectors)).sum(0)
        found[level] = _scaled(own, np.maximum(flatness, detail(answers)) ** 3 / max(_claimed(fit), 1.0))
    return found


def believed_noise(fit: Fitted, answers: Floats) -> float:
    """The share of the answers' variance that neither the mean nor the believed components explain."""
    return min(_claimed(fit), 1.0) - sum(_variance(own, fit) for own in _believed(fit, answers).values())


def latent_anchor(fit: Fitted, family: Family, answers: Floats, uncertain: bool) -> Anchor:
    gain = family.gain(answers, believed_noise(fit, answers))
    believed = _believed(fit, answers)
    anchor = make_anchor(fit, uncertain, free_mean=True)
    # The mean's prior spares the components' shapes, by as much as they vary.
    estimate = replace(fit.estimate, subject=believed["subject"], visit=believed["visit"])
    doubting = make_anchor(replace(fit, estimate=estimate), uncertain=False, free_mean=True)
    share = detail(answers)
    freedom = {
        level: Freedom(own.directions, share**2 * own.prior_mean, share * own.prior_sd)
        for level, own in anchor.freedom.items()
    }
    if mean := doubting.freedom.get("mean"):
        widest = mean.prior_sd.max()  # a straight line's, which is in sds already
        sd = np.where(mean.prior_sd < widest, np.minimum(share * gain * mean.prior_sd, widest), widest)
        freedom["mean"] = Freedom(mean.directions, gain * mean.prior_mean, sd)
    components = {level: _scaled(own, gain**2) for level, own in doubting.components.items()}
    return Anchor(gain * anchor.mean, components, freedom)


def _scaled(components: Components, factor: Floats | float) -> Components:
    return replace(components, values=factor * components.values)
