"""Eigenfunctions of a covariance given by spline coefficients, with no grid."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg

from slfpca_bayes.arrays import Floats
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.splines.basis import Basis

NO_VARIANCE = 1e-9  # an eigenvalue below this share of the values' variance is rounding error
_MAIN_SHARE = 0.05  # of a level's variance. The data say too little about the shape of a smaller component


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

    @property
    def is_main(self) -> np.ndarray:
        return self.shares >= _MAIN_SHARE

    def first(self, count: int) -> Self:
        return type(self)(self.values[:count], self.vectors[:, :count])

    def rank_for(self, pve: float) -> int:
        """The fewest components that hold the share ``pve`` of the variance."""
        return min(int(np.searchsorted(np.cumsum(self.shares), pve - 1e-12)) + 1, len(self))


def decompose(theta: Floats, basis: Basis) -> Components:
    """The components of bᵀΘb with a positive eigenvalue. Leaving out the others is the paper's trimming.

    Each eigenfunction is signed so that its value of largest magnitude, in either part, is positive.
    """
    root = basis.metric_root(len(theta))
    values, vectors = linalg.eigh(root @ theta @ root.T)
    kept = np.flatnonzero(values > max(NO_VARIANCE, 1e-13 * values[-1]))[::-1]
    vectors = linalg.solve_triangular(root, vectors[:, kept])
    grid = np.kron(np.eye(len(theta) // basis.size), basis.at(np.linspace(0, 1, 201))) @ vectors
    return Components(values[kept], vectors * np.sign(grid[np.abs(grid).argmax(0), np.arange(len(kept))]))


def average_metric(order: int, visits: Visits) -> Floats:
    """G such that tr(ΘG) is the variance that Θ gives a curve, averaged over the observed rows."""
    return visits.metric(visits.multipliers[:, : order // visits.size])
