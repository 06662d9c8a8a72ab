"""The public data sets and the R packages' results, which lie beside the project and not in it."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

SHARED = Path(__file__).parents[2] / "shared"
COLUMNS = {
    "mood": {"value": "valence", "position": "hour", "subject": "subject", "visit": "day", "time": "day"},
    "dti": {
        "value": "fa",
        "position": "position",
        "subject": "subject",
        "visit": "visit",
        "time": "visit_time",
    },
    "cd4": {"value": "log_cd4", "position": "month", "subject": "subject"},
    "glucose": {
        "value": "glucose",
        "position": "hour",
        "subject": "subject",
        "visit": "visit",
        "time": "visit",
    },
}
TRIAL = {"value": "cheerful", "position": "beep", "subject": "subject", "visit": "day", "time": "day"}
FORMULAS = {
    "mood": {"subject_formula": "age + sex", "visit_formula": "weekend"},
    "dti": {"subject_formula": "case + sex"},
    "cd4": {},
    "glucose": {"subject_formula": "diagnosis"},
}


def shared(name):
    if not SHARED.is_dir():
        if os.environ.get("CI"):
            pytest.fail("CI needs the real data in ../shared")
        pytest.skip("the real data in ../shared is absent")
    return SHARED / name


def read(name):
    table = pd.read_csv(shared(f"data/{name}.csv"))
    if name == "cd4":
        table["log_cd4"] = np.log(table["cd4"])
    if name == "mood":
        table["weekend"] = table["day"] % 7 < 2  # day 0 is Saturday 28 March 2020
    return table


def real(name):
    """A data set's complete rows, and its columns for `sb.fit`."""
    return read(name).dropna(subset=COLUMNS[name]["value"]), COLUMNS[name]


def last_ratings(table, seed=0):
    """Split off the last rating of a random half of the days that have three or more."""
    days = table.sort_values("hour", kind="stable").groupby(["subject", "day"])
    last = days.tail(1).index.intersection(table.index[days["hour"].transform("size").loc[table.index] >= 3])
    held = np.random.default_rng(seed).choice(np.sort(last), len(last) // 2, replace=False)
    return table.drop(held), table.loc[held]
