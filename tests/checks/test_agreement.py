"""The plain statistics against literal ones, and the check against faults that residuals cannot show."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import slfpca_bayes as sb
from slfpca_bayes.checks.agreement import agreement, agreement_check
from tests.conftest import short_run
from tests.simulated import HOURS, multiples_of_the_mean

COLUMNS = {"value": "y", "position": "hour", "subject": "id", "visit": "day", "progressbar": False}


def row(table, statistic, where):
    return table.set_index(["statistic", "where"]).loc[statistic, where]


def beeps(seed=0, people=40, days=8):
    """Five beeps a day, of which a tenth are missed, in shuffled order."""
    rng = np.random.default_rng(seed)
    i, j, k = np.indices((people, days, 5)).reshape(3, -1)
    table = pd.DataFrame({"id": i, "day": j, "hour": 9 + 3 * k, "stress": rng.normal(size=len(i))})
    table["arm"] = np.array(["control", "therapy"])[i % 2]
    table["y"] = 0.6 * (i % 2) - 0.3 * table["stress"] + 0.05 * j + 0.1 * k + rng.normal(size=len(i))
    table["y"] += rng.normal(size=people)[i] + 0.5 * rng.normal(size=(people, days))[i, j]
    return table.sample(frac=0.9, random_state=seed)


@pytest.fixture(scope="module")
def trial():
    table = beeps()
    return table, short_run(sb.ScoreModel(sb.fit(table, **COLUMNS, time="day"), "arm + stress"))


@pytest.fixture(scope="module")
def balanced():
    return short_run(
        sb.ScoreModel(sb.fit(multiples_of_the_mean(days=6), **COLUMNS, domain=(0, 23))), draws=300
    )


def test_the_observed_column_is_what_pandas_and_statsmodels_give(trial):
    table, model = trial
    found, y = agreement(model.draws, 0.95), table["y"]
    assert list(found) == ["statistic", "where", "observed", "expected", "lower", "upper"]
    effects = smf.ols("y ~ C(hour) + day + arm + stress", table).fit().params
    arm = model.average_effects()["term"][0]
    for statistic, where, value in [
        ("mean", "all rows", y.mean()),
        ("mean", "hour 12", y[table["hour"] == 12].mean()),
        ("mean", "day 3", y[table["day"] == 3].mean()),
        ("mean", "arm = therapy", y[table["arm"] == "therapy"].mean()),
        ("least-squares effect", arm, effects["arm[T.therapy]"]),
        ("least-squares effect", "stress", effects["stress"]),
        ("least-squares effect", "day", effects["day"]),
        ("share of answers", f"at or above {y.max():.4g}", 1 / len(y)),
    ]:
        assert row(found, statistic, where)["observed"] == pytest.approx(value), where


def test_the_plain_icc_is_a_mixed_models(trial):
    table, model = trial
    mixed = smf.mixedlm(
        "y ~ C(hour) + C(day)", table, groups="id", re_formula="1", vc_formula={"day": "0 + C(day)"}
    ).fit()
    between = mixed.cov_re.iloc[0, 0]
    found = row(agreement(model.draws, 0.95), "icc", "subject")
    assert found["observed"] == pytest.approx(between / (between + mixed.vcomp[0] + mixed.scale), abs=0.02)
    assert found["lower"] < found["observed"] < found["upper"]


def test_a_true_model_agrees(trial, balanced):
    assert agreement_check(trial[1].draws).passed
    assert agreement_check(balanced.draws).passed


def test_in_a_balanced_table_the_bounds_are_little_more_than_one_sd(balanced):
    means = balanced.mean_curve(positions=HOURS).mean("position")
    found = row(agreement(balanced.draws, 0.95), "mean", "all rows")
    assert found["expected"] == pytest.approx(float(means.mean()))
    assert 1 - 1e-9 <= (found["upper"] - found["expected"]) / float(means.std()) < 1.5


def test_a_mean_that_is_two_sds_low_fails(balanced):
    draws, sd = balanced.draws, float(balanced.mean_curve(positions=HOURS).mean("position").std())
    structure = draws.structure
    anchor = replace(structure.anchor, mean=structure.anchor.mean - 2 * sd / structure.family.unit)
    lowered = replace(draws, structure=replace(structure, anchor=anchor))
    found, check = row(agreement(lowered, 0.95), "mean", "all rows"), agreement_check(lowered)
    assert found["observed"] > found["upper"]
    assert not check.passed
    assert "the mean answer (hour" in check.advice


def test_an_effect_that_is_three_sds_off_fails_by_name(trial):
    draws = trial[1].draws
    effect = draws.values["row_effect"]
    check = agreement_check(replace(draws, values=draws.values | {"row_effect": effect + 3 * effect.std()}))
    assert not check.passed
    assert "least-squares effect of stress" in check.advice


def test_dropout_is_named_where_it_biases_the_plain_mean():
    table = beeps(people=80)
    early = table[table["day"] < 3].groupby("id")["y"].mean()
    table = table[(table["day"] < 3) | table["id"].map(early > early.median())]
    model = short_run(sb.ScoreModel(sb.fit(table, **COLUMNS, time="day")))
    check = agreement_check(model.draws)
    assert not check.passed
    assert "drop out" in check.advice


def test_under_a_family_the_expected_mean_is_that_of_replicates_for_fresh_subjects():
    table = beeps(people=24, days=5)
    table["y"] = np.digitize(table["y"], [-0.5, 0.5, 2.0]) + 1
    model = short_run(sb.ScoreModel(sb.fit(table, **COLUMNS), "arm", family="ordinal"), draws=150)
    replicates = model.sample_posterior_predictive(new_scores=True, random_seed=1)["posterior_predictive"]
    means = replicates["value"].values[..., table["arm"] == "therapy"].mean(-1)
    found = row(agreement(model.draws, 0.95), "mean", "arm = therapy")
    assert found["expected"] == pytest.approx(means.mean(), abs=4 * means.std() / means.size**0.5)
    assert agreement_check(model.draws).passed


def test_it_needs_the_rows(trial, tmp_path):
    trial[1].save(tmp_path / "model.nc", rows=False)
    with pytest.raises(sb.DataError, match="needs the rows"):
        agreement(sb.load(tmp_path / "model.nc").draws, 0.95)
