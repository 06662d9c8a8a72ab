"""The sampler's coordinate for the slow process's pace.

The slow process has log(rate·span) = pace·L, where L is the other process's. Data that fix the slow rate and
not L leave a thin, curved ridge, on which chains stick. So the coordinate is the pace's probit as it would be
for the same rate at the initial fit's L. That gives way smoothly as the pace nears 1.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.inference.initial_fit import initial_fit
from slfpca_bayes.mcmc.change import Placed
from slfpca_bayes.model.parameters import SERIAL
from slfpca_bayes.model.structure import Structure

_POWER = 4  # the higher, the nearer to 1 the pace comes before it gives way


def _normal(z: float) -> float:
    return np.exp(-z * z / 2) / (2 * np.pi) ** 0.5


class _SoftLog(NamedTuple):
    """logit(paceᵐ)/m, which is log(pace) until the pace nears 1. Derivatives are by the pace's probit."""

    value: float
    slope: float
    turn: float  # the derivative of the slope's logarithm


def _soft_log(z: float) -> _SoftLog:
    log_pace = special.log_ndtr(z)
    rest = -np.expm1(_POWER * log_pace)
    rate = _normal(z) * np.exp(-log_pace)
    return _SoftLog(log_pace - np.log(rest) / _POWER, rate / rest, rate * (_POWER * (1 / rest - 1) - 1) - z)


@dataclass(frozen=True)
class SlowPace:
    """A `Change` of the last of three probits: the persistence's, the independence's and the pace's."""

    where: Ints
    gaps: float  # in the span
    reference: float  # L at the initial fit

    def place(self, y: Floats) -> Placed:
        persistence, independence, own = y[self.where]
        fall = -special.log_ndtr(persistence)
        gradual = special.ndtr(-independence)
        length = np.log1p(self.gaps * gradual * fall)  # L
        before = _soft_log(own)
        shifted = before.value + np.log(self.reference / length)
        x = y.copy()
        x[self.where[2]] = special.ndtri_exp(special.log_expit(_POWER * shifted) / _POWER)
        after = _soft_log(x[self.where[2]])

        # The derivatives by the three of the pace's probit, and then of the log Jacobian.
        rate = self.gaps * np.exp(-length) / length
        by_persistence = rate * gradual * _normal(persistence) * np.exp(fall)
        slopes = np.array([by_persistence, rate * fall * _normal(independence), before.slope]) / after.slope
        turns = -after.turn * slopes
        turns[2] += before.turn

        def pull_back(gradient: Floats) -> Floats:
            by_pace = gradient[self.where[2]]
            gradient[self.where[2]] = 0.0
            gradient[self.where] += by_pace * slopes + turns
            return gradient

        return Placed(x, np.log(slopes[2]), pull_back)


def slow_pace(structure: Structure, places: Mapping[str, Ints]) -> list[SlowPace]:
    """The change, if the model has a slow process."""
    pace = structure.fit.problem.pace
    values = initial_fit(structure).values
    if pace is None or len(structure.serial) < len(SERIAL):
        return []
    rate = pace.serial([values[name] for name in SERIAL])[1]
    where = np.array([places[name] for name in ("serial_persistence", "serial_independence", "slow_pace")])
    return [SlowPace(where, pace.span / pace.gap, float(np.log(rate * pace.span)))]
