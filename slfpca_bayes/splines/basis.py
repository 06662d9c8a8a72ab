"""Cubic B-splines on equally spaced knots over [0, 1], and their penalty."""

import numpy as np
from scipy.interpolate import BSpline

from slfpca_bayes.arrays import Floats, Ints

ORDER = 4

# Row k: the k-th of the four splines alive on a knot interval, as a cubic in t ∈ [−½, ½].
PIECES = np.array([[1, -6, 12, -8], [23, -30, -12, 24], [23, 30, -12, -24], [1, 6, 12, 8]]) / 48.0


def _splines(size: int) -> BSpline:
    knots = np.arange(-3, size + 1) / (size - 3)
    return BSpline(knots, np.eye(size), 3)


def evaluate(points: Floats, size: int) -> Floats:
    """The basis at ``points``, (n, size). Outside [0, 1] each function follows its tangent."""
    points = np.asarray(points, dtype=float)
    splines = _splines(size)
    inside = np.clip(points, 0.0, 1.0)
    values = splines(inside)
    if (inside != points).any():
        values += (points - inside)[:, None] * splines(inside, nu=1)
    return values


def gram_matrix(size: int) -> Floats:
    """∫ b(s) b(s)ᵀ ds over [0, 1], exact by Gauss–Legendre quadrature on each interval."""
    nodes, weights = np.polynomial.legendre.leggauss(ORDER)
    intervals = size - 3
    values = evaluate(((np.arange(intervals)[:, None] + (nodes + 1) / 2) / intervals).ravel(), size)
    return values.T @ (values * np.tile(weights / 2 / intervals, intervals)[:, None])


def roughness(size: int) -> Floats:
    """DᵀD for the second-difference matrix D. Straight lines go unpenalised."""
    differences = np.diff(np.eye(size), 2, axis=0)
    return differences.T @ differences


def band_pairs(size: int, border: int = 0) -> Ints:
    """The (row, column) pairs, row ≤ column, at which BᵀB can be non-zero.

    There are 4·size − 6 for the splines. Those of ``border`` further columns follow, column by column.
    """
    band = [(a, a + lag) for lag in range(ORDER) for a in range(size - lag)]
    full = [(a, b) for b in range(size, size + border) for a in range(b + 1)]
    return np.array(band + full, dtype=np.int64).reshape(-1, 2)


def product_pieces(size: int) -> Floats:
    """b_a(s)·b_b(s) as a polynomial of degree six on each interval: (size, size, intervals, 7)."""
    pieces = np.zeros((size, size, size - 3, 7))
    for interval in range(size - 3):
        for a in range(ORDER):
            for b in range(ORDER):
                pieces[interval + a, interval + b, interval] = np.convolve(PIECES[a], PIECES[b])
    return pieces
