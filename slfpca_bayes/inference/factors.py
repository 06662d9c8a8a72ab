"""Coordinates for a matrix E that the data see only in its product with a Cholesky factor L.

The smaller L is, the less the data say of E. That is a funnel, and a curved one, since what L's lower part
adds to one column of E·L another column of E must take away. So each row of E is measured from the normal law
that it would have given L, were the likelihood normal in the product.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import linalg

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.compiling import brief, helper
from slfpca_bayes.inference.conditional_offsets import place, pull_back
from slfpca_bayes.mcmc.change import Placed


class Product(NamedTuple):
    """The log-likelihood is near tr(pullᵀ·E·L) + tr(crossᵀ·E·LLᵀ) − tr(Eᵀ·curvature·E·LLᵀ)/2.

    E is (m, k), and L is the first k rows and columns of the factor.
    """

    names: tuple[str, str, str]  # the variables: E, the factor's diagonal, and its lower part by rows
    prior_mean: Floats  # (m, k)
    prior_sd: Floats
    pull: Floats
    cross: Floats
    curvature: Floats  # (m, m)
    noise: Floats  # as in `Scales`, for the whole diagonal
    spread: float


class Factor(NamedTuple):
    """A `Change` from offsets to E = turn·Ẽ. Row a of Ẽ has the precision diag(prior_a) + strength_a·LLᵀ."""

    matrix: Ints  # (m, k): where E stands among the coordinates
    factor: Ints  # (k, k): likewise L, with its diagonal as logarithms
    turn: Floats
    strength: Floats
    prior: Floats
    prior_pull: Floats
    pull: Floats
    cross: Floats

    @classmethod
    def of(cls, product: Product, places: Mapping[str, Ints]) -> "Factor":
        """``places`` says where each variable stands in x."""
        matrix, diagonal, lower = product.names
        k = product.pull.shape[1]
        factor = np.diag(places[diagonal][:k])
        factor[np.tril_indices(k, -1)] = places[lower][: k * (k - 1) // 2] if k > 1 else ()
        precision = product.prior_sd**-2.0
        # No turn makes every column's prior diagonal. The last column, which the data fix least, has the say.
        strength, turn = linalg.eigh(product.curvature, np.diag(precision[:, -1]))
        pulls = (turn.T @ part for part in (precision * product.prior_mean, product.pull, product.cross))
        arrays = (places[matrix], factor, turn, np.maximum(strength, 0), (turn**2).T @ precision, *pulls)
        return cls._make(map(np.ascontiguousarray, arrays))

    def place(self, y: Floats) -> Placed:
        m, k = self.matrix.shape
        x = y.copy()
        offsets = np.zeros((2, m, k))
        roots = np.zeros((m, k, k))
        log_jacobian = _place(self, x, offsets, roots)

        def pull_back(gradient: Floats) -> Floats:
            _pull_back(self, x, offsets, roots, gradient)
            return gradient

        return Placed(x, log_jacobian, pull_back)


@helper
def _factor(rows: Factor, x: Floats, out: Floats) -> None:
    for i in range(len(out)):
        for j in range(i + 1):
            out[i, j] = np.exp(x[rows.factor[i, j]]) if i == j else x[rows.factor[i, j]]


@brief
def _place(rows: Factor, x: Floats, offsets: Floats, roots: Floats) -> float:
    """Turn the offsets z in ``x`` into E, and give the log of that change's Jacobian, less a constant.

    ``offsets``, (2, m, k), is left with the z and c of each row of Ẽ, and ``roots``, (m, k, k), with its R.
    """
    m, k = rows.matrix.shape
    log_jacobian = 0.0
    work = np.zeros((3, k, k))
    factor, square, precision = work[0], work[1], work[2]
    vectors = np.zeros((2, k))
    pull, row = vectors[0], vectors[1]
    _factor(rows, x, factor)
    for i in range(k):
        for j in range(k):
            for n in range(k):
                square[i, j] += factor[i, n] * factor[j, n]
    for a in range(m):
        for i in range(k):
            offsets[0, a, i] = x[rows.matrix[a, i]]
            x[rows.matrix[a, i]] = 0.0
    for a in range(m):
        for i in range(k):
            pull[i] = rows.prior_pull[a, i]
            for j in range(k):
                precision[i, j] = rows.strength[a] * square[i, j] + (i == j) * rows.prior[a, i]
                pull[i] += factor[i, j] * rows.pull[a, j] + square[i, j] * rows.cross[a, j]
        log_jacobian += place(precision, pull, offsets[0, a], roots[a], offsets[1, a], row)
        for j in range(k):
            for b in range(m):
                x[rows.matrix[b, j]] += rows.turn[b, a] * row[j]
    return log_jacobian


@brief
def _pull_back(rows: Factor, x: Floats, offsets: Floats, roots: Floats, gradient: Floats) -> None:
    """Turn the ``gradient`` at ``x`` into that by the offsets and L, with the Jacobian's part."""
    m, k = rows.matrix.shape
    work = np.zeros((4, k, k))
    factor, by_factor, by_square, by_precision = work[0], work[1], work[2], work[3]
    vectors = np.zeros((2, k))
    by_row, by_pull = vectors[0], vectors[1]
    by_offsets = np.zeros((m, k))
    _factor(rows, x, factor)
    for a in range(m):
        for j in range(k):
            by_row[j] = 0.0
            for b in range(m):
                by_row[j] += rows.turn[b, a] * gradient[rows.matrix[b, j]]
        pull_back(roots[a], offsets[0, a], offsets[1, a], by_row, by_offsets[a], by_pull, by_precision)
        for i in range(k):
            for j in range(k):
                by_factor[i, j] += by_pull[i] * rows.pull[a, j]
                by_square[i, j] += by_pull[i] * rows.cross[a, j] + rows.strength[a] * by_precision[i, j]
    for i in range(k):
        for a in range(m):
            gradient[rows.matrix[a, i]] = by_offsets[a, i]
        for j in range(i + 1):
            for n in range(k):
                by_factor[i, j] += (by_square[i, n] + by_square[n, i]) * factor[n, j]
            gradient[rows.factor[i, j]] += by_factor[i, j] * (factor[i, i] if i == j else 1.0)
