"""Timestamps written as a count since 1970."""

import numpy as np
import pandas as pd

from slfpca_bayes.errors import DataError
from slfpca_bayes.tables.parsing import missing_advice, parse_numbers

# In seconds, 1990 to 2099. The range is narrow enough that a number's size gives its unit.
_EARLIEST = 631_152_000
_LATEST = 4_102_444_800
_PER_SECOND = (1, 1e3, 1e6, 1e9)


def unix_times(column: pd.Series) -> pd.Series | None:
    """A column of numbers as instants in UTC, from seconds or milli-, micro- or nanoseconds; else None."""
    if column.dtype.kind in "Mmb" or not column.notna().any():
        return None
    try:
        parse_numbers(column.dropna().iloc[:20])  # spares a column of dates the long way to the same answer
        counts = parse_numbers(column)
    except DataError:
        return None
    micro = np.full(len(counts), np.nan)
    for per_second in _PER_SECOND:
        fits = (counts >= _EARLIEST * per_second) & (counts < _LATEST * per_second)
        micro[fits] = counts[fits] * (1e6 / per_second)
    if (unread := np.isnan(micro) & ~np.isnan(counts)).any():
        first = unread.argmax()
        advice = missing_advice(column.name, [f"{counts[first]:.15g}"], "sb.read_table")
        raise DataError(
            f"column {column.name!r} has '{column.iloc[first]}' in row {column.index[first]}, "
            "which is neither a timestamp nor Unix seconds or milliseconds of 1990 to 2099; "
            f"write it like 2024-01-31 13:30; {advice}"
        )
    _refuse_run_together(column, counts[~np.isnan(counts)])
    instants = micro.round().astype("datetime64[us]")
    return pd.Series(instants, column.index, name=column.name).dt.tz_localize("UTC")


def _refuse_run_together(column: pd.Series, counts: np.ndarray) -> None:
    """2024013113 and 2401311330 are as large as Unix seconds, of years yet to come."""
    if not len(counts) or counts.min() < 2e9 or counts.max() > _LATEST:
        return
    digits = pd.Series(counts.astype(np.int64)).astype("str")
    for form in ("%Y%m%d%H", "%y%m%d%H%M"):
        if pd.to_datetime(digits, format=form, errors="coerce").notna().all():
            raise DataError(
                f"column {column.name!r} has numbers such as {digits[0]}, which may be Unix seconds or dates "
                "run together; write them like 2024-01-31 13:30 (in Python: pd.to_datetime, with unit='s' or "
                f"format={form!r})"
            )
