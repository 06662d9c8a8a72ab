"""Subject and visit labels: coded as integers, ordered, and matched between tables."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Ints
from slfpca_bayes.errors import DataError
from slfpca_bayes.tables.spelling import loose_spelling, plain_spelling

_EXACT_INTEGERS = 2**53


def label_key(label: Any) -> str:
    """The text by which labels are matched, so that 7, 7.0 and "7" agree and "007" differs.

    One table may hold as numbers what the next holds as text; a person must not become a stranger.
    """
    if isinstance(label, str):
        return label
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    if isinstance(label, datetime.date | np.datetime64):
        return pd.Timestamp(label).tz_localize(None).isoformat(sep=" ").removesuffix(" 00:00:00")
    return str(label)


def shown(label: Any) -> str:
    """A label as it appears in a message."""
    return repr(str(label)) if isinstance(label, str) else label_key(label)


def _plain(labels: pd.Index) -> pd.Index:
    """Distinct labels as numbers, dates without a zone, or text: the types that a file can hold."""
    if not isinstance(labels.dtype, np.dtype | pd.DatetimeTZDtype) or labels.dtype == object:
        items = labels.tolist()
        if items and all(type(item) is datetime.date for item in items):
            items = pd.to_datetime(items)
        labels = pd.Index(items, tupleize_cols=False)
    if isinstance(labels.dtype, pd.DatetimeTZDtype):
        local = labels.tz_localize(None)
        # Only an hour repeated when the clocks go back needs its offset to stay distinct.
        return local if local.is_unique else pd.Index([label.isoformat() for label in labels])
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iufM":
        whole = labels.dtype.kind == "f" and bool(np.all((labels % 1 == 0) & (abs(labels) < _EXACT_INTEGERS)))
        return labels.astype(np.int64) if whole else labels
    return pd.Index([label_key(label) for label in labels], dtype="str")


def encode(labels: pd.Series) -> tuple[Ints, pd.Index]:
    """Codes into the distinct labels, with −1 where the label is missing or blank."""
    try:
        codes, distinct = pd.factorize(labels)
    except TypeError:
        raise DataError(f"column {labels.name!r} holds lists or the like; give one label a row") from None
    if distinct.dtype.kind == "f" and np.isinf(distinct).any():
        row = labels.index[np.isin(codes, np.flatnonzero(np.isinf(distinct)))][0]
        raise DataError(f"column {labels.name!r} is infinite in row {row}; correct or remove such rows")
    distinct = _plain(pd.Index(distinct))
    if distinct.dtype == "str":
        merged, distinct = pd.factorize(distinct.where(distinct.str.strip() != ""))
        if len(distinct) < len(merged):
            codes = np.append(merged, -1)[codes]
    return codes.astype(np.int64, copy=False), distinct


def encode_spellings(labels: pd.Series) -> tuple[Ints, pd.Index]:
    """As `encode`, for labels that are all there. A label with several spellings takes its plain one."""
    codes, distinct = encode(labels)
    if distinct.dtype != "str":
        return codes, distinct
    plain = pd.Index([plain_spelling(label) for label in distinct], dtype="str")
    merged, distinct = pd.factorize(distinct.where(~plain.duplicated(keep=False), plain))
    return merged[codes], distinct


def lookalikes(labels: pd.Index, codes: Ints, owner: Ints, *, keep_zeros: bool) -> list[tuple[int, int]]:
    """The pairs of places in ``codes`` that have one owner, and labels that differ but may be one."""
    if labels.dtype != "str":
        return []
    loose = pd.factorize(
        np.array([loose_spelling(label, keep_zeros=keep_zeros) for label in labels], object)
    )[0]
    _, first, group = np.unique(owner * len(labels) + loose[codes], return_index=True, return_inverse=True)
    later = np.flatnonzero(first[group] != np.arange(len(codes)))
    return list(zip(first[group[later]].tolist(), later.tolist(), strict=True))


def ranks(labels: pd.Index) -> Ints:
    """Each distinct label's place in order. Text is in natural order: "day2" comes before "day10"."""
    if labels.dtype != "str":
        return np.argsort(np.argsort(labels.to_numpy()))

    def natural(text: str) -> tuple[list[Any], str]:
        parts = re.split(r"([0-9]+)", text)
        return [int(part) if k % 2 else part for k, part in enumerate(parts)], text

    keys = [natural(label) for label in labels]
    return np.argsort(sorted(range(len(keys)), key=keys.__getitem__)).astype(np.int64)


def as_array(labels: pd.Index) -> np.ndarray:
    """Labels as an xarray coordinate."""
    return labels.to_numpy(dtype=object) if labels.dtype == "str" else labels.to_numpy()
