"""Families as a user meets them: advice, refusals, awkward scales and wild values."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import slfpca_bayes as sb
from slfpca_bayes.checks.adequacy import model_checks
from tests.conftest import short_run
from tests.families.cases import CASES, fit_for, model_of, table_of
from tests.pinned import DRAWS, TABLE, diary_fit, fit_of, person, pinned, quietly

Y, RATINGS = TABLE["y"], table_of("ordinal")


@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        (
            "floor",
            {"bounds": (43, None)},
            r"'y' has \d+ value\(s\) outside bounds=\(43.0, None\), such as 42",
        ),
        ("floor", {"bounds": (50, 42)}, "lower one first"),
        ("floor", {"bounds": 42}, r"\(low, high\)"),
        ("binary", {"bounds": (2, 5)}, "use family='binary'"),
        ("ordinal", {"family": "binary"}, r"needs two values, and 'y' has 5 \(1, 2, 3, 4, \.\.\.\)"),
        ("ordinal", {"family": "ordinal", "bounds": (1, 5)}, "has its ends already"),
        ("ordinal", {"family": "beta"}, "`family` must be one of"),
        ("student", {"family": "ordinal"}, "needs whole numbers or an ordered Categorical"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(case, options, message):
    with pytest.raises(sb.DataError, match=message):
        sb.ScoreModel(fit_for(case), **options)


def test_a_hundred_categories_are_refused_with_the_bounds_to_pass():
    fit = quietly(fit_of, TABLE.assign(y=(2.5 * Y - 55).round().clip(0, 100)))
    with pytest.raises(sb.DataError, match=r"101 categories.*use bounds=\(0, 100\)"):
        sb.ScoreModel(fit, family="ordinal")


@pytest.mark.parametrize("case", CASES)
def test_a_family_needs_the_rows(case):
    with pytest.raises(sb.DataError, match=r"(family='\w+'|`bounds`) needs the rows"):
        sb.ScoreModel(replace(fit_for(case), rows=None), **CASES[case][1])


@pytest.mark.parametrize(
    ("case", "value", "message"),
    [
        ("ordinal", 6, r"not among the model's categories \(1, 2, 3, 4, 5\), such as 6"),
        ("ordinal", 2.5, "such as 2.5"),
        ("binary", 3, r"categories \(2, 5\), such as 3"),
        ("floor", 41, "outside bounds"),
    ],
)
def test_a_new_row_off_the_scale_is_refused(case, value, message):
    model, new = pinned(model_of(case)), person(7, table_of(case)).assign(id=99, y=value)
    for work in (lambda: model.bands(new.head(1), given=new), lambda: model.backtest(new)):
        with pytest.raises(sb.DataError, match=message):
            work()


def test_unchosen_categories_and_people_who_always_give_one_answer_just_work():
    """Nobody chose the middle label or the last, and two people sit at an end and in the middle."""
    labels = ["never", "rarely", "at times", "often", "mostly", "nearly always", "always"]
    codes = (
        RATINGS["y"].map({1: 0, 2: 1, 3: 3, 4: 4, 5: 5}).mask(TABLE["id"] == 6, 0).mask(TABLE["id"] == 13, 3)
    )
    table = TABLE.assign(y=pd.Categorical.from_codes(codes, labels, ordered=True))
    model = short_run(sb.ScoreModel(fit_of(table), family="ordinal"), draws=60, log_likelihood=None)
    thresholds = model.idata["posterior"]["thresholds"]
    assert thresholds.sizes["threshold"] == 6 and (thresholds.diff("threshold") > 0).all()
    assert model.idata["sample_stats"]["n_steps"].mean() < 64
    answers = model.predict(table, noise=True, random_seed=1)
    assert np.mean(answers.isin([3, 7])) < 0.03
    for number, answer in ((6, 1), (13, 4)):
        assert np.mean(answers[..., (TABLE["id"] == number).to_numpy()] == answer) > 0.6
    new = person(7, table).assign(id=99).head(2).assign(y=["always", "at times"])
    assert np.isfinite(model.backtest(new, draws=20, progressbar=False)["log_score"]).all()


def test_whole_numbers_keep_their_codes_and_booleans_are_zero_and_one():
    spaced = sb.ScoreModel(quietly(fit_of, RATINGS.assign(y=2 * RATINGS["y"] - 5)), family="ordinal")
    assert "9 categories from -3 to 5" in repr(spaced)
    yes = pinned(sb.ScoreModel(fit_of(TABLE.assign(y=Y > 48)), family="binary"), 50)
    assert set(yes.predict(TABLE, noise=True, random_seed=1).values.ravel()) == {0, 1}
    bands = yes.bands(positions=5, simultaneous=True, random_seed=1)
    assert bands["lower"].min() >= 0 and bands["upper"].max() <= 1


def test_one_wild_value_sets_off_an_alert_only_under_gaussian_noise():
    today = person(6).tail(1).iloc[[0] * 5].assign(entry=50, day=11.5, hour=[9.0, 11, 13, 15, 17])
    found = {}
    for family, own in (("gaussian", {}), ("student", {"degrees_of_freedom": 3.0})):
        model = pinned(sb.ScoreModel(diary_fit(), family=family), 1000, **own)
        usual = model.predict(today, level="subject", random_seed=0).mean(DRAWS).values
        calm = today.assign(y=usual)
        cases = {
            "without": calm[calm["hour"] != 13],
            "wild": calm.assign(y=usual - [0, 0, 150, 0, 0]),
            "low": calm.assign(y=usual - 30),
        }
        for name, given in cases.items():
            options = {"given": given, "window": (12, 14), "relative": True, "random_seed": 0}
            found[family, name] = model.probability(today.head(1), below=-8, **options).item()
    assert found["student", "wild"] < found["student", "without"] + 0.05 < 0.15
    assert found["student", "low"] > 0.9 and found["gaussian", "wild"] > 0.3


def test_a_strangers_student_noise_is_learnt_and_never_collapses():
    """Everyone's true noise sd is 4."""
    model = pinned(sb.ScoreModel(diary_fit(), family="student"), 100, degrees_of_freedom=3.0, noise_sd=3.5)
    given = TABLE.assign(id=TABLE["id"] + 100)
    rows = given.drop_duplicates("id").iloc[np.repeat(range(32), 2)]
    draws = model.predict(rows, given=given, noise=True, random_seed=0).values.reshape(100, 32, 2)
    gaps = np.median(np.abs(np.diff(draws)), axis=0)  # about 1.2 times the scale
    assert gaps.min() > 2 and gaps.max() < 10


