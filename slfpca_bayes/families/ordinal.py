"""Ordered categories: a cumulative probit with free thresholds.

The thresholds next to the lowest and the highest answer that was given stand halfway between their two
codes. That puts the latent scale in the value's unit.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.data.schema import Schema
from slfpca_bayes.errors import DataError
from slfpca_bayes.families.family import Bounds, Derived, Own, Unknowns, Words
from slfpca_bayes.families.margin import Margin
from slfpca_bayes.families.mixture.family import MixtureFamily
from slfpca_bayes.families.mixture.mean import Ramp

MOST_CATEGORIES = 30


def refuse_bounds(name: str, bounds: Bounds) -> None:
    if bounds != (None, None):
        raise DataError(
            f"family={name!r} has its ends already; `bounds` are for 'gaussian', 'student' and 'lognormal'"
        )


def _whole_numbers(answers: Floats, column: str) -> Floats:
    if (odd := np.abs(answers - answers.round()) > 1e-6).any():
        raise DataError(
            f"family='ordinal' needs whole numbers or an ordered Categorical, and {column!r} has "
            f"{answers[odd][0]:g}; recode it, or use `bounds` with family='gaussian' or 'student'"
        )
    return np.arange(answers.min().round(), min(answers.max().round(), answers.min() + 1e6) + 1)


@dataclass(frozen=True)
class Ordinal(MixtureFamily):
    name: ClassVar[str] = "ordinal"
    is_categorical: ClassVar[bool] = True

    codes: tuple[float, ...]
    given: tuple[int, int]  # the places of the lowest and the highest category that anyone chose

    @classmethod
    def for_answers(cls, answers: Floats, schema: Schema, noise: float, bounds: Bounds) -> Self:
        """The working scale is that of the normal value which gives the outer answers their shares."""
        refuse_bounds(cls.name, bounds)
        column = schema.columns.value
        codes = np.sort(schema.codes) if schema.codes else _whole_numbers(answers, column)
        if len(codes) > MOST_CATEGORIES:
            raise DataError(
                f"{column!r} would have {len(codes):,} categories, from {codes[0]:g} to {codes[-1]:g}, and "
                f"family='ordinal' takes at most {MOST_CATEGORIES}; use bounds=({codes[0]:g}, {codes[-1]:g}) "
                "with family='gaussian' or 'student'"
            )
        lowest, highest = (int(np.abs(codes - end).argmin()) for end in (answers.min(), answers.max()))
        margin = Margin.of(answers, codes)
        cuts, halfway = margin.cuts, np.convolve(margin.codes, [0.5, 0.5], "valid")
        if len(cuts) > 1:
            unit = sd = np.ptp(halfway) / np.ptp(cuts)
        else:
            unit = schema.value_unit
            sd = unit * margin.noisy_sd(noise)
        return cls(float(halfway[0] - sd * cuts[0]), float(unit), tuple(map(float, codes)), (lowest, highest))

    def gain(self, answers: Floats, noise: float) -> float:
        margin = Margin.of(answers, np.array(self.codes))
        return margin.gain(noise) * (1.0 if self.fixed_noise is None else margin.noisy_sd(noise))

    @property
    def fixed_noise(self) -> float | None:
        """With one threshold in use there is no scale, so the noise sd is that of the answers."""
        return 1.0 if self.given[1] - self.given[0] < 2 else None

    @property
    def _halfway(self) -> Floats:
        return self.working(np.convolve(self.codes, [0.5, 0.5], "valid"))

    @property
    def categories(self) -> tuple[float, ...]:
        return self.codes

    @property
    def _inner(self) -> np.ndarray:
        """Which of the categories with two thresholds lie between the fixed ones."""
        places = np.arange(1, len(self.codes) - 1)
        return (self.given[0] < places) & (places < self.given[1])

    def parameters(self) -> dict[str, Own]:
        """Each category's width, relative to even spacing. The inner ones are scaled to fill their room."""
        if self._inner.all() and len(self._inner) < 2:
            return {}
        prior = {"family": "LogNormal", "mu": np.zeros(len(self._inner)), "sigma": 1}
        labels = [f"{code:g}" for code in self.codes[1:-1]]
        return {"threshold_gaps": Own(prior, np.where(self._inner, 1.0, 2.0), labels)}

    def edges(self, values: Mapping[str, Any], xp: Any) -> Any:
        halfway, inner = self._halfway, self._inner * 1.0
        if "threshold_gaps" not in values:
            return halfway
        gaps = values["threshold_gaps"] * np.diff(halfway)
        if inner.any():
            gaps = gaps * (
                1 - inner + inner * (np.diff(halfway) @ inner) / (gaps * inner).sum(axis=-1, keepdims=True)
            )
        running = np.triu(np.ones((len(inner), len(halfway))), 1)
        return halfway[self.given[0]] + gaps @ (running - running[:, [self.given[0]]])

    def derived(self, at: Unknowns) -> dict[str, Derived]:
        if not self.parameters():
            return {}
        thresholds = at.edges * np.float64(self.unit) + np.float64(self.center)
        labels = [f"{a:g}|{b:g}" for a, b in pairwise(self.codes)]
        return {"thresholds": Derived(thresholds, "threshold", labels)}

    def cells(self, answers: Floats, where: str) -> Ints:
        codes = np.array(self.codes)
        cells = np.searchsorted((codes[1:] + codes[:-1]) / 2, answers)
        if (odd := np.abs(answers - codes[cells]) > 1e-6 * np.diff(codes).min()).any():
            raise DataError(
                f"{where} has {odd.sum():,} value(s) that are not among the model's categories "
                f"({', '.join(f'{code:g}' for code in codes)}), such as {answers[odd][0]:g}; correct them, "
                "or refit with the value as an ordered Categorical that lists every category"
            )
        return cells

    def ramp(self) -> Ramp:
        jumps = np.diff(self.codes)
        return Ramp(self.codes[0], 0.0, jumps, 0 * jumps, (self.codes[0], self.codes[-1]))

    def answer(self, noisy: Floats, at: Unknowns) -> Floats:
        return np.array(self.codes)[sum(noisy > edge[:, None] for edge in at.edges.T) * 1]

    def describe(self) -> str:
        codes = self.codes
        return f"family='ordinal', with {len(codes)} categories from {codes[0]:g} to {codes[-1]:g}"

    def words(self, value: str, label: Callable[[float], str]) -> Words:
        count = len(self.codes)
        unit = "has no natural unit" if self.fixed_noise else f"has about the unit of {value}"
        return Words(
            curves=value,
            latent_curves=f"latent {value}",
            likelihood=f"a cumulative probit likelihood with estimated thresholds for the {count} answers",
            scale=f"Effects and variances are on the latent scale behind the answers, which {unit}.",
        )
