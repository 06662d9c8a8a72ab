"""What was found about the variance, the components and runs of visits, in sentences."""

import numpy as np
import pandas as pd
import xarray as xr

import slfpca_bayes.plots as plots
from slfpca_bayes.arrays import Floats
from slfpca_bayes.decomposition import Decomposition
from slfpca_bayes.gaussian.serial import visit_correlation
from slfpca_bayes.model.terms.groups import Block
from slfpca_bayes.plots.canvas import bounds_of
from slfpca_bayes.plots.names import group_word, source_name, time_word
from slfpca_bayes.posterior.intervals import BOUNDS
from slfpca_bayes.report.material import Material
from slfpca_bayes.report.places import well_seen
from slfpca_bayes.report.sketch import Finding, Sketch, sketch
from slfpca_bayes.report.words import estimated, listed, percent, percents
from slfpca_bayes.score_model import ScoreModel

_LEVELS = ("subject", "visit", "row", "noise")  # any other is a grouping
_FADED = 0.1  # a correlation below this is called gone


def _icc(material: Material) -> str:
    """The sentence that opens the account of variance, where there is an ICC."""
    table = material.variances
    if table is None or "visit" not in material.fit.levels:
        return ""
    bounds = table.query("quantity == 'icc'")[list(BOUNDS)].iloc[0]
    return (
        f"The intraclass correlation (ICC) was {estimated(*bounds)}. That is how alike one subject's values "
        f"were on different {material.visit}s, and the share between subjects that a mixed model reports.\n"
    )


def _why_not_the_icc(material: Material) -> str:
    """Why the share between subjects is another number."""
    if (table := material.variances) is None or not _icc(material):
        return ""
    of_subjects = table[table["level"] == "subject"].set_index("quantity")["estimate"]
    if of_subjects["variance_share"] > of_subjects["icc"]:
        return " Differences in shape and in trend count in the subjects' share, but less in the ICC."
    visits = f"{material.visit}s"
    runs = f" Runs of high or low {visits} count with {visits} here, but partly with subjects in the ICC."
    return runs * is_serial(material)


def _variance(material: Material) -> Finding:
    model = material.model
    if material.variances is None:
        fitted = material.fit.to_dataset(2, 2)["variance_share"].to_series()
        shares = {str(level): percent(share) for level, share in fitted.items()}
    else:
        table = material.variances.query("quantity == 'variance_share'").set_index("level")
        shares = {str(level): percents(*row) for level, row in table[list(BOUNDS)].iterrows()}
    verbs = {"row": "went", "noise": "was"}
    parts = [
        f"{share} {verbs.get(level, 'lay')} {source_name(material.fit, level, material.labels)}"
        for level, share in sorted(shares.items(), key=lambda own: own[0] in _LEVELS)
    ]
    text = f"{_icc(material)}Of the variance around the mean, {listed(parts)}."
    if model is not None and model.structure.curve_levels:
        aside = ", and a group's covariates count with its members" * bool(material.groupings)
        text += f" Each level's share includes what its covariates explain{aside}."
    if _icc(material) and any(block.grouping.is_nesting for block in material.groupings):
        text += " The ICC counts differences between groups as differences between their subjects."
    text += _why_not_the_icc(material)
    caption = "Where the variance lies" + ", with 95% intervals" * bool(model) + "."
    title = "How much subjects differ" + " (ICC)" * bool(_icc(material))
    return Finding(title, text, [sketch(material, plots.variance_shares, caption)])


def _grouping(material: Material, block: Block, table: pd.DataFrame) -> Finding:
    grouping, scale = block.grouping, " on the log scale" * material.is_log
    groups = group_word(grouping.name, material.labels)
    rows = table[table["level"] == block.level].set_index("quantity")[list(BOUNDS)]
    parts = [f"Differences between {groups} made {percents(*rows.loc['variance_share'])} of the variance."]
    if "sd(level)" in rows.index:
        beyond = ", beyond what the covariates explain" * (material.effects is not None)
        parts.append(f"Their levels had an sd of {estimated(*rows.loc['sd(level)'])}{scale}{beyond}.")
    for term in grouping.terms:
        name = material.columns.get(term.name, material.name(term.name))
        sd = estimated(*rows.loc[f"sd({term.name})"])
        parts.append(f"Their effects of one unit of {name} had an sd of {sd}{scale}.")
    caption = (
        f"How far each of the {groups} lies from the mean. The highest, a middling one and the lowest have "
        "their 95% intervals. Small groups are drawn towards the mean."
    )
    sketches = [sketch(material, plots.group_curves, caption, grouping.name)] * grouping.has_curve
    return Finding(f"How much {groups} differ", " ".join(parts), sketches)


def unknown_groups(material: Material) -> str:
    """What the decomposition's levels hold, where the model has groups."""
    parts = []
    for level, is_nesting in (("subject", True), ("visit", False)):
        names = [own.grouping.name for own in material.groupings if own.grouping.is_nesting == is_nesting]
        if names:
            groups = listed([group_word(name, material.labels) for name in names])
            parts.append(f"its {level} level holds the differences between {groups} too")
    return f"The decomposition knows no groups, so {listed(parts)}." * bool(parts)


