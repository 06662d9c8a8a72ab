"""Clock times and durations, such as 1:30 PM and 25:30."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from slfpca_bayes.tables.parsing.cells import Cells, extract, fits

_CLOCK = (
    r"(?P<sign>-?)(?P<hour>\d+)(?::(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?)?"
    r" ?(?:(?P<half>[AaPp])\.?[Mm]\.?)?"
)
_FEWEST_TIMES = 10
_SOME = 0.05  # of the times; a study of mornings has hardly any before five


def read_seconds(text: pd.Series) -> pd.Series:
    """Read clock times and durations as seconds; NaN where a cell is neither."""
    codes, distinct = pd.factorize(text)
    part = extract(pd.Series(distinct, dtype="str"), _CLOCK).fillna("")
    hour, minute, second = (
        part[name].replace("", "0").str.replace(",", ".").astype(float)
        for name in ("hour", "minute", "second")
    )
    twelve = part["half"] != ""
    valid = (twelve & (hour <= 12)) | (~twelve & (part["minute"] != ""))
    hour = hour.mask(twelve, hour % 12 + 12 * part["half"].isin(["P", "p"]))
    total = (3600 * hour + 60 * minute + second) * np.where(part["sign"] == "-", -1, 1)
    return pd.Series(total.where(valid).to_numpy()[codes], index=text.index)


def read_hours(cells: Cells) -> pd.Series | None:
    if len(cells.stored) or not fits(cells.typed, _CLOCK):
        return None
    seconds = read_seconds(cells.typed)
    return None if seconds.isna().any() else seconds / 3600


def half_day_warning(name: Hashable, hours: np.ndarray) -> str | None:
    """The warning for clock times that look like a 12-hour clock's, which has lost its AM and PM.

    Such times run from 1:00 to 12:59, and fill both the late morning and the hours that follow noon.
    """
    hours = hours[~np.isnan(hours)]
    if len(hours) < _FEWEST_TIMES or hours.min() < 1 or hours.max() >= 13:
        return None
    early = np.count_nonzero(hours < 5)
    if min(early, np.count_nonzero(hours >= 9)) < _SOME * len(hours):
        return None
    return (
        f"column {name!r} has only times from 1:00 to 12:59, and {early:,} of {len(hours):,} before 5:00, "
        "like a 12-hour clock without AM and PM. Afternoons and evenings would then count as mornings; if "
        "so, export the times again with AM and PM, or on a 24-hour clock"
    )


def half_day_clock(cells: Cells) -> str | None:
    """`half_day_warning`, for a column that may hold clock times as text."""
    if not fits(cells.typed, r"\d\d?:[\d:.]+") or (hours := read_hours(cells)) is None:
        return None
    return half_day_warning(cells.series.name, cells.spread(hours).to_numpy(dtype=float))
