"""Positive values whose sd is a multiple σ of their mean. The size is the gamma distribution's shape."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from slfpca_bayes.arrays import Floats
from slfpca_bayes.compiling import compiled, inlined
from slfpca_bayes.data.link import LogLink
from slfpca_bayes.families.family import Coded, Words
from slfpca_bayes.families.log_link.family import LogLinkFamily, log_words
from slfpca_bayes.families.log_link.tilted import Row, integrate, log1p, stirling
from slfpca_bayes.gaussian.algebra import exp, log
from slfpca_bayes.gaussian.lanes import Lanes

_HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2


@inlined
def _normaliser(log_size: Lanes) -> tuple[Lanes, Lanes]:
    """k·log k − k − log Γ(k) and its derivative by k, through Γ(k + 3)."""
    size = exp(log_size)
    inverse = 1.0 / (size + 3.0)
    rest, by_rest = stirling(inverse)
    growth = log1p(3.0 / size)
    factors = size * (size + 1.0) * (size + 2.0)
    value = log(factors) - (size + 2.5) * growth - 2.5 * log_size + (3.0 - _HALF_LOG_TWO_PI) - rest
    return value, ((3.0 * size + 6.0) * size + 2.0) / factors - growth + 0.5 * inverse - by_rest


@inlined
def _density(row: Row, f: Lanes) -> tuple[Lanes, Lanes]:
    """Of the answer's logarithm."""
    size = exp(row.log_size)
    constant, by_size = _normaliser(row.log_size)
    gap = log(row.answer) - f
    fit = gap - exp(gap) + 1.0
    return constant + size * fit, size * (by_size + fit)


@inlined
def _derivatives(row: Row, f: Lanes) -> tuple[Lanes, Lanes]:
    pull = row.answer * exp(row.log_size - f)
    return pull - exp(row.log_size), pull


@compiled
def _integrate(blocks: Floats, effort: int) -> None:
    integrate(blocks, effort, _density, _derivatives)


@dataclass(frozen=True)
class Gamma(LogLinkFamily):
    name: ClassVar[str] = "gamma"
    link: ClassVar[LogLink] = LogLink(name, is_count=False)
    kernel: ClassVar = _integrate
    is_continuous: ClassVar[bool] = True
    for_heavy_tails: ClassVar[str | None] = "lognormal"

    def log_jacobian(self, coded: Coded) -> Floats:
        return -self.latent(coded.value)

    def at_most(self, top: Floats, f: Floats, size: Floats) -> Floats:
        return special.gammainc(size, size * top * np.exp(-f))

    def random(self, mean: Floats, size: Floats, rng: np.random.Generator) -> Floats:
        return np.maximum(rng.gamma(size, mean / size), np.finfo(float).tiny)

    def words(self, value: str, label: Callable[[float], str]) -> Words:
        return log_words(value, "a gamma likelihood and a log link", "coefficient of variation")
