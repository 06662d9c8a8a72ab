"""Tilted moments by Gauss-Hermite quadrature around each row's mode.

A family gives two functions of a `Row` and of f, the logarithm of its mean:

- ``density``: log p(answer | f), apart from what only the answer sets; and its derivative by the log size.
- ``derivatives``: roughly the first derivative of log p by f, and minus the second. They place the nodes.

Rows are worked through in lanes. A table has one line for each name below, and one column a row.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from slfpca_bayes.arrays import Floats
from slfpca_bayes.compiling import inlined
from slfpca_bayes.gaussian.algebra import exp, log
from slfpca_bayes.gaussian.lanes import LANES, Lanes, full, if_less, sqrt, total, view

MEAN, VARIANCE, ANSWER, LOG_SIZE, SIZE_SLOPE = range(5)  # given
LOG_MASS, SLOPE, CURVATURE, BY_LOG_SIZE, BY_SIZE_SLOPE = range(5, 10)  # found

_LEAST_VARIANCE = 1e-7  # the moments are divided by it, and rounding would show below that
_MOST_STEPS, _LONGEST_STEP, _NEAR = 50, 1.5, 0.1  # of Newton's method; the last is in sds
# The likelihoods bend over about one unit of f, so a tilted law is the nearer to normal the narrower it is.
# The first count of nodes serves the narrowest, and each sd that is passed takes the next.
_COUNTS, _SDS = (3, 3, 5, 9, 15, 25), (0.3, 0.6, 0.9)
# Which count is the first. The likelihood is stationary in the sites, so those need few digits.
ROUGH, FINE = 0, 2
_EDGES = np.cumsum([0, *_COUNTS])
_NODES, _WEIGHTS = np.hstack([special.roots_hermitenorm(count) for count in _COUNTS])
_LOG_WEIGHTS = np.log(_WEIGHTS / math.sqrt(2 * math.pi)) + _NODES**2 / 2


class Row(NamedTuple):
    """The size, which is one over the squared coefficient of variation, is exp(log_size + size_slope·f)."""

    answer: Lanes
    log_size: Lanes
    size_slope: Lanes


type OfRow = Callable[[Row, Lanes], tuple[Lanes, Lanes]]


@inlined
def log1p(x: Lanes) -> Lanes:
    """log(1 + x), with what rounding took from the sum put back."""
    whole = 1.0 + x
    return log(whole) + if_less(x, 1.0, (x - (whole - 1.0)) * (1.0 - x), 0.0)


@inlined
def stirling(inverse: Lanes) -> tuple[Lanes, Lanes]:
    """log Γ(x) − (x − ½)·log x + x − ½·log 2π and its derivative, from 1/x. From x = 3 on, to 2e-7."""
    square = inverse * inverse
    value = inverse * (1 / 12 + square * (-1 / 360 + square * (1 / 1260 - square * (1 / 1680))))
    return value, square * (-1 / 12 + square * (1 / 120 + square * (-1 / 252 + square * (1 / 240))))


@inlined
def _any_above(x: Lanes, limit: float) -> bool:
    return total(if_less(limit, x, 1.0, 0.0)) > 0


@inlined
def _mode(row: Row, mean: Lanes, precision: Lanes, derivatives: OfRow) -> tuple[Lanes, Lanes]:
    """The tilted law's mode and sd. A step that turns back is at most half the last, so none can cycle."""
    f, last, reach = mean, full(0.0, mean), full(_LONGEST_STEP, mean)
    curvature = precision
    for _ in range(_MOST_STEPS):
        first, second = derivatives(row, f)
        curvature = precision + if_less(second, -0.5 * precision, -0.5 * precision, second)
        step = (first - (f - mean) * precision) / curvature
        reach = if_less(step * last, 0.0, 0.5 * if_less(last, 0.0, -last, last), reach)
        last = if_less(step, -reach, -reach, if_less(reach, step, reach, step))
        f = f + last
        if not _any_above(step * step * curvature, _NEAR**2):
            break
    return f, 1.0 / sqrt(curvature)


@inlined
def integrate(blocks: Floats, effort: int, density: OfRow, derivatives: OfRow) -> None:
    """Fill in the table's lines that are to be found."""
    table = view(blocks)
    for block in range(table.columns):
        row = Row(table[ANSWER, block], table[LOG_SIZE, block], table[SIZE_SLOPE, block])
        mean, variance = table[MEAN, block], table[VARIANCE, block]
        precision = 1.0 / if_less(variance, _LEAST_VARIANCE, _LEAST_VARIANCE, variance)
        mode, sd = _mode(row, mean, precision, derivatives)
        rule = effort
        for limit in _SDS:
            rule += _any_above(sd, limit)

        middle = (_EDGES[rule] + _EDGES[rule + 1]) // 2
        peak = mass = first = second = by_size = by_slope = full(0.0, table)
        for k in range(_EDGES[rule + 1] - _EDGES[rule]):
            node = middle + (k + 1) // 2 * (1 - 2 * (k % 2))  # outwards from the mode, which sets the scale
            gap = sd * _NODES[node]
            log_density, own = density(row, mode + gap)
            distance = mode - mean + gap
            log_density = log_density - 0.5 * distance * distance * precision
            if k == 0:
                peak = log_density
            weight = exp(log_density - peak + _LOG_WEIGHTS[node])
            mass += weight
            first += weight * gap
            second += weight * gap * gap
            by_size += weight * own
            by_slope += weight * own * (mode + gap)

        share = 1.0 / mass
        shift = first * share
        table[LOG_MASS, block] = peak + log(mass * sd * sqrt(precision))
        table[SLOPE, block] = (mode - mean + shift) * precision
        table[CURVATURE, block] = (1.0 - (second * share - shift * shift) * precision) * precision
        table[BY_LOG_SIZE, block] = by_size * share
        table[BY_SIZE_SLOPE, block] = by_slope * share


def tilted_table(kernel: Callable[[Floats, int], None], effort: int, *given: Any) -> Floats:
    """The five lines that a family's compiled `integrate` finds, from five that broadcast together."""
    shape = np.broadcast_shapes(*map(np.shape, given))
    size = math.prod(shape)
    blocks = np.empty((BY_SIZE_SLOPE + 1, -(-size // LANES), LANES))
    table = blocks.reshape(len(blocks), blocks[0].size)
    table[:, size:] = 0.0
    for line, values in zip(table, given, strict=False):
        line[:size].reshape(shape)[...] = values
    kernel(blocks, effort)
    return table[LOG_MASS:, :size].reshape(len(given), *shape)
