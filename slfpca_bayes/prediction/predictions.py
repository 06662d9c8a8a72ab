"""Predicted values, trajectories, bands and threshold probabilities, in the user's units."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from slfpca_bayes.arguments import check_prob
from slfpca_bayes.arrays import Floats, Seed, serial_blas
from slfpca_bayes.data.circle import window_ends
from slfpca_bayes.data.request import Level, Request, fitted_request, locate, positions_of
from slfpca_bayes.data.schema import Schema
from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.averages import along_curves
from slfpca_bayes.formulas.covariates.missing import usable_rows
from slfpca_bayes.formulas.lagging import with_lags
from slfpca_bayes.formulas.requested import RequestColumns
from slfpca_bayes.lfpca.dataset import position_grid
from slfpca_bayes.lfpca.prediction import request_coords, warn_of_repeats
from slfpca_bayes.limits import check_memory
from slfpca_bayes.model.structure import Structure
from slfpca_bayes.posterior.intervals import BOUNDS, band, margins
from slfpca_bayes.prediction.conditioning import request_data, request_noise
from slfpca_bayes.prediction.forecast import Drawn, Forecast
from slfpca_bayes.prediction.response import Response
from slfpca_bayes.prediction.unseen_groups import with_unseen_groups
from slfpca_bayes.tables.frames import Table

type At = Mapping[str, Any] | None  # row covariates that are set


def request_for(structure: Structure, table: Table | None, given: Table | None, level: Level) -> Request:
    """Without a ``table``, the request is for every fitted curve."""
    fit, regressors = structure.fit, structure.regressors
    if table is None and given is None:
        return fitted_request(fit.curves, fit.schema, level)
    asked = fit.curve_table() if table is None else fit.schema.frame_of(table)
    given = None if given is None else with_lags(regressors.variables, fit.schema.frame_of(given))
    asked = with_lags(regressors.variables, asked, given)
    if given is not None and regressors.formulas.missing == "drop":
        given = usable_rows(regressors.variables, given, "given", [asked])
    request = locate(fit.matcher, asked, given, level)
    warn_of_repeats(fit, request)
    return request


def _forecast(columns: RequestColumns, response: Response, rng: np.random.Generator) -> Forecast:
    draws, request = response.draws, columns.request
    if response.noise or (request.level == "visit" and not response.is_latent):
        columns.require_noise()
    observed = request_data(draws.structure, request, columns.matrices())
    asked = request.asked
    if request.level == "population" and not response.noise:  # curves at one time are one curve
        first, index = np.unique(request.time, return_index=True, return_inverse=True)[1:]
        asked = first[index[asked]]
    draws = with_unseen_groups(draws, observed, rng)
    return Forecast(draws, observed, request_noise(draws, request, observed, rng), asked)


def _each_curve(
    request: Request,
    response: Response,
    grid: Floats,
    at: At,
    seed: Seed,
    levels: list[str],
    work: Callable[[Drawn, Floats], None],
) -> None:
    """Hand ``work`` the draws of each asked curve at ``levels``, and its basis (b(s), w) on ``grid``."""
    if at and request.level == "population":
        raise DataError("level='population' is the mean alone; `mean_curve` takes `at` for the population")
    structure = response.draws.structure
    columns = RequestColumns(structure.regressors, request)
    splines = position_grid(structure.fit, grid)[1]
    means, unit, follows = along_curves(columns, grid, at)
    centers = structure.design.row_centers
    centers = np.where(follows, splines @ centers, structure.fit.visits.level @ centers)

    def with_basis(curve: Drawn) -> None:
        work(curve, np.hstack([splines, means[unit[curve.requests[0]]] - centers]))

    rng = np.random.default_rng(seed)
    _forecast(columns, response, rng).each_curve(levels, with_basis, rng)


def _values(response: Response, curve: Drawn, basis: Floats, level: int = 0) -> Floats:
    return response(curve.coefficients[level] @ basis.T, curve.noise, basis, curve.time, curve.rng)


@serial_blas()
def predict(request: Request, response: Response, seed: Seed) -> xr.DataArray:
    draws = response.draws
    structure, schema = draws.structure, draws.structure.fit.schema
    check_memory(
        (len(draws), len(request.asked)), "predict the rows in parts, or use `bands`, which keeps no draws"
    )
    positions = positions_of(request.frames[0], schema)
    columns = RequestColumns(structure.regressors, request)
    basis = structure.design.basis(positions, columns.at_asked_rows())
    rng = np.random.default_rng(seed)
    offsets = schema.offsets_of(request.frames[0])
    values = _forecast(columns, response, rng).at_points(request.level, basis, response, rng, offsets)
    coords = request_coords(request, "row") | {"row_position": ("row", schema.user_positions(positions))}
    return draws.labelled(values, ("row",), coords, schema.columns.value)


@serial_blas()
def trajectories(request: Request, response: Response, at: At, seed: Seed, positions: Any) -> xr.DataArray:
    draws = response.draws
    schema = draws.structure.fit.schema
    grid = schema.grid(positions)
    shape = (len(draws), len(request.asked), len(grid))
    check_memory(shape, "ask for fewer curves or positions at a time, or use `bands`, which keeps no draws")
    out = np.empty(shape)

    def work(curve: Drawn, basis: Floats) -> None:
        for k in curve.requests:
            out[:, k] = _values(response, curve, basis)

    _each_curve(request, response, grid, at, seed, [request.level], work)
    coords = request_coords(request, "curve") | {"position": grid}
    return draws.labelled(out, ("curve", "position"), coords, schema.columns.value)


def _latent_band(response: Response, curve: Drawn, basis: Floats, prob: float, simultaneous: bool) -> Floats:
    """Deviations from the mean need no more than single precision, and sort twice as fast in it."""
    family, coefficients = response.draws.structure.family, curve.coefficients[0]
    center = coefficients.mean(0)
    mean = basis @ center
    if response.noise:  # a pointwise band sees only the margins, so there the positions can share their noise
        at = response.draws.parameters
        noisy = family.with_noise(at, coefficients @ basis.T, curve.noise, curve.rng, not simultaneous)
        deviations = np.array((noisy - mean).T, np.float32, order="C")
    else:
        deviations = basis.astype(np.float32) @ (coefficients - center).astype(np.float32).T
    return family.latent(mean + np.array([0 * mean, *margins(deviations, prob, simultaneous)]))


def _answer_band(response: Response, curve: Drawn, basis: Floats, prob: float, simultaneous: bool) -> Floats:
    """With noise, the estimate is still the expected answer, and the bounds are possible ones."""
    family = response.draws.structure.family
    if response.noise:
        noisy = _latent_band(response, curve, basis, prob, simultaneous)[1:]
        at = response.draws.reference.repeated(2)
        mean = family.in_answers(_values(replace(response, noise=False), curve, basis).mean(0))
        return np.vstack([mean, family.answer((noisy - family.center) / family.unit, at)])
    return band(_values(response, curve, basis), prob, simultaneous, family.limits)


@serial_blas()
def bands(
    request: Request, response: Response, at: At, seed: Seed, positions: Any, prob: float, simultaneous: bool
) -> xr.Dataset:
    check_prob(prob)
    grid = response.draws.structure.fit.schema.grid(positions)
    shape = (3, len(request.asked), len(grid))
    check_memory(shape, "ask for fewer curves or positions at a time")
    out = np.empty(shape)
    summary = _latent_band if response.is_latent else _answer_band

    def work(curve: Drawn, basis: Floats) -> None:
        out[:, curve.requests] = summary(response, curve, basis, prob, simultaneous)[:, None]

    _each_curve(request, response, grid, at, seed, [request.level], work)
    return xr.Dataset(
        {name: (("curve", "position"), values) for name, values in zip(BOUNDS, out, strict=True)},
        request_coords(request, "curve") | {"position": grid},
        {
            "prob": prob,
            "level": request.level,
            "simultaneous": int(simultaneous),
            "noise": int(response.noise),
            "scale": response.scale,
        },
    )


def _window_grid(schema: Schema, positions: Any, window: Any) -> Floats:
    low, high = schema.domain if window is None else window_ends(window, schema.period)
    schema.working_positions(np.array([low, high]))
    grid = schema.grid(positions, (low, high))
    onward = grid - low if schema.period is None else (grid - low) % schema.period
    if not len(grid := grid[((grid >= low) & (grid <= high)) | ((onward >= 0) & (onward <= high - low))]):
        raise DataError(f"none of the `positions` lies in the window ({low:g}, {high:g})")
    return grid


@serial_blas()
def probability(
    request: Request,
    response: Response,
    at: At,
    seed: Seed,
    below: float | None,
    above: float | None,
    window: Any,
    positions: Any,
    relative: bool,
) -> xr.DataArray:
    if not all(bound is None or isinstance(bound, Real) for bound in (below, above)):
        raise DataError("a threshold is one number; call `probability` once for each")
    low = -np.inf if below is None else float(below)
    high = np.inf if above is None else float(above)
    if (below is None and above is None) or not low < high:
        raise DataError("give a threshold as `below` or `above`; with both, `below` must be the smaller")
    structure = response.draws.structure
    if relative and "visit" not in structure.fit.levels:
        raise DataError(
            "`relative` compares a visit with its subject, and the single-level model has no visits"
        )
    grid = _window_grid(structure.fit.schema, positions, window)
    usual = Response(response.draws, "subject", response.scale)
    out = np.empty(len(request.asked))

    def work(curve: Drawn, basis: Floats) -> None:
        values = _values(response, curve, basis)
        if relative:
            own = _values(usual, curve, basis, 1)
            values -= structure.family.in_answers(own) if response.noise and not usual.is_latent else own
        passed = (values < low) | (values > high)
        out[curve.requests] = passed.mean() if response.noise else passed.any(1).mean()

    _each_curve(request, response, grid, at, seed, ["visit", "subject"] if relative else ["visit"], work)
    return xr.DataArray(out, request_coords(request, "curve"), ("curve",), "probability")
