"""The one place where text becomes numbers, clock times and dates.

A column is read as a whole: one form must fit every cell, and two forms that fit with
different results are refused. Messages name a row by its index label.
"""

import calendar
import contextlib
import datetime as dt
import re
import unicodedata
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from slfpca_bayes.errors import DataError

MISSING = frozenset(
    {"", ".", "NA", "N/A", "n/a", "NaN", "nan", "NaT", "<NA>", "NULL", "null", "\\N"}
    | {"#N/A", "#NA", "#NV", "#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?"}
)
# Missing among numbers and dates only: among words, "None" and "Na" can be categories.
_GAP = r"(?i:na|n/a|n\.a\.|nan|null|none|missing|-+|—|\?|\.[a-z])"
_SPACE = " \t\r\n\0\xa0\u2002\u2003\u2007\u2009\u200b\u200e\u200f\u202f\u3000\ufeff"
_LOOKALIKES = str.maketrans("−–‐‑－＋．，：’\xa0\u2009\u202f０１２３４５６７８９", "-----+.,:'   0123456789")
_STORED = "\x01"  # marks a cell that was a number already, whatever the decimal mark of its neighbours

_EXPONENT = r"(?:[eE][+-]?\d+)?"
_NUMBER = {
    mark: rf"(?:[+-]?(?:(?:\d+[{mark}]?\d*|[{mark}]\d+){_EXPONENT}"
    rf"|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+(?:[{mark}]\d*)?|(?i:inf|infinity)))"
    for mark, group in (".,", ",.")
}
_CLOCK = (
    r"(?P<sign>-?)(?P<hour>\d+)(?::(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?)?"
    r" ?(?:(?P<half>[AaPp])\.?[Mm]\.?)?"
)
_STAMP = (
    r"(?P<day>\d{1,4}[-/.] ?\d{1,2}[-/.] ?\d{1,4}|\d{1,2}[-/ ]?[A-Za-z]{3,9}[-/., ]*\d{2,4}"
    r"|[A-Za-z]{3,9}\.? \d{1,2},? \d{4})"
    r"(?:[T ,:]+(?P<clock>\d{1,2}:[\d:.,]+(?: ?[AaPp]\.?[Mm]\.?)?) ?(?:UTC|GMT|Z)?"
    r"(?P<offset>[+-](?:0\d|1[0-4])(?::?[0-5]\d)?)?)?"
)
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:n]: i for i, name in enumerate(_MONTH_NAMES.split(), 1) for n in (3, 4, 9)}
_DECIMAL_OPTION = 'pass decimal="." or decimal="," to read_table (--decimal on the command line)'
_DAYFIRST_OPTION = (
    "pass dayfirst=True or dayfirst=False to read_table (--dayfirst or --no-dayfirst on the command line)"
)


def trim(text: str) -> str:
    """Return text without outer spaces and with its accents in one Unicode form."""
    return unicodedata.normalize("NFC", text.strip(_SPACE))


def _spell(cell: Any) -> str:
    """Write any cell as text that reads back as the same value."""
    if isinstance(cell, str):
        return cell
    if cell is None or pd.isna(cell) is True:
        return ""
    if isinstance(cell, bool | np.bool_):
        return str(cell)
    if isinstance(cell, dt.timedelta | np.timedelta64):
        micro = round(pd.Timedelta(cell).total_seconds() * 1e6)
        minutes, rest = divmod(abs(micro), 60_000_000)
        return f"{'-' * (micro < 0)}{minutes // 60}:{minutes % 60:02}:{rest / 1e6:09.6f}"
    if isinstance(cell, int | float | Decimal | np.number):
        return _STORED + str(cell).removesuffix(".0")
    return str(cell)


def _fits(text: pd.Series, pattern: str) -> bool:
    """Whether every cell matches; most columns fail within a few cells."""
    return all(part.str.fullmatch(f"(?:{pattern})").all() for part in (text.iloc[:20], text))


def _extract(text: pd.Series, pattern: str) -> pd.DataFrame:
    """Like ``str.extract``, but at Arrow's speed. A group that takes no part is empty text."""
    found = pc.extract_regex(pa.array(text), f"^(?:{pattern})$")
    parts = pa.Table.from_struct_array(found).to_pandas()
    return parts.set_axis(text.index)


