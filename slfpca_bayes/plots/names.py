"""Design columns, values and parameters under names that people can read."""

import ast
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from slfpca_bayes.data.labels import label_key
from slfpca_bayes.decomposition import Decomposition
from slfpca_bayes.formulas.language.coding import Coding, Recipe
from slfpca_bayes.formulas.language.rules import mean_in, unit_of
from slfpca_bayes.formulas.records import GROUPS
from slfpca_bayes.outcome_model import OutcomeModel
from slfpca_bayes.plots.canvas import Labels
from slfpca_bayes.posterior.simple_slopes import Product, parts_of, products
from slfpca_bayes.score_model import ScoreModel

# Of exp(effect), by an outcome's family.
RATIO_NAMES = {
    "binary": "odds ratio",
    "ordinal": "odds ratio",
    "negative_binomial": "rate ratio",
    "survival": "hazard ratio",
}
_NO_AND_YES = ({"0", "1"}, {"false", "true"}, {"no", "yes"})
_PLAIN_SDS = (0.2, 10)  # between these, one unit of a covariate is a change that a reader can picture


def value_text(value: Any) -> str:
    """A label or a number as people write it: 56, even where a file of text has 56.0."""
    if isinstance(value, float) and not value.is_integer():
        return f"{value:.6g}"
    return re.sub(r"^(-?\d+)\.0$", r"\1", label_key(value))


def value_label(labels: Labels, column: str, value: Any) -> str | None:
    """The user's words for one value of a column, given as in ``{"post[1]": "after therapy"}``."""
    return (labels or {}).get(f"{column}[{value_text(value)}]")


def setting_name(labels: Labels, column: str, value: Any) -> str:
    return value_label(labels, column, value) or f"{(labels or {}).get(column, column)} = {value_text(value)}"


def is_yes_or_no(values: Any) -> bool:
    distinct = pd.unique(np.asarray(values))
    return len(distinct) == 2 and {value_text(value).casefold() for value in distinct} in _NO_AND_YES


def visit_word(fit: Decomposition) -> str:
    """The user's word for a visit, where that is a known one."""
    key = (fit.schema.columns.visit_key or "").casefold()
    return {"day": "day", "date": "day", "night": "night", "session": "session"}.get(key, "visit")


def time_word(fit: Decomposition, labels: Labels) -> str:
    """The unit of the time, where the dates or its name show one; otherwise nothing."""
    clock = fit.schema.columns.time or fit.schema.columns.visit or ""
    names = f"{clock} _{(labels or {}).get(clock, '')}".casefold()
    found = re.search(r"(?:^|_)(day|week|month|year)s?(?:$| )", names)
    return "day" if fit.schema.dates else found[1] if found else ""


def source_name(fit: Decomposition, level: str, labels: Labels) -> str:
    """Where a share of the variance lies. Any other ``level`` is a grouping."""
    names = {
        "subject": "between subjects",
        "visit": f"between a subject's {visit_word(fit)}s",
        "row": "with row covariates",
        "noise": "noise",
    }
    return names.get(level, f"between {group_word(level.removesuffix(' (group)'), labels)}")


def group_word(grouping: str, labels: Labels) -> str:
    """The groups of a grouping, in the plural: "schools", or "groups of site_id"."""
    name = (labels or {}).get(grouping, grouping)
    if not (name.isalpha() and name.islower()) or name.endswith("id"):
        return f"groups of {name}"
    if re.search("[^aeiou]y$", name):
        return f"{name[:-1]}ies"
    return name + ("es" if name.endswith(("ss", "ch", "sh", "x")) else "" if name.endswith("s") else "s")


class Factor(NamedTuple):
    code: str  # as the formula has it
    name: str  # the user's label for `column`
    kind: str  # "number", "within", "categories", or one that has several columns
    fields: list[str]
    column: str  # the code, less a within() or a C() around it
    unit: str = "subject"  # whose mean a within() takes away


