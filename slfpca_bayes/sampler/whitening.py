"""Coordinates in which the posterior is close to a standard normal, from the Hessian at its mode."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from slfpca_bayes.arrays import Floats, thread_map

type LogDensity = Callable[[Floats], tuple[float, Floats]]


@dataclass(frozen=True)
class Whitening:
    """x = center + root·z for the shared parameters. The local ones follow the shared, at their own scale."""

    center: Floats
    shared: np.ndarray  # indices
    local: slice
    root: Floats  # (all, shared)
    local_scale: Floats

    def point(self, z: Floats) -> Floats:
        x = self.center + z[..., : len(self.shared)] @ self.root.T
        x[..., self.local] += z[..., len(self.shared) :] * self.local_scale
        return x

    def density(self, density: LogDensity) -> LogDensity:
        def whitened(z: Floats) -> tuple[float, Floats]:
            value, gradient = density(self.point(z))
            return value, np.concatenate([gradient @ self.root, gradient[self.local] * self.local_scale])

        return whitened


def _improved(density: LogDensity, before: Whitening, step: float) -> Whitening:
    """Whiten again by the Hessian, taken by finite differences along the present axes."""
    n, size, whitened = len(before.shared), len(before.center), before.density(density)
    origin = whitened(np.zeros(size))[1]

    def column(k: int) -> Floats:
        # The locals do not interact, so one move of them all gives their diagonal.
        z = np.zeros(size)
        z[k if k < n else slice(n, None)] = step
        return (origin - whitened(z)[1]) / step

    columns = np.array(thread_map(column, range(n + 1))).T
    own = np.maximum(np.abs(columns[n:, n]), 0.1)
    follow = -columns[n:, :n] / own[:, None]
    hessian = (columns[:n, :n] + columns[:n, :n].T) / 2 + columns[n:, :n].T @ follow
    balance = np.maximum(np.abs(np.diag(hessian)), 1e-2) ** -0.5
    values, vectors = linalg.eigh(hessian * np.outer(balance, balance))
    turn = balance[:, None] * (vectors / np.sqrt(np.maximum(np.abs(values), 1e-6))) @ vectors.T
    root = before.root.copy()
    root[before.local] += before.local_scale[:, None] * follow
    return Whitening(
        before.center, before.shared, before.local, root @ turn, before.local_scale / np.sqrt(own)
    )


def whiten_first(density: LogDensity, start: Floats, scale: Floats, local: slice, count: int) -> Whitening:
    """Whiten the first ``count`` parameters with the others held at their start, and leave those to NUTS.

    The others are a user's additions, whose joint mode may be degenerate, as a hierarchical scale's is.
    """

    def restricted(x: Floats) -> tuple[float, Floats]:
        value, gradient = density(np.concatenate([x, start[count:]]))
        return value, gradient[:count]

    own, added = whiten(restricted, start[:count], scale[:count], local), np.arange(count, len(start))
    center, root = np.append(own.center, start[added]), linalg.block_diag(own.root, np.diag(scale[added]))
    return Whitening(center, np.append(own.shared, added), local, root, own.local_scale)


def whiten(density: LogDensity, start: Floats, scale: Floats, local: slice) -> Whitening:
    """Find the mode from ``start``. A poor result slows the sampler but cannot bias it."""
    shared = np.delete(np.arange(len(start)), local)
    root = np.zeros((len(start), len(shared)))
    root[shared, np.arange(len(shared))] = scale[shared]
    whitening = _improved(density, Whitening(start, shared, local, root, scale[local]), 1e-6)
    for _ in range(6):
        whitened = whitening.density(density)

        def loss(z: Floats, whitened: LogDensity = whitened) -> tuple[float, Floats]:
            value, gradient = whitened(z)
            return (-value, -gradient) if np.isfinite(value) else (1e300, np.zeros_like(z))

        result = optimize.minimize(
            loss,
            np.zeros(len(start)),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": 60, "gtol": 0.02, "ftol": 0},
        )
        moved = Whitening(whitening.point(result.x), shared, local, whitening.root, whitening.local_scale)
        whitening = _improved(density, moved, 1e-2)
        if np.abs(result.jac).max() < 0.05:
            break
    return whitening
