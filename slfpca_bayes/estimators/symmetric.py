"""Symmetric matrices as vectors of their upper triangles, and Σ G_j Θ G_j over a subject's visits."""

from functools import cache

import numpy as np
from numba import njit

from slfpca_bayes.arrays import Floats, Ints, n_threads, thread_map
from slfpca_bayes.gaussian.visits import Visits


@cache
def upper(order: int) -> tuple[Ints, Ints, Floats]:
    """Rows, columns and multiplicities (1 on the diagonal, else 2) of the upper triangle."""
    rows, columns = np.triu_indices(order)
    return rows, columns, np.where(rows == columns, 1.0, 2.0)


def unpack(alpha: np.ndarray, order: int) -> np.ndarray:
    """The symmetric matrices whose upper triangles are ``alpha``: Dα, with D the duplication matrix."""
    rows, columns, _ = upper(order)
    where = np.empty((order, order), dtype=np.int64)
    where[rows, columns] = where[columns, rows] = np.arange(len(rows))
    return np.take(alpha, where, axis=-1)


def fold(matrices: Floats) -> Floats:
    """Dᵀ vec of symmetric matrices."""
    rows, columns, times = upper(matrices.shape[-1])
    return matrices[..., rows, columns] * times


def fold_kronecker(products: Floats, where: Ints) -> Floats:
    """Dᵀ(Σ G ⊗ G)D, given Σ G_ab G_cd as ``products[where[a, b], where[c, d]]``."""
    a, c, times = upper(len(where))
    straight = products[where[np.ix_(a, a)], where[np.ix_(c, c)]]
    crossed = products[where[np.ix_(a, c)], where[np.ix_(c, a)]]
    return (straight + crossed) * np.outer(times, times / 2)


@njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})
def _sandwiches(gram: Floats, time: Floats, starts: Ints, parts: Floats, out: Floats) -> None:
    """out[i, k] += Σ_j T_jᵏ S_j K_j S_j (upper triangle), with K_j = Σ_k T_jᵏ parts[i, k] and S_j banded."""
    c, n_powers = out.shape[2], out.shape[1]
    band, middle, half = np.zeros((c, 7)), np.zeros((c + 6, c)), np.zeros((c + 6, c))
    for i in range(len(starts) - 1):
        part = parts[i if len(parts) > 1 else 0]
        for j in range(starts[i], starts[i + 1]):
            entry, t = 0, time[j]
            for lag in range(4):
                for a in range(c - lag):
                    band[a, 3 + lag] = band[a + lag, 3 - lag] = gram[j, entry]
                    entry += 1
            if n_powers == 3 or j == starts[i]:
                for a in range(c):
                    for b in range(c):
                        value = part[0, a, b]
                        if n_powers == 3:
                            value += t * (part[1, a, b] + t * part[2, a, b])
                        middle[a + 3, b] = value
            for a in range(c):
                s0, s1, s2, s3 = band[a, 0], band[a, 1], band[a, 2], band[a, 3]
                s4, s5, s6 = band[a, 4], band[a, 5], band[a, 6]
                for b in range(c):
                    low = s0 * middle[a, b] + s1 * middle[a + 1, b] + s2 * middle[a + 2, b]
                    high = s4 * middle[a + 4, b] + s5 * middle[a + 5, b] + s6 * middle[a + 6, b]
                    half[b + 3, a] = low + s3 * middle[a + 3, b] + high
            for a in range(c):
                s0, s1, s2, s3 = band[a, 0], band[a, 1], band[a, 2], band[a, 3]
                s4, s5, s6 = band[a, 4], band[a, 5], band[a, 6]
                for b in range(a + 1):
                    low = s0 * half[a, b] + s1 * half[a + 1, b] + s2 * half[a + 2, b]
                    high = s4 * half[a + 4, b] + s5 * half[a + 5, b] + s6 * half[a + 6, b]
                    value = low + s3 * half[a + 3, b] + high
                    out[i, 0, b, a] += value
                    if n_powers == 3:
                        out[i, 1, b, a] += t * value
                        out[i, 2, b, a] += t * t * value


def time_parts(theta: Floats, c: int) -> Floats:
    """RᵀΘR as a polynomial in T, for R = (1, T) or R = 1: (..., 3 or 1, c, c)."""
    if theta.shape[-1] == c:
        return theta[..., None, :, :]
    return np.stack([theta[..., :c, :c], theta[..., :c, c:] + theta[..., c:, :c], theta[..., c:, c:]], -3)


def same_visit(visits: Visits, theta: Floats) -> Floats:
    """Σ_j G_j Θ G_j for each subject, with G_j = RRᵀ ⊗ S_j. ``theta`` is shared or one a subject."""
    c, n = visits.size, visits.n_subjects
    parts = np.ascontiguousarray(time_parts(theta.reshape(-1, *theta.shape[-2:]), c))
    sums = np.zeros((n, parts.shape[1], c, c))

    def work(run: tuple[int, int]) -> None:
        own = parts[run[0] : run[1]] if len(parts) > 1 else parts
        _sandwiches(visits.gram, visits.time, visits.starts[run[0] : run[1] + 1], own, sums[run[0] : run[1]])

    thread_map(work, visits.runs(max(2000, int(1.05 * len(visits.time) / n_threads()))))
    rows, columns, _ = upper(c)
    where = unpack(rows * c + columns, c)
    if parts.shape[1] == 3:
        where = np.block([[where, where + c * c], [where + c * c, where + 2 * c * c]])
    return np.take(sums.reshape(n, -1), where, axis=1)
