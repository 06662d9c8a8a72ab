"""The effect of a factor that interacts with others: averaged over them, or with one of them set."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from slfpca_bayes.arrays import Floats
from slfpca_bayes.formulas.language.coding import Part, Recipe, evaluate
from slfpca_bayes.formulas.records import LEVELS
from slfpca_bayes.formulas.regressors import Regressors
from slfpca_bayes.posterior.averages import column_averages
from slfpca_bayes.posterior.draws import Draws


def parts_of(recipe: Recipe) -> dict[str, int]:
    """Each factor's own column. A subject column's factor of time is no part, and shows only in its name."""
    chosen = dict(recipe.parts)
    return {code: chosen.get(code, -1) for code in recipe.term if code in chosen or code in recipe.name}


@dataclass(frozen=True)
class Product:
    """A design column, as the product of one column from each of its factors."""

    regressors: Regressors
    group: str  # a level, or "noise"
    place: int

    @property
    def recipe(self) -> Recipe:
        return self.regressors.recipes[self.group][self.place]

    @property
    def parts(self) -> dict[str, int]:
        return parts_of(self.recipe)

    @property
    def is_at_hand(self) -> bool:
        return self.group != "row" or self.regressors.variables.data.rows is not None

    def values(self, codes: list[str]) -> tuple[Floats, Floats]:
        """The product of these factors alone, on the fitted rows or visits, and how many rows each is."""
        variables, recipe = self.regressors.variables, self.recipe
        cases = variables.fitted("row" if self.group == "row" else "visit")
        parts: tuple[Part, ...] = tuple(part for part in recipe.parts if part[0] in codes)
        values = evaluate(self.regressors.codings, [replace(recipe, parts=parts)], cases)[:, 0]
        if len(parts) < len(codes):
            start, rate = self.regressors.columns[self.group][self.place].line
            values = values * (start + rate * variables.data.matcher.curves.time)
        return values, np.ones(len(values)) if self.group == "row" else variables.data.counts

    def mean(self, codes: list[str]) -> float:
        if not codes:
            return 1.0
        values, counts = self.values(codes)
        return float(np.average(values, weights=counts))


def products(regressors: Regressors, groups: tuple[str, ...] = LEVELS) -> list[Product]:
    return [Product(regressors, group, k) for group in groups for k in range(len(regressors.columns[group]))]


class Held(NamedTuple):
    """A factor that is set: to a number, or to the place of one of its categories."""

    code: str
    value: float


@dataclass(frozen=True)
class SimpleSlopes:
    draws: Draws

    @cached_property
    def _effects(self) -> list[tuple[Product, Floats]]:
        """Each column, with the draws of its effect as `average_effects` has them."""
        structure = self.draws.structure
        means = self.draws.parameters.mean.reshape(len(self.draws), -1)
        pairs = zip(products(structure.regressors), column_averages(structure), strict=True)
        return [(column, structure.family.unit * means @ average.weights) for column, average in pairs]

    def of(self, part: Part, held: Held | None = None) -> Floats:
        """For a unit of a number, or for a category against the first, on the latent scale, (D,).

        The factors that it is multiplied by are averaged over the fitted rows, but for one that is ``held``.
        """
        code, field = part
        total = np.zeros(len(self.draws))
        for column, effect in self._effects:
            others = column.parts
            if code not in others:
                continue
            shapes = column.regressors.codings[column.recipe.argument].shapes
            own = others.pop(code)
            weight = (own == field) - (own == 0) if shapes[code][0] == "categories" else 1.0
            if held and held.code in others:
                category = others.pop(held.code)
                weight *= category == held.value if shapes[held.code][0] == "categories" else held.value
            total += weight * column.mean(list(others)) * effect
        return total
