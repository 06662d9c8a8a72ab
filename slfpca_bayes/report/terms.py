"""Covariates in words: what is compared with what, and where the other covariates stand."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from slfpca_bayes.formulas.records import LEVELS
from slfpca_bayes.plots.names import Change, Factor, Reading, factor_of, is_yes_or_no, value_label, value_text
from slfpca_bayes.report.material import Material
from slfpca_bayes.report.words import is_clear, listed, sized, upwards

# Columns whose name does not say what a 1 means, as "smoker" or "weekend" does.
_KINDS_OF_GROUP = ("arm", "group", "condition", "cohort")
_CODED = (*_KINDS_OF_GROUP, "sex", "gender", "phase", "period", "wave", "site", "status", "type", "trt")


class Step(NamedTuple):
    """The words for one effect."""

    this: str  # "on weekend days", or "for each 10 units of age"
    that: str = ""  # "on other days"
    name: str = ""  # of a number, such as "age" or "stress within subjects"
    is_between: bool = False  # whether it compares subjects

    def __str__(self) -> str:
        return self.this + f" rather than {self.that}" * bool(self.that)

    def after(self, comparative: str, word: str = "than") -> str:
        return f"{comparative} {self.this}" + f" {word} {self.that}" * bool(self.that)


def compared(subject: str, bounds: Any, step: Step, is_ratio: bool, verb: str = "was") -> str:
    """Such as "mean speed was 0.16 lower on weekend days than on other days (0.11 to 0.21)"."""
    if not is_clear(bounds):
        estimate, interval = sized(bounds, is_ratio)
        if step.name:
            by = "a ratio of " * is_ratio
            return (
                f"{subject} did not clearly change with {step.name}: {by}{estimate} {step.this} ({interval})"
            )
        lead = f"{subject} {verb} {step.after('not clearly higher or lower')}"
        return f"{lead}: the {'ratio' if is_ratio else 'difference'} was {estimate} ({interval})"
    if is_ratio:
        estimate, interval = sized(bounds, True)
        return f"{subject} {verb} {step.after(f'{estimate} times as high', 'as')} ({interval})"
    estimate, interval = sized(upwards(bounds))
    return f"{subject} {verb} {estimate} {step.after('higher' if bounds[0] > 0 else 'lower')} ({interval})"


def effect_of(subject: str, step: Step, is_ratio: bool) -> str:
    """An effect as the subject of a sentence, such as "the slope of mean mood on stress"."""
    this, that = (re.sub("^(in|on|at|for) ", "", own) for own in (step.this, step.that))
    if not that and is_ratio:
        return f"the factor by which {subject} changed {step.this}"
    if not that and re.search("each (further )?unit", step.this):
        return f"the slope of {subject} on {step.name}"
    if not that:
        return f"the change in {subject} {step.this}"
    if is_ratio:
        return f"the ratio of {subject}, {this} over {that},"
    if step.is_between:
        return f"the difference in {subject}, {this} minus {that},"
    return f"the change in {subject} from {that} to {this}"


def _is_number(text: str) -> bool:
    return text.lstrip("-").replace(".", "", 1).isdigit()


def value_phrase(material: Material, column: str, value: Any, level: str, is_flag: bool) -> str:
    """Such as "in the therapy arm" or "on weekend days". A flag is a column of yes and no."""
    if own := value_label(material.labels, column, value):
        return own
    name, text = material.name(column), value_text(value)
    preposition = {"visit": "at", "session": "in"}.get(material.visit, "on")
    if level == "row":
        return f"when {name} was {text}"
    if name.casefold() in _CODED and _is_number(text):
        return f"{'for' if name.casefold() in ('sex', 'gender', 'trt') else 'in'} {name} {text}"
    if is_flag:
        is_yes = text.casefold() in ("1", "true", "yes")
        if level == "visit":
            return f"{preposition} {name if is_yes else 'other'} {material.visit}s"
        return f"in the {name} group" if is_yes else "in the rest"
    if column in (material.fit.schema.columns.time, "age"):
        return f"at {name} {text}" if _is_number(text) else f"on {text}"
    if _is_number(text):
        return f"where {name} was {text.replace('-', '−')}"
    text = f"“{text}”" if text.casefold() in ("other", "none") else text
    if level == "visit":
        return f"{preposition} {text} {material.visit}s"
    return f"in the {text} {name if name.casefold() in _KINDS_OF_GROUP else 'group'}"


def _own_mean(material: Material, factor: Factor) -> str:
    return f"the {material.visit if factor.unit == 'visit' else 'subject'}'s own mean"


def _per(material: Material, change: Change) -> Step:
    factor = change.factor
    if factor.kind == "within":
        this = f"for each {change.amount} of {factor.name} above {_own_mean(material, factor)}"
        return Step(this, name=f"{factor.name} within {factor.unit}s")
    if change.unit != "unit":
        return Step(f"for each further {change.amount}", name=factor.name)
    return Step(f"for each further {change.amount} of {factor.name}", name=factor.name)


class Phrasebook:
    def __init__(self, material: Material) -> None:
        self.material = material
        self._terms = material.sampled.structure.regressors

    def level(self, reading: Reading, factor: Factor) -> str:
        names = self._terms.codings[reading.column.recipe.argument].formula.factors[factor.code].variables
        return max((self._terms.variables.levels[name] for name in names), key=LEVELS.index)

    def of_column(self, column: str, value: Any) -> str:
        """For a value that a contrast sets."""
        variables = self._terms.variables
        values = variables.categories.get(column, (variables.of_visits | variables.rows).get(column, ()))
        is_flag = is_yes_or_no(values) and column != self.material.fit.schema.columns.time
        return value_phrase(self.material, column, value, variables.levels.get(column, "visit"), is_flag)

    def of_contrast(self, change: Mapping[str, Sequence[Any]]) -> list[Step]:
        """What compares subjects comes last, so that a change within them is compared between them."""
        levels = self._terms.variables.levels
        steps = [
            Step(
                self.of_column(name, this),
                self.of_column(name, that),
                is_between=levels.get(name) == "subject",
            )
            for name, (this, that) in change.items()
        ]
        return sorted(steps, key=lambda step: step.is_between)

    def of_value(self, reading: Reading, change: Change, value: Any) -> str:
        factor = change.factor
        if factor.kind == "within":
            side = f"{value_text(abs(value))} {'above' if value > 0 else 'below'}" if value else "at"
            return f"when {factor.name} was {side} {_own_mean(self.material, factor)}"
        is_flag = is_yes_or_no(factor.fields) if factor.kind == "categories" else change.kind == "pair"
        return value_phrase(self.material, factor.column, value, self.level(reading, factor), is_flag)

    def step(self, reading: Reading, change: Change) -> Step:
        if change.kind == "step":
            return _per(self.material, change)
        this, that = (self.of_value(reading, change, value) for value in (change.this, change.that))
        return Step(
            this,
            that.replace(f" {change.factor.name} was ", " it was "),
            is_between=self.level(reading, change.factor) == "subject",
        )

    def _baseline(self, factor: Factor) -> str:
        """Where a factor adds nothing to the columns that it is a part of."""
        schema = self.material.fit.schema
        if factor.kind == "categories":
            return f"{factor.name} = {factor.fields[0]}"
        if factor.kind == "within":
            return f"{factor.name} is at {_own_mean(self.material, factor)}"
        return f"{factor.name} = {'1970-01-01' if factor.code == schema.columns.time and schema.dates else 0}"

    def conditions(self, reading: Reading) -> list[str]:
        """Columns are as written, so a term stands at the baseline of all that it interacts with."""
        terms, recipe = self._terms, reading.column.recipe
        moving = set(recipe.term) - {own.factor.code for own in reading.changes if own.kind == "among"}
        found = [
            self._baseline(factor_of(terms.codings[other.argument], code, self.material.labels))
            for own in (["noise"] if reading.column.group == "noise" else LEVELS)
            for other in terms.recipes[own]
            if moving and moving < set(other.term)
            for code in other.term
            if code not in recipe.term
        ]
        has_trend = terms.codings[recipe.argument].formula.level == "subject"
        if has_trend and (time := self.material.fit.schema.columns.time):
            found.append(f"{self.material.name(time)} is at its mean")
        return list(dict.fromkeys(found))

    def label(self, reading: Reading) -> str:
        """For a table."""
        if reading.name in self.material.labels and reading.name not in self._terms.variables.levels:
            return self.material.labels[reading.name] + reading.per * (reading.step != 1)
        parts = [str(change) for change in reading.changes]
        name = parts[0] if len(parts) == 1 else " × ".join(f"({part})" for part in parts)
        if conditions := self.conditions(reading):
            name += f", where {listed(conditions)}"
        return "noise sd, ratio for " * (reading.column.group == "noise") + name
