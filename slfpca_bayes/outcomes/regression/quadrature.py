"""A subject's outcomes with the traits integrated out, by adaptive Gauss–Hermite quadrature, in PyTensor.

Outcome j has the predictor η = mean + shared·z + own·eⱼ, where z and the eⱼ are standard normal. The nodes
are placed by Newton's method, and the gradient does not follow them, since the integral does not depend on
them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from slfpca_bayes.arrays import Floats
from slfpca_bayes.outcomes.regression.predictor import Predictor

_NEWTON_STEPS = 4
_LONGEST_STEP = 1.5  # in η; a longer one overshoots where the log mass is nearly straight
_DIFFERENCE = 0.05  # in η, for the log mass's slope and curvature
# For z and for each e. Two nodes are exact for a normal outcome, and so is their gradient.
_NODES = {"normal": (2, 2), "of a visit": (7, 5), "of a subject": (1, 9)}


def _rule(count: int) -> tuple[Floats, Floats]:
    """Nodes, and log weights for an integrand that has not been divided by their normal density."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, np.log(weights / weights.sum()) + nodes**2 / 2


def _log_sum(terms: Any, axis: int) -> Any:
    top = disconnected_grad(terms.max(axis=axis, keepdims=True))
    return top + pt.log(pt.exp(terms - top).sum(axis=axis, keepdims=True))


def _placed(log_mass: Callable[[Any], Any], at: Predictor, start: Any, steps: int) -> list[Any]:
    """The normal approximation: z's mean and sd; and each e's mean, its slope on z, and its sd."""
    moved = pt.zeros_like(at.mean) if start is None else start - at.mean
    for count in range(steps):
        low, middle, high = (
            log_mass(at.mean + moved + np.float64(step)) for step in _DIFFERENCE * np.arange(-1, 2)
        )
        curvature = pt.maximum((2 * middle - low - high) / np.float64(_DIFFERENCE**2), 0.0)
        slope = (high - low) / np.float64(2 * _DIFFERENCE) + curvature * moved
        variance = 1 / (1 + curvature * at.own**2)
        z_variance = 1 / (1 + (at.shared**2 * curvature * variance).sum(axis=1, keepdims=True))
        z = z_variance * (at.shared * slope * variance).sum(axis=1, keepdims=True)
        e = at.own * slope * variance
        on_z = -at.own * curvature * at.shared * variance
        step = at.shared * z + at.own * (e + on_z * z) - moved
        # From the outcomes' own η, the first step only averages them with the prior, so it cannot overshoot.
        is_safe = count == 0 and start is not None
        moved = moved + (step if is_safe else pt.minimum(pt.maximum(step, -_LONGEST_STEP), _LONGEST_STEP))
    return [disconnected_grad(part) for part in (z, pt.sqrt(z_variance), e, on_z, pt.sqrt(variance))]


def integrated(
    log_mass: Callable[[Any], Any], predictor: Predictor, start: Any, is_normal: bool, level: str
) -> Any:
    """Each subject's log density. ``log_mass`` takes η of (I, J, ·, ·), and is 0 in an empty seat.

    Newton's method begins at the η ``start``, or without one at the predictor's mean.
    """
    at = Predictor(*(pt.as_tensor(part)[..., None, None] for part in predictor))
    counts = _NODES["normal" if is_normal else f"of a {level}"]
    (z_nodes, z_weights), (e_nodes, e_weights) = map(_rule, counts)
    z_mean, z_sd, e_mean, on_z, e_sd = _placed(log_mass, at, start, 1 if is_normal else _NEWTON_STEPS)
    z = z_mean + z_sd * z_nodes[:, None]
    e = e_mean + on_z * z + e_sd * e_nodes
    at_nodes = log_mass(at.mean + at.shared * z + at.own * e) + (e_weights - e**2 / 2)
    given_z = _log_sum(at_nodes, 3) + pt.log(e_sd)
    total = given_z.sum(axis=1, keepdims=True) + z_weights[:, None] - z**2 / 2 + pt.log(z_sd)
    return _log_sum(total, 2)[:, 0, 0, 0]
