"""The decomposition's mean of the recorded values, and where the data fall."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure

from slfpca_bayes.lfpca.bins import bins_of, fitted_rows
from slfpca_bayes.plots.canvas import BLUE, Canvas, Labels, Source, bounds_of, family_of, fit_of, ribbon
from slfpca_bayes.plots.observed import draw_observed_means, observed_means

_CELLS = 8  # along each side of the surface


def _on_the_scale(source: Source, bounds: Any) -> np.ndarray:
    """The decomposition's mean knows nothing of a family, and its band may pass the ends of the scale."""
    family = family_of(source)
    return np.clip(bounds, *family.in_answers(np.array(family.limits)))


def _observed_cells(source: Source, ax: Axes, surface: ContourSet) -> None:
    """The observed means as dots in the surface's colours. A dot's area is inverse to its standard error."""
    fit = fit_of(source)
    if (rows := fitted_rows(fit)).empty:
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
        means["value"],
        cmap=surface.cmap,
        vmin=min(surface.levels),
        vmax=max(surface.levels),
        edgecolors="white",
        clip_on=False,
    )
    ax.set_title("dots: observed means, larger where more precise", fontsize="small", pad=10)


def mean_surface(source: Source, *, axes: Any = None, labels: Labels = None) -> Figure:
    """μ over position and time; or the mean curve, where it has no time or is flat. With observed means."""
    canvas = Canvas(source, axes, labels, size=(5.2, 3.4))
    ax, mean = canvas.axes[0, 0], canvas.fit.to_dataset(times=61)["mu"]
    if "time" in mean.dims:
        heights = _on_the_scale(source, mean.values)
        filled = ax.contourf(mean["position"], mean["time"], heights, levels=14, cmap="cividis")
        canvas.figure.colorbar(filled, ax=ax, label=f"mean {canvas.label('value')}")
        canvas.time_axis(ax.yaxis)
        _observed_cells(source, ax, filled)
    else:
        ribbon(ax, mean["position"], _on_the_scale(source, bounds_of(canvas.fit.marginal_mean("position"))))
        draw_observed_means(ax, canvas.fit, "position")
        ax.set_ylabel(f"mean {canvas.label('value')}")
    ax.set_xlabel(canvas.label("position"))
    return canvas.finish(ax)


def marginal_means(source: Source, *, prob: float = 0.95, axes: Any = None, labels: Labels = None) -> Figure:
    """The mean along position and, where it has one, along time, beside the observed means.

    Both have intervals clustered by subject. The observed means need the rows.
    """
    along = ("position", "time") if fit_of(source).problem.mean.has_time else ("position",)
    canvas = Canvas(source, axes, labels, (1, len(along)), (3.8, 2.9), sharey=True)
    for ax, over in zip(canvas.axes[0], along, strict=True):
        band = canvas.fit.marginal_mean(over, prob=prob, times=61)
        ribbon(ax, band[over], _on_the_scale(source, bounds_of(band)))
        draw_observed_means(ax, canvas.fit, over, prob)
        ax.set_xlabel(canvas.label(over))
        if over == "time":
            canvas.time_axis(ax.xaxis)
    canvas.axes[0, 0].set_ylabel(f"mean {canvas.label('value')}")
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
    canvas.axes[0, 0].stairs(np.histogram(positions, across)[0], across, fill=True, color=BLUE)
    canvas.axes[0, 0].set(xlabel=canvas.label("position"), ylabel="rows")
    if schema.columns.time:
        ax, down = canvas.axes[0, 1], _edges(fit.curves.time, *schema.time_range, 25)
        counts = np.histogram2d(fit.curves.time[rows.curve], positions, (down, across))[0]
        mesh = ax.pcolormesh(
            across, schema.user_times(down), np.ma.masked_equal(counts, 0), cmap="cividis_r", rasterized=True
        )
        canvas.figure.colorbar(mesh, ax=ax, label="rows")
        ax.set_xlabel(canvas.label("position"))
        canvas.time_axis(ax.yaxis)
    return canvas.finish()
