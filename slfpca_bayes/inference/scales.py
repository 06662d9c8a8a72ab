"""Coordinates for the sds of scores that are seen through noise.

From n units the data estimate v + v₀, the scores' variance with the noise that it is seen through, and
log(1 + v/v₀) is near normal with the sd κ = √(2/n). The sd's own logarithm has a wall on one side and a long
tail on the other. So z is measured by log(1 + v/v₀) = κ·p²/(1 + p), for p = softplus(z), which becomes the
sd's logarithm only where v cannot be told from zero.
"""

import math
from typing import NamedTuple

import numpy as np

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.compiling import helper


class Scales(NamedTuple):
    where: Ints  # where the sds' logarithms stand among the coordinates
    noise: Floats  # v₀
    spread: float  # κ

    def coordinates(self, log_sd: Floats) -> Floats:
        u = np.log1p(np.exp(2 * log_sd) / self.noise) / self.spread
        p = (u + np.sqrt(u * u + 4 * u)) / 2
        return p + np.log(-np.expm1(-p))


@helper
def place(scales: Scales, x: Floats, slopes: Floats) -> float:
    """Turn z in ``x`` into the sds' logarithms, and give the log of that change's Jacobian.

    ``slopes``, (2, sds), is left with the derivatives of both by z.
    """
    log_jacobian = 0.0
    for k, where in enumerate(scales.where):
        z = x[where]
        p, share = max(z, 0.0) + math.log1p(math.exp(-abs(z))), 1 / (1 + math.exp(-z))
        ratio = math.expm1(scales.spread * p * p / (1 + p))  # v/v₀
        rate = scales.spread * share * p * (p + 2) / (1 + p) ** 2
        x[where] = math.log(scales.noise[k] * ratio) / 2
        slopes[0, k] = rate * (1 + 1 / ratio) / 2
        slopes[1, k] = 1 - share + share * (1 / p + 1 / (p + 2) - 2 / (1 + p)) - rate / ratio
        log_jacobian += math.log(slopes[0, k])
    return log_jacobian
