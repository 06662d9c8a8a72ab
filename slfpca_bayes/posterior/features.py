"""Bands and features of any draws of curves."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from slfpca_bayes.arguments import check_prob, nearest_hint
from slfpca_bayes.arrays import Floats
from slfpca_bayes.errors import DataError
from slfpca_bayes.posterior import intervals, peaks, ratios
from slfpca_bayes.posterior.windows import goes_round, in_window

_SAMPLE_DIMS = ("chain", "draw", "sample")


def _ordered(draws: Any) -> xr.DataArray:
    """With the sample's dimensions first and the position last."""
    sample = [dim for dim in _SAMPLE_DIMS if dim in draws.dims] if isinstance(draws, xr.DataArray) else []
    if not sample or "position" not in draws.dims:
        raise DataError(
            "`draws` must be a DataArray on (chain, draw, ..., position), as `contrast`, `mean_curve` and "
            "`trajectories` give"
        )
    return draws.transpose(*sample, ..., "position")


def _as_curves(draws: Any) -> tuple[Floats, xr.DataArray]:
    """The values as (draws, curves, positions), and one draw, with the position last, for its labels."""
    ordered = _ordered(draws)
    sample = [dim for dim in _SAMPLE_DIMS if dim in ordered.dims]
    count = int(np.prod(ordered.shape[: len(sample)]))
    if count < 2 or not ordered.size or not np.isfinite(ordered.values).all():
        raise DataError("`draws` must hold at least two draws, with no missing or infinite values")
    by_draw = [name for name, own in ordered.coords.items() if set(own.dims) & set(sample)]
    like = ordered.drop_vars(by_draw).isel(dict.fromkeys(sample, 0))
    return ordered.values.astype(float, copy=False).reshape(count, -1, ordered.shape[-1]), like


def band(draws: xr.DataArray, prob: float = 0.95, simultaneous: bool = False) -> xr.Dataset:
    """``estimate``, ``lower`` and ``upper`` from any draws of curves.

    A ``simultaneous`` band holds one whole curve with probability ``prob``. A ratio's is found on the log
    scale, so that it stays above zero.
    """
    check_prob(prob)
    values, like = _as_curves(draws)
    is_ratio = simultaneous and bool(ratios.factors_of(draws))
    curves = (np.log(values) if is_ratio else values).swapaxes(0, 1)
    bounds = np.stack([intervals.band(own, prob, simultaneous, (own.min(), own.max())) for own in curves], 1)
    if is_ratio:
        bounds = np.stack([values.mean(0), *np.exp(bounds[1:])])
    found = {
        name: (like.dims, own.reshape(like.shape)) for name, own in zip(intervals.BOUNDS, bounds, strict=True)
    }
    return xr.Dataset(found, like.coords, draws.attrs | {"prob": prob, "simultaneous": int(simultaneous)})


def _area(values: Floats, grid: Floats) -> Floats:
    return np.asarray(np.trapezoid(values, grid))


def _average(values: Floats, grid: Floats) -> Floats:
    return _area(values, grid) / (grid[-1] - grid[0])


def _slope(values: Floats, grid: Floats) -> Floats:
    """Of the least-squares line, with all of the window weighing alike."""
    centred = grid - (grid[0] + grid[-1]) / 2
    left, right = centred[:-1], centred[1:]
    steps = np.diff(grid) / 6
    moment = values[..., :-1] @ (steps * (2 * left + right)) + values[..., 1:] @ (steps * (left + 2 * right))
    return 12 * moment / (grid[-1] - grid[0]) ** 3


def _above_start(values: Floats) -> Floats:
    """Without rounding errors, which would give a closed or a flat curve's rise a sign."""
    above = values - values[..., :1]
    return above * (np.abs(above) > 1e-11 * np.abs(values).max(-1, keepdims=True))


# From curves (draws, curves, positions) and their grid, to (draws, curves).
_FEATURES: dict[str, Callable[[Floats, Floats], Floats]] = {
    "average": _average,
    "rise": lambda values, grid: _above_start(values[..., [0, -1]])[..., 1],
    "highest": lambda values, grid: values.max(-1),
    "highest_at": lambda values, grid: grid[values.argmax(-1)],
    "lowest": lambda values, grid: values.min(-1),
    "lowest_at": lambda values, grid: grid[values.argmin(-1)],
    "area": _area,
    "area_above_start": lambda values, grid: _area(_above_start(values), grid),
    "slope": lambda values, grid: _slope(_above_start(values), grid),
    "amplitude": lambda values, grid: np.ptp(values, axis=-1) / 2,
}
NAMES = tuple(_FEATURES)
DEFAULT_NAMES = NAMES[:6]
_PLACES = ("highest_at", "lowest_at")
_CHANGES = ("rise", "area_above_start", "slope")


