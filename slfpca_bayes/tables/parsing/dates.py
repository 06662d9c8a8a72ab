"""Dates and timestamps, in any order of day, month and year, with or without a UTC offset."""

import contextlib
import datetime as dt
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from slfpca_bayes.errors import DataError
from slfpca_bayes.tables.parsing.cells import Cells, extract, fits
from slfpca_bayes.tables.parsing.clocks import read_seconds

# A zone's abbreviation gives no offset, since several zones share one: CST is Chicago's and China's.
_ZONE = r"[A-Z]{1,4}T|MES?Z|MSK|WIB|WITA"
_STAMP = (
    r"(?P<day>\d{1,4}[-/.] ?\d{1,2}[-/.] ?\d{1,4}|\d{1,2}[-/ ]?[A-Za-z]{3,9}[-/., ]*\d{2,4}"
    r"|[A-Za-z]{3,9}\.? \d{1,2},? \d{4})"
    r"(?:[T ,:]+(?P<clock>\d{1,2}:[\d:.,]+(?: ?[AaPp]\.?[Mm]\.?)?) ?"
    rf"(?P<zone>UTC|{_ZONE}|Z)?"
    r"(?P<offset>[+-](?:0\d|1[0-4])(?::?[0-5]\d)?)?)?"
)
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:n]: i for i, name in enumerate(_MONTH_NAMES.split(), 1) for n in (3, 4, 9)}
_FIRST_SHORT_YEAR = 1950  # two digits stand for a year of the century that starts here
_DAYFIRST_OPTION = (
    "pass dayfirst=True or dayfirst=False to sb.read_table (--dayfirst or --no-dayfirst on the command line)"
)


def _day(text: str, order: str) -> dt.date | None:
    """Read one date with day, month and year in the given order, unless its form fixes the order."""
    parts = re.findall(r"\d+|[a-z]+", text.lower())
    if parts[0].isalpha():
        order = "mdy"
    elif parts[1].isalpha():
        order = "dmy"
    elif len(parts[0]) == 4:
        order = "ymd"
    elif order == "ymd" and "." in text:
        return None
    y, m, d = (parts[order.index(letter)] for letter in "ymd")
    year = int(y)
    month = _MONTHS.get(m, 0) if m.isalpha() else int(m)
    if len(y) == 2:
        year = _FIRST_SHORT_YEAR + (year - _FIRST_SHORT_YEAR) % 100
    try:
        return dt.date(year, month, int(d)) if 1800 <= year <= 2200 else None
    except ValueError:
        return None


def _days(days: pd.Series) -> dict[str, pd.Series]:
    """Read dates in each order of day, month and year; NaT where a date does not exist."""
    codes, distinct = pd.factorize(days)
    readings = {}
    for order in ("dmy", "mdy", "ymd"):
        dates = np.array([_day(day, order) for day in distinct], "datetime64[us]")
        readings[order] = pd.Series(dates[codes], index=days.index)
    return readings


def shown_dayfirst(cells: Cells) -> bool | None:
    """Return whether the day comes first, if the cells are dates that allow only one order."""
    if cells.typed.empty or not fits(cells.typed, _STAMP):
        return None
    tried = _days(extract(cells.typed, _STAMP)["day"])
    orders = [order for order, days in tried.items() if days.notna().all()]
    return orders == ["dmy"] if orders in (["dmy"], ["mdy"]) else None


def _minutes(offset: str) -> int:
    """Read a UTC offset such as +01, -0330 or +05:30."""
    size = 60 * int(offset[1:3]) + int(offset[3:].lstrip(":") or 0)
    return -size if offset[0] == "-" else size