@dataclass(frozen=True)
class Cells:
    """The distinct cells of a column, so that each is read once."""

    series: pd.Series
    codes: np.ndarray  # for each row, its place in `text`
    text: pd.Series  # trimmed; NaN where missing
    typed: pd.Series  # the part of `text` that must be read as a value, in ASCII signs and digits
    stored: pd.Series  # the part of `text` that was a number already

    @classmethod
    def of(cls, series: pd.Series) -> "Cells":
        """Collect the cells of a column of text or of Python objects."""
        spelt = series
        if not isinstance(series.dtype, pd.StringDtype):
            spelt = pd.Series([_spell(cell) for cell in series.astype(object)], dtype="str")
        codes, distinct = pd.factorize(spelt.astype("str").fillna(""))
        text = pd.Series(distinct, dtype="str")
        is_stored = text.str.startswith(_STORED)
        text = text.str.strip(_SPACE + _STORED)
        foreign = ~text.str.isascii()
        if foreign.any():
            text[foreign] = text[foreign].map(trim)
        text = text.mask(text.isin(MISSING))
        typed = text[text.notna() & ~is_stored & ~text.str.fullmatch(_GAP)]
        if foreign.any():
            typed = typed.str.translate(_LOOKALIKES).astype("str")
            typed = typed[typed != "-"]
        return cls(series, codes, text, typed, text[is_stored].dropna())

    def spread(self, values: pd.Series) -> pd.Series:
        """Give each row the value of its cell; cells without one are missing."""
        rows = values.reindex(self.text.index).array.take(self.codes)
        return pd.Series(rows, index=self.series.index, name=self.series.name)

    def example(self, place: int) -> str:
        """Name the column, a cell and the first row that holds it."""
        index = self.series.index
        word = index.name if index.name in ("line", "row") else "row"
        row = index[int(np.argmax(self.codes == place))]
        return f"column {self.series.name!r} has {self.text[place]!r} in {word} {row}"

    def marks(self) -> list[str]:
        """Return the decimal marks under which every cell is a number."""
        if _fits(self.typed, r"[+-]?\d+"):
            return [".", ","]
        return [mark for mark, pattern in _NUMBER.items() if _fits(self.typed, pattern)]

    def dayfirst(self) -> bool | None:
        """Return the order of day and month, if the cells are dates that allow only one."""
        readings = _day_readings(self.typed)
        return next(iter(readings)) == "dmy" if set(readings) in ({"dmy"}, {"mdy"}) else None


def _numbers(cells: Cells, decimal: str | None, usual: str | None = ".") -> pd.Series | None:
    """Read the cells as numbers. ``usual`` is the decimal mark to assume when 1.234 is all there is."""
    marks, text = cells.marks(), cells.typed
    if not marks:
        return None
    if len(marks) == 1 and decimal not in (None, *marks):
        place = (~text.str.fullmatch(_NUMBER[str(decimal)])).idxmax()
        raise DataError(f"{cells.example(place)}, which does not fit decimal={decimal!r}; {_DECIMAL_OPTION}")
    if len(marks) == 2 and decimal is None:
        doubtful = text.str.contains("," if usual else "[.,]")
        if doubtful.any():
            raise DataError(
                f"{cells.example(doubtful.idxmax())}, where the mark may set off decimals or thousands; "
                + _DECIMAL_OPTION
            )
    mark = decimal or marks[0]
    for group in " '" + ("," if mark == "." else "."):
        text = text.str.replace(group, "", regex=False)
    text = pd.concat([text.str.replace(",", ".", regex=False), cells.stored])
    return pd.Series(np.asarray(pc.cast(pa.array(text), pa.float64())), index=text.index)


def _seconds(text: pd.Series) -> pd.Series:
    """Read clock times and durations as seconds; NaN where a cell is neither."""
    codes, distinct = pd.factorize(text)
    part = _extract(pd.Series(distinct, dtype="str"), _CLOCK).fillna("")
    hour, minute, second = (
        part[name].replace("", "0").str.replace(",", ".").astype(float)
        for name in ("hour", "minute", "second")
    )
    twelve = part["half"] != ""
    valid = (twelve & (hour <= 12)) | (~twelve & (part["minute"] != ""))
    hour = hour.mask(twelve, hour % 12 + 12 * part["half"].isin(["P", "p"]))
    total = (3600 * hour + 60 * minute + second) * np.where(part["sign"] == "-", -1, 1)
    return pd.Series(total.where(valid).to_numpy()[codes], index=text.index)


def _hours(cells: Cells) -> pd.Series | None:
    if len(cells.stored) or not _fits(cells.typed, _CLOCK):
        return None
    seconds = _seconds(cells.typed)
    return None if seconds.isna().any() else seconds / 3600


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
    year, month = int(y), _MONTHS.get(m, 0) if m.isalpha() else int(m)
    if len(y) == 2:  # measurements and births lie in the past
        year += 2000 if 2000 + year <= dt.date.today().year + 1 else 1900
    valid = 1800 <= year <= 2200 and 1 <= month <= 12 and 1 <= int(d) <= calendar.monthrange(year, month)[1]
    return dt.date(year, month, int(d)) if valid else None


