"""A formula's design columns, each a product of one column from each of its term's factors."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.parser.types import Factor, Term

from slfpca_bayes.arrays import Floats
from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.language.expressions import Cases, Evaluator
from slfpca_bayes.formulas.language.rules import CheckedFormula, Expression, names_in

type Part = tuple[str, int]  # a factor, and one of its columns


@dataclass(frozen=True)
class Recipe:
    argument: str  # whose formula it comes from
    name: str
    term: tuple[str, ...]
    parts: tuple[Part, ...]


@dataclass(frozen=True)
class Coding:
    formula: CheckedFormula
    evaluator: Evaluator
    shapes: dict[str, tuple[str, list[str]]]  # each factor's kind and fields
    implied: list[tuple[str, ...]]  # terms that the mean holds, coded as if the formula had them

    def recipes(self) -> list[Recipe]:
        """Treatment contrasts, with a factor in full wherever no earlier term spans the rest."""
        found = []
        for term, products in self._products():
            for product in products:
                choices = [self._columns(factor, reduced) for factor, reduced in product]
                for backwards in itertools.product(*reversed(choices)):
                    names, parts = zip(*reversed(backwards), strict=True)
                    found.append(Recipe(self.evaluator.argument, ":".join(names), term, parts))
        return found

    def _products(self) -> list[tuple[tuple[str, ...], list[list[tuple[str, bool]]]]]:
        """Formulaic's choice of full or reduced factors, which depends only on their kinds."""
        alias = {name: f"f{k}" for k, name in enumerate(self.shapes)}
        names = {short: name for name, short in alias.items()}
        stand_ins = {
            alias[name]: pd.Categorical(["a", "b"]) if kind in ("categories", "basis") else [0.0, 1.0]
            for name, (kind, _) in self.shapes.items()
        }
        terms = list(dict.fromkeys([*self.implied, *self.formula.terms]))
        coded = [Term([Factor(alias[name], eval_method="lookup") for name in term]) for term in terms]
        formula = SimpleFormula([Term([Factor("1", eval_method="literal")]), *coded], _ordering="none")
        spec = ModelSpec(formula=formula, output="numpy").get_model_matrix(pd.DataFrame(stand_ins)).model_spec
        products = [
            [[(names[f.factor.expr], f.reduced) for f in scoped.factors] for scoped in entry.scoped_terms]
            for entry in (spec.structure or [])[1:]
        ]
        return list(zip(terms, products, strict=True))[len(self.implied) :]

    def _columns(self, factor: str, reduced: bool) -> list[tuple[str, Part]]:
        kind, fields = self.shapes[factor]
        if kind == "number":
            return [(factor, (factor, 0))]
        mark = "T." if reduced and kind == "categories" else ""
        return [(f"{factor}[{mark}{field}]", (factor, k)) for k, field in enumerate(fields)][reduced:]


def factors_of(codings: Mapping[str, Coding], recipes: Sequence[Recipe]) -> list[Expression]:
    return [codings[recipe.argument].formula.factors[name] for recipe in recipes for name, _ in recipe.parts]


def variables_of(codings: Mapping[str, Coding], recipes: Sequence[Recipe]) -> list[str]:
    return list(dict.fromkeys(name for factor in factors_of(codings, recipes) for name in factor.variables))


def evaluate(codings: Mapping[str, Coding], recipes: Sequence[Recipe], cases: Cases) -> Floats:
    """(points, recipes). A column is NaN where it lacks a covariate; any other gap is refused."""
    matrix = np.ones((len(cases), len(recipes)))
    blocks = dict(cases.factors)
    for k, recipe in enumerate(recipes if len(cases) else ()):
        coding = codings[recipe.argument]
        for name, field in recipe.parts:
            if (key := (recipe.argument, name)) not in blocks:
                factor = coding.formula.factors[name]
                blocks[key] = coding.evaluator.block(factor, cases).values
                refuse_gaps(factor, blocks[key], cases)
                if not factor.withins:
                    cases.factors[key] = blocks[key]
            matrix[:, k] *= blocks[key][:, field]
    return matrix


def refuse_gaps(factor: Expression, values: Floats, cases: Cases) -> None:
    gaps = ~np.isfinite(values).all(1)
    for name in names_in(factor.tree, beside_means=True) if gaps.any() else ():
        gaps &= ~np.isnan(cases[name])
    if gaps.any():
        k = int(np.argmax(gaps))
        raise DataError(
            f"term {factor.name!r} is {values[k][~np.isfinite(values[k])][0]} for {cases.describe(k)}; look "
            "for a logarithm or root out of range, or a constant being scaled"
        )
