"""Eigenfunctions of a covariance given by spline coefficients, with no grid."""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from scipy import linalg

from slfpca_bayes.arrays import Floats
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.splines import basis

NO_VARIANCE = 1e-9  # an eigenvalue below this share of the values' variance is rounding error


@cache
def metric_root(order: int, size: int) -> Floats:
    """R with RᵀR the Gram matrix: coefficients a have the L² norm ‖Ra‖, intercept and slope jointly."""
    return np.kron(np.eye(order // size), linalg.cholesky(basis.gram_matrix(size)))


@dataclass(frozen=True)
class Components:
    """Orthonormal eigenfunctions and their eigenvalues, largest first."""

    values: Floats  # (k,)
    vectors: Floats  # (c, k); or (2c, k), the intercept parts above the slope parts

    def __len__(self) -> int:
        return len(self.values)

    @property
    def loadings(self) -> Floats:
        return self.vectors * np.sqrt(self.values)

    @property
    def covariance(self) -> Floats:
        return self.loadings @ self.loadings.T

    @property
    def shares(self) -> Floats:
        return self.values / self.values.sum()

    def first(self, count: int) -> Self:
        return type(self)(self.values[:count], self.vectors[:, :count])

    def rank_for(self, pve: float) -> int:
        """The fewest components that hold the share ``pve`` of the variance."""
        return min(int(np.searchsorted(np.cumsum(self.shares), pve - 1e-12)) + 1, len(self))


def decompose(theta: Floats, size: int) -> Components:
    """The components of bᵀΘb with a positive eigenvalue. Leaving out the others is the paper's trimming.

    Each eigenfunction is signed so that its value of largest magnitude, in either part, is positive.
    """
    root = metric_root(len(theta), size)
    values, vectors = linalg.eigh(root @ theta @ root.T)
    kept = np.flatnonzero(values > max(NO_VARIANCE, 1e-13 * values[-1]))[::-1]
    vectors = linalg.solve_triangular(root, vectors[:, kept])
    grid = np.kron(np.eye(len(theta) // size), basis.evaluate(np.linspace(0, 1, 201), size)) @ vectors
    return Components(values[kept], vectors * np.sign(grid[np.abs(grid).argmax(0), np.arange(len(kept))]))


def average_metric(order: int, visits: Visits) -> Floats:
    """G such that tr(ΘG) is the variance that Θ gives a curve, averaged over the observed rows."""
    return visits.metric(visits.multipliers[:, : order // visits.size])
