"""`fit` and `contrast`: from a table, or a saved model, to a folder of results."""

import json
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

import slfpca_bayes.plots as plots
from slfpca_bayes.cli import intake
from slfpca_bayes.cli.flags import Posterior, Reporting
from slfpca_bayes.decomposition import Decomposition, fit
from slfpca_bayes.errors import DataError, warn
from slfpca_bayes.families.family import checked_bounds
from slfpca_bayes.formulas.language.arguments import Formulas
from slfpca_bayes.formulas.language.rules import check_formula
from slfpca_bayes.report import effects, tables
from slfpca_bayes.report.material import Material, Question
from slfpca_bayes.report.opening import Opening, wrapped
from slfpca_bayes.report.page import write_page
from slfpca_bayes.saving.file import replacing
from slfpca_bayes.score_model import ScoreModel

CONTRAST_FILES = ("contrast.csv", "contrast_features.csv", "contrast.png")
FILES = (
    "fit.nc",
    "model.nc",
    "report.html",
    "bands.png",
    *(f"{name}.csv" for name in tables.NAMES),
    *CONTRAST_FILES,
)
_FORMULAS = ("formula", "subject_formula", "visit_formula", "noise_formula", "slopes", "missing")


@dataclass(frozen=True)
class Plan:
    """What is to follow the decomposition. Without ``sampling``, nothing but its report."""

    model: dict[str, Any]
    variables: list[str]  # the columns that the formulas use
    sampling: dict[str, Any] | None
    question: Question | None
    labels: dict[str, str]
    progressbar: bool

    @classmethod
    def of(cls, posterior: Posterior, reporting: Reporting, progressbar: bool) -> Self:
        """Mistakes in the flags are refused here, before any file is read."""
        model, asked = posterior.model(), reporting.question()
        checked_bounds(model["bounds"])
        texts = Formulas(**{name: model[name] for name in _FORMULAS}).texts.values()
        variables = [name for text in texts for name in check_formula(text).variables]
        if asked and not posterior.sample:
            raise DataError("--contrast needs the score model; leave out --no-sample")
        question = Question(**asked) if asked else None
        return cls(
            model, variables, posterior.sampling(progressbar), question, reporting.names(), progressbar
        )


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


def _sampled(decomposition: Decomposition, study: intake.Study, plan: Plan, out: Path) -> ScoreModel:
    try:
        model = ScoreModel(decomposition, **plan.model, covariates=study.covariates)
        if plan.question:
            plan.question.check(model)
        idata = model.sample(**plan.sampling or {})
        if study.clock:
            idata["posterior"].attrs[intake.CLOCK] = json.dumps(study.clock)
        model.save(out / "model.nc")
    except BaseException:
        print(f"Sampling did not finish. The decomposition is kept in {out / 'fit.nc'}.", file=sys.stderr)
        raise
    return model


def analyse(
    study: intake.Study, out: Path, options: Mapping[str, Any], plan: Plan, warnings: Sequence[str]
) -> None:
    """``options`` are further arguments of `fit`. ``warnings`` grows as they are raised."""
    decomposition = fit(study.table, **study.arguments, **options, progressbar=plan.progressbar)
    decomposition.save(out / "fit.nc")
    for name in FILES[1:]:  # left from a run that the user chose to overwrite; they would mislead
        (out / name).unlink(missing_ok=True)
    print(decomposition.summary(), flush=True)
    source = decomposition if plan.sampling is None else _sampled(decomposition, study, plan, out)
    material = Material(source, warnings, plan.question, plan.labels)
    if isinstance(material.tests, str):
        warn(material.tests)
    _save_results(material, tables.all_tables(material), out)
    save_figure(plots.curves(source, labels=plan.labels), out / "bands.png")
    opening = Opening.of(material)
    write_page(material, opening, out / "report.html")
    print(f"\n{opening}\n\nResults are in {out}; start with {out / 'report.html'}.")


def contrast_saved(saved: Path, out: Path, reporting: Reporting) -> None:
    question = Question(**reporting.question() or {})
    model = intake.sampled_model(saved)
    question.check(model)
    material = Material(model, (), question, reporting.names())
    if answer := material.answer:
        _save_results(material, tables.contrast_tables(answer), out)
        print(wrapped(effects.contrast(material, answer)))
        print(f"Brackets hold 95% intervals. Results are in {out}.")
