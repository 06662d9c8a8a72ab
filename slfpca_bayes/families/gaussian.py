"""Normal noise, with or without bounds at which answers pile up."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.data.schema import Schema
from slfpca_bayes.errors import DataError
from slfpca_bayes.families.family import EXACT, Bounds, Unknowns, Words, recording_unit
from slfpca_bayes.families.mixture.family import MixtureFamily
from slfpca_bayes.families.mixture.mean import Ramp


@dataclass(frozen=True)
class Gaussian(MixtureFamily):
    name: ClassVar[str] = "gaussian"
    fits_sums: ClassVar[bool] = True
    is_continuous: ClassVar[bool] = True
    for_heavy_tails: ClassVar[str | None] = "student"
    law: ClassVar[str] = "normal noise"

    step: float = 0.0  # the unit to which values were recorded
    bounds: Bounds = (None, None)

    @classmethod
    def for_answers(cls, answers: Floats, schema: Schema, noise: float, bounds: Bounds) -> Self:
        family = cls(schema.value_center, schema.value_unit, recording_unit(answers), bounds)
        if len(answers) and (family.cells(answers, f"column {schema.columns.value!r}") != EXACT).all():
            raise DataError(
                f"every value of {schema.columns.value!r} is at one of the `bounds`; use family='binary'"
            )
        return family

    @property
    def is_linear(self) -> bool:
        return self.bounds == (None, None)

    @property
    def censored_at(self) -> Bounds:
        return self.bounds

    @property
    def limits(self) -> tuple[float, float]:
        low, high = self.bounds
        return -np.inf if low is None else low, np.inf if high is None else high

    @property
    def _sides(self) -> Floats:
        """For each bound that there is, the way inwards."""
        return np.array([side for side, end in zip((1.0, -1.0), self.bounds, strict=True) if end is not None])

    def edges(self, values: Mapping[str, Any], xp: Any) -> Floats:
        ends = np.array([end for end in self.bounds if end is not None])
        return self.working(ends + self._sides * self.step / 2)

    def slack(self, answers: Floats) -> Floats | float:
        """An answer this near a bound is at it."""
        return 1e-9 * self.unit

    def cells(self, answers: Floats, where: str) -> Ints:
        (low, high), slack = self.limits, self.slack(answers)
        if (outside := (answers < low - slack) | (answers > high + slack)).any():
            raise DataError(
                f"{where} has {outside.sum():,} value(s) outside bounds={self.bounds}, such as "
                f"{answers[outside][0]:g}; correct them, mark them as missing, or widen `bounds`"
            )
        return np.select([answers <= low + slack, answers >= high - slack], [0, len(self._sides)], EXACT)

    def ramp(self) -> Ramp:
        base, slope = (self.center, self.unit) if self.bounds[0] is None else (self.bounds[0], 0.0)
        return Ramp(
            base, slope, np.full(len(self._sides), self.step / 2), self._sides * self.unit, self.limits
        )

    def unbounded(self, noisy: Floats) -> Floats:
        """The answer as it would be without bounds."""
        return self.latent(noisy)

    def answer(self, noisy: Floats, at: Unknowns) -> Floats:
        values = self.unbounded(noisy)
        low, high = self.bounds
        if low is not None:
            values = np.where(values < low + self.step / 2, low, values)
        if high is not None:
            values = np.where(values > high - self.step / 2, high, values)
        return values

    def describe(self) -> str:
        low, high = ("None" if end is None else f"{end:g}" for end in self.bounds)
        return f"family={self.name!r}" + f", bounds=({low}, {high})" * (self.bounds != (None, None))

    @property
    def censoring(self) -> str:
        ends = " and ".join(f"{end:g}" for end in self.bounds if end is not None)
        return f" (censored at {ends})" * bool(ends)

    def words(self, value: str, label: Callable[[float], str]) -> Words:
        if self.is_linear:
            return Words(value, value, self.law)
        scale = f"Effects and variances are on the latent scale: {value} as it would be without its bounds."
        return Words(value, f"latent {value}", self.law + self.censoring, scale)
