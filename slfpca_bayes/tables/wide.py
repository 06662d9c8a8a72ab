"""Turn a wide matrix, one row a curve, into the long table."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from slfpca_bayes.errors import DataError, warn
from slfpca_bayes.tables.parsing import parse_numbers

_HEADER = re.compile(r"(?P<prefix>.*?)(?P<number>-?\d+(?:[.,:]\d+)*(?:e[+-]\d+| ?[AP]M)?)(?P<suffix>\D*)")
_REMEDY = "pass positions={column: position, ...}"


def from_wide(
    matrix: Any,
    *,
    positions: Any = None,
    subject: Any = None,
    visit: Any = None,
    time: Any = None,
    value: str = "value",
    position: str = "position",
) -> pd.DataFrame:
    """Return the long table, one row an observation, of a matrix with one row a curve.

    Empty cells are not observations, so they give no row and no warning. A curve with no
    value at all is counted in a warning.

    Parameters
    ----------
    matrix
        A 2-D array, or a pandas or Polars frame. A frame's other columns are carried along.
    positions
        One number for each column of values; for an array the default is 1, 2, ... For a frame
        the default is to read headers such as ``cca_1``, ``0.5`` or ``13:30``. A frame also takes
        the prefix of the headers to read (``"cca"``), or a mapping from column to position.
    subject, visit, time
        A column's name, which is kept, or one entry for each row, in the order of the rows.
        Where neither is given and no column has that name, each row is its own subject, a
        subject's rows are visits 1, 2, ..., and there is no time column.
    value, position
        Names for the two new columns.

    Examples
    --------
    >>> from_wide([[1.0, 2.0], [np.nan, 4.0]], positions=[0, 0.5], subject=["a", "a"], time=[0, 30])
      subject  visit  time  position  value
    0       a      1     0       0.0    1.0
    1       a      1     0       0.5    2.0
    2       a      2    30       0.5    4.0
    """
    keys = {"subject": subject, "visit": visit, "time": time}
    frame = _as_frame(matrix)
    names = {role: given if isinstance(given, str) else role for role, given in keys.items()}
    for role, given in keys.items():
        if isinstance(given, str) and given not in frame.columns:
            raise DataError(
                f"{role}={given!r} is not a column of the matrix, which starts {list(frame.columns[:8])}; "
                "pass a column's name or one entry for each row"
            )
    grid = _grid([name for name in frame.columns if name not in names.values()], positions)
    curves = _curves(frame.drop(columns=list(grid)).reset_index(drop=True), keys, names)
    for option, name in (("value", value), ("position", position)):
        if name in curves.columns or value == position:
            raise DataError(f"there is already a column {name!r}; choose another name with {option}=...")

    values = np.column_stack([parse_numbers(frame[name]) for name in grid])
    observed = ~np.isnan(values)
    if (empty := ~observed.any(axis=1)).any():
        warn(f"left out {empty.sum()} curve(s) with no values, the first in row {frame.index[empty][0]}")
    rows, places = np.nonzero(observed)
    long = curves.take(rows).reset_index(drop=True)
    long[position] = np.array(list(grid.values()))[places]
    long[value] = values[rows, places]
    return long


def _as_frame(matrix: Any) -> pd.DataFrame:
    if not isinstance(matrix, pd.DataFrame) and hasattr(matrix, "columns") and hasattr(matrix, "to_pandas"):
        matrix = matrix.to_pandas()
    if isinstance(matrix, pd.DataFrame):
        if isinstance(matrix.columns, pd.MultiIndex) or matrix.columns.has_duplicates:
            raise DataError("the matrix has repeated or nested column names; give each column one of its own")
        named = [name for name in matrix.index.names if name is not None and name not in matrix.columns]
        return (matrix.reset_index(named) if named else matrix).rename_axis(columns=None)
    try:
        array = np.asanyarray(matrix)
    except ValueError:
        raise DataError("the rows of the matrix differ in length; fill the gaps with NaN") from None
    if array.ndim != 2:
        raise DataError(f"the matrix has shape {array.shape}; it needs two dimensions, one row a curve")
    return pd.DataFrame(array, columns=range(1, array.shape[1] + 1))


def _grid(headers: list[Any], positions: Any) -> dict[Any, float]:
    """Return the position of each column of values."""
    if positions is None or isinstance(positions, str):
        found = _numbered_headers(headers, positions)
        if not found:
            raise DataError(f"no headers like cca_1 or 0.5 among {headers[:8]}; {_REMEDY}")
        headers = list(found)
        positions = _spelt_positions(found)
    elif isinstance(positions, Mapping):
        if unknown := [name for name in positions if name not in headers]:
            raise DataError(f"positions names {unknown[0]!r}, which is not a column of values; correct it")
        headers = list(positions)
        positions = list(positions.values())
    else:
        headers = list(_numbered_headers(headers, None)) or headers
        if np.ndim(positions) != 1 or len(positions) != len(headers):
            raise DataError(
                f"there are {np.size(positions)} positions for {len(headers)} columns of values; "
                f"give one for each column (one row is one curve), or {_REMEDY}"
            )
    numbers = parse_numbers(pd.Series(list(positions), name="positions"))
    if not len(numbers) or not np.isfinite(numbers).all():
        raise DataError("positions has a missing or infinite entry, or none; give a number for each column")
    return dict(zip(headers, numbers, strict=True))


def _numbered_headers(headers: list[Any], prefix: str | None) -> dict[Any, re.Match[str]]:
    """Return the headers that share a prefix and end in a number."""
    sets: dict[str, dict[Any, re.Match[str]]] = defaultdict(dict)
    for name in headers:
        if match := _HEADER.fullmatch(str(name).strip()):
            sets[_stem(match["prefix"])][name] = match
    if prefix is not None:
        return sets[_stem(prefix)]
    stems = [stem for stem, members in sets.items() if len(members) > 1 or not stem]
    if len(stems) > 1:
        raise DataError(
            f"the headers hold several numbered sets, with prefixes {stems}; choose the values with "
            f"positions={stems[0]!r}, or {_REMEDY}"
        )
    return sets[stems[0]] if stems else {}


def _stem(prefix: str) -> str:
    return prefix.rstrip(" ._-[(").casefold()


def _spelt_positions(found: dict[Any, re.Match[str]]) -> np.ndarray:
    """Read the numbers in the headers, unless they can be read in two ways."""
    names = list(found)
    texts = [match["number"] for match in found.values()]
    forms = {(match["prefix"].casefold(), match["suffix"]): name for name, match in found.items()}
    if len(forms) > 1:
        examples = list(forms.values())
        raise DataError(f"the headers {examples} give positions in unlike forms; {_REMEDY}")
    try:
        numbers = parse_numbers(pd.Series(texts))
    except DataError:
        raise DataError(f"cannot read positions from headers such as {names[:4]}; {_REMEDY}") from None
    if found[names[0]]["prefix"][-1:].isalnum() and all(text.startswith("-") for text in texts):
        numbers = np.abs(numbers)  # cca-1, cca-2: a hyphen. But t-2, t-1 may count down to an event.
        if (np.diff(numbers) < 0).any():
            raise DataError(f"the '-' in {names[0]!r} may be a hyphen or a minus sign; {_REMEDY}")
    like_clock = all(re.fullmatch(r"[0-2]\d[0-5]\d", text) for text in texts) and numbers.min() < 1000
    if like_clock and (np.abs(np.diff(numbers)) > 1).any():
        raise DataError(f"headers such as {names[:4]} may be numbers or clock times; {_REMEDY}")
    if (repeated := pd.Index(numbers).duplicated()).any():
        raise DataError(f"{names[repeated.argmax()]!r} repeats another header's position; {_REMEDY}")
    return numbers


def _curves(carried: pd.DataFrame, keys: dict[str, Any], names: dict[str, str]) -> pd.DataFrame:
    """Return one row for each curve: its subject, visit and time, then its covariates."""
    for role, given in keys.items():
        if given is None or isinstance(given, str):
            continue
        if role in carried.columns:
            raise DataError(f"there is already a column {role!r}; pass {role}={role!r}, or rename it")
        if np.ndim(given) != 1 or len(given) != len(carried):
            raise DataError(
                f"{role} has {np.size(given)} entries but the matrix has {len(carried)} rows; "
                "give one for each row (one row is one curve)"
            )
        carried[role] = pd.Series(given).array
    subject, visit = names["subject"], names["visit"]
    if subject not in carried.columns:
        carried[subject] = np.arange(1, len(carried) + 1)
    if visit not in carried.columns:
        carried[visit] = carried.groupby(subject, dropna=False).cumcount() + 1
    pairs = carried[[subject, visit]].dropna()
    if pairs.duplicated().any():
        who, which = (pairs[name][pairs.duplicated()].tolist()[0] for name in (subject, visit))
        raise DataError(
            f"subject {who!r} has visit {which!r} in more than one row; one row is one curve, "
            f"so give each its own label in column {visit!r}"
        )
    first = [name for name in dict.fromkeys(names.values()) if name in carried.columns]
    return carried[[*first, *(name for name in carried.columns if name not in first)]]
