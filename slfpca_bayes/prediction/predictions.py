"""Predicted values, trajectories, bands and threshold probabilities, in the user's units."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from slfpca_bayes.arguments import check_prob, interval
from slfpca_bayes.arrays import Floats, Seed, serial_blas
from slfpca_bayes.data.scene import Level, Scene, fitted_scene, frame_of, locate, positions_of
from slfpca_bayes.errors import DataError
from slfpca_bayes.lfpca.dataset import position_grid
from slfpca_bayes.lfpca.prediction import request_coords, warn_of_repeats
from slfpca_bayes.likelihood.predictive import with_noise
from slfpca_bayes.limits import check_memory
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.posterior.intervals import BOUNDS, band, margins
from slfpca_bayes.prediction.conditioning import scene_data, scene_noise
from slfpca_bayes.prediction.forecast import Drawn, Forecast
from slfpca_bayes.prediction.response import Response
from slfpca_bayes.tables.frames import Table


@dataclass(frozen=True)
class Request:
    """The arguments that all four share."""

    draws: Draws
    table: Table | None
    given: Table | None
    level: Level
    noise: bool
    scale: str
    at: Mapping[str, Any] | None
    seed: Seed

    @cached_property
    def response(self) -> Response:
        return Response(self.draws, self.level, self.scale, self.noise)

    @cached_property
    def frame(self) -> pd.DataFrame:
        fit = self.draws.structure.fit
        return fit.curve_table() if self.table is None else frame_of(self.table, fit.schema)

    @cached_property
    def scene(self) -> Scene:
        fit, given = self.draws.structure.fit, self.given
        if self.table is None and given is None:
            return fitted_scene(fit.curves, fit.schema, self.level)
        if given is not None:
            given = self.draws.structure.regressors.usable(frame_of(given, fit.schema), "given", [self.frame])
        scene = locate(fit.matcher, self.frame, given, self.level)
        warn_of_repeats(fit, scene)
        return scene

    def start(self) -> tuple[Forecast, np.random.Generator]:
        structure, scene, rng = self.draws.structure, self.scene, np.random.default_rng(self.seed)
        matrices = structure.regressors.for_scene(scene, self.level)
        if self.noise or (self.level == "visit" and not self.response.is_latent):
            structure.regressors.require_noise(scene, matrices, self.level)
        observed = scene_data(structure, scene, matrices, self.level)
        asked = scene.asked
        if self.level == "population" and not self.noise:  # curves at one time are one curve
            first, index = np.unique(scene.time, return_index=True, return_inverse=True)[1:]
            asked = first[index[asked]]
        return Forecast(self.draws, observed, scene_noise(self.draws, scene, observed, rng), asked), rng

    def along(self, grid: Floats) -> Callable[[Drawn], Floats]:
        """The function that gives a curve's basis (b(s), w) on ``grid``."""
        structure, splines = self.draws.structure, position_grid(self.draws.structure.fit, grid)[1]
        if self.at and self.level == "population":
            raise DataError(
                "level='population' is the mean alone; `mean_curve` takes `at` for the population"
            )
        means, subject, follows = structure.regressors.along_curves(self.scene, grid, self.at, self.level)
        centers = structure.design.row_centers
        centers = np.where(follows, splines @ centers, structure.fit.visits.level @ centers)
        return lambda curve: np.hstack([splines, means[subject[curve.requests[0]]] - centers])


def _values(response: Response, curve: Drawn, basis: Floats, level: int = 0) -> Floats:
    return response(curve.coefficients[level] @ basis.T, curve.noise, basis, curve.time, curve.rng)


@serial_blas()
def predict(request: Request) -> xr.DataArray:
    draws, structure, fit = request.draws, request.draws.structure, request.draws.structure.fit
    if request.table is None:
        raise DataError("`predict` needs a table of the rows to predict")
    check_memory(
        (len(draws), len(request.frame)), "predict the rows in parts, or use `bands`, which keeps no draws"
    )
    scene, positions = request.scene, positions_of(request.frame, fit.schema)
    basis = structure.design.basis(
        positions, structure.regressors.at_rows(scene, request.frame, request.level)
    )
    forecast, rng = request.start()
    values = forecast.at_points(request.level, basis, request.response, rng)
    coords = request_coords(scene, "row") | {"row_position": ("row", fit.schema.user_positions(positions))}
    return draws.labelled(values, ("row",), coords, fit.schema.columns.value)


@serial_blas()
def trajectories(request: Request, positions: Any) -> xr.DataArray:
    draws, fit, scene = request.draws, request.draws.structure.fit, request.scene
    grid = fit.schema.grid(positions)
    shape = (len(draws), len(scene.asked), len(grid))
    check_memory(shape, "ask for fewer curves or positions at a time, or use `bands`, which keeps no draws")
    basis_of, (forecast, rng), out = request.along(grid), request.start(), np.empty(shape)

    def work(curve: Drawn) -> None:
        for k in curve.requests:
            out[:, k] = _values(request.response, curve, basis_of(curve))

    forecast.each_curve([request.level], work, rng)
    coords = request_coords(scene, "curve") | {"position": grid}
    return draws.labelled(out, ("curve", "position"), coords, fit.schema.columns.value)


