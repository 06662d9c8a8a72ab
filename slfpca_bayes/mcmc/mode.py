"""The mode of a density, by L-BFGS."""

import numpy as np
from scipy import optimize

from slfpca_bayes.arrays import Floats
from slfpca_bayes.mcmc.change import LogDensity


def is_finite(value: float, gradient: Floats) -> bool:
    return bool(np.isfinite(value) and np.isfinite(gradient).all())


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
