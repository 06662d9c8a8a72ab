"""Predictive checks that suit curves."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from slfpca_bayes.checks.residuals import share_table
from slfpca_bayes.checks.runs import lag_correlations, residual_correlations
from slfpca_bayes.errors import DataError
from slfpca_bayes.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    Canvas,
    Labels,
    answer_label,
    bounds_of,
    effect_axis,
    few_positions,
    in_percent,
    plain,
    ribbon,
)
from slfpca_bayes.score_model import ScoreModel

_SIZE = (4.6, 3.1)
_MOST_POINTS = 4000


def residuals(model: ScoreModel, *, axes: Any = None, labels: Labels = None) -> Figure:
    """Leave-one-out residuals by position. Their mean should stay near 0, and 95% within ±1.96."""
    table, canvas = model.residuals(), Canvas(model, axes, labels, size=_SIZE)
    ax, shown = canvas.axes[0, 0], table.sample(min(len(table), _MOST_POINTS), random_state=0)
    is_few = few_positions(model.fit) is not None
    groups = table.groupby("position" if is_few else pd.cut(table["position"].rank(), 20), observed=True)
    where = groups["position"].mean()
    ax.plot(shown["position"], shown["z"], ".", color=GREY, alpha=0.25, markersize=3, rasterized=True)
    ax.plot(where, groups["z"].mean(), color=BLUE, linewidth=2, label="mean")
    for share, name in ((0.025, "middle 95%"), (0.975, None)):
        ax.plot(where, groups["z"].quantile(share), "--", color=ORANGE, linewidth=2, label=name)
    for level in (-1.96, 0, 1.96):
        ax.axhline(level, color="black", linewidth=0.6)
    unit = "in predictive sds" if model.structure.family.is_exact else "as a normal score"
    canvas.position_axis(ax.xaxis)
    ax.set_ylabel(f"residual, {unit}")
    return canvas.finish(ax)


def subject_coverage(
    model: ScoreModel, *, prob: float = 0.95, axes: Any = None, labels: Labels = None
) -> Figure:
    """The share of each subject's rows inside their leave-one-out intervals, beside the range of chance."""
    table, canvas = model.residuals(), Canvas(model, axes, labels, size=_SIZE)
    groups = (table["z"].abs() < stats.norm.ppf((1 + prob) / 2)).groupby(table["subject"])
    ax, sizes = canvas.axes[0, 0], groups.size()
    counts = np.arange(max(1, int(0.9 * sizes.min())), int(1.05 * sizes.max()) + 2)
    lower, upper = np.array(stats.binom.interval(0.95, counts, prob)) / counts
    ax.fill_between(counts, lower, upper, color=GREY, alpha=0.2, linewidth=0, label="95% range of chance")
    ax.axhline(prob, color="black", linewidth=0.6)
    ax.plot(
        sizes,
        groups.mean(),
        "o",
        color=BLUE,
        alpha=0.6,
        markersize=3.5,
        label="one subject",
    )
    ax.set(xlabel="rows", ylabel=f"inside the {prob:.0%} interval")
    in_percent(ax.yaxis)
    return canvas.finish(ax)


def lag_correlation(model: ScoreModel, *, axes: Any = None, labels: Labels = None) -> Figure:
    """The correlation of consecutive visits' residuals, in the data and as the model would have it."""
    table = lag_correlations(model.draws)
    if not len(table):
        raise DataError("this check needs consecutive visits of a subject, and the fit has too few")
    canvas = Canvas(model, axes, labels, size=_SIZE)
    ax, edges = canvas.axes[0, 0], np.histogram_bin_edges(table.to_numpy(), 40)
    ax.hist(table["replicated"], edges, color=GREY, alpha=0.4, label="under the model")
    ax.hist(
        table["observed"], edges, histtype="step", color=BLUE, linewidth=2, hatch="//", label="in the data"
    )
    ax.set(xlabel="correlation of consecutive visits' residuals", ylabel="posterior draws")
    return canvas.finish(ax)


def visit_correlation(
    model: ScoreModel, *, most: int = 10, prob: float = 0.95, axes: Any = None, labels: Labels = None
) -> Figure:
    """The model's correlation of visits up to ``most`` typical gaps apart, beside the residuals' own.

    A fit without rows shows the residuals' only under the Gaussian family, and otherwise the model's alone.
    """
    fit, pace = model.fit, model.fit.problem.pace
    if "visit" not in fit.levels:
        raise DataError("the single-level model has no visits to correlate")
    if not isinstance(most, int | np.integer) or most < 2:
        raise DataError(f"`most` must be a whole number of at least 2, not {most!r}")
    has_residuals = fit.rows is not None or model.structure.family.is_exact
    seen = residual_correlations(model.draws, most).dropna() if has_residuals else pd.DataFrame({"lag": []})
    gap = pace.gap if pace else 1.0
    lags = np.linspace(
        min([gap, *seen["lag"]]), max([2 * gap, *seen["lag"]]) if len(seen) else most * gap, 60
    )
    band, canvas = model.visit_correlation(lags, prob), Canvas(model, axes, labels, size=_SIZE)
    ax = canvas.axes[0, 0]
    ribbon(ax, lags, bounds_of(band), label=f"model, {prob:.0%} band")
    if len(seen):
        margin = stats.norm.ppf((1 + prob) / 2) * seen["sd"]
        ax.errorbar(
            seen["lag"], seen["estimate"], margin, fmt="o", color=ORANGE, markersize=4, label="residuals"
        )
    effect_axis(ax)
    ax.set_ylim(np.clip(ax.get_ylim(), -1, 1))
    clock = canvas.label("time" if fit.schema.columns.time else "visit") + ", in days" * fit.schema.dates
    ax.set(xlabel=f"gap ({clock})" if pace else "visits apart", ylabel="correlation of two visits")
    return canvas.finish(ax)


def answer_shares(model: ScoreModel, *, axes: Any = None, labels: Labels = None) -> Figure:
    """Each answer's share of the rows, beside the share predicted from each subject's other rows.

    A value with many distinct answers is pooled in ranges, of which a bound has its own.
    """
    table, family = share_table(model.draws), model.structure.family
    names = [answer_label(model, code) for code in family.categories] or table["answer"]
    canvas = Canvas(model, axes, labels, size=_SIZE)
    ax, places = canvas.axes[0, 0], np.arange(len(table))
    ax.bar(places, table["observed"], 0.75, color=BLUE, alpha=0.45, label="observed")
    ax.plot(places, table["predicted"], "D", color=ORANGE, markersize=5, label="predicted")
    is_crowded = len(names) * (max(map(len, names)) + 1) > 45
    slant = (
        {"rotation": 45, "ha": "right", "rotation_mode": "anchor", "fontsize": "small"} if is_crowded else {}
    )
    ax.set_xticks(places, [plain(name, 18) for name in names], **slant)
    ax.set(xlabel=canvas.label("value"), ylabel="share of the rows")
    in_percent(ax.yaxis)
    return canvas.finish(ax)
