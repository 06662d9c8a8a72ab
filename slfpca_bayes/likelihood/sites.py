"""One row at a time: the chance of its answer given the other rows, and the normal factor that stands in for
it.

The *cavity* is the latent value's law without the row's own factor, or *site*, exp(νf − τf²/2). The new site
gives the latent value the mean and the variance that the answer itself would.
"""

import math
from typing import NamedTuple

import numpy as np

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.compiling import compiled, helper, inlined
from slfpca_bayes.families import chances
from slfpca_bayes.families.family import EXACT, Unknowns
from slfpca_bayes.gaussian.lanes import LANES

_FAR = 1e100  # stands for the open end of an outer cell
_FIRMNESS = 0.3


class Matched(NamedTuple):
    cavity: Floats  # (D, 2, n): mean and variance
    sites: Floats  # (D, 2, n): ν and τ, of which τ may be negative
    proper: (
        Floats  # (D, 2, n): the same, with τ held at `_least_precision` or above and the mean still matched
    )
    log_chance: Floats  # (D, n); a log density for an exact value
    correction: Floats  # (D, n): `log_chance` less the log of what the old site made of the cavity
    d_noise: Floats  # (D, n): the gradient of `log_chance` by log σ²
    d_edges: Floats  # (D, ...): the gradients of its sum
    d_weights: Floats
    d_spreads: Floats


class _Rows(NamedTuple):
    cell: Ints
    value: Floats
    noise: Floats
    marginal: Floats
    sites: Floats
    importance: Floats
    edges: Floats
    weights: Floats
    spreads: Floats


@helper
def _gather(table: Floats, places: Ints, rows: _Rows, draw: int) -> None:
    """Write each row's cavity and limits at its place in the ``table``."""
    marginal, edges = rows.marginal[min(draw, len(rows.marginal) - 1)], rows.edges[draw]
    sites = rows.sites[min(draw, len(rows.sites) - 1)]
    for row in range(len(places)):
        at, k = places[row], rows.cell[row]
        left = 1 / max(1 - sites[1, row] * marginal[1, row], 1e-12)  # it is positive but for rounding
        table[chances.MEAN, at] = (marginal[0, row] - sites[0, row] * marginal[1, row]) * left
        table[chances.VARIANCE, at] = marginal[1, row] * left
        table[chances.WIDENED, at] = 1 + sites[1, row] * marginal[1, row] * left
        table[chances.NOISE, at] = rows.noise[draw, row]
        table[chances.LOW, at] = rows.value[row] if k == EXACT else edges[k - 1] if k > 0 else -_FAR
        table[chances.HIGH, at] = rows.value[row] if k == EXACT else edges[k] if k < len(edges) else _FAR
        table[chances.COUNTS, at] = rows.importance[row] if len(rows.importance) else 1.0


@inlined
def _far_out(table: Floats, at: int, is_exact: bool, weight: float, spread: float) -> None:
    """Where the chance underflows, only the widest component and the nearest edge count."""
    mean, noise = table[chances.MEAN, at], table[chances.NOISE, at] * spread
    curvature = 1 / (table[chances.VARIANCE, at] + noise)
    slope = (min(max(mean, table[chances.LOW, at]), table[chances.HIGH, at]) - mean) * curvature
    log_density = math.log(weight * math.sqrt(curvature / (2 * math.pi))) - 0.5 * slope**2 / curvature
    table[chances.LOG_CHANCE, at] = log_density - (0.0 if is_exact else math.log(abs(slope) + 1e-300))
    table[chances.SLOPE, at], table[chances.CURVATURE, at] = slope, curvature
    table[chances.BY_NOISE, at] = 0.5 * noise * (slope * slope - curvature)
    table[chances.BY_LOW, at], table[chances.BY_HIGH, at] = -max(slope, 0.0), -min(slope, 0.0)


@inlined
def _least_precision(slope: float, distance: float, variance: float, noise: float) -> float:
    """Under heavy tails, a share of the weight that reweighted least squares would give a row.

    Where the noise is far below the cavity's ``variance``, rows that disagree would otherwise all drop out as
    wild in one sweep, and all come back in the next. ``distance`` is from the matched mean to the answer.
    """
    return _FIRMNESS * variance / (variance + noise) * abs(slope) / max(abs(distance), math.sqrt(noise))


