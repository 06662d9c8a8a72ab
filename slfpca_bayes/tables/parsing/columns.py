"""A column of unknown kind: as numbers, hours or dates if one form fits, and otherwise as text."""

import pandas as pd

from slfpca_bayes.errors import DataError
from slfpca_bayes.tables.parsing.cells import Cells, fits, is_text
from slfpca_bayes.tables.parsing.clocks import read_hours
from slfpca_bayes.tables.parsing.dates import read_dates
from slfpca_bayes.tables.parsing.numbers import read_numbers


def parse_cells(
    cells: Cells, decimal: str | None, dayfirst: bool | None, usual: str | None = "."
) -> pd.Series:
    """Do the work of `parse_column`; ``usual=None`` makes 1.234 as doubtful as 1,234."""
    if pd.api.types.infer_dtype(cells.series) == "boolean":
        return cells.series.astype("boolean" if cells.series.hasnans else bool)
    written = pd.concat([cells.typed, cells.stored])
    whole = fits(written, r"[+-]?\d+")
    if (written.empty and cells.text.notna().any()) or (whole and written.str.match(r"[+-]?0\d").any()):
        return cells.spread(cells.text)
    values = read_numbers(cells, decimal, usual)
    if values is not None and whole and len(values):
        values = values.astype("int64") if (values.abs() < 2**53).all() else cells.text
    if values is None:
        values = read_hours(cells)
    if values is None:
        values = read_dates(cells, dayfirst)
    return cells.spread(cells.text if values is None else values)


def parse_column(series: pd.Series, *, decimal: str | None = None, dayfirst: bool | None = None) -> pd.Series:
    """Return a column of text or objects as numbers, hours, dates, or else trimmed text.

    Digits with leading zeros, integers too long for a float and columns with an unreadable
    cell stay text; timestamps with mixed UTC offsets become ISO text. A column that has a
    type already is returned as it is. Raises `DataError` if the form is ambiguous.

    >>> parse_column(pd.Series(["1,5", " −2 ", "NA"])).tolist()
    [1.5, -2.0, nan]
    """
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
    if fits(text, r"0|-?[1-9]\d{0,14}"):
        return cells.spread(text.astype("Int64" if cells.text.hasnans else "int64"))
    if fits(text, r".*\d{4}.*"):  # 01-02-03 is more likely a site and a subject than a date
        try:
            dates = read_dates(cells, dayfirst)
        except DataError:  # a label serves as well without being a date
            dates = None
        if dates is not None and dates.nunique() == text.nunique():
            return cells.spread(dates)
    return cells.spread(cells.text)
