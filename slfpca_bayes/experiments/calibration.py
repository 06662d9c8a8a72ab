"""The calibration study: its groups of scenarios, one replicate of any of them, and the summary."""

import logging
import time
import warnings

import pandas as pd

from slfpca_bayes.errors import SlfpcaWarning
from slfpca_bayes.experiments import paper_calibration, scenarios
from slfpca_bayes.experiments.diary_calibration import run_diary
from slfpca_bayes.experiments.runner import FAILED, Task

GROUPS = {
    "paper": list(paper_calibration.SCENARIOS),
    "effects": list(scenarios.EFFECTS),
    "serial": list(scenarios.SERIAL),
    "families": list(scenarios.FAMILIES),
}
_OTHER_METHODS = {"paper": ("fixed", "two-stage"), "serial": ("independent",)}
METHODS = {name: ("default", *_OTHER_METHODS.get(group, ())) for group in GROUPS for name in GROUPS[group]}
_POOLS = {
    "pooled": GROUPS["paper"],
    "effects pooled": GROUPS["effects"],
    "serial pooled": GROUPS["serial"],
    "families pooled": GROUPS["families"],
    "diaries pooled": list(scenarios.SCENARIOS),
}
_RUN = ["method", "scenario", "replicate"]


def run_calibration(task: Task) -> dict[str, float]:
    """One replicate's metrics. If it raises, it is logged and counted as failed, and the study goes on."""
    run = run_diary if task.scenario in scenarios.SCENARIOS else paper_calibration.run_paper
    started = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore", category=SlfpcaWarning):  # the chains are short
            metrics = run(task)
    except Exception:
        logging.getLogger(__name__).exception("%s failed", task)
        return {FAILED: 1.0}
    status = {FAILED: 0.0, "seconds": time.perf_counter() - started}
    return {name: float(value) for name, value in metrics.items()} | status


def _mean(values: pd.Series) -> tuple[int, float, float]:
    values = values.dropna()
    return len(values), values.mean(), values.sem()


def _ratio(top: pd.Series, bottom: pd.Series, power: float) -> tuple[int, float, float]:
    """(mean of top / mean of bottom) ** power over paired runs, with its error by the delta method."""
    top, bottom = top.dropna().align(bottom.dropna(), join="inner")
    ratio = (top.mean() / bottom.mean()) ** power
    return len(top), ratio, power * ratio * (top / top.mean() - bottom / bottom.mean()).sem()


def _summary_of(runs: pd.DataFrame) -> list[tuple[str, str, int, float, float]]:
    """Method, metric, replicates, mean and error, from a table with one row a run and one column a metric."""
    methods = {method: runs.loc[method].dropna(axis=1, how="all") for method in runs.index.unique("method")}
    rows = []
    for method, own in methods.items():
        for name in own:
            if f"oracle_{name}" in own and name.startswith("mse_"):
                ratio = _ratio(own[name], own[f"oracle_{name}"], 0.5)
                rows.append((method, name.replace("mse_", "rmse_ratio_", 1), *ratio))
            elif not name.startswith("oracle_mse_"):
                rows.append((method, name, *_mean(own[name])))
        for name in ("mse_visit_curve", "mse_subject_curve"):
            if method == "default" and name in own and name in methods.get("independent", ()):
                ratio = _ratio(own[name], methods["independent"][name], 1)
                rows.append((method, f"{name}_over_independent", *ratio))
    return rows


def summarise_calibration(results: pd.DataFrame) -> pd.DataFrame:
    """Each metric's mean over replicates, with its Monte Carlo standard error, by scenario and pooled.

    A run's terms share their data, so they are averaged within the run before any error is taken.
    Squared errors that the oracle also has become the ratio of the two root mean squares.
    """
    results = results[~results["metric"].str.startswith("alert")]
    of_terms = results[results["metric"].str.endswith("]")]
    without_terms = of_terms.assign(metric=of_terms["metric"].str.replace(r"\[.*", "", regex=True))
    runs = pd.concat([results, without_terms]).pivot_table("value", _RUN, "metric").sort_index(axis=1)
    scenario_of_run = runs.index.get_level_values("scenario")
    parts = {scenario: [scenario] for scenario in results["scenario"].unique()} | _POOLS
    rows = [
        (method, metric, label, *figures)
        for label, members in parts.items()
        for method, metric, *figures in _summary_of(runs[scenario_of_run.isin(members)])
    ]
    return pd.DataFrame(rows, columns=["method", "metric", "scenario", "replicates", "mean", "error"])
