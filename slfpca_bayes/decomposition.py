"""`fit` and its result, `Decomposition`: the front of the frequentist stage."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from slfpca_bayes.data.request import Level
from slfpca_bayes.lfpca import dataset, description, prediction, summary
from slfpca_bayes.lfpca.associations import associations
from slfpca_bayes.lfpca.fitting import fit_table
from slfpca_bayes.lfpca.record import Fitted
from slfpca_bayes.lfpca.settings import Settings, checked_columns
from slfpca_bayes.saving.file import write
from slfpca_bayes.saving.fit import fit_groups
from slfpca_bayes.tables.frames import Table
from slfpca_bayes.tables.missing import NaValues, missing_codes


class Decomposition(Fitted):
    """A mean, subject and visit components, and noise. Made by `fit` or `load`.

    The methods work in the user's names and units.

    Attributes
    ----------
    n_components : tuple of int
        The ranks that were kept, at the subject and the visit level.
    notes : tuple of str
        The warnings that the fit raised, about the table and then the estimates.
    """

    def to_dataset(self, positions: Any = 101, times: Any = 21) -> xr.Dataset:
        """The mean, covariances, eigenfunctions, shares and scores. Each grid is a count or an array.

        What a simpler model lacks is absent.

        ``mu``
            The mean, on (time, position) or on position.
        ``K0``, ``K01``, ``K1``, ``KW``
            The covariances before any cut, on (position, position_2).
        ``phi0``, ``phi1``; ``psi``
            The eigenfunctions, on ``subject_component`` or ``visit_component``, and position.
        ``subject_eigenvalue``, ``subject_pve``; ``visit_eigenvalue``, ``visit_pve``
            On the level's components.
        ``subject_score``; ``visit_score``
            On ``subject`` or ``curve``, and the level's components. ``curve`` carries ``curve_subject``,
            ``curve_visit`` and ``curve_time``.
        ``variance_share``
            On ``level``: each level's variance, averaged over the observed rows.
        ``noise_variance``, ``time_center``, ``time_unit``
            Numbers. ``phi1`` is a slope in (T − ``time_center``)/``time_unit``, in days for dates.
        """
        return dataset.to_dataset(self, positions, times)

    def predict(self, rows: Table, *, given: Table | None = None, level: Level = "visit") -> xr.Dataset:
        """``estimate`` and ``sd`` of the noise-free curve at each of ``rows``, in their order.

        ``level`` is ``"population"`` for μ, ``"subject"`` to add the subject's curve and ``"visit"`` to add
        the visit's. ``given`` holds further observations to condition on; subjects and visits may be new.
        At the population level ``sd`` is the mean's standard error. At the others it takes the mean and
        the covariances as known; `ScoreModel` does not. Under a log link both are on the log scale, at the
        row's own exposure if ``rows`` has that column.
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

    def describe(self) -> pd.DataFrame:
        """A paper's first table, from no model.

        One row a ``quantity`` and ``statistic``, with its ``value``, and a ``note`` where that is missing or
        zero. It counts subjects, visits, rows, and the rows left out for each reason. It gives the spread of
        the rows per subject and per visit, the visits per subject, the time from first to last visit, the
        position and the value. A fit without rows lacks only the quantiles of the last two.

        The value's sds between subjects, between a subject's visits and within visits are those of a nested
        analysis of variance (Henderson's first method). So they include the mean's course, which a model's
        variance shares leave out. A negative variance gives an sd of 0.
        """
        return description.describe(self)

    def summary(self) -> str:
        """What was fitted, the variance at each level, and how many components were kept and why."""
        return summary.summarise(self)

    def save(self, path: str | os.PathLike[str], *, rows: bool = True) -> None:
        """Write one netCDF file, atomically. It holds participants' data, even with ``rows=False``."""
        write(fit_groups(self, rows), "decomposition", path)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return summary.summarise(self)._repr_html_()


