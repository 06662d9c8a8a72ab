"""A density that may use single precision, and the check that it then is still the same density."""

import numpy as np

from slfpca_bayes.arrays import Floats, allowing_singles, thread_map
from slfpca_bayes.mcmc.change import LogDensity
from slfpca_bayes.mcmc.segment import Segment

# In the log density. An error of this much everywhere moves a tail of 2.5% by at most 0.1 of a point.
_TOLERANCE = 0.02
_EVERY = 25  # draws, of which one is checked


def rounded(density: LogDensity) -> LogDensity:
    def in_singles(x: Floats) -> tuple[float, Floats]:
        with allowing_singles():
            return density(x)

    return in_singles


def is_faithful(density: LogDensity, segment: Segment) -> bool:
    """Whether the chains' log densities are ``density``'s, at each one's last draw and at some before."""
    points, seen = (each[:, ::-_EVERY] for each in (segment.points, segment.statistics["lp"]))
    exact = thread_map(lambda x: density(x)[0], points.reshape(seen.size, -1))
    return bool((np.abs(seen.ravel() - exact) <= _TOLERANCE).all())
