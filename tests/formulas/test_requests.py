"""Columns for new units and for set covariates, against plain pandas."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from slfpca_bayes.formulas.averages import along_curves, setting
from slfpca_bayes.formulas.covariates.missing import usable_rows
from slfpca_bayes.formulas.dependencies import near_dependencies, nearly_held
from tests.formulas.diary import GRID, by_visit, diary, fit, read, requested, within


@pytest.fixture(scope="module")
def stranger():
    return diary(2, seed=5).query("id == 1").assign(id=100).sort_values(["day", "hour"])


def test_fitted_people_under_new_names_get_their_fitted_columns(study, table):
    formula = "arm * post + poly(age, 2) + bs(sleep, df=4) + within(stress) * company + stress:bs(hour, df=3)"
    found, again = read(study, formula, noise_formula="within(sleep)"), table.assign(id=table.id + 100)
    asked = again.sort_values(["id", "day"])
    columns = requested(found, asked, again)
    matrices = columns.matrices()
    for group in ("subject", "visit", "noise", "row"):
        assert_allclose(getattr(matrices, group), getattr(found.fitted, group), atol=1e-9)
    assert_allclose(columns.at_asked_rows(), found.fitted.row[asked.index], atol=1e-9)


def test_within_takes_the_frozen_the_past_or_the_training_mean(study, table, stranger):
    found = read(study, "within(stress) + I(stress - within(stress))")

    def means(row, given, seen=None):
        columns = requested(found, row.assign(stress=0.0), given)
        between = columns.matrices(seen).subject[0, 0]
        return [-columns.at_asked_rows(seen).item(), between]

    own = table[table.id == 1]
    assert_allclose(means(own.head(1), own.head(1).assign(stress=3.0)), own.stress.mean())
    assert_allclose(means(stranger.tail(1), stranger), stranger.stress.mean())
    past = (stranger.day < 3).to_numpy()
    assert_allclose(means(stranger.tail(1), stranger, past), stranger.stress[past].mean())
    assert_allclose(means(stranger.tail(1), None), table.stress.mean())
    replayed = requested(found, stranger, stranger).matrices(past)
    assert_allclose(replayed.row[:, 0], stranger.stress - stranger.stress[past].mean())


def test_new_rows_need_their_covariates(study, stranger):
    found = read(study, "stress + company + age", noise_formula="sleep", missing="drop")

    def at_rows(frame):
        return requested(found, frame).at_asked_rows()

    with pytest.raises(sb.DataError, match="'stress'"):
        at_rows(stranger.drop(columns="stress"))
    with pytest.raises(sb.DataError, match=rf"'stress' is missing in 1 row.*row {stranger.index[0]};"):
        at_rows(stranger.assign(stress=stranger.stress.iloc[1:]))
    with pytest.raises(sb.DataError, match=r"'famly'.*did you mean 'family'"):
        at_rows(stranger.assign(company="famly"))
    columns = requested(found, stranger.drop(columns="sleep"))
    with pytest.raises(sb.DataError, match=r"noise depends on.*'sleep' is missing"):
        columns.require_noise()

    gaps = stranger.assign(stress=stranger.stress.iloc[2:], age=stranger.age.iloc[:1])
    with pytest.warns(sb.DataWarning, match="dropped 2 of"):
        assert usable_rows(found.variables, gaps, "given").index.equals(stranger.index[2:])


def test_curves_take_the_subjects_mean_of_each_row_column(study, table, stranger):
    found = read(study, "stress + sleep:stress")
    asked = table.head(3).assign(id=[2, 100, 101], day=1, stress=5.0).drop(columns="sleep")
    means, index, along = along_curves(requested(found, asked, stranger), GRID)
    expected = [
        [t.stress.mean(), (t.sleep * t.stress).mean()] for t in (table[table.id == 2], stranger, table)
    ]
    assert_allclose(means[index, 0], expected)
    assert not along.any()


def test_at_sets_only_the_columns_that_hold_its_covariates(study, table):
    found, own = read(study, "within(stress) + company * hour"), table[table.id == 2]
    columns, family = requested(found, own.head(1)), own.company == "family"
    means, _, along = along_curves(columns, GRID, {"stress": 2})
    assert_allclose(
        means[0, 0, [0, 1, 3]], [2 - own.stress.mean(), family.mean(), (family * own.hour).mean()]
    )
    assert not along.any()
    means, _, along = along_curves(columns, GRID, {"company": "family"})
    assert_allclose(means[0], [[0, 1, 0, hour, 0] for hour in GRID], atol=1e-12)
    assert along.tolist() == [False, False, False, True, True]
    with pytest.raises(sb.DataError, match="belongs to a subject or a visit"):
        along_curves(requested(read(study, "age + stress"), own.head(1)), GRID, {"age": 30})


def test_a_set_product_takes_the_requests_own_subject_and_visit(study, table):
    found = read(study, "stress + arm:stress + post:stress")
    asked = table.head(4).assign(id=[1, 1, 100, 101], day=[1, 8, 8, 1], post=[0, 1, 1, 0])
    asked["arm"] = ["therapy", "therapy", "control", "therapy"]
    means, index, _ = along_curves(requested(found, asked), GRID, {"stress": 2})
    assert_allclose(means[index, 0], [[2, 2, 0], [2, 2, 2], [2, 0, 2], [2, 2, 0]])
    columns = requested(found, asked, level="subject")
    means, index, _ = along_curves(columns, GRID, {"stress": 2})
    shares = [table.post[table.id == 1].mean()] * 2 + [table.post.mean()] * 2
    assert_allclose(means[index, 0], 2 * np.column_stack([np.ones(4), [1, 1, 0, 1], shares]))


def test_a_setting_changes_what_it_names_and_keeps_the_rest(study, table):
    found = read(study, "arm * within(sleep) + arm:within(stress) + stress:hour", noise_formula="arm")
    chosen = setting(found, {"arm": "therapy", "sleep": 8}, GRID)
    less_mean = by_visit(table, 8 - table.groupby("id").sleep.transform("mean"))
    assert_allclose(np.hstack([chosen.subject, chosen.noise]), 1)
    assert_allclose(chosen.visit.T, [less_mean, less_mean])
    assert_allclose(chosen.time, by_visit(table, table.day))
    assert_allclose(chosen.row[:, :, 0], 0)
    assert_allclose(chosen.row[:, 3, 1], by_visit(table, within(table, "stress")), atol=1e-12)
    assert_allclose(chosen.row[:, :, 2], np.outer(by_visit(table, table.stress), GRID))


def test_setting_a_column_that_is_linear_in_time_moves_the_time(study, table):
    found = read(replace(study, table=table.assign(week=table.day / 7)), "sleep * week")
    for at in ({"week": 1}, {"day": 7}, {"week": 1, "day": 7}):
        chosen = setting(found, at, GRID)
        assert_allclose(chosen.time, 7)
        assert_allclose(chosen.visit[:, 1], by_visit(table, table.sleep))
    with pytest.raises(sb.DataError, match="follow from each other"):
        setting(found, {"week": 1, "day": 2}, GRID)
    with pytest.raises(sb.DataError, match="followed from 'day'"):
        requested(found, table.head(1).assign(id=99, week=5))


def test_two_named_phases_may_be_the_time(table):
    table = table.assign(phase=np.where(table.post, "late", "early"))
    found = read(fit(table, time="post").fitted_data, "arm * phase")
    assert found.left_to_mean == ["phase"]
    assert_allclose(setting(found, {"phase": "late"}, GRID).time, 1)


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ({"arm": "terapy"}, "did you mean 'therapy'"),
        ({"agee": 3}, "did you mean 'age'"),
        ({"age": "old"}, "holds numbers"),
        ({"age": np.inf}, "inf"),
        ({"age": [30, 40]}, "one value"),
        ({"age": None}, "one value"),
        ({"hour": 12}, "runs along each curve"),
        ("age", "must map columns"),
    ],
)
def test_bad_settings_are_refused(study, at, message):
    with pytest.raises(sb.DataError, match=message):
        setting(read(study, "arm + age"), at, GRID)


@pytest.mark.parametrize(("days", "follows"), [(range(4, 9), True), ((3, 4, 5), True), ((1, 2, 6, 7), False)])
def test_a_phase_follows_from_the_time_and_what_recurs_does_not(study, table, days, follows):
    found = read(replace(study, table=table.assign(marked=table.day.isin(days))), "marked")
    assert [pair[:2] for pair in near_dependencies(found, ["marked"])] == [("marked", "day")] * follows


def test_near_dependencies_and_what_the_mean_nearly_holds(table):
    noise = np.random.default_rng(1).normal(size=25)[table.id]
    table = table.assign(day=table.day + 60 * table.post, tenure=table.age + noise, late=table.hour > 18)
    fitted = fit(table)
    found = read(fitted.fitted_data, "arm * post + age + tenure + sleep + stress + late")
    pairs = [
        pair[:2] for pair in near_dependencies(found, ["post", "tenure", "late", "arm", "sleep", "stress"])
    ]
    assert pairs == [("post", "day"), ("tenure", "age"), ("late", "hour")]
    assert near_dependencies(found, ["age", "tenure"]) == []
    assert list(nearly_held(found, fitted.visits.design)) == ["post", "late"]
