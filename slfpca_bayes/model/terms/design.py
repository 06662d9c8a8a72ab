"""Covariates as the Gaussian core's columns.

The mean's design is μ's own columns, then its early bends, then a constant that carries the row effects, then
one column for each effect curve, those of subjects first. Every covariate is centred, so μ is the mean at the
covariates' training means.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.formulas.records import Column, Matrices
from slfpca_bayes.formulas.regressors import Regressors
from slfpca_bayes.gaussian.points import Points
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.lfpca.record import Fitted
from slfpca_bayes.model.terms.groups import Groups

_BEND_GAPS = np.array([0.5, 1.5, 4.5])


class Curve(NamedTuple):
    """A column whose effect is a curve."""

    level: str
    place: int  # among its level's columns
    is_trend: bool = False  # the part of a `subject_formula` term that is linear in the working time


def early_bends(fit: Fitted) -> Floats:
    """Timescales for the mean's change over the first visits, which its splines in time cannot follow."""
    mean, pace = fit.problem.mean, fit.problem.pace
    if mean.form != "surface" or pace is None:
        return np.zeros(0)
    scales = _BEND_GAPS * pace.gap / fit.schema.time_unit
    return scales[scales <= (mean.time_range[1] - mean.time_range[0]) / 4]


def untrended_columns(fit: Fitted, regressors: Regressors) -> tuple[int, ...]:
    """The columns of `subject_formula` whose trend the data cannot show, as where a group was seen once."""
    if not regressors.formulas.has_trends or fit.visits.multipliers.shape[1] < 2:
        return ()
    columns, time = regressors.fitted.subject, fit.visits.time
    columns = (columns - columns.mean(0))[fit.visits.subject]
    known, found = [np.ones(len(time)), *[time] * fit.problem.mean.has_time, *columns.T], []
    for k, trend in enumerate(columns.T * time):
        span = np.transpose(known) / np.linalg.norm(known, axis=1)
        if np.linalg.norm(trend - span @ np.linalg.lstsq(span, trend)[0]) <= 1e-5 * np.linalg.norm(trend):
            found.append(k)
        else:
            known.append(trend)
    return tuple(found)


def row_centers(fit: Fitted, regressors: Regressors) -> Floats:
    """Spline coefficients (s, m) of what each row column is measured from.

    That is its mean; or, for a column that names the position, its mean curve, which μ holds.
    """
    size, columns = fit.visits.size, regressors.columns["row"]
    if not columns:
        return np.zeros((size, 0))
    values = regressors.fitted.row
    centers = np.tile(values.mean(0), (size, 1))
    if (along := [column.with_position for column in columns]).count(True) and fit.problem.mean.width:
        at = fit.visits.basis.at(fit.require_rows("a row term").position)
        rest = at.T @ (values - values.mean(0))[:, along]
        centers[:, along] += linalg.solve(at.T @ at + 1e-3 * fit.visits.basis.roughness, rest)
    return centers


