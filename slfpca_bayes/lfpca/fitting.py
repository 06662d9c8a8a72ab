"""From a table to its fit."""

import re
import warnings
from dataclasses import replace

from slfpca_bayes.arrays import serial_blas
from slfpca_bayes.data.link import LogLink
from slfpca_bayes.data.observations import Observations, Rows, observe
from slfpca_bayes.data.partitioned import observe_partitions
from slfpca_bayes.data.schema import Columns
from slfpca_bayes.errors import DataError, FitWarning, warn
from slfpca_bayes.estimators.estimate import DEFAULT_PVE, Estimate
from slfpca_bayes.estimators.mean import MeanModel
from slfpca_bayes.estimators.moments import Problem, fit_moments
from slfpca_bayes.estimators.ranks import LEVELS, fit_likelihood
from slfpca_bayes.estimators.weights import Weights, check_size
from slfpca_bayes.families.choice import FAMILIES
from slfpca_bayes.lfpca.clock import require_clock
from slfpca_bayes.lfpca.latent import fit_latent
from slfpca_bayes.lfpca.record import Fitted, problem_of
from slfpca_bayes.lfpca.resolution import coarse_basis
from slfpca_bayes.lfpca.settings import Settings, checked_columns, needs_sites
from slfpca_bayes.progress import progress
from slfpca_bayes.splines.basis import Basis
from slfpca_bayes.splines.statistics import visit_sums
from slfpca_bayes.tables.frames import Table, as_frame, is_dask
from slfpca_bayes.tables.missing import MissingCodes


def fit_table(
    data: Table, columns: Columns, settings: Settings, show: bool, missing: MissingCodes | None = None
) -> Fitted:
    scaling = {
        "standardize_time": settings.time_scale == "standardize",
        "center_value": settings.mean != "zero",
        "is_periodic": settings.period is not None,
    }
    link = FAMILIES[settings.family].link
    if columns.exposure and not link:
        raise DataError(
            f"`exposure` needs a log link, and family={settings.family!r} has none; use family='poisson', "
            "'negative_binomial', 'gamma' or 'lognormal'"
        )
    if is_dask(data):
        if needs_sites(settings.family):
            raise DataError(
                f"family={settings.family!r} needs the rows in memory; compute the Dask table first, or use "
                "family='lognormal' for positive values"
            )
        if settings.method == "wls":
            raise DataError("method='wls' needs the rows in memory; use method='likelihood' on a Dask table")
        table = data
        observed = observe_partitions(data, columns, settings.domain, missing, link, **scaling)
    else:
        table = as_frame(data, columns.names, columns.labels, missing)
        observed = observe(table, columns, settings.domain, missing, link, **scaling)
    return _fit(observed, settings, table, show)


def under_family(fit: Fitted, family: str, exposure: str | None) -> Fitted:
    """The fit that a model with this ``family`` and ``exposure`` needs: the same, or one on its log scale."""
    schema, link = fit.schema, FAMILIES[family].link
    if schema.link and not link:
        raise DataError(
            f"this fit is on the log scale of family={schema.link.family!r}, and family={family!r} needs one "
            f"of the values as they are; call sb.fit with family={family!r}"
        )
    if link == schema.link and exposure == schema.columns.exposure:
        return fit
    settings = replace(fit.settings, family=family)
    if needs_sites(family):
        settings = replace(settings, method="likelihood")
    columns = checked_columns(**(vars(schema.columns) | {"exposure": exposure}))
    with warnings.catch_warnings():
        for note in fit.notes:
            warnings.filterwarnings("ignore", re.escape(note))  # the user has seen it
        if fit.table is not None:
            refit = fit_table(fit.table, columns, settings, False, schema.missing)
        elif link and exposure == schema.columns.exposure:
            refit = _fit(_relinked(fit, link, settings), settings, None, False)
        else:
            raise DataError(
                f"a fit that was loaded has no table in which to find the `exposure` {exposure!r}; call "
                f"sb.fit with family={family!r} and exposure={exposure!r}"
            )
    return type(fit)(*refit.state())


