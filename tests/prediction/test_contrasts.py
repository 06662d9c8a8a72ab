"""Mean curves, contrasts and the visits' correlation, at set parameters, against sums over the table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from slfpca_bayes.model.linear import Linear
from slfpca_bayes.model.parameters import parameters
from tests.pinned import TABLE, diary_fit, fit_of, full_model, pinned
from tests.reference.literal_diary import Literal

GRID = [8.0, 13.0, 20.5]


@pytest.fixture(scope="module")
def exact():
    model = pinned(full_model(), 2)
    return model, Literal(model, TABLE)


def population_mean(literal, **at):
    return np.array([literal.mean(TABLE.assign(hour=hour, **at)).mean() for hour in GRID])


@pytest.mark.parametrize(
    "at", [{}, {"arm": "therapy"}, {"day": 3, "age": 30}, {"weekend": 1, "stress": 5, "coffee": 0}], ids=str
)
def test_a_mean_curve_is_the_mean_over_the_table_with_those_columns_set(exact, at):
    found = exact[0].mean_curve(at, positions=GRID)
    assert found.dims == ("chain", "draw", "position")
    assert_allclose(found[0, 0], population_mean(exact[1], **at), rtol=1e-8)


def test_contrasts_are_differences_of_mean_curves(exact):
    model, literal = exact

    def gap(**at):
        return population_mean(literal, arm="therapy", **at) - population_mean(literal, arm="control", **at)

    arms = {"arm": ("therapy", "control")}
    for change, at, expected in (
        (arms, None, gap()),
        (arms, {"day": 0, "weekend": 0}, gap(day=0, weekend=0)),
        (arms | {"day": (12, 0)}, None, gap(day=12) - gap(day=0)),
        (arms | {"weekend": (0, 1)}, {"age": 50}, gap(weekend=0) - gap(weekend=1)),
        ({"stress": (4, 2)}, None, [2 * literal.value("row_effect")[0]] * 3),
    ):
        assert_allclose(model.contrast(change, at=at, positions=GRID)[0, 0], expected, atol=1e-8)


def test_columns_are_reported_as_written(exact):
    """`arm` is at day 0 and on a weekday, and its average is over the fitted rows' positions."""
    model, arms = exact[0], {"arm": ("therapy", "control")}
    table, hours = model.average_effects().set_index("term"), TABLE["hour"].to_numpy()
    for term, change, at in (
        ("arm[T.therapy]", arms, {"day": 0, "weekend": 0}),
        ("arm[T.therapy]:day", arms | {"day": (1, 0)}, None),
        ("age", {"age": (1, 0)}, None),
        ("weekend", {"weekend": (1, 0)}, {"arm": "control"}),
        ("arm[T.therapy]:weekend", arms | {"weekend": (1, 0)}, None),
    ):
        row, curve = table.loc[[term]].iloc[0], model.contrast(change, at=at, positions=np.sort(hours))[0, 0]
        assert row["estimate"] == pytest.approx(float(curve.mean()))
        found = model.effect_curves(row["level"], positions=np.sort(hours))["estimate"].sel(term=term)
        assert_allclose(found, curve, atol=1e-8)
    assert table["level"].tolist() == ["subject"] * 3 + ["visit"] * 2 + ["row"] * 2 + ["noise"] * 2
    assert_allclose(table["estimate"][5:], np.append(*map(exact[1].value, ("row_effect", "noise_effect"))))
    by_time = model.effect_curves("subject", positions=GRID, time=[2, 9])["estimate"]
    for day in (2, 9):
        expected = model.contrast(arms, at={"day": day, "weekend": 0}, positions=GRID)[0, 0]
        assert_allclose(by_time.sel(term="arm[T.therapy]", time=day), expected, atol=1e-8)


def test_a_slopes_sd_is_that_of_a_persons_response_to_one_unit(exact):
    model, literal = exact
    table, row = model.average_effects().query("level != 'noise'").set_index("term"), TABLE.head(1)
    for term, name in (("weekend", "weekend"), ("within(stress)", "stress"), ("coffee", "coffee")):
        change = literal.subject_loadings(row.assign(**{name: row[name] + 1})) - literal.subject_loadings(row)
        assert table.loc[term, "slope_sd"] == pytest.approx(np.linalg.norm(change))
    assert table["slope_sd"].notna().sum() == 3


def at_weights(model):
    """The model at one point of the coordinates on which the default priors stand."""
    linear = Linear.of(model.structure, parameters(model.structure))
    values = linear.values(np.random.default_rng(0).normal(size=len(linear.prior_sd)))
    return pinned(model, **{name: values[name] for name in ("effect_spline", "row_effect")})


