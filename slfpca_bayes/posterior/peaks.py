"""Draws of where a curve has its peak or its trough, which may be in several places, or on a circle."""

import numpy as np
from scipy.signal import find_peaks
from scipy.special import logsumexp

from slfpca_bayes.arrays import Floats

_BANDWIDTH = 0.25  # in sds of the draws: Silverman's rule for a thousand of them
_STRAY = 0.02  # a smaller share of the draws moves a mean by less than that share of the window


def unwound(places: Floats, period: float) -> Floats:
    """Places on a circle as places on a line, cut where that leaves them the least variance."""
    distinct, index, counts = np.unique(places % period, return_inverse=True, return_counts=True)
    cuts = distinct + period * np.tri(len(distinct), k=-1)
    shares = counts / counts.sum()
    return cuts[np.argmin((cuts - (cuts @ shares)[:, None]) ** 2 @ shares)][index]


def main_mode(places: Floats, grid: Floats) -> np.ndarray:
    """Which draws belong to the likeliest mode; all of them, if the other modes hold next to none.

    Two modes are apart if the density on ``grid`` between them falls to half that of the lower.
    """
    every = np.ones(len(places), bool)
    if not np.ptp(places):
        return every
    distinct, counts = np.unique(places, return_counts=True)
    distance = (grid[:, None] - distinct) / (_BANDWIDTH * places.std())
    log_density = logsumexp(-(distance**2) / 2, axis=1, b=counts)
    mode = np.searchsorted(grid[find_peaks(-log_density, prominence=np.log(2))[0]], places)
    main = mode == np.bincount(mode).argmax()
    return main if main.mean() < 1 - _STRAY else every


def note_of_modes(places: Floats, main: np.ndarray) -> str:
    if main.all():
        return ""
    return (
        f"in more than one place: the estimate is for the {main.mean():.0%} of the draws that lie from "
        f"{places[main].min():.4g} to {places[main].max():.4g}; choose one place with `window`"
    )
