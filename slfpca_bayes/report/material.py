"""What the report, the tables and the printed summary draw on, each worked out once."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr

from slfpca_bayes.arguments import check_choice, interval
from slfpca_bayes.decomposition import Decomposition
from slfpca_bayes.errors import DataError, SlfpcaWarning, warn
from slfpca_bayes.families.family import Words
from slfpca_bayes.formulas.averages import setting
from slfpca_bayes.outcome_model import OutcomeModel
from slfpca_bayes.plots.canvas import Source, family_words, fit_of, quantity
from slfpca_bayes.plots.names import column_names
from slfpca_bayes.posterior.features import features
from slfpca_bayes.posterior.trend import why_no_trend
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
    """The arguments of `ScoreModel.contrast`, and the window of `features`."""

    change: Mapping[str, Sequence[Any]]
    at: Mapping[str, Any] | None = None
    window: Sequence[float] | None = None
    scale: str = "response"

    def check(self, model: ScoreModel) -> None:
        """Refuse before sampling what could not be answered after it."""
        check_choice("scale", self.scale, ("response", "latent"))
        schema, at = model.fit.schema, dict(self.at or {})
        if self.window is not None:
            schema.grid(interval("window", self.window))
        if both := at.keys() & self.change.keys():
            raise DataError(f"{both.pop()!r} is both contrasted and set by `at`; leave it out of one")
        with collected():  # the contrast itself will raise them
            for side in (0, 1):
                corner = {name: pair[side] for name, pair in self.change.items()}
                setting(model.structure.regressors, at | corner, schema.grid(2))


@dataclass(frozen=True)
class Answer:
    question: Question
    draws: xr.DataArray
    features: pd.DataFrame
    cautions: list[str]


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
        """The word for a visit: the user's, where that is a known one."""
        key = (self.fit.schema.columns.visit_key or "").casefold()
        return {"day": "day", "date": "day", "night": "night", "session": "session"}.get(key, "visit")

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
        table = self.effects
        return set() if table is None or "note" not in table else set(table["term"][table["note"] != ""])

    @cached_property
    def tests(self) -> pd.DataFrame | str | None:
        """The term tests, or why there can be none."""
        try:
            return self.model.term_tests() if self.model and self.model.structure.has_terms else None
        except DataError as error:
            return f"the terms were not tested: {error}"

    @cached_property
    def answer(self) -> Answer | None:
        if (asked := self.question) is None:
            return None
        if self.model is None:
            raise DataError("a contrast needs a sampled ScoreModel, and this is a decomposition alone")
        with collected() as cautions:
            draws = self.model.contrast(asked.change, at=asked.at, scale=asked.scale)
        for caution in cautions:
            warn(caution)
        return Answer(asked, draws, features(draws, window=asked.window), cautions)
