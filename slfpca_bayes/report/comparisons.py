"""A difference between curves in sentences: a term's effect, or the contrast that was asked for."""

from dataclasses import replace

import numpy as np

import slfpca_bayes.plots as plots
from slfpca_bayes.arrays import Floats
from slfpca_bayes.plots.canvas import STYLES
from slfpca_bayes.plots.course import can_set_covariates
from slfpca_bayes.plots.groups import typical_values
from slfpca_bayes.report.material import Answer, Material
from slfpca_bayes.report.sketch import BANDS, OBSERVED, Finding, Sketch, sketch
from slfpca_bayes.report.terms import Phrasebook, Step, compared, effect_of
from slfpca_bayes.report.words import is_clear, listed, sentence, size


def clear_sides(material: Material, grid: Floats, whole: Floats, sides: tuple[str, str]) -> str:
    """Where a simultaneous band lies above zero and below, as "higher from hour 1 to 3"; or nothing."""
    chosen = dict(zip(sides, (whole[1] > 0, whole[2] < 0), strict=True))
    found = [f"{side} {material.places.stretches(grid, own)}" for side, own in chosen.items() if own.any()]
    return ", and ".join(found)


def comparison(
    material: Material, subject: str, step: Step, average: Floats, grid: Floats, whole: Floats, is_ratio: bool
) -> str:
    """``whole`` is the curve's simultaneous band, so that looking along it finds nothing by chance."""
    text, places = sentence(compared(subject, average, step, is_ratio)), material.places
    is_apart = (whole[1] > 0) | (whole[2] < 0)
    if not is_apart.any() and is_clear(average):
        return f"{text} No single {'position' if places.is_few else 'stretch'} shows this clearly on its own."
    if not is_apart.any():
        return f"{text} Nor was it at any one point along {material.position}."
    if (whole[1] > 0).all() or (whole[2] < 0).all():
        side = "higher" if whole[0, 0] > 0 else "lower"
        where = "at every position" if places.is_few else "all along the curve"
        return f"{text} It was clearly {side} {where}."
    sides = clear_sides(material, grid, whole, ("higher", "lower"))
    text += f" Along the curve,{' though,' * (not is_clear(average))} it was clearly {sides}."
    if is_apart[k := np.abs(whole[0]).argmax()]:
        furthest = "ratio was furthest from 1" if is_ratio else "gap was widest"
        text += f" The fitted {furthest} {places.at(grid[k])}, at {size(whole[:, k], is_ratio)}."
    return text


def averaged_over(material: Material, answer: Answer) -> str:
    if answer.averaged is not None:
        grid = answer.shown["position"].values
        few = material.places.few(grid, np.isin(grid, answer.averaged))
        return f"at {few}" if len(answer.averaged) == 1 else f"averaged over {few}"
    return f"averaged {material.places.window(*answer.question.window or material.fit.schema.domain)}"


def answer_text(material: Material, answer: Answer) -> str:
    asked, is_ratio = answer.question, material.is_ratio(answer)
    book = Phrasebook(material)
    steps = book.of_contrast(asked.change)
    subject = material.mean("response" if is_ratio else asked.scale)
    for step in steps[:-1]:
        subject = effect_of(subject, step, is_ratio)
    settings = [book.of_column(*own) for own in (asked.at or {}).items()]
    subject = ", ".join([averaged_over(material, answer), *settings, subject])
    grid = answer.shown["position"].values
    return comparison(material, subject, steps[-1], answer.average, grid, answer.band(True), is_ratio)


def contrast_curve(material: Material, answer: Answer) -> Sketch:
    caption = f"The {'ratio' if answer.question.ratio else 'difference'} along {material.position}. {BANDS}"
    return sketch(material, plots.contrast, caption, answer.draws)


def group_means(material: Material, names: list[str]) -> list[Sketch]:
    """The mean curves by one or two covariates, if these can be drawn."""
    if (model := material.model) is None or not can_set_covariates(model):
        return []
    variables = model.structure.regressors.variables
    known = (variables.of_visits | variables.rows).keys() | {material.fit.schema.columns.time}
    if not 1 <= len(names) <= 2 or not known >= set(names):
        return []
    if any(len(typical_values(model, name)) > len(STYLES) for name in names):
        return []
    by = listed([material.name(name) for name in names])
    caption = f"The adjusted mean by {by}. Bands can overlap where a difference is clear. {OBSERVED}"
    return [sketch(material, plots.mean_curves, caption, names)]


def contrast(material: Material, answer: Answer) -> Finding:
    asked, text = answer.question, answer_text(material, answer)
    if material.is_log and not material.is_ratio(answer):
        ratio = material.ask(replace(asked, ratio=True)).average
        text += f" As a ratio of the averages, it was {size(ratio, True)}."
    if answer.cautions:
        text += " This contrast raised a warning, and may say more about the model than about the data."
    means = [] if asked.at else group_means(material, list(asked.change))
    of_two = ", a ratio of ratios" if material.is_ratio(answer) else ", a difference in differences"
    return Finding(
        "The contrast" + of_two * (len(asked.change) == 2), text, [contrast_curve(material, answer), *means]
    )
