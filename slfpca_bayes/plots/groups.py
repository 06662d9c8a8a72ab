"""The population's mean curve by group, and differences between groups."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from slfpca_bayes.arguments import nearest_hint
from slfpca_bayes.errors import DataError
from slfpca_bayes.plots.canvas import STYLES, Canvas, Labels, both_bands, bounds_of, plain, ribbon, zero_line
from slfpca_bayes.posterior.contrasts import with_own_time
from slfpca_bayes.posterior.summaries import band
from slfpca_bayes.score_model import ScoreModel

_POSITIONS, _FEW = 51, 4

type Groups = str | Sequence[str] | Mapping[str, Sequence[Any]] | None


def typical_values(model: ScoreModel, name: str) -> list[Any]:
    """A column's categories, or its few numbers; of many numbers, the 10th, 50th and 90th percentiles."""
    variables, schema = model.structure.regressors.terms.variables, model.fit.schema
    if name in variables.categories:
        return list(variables.categories[name])
    known = variables.of_visits | variables.rows
    if name == schema.columns.time:
        known = known | {name: model.fit.curves.time}
    if name not in known:
        if name in variables.row_names:
            raise DataError(
                f"this fit kept no rows, so give the values of {name!r}, as in {{{name!r}: [0, 1]}}"
            )
        raise DataError(f"there are no groups of {name!r} in this model; {nearest_hint(name, known)}")
    found = np.unique(known[name])
    if len(found) > _FEW:
        found = np.unique(np.quantile(known[name], [0.1, 0.5, 0.9], method="nearest"))
    return list(schema.user_times(found) if name == schema.columns.time else found)


def _groups(model: ScoreModel, by: Groups) -> list[list[dict[str, Any]]]:
    """The settings of the lines, and those of the panels."""
    if not isinstance(by, Mapping):
        by = {name: typical_values(model, name) for name in ([by] if isinstance(by, str) else by or ())}
    if len(by) > 2:
        raise DataError(
            "`by` takes one column for the lines and one for the panels; set any others with `at`"
        )
    for name, values in by.items():
        if np.ndim(values) != 1 or not 1 <= len(values) <= len(STYLES):
            raise DataError(
                f"give `by` a list of 1 to {len(STYLES)} values of {name!r}, as in {{{name!r}: [...]}}"
            )
    found = [[{name: value} for value in values] for name, values in by.items()]
    return found + [[{}]] * (2 - len(found))


def _title(canvas: Canvas, setting: Mapping[str, Any]) -> str:
    def text(value: Any) -> str:
        if isinstance(value, np.datetime64 | pd.Timestamp):
            return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
        return f"{value:.6g}" if isinstance(value, float) else plain(value)

    return ", ".join(f"{canvas.text(name)} = {text(value)}" for name, value in setting.items())


def mean_curves(
    model: ScoreModel,
    by: Groups = None,
    *,
    at: Mapping[str, Any] | None = None,
    scale: str = "response",
    prob: float = 0.95,
    axes: Any = None,
    labels: Labels = None,
) -> Figure:
    """`ScoreModel.mean_curve` for each group, with pointwise bands.

    ``by`` names a column for the lines and perhaps a second for the panels, or maps each to its values. By
    default these are its categories, its few numbers, or its 10th, 50th and 90th percentiles. A group that
    nearly follows from the time is drawn at its own median time, which its label gives.
    """
    (lines, panels), at = _groups(model, by), dict(at or {})
    if both := at.keys() & (lines[0] | panels[0]).keys():
        raise DataError(f"{both.pop()!r} is in both `by` and `at`; leave it out of one")
    canvas = Canvas(
        model, axes, labels, (1, len(panels)), (4.6 if len(panels) < 3 else 3.0, 3.1), sharey=True
    )
    for ax, panel in zip(canvas.axes[0], panels, strict=True):
        panel = with_own_time(model.structure, panel, at | lines[0])
        for line, (color, dashes) in zip(lines, STYLES, strict=False):
            line = with_own_time(model.structure, line, at | panel)
            found = band(model.mean_curve(at | panel | line, positions=_POSITIONS, scale=scale), prob)
            ribbon(
                ax, found["position"], bounds_of(found), color, linestyle=dashes, label=_title(canvas, line)
            )
        ax.set_title(_title(canvas, panel | at), fontsize="medium")
        ax.set_xlabel(canvas.label("position"))
    canvas.axes[0, 0].set_ylabel(canvas.quantity(scale, "mean "))
    return canvas.finish(canvas.axes[0, 0] if lines[0] else None)


def contrast(
    model: ScoreModel,
    change: Mapping[str, Sequence[Any]] | xr.DataArray,
    *,
    at: Mapping[str, Any] | None = None,
    scale: str = "response",
    prob: float = 0.95,
    axes: Any = None,
    labels: Labels = None,
) -> Figure:
    """A contrast with its pointwise and simultaneous bands.

    ``change``, ``at`` and ``scale`` go to `ScoreModel.contrast`; or ``change`` is what that returned.
    """
    if not isinstance(change, xr.DataArray):
        change = model.contrast(change, at=at, scale=scale)
    elif at is not None or scale not in ("response", change.attrs.get("scale")):
        raise DataError("these draws are made already; pass `at` and `scale` to model.contrast instead")
    pointwise, whole = (band(change, prob, simultaneous) for simultaneous in (False, True))
    canvas = Canvas(model, axes, labels, size=(8.0, 3.9))
    ax = canvas.axes[0, 0]
    both_bands(ax, pointwise, whole, prob)
    zero_line(ax)
    ax.set_title(plain(change.attrs.get("label", ""), 80), fontsize="medium")
    ax.set_xlabel(canvas.label("position"))
    ax.set_ylabel(canvas.quantity(change.attrs.get("scale", scale), "difference in "))
    return canvas.finish(ax)
