"""Covariate effects, which are on the latent scale."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from slfpca_bayes.errors import DataError
from slfpca_bayes.plots.canvas import (
    BLUE,
    GREY,
    STYLES,
    Canvas,
    Labels,
    both_bands,
    bounds_of,
    panel_grid,
    plain,
    ribbon,
    zero_line,
)
from slfpca_bayes.plots.names import column_names
from slfpca_bayes.score_model import ScoreModel


def _require_terms(model: ScoreModel, curves: bool = True) -> None:
    if not model.structure.has_terms:
        raise DataError("this model has no effects to plot; give it a `formula`")
    if curves and not model.structure.curve_levels:
        raise DataError("this model has no subject or visit terms; `average_effects` plots the others")


def _forest(ax: Axes, places: Any, rows: Any) -> None:
    ax.hlines(places, rows["lower"], rows["upper"], color=BLUE)
    faces = [BLUE if clear else "white" for clear in rows["lower"] * rows["upper"] > 0]
    ax.scatter(rows["estimate"], places, c=faces, edgecolors=BLUE, zorder=3)
    ax.axvline(0, color=GREY, linewidth=0.6)


def average_effects(
    model: ScoreModel, *, prob: float = 0.95, axes: Any = None, labels: Labels = None
) -> Figure:
    """A forest plot of `ScoreModel.average_effects`, with a second panel for any terms of the noise.

    Hollow points have intervals that hold zero. An asterisk marks a column that the mean nearly holds.
    """
    _require_terms(model, curves=False)
    table, names = model.average_effects(prob), column_names(model, labels)
    panels = [rows for _, rows in table.groupby(table["level"] == "noise")]
    canvas = Canvas(model, axes, labels, (len(panels), 1), (8.0, 0.9 + 0.4 * len(table) / len(panels)))
    if canvas.own:
        canvas.axes[0, 0].get_gridspec().set_height_ratios([len(rows) for rows in panels])
    for ax, rows in zip(canvas.axes.flat, panels, strict=True):
        places, notes = np.arange(len(rows)), rows.get("note", [""] * len(rows))
        _forest(ax, places, rows)
        marked = [names[term] + " *" * bool(note) for term, note in zip(rows["term"], notes, strict=True)]
        ax.set_yticks(places, [plain(name) for name in marked])
        ax.set_ylim(len(rows) - 0.4, -0.6)
        what = "log noise sd" if "noise" in rows["level"].values else canvas.quantity("latent")
        ax.set_xlabel(f"change in {what}, {prob:.0%} interval")
    return canvas.finish()


def effects(model: ScoreModel, *, prob: float = 0.95, axes: Any = None, labels: Labels = None) -> Figure:
    """A forest plot of each term's effect on each score. Hollow points have intervals that hold zero."""
    _require_terms(model)
    table = model.effects(prob)
    if table.empty:
        raise DataError("the levels of this model's terms have no components; plot `effect_curves` instead")
    groups, names = table.groupby(["level", "term"], sort=False), column_names(model, labels)
    canvas = Canvas(
        model, axes, labels, panel_grid(len(groups)), (2.7, 1.3 + 0.22 * table["component"].max())
    )
    for ax, ((level, term), rows) in zip(canvas.axes.flat, groups, strict=False):
        _forest(ax, rows["component"], rows)
        ax.set(yticks=rows["component"], ylim=(len(rows) + 0.6, 0.4), ylabel=f"{level} score")
        ax.set_xlabel(f"effect, {prob:.0%} interval")
        ax.xaxis.set_major_locator(MaxNLocator(3))
        ax.set_title(plain(names[str(term)], 28), fontsize="medium")
    return canvas.finish()


def _at_times(canvas: Canvas, ax: Axes, band: Any) -> None:
    if band.sizes["time"] > len(STYLES):
        raise DataError(f"a panel holds at most {len(STYLES)} times, not {band.sizes['time']}")
    for k, (color, dashes) in zip(range(band.sizes["time"]), STYLES, strict=False):
        when = band.indexes["time"][k]
        text = str(when).removesuffix(" 00:00:00") if canvas.fit.schema.dates else f"{when:g}"
        line = {"linestyle": dashes, "label": f"{canvas.label('time')} = {text}"}
        ribbon(ax, band["position"], bounds_of(band.isel(time=k)), color, **line)


def effect_curves(
    model: ScoreModel, *, time: Any = None, prob: float = 0.95, axes: Any = None, labels: Labels = None
) -> Figure:
    """Each term's effect along the position, with pointwise and simultaneous bands.

    With a list of times, each has a line and a pointwise band.
    """
    _require_terms(model)
    structure = model.structure
    count = sum(len(structure.regressors.columns[level]) for level in structure.curve_levels)
    shape = panel_grid(count)
    canvas = Canvas(model, axes, labels, shape, (3.3, 2.7) if shape[1] > 2 else (4.6, 3.0))
    panels, names = iter(canvas.axes.flat), column_names(model, labels)
    for level in structure.curve_levels:
        pointwise, whole = (
            model.effect_curves(level, time=time, prob=prob, simultaneous=s) for s in (False, True)
        )
        for term, ax in zip(pointwise["term"].values, panels, strict=False):
            if "time" in pointwise.dims:
                _at_times(canvas, ax, pointwise.sel(term=term))
            else:
                both_bands(ax, pointwise.sel(term=term), whole.sel(term=term), prob)
            zero_line(ax)
            ax.set_title(f"{plain(names[term])}\n({level} level)", fontsize="medium")
            ax.set_xlabel(canvas.label("position"))
    for ax in canvas.axes[:, 0]:
        ax.set_ylabel(canvas.quantity("latent", "change in "))
    return canvas.finish(canvas.axes[0, 0])
