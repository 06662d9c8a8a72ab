"""Cubic B-splines on equally spaced knots over [0, 1], with their penalty."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Self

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

    So BᵀB keeps its band, and sums over rows do not depend on the period. Curves are always held by all
    their coefficients, and only estimated in the *free* ones.
    """

    size: int
    is_periodic: bool = False

    @property
    def intervals(self) -> int:
        return self.size - 3

    @property
    def free(self) -> int:
        return self.intervals if self.is_periodic else self.size

    def of_level(self, level: str) -> Self:
        """A visit's curve never closes, since it ends where the next visit's begins."""
        return replace(self, is_periodic=False) if level == "visit" else self

    def at(self, points: Floats) -> Floats:
        """The splines at ``points``, (n, size). Outside [0, 1] they follow their tangents."""
        points = np.asarray(points, dtype=float)
        splines = BSpline(np.arange(-3, self.size + 1) / self.intervals, np.eye(self.size), 3)
        inside = np.clip(points, 0.0, 1.0)
        values = splines(inside)
        if (inside != points).any():
            values += (points - inside)[:, None] * splines(inside, nu=1)
        return values

    def ties(self, order: int) -> Ints:
        """Which free coefficient each of ``order`` equals, for one curve or several end to end."""
        curve, spline = np.divmod(np.arange(order), self.size)
        return curve * self.free + spline % self.free

    def embedding(self, order: int) -> Floats:
        """Takes the free coefficients to all ``order`` of them."""
        return np.eye(order // self.size * self.free)[self.ties(order)]

    def free_part(self, coefficients: Floats) -> Floats:
        """The free rows of curves that are tied as this basis asks."""
        return coefficients[np.arange(len(coefficients)) % self.size < self.free]

    @property
    def gram(self) -> Floats:
        """∫ b(s) b(s)ᵀ ds over [0, 1], exact by Gauss–Legendre quadrature on each interval."""
        return _gram(self)

    def metric_root(self, order: int) -> Floats:
        """R for which ``order`` coefficients a, of one curve or of several end to end, have the norm ‖Ra‖."""
        return np.kron(np.eye(order // self.size), linalg.cholesky(self.gram))

    @property
    def differences(self) -> Floats:
        """D, which takes the free coefficients to their distinct second differences."""
        return np.diff(self.embedding(self.size), 2, axis=0)[: self.free]

    @property
    def penalty(self) -> Floats:
        """DᵀD, for the free coefficients."""
        return self.differences.T @ self.differences

    @property
    def roughness(self) -> Floats:
        """The penalty for all the coefficients, with none tied."""
        return Basis(self.size).penalty

    @property
    def _centres(self) -> Floats:
        return (np.arange(self.size) - 1) / self.intervals

    def harmonic(self, waves: int) -> Floats:
        """(2, size): near multiples of the cosine and the sine that have so many ``waves`` over [0, 1]."""
        angles = 2 * np.pi * waves * self._centres
        return np.array([np.cos(angles), np.sin(angles)])

    @property
    def broad_shapes(self) -> dict[str, Floats]:
        """The smoothest curves, orthonormal: a straight line's parts, or on a circle a cosinor's."""
        if not self.is_periodic:
            return {"level": np.ones(self.size), "tilt": np.sqrt(12) * (self._centres - 0.5)}
        cosine, sine = self.harmonic(1)
        norm = np.sqrt(cosine @ self.gram @ cosine)
        return {"level": np.ones(self.size), "cosine": cosine / norm, "sine": sine / norm}

    @property
    def lines(self) -> Floats:
        """The `broad_shapes` as rows."""
        return np.array(list(self.broad_shapes.values()))

    def less_lines(self, shapes: Floats) -> Floats:
        """What of each row of ``shapes`` is orthogonal to the `lines`."""
        weighted = self.lines @ self.gram
        return shapes - linalg.solve(weighted @ self.lines.T, weighted @ shapes.T).T @ self.lines

    @property
    def wiggles(self) -> Floats:
        """Rows that span the rest. With standard normal weights, their variance averages one."""
        shapes = self.less_lines(np.linalg.pinv(self.differences).T @ self.embedding(self.size).T)
        return shapes / np.sqrt(np.trace(shapes @ self.gram @ shapes.T))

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
