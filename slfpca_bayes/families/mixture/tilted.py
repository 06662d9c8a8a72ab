"""Tilted moments, for a normal latent value and a mixture of normal noises.

Rows are worked through in lanes. A table has one line for each name below, and one column a row.
"""

import math
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import special

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.compiling import compiled, helper, inlined
from slfpca_bayes.families.family import EXACT, Coded, Tilted, Unknowns
from slfpca_bayes.gaussian.algebra import exp, log
from slfpca_bayes.gaussian.lanes import LANES, Lanes, full, if_less, sqrt, total, view

MEAN, VARIANCE, NOISE, LOW, HIGH, COUNTS = range(6)  # given; COUNTS weighs a row in the sums
LOG_MASS, SLOPE, CURVATURE, BY_NOISE, BY_LOW, BY_HIGH = range(6, 12)  # found, as in `Tilted`
_LOG_UNDERFLOW = -340.0  # below this log mass, what is found means nothing

_DENSITY, _REACH, _PIVOT = 1 / math.sqrt(2 * math.pi), 30.0, 5.0
_FAR = 1e100  # stands for the open end of an outer cell
_FIRMNESS = 0.3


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
def _empty_table(blocks: int) -> Floats:
    """With harmless numbers in the lanes that no row takes."""
    table = np.empty((BY_HIGH + 1, blocks, LANES))
    table[:LOG_MASS] = 1.0
    table[COUNTS] = 0.0
    return table


