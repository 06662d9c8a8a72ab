"""Formulas, and what covariates do to predictions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from tests.conftest import quiet_fit, short_run, small_study
from tests.formulas.diary import requested

DRAWS = ("chain", "draw")


@pytest.fixture(scope="module")
def people(typing):
    return typing[0].truth.curves.query("id <= 50")


def design(fit, level, formula, **options):
    """The centred columns, by name."""
    regressors = sb.ScoreModel(fit, **{f"{level}_formula": formula}, **options).structure.regressors
    found = pd.DataFrame(
        getattr(regressors.fitted, level), columns=[c.name for c in regressors.columns[level]]
    )
    return found - found.mean()


def test_design_columns_are_the_centred_transforms(typing, people):
    found = design(
        typing[1].fit, "visit", "within(log(sleep)) + weekend * sex + I(sleep**2 / 2) + sqrt(age) - 1"
    )
    log_sleep, male = np.log(people["sleep"]), (people["sex"] == "male") * 1.0
    expected = {
        "within(log(sleep))": log_sleep - log_sleep.groupby(people["id"]).transform("mean"),
        "weekend": people["weekend"],
        "sex[T.male]": male,
        "I(sleep ** 2 / 2)": people["sleep"] ** 2 / 2,
        "sqrt(age)": np.sqrt(people["age"]),
        "weekend:sex[T.male]": people["weekend"] * male,
    }
    assert list(found) == list(expected)
    assert_allclose(found, np.column_stack([x - x.mean() for x in expected.values()]), atol=1e-12)
    assert (
        design(typing[1].fit, "subject", "C(sex, levels=['male', 'female'])")
        .columns[0]
        .endswith("[T.female]")
    )


def test_covariates_can_come_from_other_tables(typing, people):
    by_subject = (
        people.drop_duplicates("id")[["id", "age"]]
        .rename(columns={"age": "age in years"})
        .astype({"id": str})
    )
    by_visit = people[["id", "day", "sleep"]].rename(columns={"sleep": "rest"}).sample(frac=1, random_state=0)
    fit, tables = typing[1].fit, [by_subject.iloc[::-1], by_visit]
    assert_allclose(
        design(fit, "subject", "scale(`age in years`)", covariates=tables),
        design(fit, "subject", "scale(age)"),
    )
    assert_allclose(
        design(fit, "visit", "bs(rest, df=4)", covariates=tables),
        design(fit, "visit", "bs(sleep, df=4)"),
    )


@pytest.mark.parametrize(
    ("level", "formula", "message"),
    [
        ("subject", "agee", "no table has the covariate 'agee'; did you mean 'age'"),
        ("subject", "sleep", "'sleep' changes within subject '1'"),
        ("visit", "hours_awake", "'hours_awake' changes within visit"),
        ("subject", "gap", "'gap' is missing for 1 subject.*subject '4'"),
        ("subject", "same", "'same' is constant"),
        ("subject", "typo", "mostly numbers.*'4o'"),
        ("subject", "age + I(2 * age)", r"'I\(2 \* age\)' is collinear with 'age'"),
        ("visit", "T", "collinear with.*trend in time"),
        ("visit", "within(age)", r"'within\(age\)' is constant"),
        ("subject", "within(age)", "move it"),
        ("subject", "log(age - 35)", r"'log\(age - 35\)' is (nan|-inf) for subject"),
        ("subject", "mood ~ age", "left-hand side"),
        ("subject", "age +", "cannot read"),
        ("subject", "np.exp(age)", "may not contain"),
        ("subject", "I(age.mean())", "may not contain"),
        ("subject", "I([x for x in age])", "may not contain"),
        ("subject", "poly(age, degree=len('ab'))", "may not contain"),
        ("subject", "I(age ** 9 ** 9)", "may not contain"),
    ],
)
def test_unusable_covariates_are_refused_before_sampling(typing, people, level, formula, message):
    extra = people.drop_duplicates("id")[["id"]].assign(same=1, gap=lambda t: t["id"].where(t["id"] != 4))
    extra["typo"] = extra["id"].astype(str).replace("40", "4o")
    with pytest.raises(sb.DataError, match=message):
        design(typing[1].fit, level, formula, covariates=extra)


def test_predictions_move_by_the_effect_curves(typing):
    study, model = typing
    row = study.truth.curves.tail(1).assign(age=30, sleep=7.0, weekend=0)

    def change(level, **covariates):
        curves = [
            model.trajectories(table, positions=7, level=level, random_seed=0)
            for table in (row.assign(**covariates), row)
        ]
        return (curves[0] - curves[1]).mean(DRAWS).values[0]

    subject = model.effect_curves("subject", positions=7, time=row["T"].item())["estimate"]
    visit = model.effect_curves("visit", positions=7)["estimate"]
    assert_allclose(change("subject", age=40), 10 * subject.sel(term="age"), atol=1e-10)
    own_slope = change("visit", weekend=1) - visit.sel(term="weekend").values  # a mean of 400 random ones
    slope_sd = model.average_effects().set_index("term")["slope_sd"]["weekend"]
    assert np.ptp(own_slope) < 1e-10 and abs(own_slope[0]) < 5 * slope_sd / np.sqrt(400)
    assert_allclose(change("subject", weekend=1), 0, atol=1e-10)
    assert_allclose(change("population", age=40), 0, atol=1e-10)


def test_within_uses_the_frozen_the_given_or_the_training_mean(typing, people):
    study, model = typing
    new = study.table.query("id == 52")

    def within(row, given):
        columns = requested(model.structure.regressors, row.assign(day=99, T=5, sleep=9.0), given)
        return columns.matrices().visit[columns.request.asked[0], 0]

    later = people.head(1).assign(day=98, T=4, sleep=2.0, hours_awake=1, speed=4)
    assert within(people.head(1), later) == pytest.approx(9 - people.query("id == 1")["sleep"].mean())
    assert within(new.head(1), new) == pytest.approx(9 - new.drop_duplicates("day")["sleep"].mean())
    assert within(new.head(1), None) == pytest.approx(9 - people["sleep"].mean())


def test_covariates_of_new_units_are_checked(typing, people):
    model, new = typing[1], people.head(1).assign(id=999)
    with pytest.raises(sb.DataError, match=r"'sleep' is missing.*subject '999'"):
        model.bands(new.drop(columns="sleep"))
    with pytest.raises(sb.DataError, match=r"'sex' is 'other'.*not seen"):
        model.bands(new.assign(sex="other"))
    with pytest.raises(sb.DataError, match="'age' changes within subject '1'"):
        model.bands(people.head(1).assign(age=99))
    assert model.bands(new.drop(columns=["sleep", "day"]), level="subject").sizes["curve"] == 1
    assert model.bands(people.head(2)[["id", "day"]]).sizes["curve"] == 2


@pytest.mark.slow
def test_effects_are_unshrunk_where_the_papers_are_not_and_terms_are_judged_jointly():
    study = sb.simulate("covariates", n_subjects=120, n_visits=20, n_points=3, random_seed=1)
    table = study.table.assign(third=np.digitize(study.table["z_null"], [-0.5, 0.5]))
    fit = quiet_fit(study, table)
    model = short_run(sb.ScoreModel(fit, visit_formula="z + C(third)", noise="shared"))
    size = np.hypot(0.4, 0.25)
    assert np.linalg.norm(model.effects().query("term == 'z'")["estimate"]) == pytest.approx(size, rel=0.15)
    assert np.linalg.norm(fit.associations(visit=["z"])["estimate"]) < 0.75 * size
    tests = model.term_tests().set_index("term")
    assert 2 < tests["df"]["z"] < 10 and 4 < tests["df"]["C(third)"] < 20  # from a line to ten splines
    assert tests.loc["z", "tail_probability"] < 1e-10 and tests.loc["C(third)", "tail_probability"] > 0.001


def test_a_single_level_model_takes_only_subject_covariates():
    study = small_study("single-level")
    fit = quiet_fit(
        study, study.table.assign(x=study.truth.subject_scores[study.table["subject"] - 1, 0] > 0)
    )
    assert (
        short_run(sb.ScoreModel(fit, subject_formula="x"), draws=50).term_tests()["tail_probability"].item()
        < 1e-6
    )
    with pytest.raises(sb.DataError, match="no visits"):
        sb.ScoreModel(fit, visit_formula="x")
