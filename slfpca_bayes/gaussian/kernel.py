"""The compiled kernel: eliminate each visit's scores, then the subject's.

Each visit gives the symmetric matrix, in the order (ζ, ξ, residual),

    [Cᵀ; A_jᵀ; rᵀ] BᵀB [C, A_j, r] / σ²  +  diag(I, 0, 0),     A_j = A₀ + T_j A₁.

Sweeping it on ζ leaves −Cov(ζ | ξ), the regression of ζ on ξ and the residual, and, in the trailing
block, the visit's message to its subject. The messages add up, and sweeping their sum on ξ leaves
−Cov(ξ), E(ξ) and rᵀV⁻¹r. The pivots multiply to det V / σ²ⁿ. Only lower triangles are filled.

Visits run along the last axis of every array, so that each inner loop is SIMD whatever the ranks.
Numba's disk cache sees changes to this file only, so every compiled helper stays in it.
"""

import numpy as np
from numba import njit

from slfpca_bayes.arrays import Floats, Ints

_compiled = njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc", "arcp"})


@_compiled
def _add_product(out: Floats, i: int, sign: float, left: Floats, j: int, right: Floats, k: int) -> None:
    for v in range(out.shape[1]):
        out[i, v] += sign * left[j, v] * right[k, v]


@_compiled
def _set_product(out: Floats, i: int, sign: float, left: Floats, j: int, right: Floats, k: int) -> None:
    for v in range(out.shape[1]):
        out[i, v] = sign * left[j, v] * right[k, v]


@_compiled
def _at(a: int, b: int) -> int:
    """Where entry (a, b) of a symmetric matrix stands in its lower triangle, taken row by row."""
    return a * (a + 1) // 2 + b if a >= b else b * (b + 1) // 2 + a


@_compiled
def _matmul(left: Floats, right: Floats, out: Floats) -> None:
    if left.size and right.size:
        np.dot(left, right, out)
    else:
        out.fill(0.0)


@_compiled
def _add_outer(left: Floats, right: Floats, total: Floats) -> None:
    if total.size:
        product = np.dot(left, right.T)
        for a in range(total.shape[0]):
            for b in range(total.shape[1]):
                total[a, b] += product[a, b]


@_compiled
def sweep(matrix: Floats, order: int, pivots: Floats) -> None:
    """Sweep symmetric matrices (lower triangle, lanes) in place on the first ``len(pivots)`` entries."""
    scaled = np.empty((order, matrix.shape[1]))
    for k in range(len(pivots)):
        diagonal = _at(k, k)
        for v in range(matrix.shape[1]):
            pivots[k, v] = matrix[diagonal, v]
            scaled[k, v] = -1.0 / matrix[diagonal, v]
        for a in range(order):
            if a != k:
                _set_product(scaled, a, -1.0, matrix, _at(a, k), scaled, k)
        for a in range(order):
            for b in range(a + 1):
                if a != k and b != k:
                    _add_product(matrix, _at(a, b), -1.0, scaled, a, matrix, _at(b, k))
        for a in range(order):
            entry = _at(a, k)
            for v in range(matrix.shape[1]):
                matrix[entry, v] = scaled[a, v]


@_compiled
def _subtract_gram(out: Floats, block: Floats, pairs: Ints, vectors: Floats) -> None:
    """out −= BᵀB · vectors, lane by lane."""
    for entry in range(len(pairs)):
        a, b = pairs[entry, 0], pairs[entry, 1]
        _add_product(out, a, -1.0, block, entry, vectors, b)
        if a != b:
            _add_product(out, b, -1.0, block, entry, vectors, a)


@_compiled
def _score_of(column: int, k: int, p: int) -> tuple[int, int]:
    """The score that a column of [C, A₀, A₁] multiplies, and the power of T that comes with it."""
    return (column, 0) if column < k else (column - p, 1)


