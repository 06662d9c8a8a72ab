"""The step size that all chains share, aimed at a target acceptance rate."""

import numpy as np
from scipy import special

from slfpca_bayes.mcmc.nuts import LONGEST_STEP
from slfpca_bayes.mcmc.segment import Segment

_TARGET = 0.85
_SKEWED_TARGET = 0.9
_CAUTIOUS_TARGET = 0.95
_SKEWED_STEP = 0.6  # a posterior that needs shorter steps is far from normal, and apt to diverge
_STUCK = 0.25  # a chain whose rate is this far below the mean sets the step
_OUTDATED = 1.5  # in log c; earlier segments that are this far off no longer count


class StepSize:
    """The acceptance rate is taken for 2Φ(−c·step²), as it is in many dimensions, and c is estimated."""

    def __init__(self, target: float | None) -> None:
        """``target`` is the user's, which is never raised."""
        self.size = 0.7
        self.target = _TARGET if target is None else target
        self._is_given = target is not None
        self._log_c = 0.0
        self._weight = 0  # the draws a chain behind that estimate

    @property
    def is_skewed(self) -> bool:
        return self.size < _SKEWED_STEP

    def adapt(self, segment: Segment) -> None:
        rates = segment.statistics["acceptance_rate"].mean(1)
        rate = np.clip(min(rates.mean(), rates.min() + _STUCK), 1e-3, 1 - 1e-6)
        used = segment.statistics["step_size"].mean()
        log_c = np.log(max(-special.ndtri(rate / 2), 0.02) / used**2)

        # One short segment is a noisy guide, so those before it count too.
        count = segment.points.shape[1]
        earlier = min(self._weight, 2 * count) if abs(log_c - self._log_c) < _OUTDATED else 0
        self._weight = earlier + count
        self._log_c = (earlier * self._log_c + count * log_c) / self._weight

        self.size = self._size_for(self.target)
        if self.is_skewed and not self._is_given:
            self.size = self._size_for(max(self.target, _SKEWED_TARGET))

    def discount(self) -> None:
        """Let the segments so far count for little, since the coordinates have changed."""
        self._weight = min(self._weight, 10)

    def raise_target(self) -> bool:
        """Aim at shorter steps from now on. False if that was done before, or the user chose the target."""
        if self._is_given or self.target == _CAUTIOUS_TARGET:
            return False
        self.target = _CAUTIOUS_TARGET
        return True

    def _size_for(self, target: float) -> float:
        return min(float(np.sqrt(-special.ndtri(target / 2) / np.exp(self._log_c))), LONGEST_STEP)