def _column_name(coding: Coding, column: str, labels: Labels) -> str:
    labels, source = labels or {}, coding.formula.lags.get(column)
    return labels.get(column, f"previous {labels.get(source, source)}" if source else column)


def factor_of(coding: Coding, code: str, labels: Labels) -> Factor:
    kind, fields = coding.shapes[code]
    expression = coding.formula.factors[code]
    if expression.withins and expression.withins[-1] is expression.tree:
        column = re.sub(r"""^within\(|(, *["']visit["'])?\)$""", "", code).strip("`")
        return Factor(
            code,
            _column_name(coding, column, labels),
            "within",
            fields,
            column,
            unit_of(expression.withins[-1]),
        )
    match expression.tree, expression.variables:
        case ast.Call(ast.Name("I"), [inner]), [column] if (call := mean_in(inner)) and isinstance(
            call.args[0], ast.Name
        ):
            name = f"the {unit_of(call)}'s mean {_column_name(coding, column, labels)}"
            return Factor(code, (labels or {}).get(code, name), kind, fields, code)
    column = expression.column or code
    return Factor(code, _column_name(coding, column, labels), kind, fields, column)


def factors_in(coding: Coding, recipe: Recipe, labels: Labels) -> Iterator[tuple[Factor, str]]:
    """The factors that a column is the product of, each with its category or its own column."""
    for code, field in parts_of(recipe).items():
        factor = factor_of(coding, code, labels)
        yield factor, factor.fields[field]


def factor_name(factor: Factor, field: str) -> str:
    forms = {"number": "{}", "within": f"{{}}, within {factor.unit}s", "categories": "{} = {}"}
    return forms.get(factor.kind, "{}, column {}").format(factor.name, field)


def column_names(model: ScoreModel, labels: Labels = None) -> dict[str, str]:
    """Such as "arm = therapy × post" for ``arm[T.therapy]:post``. ``labels`` may name whole columns too."""
    terms, found = model.structure.regressors, {}
    for group, columns in terms.columns.items():
        for column, recipe in zip(columns, terms.recipes[group], strict=True):
            parts = [
                factor_name(*part) for part in factors_in(terms.codings[recipe.argument], recipe, labels)
            ]
            found[column.name] = (labels or {}).get(column.name, " × ".join(parts))
    return found


class Change(NamedTuple):
    """What the effect of a design column is for, in one of its factors."""

    factor: Factor
    kind: str  # "pair" of values, "step" in a number, "among" one category, or "piece" of a curve
    this: str = ""
    that: str = ""
    step: float = 1.0
    unit: str = "unit"

    @property
    def amount(self) -> str:
        """Such as "unit" or "10 units"."""
        return self.unit if self.step == 1 else f"{self.step:,.10g} {self.unit}s"

    def __str__(self) -> str:
        if self.kind == "pair":
            return f"{self.factor.name}: {self.this} vs {self.that}"
        name = factor_name(self.factor, self.this)
        return f"{name}, per {self.amount}" if self.kind == "step" else name


def round_step(sd: float) -> float:
    """One unit; or a power of ten near the ``sd``, where one unit is far too little or too much."""
    is_plain = _PLAIN_SDS[0] <= sd < _PLAIN_SDS[1] or not sd > 0
    return 1.0 if is_plain else float(10 ** np.floor(np.log10(sd)))


def _is_bent(coding: Coding, factor: Factor) -> bool:
    """Whether its covariate also enters in another shape, as x does beside I(x**2)."""
    factors = coding.formula.factors
    return not factors[factor.code].withins and any(
        code != factor.code and other.variables == factors[factor.code].variables and not other.withins
        for code, other in factors.items()
    )


