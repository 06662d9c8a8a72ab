"""A design column in words: what is compared with what, and where the other covariates stand."""

from dataclasses import dataclass

import numpy as np

from slfpca_bayes.formulas.language.coding import Recipe
from slfpca_bayes.formulas.regressors import Regressors
from slfpca_bayes.plots.names import Factor, factor_of, factors_in
from slfpca_bayes.report.material import Material
from slfpca_bayes.report.words import listed


@dataclass(frozen=True)
class Wording:
    steps: list[str]  # one for each factor that changes; several make an interaction
    conditions: list[str]
    is_piece: bool = False  # one column of a polynomial or a spline, which means nothing alone

    @property
    def where(self) -> str:
        return f" (where {listed(self.conditions)})" if self.conditions else ""

    def __str__(self) -> str:
        return ", by ".join(self.steps) + self.where


class Phrasebook:
    def __init__(self, material: Material, terms: Regressors) -> None:
        self.material, self.terms = material, terms

    def _is_date(self, factor: Factor) -> bool:
        schema = self.material.fit.schema
        return factor.code == schema.columns.time and schema.dates

    def _unit_step(self, factor: Factor) -> str:
        variables = self.terms.variables
        values = (variables.of_visits | variables.rows).get(factor.code)
        if values is not None and set(np.unique(values)) == {0, 1}:
            return f"{factor.name} = 1 rather than 0"
        if factor.kind == "within":
            return f"each unit of {factor.name} above the subject's own mean"
        return f"each further {'day' if self._is_date(factor) else 'unit'} of {factor.name}"

    def _baseline(self, factor: Factor) -> str:
        """Where a factor adds nothing to the columns that it is a part of."""
        if factor.kind == "categories":
            return f"{factor.name} = {factor.fields[0]}"
        if factor.kind == "within":
            return f"{factor.name} is at the subject's own mean"
        return f"{factor.name} = {'1970-01-01' if self._is_date(factor) else 0}"

    def _conditions(self, group: str, recipe: Recipe) -> list[str]:
        """Columns are as written, so a term stands at the baseline of all that it interacts with."""
        groups = ["noise"] if group == "noise" else ["subject", "visit", "row"]
        found = [
            self._baseline(factor_of(self.terms.codings[other.argument], code, self.material.labels))
            for own in groups
            for other in self.terms.recipes[own]
            if set(recipe.term) < set(other.term)
            for code in other.term
            if code not in recipe.term
        ]
        has_trend = self.terms.codings[recipe.argument].formula.level == "subject"
        if has_trend and (time := self.material.fit.schema.columns.time):
            found.append(f"{self.material.name(time)} is at its mean")
        return list(dict.fromkeys(found))

    def wording(self, group: str, place: int) -> Wording:
        recipe, steps, among, is_piece = self.terms.recipes[group][place], [], [], False
        for factor, field in factors_in(self.terms.codings[recipe.argument], recipe, self.material.labels):
            if factor.kind in ("number", "within"):
                steps.append(self._unit_step(factor))
            elif factor.kind != "categories":
                steps, is_piece = [*steps, f"column {field} of {factor.name}"], True
            elif f"{factor.code}[T.{field}]" in recipe.name:
                steps.append(f"{factor.name} = {field} rather than {factor.fields[0]}")
            else:
                among.append(f"{factor.name} = {field}")
        if not steps:
            return Wording(among, self._conditions(group, recipe), is_piece=True)
        return Wording(steps, [*among, *self._conditions(group, recipe)], is_piece)
