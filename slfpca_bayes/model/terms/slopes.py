"""Personal slopes: what each one moves, and how their covariance follows from the parameters.

A *plain* column's slope has its own scale, and is correlated with the other plain ones and with the subject's
scores. A *factor* of many levels would then have more variances and correlations than the data can show, and
their priors would add up to large slopes. So a subject deviates independently at each of its levels, the
reference included, by sds that are held near one shared scale.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.formulas.language.coding import Recipe
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.model.terms.correlations import correlation_root
from slfpca_bayes.model.terms.effects import Effects, column_gram, orthogonaliser

BY_COLUMN = ("slope_scale", "slope_coupling", "slope_link")
_FEWEST_LEVELS = 3  # two levels have one contrast, which is a plain column


class Factor(NamedTuple):
    name: str
    places: list[int]  # of its columns, among those with slopes
    levels: list[str]
    loadings: Floats  # (slopes, levels), on the orthogonal columns; their squares sum to one


def _deviations(kind: str, labels: Sequence[str], fields: Ints) -> dict[str, Floats]:
    """By label: what a deviation at one level adds to the slopes of columns that take these ``fields``."""
    found = {f"[{labels[k]}]" if kind != "number" else "": 1.0 * (fields == k) for k in np.unique(fields)}
    if kind != "categories":
        return found
    if 0 in fields:  # each level has a column, so no other term holds what they have in common
        return found | {"[all]": np.ones(len(fields))}
    return found if len(found) < _FEWEST_LEVELS - 1 else {f"[{labels[0]}]": -np.ones(len(fields))} | found


@dataclass(frozen=True, eq=False)
class Slopes:
    effects: Effects
    shares_scales: bool

    @property
    def names(self) -> list[str]:
        return self.effects.design.slope_names

    @cached_property
    def _mixing(self) -> Floats:
        """Takes slopes on columns that are orthonormal within subjects to slopes on the written ones."""
        design, visits = self.effects.design, self.effects.visits
        gram = column_gram(visits, visits.multipliers[:, design.powers :], design.sloped["row"], within=True)
        return orthogonaliser(gram, self.names)

    @cached_property
    def shapes(self) -> Floats:
        """(r·c, slopes): the loadings of a unit slope on each orthogonal column.

        A slope is one number a subject: it moves a curve's level, and not its shape. What of it the
        components can mimic, as a trend does a step, is left to their scores. That changes little but the
        coordinates, in which the fit then still anchors the components.
        """
        design, visits = self.effects.design, self.effects.visits
        n_visit = len(design.sloped["visit"])
        rows = design.sloped["row"]
        shapes = np.zeros((visits.multipliers.shape[1], design.size, n_visit + len(rows)))
        shapes[design.powers + np.arange(n_visit), : design.splines, np.arange(n_visit)] = 1.0
        shapes[0, design.splines + rows, n_visit + np.arange(len(rows))] = 1.0
        shapes = shapes.reshape(len(shapes) * design.size, -1) @ self._mixing
        span = (
            design.bordering(design.powers, visits.multipliers.shape[1]).T @ self.effects.vectors["subject"]
        )
        return shapes - span @ _regression(visits, span, shapes)

    @cached_property
    def factors(self) -> list[Factor]:
        if not self.shares_scales:
            return []
        design = self.effects.design
        recipes = [design.regressors.recipes[level][k] for level, own in design.sloped.items() for k in own]
        products: dict[str, dict[int, Recipe]] = {}
        for place, recipe in enumerate(recipes):
            products.setdefault(":".join(name for name, _ in recipe.parts), {})[place] = recipe
        return [factor for name, own in products.items() if (factor := self._factor(name, own))]

    def _factor(self, name: str, recipes: dict[int, Recipe]) -> Factor | None:
        """A product of variables as a factor, if one of them is. Its levels are all their combinations."""
        places = list(recipes)
        first = next(iter(recipes.values()))
        described = self.effects.design.regressors.codings[first.argument].shapes
        variables = []
        is_factor = False
        for k, (variable, _) in enumerate(first.parts):
            kind, labels = described[variable]
            fields = np.array([recipe.parts[k][1] for recipe in recipes.values()])
            is_factor |= kind == "categories" and len({0, *fields}) >= _FEWEST_LEVELS
            variables.append(
                {variable + label: own for label, own in _deviations(kind, labels, fields).items()}
            )
        if not is_factor:
            return None
        levels = [":".join(labels) for labels in itertools.product(*variables)]
        written = [
            np.prod(parts, axis=0) for parts in itertools.product(*(own.values() for own in variables))
        ]
        loadings = np.zeros((len(self.names), len(levels)))
        loadings[places] = linalg.solve_triangular(
            self._mixing[np.ix_(places, places)], np.transpose(written)
        )
        return Factor(name, places, levels, loadings / np.linalg.norm(loadings))

    @cached_property
    def plain(self) -> list[int]:
        """The places of the columns that belong to no factor."""
        taken = {place for factor in self.factors for place in factor.places}
        return [place for place in range(len(self.names)) if place not in taken]

    @property
    def levels(self) -> list[str]:
        return [level for factor in self.factors for level in factor.levels]

    @property
    def n_scores(self) -> int:
        return len(self.plain) + len(self.levels)

    @property
    def prefix(self) -> str:
        """Of the plain columns' parameters. Beside a factor, those of `BY_COLUMN` are implied."""
        return "plain_" if self.factors else ""

    def _placed(self, plain: Any) -> Any:
        """Rows of the plain columns, among zeros for the factors'."""
        return (plain.mT @ np.eye(len(self.names))[self.plain]).mT if self.factors else plain

    def coupling(self, values: Mapping[str, Any]) -> Any:
        """(..., slopes, k): the slopes' regression on the subject's standard scores."""
        if not self.plain:
            return np.zeros((len(self.names), len(self.effects.components["subject"])))
        return self._placed(values[f"{self.prefix}slope_coupling"])

    def own(self, values: Mapping[str, Any], lead: tuple[int, ...], xp: Any) -> list[Any]:
        """The slopes' loadings on standard scores of their own, as blocks (*lead, slopes, scores)."""
        blocks = []
        if count := len(self.plain):
            links = correlation_root(values.get(f"{self.prefix}slope_link"), count, lead, xp)
            blocks.append(self._placed(values[f"{self.prefix}slope_scale"][..., None] * links))
        if self.factors:
            membership = linalg.block_diag(*(np.ones(len(factor.levels)) for factor in self.factors))
            sd = values["factor_slope_scale"] @ membership * values["level_slope_ratio"]
            blocks.append(sd[..., None, :] * np.hstack([factor.loadings for factor in self.factors]))
        return blocks

    def by_column(self, values: Mapping[str, Any], xp: Any) -> dict[str, Any]:
        """At one point: those of `BY_COLUMN` that give the same covariance with every column plain."""
        loadings = xp.concatenate(self.own(values, (), xp), axis=-1)
        count = len(self.names)
        left = loadings @ loadings.T
        columns = []
        for k in range(count):  # Cholesky's factor, written out since the sampler's tape has only arithmetic
            columns.append(left[k] / xp.sqrt(left[k, k]))
            left = left - columns[k][:, None] * columns[k]
        root = xp.stack(columns).T
        (row, column) = np.tril_indices(count, -1)
        found = {
            "slope_scale": xp.sqrt((loadings**2).sum(axis=-1)),
            "slope_link": root[row, column] / root[row, row],
        }
        if len(self.effects.components["subject"]):
            found["slope_coupling"] = self.coupling(values)
        return found


def _regression(visits: Visits, span: Floats, shapes: Floats) -> Floats:
    """The least squares coefficients of ``shapes`` on ``span``, both subject loadings, over the rows."""
    if not (span.size and shapes.size):
        return np.zeros((span.shape[1], shapes.shape[1]))
    metric = visits.metric(visits.multipliers)
    return np.linalg.lstsq(span.T @ metric @ span, span.T @ metric @ shapes, rcond=1e-6)[0]
