"""The report's tables, as text for people. The CSV files hold the same numbers in full."""

from typing import Any

import numpy as np
import pandas as pd

from slfpca_bayes.plots.interactions import moderator_name
from slfpca_bayes.plots.names import source_name
from slfpca_bayes.posterior.intervals import BOUNDS, band
from slfpca_bayes.report.comparisons import averaged_over
from slfpca_bayes.report.material import Answer, Material
from slfpca_bayes.report.paper import PaperTable
from slfpca_bayes.report.sections.means import time_span
from slfpca_bayes.report.sections.trust import check_value
from slfpca_bayes.report.sections.who import description_rows
from slfpca_bayes.report.terms import Phrasebook
from slfpca_bayes.report.words import between, chance, estimated, number, percent, sentence, sized
from slfpca_bayes.score_model import ScoreModel

_INTERVAL = "95% interval"


def _interval(row: Any, is_ratio: bool = False) -> list[str]:
    return list(sized([row[name] for name in BOUNDS], is_ratio))


def _percents(row: Any) -> list[str]:
    return [percent(row["estimate"]), f"{percent(row['lower'])} to {percent(row['upper'])}"]


def _estimate(material: Material) -> str:
    return "Ratio" if material.is_log else "Estimate"


def _level(material: Material, level: str) -> str:
    return material.visit if level == "visit" else level


def _sd(value: float) -> str:
    return "" if pd.isna(value) else number(value, value)


def average_effects(material: Material, model: ScoreModel) -> PaperTable:
    book, rows = Phrasebook(material), []
    for reading in material.readings:
        row = material.effect(reading)
        slope_sd = material.slope_sd(reading)
        rows.append(
            [
                book.label(reading) + " *" * bool(row.get("note")),
                *sized(material.bounds(reading), material.is_log or row["level"] == "noise"),
                chance(row["prob_positive"], len(model.draws)),
                "" if np.isnan(slope_sd).any() else estimated(*slope_sd),
            ]
        )
    heads = ["Effect", _estimate(material), _INTERVAL, "Chance it raises", "Sd between subjects"]
    what, scale = ("Ratios of", " on the log scale") if material.is_log else ("Differences in", "")
    note = f"{what} {material.affected}, averaged{scale} over the rows' values of {material.position}."
    if any(row[-1] for row in rows):
        note += f" The sd is that of subjects' own effects{scale}."
    else:
        heads, rows = heads[:-1], [row[:-1] for row in rows]
    return PaperTable.of(
        heads, rows, 1, note + " * The mean holds most of this effect." * bool(material.held)
    )


def clustered_sds(material: Material) -> PaperTable:
    book, rows = Phrasebook(material), []
    for reading in material.readings:
        row = material.effect(reading)
        sds = [_sd(reading.step * row[name]) for name in ("sd", "clustered_sd")]
        rows.append([book.label(reading), _level(material, row["level"]), *sds])
    note = (
        "Each effect's posterior sd, on the latent scale. The clustered sd assumes nothing within a subject, "
        "or within a group of subjects if the model has such groups, and should be near it."
    )
    return PaperTable.of(["Effect", "Level", "Sd", "Clustered sd"], rows, 2, note)


def simple_slopes(material: Material) -> PaperTable:
    rows = [
        [
            str(own.focal),
            moderator_name(own.moderator, value, material.labels),
            *sized(bounds, material.is_log),
        ]
        for own in material.interactions
        for value, bounds in zip(own.values, band(own.effects, 0.95).T, strict=True)
    ]
    note = "In each product, the effect of one covariate at values of the other. Any third is averaged over."
    return PaperTable.of(["Effect", "Where", _estimate(material), _INTERVAL], rows, 2, note)


def trend(material: Material, table: pd.DataFrame) -> PaperTable:
    slope, spread, rising = (row for _, row in table.iloc[:3].iterrows())
    total = slope[list(BOUNDS)] * np.ptp(material.fit.curves.time)
    what = "Ratio" if material.is_log else "Change"
    rows = [
        [f"{what} each {material.time_unit}", *_interval(slope, material.is_log)],
        [f"{what} {time_span(material)}", *_interval(total, material.is_log)],
        [f"Sd of subjects' own slopes{', on the log scale' * material.is_log}", *_interval(spread)],
        ["Share of subjects who rose", *_percents(rising)],
    ]
    return PaperTable.of(
        ["Quantity", "Estimate", _INTERVAL], rows, 1, f"Straight lines in {material.quantity('latent')}."
    )


