"""The user's column names and units, and the way to and from the working scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats
from slfpca_bayes.data.link import LogLink, log_exposures
from slfpca_bayes.data.ratings import coded
from slfpca_bayes.errors import DataError, warn
from slfpca_bayes.limits import check_memory
from slfpca_bayes.tables.frames import Table, as_frame
from slfpca_bayes.tables.missing import MissingCodes
from slfpca_bayes.tables.parsing import parse_column, parse_local_times, parse_numbers, stored_codes

type Kind = Literal["longitudinal", "multilevel", "single-level"]

_EPOCH = np.datetime64("1970-01-01", "us")
_DAY = np.timedelta64(1, "D")
_FLOATS_A_POINT = 64  # of a grid, before any draws: the basis there, and a few curves
_SLACK = 1e-9  # on the unit scale; a converted unit must not push an end point out of range


@dataclass(frozen=True)
class Columns:
    """Which column plays which part."""

    value: str
    position: str
    subject: str
    visit: str | None = None
    time: str | None = None
    exposure: str | None = None

    @property
    def kind(self) -> Kind:
        return "longitudinal" if self.time else "multilevel" if self.visit else "single-level"

    @property
    def visit_key(self) -> str | None:
        """The column that tells a subject's visits apart."""
        return self.visit or self.time

    @property
    def names(self) -> list[str]:
        roles = (self.value, self.position, self.subject, self.visit, self.time, self.exposure)
        return list(dict.fromkeys(name for name in roles if name))

    @property
    def labels(self) -> list[str]:
        return [self.subject] + ([self.visit] if self.visit and self.visit != self.time else [])


def finite_numbers(column: pd.Series) -> Floats:
    """A numeric column as floats, with NaN where it is missing. Infinities are refused."""
    numbers = parse_numbers(column)
    if np.isinf(numbers).any():
        row = int(np.argmax(np.isinf(numbers)))
        raise DataError(
            f"column {column.name!r} is {numbers[row]} in row {column.index[row]}; correct such rows or mark "
            "them as missing (the logarithm of zero is a common cause)"
        )
    return numbers


