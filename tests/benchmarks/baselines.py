"""What our times are measured against."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import blas


def _products(x, residual, a, b):
    """[X, C], transposed, for the products of rows a and b. The unknowns are Θ's upper triangle."""
    first, second, order = x.T[:, a], x.T[:, b], x.shape[1]
    design, row = np.empty((order * (order + 1) // 2 + 1, len(a))), 0
    for g in range(order):
        design[row : row + order - g] = first[g] * second[g:] + second[g] * first[g:]
        design[row] /= 2
        row += order - g
    design[-1] = residual[a] * residual[b]
    return design


def _solve(total):
    total = total + np.triu(total, 1).T
    return np.linalg.solve(total[:-1, :-1], total[:-1, -1])


def literal(table, size=10):
    """One unsmoothed solve of the paper's two regressions, every product written out, a subject at a time."""
    knots, subjects = np.arange(-3, size + 1) / (size - 3), []
    for _, own in table.groupby("subject"):
        basis, visit = BSpline.design_matrix(own["s"], knots, 3).toarray(), own["visit"].to_numpy()
        subjects.append((np.hstack([basis, own[["T"]].to_numpy() * basis]), own["y"].to_numpy(), visit))
    total = 0
    for x, y, visit in subjects:
        total = total + blas.dsyrk(1.0, _products(x, y, *np.nonzero(visit[:, None] < visit)).T, trans=1)
    theta = np.zeros((2 * size, 2 * size))
    theta[np.triu_indices(2 * size)] = _solve(total)
    theta, total = theta + np.triu(theta, 1).T, 0
    for x, y, visit in subjects:
        a, b = np.nonzero(np.triu(visit[:, None] == visit))
        design = _products(x[:, :size], y, a, b)
        design[-1] -= ((x @ theta)[a] * x[b]).sum(1)
        total = total + blas.dsyrk(1.0, np.insert(design, -1, a == b, axis=0).T, trans=1)
    return theta, _solve(total)
