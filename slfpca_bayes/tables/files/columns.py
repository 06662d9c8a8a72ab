"""Give each column of a file its type, letting one column settle what another leaves open."""

import re

import pandas as pd

from slfpca_bayes.errors import DataError
from slfpca_bayes.tables.files.layout import key
from slfpca_bayes.tables.files.notes import note
from slfpca_bayes.tables.parsing.cells import Cells, is_text
from slfpca_bayes.tables.parsing.clocks import half_day_clock
from slfpca_bayes.tables.parsing.columns import parse_cells, parse_labels
from slfpca_bayes.tables.parsing.dates import shown_dayfirst
from slfpca_bayes.tables.parsing.numbers import decimal_marks


def type_columns(
    frame: pd.DataFrame,
    used: list[str] | None,
    labels: list[str],
    delimiter: str | None,
    decimal: str | None,
    dayfirst: bool | None,
) -> pd.DataFrame:
    """Return the typed table. Ambiguity is an error in the used columns and a note in the others."""
    labelled = _resolve(labels, frame)
    strict = set(frame) if used is None else _resolve(used, frame)
    cells = {name: Cells.of(frame[name]) for name in frame if name not in labelled and is_text(frame[name])}
    marks = {name: decimal_marks(column) for name, column in cells.items()}
    shown = {found[0] for found in marks.values() if len(found) == 1}
    # A file's delimiter speaks against one decimal mark, so that other columns alone do not settle it.
    against = {",": ",", ";": "."}.get(delimiter or "")
    file_mark = next(iter(shown)) if len(shown) == 1 and against not in shown else None
    usual = None if "," in shown or (delimiter == ";" and not shown) else "."

    typed, notes = {}, {}
    for name, column in frame.items():
        if name in labelled:
            typed[name] = parse_labels(column, dayfirst=dayfirst)
        elif name not in cells:
            typed[name] = column
        else:
            mark = decimal or (file_mark if len(marks[name]) == 2 else None)
            try:
                typed[name] = _parse(cells, name, mark, dayfirst, usual)
            except DataError as error:
                if name in strict:
                    raise
                typed[name] = cells[name].spread(cells[name].text)
                notes[name] = str(error)
        if name in strict - labelled and _holds_serial_dates(typed[name]):
            note(
                f"column {name!r} looks like a spreadsheet's date serial numbers and is read as numbers "
                "of days; to get dates, format its cells as dates and save the file again"
            )
        if name in strict and name in cells and (doubt := half_day_clock(cells[name])):
            note(doubt)
    result = pd.DataFrame(typed, copy=False).reset_index(drop=True)
    result.attrs["ambiguous"] = notes
    if codes := frame.attrs.get("codes"):
        result.attrs["codes"] = codes
    return result


def _parse(
    cells: dict[str, Cells], name: str, decimal: str | None, dayfirst: bool | None, usual: str | None
) -> pd.Series:
    """Read a column; if it is ambiguous, try the order of day and month that the other columns show."""
    try:
        return parse_cells(cells[name], decimal, dayfirst, usual)
    except DataError:
        orders = {shown_dayfirst(column) for column in cells.values()} - {None}
        if dayfirst is not None or len(orders) != 1:
            raise
        return parse_cells(cells[name], decimal, orders.pop(), usual)


def _holds_serial_dates(column: pd.Series) -> bool:
    """Whether a column named as a date has only the numbers that spreadsheets use for 1954 to 2064."""
    named = re.search(r"(?<![a-z])(date|datum|datetime|timestamp)(?![a-z])", key(column.name))
    if not named or column.dtype.kind not in "if":
        return False
    return bool(column.count() and column.dropna().between(2e4, 6e4).all())


def _resolve(names: list[str], frame: pd.DataFrame) -> set[str]:
    """Return the columns that the names mean. An exact match wins, since ``t`` and ``T`` may both exist."""
    loose = {key(name) for name in names if name not in frame.columns}
    return {column for column in frame if column in names or key(column) in loose}
