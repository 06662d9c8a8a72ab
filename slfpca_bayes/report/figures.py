"""The report's figures, by section, each with a caption that says how to read it."""

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import slfpca_bayes.plots as plots
from slfpca_bayes.outcome_model import OutcomeModel
from slfpca_bayes.outcomes.regression.relation import plotted_traits
from slfpca_bayes.plots.canvas import STYLES, answer_label
from slfpca_bayes.plots.groups import typical_values
from slfpca_bayes.report.advice import with_flags
from slfpca_bayes.report.material import Material, collected
from slfpca_bayes.report.words import listed, sentence
from slfpca_bayes.score_model import ScoreModel

_DPI, _PIXELS_AN_INCH, _MOST_GROUPINGS = 150, 100, 4
_BANDS = (
    "The shaded band holds each point with 95% probability, and the dotted one the whole curve; where the "
    "dotted band leaves zero, the difference is clear."
)

_OBSERVED = "Any points are observed means, with 95% intervals, and are not adjusted for covariates."


@dataclass(frozen=True)
class Picture:
    data: str
    width: int
    caption: str


def _draw(
    material: Material, plot: Callable[..., Figure], caption: str, *more: Any, source: Any = None
) -> Picture:
    """Whatever the plot warns of is said in its caption."""
    with collected() as cautions:
        figure = plot(source or material.source, *more, labels=material.labels)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI)
    plt.close(figure)
    caption = " ".join([caption, *(sentence(f"caution: {with_flags(text)}") for text in cautions)])
    width = round(figure.get_figwidth() * _PIXELS_AN_INCH)
    return Picture(base64.b64encode(buffer.getvalue()).decode(), width, caption)


def _groupings(material: Material, model: ScoreModel) -> list[list[str]]:
    """The contrast's columns; then pairs that interact; then the other subject and visit covariates."""
    regressors, asked = model.structure.regressors, material.question
    variables = regressors.variables
    names = [
        name
        for name in regressors.names("subject", "visit")
        if name in variables.of_visits and len(variables.categories.get(name, ())) <= len(STYLES)
    ]
    names += [
        name
        for name in variables.of_time
        if name not in names and any(regressors.interact(name, other) for other in names)
    ][:1]
    first = [[name for name in asked.change if name in names][:2]] if asked else []
    pairs = [list(pair) for pair in combinations(names, 2) if regressors.interact(*pair)]
    found: list[list[str]] = []
    for group in [*first, *pairs, *([name] for name in names)]:
        if group and not any(set(group) <= set(earlier) for earlier in found):
            found.append(group)
    return found[:_MOST_GROUPINGS]


def _groups(material: Material, model: ScoreModel) -> list[Picture]:
    found, variables = [], model.structure.regressors.variables
    if model.fit.rows is None and model.structure.regressors.columns["row"]:
        return []  # a mean with covariates set may need the rows to average over
    for group in _groupings(material, model):
        caption = (
            f"The population's mean by {listed([material.name(name) for name in group])}, averaged over the "
            "other covariates, with pointwise 95% bands. Bands can overlap where a difference is clear, so "
            f"judge that from the effects. {_OBSERVED}"
        )
        for name in group:
            if len(np.unique(variables.of_visits[name])) > len(typical_values(model, name)):
                caption += f" The values of {material.name(name)} are its 10th, 50th and 90th percentiles."
        found.append(_draw(material, plots.mean_curves, caption, group))
    return found


def _effects(material: Material, model: ScoreModel) -> dict[str, list[Picture]]:
    found, structure = dict[str, list[Picture]](), model.structure
    if material.answer is not None:
        caption = f"The contrast along {material.position}. {_BANDS}"
        found["contrast"] = [_draw(material, plots.contrast, caption, material.answer.draws)]
    if structure.has_terms:
        caption = (
            "The table's effects, each for one unit of its own column, so sizes need not be comparable. "
            "A hollow point has an interval that holds zero."
        )
        caption += " * The mean holds most of this effect." * bool(material.held)
        found["effects"] = [_draw(material, plots.average_effects, caption)]
    if structure.curve_levels:
        caption = f"Each column's effect along {material.position}, on its own vertical scale. {_BANDS}"
        found["effects"].append(_draw(material, plots.effect_curves, caption))
        found["groups"] = _groups(material, model)
    return found


def _components(material: Material) -> list[Picture]:
    fit = material.fit
    if not sum(fit.n_components):
        return []
    shapes = (
        "The leading eigenfunctions: the shapes in which curves differ most, with their shares of their "
        "level's variance in the decomposition. A flat one moves a whole curve, and one that crosses zero "
        "tilts or bends it; the sign is arbitrary."
    )
    if fit.schema.columns.time and fit.n_components[0]:
        shapes += " A subject component's slope part is how it changes with time."
    if material.model:
        shapes += " Bands are pointwise, at 95%."
    moved = "The same components as curves: the mean, and the curve of one who scores 2 sd above or below it."
    return [_draw(material, plots.eigenfunctions, shapes), _draw(material, plots.components, moved)]