def _days(days: pd.Series) -> dict[str, pd.Series]:
    """Read dates in each order of day, month and year; NaT where a date does not exist."""
    codes, distinct = pd.factorize(days)
    return {
        order: pd.Series(
            np.array([_day(day, order) for day in distinct], "datetime64[us]")[codes], index=days.index
        )
        for order in ("dmy", "mdy", "ymd")
    }


def _day_readings(text: pd.Series) -> dict[str, pd.Series]:
    """Return the readings of the dates that fit every cell."""
    if text.empty or not _fits(text, _STAMP):
        return {}
    return {order: days for order, days in _days(_extract(text, _STAMP)["day"]).items() if days.notna().all()}


def _times(cells: Cells, dayfirst: bool | None) -> tuple[pd.Series, pd.Series] | None:
    """Read the cells as local times and UTC offsets (NaT where none is written)."""
    text = cells.typed
    if len(cells.stored) or text.empty:
        return None
    if _fits(text, r"(?:19|20)\d\d-\d\d-\d\d[T ]\d\d:\d\d[\d:.]*"):  # what devices write by the million
        with contextlib.suppress(pa.ArrowInvalid):
            local = pd.Series(np.asarray(pc.cast(pa.array(text), pa.timestamp("us"))), index=text.index)
            return local, pd.Series(pd.NaT, index=text.index, dtype="timedelta64[us]")
    if not _fits(text, _STAMP):
        return None
    part = _extract(text, _STAMP)
    tried = _days(part["day"])
    readings = [days for days in tried.values() if days.notna().all()]
    seconds = _seconds(part["clock"].replace("", "0:00"))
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
    minutes = {
        sign: int(sign[0] + "1") * (60 * int(sign[1:3]) + int(sign[3:].lstrip(":") or 0))
        for sign in part["offset"].unique()
        if sign
    }
    offset = part["offset"].map(minutes).astype(float)
    offset = offset.mask(offset.isna() & text.str.contains("(?:Z|UTC|GMT)$"), 0)
    local = days + (seconds * 1e6).round().astype("int64").astype("timedelta64[us]")
    return local, pd.to_timedelta(offset, unit="min").dt.as_unit("us")


def _dates(cells: Cells, dayfirst: bool | None) -> pd.Series | None:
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


def is_text(series: pd.Series) -> bool:
    """Whether a column holds text or Python objects, so that it still has to be read."""
    return not isinstance(series.dtype, pd.CategoricalDtype) and series.dtype.kind in "OUS"


def parse_cells(
    cells: Cells, decimal: str | None, dayfirst: bool | None, usual: str | None = "."
) -> pd.Series:
    """Do the work of `parse_column`; ``usual=None`` makes 1.234 as doubtful as 1,234."""
    if pd.api.types.infer_dtype(cells.series) == "boolean":
        return cells.series.astype("boolean" if cells.series.hasnans else bool)
    written = pd.concat([cells.typed, cells.stored])
    whole = _fits(written, r"[+-]?\d+")
    if (written.empty and cells.text.notna().any()) or (whole and written.str.match(r"[+-]?0\d").any()):
        return cells.spread(cells.text)
    values = _numbers(cells, decimal, usual)
    if values is not None and whole and len(values):
        values = values.astype("int64") if (values.abs() < 2**53).all() else cells.text
    if values is None:
        values = _hours(cells)
    if values is None:
        values = _dates(cells, dayfirst)
    return cells.spread(cells.text if values is None else values)


def parse_column(series: pd.Series, *, decimal: str | None = None, dayfirst: bool | None = None) -> pd.Series:
    """Return a column of text or objects as numbers, hours, dates, or else trimmed text.

    Digits with leading zeros, integers too long for a float and columns with an unreadable
    cell stay text; timestamps with mixed UTC offsets become ISO text. A column that has a
    type already is returned as it is. Raises `DataError` if the form is ambiguous.

    >>> parse_column(pd.Series(["1,5", " −2 ", "NA"])).tolist()
    [1.5, -2.0, nan]
    """
    if decimal not in (None, ".", ","):
        raise DataError(f'decimal must be "." or ",", not {decimal!r}')
    return parse_cells(Cells.of(series), decimal, dayfirst) if is_text(series) else series


