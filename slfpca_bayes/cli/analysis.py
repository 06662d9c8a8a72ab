"""`fit` and `contrast`: from a table, or a saved model, to a folder of results."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import slfpca_bayes.plots as plots
from slfpca_bayes.arguments import nearest_hint
from slfpca_bayes.cli import intake
from slfpca_bayes.cli.console import WARNINGS
from slfpca_bayes.cli.flags import Decomposing, Posterior, Reporting
from slfpca_bayes.decomposition import Decomposition, fit
from slfpca_bayes.errors import DataError, warn
from slfpca_bayes.families.choice import FAMILIES
from slfpca_bayes.families.family import checked_bounds
from slfpca_bayes.formulas.building import build_regressors
from slfpca_bayes.formulas.language.arguments import Formulas
from slfpca_bayes.inference.run import check_counts
from slfpca_bayes.posterior.features import NAMES as FEATURES
from slfpca_bayes.posterior.features import band
from slfpca_bayes.report import comparisons, tables
from slfpca_bayes.report.advice import as_flags
from slfpca_bayes.report.material import Material, Question, collected
from slfpca_bayes.report.opening import Opening, wrapped
from slfpca_bayes.report.page import write_page
from slfpca_bayes.saving.file import replacing
from slfpca_bayes.score_model import ScoreModel
from slfpca_bayes.tables.frames import as_frame, column

CONTRAST_FILES = ("contrast.csv", "contrast_features.csv", "contrast.png")
FILES = (
    "fit.nc",
    "model.nc",
    "report.html",
    "bands.png",
    "group_curves.csv",
    *(f"{name}.csv" for name in tables.NAMES),
    *CONTRAST_FILES,
)
_FORMULAS = ("formula", "subject_formula", "visit_formula", "noise_formula", "slopes", "missing")


def _question(reporting: Reporting) -> Question | None:
    for name in reporting.features:
        if name not in FEATURES:
            raise DataError(f"--features has no {name!r}; {nearest_hint(name, FEATURES)}")
    return Question(**asked) if (asked := reporting.question()) else None


@dataclass(frozen=True)
class Plan:
    """What `fit` is to do with a table. Without ``sampling``, it stops at the decomposition's report."""

    options: dict[str, Any]  # the arguments of `fit` that do not depend on the table
    model: dict[str, Any]
    formulas: Formulas
    exposure: str | None
    sampling: dict[str, Any] | None
    question: Question | None
    labels: dict[str, str]

    @classmethod
    def of(
        cls, decomposing: Decomposing, posterior: Posterior, reporting: Reporting, progressbar: bool
    ) -> Self:
        """Mistakes in the flags are refused here, before any file is read."""
        model = posterior.model()
        checked_bounds(model["bounds"])
        formulas = Formulas(**{name: model[name] for name in _FORMULAS})
        exposure = formulas.exposure_with(posterior.exposure, bool(FAMILIES[model["family"]].link))
        if sampling := posterior.sampling(progressbar):
            check_counts(**sampling)
        if (question := _question(reporting)) and not posterior.sample:
            raise DataError("--contrast needs the score model; leave out --no-sample")
        options = decomposing.options() | {
            "family": model["family"],
            "serial": posterior.serial_of_fit(decomposing.method),
            "progressbar": progressbar,
        }
        return cls(options, model, formulas, exposure, sampling, question, reporting.names())


def _rehearse(study: intake.Study, plan: Plan) -> None:
    """Find mistakes in the formulas and the contrast before the long work, on a quick fit of the rows."""
    table, arguments = study.table, dict(study.arguments)
    if exposure := arguments.pop("exposure"):
        table = as_frame(table, [exposure])
        table = table[column(table, exposure, "exposure").notna()]
    arguments |= {name: plan.options[name] for name in ("mean", "domain", "period")}
    try:
        with collected() as cautions:  # the fit itself will raise those that hold of it
            quick = fit(table, **arguments, method="ols", smoothing=1, serial=False, progressbar=False)
            regressors, _ = build_regressors(quick.fitted_data, plan.formulas, study.covariates)
            if plan.question:
                plan.question.check(regressors)
    except DataError:
        for caution in cautions:  # they may explain the refusal
            warn(caution)
        raise


def save_figure(figure: Figure, path: Path) -> None:
    with replacing(path) as partial:
        figure.savefig(partial, dpi=130)
    plt.close(figure)


def _save_results(material: Material, found: Mapping[str, pd.DataFrame], out: Path) -> None:
    for name, table in found.items():
        tables.write_csv(table, out / f"{name}.csv", material.fit.schema.simulated)
    if material.model and material.answer:
        figure = plots.contrast(material.model, material.answer.draws, labels=material.labels)
        save_figure(figure, out / "contrast.png")


def _group_curves(model: ScoreModel) -> dict[str, pd.DataFrame]:
    """Each group's departure from the mean, a few positions at a time, since groups may be thousands."""
    pieces = np.array_split(model.fit.schema.grid(101), 10)
    parts = {}
    for name in (own.name for own in model.structure.regressors.groupings if own.has_curve):
        bands = xr.concat([band(model.group_curves(name, positions=piece)) for piece in pieces], "position")
        parts[name] = bands.to_dataframe(["group", "position"])
    return {"group_curves": pd.concat(parts, names=["grouping"]).reset_index()} if parts else {}


def report(material: Material, out: Path) -> None:
    """Write the report, and print its opening."""
    opening = Opening.of(material)
    write_page(material, opening, out / "report.html")
    failures, cautions = (
        [statement._replace(text=as_flags(statement.text)) for statement in statements]
        for statements in (opening.failures, opening.cautions)
    )
    print(f"\n{replace(opening, failures=failures, cautions=cautions)}\n")


def _sampled(decomposition: Decomposition, study: intake.Study, plan: Plan, out: Path) -> ScoreModel:
    model = ScoreModel(decomposition, **plan.model, covariates=study.covariates)
    idata = model.sample(**plan.sampling or {})
    if study.clock:
        idata["posterior"].attrs[intake.CLOCK] = json.dumps(study.clock)
    model.save(out / "model.nc")
    return model


def analyse(study: intake.Study, plan: Plan, out: Path) -> None:
    if plan.sampling and (plan.formulas.texts or plan.question):
        _rehearse(study, plan)
    decomposition = fit(study.table, **study.arguments, **plan.options)
    decomposition.save(out / "fit.nc")
    print(as_flags(decomposition.summary()), flush=True)
    source = decomposition if plan.sampling is None else _sampled(decomposition, study, plan, out)
    material = Material(source, WARNINGS, plan.question, plan.labels)
    if isinstance(material.tests, str):
        warn(material.tests)
    of_groups = _group_curves(material.model) if material.model else {}
    _save_results(material, tables.all_tables(material) | of_groups, out)
    save_figure(plots.curves(source, labels=plan.labels), out / "bands.png")
    report(material, out)


def contrast_saved(saved: Path, reporting: Reporting, out: Path) -> None:
    if (question := _question(reporting)) is None:
        raise DataError("say what to compare, as in --contrast arm=therapy,control")
    model = intake.sampled_model(saved)
    question.check(model.structure.regressors)
    material = Material(model, (), question, reporting.names())
    if answer := material.answer:
        _save_results(material, tables.contrast_tables(answer), out)
        print(f"{wrapped(comparisons.contrast(material, answer))}\nBrackets hold 95% intervals.")