@_compiled
def _visit_matrices(
    block: Floats, pairs: Ints, mean: Floats, loadings: Floats, p: int, q: int, powers: Floats, cross: Floats
) -> Floats:
    """The matrix in the module's docstring for each visit of a block; leaves Bᵀr in ``cross``.

    ``loadings`` is [C, A₀, A₁]ᵀ, and ``powers`` holds 1, T and T², each over σ².
    """
    (columns, c), entries, lanes, k = loadings.shape, len(pairs), block.shape[1], p + q
    matrix = np.zeros((_at(k, k) + 1, lanes))
    squares = np.empty((1, lanes))
    for a in range(c):
        for v in range(lanes):
            cross[a, v] = block[entries + a, v]
    for v in range(lanes):
        squares[0, v] = block[entries + c, v]
    if mean.size:
        fitted = np.empty((c, lanes))
        _matmul(mean, block[entries + c + 3 :], fitted)
        _subtract_gram(cross, block, pairs, fitted)
        for a in range(c):
            _add_product(squares, 0, -1.0, fitted, a, block, entries + a)
            _add_product(squares, 0, -1.0, fitted, a, cross, a)
    _set_product(matrix, _at(k, k), 1.0, squares, 0, powers, 0)

    # LᵀBᵀBL is linear in the entries of BᵀB, so one GEMM gives it for the whole block.
    weights = np.empty((_at(columns, 0), entries))
    for g in range(columns):
        for h in range(g + 1):
            for entry in range(entries):
                a, b = pairs[entry, 0], pairs[entry, 1]
                both = loadings[g, a] * loadings[h, b] + loadings[g, b] * loadings[h, a]
                weights[_at(g, h), entry] = 0.5 * both if a == b else both
    quadratic, linear = np.empty((len(weights), lanes)), np.empty((columns, lanes))
    _matmul(weights, block[:entries], quadratic)
    _matmul(loadings, cross, linear)
    for g in range(columns):
        a, power_a = _score_of(g, k, p)
        _add_product(matrix, _at(k, a), 1.0, linear, g, powers, power_a)
        for h in range(g + 1):
            b, power_b = _score_of(h, k, p)
            twice = 2.0 if a == b and g != h else 1.0
            _add_product(matrix, _at(a, b), twice, quadratic, _at(g, h), powers, power_a + power_b)
    for a in range(q):
        entry = _at(a, a)
        for v in range(lanes):
            matrix[entry, v] += 1.0
    return matrix


@_compiled
def _subject_matrices(visit: Floats, pivots: Floats, edges: Ints, p: int, q: int) -> tuple[Floats, Floats]:
    """Each subject's swept sum of messages, and the log of the product of all its pivots."""
    n = len(edges) - 1
    matrix, own, log_det = np.zeros((_at(p, p) + 1, n)), np.empty((p, n)), np.zeros(n)
    for a in range(p + 1):
        for b in range(a + 1):
            source = _at(q + a, q + b)
            for i in range(n):
                total = 1.0 if a == b and a < p else 0.0
                for v in range(np.uint64(edges[i]), np.uint64(edges[i + 1])):
                    total += visit[source, v]
                matrix[_at(a, b), i] = total
    sweep(matrix, p + 1, own)
    for i in range(n):
        product = 1.0  # logarithms are dear, so take one only before the product overflows
        for a in range(q):
            for v in range(np.uint64(edges[i]), np.uint64(edges[i + 1])):
                product *= pivots[a, v]
                if product > 1e200:
                    log_det[i] += np.log(product)
                    product = 1.0
        log_det[i] += np.log(product)
        for a in range(p):
            log_det[i] += np.log(own[a, i])
    return matrix, log_det


@_compiled
def _score_moments(visit: Floats, subject: Floats, edges: Ints, p: int, q: int) -> tuple[Floats, Floats]:
    """E(z) and E(zzᵀ) for z = (ζ, ξ), given all of the subject's data, for each visit."""
    k, lanes = p + q, visit.shape[1]
    first, second = np.zeros((k, lanes)), np.zeros((_at(k, 0), lanes))
    for a in range(p):
        for i in range(len(edges) - 1):
            for v in range(np.uint64(edges[i]), np.uint64(edges[i + 1])):
                first[q + a, v] = subject[_at(p, a), i]
            for b in range(a + 1):
                entry, covariance = _at(q + a, q + b), -subject[_at(a, b), i]
                for v in range(np.uint64(edges[i]), np.uint64(edges[i + 1])):
                    second[entry, v] = covariance
    ones = np.ones((1, lanes))
    for a in range(q):  # ζ = offset − gain·ξ + independent noise
        _set_product(first, a, 1.0, visit, _at(k, a), ones, 0)
        for b in range(q, k):
            _add_product(first, a, -1.0, visit, _at(b, a), first, b)
            for g in range(q, k):
                _add_product(second, _at(b, a), -1.0, visit, _at(g, a), second, _at(g, b))
        for b in range(a + 1):
            _set_product(second, _at(a, b), -1.0, visit, _at(a, b), ones, 0)
            for g in range(q, k):
                _add_product(second, _at(a, b), -1.0, visit, _at(g, a), second, _at(g, b))
    for a in range(k):
        for b in range(a + 1):
            _add_product(second, _at(a, b), 1.0, first, a, first, b)
    return first, second