def _checked_names(names: Any) -> list[str]:
    if names is None:
        return list(DEFAULT_NAMES)
    found = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not found:
        raise DataError(f"`names` is empty; choose from {', '.join(map(repr, NAMES))}")
    for name in found:
        if name not in NAMES:
            raise DataError(f"there is no feature {name!r}; {nearest_hint(name, NAMES)}")
    return list(dict.fromkeys(found))


def _summary(values: Floats, prob: float, null: float | None = None) -> dict[str, Any]:
    """Of one feature's draws, (draws, curves). ``prob_positive`` is the chance of more than ``null``."""
    estimate, lower, upper = intervals.band(values, prob)
    positive = np.nan if null is None else np.where((values == null).all(0), np.nan, (values > null).mean(0))
    summary = {"estimate": estimate, "sd": values.std(0, ddof=1), "lower": lower, "upper": upper}
    return summary | {"prob_positive": positive, "note": ""}


def _summary_of_places(
    places: Floats, prob: float, grid: Floats, period: float | None, span: Floats
) -> dict[str, Any]:
    """Under a period, whole cycles bring each estimate into the ``span`` of the curves' own positions."""
    if period and goes_round(grid, period):
        places = np.apply_along_axis(peaks.unwound, 0, places, period)
        grid = np.concatenate([np.unique(grid % period) + turn for turn in (0, period)])
    mains = np.transpose([peaks.main_mode(own, grid) for own in places.T])
    estimate = places.mean(0, where=mains)
    if period:
        is_beyond = (estimate < span.min() - 1e-9 * period) | (estimate > span.max() + 1e-9 * period)
        shift = is_beyond * period * np.floor((estimate - span.min()) / period)
        places = places - shift
        estimate = estimate - shift
    notes = list(map(peaks.note_of_modes, places.T, mains.T))
    return _summary(places, prob) | {"estimate": estimate, "note": notes}


def features(
    draws: xr.DataArray,
    *,
    window: Sequence[float] | None = None,
    prob: float = 0.95,
    names: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Features of each curve, such as its average, its area or the time of its peak, with their intervals.

    Parameters
    ----------
    draws
        Draws of curves, from `ScoreModel.mean_curve`, `ScoreModel.contrast`, or `ScoreModel.trajectories`
        for people's and days' own. Between their positions, curves are taken as straight.
    window
        The positions to summarise, (from, to); by default all of them. Under a ``period`` it may cross the
        join, as ``(22, 6)`` does.
    prob
        The probability of each central interval.
    names
        By default the first six of these:

        - ``"average"``, uniform over the window. Of a ratio, it is the ratio of the window's totals.
        - ``"rise"``, the last value less the first.
        - ``"highest"``, ``"highest_at"``, ``"lowest"`` and ``"lowest_at"``, among the positions of ``draws``.
        - ``"area"``, between the curve and zero, and ``"area_above_start"``, between the curve and its first
          value. What lies below counts as negative.
        - ``"slope"``, of the least-squares line.
        - ``"amplitude"``, half of the highest less the lowest.

    Returns
    -------
    pandas.DataFrame
        One row a curve and ``feature``, after the curve's labels: ``estimate``, ``sd``, ``lower``, ``upper``
        and ``prob_positive``. For a ratio's average, the last is the chance of more than 1. It is missing
        where the sign says nothing: the highest point of a curve that is all noise is positive too.

    Notes
    -----
    Where the draws put a peak or a trough in several places, its ``estimate`` is the mean in the likeliest
    one, and a further column ``note`` says so. Its ``sd`` and interval are still those of all the draws.

    Under a ``period`` those times are circular. The estimate lies within the cycle and the interval around
    it, so one that crosses midnight reads 23.1 to 24.6, or −0.9 to 0.6.
    """
    check_prob(prob)
    names = _checked_names(names)
    whole, like = _as_curves(draws)
    positions = like["position"].values.astype(float)
    period = like["position"].attrs.get("period")
    values, grid = in_window(whole, positions, window, period)
    averages = [
        (_average(*in_window(factor.reshape(whole.shape), positions, window, period)), power)
        for factor, power in ratios.factors_of(_ordered(draws))
    ]

    def summary(name: str) -> dict[str, Any]:
        if name == "average" and averages:
            return _summary(ratios.quotient(averages), prob, 1.0)
        found = _FEATURES[name](values, grid)
        if name in _PLACES:
            return _summary_of_places(found, prob, grid, period, positions)
        has_sign = name in _CHANGES or (name in ("average", "area") and not averages)
        return _summary(found, prob, 0.0 if has_sign else None)

    curve = like.isel(position=0, drop=True)
    keys = [*curve.dims, *(name for name in curve.coords if name not in curve.dims and curve[name].ndim)]
    labels = {key: curve[key].broadcast_like(curve).values.ravel() for key in keys}
    table = pd.concat([pd.DataFrame(labels | {"feature": name} | summary(name)) for name in names])
    table = table.sort_index(kind="stable", ignore_index=True)
    return table if table["note"].any() else table.drop(columns="note")
