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


def _penalty(basis: Basis, order: int, corner: tuple[int, int], extra: int) -> sparse.csr_array:
    """½(‖ΘD‖² + ‖DᵀΘ‖²) for the c × c block at ``corner``: the paper's penalty, in both arguments.

    All is in the free coefficients.
    """
    c = basis.free
    n = order * (order + 1) // 2
    where = unpack(np.arange(n), order)[corner[0] : corner[0] + c, corner[1] : corner[1] + c].ravel()
    select = sparse.csr_array((np.ones(c * c), (np.arange(c * c), where)), shape=(c * c, n + extra))
    rough = sparse.csr_array(basis.penalty)
    penalty = sparse.csr_array(select.T @ sparse.kronsum(rough, rough) @ select / 2)
    penalty.sum_duplicates()
    return penalty


def _tied(equations: NormalEquations, basis: Basis, order: int) -> NormalEquations:
    """The equations for Θ's free coefficients, and then for any further unknowns."""
    if not basis.is_periodic:
        return equations
    ties = basis.ties(order)
    free = int(ties.max()) + 1
    count = len(upper(free)[0])
    rows, columns, _ = upper(order)
    source = unpack(np.arange(count), free)[ties[rows], ties[columns]]
    source = np.append(source, count + np.arange(len(equations.gram) - len(source)))
    embedding = sparse.csr_array((np.ones(len(source)), (np.arange(len(source)), source)))
    return NormalEquations(
        embedding.T @ equations.gram @ embedding,
        equations.moments @ embedding,
        lambda alpha: equations.apply(alpha[..., source]) @ embedding,
    )


def surface(alpha: Floats, basis: Basis, order: int) -> Floats:
    """Θ, (order, order), from a regression's coefficients."""
    ties = basis.ties(order)
    return unpack(alpha, int(ties.max()) + 1)[np.ix_(ties, ties)]


def _regression(
    plain: NormalEquations,
    weighted: NormalEquations | None,
    total: float,
    basis: Basis,
    corners: dict[str, tuple[int, int]],
) -> Regression:
    """``corners`` says in which row and column of Θ's blocks each named surface stands."""
    blocks = 1 + max(row for row, _ in corners.values())
    extra = len(plain.gram) - len(upper(blocks * basis.size)[0])
    penalties = {
        name: _penalty(basis, blocks * basis.free, (row * basis.free, column * basis.free), extra)
        for name, (row, column) in corners.items()
    }
    order = blocks * basis.size
    return Regression(
        _tied(plain, basis, order), total, penalties, weighted and _tied(weighted, basis, order)
    )


def _outer_sums(visits: Visits, vectors: Floats) -> Floats:
    """Σ_j v_j v_jᵀ for each subject."""
    sums = subject_weigher(vectors, visits.starts) @ vectors
    return sums.reshape(visits.n_subjects, vectors.shape[1], -1)


def _with_time(visits: Visits, vectors: Floats, n_powers: int) -> Floats:
    return np.hstack([vectors * visits.time[:, None] ** power for power in range(n_powers)])


def between_regression(residuals: Visits, slope: bool, weighted: NormalEquations | None = None) -> Regression:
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

    corners = {"K0": (0, 0), "K01": (0, 1), "K1": (1, 1)} if slope else {"K0": (0, 0)}
    return _regression(
        NormalEquations(gram, moments, apply), weighted, float(total), residuals.basis, corners
    )


def within_regression(
    residuals: Visits,
    rows: RowSource,
    mean: Floats,
    theta: Floats,
    name: str,
    weighted: NormalEquations | None = None,
) -> Regression:
    """Same-visit products less K_Z, over k₁ ≤ k₂, on K_W and, as the last unknown, σ².

    ``mean`` has the mean's coefficients for each visit, and ``theta`` those of K_Z. A sum over k₁ ≤ k₂
    is half the sum over all pairs plus half the sum over the diagonal, which needs the rows.
    The surface's ``name`` is "KW", or "K0" where a subject has one curve.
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
        own = alpha[..., :-1]
        noise = alpha[..., -1:]
        on_diagonal = (own @ to_pieces.T).reshape(-1, c - 3, SQUARE_POWERS)
        on_diagonal = np.einsum("nkab,nkb->nka", hankel, on_diagonal).reshape(n, -1) @ to_pieces
        head = (fold(same_visit(residuals, unpack(own, c))) + on_diagonal) / 2 + edge * noise
        return np.column_stack([head, (edge * own).sum(1) + count * noise[..., 0]])

    basis = residuals.basis.of_level("visit" if name == "KW" else "subject")
    equations = NormalEquations(gram, moments, apply)
    return _regression(equations, weighted, float(total + squared.sum()) / 2, basis, {name: (0, 0)})
