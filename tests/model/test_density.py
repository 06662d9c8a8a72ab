"""`pymc_model` against the dense normal, and its priors against those that it states."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import slfpca_bayes as sb
from tests.model.graphs import Graph
from tests.pinned import TABLE, diary_fit, full_model
from tests.reference.literal_diary import Literal

MODELS = {
    "every term": full_model,
    "fixed": lambda: sb.ScoreModel(diary_fit(), "age + weekend", eigenfunctions="fixed", noise="shared"),
    "the paper's": lambda: sb.ScoreModel(diary_fit(), eigenfunctions="fixed", noise="shared"),
}


def test_the_diary_has_what_the_tests_rely_on():
    visits, structure = TABLE.drop_duplicates(["id", "entry"]), full_model().structure
    assert visits.duplicated(["id", "day"]).any() and visits.groupby("id").size().min() == 1
    assert visits.sort_values("day").groupby("id")["day"].diff().max() > 3
    assert TABLE.groupby(["id", "entry"]).size().min() == 1
    assert all(structure.remainder(level).names for level in ("subject", "visit"))
    assert structure.design.slope_names == ["weekend", "within(stress)", "coffee"]


@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_and_its_gradient_are_the_dense_normals(name):
    model = MODELS[name]()
    graph, rng = Graph(model), np.random.default_rng(1)
    x = graph.near_start(0.3)
    terms, slopes = graph.density(x)
    literal = Literal(model, TABLE, graph.point(x))
    assert_allclose(terms, [literal.log_density(rows) for _, rows in TABLE.groupby("id")], rtol=1e-8)

    some = TABLE.sort_values("id")
    for k, variable in enumerate(model.pymc_model.free_RVs):
        step = 1e-4 * rng.normal(size=x[k].shape)
        up, down = (
            Literal(model, TABLE, graph.point([*x[:k], x[k] + move, *x[k + 1 :]])).log_density(some)
            for move in (step, -step)
        )
        assert np.vdot(slopes[k], step) == pytest.approx((up - down) / 2, rel=1e-4, abs=1e-8), variable.name


def test_score_effects_are_the_curves_coordinates_along_the_eigenfunctions():
    model, grid = full_model(), np.linspace(8, 22, 1401)
    graph, found = Graph(model), model.fit.to_dataset(grid[::7])
    point, at = graph.point(graph.near_start(0.3)), Literal(model, TABLE, found).splines
    curves = point["effect_spline"].values @ at(TABLE.iloc[[0] * 201].assign(hour=grid[::7])).T
    center, unit = found["time_center"].item(), found["time_unit"].item()

    def along(name, curve):
        return np.trapezoid(found[name].values * curve, dx=1 / 200)

    arm, age, by_day, weekend, product = curves
    trend = center * along("phi0", by_day) + unit * along("phi1", by_day)
    assert_allclose(point["subject_effect"], [along("phi0", arm), along("phi0", age), trend], atol=2e-3)
    assert_allclose(point["visit_effect"], [along("psi", weekend), along("psi", product)], atol=2e-3)


@pytest.fixture(scope="module")
def prior():
    """The sampler's coordinates depend on the data; the prior that they imply must not."""
    priors = {"noise_spread": pm.Gamma.dist(4, 10), "noise_sd": sb.Prior("HalfNormal", sigma=9)}
    model = sb.ScoreModel(diary_fit(), "age", priors=priors)
    return model, model.sample_prior_predictive(400, random_seed=1)["prior"]


def assert_follows(values, law="norm"):
    assert stats.kstest(np.ravel(values), law).pvalue > 1e-4


def test_personal_noise_has_the_stated_log_normal_prior(prior):
    model, draws = prior
    assert_follows(np.log(draws["subject_noise_sd"] / draws["noise_sd"]) / draws["noise_spread"])
    assert_follows(draws["noise_spread"], stats.gamma(4, scale=0.1).cdf)
    assert "Gamma(alpha=4, beta=10)" in repr(model)
    assert model.idata["prior_predictive"]["value"].shape == (1, 400, len(TABLE))


def test_normal_priors_are_as_stated_and_a_curves_second_differences_are_independent(prior):
    model, draws = prior
    for name in ("mean_shape", "mean_bend", "effect_line", "subject_shape", "visit_coupling"):
        stated = model.priors[name].parameters
        assert_follows((draws[name].values - stated["mu"]) / stated["sigma"])
    effects = model.structure.effects
    broad = effects.written(np.einsum("cdkp,kps->cdks", draws["effect_line"], effects.broad), None)[0]
    wiggle = draws["effect_spline"] - model.structure.family.unit * broad
    bends = (wiggle.diff("spline", 2) / draws["effect_wiggle_sd"]).values[0, :, 0]
    assert_follows(bends / bends.std())
    assert np.abs(np.cov(bends.T / bends.std()) - np.eye(4)).max() < 5 * np.sqrt(2 / 400)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"noise_sdd": sb.Prior("HalfNormal", sigma=1)}, "no prior called 'noise_sdd'.*'noise_sd'"),
        ({"noise_sd": sb.Prior("Normal", sigma=1)}, "cannot have a Normal prior"),
        ({"subject_sd": sb.Prior("HalfNormal", sigma=[1, 2, 3, 4, 5])}, "shape"),
        ({"noise_sd": 1.0}, "must be like sb.Prior"),
    ],
)
def test_bad_priors_are_refused(priors, message):
    with pytest.raises(sb.DataError, match=message):
        sb.ScoreModel(diary_fit(), priors=priors)


@pytest.mark.parametrize("name", ["subject_effect", "visit_effect"])
def test_a_users_prior_on_score_effects_acts_on_the_curves(name):
    """With all the coordinates held at 3, the curves that the likelihood sees must have them."""
    level, formulas = name.removesuffix("_effect"), {"subject_formula": "age", "visit_formula": "weekend"}
    model = sb.ScoreModel(diary_fit(), **formulas, priors={name: sb.Prior("Normal", mu=3, sigma=1e-6)})
    draws, found = model.sample_prior_predictive(3, random_seed=1)["prior"], diary_fit().to_dataset(201)
    at = Literal(model, TABLE, found).splines(TABLE.iloc[[0] * 201].assign(hour=found["position"].values))
    age, trend, weekend = (draws["effect_spline"].values[0] @ at.T).swapaxes(0, 1)[:, :, None]
    products = {
        "subject": age * found["phi0"].values + trend * found["phi1"].values,
        "visit": weekend * found["psi"].values,
    }
    assert draws[name].shape == (1, 3, 1, 2)
    assert_allclose(np.trapezoid(products[level], dx=1 / 200), 3, atol=0.02)
