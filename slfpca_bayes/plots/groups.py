"""The population's mean curve by group, differences between groups, and random groups' own curves."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from slfpca_bayes.arguments import check_prob, nearest_hint
from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.covariates.values import numbers
from slfpca_bayes.formulas.language.expressions import as_number, category_code
from slfpca_bayes.plots.canvas import (
    FEW_VALUES,
    GREY,
    STYLES,
    Canvas,
    Labels,
    at_few_positions,
    both_bands,
    bounds_of,
    effect_axis,
    effect_name,
    few_positions,
    is_log,
    plain,
    ribbon,
    shown_positions,
    spread,
    typical,
)
from slfpca_bayes.plots.names import setting_name, value_text
from slfpca_bayes.plots.observed import draw_observed_means
from slfpca_bayes.posterior.features import band
from slfpca_bayes.prediction.contrasts import with_own_time
from slfpca_bayes.score_model import ScoreModel

_POSITIONS = 51
_NEAR = 0.1  # the share of the rows, on either side of a number, that stands for it
_APART = 0.008  # of the domain, between two groups' bars
_MOST_GROUPS = 150
_MARKERS = "osD^vP"

type Groups = str | Sequence[str] | Mapping[str, Sequence[Any]] | None


def typical_values(model: ScoreModel, name: str) -> list[Any]:
    """A column's categories, or its few numbers; of many numbers, the 10th, 50th and 90th percentiles."""
    variables, schema = model.structure.regressors.variables, model.fit.schema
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
    found = typical(known[name])
    return list(schema.user_times(found) if name == schema.columns.time else found)


def group_settings(model: ScoreModel, by: Groups) -> list[list[dict[str, Any]]]:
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


def _members(model: ScoreModel, name: str, value: Any) -> np.ndarray:
    """Which fitted rows have this value of a column; or, of many numbers, one near to it."""
    variables, fit = model.structure.regressors.variables, model.fit
    times = fit.curves.time[fit.require_rows("a group's observed means").curve]
    if name == fit.schema.columns.time:
        values, wanted = times, fit.schema.time_grid([value])[0]
    else:
        values = (
            variables.at_times(name, times) if name in variables.of_time else variables.fitted("row")[name]
        )
        if name in variables.categories:
            return values == category_code(value, variables.categories[name])
        wanted = numbers(pd.Series([as_number(value) if isinstance(value, str) else value], name=name))[0]
    is_equal = np.abs(values - wanted) <= 1e-6 * np.ptp(values)
    if len(np.unique(values)) <= FEW_VALUES or not values.min() <= wanted <= values.max():
        return is_equal
    ranks = pd.Series(np.append(values, wanted)).rank(pct=True).to_numpy()
    return is_equal | (np.abs(ranks[:-1] - ranks[-1]) <= _NEAR)


def group_rows(canvas: Canvas, model: ScoreModel, group: Mapping[str, Any]) -> pd.DataFrame:
    """A group's rows, with their values on the axis of the curves."""
    kept = np.ones(model.fit.intake.n_used, dtype=bool)
    for name, value in group.items():
        kept &= _members(model, name, value)
    return canvas.rows()[kept]


def setting_title(canvas: Canvas, setting: Mapping[str, Any]) -> str:
    return ", ".join(plain(setting_name(canvas.labels, name, value)) for name, value in setting.items())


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
    """`ScoreModel.mean_curve` for each group, with pointwise bands, beside the group's observed means.

    ``by`` names a column for the lines and perhaps a second for the panels, or maps each to its values. By
    default these are its categories, its few numbers, or its 10th, 50th and 90th percentiles. A group that
    nearly follows from the time is drawn at its own median time, which its label gives.

    The observed means need the rows and the scale of the answers. Their bars are clustered by subject. For
    one of many numbers they take the rows within ten percentiles of it. The curves are adjusted for the
    other covariates and the observed means are not, so the two part where groups differ in those.
    """
    (lines, panels), at = group_settings(model, by), dict(at or {})
    if both := at.keys() & (lines[0] | panels[0]).keys():
        raise DataError(f"{both.pop()!r} is in both `by` and `at`; leave it out of one")
    size = (4.1 if len(panels) < 3 else 3.0, 2.8)
    canvas = Canvas(model, axes, labels, (1, len(panels)), size, sharey=True)
    grid, is_few = shown_positions(model.fit, _POSITIONS), few_positions(model.fit) is not None
    shows_rows = model.fit.rows is not None and (scale == "response" or model.structure.family.is_linear)
    shifts = (np.arange(len(lines)) - (len(lines) - 1) / 2) * _APART * np.ptp(grid) * (1 + 2 * is_few)
    for ax, of_panel in zip(canvas.axes[0], panels, strict=True):
        panel = with_own_time(model.structure, of_panel, at | lines[0])
        for k, of_line in enumerate(lines):
            color, dashes = STYLES[k]
            line = with_own_time(model.structure, of_line, at | panel)
            found = band(model.mean_curve(at | panel | line, positions=grid, scale=scale), prob)
            name = setting_title(canvas, line)
            ribbon(ax, grid + shifts[k] * is_few, bounds_of(found), color, linestyle=dashes, label=name)
            if shows_rows:
                rows = group_rows(canvas, model, at | of_panel | of_line)
                style: dict[str, Any] = {"shift": shifts[k], "color": color, "marker": _MARKERS[k]}
                style |= {"label": None} if k < len(lines) - 1 else {}  # one entry, at the legend's end
                draw_observed_means(ax, model.fit, "position", prob, rows, **style)
        ax.set_title(setting_title(canvas, panel | at), fontsize="medium")
        canvas.position_axis(ax.xaxis)
    canvas.axes[0, 0].set_ylabel(canvas.quantity(scale, "mean "))
    return canvas.finish(canvas.axes[0, 0])


