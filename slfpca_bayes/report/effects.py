"""What was found about each covariate and about a contrast, in sentences."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from slfpca_bayes.families.binary import Binary
from slfpca_bayes.families.ordinal import Ordinal
from slfpca_bayes.posterior.intervals import BOUNDS
from slfpca_bayes.posterior.summaries import band
from slfpca_bayes.report.advice import with_flags
from slfpca_bayes.report.material import Answer, Material
from slfpca_bayes.report.terms import Phrasebook, Wording
from slfpca_bayes.report.words import Statement, chance, estimated, listed, number, place, stretches
from slfpca_bayes.score_model import ScoreModel


class Effect(NamedTuple):
    row: pd.Series  # of `average_effects`
    term: str
    wording: Wording


def each_effect(material: Material) -> Iterator[Effect]:
    if material.model is None or material.effects is None:
        return
    terms = material.model.structure.regressors.terms
    book = Phrasebook(material, terms)
    for level, rows in material.effects.groupby("level", sort=False):
        for k, (_, row) in enumerate(rows.iterrows()):
            yield Effect(row, terms.columns[str(level)][k].term, book.wording(str(level), k))


def scale_note(material: Material) -> str:
    """What a unit of an effect is, where it is not one of the value."""
    if material.model is None or (family := material.model.structure.family).is_linear:
        return ""
    if isinstance(family, Binary):
        return "Effects and variances are on the probit scale, whose unit is a typical subject's noise sd."
    if isinstance(family, Ordinal):
        unit = "has no natural unit" if family.fixed_noise else f"has about the unit of {material.value}"
        return f"Effects and variances are on the latent scale behind the answers, which {unit}."
    return (
        f"Effects and variances are on the latent scale: {material.value} as it would be without its bounds."
    )


def _is_clear(row: pd.Series) -> bool:
    return bool(row["lower"] > 0 or row["upper"] < 0)


def _where_clear(material: Material, whole: xr.Dataset) -> str:
    """From a simultaneous band, so that looking along the curve finds nothing by chance. May be empty."""
    grid, (estimate, lower, upper) = whole["position"].values, (whole[name].values for name in BOUNDS)
    sides = [
        f"{side} for {material.position} {stretches(grid, clear)}"
        if not clear.all()
        else f"{side} at every {material.position}"
        for side, clear in (("positive", lower > 0), ("negative", upper < 0))
        if clear.any()
    ]
    if not sides:
        return ""
    k = np.where((lower > 0) | (upper < 0), np.abs(estimate), -1).argmax()
    size = number(estimate[k], upper[k] - lower[k])
    return f"clearly {listed(sides)}, reaching {size} at {place(grid[k], grid)}"


def _along(material: Material, whole: xr.Dataset, is_clear: bool) -> str:
    if where := _where_clear(material, whole):
        return f" {'It' if is_clear else 'Yet it'} is {where}."
    return f" No single stretch of {material.position} is clear on its own." * is_clear


def _change(material: Material, effect: Effect) -> str:
    row, steps, bounds = effect.row, effect.wording.steps, effect.row[list(BOUNDS)].to_numpy(float)
    if row["level"] == "noise":
        size = f"a factor of {estimated(*np.exp(bounds))} in the noise sd"
    else:
        size = f"a difference of {estimated(*bounds)} in {material.quantity('latent')}"
    if len(steps) == 1:
        return f"{steps[0]}{effect.wording.where} is associated with {size}"
    more = listed([f"for {step}" for step in steps[:-1]], "and again")
    return (
        f"{more}, {steps[-1]}{effect.wording.where} is associated with {size.replace('a ', 'a further ', 1)}"
    )


def _held(effect: Effect) -> str:
    remedy = "" if effect.row["level"] == "row" else with_flags(" To estimate it, fit with mean='curve'.")
    return (
        f"This column {effect.row['note']}. What is left of it depends on the priors and on how smooth the "
        f"mean is, so it is not reported as a finding.{remedy}"
    )


def _joint(material: Material, model: ScoreModel, level: str, term: str) -> Statement:
    """For a term whose columns mean nothing one by one."""
    text = "Its columns mean little one by one, so read it from the mean curves or a contrast."
    if isinstance(material.tests, pd.DataFrame):
        tail = material.tests.set_index(["level", "term"]).loc[(level, term), "tail_probability"]
        target = "the noise sd" if level == "noise" else material.quantity("latent")
        text = (
            f"Taken as a whole, it is {'clearly' if tail < 0.05 else 'not clearly'} associated with {target} "
            f"(tail probability {chance(tail, len(model.draws))}). {text}"
        )
    return Statement(term, text)


def effects(material: Material) -> list[Statement]:
    if (model := material.model) is None or material.effects is None:
        return []
    curves = {level: model.effect_curves(level, simultaneous=True) for level in model.structure.curve_levels}
    found, unclear = list[Statement](), []
    for effect in each_effect(material):
        row, level = effect.row, effect.row["level"]
        title = row["term"] + ", in the noise" * (level == "noise")
        along = (
            _along(material, curves[level].sel(term=row["term"]), _is_clear(row)) if level in curves else ""
        )
        if row.get("note"):
            found.append(Statement(title, _held(effect)))
        elif effect.wording.is_piece:
            found.append(_joint(material, model, level, effect.term))
        elif _is_clear(row) or along:
            lead = f"Averaged over {material.position}" if along else "Other things equal"
            doubt = ", which is not clear" * (not _is_clear(row))
            found.append(Statement(title, f"{lead}, {_change(material, effect)}{doubt}.{along}"))
        else:
            bounds = row[list(BOUNDS)].to_numpy(float)
            size = (
                f"a factor of {estimated(*np.exp(bounds))} in the noise sd"
                if level == "noise"
                else estimated(*bounds)
            )
            unclear.append(f"{effect.wording}: {size}")
    if unclear:
        title = "No clear association" if found else "No covariate shows a clear association"
        found.append(
            Statement(
                title, f"These intervals allow no effect, though they do not prove it: {'; '.join(unclear)}."
            )
        )
    return list(dict.fromkeys(found))


def _comparison(material: Material, name: str, pair: Any) -> str:
    return f"{material.name(name)} = {pair[0]} rather than {pair[1]}"


def contrast(material: Material, answer: Answer) -> Statement:
    asked, grid, average = answer.question, answer.draws["position"].values, answer.features.iloc[0]
    *others, last = (_comparison(material, name, pair) for name, pair in asked.change.items())
    low, high = grid[[0, -1]] if asked.window is None else asked.window
    held = listed([f"{material.name(name)} = {value}" for name, value in (asked.at or {}).items()])
    what = material.quantity(asked.scale)
    if what == material.value and scale_note(material):
        what += ", on the scale of the answers"
    text = (
        f"Averaged evenly over {material.position} from {low:.4g} to {high:.4g}, "
        + "".join(f"for {other}, " for other in others)
        + f"{last}{f' where {held}' if held else ''} is associated with a {'further ' * bool(others)}"
        f"difference of {estimated(*average[list(BOUNDS)])} in {what}"
        + ", which is not clear" * (not _is_clear(average))
        + f".{_along(material, band(answer.draws, simultaneous=True), _is_clear(average))}"
    )
    if answer.cautions:
        text += " This contrast raised a warning, and may say more about the model than about the data."
    return Statement("The contrast", text)
