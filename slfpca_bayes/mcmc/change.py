"""A change of coordinates. It alters how fast the chains mix, and never the distribution that they draw."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from slfpca_bayes.arrays import Floats

type LogDensity = Callable[[Floats], tuple[float, Floats]]  # a point in; the value and the gradient out


class Placed(NamedTuple):
    """Where a point y of the new coordinates lies in the old ones."""

    x: Floats
    log_jacobian: float  # log |dx/dy|, up to a constant
    pull_back: Callable[[Floats], Floats]  # from the gradient of x's log density to y's, perhaps in place


class Change(Protocol):
    def place(self, y: Floats) -> Placed: ...


def changed(density: LogDensity, *changes: Change) -> LogDensity:
    """The log density of y, from that of x. The first change gives x, and the last takes y."""
    if not changes:
        return density
    inner = changed(density, *changes[:-1])

    def of_y(y: Floats) -> tuple[float, Floats]:
        with np.errstate(all="ignore"):  # a wild trial step may overflow, and is then rejected
            x, log_jacobian, pull_back = changes[-1].place(y)
            value, gradient = inner(x)
            return value + log_jacobian, pull_back(gradient)

    return of_y


def restored(y: Floats, *changes: Change) -> tuple[Floats, float]:
    """x at y, and what y's log density has beyond x's."""
    total = 0.0
    for change in reversed(changes):
        y, log_jacobian, _ = change.place(y)
        total += log_jacobian
    return y, total
