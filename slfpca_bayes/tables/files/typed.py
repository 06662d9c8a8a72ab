"""Read the formats whose columns have types of their own: Parquet, SPSS, Stata and SAS."""

import datetime as dt
import io
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd
import pyarrow as pa

from slfpca_bayes.errors import DataError
from slfpca_bayes.tables.files.layout import distinct_names, key, spell
from slfpca_bayes.tables.files.notes import note
from slfpca_bayes.tables.missing import MissingCodes, mark_missing
from slfpca_bayes.tables.parsing import missing_advice

STATS_READERS = {
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".dta": "read_dta",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}


def read_parquet(content: bytes) -> pd.DataFrame:
    """Return the table in a Parquet file, with any named index as columns."""
    try:
        # Nullable types keep long integer ids exact beside missing ones.
        frame = pd.read_parquet(io.BytesIO(content), dtype_backend="numpy_nullable")
    except (pa.ArrowException, OSError) as error:
        raise DataError("the Parquet file is truncated or damaged; copy or export it again") from error
    if named := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(named)
    frame = _numbered(frame)
    for name, column in frame.items():
        if column.dtype.kind == "f" or (column.dtype.kind in "iub" and not column.hasnans):
            frame[name] = column.astype(getattr(column.dtype, "numpy_dtype", column.dtype))
    return frame


def read_stats(
    content: bytes,
    suffix: str,
    encoding: str | None,
    wanted: set[str] | None,
    labels: list[str],
    missing: MissingCodes,
) -> pd.DataFrame:
    """Return the table in an SPSS, Stata or SAS file. Declared missing values are missing."""
    try:
        import pyreadstat
    except ImportError:
        remedy = 'pip install "slfpca-bayes[stats-files]"'
        raise DataError(f"reading {suffix} files needs an extra: {remedy}") from None
    options = {"encoding": encoding} if encoding and suffix != ".por" else {}
    with tempfile.TemporaryDirectory() as folder:  # the content may have been unpacked from gzip
        path = Path(folder, "table" + suffix)
        path.write_bytes(content)
        read = partial(getattr(pyreadstat, STATS_READERS[suffix]), str(path), **options)
        try:
            frame, about = read()
            # SPSS and SAS store seconds, which as times of day would lose their days and their sign.
            if suffix != ".dta" and (clocks := [name for name in frame if _holds_clock_times(frame[name])]):
                seconds = mark_missing(read(usecols=clocks, disable_datetime_conversion=True)[0], missing)
                durations = seconds[clocks].map(lambda s: dt.timedelta(seconds=s), na_action="ignore")
                frame[clocks] = durations.astype(object)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
            raise DataError(
                f"cannot read the {suffix} file ({error}); export it again if it is truncated, "
                "or pass encoding=... (--encoding)"
            ) from error
    if suffix == ".xpt" and len(content) % 80:  # this format stores no row count, only whole records
        raise DataError("the .xpt file is truncated; copy or export it again")
    frame = mark_missing(frame, missing, labels)
    codes = {}
    for name, meanings in about.variable_value_labels.items():
        if key(name) not in map(key, labels):
            frame[name] = _labelled(frame[name], meanings, used=wanted is None or key(name) in wanted)
            # Stata and SAS write a code for missing as a letter.
            numbers = {spell(label): float(c) for c, label in meanings.items() if not isinstance(c, str)}
            if frame[name].dtype == "category" and numbers:
                codes[spell(name)] = numbers
    frame = _numbered(frame)
    frame.attrs["codes"] = codes
    return frame


def _holds_clock_times(column: pd.Series) -> bool:
    return column.dtype == object and any(isinstance(cell, dt.time) for cell in column.dropna().iloc[:1])


def _labelled(column: pd.Series, meanings: dict[object, str], used: bool) -> pd.Series:
    """Return codes that all have value labels as categories, lest 1, 2, 3 pass for a measurement."""
    codes = sorted(column.dropna().unique())
    named = [code for code in codes if code in meanings]
    names = [meanings[code] for code in named]
    if named and len(set(names)) == len(codes):
        return column.map(meanings).astype(pd.CategoricalDtype(names))
    if named and used:
        code = spell(named[0])
        note(
            f"column {column.name!r} is read as its codes, though {code} is labelled {names[0]!r}; "
            + missing_advice(column.name, [code])
        )
    return column


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    """Trim the names and count the rows from 1, as the programs that write these files do."""
    names = distinct_names([spell(name) for name in frame.columns], set())
    return frame.set_axis(names, axis=1).set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))
