"""A column's distinct cells as text: trimmed, and known to be missing or not."""

import datetime as dt
import re
import unicodedata
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

MISSING = frozenset(
    {"", ".", "NA", "N/A", "n/a", "NaN", "nan", "NaT", "<NA>", "NULL", "null", "\\N"}
    | {"#N/A", "#NA", "#NV", "#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?"}
)
# Missing among numbers and dates only: among words, "None" and "Na" can be categories.
_GAP = r"(?i:na|n/a|n\.a\.|nan|null|none|missing|-+|—|\?|\.[a-z])"
_QUOTED = r"""^=?["']\s*([^"']*?)\s*["']$"""  # as JSON stores text, or a spreadsheet is told to keep it
_SPACE = " \t\r\n\0\xa0\u2002\u2003\u2007\u2009\u200b\u200e\u200f\u202f\u3000\ufeff"
_LOOKALIKES = str.maketrans("−–‐‑－＋．，：’\xa0\u2009\u202f０１２３４５６７８９", "-----+.,:'   0123456789")
_MOST_CODES = 5
_STORED = "\x01"  # marks a cell that was a number already, whatever the decimal mark of its neighbours


def trim(text: str) -> str:
    """Return text without outer spaces and with its accents in one Unicode form."""
    return unicodedata.normalize("NFC", text.strip(_SPACE))


def missing_advice(name: Hashable, codes: Iterable[str], to: str = "sb.fit") -> str:
    """The remedy for cells that may stand for a missing entry.

    >>> missing_advice("y", ["999", "<none>"])
    "if that means missing, pass na_values={'y': [999, '<none>']} to sb.fit (--na-values on the command line)"
    """
    listed = (code if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?(e.\d+)?", code) else repr(code) for code in codes)
    option = f"na_values={{{name!r}: [{', '.join(listed)}]}}"
    return f"if that means missing, pass {option} to {to} (--na-values on the command line)"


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


def fits(text: pd.Series, pattern: str) -> bool:
    """Whether every cell matches; most columns fail within a few cells."""
    return all(part.str.fullmatch(f"(?:{pattern})").all() for part in (text.iloc[:20], text))


def extract(text: pd.Series, pattern: str) -> pd.DataFrame:
    """Like ``str.extract``, but at Arrow's speed. A group that takes no part is empty text."""
    found = pc.extract_regex(pa.array(text), f"^(?:{pattern})$")
    parts = pa.table({"groups": found}).flatten().rename_columns(found.type.names).to_pandas()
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
        typed = text[text.notna() & ~is_stored]
        if typed.str.endswith(('"', "'")).any():
            typed = typed.str.replace(_QUOTED, r"\1", regex=True)
        typed = typed[~typed.isin(MISSING) & ~typed.str.fullmatch(_GAP)]
        if foreign.any():
            typed = typed.str.translate(_LOOKALIKES).astype("str")
            typed = typed[typed != "-"]
        return cls(series, codes, text, typed, text[is_stored].dropna())

    def spread(self, values: pd.Series) -> pd.Series:
        """Give each row the value of its cell; cells without one are missing."""
        rows = values.reindex(self.text.index).array.take(self.codes)
        return pd.Series(rows, index=self.series.index, name=self.series.name)

    def or_missing(self, places: Iterable[int], to: str) -> str:
        """The end of a message on unreadable cells, if they are words that may stand for a missing entry."""
        words = self.text[list(places)]
        if words.str.contains(r"\d").any():  # (4.5) and "about 7" are answers
            return ""
        return "; " + missing_advice(self.series.name, words.iloc[:_MOST_CODES], to)

    def example(self, place: int) -> str:
        """Name the column, a cell and the first row that holds it."""
        index = self.series.index
        word = index.name if index.name in ("line", "row") else "row"
        row = index[int(np.argmax(self.codes == place))]
        return f"column {self.series.name!r} has {self.text[place]!r} in {word} {row}"


def is_text(series: pd.Series) -> bool:
    """Whether a column holds text or Python objects, so that it still has to be read."""
    return not isinstance(series.dtype, pd.CategoricalDtype) and series.dtype.kind in "OUS"
