"""Open a file, tell its format and hand it to the reader for that format."""

import gzip
import os
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from slfpca_bayes.errors import DataError
from slfpca_bayes.tables.files.columns import type_columns
from slfpca_bayes.tables.files.decoding import decode
from slfpca_bayes.tables.files.delimited import read_delimited
from slfpca_bayes.tables.files.layout import key
from slfpca_bayes.tables.files.notes import kept_notes
from slfpca_bayes.tables.files.typed import STATS_READERS, read_parquet, read_stats
from slfpca_bayes.tables.files.workbook import read_workbook
from slfpca_bayes.tables.missing import NaValues, mark_missing, missing_codes

_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_R_SUFFIXES = (".rds", ".rda", ".rdata")


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str] | None = None,
    labels: Iterable[str] = (),
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    na_values: NaValues = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, ODS, Parquet, SPSS, Stata or SAS file, gzipped or not.

    Parameters
    ----------
    path
        The file.
    columns
        The columns that will be used, in any letter case. They help to find the header and
        the sheet. All columns are returned, but an ambiguous form in any other column leaves
        it as text, with the reason in ``frame.attrs["ambiguous"][column]``. Other columns that
        share a name are numbered, as ``Q1 (1)`` and ``Q1 (2)``.
    labels
        The columns that hold identifiers, so that ``1.1`` and ``1.10`` stay apart.
    delimiter, encoding
        For text files; found from the file by default.
    decimal
        ``"."`` or ``","``, where the file does not settle what ``1,234`` is.
    dayfirst
        Whether ``03/04/2023`` is in April, where the file does not settle it.
    sheet
        The name of a workbook's sheet, or its place counted from 0.
    na_values
        Further codes for a missing entry, such as ``[999, -99]`` for all columns but ``labels``,
        or ``{"mood": 999}`` by column.

    Returns
    -------
    pandas.DataFrame
        Numbers as int or float, clock times as hours, dates as datetime64, the rest as
        trimmed text. Timestamps with mixed UTC offsets are ISO text.

    Raises
    ------
    DataError
        If the file is unreadable or ambiguous. The message gives the place and the remedy.
    """
    if decimal not in (None, ".", ","):
        raise DataError(f'decimal (--decimal) must be "." or ",", not {decimal!r}')
    path = Path(path).expanduser()
    used = None if columns is None else _names(columns)
    labels = _names(labels)
    missing = missing_codes(na_values)
    wanted = {key(name) for name in [*(used or []), *labels]}
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    with kept_notes() as notes, _naming(path):
        content = _load(path)
        is_workbook = content.startswith(_WORKBOOK_STARTS)
        if sheet is not None and not is_workbook:
            raise DataError("the file is not a workbook, so it has no sheets; leave out sheet (--sheet)")
        if is_workbook:
            frame = read_workbook(content, wanted, sheet)
        elif content.startswith(b"PAR1\x15") or suffix in (".parquet", ".pq"):
            frame = read_parquet(content)
        elif suffix in STATS_READERS:
            frame = read_stats(content, suffix, encoding, None if used is None else wanted, labels, missing)
        elif suffix in _R_SUFFIXES:
            raise DataError("R's own files cannot be read; save the table with write.csv()")
        else:
            frame, delimiter = read_delimited(decode(content, encoding), wanted, delimiter)
        if frame.empty:
            raise DataError("the table has no rows of data; export it again")
        # A code such as "refused" would keep its column from being typed; one such as 9,99 shows only after.
        frame = type_columns(mark_missing(frame, missing, labels), used, labels, delimiter, decimal, dayfirst)
    frame = mark_missing(frame, missing, labels)
    if notes:
        frame.attrs["notes"] = notes
    return frame


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Begin any refusal in the block with the file's name."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{path}: {error}") from error.__cause__


def _names(names: Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names if name is not None]


def _load(path: Path) -> bytes:
    """Return the bytes of a file, unpacked if it is gzipped."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise DataError(f"cannot open the file ({error.strerror}); check the path") from None
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (OSError, EOFError, zlib.error) as error:
            raise DataError("the gzip file is truncated or damaged; copy or export it again") from error
    if not content:
        raise DataError("the file is empty; export it again")
    return content
