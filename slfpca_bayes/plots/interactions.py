"""Simple slopes: in a product of two factors, the effect of one at several values of the other."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from slfpca_bayes.arguments import check_prob
from slfpca_bayes.arrays import Floats
from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.records import LEVELS
from slfpca_bayes.plots.canvas import (
    STYLES,
    Canvas,
    Labels,
    effect_axis,
    effect_name,
    is_log,
    panel_grid,
    plain,
    ribbon,
    typical,
)
from slfpca_bayes.plots.covariates import Terms, chosen_readings
from slfpca_bayes.plots.forest import named_forest
from slfpca_bayes.plots.names import Change, Reading, factor_name, value_label, value_text
from slfpca_bayes.posterior.intervals import BOUNDS, band
from slfpca_bayes.posterior.simple_slopes import Held, SimpleSlopes, products
from slfpca_bayes.score_model import ScoreModel


class Interaction(NamedTuple):
    reading: Reading
    focal: Change
    moderator: Change
    values: list[Any]  # of the moderator, as the user has them
    effects: Floats  # (D, values): for the focal's change, on the latent scale


def follows_an_axis(model: ScoreModel, change: Change, held: set[str]) -> bool:
    """Whether a factor is the time or the position, or is among the columns that the mean nearly ``held``."""
    variables = model.structure.regressors.variables
    is_held = any(name.partition("[")[0] == change.factor.code for name in held)
    return is_held or change.factor.column in variables.of_time | variables.of_position


def focal_first(model: ScoreModel, reading: Reading, held: set[str]) -> list[Change]:
    """The factor whose effect is asked for changes most often; a group, or the time, moderates it."""
    terms = model.structure.regressors
    factors = terms.codings[reading.column.recipe.argument].formula.factors

    def rank(change: Change) -> tuple[bool, bool, int, bool]:
        names = factors[change.factor.code].variables
        finest = max(LEVELS.index(terms.variables.levels[name]) for name in names)
        return change.kind == "among", follows_an_axis(model, change, held), -finest, change.kind != "step"

    return sorted(reading.changes, key=rank)


def held_columns(table: pd.DataFrame) -> set[str]:
    """Those of `ScoreModel.average_effects` that the mean nearly holds."""
    return set(table["term"][table["note"] != ""]) if "note" in table else set()


def can_average(model: ScoreModel) -> bool:
    return all(column.is_at_hand or len(column.parts) == 1 for column in products(model.structure.regressors))


def part_of(reading: Reading, change: Change) -> tuple[str, int]:
    return change.factor.code, reading.column.parts[change.factor.code]


def _moderator_values(model: ScoreModel, reading: Reading, change: Change) -> dict[float, Any]:
    if change.factor.kind == "categories":
        return dict(enumerate(change.factor.fields))
    variables = model.structure.regressors.variables
    known = (variables.of_visits | variables.rows).get(change.factor.code)
    values = typical(reading.column.values([change.factor.code])[0] if known is None else known)
    is_time = change.factor.code == model.fit.schema.columns.time
    return dict(zip(values, model.fit.schema.user_times(values) if is_time else values, strict=True))


def interactions(model: ScoreModel, readings: list[Reading], held: set[str]) -> list[Interaction]:
    """Those of two factors. A moderator's several columns give one, and a focal's several give one each."""
    slopes, found = SimpleSlopes(model.draws), {}
    for reading in readings if can_average(model) else ():
        kinds = [change.kind for change in reading.changes]
        if reading.column.group == "noise" or len(kinds) != 2 or not set(kinds) <= {"pair", "step"}:
            continue
        focal, moderator = focal_first(model, reading, held)
        if (key := (reading.term, part_of(reading, focal))) not in found:
            values = _moderator_values(model, reading, moderator)
            effects = [slopes.of(key[1], Held(moderator.factor.code, value)) for value in values]
            shown = list(values.values())
            found[key] = Interaction(reading, focal, moderator, shown, focal.step * np.transpose(effects))
    return list(found.values())


def moderator_name(change: Change, value: Any, labels: Labels) -> str:
    factor = change.factor
    name = factor.name if factor.kind == "categories" else factor_name(factor, "")
    return value_label(labels, factor.column, value) or f"{name} = {value_text(value)}"


def _lines(canvas: Canvas, ax: Axes, model: ScoreModel, found: Interaction, prob: float) -> None:
    """Each line passes through the focal's mean, so that only their slopes are compared."""
    values, counts = found.reading.column.values([found.focal.factor.code])
    x = np.linspace(np.quantile(values, 0.025), np.quantile(values, 0.975), 41)
    steps = (x - np.average(values, weights=counts)) / found.focal.step
    for value, slopes, (color, dashes) in zip(found.values, found.effects.T, STYLES, strict=False):
        bounds = band(np.outer(slopes, steps), prob)
        name = plain(moderator_name(found.moderator, value, canvas.labels))
        ribbon(ax, x, np.exp(bounds) if is_log(model) else bounds, color, linestyle=dashes, label=name)
    effect_axis(ax, is_log(model))
    ax.set_xlabel(plain(factor_name(found.focal.factor, "")))
    ax.set_ylabel(plain(effect_name(model, canvas.labels), 26))
    ax.legend(fontsize="small", frameon=False)


def _points(canvas: Canvas, ax: Axes, model: ScoreModel, found: Interaction, prob: float) -> None:
    rows = pd.DataFrame(band(found.effects, prob).T, columns=list(BOUNDS))
    rows["name"] = [moderator_name(found.moderator, value, canvas.labels) for value in found.values]
    named_forest(ax, rows, is_log(model))
    ax.set_title(plain(found.focal, 44), fontsize="medium")
    ax.set_xlabel(plain(effect_name(model, canvas.labels)))


def simple_slopes(
    model: ScoreModel,
    terms: Terms = None,
    *,
    prob: float = 0.95,
    axes: Any = None,
    labels: Labels = None,
) -> Figure:
    """For each product of two covariates, the effect of one at several values of the other.

    The effect drawn is that of the covariate that changes more often. The other stands at its categories,
    its few numbers, or its 10th, 50th and 90th percentiles, and any third is averaged over the rows. A
    number's effects are lines through its mean, and a category's are points. ``terms`` chooses among the
    formula's, such as ``"arm:stress"``.
    """
    check_prob(prob)
    found = interactions(model, chosen_readings(model, terms, labels), held_columns(model.average_effects()))
    if not found:
        raise DataError(
            "simple slopes need a product of two numbers or categories, as in 'arm * stress', and for a "
            "covariate that changes from row to row they need the fit's rows"
        )
    has_lines = [own.focal.kind == "step" and len(own.values) <= len(STYLES) for own in found]
    height = 2.7 if any(has_lines) else 0.7 + 0.4 * max(len(own.values) for own in found)
    canvas = Canvas(model, axes, labels, panel_grid(len(found), 2), (4.1, height))
    for ax, own, as_lines in zip(canvas.axes.flat, found, has_lines, strict=False):
        (_lines if as_lines else _points)(canvas, ax, model, own, prob)
    return canvas.finish()
