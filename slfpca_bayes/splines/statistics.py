"""The two passes over the rows. Both give sums, so partitions of a table can be added up."""

import numpy as np
from scipy import sparse

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.compiling import compiled
from slfpca_bayes.splines.basis import PIECES, Basis

POSITION_POWERS = 13  # four basis functions multiply to degree 12
SQUARE_POWERS = 7


@compiled
def _locate(position: float, size: int, local: Floats) -> tuple[int, float]:
    """Fill ``local`` with the four live splines; return their interval and the place within it."""
    scaled = position * (size - 3)
    interval = min(max(int(scaled), 0), size - 4)
    t = scaled - interval - 0.5
    for k in range(4):
        local[k] = PIECES[k, 0] + t * (PIECES[k, 1] + t * (PIECES[k, 2] + t * PIECES[k, 3]))
    return interval, t


@compiled
def _add_visits(curve: Ints, position: Floats, value: Floats, size: int, sums: Floats) -> None:
    local = np.empty(4)
    entries = 4 * size - 6
    for row in range(len(curve)):
        j, y = curve[row], value[row]
        first, _ = _locate(position[row], size, local)
        offset = first
        for lag in range(4):
            for k in range(4 - lag):
                sums[j, offset + k] += local[k] * local[k + lag]
            offset += size - lag
            sums[j, entries + first + lag] += local[lag] * y
        sums[j, entries + size] += y * y
        sums[j, entries + size + 1] += 1.0


def visit_sums(curve: Ints, position: Floats, value: Floats, n_curves: int, basis: Basis) -> Floats:
    """For each visit, side by side: the band of BᵀB (at `Basis.pairs`), Bᵀy, yᵀy and the count."""
    sums = np.zeros((n_curves, len(basis.pairs()) + basis.size + 2))
    _add_visits(curve, position, value, basis.size, sums)
    return sums


def bordered_sums(
    curve: Ints, position: Floats, value: Floats, covariates: Floats, n_curves: int, basis: Basis
) -> Floats:
    """`visit_sums` in the basis (b(s), w), for the row ``covariates`` w, (n, m)."""
    plain = visit_sums(curve, position, value, n_curves, basis)
    if not covariates.shape[1]:
        return plain
    rows = np.hstack([basis.at(position), covariates])
    n, size = len(curve), basis.size

    def summed(weights: Floats, values: Floats) -> Floats:
        return sparse.csc_array((weights, curve, np.arange(n + 1)), shape=(n_curves, n)) @ values

    border = [summed(rows[:, b], rows[:, : b + 1]) for b in range(size, rows.shape[1])]
    band, cross, rest = np.split(plain, [-size - 2, -2], axis=1)
    return np.hstack([band, *border, cross, summed(value, covariates), rest])


@compiled
def _add_diagonal(
    curve: Ints,
    position: Floats,
    value: Floats,
    subject: Ints,
    time: Floats,
    mean: Floats,
    variance: Floats,
    sums: Floats,
) -> None:
    size = mean.shape[1]
    local = np.empty(4)
    for row in range(len(curve)):
        j = curve[row]
        first, t = _locate(position[row], size, local)
        residual, explained = value[row], 0.0
        for k in range(4):
            residual -= local[k] * mean[j, first + k]
        for power in range(SQUARE_POWERS - 1, -1, -1):
            at_time = variance[0, first, power] + time[j] * (
                variance[1, first, power] + time[j] * variance[2, first, power]
            )
            explained = explained * t + at_time
        adjusted, monomial, i = residual * residual - explained, 1.0, subject[j]
        for power in range(POSITION_POWERS):
            sums[i, first, power] += monomial
            if power < SQUARE_POWERS:
                sums[i, first, POSITION_POWERS + power] += adjusted * monomial
            monomial *= t
        sums[i, first, POSITION_POWERS + SQUARE_POWERS] += adjusted * adjusted


def diagonal_sums(
    curve: Ints,
    position: Floats,
    value: Floats,
    n_subjects: int,
    subject: Ints,
    time: Floats,
    mean: Floats,
    variance: Floats,
) -> Floats:
    """Sums over single rows, which the diagonal of the within-subject regression needs.

    With a = r² − K_Z(s, T; s, T) and t the place within a knot interval, the result holds, for each
    subject and interval, Σt⁰…Σt¹², Σa·t⁰…Σa·t⁶ and Σa²: (subjects, intervals, 21).

    ``subject``, ``time`` and ``mean`` (spline coefficients) have one row a visit. ``variance`` is the
    diagonal of K_Z as a polynomial in T and t: (3, intervals, 7).
    """
    sums = np.zeros((n_subjects, mean.shape[1] - 3, POSITION_POWERS + SQUARE_POWERS + 1))
    _add_diagonal(curve, position, value, subject, time, np.ascontiguousarray(mean), variance, sums)
    return sums
