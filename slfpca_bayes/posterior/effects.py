"""Summaries of the population's parameters: effects, eigenfunctions and variances."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from slfpca_bayes.arguments import check_choice, check_prob
from slfpca_bayes.errors import DataError
from slfpca_bayes.gaussian.conditional import subject_loadings_at
from slfpca_bayes.lfpca.dataset import position_grid
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.posterior.intervals import BOUNDS, band


def effects(draws: Draws, prob: float) -> pd.DataFrame:
    check_prob(prob)
    rows = []
    for level, design in draws.structure.regressors.designs.items():
        values = draws.values[f"{level}_effect"]
        mean, lower, upper = band(values, prob)
        for at in np.ndindex(mean.shape):
            one = values[:, *at]
            rows.append(
                (
                    level,
                    design.names[at[0]],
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


def term_tests(draws: Draws) -> pd.DataFrame:
    rows = []
    for level, design in draws.structure.regressors.designs.items():
        for term, columns in design.terms.items():
            values = draws.values[f"{level}_effect"][:, columns].reshape(len(draws), -1)
            n, df = values.shape
            if n < 4 * df + 4:
                raise DataError(
                    f"{n} draws are too few to judge the {df} coefficients of {term!r}; sample more"
                )
            values = values / values.std(0)
            statistic = values.mean(0) @ np.linalg.solve(np.atleast_2d(np.cov(values.T)), values.mean(0))
            statistic *= (n - df - 2) / (n - 1)  # the inverse of a sample covariance is too large
            rows.append((level, term, df, statistic, stats.chi2.sf(statistic, df)))
    return pd.DataFrame(rows, columns=["level", "term", "df", "statistic", "tail_probability"])


def _working_time(draws: Draws, time: Any) -> np.ndarray:
    fit = draws.structure.fit
    if time is None:
        return fit.visits.time.mean(keepdims=True)
    if not fit.schema.columns.time:
        raise DataError("this model has no time, so leave out `time`")
    return fit.schema.working_times(fit.schema.time_grid([time]))


def effect_curves(
    draws: Draws, level: str, positions: Any, time: Any, prob: float, simultaneous: bool
) -> xr.Dataset:
    check_choice("level", level, ("subject", "visit"))
    check_prob(prob)
    structure = draws.structure
    if level not in draws.parts.effects:
        raise DataError(f"this model has no {level}-level effects; give it a `{level}_formula`")
    (grid, at), when = position_grid(structure.fit, positions), _working_time(draws, time)
    shapes = subject_loadings_at(draws.parts.vectors[level], at, np.repeat(when, len(at)))
    curves = draws.values[f"{level}_effect"] @ shapes
    bounds = np.stack([band(curve, prob, simultaneous) for curve in curves.swapaxes(0, 1)], axis=1)
    return xr.Dataset(
        {name: (("term", "position"), values) for name, values in zip(BOUNDS, bounds, strict=True)},
        {"term": structure.regressors.designs[level].names, "position": grid},
        {"prob": prob, "level": level, "simultaneous": int(simultaneous)},
    )


def eigenfunction_bands(
    draws: Draws, positions: Any, times: Any, prob: float, simultaneous: bool
) -> xr.Dataset:
    check_prob(prob)
    fit, c = draws.structure.fit, draws.structure.fit.visits.size
    (grid, at), schema, model = position_grid(fit, positions), fit.schema, fit.problem.mean
    coords: dict[str, Any] = {"bound": list(BOUNDS), "position": grid}
    mean, out = draws.parameters.mean[..., : model.width], dict[str, Any]()
    if model.has_time:
        when = schema.time_grid(times)
        coords["time"], surface = (
            schema.user_times(when),
            model.design(schema.working_times(when)) @ mean.mT @ at.T,
        )
        out["mu"] = (("bound", "time", "position"), schema.user_values(band(surface, prob, simultaneous)))
    else:
        out["mu"] = (("bound", "position"), schema.user_values(band(mean.sum(2) @ at.T, prob, simultaneous)))
    names = {"subject": ("phi0", "phi1")[: 1 + draws.structure.slope], "visit": ("psi",)}
    for level, rank in zip(fit.levels, fit.n_components, strict=False):
        coords[f"{level}_component"] = np.arange(1, rank + 1)
        bounds = np.empty((len(names[level]), 3, rank, len(grid)))
        if rank:
            curves = draws.eigen(level)[1].mT.reshape(len(draws), rank, -1, c) @ at.T
            for k in range(rank):  # an eigenfunction's intercept and slope parts share one simultaneous band
                bounds[:, :, k] = band(curves[:, k], prob, simultaneous).swapaxes(0, 1)
        dims = ("bound", f"{level}_component", "position")
        out |= {name: (dims, part) for name, part in zip(names[level], bounds, strict=True)}
    return xr.Dataset(out, coords, {"prob": prob, "simultaneous": int(simultaneous)})


def variance_components(posterior: xr.Dataset, prob: float) -> pd.DataFrame:
    check_prob(prob)
    rows = []

    def add(quantity: str, level: str, component: int | None, values: xr.DataArray) -> None:
        rows.append((quantity, level, component, *band(values.values.ravel(), prob)))

    for level in posterior["level"].values:
        add("variance_share", str(level), None, posterior["variance_share"].sel(level=level))
    for level in ("subject", "visit"):
        if (values := posterior.get(f"{level}_eigenvalue")) is not None:
            for k in values[f"{level}_component"].values:
                add("eigenvalue", level, k, values.sel({f"{level}_component": k}))
    for name in ("noise_sd", "noise_spread"):
        if name in posterior:
            add(name, "noise", None, posterior[name])
    return pd.DataFrame(rows, columns=["quantity", "level", "component", *BOUNDS]).astype(
        {"component": "Int64"}
    )
