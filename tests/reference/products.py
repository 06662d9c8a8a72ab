"""The paper's regressions with every product, weight and smoother written out."""

import numpy as np
from scipy.linalg import block_diag

from tests.reference.splines import bspline, second_differences


def symmetric_units(order):
    """The symmetric matrix that each unknown multiplies: the upper triangle, row by row."""
    units = []
    for a in range(order):
        for b in range(a, order):
            unit = np.zeros((order, order))
            unit[a, b] = unit[b, a] = 1
            units.append(unit)
    return np.array(units)


def wide_basis(rows, size, slope):
    basis = bspline(rows.position, size)
    return np.hstack([basis, rows.time[:, None] * basis]) if slope else basis


def pairs(rows, same_visit):
    index = range(len(rows.value))
    if same_visit:
        found = [(a, b) for a in index for b in index if rows.curve[a] == rows.curve[b] and a <= b]
    else:
        found = [
            (a, b)
            for a in index
            for b in index
            if rows.subject[a] == rows.subject[b] and rows.curve[a] < rows.curve[b]
        ]
    return np.array(found).T


def between(rows, size, slope):
    a, b = pairs(rows, same_visit=False)
    x = wide_basis(rows, size, slope)
    design = np.einsum("ng,kgh,nh->nk", x[a], symmetric_units(x.shape[1]), x[b], optimize=True)
    return design, rows.value[a] * rows.value[b], a, b


def within(rows, size, theta):
    a, b = pairs(rows, same_visit=True)
    basis, x = bspline(rows.position, size), wide_basis(rows, size, len(theta) > size)
    design = np.einsum("ng,kgh,nh->nk", basis[a], symmetric_units(size), basis[b], optimize=True)
    adjusted = rows.value[a] * rows.value[b] - np.einsum("ng,gh,nh->n", x[a], theta, x[b])
    return np.column_stack([design, a == b]), adjusted, a, b


def penalty(size, order, smoothing, extra=0):
    """Σ λ·½(‖ΘD‖² + ‖DᵀΘ‖²) over the blocks of Θ, as a matrix in the unknowns."""
    corners = {"K0": (0, 0), "KW": (0, 0), "K01": (0, size), "K1": (size, size)}
    units, d, total = symmetric_units(order), second_differences(size), 0
    for name, value in smoothing.items():
        top, left = corners[name]
        blocks = units[:, top : top + size, left : left + size]
        for rough in (blocks @ d.T, d @ blocks):
            total = total + value / 2 * np.einsum("kgh,lgh->kl", rough, rough)
    return np.pad(total, (0, extra))


def weights(covariance, a, b, subject, beta):
    """Proposition 2.1, for the products of rows a and b, which are in subject order."""
    v = covariance
    products = v[np.ix_(a, a)] * v[np.ix_(b, b)] + v[np.ix_(a, b)] * v[np.ix_(b, a)]
    blend = (1 - beta) * products + beta * np.diag(np.diag(products))
    return block_diag(*(np.linalg.inv(blend[np.ix_(subject == i, subject == i)]) for i in np.unique(subject)))


def solve(design, response, penalty, weight):
    return np.linalg.solve(design.T @ weight @ design + penalty, design.T @ weight @ response)


def igcv(design, response, penalty, weight, subject):
    smoother = design @ np.linalg.solve(design.T @ weight @ design + penalty, design.T @ weight)
    error = smoother @ response - response
    return error @ error + 2 * error @ (smoother * np.equal.outer(subject, subject)) @ error


def trimmed(theta, size):
    """Θ less its negative eigenvalues, in the L² inner product by Simpson's rule."""
    grid = np.linspace(0, 1, (size - 3) * 2000 + 1)
    rule = np.where(np.arange(len(grid)) % 2, 4.0, 2.0)
    rule[[0, -1]] = 1
    basis = bspline(grid, size)
    root = np.linalg.cholesky(np.kron(np.eye(len(theta) // size), basis.T * rule @ basis / rule.sum()))
    values, vectors = np.linalg.eigh(root.T @ theta @ root)
    vectors = np.linalg.solve(root.T, vectors)
    return vectors * np.maximum(values, 0) @ vectors.T
