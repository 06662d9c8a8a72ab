"""A simulated diary with covariates of every level, and short ways to read formulas on it."""

import json
import warnings

import numpy as np
import pandas as pd

import slfpca_bayes as sb
from slfpca_bayes.data.request import locate
from slfpca_bayes.errors import SlfpcaWarning
from slfpca_bayes.formulas.building import build_regressors
from slfpca_bayes.formulas.language.arguments import Formulas
from slfpca_bayes.formulas.requested import RequestColumns
from slfpca_bayes.saving.file import State
from slfpca_bayes.saving.regressors import read_regressors, write_regressors

ROLES = {"value": "y", "position": "hour", "subject": "id", "visit": "day", "time": "day"}
GRID = np.linspace(9, 21, 5)


def diary(n_subjects=24, seed=0):
    """Visits have 2 to 6 rows, so that a mean over rows differs from one over visits. Rows are shuffled."""
    rng, rows = np.random.default_rng(seed), []
    for i in range(1, n_subjects + 1):
        age, level = float(rng.integers(20, 70)), rng.normal()
        for day in range(1, 9):
            sleep, shift = round(7 + level + rng.normal(), 1), rng.normal()
            for hour in rng.uniform(8, 22, rng.integers(2, 7)).round(2):
                company = rng.choice(["alone", "family", "friends"])
                y = level + shift + np.sin(hour / 3) + 0.4 * rng.normal()
                rows.append((i, day, hour, y, age, sleep, level + rng.normal(), company))
    table = pd.DataFrame(rows, columns=["id", "day", "hour", "y", "age", "sleep", "stress", "company"])
    table = table.assign(arm=np.where(table.id % 2, "therapy", "control"), post=(table.day > 4) * 1)
    return table.sample(frac=1, random_state=seed).reset_index(drop=True)


def fit(table, **options):
    with warnings.catch_warnings(action="ignore", category=SlfpcaWarning):
        return sb.fit(
            table, **(ROLES | {"domain": (8, 22)} | options), method="ols", n_basis=5, progressbar=False
        )


def read(study, formula=None, tables=None, **options):
    return build_regressors(study, Formulas(formula, **options), tables)[0]


def requested(regressors, asked, given=None, level="visit"):
    return RequestColumns(regressors, locate(regressors.variables.data.matcher, asked, given, level))


def restored(regressors, study, rows=True):
    """By way of what a file would hold."""
    state = write_regressors(regressors, rows)
    return read_regressors(
        State(state.arrays, json.loads(json.dumps(state.settings, allow_nan=False))), study
    )


def names(regressors):
    """The columns' names, for each group that has any."""
    return {group: [column.name for column in own] for group, own in regressors.columns.items() if own}


def slopes(regressors):
    return [column.name for own in regressors.columns.values() for column in own if column.slope]


def within(table, name):
    return table[name] - table.groupby("id")[name].transform("mean")


def by_visit(table, values):
    return values.groupby([table.id, table.day]).mean().to_numpy()


def by_subject(table, values):
    return values.groupby(table.id).mean().to_numpy()
