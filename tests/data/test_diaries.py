"""What goes wrong in real diaries is named, and what is ordinary in them raises no alarm."""

import numpy as np
import pandas as pd
import pytest

import slfpca_bayes as sb
from slfpca_bayes.checks.heaps import heap_check
from slfpca_bayes.data.ratings import non_ratings
from slfpca_bayes.data.screening.outliers import Tails
from tests.data.diary import FORMS, TABLE, assert_same, diary, fit_of, in_form

BEEPS = TABLE.assign(hour=np.tile([9, 12, 15, 18, 21], 240))
STEPS = ["Not at all", "A little", "Somewhat", "Very"]


def notes_of(table, **options):
    return fit_of(table, method="ols", **options).notes


@pytest.mark.parametrize("form", FORMS)
def test_missed_prompts_are_counted_but_are_no_doubt(form, tmp_path):
    missed = TABLE.index % 4 == 0
    table = TABLE.assign(y=TABLE["y"].mask(missed), hour=TABLE["hour"].mask(missed))
    fit = fit_of(in_form(table, form, tmp_path), method="ols")
    assert not fit.notes and "dropped 300 rows where 'y' is missing" in fit.summary()
    assert fit.describe().set_index("quantity")["value"]["rows left out"] == 300
    table.loc[7, "hour"] = np.nan
    (note,) = notes_of(in_form(table, form, tmp_path))
    assert "1 where 'hour' is missing" in note and "such as row 7" in note


@pytest.mark.parametrize("form", FORMS)
def test_days_on_which_a_device_was_off_are_counted(form, tmp_path):
    off = (TABLE["id"] > 10) & (TABLE["day"] == 3)
    (note,) = notes_of(in_form(TABLE.assign(y=TABLE["y"].mask(off, 2.0)), form, tmp_path))
    assert "within 20 of 240 visits" in note and "20 stay at 2, such as visit 3 of subject 11" in note


def test_so_are_they_among_counts_that_are_often_zero():
    table = diary(points=24)
    counts = np.random.default_rng(0).poisson(10 * table["y"].clip(1)) * (table["hour"] > 13)
    notes = notes_of(table.assign(y=counts.mask(table["id"] % 8 + 1 == table["day"], 0)))
    assert "within 30 of 240 visits" in notes[0]


@pytest.mark.parametrize("floor", [3, 4, 6])
@pytest.mark.parametrize("points", [4, 10])
def test_days_at_a_sliders_floor_are_honest(floor, points):
    table = diary(people=100, points=points)
    table["y"] = (20 * (table["y"] - floor)).round().clip(0)
    assert (table.groupby(["id", "day"])["y"].max() == 0).sum() > 20
    assert not any("never varies" in note for note in notes_of(table))


@pytest.mark.parametrize(
    ("table", "name", "order"),
    [(BEEPS, "batch", ["id", "day"]), (TABLE, "batch", ["batch", "id"]), (TABLE, "Site", ["id", "hour"])],
    ids=["tied", "stacked", "named"],
)
def test_labels_that_start_again_are_named_with_their_column(table, name, order):
    table = table.assign(age=20 + table["id"], **{name: table["id"] > 15}, id=table["id"] % 15)
    (note,) = notes_of(table.sort_values(order))
    assert f"labels in 'id' seem to start again in each {name!r}" in note
    assert not notes_of(table.assign(id=table[name].astype(str) + table["id"].astype(str)))


def test_replicates_and_crossovers_are_one_person():
    rng = np.random.default_rng(0)
    eyes = [BEEPS.assign(eye=k, y=BEEPS["y"] + k + rng.normal(0, 0.4, 1200)) for k in (0, 1)]
    arm = (TABLE["day"] > 4) ^ (TABLE["id"] % 2 == 0)
    crossover = TABLE.assign(arm=arm, y=TABLE["y"] + arm * rng.normal(2, 0.5, 31)[TABLE["id"]])
    assert not notes_of(pd.concat(eyes)) and not notes_of(crossover)


