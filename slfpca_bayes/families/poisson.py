"""Counts whose variance is their mean."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from slfpca_bayes.arrays import Floats
from slfpca_bayes.compiling import compiled, inlined
from slfpca_bayes.data.link import LogLink
from slfpca_bayes.families.family import Words
from slfpca_bayes.families.log_link.family import CountFamily, log_words
from slfpca_bayes.families.log_link.tilted import Row, integrate
from slfpca_bayes.gaussian.algebra import exp
from slfpca_bayes.gaussian.lanes import Lanes, full


@inlined
def _density(row: Row, f: Lanes) -> tuple[Lanes, Lanes]:
    return row.answer * f - exp(f), full(0.0, f)


@inlined
def _derivatives(row: Row, f: Lanes) -> tuple[Lanes, Lanes]:
    mean = exp(f)
    return row.answer - mean, mean


@compiled
def _integrate(blocks: Floats, effort: int) -> None:
    integrate(blocks, effort, _density, _derivatives)


@dataclass(frozen=True)
class Poisson(CountFamily):
    name: ClassVar[str] = "poisson"
    link: ClassVar[LogLink] = LogLink(name, is_count=True)
    kernel: ClassVar = _integrate
    for_heavy_tails: ClassVar[str | None] = "negative_binomial"
    # The decomposition has no covariates, and what those of the rows explain would pass for components.
    decomposed_as: ClassVar[str | None] = "negative_binomial"

    @property
    def fixed_noise(self) -> float:
        """No law depends on it, so it is only the scale of a typical count's noise."""
        return float(self.typical**-0.5 / self.unit)

    def squared_variation(self, noise: Floats) -> Floats:
        return np.full(np.shape(noise), 1 / self.typical)

    def at_most(self, top: Floats, f: Floats, size: Floats) -> Floats:
        return special.pdtr(top, np.exp(f))

    def random(self, mean: Floats, size: Floats, rng: np.random.Generator) -> Floats:
        return self.poisson(mean, rng)

    def words(self, value: str, label: Callable[[float], str]) -> Words:
        return log_words(value, "a Poisson likelihood and a log link")
