"""Split delimited text into a table of text cells, indexed by line."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from slfpca_bayes.errors import DataError
from slfpca_bayes.tables.files.layout import SAMPLE_ROWS, count_matches, find_header, is_number, key, tidy
from slfpca_bayes.tables.files.notes import note
from slfpca_bayes.tables.files.short_lines import first_damaged
from slfpca_bayes.tables.parsing import trim

_DELIMITERS = "\t;|,"  # on a tie the comma loses: it is also found inside numbers
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}
_QUOTE_REMEDY = 'close the quote or remove it (a quote inside a quoted cell is written "")'


def read_delimited(text: str, wanted: set[str], delimiter: str | None) -> tuple[pd.DataFrame, str]:
    """Return the table in some text, and its delimiter."""
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        delimiter = delimiter or declared[1]
        text = text[declared.end() - 1 :]
    if text.startswith("```"):
        text = re.sub(r"(?m)^```\w*$", "", text)
    if re.match(r"\s*(<[!?]|<html|<table|\[\s*\{|\{\s*\")", text, re.IGNORECASE):
        raise DataError("the file holds HTML, XML or JSON; save the table as CSV, Excel or Parquet")
    is_ended = text.endswith("\n")
    text = text.rstrip("\n") + "\n"
    head = text.split("\n", 5 * SAMPLE_ROWS)[:-1]
    delimiter = _NAMED.get(delimiter, delimiter) if delimiter else _find_delimiter(head, wanted)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise DataError(f"delimiter (--delimiter) must be one character or 'tab', not {delimiter!r}")
    sample = list(itertools.islice(_records(head, delimiter), SAMPLE_ROWS))
    place = find_header([(first, row) for first, _, row in sample], wanted, "line")
    _, last, header = sample[place]
    if key(header[0]) not in wanted and key(header[0].lstrip("#")) in wanted:  # as numpy.savetxt writes it
        header[0] = header[0].lstrip("#")
    body = text.split("\n", last)[-1]
    cells = _read_regular(body, delimiter, len(header), last)
    if cells is None:
        header, cells = _read_irregular(body, delimiter, header, last, is_ended)
    return tidy(header, cells.rename_axis("line"), wanted), delimiter


def _records(lines: list[str], delimiter: str, skipped: int = 0) -> Iterator[tuple[int, int, list[str]]]:
    """Yield the first line, the last line and the cells of each record that is not blank."""
    ended = ((line.strip(" ") if delimiter == " " else line) + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True)
    first = skipped + 1
    try:
        for row in reader:
            if trim("".join(row)):
                yield first, skipped + reader.line_num, row
            first = skipped + reader.line_num + 1
    except csv.Error:
        raise DataError(f"line {first} starts a cell that never ends; {_QUOTE_REMEDY}") from None


def _find_delimiter(head: list[str], wanted: set[str]) -> str:
    """Choose the delimiter that shows the wanted names, or else splits the longest run of lines."""

    def score(delimiter: str) -> tuple[int, int]:
        rows = [row for _, _, row in itertools.islice(_records(head, delimiter), SAMPLE_ROWS)]
        runs = itertools.groupby(rows, key=lambda row: len(row) > 1)
        longest = max((len(list(run)) for split, run in runs if split), default=0)
        return max((count_matches(row, wanted) for row in rows if len(row) > 1), default=0), longest

    best = max(_DELIMITERS, key=score)
    spaced = [row for _, _, row in _records(head, " ")]
    if score(best)[0] == 0 and score(" ") > score(best) and any(map(is_number, spaced[-1])):
        lengths = {len(row) for row in spaced[1:]}
        if len(lengths) == 1 and lengths.pop() - len(spaced[0]) in (0, 1):
            return " "
    return best


def _read_regular(body: str, delimiter: str, width: int, skipped: int) -> pd.DataFrame | None:
    """Read quickly if each line is one full row; otherwise return None."""
    if delimiter == " " or not delimiter.isascii() or f'{delimiter} "' in body or body.count('"') % 2:
        return None
    names = [str(i) for i in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            io.BytesIO(body.encode()),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != body.count("\n"):
        return None
    return table.to_pandas().set_axis(pd.RangeIndex(skipped + 1, skipped + 1 + table.num_rows))


def _read_irregular(
    body: str, delimiter: str, header: list[str], skipped: int, is_ended: bool
) -> tuple[list[str], pd.DataFrame]:
    """Read record by record, refusing any row whose cells cannot be matched to the header."""
    lines = body.split("\n")  # the empty last line makes a quote left open at the end span two lines
    rows = {}
    comments = []
    for first, last, row in _records(lines, delimiter, skipped):
        if last > first:
            _check_quotes(lines[first - skipped - 1 : last - skipped], delimiter, len(header), first)
        if row[0].startswith("#") and len(row) == 1 < len(header):
            comments.append(first)
        else:
            rows[first] = row
    if comments:
        note(f"skipped {len(comments)} comment line(s) among the data, the first at line {comments[0]}")
    lengths = Counter(map(len, rows.values()))
    numbered = all(row[0].isdigit() and lines[line - skipped - 1][0] == '"' for line, row in rows.items())
    unique = len({row[0] for row in rows.values()}) == len(rows)
    if set(lengths) == {len(header) + 1} and numbered and unique and any(row[-1] for row in rows.values()):
        header = ["", *header]  # R's write.table gives the row names no heading
    width = len(header)
    if (line := _first_ragged(rows, header, delimiter, is_ended)) is not None:
        remedy = (
            "put quotes round cells that hold the delimiter, such as numbers with a decimal comma"
            if len(rows[line]) > width
            else "complete the line, or delete it if it is a note or the file was cut short"
        )
        raise DataError(
            f"line {line} has {len(rows[line])} cell(s) but the header has {width}; {remedy}. If "
            f"{delimiter!r} is not the delimiter, pass delimiter=... (--delimiter)"
        )
    cells = [row[:width] + [""] * (width - len(row)) for row in rows.values()]
    return header, pd.DataFrame(cells, index=list(rows), columns=range(width), dtype="str")


def _first_ragged(
    rows: dict[int, list[str]], header: list[str], delimiter: str, is_ended: bool
) -> int | None:
    """The first line whose cells cannot be matched to the header, if any."""
    width = len(header)
    named = max(i for i, name in enumerate(header) if trim(name)) + 1
    # Only a trailing delimiter on most rows is harmless: on one row, it may mean that cells have shifted.
    usual = [length for length, _ in Counter(map(len, rows.values())).most_common(1)]
    for line, row in rows.items():
        if len(row) > width and (len(row) not in usual or trim("".join(row[width:]))):
            return line
        if len(row) < named and delimiter == " ":  # spaces cannot show which cell is the empty one
            return line
    return first_damaged(rows, named, is_ended)


def _check_quotes(lines: list[str], delimiter: str, width: int, first: int) -> None:
    """Refuse a record of several lines if a stray quote has swallowed rows."""
    try:
        list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
        stray = width > 2 and sum(line.count(delimiter) >= width - 1 for line in lines) == len(lines)
    except csv.Error:
        stray = True
    if stray:
        raise DataError(f"line {first} opens a quote that runs past the end of its row; {_QUOTE_REMEDY}")
