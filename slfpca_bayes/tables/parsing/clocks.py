"""Clock times and durations, such as 1:30 PM and 25:30."""

import numpy as np
import pandas as pd

from slfpca_bayes.tables.parsing.cells import Cells, extract, fits

_CLOCK = (
    r"(?P<sign>-?)(?P<hour>\d+)(?::(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?)?"
    r" ?(?:(?P<half>[AaPp])\.?[Mm]\.?)?"
)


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
