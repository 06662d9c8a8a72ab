"""Small sampled models, each made once, for the tests of plots, reports and commands. Do not change them."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

import slfpca_bayes as sb
from slfpca_bayes.errors import SlfpcaWarning
from tests.conftest import short_run

ROLES = {"position": "hour", "subject": "id", "visit": "day", "time": "day"}


def _sampled(table, roles, formula=None, **options):
    with warnings.catch_warnings(action="ignore", category=SlfpcaWarning):
        fit = sb.fit(table, **roles, n_basis=5, progressbar=False)
        return short_run(sb.ScoreModel(fit, formula, **options), draws=40, tune=20, maxdepth=3)


def trial_table():
    """Sixty days pass between before and after, and the first five rows lack their pleasantness."""
    table = sb.simulate("trial", n_subjects=24, n_visits=14, random_seed=1).table
    return table.assign(
        day=table["day"] + 60 * table["post"], pleasantness=table["pleasantness"].where(table.index >= 5)
    )


@cache
def trial():
    formula = "arm * post + within(pleasantness) + age"
    options = {"family": "ordinal", "missing": "drop", "serial": True}
    return _sampled(trial_table(), ROLES | {"value": "cheerful"}, formula, **options)


@cache
def binary():
    """Single-level, with answers, names and categories that HTML, Matplotlib or a spreadsheet might run."""
    table = sb.simulate("single", n_subjects=60, family="binary", random_seed=1).table
    table = pd.DataFrame(
        {
            "<b>y</b>": pd.Categorical.from_codes(table["y"].astype(int), ["no", "<u>yes"], ordered=True),
            r"$\x_1$": table["s"],
            "id": table["subject"].map(lambda k: {1: "=A1", 2: "<script>", 3: r"$\bad$"}.get(k, f"@{k}")),
            "=group": np.where(table["subject"] % 2, "<i>a{0}", r"$\b$<u>"),
        }
    )
    roles = {"value": "<b>y</b>", "position": r"$\x_1$", "subject": "id"}
    return _sampled(table, roles, "`=group`", family="binary")


@cache
def bounded():
    """Heavy tails above a floor, on dates, with a spline, no slopes and one group twice as noisy."""
    rng = np.random.default_rng(1)
    table = sb.simulate("diary", n_subjects=20, n_visits=8, random_seed=1).table
    table = table.assign(site=np.where(table["id"] % 2, "north", "south"), stress=rng.normal(size=len(table)))
    noise = np.where(table["site"] == "south", 1.5, 0) * rng.standard_t(5, len(table))
    table = table.assign(
        mood=(table["mood"] + noise).clip(3),
        day=pd.Timestamp("2024-01-01") + pd.to_timedelta(table["day"], "D"),
    )
    options = {"family": "student", "bounds": (3, None), "noise_formula": "site", "slopes": None}
    options |= {"noise": "shared", "serial": False, "eigenfunctions": "fixed"}
    return _sampled(table, ROLES | {"value": "mood"}, "site + bs(stress, df=3)", **options)


def people():
    """Outcomes for `trial`. Subject 1 has none, and the last row has no diary."""
    table = trial_table().groupby("id", as_index=False).agg(arm=("arm", "first"), mean=("cheerful", "mean"))
    rng = np.random.default_rng(1)
    latent = table.pop("mean") + rng.normal(size=len(table))
    table = table.assign(
        grade=pd.qcut(latent, 3, ["none", "mild", "bad"]),
        years=rng.exponential(np.exp(latent.mean() - latent)),
        died=1 * (rng.uniform(size=len(table)) < 0.7),
    )
    return table.assign(id=table["id"].replace(1, 99))


@cache
def survival():
    with warnings.catch_warnings(action="ignore", category=SlfpcaWarning):
        model = sb.OutcomeModel(
            trial(), "Surv(years, died) ~ arm + level()", data=people(), family="survival"
        )
        return short_run(model, draws=40, tune=20)
