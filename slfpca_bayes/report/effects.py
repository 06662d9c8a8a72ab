"""What was found about each covariate and about a contrast, in sentences."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from slfpca_bayes.posterior.features import band
from slfpca_bayes.posterior.intervals import BOUNDS
from slfpca_bayes.report.advice import with_flags
from slfpca_bayes.report.material import Answer, Material
from slfpca_bayes.report.terms import Phrasebook, Wording
from slfpca_bayes.report.words import Statement, chance, estimated, listed, place, stretches
from slfpca_bayes.score_model import ScoreModel


class Effect(NamedTuple):
    row: pd.Series  # of `average_effects`
    term: str
    wording: Wording


def each_effect(material: Material) -> Iterator[Effect]:
    if material.model is None or material.effects is None:
        return
    terms = material.model.structure.regressors
    book = Phrasebook(material, terms)
    for level, rows in material.effects.groupby("level", sort=False):
        for k, (_, row) in enumerate(rows.iterrows()):
            yield Effect(row, terms.columns[str(level)][k].term, book.wording(str(level), k))


def _is_clear(row: pd.Series) -> bool:
    return bool(row["lower"] > 0 or row["upper"] < 0)


def _where_clear(material: Material, whole: xr.Dataset | None) -> str:
    """From a simultaneous band, so that looking along the curve finds nothing by chance. May be empty."""
    if whole is None:
        return ""
    grid, bounds = whole["position"].values, np.array([whole[name].values for name in BOUNDS])
    sides = {"positive": bounds[1] > 0, "negative": bounds[2] < 0}
    for side, clear in sides.items():
        if clear.all():
            return f"clearly {side} throughout"
    found = [
        f"{side} for {material.position} {stretches(grid, clear)}"
        for side, clear in sides.items()
        if clear.any()
    ]
    if not found:
        return ""
    k = np.where(sides["positive"] | sides["negative"], np.abs(bounds[0]), -1).argmax()
    return f"clearly {listed(found)}, reaching {estimated(*bounds[:, k])} at {place(grid[k], grid)}"


def _size(row: pd.Series) -> str:
    bounds = row[list(BOUNDS)].to_numpy(float)
    return f"a factor of {estimated(*np.exp(bounds))}" if row.get("level") == "noise" else estimated(*bounds)


def _claim(wording: Wording, what: str, size: str = "") -> str:
    *others, last = wording.steps
    if others:
        across = listed([f"for {other}" for other in others], "and again")
        by = f" by {size}" * bool(size)
        return f"the difference in {what} associated with {last}{wording.where} changes{by} {across}"
    difference = size if size.startswith("a factor") else "a difference" + f" of {size}" * bool(size)
    return f"{last}{wording.where} is associated with {difference} in {what}"


def _association(
    material: Material, wording: Wording, what: str, lead: str, row: pd.Series, whole: xr.Dataset | None
) -> str:
    """``row`` is the average that ``lead`` introduces, and ``whole`` the band of any curve."""
    where, size = _where_clear(material, whole), _size(row)
    if _is_clear(row):
        text = f"{lead}, {_claim(wording, what, size)}."
        if whole is None:
            return text
        return f"{text} This is {where}." if where else f"{text} No single stretch is clear on its own."
    if where:
        return f"In places, {_claim(wording, what)}. This is {where}. {lead}, it is not clear: {size}."
    return f"Nothing is clear, on average or at any one place. {lead}, {_unclear(wording, what, row)}."


def _unclear(wording: Wording, what: str, row: pd.Series) -> str:
    return f"the difference in {what} for {wording} is {_size(row)}"


def _held(effect: Effect, time: str | None) -> str:
    remedy = ""
    if effect.row["level"] != "row":
        remedy = with_flags(
            f" To estimate it beside a straight trend, fit with mean='curve' and add {time!r} to the "
            "formula. Without that term it would take the whole trend."
        )
    return (
        f"This column {effect.row['note']}. What is left of it depends on the priors and on how smooth the "
        f"mean is, so it is not reported as a finding.{remedy}"
    )


def _joint(material: Material, model: ScoreModel, level: str, term: str) -> Statement:
    """For a term whose columns mean nothing one by one."""
    text = "Its columns mean little one by one, so ask for a contrast to see its size."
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
        title = material.columns[row["term"]] + ", in the noise" * (level == "noise")
        whole = curves[level].sel(term=row["term"]) if level in curves else None
        what = "the noise sd" if level == "noise" else material.quantity("latent")
        if row.get("note"):
            found.append(Statement(title, _held(effect, material.fit.schema.columns.time)))
        elif effect.wording.is_piece:
            found.append(_joint(material, model, level, effect.term))
        elif _is_clear(row) or _where_clear(material, whole):
            lead = "Other things equal" if whole is None else f"Averaged over {material.position}"
            found.append(Statement(title, _association(material, effect.wording, what, lead, row, whole)))
        else:
            unclear.append(_unclear(effect.wording, what, row))
    if unclear:
        title = "No clear association" if found else "No covariate shows a clear association"
        text = f"These may be absent, or as large as their intervals allow: {'; '.join(unclear)}."
        found.append(Statement(title, text))
    return list(dict.fromkeys(found))


def contrast(material: Material, answer: Answer) -> Statement:
    asked, grid = answer.question, answer.draws["position"].values
    wording = Wording(
        [f"{material.name(name)} = {this} rather than {that}" for name, (this, that) in asked.change.items()],
        [f"{material.name(name)} = {value}" for name, value in (asked.at or {}).items()],
    )
    low, high = grid[[0, -1]] if asked.window is None else asked.window
    what = material.quantity(asked.scale)
    if what == material.value and material.family_words.scale:
        what += " (on the scale of the answers)"
    lead = f"Averaged evenly over {material.position} from {low:.4g} to {high:.4g}"
    whole = band(answer.draws, simultaneous=True)
    text = _association(material, wording, what, lead, answer.features.iloc[0], whole)
    if answer.cautions:
        text += " This contrast raised a warning, and may say more about the model than about the data."
    return Statement("The contrast" + ", a difference in differences" * (len(asked.change) == 2), text)
