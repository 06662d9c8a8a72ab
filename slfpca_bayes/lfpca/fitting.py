"""`fit`: from a table to a `Decomposition`."""

from collections.abc import Mapping, Sequence

from slfpca_bayes.arrays import serial_blas
from slfpca_bayes.data.errors import DataError, FitWarning, warn
from slfpca_bayes.data.frames import Table, as_frame, is_dask
from slfpca_bayes.data.observations import Observations, Rows, observe
from slfpca_bayes.data.partitioned import observe_partitions
from slfpca_bayes.data.schema import Columns
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.lfpca.decomposition import Decomposition
from slfpca_bayes.lfpca.estimate import Estimate
from slfpca_bayes.lfpca.mean import MeanModel
from slfpca_bayes.lfpca.moments import Problem, fit_moments
from slfpca_bayes.lfpca.ranks import LEVELS, fit_likelihood
from slfpca_bayes.lfpca.settings import DEFAULT_PVE, Settings
from slfpca_bayes.lfpca.weights import Weights, check_size
from slfpca_bayes.progress import progress
from slfpca_bayes.splines.statistics import visit_sums


def fit(
    data: Table,
    *,
    value: str,
    position: str,
    subject: str,
    visit: str | None = None,
    time: str | None = None,
    method: str = "likelihood",
    mean: str = "auto",
    domain: Sequence[float] | None = None,
    n_basis: int = 10,
    pve: float | None = None,
    n_components: int | Sequence[int] | None = None,
    smoothing: float | Mapping[str, float] | None = None,
    time_scale: str = "standardize",
    beta: float = 0.05,
    progressbar: bool = True,
) -> Decomposition:
    """Decompose sparse, repeated curves into a mean, subject components, visit components and noise.

    Parameters
    ----------
    data
        One row an observation: a pandas, Polars or Dask frame, an xarray Dataset or a file's path.
    value, position, subject, visit, time
        Column names. ``visit`` and ``time`` give the longitudinal model, and so does ``time`` alone.
        ``visit`` alone gives the multilevel model, and neither gives single-level FPCA.
    method
        ``"likelihood"`` refines the paper's estimate by penalised likelihood. ``"ols"`` is the paper's
        unweighted fit, and ``"wls"`` its weighted one, with the share ``beta`` on the diagonal.
    mean
        ``"surface"`` μ(s, T), ``"linear"`` μ(s) + Tβ, ``"curve"`` μ(s) or ``"zero"``. ``"auto"`` takes the
        surface for five or more distinct times, the linear form for fewer, and the curve for none.
    domain
        The range of positions; by default the data's. Rows outside it are dropped, with a warning.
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

    Examples
    --------
    >>> import slfpca_bayes as sb
    >>> study = sb.simulate("sim1", n_subjects=100, n_visits=8, random_seed=1)
    >>> sb.fit(study.table, **study.columns).n_components
    (2, 2)
    """
    columns = _columns(value=value, position=position, subject=subject, visit=visit, time=time)
    settings = Settings.checked(
        columns.kind,
        method=method,
        mean=mean,
        domain=domain,
        n_basis=n_basis,
        pve=pve,
        n_components=n_components,
        smoothing=smoothing,
        time_scale=time_scale,
        beta=beta,
    )
    scaling = {"standardize_time": time_scale == "standardize", "center_value": mean != "zero"}
    if is_dask(data):
        if method == "wls":
            raise DataError("method='wls' needs the rows in memory; use method='likelihood' on a Dask table")
        table, observed = data, observe_partitions(data, columns, settings.domain, **scaling)
    else:
        table = as_frame(data, columns.names, columns.labels)
        observed = observe(table, columns, settings.domain, **scaling)

    with serial_blas():
        problem = set_up(observed, settings)
        estimate = _estimate(problem, observed, settings, progressbar)
    ranks, of_ranks = _kept_ranks(estimate, settings)
    notes = (*estimate.notes, *of_ranks)
    for note in notes:
        warn(note, FitWarning)
    rows = observed.rows if isinstance(observed.rows, Rows) else None
    return Decomposition(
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
    )


def _columns(**roles: str | None) -> Columns:
    for role, name in roles.items():
        if not (isinstance(name, str) and name) and (name is not None or role not in ("visit", "time")):
            raise DataError(f"`{role}` must be the name of a column, as text, not a {type(name).__name__}")
        twins = [other for other, used in roles.items() if used == name]
        if name and len(twins) > 1 and twins != ["visit", "time"]:
            raise DataError(
                f"column {name!r} cannot be both {' and '.join(twins)}; only visit and time may share"
            )
    return Columns(**roles)  # type: ignore[arg-type]


def set_up(observed: Observations, settings: Settings) -> Problem:
    """Reduce the rows to per-visit statistics."""
    times = observed.schema.working_times(observed.curves.time)
    mean = MeanModel.for_times(settings.mean, settings.n_basis, times)
    sums = observed.rows.total(visit_sums, None, shared=(settings.n_basis,))
    visits = Visits.from_sums(sums, times, mean.design(times), observed.curves.starts)
    return Problem(observed.schema.columns.kind, visits, mean, settings.smoothing)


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
    notes, needed = [], estimate.supported or estimate.ranks_for(DEFAULT_PVE)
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
