"""A design column in words: what is compared with what, and where the other covariates stand."""

from dataclasses import dataclass

import numpy as np

from slfpca_bayes.formulas.coding import Recipe
from slfpca_bayes.formulas.terms import Terms
from slfpca_bayes.report.material import Material
from slfpca_bayes.report.words import listed


@dataclass(frozen=True)
class Wording:
    steps: list[str]  # one for each factor that changes; several make an interaction
    conditions: list[str]
    is_piece: bool  # one column of a polynomial or a spline, which means nothing alone

    @property
    def where(self) -> str:
        return f" where {listed(self.conditions)}" if self.conditions else ""

    def __str__(self) -> str:
        return ", by ".join(self.steps) + self.where


class Phrasebook:
    def __init__(self, material: Material, terms: Terms) -> None:
        self.material, self.terms = material, terms

    def _is_switch(self, factor: str) -> bool:
        variables = self.terms.variables
        values = (variables.of_visits | variables.rows).get(factor)
        return values is not None and set(np.unique(values)) == {0, 1}

    def _plain(self, recipe: Recipe, factor: str) -> str:
        """A factor's name, without a C() that only says that it holds categories."""
        coding = self.terms.codings[recipe.argument]
        columns = coding.formula.factors[factor].variables
        is_wrapped = factor.startswith("C(") and len(columns) == 1 and "(" not in factor[2:]
        return self.material.name(columns[0] if is_wrapped else factor)

    def _centred(self, recipe: Recipe, factor: str) -> str | None:
        """The x of within(x)."""
        expression = self.terms.codings[recipe.argument].formula.factors[factor]
        if expression.withins and expression.withins[-1] is expression.tree:
            return self.material.name(factor.removeprefix("within(").removesuffix(")").strip("`"))
        return None

    def _unit_step(self, recipe: Recipe, factor: str) -> str:
        schema = self.material.fit.schema
        if self._is_switch(factor):
            return f"{self.material.name(factor)} = 1 rather than 0"
        if centred := self._centred(recipe, factor):
            return f"each unit of {centred} above the subject's own mean"
        unit = "day" if factor == schema.columns.time and schema.dates else "unit"
        return f"each further {unit} of {self.material.name(factor)}"

    def _baseline(self, recipe: Recipe, factor: str) -> str:
        """Where a factor adds nothing to the columns that it is a part of."""
        (kind, fields), schema = self.terms.codings[recipe.argument].shapes[factor], self.material.fit.schema
        if kind == "categories":
            return f"{self._plain(recipe, factor)} = {fields[0]}"
        if centred := self._centred(recipe, factor):
            return f"{centred} is at the subject's own mean"
        is_date = factor == schema.columns.time and schema.dates
        return f"{self.material.name(factor)} = {'1970-01-01' if is_date else 0}"

    def _conditions(self, group: str, recipe: Recipe) -> list[str]:
        """Columns are as written, so a term stands at the baseline of all that it interacts with."""
        groups = ["noise"] if group == "noise" else ["subject", "visit", "row"]
        found = [
            self._baseline(other, factor)
            for own in groups
            for other in self.terms.recipes[own]
            if set(recipe.term) < set(other.term)
            for factor in other.term
            if factor not in recipe.term
        ]
        if recipe.argument == "subject_formula" and (time := self.material.fit.schema.columns.time):
            found.append(f"{self.material.name(time)} is at its mean")
        return list(dict.fromkeys(found))

    def wording(self, group: str, place: int) -> Wording:
        recipe, steps, among, is_piece = self.terms.recipes[group][place], [], [], False
        shapes, chosen = self.terms.codings[recipe.argument].shapes, dict(recipe.parts)
        for factor in recipe.term:
            kind, fields = shapes[factor]
            # A subject column's factor of time is not among its parts, and has a step if its name shows it.
            if factor not in chosen and factor not in recipe.name:
                continue
            name, field = self._plain(recipe, factor), fields[chosen.get(factor, -1)]
            if kind == "number":
                steps.append(self._unit_step(recipe, factor))
            elif kind != "categories":
                steps, is_piece = [*steps, f"column {field} of {name}"], True
            elif f"{factor}[T.{field}]" in recipe.name:
                steps.append(f"{name} = {field} rather than {fields[0]}")
            else:
                among.append(f"{name} = {field}")
        return Wording(
            steps or among, [*among * bool(steps), *self._conditions(group, recipe)], is_piece or not steps
        )