@helper
def _scatter(out: Matched, table: Floats, places: Ints, rows: _Rows, draw: int) -> None:
    sites, d_edges = rows.sites[min(draw, len(rows.sites) - 1)], out.d_edges[draw]
    for row in range(len(places)):
        at, k = places[row], rows.cell[row]
        if table[chances.LOG_CHANCE, at] < chances.LOG_UNDERFLOW:
            _far_out(table, at, k == EXACT, rows.weights[draw, 0], rows.spreads[draw, 0])
        if k > 0:
            d_edges[k - 1] += table[chances.COUNTS, at] * table[chances.BY_LOW, at]
        if 0 <= k < len(d_edges):
            d_edges[k] += table[chances.COUNTS, at] * table[chances.BY_HIGH, at]
        mean, variance = table[chances.MEAN, at], table[chances.VARIANCE, at]
        shift, precision, curvature = sites[0, row], sites[1, row], table[chances.CURVATURE, at]
        gain = 1 / max(1 - variance * curvature, 1e-12)
        made = (shift * (shift * variance + 2 * mean) - precision * mean * mean) / table[chances.WIDENED, at]
        out.cavity[draw, 0, row], out.cavity[draw, 1, row] = mean, variance
        slope, least = table[chances.SLOPE, at], 0.0
        target = mean + variance * slope
        if rows.weights.shape[1] > 1:
            least = _least_precision(slope, rows.value[row] - target, variance, table[chances.NOISE, at])
        out.sites[draw, 1, row], out.proper[draw, 1, row] = curvature * gain, max(curvature * gain, least)
        out.sites[draw, 0, row] = slope + target * out.sites[draw, 1, row]
        out.proper[draw, 0, row] = slope + target * out.proper[draw, 1, row]
        out.log_chance[draw, row] = table[chances.LOG_CHANCE, at]
        out.correction[draw, row] = out.log_chance[draw, row] - 0.5 * (made - table[chances.LOG_WIDENED, at])
        out.d_noise[draw, row] = table[chances.BY_NOISE, at]


@compiled
def _match(rows: _Rows, out: Matched) -> None:
    """Exact values take the table's first blocks of lanes, and cells the rest."""
    n_exact = 0
    for k in rows.cell:
        n_exact += k == EXACT
    exact_blocks = -(-n_exact // LANES)
    places, exact, other = np.empty(len(rows.cell), np.int64), 0, exact_blocks * LANES
    for row in range(len(places)):
        if rows.cell[row] == EXACT:
            places[row], exact = exact, exact + 1
        else:
            places[row], other = other, other + 1
    blocks = chances.empty_table(-(-other // LANES))
    table = blocks.reshape(len(blocks), blocks.shape[1] * LANES)
    for draw in range(len(rows.noise)):
        _gather(table, places, rows, draw)
        chances.fill(
            blocks,
            exact_blocks,
            rows.weights[draw],
            rows.spreads[draw],
            out.d_weights[draw],
            out.d_spreads[draw],
        )
        _scatter(out, table, places, rows, draw)


def match(
    cell: Ints,
    value: Floats,
    noise: Floats,
    at: Unknowns,
    marginal: Floats,
    sites: Floats,
    importance: Floats | None = None,
) -> Matched:
    """For ``noise`` σ² (D, n), the latent values' ``marginal`` moments (D or 1, 2, n) and such ``sites``.

    ``importance`` weighs the rows in the gradients that are sums.
    """
    link = [np.array(part, order="C") for part in (at.edges, at.weights, at.spreads)]
    if len(cell) and cell.max() > link[0].shape[1]:  # the compiled loop trusts its indices
        raise ValueError("the cells do not fit the edges")
    pairs, singles = np.empty((3, len(noise), 2, len(cell))), np.empty((3, *noise.shape))
    out = Matched(*pairs, *singles, *map(np.zeros_like, link))
    given = map(
        np.ascontiguousarray, (noise, marginal, sites, np.zeros(0) if importance is None else importance)
    )
    _match(_Rows(cell, value, *given, *link), out)
    return out
