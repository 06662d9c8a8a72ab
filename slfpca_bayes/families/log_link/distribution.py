"""An answer's distribution function, averaged over a normal law for the logarithm f of its mean."""

from collections.abc import Callable

import numpy as np
from scipy import special

from slfpca_bayes.arrays import Floats

_NODES, _WEIGHTS = special.roots_hermitenorm(13)
_STEPS, _LONGEST_STEP, _DIFFERENCE = 3, 2.0, 1e-3
_WIDER = 1.5  # the answers' tails are longer than the probit's, and the nodes must reach into them
_MOST_POOLS = 8
_TINY = 1e-15


def pooled(mean: Floats, variance: Floats, noise: Floats) -> list[tuple[float, Floats, Floats, Floats]]:
    """Draws (D, n) as a few pools of about one ``noise``: each pool's share, mean, variance and noise.

    A distribution function is costly, and the draws' latent laws add up to one that is close to normal.
    """
    mean, variance, log_noise = np.broadcast_arrays(mean, variance, np.log(noise))
    spread = np.sqrt(log_noise.var(0).sum() / max(mean.shape[1], 1))
    count = min(1 + int(_MOST_POOLS * spread), _MOST_POOLS, len(mean))
    found = []
    for own in np.array_split(np.argsort(log_noise, axis=0), count):
        means, variances, logs = (np.take_along_axis(x, own, 0) for x in (mean, variance, log_noise))
        share = len(own) / len(mean)
        found.append((share, means.mean(0), variances.mean(0) + means.var(0), np.exp(logs.mean(0))))
    return found


def _probit(chance: Floats) -> Floats:
    return special.ndtri(chance.clip(_TINY, 1 - _TINY))


def averaged(given: Callable[[Floats], Floats], start: Floats, mean: Floats, variance: Floats) -> Floats:
    """The mean of ``given(f)``, a chance that falls with f and is near a half at ``start``. All are (n,).

    Either that fall or the normal law may be far the narrower, so no one set of nodes serves. The probit that
    touches the chance where both matter has a closed average, and quadrature takes only what is left.
    """
    if not variance.any():
        return given(mean)
    f = start
    for _ in range(_STEPS):
        z = _probit(given(f))
        slope = np.maximum((z - _probit(given(f + _DIFFERENCE))) / _DIFFERENCE, 0.05)
        height = z + slope * (f - mean)  # of the tangent, at the mean
        wanted = mean + variance * slope * height / (1 + variance * slope**2)
        # Beyond 6 sds the chance has too few digits to give a tangent.
        wanted = np.clip(wanted, f + (z - 6) / slope, f + (z + 6) / slope)
        f = f + np.clip(wanted - f, -_LONGEST_STEP, _LONGEST_STEP)

    narrowing = 1 / (1 + variance * (slope / _WIDER) ** 2)
    centre = np.sqrt(variance) * slope * height / (1 + variance * slope**2)
    standard = centre + np.sqrt(narrowing) * _NODES[:, None]
    gaps = np.sqrt(variance) * standard
    left = given(mean + gaps) - special.ndtr(height - slope * gaps)
    weights = (
        _WEIGHTS[:, None]
        * np.sqrt(narrowing / (2 * np.pi))
        * np.exp((_NODES[:, None] ** 2 - standard**2) / 2)
    )
    return np.clip(special.ndtr(height / np.sqrt(1 + variance * slope**2)) + (weights * left).sum(0), 0, 1)