def test_dont_know_at_an_end_of_the_scale_is_named():
    steps = pd.qcut(TABLE["y"], 4, labels=False)
    unsure = TABLE.index % 8 == 0

    def rated(codes):
        return TABLE.assign(y=pd.Categorical.from_codes(codes, [*STEPS, "Don't know"], ordered=True))

    (note,) = notes_of(table := rated(steps.mask(unsure, 4)))
    assert "in 150 row(s)" in note and """na_values={'y': ["Don't know"]}""" in note
    mended = fit_of(table, method="ols", na_values={"y": ["Don't know"]})
    assert_same(mended, fit_of(TABLE.assign(y=steps + 1)[~unsure], method="ols"))
    assert not notes_of(rated(steps))


def test_which_labels_are_no_ratings():
    ends = ["Not applicable", "I don’t know", "Prefer not to say", "Weet ik niet"]
    assert non_ratings([ends[0], *STEPS, *ends[1:]]) == ends
    assert non_ratings(["No", "Not sure", "Yes"]) == non_ratings(["None", "Never", "Not much", "Known"]) == []


def test_a_reading_that_lost_a_digit_is_far():
    values = np.r_[10, 12, np.random.default_rng(0).normal(130, 15, 3000).round()]
    assert "is 10 or 12 in 2 row(s)" in Tails.of(values, pd.RangeIndex(3002)).warning("sbp")


def test_a_small_planned_wave_is_no_empty_stretch():
    first = np.where(TABLE.index % 50 == 0, 0, 1)
    assert not notes_of(TABLE.assign(hour=np.where(TABLE.index % 5, TABLE.index % 5 + 1, first)))


def test_a_heap_inside_the_scale_fails_its_check():
    slider = (12 * TABLE["y"]).round().to_numpy()
    check = heap_check(np.where(TABLE.index % 5 == 0, 50, slider), "y")
    assert not check.passed and "is exactly 50," in check.advice and "na_values={'y': [50]}" in check.advice
    rounded = np.where(TABLE.index % 2 == 0, slider, slider.round(-1))
    for honest in (slider, rounded, slider.clip(45), TABLE["y"].round().to_numpy()):
        assert heap_check(honest, "y").passed


@pytest.mark.parametrize("position", [{}, {"position": "day"}, {"position": "hour"}, {"position": "noon"}])
def test_one_answer_a_day_is_given_its_call(position):
    daily = TABLE.drop_duplicates(["id", "day"]).assign(noon=12)
    with pytest.raises(sb.DataError, match="pass position='day' and leave out `visit` and `time`"):
        sb.fit(daily, value="y", subject="id", visit="day", time="day", **position)
    assert sb.fit(daily, value="y", subject="id", position="day", method="ols").intake.n_used == 240


@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_a_form_answered_twice_is_shown(missing):
    evening = TABLE.drop_duplicates(["id", "day"])[["id", "day", "T"]].assign(rating=np.arange(240.0))
    evening = pd.concat([evening, evening.iloc[[9]].assign(rating=-1)])
    shown = r"1 of 240 visits have it twice, such as visit '2' of subject '2' \(-1 and 9\)"
    with pytest.raises(sb.DataError, match=shown):
        sb.ScoreModel(fit_of(pd.concat([TABLE, evening]), method="ols"), "rating", missing=missing)
    with pytest.raises(sb.DataError, match=shown):
        sb.ScoreModel(fit_of(TABLE, method="ols"), "rating", covariates=evening, missing=missing)


def test_so_is_an_intake_form():
    intake = pd.DataFrame({"id": [*range(1, 31), 4, 5], "day": [1] * 30 + [2, 2], "age": range(20, 52)})
    with pytest.raises(sb.DataError, match=r"2 of 30 subjects have it twice, such as subject '4' \(23 "):
        sb.ScoreModel(fit_of(pd.concat([TABLE, intake]), method="ols"), "age")