def parse_labels(series: pd.Series, *, dayfirst: bool | None = None) -> pd.Series:
    """Return identifiers as integers or dates if that keeps them apart, and otherwise as text.

    >>> parse_labels(pd.Series(["007", "7"])).tolist()
    ['007', '7']
    """
    if not is_text(series) and series.dtype.kind != "f":
        return series
    cells = Cells.of(series)
    text = cells.text.dropna()
    if _fits(text, r"0|-?[1-9]\d{0,14}"):
        return cells.spread(text.astype("Int64" if cells.text.hasnans else "int64"))
    if _fits(text, r".*\d{4}.*"):  # 01-02-03 is more likely a site and a subject than a date
        try:
            dates = _dates(cells, dayfirst)
        except DataError:  # a label serves as well without being a date
            dates = None
        if dates is not None and dates.nunique() == text.nunique():
            return cells.spread(dates)
    return cells.spread(cells.text)


def parse_numbers(series: pd.Series) -> np.ndarray:
    """Return a column that must be numeric as floats, with NaN where it is missing.

    Clock times and durations are hours. Anything else is a `DataError` that names the cell.

    >>> parse_numbers(pd.Series(["13:30", "1:45 AM"])).tolist()
    [13.5, 1.75]
    """
    if series.dtype == np.float64:
        return series.to_numpy()
    if series.dtype.kind in "biuf" or (is_text(series) and pd.api.types.infer_dtype(series) == "boolean"):
        return series.to_numpy(dtype=float, na_value=np.nan)
    if series.dtype.kind == "m":
        return (series.dt.total_seconds() / 3600).to_numpy(dtype=float, na_value=np.nan)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return parse_numbers(series.astype(object))
    cells = Cells.of(series)
    values = _numbers(cells, None)
    if values is None:
        values = _hours(cells)
    if values is not None:
        return cells.spread(values).to_numpy(dtype=float)
    truths = cells.typed.str.lower().map({"true": 1.0, "false": 0.0})
    if cells.stored.empty and truths.notna().all():
        return cells.spread(truths).to_numpy(dtype=float)
    # Blame the first cell that departs from the form that most cells have.
    stored = pd.Series(True, index=cells.stored.index)
    forms = [pd.concat([cells.typed.str.fullmatch(pattern), stored]) for pattern in _NUMBER.values()]
    forms.append(pd.concat([_seconds(cells.typed).notna(), ~stored]))
    counts = np.bincount(cells.codes)
    best = max(forms, key=lambda fit: counts[fit.index[fit]].sum())
    place = best.index[~best].min()
    if not best.any():
        raise DataError(
            f"{cells.example(place)}, and no number in any row; check that it is the column you mean. Labels "
            "need numbers, from .map({label: number, ...}), or for the value an order, from "
            "pd.Categorical(..., categories=[lowest, ..., highest], ordered=True)"
        )
    cause = "written unlike the rest" if any(fit[place] for fit in forms) else "not a number"
    raise DataError(
        f"{cells.example(place)}, which is {cause}; write it as a plain number like the rest of the column, "
        "or leave the cell empty if it is missing"
    )


def split_times(series: pd.Series, *, dayfirst: bool | None = None) -> tuple[pd.Series, pd.Series]:
    """Return the local clock times of a column and their UTC offsets (NaT where none is known)."""
    if isinstance(series.dtype, np.dtype | pd.DatetimeTZDtype) and series.dtype.kind == "M":
        local = series.dt.tz_localize(None)
        return local, local - (series.dt.tz_convert(None) if series.dt.tz else local.where(local.isna()))
    cells = Cells.of(series)
    if cells.typed.empty and cells.stored.empty:
        return split_times(pd.Series(pd.NaT, index=series.index, name=series.name, dtype="datetime64[us]"))
    if (times := _times(cells, dayfirst)) is not None:
        return cells.spread(times[0]), cells.spread(times[1])
    part = _extract(cells.typed, _STAMP).dropna()
    timed = _seconds(part["clock"].replace("", "0:00")) <= 86400
    good = max((days.notna() & timed for days in _days(part["day"]).values()), key=np.sum)
    place = cells.typed.index.union(cells.stored.index).difference(good.index[good])[0]
    raise DataError(
        f"{cells.example(place)}, which is not a date in the form of the column; "
        "write it like 2024-01-31 or 2024-01-31 13:30, or leave the cell empty if it is missing"
    )


def parse_local_times(series: pd.Series) -> pd.Series:
    """Return dates and timestamps as naive datetime64: the time that the local clock showed.

    >>> parse_local_times(pd.Series(["2024-03-30 09:00+01:00", "2024-03-31 09:00+02:00"])).dt.hour.tolist()
    [9, 9]
    """
    return split_times(series)[0]
