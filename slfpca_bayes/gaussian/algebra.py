"""Small dense algebra, and the exponential and logarithm, on lanes. Callable from compiled code only."""

import math

from slfpca_bayes.compiling import helper, inlined
from slfpca_bayes.gaussian.lanes import (
    Lanes,
    Matrix,
    binary_exponent,
    by_precision,
    full,
    if_less,
    power_of_two,
    sqrt,
)
from slfpca_bayes.gaussian.tiles import HEIGHT, WIDTH, tile

_LOG_2, _LOG_2_HIGH, _LOG_2_LOW = math.log(2), 6.93147180369123816490e-01, 1.90821492927058770002e-10
_PIVOTS_AT_ONCE = 6  # whose product stays within the range of floats
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
_LOG_SERIES = tuple(2 / k for k in range(19, 0, -2))


@inlined
def exp(x: Lanes) -> Lanes:
    """To rounding error. Arguments are held within ±700, so the result is never 0 or infinite.

    In singles they are held within ±30, so that its square too stays clear of the slow subnormal numbers.
    """
    reach, rounder = by_precision(x, 700.0, 30.0), by_precision(x, 1.5 * 2.0**52, 1.5 * 2.0**23)
    x = if_less(x, -reach, -reach, if_less(reach, x, reach, x))
    n = (x * (1 / _LOG_2) + rounder) - rounder  # a whole number
    rest, series = (x - n * _LOG_2_HIGH) - n * _LOG_2_LOW, full(0.0, x)
    for coefficient in _EXP_SERIES:
        series = series * rest + coefficient
    return series * power_of_two(n)


@inlined
def log(x: Lanes) -> Lanes:
    """To rounding error. It is NaN unless x is positive and finite, so that a failed pivot shows."""
    n = binary_exponent(x * math.sqrt(2))
    mantissa = x * power_of_two(-n)
    ratio, series = (mantissa - 1.0) / (mantissa + 1.0), full(0.0, x)
    for coefficient in _LOG_SERIES:
        series = series * (ratio * ratio) + coefficient
    return if_less(0.0, x, series * ratio + n * _LOG_2, math.nan)


@helper
def clear(out: Matrix) -> None:
    for i in range(out.rows):
        for j in range(out.columns):
            out[i, j] = 0.0


@inlined
def copy(out: Matrix, source: Matrix) -> None:
    for i in range(out.rows):
        for j in range(out.columns):
            out[i, j] = source[i, j]


@inlined
def mirror(out: Matrix) -> None:
    """Fill the lower triangle from the upper."""
    for i in range(out.rows):
        for j in range(i):
            out[i, j] = out[j, i]


@inlined
def dot(left: Matrix, i: int, right: Matrix, j: int) -> Lanes:
    """Entry (i, j) of left · rightᵀ."""
    result = full(0.0, left)
    for k in range(left.columns):
        result += left[i, k] * right[j, k]
    return result


@inlined
def add_multiple(out: Matrix, factor: Lanes, source: Matrix) -> None:
    for i in range(out.rows):
        for j in range(out.columns):
            out[i, j] += factor * source[i, j]


@helper
def set_sum(out: Matrix, base: Matrix, sign: float, left: Matrix, right: Matrix, upper: bool) -> None:
    """out = base + sign · left · right. With ``upper``, only the upper triangle is sure to be set."""
    i = 0
    while i < out.rows:
        j = i if upper else 0
        while j < out.columns:
            tile(out[i : i + HEIGHT, j : j + WIDTH], base[i:, j:], left[i:, :], right[:, j:], sign)
            j += WIDTH
        i += HEIGHT


@inlined
def multiply(out: Matrix, left: Matrix, right: Matrix, upper: bool) -> None:
    set_sum(out, out[:0, :], 1.0, left, right, upper)


@inlined
def add_product(out: Matrix, sign: float, left: Matrix, right: Matrix, upper: bool) -> None:
    set_sum(out, out, sign, left, right, upper)


@helper
def eliminate(out: Matrix, square: Matrix, right: Matrix, form: Matrix, sign: float, spare: Matrix) -> Lanes:
    """For A = ``square`` and B = ``right``: out = [A⁻¹ | −A⁻¹B], form += sign·BᵀA⁻¹B; give log det A.

    Only the upper triangles of A and ``form`` count, and A is spoilt. ``out`` may hold A and B, and it or
    ``form`` may have no rows. ``spare`` has twice A's rows. All goes through A⁻¹ = MᵀD⁻¹M, for M triangular,
    since products with A⁻¹ itself would lose every digit where there is little noise.
    """
    q, n, log_det, pivots = square.rows, square.rows + right.columns, full(0.0, out), full(1.0, out)
    plain, scaled = spare[:q, :n], spare[q : 2 * q, :n]  # M[I | −B], and D⁻¹ times that
    for k in range(q):
        pivot = square[k, k]
        pivots *= if_less(0.0, pivot, pivot, math.nan)
        if k % _PIVOTS_AT_ONCE == _PIVOTS_AT_ONCE - 1 or k == q - 1:
            log_det, pivots = log_det + log(pivots), full(1.0, out)
        plain[k, k] = 1.0
        square[k, k] = inverse = 1.0 / pivot
        for a in range(k + 1, q):
            factor = square[k, a] * inverse
            for b in range(a, q):
                square[a, b] -= factor * square[k, b]
            for b in range(k):
                plain[a, b] -= factor * plain[k, b]
            plain[a, k], plain[k, a] = -factor, 0.0
    set_sum(plain[:, q:], plain[:0, :], -1.0, plain[:, :q], right, False)
    for a in range(q):
        inverse = square[a, a]
        for b in range(n):
            scaled[a, b] = inverse * plain[a, b]
    add_product(form, sign, scaled[:, q:].T, plain[:, q:], True)
    multiply(out, plain[:, :q].T, scaled, False)
    return log_det


@inlined
def invert(matrix: Matrix, spare: Matrix) -> None:
    """Turn [A | B] into [A⁻¹ | −A⁻¹B]."""
    eliminate(matrix, matrix[:, : matrix.rows], matrix[:, matrix.rows :], matrix[:0, :], 1.0, spare)


@helper
def whiten(covariance: Matrix, right: Matrix) -> None:
    """Leave R, with RᵀR the ``covariance``, in its upper triangle, and replace ``right`` by R⁻ᵀ·right."""
    for k in range(covariance.rows):
        # A pivot can round to zero or below only where the data pin a score down exactly.
        scale = if_less(0.0, covariance[k, k], 1.0 / sqrt(covariance[k, k]), 0.0)
        for b in range(k, covariance.rows):
            covariance[k, b] *= scale
        for b in range(right.columns):
            right[k, b] *= scale
        for a in range(k + 1, covariance.rows):
            for b in range(a, covariance.rows):
                covariance[a, b] -= covariance[k, a] * covariance[k, b]
            for b in range(right.columns):
                right[a, b] -= covariance[k, a] * right[k, b]
