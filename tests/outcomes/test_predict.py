"""Predictions at set parameters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import slfpca_bayes as sb
from slfpca_bayes.errors import SlfpcaWarning
from slfpca_bayes.outcomes.regression.families import FAMILIES
from tests.outcomes.tables import PEOPLE, VISITS, outcome_model, with_one_draw
from tests.pinned import TABLE, diary_fit, full_model, person, pinned, quietly
from tests.reference import literal_outcome as literal


@pytest.fixture(scope="module")
def of_subject():
    return with_one_draw(outcome_model("scale(age) + arm * level() + variability()"))


@pytest.fixture(scope="module")
def of_visit():
    return with_one_draw(outcome_model("age + within(weekend) + level() + within(level())", data=VISITS))


def literal_mean(family, values, eta):
    if family == "survival":  # the risk by time 1
        return -np.expm1(literal.log_mass(family, values, 1.0, eta, event=0))
    if family in ("binary", "ordinal"):
        answers = range(2 if family == "binary" else 4)
        return sum(y * np.exp(literal.log_mass(family, values, y, eta)) for y in answers)
    return (np.exp if family == "negative_binomial" else np.asarray)(values["intercept"] + eta)


@pytest.mark.parametrize(
    ("family", "data"),
    [*((family, PEOPLE) for family in FAMILIES), ("binary", VISITS)],
    ids=[*FAMILIES, "visits"],
)
def test_a_prediction_averages_the_outcome_over_the_traits(family, data):
    model = with_one_draw(outcome_model("age + arm * level()", family, data))
    values = {name: own[0] for name, own in model.draws.values.items()}
    values["edges"] = getattr(model.structure.family, "edges", None)
    points, weights = literal.grid(101)
    expected = []
    for subject in range(len(PEOPLE)):
        _, means, covariance, _ = literal.given_diary(
            model.structure.fitted, values, values["effect"], subject
        )
        sds = np.sqrt(np.diag(covariance) + values.get("subject_sd", 0) ** 2)
        expected += list(
            literal_mean(family, values, means[:, None] + sds[:, None] * points) @ np.exp(weights)
        )
    found = model.predict(data, horizon=1.0 if family == "survival" else None)
    assert found.dims == ("chain", "draw", "row")
    assert_allclose(found.values.ravel(), expected, rtol=1e-5)


def test_a_row_does_not_depend_on_what_else_is_asked(of_subject, of_visit):
    for model, data in ((of_subject, PEOPLE), (of_visit, VISITS)):
        rows = [20, 7, 7, 8]
        assert_allclose(model.predict(data.iloc[rows]), model.predict(data)[..., rows])
    ages = [PEOPLE[5:6].assign(age=age) for age in (20, 70)]
    assert_allclose(
        of_subject.predict(pd.concat(ages)).values.ravel(), [of_subject.predict(own).item() for own in ages]
    )


@pytest.mark.parametrize("data", [PEOPLE, VISITS], ids=["subject", "visit"])
def test_a_new_person_is_predicted_as_their_fitted_twin(data):
    diary = pinned(full_model("shared"), 2)
    model = with_one_draw(sb.OutcomeModel(diary, "gaussian ~ age + level() + trend()", data=data))
    own = data[data["id"] == 6]
    found = model.predict(own.assign(id=106), given=person(6).assign(id=106))
    assert_allclose(found, model.predict(own), rtol=1e-6)
    assert set(found["row_subject"].values) == {"106"}


def test_without_a_diary_the_covariates_predict(of_subject):
    with pytest.warns(SlfpcaWarning, match="there is no diary for 2 subject"):
        found = of_subject.predict(PEOPLE.iloc[[3, 3]].assign(id=[901, 902])).values.ravel()
    assert found[0] == found[1] != of_subject.predict(PEOPLE[3:4]).item()


def test_a_formula_may_have_no_trait_and_no_term():
    model = with_one_draw(outcome_model("1", "binary"))
    assert_allclose(model.predict(PEOPLE[:2]), special.expit(model.draws.values["intercept"][0]))
    assert model.effects().empty


def test_fixed_eigenfunctions_allow_no_more_traits_than_components():
    diary = pinned(quietly(sb.ScoreModel, diary_fit(), eigenfunctions="fixed"), 2)
    model = with_one_draw(sb.OutcomeModel(diary, "gaussian ~ level() + trend()", data=PEOPLE))
    assert np.isfinite(model.predict(PEOPLE)).all()
    with pytest.raises(sb.DataError, match="follows from the others"):
        sb.OutcomeModel(diary, "gaussian ~ level() + trend() + level(8, 9) + level(20, 22)", data=PEOPLE)


def test_a_bad_request_is_refused(of_subject, of_visit):
    for data, message in (
        (PEOPLE[:0], "has no rows"),
        (PEOPLE.drop(columns="age"), "age"),
        (PEOPLE.assign(age=np.nan), "'age' is missing for 32"),
        (PEOPLE.assign(arm="therapi"), "has not seen.*therapy"),
    ):
        with pytest.raises(sb.DataError, match=message):
            of_subject.predict(data)
    with pytest.raises(sb.DataError, match="needs the column 'entry'"):
        of_visit.predict(TABLE.drop(columns="entry"))
    with pytest.raises(sb.DataError, match="`horizon` is for family='survival'"):
        of_subject.predict(PEOPLE, horizon=1)
    with pytest.raises(sb.DataError, match="no weight function"):
        of_subject.weight_curve()
    with pytest.raises(sb.DataError, match="call its sample"):
        outcome_model("age").predict(PEOPLE)


def test_a_risk_needs_a_horizon_within_the_follow_up():
    model = with_one_draw(outcome_model("level()", "survival"))
    with pytest.raises(sb.DataError, match="needs a `horizon` above 0"):
        model.predict(PEOPLE)
    with pytest.warns(SlfpcaWarning, match="nobody was followed beyond"):
        model.predict(PEOPLE, horizon=10)