def fit(
    data: Table,
    *,
    value: str,
    position: str | None = None,
    subject: str,
    visit: str | None = None,
    time: str | None = None,
    family: str = "gaussian",
    exposure: str | None = None,
    method: str = "likelihood",
    mean: str = "auto",
    domain: Sequence[float] | None = None,
    period: float | None = None,
    n_basis: int = 10,
    pve: float | None = None,
    n_components: int | Sequence[int] | None = None,
    smoothing: float | Mapping[str, float] | None = None,
    time_scale: str = "standardize",
    beta: float = 0.05,
    na_values: NaValues = None,
    serial: bool | str = "auto",
    progressbar: bool = True,
) -> Decomposition:
    """Decompose sparse, repeated curves into a mean, subject components, visit components and noise.

    Parameters
    ----------
    data
        One row an observation: a pandas, Polars or Dask frame, an xarray Dataset or a file's path.
    value, position, subject, visit, time
        Column names. ``visit`` and ``time`` give the longitudinal model, and so does ``time`` alone.
        ``visit`` alone gives the multilevel model, and neither gives single-level FPCA. With one answer a
        day, the day is the ``position``.
    family
        Under ``"poisson"``, ``"negative_binomial"``, ``"gamma"`` or ``"lognormal"`` the decomposition is on
        the log scale, and so are all its results. `ScoreModel` follows it. ``"student"``, ``"ordinal"`` and
        ``"binary"`` are only passed on to that.
    exposure
        A column, such as minutes worn, by which a row's mean is multiplied under those four families. Curves
        are then for one unit of it.
    method
        ``"likelihood"`` refines the paper's estimate by penalised likelihood. ``"ols"`` is the paper's
        unweighted fit, and ``"wls"`` its weighted one, with the share ``beta`` on the diagonal.
    mean
        ``"surface"`` μ(s, T), ``"linear"`` μ(s) + Tβ, ``"curve"`` μ(s) or ``"zero"``. ``"auto"`` takes the
        surface for five or more distinct times, the linear form for fewer, and the curve for none.
    domain
        The range of positions; by default the data's. Rows outside it are dropped, with a warning.
    period
        The length of a cycle, such as 24 for hours of the day. Positions then lie on a circle, from 0 unless
        ``domain`` gives another cycle such as ``(4, 28)``, and those beyond it wrap. The mean and the
        subjects' curves close smoothly; a visit's own deviation need not.
    n_basis
        The number of cubic B-splines, 4 to 40.
    pve, n_components
        The share of variance to keep at each level, or the (subject, visit) ranks. With neither,
        ``"likelihood"`` keeps what the data support and the other methods keep 99%.
    smoothing
        One number for every covariance penalty, or a dict by "K0", "K01", "K1", "KW", "mean" and
        "mean_time". What is not given is chosen from the data.
    time_scale
        ``"standardize"`` works in (T − mean)/sd over the visits; ``"none"`` uses T as it is.
    na_values
        Codes that mean "missing", such as ``[999, -99]`` for every column but the subject's and the visit's
        labels, or ``{"mood": 999}`` by column. They hold for covariates and later tables too.
    serial
        Whether a subject's visits are correlated in time, for ``"likelihood"``. ``"auto"`` keeps the
        correlation where the data support it. Without a ``time``, visit labels that are numbers or dates
        serve.

    Examples
    --------
    >>> import slfpca_bayes as sb
    >>> study = sb.simulate("sim1", n_subjects=100, n_visits=8, random_seed=1)
    >>> sb.fit(study.table, **study.columns).n_components
    (2, 2)
    """
    columns = checked_columns(
        value=value, position=position, subject=subject, visit=visit, time=time, exposure=exposure
    )
    settings = Settings.checked(
        columns.kind,
        family=family,
        method=method,
        mean=mean,
        domain=domain,
        period=period,
        n_basis=n_basis,
        pve=pve,
        n_components=n_components,
        smoothing=smoothing,
        time_scale=time_scale,
        beta=beta,
        serial=serial,
    )
    return Decomposition(*fit_table(data, columns, settings, progressbar, missing_codes(na_values)).state())
