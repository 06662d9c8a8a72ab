"""Change over the study: the population's mean along the time, and people's own lines."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from slfpca_bayes.arguments import check_prob
from slfpca_bayes.arrays import Floats, Ints, Seed
from slfpca_bayes.errors import DataError
from slfpca_bayes.outcomes.traits.draws import trait_draws
from slfpca_bayes.plots.canvas import (
    BLUE,
    GREY,
    STYLES,
    Canvas,
    Labels,
    Source,
    fit_of,
    fitted_mean,
    is_log,
    plain,
    posterior_of,
    ratio_axis,
    ribbon,
    spread,
)
from slfpca_bayes.plots.groups import Groups, group_rows, group_settings, setting_title
from slfpca_bayes.plots.names import value_text, visit_word
from slfpca_bayes.plots.observed import draw_observed_means
from slfpca_bayes.plots.people import named_subjects
from slfpca_bayes.posterior.intervals import band
from slfpca_bayes.posterior.trend import why_no_trend
from slfpca_bayes.prediction.course import Course
from slfpca_bayes.score_model import ScoreModel

_MOST_LINES = 100
_DRAWS = 100  # each costs a pass over the data, and their mean is within a tenth of a posterior sd
_BREAK = 0.3  # of the study: no line is drawn across a longer stretch without visits, if there are others


def _require_time(source: Source) -> None:
    if not fit_of(source).schema.columns.time:
        raise DataError("this figure needs a time; name a `time` column in sb.fit")


def can_set_covariates(model: ScoreModel) -> bool:
    """A mean with some columns set may need the rows to average over."""
    return model.fit.rows is not None or not model.structure.regressors.columns["row"]


def _stretches(times: Floats, all_times: Floats) -> list[Ints]:
    """The places in ``times``, divided at the study's long breaks."""
    distinct = np.unique(all_times)
    gaps = np.diff(distinct)
    is_break = gaps > max(_BREAK * gaps.sum(), 3 * np.median(gaps)) if len(gaps) else gaps > 0
    stretch = np.searchsorted(distinct[1:][is_break], times, side="right")
    return [np.flatnonzero(stretch == k) for k in np.unique(stretch)]


def draw_course(
    canvas: Canvas,
    ax: Axes,
    source: Source,
    prob: float,
    at: Mapping[str, Any] | None = None,
    color: str = BLUE,
    **line: Any,
) -> None:
    """The mean and the observed means, of everyone or of the group that ``at`` sets."""
    fit, model = canvas.fit, posterior_of(source)
    model = model if model is not None and can_set_covariates(model) else None
    is_typical = is_log(source) and model is None
    if model is not None:
        course = Course.of(model.draws, at)
        times, bounds = course.times, band(course.means, prob)
    else:
        times = fit.schema.time_grid(61)
        bounds = fitted_mean(source, "time", prob, times=61)
    for own in _stretches(times, fit.curves.time):
        ribbon(ax, fit.schema.user_times(times[own]), bounds[:, own], color, is_few=len(times) < 5, **line)
        line["label"] = None
    if fit.rows is not None and not is_typical:
        rows = group_rows(canvas, model, at) if model and at else canvas.rows()
        for k, own in enumerate(_stretches(rows["time"].to_numpy(), fit.curves.time)):
            points: dict[str, Any] = {"color": color} if at else {}
            points |= {"label": None} if at or k else {}
            draw_observed_means(ax, fit, "time", prob, rows.iloc[own], **points)
    canvas.time_axis(ax.xaxis)
    ax.set_ylabel(canvas.mean_name(is_typical))


def over_time(
    source: Source, by: Groups = None, *, prob: float = 0.95, axes: Any = None, labels: Labels = None
) -> Figure:
    """The population's mean along the time, with its pointwise band, beside the observed means.

    A sampled model's is averaged over the rows' positions and over the covariates, but one that nearly
    follows from the time, such as "after", changes with it. ``by`` draws a line for each value of one
    covariate, as in `mean_curves`. The observed means are of those who answered, so dropout moves them.
    """
    check_prob(prob)
    _require_time(source)
    canvas = Canvas(source, axes, labels, size=(5.0, 2.8))
    ax = canvas.axes[0, 0]
    if by is None:
        draw_course(canvas, ax, source, prob, label=f"fitted, {prob:.0%} band")
    else:
        if not isinstance(source, ScoreModel) or not can_set_covariates(source):
            raise DataError("`by` needs a sampled ScoreModel whose fit has its rows")
        lines, panels = group_settings(source, by)
        if panels != [{}]:
            raise DataError("`by` takes one column here")
        for setting, (color, dashes) in zip(lines, STYLES, strict=False):
            name = setting_title(canvas, setting)
            draw_course(canvas, ax, source, prob, setting, color, linestyle=dashes, label=name)
    return canvas.finish(ax)


