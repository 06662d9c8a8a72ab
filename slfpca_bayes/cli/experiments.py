"""`study`: run simulation studies, and write their tables and figures."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from slfpca_bayes.arguments import nearest_hint
from slfpca_bayes.cli.analysis import save_figure
from slfpca_bayes.cli.folder import claim
from slfpca_bayes.errors import DataError
from slfpca_bayes.experiments import accuracy, calibration, paper_calibration
from slfpca_bayes.experiments.boxplots import boxplots
from slfpca_bayes.experiments.runner import FAILED, Task, run_tasks
from slfpca_bayes.report.tables import write_csv
from slfpca_bayes.version import __version__

STUDIES = (*accuracy.VARIATIONS, "calibration")


def _chosen(what: str, wanted: Sequence[str] | None, known: Sequence[str]) -> None:
    for name in wanted or ():
        if name not in known:
            raise DataError(f"there is no {what} {name!r}; {nearest_hint(name, known)}")


def _methods(study: str) -> dict[str, tuple[str, ...]]:
    """A study's scenarios, each with its methods."""
    if study == "calibration":
        return calibration.METHODS
    return dict.fromkeys(accuracy.scenarios(study), ("ols", "wls", "likelihood"))


def _resume(out: Path, studies: Sequence[str], seed: int, overwrite: bool) -> None:
    """A folder of the same seed and version is carried on; any other results are kept unless overwritten."""
    manifest, mine = out / "study.json", {"seed": seed, "version": __version__}
    same = manifest.is_file() and manifest.read_text() == json.dumps(mine)
    claim(
        out,
        [manifest.name, *(f"{study}{end}" for study in studies for end in (".jsonl", ".csv"))],
        overwrite or same,
    )
    for study in studies if overwrite and same else STUDIES if overwrite else ():
        (out / f"{study}.jsonl").unlink(missing_ok=True)
    manifest.write_text(json.dumps(mine))


def _write(study: str, results: pd.DataFrame, out: Path) -> None:
    write_csv(results, out / f"{study}.csv")
    if study == "calibration":
        summaries = {"summary": calibration.summarise_calibration(results)}
        if results["metric"].str.startswith("alert").any():
            summaries["alerts"] = paper_calibration.summarise_alerts(results)
    else:
        summaries = {"summary": accuracy.summarise_accuracy(results)}
        for name, figure in boxplots(results, study).items():
            save_figure(figure, out / f"{study}_{name}.png")
    for name, table in summaries.items():
        write_csv(table, out / f"{study}_{name}.csv")
        shown = table[~table["metric"].str.endswith("]")] if "metric" in table else table  # not term by term
        text = shown.to_string(index=False, float_format="{:.4g}".format)
        print(f"\n{study} {name} (simulated data)\n{text}", flush=True)
    if failed := int(results.loc[results["metric"] == FAILED, "value"].sum()):
        print(f"\n{failed} of the runs failed and are in no other figure; the same command tries them again.")


def run_studies(
    studies: Sequence[str],
    out: Path,
    replicates: int,
    methods: Sequence[str] | None,
    scenarios: Sequence[str] | None,
    seed: int,
    overwrite: bool,
    **running: Any,
) -> None:
    _chosen("study", studies, STUDIES)
    plans = {study: _methods(study) for study in studies}
    groups = calibration.GROUPS if "calibration" in studies else {}
    _chosen("scenario", scenarios, [*groups, *(name for plan in plans.values() for name in plan)])
    _chosen("method", methods, [name for plan in plans.values() for own in plan.values() for name in own])
    wanted = [member for name in scenarios or () for member in groups.get(name, [name])]
    if replicates < 1 or running["workers"] < 1 or seed < 0:
        raise DataError("--replicates and --workers must be at least 1, and --random-seed at least 0")
    _resume(out, studies, seed, overwrite)
    for study, plan in plans.items():
        tasks = [
            Task(study, scenario, method, replicate, seed)
            for replicate in range(replicates)
            for scenario, possible in plan.items()
            for method in possible
            if scenario in (wanted or plan) and (method in methods if methods else method != "wls")
        ]
        if not tasks:
            print(f"{study} has none of the scenarios and methods asked for.")
            continue
        work = calibration.run_calibration if study == "calibration" else accuracy.run_accuracy
        _write(study, run_tasks(work, tasks, out / f"{study}.jsonl", **running), out)
    print(f"\nResults are in {out}.")
