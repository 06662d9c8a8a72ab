"""Read one sheet of an Excel or OpenDocument workbook as a table of cells, indexed by row."""

import io
import itertools
from typing import Any
from xml.etree.ElementTree import ParseError
from zipfile import BadZipFile

import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from slfpca_bayes.errors import DataError
from slfpca_bayes.tables.files import layout, ods
from slfpca_bayes.tables.files.layout import SAMPLE_ROWS, count_matches, is_number, key, spell

type Rows = list[tuple[int, list[Any]]]


def read_workbook(content: bytes, wanted: set[str], sheet: str | int | None) -> pd.DataFrame:
    """Return the table on the given sheet, or on the only sheet that can be meant."""
    try:
        with CalamineWorkbook.from_filelike(io.BytesIO(content)) as book:
            opendocument = ods.read_content(content)
            sheets = {name: _rows(book, name, opendocument) for name in _candidates(book, sheet)}
    except (CalamineError, BadZipFile, ParseError) as error:
        raise DataError(
            f"cannot read the workbook ({error}); it is truncated, protected by a password, or a zip "
            "archive of other files. Unpack it, or save it again as .xlsx or CSV"
        ) from error
    rows = _choose({name: rows for name, rows in sheets.items() if rows}, wanted)
    place = layout.find_header(rows[:SAMPLE_ROWS], wanted, "row")
    header = rows[place][1]
    body = dict(rows[place + 1 :])
    index = pd.Index(list(body), name="row")
    cells = pd.DataFrame(list(body.values()), index=index, columns=range(len(header)), dtype=object)
    frame = layout.tidy(header, cells, wanted)
    return frame.where(frame != "", None)


def _candidates(book: CalamineWorkbook, sheet: str | int | None) -> list[str]:
    """Return the sheet that was asked for, or else all the visible ones."""
    sheets = [about for about in book.sheets_metadata if about.typ == SheetTypeEnum.WorkSheet]
    names = [about.name for about in sheets]
    if sheet is None:
        return [about.name for about in sheets if about.visible == SheetVisibleEnum.Visible]
    if isinstance(sheet, str):
        found = [name for name in names if key(name) == key(sheet)]
    else:
        found = names[sheet : sheet + 1]
    if len(found) != 1:
        raise DataError(f"the workbook has no sheet {sheet!r}; pass one of {names} as sheet=... (--sheet)")
    return found


def _rows(book: CalamineWorkbook, name: str, opendocument: bytes | None) -> Rows:
    """Return the rows of a sheet that are not blank, with their numbers."""
    sheet = book.get_sheet_by_name(name)
    rows = sheet.to_python(skip_empty_area=False)
    merged = sheet.merged_cell_ranges
    if opendocument:
        rows = [[ods.as_duration(cell) for cell in row] for row in rows]
        merged = ods.merged_ranges(opendocument, name)
    # A cell merged down several rows, as a subject's id often is, stands for each of them.
    for (top, left), (bottom, _) in merged or []:
        for row in rows[top + 1 : bottom + 1]:
            if left < len(row) and any(map(spell, row)):
                row[left] = rows[top][left]
    return [(number, row) for number, row in enumerate(rows, 1) if any(map(spell, row))]


def _choose(sheets: dict[str, Rows], wanted: set[str]) -> Rows:
    """Pass over notes and unrelated tables, but never over a sheet that may hold more of the data."""
    if len(sheets) <= 1:
        return next(iter(sheets.values()), [])
    heads = {name: [row for _, row in rows[:SAMPLE_ROWS]] for name, rows in sheets.items()}
    matches = {name: max(count_matches(row, wanted) for row in head) for name, head in heads.items()}
    most = max(matches.values())
    if most > 1:
        names = [name for name, count in matches.items() if 2 * count > most]
    else:
        names = [name for name, head in heads.items() if _holds_numbers(head)]
    if len(names) != 1:
        names = names or list(sheets)
        raise DataError(
            f"the sheets {names} could each hold the data; choose one with sheet={names[0]!r} (--sheet)"
        )
    return sheets[names[0]]


def _holds_numbers(rows: list[list[Any]]) -> bool:
    """Whether a sheet has numbers in a table, as a page of notes has not."""
    table = [row for row in rows if sum(bool(spell(cell)) for cell in row) > 1]
    return any(map(is_number, itertools.chain.from_iterable(table[1:])))
