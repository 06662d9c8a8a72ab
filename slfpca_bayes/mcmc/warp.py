"""Bend single coordinates, so that skewed parameters become closer to normal.

A weak component's log sd has a wall on one side and a long tail on the other. No linear whitening suits
both: steps diverge at the wall, and crawl along the tail. So the coordinate's slope may change once, smoothly
and by a bounded factor. Where and how much is chosen, as the whitening is, by the Fisher divergence.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import optimize

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.mcmc.change import Placed
from slfpca_bayes.mcmc.whitening import Whitening

_MOST_BENT = 24  # coordinates newly taken up in one fit
_MOST_BEND = 0.85  # the two slopes are as 1 + bend to 1 − bend
_RIDGE = 10.0  # on the bends' parameters, in draws


@dataclass(frozen=True)
class Warp:
    """A `Change` at ``index`` alone: y = offset + slope·(q + bend·√(q² + 1)) for q = (x − knee)/width."""

    index: Ints
    knee: Floats
    width: Floats
    bend: Floats
    slope: Floats
    offset: Floats

    @classmethod
    def none(cls) -> Self:
        return cls(np.zeros(0, dtype=np.int64), *np.zeros((5, 0)))

    def _bent(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """From x at ``index``: y, dy/dx, and the derivative of its logarithm."""
        q = (x - self.knee) / self.width
        root = np.sqrt(q * q + 1)
        rise = 1 + self.bend * q / root
        y = self.offset + self.slope * (q + self.bend * root)
        return y, rise * self.slope / self.width, self.bend / (root**3 * rise * self.width)

    def point(self, y: Floats) -> Floats:
        x = y.copy()
        rest = 1 - self.bend**2
        u = (y[..., self.index] - self.offset) / self.slope
        x[..., self.index] = self.knee + self.width * (u - self.bend * np.sqrt(u * u + rest)) / rest
        return x

    def log_jacobian(self, x: Floats) -> Floats:
        """What the log density of y has beyond that of x."""
        return -np.log(self._bent(x[..., self.index])[1]).sum(-1)

    def warped(self, x: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        """y and the gradient of its log density, from those of x."""
        y, slope = x.copy(), gradient.copy()
        y[..., self.index], rate, turn = self._bent(x[..., self.index])
        slope[..., self.index] = (gradient[..., self.index] - turn) / rate
        return y, slope

    def unwarped(self, y: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        """The inverse of `warped`."""
        x = self.point(y)
        slope = gradient.copy()
        _, rate, turn = self._bent(x[..., self.index])
        slope[..., self.index] = gradient[..., self.index] * rate + turn
        return x, slope

    def place(self, y: Floats) -> Placed:
        if not len(self.index):
            return Placed(y, 0.0, lambda gradient: gradient)
        x = self.point(y)
        _, rate, turn = self._bent(x[self.index])

        def pull_back(gradient: Floats) -> Floats:
            gradient[self.index] = (gradient[self.index] - turn) / rate
            return gradient

        return Placed(x, -np.log(rate).sum(), pull_back)


def _least_normal(whitening: Whitening, residuals: Floats) -> Ints:
    """The coordinates in which the ``residuals``, z plus its gradient, weigh most."""
    variance = (whitening.root**2).sum(1)
    variance[whitening.local] += whitening.local_scale**2
    return np.argsort(-(whitening.point(residuals).var(0) / variance))[:_MOST_BENT]


def fitted(warp: Warp, whitening: Whitening, x: Floats, gradients: Floats) -> Warp:
    """The warp under which ``whitening`` suits the draws ``x``, (n, size), best."""
    y, slopes = warp.warped(x, gradients)
    residuals = whitening.coordinates(y) + whitening.whitened(slopes)
    index = np.union1d(warp.index, _least_normal(whitening, residuals))
    if not (x[:, index].std(0) > 0).all():  # the chains have not moved
        return warp
    units = np.arange(x.shape[1]) == index[:, None]
    x, gradients, y, slopes = x[:, index], gradients[:, index], y[:, index], slopes[:, index]
    middle, spread = x.mean(0), x.std(0)
    center, sd = y.mean(0), y.std(0)
    # How the residuals move with each chosen coordinate, in its sds, and with its gradient.
    moves = np.vstack(
        [
            whitening.coordinates(whitening.center + units * sd[:, None]),
            whitening.whitened(units / sd[:, None]),
        ]
    )
    gram = moves @ moves.T
    pull = residuals @ moves.T

    def candidate(theta: Floats) -> tuple[Warp, Floats]:
        """A warp, and the change that it makes to y and its gradient. At zero it is straight."""
        knee, width, bend, slope, offset = theta
        shape = middle + spread * knee, spread * np.exp(width / 2), _MOST_BEND * np.tanh(bend)
        bent, rate, turn = Warp(index, *shape, np.ones(len(index)), np.zeros(len(index)))._bent(x)
        scale = sd * np.exp(slope) / bent.std(0)
        shift = center + sd * offset - scale * bent.mean(0)
        change = (shift + scale * bent - y) / sd, ((gradients - turn) / (scale * rate) - slopes) * sd
        return Warp(index, *shape, scale, shift), np.hstack(change)

    def loss(flat: Floats) -> tuple[float, Floats]:
        theta = flat.reshape(5, -1)
        ridge = _RIDGE / len(x) * np.array([[0.2], [1], [1], [0], [0]])
        change = candidate(theta)[1]
        moved = change @ gram
        value = np.sum(change * (2 * pull + moved)) / len(x)
        by_change = 2 * (pull + moved) / len(x)
        # Each coordinate has its own parameters, so one difference serves them all.
        by = [
            (by_change * (candidate(theta + 1e-6 * step[:, None])[1] - change)).sum(0) for step in np.eye(5)
        ]
        slope = np.reshape(by, (5, 2, -1)).sum(1) / 1e-6
        return value + np.sum(ridge * theta**2), (slope + 2 * ridge * theta).ravel()

    start = np.zeros(5 * len(index))
    options = {"maxfun": 40, "ftol": 1e-3}
    best = optimize.minimize(loss, start, jac=True, bounds=[(-3, 3)] * len(start), options=options)
    return candidate(best.x.reshape(5, -1))[0] if best.fun < 0 else warp
