"""`fit` and `demo`: from a table to a folder of results."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd

import slfpca_bayes.plots as plots
from slfpca_bayes.arguments import check_choice
from slfpca_bayes.decomposition import Decomposition, fit
from slfpca_bayes.formulas.rules import check_formula
from slfpca_bayes.report import tables
from slfpca_bayes.report.page import write_report
from slfpca_bayes.saving.file import replacing
from slfpca_bayes.score_model import ScoreModel

FILES = ("fit.nc", "model.nc", "report.html", "bands.png", *(f"{name}.csv" for name in tables.NAMES))


def formula_columns(model: Mapping[str, Any]) -> list[str]:
    """The columns that the model's formulas use. Mistakes in its options are refused here, before the fit."""
    check_choice("eigenfunctions", model["eigenfunctions"], ("uncertain", "fixed"))
    check_choice("noise", model["noise"], ("subject", "shared"))
    texts = filter(None, (model["subject_formula"], model["visit_formula"]))
    return [name for text in texts for name in check_formula(text).variables]


def _write(
    decomposition: Decomposition, model: ScoreModel | None, out: Path, warnings: Sequence[str]
) -> None:
    tables.write_tables(decomposition, model, out)
    figure = plots.curves(model or decomposition)
    with replacing(out / "bands.png") as partial:
        figure.savefig(partial, dpi=130)
    plt.close(figure)
    write_report(model or decomposition, out / "report.html", warnings=warnings)


def _print_posterior(model: ScoreModel) -> None:
    shown = {"Variance, with 95% intervals": model.variance_components()}
    if model.structure.curve_levels:
        shown["Effects on the scores"] = model.effects()
    checks = model.checks()
    shown["Checks"] = checks.assign(passed=checks["passed"].map({True: "yes", False: "NO"})).drop(
        columns="advice"
    )
    for title, table in shown.items():
        text = table.astype({name: "string" for name in table if name == "component"}).fillna(
            {"component": ""}
        )
        print(f"\n{title}\n{text.to_string(index=False, float_format='{:.4g}'.format)}")


def analyse(
    table: pd.DataFrame,
    out: Path,
    options: Mapping[str, Any],
    model_options: Mapping[str, Any],
    sampling: Mapping[str, Any] | None,
    warnings: Sequence[str],
) -> None:
    """``warnings`` grows as they are raised. Without ``sampling``, stop after the decomposition."""
    decomposition = fit(table, **options)
    decomposition.save(out / "fit.nc")
    for name in FILES[1:]:  # left from a run that the user chose to overwrite; they would mislead
        (out / name).unlink(missing_ok=True)
    print(decomposition.summary(), flush=True)
    model = None
    if sampling is not None:
        try:
            model = ScoreModel(decomposition, **model_options)
            model.sample(**sampling)
            model.save(out / "model.nc")
        except BaseException:
            print(f"Sampling did not finish. The decomposition is kept in {out / 'fit.nc'}.", file=sys.stderr)
            raise
        _print_posterior(model)
    _write(decomposition, model, out, warnings)
    print(f"\nResults are in {out}; start with {out / 'report.html'}.")