def _latent_band(response: Response, curve: Drawn, basis: Floats, prob: float, simultaneous: bool) -> Floats:
    """Deviations from the mean need no more than single precision, and sort twice as fast in it."""
    center = curve.coefficients[0].mean(0)
    deviations = basis.astype(np.float32) @ (curve.coefficients[0] - center).astype(np.float32).T
    if response.noise:  # a pointwise band sees only the margins, so there the positions can share their noise
        silence = np.zeros((len(curve.noise), len(basis) if simultaneous else 1))
        deviations += with_noise(response.draws.parameters, silence, curve.noise, curve.rng).T
    return response.draws.structure.family.latent(
        basis @ center + np.array([0 * basis[:, 0], *margins(deviations, prob, simultaneous)])
    )


def _answer_band(response: Response, curve: Drawn, basis: Floats, prob: float, simultaneous: bool) -> Floats:
    """With noise, the estimate is still the expected answer, and the bounds are possible ones."""
    family, expected = (
        response.draws.structure.family,
        replace(response, noise=False) if response.noise else response,
    )
    if response.noise:
        noisy = _latent_band(response, curve, basis, prob, simultaneous)[1:]
        edges = np.tile(response.draws.reference.edges, (2, 1))
        mean = family.in_answers(_values(expected, curve, basis).mean(0))
        return np.vstack([mean, family.answer((noisy - family.center) / family.unit, edges)])
    return band(_values(response, curve, basis), prob, simultaneous, family.ramp().limits)


@serial_blas()
def bands(request: Request, positions: Any, prob: float, simultaneous: bool) -> xr.Dataset:
    check_prob(prob)
    scene, response, grid = (
        request.scene,
        request.response,
        request.draws.structure.fit.schema.grid(positions),
    )
    check_memory((3, len(scene.asked), len(grid)), "ask for fewer curves or positions at a time")
    basis_of, (forecast, rng), out = (
        request.along(grid),
        request.start(),
        np.empty((3, len(scene.asked), len(grid))),
    )
    summary = _latent_band if response.is_latent else _answer_band

    def work(curve: Drawn) -> None:
        out[:, curve.requests] = summary(response, curve, basis_of(curve), prob, simultaneous)[:, None]

    forecast.each_curve([request.level], work, rng)
    return xr.Dataset(
        {name: (("curve", "position"), values) for name, values in zip(BOUNDS, out, strict=True)},
        request_coords(scene, "curve") | {"position": grid},
        {
            "prob": prob,
            "level": request.level,
            "simultaneous": int(simultaneous),
            "noise": int(request.noise),
            "scale": request.scale,
        },
    )


def _window_grid(request: Request, positions: Any, window: Any) -> Floats:
    schema = request.draws.structure.fit.schema
    low, high = schema.domain if window is None else interval("window", window)
    schema.working_positions(np.array([low, high]))
    grid = schema.grid(positions, (low, high))
    if not len(grid := grid[(grid >= low) & (grid <= high)]):
        raise DataError(f"none of the `positions` lies in the window ({low:g}, {high:g})")
    return grid


@serial_blas()
def probability(
    request: Request, below: float | None, above: float | None, window: Any, positions: Any, relative: bool
) -> xr.DataArray:
    if not all(bound is None or isinstance(bound, Real) for bound in (below, above)):
        raise DataError("a threshold is one number; call `probability` once for each")
    low, high = -np.inf if below is None else float(below), np.inf if above is None else float(above)
    if (below is None and above is None) or not low < high:
        raise DataError("give a threshold as `below` or `above`; with both, `below` must be the smaller")
    if relative and "visit" not in request.draws.structure.fit.levels:
        raise DataError(
            "`relative` compares a visit with its subject, and the single-level model has no visits"
        )
    basis_of, usual = (
        request.along(_window_grid(request, positions, window)),
        Response(request.draws, "subject", request.scale),
    )
    (forecast, rng), out = request.start(), np.empty(len(request.scene.asked))

    def work(curve: Drawn) -> None:
        basis = basis_of(curve)
        values = _values(request.response, curve, basis)
        if relative:
            own = _values(usual, curve, basis, 1)
            values -= (
                request.draws.structure.family.in_answers(own)
                if request.noise and not usual.is_latent
                else own
            )
        passed = (values < low) | (values > high)
        out[curve.requests] = passed.mean() if request.noise else passed.any(1).mean()

    forecast.each_curve(["visit", "subject"][: 1 + relative], work, rng)
    return xr.DataArray(out, request_coords(request.scene, "curve"), ("curve",), "probability")
