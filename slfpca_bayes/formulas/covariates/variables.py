"""Every covariate of a model at its own level, as numbers for any subjects, visits or rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from slfpca_bayes.arguments import nearest_hint
from slfpca_bayes.arrays import Floats
from slfpca_bayes.data.labels import label_key
from slfpca_bayes.data.schema import Schema
from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.covariates.lags import Lag
from slfpca_bayes.formulas.covariates.values import Covariates, Key, describe, fitted_keys, values_in
from slfpca_bayes.formulas.language.expressions import Cases
from slfpca_bayes.formulas.records import FittedData, without_rows
from slfpca_bayes.tables.frames import column

type Line = tuple[float, float]
_STRAIGHT = 1e-6  # of a column's range


def line_through(x: Floats, y: Floats) -> Line | None:
    """(a, b) if y = a + b x, with b not zero, wherever y is known."""
    x, y = x[~np.isnan(y)], y[~np.isnan(y)]
    if not len(x) or x.min() == x.max() or y[x.argmin()] == y[x.argmax()]:
        return None
    low, high = x.argmin(), x.argmax()
    slope = (y[high] - y[low]) / (x[high] - x[low])
    if not np.abs(y - y[low] - slope * (x - x[low])).max() <= _STRAIGHT * np.ptp(y):
        return None
    return float(y[low] - slope * x[low]), float(slope)


def user_positions(schema: Schema, working: Floats) -> Floats:
    """Positions as the table had them, without the rounding error of the way there and back."""
    return schema.user_positions(working).round(12 - int(np.ceil(np.log10(np.abs(schema.domain).max()))))


def without_unused(codes: Floats, labels: Sequence[str]) -> tuple[Floats, list[str]]:
    """Codes into only the labels that they use, and those labels."""
    used = np.unique(codes[~np.isnan(codes)])
    return np.where(np.isnan(codes), np.nan, np.searchsorted(used, codes)), [labels[int(k)] for k in used]


@dataclass(frozen=True)
class Variables:
    data: FittedData
    levels: dict[str, str]  # of every column that a formula names
    units: Covariates  # of subjects and visits, fitted or not
    rows: dict[str, Floats]  # of the fitted rows; empty if they were not kept
    row_categories: dict[str, list[str]]
    of_time: dict[str, Line]  # the time itself, and columns that follow from it
    of_position: dict[str, Line]
    saved_ranges: dict[str, tuple[float, float]] = field(default_factory=dict)  # for rows that were not kept
    repeats: dict[str, str] = field(default_factory=dict)  # what may explain a covariate's gaps
    booleans: frozenset[str] = frozenset()  # came as True and False; known only while a model is built
    lags: dict[str, Lag] = field(default_factory=dict)  # by their name among `levels`, such as "lag(x)"

    @cached_property
    def categories(self) -> dict[str, list[str]]:
        return self.units.categories | self.row_categories

    @property
    def row_names(self) -> list[str]:
        """The covariates that only the rows can give."""
        return [
            name for name, level in self.levels.items() if level == "row" and name not in self.of_position
        ]

    def source(self, name: str) -> str:
        """A column that is the time or the position in another unit stands for that."""
        columns = self.data.matcher.schema.columns
        if name in self.of_position:
            return columns.position
        return columns.time if columns.time and name in self.of_time else name

    def at_times(self, name: str, times: Floats) -> Floats:
        values = self.of_time[name][0] + self.of_time[name][1] * times
        if name not in self.categories:
            return values
        return np.where(np.abs(values - values.round()) < _STRAIGHT, values.round(), values)

    def at_positions(self, positions: Floats) -> dict[str, Floats]:
        positions = self.data.matcher.schema.wrapped(positions)
        return {name: a + b * positions for name, (a, b) in self.of_position.items()}

    def look_up(self, units: Covariates, name: str, keys: Sequence[Key], required: bool) -> Floats:
        """A subject or visit covariate. Unless ``required``, a gap or an unseen category is NaN."""
        found: list = [units.lookup(name, key) for key in keys]
        if name in self.categories:
            codes = {label: code for code, label in enumerate(self.categories[name])}
            found = [codes.get(label) for label in found]
        values = np.array(found, dtype=float)
        if required and np.isnan(values).any():
            units.refuse_gaps(name, keys)
        return values

    def in_frame(self, frame: pd.DataFrame, name: str) -> Floats:
        """A covariate of new rows, all of which must have it."""
        series = column(self.data.matcher.schema.frame_of(frame, [name]), name, "covariate")
        values = values_in(series, self.categories.get(name))
        if (missing := np.isnan(values)).any():
            remedy = f"supply the row before, or a column {name!r}" if name in self.lags else "supply it"
            raise DataError(
                f"covariate {name!r} is missing in {missing.sum():,} row(s), such as row "
                f"{frame.index[np.argmax(missing)]}; {remedy}, or leave out those rows"
            )
        if name in self.categories and (values < 0).any():
            label = label_key(series.iloc[k := int(np.argmax(values < 0))])
            raise DataError(
                f"covariate {name!r} is {label!r} in row {frame.index[k]}, a category that the fit has not "
                f"seen; {nearest_hint(label, self.categories[name])}"
            )
        return values

    @cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The least and the greatest fitted value of each covariate that holds numbers."""
        found = {
            name: (float(values.min()), float(values.max()))
            for name, values in (self.of_visits | self.rows).items()
            if name not in self.categories and name not in self.of_time
        }
        return self.saved_ranges | found

    @cached_property
    def of_visits(self) -> dict[str, Floats]:
        """The subject and visit covariates of the fitted visits."""
        curves = self.data.matcher.curves
        found = {}
        for name, level in self.levels.items():
            if name in self.of_time:
                found[name] = self.at_times(name, curves.time)
            elif level != "row":
                values = self.look_up(self.units, name, fitted_keys(curves, level), required=False)
                found[name] = values[curves.subject] if level == "subject" else values
        return found

    def fitted(self, level: str, by_rows: bool = True) -> Cases:
        """The fitted subjects, visits or rows. Visits weigh as their rows do, or else alike."""
        curves = self.data.matcher.curves

        def visit(j: int) -> str:
            single = level == "subject" or not self.data.matcher.schema.columns.visit_key
            return describe(
                (curves.subject_keys[curves.subject[j]], None if single else curves.visit_keys[j])
            )

        weights = self.data.counts if by_rows and level == "visit" else np.ones(len(curves))
        visits = Cases(
            lambda name: self.of_visits[name], curves.subject, np.arange(len(curves)), visit, weights
        )
        if level != "row":
            return visits if level == "visit" else visits.take(curves.starts[:-1])
        rows = self.data.require_rows("a term that changes from row to row")

        def fetch(name: str) -> Floats:
            if name in self.of_position:
                return self.at_positions(user_positions(self.data.matcher.schema, rows.position))[name]
            if self.levels[name] == "row" and name not in self.rows:
                raise without_rows(f"averaging over {name!r}")
            return self.rows[name] if name in self.rows else visits[name][rows.curve]

        subject = curves.subject[rows.curve]
        return Cases(fetch, subject, rows.curve, lambda k: f"row {rows.index[k]}", np.ones(len(subject)))
