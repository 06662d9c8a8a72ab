"""The score model on a circle."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from tests.clock.rhythms import COLUMNS, rhythms
from tests.clock.test_period import AT_THE_JOIN, jumps
from tests.conftest import short_run

TABLE, TRUTH = rhythms(later=2.0, peak=-1.0)
PEOPLE = pd.DataFrame({"id": [0, 1, "new"], "day": 1, "arm": ["a", "b", "a"]})


@pytest.fixture(scope="module")
def model():
    fit = sb.fit(TABLE, **COLUMNS, time="day", period=24, mean="linear", progressbar=False)
    return short_run(sb.ScoreModel(fit, "arm + busy"))


def test_every_draw_of_the_mean_of_people_and_of_their_effects_closes(model):
    closed = [
        model.mean_curve(positions=AT_THE_JOIN),
        model.contrast({"arm": ("b", "a")}, positions=AT_THE_JOIN),
        model.trajectories(PEOPLE, level="subject", positions=AT_THE_JOIN, random_seed=1),
    ]
    assert max(jumps(draws).max() for draws in closed) < 1e-2
    assert jumps(model.contrast({"busy": (1, 0)}, positions=AT_THE_JOIN))[0] > 0.1
    assert jumps(model.trajectories(PEOPLE[:2], positions=AT_THE_JOIN, random_seed=1))[0] > 0.1


def test_a_shift_of_phase_is_found(model):
    hours = np.arange(24.0)
    curves = TRUTH.of_people(hours)
    draws = model.contrast({"arm": ("b", "a")}, positions=hours)
    truth = curves[1::2].mean(0) - curves[::2].mean(0)
    error = draws.mean(("chain", "draw")).values - truth
    assert np.std(error) < 0.25 * np.std(truth)


def test_the_model_is_saved_and_its_predictions_wrap(model, tmp_path):
    model.save(tmp_path / "model.nc")
    rows = TABLE[:20]
    later = sb.load(tmp_path / "model.nc").predict(rows.assign(hour=rows["hour"] - 24), random_seed=1)
    assert_allclose(later, model.predict(rows, random_seed=1), atol=1e-6)


def test_a_peak_at_midnight_has_an_interval_that_crosses_it(model):
    found = sb.features(model.mean_curve(positions=241)).set_index("feature")
    peak = found.loc["highest_at"]
    midnight = 24 * round(peak["estimate"] / 24)
    assert midnight - 1 < peak["lower"] < midnight < peak["upper"] < midnight + 1
    assert found.loc["rise", "sd"] == 0


def test_peoples_features_follow_their_own(model):
    people = pd.DataFrame({"id": np.arange(40), "day": 2})
    draws = model.trajectories(people, level="subject", random_seed=1)
    found = sb.features(draws, names=["highest_at", "area"])
    assert found["curve_subject"].tolist() == np.repeat(np.arange(40), 2).tolist()
    peak, area = found[::2], found[1::2]
    assert np.std((peak["estimate"] - TRUTH.peak + 12) % 24 - 12) < 0.6 * np.std(TRUTH.peak)
    assert np.corrcoef(area["estimate"], TRUTH.of_people(np.arange(24.0)).sum(1))[0, 1] > 0.9


def test_a_ratio_is_that_of_the_mean_curves(model):
    def total(curves):
        return sum(curves.sel(position=part).integrate("position") for part in (slice(22, 24), slice(0, 6)))

    means = {
        (arm, busy): model.mean_curve({"arm": arm, "busy": busy}, positions=25)
        for arm in "ab"
        for busy in (0, 1)
    }
    one = model.contrast({"arm": ("b", "a")}, at={"busy": 0}, positions=25, ratio=True)
    assert_allclose(one, means["b", 0] / means["a", 0])
    two = model.contrast({"arm": ("b", "a"), "busy": (1, 0)}, positions=25, ratio=True)
    totals = {corner: total(curves) for corner, curves in means.items()}
    first = totals["b", 0] / totals["a", 0]
    for draws, expected in ((one, first), (two, totals["b", 1] / totals["a", 1] / first)):
        found = sb.features(draws, window=(22, 6)).iloc[0]
        assert_allclose([found["estimate"], found["prob_positive"]], [expected.mean(), (expected > 1).mean()])


def test_a_ratio_of_means_that_are_not_positive_is_refused(model):
    with pytest.raises(sb.DataError, match="needs positive means, and with busy = 1000"):
        model.contrast({"busy": (1000, 0)}, ratio=True)


def test_alerts_and_levels_take_a_window_across_midnight(model):
    day, night = TABLE[["id", "day"]][:1], [22, 23, 24, 1, 2]
    draws = model.trajectories(day, positions=night, random_seed=1)
    threshold = float(draws.max("position").median())
    chance = model.probability(
        day, above=threshold, window=(22, 2), positions=np.arange(1, 25), random_seed=1
    )
    assert float(chance[0]) == 0.5
    whole, *parts = model.traits(["level(22, 2)", "level(22, 24)", "level(0, 2)"]).transpose("trait", ...)
    assert_allclose(whole, np.mean(parts, axis=0), atol=0.01)


ANSWERS = {
    "student": lambda y, rng: y,
    "binary": lambda y, rng: 1 * (y > 6),
    "ordinal": lambda y, rng: y.round().clip(4, 8),
    "lognormal": lambda y, rng: np.exp(y / 2),
    "gamma": lambda y, rng: np.exp(y / 2),
    "poisson": lambda y, rng: rng.poisson(np.exp(y / 2 - 2)),
    "negative_binomial": lambda y, rng: rng.poisson(rng.gamma(4, np.exp(y / 2) / 4)),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::slfpca_bayes.errors.SlfpcaWarning")
@pytest.mark.parametrize("family", ANSWERS)
def test_every_family_keeps_the_period(family):
    """The log-link ones refit, since only `ScoreModel` names them."""
    table = TABLE.assign(y=ANSWERS[family](TABLE["y"], np.random.default_rng(0)))
    fit = sb.fit(table, **COLUMNS, period=24, progressbar=False)
    model = short_run(sb.ScoreModel(fit, "arm", family=family), draws=50, tune=20)
    options = {"positions": AT_THE_JOIN, "scale": "latent"}
    assert jumps(model.contrast({"arm": ("b", "a")}, **options)).max() < 1e-2
    assert jumps(model.trajectories(PEOPLE, level="subject", **options)).max() < 1e-2
    peak = sb.features(model.mean_curve(), names="highest_at").iloc[0]
    assert abs((peak["estimate"] + 12) % 24 - 12) < 1 and peak["sd"] < 1


@pytest.mark.slow
def test_groups_curves_and_an_outcomes_weights_close():
    table = TABLE.assign(site=TABLE["id"] // 4, score=TRUTH.height[TABLE["id"]])
    fit = sb.fit(table, **COLUMNS, period=24, n_basis=8, progressbar=False)
    model = short_run(sb.ScoreModel(fit, "arm + (1 + arm | site)"))
    outcome = short_run(sb.OutcomeModel(model, "score ~ curve()"))
    closed = [
        model.group_curves("site", positions=AT_THE_JOIN),
        model.trajectories(PEOPLE.assign(site=[0, 0, 99]), level="subject", positions=AT_THE_JOIN),
        outcome.weight_curve(AT_THE_JOIN),
    ]
    assert max(jumps(draws).max() for draws in closed) < 1e-2
    assert all(draws["position"].attrs["period"] == 24 for draws in closed)


def test_a_table_of_covariates_wraps_as_the_rows_do():
    beyond = TABLE.assign(hour=TABLE["hour"] + 24 * TABLE["day"], x=np.sin(np.arange(len(TABLE))))
    fit = sb.fit(beyond.drop(columns="x"), **COLUMNS, period=24, progressbar=False)
    model = sb.ScoreModel(fit, "x", covariates=beyond[["id", "day", "hour", "x"]][::-1])
    assert_allclose(model.structure.regressors.fitted.row[:, 0], beyond["x"])