@dataclass(frozen=True, eq=False)
class Design:
    fit: Fitted
    regressors: Regressors
    bends: Floats  # timescales, in working time
    row_centers: Floats  # (s, m)
    untrended: tuple[int, ...] = ()  # see `untrended_columns`
    groups: Groups = field(default_factory=Groups)

    @property
    def splines(self) -> int:
        return self.fit.visits.size

    @property
    def n_row(self) -> int:
        return self.row_centers.shape[1]

    @property
    def size(self) -> int:
        return self.splines + self.n_row

    @property
    def powers(self) -> int:
        """Of the time, in a subject's own curve."""
        return self.fit.visits.multipliers.shape[1]

    @cached_property
    def curves(self) -> list[Curve]:
        count = {level: len(self.regressors.columns[level]) for level in ("subject", "visit")}
        trends = self.regressors.formulas.has_trends and self.powers > 1
        subject = [
            Curve("subject", k, trend)
            for trend in (False, True)[: 1 + trends]
            for k in range(count["subject"])
            if not (trend and k in self.untrended)
        ]
        return subject + [Curve("visit", k) for k in range(count["visit"])]

    def column(self, curve: Curve) -> Column:
        return self.regressors.columns[curve.level][curve.place]

    @property
    def curve_names(self) -> list[str]:
        return [self.column(curve).name + " × working time" * curve.is_trend for curve in self.curves]

    @property
    def n_own(self) -> int:
        """The columns of μ."""
        return self.fit.problem.mean.width + len(self.bends)

    @property
    def first_curve(self) -> int:
        return self.n_own + (self.n_row > 0)

    @property
    def first_visit_curve(self) -> int:
        return self.first_curve + sum(curve.level == "subject" for curve in self.curves)

    @cached_property
    def parts(self) -> dict[str, tuple[slice, slice, bool]]:
        """What each level's curve takes: which of these columns, which multipliers, and whether W.

        The "deviation" is the visit's curve less the subject's.
        """
        return {
            "population": (slice(self.n_own), slice(0), False),
            "subject": (slice(self.first_visit_curve), slice(self.powers), False),
            "visit": (slice(None), slice(None), True),
            "deviation": (slice(self.first_visit_curve, None), slice(self.powers, None), True),
        }

    def reported(self, level: str, time: float | None = None) -> Floats:
        """(columns, curves): each column's effect, as a sum of curves, at the working ``time``.

        Without a time, a `subject_formula` term is at the mean one and any other column is as written. With
        one, a subject column takes in its product with the time.
        """
        found = np.zeros((len(self.regressors.columns[level]), len(self.curves)))
        factors = self.regressors.fitted.subject
        for k, curve in enumerate(self.curves):
            if curve.level != level:
                continue
            found[curve.place, k] = (
                (self.fit.visits.time.mean() if time is None else time) if curve.is_trend else 1.0
            )
            if time is not None and level == "subject" and self.column(curve).with_time:
                plain = np.array([not column.with_time for column in self.regressors.columns[level]])
                found[plain & (factors[:, curve.place] == factors.T).all(1), k] = self.line(curve) @ [1, time]
        return found

    @cached_property
    def sloped(self) -> dict[str, Ints]:
        """The visit and row columns that have personal slopes."""
        columns = self.regressors.columns
        return {level: np.flatnonzero([c.slope for c in columns[level]]) for level in ("visit", "row")}

    @property
    def slope_names(self) -> list[str]:
        return [self.regressors.columns[level][k].name for level, own in self.sloped.items() for k in own]

    def bordering(self, blocks: int, n_blocks: int) -> Floats:
        """Takes ``blocks`` of spline coefficients to the first of ``n_blocks`` in the basis (b(s), w)."""
        return np.kron(np.eye(blocks, n_blocks), np.eye(self.splines, self.size)).astype(float)

    def mean_design(self, times: Floats) -> Floats:
        """μ's columns at working ``times``."""
        mean = self.fit.problem.mean
        since = np.maximum(times - mean.time_range[0], 0)[:, None]
        return np.hstack([mean.design(times), np.exp(-since / self.bends)])

    def _written(self, times: Floats, subject: Floats, visit: Floats) -> Floats:
        """The curves' columns at working ``times``, from each visit's subject factors and visit columns."""
        schema = self.fit.schema
        found = np.empty((len(times), len(self.curves)))
        for k, curve in enumerate(self.curves):
            if curve.level == "visit":
                found[:, k] = visit[:, curve.place]
            else:
                start, rise = self.column(curve).line
                line = (
                    times
                    if curve.is_trend
                    else start + rise * (schema.time_center + schema.time_unit * times)
                )
                found[:, k] = subject[:, curve.place] * line
        return found

    def line(self, curve: Curve) -> Floats:
        """What a subject curve's factor is multiplied by, as an intercept and a slope in working time."""
        (start, rise) = self.column(curve).line
        schema = self.fit.schema
        return np.array(
            [0.0, 1.0] if curve.is_trend else [start + rise * schema.time_center, rise * schema.time_unit]
        )

    @cached_property
    def centers(self) -> Floats:
        """(2, curves): each column's centre as a line in working time.

        A product with the time has a slope.
        """
        visits, fitted = self.fit.visits, self.regressors.fitted
        written = self._written(visits.time, fitted.subject[visits.subject], fitted.visit)
        centers = np.zeros((2, len(self.curves)))
        for k, curve in enumerate(self.curves):
            if curve.level == "subject":
                centers[:, k] = fitted.subject[:, curve.place].mean() * self.line(curve)
            elif self.column(curve).with_time:
                centers[:, k] = np.polynomial.polynomial.polyfit(visits.time, written[:, k], 1)
            else:
                centers[0, k] = written[:, k].mean()
        return centers

    @cached_property
    def _noise_center(self) -> Floats:
        return self.regressors.fitted.noise.mean(0)

    def context(self, times: Floats, subject: Floats, visit: Floats, noise: Floats) -> dict[str, Any]:
        """The fields of `Visits` that hold covariates. Where one is missing it stands at its centre."""
        centred = self._written(times, subject, visit) - self.centers[0] - times[:, None] * self.centers[1]
        design = np.hstack(
            [self.mean_design(times), np.ones((len(times), min(self.n_row, 1))), np.nan_to_num(centred)]
        )
        slopes = design[:, self.first_visit_curve + self.sloped["visit"]]
        return {
            "design": design,
            "multipliers": np.hstack([times[:, None] ** np.arange(self.powers), slopes]),
            "noise_design": np.nan_to_num(noise - self._noise_center),
        }

    def visits(self, plain: Visits, matrices: Matrices, sums: Floats) -> Visits:
        """``plain`` with the covariates and the groups, and with ``sums`` in the basis (b(s), w)."""
        context = self.context(plain.time, matrices.subject[plain.subject], matrices.visit, matrices.noise)
        return self.groups.joined(replace(plain.with_sums(sums, self.size), **context), matrices.group)

    def basis(self, positions: Floats, row: Floats) -> Floats:
        """(b(s), w) at working ``positions``, for ``row`` columns as written, which may have leading axes."""
        at = self.fit.visits.basis.at(positions)
        centred = np.nan_to_num(row - at @ self.row_centers)
        return np.concatenate([np.broadcast_to(at, (*centred.shape[:-1], self.splines)), centred], axis=-1)

    def points(self, curve: Ints, position: Floats, value: Floats, offset: Floats, row: Floats) -> Points:
        """Rows with working values, as the core takes them: by visit, and with their answers."""
        order = np.argsort(curve, kind="stable")
        covariates = self.basis(position, row)[:, self.splines :] if self.n_row else np.zeros((len(curve), 0))
        answers = self.fit.schema.answers(value)
        return Points(curve, position, covariates, answers, offset).take(order, curve[order])

    def sums(self, points: Points, n_curves: int) -> Floats:
        return replace(points, value=self.fit.schema.working_values(points.value)).sums(
            n_curves, self.fit.visits.basis
        )
