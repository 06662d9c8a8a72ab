"""The paper's two regressions on products of residuals, built from per-visit statistics.

With x = (1, T) ⊗ b(s), a product of two residuals has expectation xᵀΘx′. Sums over pairs of rows
factor into sums over rows, so no product is ever formed. The unknowns are Θ's upper triangle.
"""

import numpy as np
from scipy import sparse

from slfpca_bayes.arrays import Floats, Ints, subject_weigher, sum_by_subject
from slfpca_bayes.data.observations import RowSource
from slfpca_bayes.estimators.igcv import NormalEquations, Regression
from slfpca_bayes.estimators.symmetric import fold, fold_kronecker, same_visit, time_parts, unpack, upper
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.splines.basis import Basis
from slfpca_bayes.splines.statistics import POSITION_POWERS, SQUARE_POWERS, diagonal_sums


def _band_index(visits: Visits, blocks: int) -> Ints:
    """Where each entry of RRᵀ ⊗ S stands in (S, T·S, T²·S, 0), flattened. Zeros point at the end."""
    entries = len(visits.pairs)
    where = np.full((visits.size, visits.size), -1)
    rows, columns = visits.pairs.T
    where[rows, columns] = where[columns, rows] = np.arange(entries)
    shifted = [np.where(where < 0, -1, where + power * entries) for power in range(3)]
    return np.block([[shifted[a + b] for b in range(blocks)] for a in range(blocks)])


def _penalty(basis: Basis, order: int, corner: tuple[int, int], extra: int = 0) -> sparse.csr_array:
    """½(‖ΘD‖² + ‖DᵀΘ‖²) for the c × c block at ``corner``: the paper's penalty, in both arguments."""
    c = basis.size
    n = order * (order + 1) // 2
    where = unpack(np.arange(n), order)[corner[0] : corner[0] + c, corner[1] : corner[1] + c].ravel()
    select = sparse.csr_array((np.ones(c * c), (np.arange(c * c), where)), shape=(c * c, n + extra))
    rough = sparse.csr_array(basis.roughness)
    penalty = sparse.csr_array(select.T @ sparse.kronsum(rough, rough) @ select / 2)
    penalty.sum_duplicates()
    return penalty


def _outer_sums(visits: Visits, vectors: Floats) -> Floats:
    """Σ_j v_j v_jᵀ for each subject."""
    sums = subject_weigher(vectors, visits.starts) @ vectors
    return sums.reshape(visits.n_subjects, vectors.shape[1], -1)


def _with_time(visits: Visits, vectors: Floats, n_powers: int) -> Floats:
    return np.hstack([vectors * visits.time[:, None] ** power for power in range(n_powers)])


def between_regression(residuals: Visits, slope: bool) -> Regression:
    """Products of residuals from two visits of one subject, each pair once, on K0, K01 and K1."""
    c = residuals.size
    blocks = 1 + slope
    own = _with_time(residuals, residuals.gram, 2 * blocks - 1)
    totals = sum_by_subject(own, residuals.starts)
    where = _band_index(residuals, blocks)
    gram = fold_kronecker(np.pad(totals.T @ totals - own.T @ own, (0, 1)), where) / 2
    dense = np.take(np.pad(totals, ((0, 0), (0, 1))), where, axis=1)

    vectors = _with_time(residuals, residuals.cross, blocks)
    summed = sum_by_subject(vectors, residuals.starts)
    moments = fold(summed[:, :, None] * summed[:, None] - _outer_sums(residuals, vectors)) / 2
    squares = residuals.squares
    total = ((sum_by_subject(squares, residuals.starts) ** 2).sum() - (squares**2).sum()) / 2

    def apply(alpha: Floats) -> Floats:
        theta = unpack(alpha, blocks * c)
        return fold(dense @ theta @ dense - same_visit(residuals, theta)) / 2

    corners = {"K0": (0, 0), "K01": (0, c), "K1": (c, c)} if slope else {"K0": (0, 0)}
    penalties = {name: _penalty(residuals.basis, blocks * c, corner) for name, corner in corners.items()}
    return Regression(NormalEquations(gram, moments, apply), float(total), penalties)


def within_regression(
    residuals: Visits, rows: RowSource, mean: Floats, theta: Floats, name: str
) -> Regression:
    """Same-visit products less K_Z, over k₁ ≤ k₂, on K_W and, as the last unknown, σ².

    ``mean`` has the mean's coefficients for each visit, and ``theta`` those of K_Z. A sum over k₁ ≤ k₂
    is half the sum over all pairs plus half the sum over the diagonal, which needs the rows.
    """
    c, n = residuals.size, residuals.n_subjects
    pieces = residuals.basis.product_pieces()
    variance = np.zeros((3, c - 3, SQUARE_POWERS))
    variance[: 2 * len(theta) // c - 1] = np.tensordot(time_parts(theta, c), pieces, 2)
    sums = rows.total(diagonal_sums, residuals.subject, (residuals.time, mean), (variance,))
    powers, adjusted, squared = np.split(sums, [POSITION_POWERS, POSITION_POWERS + SQUARE_POWERS], axis=2)
    hankel = np.lib.stride_tricks.sliding_window_view(powers, SQUARE_POWERS, axis=2)
    to_pieces = fold(pieces.transpose(2, 3, 0, 1)).reshape(-1, len(upper(c)[0]))  # α to the polynomial bᵀΘb

    where = _band_index(residuals, 1)
    edge = powers[..., :SQUARE_POWERS].reshape(n, -1) @ to_pieces
    count = sum_by_subject(residuals.count, residuals.starts)
    diagonal = np.einsum("iab,ibk->iak", hankel.sum(0), to_pieces.reshape(c - 3, SQUARE_POWERS, -1))
    gram = fold_kronecker(np.pad(residuals.gram.T @ residuals.gram, (0, 1)), where)
    gram = (gram + to_pieces.T @ diagonal.reshape(to_pieces.shape)) / 2
    gram = np.block([[gram, edge.sum(0)[:, None]], [edge.sum(0), count.sum()]])

    explained = same_visit(residuals, theta)
    moments = fold(_outer_sums(residuals, residuals.cross) - explained[:, :c, :c])
    moments = np.column_stack([(moments + adjusted.reshape(n, -1) @ to_pieces) / 2, adjusted[..., 0].sum(1)])
    vectors = _with_time(residuals, residuals.cross, len(theta) // c)
    total = (residuals.squares**2).sum() + np.vdot(theta, explained.sum(0) - 2 * vectors.T @ vectors)

    def apply(alpha: Floats) -> Floats:
        surface = alpha[..., :-1]
        noise = alpha[..., -1:]
        on_diagonal = (surface @ to_pieces.T).reshape(-1, c - 3, SQUARE_POWERS)
        on_diagonal = np.einsum("nkab,nkb->nka", hankel, on_diagonal).reshape(n, -1) @ to_pieces
        head = (fold(same_visit(residuals, unpack(surface, c))) + on_diagonal) / 2 + edge * noise
        return np.column_stack([head, (edge * surface).sum(1) + count * noise[..., 0]])

    penalties = {name: _penalty(residuals.basis, c, (0, 0), extra=1)}
    return Regression(NormalEquations(gram, moments, apply), float(total + squared.sum()) / 2, penalties)
