"""Bands and features of any draws of curves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import find_peaks
from scipy.special import logsumexp

from slfpca_bayes.arguments import check_prob, interval
from slfpca_bayes.arrays import Floats
from slfpca_bayes.errors import DataError
from slfpca_bayes.posterior import intervals

_SAMPLE_DIMS = ("chain", "draw", "sample")
_BANDWIDTH = 0.25  # in sds of the draws: Silverman's rule for a thousand of them
_STRAY = 0.02  # a smaller share of the draws moves a mean by less than that share of the window


def _as_curves(draws: Any) -> tuple[Floats, xr.DataArray]:
    """The values as (draws, curves, positions), and one draw, with the position last, for its labels."""
    sample = [dim for dim in _SAMPLE_DIMS if dim in draws.dims] if isinstance(draws, xr.DataArray) else []
    if not sample or "position" not in draws.dims:
        raise DataError(
            "`draws` must be a DataArray on (chain, draw, ..., position), as `contrast`, `mean_curve` and "
            "`trajectories` give"
        )
    ordered = draws.transpose(*sample, ..., "position")
    count = int(np.prod(ordered.shape[: len(sample)]))
    if count < 2 or not ordered.size or not np.isfinite(ordered.values).all():
        raise DataError("`draws` must hold at least two draws, with no missing or infinite values")
    like = ordered.isel(dict.fromkeys(sample, 0), drop=True)
    return ordered.values.astype(float, copy=False).reshape(count, -1, ordered.shape[-1]), like


def band(draws: xr.DataArray, prob: float = 0.95, simultaneous: bool = False) -> xr.Dataset:
    """``estimate``, ``lower`` and ``upper`` from any draws of curves.

    A ``simultaneous`` band holds one whole curve with probability ``prob``.
    """
    check_prob(prob)
    values, like = _as_curves(draws)
    bounds = np.stack(
        [intervals.band(own, prob, simultaneous, (own.min(), own.max())) for own in values.swapaxes(0, 1)],
        axis=1,
    )
    found = {
        name: (like.dims, own.reshape(like.shape)) for name, own in zip(intervals.BOUNDS, bounds, strict=True)
    }
    return xr.Dataset(found, like.coords, draws.attrs | {"prob": prob, "simultaneous": int(simultaneous)})


def _in_window(values: Floats, grid: Floats, window: Sequence[float] | None) -> tuple[Floats, Floats]:
    """In order of position, and with the window's ends put in along straight lines."""
    grid, first = np.unique(grid, return_index=True)
    values = values[..., first]
    low, high = (grid[0], grid[-1]) if window is None else interval("window", window)
    slack = 1e-9 * (grid[-1] - grid[0])
    if len(grid) < 2 or low < grid[0] - slack or high > grid[-1] + slack:
        raise DataError(
            f"the window ({low:g}, {high:g}) must lie within the positions of `draws`, of which there must "
            f"be two or more; they run from {grid[0]:g} to {grid[-1]:g}"
        )
    ends = np.array([np.interp([low, high], grid, unit) for unit in np.eye(len(grid))])
    inside = (grid > low) & (grid < high)
    return np.concatenate(
        [values @ ends[:, :1], values[..., inside], values @ ends[:, 1:]], axis=-1
    ), np.array([low, *grid[inside], high])


def _main_mode(places: Floats, grid: Floats) -> np.ndarray:
    """Which draws of a place on ``grid`` belong to its likeliest mode.

    Two modes are apart if the density between them falls to half that of the lower.
    """
    if not np.ptp(places):
        return np.ones(len(places), bool)
    counts = np.bincount(np.searchsorted(grid, places), minlength=len(grid))
    distance = (grid[:, None] - grid[counts > 0]) / (_BANDWIDTH * places.std())
    log_density = logsumexp(-(distance**2) / 2, axis=1, b=counts[counts > 0])
    mode = np.searchsorted(grid[find_peaks(-log_density, prominence=np.log(2))[0]], places)
    return mode == np.bincount(mode).argmax()


def _note_of_modes(places: Floats, main: np.ndarray) -> str:
    return (
        f"in more than one place: the estimate is for the {main.mean():.0%} of the draws that lie from "
        f"{places[main].min():.4g} to {places[main].max():.4g}; choose one place with `window`"
    )


def features(
    draws: xr.DataArray, *, window: Sequence[float] | None = None, prob: float = 0.95
) -> pd.DataFrame:
    """The average, the rise, and the highest and lowest points of each curve, with their intervals.

    The ``average`` is uniform over ``window``, and the ``rise`` is its last value less its first. Only these
    two have a ``prob_positive``: the highest point of a curve that is all noise is positive too.

    Where the draws put a peak or a trough in several places, its ``estimate`` is the mean in the likeliest
    one, and a further column ``note`` says so. Its ``sd`` and interval are still those of all the draws.
    """
    check_prob(prob)
    values, like = _as_curves(draws)
    values, grid = _in_window(values, like["position"].values.astype(float), window)
    found = {
        "average": np.trapezoid(values, grid) / (grid[-1] - grid[0]),
        "rise": values[..., -1] - values[..., 0],
        "highest": values.max(-1),
        "highest_at": grid[values.argmax(-1)],
        "lowest": values.min(-1),
        "lowest_at": grid[values.argmin(-1)],
    }
    stacked = np.stack(list(found.values()), axis=-1).reshape(len(values), -1)
    estimate, lower, upper = intervals.band(stacked, prob)
    names = np.tile(list(found), values.shape[1])
    curve = like.isel(position=0, drop=True)
    positive = np.where(np.isin(names, ["average", "rise"]), (stacked > 0).mean(0), np.nan)
    keys = [*curve.dims, *(name for name in curve.coords if name not in curve.dims and curve[name].ndim)]
    labels = {key: np.repeat(curve[key].broadcast_like(curve).values.ravel(), len(found)) for key in keys}
    summary = {
        "estimate": estimate,
        "sd": stacked.std(0, ddof=1),
        "lower": lower,
        "upper": upper,
        "prob_positive": positive,
    }
    table = pd.DataFrame(labels | {"feature": names} | summary)
    notes = [""] * len(table)
    for k in np.flatnonzero(np.isin(names, ["highest_at", "lowest_at"])):
        main = _main_mode(stacked[:, k], grid)
        if main.mean() < 1 - _STRAY:
            table.loc[k, "estimate"] = stacked[main, k].mean()
            notes[k] = _note_of_modes(stacked[:, k], main)
    return table.assign(note=notes) if any(notes) else table
