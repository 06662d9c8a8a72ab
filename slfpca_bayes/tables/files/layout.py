"""Find the table among the titles, blanks and totals of a sheet or a text file."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from slfpca_bayes.errors import DataError
from slfpca_bayes.tables.files.notes import note
from slfpca_bayes.tables.parsing import MISSING, trim

SAMPLE_ROWS = 200  # the header is sought within this many rows

_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,:/ +\-TZeE]*")
_IMPORT_ID = re.compile(r"""\{["']ImportId["']""")  # the last of Qualtrics' three header rows
_MOST_HEADERS = 4
_TOTAL = re.compile(
    r"((grand |sub-?)?totals?|sum|summe|gesamt|totaal|totale|somme|mean|average|avg|median)\b\s*(:|\(.*\))?",
    re.IGNORECASE,
)


def spell(cell: Any) -> str:
    """Return a cell as trimmed text, as it would be named in a header."""
    if isinstance(cell, str):
        return trim(cell)
    return "" if pd.isna(cell) else str(cell).removesuffix(".0")


def key(name: Any) -> str:
    """Return the form in which column names are compared."""
    return spell(name).casefold()


def is_number(cell: Any) -> bool:
    """Whether a cell looks like a number, a date or a time rather than a name."""
    return _NUMBER.fullmatch(spell(cell)) is not None


def count_matches(row: Sequence[Any], wanted: set[str]) -> int:
    """Count the wanted names in a row."""
    return len(wanted.intersection(map(key, row))) if wanted else 0


def find_header(rows: list[tuple[int, list[Any]]], wanted: set[str], word: str) -> int:
    """Return the place of the header among the first rows, given as (row number, cells), none blank.

    The header is the row above the data with the most wanted names, and then the most names.
    No row that looks like data is ever skipped.
    """
    if not rows:
        raise DataError("the file is empty; export it again")
    for place, (_, row) in enumerate(rows):
        if _holds_import_ids(row):
            return max(place - 2, 0)
    filled = [[text for text in map(spell, row) if text not in MISSING] for _, row in rows]
    remarks = [spell(row[0]).startswith("# ") and count_matches(row, wanted) < 2 for _, row in rows]
    width = max((len(row) for row, remark in zip(filled, remarks, strict=True) if not remark), default=0)
    best = None
    best_score = (0, 0)
    for place, row in enumerate(filled):
        if remarks[place] and len(rows[place][1]) != len(rows[-1][1]):
            continue
        unnamed_index = len(row) == width - 1 > 1 and not spell(rows[place][1][0])  # as R and pandas write
        score = (count_matches(row, wanted) if len(row) > 1 else 0, len(set(row)) + unnamed_index)
        headed = best is not None and (best_score[0] > 1 or 2 * len(filled[best]) > width)
        numbers = sum(map(is_number, row))
        is_long = len(row) == width or len(row) > max(2, width / 2)
        if (numbers and is_long) or (numbers > 1 and headed):  # data, unless it is a wide table's header
            if best is not None and headed and score[0] <= best_score[0]:
                return best
            below = rows[place + 1][1] if place + 1 < len(rows) else []
            if score[0] > 1 or _is_numbered_header(rows[place][1], below):
                return place
            if best is not None and best_score[1] > 1:
                return best
            raise DataError(
                f"{word} {rows[place][0]} holds data, and no row above it names the columns; add a header"
                + (", or pass delimiter=... (--delimiter)" if word == "line" else "")
            )
        if score > best_score:
            best = place
            best_score = score
    return best or 0


def _holds_import_ids(row: Iterable[Any]) -> bool:
    return any(_IMPORT_ID.match(spell(cell)) for cell in row)


def _is_numbered_header(row: list[Any], below: list[Any]) -> bool:
    """Whether a row with numbers in it is a header all the same, as that of a wide table is."""
    for cell, under in zip(row, below, strict=False):
        if spell(cell) not in MISSING and not is_number(cell) and is_number(under):
            return True
    cells = [spell(cell) for cell in row if is_number(cell)]
    clocks = [re.sub(r"^(\d+):(\d\d)(:\d\d)?$", r"\1.\2", cell) for cell in cells]
    try:
        numbers = [float(cell.replace(",", ".")) for cell in clocks]
    except ValueError:
        return False
    return len(numbers) >= 3 and all(a < b for a, b in itertools.pairwise(numbers))


def tidy(header: Sequence[Any], cells: pd.DataFrame, wanted: set[str]) -> pd.DataFrame:
    """Name the columns, drop blank rows and columns, and refuse rows that are not data."""
    word = cells.index.name
    names = [" ".join(spell(name).split("\n")) for name in header]
    filled = np.column_stack([_filled(cells[column]) for column in cells]).astype(bool)
    keep = [bool(name) or bool(used) for name, used in zip(names, filled.any(axis=0), strict=True)]
    for i, name in enumerate(names):
        if keep[i] and not name:
            names[i] = f"column_{i + 1}"
            if any(keep[:i]):  # a first column without a name holds the row names of R or pandas
                row = cells.index[filled[:, i].argmax()]
                note(f"column {i + 1} has no name but has data in {word} {row}; it is read as {names[i]!r}")
    frame = cells.set_axis(names, axis=1).loc[filled.any(axis=1), keep]
    frame = frame.iloc[_further_headers(frame) :].set_axis(distinct_names(list(frame), wanted), axis=1)
    if all(map(is_number, frame.columns)) and len(frame):
        note(f"the row that starts {list(frame.columns[:3])} is read as the header; add one if it is data")
    if len(frame) > 1:
        _refuse_second_header(frame)
        _refuse_totals(frame)
        _refuse_comments(frame)
    return frame


def distinct_names(names: list[str], wanted: set[str]) -> list[str]:
    """Number the names that a header has twice. One that is wanted is refused; with none wanted, any is."""
    counts = Counter(names)
    seen = Counter[str]()
    distinct = []
    for name in names:
        if counts[name] > 1 and (not wanted or key(name) in wanted):
            other = f"ask for one as {name + ' (1)'!r}" if wanted else "name those that you use in `columns`"
            raise DataError(
                f"the header has {counts[name]} columns named {name!r}; rename all but one, or {other}"
            )
        seen[name] += 1
        distinct.append(f"{name} ({seen[name]})" if counts[name] > 1 else name)
    return distinct


def _further_headers(frame: pd.DataFrame) -> int:
    """How many of the first rows only describe the columns, as a survey's questions and import ids do."""

    def restates(row: Iterable[Any]) -> bool:
        pairs = zip(map(key, frame.columns), map(key, row), strict=True)
        return sum(cell.replace(" ", "") == name != "" and not is_number(name) for name, cell in pairs) > 1

    first = list(frame.head(2).itertuples(index=False))
    found = [count for count, row in enumerate(first, 1) if _holds_import_ids(row) or restates(row)]
    return max(found, default=0)


def _filled(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, pd.StringDtype):
        return (column.str.strip() != "").to_numpy()
    return np.array([not isinstance(cell, str) or bool(trim(cell)) for cell in column], dtype=bool)


def _refuse_second_header(frame: pd.DataFrame) -> None:
    """Refuse first rows that have only words above columns of numbers."""
    head = [[spell(cell) for cell in row] for row in frame.head(20).itertuples(index=False)]
    has_number = [any(re.match(r"[-+−]?\d", cell) for cell in row) for row in head]
    if not any(has_number[:_MOST_HEADERS]) or not (count := has_number.index(True)):
        return
    for name, (cell, *others) in zip(frame.columns, zip(*head, strict=True), strict=True):
        below = [text for text in others[count - 1 :] if text not in MISSING]
        if cell not in MISSING and below and all(map(is_number, below)):
            raise DataError(
                f"{frame.index.name} {frame.index[0]} has {cell!r} above the numbers of column {name!r}, "
                "like a row of units or a second header; delete it, so that one row names the columns"
            )


def _refuse_totals(frame: pd.DataFrame) -> None:
    """Refuse a summary below the data, which would pass for one more subject."""
    for row, cells in frame.tail(5).iterrows():
        name, cell = next(((name, cell) for name, cell in cells.items() if spell(cell)), (None, ""))
        if _TOTAL.fullmatch(spell(cell)) and (frame[name] == cell).sum() == 1:
            raise DataError(
                f"{frame.index.name} {row} starts with {cell!r}, so it looks like a summary and not an "
                "observation; delete it, or rename that cell if it is data"
            )


def _refuse_comments(frame: pd.DataFrame) -> None:
    """Refuse rows that were commented out, which would pass for other subjects."""
    first = frame.iloc[:, 0].astype("str")
    marked = first.str.startswith("#") & ~first.str.strip().isin(MISSING)
    if marked.any() and first.str.match(r"\s*[^#\s]").sum() > marked.sum():
        raise DataError(
            f"{frame.index.name} {marked.idxmax()} starts with '#', unlike most rows; "
            "delete it if it is a comment, or remove the '#' if it is data"
        )
