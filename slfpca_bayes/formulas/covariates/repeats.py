"""A form that was answered twice, which makes a subject's or a visit's covariate look like a finer one."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.covariates.values import describe
from slfpca_bayes.tables.frames import Table

_FEW = 0.25  # of the units; a covariate that changes within more is what it seems


def first_change(ends: pd.DataFrame, changes: np.ndarray, labels: Sequence[str] | None) -> tuple[str, str]:
    """The kind of unit, and the first that changes with its two values. ``ends`` has each one's extremes."""
    key, values = next(ends[changes].iterrows())
    unit, key = ("visit", key) if isinstance(key, tuple) else ("subject", (key, None))
    both = " and ".join(repr(labels[int(value)]) if labels else f"{value:.10g}" for value in values)
    return unit, f"{describe(key)} ({both})"


def repeated_form(
    name: str, ends: pd.DataFrame, changes: np.ndarray, labels: Sequence[str] | None
) -> str | None:
    """The repeat, with its remedy, if few units have one."""
    if changes.sum() > max(1, _FEW * len(ends)):
        return None
    unit, example = first_change(ends, changes, labels)
    return (
        f"{name!r} would be a {unit} covariate, but {changes.sum():,} of {len(ends):,} {unit}s have it "
        f"twice, such as {example}; if a form was answered twice, keep one answer"
    )


def refuse_unplaced(repeats: Mapping[str, str], tables: Sequence[Table], position: str) -> None:
    """Refuse row covariates that are such only by a repeat, in a table that has no rows to match."""
    for name, repeat in repeats.items():
        if any(name in table and position not in table for table in tables):
            raise DataError(f"covariate {repeat}")
