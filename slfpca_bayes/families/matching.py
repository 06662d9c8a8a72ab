"""One row at a time: the chance of its answer given the other rows, and the normal factor that stands in for
it.

The *cavity* is the latent value's law without the row's own factor, or *site*, exp(νf − τf²/2). The new site
gives the latent value the mean and the variance that the answer itself would.
"""

import math
from typing import NamedTuple

import numpy as np

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.compiling import compiled, inlined
from slfpca_bayes.families.family import Unknowns

_DENSITY, _ROOT_HALF = 1 / math.sqrt(2 * math.pi), math.sqrt(0.5)
_UNDERFLOW = 1e-200


class Matched(NamedTuple):
    cavity: Floats  # (D, 2, n): mean and variance
    sites: Floats  # (D, 2, n): ν and τ, of which τ may be negative
    log_chance: Floats  # (D, n); a log density for an exact value
    correction: Floats  # (D, n): `log_chance` less the log of what the old site made of the cavity
    d_noise: Floats  # (D, n): the gradient of `log_chance` by log σ²
    d_edges: Floats  # (D, ...): the gradients of its sum
    d_weights: Floats
    d_spreads: Floats


@inlined
def _between(low: float, high: float) -> tuple[float, float, float, float]:
    """For standard limits: the chance, the density at each, and the chance's second derivative by a shift."""
    a, b = (-high, -low) if low + high > 0 else (low, high)  # a difference of chances near 1 has no digits
    chance = 0.5 * math.erfc(-b * _ROOT_HALF) - (0.5 * math.erfc(-a * _ROOT_HALF) if a > -38 else 0.0)
    at_low = _DENSITY * math.exp(-0.5 * low * low) if low > -38 else 0.0
    at_high = _DENSITY * math.exp(-0.5 * high * high) if high < 38 else 0.0
    return chance, at_low, at_high, low * at_low - high * at_high


@compiled
def _match(
    cell: Ints,
    value: Floats,
    noise: Floats,
    edges: Floats,
    weights: Floats,
    spreads: Floats,
    marginal: Floats,
    sites: Floats,
    importance: Floats,
    out: Matched,
) -> None:
    n_nodes, n_edges = weights.shape[1], edges.shape[1]
    chances, bends = np.empty(n_nodes), np.empty(n_nodes)
    for draw in range(len(marginal)):
        own = min(draw, len(sites) - 1)
        for row in range(len(cell)):
            shift, precision, k, sigma2 = sites[own, 0, row], sites[own, 1, row], cell[row], noise[draw, row]
            left = 1 / max(1 - precision * marginal[draw, 1, row], 1e-12)  # it is positive but for rounding
            mean = (marginal[draw, 0, row] - shift * marginal[draw, 1, row]) * left
            variance = marginal[draw, 1, row] * left
            low = value[row] if k < 0 else edges[draw, k - 1] if k > 0 else -1e100
            high = value[row] if k < 0 else edges[draw, k] if k < n_edges else 1e100
            total = first = second = by_noise = by_low = by_high = 0.0
            for node in range(n_nodes):
                inverse, weight = 1 / math.sqrt(variance + sigma2 * spreads[draw, node]), weights[draw, node]
                z = (low - mean) * inverse
                if k < 0:
                    chance = _DENSITY * inverse * math.exp(-0.5 * z * z) if abs(z) < 38 else 0.0
                    slope, bend = chance * z, chance * (z * z - 1)
                else:
                    chance, at_low, at_high, bend = _between(z, (high - mean) * inverse)
                    slope = at_low - at_high
                    by_low, by_high = by_low - weight * at_low * inverse, by_high + weight * at_high * inverse
                chances[node], bends[node] = chance, weight * bend * inverse * inverse
                total, first, second = (
                    total + weight * chance,
                    first + weight * slope * inverse,
                    second + bends[node],
                )
                by_noise += bends[node] * spreads[draw, node]
            counts = importance[row] if len(importance) else 1.0
            if total > _UNDERFLOW:
                share = 1 / total
                log_chance, slope, by_noise = math.log(total), first * share, 0.5 * sigma2 * by_noise * share
                curvature = slope * slope - second * share
                for node in range(n_nodes):
                    out.d_weights[draw, node] += counts * chances[node] * share
                    out.d_spreads[draw, node] += counts * 0.5 * sigma2 * bends[node] * share
                by_low, by_high = by_low * share, by_high * share
            else:  # so far out that only the widest component and the nearest edge count
                curvature = 1 / (variance + sigma2 * spreads[draw, 0])
                slope = (min(max(mean, low), high) - mean) * curvature
                log_chance = (
                    math.log(_DENSITY * weights[draw, 0] * math.sqrt(curvature)) - 0.5 * slope**2 / curvature
                )
                log_chance -= math.log(abs(slope) + 1e-300) if k >= 0 else 0.0
                by_noise = 0.5 * sigma2 * spreads[draw, 0] * (slope * slope - curvature)
                by_low, by_high = -max(slope, 0.0), -min(slope, 0.0)
            if k > 0:
                out.d_edges[draw, k - 1] += counts * by_low
            if 0 <= k < n_edges:
                out.d_edges[draw, k] += counts * by_high
            gain, widened = 1 / max(1 - variance * curvature, 1e-12), 1 + precision * variance
            made = (shift * (shift * variance + 2 * mean) - precision * mean * mean) / widened - math.log(
                widened
            )
            out.cavity[draw, 0, row], out.cavity[draw, 1, row] = mean, variance
            out.sites[draw, 0, row], out.sites[draw, 1, row] = (
                (slope + mean * curvature) * gain,
                curvature * gain,
            )
            out.log_chance[draw, row], out.correction[draw, row] = log_chance, log_chance - 0.5 * made
            out.d_noise[draw, row] = by_noise


def match(
    cell: Ints,
    value: Floats,
    noise: Floats,
    at: Unknowns,
    marginal: Floats,
    sites: Floats,
    importance: Floats | None = None,
) -> Matched:
    """For ``noise`` σ² (D, n), the latent values' ``marginal`` moments (D, 2, n), and ``sites`` (D or 1, 2,
    n).

    ``importance`` weighs the rows in the gradients that are sums.
    """
    link = [np.array(part, order="C") for part in (at.edges, at.weights, at.spreads)]
    if len(cell) and cell.max() > link[0].shape[1]:  # the compiled loop trusts its indices
        raise ValueError("the cells do not fit the edges")
    by_row = (*np.empty((2, *marginal.shape)), *np.empty((3, *noise.shape)))
    out = Matched(*by_row, *map(np.zeros_like, link))
    _match(
        cell,
        value,
        np.ascontiguousarray(noise),
        *link,
        marginal,
        np.ascontiguousarray(sites),
        np.zeros(0) if importance is None else importance,
        out,
    )
    return out
