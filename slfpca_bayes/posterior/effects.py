"""Summaries of the population's parameters: effects, eigenfunctions and variances."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from slfpca_bayes.arguments import check_choice, check_prob
from slfpca_bayes.arrays import Floats
from slfpca_bayes.errors import DataError
from slfpca_bayes.lfpca.dataset import position_grid
from slfpca_bayes.limits import check_memory
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.posterior.icc import icc
from slfpca_bayes.posterior.intervals import BOUNDS, band
from slfpca_bayes.posterior.variation import eigen


def effects(draws: Draws, prob: float) -> pd.DataFrame:
    check_prob(prob)
    rows = []
    for level in (level for level in ("subject", "visit") if f"{level}_effect" in draws.values):
        columns, values = draws.structure.regressors.columns[level], draws.values[f"{level}_effect"]
        mean, lower, upper = band(values, prob)
        for at in np.ndindex(mean.shape):
            one = values[:, *at]
            rows.append(
                (
                    level,
                    columns[at[0]].name,
                    at[1] + 1,
                    mean[at],
                    one.std(ddof=1),
                    lower[at],
                    upper[at],
                    np.mean(one > 0),
                )
            )
    names = ["level", "term", "component", "estimate", "sd", "lower", "upper", "prob_positive"]
    return pd.DataFrame(rows, columns=names)


def _times(draws: Draws, time: Any) -> Floats | None:
    schema = draws.structure.fit.schema
    if time is not None and not schema.columns.time:
        raise DataError("this model has no time, so leave out `time`")
    return None if time is None else schema.time_grid(time if np.ndim(time) else [time])


def effect_curves(
    draws: Draws, level: str, positions: Any, time: Any, prob: float, simultaneous: bool
) -> xr.Dataset:
    check_choice("level", level, ("subject", "visit"))
    check_prob(prob)
    structure, schema = draws.structure, draws.structure.fit.schema
    if not (names := [column.name for column in structure.regressors.columns[level]]):
        raise DataError(f"this model has no {level}-level effects; put one in `formula` or `{level}_formula`")
    times = _times(draws, time)
    (grid, at) = position_grid(structure.fit, positions, (len(draws) + 3 * len(names) * np.size(time),))
    working = [None] if times is None else schema.working_times(times).tolist()
    sums = (
        np.stack([structure.design.reported(level, when) for when in working], axis=1) * structure.family.unit
    )
    bounds = np.array(
        [[band(draws.curves @ weights @ at.T, prob, simultaneous) for weights in own] for own in sums]
    )
    found = xr.Dataset(
        {name: (("term", "time", "position"), bounds[:, :, k]) for k, name in enumerate(BOUNDS)},
        {"term": names, "position": grid},
        {"prob": prob, "level": level, "simultaneous": int(simultaneous)},
    )
    return (
        found.assign_coords(time=schema.user_times(times))
        if times is not None and np.ndim(time)
        else found.isel(time=0)
    )


def eigenfunction_bands(
    draws: Draws, positions: Any, times: Any, prob: float, simultaneous: bool
) -> xr.Dataset:
    check_prob(prob)
    fit, c = draws.structure.fit, draws.structure.fit.visits.size
    (grid, at) = position_grid(fit, positions, (len(draws), max(*fit.n_components, 1)))
    schema = fit.schema
    model = fit.problem.mean
    coords: dict[str, Any] = {"bound": list(BOUNDS), "position": grid}
    design, latent = draws.structure.design, draws.structure.family.latent
    mean, out = draws.parameters.mean[:, :c, : design.n_own], dict[str, Any]()
    if model.has_time:
        when = schema.time_grid(times)
        check_memory((len(draws), len(when), len(grid)), "ask for fewer `times` or `positions`")
        coords["time"], surface = (
            schema.user_times(when),
            design.mean_design(schema.working_times(when)) @ mean.mT @ at.T,
        )
        out["mu"] = (("bound", "time", "position"), latent(band(surface, prob, simultaneous)))
    else:
        out["mu"] = (("bound", "position"), latent(band(mean.sum(2) @ at.T, prob, simultaneous)))
    names = {"subject": ("phi0", "phi1")[: design.powers], "visit": ("psi",)}
    for level, rank in zip(fit.levels, fit.n_components, strict=False):
        coords[f"{level}_component"] = np.arange(1, rank + 1)
        bounds = np.empty((len(names[level]), 3, rank, len(grid)))
        if rank:
            curves = eigen(draws, level)[1].mT.reshape(len(draws), rank, -1, c) @ at.T
            for k in range(rank):  # an eigenfunction's intercept and slope parts share one simultaneous band
                bounds[:, :, k] = band(curves[:, k], prob, simultaneous).swapaxes(0, 1)
        dims = ("bound", f"{level}_component", "position")
        out |= {name: (dims, part) for name, part in zip(names[level], bounds, strict=True)}
    return xr.Dataset(out, coords, {"prob": prob, "simultaneous": int(simultaneous)})


def variance_components(draws: Draws, posterior: xr.Dataset, prob: float) -> pd.DataFrame:
    check_prob(prob)
    rows = []

    def add(quantity: str, level: str, component: int | None, values: xr.DataArray | Floats) -> None:
        rows.append((quantity, level, component, *band(np.asarray(values).ravel(), prob)))

    for level in posterior["level"].values:
        add("variance_share", str(level), None, posterior["variance_share"].sel(level=level))
    for level in ("subject", "visit"):
        if (values := posterior.get(f"{level}_eigenvalue")) is not None:
            for k in values[f"{level}_component"].values:
                add("eigenvalue", level, k, values.sel({f"{level}_component": k}))
    for name in ("noise_sd", "noise_spread", "degrees_of_freedom"):
        if name in posterior:
            add(name, "noise", None, posterior[name])
    if "visit" in draws.structure.fit.levels:
        add("icc", "subject", None, icc(draws))
    for block in draws.structure.groups.blocks:
        for name, values in zip(block.names, draws.values["group_sd"][:, block.parts].T, strict=True):
            if name == "level" or name in [term.name for term in block.grouping.terms]:
                add(f"sd({name})", block.level, None, values)
    return pd.DataFrame(rows, columns=["quantity", "level", "component", *BOUNDS]).astype(
        {"component": "Int64"}
    )
