"""One formula's columns and their levels, against plain pandas."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

import slfpca_bayes as sb
from slfpca_bayes.formulas.building import build_regressors
from slfpca_bayes.formulas.language.arguments import Formulas
from tests.formulas.diary import by_subject, by_visit, fit, names, read, slopes, within


def having(study, **columns):
    return replace(study, table=study.table.assign(**columns))


def test_levels_are_read_from_the_data_and_columns_are_as_written(study, table):
    found = read(
        study, "arm * post + within(stress) + within(sleep) + company + age", noise_formula="arm + sleep"
    )
    assert names(found) == {
        "subject": ["arm[T.therapy]", "age"],
        "visit": ["post", "within(sleep)", "arm[T.therapy]:post"],
        "row": ["within(stress)", "company[T.family]", "company[T.friends]"],
        "noise": ["arm[T.therapy]", "sleep"],
    }
    therapy = (table.arm == "therapy") * 1.0
    assert_allclose(found.fitted.subject.T, [by_subject(table, x) for x in (therapy, table.age)])
    visit = (table.post, within(table, "sleep"), therapy * table.post)
    assert_allclose(found.fitted.visit.T, [by_visit(table, x) for x in visit], atol=1e-12)
    row = [within(table, "stress"), table.company == "family", table.company == "friends"]
    assert_allclose(found.fitted.row.T, np.array(row, float), atol=1e-12)
    assert_allclose(found.row_means.T, [by_visit(table, x) for x in row], atol=1e-12)
    assert_allclose(found.fitted.noise.T, [by_visit(table, x) for x in (therapy, table.sleep)])
    assert found.notes == ()


def test_transforms_learn_from_the_rows_as_in_lme4(study, table):
    scaled = (table.age - table.age.mean()) / table.age.std()
    assert_allclose(read(study, "scale(age)").fitted.subject[:, 0], by_subject(table, scaled))


def test_a_covariate_in_one_row_of_its_unit_is_filled_in(study, table):
    first = {"sleep": ~table.duplicated(["id", "day"]), "age": ~table.duplicated("id")}
    found = read(
        having(study, **{name: table[name].where(rows) for name, rows in first.items()}), "sleep + age"
    )
    assert_allclose(found.fitted.visit[:, 0], by_visit(table, table.sleep))
    assert_allclose(found.fitted.subject[:, 0], by_subject(table, table.age))


@pytest.mark.parametrize("name", ["stress", "sleep"])
def test_a_subjects_mean_is_a_subject_term(study, table, name):
    found = read(study, f"within({name}) + I({name} - within({name}))")
    assert names(found)["subject"] == [f"I({name} - within({name}))"]
    assert_allclose(found.fitted.subject[:, 0], by_subject(table, table[name]))


def test_products_with_the_time_are_subject_terms_and_the_time_is_left_to_the_mean(study, table):
    found = read(having(study, week=(table.day - 1) / 7), "arm * week + age:day + hour")
    assert names(found) == {"subject": ["arm[T.therapy]", "arm[T.therapy]:week", "age:day"]}
    assert found.left_to_mean == ["week", "hour"]
    lines = [column.line for column in found.columns["subject"]]
    assert_allclose(lines, [(1, 0), (-1 / 7, 1 / 7), (0, 1)], atol=1e-12)
    assert [column.with_time for column in found.columns["subject"]] == [False, True, True]
    assert_allclose(found.fitted.subject[:, 2], by_subject(table, table.age))
    assert names(read(study, "arm:day")) == {"subject": ["arm[T.therapy]:day"]}


def test_under_a_mean_without_time_the_time_is_a_visit_term(study, table):
    found = read(replace(study, mean_form="curve"), "arm * day")
    assert names(found) == {"subject": ["arm[T.therapy]"], "visit": ["day", "arm[T.therapy]:day"]}
    assert_allclose(found.fitted.visit[:, 0], by_visit(table, table.day))
    assert slopes(found) == []  # each subject has a trend already


def test_row_terms_may_name_the_position(study, table):
    found = read(having(study, minutes=table.hour * 60), "company * minutes + arm * hour")
    assert names(found)["row"][2:] == ["company[T.family]:minutes", "company[T.friends]:minutes"]
    assert_allclose(found.fitted.row[:, 2], (table.company == "family") * table.hour * 60)
    assert found.describe()[-2:] == ["left to the mean: minutes, hour", "left to the curve of arm: arm:hour"]


def test_categories_of_time_give_up_the_line_that_the_mean_holds(study):
    found = read(study, "C(day)")
    assert len(found.columns["visit"]) == 6 and found.left_to_mean == ["C(day)[T.8]"]
    assert "straight line" in found.notes[0]


def test_a_product_with_time_that_the_data_cannot_show_is_noted(table):
    followed = table[(table.arm == "therapy") | (table.day == 1)]
    found = read(fit(followed.assign(day=followed.day - 1)).fitted_data, "arm * day")
    assert names(found) == {"subject": ["arm[T.therapy]"]}
    assert "'arm:day' is a straight line" in found.notes[0]


def test_a_single_level_model_has_subject_and_row_terms(table):
    table = table[table.day < 3].reset_index(drop=True)
    found = read(fit(table, visit=None, time=None).fitted_data, "age + within(sleep)", noise_formula="arm")
    assert names(found) == {"subject": ["age"], "row": ["within(sleep)"], "noise": ["arm[T.therapy]"]}
    assert_allclose(found.fitted.row[:, 0], within(table, "sleep"), atol=1e-12)


@pytest.mark.parametrize(
    ("formula", "asked", "expected"),
    [
        ("arm * post + stress", "auto", ["post", "stress"]),
        ("arm:post + age * stress", "auto", ["arm[control]:post", "arm[therapy]:post", "stress"]),
        ("sleep + within(sleep)", "auto", ["sleep"]),
        ("sleep * post", "auto", ["sleep", "post", "sleep:post"]),
        ("arm * day + company", "auto", ["company[T.family]", "company[T.friends]"]),
        ("sleep * post + stress", ["post : sleep", "stress"], ["sleep:post", "stress"]),
        ("sleep + day", ["day"], []),
        ("sleep + stress", None, []),
    ],
)
def test_personal_slopes(study, formula, asked, expected):
    assert slopes(read(study, formula, slopes=asked)) == expected


def test_the_old_arguments_keep_their_levels_and_weigh_visits_alike(study, table):
    found = read(study, subject_formula="scale(age)", visit_formula="within(sleep) + arm")
    people, days = table.groupby("id").first(), table.groupby(["id", "day"]).first().reset_index()
    assert_allclose(found.fitted.subject[:, 0], (people.age - people.age.mean()) / people.age.std())
    assert_allclose(found.fitted.visit.T, [within(days, "sleep"), days.arm == "therapy"], atol=1e-12)


def test_row_covariates_are_matched_from_another_table(study, table):
    other = table[["id", "day", "hour", "y"]].assign(load=table.stress).sample(frac=1, random_state=3)
    assert_allclose(read(study, "load", other.astype({"id": str})).fitted.row[:, 0], table.stress)
    with pytest.raises(sb.DataError, match=r"'stress' is .* in one table and .* in another for row"):
        read(study, "stress", table.assign(stress=table.stress + 1))


def test_dropping_gives_the_columns_of_the_complete_rows(table):
    gaps = table.assign(
        stress=table.stress.mask(table.index % 11 == 0),
        sleep=table.sleep.mask((table.id == 3) & (table.day == 2)),
        arm=table.arm.mask(table.id == 5),
        company=table.company.mask((table.id == 5) & (table.day == 1), "pets"),
        y=table.y.mask(table.index % 17 == 0),
    )
    study, formula = fit(gaps).fitted_data, "arm + sleep + within(stress) + company"
    with pytest.raises(sb.DataError, match=r"'arm' is missing for 1 subject.*'5'.*missing=\"drop\""):
        read(study, formula)
    found, kept = build_regressors(study, Formulas(formula, missing="drop"))
    whole, fitted = gaps.dropna(), gaps.dropna(subset="y")
    assert names(found)["row"] == ["within(stress)", "company[T.family]", "company[T.friends]"]
    assert_allclose(found.fitted.row[:, 0], within(whole, "stress"), atol=1e-12)
    assert_allclose(found.fitted.visit[:, 0], by_visit(whole, whole.sleep))
    left = kept.restrict(study)
    assert left.rows.index.tolist() == whole.index.tolist()
    assert_allclose(left.counts, whole.groupby(["id", "day"]).size())
    visits = [frame.groupby(["id", "day"]).ngroups for frame in (fitted, whole)]
    assert kept.message.startswith(
        f"dropped {len(fitted) - len(whole)} of {len(fitted)} rows, {visits[0] - visits[1]} of {visits[0]} "
        "visits, 1 of 24 subjects"
    )


def test_quoted_names_and_chosen_references(study, table):
    columns = {"class": table.id % 3, "sleep dur": table.sleep, "sleep_dur": table.sleep**2, "a.b": table.age}
    more = having(study, treated=table.id % 2 == 0, dose=pd.Categorical(table.id % 3), **columns)
    found = read(more, "C(`class`) + within(`sleep dur`) + sleep_dur + `a.b`")
    assert names(found)["subject"] == ["C(`class`)[T.1]", "C(`class`)[T.2]", "a.b"]
    expected = [by_visit(table, x) for x in (within(table, "sleep"), table.sleep**2)]
    assert_allclose(found.fitted.visit.T, expected, atol=1e-12)
    found, ids = read(more, "C(treated, levels=[True, False]) + C(dose, levels=[2, 1, 0])"), np.arange(1, 25)
    assert [name.rpartition(")")[2] for name in names(found)["subject"]] == ["[T.False]", "[T.1]", "[T.0]"]
    assert_allclose(found.fitted.subject.T, np.array([ids % 2, ids % 3 == 1, ids % 3 == 0], float))


@pytest.mark.parametrize("argument", ["formula", "visit_formula", "noise_formula"])
@pytest.mark.parametrize(
    "term", ["within(`body mass`)", "within(log(bmi))", "scale(within(bmi))", "I(1e15 * within(sqrt(bmi)))"]
)
def test_what_is_constant_once_evaluated_is_refused(study, table, argument, term):
    bmi = 20 + table.age / 7.3
    with pytest.raises(sb.DataError, match="is constant"):
        read(having(study, bmi=bmi, **{"body mass": bmi}), **{argument: term})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"formula": "age", "visit_formula": "sleep"}, "takes the place of"),
        ({"formula": "within(sleep.dur)"}, "backticks: `sleep.dur`"),
        ({"formula": "within(sleep.dur)"}, "backticks"),
        ({"formula": "C(class)"}, "backticks"),
        ({"formula": ["age"]}, "must be"),
        ({"formula": "stres"}, "did you mean 'stress'"),
        ({"formula": "within(y)"}, "value being modelled"),
        ({"formula": "log(stress)"}, "is nan for row"),
        ({"formula": "within(company)"}, "holds categories"),
        ({"formula": "within(poly(sleep, 2))"}, "takes one column"),
        ({"formula": "C(id)"}, "23 columns for only 24 subjects"),
        ({"formula": "C(arm, levels=['control'])"}, "'therapy' for .*subject '1'"),
        ({"formula": "age + stress + I(stress + age)"}, "collinear with 'age', 'stress'"),
        ({"formula": "sleep + I(sleep + day)"}, "collinear with .*trend in time"),
        ({"formula": "age", "missing": "omit"}, "missing"),
        ({"formula": "age + sleep", "slopes": ["age"]}, "subject term"),
        ({"formula": "sleep", "slopes": ["slep"]}, "did you mean 'sleep'"),
        ({"formula": "sleep", "slopes": "sleep"}, "list of terms"),
        ({"slopes": ["sleep"]}, "no term of the model"),
        ({"noise_formula": "stress"}, "'stress' changes within visits"),
        ({"noise_formula": "hour"}, "'hour' changes within visits"),
    ],
)
def test_bad_requests_are_refused(study, arguments, message):
    with pytest.raises(sb.DataError, match=message):
        read(study, **arguments)


def test_knots_may_come_in_any_order_but_not_outside_the_data(study, table):
    age = by_subject(table, table.age)
    knots = [*[age.min()] * 4, 30, 45, *[age.max()] * 4]
    expected = BSpline.design_matrix(age, knots, 3).toarray()[:, 1:]
    assert_allclose(read(study, "bs(age, knots=[45, 30])").fitted.subject, expected, atol=1e-12)
    with pytest.raises(sb.DataError, match="the knot 10 lies outside"):
        read(study, "bs(age, knots=[10, 45])")


def test_raw_powers_are_numbered_by_their_degree(study, table):
    found = read(study, "poly(age, 2, raw=True)")
    assert names(found) == {"subject": ["poly(age, 2, raw=True)[1]", "poly(age, 2, raw=True)[2]"]}
    assert_allclose(found.fitted.subject, by_subject(table, table.age)[:, None] ** [1, 2])
