"""Covariates as ordinary tables hold them: other spellings, codes for missing, slips. And no false alarms."""

from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from slfpca_bayes.data.request import locate
from slfpca_bayes.formulas.averages import along_curves, setting
from slfpca_bayes.formulas.building import build_regressors
from slfpca_bayes.formulas.dependencies import near_dependencies
from slfpca_bayes.formulas.language.arguments import Formulas
from tests.formulas.diary import GRID, by_subject, fit, names, read, requested, restored
from tests.real_data import shared


def having(study, **columns):
    return replace(study, table=study.table.assign(**columns))


def test_spellings_of_one_category_are_one(study, table):
    arm = table.arm.mask(table.index % 3 == 0, table.arm + " ")
    company = table.company.mask(table.index % 4 == 0, "\xa0" + table.company)
    dose = pd.Categorical((table.id % 3).astype(str) + np.where(table.index % 2, ".0", ""))
    found = read(having(study, arm=arm, company=company, dose=dose), "arm + company + dose")
    clean = read(having(study, dose=pd.Categorical(table.id % 3)), "arm + company + dose")
    assert found.columns == clean.columns and found.notes == ()
    assert_allclose(found.fitted.subject, clean.fitted.subject)
    assert_allclose(found.fitted.row, clean.fitted.row)

    new = table.head(1).assign(id=99, arm=" therapy", company="friends ", dose="2.0")
    columns = requested(clean, new)
    assert columns.matrices().subject.tolist() == [[1, 0, 1]]
    assert columns.at_asked_rows().tolist() == [[0, 1]]
    assert setting(clean, {"arm": "therapy "}, GRID).subject[:, 0].all()


def test_categories_that_may_be_one_are_shown(study, table):
    (note,) = read(having(study, arm=table.arm.mask(table.id == 3, "Therapy")), "arm").notes
    assert "'Therapy' and 'therapy'" in note


def test_a_category_that_may_mean_missing_is_shown_and_lists_are_refused(study, table):
    table = table.assign(arm=table.arm.mask(table.id == 3, "NA"))
    (note,) = read(replace(study, table=table), "arm").notes
    assert "na_values={'arm': ['NA']}" in note
    found = read(fit(table, na_values={"arm": ["NA"]}).fitted_data, "arm", missing="drop")
    assert names(found) == {"subject": ["arm[T.therapy]"]} and len(found.fitted.subject) == 23
    with pytest.raises(sb.DataError, match="'tags' holds lists"):
        read(having(study, tags=[["a"]] * len(table)), "tags")


def test_a_covariate_file_may_spell_its_keys_as_floats(study, table, tmp_path):
    table.groupby("id", as_index=False).age.first().astype(float).set_axis(["id", "years"], axis=1).to_csv(
        tmp_path / "people.csv", index=False
    )
    found = read(study, "years", tmp_path / "people.csv")
    assert_allclose(found.fitted.subject[:, 0], by_subject(table, table.age))


@pytest.mark.parametrize("parted", [False, True])
@pytest.mark.parametrize(
    ("name", "rows", "code", "level"),
    [("age", "id == 7", 999, "subject"), ("sleep", "id == 7 and day == 2", -99, "visit")],
)
def test_a_code_for_missing_is_named_and_its_remedy_works(table, name, rows, code, level, parted):
    coded = table.assign(**{name: table[name].mask(where := table.eval(rows), code)})
    data = dd.from_pandas(coded, npartitions=3) if parted else coded
    study = fit(data).fitted_data
    for found in (read(study, f"scale({name})"), read(study, **{f"{level}_formula": name})):
        (note,) = found.notes
        assert f"{name!r} is {code} in 1 {level}(s), such as row {where.idxmax()}," in note
        assert f"na_values={{{name!r}: [{code}]}}" in note
    study = fit(data, na_values={name: [code]}).fitted_data
    found, kept = build_regressors(study, Formulas(name, missing="drop"))
    assert found.notes == () and kept.message.startswith(f"dropped {where.sum()} of")


