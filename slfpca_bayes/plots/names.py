"""Design columns and parameters under names that people can read."""

from collections.abc import Iterator
from typing import NamedTuple

from slfpca_bayes.formulas.language.coding import Coding, Recipe
from slfpca_bayes.plots.canvas import Labels
from slfpca_bayes.score_model import ScoreModel


class Factor(NamedTuple):
    code: str  # as the formula has it
    name: str  # the user's label for it, or for the x of within(x)
    kind: str  # "number", "within", "categories", or one that has several columns
    fields: list[str]


def factor_of(coding: Coding, code: str, labels: Labels) -> Factor:
    (kind, fields), expression, name = coding.shapes[code], coding.formula.factors[code], code
    if expression.withins and expression.withins[-1] is expression.tree:
        kind, name = "within", code.removeprefix("within(").removesuffix(")").strip("`")
    elif code.startswith("C(") and len(expression.variables) == 1 and "(" not in code[2:]:
        name = expression.variables[0]  # the C() only says that it holds categories
    return Factor(code, (labels or {}).get(name, name), kind, fields)


def factors_in(coding: Coding, recipe: Recipe, labels: Labels) -> Iterator[tuple[Factor, str]]:
    """The factors that a column is the product of, each with its category or its own column."""
    chosen = dict(recipe.parts)
    for code in recipe.term:
        # A subject column's factor of time is not among its parts, and counts if its name shows it.
        if code in chosen or code in recipe.name:
            factor = factor_of(coding, code, labels)
            yield factor, factor.fields[chosen.get(code, -1)]


def column_names(model: ScoreModel, labels: Labels = None) -> dict[str, str]:
    """Such as "arm = therapy × post" for ``arm[T.therapy]:post``. ``labels`` may name whole columns too."""
    terms, found = model.structure.regressors, {}
    forms = {"number": "{}", "within": "{}, within subjects", "categories": "{} = {}"}
    for group, columns in terms.columns.items():
        for column, recipe in zip(columns, terms.recipes[group], strict=True):
            parts = [
                forms.get(factor.kind, "{}, column {}").format(factor.name, field)
                for factor, field in factors_in(terms.codings[recipe.argument], recipe, labels)
            ]
            found[column.name] = (labels or {}).get(column.name, " × ".join(parts))
    return found


def parameter_name(name: str) -> str:
    return name.replace("_", " ")
