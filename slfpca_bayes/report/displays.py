"""The report's tables, as text for people. The CSV files hold the same numbers in full."""

from typing import Any, NamedTuple

import pandas as pd

from slfpca_bayes.report.effects import each_effect
from slfpca_bayes.report.material import Material
from slfpca_bayes.report.trust import check_value
from slfpca_bayes.report.words import between, chance, estimated, number, percent
from slfpca_bayes.score_model import ScoreModel


class Display(NamedTuple):
    heads: list[str]
    rows: list[list[str]]
    n_words: int  # the leading columns that hold words; the rest hold numbers
    caption: str = ""


def _interval(row: Any) -> list[str]:
    return [number(row["estimate"], row["upper"] - row["lower"]), between(row["lower"], row["upper"])]


def _level(material: Material, level: str) -> str:
    return material.visit if level == "visit" else level


def _sd(value: float) -> str:
    return "" if pd.isna(value) else number(value, value)


def _slope_sd(row: pd.Series) -> str:
    bounds = row[["slope_sd", "slope_sd_lower", "slope_sd_upper"]]
    return "" if bounds.isna().any() else estimated(*bounds)


def average_effects(material: Material, model: ScoreModel) -> Display:
    rows = []
    for row, _, wording in each_effect(material):
        rows.append(
            [
                str(wording) + " *" * bool(row.get("note")),
                _level(material, row["level"]),
                *_interval(row),
                chance(row["prob_positive"], len(model.draws)),
                _sd(row["sd"]),
                _sd(row["clustered_sd"]),
                _slope_sd(row),
            ]
        )
    heads = [
        "Effect",
        "Level",
        "Estimate",
        "95% interval",
        "Chance positive",
        "Sd",
        "Clustered sd",
        "Slope sd",
    ]
    caption = (
        f"Changes in {material.quantity('latent')}, averaged over the rows' values of {material.position}. "
        "The clustered sd assumes nothing within a subject, and should be near the sd."
    )
    if any(row[-1] for row in rows):
        caption += " The slope sd is how much the effect differs between subjects."
    else:
        heads, rows = heads[:-1], [row[:-1] for row in rows]
    caption += " Effects on the noise are changes in its log sd." * bool(
        model.structure.regressors.columns["noise"]
    )
    return Display(heads, rows, 2, caption + " * The mean holds most of this effect." * bool(material.held))


def term_tests(material: Material, model: ScoreModel, tests: pd.DataFrame) -> Display:
    held = {term for row, term, _ in each_effect(material) if row.get("note")}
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
    return Display(["Term", "Level", "Degrees of freedom", "Tail probability"], rows, 2, caption)


def score_effects(material: Material, model: ScoreModel) -> Display:
    rows = [
        [
            material.columns[row["term"]],
            f"{_level(material, row['level'])} component {row['component']}",
            *_interval(row),
        ]
        for _, row in model.effects().iterrows()
    ]
    caption = "Each effect curve's coordinates along the eigenfunctions."
    return Display(["Column", "Score", "Estimate", "95% interval"], rows, 2, caption)


def contrast(material: Material, features: pd.DataFrame) -> Display:
    names = {
        "average": "Average",
        "rise": "Last value less first",
        "highest": "Highest value",
        "highest_at": f"Highest at {material.position}",
        "lowest": "Lowest value",
        "lowest_at": f"Lowest at {material.position}",
    }
    rows = [[names[row["feature"]], *_interval(row)] for _, row in features.iterrows()]
    caption = "Features of the contrast" + ", within the window" * bool(
        material.question and material.question.window
    )
    caption += ". Even a curve that is all noise has a highest and a lowest value, so those are no test."
    caption += "".join(f" {note[0].upper()}{note[1:]}." for note in features.get("note", ()) if note)
    return Display(["Feature", "Estimate", "95% interval"], rows, 1, caption)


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


def variances(material: Material) -> Display:
    model, rows = material.model, []
    sources = {
        "subject": "between subjects",
        "visit": f"between {material.visit}s",
        "row": "of row covariates",
    }
    table = _fitted_variances(material) if material.variances is None else material.variances
    for _, row in table.sort_values("quantity", key=lambda name: name != "icc", kind="stable").iterrows():
        name = {
            "icc": "Intraclass correlation (ICC)",
            "variance_share": f"Share {sources.get(row['level'], 'of noise')}",
            "eigenvalue": f"Variance of {_level(material, row['level'])} component {row['component']}",
            "noise_sd": f"Typical noise {material.family_words.noise}",
            "noise_spread": "Sd between subjects of the log noise sd",
            "degrees_of_freedom": "Degrees of freedom of the noise",
        }[row["quantity"]]
        if row["quantity"] == "variance_share":
            cells = [
                percent(row["estimate"]),
                *([f"{percent(row['lower'])} to {percent(row['upper'])}"] if model else []),
            ]
        else:
            cells = _interval(row) if model else [number(row["estimate"], row["estimate"] / 10)]
        rows.append([name, *cells])
    caption = (
        f"A component's variance is its eigenvalue, in the unit of {material.quantity('latent')}, squared."
    )
    return Display(["Quantity", "Estimate", "95% interval"][: 2 + bool(model)], rows, 1, caption)


def _plain(value: float) -> str:
    """A whole number in full, and any other to three digits or more."""
    if pd.isna(value):
        return ""
    return number(value, 10 if value == round(value) else abs(value) / 10)


def description(material: Material) -> Display:
    """One line for each quantity, with its statistics side by side."""
    names = {"value": material.value, "position": material.position}
    rows = []
    for quantity, own in material.fit.describe().groupby("quantity", sort=False):
        figures = [
            f"{row['statistic']} {_plain(row['value'])}".strip() + f" ({row['note']})" * bool(row["note"])
            for _, row in own.iterrows()
        ]
        rows.append([names.get(str(quantity), str(quantity)), "; ".join(figures)])
    return Display(["Quantity", "In the fitted rows"], rows, 2, "These figures come from no model.")


def agreement(material: Material, table: pd.DataFrame) -> Display:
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
    return Display(["Statistic", "Where", "Observed", "Expected", "95% range"], rows, 2, caption)


def checks(verdicts: list[dict[Any, Any]]) -> Display:
    rows = [
        [check["name"], "passed" if check["passed"] else "FAILED", check["target"], check_value(check)]
        for check in verdicts
    ]
    return Display(["Check", "Result", "Wanted", "Found"], rows, 3)


def displays(material: Material) -> dict[str, Display]:
    model = material.model
    found = {"description": description(material), "variances": variances(material)}
    if model is not None:
        found["checks"] = checks(material.checks)
        if material.agreement is not None:
            found["agreement"] = agreement(material, material.agreement)
        if model.structure.has_terms:
            found |= {"effects": average_effects(material, model), "scores": score_effects(material, model)}
        if isinstance(material.tests, pd.DataFrame):
            found["tests"] = term_tests(material, model, material.tests)
        if material.answer is not None:
            found["contrast"] = contrast(material, material.answer.features)
    return {name: display for name, display in found.items() if display.rows}
