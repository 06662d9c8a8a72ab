"""Who was studied, from no model: a paragraph, and a paper's first table."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import slfpca_bayes.plots as plots
from slfpca_bayes.formulas.records import Grouping
from slfpca_bayes.plots.canvas import few_positions
from slfpca_bayes.plots.names import group_word, is_yes_or_no, value_text
from slfpca_bayes.report.material import Material
from slfpca_bayes.report.sections.means import time_span
from slfpca_bayes.report.sketch import Finding, sketch
from slfpca_bayes.report.words import counted, listed, number, paragraphs, percent, plainly, sentence, trimmed

_MOST_CATEGORIES = 6  # of a covariate, that are counted one by one


class _Covariate(NamedTuple):
    name: str
    level: str
    values: np.ndarray  # one for each unit of its level
    counts: dict[str, int]  # by category; empty for a number

    def mean_and_sd(self, word: str = "") -> str:
        return _mean_and_sd(self.values.mean(), self.values.std(ddof=1), word)


def _covariates(material: Material) -> list[_Covariate]:
    if material.model is None:
        return []
    regressors, found = material.model.structure.regressors, []
    variables = regressors.variables
    as_categories = {name for coding in regressors.codings.values() for name in coding.formula.categorical}
    known = variables.of_visits | variables.rows
    for name, level in variables.levels.items():
        if name not in known or name in variables.of_time:
            continue
        values = known[name][material.fit.curves.starts[:-1]] if level == "subject" else known[name]
        values = values[~np.isnan(values)]
        labels = dict(enumerate(variables.categories.get(name, ())))
        if not labels and (name in as_categories or is_yes_or_no(values)):
            labels = {code: value_text(code) for code in np.unique(values)}
        counts = {label: int((values == code).sum()) for code, label in labels.items()}
        found.append(_Covariate(material.name(name), level, values, counts))
    return found


def _like_an_sd(value: float, sd: float) -> str:
    """To two or three digits of the ``sd``, and at least to whole units."""
    return number(value, min(sd / 3, 10))


def _mean_and_sd(mean: float, sd: float, word: str = "") -> str:
    return f"{_like_an_sd(mean, sd)} ({word}{_like_an_sd(sd, sd)})"


def _quartiles(figures: pd.Series, are_counts: bool = True) -> str:
    figures = figures.round() if are_counts else figures
    return f"{plainly(figures['lower quartile'])} to {plainly(figures['upper quartile'])}"


def _range(figures: pd.Series) -> str:
    width = figures["max"] - figures["min"]
    return " to ".join(trimmed(number(figures[end], min(width / 10, 10))) for end in ("min", "max"))


def _figures(material: Material) -> pd.Series:
    return material.description.set_index(["quantity", "statistic"])["value"].sort_index()


def _missed(material: Material) -> int:
    """The table's rows that have no value."""
    return material.fit.intake.dropped.get(f"{material.fit.schema.columns.value!r} is missing", 0)


def _other_losses(material: Material) -> dict[str, int]:
    missed = f"{material.fit.schema.columns.value!r} is missing"
    return {reason: count for reason, count in material.fit.intake.dropped.items() if reason != missed}


def _sample(material: Material, figures: pd.Series) -> str:
    fit, visit = material.fit, material.visit
    values = f"{fit.intake.n_used:,} {'simulated ' * fit.schema.simulated}values of {material.value}"
    lead = "The diaries held" if material.outcome else "We analysed"
    text = f"{lead} {values} from {counted(len(fit.curves.subjects), 'subject')}"
    if "visit" not in fit.levels:
        each = figures["rows per subject"]
        return f"{text}. The median subject gave {plainly(each['median'])} (quartiles {_quartiles(each)})."
    visits, rows = figures["visits per subject"], figures["rows per visit"]
    span = f", {time_span(material)}" if fit.schema.columns.time else ""
    return (
        f"{text} on {counted(len(fit.curves), visit)}{span}. The median subject took part on "
        f"{counted(visits['median'], visit)} (quartiles {_quartiles(visits)}), and the median {visit} had "
        f"{counted(rows['median'], 'value')}."
    )


def _values(material: Material, figures: pd.Series) -> str:
    value, places = figures["value"], material.places
    if np.isnan(value["mean"]):  # a fit on the log scale that kept no rows
        return ""
    text = f"Values averaged {_mean_and_sd(value['mean'], value['sd'], 'sd ')}"
    if material.fit.rows is None:
        return f"{text}."
    if (few := few_positions(material.fit)) is not None:
        where = f"at {places.each(few)}"
        if len(few) > _MOST_CATEGORIES and np.allclose(np.diff(few), 1):
            where = places.stretches(few, np.ones(len(few), bool))
    else:
        where = places.window(figures["position", "min"], figures["position", "max"])
    return f"{text}, ran from {_range(value)}, and were taken {where}."