def test_far_values_in_rows_other_tables_and_associations(study, table):
    (note,) = read(having(study, stress=table.stress.mask(table.index == 40, 999)), "within(stress)").notes
    assert "is 999 in 1 row(s), such as row 40," in note
    people = pd.DataFrame({"id": range(1, 25), "bmi": [*np.linspace(19, 31, 23), 999]})
    assert "row 23," in read(study, "log(bmi)", people).notes[0]
    with pytest.warns(sb.DataWarning, match="'bmi' is 999"):
        fit(table).associations(subject=["bmi"], covariates=people)
    with pytest.raises(sb.DataError, match="'bmi' is missing for 1 subject"):
        read(fit(table, na_values=999).fitted_data, "bmi", people)


def test_a_long_tail_is_no_alarm_under_a_logarithm(study):
    people = pd.DataFrame({"id": range(1, 25), "income": [*np.geomspace(100, 20_000, 23), 150_000]})
    assert read(study, "log(income)", people).notes == ()
    assert len(read(study, "income", people).notes) == 1


@pytest.mark.parametrize("name", ["age", "sleep", "stress"])
def test_far_values_in_later_tables(study, table, name):
    new = table[table.id == 1].assign(id=99)
    found = restored(read(study, "age + sleep + stress"), replace(study, rows=None), rows=False)
    with pytest.warns(sb.DataWarning, match=f"{name!r} is far from the fitted .* 999 in row {new.index[0]};"):
        requested(found, new.head(1)[["id", "day"]], new.assign(**{name: 999})).matrices()
    with pytest.warns(sb.DataWarning, match="'stress' is far"):
        requested(found, new.assign(stress=-99)).at_asked_rows()


def test_a_slip_that_changes_a_level_is_shown_and_a_rare_event_is_not(study, table):
    row = table.iloc[5]
    found = read(having(study, age=table.age.mask(table.index == 5, row.age + 1)), "age")
    assert names(found) == {"row": ["age"]}
    assert f"1 of 192 visits, such as visit '{row.day}' of subject '{row.id}'" in found.notes[0]
    moved = table.arm.mask((table.id == 2) & (table.day == 1), "therapy")
    assert "subject '2' ('control' and 'therapy')" in read(having(study, arm=moved), "arm").notes[0]
    assert read(having(study, ill=(table.id == 2) & (table.day < 3)), "ill").notes == ()


def test_terms_that_may_be_misread_are_noted(study, table):
    (note,) = read(having(study, clock=table.hour + table.sleep), "I(clock - hour)").notes
    assert "constant within each visit, but is a row term" in note
    dated = fit(
        table.assign(date=pd.Timestamp("2024-03-01") + pd.to_timedelta(table.day, "D")), time="date"
    ).fitted_data
    assert "1 January 1970" in read(dated, "arm * date").notes[0]
    assert read(dated, "arm * day").notes == read(dated, "arm + date").notes == ()


def test_given_rows_are_read_as_the_fit_read_its_own(table):
    labels = ["never", "rarely", "often", "always"]
    rated = table.assign(y=pd.qcut(table.y, 4, labels))
    matcher, new = fit(rated, na_values=999).matcher, table.head(3).assign(id="1.0", day=1)
    request = locate(matcher, new, new.assign(y=["often", "999", "never"]), "visit")
    assert_allclose(matcher.schema.user_values(request.given.value), [3, 1])
    assert request.fitted_subject.tolist() == [0]


def test_a_far_value_and_a_lookalike_visit_in_given_are_warned_of(table):
    matcher = fit(table := table.assign(visit="d" + table.day.astype(str)), visit="visit").matcher
    with pytest.warns(sb.DataWarning, match="'y' is far from the fitted values"):
        locate(matcher, table.head(1), table.head(1).assign(y=999), "visit")
    with pytest.warns(sb.DataWarning, match="'D1' and 'd1'"):
        locate(matcher, table.head(1).assign(visit="D1", day=1), None, "visit")


