"""A row of a later table must find the subject and the visit that it means."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from tests.conftest import quiet_fit, short_run, small_study

STUDY = small_study("longitudinal")
TABLE = STUDY.table


def estimates(fit, rows, **options):
    return fit.predict(rows, **options)["estimate"].values


def test_a_time_that_names_a_visit_survives_rounding(tmp_path):
    table = TABLE.assign(z=TABLE["T"] * 7 % 1)
    fit = quiet_fit(STUDY, table, visit=None, method="ols", domain=(0, 1))
    table.to_csv(tmp_path / "rounded.csv", float_format="%.15g", index=False)
    assert_allclose(estimates(fit, tmp_path / "rounded.csv"), estimates(fit, table), atol=1e-10)
    other = pd.read_csv(tmp_path / "rounded.csv").rename(columns={"z": "w"})
    assert_allclose(
        fit.associations(visit=["w"], covariates=other)["estimate"], fit.associations(visit=["z"])["estimate"]
    )


@pytest.mark.parametrize("zone", ["Europe/Madrid", "dateutil/Europe/London"])
@pytest.mark.parametrize("time", [None, "visit"])
def test_dated_visits_match_in_another_zone_or_as_text(zone, time):
    days = (pd.Timestamp("2023-03-22") + pd.to_timedelta(TABLE["visit"], "D")).dt.tz_localize(zone)
    fit = quiet_fit(STUDY, TABLE.assign(visit=days), time=time, method="ols")
    expected = estimates(fit, TABLE.assign(visit=days))
    for form in (days.dt.tz_convert("UTC"), days.dt.strftime("%Y-%m-%dT%H:%M:%S")):
        assert_allclose(estimates(fit, TABLE.assign(visit=form)), expected)


def test_a_fits_own_table_of_curves_finds_them_to_the_microsecond():
    table = TABLE.assign(T=pd.Timestamp("2024-01-01") + pd.to_timedelta((TABLE["T"] * 8e10).round(), "us"))
    fit = quiet_fit(STUDY, table, method="ols")
    assert_allclose(
        estimates(fit, fit.curve_table().assign(s=0.5)),
        estimates(fit, table.drop_duplicates("T").assign(s=0.5)),
        atol=1e-6,
    )


def test_a_column_never_stands_in_for_one_that_differs_only_in_case():
    table = TABLE.rename(columns={"s": "t"})
    fit = quiet_fit(STUDY, table, position="t", method="ols")
    with pytest.raises(sb.DataError, match="no column 't'"):
        fit.predict(table.drop(columns="t"))
    assert_allclose(
        estimates(fit, table.drop(columns="T"), level="subject"), estimates(fit, table, level="subject")
    )


def test_lost_leading_zeros_raise_a_warning():
    fit = quiet_fit(STUDY, TABLE.assign(subject=TABLE["subject"].map("{:03d}".format)), method="ols")
    with pytest.warns(sb.DataWarning, match=r"40 subject.* resemble fitted ones, such as '1' and '001'"):
        fit.predict(TABLE)


def test_a_subjects_value_never_fills_a_gap_in_a_visit_covariate():
    fit = quiet_fit(STUDY, TABLE.assign(sleep=TABLE["T"].where(TABLE["visit"] != 2)), method="ols")
    baseline = pd.DataFrame({"subject": np.arange(1, 41), "sleep": 7.0})
    with pytest.raises(sb.DataError, match=r"'sleep' is missing for .* visit '2'"):
        fit.associations(visit=["sleep"], covariates=baseline)
    with pytest.raises(sb.DataError, match="needs the column 'visit'"):
        fit.associations(visit=["rest"], covariates=TABLE[["subject", "T"]].assign(rest=TABLE["T"]))


def test_residuals_keep_the_tables_index():
    table = TABLE.assign(y=TABLE["y"].where(TABLE.index != 3)).iloc[::-1]
    fit = quiet_fit(STUDY, table)
    found = short_run(sb.ScoreModel(fit, eigenfunctions="fixed"), draws=10).residuals()
    assert_allclose(table.join(found["value"])["value"], table["y"])


def test_a_backtest_without_time_needs_visits_that_have_an_order():
    names = ["baseline", "week 2", "month 1", "follow-up"]
    table = TABLE.query("visit <= 4")
    table = table.assign(visit=pd.Categorical.from_codes(table["visit"] - 1, names, ordered=True))
    fit = quiet_fit(STUDY, table.query("subject > 3"), time=None, domain=(0, 1))
    model, new = short_run(sb.ScoreModel(fit, eigenfunctions="fixed"), draws=10), table.query("subject <= 3")
    assert model.backtest(new.iloc[::-1], progressbar=False).index.tolist() == new.index.tolist()
    with pytest.raises(sb.DataError, match="do not say which visit came first"):
        model.backtest(new.astype({"visit": str}))
