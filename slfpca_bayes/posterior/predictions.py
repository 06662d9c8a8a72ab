"""Predicted values, trajectories, bands and threshold probabilities, in the user's units."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from slfpca_bayes.arguments import check_prob, interval
from slfpca_bayes.arrays import Floats, Ints, Seed, serial_blas
from slfpca_bayes.data.scene import Level, Scene, fitted_scene, frame_of, locate, positions_of
from slfpca_bayes.errors import DataError
from slfpca_bayes.lfpca.dataset import position_grid
from slfpca_bayes.lfpca.prediction import request_coords
from slfpca_bayes.limits import check_memory
from slfpca_bayes.posterior.curves import Forecast
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.posterior.intervals import BOUNDS, margins
from slfpca_bayes.splines import basis
from slfpca_bayes.tables.frames import Table

type Rng = np.random.Generator


@dataclass(frozen=True)
class Request:
    """The arguments that all four share."""

    draws: Draws
    table: Table | None
    given: Table | None
    level: Level
    seed: Seed

    def scene(self) -> Scene:
        fit = self.draws.structure.fit
        if self.table is None and self.given is None:
            return fitted_scene(fit.curves, fit.schema, self.level)
        frame = fit.curve_table() if self.table is None else frame_of(self.table, fit.schema)
        return locate(fit.matcher, frame, self.given, self.level)

    def start(self, scene: Scene) -> tuple[Forecast, Rng]:
        rng = np.random.default_rng(self.seed)
        return Forecast.of(self.draws, scene, self.level, rng), rng


@serial_blas()
def predict(request: Request, noise: bool) -> xr.DataArray:
    draws, fit = request.draws, request.draws.structure.fit
    frame = frame_of(request.table, fit.schema)
    check_memory((len(draws), len(frame)), "predict the rows in parts, or use `bands`, which keeps no draws")
    scene, positions = (
        locate(fit.matcher, frame, request.given, request.level),
        positions_of(frame, fit.schema),
    )
    forecast, rng = request.start(scene)
    values = forecast.at_points(request.level, basis.evaluate(positions, fit.visits.size), noise, rng)
    values *= fit.schema.value_unit
    values += fit.schema.value_center
    coords = request_coords(scene, "row") | {"row_position": ("row", fit.schema.user_positions(positions))}
    return draws.labelled(values, ("row",), coords, fit.schema.columns.value)


@serial_blas()
def trajectories(request: Request, positions: Any, noise: bool) -> xr.DataArray:
    draws, fit, scene = request.draws, request.draws.structure.fit, request.scene()
    grid, at = position_grid(fit, positions)
    shape = (len(draws), len(scene.asked), len(grid))
    check_memory(shape, "ask for fewer curves or positions at a time, or use `bands`, which keeps no draws")
    (forecast, rng), out = request.start(scene), np.empty(shape)

    def work(requests: Ints, coefficients: Floats, sd: Floats, rng: Rng) -> None:
        values = coefficients.T @ at.T
        for k in requests:
            out[:, k] = fit.schema.user_values(rng.normal(values, sd[:, None]) if noise else values)

    forecast.each_curve(request.level, work, rng)
    coords = request_coords(scene, "curve") | {"position": grid}
    return draws.labelled(out, ("curve", "position"), coords, fit.schema.columns.value)


@serial_blas()
def bands(request: Request, positions: Any, prob: float, simultaneous: bool, noise: bool) -> xr.Dataset:
    check_prob(prob)
    fit, scene = request.draws.structure.fit, request.scene()
    grid, at = position_grid(fit, positions)
    check_memory((3, len(scene.asked), len(grid)), "ask for fewer curves or positions at a time")
    (forecast, rng), out = request.start(scene), np.empty((3, len(scene.asked), len(grid)))
    single = at.astype(np.float32)  # deviations from the mean need no more, and sort twice as fast

    def work(requests: Ints, coefficients: Floats, sd: Floats, rng: Rng) -> None:
        center = coefficients.mean(1)
        deviations = single @ (coefficients - center[:, None]).astype(np.float32)
        if noise:  # a pointwise band sees only the margins, so there the positions can share their noise
            shape = deviations.shape if simultaneous else len(sd)
            deviations += sd.astype(np.float32) * rng.standard_normal(shape, np.float32)
        lower, upper = margins(deviations, prob, simultaneous)
        mean = at @ center
        out[:, requests] = fit.schema.user_values(np.array([mean, mean + lower, mean + upper]))[:, None]

    forecast.each_curve(request.level, work, rng)
    return xr.Dataset(
        {name: (("curve", "position"), values) for name, values in zip(BOUNDS, out, strict=True)},
        request_coords(scene, "curve") | {"position": grid},
        {"prob": prob, "level": request.level, "simultaneous": int(simultaneous), "noise": int(noise)},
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
    fit = request.draws.structure.fit
    if not all(bound is None or isinstance(bound, Real) for bound in (below, above)):
        raise DataError("a threshold is one number; call `probability` once for each")
    low, high = -np.inf if below is None else float(below), np.inf if above is None else float(above)
    if (below is None and above is None) or not low < high:
        raise DataError("give a threshold as `below` or `above`; with both, `below` must be the smaller")
    if relative and "visit" not in fit.levels:
        raise DataError(
            "`relative` compares a visit with its subject, and the single-level model has no visits"
        )
    at, scene = position_grid(fit, _window_grid(request, positions, window))[1], request.scene()
    low, high = (
        (bound - (not relative) * fit.schema.value_center) / fit.schema.value_unit for bound in (low, high)
    )
    (forecast, rng), out = request.start(scene), np.empty(len(scene.asked))

    def work(requests: Ints, coefficients: Floats, sd: Floats, rng: Rng) -> None:
        values = at @ coefficients
        out[requests] = np.mean((values.min(0) < low) | (values.max(0) > high))

    forecast.each_curve("deviation" if relative else "visit", work, rng)
    return xr.DataArray(out, request_coords(scene, "curve"), ("curve",), "probability")
