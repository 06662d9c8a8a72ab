"""A sampled outcome model: its results, ArviZ, other draws, priors, saving, and other units."""

import pickle

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special

import slfpca_bayes as sb
from slfpca_bayes.outcomes.regression.results import model_checks
from tests.conftest import short_run
from tests.outcomes import studies
from tests.outcomes.tables import PEOPLE, VISITS, diary, outcome_model, with_one_draw
from tests.pinned import DRAWS, TABLE, copy_of, fit_of, full_model, person, pinned, quietly

pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")


@pytest.fixture(scope="module")
def model():
    return short_run(outcome_model("age + level()", data=PEOPLE.assign(surname="Featherstone")))


def reloaded(model, folder):
    model.save(folder / "outcome.nc")
    return sb.load(folder / "outcome.nc")


def test_effects_are_arvizs_summary_of_the_draws(model):
    found = model.effects(0.9)
    names = ["term", "estimate", "sd", "lower", "upper", "prob_positive", "standardised", "reliability"]
    assert found.columns.tolist() == names
    assert found["term"].tolist() == ["age", "level()"]
    summary = az.summary(model.idata, var_names="effect", round_to="none")
    assert_allclose(found[["estimate", "sd"]], summary[["mean", "sd"]], rtol=1e-6)
    below = model.idata["posterior"]["effect"].values[..., None] <= found[["lower", "upper"]].to_numpy()
    assert_allclose(below.mean((0, 1)), [[0.05, 0.95]] * 2, atol=0.01)
    age, level = found.to_dict("records")
    assert age["standardised"] == pytest.approx(age["estimate"] * PEOPLE["age"].std(ddof=0))
    assert np.isnan(age["reliability"])
    assert level["lower"] < 0.1 < level["upper"]
    assert model.checks().set_index("name").loc["Reliability of level()", "passed"]


def test_loo_leaves_out_a_subject(model):
    found = az.loo(model.idata, pointwise=True)
    assert found.elpd_i["subject"].values.tolist() == PEOPLE["id"].tolist()
    densities = model.idata["log_likelihood"]["outcome"].values.reshape(-1, len(PEOPLE))
    plain = np.log(len(densities)) - special.logsumexp(-densities, axis=0)
    assert found.elpd == pytest.approx(plain.sum(), abs=0.5)


def test_thinned_draws_can_be_assigned(model):
    copy = pickle.loads(pickle.dumps(model))
    assert_frame_equal(copy.effects(), model.effects())
    copy.idata = model.idata.isel(draw=slice(None, None, 4))
    assert_allclose(copy.predict(PEOPLE), model.predict(PEOPLE)[:, ::4])
    assert len(copy.checks()) == len(model.checks())
    with pytest.raises(sb.DataError, match="not from this model: their terms are age, level"):
        outcome_model("arm + level()").idata = model.idata
    with pytest.raises(sb.DataError, match="not from this model: they lack"):
        copy.idata = diary().idata


def test_a_saved_model_is_whole_and_keeps_no_unused_column(model, tmp_path):
    loaded, new = reloaded(model, tmp_path), PEOPLE[5:6].assign(id=106)
    assert repr(loaded) == repr(model)
    assert_frame_equal(loaded.effects(), model.effects())
    assert_frame_equal(loaded.checks(), model.checks())
    given = person(6).assign(id=106)
    assert_allclose(loaded.predict(new, given=given), model.predict(new, given=given))
    assert az.loo(loaded.idata).elpd == az.loo(model.idata).elpd
    assert list(loaded.structure.records.values) == ["gaussian", "age"]
    with xr.open_datatree(tmp_path / "outcome.nc") as tree:
        text = "".join(
            str(own.values) + str(own.attrs) for node in tree.subtree for own in node.variables.values()
        )
        text += "".join(str(node.attrs) for node in tree.subtree)
    assert "gaussian ~ age" in text
    assert not any(word in text for word in ("surname", "Featherstone", "negative_binomial"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "data"), [("survival", PEOPLE), ("ordinal", VISITS)], ids=["subject", "visit"]
)
def test_other_models_are_saved_with_draws_or_without(family, data, tmp_path):
    priors = {"effect": {"family": "StudentT", "nu": 3, "sigma": [0.5, 0.1]}}
    model = outcome_model("arm + level()", family, data, priors=priors)
    loaded = reloaded(model, tmp_path)
    assert loaded.idata is None
    assert repr(loaded) == repr(model)
    model = with_one_draw(outcome_model("arm + level()", family, data))
    options = {"horizon": 1.0} if family == "survival" else {}
    assert_allclose(reloaded(model, tmp_path).predict(data, **options), model.predict(data, **options))


@pytest.mark.slow
def test_a_diary_saved_without_rows_serves(tmp_path):
    diary().save(tmp_path / "diary.nc", rows=False)
    right = "level() + variability()"
    model = with_one_draw(sb.OutcomeModel(sb.load(tmp_path / "diary.nc"), f"gaussian ~ {right}", data=PEOPLE))
    expected = with_one_draw(outcome_model(right)).predict(PEOPLE)
    assert_allclose(reloaded(model, tmp_path).predict(PEOPLE), expected, rtol=1e-6)


def test_the_diarys_model_is_left_as_it_was(tmp_path):
    own = copy_of(diary())
    before, traits = own.idata.copy(deep=True), own.traits("level()")
    model = with_one_draw(sb.OutcomeModel(own, "gaussian ~ level()", data=PEOPLE))
    predicted = model.predict(PEOPLE)
    assert own.idata.identical(before)
    assert own.traits("level()").identical(traits)
    own.idata = None
    assert reloaded(model, tmp_path).predict(PEOPLE).equals(predicted)


