"""The plain means of the rows, with intervals clustered by subject, to stand beside a fitted mean."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import stats

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.decomposition import Decomposition
from slfpca_bayes.plots.canvas import GREY

_MOST_DISTINCT = 30  # positions or times that each get a mean of their own
_BINS, _FEWEST_BINS, _ROWS_A_BIN = 20, 4, 30
_FEWEST_SUBJECTS = 5  # a mean of fewer has an interval so wide that it would flatten the figure


def fitted_rows(fit: Decomposition) -> pd.DataFrame:
    """Each row's ``subject``, ``position``, numeric ``time`` and ``value``; none if the fit kept no rows."""
    if (rows := fit.rows) is None:
        return pd.DataFrame(columns=["subject", "position", "time", "value"], dtype=float)
    return pd.DataFrame(
        {
            "subject": fit.curves.subject[rows.curve],
            "position": fit.schema.user_positions(rows.position),
            "time": fit.curves.time[rows.curve],
            "value": fit.schema.answers(rows.value),
        }
    )


def _effective_count(sizes: Floats) -> float:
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
    fewest_subjects = min(_FEWEST_SUBJECTS, 0.75 * _effective_count(table.sum().to_numpy()))
    ends, sizes = [], np.zeros(table.shape[1])
    for cell, own in zip(table.index, table.to_numpy(), strict=True):
        sizes += own
        if _effective_count(sizes) >= fewest_subjects and sizes.sum() >= fewest_rows:
            ends.append(cell)
            sizes[:] = 0
    return np.searchsorted(np.array(ends[:-1]), cells)


def observed_means(rows: pd.DataFrame, bins: Ints, prob: float) -> pd.DataFrame:
    """Each bin's mean ``position``, ``time`` and ``value``, and the ``margin`` of the value's interval.

    The variance is the sandwich by subject with Bell and McCaffrey's correction. The t law counts subjects of
    unequal sizes as fewer. A bin of one subject has no margin.
    """
    means = rows.groupby(bins)[["position", "time", "value"]].mean()
    margins = []
    for _, own in rows.groupby(bins):
        residuals = (own["value"] - own["value"].mean()).groupby(own["subject"])
        shares = residuals.size() / len(own)
        variance = ((residuals.sum() / len(own)) ** 2 / (1 - shares)).sum() if len(shares) > 1 else np.nan
        freedom = max(_effective_count(residuals.size().to_numpy()) - 1, 1)
        margins.append(stats.t.ppf((1 + prob) / 2, freedom) * np.sqrt(variance))
    return means.assign(margin=margins)


def draw_observed_means(
    ax: Axes,
    fit: Decomposition,
    over: str,
    prob: float = 0.95,
    rows: pd.DataFrame | None = None,
    *,
    shift: float = 0.0,
    color: str = GREY,
    **points: Any,
) -> None:
    """Points and bars along ``"position"`` or ``"time"``, for some ``rows`` or by default all the fit's.

    ``shift`` moves them along the axis, to keep groups' bars apart. Bars end at the extreme values.
    """
    rows = fitted_rows(fit) if rows is None else rows
    if rows.empty:
        return
    means = observed_means(rows, bins_of(rows, over), prob)
    places = means[over].to_numpy() + shift
    places = fit.schema.user_times(places) if over == "time" else places
    ends = means["value"].to_numpy() + np.outer([-1, 1], means["margin"])
    lower, upper = ends.clip(rows["value"].min(), rows["value"].max())
    ax.vlines(places, lower, upper, color, linewidth=0.8, alpha=0.7)
    points = {"label": f"observed mean, {prob:.0%} interval"} | points
    ax.scatter(places, means["value"], 14, facecolors="white", edgecolors=color, zorder=3, **points)
