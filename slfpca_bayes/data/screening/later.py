"""What is doubtful about observations that arrive after the fit."""

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.data.schema import Schema
from slfpca_bayes.data.screening.outliers import far_from_fitted
from slfpca_bayes.data.screening.repeats import coarseness, repeated_rows, tally
from slfpca_bayes.errors import warn

_LEVEL = 0.05  # looser than a fit's, since a forecast may rest on a handful of rows


def screened_values(frame: pd.DataFrame, schema: Schema, visit: Ints, position: Floats) -> Floats:
    """The working values of complete rows, with a warning of far values and of repeated rows."""
    name = schema.columns.value
    values = schema.values_of(frame[name])
    if not len(values):
        return values
    if schema.link:
        schema.link.check(values, f"column {name!r}", frame.index)
    # A fit saved in format 1 has no range; its mean and sd stand in.
    low, high = schema.value_range or schema.user_values(np.array([-3.0, 3.0]))
    if note := far_from_fitted(name, values, frame.index, (low, high)):
        warn(note)
    working = schema.working_values(values)
    chance = coarseness(values) if schema.coarseness is None else schema.coarseness
    if repeats := repeated_rows(tally(visit, position, working), len(values), chance, _LEVEL):
        warn(
            f"{repeats:,} of the {len(values):,} new rows repeat an earlier one. They all count, which makes "
            "intervals too narrow; if rows were exported twice, remove the copies (in Python: "
            "table.drop_duplicates())"
        )
    return working