def _own_trends(model: ScoreModel, seed: Seed) -> pd.DataFrame:
    """The two ends of each subject's straight line on the latent scale, with any logarithm undone."""
    traits = trait_draws(model.draws.thinned(_DRAWS), ["level()", "trend()"], None, seed)
    level, slope = traits.mean(("chain", "draw")).values.T
    curves = model.fit.curves
    times = pd.Series(curves.time).groupby(curves.subject).agg(["min", "mean", "max"])
    # A level takes the population's part at the rows' mean time, and the line at the subject's own.
    elapsed = times["mean"] - np.average(curves.time, weights=model.fit.visits.count)
    middle = level + model.trend()["estimate"].iloc[0] * elapsed
    ends = [
        pd.DataFrame({"time": times[end], "value": middle + slope * (times[end] - times["mean"])})
        for end in ("min", "max")
    ]
    points = pd.concat(ends).rename_axis("subject").reset_index()
    return points.assign(value=np.exp(points["value"])) if is_log(model) else points


def _draw_lines(
    canvas: Canvas, ax: Axes, points: pd.DataFrame, faint: Ints, named: Ints, **line: Any
) -> None:
    schema, lines = canvas.fit.schema, dict(list(points.groupby("subject")))
    for i, (color, dashes) in zip(named, STYLES, strict=False):
        name = plain(f"{canvas.label('subject')} {value_text(canvas.fit.curves.subjects[i])}")
        times = schema.user_times(lines[i]["time"].to_numpy())
        ax.plot(times, lines[i]["value"], color=color, linestyle=dashes, label=name, **line)
    others = [
        np.column_stack(
            [ax.convert_xunits(schema.user_times(lines[i]["time"].to_numpy())), lines[i]["value"]]
        )
        for i in faint
    ]
    ax.add_collection(LineCollection(others, colors=GREY, alpha=0.18, linewidths=0.6, zorder=1))
    ax.autoscale_view()
    canvas.time_axis(ax.xaxis)


def subject_lines(
    source: Source,
    subjects: int | Sequence[Any] = 4,
    *,
    random_seed: Seed = 0,
    axes: Any = None,
    labels: Labels = None,
) -> Figure:
    """Each subject's mean answer on each visit; and beside it, for a model with a trend, their own trends.

    ``subjects`` is a count or a list of up to six labels, which are coloured and named. Up to 100 others are
    grey. A trend is the posterior mean of the subject's straight line, on the latent scale.
    """
    _require_time(source)
    fit, model = fit_of(source), posterior_of(source)
    fit.require_rows("a plot of people's own lines")
    trending = None if model is None or why_no_trend(model.structure) else model
    canvas = Canvas(source, axes, labels, (1, 1 + bool(trending)), (3.9, 2.9))
    rows = canvas.rows()
    sums = rows.assign(value=rows["value"] * rows["exposure"]).groupby(["subject", "time"]).sum()
    means = (sums["value"] / sums["exposure"]).reset_index(name="value")
    by_level = means.groupby("subject")["value"].agg(["mean", "size"]).sort_values("mean", ascending=False)
    if isinstance(subjects, int):
        well_seen = by_level.index[by_level["size"] >= by_level["size"].median()].to_numpy()
        trim = len(well_seen) // 10
        named = spread(well_seen[trim : len(well_seen) - trim], subjects)
    else:
        named = named_subjects(fit, subjects)
    if not 1 <= len(named) <= len(STYLES):
        raise DataError(f"`subjects` must count or list 1 to {len(STYLES)} subjects")
    faint = np.setdiff1d(spread(by_level.index.to_numpy(), _MOST_LINES), named)
    observed = canvas.axes[0, 0]
    _draw_lines(canvas, observed, means, faint, named, marker=".", markersize=4, linewidth=1.1)
    observed.set_title(f"observed mean of each {visit_word(fit)}", fontsize="medium")
    observed.set_ylabel(canvas.quantity())
    if trending:
        fitted = canvas.axes[0, 1]
        _draw_lines(canvas, fitted, _own_trends(trending, random_seed), faint, named, linewidth=2)
        fitted.set_title("fitted straight lines", fontsize="medium")
        fitted.set_ylabel(canvas.mean_name(True) if is_log(source) else canvas.quantity("latent"))
        if is_log(source):
            ratio_axis(fitted, "y")
        if trending.structure.family.is_linear:
            fitted.set_ylim(observed.get_ylim())
    return canvas.finish(observed)