def test_no_contrast_depends_on_a_covariates_origin_or_unit():
    lines = {"age": (-500, 12), "day": (2000, 7), "weekend": (-1, 2), "coffee": (5, 0.1), "stress": (9, 3)}
    moved = TABLE.assign(**{name: a + b * TABLE[name] for name, (a, b) in lines.items()})
    formula = "arm * day + arm * age + weekend * day + age * coffee + within(stress)"
    first, second = (at_weights(sb.ScoreModel(fit_of(t, serial=False), formula)) for t in (TABLE, moved))
    for name in ("effect_line", "effect_wiggle_sd", "row_coefficient", "slope_scale"):
        assert repr(first.priors[name]) == repr(second.priors[name])

    def there(name, value):
        return lines[name][0] + lines[name][1] * value if name in lines else value

    arms = {"arm": ("therapy", "control")}
    for change in (arms, arms | {"day": (9, 2)}, {"age": (60, 30)}, {"weekend": (1, 0)}, {"coffee": (2, 0)}):
        same = {name: tuple(there(name, value) for value in pair) for name, pair in change.items()}
        assert_allclose(
            second.contrast(same, positions=GRID), first.contrast(change, positions=GRID), atol=1e-6
        )


def test_setting_a_column_that_the_mean_holds_moves_the_time():
    model = pinned(sb.ScoreModel(fit_of(TABLE.assign(week=1 + TABLE["day"] / 7)), "arm * week + hour"))
    assert "left to the mean: week, hour" in repr(model)
    by_week, by_day = (model.contrast(change) for change in ({"week": (2, 1)}, {"day": (7, 0)}))
    assert_allclose(by_week, by_day, atol=1e-8)
    assert float(abs(by_week).mean()) > 0.1
    with pytest.raises(sb.DataError, match="follow from each other"):
        model.mean_curve({"week": 2, "day": 1})


def test_under_a_mean_without_time_it_is_an_ordinary_visit_term():
    model = pinned(sb.ScoreModel(fit_of(mean="curve"), "arm * day"), 2)
    table, hours = model.average_effects().set_index("term"), np.sort(TABLE["hour"])
    assert table["level"].to_dict() == {
        "arm[T.therapy]": "subject",
        "day": "visit",
        "arm[T.therapy]:day": "visit",
    }
    trend = model.contrast({"day": (1, 0)}, at={"arm": "control"}, positions=hours)
    assert table.loc["day", "estimate"] == pytest.approx(float(trend.mean()))


def test_a_term_that_the_mean_nearly_holds_is_flagged_and_its_lone_contrast_warns():
    table = TABLE.assign(day=TABLE["day"] + 70 * (TABLE["day"] > 6), post=1 * (TABLE["day"] > 6))
    model = pinned(sb.ScoreModel(fit_of(table), "arm * post"), 2)
    notes = model.average_effects().set_index("term")["note"]
    assert "nearly follows from 'day'" in notes["post"] and (notes.drop("post") == "").all()
    for call in (lambda: model.contrast({"post": (1, 0)}), lambda: model.mean_curve({"post": 1})):
        with pytest.warns(sb.DataWarning, match="'post' is set and 'day' is not"):
            call()
    model.contrast({"arm": ("therapy", "control"), "post": (1, 0)})  # the mean cancels, so it must not warn
    model.mean_curve({"post": 1, "day": 80})


@pytest.mark.parametrize(
    ("change", "at", "message"),
    [
        ({"arm": "therapy"}, None, r"\(this, less that\)"),
        ({}, None, r"\(this, less that\)"),
        ({"arm": ("therapy", "placebo")}, None, "'placebo', a category that the fit has not seen"),
        ({"agee": (1, 0)}, None, "did you mean 'age'"),
        ({"hour": (9, 8)}, None, "choose it with `positions`"),
        ({"age": (1, 0)}, {"age": 3}, "both `change` and `at`"),
        ({"age": ("old", 0)}, None, "holds numbers"),
        ({"age": (np.nan, 0)}, None, "one value"),
    ],
)
def test_bad_contrasts_are_refused(exact, change, at, message):
    with pytest.raises(sb.DataError, match=message):
        exact[0].contrast(change, at=at)


def test_visit_correlation_is_that_of_w_pooled_over_the_rows_positions(exact):
    (model, literal), lags = exact, [0, 0.5, 1, 7]
    today = TABLE.assign(id=1, entry=1, day=0.0)
    covariances = [np.trace(literal.visit_covariance(today, today.assign(entry=2, day=lag))) for lag in lags]
    found = model.visit_correlation(lags)
    assert_allclose(found["estimate"], covariances / np.trace(literal.visit_covariance(today, today)))
    assert found["lag"].values.tolist() == lags and set(found) == {"estimate", "lower", "upper"}
    assert_allclose(model.visit_correlation(pd.to_timedelta(lags, "D"))["estimate"], found["estimate"])
    assert not pinned(sb.ScoreModel(diary_fit())).visit_correlation(lags).to_dataarray().any()
    with pytest.raises(sb.DataError, match="none negative"):
        model.visit_correlation([-1])


def test_variance_shares_add_up_each_sources_variance_over_the_rows():
    """Without covariates, which would have to be divided between the levels."""
    model = pinned(sb.ScoreModel(diary_fit()))
    literal = Literal(model, TABLE)
    parts = np.array(
        [
            (literal.subject_loadings(TABLE) ** 2).sum(),
            np.trace(literal.visit_covariance(TABLE, TABLE)),
            (literal.noise_sd(TABLE) ** 2).sum(),
        ]
    )
    assert_allclose(model.idata["posterior"]["variance_share"][0, 0], parts / parts.sum())
