"""Positive values whose logarithms have normal noise, with or without limits of detection.

The latent value is the logarithm of the median. Without bounds the rows' sums say all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy import special

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.data.link import LogLink
from slfpca_bayes.data.schema import Schema
from slfpca_bayes.errors import DataError
from slfpca_bayes.families.family import EXACT, Bounds, Coded, Unknowns, Words
from slfpca_bayes.families.gaussian import Gaussian
from slfpca_bayes.families.log_link.family import log_words


@dataclass(frozen=True)
class Lognormal(Gaussian):
    name: ClassVar[str] = "lognormal"
    link: ClassVar[LogLink] = LogLink(name, is_count=False)
    for_heavy_tails: ClassVar[str | None] = None

    @classmethod
    def for_answers(cls, answers: Floats, schema: Schema, noise: float, bounds: Bounds) -> Self:
        if any(end is not None and end <= 0 for end in bounds):
            raise DataError(
                f"family='lognormal' is positive already, so its `bounds` must be above 0, not {bounds}; "
                "give the limit of detection, or None"
            )
        return super().for_answers(answers, schema, noise, bounds)

    @property
    def is_linear(self) -> bool:
        return False

    @property
    def limits(self) -> tuple[float, float]:
        low, high = super().limits
        return max(low, 0.0), high

    def working(self, answers: Floats) -> Floats:
        return super().working(self.link.logs(answers))

    def cells(self, answers: Floats, where: str) -> Ints:
        self.link.check(answers, where)
        return super().cells(answers, where)

    def slack(self, answers: Floats) -> Floats:
        return 1e-9 * answers

    def unbounded(self, noisy: Floats) -> Floats:
        return np.exp(self.latent(noisy))

    def log_jacobian(self, coded: Coded) -> Floats:
        return super().log_jacobian(coded) - self.latent(coded.value) * (coded.cell == EXACT)

    def mean(self, at: Unknowns, mean: Floats, variance: Floats | float, noise: Floats) -> Floats:
        """Of the answer as it is recorded: beyond a bound's edge, the bound takes the value's place."""
        middle, spread = self.latent(mean), self.unit**2 * (variance + noise)
        total = whole = np.exp(middle + spread / 2)
        for side, bound in zip((1.0, -1.0), self.bounds, strict=True):
            if bound is not None:
                z = (np.log(bound + side * self.step / 2) - middle) / np.sqrt(spread)
                total = total + bound * special.ndtr(side * z)
                total = total - whole * special.ndtr(side * (z - np.sqrt(spread)))
        return total

    def words(self, value: str, label: Callable[[float], str]) -> Words:
        return log_words(value, f"lognormal noise{self.censoring}", "sd of the logarithm")
