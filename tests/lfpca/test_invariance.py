"""Results do not depend on how the same data are written down."""

from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from tests.conftest import quiet_fit, short_run, small_study

STUDY = small_study("longitudinal")
TABLE = STUDY.table.assign(T=(STUDY.table["T"] * 300).round())
seeded = settings(max_examples=5, derandomize=True, deadline=None, database=None)


def curves(table, method="likelihood", data=None, **columns):
    fit = quiet_fit(STUDY, table if data is None else data, method=method, **columns)
    found = fit.predict(table)
    return np.array([found["estimate"], found["sd"]]), fit.to_dataset()["subject_eigenvalue"].values


@cache
def original(method):
    return curves(TABLE, method)


def assert_same(found, method="likelihood"):
    assert_allclose(found[0], original(method)[0], atol=1e-5)
    assert_allclose(found[1], original(method)[1], atol=1e-5)


@pytest.mark.parametrize("method", ["ols", "likelihood"])
@seeded
@given(seed=st.integers(0, 1000), style=st.sampled_from(["{}", "p{}", "{:04d}"]), categorical=st.booleans())
def test_row_order_and_labels(method, seed, style, categorical):
    rng = np.random.default_rng(seed)
    subject = [style.format(k) for k in rng.permutation(100)[TABLE["subject"]]]
    table = TABLE.assign(subject=subject, visit=rng.permutation(100)[TABLE["visit"]])
    table = table.astype({"subject": "category", "visit": "category"} if categorical else {})
    assert_same(curves(table, method, data=table.sample(frac=1, random_state=seed)), method)


@pytest.mark.parametrize("method", ["ols", "likelihood"])
@seeded
@given(powers=st.tuples(*[st.floats(-6, 6)] * 3), shifts=st.tuples(*[st.floats(-1e4, 1e4)] * 3))
def test_units_and_origins(method, powers, shifts):
    units = 10 ** np.array(powers)
    table = TABLE.assign(
        **{name: unit * (TABLE[name] + shift) for name, unit, shift in zip("ysT", units, shifts, strict=True)}
    )
    (estimate, sd), values = curves(table, method)
    assert_same(([estimate / units[0] - shifts[0], sd / units[0]], values / units[0] ** 2), method)


@pytest.mark.parametrize("form", ["naive", "zone", "text", "date", "duration"])
def test_time_as_dates(form):
    days = pd.Timestamp("2024-01-15") + pd.to_timedelta(TABLE["T"], "D")  # across both changes of the clocks
    forms = {
        "naive": days,
        "zone": days.dt.tz_localize("Europe/Madrid"),
        "text": days.astype(str),
        "date": days.dt.date,
    }
    assert_same(curves(TABLE.assign(T=forms.get(form, days - days.min()))))


def test_each_kind_of_table_gives_the_same_fit(tmp_path):
    TABLE.to_csv(tmp_path / "table.csv", index=False)
    indexed = TABLE.set_index(["subject", "visit"])
    for data in (
        pl.from_pandas(TABLE),
        TABLE.to_xarray(),
        tmp_path / "table.csv",
        indexed,
        TABLE.rename(columns=str.upper),
    ):
        assert_same(curves(TABLE, "ols", data=data), "ols")


def test_time_alone_defines_the_visits():
    assert_allclose(curves(STUDY.table, "ols", visit=None)[0], curves(STUDY.table, "ols")[0], atol=1e-8)
    assert_allclose(curves(STUDY.table, "ols", visit="T")[0], curves(STUDY.table, "ols")[0], atol=1e-8)


def test_the_table_is_not_changed_and_later_changes_do_not_reach_the_fit():
    table = TABLE.assign(age=TABLE["subject"] * 1.0).sample(frac=1, random_state=0)
    before = table.copy()
    fit = quiet_fit(STUDY, table, method="ols")
    pd.testing.assert_frame_equal(table, before)
    expected = fit.associations(subject=["age"])
    table.loc[:, ["age", "y"]] = 0.0
    pd.testing.assert_frame_equal(fit.associations(subject=["age"]), expected)


@pytest.mark.slow
def test_the_posterior_follows_a_change_of_units(typing):
    study, model = typing
    table = study.table.query("id <= 50")
    changed = table.assign(
        speed=60 * table["speed"] + 7, hours_awake=60 * table["hours_awake"], age=table["age"] / 10
    )
    other = sb.ScoreModel(
        quiet_fit(study, changed, domain=(0, 1020)),
        subject_formula="age + sex",
        visit_formula="within(sleep) + weekend",
    )
    ours, theirs = model.effects(), short_run(other).effects()
    factor = 60 * np.where(ours["term"] == "age", 10, 1)
    assert (np.abs(theirs["estimate"] / factor - ours["estimate"]) < 0.35 * ours["sd"]).all()
    assert_allclose(theirs["sd"] / factor, ours["sd"], rtol=0.3)
    terms = [m.idata["log_likelihood"]["value"].mean(("chain", "draw")).sum().item() for m in (model, other)]
    assert terms[0] - len(table) * np.log(60) == pytest.approx(terms[1], abs=3)
