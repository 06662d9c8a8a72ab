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
        fit = sb.fit(table, **{"n_basis": 5} | roles, progressbar=False)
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


@cache
def counts():
    """Counts that peak at midnight, with an exposure, in eight clinics. Weekends halve them."""
    rng = np.random.default_rng(1)
    table = pd.MultiIndex.from_product([range(24), range(4), range(0, 24)], names=["id", "day", "hour"])
    table = table.to_frame(index=False).sample(frac=0.5, random_state=1)
    table = table.assign(
        clinic=table["id"] % 8,
        weekend=(table["day"] + table["id"]) % 2,
        minutes=rng.uniform(1, 9, len(table)),
    )
    latent = np.cos(2 * np.pi * table["hour"] / 24) - np.log(2) * table["weekend"]
    latent += 0.4 * rng.normal(size=8)[table["clinic"]] + 0.2 * rng.normal(size=24)[table["id"]]
    table["steps"] = rng.poisson(table["minutes"] * np.exp(latent))
    roles = {"value": "steps", "position": "hour", "subject": "id", "visit": "day"}
    of_fit = {"family": "poisson", "exposure": "minutes", "period": 24, "n_basis": 8}
    return _sampled(table, roles | of_fit, "weekend + (1 | clinic)", slopes=None, serial=False)


def beeps_table():
    """Three beeps, ids written as 7.0, a decline of 0.2 a day, and an income for the 20 with the lower mood.

    The slope on stress is 0.2 in the control arm and 1 in the other.
    """
    rng = np.random.default_rng(1)
    table = pd.MultiIndex.from_product([range(40), range(6), [1, 2, 3]], names=["k", "day", "beep"])
    table = table.to_frame(index=False)
    k = table.pop("k")
    table = table.assign(
        id=k.astype(float).astype(str),
        arm=np.where(k % 2, "therapy", "control"),
        income=np.where(k < 20, rng.normal(50_000, 20_000, 40)[k], np.nan),
        stress=rng.normal(size=len(k)),
    )
    mood = 5 * (k >= 20) + 0.5 * rng.normal(size=40)[k] + 0.6 * (table["beep"] == 3) - 0.2 * table["day"]
    mood += (0.2 + 0.8 * (k % 2)) * table["stress"] + 0.4 * rng.normal(size=len(k))
    return table.assign(mood=mood)


@cache
def beeps():
    roles = ROLES | {"value": "mood", "position": "beep"}
    formula = "arm * stress + income + arm:day + lag(stress)"
    table = beeps_table()
    before = table[table["beep"] == 1].assign(beep=0, mood=np.nan)  # so that the first beep has a lag
    return _sampled(
        pd.concat([before, table], ignore_index=True),
        roles,
        formula,
        missing="drop",
        slopes=None,
        serial=False,
    )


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
