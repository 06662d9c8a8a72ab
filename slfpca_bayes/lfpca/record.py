"""The plain record of a fit, which every function that works on one takes."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats
from slfpca_bayes.data.curves import Curves
from slfpca_bayes.data.matching import Matcher
from slfpca_bayes.data.observations import Intake, Rows
from slfpca_bayes.data.schema import Kind, Schema
from slfpca_bayes.estimators.estimate import Estimate
from slfpca_bayes.estimators.mean import MeanModel
from slfpca_bayes.estimators.moments import Problem
from slfpca_bayes.formulas.records import FittedData, without_rows
from slfpca_bayes.gaussian.conditional import condition
from slfpca_bayes.gaussian.likelihood import Elimination, Parameters
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.lfpca.clock import fitted_clock
from slfpca_bayes.lfpca.latent import Sites
from slfpca_bayes.lfpca.settings import Settings
from slfpca_bayes.tables.frames import Table


def problem_of(schema: Schema, curves: Curves, sums: Floats, mean: MeanModel, settings: Settings) -> Problem:
    times = schema.working_times(curves.time)
    slope = bool(schema.columns.time)
    visits = Visits.from_sums(
        mean.basis, sums, times, mean.design(times), curves.starts, slope, fitted_clock(schema, curves)
    )
    return Problem(schema.columns.kind, visits, mean, settings.smoothing, settings.serial)


@dataclass(frozen=True, repr=False, eq=False)
class Fitted:
    """The data's sums and the estimates, on the working scale."""

    schema: Schema
    curves: Curves
    intake: Intake
    settings: Settings
    problem: Problem
    estimate: Estimate
    n_components: tuple[int, int]  # kept at the subject and the visit level
    notes: tuple[str, ...]  # the warnings that the fit raised, about the table and then the estimates
    rows: Rows | None  # absent after a fit on Dask, or a save without them
    table: Table | None = None  # where covariates are looked up; never saved
    sites: Sites | None = None  # under a family whose rows are not Gaussian on its latent scale

    @property
    def kind(self) -> Kind:
        """``"longitudinal"``, ``"multilevel"`` or ``"single-level"``."""
        return self.schema.columns.kind

    @property
    def converged(self) -> bool:
        """Whether the fit converged. If not, it raised a `FitWarning`."""
        return self.estimate.converged

    @property
    def levels(self) -> tuple[str, ...]:
        return ("subject",) if self.kind == "single-level" else ("subject", "visit")

    @property
    def visits(self) -> Visits:
        return self.problem.visits

    @cached_property
    def matcher(self) -> Matcher:
        return Matcher(self.schema, self.curves)

    @property
    def fitted_data(self) -> FittedData:
        """What formulas need of this fit."""
        domain = None if self.schema.is_periodic else self.settings.domain
        form = self.problem.mean.form
        return FittedData(self.matcher, self.rows, self.visits.count, self.table, domain, form)

    @cached_property
    def parameters(self) -> Parameters:
        return self.estimate.parameters(self.n_components)

    @cached_property
    def gaussian_problem(self) -> tuple[Problem, Estimate]:
        """The problem and the estimate as the Gaussian core sees them, with any sites for the rows."""
        if self.sites is None:
            return self.problem, self.estimate
        return self.sites.problem(self.problem), replace(self.estimate, noise=1.0)

    @property
    def noise_variance(self) -> float:
        """Of a row around its curve, on the working scale."""
        return self.estimate.noise if self.sites is None else self.sites.noise_variance(self.parameters)

    @cached_property
    def scores(self) -> dict[str, Floats]:
        """Predicted scores by level, in the value's unit."""
        problem, estimate = self.gaussian_problem
        subjects, visits = condition(Elimination(problem.visits, estimate.parameters(self.n_components)))
        standard = {"subject": subjects.mean[0], "visit": visits.given(subjects.mean)[0]}
        return {
            level: z * np.sqrt(getattr(self.estimate, level).values[: z.shape[1]]) * self.schema.value_unit
            for level, z in standard.items()
        }

    def require_rows(self, purpose: str) -> Rows:
        if self.rows is None:
            raise without_rows(purpose)
        return self.rows

    def curve_table(self) -> pd.DataFrame:
        """The fitted curves, one a row, in the order of the dimension ``curve``."""
        return self.curves.table(self.schema)

    def state(self) -> list[Any]:
        """The fields, from which a front is made."""
        return [getattr(self, field.name) for field in fields(self)]
