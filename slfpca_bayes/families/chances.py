"""The chance of an answer, and its derivatives, for a normal latent value and a mixture of normal noises.

Rows are worked through in lanes. A table has one line for each name below, and one column a row.
"""

import math
from typing import Any, cast

import numpy as np
from scipy import special

from slfpca_bayes.arrays import Floats
from slfpca_bayes.compiling import helper, inlined
from slfpca_bayes.gaussian.algebra import exp, log
from slfpca_bayes.gaussian.lanes import LANES, Lanes, full, if_less, sqrt, total, view

MEAN, VARIANCE, NOISE, LOW, HIGH, COUNTS, WIDENED = range(7)  # given; COUNTS weighs a row in the sums
# Found. SLOPE and CURVATURE are the log chance's first derivative by the mean, and minus its second.
LOG_CHANCE, SLOPE, CURVATURE, BY_NOISE, BY_LOW, BY_HIGH, LOG_WIDENED = range(7, 14)
LOG_UNDERFLOW = -340.0  # below this log chance, what is found means nothing

_DENSITY, _REACH, _PIVOT = 1 / math.sqrt(2 * math.pi), 30.0, 5.0


def _scaled_mills_ratio(u: Floats) -> Floats:
    """(z + pivot)·Φ(−z)/φ(z), which is smooth in u = (z − pivot)/(z + pivot) for all z ≥ 0."""
    z = _PIVOT * (1 + u) / (1 - u)
    return (z + _PIVOT) * math.sqrt(math.pi / 2) * special.erfcx(z / math.sqrt(2))


_MILLS_FIT = np.polynomial.Chebyshev.interpolate(cast(Any, _scaled_mills_ratio), 20)
_MILLS_SERIES = tuple(np.polynomial.chebyshev.cheb2poly(_MILLS_FIT.coef)[::-1])


@inlined
def _density(z: Lanes) -> Lanes:
    square = z * z
    return if_less(square, _REACH**2, _DENSITY, 0.0) * exp(-0.5 * square)


@inlined
def _tail(z: Lanes, density: Lanes) -> Lanes:
    """Φ(−|z|), to 14 digits."""
    inverse, series = 1.0 / (if_less(z, 0.0, -z, z) + _PIVOT), full(0.0, z)
    u = 1.0 - 2 * _PIVOT * inverse
    for coefficient in _MILLS_SERIES:
        series = series * u + coefficient
    return density * series * inverse


@inlined
def _between(low: Lanes, high: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """For standard limits: the chance, and the density at each."""
    at_low, at_high = _density(low), _density(high)
    below, above = _tail(low, at_low), _tail(high, at_high)  # a difference of chances near 1 has no digits
    return (
        if_less(high, 0.0, above - below, if_less(0.0, low, below - above, 1.0 - below - above)),
        at_low,
        at_high,
    )


@helper
def empty_table(blocks: int) -> Floats:
    """With harmless numbers in the lanes that no row takes."""
    table = np.empty((LOG_WIDENED + 1, blocks, LANES))
    table[:LOG_CHANCE] = 1.0
    table[COUNTS] = 0.0
    return table


@helper
def fill(
    blocks: Floats, exact_blocks: int, weights: Floats, spreads: Floats, d_weights: Floats, d_spreads: Floats
) -> None:
    """The first ``exact_blocks`` hold exact values, in LOW, and get a density in place of a chance."""
    room = np.zeros((4, len(weights), LANES))  # for each component: two numbers of this block, and their sums
    table, nodes = view(blocks), view(room)
    for block in range(table.columns):
        mean, variance, noise = table[MEAN, block], table[VARIANCE, block], table[NOISE, block]
        whole = first = second = by_noise = by_low = by_high = full(0.0, table)
        for node in range(len(weights)):
            inverse, weight = 1.0 / sqrt(variance + noise * spreads[node]), weights[node]
            low = (table[LOW, block] - mean) * inverse
            if block < exact_blocks:
                chance = _density(low) * inverse
                slope, bend = chance * low, chance * (low * low - 1.0)
            else:
                high = (table[HIGH, block] - mean) * inverse
                chance, at_low, at_high = _between(low, high)
                slope, bend = at_low - at_high, low * at_low - high * at_high
                by_low, by_high = by_low - weight * at_low * inverse, by_high + weight * at_high * inverse
            bend = weight * bend * inverse * inverse
            nodes[0, node], nodes[1, node] = chance, bend
            whole, first, second = whole + weight * chance, first + weight * slope * inverse, second + bend
            by_noise += bend * spreads[node]
        whole = if_less(whole, 1e-300, 1e-300, whole)
        share = if_less(whole, math.exp(LOG_UNDERFLOW), 0.0, 1.0 / whole)
        counts, slope = table[COUNTS, block] * share, first * share
        for node in range(len(weights)):
            nodes[2, node] += counts * nodes[0, node]
            nodes[3, node] += counts * 0.5 * noise * nodes[1, node]
        table[LOG_CHANCE, block], table[LOG_WIDENED, block] = log(whole), log(table[WIDENED, block])
        table[SLOPE, block], table[CURVATURE, block] = slope, slope * slope - second * share
        table[BY_NOISE, block] = 0.5 * noise * by_noise * share
        table[BY_LOW, block], table[BY_HIGH, block] = by_low * share, by_high * share
    for node in range(len(weights)):
        d_weights[node], d_spreads[node] = total(view(room)[2, node]), total(view(room)[3, node])
