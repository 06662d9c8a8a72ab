"""The figures that follow the findings, by section, each with a caption that says how to read it."""

import slfpca_bayes.plots as plots
from slfpca_bayes.report.material import Material
from slfpca_bayes.report.sketch import BANDS, Sketch, sketch
from slfpca_bayes.report.words import listed
from slfpca_bayes.score_model import ScoreModel


def _effects(material: Material, model: ScoreModel) -> list[Sketch]:
    if not model.structure.curve_levels:
        return []
    caption = f"The table's effects along {material.position}, each on its own axis. {BANDS}"
    return [sketch(material, plots.effect_curves, caption)]


def _components(material: Material) -> list[Sketch]:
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
        shapes += " Shading is pointwise, at 95%."
    if material.decomposed:
        shapes += f" The shares are of {material.decomposed}."
    return [sketch(material, plots.eigenfunctions, shapes)]


def _people(material: Material) -> Sketch:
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
        return sketch(material, plots.curves, caption)
    columns = model.structure.regressors.columns
    if columns["visit"]:
        caption += f" The usual curve leaves out the covariates that change from {visit} to {visit}."
    if held := [material.columns[column.name] for column in columns["visit"] if column.name in material.held]:
        caption += f" Its band is wide because the data hardly tell {listed(held)} from the time."
    if columns["row"]:
        caption += " Covariates that change from row to row stand at the subject's mean."
    return sketch(material, plots.curves, caption)


def _checks(material: Material, model: ScoreModel) -> list[Sketch]:
    found, fit = [], material.fit
    if fit.rows is not None:
        captions = {
            plots.answer_shares: "How often each answer was given (bars), and how often the model predicts "
            "it (diamonds). A gap, above all at an end of the scale, calls for another family.",
            plots.residuals: "Each row against its prediction from the subject's other rows. The solid line "
            "should stay near 0, and the dashed ones near ±1.96.",
            plots.subject_coverage: "How often each subject's rows fall in their 95% intervals. About 19 "
            "dots in 20 should lie in the grey range.",
        }
        found = [sketch(material, plot, caption) for plot, caption in captions.items()]
    if any(check["name"] == "Effective sample size" and check["value"] > 0 for check in material.checks):
        caption = (
            "The main parameters on which the chains agree least. Traces (left) should overlap and not "
            "drift, and each chain's ranks (right) should stay near the level line. Black ticks, if any, "
            "are divergences."
        )
        found.append(sketch(material, plots.chains, caption))
    return found


def appendix(material: Material) -> dict[str, list[Sketch]]:
    found = {"components": _components(material)}
    if material.fit.rows is not None:
        found["curves"] = [_people(material)]
    if (model := material.model) is not None:
        found |= {"effects": _effects(material, model), "checks": _checks(material, model)}
    return found
