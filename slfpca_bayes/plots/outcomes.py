"""People's traits, and what they say of an outcome."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import stats

from slfpca_bayes.arguments import check_prob, nearest_hint
from slfpca_bayes.arrays import Floats, Seed
from slfpca_bayes.errors import DataError
from slfpca_bayes.outcome_model import OutcomeModel
from slfpca_bayes.outcomes.regression.families import (
    Binary,
    NegativeBinomial,
    Ordinal,
    OutcomeFamily,
    Survival,
)
from slfpca_bayes.outcomes.regression.relation import plotted_traits, relation
from slfpca_bayes.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    Canvas,
    Labels,
    at_few_positions,
    both_bands,
    in_percent,
    panel_grid,
    plain,
    ribbon,
)
from slfpca_bayes.plots.forest import forests
from slfpca_bayes.plots.names import RATIO_NAMES, outcome_terms, value_text
from slfpca_bayes.posterior import features, intervals
from slfpca_bayes.score_model import ScoreModel
from slfpca_bayes.tables.frames import Table

_MOST_NAMED, _GROUPS, _JITTER = 30, 5, 0.04


def _require_outcome(model: Any) -> None:
    if not isinstance(model, OutcomeModel):
        raise DataError(f"this figure is of a sampled OutcomeModel, not a {type(model).__name__}")


def diary_traits(model: OutcomeModel) -> list[str]:
    """Those of the formula that `ScoreModel.traits` can draw."""
    return [trait.name for trait in model.structure.formula.distinct_traits if trait.kind != "curve"]


def _ranked(ax: Axes, draws: xr.DataArray, prob: float) -> None:
    estimate, lower, upper = intervals.band(draws.values.reshape(-1, draws.sizes["subject"]), prob)
    order, ranks = np.argsort(estimate), np.arange(1, len(estimate) + 1)
    ax.hlines(ranks, lower[order], upper[order], color=BLUE, alpha=0.35, label=f"{prob:.0%} interval")
    ax.plot(estimate[order], ranks, "o", color=BLUE, markersize=2.5, label="posterior mean")
    ax.axvline(estimate.mean(), color=GREY, linewidth=0.6, label="their average")
    if len(ranks) <= _MOST_NAMED:
        ax.set_yticks(
            ranks, [plain(value_text(label)) for label in draws["subject"].values[order]], fontsize="x-small"
        )


def traits(
    model: ScoreModel | OutcomeModel,
    names: str | Sequence[str] | None = None,
    *,
    given: Table | None = None,
    prob: float = 0.95,
    random_seed: Seed = 0,
    axes: Any = None,
    labels: Labels = None,
) -> Figure:
    """Each subject's traits with their intervals, in order of size, from the diary alone.

    ``names`` and ``given`` are those of `ScoreModel.traits`. The default is the traits of an outcome's
    formula, or else ``level()``.
    """
    check_prob(prob)
    if isinstance(model, OutcomeModel):
        names = names or diary_traits(model)
        model = model.diary
    if not isinstance(model, ScoreModel):
        raise DataError(f"traits need a sampled ScoreModel, not a {type(model).__name__}")
    draws = model.traits(names or "level()", given=given, random_seed=random_seed)
    canvas = Canvas(model, axes, labels, panel_grid(draws.sizes["trait"]), (3.3, 3.6))
    for ax, name in zip(canvas.axes.flat, draws["trait"].values, strict=False):
        _ranked(ax, draws.sel(trait=name), prob)
        ax.set_xlabel(canvas.text(name))
    for ax in canvas.axes[:, 0]:
        ax.set_ylabel("subjects, ranked")
    return canvas.finish(canvas.axes[0, 0])


def _horizon(family: OutcomeFamily, horizon: float | None) -> float | None:
    if not isinstance(family, Survival):
        if horizon is not None:
            raise DataError("`horizon` is for family='survival'; leave it out")
        return None
    if horizon is None:
        return float(f"{np.median(family.y):.2g}")
    if not 0 < horizon <= family.y.max():
        raise DataError(f"`horizon` must be above 0 and within the longest follow-up, {family.y.max():g}")
    return horizon


def _heights(family: OutcomeFamily, horizon: float | None) -> Floats:
    """Each record's outcome on the axis of the expected one; NaN for one censored before the ``horizon``."""
    if isinstance(family, Survival) and horizon is not None:
        has_event = (family.event == 1) & (family.y <= horizon)
        return np.where(has_event | (family.y >= horizon), has_event, np.nan)
    return family.codes[family.cell] if isinstance(family, Ordinal) else family.y


def _observed_mean(family: OutcomeFamily, members: np.ndarray, horizon: float | None) -> float:
    if not isinstance(family, Survival):
        return float(_heights(family, horizon)[members].mean())
    times = stats.CensoredData.right_censored(family.y[members], family.event[members] == 0)
    return float(stats.ecdf(times).cdf.evaluate(horizon))  # Kaplan and Meier's estimate


def _outcome_axis(canvas: Canvas, ax: Axes, model: OutcomeModel, horizon: float | None) -> None:
    family = model.structure.family
    text = canvas.text(family.column)
    if isinstance(family, Survival):
        text = f"risk of {canvas.text(model.structure.formula.outcome[1])}\nby {text} = {horizon:g}"
    elif isinstance(family, Binary):
        text = f"chance that {text} = {plain(family.event)}"
    elif isinstance(family, NegativeBinomial):
        ax.set_yscale(
            "function", functions=(lambda y: np.sign(y) * np.abs(y) ** 0.5, lambda y: y * np.abs(y))
        )
        text += "\n(square-root scale)"
    elif isinstance(family, Ordinal) and family.labels:
        ax.set_yticks(family.codes, [plain(label, 16) for label in family.labels])
    elif isinstance(family, Ordinal):
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    if isinstance(family, Survival | Binary):
        in_percent(ax.yaxis)
    if ax in canvas.axes[:, 0]:
        ax.set_ylabel(text)


