"""Coordinates for a matrix E that the data see only in its product with a Cholesky factor L.

The smaller L is, the less the data say of E. That is a funnel, and a curved one, since what L's lower part
adds to one column of E·L another column of E must take away. So each row of E is measured from the normal law
that it would have given L, were the likelihood normal in the product.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.compiling import brief, helper
from slfpca_bayes.inference.scales import Scales, place
from slfpca_bayes.mcmc.mode import LogDensity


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


class _Rows(NamedTuple):
    """For E = turn·Ẽ, row a of Ẽ has the precision diag(prior_a) + strength_a·LLᵀ."""

    matrix: Ints  # (m, k): where E stands among the coordinates
    factor: Ints  # (k, k): likewise L, with its diagonal as logarithms
    turn: Floats
    strength: Floats
    prior: Floats
    prior_pull: Floats
    pull: Floats
    cross: Floats
    scales: Scales


def _rows(product: Product, places: Mapping[str, Ints]) -> _Rows:
    (matrix, diagonal, lower), k = product.names, product.pull.shape[1]
    factor, precision = np.diag(places[diagonal][:k]), product.prior_sd**-2.0
    factor[np.tril_indices(k, -1)] = places[lower][: k * (k - 1) // 2] if k > 1 else ()
    # No turn makes every column's prior diagonal. The last column, which the data fix least, has the say.
    strength, turn = linalg.eigh(product.curvature, np.diag(precision[:, -1]))
    pulls = (turn.T @ part for part in (precision * product.prior_mean, product.pull, product.cross))
    arrays = (
        places[matrix],
        factor,
        turn,
        np.maximum(strength, 0),
        (turn**2).T @ precision,
        *pulls,
    )
    scales = Scales(places[diagonal], product.noise, product.spread)
    return _Rows._make([*map(np.ascontiguousarray, arrays), scales])


@helper
def _factor(rows: _Rows, x: Floats, out: Floats) -> None:
    for i in range(len(out)):
        for j in range(i + 1):
            out[i, j] = np.exp(x[rows.factor[i, j]]) if i == j else x[rows.factor[i, j]]


@brief
def _place(rows: _Rows, x: Floats, offsets: Floats, roots: Floats, slopes: Floats) -> float:
    """Turn the offsets z in ``x`` into E, and give the log of that change's Jacobian, less a constant.

    A row of Ẽ is Rᵀ(z + c), for its covariance RᵀR and its mean Rᵀc. ``offsets``, (2, m, k), is left with z
    and c, and ``roots``, (m, k, k), with the lower triangular R. Both come as zeros. ``slopes`` is `place`'s.
    """
    (m, k), log_jacobian = rows.matrix.shape, place(rows.scales, x, slopes)
    work = np.zeros((3, k, k))
    factor, square, cholesky = work[0], work[1], work[2]
    _factor(rows, x, factor)
    for i in range(k):
        for j in range(k):
            for n in range(k):
                square[i, j] += factor[i, n] * factor[j, n]
    for a in range(m):
        for i in range(k):
            offsets[0, a, i], x[rows.matrix[a, i]] = x[rows.matrix[a, i]], 0.0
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
def _pull_back(
    rows: _Rows, x: Floats, offsets: Floats, roots: Floats, slopes: Floats, gradient: Floats
) -> None:
    """Turn the ``gradient`` at ``x`` into that by the offsets and L, with the Jacobian's part."""
    m, k = rows.matrix.shape
    work, by_offsets = np.zeros((4, k, k)), np.zeros((m, k))
    factor, by_factor, by_square, half = work[0], work[1], work[2], work[3]
    _factor(rows, x, factor)
    for a in range(m):
        root, by = roots[a], by_offsets[a]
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
    for i, where in enumerate(rows.scales.where):
        gradient[where] = gradient[where] * slopes[0, i] + slopes[1, i]


def _room(rows: _Rows) -> tuple[Floats, Floats, Floats]:
    m, k = rows.matrix.shape
    return np.zeros((2, m, k)), np.zeros((m, k, k)), np.empty((2, len(rows.scales.where)))


@dataclass(frozen=True)
class Factors:
    """A `Change` to offsets for some matrices, and to `Scales` for their factors."""

    parts: tuple[_Rows, ...] = ()

    @classmethod
    def of(cls, products: Sequence[Product], places: Mapping[str, Ints]) -> Self:
        """``places`` says where each variable stands in x."""
        return cls(tuple(_rows(product, places) for product in products))

    def start(self, x: Floats, scale: Floats) -> tuple[Floats, Floats]:
        """The offsets are about standard normal."""
        start, scale = x.copy(), scale.copy()
        for rows in self.parts:
            sds = rows.scales.where
            start[rows.matrix], start[sds] = 0.0, rows.scales.coordinates(x[sds])
            scale[rows.matrix] = scale[sds] = 1.0
        return start, scale

    def points(self, draws: Floats) -> tuple[Floats, Floats]:
        x = draws.copy()
        return x, np.array([sum(_place(rows, own, *_room(rows)) for rows in self.parts) for own in x])

    def density(self, density: LogDensity) -> LogDensity:
        def of_offsets(y: Floats) -> tuple[float, Floats]:
            x, kept = y.copy(), [(rows, _room(rows)) for rows in self.parts]
            log_jacobian = sum(_place(rows, x, *room) for rows, room in kept)
            value, gradient = density(x)
            for rows, room in kept:
                _pull_back(rows, x, *room, gradient)
            return value + log_jacobian, gradient

        return of_offsets if self.parts else density
