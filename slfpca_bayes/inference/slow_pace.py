"""The sampler's coordinate for the slow process's pace.

The slow process has log(rate·span) = pace·L, where L is the other process's. Data that fix the slow rate and
not L leave a thin, curved ridge, on which chains stick. So the coordinate is the pace's probit as it would be
for the same rate at the rough fit's L. That gives way smoothly as the pace nears 1.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.inference.initial_fit import initial_fit
from slfpca_bayes.mcmc.mode import LogDensity
from slfpca_bayes.model.parameters import SERIAL
from slfpca_bayes.model.structure import Structure

_POWER = 4  # the higher, the nearer to 1 the pace comes before it gives way


def _normal(z: Any) -> Any:
    return np.exp(-z * z / 2) / (2 * np.pi) ** 0.5


class _Stretched(NamedTuple):
    """logit(paceᵐ)/m, which is log(pace) until the pace nears 1. Derivatives are by the pace's probit."""

    value: Any
    slope: Any
    turn: Any  # the derivative of the slope's logarithm


def _stretched(z: Any) -> _Stretched:
    log_pace = special.log_ndtr(z)
    rest, rate = -np.expm1(_POWER * log_pace), _normal(z) * np.exp(-log_pace)
    return _Stretched(log_pace - np.log(rest) / _POWER, rate / rest, rate * (_POWER * (1 / rest - 1) - 1) - z)


@dataclass(frozen=True)
class SlowPace:
    """A `Change` of the last of three probits: the persistence's, the independence's and the pace's."""

    where: Ints
    gaps: float  # in the span
    reference: float  # L at the rough fit

    def _placed(self, persistence: Any, independence: Any, y: Any) -> tuple[Any, Any, Floats, Floats]:
        """The pace's probit and the change's log Jacobian; then the gradients of both."""
        fall, gradual = -special.log_ndtr(persistence), special.ndtr(-independence)
        own, before = np.log1p(self.gaps * gradual * fall), _stretched(y)
        shifted = before.value + np.log(self.reference / own)
        z = special.ndtri_exp(special.log_expit(_POWER * shifted) / _POWER)
        after, rate = _stretched(z), self.gaps * np.exp(-own) / own
        by_persistence = rate * gradual * _normal(persistence) * np.exp(fall)
        slopes = np.array([by_persistence, rate * fall * _normal(independence), before.slope]) / after.slope
        turns = -after.turn * slopes
        turns[2] += before.turn
        return z, np.log(slopes[2]), slopes, turns

    def start(self, x: Floats, scale: Floats) -> tuple[Floats, Floats]:
        return x, scale

    def points(self, draws: Floats) -> tuple[Floats, Floats]:
        x = draws.copy()
        x[:, self.where[2]], log_jacobian, _, _ = self._placed(*draws[:, self.where].T)
        return x, log_jacobian

    def density(self, density: LogDensity) -> LogDensity:
        def of_y(y: Floats) -> tuple[float, Floats]:
            x, last = y.copy(), self.where[2]
            x[last], log_jacobian, slopes, turns = self._placed(*y[self.where])
            value, gradient = density(x)
            by_pace, gradient[last] = gradient[last], 0.0
            gradient[self.where] += by_pace * slopes + turns
            return value + log_jacobian, gradient

        return of_y


def slow_pace(structure: Structure, places: Mapping[str, Ints]) -> list[SlowPace]:
    """The change, if the model has a slow process."""
    pace, values = structure.fit.problem.pace, initial_fit(structure).values
    if pace is None or len(structure.serial) < len(SERIAL):
        return []
    rate = pace.serial([values[name] for name in SERIAL])[1]
    where = np.array([places[name] for name in ("serial_persistence", "serial_independence", "slow_pace")])
    return [SlowPace(where, pace.span / pace.gap, float(np.log(rate * pace.span)))]
