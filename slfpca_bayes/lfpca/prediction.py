"""Prediction by the mixed model equations, with further observations folded in."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from slfpca_bayes.arrays import Floats, slices
from slfpca_bayes.data.request import Level, Request, locate, positions_of
from slfpca_bayes.errors import warn
from slfpca_bayes.gaussian.conditional import point_moments
from slfpca_bayes.gaussian.likelihood import Elimination
from slfpca_bayes.gaussian.points import Points
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.lfpca.clock import label_times
from slfpca_bayes.lfpca.latent import Sites, answered
from slfpca_bayes.lfpca.record import Fitted
from slfpca_bayes.splines.statistics import visit_sums
from slfpca_bayes.tables.frames import Table


def request_visits(fit: Fitted, request: Request, serial: bool) -> Visits:
    """The statistics of a request's visits: the fitted ones plus those of the given rows."""
    sums = request.given.total(visit_sums, None, shared=(fit.visits.basis,))
    known = request.fitted_curve >= 0
    sums[known] += fit.visits.take(request.fitted_curve[known], request.starts).sums()
    times = fit.schema.working_times(request.time)
    clock = _request_clock(fit, request) if serial else None
    visits = Visits.from_sums(
        fit.visits.basis,
        sums,
        times,
        fit.problem.mean.design(times),
        request.starts,
        fit.kind == "longitudinal",
        clock,
    )
    return replace(visits, level=fit.visits.level)


def _request_clock(fit: Fitted, request: Request) -> Floats:
    if fit.schema.columns.time:
        return request.time
    clock = label_times(request.visit_keys)
    unplaced = np.flatnonzero(np.isnan(clock))
    if named := [request.visit_keys[j] for j in unplaced if request.visit_keys[j] is not None]:
        warn(
            f"visit {named[0]!r} is not a number or a date, as the fitted ones are, so it is taken as "
            "unrelated to its subject's other visits; label it as they are, and those near it will inform it"
        )
    latest = np.nanmax(np.append(clock, fit.visits.clock.max()))
    span = np.ptp(fit.visits.clock)
    clock[unplaced] = latest + 50 * span * np.arange(1, len(unplaced) + 1)
    return clock


def count_repeats(fit: Fitted, request: Request) -> int:
    """How many given rows have the visit, position and value of a fitted row."""
    curve = request.fitted_curve[request.given.curve]
    rows = fit.require_rows("a search for repeated rows")
    if not (curve >= 0).any():
        return 0

    def keys(curve: np.ndarray, position: Floats, value: Floats) -> list[tuple[Any, ...]]:
        return list(zip(curve.tolist(), position.round(10).tolist(), value.round(10).tolist(), strict=True))

    index = np.concatenate([rows.of_curves(j, j + 1) for j in np.unique(curve[curve >= 0])])
    fitted = set(keys(rows.curve[index], rows.position[index], rows.value[index]))
    return sum(key in fitted for key in keys(curve, request.given.position, request.given.value))


def warn_of_repeats(fit: Fitted, request: Request) -> None:
    if fit.rows is None:
        if (request.fitted_curve[request.given.curve] >= 0).any():
            warn(
                "`given` adds rows to fitted visits, and this fit kept no rows to compare them with; any "
                "that repeat fitted rows count twice"
            )
    elif repeats := count_repeats(fit, request):
        warn(
            f"{repeats:,} of the {len(request.given.curve):,} rows of `given` repeat fitted rows and count "
            "twice, which makes intervals too narrow; pass only new observations"
        )


def request_coords(request: Request, dim: str) -> dict[str, Any]:
    """Coordinates that name each asked row's subject, visit and time."""
    coords = {f"{dim}_{role}": (dim, labels) for role, labels in request.labels.items()}
    return {dim: np.arange(len(request.asked)), **coords}


def _site_sums(fit: Fitted, sites: Sites, request: Request, visits: Visits) -> Floats:
    """Of a request's visits. Given rows move the sites of their subjects' fitted rows too."""
    known = np.flatnonzero(request.fitted_curve >= 0)
    if not len(request.given.curve):
        sums = np.zeros((len(request.time), sites.sums.shape[1]))
        sums[known] = sites.sums[request.fitted_curve[known]]
        return sums
    parts = [answered(fit.schema, request.given)]
    if len(known):
        rows = fit.require_rows(f"under {sites.family.describe()}, `given` for a fitted subject")
        place = np.full(len(fit.curves), -1)
        place[request.fitted_curve[known]] = known
        used = place[rows.curve] >= 0
        parts.append(answered(fit.schema, rows.take(used, place[rows.curve[used]], len(request.time))))
    return sites.settled(visits, Points.joined(parts), fit.parameters).sums


def predict(fit: Fitted, rows: Table, given: Table | None, level: Level) -> xr.Dataset:
    frame = fit.schema.frame_of(rows)
    request = locate(fit.matcher, frame, given, level)
    positions = positions_of(frame, fit.schema)
    warn_of_repeats(fit, request)
    visits = request_visits(fit, request, bool(fit.estimate.serial))
    parameters = fit.parameters
    if fit.sites is not None:
        visits = visits.with_sums(_site_sums(fit, fit.sites, request, visits))
        parameters = replace(parameters, noise=np.ones(1))
    if level == "population":
        parameters = replace(parameters, subject=parameters.subject[:, :0], visit=parameters.visit[:, :0])
    mean, variance = np.empty(len(frame)), np.empty(len(frame))
    for part in slices(len(frame), 100_000):
        curve = request.asked[part]
        at = visits.basis.at(positions[part])
        mean[part], variance[part] = (
            m[0]
            for m in point_moments(Elimination(visits, parameters), curve, at, with_visit=level == "visit")
        )
        if level == "population":
            variance[part] = mean_variance(fit, at, visits.design[curve])
    offsets = fit.schema.offsets_of(frame)
    estimate = fit.schema.user_values(mean if offsets is None else mean + offsets)
    sd = np.sqrt(variance) * fit.schema.value_unit
    coords = request_coords(request, "row") | {"row_position": ("row", fit.schema.user_positions(positions))}
    return xr.Dataset({"estimate": ("row", estimate), "sd": ("row", sd)}, coords)


def mean_variance(fit: Fitted, at: Floats, design: Floats) -> Floats:
    """The subject-clustered variance of bᵀM x, for rows b of ``at`` and x of ``design``."""
    weights = (at[:, :, None] * design[:, None]).reshape(len(at), -1)
    return np.maximum(np.einsum("na,na->n", weights @ fit.estimate.mean_covariance, weights), 0.0)
