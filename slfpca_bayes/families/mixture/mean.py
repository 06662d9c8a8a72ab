"""The expected answer, given a normal law for the latent value."""

from typing import NamedTuple

import numpy as np
from scipy import special

from slfpca_bayes.arrays import Floats
from slfpca_bayes.compiling import compiled
from slfpca_bayes.families.family import Unknowns

# Φ(z) and its integral, tabulated so finely that straight lines between the entries are right to 1e-6.
_REACH, _PER_UNIT = 8.0, 256
_GRID = np.arange(-_REACH * _PER_UNIT, _REACH * _PER_UNIT + 2) / _PER_UNIT
_TABLE = np.column_stack(
    [special.ndtr(_GRID), _GRID * special.ndtr(_GRID) + np.exp(-(_GRID**2) / 2) / np.sqrt(2 * np.pi)]
)


class Ramp(NamedTuple):
    """The answer to a noisy value x: base + slope·x + Σ over edges e below x of jump + kink·(x − e)."""

    base: float
    slope: float
    jumps: Floats
    kinks: Floats
    limits: tuple[float, float]


@compiled
def _expect(
    mean: Floats,
    variance: Floats,
    noise: Floats,
    at: tuple[Floats, Floats, Floats],
    ramp: Ramp,
    table: Floats,
) -> Floats:
    (edges, weights, spreads), out = at, np.empty(mean.shape)
    for draw in range(len(mean)):
        for k in range(mean.shape[1]):
            total = ramp.base + ramp.slope * mean[draw, k]
            for node in range(weights.shape[1]):
                sd = np.sqrt(variance[draw, k] + noise[draw, k] * spreads[draw, node])
                inverse, passed = 1 / sd, 0.0
                for edge in range(edges.shape[1]):
                    z = (mean[draw, k] - edges[draw, edge]) * inverse
                    if z >= _REACH:
                        passed += ramp.jumps[edge] + ramp.kinks[edge] * sd * z
                    elif z > -_REACH:
                        place = (z + _REACH) * _PER_UNIT
                        low = int(place)
                        chance = table[low, 0] + (place - low) * (table[low + 1, 0] - table[low, 0])
                        excess = table[low, 1] + (place - low) * (table[low + 1, 1] - table[low, 1])
                        passed += ramp.jumps[edge] * chance + ramp.kinks[edge] * sd * excess
                total += weights[draw, node] * passed
            out[draw, k] = (
                min(max(total, ramp.limits[0]), ramp.limits[1]) if np.isfinite(total * sd) else np.nan
            )
    return out


def expected_answer(
    ramp: Ramp, at: Unknowns, mean: Floats, variance: Floats | float, noise: Floats
) -> Floats:
    """(D, n). ``variance`` and the ``noise`` σ² are broadcast to the shape of ``mean``."""
    moments = (np.array(np.broadcast_to(part, mean.shape), order="C") for part in (mean, variance, noise))
    link = tuple(np.array(part, order="C") for part in (at.edges, at.weights, at.spreads))
    return _expect(*moments, link, ramp, _TABLE)
