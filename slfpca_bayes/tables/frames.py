"""Any accepted kind of table as a pandas frame, and the user's names for its columns."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from slfpca_bayes.arguments import nearest_hint
from slfpca_bayes.errors import DataError
from slfpca_bayes.tables.files import read_table
from slfpca_bayes.tables.missing import MissingCodes, mark_missing

type Table = Any  # a pandas or Polars frame, an xarray Dataset, a mapping of columns or a file's path


def is_dask(table: Table) -> bool:
    return type(table).__module__.startswith("dask") and hasattr(table, "npartitions")


def as_frame(
    table: Table, used: Sequence[str] = (), labels: Sequence[str] = (), missing: MissingCodes | None = None
) -> pd.DataFrame:
    """The table as a frame that shares no mutable state with it, with the ``used`` columns spelt as there.

    A named index becomes columns, and the codes in ``missing`` become missing entries.
    """
    if isinstance(table, str | os.PathLike):
        table = read_table(table, columns=list(used), labels=list(labels), na_values=missing)
    if isinstance(table, xr.Dataset | xr.DataArray):
        table = _from_xarray(table)
    elif type(table).__module__.startswith("polars"):
        table = (table.collect() if hasattr(table, "collect") else table).to_pandas()
    elif isinstance(table, Mapping):
        single = all(pd.api.types.is_scalar(column) for column in table.values())
        try:
            table = pd.DataFrame([table] if single else dict(table))
        except ValueError as error:
            raise DataError(f"the columns do not form a table: {error}") from None
    if not isinstance(table, pd.DataFrame):
        raise DataError(
            "expected a table with one row an observation (a pandas or Polars frame, an xarray Dataset "
            f"or a file's path), not {type(table).__name__}; sb.from_wide converts a matrix of curves"
        )
    frame = table.copy(deep=False)
    for name in frame.index.names:
        if name is not None and name not in frame.columns:
            frame[name] = frame.index.get_level_values(name)
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(drop=True)
    if names := respellings(frame.columns, used):
        frame = frame.rename(columns=names)
        for about in {"ambiguous", "codes"} & set(frame.attrs):  # what read_table knows of each column
            frame.attrs[about] = {names.get(name, name): fact for name, fact in frame.attrs[about].items()}
    return mark_missing(frame, missing, labels)


def _from_xarray(data: xr.Dataset | xr.DataArray) -> pd.DataFrame:
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or "value")
    frame = data.to_dataframe()
    return frame.drop(columns=[name for name in frame.index.names if name in frame.columns]).reset_index()


def respellings(columns: Iterable[Hashable], used: Sequence[str]) -> dict[Hashable, str]:
    """The columns that differ from a ``used`` name only in letter case or outer spaces.

    A column that is itself used is left alone, so that "t" never stands in for a missing "T".
    """
    columns = list(columns)
    names = dict[Hashable, str]()
    for name in used:
        matches: list[Hashable] = [column for column in columns if column == name]
        if not matches:
            wanted = name.strip().casefold()
            matches = [c for c in columns if c not in used and str(c).strip().casefold() == wanted]
        if len(matches) > 1:
            raise DataError(f"column {name!r} matches {len(matches)} columns ({matches}); rename all but one")
        names |= {match: name for match in matches if match != name}
    return names


def column(frame: pd.DataFrame, name: str, role: str) -> pd.Series:
    """The column ``name``, or a refusal that says what it was wanted for."""
    if name not in frame.columns:
        raise DataError(f"the table has no column {name!r} ({role}); {nearest_hint(name, frame.columns)}")
    if message := frame.attrs.get("ambiguous", {}).get(name):
        raise DataError(message)
    return frame[name]