def changes_in(model: ScoreModel, column: Product, labels: Labels) -> list[Change]:
    recipe, terms = column.recipe, column.regressors
    coding, found = terms.codings[recipe.argument], []
    for factor, field in factors_in(coding, recipe, labels):
        if factor.kind == "categories":
            is_pair = f"{factor.code}[T.{field}]" in recipe.name
            found.append(Change(factor, "pair" if is_pair else "among", field, factor.fields[0]))
        elif factor.kind not in ("number", "within"):
            found.append(Change(factor, "piece", field))
        elif _is_bent(coding, factor):
            found.append(Change(factor, "piece"))
        elif factor.code == model.fit.schema.columns.time:
            found.append(Change(factor, "step", unit=time_word(model.fit, labels) or "unit"))
        elif not column.is_at_hand:
            found.append(Change(factor, "step"))
        elif is_yes_or_no(values := column.values([factor.code])[0]):
            found.append(Change(factor, "pair", "1", "0"))
        else:
            found.append(Change(factor, "step", step=round_step(values.std())))
    return found


class Reading(NamedTuple):
    """How to read one row of `ScoreModel.average_effects`."""

    column: Product
    changes: list[Change]

    @property
    def name(self) -> str:
        return self.column.regressors.columns[self.column.group][self.column.place].name

    @property
    def term(self) -> str:
        return self.column.regressors.columns[self.column.group][self.column.place].term

    @property
    def step(self) -> float:
        """What takes its effect for one unit to that for its changes."""
        return float(np.prod([change.step for change in self.changes]))

    @property
    def per(self) -> str:
        """Such as " per 10 units of age". Effects that have the same are in the same unit."""
        steps = [
            f"{own.amount} of {own.factor.name}" for own in self.changes if own.kind in ("step", "piece")
        ]
        return f" per {' and '.join(steps)}" * bool(steps)


def readings(model: ScoreModel, labels: Labels = None) -> list[Reading]:
    """One for each row of `ScoreModel.average_effects`, in its order."""
    columns = products(model.structure.regressors, GROUPS)
    return [Reading(column, changes_in(model, column, labels)) for column in columns]


class OutcomeTerm(NamedTuple):
    """A row of `OutcomeModel.effects`."""

    name: str
    kind: str  # "pair", "step", "product", "piece" or "curve"
    factor: Factor | None = None  # its first
    pair: tuple[str, str] = ("", "")
    sd: float | None = None  # between subjects, where one of it means anything
    partners: tuple[Factor, ...] = ()  # what it is multiplied by in other terms


def outcome_terms(model: OutcomeModel, labels: Labels) -> dict[str, OutcomeTerm]:
    structure, labels = model.structure, labels or {}
    parts = [list(factors_in(structure.coding, recipe, labels)) for recipe in structure.recipes]
    found = {"curve()": OutcomeTerm(labels.get("curve()", "curve()"), "curve")}
    for term, own in zip(structure.terms, parts, strict=True):
        name = labels.get(term, " × ".join(factor_name(*part) for part in own).replace("`", ""))
        (factor, field), codes = own[0], {each.code for each, _ in own}
        wider = [other for other in parts if codes < {each.code for each, _ in other}]
        partners = {each.code: each for other in wider for each, _ in other if each.code not in codes}
        base = OutcomeTerm(name, "piece", factor, partners=tuple(partners.values()))
        if len(own) > 1:
            found[term] = base._replace(kind="product")
        elif factor.kind == "categories":
            coded = {other[0][1] for other in parts if len(other) == 1 and other[0][0].code == factor.code}
            reference = " and ".join(each for each in factor.fields if each not in coded)
            found[term] = base._replace(kind="pair", pair=(field, reference))
        elif is_yes_or_no(structure.records.values.get(factor.code, ())):
            found[term] = base._replace(kind="pair", pair=("1", "0"))
        elif factor.kind in ("number", "within"):
            found[term] = base._replace(kind="step", sd=float(model.draws.spreads["sd"][term]))
        else:
            found[term] = base
    return found


def parameter_name(name: str) -> str:
    return name.replace("_", " ")
