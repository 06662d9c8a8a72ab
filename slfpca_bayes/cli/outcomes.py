"""`traits` and `outcome`: from a saved model to people's traits, and to what those say of an outcome."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

import slfpca_bayes.plots as plots
from slfpca_bayes.arguments import check_prob
from slfpca_bayes.cli import intake
from slfpca_bayes.cli.analysis import report, save_figure
from slfpca_bayes.cli.console import WARNINGS
from slfpca_bayes.cli.flags import Predicting, Reading, Regression
from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.covariates.values import categories_of
from slfpca_bayes.inference.run import check_counts
from slfpca_bayes.loading import load
from slfpca_bayes.outcome_model import OutcomeModel
from slfpca_bayes.outcomes.regression.formula import OutcomeFormula, read_formula
from slfpca_bayes.outcomes.regression.table import asked_records
from slfpca_bayes.outcomes.traits.diaries import Diaries
from slfpca_bayes.posterior.intervals import band
from slfpca_bayes.report import tables
from slfpca_bayes.report.material import Material, collected
from slfpca_bayes.score_model import ScoreModel
from slfpca_bayes.tables.files import read_table
from slfpca_bayes.tables.frames import column

TRAIT_FILES = ("traits.csv", "traits.png")
PREDICTIONS = "predictions.csv"
FILES = ("outcome.nc", "report.html", "effects.csv", "checks.csv", "weight_curve.csv", PREDICTIONS)


def _summary(draws: xr.DataArray, prob: float) -> dict[str, np.ndarray]:
    values = draws.values.reshape(-1, *draws.shape[2:])
    estimate, lower, upper = band(values, prob)
    return {"estimate": estimate, "sd": values.std(0, ddof=1), "lower": lower, "upper": upper}


def write_traits(
    model: ScoreModel,
    names: Sequence[str],
    given: pd.DataFrame | None,
    prob: float,
    seed: int | None,
    out: Path,
) -> None:
    check_prob(prob)
    schema, draws = model.fit.schema, model.traits(names, given=given, random_seed=seed)
    subjects = pd.DataFrame({schema.columns.subject: draws["subject"].values})
    table = tables.beside(subjects, {"trait": draws["trait"].values}, _summary(draws, prob))
    tables.write_csv(table, out / "traits.csv", schema.simulated)
    save_figure(plots.traits(model, names, given=given, prob=prob, random_seed=seed), out / "traits.png")
    print(f"Wrote the traits of {len(subjects):,} subjects.")


def _read(
    diary: ScoreModel, file: Path, formula: OutcomeFormula, more: Sequence[str], reading: Reading
) -> pd.DataFrame:
    labels = [*diary.fit.schema.columns.labels, *formula.right.group_columns]
    used = [*more, *formula.columns]
    table = read_table(file, columns=[*labels, *used], labels=labels, **reading.options())
    return diary.fit.schema.frame_of(table, used)


def _in_order(table: pd.DataFrame, name: str, regression: Regression) -> pd.DataFrame:
    if regression.categories:
        return intake.in_order(table, name, "outcome", regression.categories)
    values = column(table, name, "outcome")
    is_ordered = isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered
    if regression.family == "ordinal" and not is_ordered and categories_of(name, [table], False):
        raise DataError(f"{name!r} holds text; list its categories from the lowest with --categories")
    return table


@dataclass(frozen=True)
class Request:
    """Whom to predict. It is read and checked before the model is sampled."""

    people: pd.DataFrame
    given: pd.DataFrame | None
    horizon: float | None

    @classmethod
    def of(cls, model: OutcomeModel, flags: Predicting, reading: Reading) -> Self | None:
        if flags.predict is None:
            return None
        structure, diary = model.structure, model.diary
        if structure.family_name != "survival":
            if flags.horizon is not None:
                raise DataError("--horizon is for --family survival; leave it out")
        elif flags.horizon is None or not 0 < flags.horizon < math.inf:
            raise DataError(f"a risk needs a --horizon above 0, in the unit of {structure.family.column!r}")
        covariates = structure.formula.covariates
        people = _read(diary, flags.predict, structure.formula, (), reading)
        given = None if flags.given is None else intake.read_later(diary, flags.given, flags.anchors, reading)
        with collected():  # the prediction itself will raise them
            asked_records(diary.fit, people, structure.level, covariates, structure.records.categories)
            if given is not None:
                Diaries.of(diary.draws.thinned(2), given, np.random.default_rng(0))
        return cls(people, given, flags.horizon)

    def write(self, model: OutcomeModel, prob: float, out: Path) -> None:
        schema = model.diary.fit.schema
        draws = model.predict(self.people, given=self.given, horizon=self.horizon)
        names = [schema.columns.subject, *[schema.columns.visit_key] * (model.structure.level == "visit")]
        found = pd.DataFrame(_summary(draws, prob))
        if self.horizon is not None:
            found["horizon"] = self.horizon
        keys = self.people[names].reset_index(drop=True)
        tables.write_csv(pd.concat([keys, found], axis=1), out / PREDICTIONS, schema.simulated)
        print(f"Wrote {len(found):,} predictions.")


def predict_saved(saved: Path, predicting: Predicting, reading: Reading, prob: float, out: Path) -> None:
    check_prob(prob)
    model = load(saved)
    if not isinstance(model, OutcomeModel):
        raise DataError(f"{str(saved)!r} holds no outcome's model; pass a table of outcomes and a --formula")
    if request := Request.of(model, predicting, reading):
        request.write(model, prob, out)


def build(saved: Path, file: Path, regression: Regression, reading: Reading) -> OutcomeModel:
    diary = intake.sampled_model(saved)
    formula = read_formula(diary.structure, regression.formula or "")
    table = _read(diary, file, formula, formula.outcome, reading)
    table = _in_order(table, formula.outcome[0], regression)
    return OutcomeModel(diary, formula.text, data=table, family=regression.family, missing=regression.missing)


def analyse(
    model: OutcomeModel,
    request: Request | None,
    sampling: Mapping[str, Any],
    prob: float,
    positions: int,
    labels: Mapping[str, str],
    out: Path,
) -> None:
    schema = model.diary.fit.schema
    check_prob(prob)
    check_counts(**sampling)
    schema.grid(positions)
    model.sample(**sampling)
    model.save(out / "outcome.nc")
    found = {"effects": model.effects(prob), "checks": model.checks()}
    if len(model.structure.shapes):
        found["weight_curve"] = tables.both_bands(model.weight_curve(positions), prob)
    for name, table in found.items():
        tables.write_csv(table, out / f"{name}.csv", schema.simulated)
    if request:
        request.write(model, prob, out)
    report(Material(model.diary, WARNINGS, None, labels, model), out)