@pytest.mark.parametrize(
    ("values", "advice"),
    [
        (Y, None),
        (RATINGS["y"], "pass family='ordinal'"),
        (Y > 48, "pass family='binary'"),
        (Y.round().clip(35, None), "pass bounds=(35, None)"),
        (Y.clip(28, 55), "pass bounds=(28, 55)"),
        (Y + 45 * (np.arange(len(Y)) % 50 == 0), "pass family='student'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_gaussian_checks_name_the_argument_to_pass(values, advice):
    model = quietly(
        sb.ScoreModel, quietly(fit_of, TABLE.assign(y=values)), eigenfunctions="fixed", noise="shared"
    )
    noise = float(np.sqrt(model.fit.to_dataset(2, 2)["noise_variance"]))
    failed = " ".join(c.advice for c in model_checks(pinned(model, 40, noise_sd=noise).draws) if not c.passed)
    assert advice in failed if advice else "pass " not in failed


@pytest.mark.parametrize("family", ["gaussian", "ordinal"])
def test_the_scores_are_the_same_whether_or_not_visits_are_left_out_in_the_same_pass(family):
    fit = fit_of(RATINGS)
    together, apart = (
        short_run(sb.ScoreModel(fit, family=family), draws=60, tune=10, log_likelihood=unit)
        for unit in ("visit", None)
    )
    apart.compute_log_likelihood("visit")
    for group, name in (("posterior", "subject_score"), ("log_likelihood", "value")):
        np.testing.assert_allclose(together.idata[group][name], apart.idata[group][name], atol=1e-10)
