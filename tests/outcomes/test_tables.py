"""How an outcome's formula and table are read: who is counted out, and what is refused."""

import numpy as np
import pandas as pd
import pytest

import slfpca_bayes as sb
from slfpca_bayes.errors import SlfpcaWarning
from tests.outcomes.tables import PEOPLE, VISITS, diary, outcome_model, with_one_draw
from tests.pinned import TABLE, diary_fit, fit_of, pinned, quietly

WORDS = ["none", "mild", "moderate", "severe"]


def test_everyone_left_out_is_counted():
    people = pd.concat([PEOPLE[PEOPLE["id"] != 3], PEOPLE[:2].assign(id=[901, 902])], ignore_index=True)
    people.loc[people["id"].isin([4, 5]), "gaussian"] = np.nan
    people.loc[people["id"] == 9, "age"] = np.nan
    with pytest.raises(sb.DataError, match=r"'age' is missing for 1 subject.*'9'.*missing='drop'"):
        outcome_model("age + level()", data=people)
    with pytest.warns(SlfpcaWarning, match="left out, for having") as raised:
        model = outcome_model("age + level()", data=people, missing="drop")
    counts = {"an outcome and no diary": 2, "a diary and no outcome": 3, "a missing covariate": 1}
    assert model.structure.left_out == counts
    assert len(raised) == 3
    assert "for 28 subjects" in repr(model)
    assert all(f"{reason}: {count} subject" in repr(model) for reason, count in counts.items())


def test_visits_are_counted_where_the_outcome_is_a_visits():
    with pytest.warns(SlfpcaWarning, match=r"a diary and no outcome: 4 visit"):
        model = outcome_model("level()", data=VISITS[4:])
    assert f"on {len(VISITS) - 4} visits" in repr(model)


def test_the_fitted_table_is_the_default(tmp_path):
    table = TABLE.merge(PEOPLE[["id", "gaussian"]]).merge(VISITS[["id", "entry", "binary"]])
    model = pinned(sb.ScoreModel(fit_of(table, serial=False)), 2)
    of_subject = sb.OutcomeModel(model, "gaussian ~ age + level()").structure.records
    assert of_subject.level == "subject"
    found = dict(zip((int(key) for key, _ in of_subject.keys), of_subject.values["gaussian"], strict=True))
    assert found == dict(zip(PEOPLE["id"], PEOPLE["gaussian"], strict=True))
    assert len(sb.OutcomeModel(model, "binary ~ level()", family="binary").structure.records) == len(VISITS)
    model.save(tmp_path / "model.nc")
    with pytest.raises(sb.DataError, match="keeps no table"):
        sb.OutcomeModel(sb.load(tmp_path / "model.nc"), "gaussian ~ level()")


def test_an_ordinal_outcome_needs_its_order():
    words = np.array(WORDS)[PEOPLE["ordinal"]]
    for unordered in (words, pd.Categorical(words)):
        with pytest.raises(sb.DataError, match=r"needs to know the order.*ordered=True"):
            outcome_model("level()", "ordinal", PEOPLE.assign(ordinal=unordered))

    def predicted(outcome):
        model = with_one_draw(outcome_model("level()", "ordinal", PEOPLE.assign(ordinal=outcome)))
        return model.predict(PEOPLE).values

    from_zero = predicted(PEOPLE["ordinal"])
    assert predicted(pd.Categorical(words, WORDS, ordered=True)) == pytest.approx(from_zero + 1)
    assert predicted(pd.Categorical(5 * PEOPLE["ordinal"], ordered=True)) == pytest.approx(5 * from_zero)


