"""The user's own codes for a missing entry, such as 999."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from slfpca_bayes.errors import DataError
from slfpca_bayes.tables.parsing import stored_codes, trim
from slfpca_bayes.tables.spelling import plain_spelling

type NaValues = float | str | Iterable[float | str] | Mapping[str, Any] | None
type MissingCodes = Mapping[str, Sequence[str]]  # by column, as text

EVERY_COLUMN = "*"


def _spell(code: Any) -> str:
    return plain_spelling(str(code).removesuffix("+00:00"))


def missing_codes(na_values: NaValues) -> dict[str, tuple[str, ...]]:
    """The argument ``na_values``, checked, in the form in which it is saved."""
    by_column = na_values if isinstance(na_values, Mapping) else {EVERY_COLUMN: na_values}
    found = {}
    for name, given in by_column.items():
        if given is None:
            continue
        codes = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
        if not all(isinstance(code, Real | str) for code in codes):
            raise DataError(
                "`na_values` takes numbers or text, such as [999, -99], or those of each column, such as "
                f"{{'mood': 999}}; not {given!r}"
            )
        found[str(name)] = tuple(map(_spell, codes))
    return found


def mark_missing(frame: pd.DataFrame, codes: MissingCodes | None, labels: Sequence[str] = ()) -> pd.DataFrame:
    """The frame with ``codes`` made missing. Codes for every column spare ``labels``: 99 may be a subject."""
    if not codes:
        return frame
    marked = frame.copy(deep=False)
    spared = {_key(name) for name in labels}
    for place, name in enumerate(frame.columns):
        own = [*codes.get(EVERY_COLUMN, ())] if _key(name) not in spared else []
        for given, more in codes.items():
            if given == name or (given not in frame.columns and _key(given) == _key(name)):
                own += more
        if own:
            marked.isetitem(place, _without(frame.iloc[:, place], own))
    return marked


def _key(name: Any) -> str:
    return trim(str(name)).casefold()


def _without(column: pd.Series, codes: list[str]) -> pd.Series:
    numbers = pd.to_numeric(pd.Series(codes), errors="coerce").dropna().to_numpy(float)
    if isinstance(column.dtype, pd.CategoricalDtype):
        stored = stored_codes(column)
        gone = [c for c in column.cat.categories if _spell(c) in codes or stored.get(c, np.nan) in numbers]
        return column.cat.remove_categories(gone)
    if column.dtype.kind == "f":  # compared in the column's own precision, which may be single
        found = column.isin(numbers.astype(getattr(column.dtype, "numpy_dtype", column.dtype)))
    elif column.dtype.kind in "iu":
        found = column.isin(numbers)
    else:
        found = column.isin([cell for cell in _distinct(column) if _spell(cell) in codes])
    return column.mask(found) if found.any() else column


def _distinct(column: pd.Series) -> Iterable[Any]:
    try:
        return column.dropna().unique()
    except TypeError:  # lists or the like, which are no codes
        return ()
