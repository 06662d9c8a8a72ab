"""Counts that vary more than Poisson's, by an amount that grows as an estimated power of their mean.

The variance is μ + σ²·m²·(μ/m)^(1 + q), where m is the mean answer and q the ``dispersion_power``. At q = 1
it is the textbook's μ + σ²μ², and at q = 0 a multiple of the mean.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from slfpca_bayes.arrays import Floats
from slfpca_bayes.compiling import compiled, inlined
from slfpca_bayes.data.link import LogLink
from slfpca_bayes.families.family import Own, Unknowns, Words
from slfpca_bayes.families.log_link.family import CountFamily, log_words
from slfpca_bayes.families.log_link.tilted import Row, integrate, log1p, stirling
from slfpca_bayes.gaussian.algebra import exp, log
from slfpca_bayes.gaussian.lanes import Lanes, if_less


@inlined
def _log_size(row: Row, f: Lanes) -> Lanes:
    """Held where its powers stay finite. Far below the upper end, the counts are Poisson's already."""
    own = row.log_size + row.size_slope * f
    return if_less(own, -60.0, -60.0, if_less(60.0, own, 60.0, own))


@inlined
def _density(row: Row, f: Lanes) -> tuple[Lanes, Lanes]:
    """For the size r, Γ(y + r)/Γ(r) goes through r + 3, in a form that keeps its digits for any r."""
    y, log_size = row.answer, _log_size(row, f)
    size, excess = exp(log_size), exp(f - log_size)
    more = size + y
    low, high = 1.0 / (size + 3.0), 1.0 / (more + 3.0)
    (rest_low, by_low), (rest_high, by_high) = stirling(low), stirling(high)
    factors_low, factors_high = size * (size + 1.0) * (size + 2.0), more * (more + 1.0) * (more + 2.0)
    growth, dispersion, inverse = log1p(y * low), log1p(excess), 1.0 / (size * (1.0 + excess))
    ratio = factors_low / factors_high
    value = (size + 2.5) * growth - size * dispersion + y * (f - 1.0 + log((more + 3.0) * inverse))
    value += log(ratio) + rest_high - rest_low
    shifted = (3.0 * size + 6.0) * size + 2.0 - ratio * ((3.0 * more + 6.0) * more + 2.0)
    digammas = growth + 0.5 * y * low * high + by_high - by_low + shifted / factors_low
    return value, size * (digammas - dispersion + (size * excess - y) * inverse)


@inlined
def _derivatives(row: Row, f: Lanes) -> tuple[Lanes, Lanes]:
    """With ψ(x + 1) taken as log(x + ½)."""
    y, tilt, log_size = row.answer, row.size_slope, _log_size(row, f)
    size, excess = exp(log_size), exp(f - log_size)
    kept = 1.0 / (1.0 + excess)
    pull, bend = (y - size * excess) * kept, (y + size) * excess * kept * kept
    first, others = if_less(y, 0.5, 0.0, 1.0), if_less(y, 0.5, 0.0, y - 1.0)
    low, high = 1.0 / (size + 0.5), 1.0 / (size + others + 0.5)
    by_size = size * log((1.0 + others * low) * kept)
    bend_in_size = by_size - size * size * others * low * high
    slope = (1.0 - tilt) * pull + tilt * (first + by_size)
    curvature = (1.0 - tilt) * ((1.0 - tilt) * bend + 2.0 * tilt * size * excess * kept)
    return slope, curvature - tilt * tilt * bend_in_size


@compiled
def _integrate(blocks: Floats, effort: int) -> None:
    integrate(blocks, effort, _density, _derivatives)


@dataclass(frozen=True)
class NegativeBinomial(CountFamily):
    name: ClassVar[str] = "negative_binomial"
    link: ClassVar[LogLink] = LogLink(name, is_count=True)
    kernel: ClassVar = _integrate

    dispersion_power: float = 0.5  # as the decomposition found it

    def parameters(self) -> dict[str, Own]:
        return {"dispersion_power": Own({"family": "Beta", "alpha": 1, "beta": 1}, self.dispersion_power)}

    def unknowns(self, values: Mapping[str, Any], xp: Any) -> dict[str, Any]:
        return super().unknowns(values, xp) | {"power": values["dispersion_power"][..., None]}

    def log_size(self, noise: Floats, at: Unknowns) -> tuple[Floats, Floats]:
        slope = 1 - at.power
        return super().log_size(noise, at)[0] - slope * np.log(self.typical), slope

    def by_own(self, by_log_size: Floats, by_size_slope: Floats, importance: Floats) -> dict[str, Floats]:
        return {"power": ((np.log(self.typical) * by_log_size - by_size_slope) * importance).sum(1)[:, None]}

    def squared_variation(self, noise: Floats) -> Floats:
        return super().squared_variation(noise) + 1 / self.typical

    def at_most(self, top: Floats, f: Floats, size: Floats) -> Floats:
        return special.betainc(size, top + 1, size / (size + np.exp(f)))

    def random(self, mean: Floats, size: Floats, rng: np.random.Generator) -> Floats:
        return self.poisson(rng.gamma(size, mean / size), rng)

    def words(self, value: str, label: Callable[[float], str]) -> Words:
        likelihood = (
            "a log link and a negative binomial likelihood, whose variance grew as an estimated power of the "
            "mean between 1 and 2"
        )
        return log_words(value, likelihood, "coefficient of variation beyond Poisson's")
