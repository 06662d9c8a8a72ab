"""Correct a whitening by the draws and gradients of the warm-up.

Under a standard normal the gradient at z is -z, so the mean of |z + gradient|² (the Fisher divergence) says
how far from white the posterior is. The linear map that minimises it has as its covariance the geometric
mean of the draws' covariance and the inverse of the gradients'. A few dozen draws estimate that poorly in
hundreds of dimensions, so it is shrunk towards no change, by as much as does best on draws held out.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from slfpca_bayes.arrays import Floats
from slfpca_bayes.mcmc.whitening import Whitening

_RIDGES = (np.inf, 1.0, 0.1, 0.003)
_MOST_SCALING = 1e3  # in one correction, against a gradient that never varied


@dataclass(frozen=True)
class _Map:
    """z = shift + scale·(new z), after the new z's shared part is multiplied by the symmetric ``turn``."""

    shift: Floats
    scale: Floats
    turn: Floats

    def divergence(self, points: Floats, gradients: Floats) -> float:
        z = (points - self.shift) / self.scale
        slope = gradients * self.scale
        n = len(self.turn)
        shared = np.linalg.solve(self.turn, z[:, :n].T).T + slope[:, :n] @ self.turn
        return float((np.sum(shared**2) + np.sum((z + slope)[:, n:] ** 2)) / len(z))


def fisher_divergence(points: Floats, gradients: Floats) -> float:
    return float(np.sum((points + gradients) ** 2) / len(points))


def _power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = linalg.eigh(matrix, driver="evd")
    return (vectors * np.maximum(values, 1e-12) ** exponent) @ vectors.T


def _turn(points: Floats, gradients: Floats, ridge: float) -> Floats:
    """The root of the best covariance, from centred draws. It differs from I only within their span."""
    count, size = points.shape
    if np.isinf(ridge):
        return np.eye(size)
    span = np.linalg.qr(np.vstack([points, gradients]).T)[0]
    identity = np.eye(span.shape[1])
    spread, steepness = (x.T @ x / count + ridge * identity for x in (points @ span, gradients @ span))
    root = _power(steepness, 0.5)
    inverse = np.linalg.inv(root)
    covariance = inverse @ _power(root @ spread @ root, 0.5) @ inverse
    return np.eye(size) + span @ (_power(covariance, 0.5) - identity) @ span.T


def _fitted(points: Floats, gradients: Floats, n_shared: int, ridge: float) -> _Map:
    z, slope = points - points.mean(0), gradients - gradients.mean(0)
    scale = ((z.var(0) + 1e-12) / (slope.var(0) + 1e-12)) ** 0.25
    scale = np.clip(scale, 1 / _MOST_SCALING, _MOST_SCALING)
    turn = _turn((z / scale)[:, :n_shared], (slope * scale)[:, :n_shared], ridge)
    # The gradient's mean is zero in the long run, so what there is of it shows the error in the draws' mean.
    pull = gradients.mean(0) * scale
    pull[:n_shared] = turn @ (turn @ pull[:n_shared])
    return _Map(points.mean(0) + scale * pull, scale, turn)


def corrected(whitening: Whitening, points: Floats, gradients: Floats) -> tuple[Whitening, float]:
    """A whitening no worse on held-out draws, and the share of their divergence that it removes.

    ``points`` and ``gradients`` are (draws, size), chain after chain, in the coordinates of ``whitening``.
    """
    n = len(whitening.shared)
    halves = list(zip(np.array_split(points, 2), np.array_split(gradients, 2), strict=True))
    before = least = fisher_divergence(points, gradients)
    chosen = None
    previous = np.inf
    for ridge in _RIDGES:
        loss = sum(_fitted(*seen, n, ridge).divergence(*held) for seen, held in (halves, halves[::-1])) / 2
        if not loss < previous:
            break
        previous = loss
        if loss < least:
            chosen = ridge
            least = loss
    if chosen is None:
        return whitening, 0.0
    best = _fitted(points, gradients, n, chosen)
    better = replace(
        whitening,
        center=whitening.point(best.shift),
        root=whitening.root * best.scale[:n] @ best.turn,
        local_scale=whitening.local_scale * best.scale[n:],
    )
    return better, (before - least) / (before + 1)  # a divergence below 1 is not worth removing
