"""Two values: a probit for the higher, with a threshold of 0 and a noise sd of 1."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from slfpca_bayes.arrays import Floats
from slfpca_bayes.data.schema import Schema
from slfpca_bayes.errors import DataError
from slfpca_bayes.families.family import Bounds, Words
from slfpca_bayes.families.margin import Margin
from slfpca_bayes.families.mixture.mean import Ramp
from slfpca_bayes.families.ordinal import Ordinal, refuse_bounds


@dataclass(frozen=True)
class Binary(Ordinal):
    name: ClassVar[str] = "binary"

    @classmethod
    def for_answers(cls, answers: Floats, schema: Schema, noise: float, bounds: Bounds) -> Self:
        """The working scale gives the latent value, with its noise, a mean of 0 and an sd of 1."""
        refuse_bounds(cls.name, bounds)
        codes = np.unique(answers).tolist()
        if len(codes) != 2:
            raise DataError(
                f"family='binary' needs two values, and {schema.columns.value!r} has {len(codes):,} "
                f"({', '.join(f'{code:g}' for code in codes[:4])}{', ...' * (len(codes) > 4)}); recode it, "
                "or use family='ordinal'"
            )
        margin = Margin.of(answers, np.array(codes))
        sd = margin.noisy_sd(noise)
        return cls(float(-sd * margin.cuts[0]), sd, tuple(codes), (0, 1))

    def gain(self, answers: Floats, noise: float) -> float:
        return Margin.of(answers, np.array(self.codes)).gain(noise)

    @property
    def fixed_noise(self) -> float:
        return 1 / self.unit

    def edges(self, values: Mapping[str, Any], xp: Any) -> Floats:
        return np.array([-self.center / self.unit])

    def working(self, answers: Floats) -> Floats:
        return (np.sign(answers - np.mean(self.codes)) - self.center) / self.unit

    def in_answers(self, mean: Floats) -> Floats:
        return self.codes[0] + mean * (self.codes[1] - self.codes[0])

    def beside_means(self, answers: Floats) -> Floats:
        return (answers > np.mean(self.codes)).astype(float)

    def ramp(self) -> Ramp:
        return Ramp(0.0, 0.0, np.ones(1), np.zeros(1), (0.0, 1.0))

    def describe(self) -> str:
        return f"family='binary', for the chance of {self.codes[1]:g} rather than {self.codes[0]:g}"

    def words(self, value: str, label: Callable[[float], str]) -> Words:
        event = label(self.codes[1])
        return Words(
            curves=f"chance of {value} = {event}",
            latent_curves=f"probit of {value} = {event}",
            likelihood=f"a probit likelihood for the answer {event}",
            scale="Effects and variances are on the probit scale, whose unit is the typical noise sd.",
            article="the ",
        )