def _times(cells: Cells, dayfirst: bool | None) -> tuple[pd.Series, pd.Series] | None:
    """Read the cells as local times and UTC offsets (NaT where none is written)."""
    text = cells.typed
    if len(cells.stored) or text.empty:
        return None
    if fits(text, r"(?:19|20)\d\d-\d\d-\d\d[T ]\d\d:\d\d[\d:.]*"):  # what devices write by the million
        with contextlib.suppress(pa.ArrowInvalid):
            local = pd.Series(np.asarray(pc.cast(pa.array(text), pa.timestamp("us"))), index=text.index)
            # NumPy's NaT, since pandas 3.0 turns its own into the longest duration here.
            return local, pd.Series(np.full(len(text), "NaT", "timedelta64[us]"), index=text.index)
    if not fits(text, _STAMP):
        return None
    part = extract(text, _STAMP)
    tried = _days(part["day"])
    readings = [days for days in tried.values() if days.notna().all()]
    seconds = read_seconds(part["clock"].replace("", "0:00"))
    if not readings or not (seconds <= 86400).all():
        return None
    days = readings[0] if dayfirst is None else tried["dmy" if dayfirst else "mdy"]
    if days.isna().any():
        place = days.isna().idxmax()
        raise DataError(f"{cells.example(place)}, which does not fit dayfirst={dayfirst}; {_DAYFIRST_OPTION}")
    for other in readings[1:] if dayfirst is None else []:
        if (other != days).any():
            place = (other != days).idxmax()
            raise DataError(
                f"{cells.example(place)}, which may be {days[place]:%Y-%m-%d} or {other[place]:%Y-%m-%d}; "
                f"{_DAYFIRST_OPTION}, or write dates as YYYY-MM-DD"
            )
    minutes = {written: _minutes(written) for written in part["offset"].unique() if written}
    offset = part["offset"].map(minutes).astype(float)
    universal = ["UTC", "Z"]
    if part["zone"].isin([*universal, "GMT", ""]).all():  # beside BST, GMT is a local clock's winter
        universal.append("GMT")
    offset = offset.mask(offset.isna() & part["zone"].isin(universal), 0)
    local = days + (seconds * 1e6).round().astype("int64").astype("timedelta64[us]")
    return local, pd.to_timedelta(offset, unit="min").dt.as_unit("us")


def read_dates(cells: Cells, dayfirst: bool | None) -> pd.Series | None:
    """Read the cells as datetime64, or as ISO text where no one offset holds for them all."""
    if (times := _times(cells, dayfirst)) is None:
        return None
    local, offset = times
    if offset.isna().all():
        return local
    if offset.nunique(dropna=False) == 1:
        return local.dt.tz_localize(dt.timezone(offset.iloc[0]))
    suffix = {gap: dt.time(tzinfo=dt.timezone(gap)).isoformat()[8:] for gap in offset.dropna().unique()}
    return local.astype("str").str.replace(" ", "T") + offset.map(suffix).astype("str").fillna("")


def split_times(series: pd.Series, *, dayfirst: bool | None = None) -> tuple[pd.Series, pd.Series]:
    """Return the local clock times of a column and their UTC offsets (NaT where none is known)."""
    if isinstance(series.dtype, np.dtype | pd.DatetimeTZDtype) and series.dtype.kind == "M":
        local = series.dt.tz_localize(None)
        return local, local - (series.dt.tz_convert(None) if series.dt.tz else local.where(local.isna()))
    cells = Cells.of(series)
    if cells.typed.empty and cells.stored.empty:
        empty = np.full(len(series), "NaT", "datetime64[us]")
        return split_times(pd.Series(empty, index=series.index, name=series.name))
    if (times := _times(cells, dayfirst)) is not None:
        return cells.spread(times[0]), cells.spread(times[1])
    part = extract(cells.typed, _STAMP).dropna()
    timed = read_seconds(part["clock"].replace("", "0:00")) <= 86400
    good = max((days.notna() & timed for days in _days(part["day"]).values()), key=np.sum)
    unread = cells.typed.index.union(cells.stored.index).difference(good.index[good])
    or_missing = cells.or_missing(unread, "sb.read_table") if good.any() else ""
    raise DataError(
        f"{cells.example(unread[0])}, which is not a date in the form of the column; "
        f"write it like 2024-01-31 or 2024-01-31 13:30{or_missing}"
    )


def parse_local_times(series: pd.Series) -> pd.Series:
    """Return dates and timestamps as naive datetime64: the time that the local clock showed.

    >>> parse_local_times(pd.Series(["2024-03-30 09:00+01:00", "2024-03-31 09:00+02:00"])).dt.hour.tolist()
    [9, 9]
    """
    return split_times(series)[0]
