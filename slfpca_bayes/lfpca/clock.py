"""The clock on which a subject's visits are correlated: their time, or else their labels."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats
from slfpca_bayes.data.curves import Curves
from slfpca_bayes.data.schema import Schema, time_numbers
from slfpca_bayes.errors import DataError
from slfpca_bayes.estimators.moments import Problem


def label_times(keys: Sequence[str | None]) -> Floats:
    """Visit labels that are numbers as they are, dates in days, and NaN for any other."""
    codes, distinct = pd.factorize(pd.Series(keys, dtype=object))
    labels = pd.Series(distinct, dtype="str")
    numbers = pd.to_numeric(labels, errors="coerce").to_numpy(float, na_value=np.nan)
    dated = labels.where(labels.str.match(r"\d{4}-\d\d-\d\d"))
    days = time_numbers(pd.to_datetime(dated, errors="coerce", format="ISO8601", utc=True))
    return np.append(np.where(np.isfinite(numbers), numbers, days), np.nan)[codes]


def fitted_clock(schema: Schema, curves: Curves) -> Floats:
    """In the user's unit; all zero where nothing says when the visits were."""
    if schema.columns.time or not schema.columns.visit:
        return curves.time
    times = label_times(curves.visit_keys)
    return times if np.isfinite(times).all() else np.zeros(len(times))


def require_clock(problem: Problem, schema: Schema) -> None:
    """Refuse ``serial=True`` where visits cannot be placed in time."""
    if problem.kind == "single-level":
        raise DataError("serial=True correlates a subject's visits, and the single-level model has none")
    if not problem.pace:
        raise DataError(
            f"serial=True needs to know when the visits were, and the labels in {schema.columns.visit_key!r} "
            "are not all numbers or dates; name a `time` column in sb.fit, or use such labels"
        )