def term_tests(material: Material, model: ScoreModel, tests: pd.DataFrame) -> PaperTable:
    held = {own.term for own in material.readings if own.name in material.held}
    rows = [
        [
            row["term"] + " *" * (row["term"] in held),
            _level(material, row["level"]),
            f"{row['df']:.1f}",
            chance(row["tail_probability"], len(model.draws)),
        ]
        for _, row in tests.iterrows()
    ]
    caption = (
        "Each term with all its columns and its whole curve. A small tail probability means that “no effect” "
        f"lies far out in the posterior; after a “<”, {len(model.draws):,} draws cannot show how far."
    )
    return PaperTable.of(["Term", "Level", "Degrees of freedom", "Tail probability"], rows, 2, caption)


def score_effects(material: Material, model: ScoreModel) -> PaperTable:
    rows = [
        [
            material.columns[row["term"]],
            f"{_level(material, row['level'])} component {row['component']}",
            *_interval(row),
        ]
        for _, row in model.effects().iterrows()
    ]
    caption = "Each effect curve's coordinates along the eigenfunctions."
    return PaperTable.of(["Column", "Score", "Estimate", _INTERVAL], rows, 2, caption)


def _contrast_at_few(material: Material, answer: Answer) -> PaperTable:
    is_ratio = material.is_ratio(answer)
    rows = [["Average", *sized(answer.average, is_ratio)]]
    for position, bounds in zip(answer.shown["position"].values, answer.band(False).T, strict=True):
        rows.append([sentence(material.places.at(position)).removesuffix("."), *sized(bounds, is_ratio)])
    note = sentence(
        f"the contrast at each position with its own interval, and {averaged_over(material, answer)}"
    )
    return PaperTable.of(["Where", "Ratio" if is_ratio else "Estimate", _INTERVAL], rows, 1, note)


def contrast(material: Material, answer: Answer) -> PaperTable:
    if answer.averaged is not None and answer.question.names is None:
        return _contrast_at_few(material, answer)
    names = {
        "rise": "Last value less first",
        "highest": "Highest value",
        "highest_at": f"Highest at {material.position}",
        "lowest": "Lowest value",
        "lowest_at": f"Lowest at {material.position}",
    }
    names |= {"average": "Ratio of the totals"} if answer.question.ratio else {}
    rows = []
    for _, row in answer.features.iterrows():
        name = names.get(row["feature"], row["feature"].replace("_", " ").capitalize())
        if row["feature"].endswith("_at"):
            rows.append([name, *material.places.sized(*row[list(BOUNDS)])])
        elif row["sd"] > 0:  # a closed curve has no rise
            rows.append([name, *_interval(row)])
    note = (
        "Features of the contrast"
        + " on the log scale" * (material.is_log and answer.question.scale == "latent")
        + ", within the window" * bool(answer.question.window)
    )
    note += ". Even pure noise has a highest and a lowest value, so those are no test."
    note += "".join(f" {sentence(own)}" for own in answer.features.get("note", ()) if own)
    return PaperTable.of(["Feature", "Estimate", _INTERVAL], rows, 1, note)


def _fitted_variances(material: Material) -> pd.DataFrame:
    fit = material.fit
    found = fit.to_dataset(2, 2)
    rows = [
        ("variance_share", level, 0, share) for level, share in found["variance_share"].to_series().items()
    ]
    for level in fit.levels:
        rows += [("eigenvalue", level, k, own) for k, own in found[f"{level}_eigenvalue"].to_series().items()]
    rows.append(("noise_sd", "noise", 0, float(found["noise_variance"]) ** 0.5))
    return pd.DataFrame(rows, columns=["quantity", "level", "component", "estimate"])


