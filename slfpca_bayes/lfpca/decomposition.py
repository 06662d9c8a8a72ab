"""The result of `fit`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from slfpca_bayes.arrays import Floats
from slfpca_bayes.data.curves import Curves
from slfpca_bayes.data.errors import DataError
from slfpca_bayes.data.frames import Table
from slfpca_bayes.data.matching import Matcher
from slfpca_bayes.data.observations import Intake, Rows
from slfpca_bayes.data.scene import Level
from slfpca_bayes.data.schema import Kind, Schema
from slfpca_bayes.gaussian.conditional import condition
from slfpca_bayes.gaussian.likelihood import Parameters
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.lfpca import dataset, prediction, summary
from slfpca_bayes.lfpca.associations import associations
from slfpca_bayes.lfpca.estimate import Estimate
from slfpca_bayes.lfpca.moments import Problem
from slfpca_bayes.lfpca.settings import Settings


@dataclass(frozen=True, repr=False, eq=False)
class Decomposition:
    """A mean, subject and visit components, and noise. Made by `fit` or `load`.

    The methods work in the user's names and units. The fields are the working state.
    """

    schema: Schema
    curves: Curves
    intake: Intake
    settings: Settings
    problem: Problem
    estimate: Estimate
    n_components: tuple[int, int]  # kept at the subject and the visit level
    notes: tuple[str, ...]  # the warnings that the fit raised about its estimates
    rows: Rows | None  # absent after a fit on Dask, or a save without them
    table: Table | None = None  # where covariates are looked up; never saved

    @property
    def kind(self) -> Kind:
        """``"longitudinal"``, ``"multilevel"`` or ``"single-level"``."""
        return self.schema.columns.kind

    @property
    def converged(self) -> bool:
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

    @cached_property
    def parameters(self) -> Parameters:
        return self.estimate.parameters(self.n_components)

    @cached_property
    def scores(self) -> dict[str, Floats]:
        """Predicted scores by level, in the value's unit."""
        subjects, visits = condition(self.visits, self.parameters)
        standard = {"subject": subjects.mean[0].T, "visit": visits.mean(subjects.mean)[0].T}
        return {
            level: z * np.sqrt(getattr(self.estimate, level).values[: z.shape[1]]) * self.schema.value_unit
            for level, z in standard.items()
        }

    def require_rows(self, purpose: str) -> Rows:
        if self.rows is None:
            raise DataError(
                f"{purpose} needs the rows, and this fit holds only their statistics (it was fitted on Dask "
                "or saved with rows=False); fit a table that is in memory"
            )
        return self.rows

    def curve_table(self) -> pd.DataFrame:
        """The fitted curves, one a row, in the order of the dimension ``curve``."""
        return self.curves.table(self.schema)

    def to_dataset(self, positions: Any = 101, times: Any = 21) -> xr.Dataset:
        """The mean, covariances, eigenfunctions, shares and scores. Each grid is a count or an array."""
        return dataset.to_dataset(self, positions, times)

    def predict(self, rows: Table, *, given: Table | None = None, level: Level = "visit") -> xr.Dataset:
        """``estimate`` and ``sd`` of the noise-free curve at each of ``rows``, in their order.

        ``level`` is ``"population"`` for μ, ``"subject"`` to add the subject's curve and ``"visit"`` to add
        the visit's. ``given`` holds further observations to condition on; subjects and visits may be new.
        At the population level ``sd`` is the mean's standard error. At the others it takes the mean and
        the covariances as known; `ScoreModel` does not.
        """
        return prediction.predict(self, rows, given, level)

    def marginal_mean(
        self, over: str, *, prob: float = 0.95, positions: Any = 101, times: Any = 21
    ) -> xr.Dataset:
        """The mean along ``"position"`` or ``"time"``, with pointwise intervals clustered by subject.

        The other argument of μ is averaged over the fitted visits' times or the fitted rows' positions.
        """
        return dataset.marginal_mean(self, over, prob, positions, times)

    def associations(
        self,
        subject: Sequence[str] = (),
        visit: Sequence[str] = (),
        *,
        covariates: Table | Sequence[Table] | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """The paper's tests of predicted scores, one covariate at a time: t-tests and one-way ANOVAs.

        Predicted scores are shrunk, so these estimates are **attenuated** and their intervals do not cover
        the true effects. They are here for comparison with `ScoreModel.effects`.
        """
        return associations(self, subject, visit, covariates, prob)

    def summary(self) -> str:
        """What was fitted, the variance at each level, and how many components were kept and why."""
        return summary.summarise(self)

    def save(self, path: str | os.PathLike[str], *, rows: bool = True) -> None:
        """Write one netCDF file, atomically. It holds participants' data, even with ``rows=False``."""
        from slfpca_bayes.lfpca import storage

        storage.write(storage.fit_groups(self, rows), "decomposition", path)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return summary.summarise(self)._repr_html_()
