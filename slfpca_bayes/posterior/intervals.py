"""Pointwise and simultaneous intervals from draws."""

import numpy as np

from slfpca_bayes.arrays import Floats

BOUNDS = ("estimate", "lower", "upper")


def _quantile(ordered: np.ndarray, share: float) -> Floats:
    """The point below which a further draw falls with probability ``share``."""
    n = ordered.shape[-1]
    place = min(max(share * (n + 1) - 1, 0), n - 1)
    low = int(place)
    return ordered[..., low] + (place - low) * (ordered[..., min(low + 1, n - 1)] - ordered[..., low])


def margins(deviations: np.ndarray, prob: float, simultaneous: bool) -> tuple[Floats, Floats]:
    """Bounds for centred draws (points, D), which are sorted in place.

    A simultaneous band is a multiple of the sd that holds the share ``prob`` of whole draws, widened
    wherever skewness would put the pointwise interval outside it.
    """
    reach = None
    if simultaneous:
        sd = np.sqrt(np.einsum("nd,nd->n", deviations, deviations) / deviations.shape[1])
        worst = (np.abs(deviations) / np.where(sd > 0, sd, 1)[:, None]).max(0)
        reach = sd * _quantile(np.sort(worst), prob)
    deviations.sort(axis=-1)
    lower, upper = _quantile(deviations, (1 - prob) / 2), _quantile(deviations, (1 + prob) / 2)
    return (lower, upper) if reach is None else (np.minimum(lower, -reach), np.maximum(upper, reach))


def band(
    draws: Floats, prob: float, simultaneous: bool = False, limits: tuple[float, float] = (-np.inf, np.inf)
) -> Floats:
    """Mean, lower and upper bound, (3, ...), of draws (D, ...). All the other axes count as one curve.

    A simultaneous band is cut at ``limits``, which no draw passes.
    """
    flat = draws.reshape(len(draws), -1)
    mean = flat.mean(0)
    lower, upper = margins(np.ascontiguousarray((flat - mean).T), prob, simultaneous)
    return np.array([mean, mean + lower, mean + upper]).clip(*limits).reshape(3, *draws.shape[1:])
