"""The weights of the paper's Proposition 2.1: W⁻¹ = (1 − β)·Cov(C) + β·diag Cov(C).

For Gaussian data, Cov(r_a r_b, r_c r_d) = V_ac V_bd + V_ad V_bc, with V a subject's full covariance
from a first, unweighted fit. This is the one method that forms the products, a subject at a time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg, sparse

from slfpca_bayes.arrays import Floats, Ints, slices, sum_by_subject, thread_map
from slfpca_bayes.data.observations import Rows
from slfpca_bayes.errors import DataError
from slfpca_bayes.estimators.igcv import NormalEquations
from slfpca_bayes.estimators.symmetric import upper
from slfpca_bayes.gaussian.likelihood import Parameters
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.progress import Advance

MOST_SAME_VISIT_PRODUCTS = 5_000  # for one subject
MOST_BYTES = 2e9
MOST_OPERATIONS = 5e12


def check_size(visits: Visits, order: int) -> None:
    """Refuse a weighted fit that would not finish in minutes. ``order`` is that of Θ."""
    m = visits.count
    starts = visits.starts
    unknowns = order * (order + 1) / 2

    def over_pairs(power: int) -> Floats:
        return (sum_by_subject(m**power, starts) ** 2 - sum_by_subject(m ** (2 * power), starts)) / 2

    within = sum_by_subject(m * (m + 1) / 2, starts)
    operations = 2 * (over_pairs(1) * unknowns**2 + over_pairs(2) * unknowns + over_pairs(3)) + within**3
    memory = 8 * (visits.n_subjects * unknowns**2 + 3 * over_pairs(1).max() * unknowns)
    limits = {
        "same-visit products for one subject": (within.max(), MOST_SAME_VISIT_PRODUCTS),
        "bytes of memory": (memory, MOST_BYTES),
        "operations": (operations.sum(), MOST_OPERATIONS),
    }
    for what, (needed, most) in limits.items():
        if needed > most:
            raise DataError(
                f"method='wls' would need {needed:.3g} {what}, and its limit is {most:.3g}; use "
                "method='likelihood', which weights all products fully and takes time linear in the rows"
            )


@dataclass(frozen=True)
class _Subject:
    visit: Ints  # (n,), from 0, in order
    x: Floats  # (n, c or 2c)
    residual: Floats
    shared: Floats  # U, (n, p)
    own: Floats  # D, (n, n), block diagonal by visit

    @property
    def covariance(self) -> Floats:
        """V = D + UUᵀ."""
        return self.own + self.shared @ self.shared.T


def _design(x: Floats, a: Ints, b: Ints, extra: int) -> Floats:
    """The design of the products of rows a and b, with room for ``extra`` further columns."""
    order = x.shape[1]
    design = np.empty((len(upper(order)[0]) + extra, len(a)))
    first, second = x.T[:, a], x.T[:, b]
    column = 0
    for g in range(order):
        design[column : column + order - g] = first[g] * second[g:] + second[g] * first[g:]
        design[column] /= 2
        column += order - g
    return np.ascontiguousarray(design.T)


def _between(subject: _Subject, beta: float) -> Floats:
    """[X, C]ᵀ W [X, C] for cross-visit products, by Woodbury's identity.

    Cov(C) is block diagonal by pair of visits, with blocks D_j ⊗ D_k, plus L K Lᵀ of rank n·p, where
    L[(a, b), (e, l)] = δ_ae U_bl + δ_be U_al and K = (D + ½UUᵀ) ⊗ I.
    """
    n, p = subject.shared.shape
    counts = np.bincount(subject.visit)
    rows = {m: np.flatnonzero(counts[subject.visit] == m).reshape(-1, m) for m in np.unique(counts)}
    groups = []  # pairs of visits with the same two sizes are handled together
    for m1, m2 in combinations_with_replacement(rows, 2):
        j, k = np.triu_indices(len(rows[m1]), 1) if m1 == m2 else np.indices((len(rows[m1]), len(rows[m2])))
        groups.append((np.repeat(rows[m1][j.ravel()], m2, axis=1), np.tile(rows[m2][k.ravel()], m1)))
    a, b = (np.concatenate([group[side].ravel() for group in groups]) for side in (0, 1))
    data = _design(subject.x, a, b, 1)
    data[:, -1] = subject.residual[a] * subject.residual[b]
    if not len(a):
        return data.T @ data

    full = subject.covariance
    solved = np.empty_like(data)
    values = []
    columns = []
    done = 0
    for first, second in groups:
        count, order = first.shape
        own_first, own_second = (subject.own[side[:, :, None], side[:, None]] for side in (first, second))
        blocks = (1 - beta) * own_first * own_second
        variance = full[first, first] * full[second, second] + full[first, second] ** 2
        blocks[:, np.arange(order), np.arange(order)] += beta * variance
        inverse = np.linalg.inv(blocks)
        part = slice(done, done + first.size)
        shape = (count, order, data.shape[1])
        np.matmul(inverse, data[part].reshape(shape), out=solved[part].reshape(shape))
        values.append(inverse.ravel())
        products = np.arange(part.start, part.stop).reshape(count, order)
        columns.append(np.repeat(products, order, axis=0).ravel())
        done = part.stop
    result = data.T @ solved
    if p == 0 or beta == 1:
        return result

    widths = np.concatenate([np.full(first.size, first.shape[1]) for first, _ in groups])
    row_starts = np.append(0, widths.cumsum())
    inverse = sparse.csr_array((np.concatenate(values), np.concatenate(columns), row_starts))
    where = np.hstack([a[:, None] * p + np.arange(p), b[:, None] * p + np.arange(p)]).ravel()
    entries = np.hstack([subject.shared[b], subject.shared[a]]).ravel()
    link = sparse.csr_array((entries, where, np.arange(len(a) + 1) * 2 * p), shape=(len(a), n * p))
    core = np.kron(np.linalg.inv((1 - beta) * (subject.own + full) / 2), np.eye(p))
    core += (link.T.tocsr() @ inverse @ link).toarray()
    half = linalg.solve_triangular(linalg.cholesky(core, lower=True), link.T @ solved, lower=True)
    return result - half.T @ half


def _within(subject: _Subject, beta: float, theta: Floats, c: int) -> Floats:
    """[X, A]ᵀ W [X, A] for adjusted same-visit products, which are few enough to weight densely."""
    a, b = np.nonzero(np.triu(np.equal.outer(subject.visit, subject.visit)))
    data = _design(subject.x[:, :c], a, b, 2)
    x = subject.x
    data[:, -2] = a == b
    data[:, -1] = subject.residual[a] * subject.residual[b] - np.einsum("nc,nc->n", (x @ theta)[a], x[b])
    full = subject.covariance
    covariance = full[a][:, a] * full[b][:, b] + full[a][:, b] * full[b][:, a]
    root = linalg.cholesky((1 - beta) * covariance + beta * np.diag(np.diag(covariance)), lower=True)
    half = linalg.solve_triangular(root, data, lower=True)
    return half.T @ half


@dataclass(frozen=True)
class Weights:
    """The weighted normal equations of both regressions, given the first stage's ``pilot``."""

    rows: Rows
    visits: Visits
    pilot: Parameters
    beta: float
    advance: Advance

    def _subject(self, i: int) -> _Subject:
        rows, visits, pilot = self.rows, self.visits, self.pilot
        index = rows.of_curves(*visits.starts[i : i + 2])
        curve = rows.curve[index]
        b = visits.basis.at(rows.position[index])
        x = b if len(pilot.subject) == visits.size else np.hstack([b, visits.time[curve, None] * b])
        residual = rows.rate[index] - np.einsum("nc,nc->n", b, visits.design[curve] @ pilot.mean.T)
        own = b @ pilot.visit @ (b @ pilot.visit).T * np.equal.outer(curve, curve)
        return _Subject(curve - curve[0], x, residual, x @ pilot.subject, own + pilot.noise * np.eye(len(b)))

    def _equations(self, unknowns: int, work: Callable[[_Subject], Floats]) -> NormalEquations:
        grams = np.empty((self.visits.n_subjects, unknowns, unknowns))
        moments = np.empty((self.visits.n_subjects, unknowns))

        def fill(i: int) -> None:
            result = work(self._subject(i))
            grams[i] = result[:-1, :-1]
            moments[i] = result[:-1, -1]
            self.advance(1)

        for part in slices(self.visits.n_subjects, 16):  # in short batches, so that an interrupt is heard
            thread_map(fill, range(part.start, part.stop))
        return NormalEquations(grams.sum(0), moments, lambda z: (grams @ z[..., None])[..., 0])

    def between(self) -> NormalEquations:
        unknowns = len(upper(len(self.pilot.subject))[0])
        return self._equations(unknowns, lambda subject: _between(subject, self.beta))

    def within(self, theta: Floats) -> NormalEquations:
        c = self.visits.size
        return self._equations(len(upper(c)[0]) + 1, lambda subject: _within(subject, self.beta, theta, c))
