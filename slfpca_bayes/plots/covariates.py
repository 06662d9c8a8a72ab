"""Covariate effects, which are on the latent scale."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from slfpca_bayes.arguments import nearest_hint
from slfpca_bayes.errors import DataError
from slfpca_bayes.plots.canvas import (
    STYLES,
    Canvas,
    Labels,
    both_bands,
    bounds_of,
    effect_axis,
    effect_name,
    is_log,
    panel_grid,
    plain,
    ribbon,
)
from slfpca_bayes.plots.forest import forest, forests
from slfpca_bayes.plots.names import Reading, column_names, readings
from slfpca_bayes.posterior.intervals import BOUNDS
from slfpca_bayes.score_model import ScoreModel

type Terms = str | Sequence[str] | None


def _require_terms(model: ScoreModel, curves: bool = True) -> None:
    if not model.structure.has_terms:
        raise DataError("this model has no effects to plot; give it a `formula`")
    if curves and not model.structure.curve_levels:
        raise DataError("this model has no subject or visit terms; `average_effects` plots the others")


def chosen_readings(model: ScoreModel, terms: Terms, labels: Labels) -> list[Reading]:
    """Of all the columns, or of these terms' or columns'."""
    found = readings(model, labels)
    if terms is None:
        return found
    wanted = [terms] if isinstance(terms, str) else list(terms)
    known = list(dict.fromkeys(name for own in found for name in (own.term, own.name)))
    if unknown := [name for name in wanted if name not in known]:
        raise DataError(f"the model has no term {unknown[0]!r}; {nearest_hint(unknown[0], known)}")
    if not wanted:
        raise DataError("`terms` is empty; leave it out for all of them")
    return [own for own in found if own.term in wanted or own.name in wanted]


def average_effects(
    model: ScoreModel, terms: Terms = None, *, prob: float = 0.95, axes: Any = None, labels: Labels = None
) -> Figure:
    """A forest plot of `ScoreModel.average_effects`, or of some ``terms``, with an axis for each unit.

    Hollow points have intervals that hold zero. An asterisk marks a column that the mean nearly holds. A
    covariate whose sd is far from 1 is shown for a power of ten of its units. Under a log link, and for the
    noise, effects are ratios. ``axes`` may be one for the mean's terms and one for any of the noise.
    """
    _require_terms(model, curves=False)
    chosen, names = chosen_readings(model, terms, labels), column_names(model, labels)
    table = model.average_effects(prob).set_index(["level", "term"])
    table = table.loc[[(own.column.group, own.name) for own in chosen]].reset_index()
    table[list(BOUNDS)] = table[list(BOUNDS)].mul([own.step for own in chosen], axis=0)
    notes = table.get("note", [""] * len(table))
    table["name"] = [names[term] + " *" * bool(note) for term, note in zip(table["term"], notes, strict=True)]
    table["part"] = table["level"] == "noise"
    table["is_ratio"] = table["part"] | is_log(model)
    table["unit"] = [
        ("ratio of noise sds" if is_noise else effect_name(model, labels)) + own.per
        for own, is_noise in zip(chosen, table["part"], strict=True)
    ]
    return forests(model, table, axes, labels).finish()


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
        forest(ax, rows["component"], rows)
        ax.set(yticks=rows["component"], ylim=(len(rows) + 0.6, 0.4), ylabel=f"{level} score")
        ax.set_xlabel(f"effect, {prob:.0%} interval")
        ax.set_title(plain(names[str(term)], 28), fontsize="medium")
    return canvas.finish()


def _at_times(canvas: Canvas, ax: Axes, band: Any) -> None:
    if band.sizes["time"] > len(STYLES):
        raise DataError(f"a panel holds at most {len(STYLES)} times, not {band.sizes['time']}")
    for k, (color, dashes) in zip(range(band.sizes["time"]), STYLES, strict=False):
        when = band.indexes["time"][k]
        text = str(when).removesuffix(" 00:00:00") if canvas.fit.schema.dates else f"{when:g}"
        line: dict[str, Any] = {"linestyle": dashes, "label": f"{canvas.label('time')} = {text}"}
        ribbon(ax, band["position"], bounds_of(band.isel(time=k)), color, **line)


def effect_curves(
    model: ScoreModel,
    terms: Terms = None,
    *,
    time: Any = None,
    prob: float = 0.95,
    axes: Any = None,
    labels: Labels = None,
) -> Figure:
    """The effect of each term, or of some ``terms``, along the position: pointwise and simultaneous bands.

    With a list of times, each has a line and a pointwise band. Units are as in `average_effects`.
    """
    _require_terms(model)
    levels, names = model.structure.curve_levels, column_names(model, labels)
    chosen = [own for own in chosen_readings(model, terms, labels) if own.column.group in levels]
    if not chosen:
        raise DataError("only subject and visit terms have curves; `average_effects` plots the others")
    shape = panel_grid(len(chosen))
    canvas = Canvas(model, axes, labels, shape, (3.3, 2.7) if shape[1] > 2 else (4.1, 2.8))
    bands = {
        (level, whole): model.effect_curves(
            level, positions=canvas.positions, time=time, prob=prob, simultaneous=whole
        )
        for level in {own.column.group for own in chosen}
        for whole in (False, True)
    }
    for own, ax in zip(chosen, canvas.axes.flat, strict=False):
        found = [own.step * bands[own.column.group, whole].sel(term=own.name) for whole in (False, True)]
        pointwise, whole = [each.map(np.exp) for each in found] if is_log(model) else found
        if "time" in pointwise.dims:
            _at_times(canvas, ax, pointwise)
            effect_axis(ax, is_log(model))
        else:
            both_bands(ax, pointwise, whole, prob, is_log(model))
        per = f", per {own.changes[0].amount}" if len(own.changes) == 1 else f",{own.per}"
        ax.set_title(plain(names[own.name] + per * (own.step != 1)), fontsize="medium")
        canvas.position_axis(ax.xaxis)
    for ax in canvas.axes[:, 0]:
        ax.set_ylabel(plain(effect_name(model, labels), 26))
    return canvas.finish(canvas.axes[0, 0])
