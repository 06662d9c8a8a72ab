"""The chains on posteriors that are known, and the rules that lengthen and stop them."""

import threading

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from arviz_stats.base import array_stats
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import slfpca_bayes as sb
from slfpca_bayes import progress
from slfpca_bayes.arrays import limited_threads
from slfpca_bayes.sampler.chains import Chains
from slfpca_bayes.sampler.correction import corrected
from slfpca_bayes.sampler.density import Density
from slfpca_bayes.sampler.rhat import rhat
from slfpca_bayes.sampler.run import MOST_DRAWS, Sampler
from slfpca_bayes.sampler.whitening import Whitening, whiten


def standard(z):
    return -z @ z / 2, -z


def unwhitened(size):
    return Whitening(np.zeros(size), np.arange(size), slice(0, 0), np.eye(size), np.zeros(0))


def sampler_for(density, tune=None, **settings):
    rng, exact = np.random.default_rng(0), tune is not None
    return Sampler(density, {}, rng, False, chains=4, tune=tune or 100, is_tune_exact=exact, **settings)


def assert_mean(draws, expected):
    draws = np.moveaxis(draws, (0, 1), (-2, -1))
    assert (np.abs(draws.mean((-2, -1)) - expected) < 4.5 * array_stats.mcse(draws)).all()


@pytest.fixture(scope="module")
def skewed():
    with pm.Model() as model:
        scale = pm.Gamma("scale", [3, 8], 2)
        pm.Normal("x", 5 * pt.log(scale).sum(), 1, shape=3)
    return Density(model, {"scale": (np.zeros(2), np.ones(2)), "x": (np.zeros(3), np.ones(3))}, "x")


@pytest.mark.parametrize("settings", [{}, {"tune": 30}, {"target_accept": 0.9}, {"adaptation": "low_rank"}])
def test_the_draws_have_the_known_moments_and_tails(skewed, settings):
    sampler = sampler_for(skewed, **settings)
    sampler.draw(700)
    sampler.draw(700)
    posterior, shape = sampler.posterior(), np.array([3, 8])
    scale = posterior["scale"].values
    assert scale.shape == (4, 1400, 2)
    assert_mean(scale, shape / 2)
    assert_mean((scale - shape / 2) ** 2, shape / 4)
    assert_mean(1.0 * (special.gammainc(shape, 2 * scale) < 0.05), 0.05)
    assert_mean((posterior["x"].values - 5 * np.log(scale).sum(-1, keepdims=True)) ** 2, 1)


def test_a_normal_posterior_takes_three_gradients_a_draw_and_little_else():
    rng, calls = np.random.default_rng(0), []
    root = np.eye(40) + rng.normal(size=(40, 40)) / 10

    def density(x):
        calls.append(1)
        return -np.sum((root @ (x - 7)) ** 2) / 2, -root.T @ root @ (x - 7)

    whitening = whiten(density, np.zeros(40), np.ones(40), slice(0, 0))
    assert len(calls) < 60  # one Hessian
    chains = Chains(density, whitening, 4, rng, {})
    stretch = chains.draw(250, progress.silent)
    assert len(calls) < 3 * 1000 + 100
    for draws in (stretch.points, stretch.points**2):
        assert array_stats.ess(np.moveaxis(draws, -1, 0)).min() > 400


@pytest.mark.parametrize("tune", [10, 11, 47, 100, 333])
def test_a_given_tune_is_the_number_of_draws_of_tuning(skewed, tune, monkeypatch):
    counts, run = [], Chains._run
    monkeypatch.setattr(Chains, "_run", lambda self, _, *a, **k: run(self, counts.append, *a, **k))
    sampler = sampler_for(skewed, tune)
    sampler.draw(5)
    assert sum(counts) == 4 * (tune + 5) and sampler.posterior().attrs["tuning_steps"] == tune


def test_chains_go_on_from_where_they_stopped():
    chains = Chains(standard, unwhitened(30), 3, np.random.default_rng(0), {"maxdepth": 1})
    chains.step = 0.01
    first, later = chains.draw(5, progress.silent).points, chains.draw(5, progress.silent)
    second = later.points
    assert_array_equal(later.gradients, -second)
    assert_allclose(second[:, 0], first[:, -1], atol=0.06)
    assert not np.allclose(np.diff(first, axis=1), np.diff(second, axis=1), atol=1e-3)  # fresh momenta


