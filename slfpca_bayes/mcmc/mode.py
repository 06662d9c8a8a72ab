"""The mode of a density, by L-BFGS."""

import numpy as np
from scipy import optimize

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.mcmc.change import LogDensity


def is_finite(value: float, gradient: Floats) -> bool:
    return bool(np.isfinite(value) and np.isfinite(gradient).all())


def averaged(density: LogDensity, over: Ints, size: int) -> LogDensity:
    """The log density's mean over unit moves, both ways, in coordinates whose posterior sd is about one.

    Its mode is near that of the other coordinates' margin. The joint mode is not, where these are many: at
    their own mode they leave too little variance to whatever competes with them.
    """
    move = np.zeros(size)
    move[over] = np.random.default_rng(0).choice([-1.0, 1.0], len(over))

    def mean(y: Floats) -> tuple[float, Floats]:
        (above, slope_above), (below, slope_below) = density(y + move), density(y - move)
        return (above + below) / 2, (slope_above + slope_below) / 2

    return mean if len(over) else density


def climb(density: LogDensity, size: int, most: int, tolerance: float) -> tuple[Floats, Floats]:
    """A point uphill from zero, and the gradient there. Stops when ten steps gain less than ``tolerance``."""
    losses: list[float] = []

    def loss(z: Floats) -> tuple[float, Floats]:
        value, gradient = density(z)
        if is_finite(value, gradient):
            losses.append(min([-value, *losses[-1:]]))
            return -value, -gradient
        # A modest penalty makes the line search step back. A huge one would make it give up.
        return losses[0] + 1 + 1e-6 * abs(losses[0]), np.zeros(size)

    def stop_if_level(z: Floats) -> None:
        if len(losses) > 10 and losses[-11] - losses[-1] < tolerance:
            raise StopIteration

    options = {"maxfun": most, "maxiter": most, "maxcor": 20, "gtol": tolerance, "ftol": 0}
    result = optimize.minimize(
        loss, np.zeros(size), jac=True, method="L-BFGS-B", callback=stop_if_level, options=options
    )
    return result.x, -result.jac
