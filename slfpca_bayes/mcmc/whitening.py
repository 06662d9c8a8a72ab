"""Coordinates in which the posterior is close to a standard normal, from the Hessian at its mode."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from slfpca_bayes.arrays import Floats, Ints, thread_map
from slfpca_bayes.mcmc.change import LogDensity, Placed, changed
from slfpca_bayes.mcmc.mode import climb

_PROBES = 4
_MOST_TRIES = 40
_WALL = 4.0  # a squared error in the gradient, for each parameter
_TOLERABLE = 3.0  # a squared error in the Hessian that does not shorten the sampler's steps


@dataclass(frozen=True)
class Whitening:
    """A linear `Change`: x = center + root·z for the shared z, and each local z adds to its own x alone."""

    center: Floats
    shared: Ints
    local: Ints
    root: Floats  # (all, shared)
    local_scale: Floats

    def point(self, z: Floats) -> Floats:
        x = self.center + z[..., : len(self.shared)] @ self.root.T
        x[..., self.local] += z[..., len(self.shared) :] * self.local_scale
        return x

    def coordinates(self, x: Floats) -> Floats:
        """The inverse of `point`, for x of (n, all)."""
        shared = np.linalg.solve(self.root[self.shared], (x - self.center)[:, self.shared].T).T
        local = (x - self.center)[:, self.local] - shared @ self.root[self.local].T
        return np.hstack([shared, local / self.local_scale])

    def whitened(self, gradient: Floats) -> Floats:
        """The gradient by z, from that by x."""
        return np.concatenate([gradient @ self.root, gradient[..., self.local] * self.local_scale], axis=-1)

    def unwhitened(self, gradient: Floats) -> Floats:
        """The inverse of `whitened`, for gradients of (n, all)."""
        n = len(self.shared)
        found = np.empty(gradient.shape)
        found[:, self.local] = gradient[:, n:] / self.local_scale
        own = gradient[:, :n] - found[:, self.local] @ self.root[self.local]
        found[:, self.shared] = np.linalg.solve(self.root[self.shared].T, own.T).T
        return found

    def place(self, y: Floats) -> Placed:
        return Placed(self.point(y), 0.0, self.whitened)


def _curvature(density: LogDensity, axes: Whitening, step: float) -> tuple[Floats, Floats, Floats]:
    """Minus the Hessian along ``axes``: the shared block, the local-by-shared one, the locals' diagonal."""
    n = len(axes.shared)
    size = len(axes.center)
    whitened = changed(density, axes)
    origin = whitened(np.zeros(size))[1]

    def column(moved: int | slice) -> Floats:
        z = np.zeros(size)
        z[moved] = step
        return (origin - whitened(z)[1]) / step

    # The locals do not interact, so one move of them all gives their diagonal.
    moves: list[int | slice] = [*range(n), slice(n, None)]
    columns = np.array(thread_map(column, moves)).T
    return (columns[:n, :n] + columns[:n, :n].T) / 2, columns[n:, :n], columns[n:, n]


def _inverse_root(precision: Floats) -> Floats:
    """R with R·Rᵀ the inverse of ``precision``. Away from a mode, negative curvature counts by its size."""
    balance = np.maximum(np.abs(np.diag(precision)), 1e-2) ** -0.5
    values, vectors = linalg.eigh(precision * np.outer(balance, balance))
    return balance[:, None] * (vectors / np.sqrt(np.maximum(np.abs(values), 1e-6))) @ vectors.T


def _improved(density: LogDensity, before: Whitening, step: float) -> Whitening:
    """Whiten again by the Hessian, taken by finite differences along the present axes."""
    shared, cross, local = _curvature(density, before, step)
    local = np.maximum(np.abs(local), 0.1)
    follow = -cross / local[:, None]  # how each local's mode moves with the shared parameters
    root = before.root.copy()
    root[before.local] += before.local_scale[:, None] * follow
    turn = _inverse_root(shared + cross.T @ follow)
    return replace(before, root=root @ turn, local_scale=before.local_scale / np.sqrt(local))


def _error(density: LogDensity, axes: Whitening) -> float:
    """The sum of squares of (minus the Hessian along ``axes``, less the identity), from a few gradients."""
    size = len(axes.center)
    whitened = changed(density, axes)
    step = 1e-3
    origin = whitened(np.zeros(size))[1]
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, size))
    errors = thread_map(lambda probe: (origin - whitened(step * probe)[1]) / step - probe, probes)
    return float(np.sum(np.square(errors)) / _PROBES)


def _narrowed(density: LogDensity, axes: Whitening) -> Whitening:
    """Halve any direction in which a draw meets a wall. The curvature may all but vanish at one point."""
    rng = np.random.default_rng(0)
    size = len(axes.center)
    passed = 0
    z = rng.standard_normal(size)
    for _ in range(_MOST_TRIES):
        excess = (changed(density, axes)(z)[1] + z)[: len(axes.shared)]
        if _WALL * size < excess @ excess < np.inf:
            wall = excess / np.linalg.norm(excess)
            axes = replace(axes, root=axes.root - np.outer(axes.root @ wall, wall / 2))
            passed = 0
        elif (passed := passed + 1) == _PROBES:
            break
        else:
            z = rng.standard_normal(size)
    return axes


def whiten_first(density: LogDensity, start: Floats, scale: Floats, local: Ints, count: int) -> Whitening:
    """Whiten the first ``count`` parameters with the others held at their start, and leave those to tuning.

    The others are a user's additions, whose joint mode may be degenerate, as a hierarchical scale's is.
    """

    def restricted(x: Floats) -> tuple[float, Floats]:
        value, gradient = density(np.concatenate([x, start[count:]]))
        return value, gradient[:count]

    own = whiten(restricted, start[:count], scale[:count], local)
    added = np.arange(count, len(start))
    center = np.append(own.center, start[added])
    root = linalg.block_diag(own.root, np.diag(scale[added]))
    return Whitening(center, np.append(own.shared, added), local, root, own.local_scale)


def whiten(density: LogDensity, start: Floats, scale: Floats, local: Ints) -> Whitening:
    """Find the mode from ``start``. A poor result slows the sampler but cannot bias it."""
    shared = np.delete(np.arange(len(start)), local)
    root = np.zeros((len(start), len(shared)))
    root[shared, np.arange(len(shared))] = scale[shared]
    whitening = _improved(density, Whitening(start, shared, local, root, scale[local]), 1e-6)
    for _ in range(3):
        z, slope = climb(changed(density, whitening), len(start), most=80, tolerance=0.05)
        whitening = replace(whitening, center=whitening.point(z))
        if _error(density, whitening) > _TOLERABLE:
            whitening = _improved(density, whitening, 1e-2)
        if slope @ slope < 1:  # within a posterior sd of the mode, and the warm-up moves the centre anyway
            break
    return _narrowed(density, whitening)
