"""The paper's three simulation studies, and one with other shapes, scored against the truth."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg

from slfpca_bayes.arrays import Floats
from slfpca_bayes.decomposition import Decomposition, fit
from slfpca_bayes.errors import DataError, FitWarning
from slfpca_bayes.experiments.runner import Task
from slfpca_bayes.gaussian.conditional import condition
from slfpca_bayes.gaussian.likelihood import Elimination, Parameters
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.simulation.simulate import Simulation, simulate
from slfpca_bayes.simulation.truth import EIGENFUNCTIONS, SURFACES
from slfpca_bayes.splines.basis import Basis

PARAMETERS = {"I": "n_subjects", "J": "n_visits", "m": "n_points", "noise": "noise_variance"}
_SPARSE: dict[str, Sequence[float]] = {"I": (100, 800, 1200), "J": (3, 8, 20), "m": (3, 8), "noise": (0.1, 2)}
VARIATIONS: dict[str, dict[str, Sequence[float]]] = {
    "sim1": _SPARSE,
    "sim2": _SPARSE,
    "sim3": {"I": (40,), "J": (3,), "noise": (0.1, 2)},
    "uneven": {"I": (100,), "J": (4,)},
}
_WEIGHTS = np.convolve(np.ones(100), [0.5, 0.5]) / 100  # the trapezium rule on 101 points


def scenarios(study: str) -> dict[str, dict[str, Any]]:
    """The baseline, and each change of one parameter from it."""
    changes: dict[str, dict[str, Any]] = {"baseline": {}}
    for name, values in VARIATIONS[study].items():
        changes |= {f"{name}={value:g}": {PARAMETERS[name]: value} for value in values}
    return changes


def fitted_curves(decomposition: Decomposition, grid: Floats) -> tuple[Floats, Floats]:
    """Every fitted subject curve and visit curve, each (curves, positions)."""
    found = decomposition.to_dataset(grid, decomposition.curves.time)
    scores = found["subject_score"].values[decomposition.curves.subject]
    subject = found["mu"].values + scores @ found["phi0"].values
    if "phi1" in found:
        subject = subject + decomposition.visits.time[:, None] * (scores @ found["phi1"].values)
    return subject, subject + (found["visit_score"].values @ found["psi"].values if "psi" in found else 0)


def _true_visits(study: Simulation) -> Visits:
    """The sums of the residuals from the true mean, with the true shapes as a basis that has no splines."""
    truth = study.truth
    rows = study.truth.rows
    intercepts, slopes, own = truth.process.shapes(rows.position)
    times = truth.process.working(truth.time)
    x = np.hstack([intercepts + times[rows.curve, None] * slopes, own]).T
    values = study.table[study.columns["value"]].to_numpy()
    residual = values - truth.at(rows.curve, rows.position, "population")
    products = [x[a] * x[b] for a, b in Basis(0).pairs(len(x))]
    products += [*(x * residual), residual**2, np.ones(len(residual))]
    sums = np.column_stack([np.bincount(rows.curve, product) for product in products])
    starts = np.searchsorted(truth.subject, np.arange(len(truth.noise_sd) + 1))
    n = len(times)
    empty = Visits.from_sums(Basis(4), np.zeros((n, 16)), times, np.zeros((n, 0)), starts, slope=False)
    return replace(empty, basis=Basis(0)).with_sums(sums, len(x))


def oracle_curves(study: Simulation, grid: Floats) -> tuple[Floats, Floats]:
    """The subject and visit curves that the true parameters predict: the least error to be had."""
    truth = study.truth
    subject_root = np.linalg.cholesky(truth.subject_covariance)
    visit_root = np.linalg.cholesky(truth.visit_covariance)
    loadings = linalg.block_diag(subject_root, visit_root)
    p = len(subject_root)
    no_mean, of_subjects, of_visits = map(np.ascontiguousarray, np.split(loadings, [0, p], axis=1))
    parameters = Parameters(no_mean, of_subjects, of_visits, truth.noise_sd**2)
    subjects, visits = condition(Elimination(_true_visits(study), parameters))
    xi = (subjects.mean[0] @ subject_root.T)[truth.subject]
    zeta = visits.given(subjects.mean)[0] @ visit_root.T
    intercepts, slopes, own = truth.process.shapes(grid)
    times = truth.process.working(truth.time)
    subject = truth.values(grid, "population") + xi @ intercepts.T + times[:, None] * (xi @ slopes.T)
    return subject, subject + zeta @ own.T


def _component_errors(found: xr.Dataset, true: xr.Dataset) -> dict[str, float]:
    """A component that the fit lacks counts as estimated by zero."""
    errors = {}
    right = True
    for level, names in EIGENFUNCTIONS.items():
        if f"{level}_eigenvalue" not in found:
            continue
        values = found[f"{level}_eigenvalue"].values
        parts = [name for name in names if name in found]
        errors[f"{level}_rank"] = float(len(values))
        right &= len(values) == true.sizes[f"{level}_component"]
        for k, value in enumerate(true[f"{level}_eigenvalue"].values):
            wanted = np.array([true[name].values[k] for name in parts])
            got = np.array([found[name].values[k] for name in parts]) if k < len(values) else 0 * wanted
            got = got * np.copysign(1, ((got * wanted) @ _WEIGHTS).sum())
            for name, error in zip(parts, (got - wanted) ** 2 @ _WEIGHTS, strict=True):
                errors[f"ise_{name}_{k + 1}"] = error
            errors[f"error_{level}_eigenvalue_{k + 1}"] = (values[k] if k < len(values) else 0.0) - value
    return errors | {"true_ranks": float(right)}


def _ise(found: xr.DataArray, true: xr.DataArray) -> float:
    return float(_WEIGHTS @ (found.values - true.values) ** 2 @ _WEIGHTS)


def score(study: Simulation, decomposition: Decomposition) -> dict[str, float]:
    """The paper's metrics, with positions mapped to [0, 1]."""
    found = decomposition.to_dataset()
    schema = decomposition.schema
    grid = found["position"].values
    true = study.truth.to_dataset(grid, (schema.time_center, schema.time_unit))
    metrics = {f"ise_{name}": _ise(found[name], true[name]) for name in SURFACES if name in found}
    # Even with every score known, a sample's covariance is not the population's.
    scores = {level: getattr(study.truth, f"{level}_scores") for level in ("subject", "visit")}
    seen = replace(study.truth, **{f"{level}_covariance": x.T @ x / len(x) for level, x in scores.items()})
    known = seen.to_dataset(grid, (schema.time_center, schema.time_unit))
    metrics |= {f"oracle_ise_{name}": _ise(known[name], true[name]) for name in SURFACES if name in found}
    metrics |= _component_errors(found, true)
    metrics["error_noise_variance"] = float(found["noise_variance"] - true["noise_variance"])
    fitted = fitted_curves(decomposition, grid)
    oracle = oracle_curves(study, grid)
    for level, estimated, best in zip(("subject", "visit"), fitted, oracle, strict=True):
        wanted = study.truth.values(grid, level)
        metrics[f"mse_{level}"] = np.mean((estimated - wanted) ** 2 @ _WEIGHTS)
        metrics[f"oracle_mse_{level}"] = np.mean((best - wanted) ** 2 @ _WEIGHTS)
    return {name: float(value) for name, value in metrics.items()}


