"""The mean of the recorded values, and where the data fall."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure

from slfpca_bayes.arguments import check_prob
from slfpca_bayes.lfpca.bins import bins_of
from slfpca_bayes.plots.canvas import (
    BLUE,
    Canvas,
    Labels,
    Source,
    bounds_of,
    family_of,
    few_positions,
    fit_of,
    fitted_mean,
    is_log,
    on_the_scale,
    posterior_of,
    ribbon,
)
from slfpca_bayes.plots.course import draw_course
from slfpca_bayes.plots.observed import draw_observed_means, observed_means
from slfpca_bayes.posterior.features import band
from slfpca_bayes.prediction.course import row_shares

_CELLS = 8  # along each side of the surface


def draw_mean_curve(canvas: Canvas, ax: Axes, source: Source, prob: float) -> None:
    if model := posterior_of(source):
        bounds: Any = bounds_of(band(model.mean_curve(positions=canvas.positions), prob))
    else:
        bounds = fitted_mean(source, "position", prob, positions=canvas.positions)
    ribbon(ax, canvas.positions, bounds, label=f"fitted, {prob:.0%} band")
    is_typical = is_log(source) and not model
    if not is_typical:
        draw_observed_means(ax, canvas.fit, "position", prob, canvas.rows())
    canvas.position_axis(ax.xaxis)
    ax.set_ylabel(canvas.mean_name(is_typical))


def _observed_cells(canvas: Canvas, ax: Axes, surface: ContourSet) -> None:
    """The observed means as dots in the surface's colours. A dot's area is inverse to its standard error."""
    fit = canvas.fit
    if (rows := canvas.rows()).empty:
        return
    cells = _CELLS * bins_of(rows, "time", _CELLS)
    for cell in np.unique(cells):
        cells[cells == cell] += bins_of(rows[cells == cell], "position", _CELLS)
    means = observed_means(rows, cells, 0.68)
    errors = means["margin"].where(means["margin"] > 0)
    areas = (60 * errors.median() / errors).clip(8, 150).fillna(8)
    ax.scatter(
        means["position"],
        fit.schema.user_times(means["time"].to_numpy()),
        areas,
        family_of(canvas.source).in_answers(means["value"].to_numpy()),
        cmap=surface.cmap,
        vmin=min(surface.levels),
        vmax=max(surface.levels),
        edgecolors="white",
        clip_on=False,
    )
    ax.set_title("dots: observed means, larger where more precise", fontsize="small", pad=10)


def mean_surface(source: Source, *, axes: Any = None, labels: Labels = None) -> Figure:
    """The decomposition's μ over position and time, with observed means.

    Where the mean has no time, this is its curve, as in `marginal_means`. Under a log link the surface is
    of typical values, exp(μ), and has no means beside it.
    """
    canvas = Canvas(source, axes, labels, size=(5.2, 3.4))
    ax, mean = canvas.axes[0, 0], canvas.fit.to_dataset(canvas.positions, times=61)["mu"]
    if "time" not in mean.dims:
        draw_mean_curve(canvas, ax, source, 0.95)
        return canvas.finish(ax)
    heights = on_the_scale(source, mean.values)
    filled = ax.contourf(mean["position"], mean["time"], heights, levels=14, cmap="cividis")
    canvas.figure.colorbar(
        filled, ax=ax, label=canvas.mean_name(True) if is_log(source) else f"mean {canvas.label('value')}"
    )
    canvas.position_axis(ax.xaxis)
    canvas.time_axis(ax.yaxis)
    if not is_log(source):
        _observed_cells(canvas, ax, filled)
    return canvas.finish(ax)


def marginal_means(
    source: Source, *, time: bool = True, prob: float = 0.95, axes: Any = None, labels: Labels = None
) -> Figure:
    """The mean along the position and, where it has one, along the ``time``, beside the observed means.

    A sampled model gives its posterior, which is of the people whom it analysed. A decomposition's bands and
    the observed means' bars are clustered by subject. The observed means need the rows. Under a log link a
    decomposition gives typical values, exp(μ), with no means beside them.
    """
    check_prob(prob)
    has_time = time and fit_of(source).problem.mean.has_time
    size = (3.8, 2.9) if has_time else (5.0, 2.8)
    canvas = Canvas(source, axes, labels, (1, 1 + has_time), size, sharey=True)
    draw_mean_curve(canvas, canvas.axes[0, 0], source, prob)
    if has_time:
        draw_course(canvas, canvas.axes[0, 1], source, prob)
        canvas.axes[0, 1].set_ylabel("")
    return canvas.finish(canvas.axes[0, 0])


def _edges(values: np.ndarray, low: float, high: float, most: int) -> np.ndarray:
    """Bin edges that give rounded values a bin each, so that rounding does not show as stripes."""
    distinct = np.unique(values)
    if len(distinct) > 4 * most or len(distinct) < 2:
        return np.linspace(low, high, most + 1)
    step = max(np.diff(distinct).min(), (high - low) / (4 * most))
    return np.arange(distinct[0] - step / 2, distinct[-1] + step, step)


def observations(source: Source, *, axes: Any = None, labels: Labels = None) -> Figure:
    """Where the rows fall: by position and, with a time, by time and position together."""
    fit = fit_of(source)
    rows, schema = fit.require_rows("a plot of the observations"), fit.schema
    canvas = Canvas(source, axes, labels, (1, 2 if schema.columns.time else 1), (4.0, 2.9))
    positions = schema.user_positions(rows.position)
    across = _edges(positions, *schema.domain, 30)
    counted = canvas.axes[0, 0]
    if (few := few_positions(fit)) is None:
        counted.stairs(np.histogram(positions, across)[0], across, fill=True, color=BLUE)
    else:
        heights = len(positions) * row_shares(fit, few)
        counted.bar(few, heights, max(0.6 * np.diff(few).min(), np.ptp(few) / 100), color=BLUE)
    canvas.position_axis(counted.xaxis)
    counted.set_ylabel("rows")
    if schema.columns.time:
        ax, down = canvas.axes[0, 1], _edges(fit.curves.time, *schema.time_range, 25)
        counts = np.histogram2d(fit.curves.time[rows.curve], positions, (down, across))[0]
        mesh = ax.pcolormesh(
            across,
            schema.user_times(down),
            np.ma.masked_equal(counts, 0),
            cmap="cividis_r",
            vmin=0,
            rasterized=True,
        )
        canvas.figure.colorbar(mesh, ax=ax, label="rows")
        canvas.position_axis(ax.xaxis)
        canvas.time_axis(ax.yaxis)
    return canvas.finish()