def outcome(
    model: OutcomeModel,
    names: str | Sequence[str] | None = None,
    *,
    horizon: float | None = None,
    prob: float = 0.95,
    axes: Any = None,
    labels: Labels = None,
) -> Figure:
    """The outcome against each trait, or those ``names``, and the expected outcome if it alone changed.

    A point is a subject or a visit, at its trait's mean given the diary and the covariates. Points and the
    means of their fifths are not adjusted for the other terms, as the line is. For survival the outcome is
    the event by ``horizon``, by default the median follow-up; those censored earlier count only in the
    fifths' Kaplan–Meier risks. Along ``within(level())`` the subject's level stays and the visit's moves.
    """
    _require_outcome(model)
    check_prob(prob)
    family, known = model.structure.family, plotted_traits(model.structure)
    names = known if names is None else [names] if isinstance(names, str) else names
    if unknown := [name for name in names if name not in known]:
        raise DataError(f"the formula has no trait {unknown[0]!r} to plot; {nearest_hint(unknown[0], known)}")
    if not names:
        raise DataError("this formula has no trait to plot against; for curve(), plot `weight_curve`")
    horizon = _horizon(family, horizon)
    heights = _heights(family, horizon)
    if isinstance(family, Binary | Survival | Ordinal):  # so that equal outcomes do not hide each other
        heights = heights + _JITTER * np.ptp(family.codes if isinstance(family, Ordinal) else [0, 1]) * (
            np.random.default_rng(0).uniform(-1, 1, len(heights))
        )
    relations = [relation(model.draws, name, horizon) for name in names]
    canvas = Canvas(model.diary, axes, labels, panel_grid(len(names)), (3.6, 3.3), sharey=True)
    of_each = f"a {model.structure.level}, {prob:.0%} interval"
    for ax, name, found in zip(canvas.axes.flat, names, relations, strict=False):
        reach = stats.norm.ppf((1 + prob) / 2) * found.sd
        faintness = min(0.3, 2 / np.sqrt(len(heights)))
        ax.hlines(heights, found.mean - reach, found.mean + reach, GREY, alpha=faintness, linewidth=0.6)
        ax.plot(found.mean, heights, "o", color=GREY, markersize=2, alpha=3 * faintness, label=of_each)
        ribbon(ax, found.grid, intervals.band(found.expected, prob), label=f"adjusted, {prob:.0%} band")
        fifths = np.array_split(np.argsort(found.mean), _GROUPS)
        means = [_observed_mean(family, members, horizon) for members in fifths]
        ax.plot([found.mean[own].mean() for own in fifths], means, "D", color=ORANGE, label="observed fifths")
        ax.set_xlabel(canvas.text(name))
        _outcome_axis(canvas, ax, model, horizon)
    return canvas.finish(canvas.axes[0, 0])


def outcome_effects(
    model: OutcomeModel,
    terms: Sequence[str] | None = None,
    *,
    prob: float = 0.95,
    axes: Any = None,
    labels: Labels = None,
) -> Figure:
    """A forest plot of `OutcomeModel.effects`, or of some ``terms``: ratios, unless the outcome is Gaussian.

    Numbers are shown for one sd, so that they can share an axis. Categories have another.
    """
    _require_outcome(model)
    known, table = outcome_terms(model, labels), model.effects(prob)
    if unknown := [name for name in terms or () if name not in known]:
        raise DataError(f"the formula has no term {unknown[0]!r}; {nearest_hint(unknown[0], list(known))}")
    table = table[table["term"].isin(known if terms is None else terms)].copy()
    if table.empty:
        raise DataError("there are no effects to plot; give the formula a term")
    chosen, ratio = [known[name] for name in table["term"]], RATIO_NAMES.get(model.structure.family_name)
    table[list(intervals.BOUNDS)] = table[list(intervals.BOUNDS)].mul(
        [own.sd or 1.0 for own in chosen], axis=0
    )
    column = model.structure.formula.outcome[-1]
    what = ratio or f"difference in {(labels or {}).get(column, column)}"
    table["name"] = [own.name for own in chosen]
    table["unit"] = [
        what + (" per sd" if own.sd else "" if own.kind == "pair" else f" per unit of {own.name}")
        for own in chosen
    ]
    return forests(model.diary, table.assign(part=0, is_ratio=bool(ratio)), axes, labels).finish()


def weight_curve(
    model: OutcomeModel, *, prob: float = 0.95, axes: Any = None, labels: Labels = None
) -> Figure:
    """The weight function of ``curve()``, with pointwise and simultaneous bands."""
    _require_outcome(model)
    draws = at_few_positions(model.diary.fit, model.weight_curve())
    pointwise, whole = (features.band(draws, prob=prob, simultaneous=own) for own in (False, True))
    canvas = Canvas(model.diary, axes, labels, size=(5.0, 3.0))
    ax = canvas.axes[0, 0]
    both_bands(ax, pointwise, whole, prob)
    canvas.position_axis(ax.xaxis)
    ax.set_ylabel(plain(f"weight on {model.structure.family.link}", 26))
    return canvas.finish(ax)