def test_priors_are_checked_by_name():
    with pytest.raises(sb.DataError, match="no prior called 'efect'"):
        outcome_model("level()", priors={"efect": {"family": "Normal", "sigma": 1}})
    with pytest.raises(sb.DataError, match="cannot have a Normal prior"):
        outcome_model("level()", priors={"outcome_sd": {"family": "Normal", "sigma": 1}})


def test_an_unreliable_trait_and_few_events_fail_their_checks():
    alike = pinned(full_model(), 2, noise_spread=0.03)
    formula = "binary ~ age + level() + variability()"
    weak = with_one_draw(sb.OutcomeModel(alike, formula, data=PEOPLE, family="binary"))
    checks = {check.name: check for check in model_checks(weak.draws)}
    failed = checks["Reliability of variability()"]
    assert not failed.passed
    assert f"a reliability of {failed.value:.2f}" in failed.advice
    assert checks["Reliability of level()"].passed
    assert not checks["Events for each term"].passed


@pytest.mark.slow
def test_a_users_prior_on_the_effects_is_used():
    prior = {"family": "Normal", "mu": [0.01, 0.05], "sigma": 1e-4}
    found = short_run(outcome_model("age + level()", priors={"effect": prior}), target_accept=0.9).effects()
    assert_allclose(found["estimate"], prior["mu"], atol=1e-4)
    assert_allclose(found["sd"], 1e-4, rtol=0.25)


@pytest.mark.slow
def test_pymcs_own_sampler_agrees(model):
    other = outcome_model("age + level()")
    other.idata = pm.sample(
        500, tune=300, chains=2, cores=1, random_seed=1, progressbar=False, model=other.pymc_model
    )
    found, expected = other.effects(), model.effects()
    assert (abs(found["estimate"] - expected["estimate"]) < 0.3 * expected["sd"]).all()
    assert az.loo(other.idata).elpd == pytest.approx(az.loo(model.idata).elpd, abs=1)
    assert other.checks()["name"].tolist() == model.checks()["name"].tolist()
    again = pm.compute_log_likelihood(
        other.idata, model=other.pymc_model, extend_inferencedata=False, progressbar=False
    )
    assert_allclose(again["outcome"], other.idata["log_likelihood"]["outcome"])


@pytest.fixture(scope="module")
def study():
    """People differ in their tilt from morning to evening, and that alone bears on the outcome."""
    rng = np.random.default_rng(1)
    table, people = studies.diary(studies.Design(people=100, days=5, noise_sd=0.8, tilt_sd=2.5), rng)
    return table, people.join(studies.outcomes(0.5 * people["tilt"].to_numpy(), rng))


def sampled_diary(table):
    return short_run(sb.ScoreModel(quietly(sb.fit, table, **studies.COLUMNS, progressbar=False)))


@pytest.mark.slow
def test_a_curve_finds_its_weight_function_and_compare_prefers_it(study):
    diaries = sampled_diary(study[0])
    models = {
        right: short_run(sb.OutcomeModel(diaries, f"gaussian ~ {right}", data=study[1]))
        for right in ("curve()", "level()", "1")
    }
    compared = az.compare({right: own.idata for right, own in models.items()})
    assert compared.index[0] == "curve()"
    # The outcome is 0.5·tilt, which is the average of 6·u times the curve, for u from −1/2 to 1/2.
    weights = models["curve()"].weight_curve([10, 15, 20])
    errors = weights.mean(DRAWS) - 6 * (weights["position"] - 15) / 14
    assert (abs(errors) < 3 * weights.std(DRAWS)).all()
    assert (weights[..., 2] > weights[..., 0]).mean() > 0.99
    row = models["curve()"].effects().iloc[0]
    assert abs(row["estimate"]) < 3 * row["sd"]


@pytest.mark.slow
def test_other_units_and_origins_change_only_the_effects_unit(study):
    table, people = study
    formula, found = "gaussian ~ age + level() + I(level(18, 22) - level(8, 12)) + variability()", []
    for unit, origin, of_outcome in ((1, 0, 1), (1e-3, 500, 1e4)):
        diaries = sampled_diary(table.assign(y=origin + unit * table["y"]))
        data = people.assign(gaussian=of_outcome * (people["gaussian"] + origin), age=people["age"] + origin)
        model = short_run(sb.OutcomeModel(diaries, formula, data=data), draws=1000)
        effects = model.effects()
        found.append(effects[["estimate", "sd"]].mul([1, unit, unit, 1], axis=0) / of_outcome)
    assert (abs(found[1]["estimate"] - found[0]["estimate"]) < 0.2 * found[0]["sd"]).all()
    assert_allclose(found[1]["sd"], found[0]["sd"], rtol=0.15)


def test_a_single_level_diary_has_outcomes():
    table = TABLE.drop(columns=["entry", "day"])
    diaries = pinned(quietly(sb.ScoreModel, quietly(fit_of, table, visit=None, time=None)), 2)
    model = with_one_draw(sb.OutcomeModel(diaries, "gaussian ~ level()", data=PEOPLE))
    means = table.groupby("id")["y"].mean()
    assert abs(np.corrcoef(model.predict(PEOPLE).values.ravel(), means)[0, 1]) > 0.9
