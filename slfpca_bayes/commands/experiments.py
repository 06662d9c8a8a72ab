"""`study`: run simulation studies, and write their tables and figures."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd

from slfpca_bayes.arguments import nearest_hint
from slfpca_bayes.commands.folder import claim
from slfpca_bayes.errors import DataError
from slfpca_bayes.report.tables import write_csv
from slfpca_bayes.studies import accuracy, calibration
from slfpca_bayes.studies.boxplots import boxplots
from slfpca_bayes.studies.runner import Task, run_tasks
from slfpca_bayes.version import __version__

STUDIES = (*accuracy.VARIATIONS, "calibration")


def _chosen(what: str, wanted: Sequence[str] | None, known: Sequence[str]) -> None:
    for name in wanted or ():
        if name not in known:
            raise DataError(f"there is no {what} {name!r}; {nearest_hint(name, known)}")


def _plan(study: str) -> tuple[list[str], tuple[str, ...], tuple[str, ...]]:
    """A study's scenarios, its methods, and those run by default."""
    if study == "calibration":
        return list(calibration.SCENARIOS), calibration.METHODS, calibration.METHODS
    return list(accuracy.scenarios(study)), ("ols", "wls", "likelihood"), ("ols", "likelihood")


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
        if (results["method"] == "default").any():
            summaries["alerts"] = calibration.summarise_alerts(results)
    else:
        summaries = {"summary": accuracy.summarise_accuracy(results)}
        for name, figure in boxplots(results, study).items():
            figure.savefig(out / f"{study}_{name}.png", dpi=120)
            plt.close(figure)
    for name, table in summaries.items():
        write_csv(table, out / f"{study}_{name}.csv")
        print(
            f"\n{study} {name} (simulated "
            f"data)\n{table.to_string(index=False, float_format='{:.4g}'.format)}",
            flush=True,
        )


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
    plans = {study: _plan(study) for study in studies}
    _chosen("scenario", scenarios, [name for plan in plans.values() for name in plan[0]])
    _chosen("method", methods, [name for plan in plans.values() for name in plan[1]])
    if replicates < 1 or running["workers"] < 1 or seed < 0:
        raise DataError("--replicates and --workers must be at least 1, and --random-seed at least 0")
    _resume(out, studies, seed, overwrite)
    for study, (known, possible, usual) in plans.items():
        tasks = [
            Task(study, scenario, method, replicate, seed)
            for replicate in range(replicates)
            for scenario in known
            for method in possible
            if scenario in (scenarios or known) and method in (methods or usual)
        ]
        if not tasks:
            print(f"{study} has none of the scenarios and methods asked for.")
            continue
        work = calibration.run_calibration if study == "calibration" else accuracy.run_accuracy
        _write(study, run_tasks(work, tasks, out / f"{study}.jsonl", **running), out)
    print(f"\nResults are in {out}.")
