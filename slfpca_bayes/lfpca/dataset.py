"""A decomposition on grids, in the user's units."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from slfpca_bayes.arguments import check_choice, check_prob
from slfpca_bayes.arrays import Floats
from slfpca_bayes.data.labels import as_array
from slfpca_bayes.errors import DataError
from slfpca_bayes.estimators.components import average_metric
from slfpca_bayes.lfpca.prediction import mean_variance
from slfpca_bayes.lfpca.record import Fitted
from slfpca_bayes.lfpca.settings import SURFACES
from slfpca_bayes.limits import check_memory


def position_grid(fit: Fitted, positions: Any, beside: tuple[int, ...] = ()) -> tuple[Floats, Floats]:
    """Positions in the user's unit, and the basis at them. ``beside`` has the result's other sizes."""
    grid = fit.schema.grid(positions)
    check_memory((*beside, len(grid)), "ask for fewer `positions`")
    return grid, fit.visits.basis.at(fit.schema.working_positions(grid))


def variance_by_level(fit: Fitted) -> dict[str, float]:
    """The working-scale variance of each level, averaged over the observed rows."""
    variances = {}
    for level in fit.levels:
        theta = getattr(fit.estimate, level).covariance
        variances[level] = float(np.vdot(theta, average_metric(len(theta), fit.visits)))
    return variances | {"noise": fit.noise_variance}


def to_dataset(fit: Fitted, positions: Any, times: Any) -> xr.Dataset:
    schema, estimate, c = fit.schema, fit.estimate, fit.visits.size
    (grid, at) = position_grid(fit, positions)
    squared = schema.value_unit**2
    check_memory(
        (len(SURFACES[fit.kind]), len(grid), len(grid)),
        "use fewer positions, or `predict` for curves at many",
    )
    coords: dict[str, Any] = {"position": grid, "position_2": grid, "subject": as_array(fit.curves.subjects)}
    out: dict[str, Any] = {}
    if fit.problem.mean.has_time:
        when = schema.time_grid(times)
        check_memory((len(when), len(grid)), "ask for fewer `times` or `positions`")
        coords["time"] = schema.user_times(when)
        surface = fit.problem.mean.design(schema.working_times(when)) @ estimate.mean.T @ at.T
        out["mu"] = (("time", "position"), schema.user_values(surface))
    else:
        out["mu"] = ("position", schema.user_values(at @ estimate.mean.sum(1)))

    def kernel(left: Floats, right: Floats) -> tuple[tuple[str, str], Floats]:
        return ("position", "position_2"), squared * (at @ left) @ (at @ right).T

    loadings = estimate.subject.loadings
    kept = estimate.subject.first(fit.n_components[0])
    out["K0"] = kernel(loadings[:c], loadings[:c])
    out["phi0"] = (("subject_component", "position"), (at @ kept.vectors[:c]).T)
    if schema.columns.time:
        out["K01"], out["K1"] = kernel(loadings[:c], loadings[c:]), kernel(loadings[c:], loadings[c:])
        out["phi1"] = (("subject_component", "position"), (at @ kept.vectors[c:]).T)
        out["time_center"] = schema.user_times(np.array([schema.time_center]))[0]
        out["time_unit"] = ((), schema.time_unit, {"unit": "day"} if schema.dates else {})
    if "visit" in fit.levels:
        coords |= fit.curves.coords(schema)
        out["KW"] = kernel(estimate.visit.loadings, estimate.visit.loadings)
        out["psi"] = (
            ("visit_component", "position"),
            (at @ estimate.visit.first(fit.n_components[1]).vectors).T,
        )
    for level, rank, unit in zip(fit.levels, fit.n_components, ("subject", "curve"), strict=False):
        components = getattr(estimate, level)
        dim = f"{level}_component"
        coords[dim] = np.arange(1, rank + 1)
        out[f"{level}_eigenvalue"] = (dim, squared * components.values[:rank])
        out[f"{level}_pve"] = (dim, components.shares[:rank])
        out[f"{level}_score"] = ((unit, dim), fit.scores[level].copy())
    variances = variance_by_level(fit)
    coords["level"] = list(variances)
    out["noise_variance"] = squared * fit.noise_variance
    out["variance_share"] = ("level", np.array(list(variances.values())) / sum(variances.values()))
    names = {f"{role}_column": name for role, name in vars(schema.columns).items() if name}
    names |= {"family": schema.link.family, "scale": "log"} if schema.link else {}
    names |= {"source": "simulated"} if schema.simulated else {}
    return xr.Dataset(out, coords, {"model": fit.kind, "method": fit.settings.method, **names})


def marginal_mean(fit: Fitted, over: str, prob: float, positions: Any, times: Any) -> xr.Dataset:
    check_choice("over", over, ("position", "time"))
    check_prob(prob)
    schema, visits = fit.schema, fit.visits
    if over == "position":
        grid, at = position_grid(fit, positions)
        design = np.tile(visits.design.mean(0), (len(grid), 1))
    elif not schema.columns.time:
        raise DataError("this fit has no time, so it has no mean along time; name a `time` column in sb.fit")
    else:
        when = schema.time_grid(times)
        grid = schema.user_times(when)
        design = fit.problem.mean.design(schema.working_times(when))
        # B-splines sum to one, so BᵀB·1 is the sum of the basis over the rows.
        average = visits.times_gram(np.ones_like(visits.cross)).sum(0) / visits.count.sum()
        at = np.tile(average, (len(grid), 1))
    estimate = schema.user_values(np.einsum("nc,cd,nd->n", at, fit.estimate.mean, design))
    margin = np.sqrt(mean_variance(fit, at, design)) * schema.value_unit
    margin *= stats.t.ppf((1 + prob) / 2, visits.n_subjects - 1)
    bounds = {"estimate": estimate, "lower": estimate - margin, "upper": estimate + margin}
    return xr.Dataset({name: (over, values) for name, values in bounds.items()}, {over: grid}, {"prob": prob})
