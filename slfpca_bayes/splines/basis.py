"""Cubic B-splines on equally spaced knots over [0, 1], with their penalty."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

from slfpca_bayes.arrays import Floats, Ints

ORDER = 4

# Row k: the k-th of the four splines alive on a knot interval, as a cubic in t ∈ [−½, ½].
PIECES = np.array([[1, -6, 12, -8], [23, -30, -12, 24], [23, 30, -12, -24], [1, 6, 12, 8]]) / 48.0


@dataclass(frozen=True)
class Basis:
    """A periodic one has the same splines, and ties the last three coefficients to the first three.

    So BᵀB keeps its band, and sums over rows do not depend on the period.
    """

    size: int
    is_periodic: bool = False

    @property
    def intervals(self) -> int:
        return self.size - 3

    def at(self, points: Floats) -> Floats:
        """The splines at ``points``, (n, size). Outside [0, 1] they repeat, or else follow their tangents."""
        points = np.asarray(points, dtype=float)
        splines = BSpline(np.arange(-3, self.size + 1) / self.intervals, np.eye(self.size), 3)
        if self.is_periodic:
            return splines(points % 1.0)
        inside = np.clip(points, 0.0, 1.0)
        values = splines(inside)
        if (inside != points).any():
            values += (points - inside)[:, None] * splines(inside, nu=1)
        return values

    @property
    def embedding(self) -> Floats:
        """(size, free): takes the free coefficients to all of them."""
        free = self.intervals if self.is_periodic else self.size
        return np.eye(free)[np.arange(self.size) % free]

    @property
    def gram(self) -> Floats:
        """∫ b(s) b(s)ᵀ ds over [0, 1], exact by Gauss–Legendre quadrature on each interval."""
        return _gram(self)

    def metric_root(self, order: int) -> Floats:
        """R for which ``order`` coefficients a, of one curve or of several end to end, have the norm ‖Ra‖."""
        return np.kron(np.eye(order // self.size), linalg.cholesky(self.gram))

    @property
    def differences(self) -> Floats:
        """D, whose rows are the distinct second differences of the coefficients."""
        return np.diff(np.eye(self.size), 2, axis=0)[: self.intervals if self.is_periodic else None]

    @property
    def roughness(self) -> Floats:
        """The penalty DᵀD."""
        return self.differences.T @ self.differences

    @property
    def unpenalised(self) -> Floats:
        """(1 or 2, size): the constant and, unless it could not close, the standardised position."""
        line = np.sqrt(12) * ((np.arange(self.size) - 1) / self.intervals - 0.5)
        return np.array([np.ones(self.size), line][: 1 if self.is_periodic else 2])

    def pairs(self, border: int = 0) -> Ints:
        """The (row, column) pairs, row ≤ column, at which BᵀB can be non-zero.

        There are 4·size − 6 for the splines. Those of ``border`` further columns follow, column by column.
        """
        band = [(a, a + lag) for lag in range(ORDER) for a in range(self.size - lag)]
        full = [(a, b) for b in range(self.size, self.size + border) for a in range(b + 1)]
        return np.array(band + full, dtype=np.int64).reshape(-1, 2)

    def product_pieces(self) -> Floats:
        """b_a(s)·b_b(s) as a polynomial of degree six on each interval: (size, size, intervals, 7)."""
        pieces = np.zeros((self.size, self.size, self.intervals, 7))
        for interval in range(self.intervals):
            for a in range(ORDER):
                for b in range(ORDER):
                    pieces[interval + a, interval + b, interval] = np.convolve(PIECES[a], PIECES[b])
        return pieces


@cache
def _gram(basis: Basis) -> Floats:
    nodes, weights = np.polynomial.legendre.leggauss(ORDER)
    values = basis.at(((np.arange(basis.intervals)[:, None] + (nodes + 1) / 2) / basis.intervals).ravel())
    gram = values.T @ (values * np.tile(weights / 2 / basis.intervals, basis.intervals)[:, None])
    gram.flags.writeable = False
    return gram