def typed_times(column: pd.Series) -> pd.Series:
    """A time column as numbers or as datetimes, whatever it came as. Durations become days."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        plain = parse_numbers(column) if stored_codes(column) else np.asarray(column)
        column = pd.Series(plain, index=column.index, name=column.name)
    if column.dtype.kind == "m":
        return column / pd.Timedelta(days=1)
    if column.dtype.kind in "Mbiuf":
        return column
    parsed = parse_column(column)
    if parsed.dtype.kind in "Mmbiuf":
        return typed_times(parsed)
    first = parsed.dropna().iloc[:1]
    try:
        parse_numbers(first)
    except DataError:
        return parse_local_times(column)
    return pd.Series(parse_numbers(column), index=column.index, name=column.name)


def time_numbers(times: pd.Series) -> Floats:
    """Typed times as floats. Dates count days from 1970 on the local clock, so each day is 1 long."""
    if times.dtype.kind != "M":
        return finite_numbers(times)
    local = pd.DatetimeIndex(times).tz_localize(None)
    return (local.to_numpy("datetime64[us]") - _EPOCH) / _DAY


@dataclass(frozen=True)
class Schema:
    """Working values have mean 0 and sd 1, and working positions run from 0 to 1.

    Under a log ``link`` they are of the answers' logarithms, as are the value's centre and unit.
    """

    columns: Columns
    value_center: float
    value_unit: float
    domain: tuple[float, float]
    time_center: float = 0.0
    time_unit: float = 1.0
    time_range: tuple[float, float] = (0.0, 0.0)
    dates: bool = False
    zone: str | None = None
    simulated: bool = False  # the table came from `simulate`, and every output says so
    categories: tuple[str, ...] | None = None  # the labels of a value that came as labels, in order
    codes: tuple[float, ...] | None = None  # their values: 1, 2, ..., or those of an SPSS or Stata file
    value_range: tuple[float, float] | None = None  # the least and the greatest fitted value
    coarseness: float | None = None  # the chance that two fitted values are equal
    missing: MissingCodes | None = None  # the fit's `na_values`, which hold for later tables too
    is_periodic: bool = False  # the domain is one cycle, and other positions wrap onto it
    link: LogLink | None = None

    @property
    def period(self) -> float | None:
        return self.domain[1] - self.domain[0] if self.is_periodic else None

    def frame_of(self, table: Table, more: Sequence[str] = ()) -> pd.DataFrame:
        """A table as the fit read its own, with the fit's columns and ``more`` spelt as they were."""
        return as_frame(table, [*self.columns.names, *more], self.columns.labels, self.missing)

    def values_of(self, column: pd.Series) -> Floats:
        """A later table's values in the user's unit, NaN where missing. Fitted labels become their codes."""
        if self.categories and self.codes:
            return coded(column, dict(zip(self.categories, self.codes, strict=True)))
        return finite_numbers(column)

    def working_values(self, values: Floats) -> Floats:
        """Of answers."""
        return ((self.link.logs(values) if self.link else values) - self.value_center) / self.value_unit

    def offsets_of(self, frame: pd.DataFrame) -> Floats | None:
        """The working log exposure of a later table's rows; None if the fit or the table has no exposure."""
        if (name := self.columns.exposure) is None or name not in frame:
            return None
        exposures = finite_numbers(frame[name])
        if (missing := np.isnan(exposures)).any():
            raise DataError(
                f"the `exposure` {name!r} is missing in row {frame.index[np.argmax(missing)]}; fill it in, "
                "or leave the column out to predict for one unit of it"
            )
        return log_exposures(exposures, name, frame.index) / self.value_unit

    def user_values(self, values: Floats) -> Floats:
        """Of curves, which under a log link stay on the log scale."""
        return values * self.value_unit + self.value_center

    def answers(self, values: Floats) -> Floats:
        """The inverse of `working_values`, less the rounding error that would keep a 3 from equalling 3."""
        found = self.user_values(values)
        if self.link:
            return self.link.answers(found)
        rounded = found.round(9 - int(np.floor(np.log10(self.value_unit))))
        return np.where(
            np.abs(found - rounded) < 1e-14 * (np.abs(found) + abs(self.value_center) + self.value_unit),
            rounded + 0.0,
            found,
        )

    def user_positions(self, positions: Floats) -> Floats:
        return self.domain[0] + positions * (self.domain[1] - self.domain[0])

    def wrapped(self, positions: Floats) -> Floats:
        """Under a period, those beyond the domain are brought onto it. Its end stays the end of a visit."""
        if not self.is_periodic:
            return positions
        low, high = self.domain
        slack = _SLACK * (high - low)
        is_beyond = (positions < low - slack) | (positions > high + slack)
        return np.where(is_beyond, low + (positions - low) % (high - low), positions)

    def working_positions(self, positions: Floats, rows: pd.Index | None = None) -> Floats:
        """Positions on [0, 1]; one outside the domain is refused, or under a period wrapped."""
        low, high = self.domain
        scaled = (self.wrapped(positions) - low) / (high - low)
        outside = ~((scaled >= -_SLACK) & (scaled <= 1 + _SLACK))
        if outside.any():
            first = int(np.argmax(outside))
            raise DataError(
                f"{self.columns.position!r} is {positions[first]:g}"
                + ("" if rows is None else f" in row {rows[first]}")
                + f", outside the fitted domain [{low:.10g}, {high:.10g}]; curves are not extrapolated, so "
                "stay inside it or refit with a wider `domain`"
            )
        return np.clip(scaled, 0.0, 1.0)

    def grid(self, positions: Any, window: tuple[float, float] | None = None) -> Floats:
        """Positions in the user's unit, from a count or an array."""
        if np.ndim(positions) == 0:
            return np.linspace(*(window or self.domain), _count(positions, "positions"))
        grid = parse_numbers(pd.Series(np.ravel(positions), name="positions"))
        if not len(grid):
            raise DataError("`positions` is empty; give a count or at least one position")
        self.working_positions(grid)
        return grid

    def working_times(self, times: Floats) -> Floats:
        return (times - self.time_center) / self.time_unit

    def user_times(self, times: Floats) -> np.ndarray:
        """Numeric times as the user gave them: as they are, or as dates."""
        if not self.dates:
            return times
        return _EPOCH + np.round(np.asarray(times) * 86_400e3).astype("timedelta64[ms]")

    def on_fitted_clock(self, column: pd.Series) -> pd.Series:
        """New times, typed, and in the zone of the fitted ones if both have a zone."""
        times = typed_times(column)
        return times.dt.tz_convert(self.zone) if self.zone and getattr(times.dtype, "tz", None) else times

    def align_times(self, column: pd.Series) -> pd.Series:
        """New values of the time column, which must be of the fitted kind."""
        times = self.on_fitted_clock(column)
        if times.notna().any() and (times.dtype.kind == "M") != self.dates:
            kinds = ("dates", "numbers") if self.dates else ("numbers", "dates")
            raise DataError(f"{self.columns.time!r} held {kinds[0]} in the fit but holds {kinds[1]} here")
        return times

    @property
    def time_slack(self) -> float:
        """Times this close are the same. Dates are reported to the millisecond."""
        return max(_SLACK * (self.time_range[1] - self.time_range[0]), 2e-8 * self.dates)

    def time_grid(self, times: Any) -> Floats:
        """Numeric times from a count or an array, with a warning beyond the fitted range."""
        if np.ndim(times) == 0:
            return np.linspace(*self.time_range, _count(times, "times"))
        grid = time_numbers(self.align_times(pd.Series(times, name="times")))
        if np.isnan(grid).any():
            raise DataError("a requested time is missing")
        self.warn_beyond(grid)
        return grid

    def warn_beyond(self, times: Floats) -> None:
        low, high = self.time_range
        beyond = (times < low - self.time_slack) | (times > high + self.time_slack)
        if self.columns.time and beyond.any():
            example, first, last = (self.time_text(time) for time in (times[beyond][0], low, high))
            warn(
                f"{self.columns.time!r} is {example}, beyond the fitted range {first} to {last}; the mean "
                "and each subject's slope are extrapolated along straight lines"
            )

    def time_text(self, time: float) -> str:
        if self.dates:
            return str(pd.Timestamp(self.user_times(np.array([time]))[0])).removesuffix(" 00:00:00")
        return f"{time:.10g}"


def _count(count: Any, name: str) -> int:
    if not isinstance(count, int | np.integer) or count < 2:
        raise DataError(f"`{name}` must be a count of at least 2 or an array of {name}, not {count!r}")
    check_memory((int(count), _FLOATS_A_POINT), f"ask for fewer `{name}`")
    return int(count)
