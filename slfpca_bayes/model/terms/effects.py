"""Effects as linear functions of parameters whose default priors are independent.

The priors stand on columns that are orthogonalised in the formula's order and scaled, so no contrast depends
on a covariate's origin or unit. Each curve is a straight line and multiples of its level's main components,
with wide priors, plus a wiggle, whose second differences are independent. Under a period a subject
column's curve closes, and a level and a sinusoid stand for its line.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from slfpca_bayes.arrays import Floats, sum_by_subject
from slfpca_bayes.errors import DataError
from slfpca_bayes.estimators.components import Components
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.model.terms.design import Design


def orthogonaliser(gram: Floats, names: list[str]) -> Floats:
    """Upper triangular T for which columns with this ``gram`` matrix, times T, are orthonormal."""
    if not names:
        return gram
    scale = np.maximum(np.diag(gram), 1e-300) ** -0.5
    root, failed = linalg.lapack.dpotrf(gram * np.outer(scale, scale), clean=True)
    if failed or np.diag(root).min() < 1e-6:
        name = names[failed - 1 if failed else int(np.diag(root).argmin())]
        raise DataError(f"column {name!r} follows from the time and the columns before it; leave it out")
    return scale[:, None] * linalg.solve_triangular(root, np.eye(len(root)))


def column_gram(visits: Visits, by_visit: Floats, rows: Any, within: bool = False) -> Floats:
    """The covariance over rows of the columns ``by_visit`` and then ``rows``, maybe within subjects."""
    n = visits.count.sum()
    places = visits.splines + np.arange(visits.size - visits.splines)[rows]
    by_visit = by_visit - visits.count @ by_visit / n
    sums = np.hstack([by_visit * visits.count[:, None], visits.basis_sums()[:, places]])
    gram = np.block(
        [
            [by_visit.T @ sums],
            [sums[:, by_visit.shape[1] :].T @ by_visit, n * visits.metric()[np.ix_(places, places)]],
        ]
    )
    starts = visits.starts if within else np.array([0, len(sums)])
    totals = sum_by_subject(sums, starts)
    return (gram - totals.T @ (totals / sum_by_subject(visits.count, starts)[:, None])) / n


@dataclass(frozen=True, eq=False)
class Effects:
    design: Design
    visits: Visits
    components: dict[str, Components]  # the fit's kept ones, by level

    @cached_property
    def vectors(self) -> dict[str, Floats]:
        return {level: own.vectors for level, own in self.components.items()}

    @cached_property
    def mixing(self) -> Floats:
        """Takes effects of the orthogonal columns to those of the written ones: curves first, then rows."""
        design, visits = self.design, self.visits
        time = visits.time[:, None][:, : design.fit.problem.mean.has_time * 1]
        gram = column_gram(visits, np.hstack([time, visits.design[:, design.first_curve :]]), slice(None))
        names = (
            ["time"] * time.shape[1] + design.curve_names + [c.name for c in design.regressors.columns["row"]]
        )
        mixing = orthogonaliser(gram, names)[time.shape[1] :, time.shape[1] :]
        if visits.basis.is_periodic:  # a closed curve may take no part of an open one
            closed = design.first_visit_curve - design.first_curve
            mixing[:closed, closed : len(design.curves)] = 0.0
        return mixing

    @cached_property
    def noise_mixing(self) -> Floats:
        names = [column.name for column in self.design.regressors.columns["noise"]]
        return orthogonaliser(column_gram(self.visits, self.visits.noise_design, slice(0)), names)

    @property
    def line_parts(self) -> list[str]:
        """The broad shapes of either level. A curve has zeros for those that its own level lacks."""
        basis = self.visits.basis
        return list(basis.of_level("visit").broad_shapes | basis.broad_shapes)

    @cached_property
    def broad(self) -> Floats:
        """(curves, parts, s): the `line_parts`, then one sd of each main component of the curve's level.

        Along a component the data say least about an effect, so smoothing alone would shrink just the
        score–covariate associations. A product with the time takes the components' slope parts.
        """
        design, time = self.design, self.visits.time
        main = {
            level: own.first(int(sum(own.is_main))).loadings
            for level, own in self.components.items()
            if design.regressors.columns[level]
        }
        count = max((own.shape[1] for own in main.values()), default=0)
        first = len(self.line_parts)
        shapes = np.zeros((len(design.curves), first + count, design.splines))
        for own, curve in zip(shapes, design.curves, strict=True):
            basis = self.visits.basis.of_level(curve.level)
            own[[self.line_parts.index(name) for name in basis.broad_shapes]] = basis.lines
            parts = main[curve.level].reshape(
                len(main[curve.level]) // design.splines, design.splines, main[curve.level].shape[1]
            )
            is_product = len(parts) > 1 and (curve.is_trend or design.column(curve).with_time)
            weights = [0.0, time.std()] if is_product else [1.0, time.mean()][: len(parts)]
            own[first : first + parts.shape[2]] = basis.less_lines(np.tensordot(weights, parts, 1).T)
        return shapes

    @cached_property
    def curve_wiggles(self) -> Floats:
        """(curves, s − 2, s): the wiggles of each curve's level. A closed curve's last is zero."""
        shapes = np.zeros((len(self.design.curves), self.design.splines - 2, self.design.splines))
        for own, curve in zip(shapes, self.design.curves, strict=True):
            wiggles = self.visits.basis.of_level(curve.level).wiggles
            own[: len(wiggles)] = wiggles
        return shapes

    def written(self, shapes: Any, rows: Any) -> tuple[Any, Any]:
        """The written columns' curves (..., curves, s) and row effects, from the orthogonal columns'."""
        k = len(self.design.curves)
        curves = None if shapes is None else (shapes.mT @ self.mixing[:k, :k].T).mT
        if rows is None:
            return curves, None
        return (curves + (rows @ self.mixing[:k, k:].T)[..., None] if k else None), rows @ self.mixing[
            k:, k:
        ].T

    def as_level_curves(self, level: str) -> Floats:
        """(columns, powers, curves): what a unit of each column of ``level`` adds to its level's curve."""
        design = self.design
        found = np.zeros(
            (
                len(design.regressors.columns[level]),
                design.powers if level == "subject" else 1,
                len(design.curves),
            )
        )
        for k, curve in enumerate(design.curves):
            if curve.level == level:
                found[curve.place, :, k] = design.line(curve)[: design.powers] if level == "subject" else 1.0
        return found

    def duals(self, level: str) -> Floats:
        """Takes a curve of ``level`` to its coordinates along the fit's eigenfunctions: (s or 2s, k)."""
        root = self.visits.basis.metric_root(len(self.vectors[level]))
        return root.T @ root @ self.vectors[level]

    def coordinates(self, level: str) -> Floats:
        """Takes all curves, end to end, to the level's effects on its scores: (curves·s, columns·k)."""
        uses = self.as_level_curves(level)
        duals = self.duals(level).reshape(uses.shape[1], self.design.splines, -1)
        return np.einsum("tpc,psk->cstk", uses, duals).reshape(uses.shape[2] * duals.shape[1], -1)

    def smallest_move(self, level: str) -> Floats:
        """The least change in the curves, by their norms, that gives a unit change in each coordinate."""
        coordinates = self.coordinates(level)
        inverse = np.kron(np.eye(len(self.design.curves)), np.linalg.inv(self.visits.basis.gram))
        inner = coordinates.T @ inverse @ coordinates
        scale = np.maximum(np.diag(inner), 1e-300) ** -0.5
        if np.linalg.eigvalsh(inner * np.outer(scale, scale))[0] < 1e-10:
            raise DataError(
                f"the terms of `formula` cannot move every {level} score separately, so '{level}_effect' "
                f"cannot have a prior of its own; use `{level}_formula`, or add a potential on it to "
                "`pymc_model`"
            )
        return np.linalg.solve(inner, coordinates.T @ inverse)
