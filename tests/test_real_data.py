"""The public data sets, and the R packages' results on them."""

import re
import warnings
from itertools import zip_longest

import numpy as np
import pandas as pd
import pytest

import slfpca_bayes as sb
from tests.conftest import short_run
from tests.data.diary import fit_of
from tests.real_data import COLUMNS, FORMULAS, last_ratings, real, shared
from tests.reference.intercepts import nested_intercepts


@pytest.mark.slow
@pytest.mark.parametrize("name", COLUMNS)
@pytest.mark.parametrize("method", ["ols", "likelihood"])
def test_each_file_runs_through_sampling(name, method):
    table, columns = real(name)
    with warnings.catch_warnings(action="ignore", category=sb.FitWarning):
        warnings.filterwarnings("ignore", ".*a trend in the effect of 'case'")  # controls have one scan
        warnings.filterwarnings("ignore", ".*(almost no rows|fills the whole clock)")
        fit = sb.fit(table, **columns, method=method, progressbar=False)
        options = {"eigenfunctions": "fixed", "noise": "shared"} if method == "ols" else FORMULAS[name]
        model = short_run(sb.ScoreModel(fit, **options), draws=25, tune=25, maxdepth=4, log_likelihood=None)
    rows = table.sample(1000, random_state=0)
    draws = model.predict(rows, noise=True, random_seed=0)
    over = ("chain", "draw")
    errors = (rows[columns["value"]].to_numpy() - draws.mean(over)) / draws.std(over)
    assert fit.converged and 0.6 < float(errors.std()) < 1.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "roles", "expected"),
    [
        ("mood", "valence hour day day", ["'hour' has almost no rows below 7 .* at most 35 of 15,300"]),
        ("trial", "cheerful beep day day", []),
        ("trial", "sad beep day day", []),
        ("dti", "fa position visit visit_time", ["try n_basis=30"]),
        ("cd4", "cd4 month", []),
        ("glucose", "glucose hour visit visit", ["period=24", "try n_basis=30"]),
        ("steps", "steps hour day day", ["never varies within 78 of 934", "period=24", "try n_basis=30"]),
        ("cortisol", "cortisol minute day", ["12 where 'minute' is missing"]),
        ("cortisol_day", "cortisol hour", ["period=24"]),
        ("reaction", "rt hour day day", ["almost no rows below 9 .* at most 1 of"]),
        ("pregnancy", "sbp minute", ["is 10 or 12 in 2 row"]),
        ("liver", "bili year", []),
        ("schools", "math year", []),
    ],
)
def test_each_file_raises_only_the_warnings_that_are_true_of_it(name, roles, expected):
    columns = dict(zip_longest(("value", "position", "visit", "time"), roles.split()))
    notes = fit_of(shared(f"data/{name}.csv"), subject="subject", **columns).notes
    assert len(notes) == len(expected) and all(map(re.search, expected, notes))


@pytest.mark.filterwarnings("ignore:10 basis functions")
@pytest.mark.parametrize(("name", "peer"), [("dti", "dti_denseflmm_slope"), ("cd4", "cd4_log_face_sparse")])
def test_the_papers_estimator_gives_the_peers_first_eigenvalue(name, peer):
    table, columns = real(name)
    found = sb.fit(table, **columns, method="ols", progressbar=False).to_dataset()
    expected = pd.read_csv(shared(f"peers/reference/{peer}_eigenvalues.csv"))["eigenvalue"][0]
    assert found["subject_eigenvalue"].values[0] == pytest.approx(expected, rel=0.15)


@pytest.mark.filterwarnings("ignore:10 basis functions")
@pytest.mark.parametrize("method", ["ols", pytest.param("likelihood", marks=pytest.mark.slow)])
def test_the_first_dti_eigenfunction_is_denseflmms(method):
    table, columns = real("dti")
    found = sb.fit(table, **columns, method=method, progressbar=False).to_dataset(93)
    peer = pd.read_csv(shared("peers/reference/dti_denseflmm_slope_functions.csv"))
    ours = np.r_[found["phi0"][0], found["phi1"][0]]
    theirs = np.r_[peer["subject_1_intercept"], peer["subject_1_slope"]]
    assert abs(ours @ theirs) / np.linalg.norm(ours) / np.linalg.norm(theirs) > 0.98


@pytest.mark.slow
@pytest.mark.parametrize(("value", "gain"), [("valence", 0.03), ("arousal", 0.10)])
def test_mood_forecasts_beat_nested_intercepts(value, gain):
    table, columns = real("mood")
    seen, held = last_ratings(table.dropna(subset=value))
    fit = sb.fit(seen, **columns | {"value": value}, domain=(0, 24), progressbar=False)
    ours, theirs = (
        np.sqrt(np.mean((held[value].to_numpy() - x) ** 2))
        for x in (fit.predict(held)["estimate"].values, nested_intercepts(seen, held, value))
    )
    assert ours < (1 - gain) * theirs


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::slfpca_bayes.FitWarning", "ignore:.*fills the whole clock")
def test_a_slow_process_does_not_take_all_that_people_differ_in_glucose():
    table, columns = real("glucose")
    shares = sb.fit(table, **columns, progressbar=False).to_dataset()["variance_share"]
    assert shares.sel(level="subject") > 0.1
