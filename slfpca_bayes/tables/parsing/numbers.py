"""Numbers, with either decimal mark and any thousands separator."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from slfpca_bayes.errors import DataError
from slfpca_bayes.tables.parsing.cells import Cells, fits, is_text
from slfpca_bayes.tables.parsing.clocks import read_hours, read_seconds

_EXPONENT = r"(?:[eE][+-]?\d+)?"
_NUMBER = {
    mark: rf"(?:[+-]?(?:(?:\d+[{mark}]?\d*|[{mark}]\d+){_EXPONENT}"
    rf"|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+(?:[{mark}]\d*)?|(?i:inf|infinity)))"
    for mark, group in (".,", ",.")
}
_DECIMAL_OPTION = 'pass decimal="." or decimal="," to sb.read_table (--decimal on the command line)'


def decimal_marks(cells: Cells) -> list[str]:
    """Return the decimal marks under which every cell is a number."""
    if fits(cells.typed, r"[+-]?\d+"):
        return [".", ","]
    return [mark for mark, pattern in _NUMBER.items() if fits(cells.typed, pattern)]


def read_numbers(cells: Cells, decimal: str | None, usual: str | None = ".") -> pd.Series | None:
    """Read the cells as numbers. ``usual`` is the decimal mark to assume when 1.234 is all there is."""
    marks = decimal_marks(cells)
    text = cells.typed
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
        return _of_categories(series)
    cells = Cells.of(series)
    values = read_numbers(cells, None)
    if values is None:
        values = read_hours(cells)
    if values is not None:
        return cells.spread(values).to_numpy(dtype=float)
    truths = cells.typed.str.lower().map({"true": 1.0, "false": 0.0})
    if cells.stored.empty and truths.notna().all():
        return cells.spread(truths).to_numpy(dtype=float)
    fitting, *others = _forms(cells)
    unread = fitting.index[~fitting].sort_values()
    place = unread[0]
    if not fitting.any():
        raise DataError(
            f"{cells.example(place)}, and no number in any row; check that it is the column you mean. Labels "
            "need numbers, or for the value an order, from the lowest to the highest, as `categories` (in "
            "Python: pd.Categorical(..., categories=[...], ordered=True))"
        )
    cause = "written unlike the rest" if any(form[place] for form in others) else "not a number"
    raise DataError(
        f"{cells.example(place)}, which is {cause}; write it as a plain number like the rest of the column"
        + cells.or_missing(unread, "sb.fit")
    )


def _forms(cells: Cells) -> list[pd.Series]:
    """Which cells fit each way to write a number, beginning with the way of most rows."""
    stored = pd.Series(True, index=cells.stored.index)
    forms = [pd.concat([cells.typed.str.fullmatch(pattern), stored]) for pattern in _NUMBER.values()]
    forms.append(pd.concat([read_seconds(cells.typed).notna(), ~stored]))
    counts = np.bincount(cells.codes)
    return sorted(forms, key=lambda form: -counts[form.index[form]].sum())


def is_mostly_numbers(series: pd.Series) -> bool:
    """Whether a column of text holds a measurement, with perhaps a few words such as <no-response> in it."""
    cells = Cells.of(series)
    fitting = _forms(cells)[0]
    counts = np.bincount(cells.codes)
    in_most_rows = 2 * counts[fitting.index[fitting]].sum() > counts[cells.text.notna()].sum()
    return bool(in_most_rows or fitting.sum() > 3 * (~fitting).sum())


def stored_codes(series: pd.Series) -> dict[str, float]:
    """The code of each label, for a column that `read_table` took from an SPSS or Stata file."""
    return series.attrs.get("codes", {}).get(series.name, {})


def _of_categories(series: pd.Series) -> np.ndarray:
    """Categories that are numbers are those numbers; others are the codes that their file gave them."""
    labels = series.astype(object)
    try:
        return parse_numbers(labels)
    except DataError:
        codes = labels.map(stored_codes(series))
        if codes.count() < labels.count():
            raise
        return codes.to_numpy(dtype=float)
