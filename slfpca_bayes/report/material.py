"""What the report, the tables and the printed summary draw on, each worked out once."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from slfpca_bayes.arguments import check_choice
from slfpca_bayes.arrays import Floats
from slfpca_bayes.data.circle import window_ends
from slfpca_bayes.decomposition import Decomposition
from slfpca_bayes.errors import DataError, SlfpcaWarning, warn
from slfpca_bayes.families.family import Words
from slfpca_bayes.formulas.averages import setting
from slfpca_bayes.formulas.regressors import Regressors
from slfpca_bayes.model.terms.groups import Block
from slfpca_bayes.outcome_model import OutcomeModel
from slfpca_bayes.plots.canvas import (
    Source,
    at_few_positions,
    bounds_of,
    family_words,
    few_positions,
    fit_of,
    is_log,
    quantity,
)
from slfpca_bayes.plots.interactions import Interaction, held_columns, interactions
from slfpca_bayes.plots.names import Reading, column_names, readings, time_word, visit_word
from slfpca_bayes.posterior import ratios
from slfpca_bayes.posterior.features import band as curve_band
from slfpca_bayes.posterior.features import features
from slfpca_bayes.posterior.intervals import BOUNDS, band
from slfpca_bayes.posterior.trend import why_no_trend
from slfpca_bayes.report.places import Places
from slfpca_bayes.score_model import ScoreModel


@contextmanager
def collected() -> Iterator[list[str]]:
    """The package's warnings inside the block, which are kept for the reader instead of being shown."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True, action="always", category=SlfpcaWarning) as caught:
        yield messages
    for found in caught:
        if not issubclass(found.category, SlfpcaWarning):
            warnings.warn_explicit(found.message, found.category, found.filename, found.lineno)
        elif str(found.message) not in messages:
            messages.append(str(found.message))


@dataclass(frozen=True)
class Question:
    """The arguments of `ScoreModel.contrast`, and the window and the names of `features`."""

    change: Mapping[str, Sequence[Any]]
    at: Mapping[str, Any] | None = None
    window: Sequence[float] | None = None
    scale: str = "response"
    ratio: bool = False
    names: Sequence[str] | None = None

    def check(self, regressors: Regressors) -> None:
        """Refuse before sampling what could not be answered after it."""
        check_choice("scale", self.scale, ("response", "latent"))
        schema = regressors.variables.data.matcher.schema
        at = dict(self.at or {})
        if self.window is not None:
            schema.grid(window_ends(self.window, schema.period))
        if both := at.keys() & self.change.keys():
            raise DataError(f"{both.pop()!r} is both contrasted and set by `at`; leave it out of one")
        with collected():  # the contrast itself will raise them
            for side in (0, 1):
                corner = {name: pair[side] for name, pair in self.change.items()}
                setting(regressors, at | corner, schema.grid(2))


def _is_plural(name: str) -> bool:
    """As "steps" is, of which one does not say that "mean steps was higher"."""
    return bool(re.search(r"[^sui]s( per |$)", name))


def _in_window(grid: Floats, window: Sequence[float] | None, period: float | None) -> np.ndarray:
    if window is None:
        return np.ones(len(grid), dtype=bool)
    low, high = window_ends(window, period)
    return (grid - low) % period <= high - low if period else (grid >= low) & (grid <= high)


@dataclass(frozen=True)
class Answer:
    question: Question
    draws: xr.DataArray
    features: pd.DataFrame
    cautions: list[str]
    shown: xr.DataArray  # the draws, at the rows' positions if those are few
    averaged: Floats | None  # those few that lie in the window, if any do
    average: Floats  # with its interval: over `averaged`, or else over the window; of a ratio, the logarithm

    @classmethod
    def of(cls, fit: Decomposition, question: Question, draws: xr.DataArray, cautions: list[str]) -> Self:
        table = features(draws, window=question.window, names=question.names)
        shown = at_few_positions(fit, draws)
        grid = shown["position"].values
        inside = _in_window(grid, question.window, fit.schema.period)
        averaged = grid[inside] if few_positions(fit) is not None and inside.any() else None
        if averaged is None:
            average = features(draws, window=question.window, names="average")[list(BOUNDS)].to_numpy()[0]
        elif question.ratio:
            means = [(own[..., inside].mean(-1), power) for own, power in ratios.factors_of(shown)]
            average = band(ratios.quotient(means).ravel(), 0.95)
        else:
            average = band(shown.values[..., inside].mean(-1).ravel(), 0.95)
        average = np.log(average) if question.ratio else average
        return cls(question, draws, table, cautions, shown, averaged, average)

    def band(self, simultaneous: bool) -> Floats:
        """Of `shown`, on the scale of `average`."""
        found = np.array(bounds_of(curve_band(self.shown, simultaneous=simultaneous)))
        return np.log(found) if self.question.ratio else found