def _group_sizes(material: Material, grouping: Grouping) -> np.ndarray:
    """In subjects if they nest in the groups, and otherwise in visits."""
    first = material.fit.curves.starts[:-1]
    return np.bincount(grouping.of_visits[first] if grouping.is_nesting else grouping.of_visits)


def _groups(material: Material) -> list[str]:
    found = []
    for grouping in (block.grouping for block in material.groupings):
        sizes = _group_sizes(material, grouping)
        units = "subjects" if grouping.is_nesting else f"{material.visit}s"
        each = f"{sizes.min():,}" + f" to {sizes.max():,}" * bool(np.ptp(sizes))
        groups = group_word(grouping.name, material.labels)
        found.append(f"There were {len(sizes):,} {groups}, with {each} {units} each.")
    return found


def _subjects(material: Material) -> list[str]:
    found = []
    for own in _covariates(material):
        if own.level != "subject" or len(own.counts) > _MOST_CATEGORIES:
            continue
        if list(own.counts) == ["0", "1"]:
            found.append(f"{own.name} was 1 for {own.counts['1']:,} ({percent(own.values.mean())})")
        elif own.counts:
            each = [f"{label} for {count:,}" for label, count in own.counts.items()]
            found.append(f"{own.name} was {listed(each)}")
        else:
            found.append(f"{own.name} averaged {own.mean_and_sd('sd ')}")
    return [f"Among the subjects, {'; '.join(found)}."] * bool(found)


def _losses(material: Material) -> list[str]:
    intake, missed, found = material.fit.intake, _missed(material), []
    if missed:
        kind = ", as when a prompt is missed" * (material.visit in ("day", "night"))
        share = percent(missed / intake.n_read)
        found.append(f"Of the table's {intake.n_read:,} rows, {missed:,} ({share}) had no value{kind}.")
    if others := [f"{counted(n, 'row')} where {reason}" for reason, n in _other_losses(material).items()]:
        found.append(f"We left out {listed(others)}.")
    if material.decomposed:
        found.append(
            "This report describes what remains, except where it speaks of the decomposition, which was "
            f"made first, from {material.decomposed}."
        )
    return found


def who(material: Material) -> Finding:
    figures = _figures(material)
    sample = [
        _sample(material, figures),
        _values(material, figures),
        *_groups(material),
        *_subjects(material),
    ]
    caption = "Where the analysed rows fall. Curves are least certain where rows are few."
    sketches = [sketch(material, plots.observations, caption)] * (material.fit.rows is not None)
    return Finding("Who was studied", paragraphs(sample, _losses(material)), sketches)


def _design_rows(material: Material) -> list[list[str]]:
    names = {"value": material.value, "position": material.position}
    rows = []
    for quantity, own in material.description.dropna(subset="value").groupby("quantity", sort=False):
        figures = own.set_index("statistic")["value"]
        name = names.get(str(quantity), str(quantity).replace("visit", material.visit).capitalize())
        if "count" in figures:
            if not str(quantity).startswith("rows left out"):
                rows.append([name, plainly(figures["count"])])
            continue
        if quantity == "value":
            rows.append([f"{name}, mean (sd)", _mean_and_sd(figures["mean"], figures["sd"])])
        if "median" in figures:
            quartiles = _quartiles(figures, are_counts=" per " in str(quantity))
            rows.append([f"{name}, median (quartiles)", f"{plainly(figures['median'])} ({quartiles})"])
        if "min" in figures and quantity in names:
            rows.append([f"{name}, range", _range(figures)])
        for _, row in own[own["statistic"].str.startswith("sd ")].iterrows():
            label = f"{name}, {row['statistic'].replace('visit', material.visit)}"
            note = f" ({row['note']})" * bool(row["note"])
            rows.append([label, _like_an_sd(row["value"], figures["sd"]) + note])
    return rows


def description_rows(material: Material) -> list[list[str]]:
    rows = _design_rows(material)
    for grouping in (block.grouping for block in material.groupings):
        name = sentence(group_word(grouping.name, material.labels)).removesuffix(".")
        rows.insert(0, [name, f"{len(grouping.labels):,}"])
    for own in _covariates(material):
        units = f"{material.visit if own.level == 'visit' else own.level}s"
        if not own.counts:
            rows.append([f"{own.name}, mean (sd) over {units}", own.mean_and_sd()])
        elif len(own.counts) > _MOST_CATEGORIES:
            rows.append([f"{own.name}, categories", f"{len(own.counts):,}"])
        else:
            for label, count in own.counts.items():
                share = percent(count / len(own.values))
                rows.append([f"{own.name} = {label}, {units} (%)", f"{count:,} ({share})"])
    if missed := _missed(material):
        rows.append([f"Rows of the table with no {material.value}", f"{missed:,}"])
    return rows + [
        [f"Rows left out where {reason}", f"{n:,}"] for reason, n in _other_losses(material).items()
    ]