@pytest.mark.parametrize("time", ["day", "post"])
def test_the_trial_raises_no_alarm(time):
    table = pd.read_csv(shared("data/trial.csv"))
    roles = {"value": "cheerful", "position": "beep", "subject": "subject", "time": time, "domain": None}
    formulas = Formulas("arm * post + within(pleasantness) + neuroticism", missing="drop")
    found, _ = build_regressors(fit(table, **roles).fitted_data, formulas)
    assert found.notes == ()
    assert (
        found.describe()
        == {
            "day": [
                "subject terms: arm, neuroticism",
                "visit terms: post, arm:post",
                "row terms: within(pleasantness)",
                "personal slopes: post, within(pleasantness)",
            ],
            "post": [
                "subject terms: arm, neuroticism, arm:post",
                "row terms: within(pleasantness)",
                "personal slopes: within(pleasantness)",
                "left to the mean: post",
            ],
        }[time]
    )
    followers = [
        pair[:2]
        for pair in near_dependencies(found, ["post"]) + near_dependencies(found, ["arm", "pleasantness"])
    ]
    assert followers == [("post", "day")] * (time == "day")
    used = table.dropna(subset=["cheerful", "pleasantness", "neuroticism"])
    expected = used.pleasantness - used.groupby("subject").pleasantness.transform("mean")
    assert_allclose(found.fitted.row[:, 0], expected, atol=1e-12)


PRODUCTS = {
    "two factors": ("arm + post + both", "post", lambda t: (t.arm == "therapy") * t.post),
    "a category is set": ("arm + sleep + both", "arm", lambda t: (t.arm == "therapy") * (t.sleep - 7)),
    "centred and rounded": ("age + sleep + both", "sleep", lambda t: ((t.age - 40) * (t.sleep - 7)).round(1)),
    "by row": ("sleep + stress + both", "stress", lambda t: t.sleep * t.stress),
    "the time is set": ("age + both", "day", lambda t: t.age * t.day),
    "with the position": ("stress + both", "stress", lambda t: t.stress * t.hour),
    "without the other factor": ("post + both", "post", lambda t: (t.arm == "therapy") * t.post),
}


@pytest.mark.parametrize("kind", PRODUCTS)
def test_setting_a_factor_of_a_ready_made_product_names_the_product(kind, study, table):
    formula, factor, product = PRODUCTS[kind]
    found = read(having(study, both=product(table)), formula)
    at = {factor: "therapy" if factor == "arm" else 1}
    with pytest.warns(sb.DataWarning, match=f"'both' is a product of '{factor}'"):
        setting(found, at, GRID)
    setting(found, at | {"both": 1}, GRID)
    setting(found, {"both": 1}, GRID)
    if factor == "stress":
        with pytest.warns(sb.DataWarning, match="'both' is a product"):
            along_curves(requested(found, table.head(1)), GRID, at)


@pytest.mark.filterwarnings("error")
def test_other_columns_are_not_taken_for_products(study, table):
    rare = (table.id == 3) & (table.day == 6)
    found = read(having(study, ill=rare * 1), "arm * post + age + sleep * stress + company + ill")
    for name, value in {"arm": "control", "post": 0, "day": 2, "sleep": 7, "company": "alone"}.items():
        assert len(setting(found, {name: value}, GRID).time) == 24 * 8


def test_a_column_that_would_take_the_trend_is_named(study, table):
    level = replace(study, mean_form="curve")
    (note,) = read(level, "age + post").notes
    assert "effect of 'post'" in note and "add 'day' to the formula" in note
    assert f"correlation {np.corrcoef(np.arange(8), np.arange(8) > 3)[0, 1]:.2f}" in note
    assert read(level, visit_formula="post").notes == (note,)
    for formula in ("post + day", "post + bs(day, df=3)", "age + sleep + stress"):
        assert read(level, formula).notes == ()
    assert read(study, "post").notes == ()