def test_the_user_is_told_how_two_values_were_read():
    with pytest.warns(SlfpcaWarning, match="the event is that 'binary' is 'control'"):
        outcome_model("age", "binary", PEOPLE.assign(binary=np.where(PEOPLE["binary"], "case", "control")))
    for coded in (np.where(PEOPLE["binary"], "yes", "no"), PEOPLE["binary"] > 0, PEOPLE["binary"] + 1):
        model = outcome_model("age", "binary", PEOPLE.assign(binary=coded))
        assert model.structure.family.y.tolist() == PEOPLE["binary"].tolist()
    with pytest.warns(SlfpcaWarning, match="only two values"):
        outcome_model("age", data=PEOPLE.assign(gaussian=PEOPLE["binary"]))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("level()", "must be like"),
        ("log(gaussian) ~ level()", "must be a column's name"),
        ("age ~ level()", "'age' is a covariate of the diary's model"),
        ("y ~ level()", "the diary's own value"),
        ("gaussian ~ gaussian + level()", "both sides"),
        ("gaussian ~ agee", "no table has the covariate 'agee'"),
        ("gaussian ~ level(", "lacks a closing parenthesis"),
        ("gaussian ~ level() * trend()", "not linear in the traits"),
        ("gaussian ~ I(level()**2)", "not linear in the traits"),
        ("gaussian ~ scale(level())", "not linear in the traits"),
        ("gaussian ~ age:curve()", "a term of its own"),
        ("gaussian ~ curve() + level()", "already holds level"),
        ("gaussian ~ within(level())", "one row a visit"),
        ("gaussian ~ level() + level(8, 12) + I(level() - level(8, 12))", "follows from the terms before"),
        ("gaussian ~ age + I(2 * age)", "follows from the terms before"),
        ("Surv(years, died) ~ level()", "go together"),
    ],
)
def test_a_bad_formula_is_refused(formula, message):
    with pytest.raises(sb.DataError, match=message):
        sb.OutcomeModel(diary(), formula, data=PEOPLE)


def test_an_outcome_in_the_noises_formula_is_refused():
    model = pinned(sb.ScoreModel(diary_fit(), noise_formula="arm"))
    with pytest.raises(sb.DataError, match="'arm' is a covariate of the diary's model"):
        sb.OutcomeModel(model, "arm ~ variability()", data=PEOPLE, family="binary")


BAD_TABLES = {
    "the same for everyone": ("gaussian", PEOPLE.assign(gaussian=1.0)),
    "needs numbers": ("gaussian", PEOPLE.assign(gaussian=PEOPLE["arm"])),
    "needs two values": ("binary", PEOPLE.assign(binary=PEOPLE["ordinal"])),
    "takes 3 to 30 categories": ("ordinal", PEOPLE.assign(ordinal=PEOPLE["binary"])),
    "needs counts": ("negative_binomial", PEOPLE.assign(negative_binomial=PEOPLE["years"])),
    "must be 1 for an event": ("survival", PEOPLE.assign(died=PEOPLE["died"] + 1)),
    "is not above 0": ("survival", PEOPLE.assign(years=PEOPLE["years"] - 0.5)),
    "needs one row a subject": ("survival", VISITS),
    "changes within subject.*add the column 'entry'": ("gaussian", VISITS.drop(columns="entry")),
    "does not name its subject": ("gaussian", PEOPLE.assign(id=PEOPLE["id"].where(PEOPLE["id"] > 1))),
    "fewer than 5 subjects.*'id' is written as in the fit": (
        "gaussian",
        PEOPLE.assign(id=PEOPLE["id"] + 100),
    ),
    "family": ("poisson", PEOPLE),
}


@pytest.mark.parametrize("message", BAD_TABLES)
def test_a_bad_table_is_refused(message):
    with pytest.raises(sb.DataError, match=message):
        outcome_model("level()", *BAD_TABLES[message])


def test_the_diary_must_be_a_sampled_model():
    with pytest.raises(sb.DataError, match="takes a sampled ScoreModel, not a Decomposition"):
        sb.OutcomeModel(diary_fit(), "gaussian ~ level()", data=PEOPLE)
    with pytest.raises(sb.DataError, match="sample"):
        sb.OutcomeModel(quietly(sb.ScoreModel, diary_fit()), "gaussian ~ level()", data=PEOPLE)