@dataclass(frozen=True, eq=False)
class Material:
    source: Source
    warnings: Sequence[str] = ()
    question: Question | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    outcome: OutcomeModel | None = None  # whose diary is the source

    @property
    def fit(self) -> Decomposition:
        return fit_of(self.source)

    @property
    def model(self) -> ScoreModel | None:
        return self.source if isinstance(self.source, ScoreModel) else None

    @property
    def sampled(self) -> ScoreModel:
        if self.model is None:
            raise DataError("a contrast needs a sampled ScoreModel, and this is a decomposition alone")
        return self.model

    def name(self, column: str) -> str:
        return self.labels.get(column, column)

    @cached_property
    def columns(self) -> dict[str, str]:
        return column_names(self.model, self.labels) if self.model else {}

    @property
    def value(self) -> str:
        return self.name(self.fit.schema.columns.value)

    @property
    def position(self) -> str:
        return self.name(self.fit.schema.columns.position)

    def quantity(self, scale: str = "response") -> str:
        return self.family_words.article + quantity(self.source, self.value, scale)

    @property
    def family_words(self) -> Words:
        return family_words(self.source, self.value)

    @property
    def visit(self) -> str:
        return visit_word(self.fit)

    @property
    def time_unit(self) -> str:
        """Such as "day", or "unit of T"."""
        columns = self.fit.schema.columns
        clock = self.name(columns.time or columns.visit or "")
        return time_word(self.fit, self.labels) or f"unit of {clock}"

    @property
    def is_log(self) -> bool:
        return is_log(self.source)

    def mean(self, scale: str = "response") -> str:
        """The subject of a sentence on the value, such as "mean mood" or "the chance of smoking = yes"."""
        name = self.quantity(scale)
        return (
            name
            if self.family_words.article
            else f"the mean of {name}"
            if _is_plural(name)
            else f"mean {name}"
        )

    @property
    def affected(self) -> str:
        """What the effects add to; or, under a log link, multiply."""
        if not self.is_log:
            return self.mean("latent")
        return f"the typical value of {self.value}" if _is_plural(self.value) else f"typical {self.value}"

    @cached_property
    def places(self) -> Places:
        return Places.of(self.fit, self.position)

    @cached_property
    def decomposed(self) -> str:
        """Whom the decomposition saw, if the model then left some out for lack of a covariate."""
        for note in self.model.structure.notes if self.model else ():
            if found := re.match(r"dropped ([\d,]+) of ([\d,]+) rows.*? ([\d,]+) of ([\d,]+) subjects", note):
                return f"all {found[2]} rows" + f" of {found[4]} subjects" * (found[3] != "0")
        return ""

    @property
    def groupings(self) -> Sequence[Block]:
        return self.model.structure.groups.blocks if self.model else ()

    @cached_property
    def description(self) -> pd.DataFrame:
        return self.fit.describe()

    @cached_property
    def checks(self) -> list[dict[Any, Any]]:
        return self.model.checks().to_dict("records") if self.model else []

    @cached_property
    def outcome_checks(self) -> list[dict[Any, Any]]:
        return self.outcome.checks().to_dict("records") if self.outcome else []

    @cached_property
    def agreement(self) -> pd.DataFrame | None:
        return self.model.agreement() if self.model and self.fit.rows is not None else None

    @cached_property
    def variances(self) -> pd.DataFrame | None:
        return self.model.variance_components() if self.model else None

    @cached_property
    def trend(self) -> pd.DataFrame | None:
        return self.model.trend() if self.model and not why_no_trend(self.model.structure) else None

    @cached_property
    def effects(self) -> pd.DataFrame | None:
        return self.model.average_effects() if self.model and self.model.structure.has_terms else None

    @property
    def held(self) -> set[str]:
        """The columns that the mean nearly holds."""
        return set() if self.effects is None else held_columns(self.effects)

    @cached_property
    def readings(self) -> list[Reading]:
        return readings(self.model, self.labels) if self.model else []

    @cached_property
    def interactions(self) -> list[Interaction]:
        return interactions(self.model, self.readings, self.held) if self.model else []

    def effect(self, reading: Reading) -> pd.Series:
        """Its row of `effects`, which is for one unit."""
        assert self.effects is not None
        return self.effects.iloc[self.readings.index(reading)]

    def slope_sd(self, reading: Reading) -> Floats:
        """Between subjects, with its interval; NaN if they share the effect."""
        row = self.effect(reading)[["slope_sd", "slope_sd_lower", "slope_sd_upper"]]
        return reading.step * np.array(row, dtype=float)

    def bounds(self, reading: Reading) -> Floats:
        """Its effect and interval, for the changes that it names."""
        return reading.step * np.array(self.effect(reading)[list(BOUNDS)], dtype=float)

    @cached_property
    def tests(self) -> pd.DataFrame | str | None:
        """The term tests, or why there can be none."""
        try:
            return self.model.term_tests() if self.model and self.model.structure.has_terms else None
        except DataError as error:
            return f"the terms were not tested: {error}"

    def is_ratio(self, answer: Answer) -> bool:
        """A difference of logarithms is spoken of as a ratio too."""
        return answer.question.ratio or (self.is_log and answer.question.scale == "latent")

    def ask(self, asked: Question) -> Answer:
        with collected() as cautions:
            draws = self.sampled.contrast(asked.change, at=asked.at, scale=asked.scale, ratio=asked.ratio)
        return Answer.of(self.fit, asked, draws, cautions)

    @cached_property
    def answer(self) -> Answer | None:
        if self.question is None:
            return None
        answer = self.ask(self.question)
        for caution in answer.cautions:
            warn(caution)
        return answer