@helper
def _fill(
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
        share = if_less(whole, math.exp(_LOG_UNDERFLOW), 0.0, 1.0 / whole)
        counts, slope = table[COUNTS, block] * share, first * share
        for node in range(len(weights)):
            nodes[2, node] += counts * nodes[0, node]
            nodes[3, node] += counts * 0.5 * noise * nodes[1, node]
        table[LOG_MASS, block] = log(whole)
        table[SLOPE, block], table[CURVATURE, block] = slope, slope * slope - second * share
        table[BY_NOISE, block] = 0.5 * noise * by_noise * share
        table[BY_LOW, block], table[BY_HIGH, block] = by_low * share, by_high * share
    for node in range(len(weights)):
        d_weights[node], d_spreads[node] = total(view(room)[2, node]), total(view(room)[3, node])


class _Rows(NamedTuple):
    """One draw's."""

    cell: Ints
    value: Floats
    importance: Floats
    mean: Floats
    variance: Floats
    noise: Floats
    edges: Floats
    weights: Floats
    spreads: Floats


@helper
def _gather(table: Floats, places: Ints, rows: _Rows) -> None:
    """Write each row's law and limits at its place in the ``table``."""
    edges = rows.edges
    for row, at in enumerate(places):
        k = rows.cell[row]
        table[MEAN, at], table[VARIANCE, at] = rows.mean[row], rows.variance[row]
        table[NOISE, at], table[COUNTS, at] = rows.noise[row], rows.importance[row]
        table[LOW, at] = rows.value[row] if k == EXACT else edges[k - 1] if k > 0 else -_FAR
        table[HIGH, at] = rows.value[row] if k == EXACT else edges[k] if k < len(edges) else _FAR


@inlined
def _far_out(table: Floats, at: int, is_exact: bool, weight: float, spread: float) -> None:
    """Where the mass underflows, only the widest component and the nearest edge count."""
    mean, noise = table[MEAN, at], table[NOISE, at] * spread
    curvature = 1 / (table[VARIANCE, at] + noise)
    slope = (min(max(mean, table[LOW, at]), table[HIGH, at]) - mean) * curvature
    log_density = math.log(weight * math.sqrt(curvature / (2 * math.pi))) - 0.5 * slope**2 / curvature
    table[LOG_MASS, at] = log_density - (0.0 if is_exact else math.log(abs(slope) + 1e-300))
    table[SLOPE, at], table[CURVATURE, at] = slope, curvature
    table[BY_NOISE, at] = 0.5 * noise * (slope * slope - curvature)
    table[BY_LOW, at], table[BY_HIGH, at] = -max(slope, 0.0), -min(slope, 0.0)


@inlined
def _least_precision(slope: float, value: float, mean: float, variance: float, noise: float) -> float:
    """Under heavy tails, a share of the weight that reweighted least squares would give a row.

    Where the noise is far below the cavity's ``variance``, rows that disagree would otherwise all drop out as
    wild in one sweep, and all come back in the next.
    """
    distance = abs(value - (mean + variance * slope))
    return _FIRMNESS * variance / (variance + noise) * abs(slope) / max(distance, math.sqrt(noise))


@helper
def _scatter(table: Floats, places: Ints, rows: _Rows, found: Floats, by_edges: Floats) -> None:
    """``found`` (5, n) takes the arrays of `Tilted`."""
    for row, at in enumerate(places):
        k = rows.cell[row]
        if table[LOG_MASS, at] < _LOG_UNDERFLOW:
            _far_out(table, at, k == EXACT, rows.weights[0], rows.spreads[0])
        if k > 0:
            by_edges[k - 1] += rows.importance[row] * table[BY_LOW, at]
        if 0 <= k < len(by_edges):
            by_edges[k] += rows.importance[row] * table[BY_HIGH, at]
        slope, least = table[SLOPE, at], 0.0
        if len(rows.weights) > 1:
            least = _least_precision(
                slope, rows.value[row], rows.mean[row], rows.variance[row], rows.noise[row]
            )
        found[0, row], found[1, row], found[2, row] = table[LOG_MASS, at], slope, table[CURVATURE, at]
        found[3, row], found[4, row] = least, table[BY_NOISE, at]


@helper
def _places(cell: Ints) -> tuple[Ints, int, int]:
    """Exact values take the table's first blocks, and cells the rest. Gives both counts of blocks too."""
    n_exact = 0
    for k in cell:
        n_exact += k == EXACT
    exact_blocks = -(-n_exact // LANES)
    places, exact, other = np.empty(len(cell), np.int64), 0, exact_blocks * LANES
    for row in range(len(cell)):
        if cell[row] == EXACT:
            places[row], exact = exact, exact + 1
        else:
            places[row], other = other, other + 1
    return places, exact_blocks, -(-other // LANES)


type _Three = tuple[Floats, Floats, Floats]


@compiled
def _tilt(coded: Coded, importance: Floats, law: _Three, own: _Three, found: Floats, by_own: _Three) -> None:
    (mean, variance, noise), (edges, weights, spreads) = law, own
    places, exact_blocks, n_blocks = _places(coded.cell)
    blocks = _empty_table(n_blocks)
    table = blocks.reshape(len(blocks), n_blocks * LANES)
    for d in range(len(noise)):
        shared = min(d, len(mean) - 1)
        of_draw = (mean[shared], variance[shared], noise[d], edges[d], weights[d], spreads[d])
        rows = _Rows(coded.cell, coded.value, importance, *of_draw)
        _gather(table, places, rows)
        _fill(blocks, exact_blocks, weights[d], spreads[d], by_own[1][d], by_own[2][d])
        _scatter(table, places, rows, found[d], by_own[0][d])


def tilted_moments(
    coded: Coded, at: Unknowns, mean: Floats, variance: Floats, noise: Floats, importance: Floats
) -> Tilted:
    """``mean`` and ``variance`` may be (1, n), for all the draws."""
    own = {name: np.array(getattr(at, name), order="C") for name in ("edges", "weights", "spreads")}
    if coded.cell.max(initial=0) > own["edges"].shape[1]:  # the compiled loop trusts its indices
        raise ValueError("the cells do not fit the edges")
    law = tuple(np.require(part, requirements=("C", "W")) for part in (mean, variance, noise))
    found = np.empty((len(noise), 5, len(coded.cell)))
    by_own = {name: np.zeros_like(part) for name, part in own.items()}
    _tilt(coded, importance, law, tuple(own.values()), found, tuple(by_own.values()))
    log_mass, slope, curvature, least, by_log_noise = found.swapaxes(0, 1)
    return Tilted(log_mass, slope, curvature, least, by_log_noise, by_own)
