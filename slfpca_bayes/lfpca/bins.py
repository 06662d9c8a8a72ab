"""The fitted rows as a plain table, and in bins along the position or the time."""

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.lfpca.record import Fitted

_MOST_DISTINCT = 30  # positions or times that each get a mean of their own
_BINS, _FEWEST_BINS, _ROWS_A_BIN = 20, 4, 30
_FEWEST_SUBJECTS = 5  # a mean of fewer has an interval so wide that it would flatten the figure


def fitted_rows(fit: Fitted) -> pd.DataFrame:
    """Each row's ``subject``, ``position``, numeric ``time``, ``value`` and ``exposure``, if it kept rows."""
    if (rows := fit.rows) is None:
        return pd.DataFrame(columns=["subject", "position", "time", "value", "exposure"], dtype=float)
    return pd.DataFrame(
        {
            "subject": fit.curves.subject[rows.curve],
            "position": fit.schema.user_positions(rows.position),
            "time": fit.curves.time[rows.curve],
            "value": fit.schema.answers(rows.value),
            "exposure": np.exp(fit.schema.value_unit * rows.offsets),
        }
    )


def effective_count(sizes: Floats) -> float:
    """How many subjects of one size would give as precise a mean as subjects of these ``sizes``."""
    return float(sizes.sum() ** 2 / (sizes**2).sum())


def bins_of(rows: pd.DataFrame, over: str, most: int | None = None) -> Ints:
    """Each row's bin: a distinct value or an even stretch, joined with the next while it holds too little."""
    distinct, cells = np.unique(rows[over], return_inverse=True)
    if len(distinct) > (most or _MOST_DISTINCT):
        count = int(np.clip(len(rows) // _ROWS_A_BIN, _FEWEST_BINS, most or _BINS))
        cells = np.digitize(rows[over], np.linspace(distinct[0], distinct[-1], count + 1)[1:-1])
    table = pd.crosstab(cells, rows["subject"].to_numpy())
    fewest_rows = min(_ROWS_A_BIN, len(rows) / len(table) / 2)
    fewest_subjects = min(_FEWEST_SUBJECTS, 0.75 * effective_count(table.sum().to_numpy()))
    ends = []
    sizes = np.zeros(table.shape[1])
    for cell, own in zip(table.index, table.to_numpy(), strict=True):
        sizes += own
        if effective_count(sizes) >= fewest_subjects and sizes.sum() >= fewest_rows:
            ends.append(cell)
            sizes[:] = 0
    return np.searchsorted(np.array(ends[:-1]), cells)