def _relinked(fit: Fitted, link: LogLink, settings: Settings) -> Observations:
    """A fit's own rows, on the scale of ``link``."""
    old = fit.schema
    rows = fit.require_rows(f"a refit under family={link.family!r}")
    answers = old.answers(rows.value)
    link.check(answers, f"column {old.columns.value!r}", rows.index)
    logs = link.logs(answers) - old.value_unit * rows.offsets
    center, unit = link.scale(float(logs.mean()), float(logs.var()), float(answers.mean()))
    schema = replace(old, value_center=center * (settings.mean != "zero"), value_unit=unit, link=link)
    offset = None if rows.offset is None else rows.offset * old.value_unit / unit
    rows = replace(rows, value=schema.working_values(answers), offset=offset)
    of_table = tuple(note for note in fit.notes if note.startswith("dropped "))
    return Observations(schema, fit.curves, fit.intake, rows, of_table)


def _fit(observed: Observations, settings: Settings, table: Table | None, show: bool) -> Fitted:
    rows = observed.rows if isinstance(observed.rows, Rows) else None
    with serial_blas():
        problem = set_up(observed, settings)
        if rows is not None and needs_sites(settings.family):
            with progress("Fitting", None, show) as advance:
                estimate, sites = fit_latent(problem, observed.schema, rows, settings, advance)
        else:
            estimate, sites = _estimate(problem, observed, settings, show), None
    ranks, of_ranks = _kept_ranks(estimate, settings)
    notes = (*estimate.notes, *of_ranks)
    fit = Fitted(
        observed.schema,
        observed.curves,
        observed.intake,
        settings,
        problem,
        estimate,
        ranks,
        notes,
        rows,
        table,
        sites,
    )
    if sites is None:  # the residuals of other families' logarithms have a shape of their own
        with serial_blas():
            notes = (*notes, *coarse_basis(fit, observed.rows))
    for note in notes:
        warn(note, FitWarning)
    return replace(fit, notes=(*observed.notes, *notes))


def set_up(observed: Observations, settings: Settings) -> Problem:
    """Reduce the rows to per-visit statistics."""
    times = observed.schema.working_times(observed.curves.time)
    mean = MeanModel.for_times(settings.mean, Basis(settings.n_basis, observed.schema.is_periodic), times)
    sums = observed.rows.total(visit_sums, None, shared=(mean.basis,))
    problem = problem_of(observed.schema, observed.curves, sums, mean, settings)
    if settings.serial is True:
        require_clock(problem, observed.schema)
    return problem


def _estimate(problem: Problem, observed: Observations, settings: Settings, show: bool) -> Estimate:
    rows, visits = observed.rows, problem.visits
    if settings.method == "likelihood":
        with progress("Fitting", None, show) as advance:
            start = fit_moments(problem, rows, polish=False)
            return fit_likelihood(problem, start, settings.n_components or (0, 0), advance)
    if settings.method == "wls" and isinstance(rows, Rows):
        check_size(visits, visits.size * (2 if problem.kind == "longitudinal" else 1))
        passes = 1 if problem.kind == "single-level" else 2
        with progress("Weighting", passes * visits.n_subjects, show) as advance:
            first = fit_moments(problem, rows)
            pilot = first.parameters(first.ranks_for(DEFAULT_PVE))
            return fit_moments(problem, rows, Weights(rows, visits, pilot, settings.beta, advance))
    with progress("Fitting", None, show):
        return fit_moments(problem, rows)


def _kept_ranks(estimate: Estimate, settings: Settings) -> tuple[tuple[int, int], list[str]]:
    available = len(estimate.subject), len(estimate.visit)
    if settings.n_components is None:
        every = settings.pve is None and settings.method == "likelihood"
        return available if every else estimate.ranks_for(settings.pve or DEFAULT_PVE), []
    notes = []
    needed = estimate.supported or estimate.ranks_for(DEFAULT_PVE)
    for level, wanted, has, enough in zip(LEVELS, settings.n_components, available, needed, strict=True):
        if wanted > has:
            notes.append(
                f"{wanted} {level} components were asked for, but only {has} have any variance; kept {has}"
            )
        if min(wanted, has) > enough:
            reason = (
                f"the data support only {enough}"
                if estimate.supported
                else f"{enough} hold 99% of the variance"
            )
            notes.append(f"kept {min(wanted, has)} {level} components as asked, though {reason}")
    return (min(settings.n_components[0], available[0]), min(settings.n_components[1], available[1])), notes