def group_curves(
    model: ScoreModel,
    grouping: str,
    *,
    named: int = 3,
    prob: float = 0.95,
    axes: Any = None,
    labels: Labels = None,
) -> Figure:
    """`ScoreModel.group_curves`: how far each group of a ``(1 | grouping)`` lies from the mean.

    ``named`` groups, from the highest to the lowest, are coloured and have pointwise bands. Up to 150 others
    are grey. Under a log link the curves are ratios.
    """
    check_prob(prob)
    if not 0 <= named <= len(STYLES):
        raise DataError(f"`named` must be from 0 to {len(STYLES)}, not {named!r}")
    grid = shown_positions(model.fit, _POSITIONS)
    draws = model.group_curves(grouping, positions=grid)
    means = draws.mean(("chain", "draw")).values
    order = np.argsort(-means.mean(1))
    shown = np.exp if is_log(model) else np.asarray
    canvas = Canvas(model, axes, labels, size=(5.0, 2.9))
    ax = canvas.axes[0, 0]
    ax.plot(grid, shown(means[spread(order, _MOST_GROUPS)].T), color=GREY, alpha=0.3, linewidth=0.7)
    for k, (color, dashes) in zip(spread(order, named), STYLES, strict=False):
        name = plain(f"{canvas.text(grouping)} {value_text(draws['group'].values[k])}")
        bounds = bounds_of(band(draws.isel(group=k), prob))
        ribbon(ax, grid, shown(bounds), color, linestyle=dashes, label=name)
    effect_axis(ax, is_log(model))
    canvas.position_axis(ax.xaxis)
    ax.set_ylabel(plain(effect_name(model, labels), 26))
    return canvas.finish(ax)


def contrast(
    model: ScoreModel,
    change: Mapping[str, Sequence[Any]] | xr.DataArray,
    *,
    at: Mapping[str, Any] | None = None,
    scale: str = "response",
    ratio: bool = False,
    prob: float = 0.95,
    axes: Any = None,
    labels: Labels = None,
) -> Figure:
    """A contrast with its pointwise and simultaneous bands.

    ``change``, ``at``, ``scale`` and ``ratio`` go to `ScoreModel.contrast`; or ``change`` is what it gave.
    """
    if not isinstance(change, xr.DataArray):
        change = model.contrast(change, at=at, scale=scale, ratio=ratio)
    elif (
        at is not None
        or ratio > bool(change.attrs.get("ratio"))
        or scale not in ("response", change.attrs.get("scale"))
    ):
        raise DataError(
            "these draws are made already; pass `at`, `scale` and `ratio` to model.contrast instead"
        )
    change = at_few_positions(model.fit, change)
    pointwise, whole = (band(change, prob, simultaneous) for simultaneous in (False, True))
    canvas = Canvas(model, axes, labels, size=(4.6, 2.9))
    ax = canvas.axes[0, 0]
    is_ratio = bool(change.attrs.get("ratio"))
    both_bands(ax, pointwise, whole, prob, is_ratio)
    ax.set_title(plain(change.attrs.get("label", ""), 50), fontsize="medium")
    canvas.position_axis(ax.xaxis)
    ax.set_ylabel(
        canvas.quantity(change.attrs.get("scale", scale), "ratio of " if is_ratio else "difference in ")
    )
    return canvas.finish(ax)
