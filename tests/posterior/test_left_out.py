"""Residuals, leave-one-out densities and the backtest, with every term, against the dense normal."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from tests.pinned import EVERY_TERM, TABLE, fit_of, full_model, person, pinned, with_both_processes
from tests.reference.literal_diary import Literal

PEOPLE = (1, 2, 6)


@pytest.fixture(scope="module")
def exact():
    model = pinned(full_model())
    return model, Literal(model, TABLE)


def terms(model, unit):
    return model.compute_log_likelihood(unit)["log_likelihood"]["value"].values[0, 0]


def test_residuals_and_row_densities_are_given_the_subjects_other_rows(exact):
    model, literal = exact
    found, by_row = model.residuals(), pd.Series(terms(model, "row"), TABLE.index)
    assert found.index.equals(TABLE.index)
    for own in map(person, PEOPLE):
        for label, value in own["y"].items():
            law = literal.forecast(own.drop(label), own.loc[[label]])
            expected = [value, law.mean(), law.std(), (value - law.mean()) / law.std()]
            assert_allclose(
                found.loc[label, ["value", "estimate", "sd", "z"]].astype(float), expected, atol=1e-6
            )
            assert by_row[label] == pytest.approx(law.logpdf(value), abs=1e-4)


def test_a_visits_density_is_given_the_visits_before_and_after_it(exact):
    (model, literal), curves = exact, exact[0].fit.curve_table()
    found = terms(model, "visit")
    for j, curve in curves[curves["id"].isin(PEOPLE)].iterrows():
        own = person(curve["id"])
        expected = literal.log_density(own) - literal.log_density(own[own["entry"] != curve["entry"]])
        assert found[j] == pytest.approx(expected, abs=1e-4)


def test_a_subjects_density_is_that_of_all_their_rows(exact):
    model, literal = exact
    expected = [literal.log_density(rows) for _, rows in TABLE.groupby("id")]
    assert_allclose(terms(model, "subject"), expected, rtol=1e-8)


def assert_forecasts(found, literal, own, usual):
    """``usual`` gives the mean stress from which a person's is measured, from their earlier rows."""
    for label, row in found.iterrows():
        earlier = own.iloc[: own.index.get_loc(label)]
        mean = {"usual": usual(earlier)}
        law = literal.forecast(earlier.assign(**mean), own.loc[[label]].assign(**mean))
        expected = [law.mean(), law.std(), *law.ppf([0.025, 0.975]), law.logpdf(row["y"]), len(earlier)]
        names = ["estimate", "sd", "lower", "upper", "log_score", "n_history"]
        assert_allclose(row[names].astype(float), expected, atol=1e-4)


def test_a_strangers_backtest_takes_even_the_mean_of_within_from_the_past():
    model, own = pinned(full_model("shared")), person(6).assign(id=99)
    found = model.backtest(own.sample(frac=1, random_state=0), progressbar=False)
    assert found.index.equals(own.index) and own.drop_duplicates("entry")["day"].duplicated().any()
    assert_forecasts(
        found, Literal(model, TABLE), own, lambda past: (past if len(past) else TABLE)["stress"].mean()
    )


def test_a_fitted_persons_backtest_uses_only_the_fitted_rows_before_each_one():
    own = person(6)
    held = pd.concat([own.iloc[1::4], own[own["entry"] == 4]]).drop_duplicates()
    table = TABLE.drop(held.index)
    model = pinned(
        with_both_processes(sb.ScoreModel(fit_of(table, serial=False), **EVERY_TERM, noise="shared"))
    )
    found = model.backtest(held, progressbar=False)
    assert sorted(found.index) == sorted(held.index)
    assert_forecasts(found, Literal(model, table), own, lambda past: np.nan)


def test_nothing_later_reaches_a_forecast_through_the_noise_or_a_covariate():
    model, own = pinned(full_model(), 20), person(6).assign(id=99)
    late = own["day"] > own["day"].median()
    changed = own.assign(y=own["y"] + 30 * late, stress=own["stress"] + 2 * late)
    first, second = (model.backtest(table, progressbar=False) for table in (own, changed))
    pd.testing.assert_frame_equal(first[~late], second[~late])
    assert (first["estimate"] != second["estimate"])[late].all()
    summary = sb.summarize_backtest(first, most=2)
    assert summary.index.tolist() == ["0", "1", "2+", "all"] and summary["n"].sum() == 2 * len(own)
    assert summary.loc["all", "rmse"] == pytest.approx(np.sqrt(np.mean(first["error"] ** 2)))
    with pytest.raises(sb.DataError, match="repeat fitted rows"):
        model.backtest(TABLE.head(3))
