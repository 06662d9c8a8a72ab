"""`ScoreModel`'s arguments, as a user meets them."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from tests.conftest import short_run
from tests.pinned import DRAWS, EVERY_TERM, TABLE, diary, diary_fit, fit_of, person, pinned, quietly
from tests.reference.literal_diary import Literal


def test_a_sampled_model_finds_the_diarys_effects_and_passes_its_checks(diary_model):
    table = diary_model.average_effects().set_index(["level", "term"])
    names = ["estimate", "sd", "lower", "upper", "prob_positive", "slope_sd", "clustered_sd"]
    names += ["slope_sd_lower", "slope_sd_upper"]
    assert table.columns.tolist() == names
    assert (np.abs(table["estimate"] - [0, 0, 0.3, 3, 0, -1, 0, 0, 0]) < 3.5 * table["sd"]).all()
    assert table.loc[("row", "within(stress)"), "prob_positive"] < 0.05
    checks = diary_model.checks()
    assert checks["passed"][~checks["name"].str.match("R-hat|Effective|Divergences")].all()
    tests = diary_model.term_tests().set_index(["level", "term"])
    assert tests.loc[("row", "within(stress)"), "tail_probability"] < 0.05
    row = table.loc[("row", "coffee")]
    assert tests.loc[("row", "coffee"), "statistic"] == pytest.approx(
        (row["estimate"] / row["sd"]) ** 2, rel=0.01
    )
    assert tests.loc[("subject", "age"), "tail_probability"] > 0.001
    assert tests["df"].loc[["subject", "visit"]].between(1.9, 6).all() and (tests["df"].loc["row"] == 1).all()


def test_slopes_and_remainders_add_no_component(diary_model):
    posterior = diary_model.idata["posterior"]
    assert (
        posterior.sizes["subject_component"],
        posterior.sizes["visit_component"],
    ) == diary_fit().n_components
    assert diary_model.effects().groupby("level")["component"].max().tolist() == [2, 2]


def test_a_sampled_model_pickles(diary_model):
    again = pickle.loads(pickle.dumps(diary_model))
    assert again.predict(TABLE[:5], random_seed=1).identical(diary_model.predict(TABLE[:5], random_seed=1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "arm", "visit_formula": "weekend"}, "takes the place of"),
        ({"formula": "arm", "slopes": ["arm"]}, "'arm'"),
        ({"formula": "weekend", "slopes": ["wekend"]}, "did you mean 'weekend'"),
        ({"formula": "weekend", "slopes": "weekend"}, "a list of terms"),
        ({"formula": "weekend + (1 | clinic)"}, "'clinic'"),
        ({"missing": "omit"}, "`missing` must be one of"),
        ({"serial": "yes"}, "`serial` must be"),
        ({"noise_formula": "stress"}, "takes subject and visit covariates"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(sb.DataError, match=message):
        sb.ScoreModel(diary_fit(), **options)


def test_a_row_to_predict_needs_its_covariates_and_a_curve_does_not(diary_model):
    rows = person(6).drop(columns=["stress", "coffee"])
    with pytest.raises(sb.DataError, match="'stress'"):
        diary_model.predict(rows)
    wild = rows.assign(stress=9.0, coffee=np.nan)
    assert diary_model.bands(rows, random_seed=1).identical(diary_model.bands(wild, random_seed=1))
    with pytest.raises(sb.DataError, match="belongs to a subject or a visit"):
        diary_model.bands(rows, at={"age": 30})


def test_dropping_gives_the_model_of_the_rest_and_counts_it_in_one_warning():
    """Person 3 lacks their age, a visit its weekend, and some rows their stress."""
    visit = (TABLE["id"] == 6) & (TABLE["entry"] == 3)
    table = TABLE.assign(
        age=TABLE["age"].mask(TABLE["id"] == 3),
        weekend=TABLE["weekend"].mask(visit),
        stress=TABLE["stress"].mask(TABLE.index % 40 == 5),
    )
    fit, rest = fit_of(table, serial=True), table.dropna()
    with pytest.raises(sb.DataError, match='missing="drop"'):
        sb.ScoreModel(fit, **EVERY_TERM)
    with pytest.warns(sb.DataWarning, match=f"{len(table) - len(rest)} of {len(table)} rows") as caught:
        model = pinned(sb.ScoreModel(fit, **EVERY_TERM, missing="drop"))
    literal, found = Literal(model, rest), model.compute_log_likelihood("subject")["log_likelihood"]["value"]
    assert_allclose(found[0, 0], [literal.log_density(rows) for _, rows in rest.groupby("id")], rtol=1e-8)
    assert len(caught) == 1 and model.residuals().index.equals(rest.index)


def test_a_visits_covariate_that_stands_in_one_row_is_filled_in():
    sparse = TABLE.assign(weekend=TABLE["weekend"].mask(TABLE.duplicated(["id", "entry"])))
    models = [pinned(sb.ScoreModel(fit_of(table, serial=False), "weekend")) for table in (sparse, TABLE)]
    assert "visit terms: weekend" in repr(models[0])
    pd.testing.assert_frame_equal(*(model.residuals() for model in models))


def test_a_formulas_subject_term_is_constant_in_time_and_a_subject_formulas_is_not():
    plain, old = (
        pinned(sb.ScoreModel(diary_fit(), **{name: "age"}), 2) for name in ("formula", "subject_formula")
    )
    change = {"age": (1, 0), "day": (9, 2)}
    assert abs(plain.contrast(change)).max() < 1e-10 and abs(old.contrast(change)).max() > 1e-3
    middle = TABLE.drop_duplicates(["id", "entry"])["day"].mean()
    expected = old.contrast({"age": (1, 0)}, at={"day": middle})[0, 0]
    assert_allclose(old.effect_curves("subject")["estimate"][0], expected)


def test_with_covariates_even_a_fixed_model_estimates_the_mean_afresh():
    fixed = {"eigenfunctions": "fixed"}
    assert "mean_shape" in sb.ScoreModel(diary_fit(), "arm", **fixed).priors
    assert not {"mean_shape", "subject_shape"} & set(sb.ScoreModel(diary_fit(), **fixed).priors)


def test_serial_follows_the_fit_unless_it_is_given():
    table = diary(40)
    level = np.random.default_rng(0).normal(size=(41, 13))
    for day in range(1, 13):
        level[:, day] = 0.7 * level[:, day - 1] + 0.7 * level[:, day]
    runs = table.assign(y=table["y"] + 14 * level[table["id"], table["day"].astype(int)])
    for fit, choice, expected in (
        (fit_of(), None, False),
        (fit_of(), True, True),
        (fit_of(runs), None, True),
        (fit_of(runs), False, False),
        (fit_of(runs, serial=False), None, False),
        (fit_of(runs, serial=False), "auto", True),
        (fit_of(runs, method="ols", n_components=(2, 2)), "auto", True),
        (diary_fit(), "auto", False),
    ):
        assert ("serial_persistence" in quietly(sb.ScoreModel, fit, serial=choice).priors) == expected


def test_without_a_time_serial_needs_labels_that_are_numbers_or_dates():
    dates = pd.Timestamp("2024-03-01") + pd.to_timedelta(TABLE["entry"], "D")
    fits = [fit_of(TABLE.assign(entry=labels), time=None, serial=True) for labels in (TABLE["entry"], dates)]
    assert fits[0].estimate.serial and fits[1].estimate.serial == pytest.approx(fits[0].estimate.serial)
    words = TABLE.assign(entry=TABLE["entry"].map(dict(enumerate("_abcdefghi"))))
    for work in (
        lambda: fit_of(words, time=None, serial=True),
        lambda: sb.ScoreModel(fit_of(words, time=None), serial=True),
    ):
        with pytest.raises(sb.DataError, match="not all numbers or dates"):
            work()
    with pytest.raises(sb.DataError, match="single-level model has none"):
        fit_of(time=None, visit=None, serial=True)


def test_a_potential_on_a_score_effect_moves_the_curves():
    model = sb.ScoreModel(diary_fit(), "arm", eigenfunctions="fixed", noise="shared")
    with model.pymc_model as own:
        pm.Potential("pull", pm.logp(pm.Normal.dist(20, 0.1), own["subject_effect"][0, 0]))
    short_run(model, draws=60, log_likelihood=None)
    assert model.effects()["estimate"][0] == pytest.approx(20, abs=0.2)
    assert float(model.contrast({"arm": ("therapy", "control")}).mean((*DRAWS, "position"))) > 10


def test_a_group_seen_at_one_time_has_no_trend_of_its_own(tmp_path):
    table = TABLE[(TABLE["arm"] == "therapy") | (TABLE["entry"] == 1)]
    fit = fit_of(table.assign(day=table["day"].where(table["arm"] == "therapy", 0.0)))
    with pytest.warns(sb.DataWarning, match=r"a trend in the effect of 'arm\[T.therapy\]'"):
        model = pinned(sb.ScoreModel(fit, subject_formula="arm + age"))
    model.save(tmp_path / "model.nc")
    for own in (model, sb.load(tmp_path / "model.nc")):
        change = abs(own.effect_curves("subject", time=[0, 9])["estimate"].diff("time")).max(
            ("time", "position")
        )
        assert change.sel(term="arm[T.therapy]") == 0 and change.sel(term="age") > 0.01
