"""Covariate effects."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from slfpca_bayes.errors import DataError
from slfpca_bayes.plots.canvas import BLUE, GREY, Canvas, Labels, bounds_of, ribbon, zero_line
from slfpca_bayes.score_model import ScoreModel

_ACROSS = 4


def _grid(model: ScoreModel) -> tuple[int, int]:
    """A panel for each design column, since each has its own unit."""
    count = sum(len(model.structure.regressors.columns[level]) for level in model.structure.curve_levels)
    if not count:
        raise DataError("this model has no effects to plot; give it a `subject_formula` or a `visit_formula`")
    rows = -(-count // _ACROSS)
    return rows, -(-count // rows)


def effects(model: ScoreModel, *, prob: float = 0.95, axes: Any = None, labels: Labels = None) -> Figure:
    """A forest plot of each term's effect on each score. Hollow points have intervals that hold zero."""
    shape, table = _grid(model), model.effects(prob)
    canvas = Canvas(model, axes, labels, shape, (2.7, 1.3 + 0.22 * table["component"].max()))
    for ax, ((level, term), rows) in zip(
        canvas.axes.flat, table.groupby(["level", "term"], sort=False), strict=False
    ):
        ax.hlines(rows["component"], rows["lower"], rows["upper"], color=BLUE)
        faces = [BLUE if clear else "white" for clear in rows["lower"] * rows["upper"] > 0]
        ax.scatter(rows["estimate"], rows["component"], c=faces, edgecolors=BLUE, zorder=3)
        ax.axvline(0, color=GREY, linewidth=0.6)
        ax.set(yticks=rows["component"], ylim=(len(rows) + 0.6, 0.4), ylabel=f"{level} score")
        ax.set_xlabel(f"effect, {prob:.0%} interval")
        ax.xaxis.set_major_locator(MaxNLocator(3))
        ax.set_title(canvas.text(term), fontsize="medium")
    return canvas.finish()


def effect_curves(
    model: ScoreModel, *, time: Any = None, prob: float = 0.95, axes: Any = None, labels: Labels = None
) -> Figure:
    """Each term's effect along the position, with pointwise and simultaneous bands."""
    canvas = Canvas(model, axes, labels, _grid(model), (2.9, 2.5))
    panels = iter(canvas.axes.flat)
    for level in model.structure.curve_levels:
        pointwise, whole = (
            model.effect_curves(level, time=time, prob=prob, simultaneous=s) for s in (False, True)
        )
        for term, ax in zip(pointwise["term"].values, panels, strict=False):
            ribbon(
                ax, pointwise["position"], bounds_of(pointwise.sel(term=term)), label=f"{prob:.0%} pointwise"
            )
            for bound, name in (("lower", f"{prob:.0%} simultaneous"), ("upper", None)):
                ax.plot(whole["position"], whole[bound].sel(term=term), ":", color=BLUE, label=name)
            zero_line(ax)
            ax.set_title(f"{canvas.text(term)}\n({level} level)", fontsize="medium")
            ax.set_xlabel(canvas.label("position"))
    for ax in canvas.axes[:, 0]:
        ax.set_ylabel(f"change in {canvas.label('value')}")
    return canvas.finish(canvas.axes[0, 0])