def _people(material: Material) -> Picture:
    model, visit = material.model, material.visit
    if "visit" in material.fit.levels:
        caption = (
            f"Each row is a subject and each panel one of their {visit}s. Dots are observations, the dashed "
            f"line is the subject's usual curve, and the solid one that {visit}'s."
        )
    else:
        caption = "Each panel is a subject. Dots are observations, and the line is the subject's curve."
    caption += " The 95% bands are for the curves, so single observations often fall outside them."
    if model is None:
        caption += " They take the mean and the eigenfunctions as known."
        return _draw(material, plots.curves, caption)
    columns = model.structure.regressors.columns
    if columns["visit"]:
        caption += f" The usual curve leaves out the covariates that change from {visit} to {visit}."
    if held := [material.columns[column.name] for column in columns["visit"] if column.name in material.held]:
        caption += f" Its band is wide because the data hardly tell {listed(held)} from the time."
    if columns["row"]:
        caption += " Covariates that change from row to row stand at the subject's mean."
    return _draw(material, plots.curves, caption)


def _checks(material: Material, model: ScoreModel) -> list[Picture]:
    found, fit = [], material.fit
    names = {check["name"] for check in material.checks}
    if fit.rows is not None:
        captions = {
            plots.answer_shares: "How often each answer was given (bars), and how often the model predicts "
            "it (diamonds). A gap, above all at an end of the scale, calls for another family.",
            plots.residuals: "Each row against its prediction from the subject's other rows. The solid line "
            "should stay near 0, and the dashed ones near ±1.96.",
            plots.subject_coverage: "How often each subject's rows fall in their 95% intervals. About 19 "
            "dots in 20 should lie in the grey range.",
        }
        found = [_draw(material, plot, caption) for plot, caption in captions.items()]
    if "Correlation of consecutive visits" in names:
        caption = (
            f"How alike a subject's {material.visit}s are, by the gap between them. The model's line should "
            "pass through most of the residuals' 95% bars."
        )
        found.append(_draw(material, plots.visit_correlation, caption))
    if any(check["name"] == "Effective sample size" and check["value"] > 0 for check in material.checks):
        caption = (
            "The main parameters on which the chains agree least. Traces (left) should overlap and not "
            "drift, and each chain's ranks (right) should stay near the level line. Black ticks, if any, "
            "are divergences."
        )
        found.append(_draw(material, plots.chains, caption))
    return found


def _outcome(material: Material, model: OutcomeModel) -> list[Picture]:
    captions: dict[Callable[..., Figure], str] = {}
    if plotted_traits(model.structure):
        captions[plots.outcome] = (
            "The outcome against each trait. The line is the expected outcome with that trait changed and "
            "the rest as it is. Points, and the diamonds that average their fifths, are not adjusted for the "
            "other terms, so they may follow another slope."
        )
        if model.structure.family_name == "survival":
            captions[plots.outcome] += (
                " Diamonds are Kaplan–Meier risks; those censored earlier have no point."
            )
        captions[plots.traits] = (
            "Each subject's traits, from the diary alone. Where most intervals overlap, the diary hardly "
            "tells people apart."
        )
    if len(model.structure.shapes):
        captions[plots.weight_curve] = (
            f"How much the curve counts at each value of {material.position}. The shaded band holds each "
            "point with 95% probability, and the dotted one all of them. The data show only the broad shape."
        )
    return [_draw(material, plot, caption, source=model) for plot, caption in captions.items()]


def pictures(material: Material) -> dict[str, list[Picture]]:
    fit, model = material.fit, material.model
    caption = (
        f"The smoothed mean of {material.value} as recorded, with no covariate held fixed. The pointwise 95% "
        f"bands are clustered by subject. {_OBSERVED}"
    )
    if fit.schema.categories and (codes := fit.schema.codes):
        ends = [f"{answer_label(fit, code)} counts as {code:g}" for code in (codes[0], codes[-1])]
        caption += f" Here {listed(ends)}."
    found = {"mean": [_draw(material, plots.marginal_means, caption)], "components": _components(material)}
    if fit.rows is not None:
        caption = "Where the rows fall. Curves are least certain where rows are few."
        found |= {"data": [_draw(material, plots.observations, caption)], "curves": [_people(material)]}
    if material.outcome is not None:
        found["outcome"] = _outcome(material, material.outcome)
    return (
        found if model is None else found | _effects(material, model) | {"checks": _checks(material, model)}
    )