@_compiled
def _add_gradient(
    block: Floats,
    pairs: Ints,
    loadings: Floats,
    p: int,
    powers: Floats,
    cross: Floats,
    first: Floats,
    second: Floats,
    d_mean: Floats,
    d_loadings: Floats,
) -> None:
    """Fisher's identity: the gradient is the expected gradient with the scores known."""
    (columns, c), entries, lanes, k = loadings.shape, len(pairs), block.shape[1], len(first)
    scores, products = np.empty((columns, lanes)), np.empty((_at(columns, 0), lanes))
    for g in range(columns):
        a, power_a = _score_of(g, k, p)
        _set_product(scores, g, 1.0, first, a, powers, power_a)
        for h in range(g + 1):
            b, power_b = _score_of(h, k, p)
            _set_product(products, _at(g, h), 1.0, second, _at(a, b), powers, power_a + power_b)
    _add_outer(scores, cross, d_loadings)
    weighted = np.zeros((len(products), entries))
    _add_outer(products, block[:entries], weighted)
    for g in range(columns):
        for h in range(columns):
            for entry in range(entries):
                a, b = pairs[entry, 0], pairs[entry, 1]
                d_loadings[g, a] -= weighted[_at(g, h), entry] * loadings[h, b]
                if a != b:
                    d_loadings[g, b] -= weighted[_at(g, h), entry] * loadings[h, a]
    if d_mean.size:
        fitted, residual = np.empty((c, lanes)), np.empty((c, lanes))
        _matmul(loadings.T.copy(), scores, fitted)
        for a in range(c):
            _set_product(residual, a, 1.0, cross, a, powers, 0)
        _subtract_gram(residual, block, pairs, fitted)
        _add_outer(residual, block[entries + c + 3 :], d_mean)


@_compiled
def run(
    data: Floats,
    blocks: Ints,
    starts: Ints,
    pairs: Ints,
    mean: Floats,
    loadings: Floats,
    p: int,
    q: int,
    noise: Floats,
    weights: Floats,
    log_likelihood: Floats,
    d_mean: Floats,
    d_loadings: Floats,
    d_noise: Floats,
    subject_out: Floats,
    visit_out: Floats,
) -> None:
    """Work through ``blocks`` for each of D draws of ``mean``, ``loadings`` and ``noise`` (σ², (D, I)).

    Always fills ``log_likelihood`` (D, I). With ``weights`` (I,), adds the gradient of the weighted sum
    to ``d_mean``, ``d_loadings`` and ``d_noise`` (by log σ²). With room in ``subject_out`` and
    ``visit_out``, stores the swept matrices there, each visit's followed by its pivots.
    """
    c, entries = loadings.shape[2], len(pairs)
    height = entries + c + 3 + mean.shape[2]
    for index in range(len(blocks)):
        low, high, offset, lanes = blocks[index, 0], blocks[index, 1], blocks[index, 2], blocks[index, 3]
        block = data[offset : offset + height * lanes].reshape(height, lanes)
        edges = starts[low : high + 1] - starts[low]
        powers, cross, pivots = np.zeros((3, lanes)), np.empty((c, lanes)), np.empty((q, lanes))
        counts = np.zeros(high - low)
        for i in range(high - low):
            for v in range(np.uint64(edges[i]), np.uint64(edges[i + 1])):
                counts[i] += block[entries + c + 1, v]
        for draw in range(len(loadings)):
            for i in range(high - low):
                precision = 1.0 / noise[draw, low + i]
                for v in range(np.uint64(edges[i]), np.uint64(edges[i + 1])):
                    powers[0, v] = precision
            _set_product(powers, 1, 1.0, powers, 0, block, entries + c + 2)
            _set_product(powers, 2, 1.0, powers, 1, block, entries + c + 2)
            visit = _visit_matrices(block, pairs, mean[draw], loadings[draw], p, q, powers, cross)
            sweep(visit, p + q + 1, pivots)
            subject, log_det = _subject_matrices(visit, pivots, edges, p, q)
            for i in range(high - low):
                normaliser = counts[i] * np.log(2 * np.pi * noise[draw, low + i])
                log_likelihood[draw, low + i] = -0.5 * (normaliser + log_det[i] + subject[_at(p, p), i])

            if len(subject_out):
                for entry in range(len(subject)):
                    for i in range(high - low):
                        subject_out[draw, entry, low + i] = subject[entry, i]
            if len(visit_out):
                for entry in range(len(visit) + q):
                    source = visit[entry] if entry < len(visit) else pivots[entry - len(visit)]
                    target = visit_out[draw, entry, starts[low] : starts[high]]
                    for v in range(len(target)):
                        target[v] = source[v]
            if len(weights):
                first, second = _score_moments(visit, subject, edges, p, q)
                for i in range(high - low):
                    # E‖ε‖²/σ² = rᵀV⁻¹r + dim z − E‖z‖², with z all of the subject's scores
                    expected = subject[_at(p, p), i] + p + q * (edges[i + 1] - edges[i])
                    for a in range(p):
                        expected -= second[_at(q + a, q + a), edges[i]]
                    for a in range(q):
                        entry = _at(a, a)
                        for v in range(np.uint64(edges[i]), np.uint64(edges[i + 1])):
                            expected -= second[entry, v]
                    d_noise[low + i] += 0.5 * weights[low + i] * (expected - counts[i])
                    if weights[low + i] != 1.0:
                        for a in range(3):
                            for v in range(edges[i], edges[i + 1]):
                                powers[a, v] *= weights[low + i]
                _add_gradient(
                    block, pairs, loadings[draw], p, powers, cross, first, second, d_mean, d_loadings
                )
