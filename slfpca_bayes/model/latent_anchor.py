"""The fit, which treats answers as Gaussian, carried over to the latent scale of ordered categories.

Where one answer is nearly universal, that fit explains single events by components of their own. Answers
cannot tell such components from noise, so a prior that believed in them would inflate the whole latent scale,
and every effect with it.
"""

from dataclasses import replace

import numpy as np

from slfpca_bayes.arrays import Floats
from slfpca_bayes.estimators.components import Components, average_metric
from slfpca_bayes.families.ordinal import Ordinal
from slfpca_bayes.lfpca.record import Fitted
from slfpca_bayes.model.anchor import Anchor, Freedom, make_anchor
from slfpca_bayes.model.events import EVENTS_PER_COEFFICIENT, count_events

_AMPLE_EVENTS = 100  # enough for a curve's ten coefficients
_LEAST_WIDTH = 0.4  # leaves an effect a prior sd of one latent sd, for one sd of its column


def _variances(fit: Fitted) -> dict[str, float]:
    """Each level's, averaged over the rows, as a share of the answers' variance."""
    covariances = {level: getattr(fit.estimate, level).covariance for level in ("subject", "visit")}
    return {level: np.sum(own * average_metric(len(own), fit.visits)) for level, own in covariances.items()}


def credence(fit: Fitted, answers: Floats) -> dict[str, float]:
    """The share of each level's fitted variance that is believed.

    That is all, given enough events for its shapes, and a fit that claims no more than the answers have.
    With fewer, it falls with the events; at the finest level, which can pass for noise, with their square.
    """
    events = count_events(answers)
    claimed = max(fit.estimate.noise + sum(_variances(fit).values()), 1.0)
    believed = {}
    for level, rank in zip(("subject", "visit"), fit.n_components, strict=True):
        share = events / max(events, EVENTS_PER_COEFFICIENT * rank * fit.visits.size)
        believed[level] = (share**2 if level == fit.levels[-1] else share) / claimed
    return believed


def believed_noise(fit: Fitted, answers: Floats) -> float:
    """The share of the answers' variance that neither the mean nor the believed variances explain."""
    variances, believed = _variances(fit), credence(fit, answers)
    around_mean = min(fit.estimate.noise + sum(variances.values()), 1.0)
    return around_mean - sum(believed[level] * own for level, own in variances.items())


def prior_width(answers: Floats) -> float:
    """The share of their usual prior sds that the effects and the mean's straight lines get.

    A few events are nearly separated by any handful of terms, and wide priors would then make all too large.
    """
    return float(np.clip(np.sqrt(count_events(answers) / _AMPLE_EVENTS), _LEAST_WIDTH, 1.0))


def latent_anchor(fit: Fitted, family: Ordinal, answers: Floats, uncertain: bool) -> Anchor:
    gain = family.gain(answers, believed_noise(fit, answers))
    believed = {
        level: _scaled(getattr(fit.estimate, level), share) for level, share in credence(fit, answers).items()
    }
    anchor = make_anchor(fit, uncertain, free_mean=True)
    # The mean's prior spares the components' shapes, by as much as they vary.
    estimate = replace(fit.estimate, subject=believed["subject"], visit=believed["visit"])
    doubting = make_anchor(replace(fit, estimate=estimate), uncertain=False, free_mean=True)
    freedom = dict(anchor.freedom)
    if mean := doubting.freedom.get("mean"):
        widest = prior_width(answers) * mean.prior_sd.max()  # a straight line's, which is in sds already
        freedom["mean"] = Freedom(
            mean.directions, gain * mean.prior_mean, np.minimum(gain * mean.prior_sd, widest)
        )
    components = {level: _scaled(own, gain**2) for level, own in doubting.components.items()}
    return Anchor(gain * anchor.mean, components, freedom)


def _scaled(components: Components, factor: float) -> Components:
    return replace(components, values=factor * components.values)
