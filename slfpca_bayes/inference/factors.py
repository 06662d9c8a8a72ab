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

    A row of Ẽ is Rᵀ(z + c), for its covariance RᵀR and its mean Rᵀc. ``offsets``, (2, m, k), is left with z
    and c, and ``roots``, (m, k, k), with the lower triangular R. Both come as zeros.
    """
    m, k = rows.matrix.shape
    log_jacobian = 0.0
    work = np.zeros((3, k, k))
    factor, square, cholesky = work[0], work[1], work[2]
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
        root = roots[a]
        for i in range(k):
            for j in range(i + 1):
                left = rows.strength[a] * square[i, j] + (i == j) * rows.prior[a, i]
                for n in range(j):
                    left -= cholesky[i, n] * cholesky[j, n]
                cholesky[i, j] = np.sqrt(left) if i == j else left / cholesky[j, j]
            for j in range(i + 1):
                left = 1.0 * (i == j)
                for n in range(j, i):
                    left -= cholesky[i, n] * root[n, j]
                root[i, j] = left / cholesky[i, i]
            log_jacobian += np.log(root[i, i])
        for j in range(k):
            pull = rows.prior_pull[a, j]
            for n in range(k):
                pull += factor[j, n] * rows.pull[a, n] + square[j, n] * rows.cross[a, n]
            for i in range(j, k):
                offsets[1, a, i] += root[i, j] * pull
        for j in range(k):
            entry = 0.0
            for i in range(j, k):
                entry += root[i, j] * (offsets[0, a, i] + offsets[1, a, i])
            for b in range(m):
                x[rows.matrix[b, j]] += rows.turn[b, a] * entry
    return log_jacobian


@brief
def _pull_back(rows: Factor, x: Floats, offsets: Floats, roots: Floats, gradient: Floats) -> None:
    """Turn the ``gradient`` at ``x`` into that by the offsets and L, with the Jacobian's part."""
    m, k = rows.matrix.shape
    work = np.zeros((4, k, k))
    by_offsets = np.zeros((m, k))
    factor, by_factor, by_square, half = work[0], work[1], work[2], work[3]
    _factor(rows, x, factor)
    for a in range(m):
        root = roots[a]
        by = by_offsets[a]
        for j in range(k):
            entry = 0.0
            for b in range(m):
                entry += rows.turn[b, a] * gradient[rows.matrix[b, j]]
            for i in range(j, k):
                by[i] += root[i, j] * entry
        # By the precision it is −Rᵀ(Φ(z·byᵀ + I) + by·cᵀ)R. Φ keeps the lower part, and half the diagonal.
        for i in range(k):
            for j in range(k):
                half[i, j] = 0.0
                for n in range(j, k):
                    lower = (offsets[0, a, i] * by[n] + (i == n)) * (0.5 * (i == n) + (i > n))
                    half[i, j] += (lower + by[i] * offsets[1, a, n]) * root[n, j]
        for i in range(k):
            for n in range(i, k):
                for j in range(k):
                    by_factor[i, j] += root[n, i] * by[n] * rows.pull[a, j]
                    by_square[i, j] += root[n, i] * (by[n] * rows.cross[a, j] - rows.strength[a] * half[n, j])
    for i in range(k):
        for a in range(m):
            gradient[rows.matrix[a, i]] = by_offsets[a, i]
        for j in range(i + 1):
            for n in range(k):
                by_factor[i, j] += (by_square[i, n] + by_square[n, i]) * factor[n, j]
            gradient[rows.factor[i, j]] += by_factor[i, j] * (factor[i, i] if i == j else 1.0)
