"""One row at a time: the normal factor that stands in for its answer.

The *cavity* is the latent value's law without the row's own factor, or *site*, exp(νf − τf²/2). The new site
gives the latent value the tilted moments, which are the mean and the variance that the answer itself would.
Laws are (D, 2, n) as mean and variance, and sites as ν and τ. Either may have one draw for all.
"""

from typing import NamedTuple

import numpy as np

from slfpca_bayes.arrays import Floats
from slfpca_bayes.compiling import compiled
from slfpca_bayes.families.family import Tilted


class Matched(NamedTuple):
    cavity: Floats
    tilted: Tilted
    sites: Floats  # of which τ may be negative
    proper: Floats  # the same, with τ held at `Tilted.least_precision` or above and the mean still matched


@compiled
def cavities(marginal: Floats, sites: Floats) -> Floats:
    out = np.empty_like(marginal)
    for draw in range(len(marginal)):
        (mean, variance), (shift, precision) = marginal[draw], sites[min(draw, len(sites) - 1)]
        for row in range(len(mean)):
            left = 1 / max(1 - precision[row] * variance[row], 1e-12)  # it is positive but for rounding
            out[draw, 0, row] = (mean[row] - shift[row] * variance[row]) * left
            out[draw, 1, row] = variance[row] * left
    return out


@compiled
def _new_sites(cavity: Floats, slopes: Floats, curvatures: Floats, least: Floats) -> Floats:
    out = np.empty((2, len(slopes), 2, slopes.shape[1]))
    for draw in range(len(slopes)):
        mean, variance = cavity[min(draw, len(cavity) - 1)]
        for row in range(len(mean)):
            slope, curvature = slopes[draw, row], curvatures[draw, row]
            precision = curvature / max(1 - variance[row] * curvature, 1e-12)
            held, tilted_mean = max(precision, least[draw, row]), mean[row] + variance[row] * slope
            out[0, draw, 0, row], out[0, draw, 1, row] = slope + tilted_mean * precision, precision
            out[1, draw, 0, row], out[1, draw, 1, row] = slope + tilted_mean * held, held
    return out


def matched(cavity: Floats, tilted: Tilted) -> Matched:
    sites, proper = _new_sites(cavity, tilted.slope, tilted.curvature, tilted.least_precision)
    return Matched(cavity, tilted, sites, proper)


def log_mass_of_sites(cavity: Floats, sites: Floats) -> Floats:
    """log ∫ site·cavity, (D, n), which the kernel's likelihood has in place of the answer's."""
    (mean, variance), (shift, precision) = cavity.swapaxes(0, 1), sites.swapaxes(0, 1)
    widened = 1 + precision * variance
    return 0.5 * (
        (shift * (shift * variance + 2 * mean) - precision * mean * mean) / widened - np.log(widened)
    )


def unrest(cavity: Floats, sites: Floats, moved: Floats) -> float:
    """Twice the divergence of the rows' latent laws under ``moved`` sites from those under ``sites``."""
    variance = cavity[:, 1] / (1 + sites[:, 1] * cavity[:, 1])
    mean = variance * sites[:, 0] + cavity[:, 0] / (1 + sites[:, 1] * cavity[:, 1])
    shift, precision = (moved - sites).swapaxes(0, 1)
    return float((variance * ((shift - precision * mean) ** 2 + 0.5 * variance * precision**2)).sum())