def _group_sd(material: Material, row: pd.Series) -> str:
    """For a quantity such as "sd(level)" or "sd(post)"."""
    if not row["quantity"].startswith("sd("):
        return row["quantity"].replace("_", " ").capitalize()
    part = row["quantity"].removeprefix("sd(").removesuffix(")")
    what = (
        "the level" if part == "level" else f"the effect of {material.columns.get(part, material.name(part))}"
    )
    return f"Sd of {what} {source_name(material.fit, row['level'], material.labels)}"


def variances(material: Material) -> PaperTable:
    model, rows = material.model, []
    table = _fitted_variances(material) if material.variances is None else material.variances
    for _, row in table.sort_values("quantity", key=lambda name: name != "icc", kind="stable").iterrows():
        source = source_name(material.fit, row["level"], material.labels)
        name = {
            "icc": "Intraclass correlation (ICC)",
            "variance_share": f"Share of variance: {source}",
            "eigenvalue": f"Variance of {_level(material, row['level'])} component {row['component']}",
            "noise_sd": f"Typical {material.family_words.noise} (noise)",
            "noise_spread": "Sd between subjects of the log noise sd",
            "degrees_of_freedom": "Degrees of freedom of the noise",
        }.get(row["quantity"]) or _group_sd(material, row)
        if row["quantity"] == "variance_share":
            cells = _percents(row) if model else [percent(row["estimate"])]
        else:
            cells = _interval(row) if model else [number(row["estimate"], row["estimate"] / 10)]
        rows.append([name, *cells])
    caption = (
        f"A component's variance is its eigenvalue, in the unit of {material.quantity('latent')}, squared."
    )
    caption += " The other levels leave out the groups' random effects." * bool(material.groupings)
    return PaperTable.of(["Quantity", "Estimate", _INTERVAL][: 2 + bool(model)], rows, 1, caption)


def description(material: Material) -> PaperTable:
    note = "Of the rows that were analysed, and from no model."
    note += " They are everyone's diaries, with an outcome or without." * bool(material.outcome)
    return PaperTable.of(["Characteristic", "Value"], description_rows(material), 1, note)


def agreement(material: Material, table: pd.DataFrame) -> PaperTable:
    rows = []
    for _, row in table.iterrows():
        lower, upper = row["lower"], row["upper"]
        figures = [number(row[name], upper - lower) for name in ("observed", "expected")]
        where = material.columns.get(row["where"], row["where"])
        mark = "" if lower <= row["observed"] <= upper else " *"
        rows.append([row["statistic"], where + mark, *figures, between(lower, upper)])
    caption = (
        "Plain statistics of the data, beside what the model expects of the same rows. * Outside its range, "
        "as up to one in twenty may be by chance; the check allows for their number."
    )
    return PaperTable.of(["Statistic", "Where", "Observed", "Expected", "95% range"], rows, 2, caption)


def checks(verdicts: list[dict[Any, Any]]) -> PaperTable:
    rows = [
        [check["name"], "passed" if check["passed"] else "FAILED", check["target"], check_value(check)]
        for check in verdicts
    ]
    return PaperTable.of(["Check", "Result", "Wanted", "Found"], rows, 3)


def for_a_paper(material: Material) -> dict[str, PaperTable]:
    """In the order of the findings."""
    model, found = material.model, {"description": description(material)}
    if material.answer is not None:
        found["contrast"] = contrast(material, material.answer)
    if model is not None and model.structure.has_terms:
        found |= {"effects": average_effects(material, model), "simple_slopes": simple_slopes(material)}
    if model is not None and isinstance(material.tests, pd.DataFrame):
        found["term_tests"] = term_tests(material, model, material.tests)
    if material.trend is not None:
        found["trend"] = trend(material, material.trend)
    found["variances"] = variances(material)
    return {name: table for name, table in found.items() if len(table)}


def diagnostics(material: Material) -> dict[str, PaperTable]:
    if (model := material.model) is None:
        return {}
    found = {"checks": checks(material.checks)}
    if material.agreement is not None:
        found["agreement"] = agreement(material, material.agreement)
    if model.structure.has_terms:
        found |= {"sds": clustered_sds(material), "scores": score_effects(material, model)}
    if material.outcome is not None:
        found["outcome_checks"] = checks(material.outcome_checks)
    return {name: table for name, table in found.items() if len(table)}