def test_chains_are_lengthened_until_there_is_no_shortfall_and_then_only_so_far(skewed):
    seen = []

    def shortfall(posterior):
        seen.append(posterior["scale"].values)
        return 600 / posterior.sizes["draw"]

    sampler = sampler_for(skewed, target_accept=0.95)
    sampler.draw_until(shortfall)
    assert [draws.shape[1] for draws in seen] == [250, 500, 600]
    assert_allclose(seen[-1][:, :250], seen[0], rtol=1e-12)
    sampler = sampler_for(skewed, target_accept=0.95)
    sampler.draw_until(lambda posterior: 3.0)
    assert sampler.n_draws == MOST_DRAWS == sampler.statistics().sizes["draw"]


def test_divergences_that_shorter_steps_do_not_mend_are_kept():
    with pm.Model() as model:
        pm.Potential("wall", pt.switch(pm.Normal("x") < 1, 0, -np.inf))
    sampler = sampler_for(Density(model, {"x": (np.zeros(()), np.ones(()))}))
    sampler.draw_until(lambda posterior: 1.0)
    assert sampler.statistics()["diverging"].any() and sampler.posterior()["x"].max() < 1


def test_the_warm_up_whitens_variables_that_the_hessian_left_alone():
    with pm.Model() as model:
        own = pm.Normal("own", shape=5)
        pm.Normal("added", 30 * own[:2], [0.5, 200.0])
        pm.Normal("tiny", 0, 0.01)
    sampler = sampler_for(Density(model, {"own": (np.zeros(5), np.ones(5))}))
    sampler.draw(500)
    assert sampler.statistics()["n_steps"].mean() < 8
    assert_mean(sampler.posterior()["added"].values ** 2, [900.25, 40900])


def test_a_correction_finds_a_normals_covariance_and_leaves_a_right_one_alone():
    rng = np.random.default_rng(0)
    root, z = np.eye(6) + rng.normal(size=(6, 6)) / 3, rng.normal(size=(4, 30, 6))
    better, gain = corrected(unwhitened(6), 2 + z @ root.T, -z @ np.linalg.inv(root))
    assert gain > 0.9
    assert_allclose(better.center, 2, atol=0.01)
    assert_allclose(better.root @ better.root.T, root @ root.T, atol=0.05)
    assert corrected(right := unwhitened(6), z, -z)[0] is right


def test_a_seed_fixes_the_draws_on_any_number_of_threads(skewed):
    found = []
    for threads in (1, 3):
        with limited_threads(threads):
            sampler = sampler_for(skewed)
            sampler.draw(50)
        found.append(sampler.posterior()["x"])
    assert_array_equal(*found)


@pytest.mark.parametrize("error", [ZeroDivisionError, sb.DataError])
def test_an_error_in_one_chain_is_raised_as_it_is_and_ends_the_others(error):
    calls = []

    def density(z):
        calls.append(1)
        if len(calls) == 100:
            raise error("from the density")
        return standard(z)

    with pytest.raises(error, match=r"^from the density"), limited_threads(2):
        Chains(density, unwhitened(3), 4, np.random.default_rng(0), {}).draw(5000, progress.silent)
    assert len(calls) < 110 and not any("slfpca_chain" in t.name for t in threading.enumerate())


@pytest.mark.parametrize("settings", [{"max_depth": 3}, {"maxdepth": "deep"}, {"seed": 1}])
def test_a_keyword_that_nutpie_does_not_take_is_refused(skewed, settings):
    with pytest.raises(sb.DataError, match="nutpie"):
        sampler_for(skewed, **settings).draw(10)


def test_rhat_is_arvizs():
    rng = np.random.default_rng(0)
    draws = rng.standard_t(2, size=(900, 3, 101)) * rng.uniform(1, 2, (900, 3, 1)) + rng.normal(
        size=(900, 3, 1)
    )
    draws[::2] = draws[::2].round()
    assert_allclose(rhat(draws), array_stats.rhat(draws), rtol=1e-10)
    draws[0, 0, 0], draws[1] = np.nan, np.arange(3)[:, None]
    assert (rhat(draws)[:2] > 100).all()


def test_a_long_run_writes_how_long_is_left_where_there_is_no_terminal(monkeypatch, capsys):
    clock = iter([0, 5, 40, 41])
    monkeypatch.setattr(progress, "monotonic", lambda: next(clock))
    with progress.progress("Sampling", 10, True) as advance:
        for _ in range(3):
            advance(1)
    assert capsys.readouterr().err == "Sampling: 20%, about 0:02:40 left\n"
