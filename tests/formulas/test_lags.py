"""lag(x) and within(x, "visit"), beside loops over the table."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import slfpca_bayes as sb
from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.averages import along_curves
from slfpca_bayes.formulas.lagging import with_lags
from tests.formulas.diary import GRID, by_visit, fit, names, read, requested, restored, within
from tests.pinned import pinned, quietly


@pytest.fixture(scope="module")
def prompts():
    """Six prompts a day, two hours apart. Some have no row, some no answer, and some only no value."""
    rng = np.random.default_rng(1)
    table = pd.MultiIndex.from_product([range(12), range(8), range(6)], names=["id", "day", "beep"])
    table = table.to_frame(index=False)
    n = len(table)
    table["hour"] = (9 + 2 * table.beep + rng.uniform(-0.3, 0.3, n)).round(2)
    table["y"] = rng.normal(size=12)[table.id] + rng.normal(size=n)
    table["stress"] = rng.normal(size=n)
    table["company"] = rng.choice(["alone", "family", "friends"], n)
    table["sleep"] = np.repeat(rng.normal(7, 1, n // 6), 6)
    table["shift"] = np.repeat(rng.choice(["early", "late"], n // 6), 6)
    table.loc[rng.random(n) < 0.1, ["y", "stress", "company"]] = np.nan
    table.loc[rng.random(n) < 0.05, "y"] = np.nan
    table.loc[(table.id == 2) & (table.day == 3), "y"] = np.nan
    table = table[(rng.random(n) > 0.1) & ~((table.id == 1) & (table.day == 4))]
    return table.sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def answered(prompts):
    return fit(prompts).fitted_data


def literal(table, name):
    """By the number of the prompt or the day, which the package is never told is a count."""
    of_day = name in ("sleep", "shift")
    known = {(r.id, r.day, 0 if of_day else r.beep): getattr(r, name) for r in table.itertuples()}
    keys = [(r.id, r.day - 1, 0) if of_day else (r.id, r.day, r.beep - 1) for r in table.itertuples()]
    return pd.Series([known.get(key, np.nan) for key in keys], table.index)


@pytest.mark.parametrize("name", ["stress", "company", "y", "sleep", "shift"])
def test_a_lag_is_the_column_made_by_hand(prompts, answered, name):
    found = read(answered, f"lag({name})", missing="drop")
    expected = read(replace(answered, table=prompts.assign(x=literal(prompts, name))), "x", missing="drop")
    assert found.variables.data.rows.index.equals(expected.variables.data.rows.index)
    for level in ("visit", "row"):
        np.testing.assert_array_equal(getattr(found.fitted, level), getattr(expected.fitted, level))
    assert ["own lag, and its effect is biased" in note for note in found.notes] == [True] * (name == "y")


@pytest.mark.parametrize("name", ["stress", "company", "sleep", "shift"])
def test_later_tables_take_their_lags_from_the_fit_and_from_each_other(prompts, answered, name):
    found = read(answered, f"lag({name})", missing="drop")
    variables = restored(found, found.variables.data).variables
    expected = literal(prompts, name).tolist()
    keys = prompts[["id", "day", "hour"]]
    strangers = prompts.assign(id=prompts.id + 100)
    for frame, earlier in [(keys, None), (strangers, None), (keys.assign(id=keys.id + 100), strangers)]:
        lags = with_lags(variables, frame, earlier)[f"lag({name})"]
        assert lags.fillna(-9 if lags.dtype == float else "").tolist() == [
            (-9 if lags.dtype == float else "") if pd.isna(x) else x for x in expected
        ]
    assert with_lags(variables, keys.assign(**{f"lag({name})": 5}))[f"lag({name})"].eq(5).all()


def test_a_file_without_rows_keeps_no_rows_for_its_lag(answered):
    found = read(answered, "lag(stress)", missing="drop")
    loaded = restored(found, replace(found.variables.data, rows=None), rows=False)
    assert loaded.variables.lags["lag(stress)"].steps.empty
    new = pd.DataFrame({"id": 99, "day": 1, "hour": [9, 11], "stress": [3.0, 4.0]})
    np.testing.assert_array_equal(with_lags(loaded.variables, new)["lag(stress)"], [np.nan, 3])


def test_missed_prompts_without_a_position_ties_and_long_gaps(answered):
    variables = read(answered, "lag(stress)", missing="drop").variables
    hours = [9, np.nan, 11, 12, 12, 13, 14, 18]
    new = pd.DataFrame({"id": 99, "day": 1, "hour": hours, "stress": [1, np.nan, 3, 4, 5, 6, 7, 8]})
    nan = np.nan
    np.testing.assert_array_equal(
        with_lags(variables, new)["lag(stress)"], [nan, nan, nan, 3, 3, nan, 6, nan]
    )


def test_the_values_own_lag_needs_no_table(prompts):
    study = fit(prompts.dropna(subset="y")).fitted_data
    found, expected = (read(own, "lag(y)", missing="drop") for own in (replace(study, table=None), study))
    np.testing.assert_allclose(found.fitted.row, expected.fitted.row)


def test_without_a_time_the_visits_labels_give_the_gaps(prompts, answered):
    found = read(fit(prompts, time=None).fitted_data, "lag(sleep)", missing="drop")
    np.testing.assert_array_equal(
        found.fitted.visit, read(answered, "lag(sleep)", missing="drop").fitted.visit
    )
    named = fit(prompts.assign(day="day " + prompts.day.astype(str)), time=None).fitted_data
    with pytest.raises(DataError, match="order of the visits"):
        read(named, "lag(sleep)", missing="drop")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"formula": "lag(stress)"}, 'first row of each visit.*missing="drop"'),
        ({"formula": "lag(age)"}, "never changes within a subject"),
        ({"formula": "lag(within(stress))"}, r"within\(lag\(x\)\)"),
        ({"visit_formula": "lag(stress)"}, "use `formula`"),
        ({"noise_formula": "lag(stress)", "missing": "drop"}, "changes within visits"),
        ({"formula": "within(sleep, 'visit')"}, "nothing in it changes within a visit"),
        ({"formula": "within(stress, 'day')"}, "or 'visit' as a second"),
    ],
)
def test_refusals(study, arguments, message):
    with pytest.raises(DataError, match=message):
        read(study, **arguments)


THREE_LEVELS = (
    "within(stress, 'visit') + I(within(stress) - within(stress, 'visit')) + I(stress - within(stress))"
)


def test_a_covariate_splits_into_three_levels(study, table):
    found = read(study, THREE_LEVELS)
    assert [len(own) for own in names(found).values()] == [1, 1, 1]
    of_day = table.groupby(["id", "day"]).stress.transform("mean")
    np.testing.assert_allclose(found.fitted.row[:, 0], table.stress - of_day)
    np.testing.assert_allclose(found.fitted.visit[:, 0], by_visit(table, within(table, "stress")))
    plain = read(study, 'I(stress - within(stress, "visit"))')
    np.testing.assert_allclose(restored(plain, study).fitted.visit[:, 0], by_visit(table, table.stress))


def test_a_new_visits_mean_is_its_given_rows_or_its_asked_rows_or_its_subjects(study, table):
    found = read(study, "within(stress, 'visit') + I(stress - within(stress, 'visit'))")
    own = table[table.id == 1]
    given = pd.DataFrame({"id": [1, 1, 99], "day": 2.5, "hour": [9, 10, 9], "y": 0.0, "stress": [1, 2, 0.5]})
    asked = pd.DataFrame(
        {"id": 1, "day": [1, 2.5, 3.5, 3.5], "hour": [12, 12, 12, 13], "stress": [2, 2, 1, 0]}
    )
    columns = requested(found, asked, given)
    means = np.array([own[own.day == 1].stress.mean(), 1.5, 0.5, 0.5])
    np.testing.assert_allclose(columns.at_asked_rows()[:, 0], asked.stress - means)
    np.testing.assert_allclose(columns.matrices().visit[columns.request.asked, 0], means)
    np.testing.assert_allclose(columns.matrices().row[:, 0], [-0.5, 0.5, 0])

    columns = requested(found, pd.DataFrame({"id": [1, 1, 99, 100], "day": [1, 4.5, 4.5, 4.5]}), given)
    means = np.array([means[0], own.stress.mean(), 0.5, table.stress.mean()])
    np.testing.assert_allclose(columns.matrices().visit[columns.request.asked, 0], means)
    row, unit, _ = along_curves(columns, GRID, {"stress": 2})
    np.testing.assert_allclose(row[unit, 0, 0], 2 - means)


def test_a_replay_takes_no_visits_mean_from_later_rows(study):
    rows = pd.DataFrame({"id": 1, "day": 2.5, "hour": [11, 9, 10], "y": 0.0, "stress": [3, 1, 2]})
    columns = requested(read(study, "within(stress, 'visit')"), rows, rows)
    for hour, mean in [(9, 1), (10, 1), (11, 1.5)]:
        np.testing.assert_allclose(
            columns.matrices(rows.hour.to_numpy() < hour).row[:, 0], rows.stress - mean
        )


@pytest.mark.slow
def test_a_model_forecasts_as_one_whose_columns_were_made_by_hand(prompts, tmp_path):
    of_hand = prompts.assign(x=literal(prompts, "stress"), z=literal(prompts, "sleep"))
    study = fit(of_hand[of_hand.id < 10])
    new = of_hand[of_hand.id == 10].sort_values(["day", "hour"])
    usable = new.dropna(subset=["x", "z", "y"])
    asked = usable[usable.day == usable.day.max()].iloc[[-1]]
    given = new.drop(index=asked.index)
    found = []
    for formula, hidden in (("lag(stress) + lag(sleep)", ["x", "z"]), ("x + z", [])):
        pinned(quietly(sb.ScoreModel, study, formula, missing="drop"), 20).save(tmp_path / "model.nc")
        model = sb.load(tmp_path / "model.nc")
        rows, seen, every = (own.drop(columns=hidden) for own in (asked, given, new))
        forecast = quietly(model.predict, rows, given=seen, random_seed=1)
        replayed = quietly(model.backtest, every, random_seed=1, progressbar=False)
        assert replayed.index.equals(usable.index)
        found.append([forecast, replayed["estimate"], quietly(model.traits, "level()", given=every)])
    for own, expected in zip(*found, strict=True):
        np.testing.assert_allclose(own, expected, rtol=1e-6)
