"""The plain means of the rows, with intervals clustered by subject, to stand beside a fitted mean."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import stats

from slfpca_bayes.arrays import Ints
from slfpca_bayes.decomposition import Decomposition
from slfpca_bayes.lfpca.bins import bins_of, effective_count, fitted_rows
from slfpca_bayes.plots.canvas import GREY, error_bars


def observed_means(rows: pd.DataFrame, bins: Ints, prob: float) -> pd.DataFrame:
    """Each bin's mean ``position``, ``time`` and ``value``, and the ``margin`` of the value's interval.

    The variance is the sandwich by subject with Bell and McCaffrey's correction. The t law counts subjects of
    unequal sizes as fewer. A bin of one subject has no margin. Rates weigh as their ``exposure`` does.
    """
    exposure = rows.get("exposure", pd.Series(1.0, rows.index))
    means = rows.groupby(bins)[["position", "time"]].mean()
    means["value"] = (exposure * rows["value"]).groupby(bins).sum() / exposure.groupby(bins).sum()
    margins = []
    for cell, own in rows.assign(exposure=exposure).groupby(bins):
        weights = own["exposure"] / own["exposure"].sum()
        residuals = (weights * (own["value"] - means["value"][cell])).groupby(own["subject"])
        shares = weights.groupby(own["subject"]).sum()
        variance = (residuals.sum() ** 2 / (1 - shares)).sum() if len(shares) > 1 else np.nan
        freedom = max(effective_count(shares.to_numpy()) - 1, 1)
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
    error_bars(ax, places, lower, upper, color, linewidth=0.8, alpha=0.7)
    points = {"label": "observed mean"} | points
    ax.scatter(places, means["value"], 14, facecolors="white", edgecolors=color, zorder=3, **points)
