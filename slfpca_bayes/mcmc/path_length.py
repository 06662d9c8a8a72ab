"""How long a path is and how much of its momentum lasts, suited to the slowest parameter."""

import numpy as np

from slfpca_bayes.arrays import Floats
from slfpca_bayes.mcmc.hmc import Path
from slfpca_bayes.mcmc.step_size import StepSize

# On a normal posterior a path of π/2, a quarter turn, gives independent draws. At twice that they mirror
# each other, and say little about the tails.
_SHORTEST_QUARTER = 1.35
_LONGEST_QUARTER = 1.65
# A parameter that is wider than the whitening allows moves by a random walk. A persistence a divides its
# autocorrelation time by (1 + a)/(1 − a), and multiplies a normal one's, in the tails, by (1 + a²)/(1 − a²).
_SKEWED_PERSISTENCE = 0.45
_SLOW_PERSISTENCE = 0.65
_SLOW = 2.2  # an autocorrelation time
_VERY_SLOW = 14.0  # here persistence is not enough, and paths three times as long mix nine times as fast
_MOST_QUARTERS = 9


def autocorrelation_time(points: Floats) -> float:
    """Roughly the most draws that any parameter takes to an independent one, from (chains, draws, size).

    It looks within the chains. Those that sit in separate modes fail the checks, and longer paths would only
    put that off.
    """
    variance = np.maximum(points.var(1).mean(0), 1e-300)
    chance = np.sqrt(2 * np.log(points.shape[2]) / points[..., 0].size)  # what the largest of so many gains

    def at_lag(k: int) -> float:
        most = np.max(1 - np.mean((points[:, k:] - points[:, :-k]) ** 2, (0, 1)) / variance / 2)
        return most - chance * (1 - most**2)

    correlation = np.clip(max(at_lag(1), np.cbrt(at_lag(3))), 0, 0.999)
    return float((1 + correlation) / (1 - correlation))


class PathLength:
    def __init__(self, may_lengthen: bool) -> None:
        self.quarters = 1
        self._may_lengthen = may_lengthen
        self._has_been_slow = False  # it stays so, since a segment seldom visits the slowest region

    def path(self, step: StepSize) -> Path:
        steps = int(np.ceil(self.quarters * _SHORTEST_QUARTER / step.size))
        size = min(step.size, self.quarters * _LONGEST_QUARTER / steps)
        if self._has_been_slow:
            return Path(size, steps, _SLOW_PERSISTENCE)
        return Path(size, steps, _SKEWED_PERSISTENCE if step.is_skewed else 0.0)

    def adapt(self, points: Floats, gain: float) -> None:
        """``gain`` is the share of the coordinates' error that was removed after these draws."""
        time = autocorrelation_time(points)
        self._has_been_slow |= time > _SLOW
        if time * (1 - gain) > _VERY_SLOW and self.quarters < _MOST_QUARTERS and self._may_lengthen:
            self.quarters *= 3
