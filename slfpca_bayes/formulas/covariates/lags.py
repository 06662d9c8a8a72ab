"""A covariate at the row or the visit before."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats
from slfpca_bayes.data.matching import Matcher, row_keys
from slfpca_bayes.data.schema import finite_numbers, time_numbers
from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.covariates.values import keys_of_rows, numbers
from slfpca_bayes.tables.frames import column

_MOST_GAPS = 1.5  # halfway between one typical gap, and the two that a prompt with no row leaves
_SLACK = 1e-6  # of the typical gap: places this close are one


@dataclass(frozen=True, eq=False)
class Lag:
    """A *step* is a row or a visit: its `subject`, its `visit`, where it is `at`, and its `value`."""

    source: str  # the column
    level: str  # "row" or "visit"
    labels: list[str] | None  # its categories; None if it holds numbers
    steps: pd.DataFrame  # all those of the fitted tables, whether or not they were fitted
    gap: float = np.nan  # the typical one between steps

    @property
    def run(self) -> list[str]:
        """What steps must share to follow each other."""
        return ["subject", "visit"] if self.level == "row" else ["subject"]

    def can_place(self, matcher: Matcher, frame: pd.DataFrame) -> bool:
        columns = matcher.schema.columns
        needed = [columns.subject, columns.visit_key, columns.position if self.level == "row" else None]
        return all(name in frame for name in needed if name)

    def _times(self, matcher: Matcher, frame: pd.DataFrame) -> Floats:
        """Without a time, visits are as far apart as their labels."""
        schema = matcher.schema
        if schema.columns.time in frame:
            return time_numbers(schema.align_times(frame[schema.columns.time]))
        if schema.columns.time:
            return np.full(len(frame), np.nan)
        try:
            return time_numbers(schema.on_fitted_clock(frame[schema.columns.visit_key]))
        except DataError:
            raise DataError(
                f"lag({self.source}) needs the order of the visits and the gaps between them, which the "
                f"labels in {schema.columns.visit_key!r} do not give; use numbers or dates, or fit with "
                "`time`"
            ) from None

    def _positions(self, matcher: Matcher, frame: pd.DataFrame) -> Floats:
        schema = matcher.schema
        role = f"position, for lag({self.source})"
        return schema.wrapped(finite_numbers(column(frame, schema.columns.position, role)))

    def steps_of(self, matcher: Matcher, frame: pd.DataFrame) -> pd.DataFrame:
        """One for each row of ``frame``, with NaN for whatever that lacks."""
        subjects, visits = keys_of_rows(matcher, frame)
        steps = pd.DataFrame({"subject": subjects, "visit": visits or "0"}, dtype="str")
        steps["at"] = (self._positions if self.level == "row" else self._times)(matcher, frame)
        series = frame[self.source] if self.source in frame else pd.Series(np.nan, range(len(frame)))
        if self.labels is not None:
            steps["value"] = pd.array(row_keys(series, self.labels), dtype="str")
        elif self.source == matcher.schema.columns.value:
            steps["value"] = matcher.schema.values_of(series)
        else:
            steps["value"] = numbers(series)
        return steps

    def _timed(self, steps: pd.DataFrame, others: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """A visit's time may stand in another row or table."""
        if self.level == "row":
            return steps
        every = pd.concat([steps, *others], ignore_index=True)
        return steps.assign(
            at=every.groupby(["subject", "visit"])["at"].transform("first").array[: len(steps)]
        )

    def _with_unanswered(self, steps: pd.DataFrame) -> pd.DataFrame:
        """A missed prompt may have no position. Where its visit's rows are in order, its place gives one."""
        if self.level == "visit" or not steps["at"].isna().any():
            return steps
        runs = [steps[key] for key in self.run]
        last = steps["at"].groupby(runs).ffill()
        is_ordered = ~(last.groupby(runs).diff() < 0).groupby(runs).transform("any").fillna(True).astype(bool)
        count = steps["at"].isna().groupby([*runs, last]).cumsum()
        return steps.assign(at=steps["at"].fillna((last + 10 * _SLACK * self.gap * count).where(is_ordered)))

    def _distinct(self, steps: pd.DataFrame) -> pd.DataFrame:
        """Of two values at one place neither is the later, so the place has none."""
        places = steps.groupby([*self.run, "at"], sort=False)
        found = places.first()
        found["value"] = found["value"].mask(places["value"].nunique() > 1)
        return found.reset_index()[list(steps)]

    def fitted_to(self, tables: Sequence[pd.DataFrame]) -> Self:
        """This lag, knowing the steps of the fitted ``tables``."""
        steps = self._timed(pd.concat(tables, ignore_index=True), [])
        gaps = self._distinct(steps).sort_values("at").groupby(self.run)["at"].diff().dropna()
        lag = replace(self, gap=float(gaps.median()) if len(gaps) else 1.0)
        return replace(
            lag, steps=lag._distinct(pd.concat(map(lag._with_unanswered, lag._each_timed(tables))))
        )

    def _each_timed(self, tables: Sequence[pd.DataFrame]) -> list[pd.DataFrame]:
        return [self._timed(steps, [self.steps, *tables]) for steps in tables]

    def before(self, asked: pd.DataFrame, tables: Sequence[pd.DataFrame] = ()) -> pd.Series:
        """The value before each ``asked`` step. A value in one of ``tables`` replaces an earlier table's."""
        later = [self._distinct(self._with_unanswered(steps)) for steps in self._each_timed(tables)]
        known = pd.concat([self.steps, *later]).groupby([*self.run, "at"], as_index=False)["value"].last()
        asked = self._timed(asked, [self.steps, *tables])
        asked = asked.assign(at=asked["at"] - _SLACK * self.gap)
        placed = asked[[*self.run, "at"]].dropna().sort_values("at")
        found = pd.merge_asof(
            placed, known.sort_values("at"), on="at", by=self.run, tolerance=_MOST_GAPS * self.gap
        )
        return found["value"].set_axis(placed.index).reindex(asked.index)