def _gap(material: Material, lag: float) -> str:
    amount, columns = f"{float(f'{lag:.3g}'):g}", material.fit.schema.columns
    if unit := time_word(material.fit, material.labels):
        return f"{amount} {unit}{'s' * (amount != '1')} apart"
    return f"{amount} apart in {material.name(columns.time or columns.visit or '')}"


def _correlations(source: Decomposition | ScoreModel, lags: Floats) -> Floats:
    """(3, lags) for a model, and (1, lags) for a fit."""
    if isinstance(source, ScoreModel):
        return np.array(bounds_of(source.visit_correlation(lags)))
    at = source.parameters.as_draws()
    return visit_correlation(source.visits, at.visit, at.serial, lags)


def is_serial(material: Material) -> bool:
    fit, model = material.fit, material.model
    return bool(model.structure.serial if model else len(fit.estimate.serial) and fit.n_components[1])


def _correlation_figure(material: Material) -> list[Sketch]:
    if not any(check["name"] == "Correlation of consecutive visits" for check in material.checks):
        return []
    caption = (
        f"How alike a subject's {material.visit}s are, by the gap between them. The model's line should pass "
        "through most of the residuals' 95% bars."
    )
    return [sketch(material, plots.visit_correlation, caption)]


def _runs(material: Material) -> str:
    fit, visit, pace = material.fit, material.visit, material.fit.problem.pace
    if not (pace and is_serial(material)):
        was_sought = fit.settings.method == "likelihood" and fit.settings.serial and fit.n_components[1]
        if pace and was_sought and not len(fit.estimate.serial):
            return f"No clear correlation between a subject's {visit}s was found."
        return f"A subject's {visit}s were taken as independent, given that subject's curve."
    steps = np.unique(np.geomspace(1, max(pace.span / pace.gap, 1), 200).astype(int))
    found = _correlations(material.source, pace.gap * steps)
    first = estimated(*found[:, 0]) if material.model else f"{found[0, 0]:.2f}"
    text = f"Departures from a subject's own curve {_gap(material, pace.gap)} had a correlation of {first}"
    if found[0, 0] < _FADED:
        return f"{text}, so a high or low {visit} hardly carried over."
    is_doubtful = material.model is not None and found[1, 0] < _FADED
    text = f"A high or low {visit} {'may have carried' if is_doubtful else 'carried'} over. {text}"
    if (faded := steps[found[0] < _FADED]).size:
        text += f", and it was below {_FADED} once they were {_gap(material, pace.gap * faded[0])}"
    elif len(steps) > 1:
        text += f", and it was still {found[0, -1]:.2f} when they were {_gap(material, pace.gap * steps[-1])}"
    if not faded.size or faded[0] > steps[-1] / 2:
        text += (
            ". Runs this long are hard to tell from lasting differences between subjects, so part of the "
            f"variance between {visit}s may belong there"
        )
    return f"{text}."


def _mode(material: Material, found: xr.Dataset, level: str) -> str:
    """What the level's first component does to a curve."""
    own = found["psi" if level == "visit" else "phi0"].values[0]
    if level == "subject" and "phi1" in found and np.mean(found["phi1"].values[0] ** 2) > np.mean(own**2):
        return "is mostly a trend over time"
    if own.mean() ** 2 > 0.9 * np.mean(own**2):
        return "mostly moves the whole curve up or down"
    grid, heights = found["position"].values, own / np.abs(own).max()
    stretches = material.places.stretches
    if heights.min() > -0.3 or heights.max() < 0.3:
        return f"moves the curve most {stretches(grid, np.abs(heights) > 0.7)}"
    return (
        f"raises the curve {stretches(grid, heights > 0.3)} as it lowers it {stretches(grid, heights < -0.3)}"
    )


def _components(material: Material) -> Finding:
    fit, parts = material.fit, []
    found = fit.to_dataset(well_seen(fit), times=2)
    for level, rank in zip(fit.levels, fit.n_components, strict=False):
        units = "subjects" if level == "subject" else f"{material.visit}s"
        if rank == 0:
            parts.append(f"No component was kept between {units}.")
        elif rank == 1:
            parts.append(f"Between {units}, the one component {_mode(material, found, level)}.")
        else:
            share = percent(float(found[f"{level}_pve"][0]))
            parts.append(
                f"Between {units}, the first of {rank} components {_mode(material, found, level)}, and holds "
                f"{share} of that level's variance."
            )
    if material.decomposed:
        parts.append(f"These shapes and shares are the decomposition's, of {material.decomposed}.")
    parts += filter(None, [unknown_groups(material)])
    caption = (
        "Each level's first component: the mean, and the curve of one who scores 2 sd above or below it."
    )
    sketches = [sketch(material, plots.components, caption, most=1)] * bool(sum(fit.n_components))
    return Finding("How curves differ", " ".join(parts), sketches)


def levels(material: Material) -> list[Finding]:
    table = material.variances
    groups = [] if table is None else [_grouping(material, block, table) for block in material.groupings]
    return [_variance(material), *groups]


def details(material: Material) -> list[Finding]:
    if "visit" not in material.fit.levels:
        return [_components(material)]
    title = f"From {material.visit} to {material.visit}"
    return [Finding(title, _runs(material), _correlation_figure(material)), _components(material)]