def run_accuracy(task: Task) -> dict[str, float]:
    """One replicate, with the mean and the ranks estimated."""
    study = simulate(task.study, **scenarios(task.study)[task.scenario], random_seed=task.rng())
    options: dict[str, Any] = study.columns | {
        "domain": study.truth.process.domain,
        "time_scale": "standardize" if task.study == "uneven" else "none",
        "method": task.method,
    }
    started = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore", category=FitWarning):  # counted in the metrics instead
            decomposition = fit(study.table, **options, progressbar=False)
    except DataError:
        if task.method != "wls":
            raise
        return {"refused": 1.0}
    status = {"seconds": time.perf_counter() - started, "converged": float(decomposition.converged)}
    return score(study, decomposition) | status | {"warnings": float(len(decomposition.notes))}


def summarise_accuracy(results: pd.DataFrame) -> pd.DataFrame:
    """One row a study, scenario and method: median ISEs and their sum, MSE over the oracle's, and ranks."""
    keys = ["study", "scenario", "method"]
    wide = results.pivot_table("value", [*keys, "replicate"], "metric", sort=False)
    groups = wide.groupby(keys, sort=False)
    table = groups.size().to_frame("replicates")
    if "refused" in wide:
        table["refused"] = groups["refused"].count()
    if "ise_K0" in wide:
        medians = groups[[f"ise_{name}" for name in SURFACES if f"ise_{name}" in wide]].median()
        table = table.join(medians).assign(ise_sum=medians.sum(axis=1, min_count=1))
        table["oracle_ise_sum"] = groups.median().filter(like="oracle_ise_").sum(axis=1, min_count=1)
        means = groups.mean()
        for level in ("visit", "subject"):
            table[f"mse_{level}"] = means[f"mse_{level}"]
            table[f"mse_{level}_over_oracle"] = means[f"mse_{level}"] / means[f"oracle_mse_{level}"]
        table = table.join(means[["true_ranks", "converged"]]).assign(seconds=groups["seconds"].median())
    return table.reset_index()
