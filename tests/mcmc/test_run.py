"""The chains on posteriors that are known, and the rules that lengthen and stop them."""

import threading

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import slfpca_bayes as sb
from slfpca_bayes import progress
from slfpca_bayes.arrays import limited_threads
from slfpca_bayes.checks.sampling import sampler_checks
from slfpca_bayes.inference.run import plain_target, posterior_of, sample_stats_of
from slfpca_bayes.mcmc.chains import Chains
from slfpca_bayes.mcmc.change import changed
from slfpca_bayes.mcmc.correction import corrected
from slfpca_bayes.mcmc.path_length import autocorrelation_time
from slfpca_bayes.mcmc.rhat import rhat
from slfpca_bayes.mcmc.run import MOST_DRAWS, Sampler
from slfpca_bayes.mcmc.warp import Warp, fitted
from slfpca_bayes.mcmc.whitening import Whitening, whiten
from slfpca_bayes.tape.density import Density

NO_LOCALS = np.zeros(0, dtype=np.int64)


def standard(z):
    return -z @ z / 2, -z


def unwhitened(size):
    return Whitening(np.zeros(size), np.arange(size), NO_LOCALS, np.eye(size), np.zeros(0))


class Labelled(Sampler):
    def posterior(self):
        return posterior_of(self, self._target.density, {})

    def statistics(self):
        return sample_stats_of(self)


def sampler_for(density, tune=None, changes=(), **settings):
    target = plain_target(density)._replace(changes=changes)
    tuning = {"tune": tune or 100, "is_tune_exact": tune is not None}
    return Labelled(target, np.random.default_rng(0), False, chains=4, **tuning, **settings)


def assert_mean(draws, expected):
    draws = np.moveaxis(draws, (0, 1), (-2, -1))
    assert (np.abs(draws.mean((-2, -1)) - expected) < 4.5 * array_stats.mcse(draws)).all()


@pytest.fixture(scope="module")
def skewed():
    with pm.Model() as model:
        scale = pm.Gamma("scale", [3, 8], 2)
        pm.Normal("x", 5 * pt.log(scale).sum(), 1, shape=3)
    return Density(model, {"scale": (np.zeros(2), np.ones(2)), "x": (np.zeros(3), np.ones(3))}, "x")


@pytest.mark.parametrize(
    "settings",
    [
        {},
        pytest.param({"tune": 30}, marks=pytest.mark.slow),
        pytest.param({"target_accept": 0.9}, marks=pytest.mark.slow),
        {"adaptation": "low_rank"},
    ],
)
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


def test_a_normal_posterior_takes_two_gradients_a_draw_and_little_else():
    rng, calls = np.random.default_rng(0), []
    root = np.eye(40) + rng.normal(size=(40, 40)) / 10

    def density(x):
        calls.append(1)
        return -np.sum((root @ (x - 7)) ** 2) / 2, -root.T @ root @ (x - 7)

    whitening = whiten(density, np.zeros(40), np.ones(40), NO_LOCALS)
    assert len(calls) < 60  # one Hessian
    chains = Chains(density, whitening, 4, rng, {})
    segment = chains.draw(250, progress.silent)
    assert len(calls) < 2 * 1000 + 100
    white = (segment.points - 7) @ root.T
    for draws in (white, white**2):
        assert array_stats.ess(np.moveaxis(draws, -1, 0)).min() > 400


def test_a_step_out_of_the_support_is_taken_back_without_a_warning():
    outside = []

    def density(x):  # flat at the start, so the first steps overshoot the mode at zero
        outside.append((x > 0.5).any())
        return (-np.inf, np.full(2, -np.inf)) if outside[-1] else (np.sum(x - np.exp(x)), 1 - np.exp(x))

    whitening = whiten(density, np.full(2, -4.0), np.ones(2), NO_LOCALS)
    assert any(outside)
    assert_allclose(whitening.center, 0, atol=0.1)


@pytest.mark.parametrize("tune", [10, 11, 47, 100, 333])
def test_a_given_tune_is_the_number_of_draws_of_tuning(skewed, tune, monkeypatch):
    counts, run = [], Chains._run
    monkeypatch.setattr(Chains, "_run", lambda self, sampler, _, *a: run(self, sampler, counts.append, *a))
    sampler = sampler_for(skewed, tune)
    sampler.draw(5)
    assert sum(counts) == 4 * (tune + 5) and sampler.posterior().attrs["tuning_steps"] == tune


def test_chains_go_on_from_where_they_stopped():
    chains = Chains(standard, unwhitened(30), 3, np.random.default_rng(0), {"maxdepth": 1})
    chains.step.size = 0.01
    first, later = chains.draw(5, progress.silent).points, chains.draw(5, progress.silent)
    second = later.points
    assert_array_equal(later.gradients, -second)
    assert_allclose(second[:, 0], first[:, -1], atol=0.06)
    assert not np.allclose(np.diff(first, axis=1), np.diff(second, axis=1), atol=1e-3)  # fresh momenta


def test_chains_are_lengthened_until_there_is_no_shortfall(skewed):
    seen = []

    def shortfall():
        seen.append(sampler.posterior()["scale"].values)
        return 700 / sampler.n_draws

    sampler = sampler_for(skewed, target_accept=0.95)
    sampler.draw_until(shortfall)
    assert [draws.shape[1] for draws in seen] == [250, 450, 600, 700]
    assert_allclose(seen[-1][:, :250], seen[0], rtol=1e-12)


@pytest.mark.slow
def test_chains_stop_at_the_most_draws(skewed):
    sampler = sampler_for(skewed, target_accept=0.95)
    sampler.draw_until(lambda: 3.0)
    assert sampler.n_draws == MOST_DRAWS == sampler.statistics().sizes["draw"]


def test_divergences_that_shorter_steps_do_not_mend_are_kept():
    with pm.Model() as model:
        pm.Potential("wall", pt.switch(pm.Normal("x") < 1, 0, -np.inf))
    sampler = sampler_for(Density(model, {"x": (np.zeros(()), np.ones(()))}))
    sampler.draw_until(lambda: 1.0)
    assert sampler.statistics()["diverging"].any() and sampler.posterior()["x"].max() < 1


@pytest.mark.parametrize(("count", "passes"), [(1, True), (20, False)])
def test_divergences_before_a_restart_stay_in_the_checks(count, passes, monkeypatch):
    with pm.Model() as model:
        pm.Normal("x", shape=3)
    sampler, draw = sampler_for(Density(model, {"x": (np.zeros(3), np.ones(3))})), Chains.draw

    def diverging_once(*arguments):
        monkeypatch.undo()
        segment = draw(*arguments)
        segment.statistics["diverging"][0, :count] = True
        return segment

    monkeypatch.setattr(Chains, "draw", diverging_once)
    sampler.draw_until(lambda: 1.0)
    idata = xr.DataTree.from_dict({"posterior": sampler.posterior(), "sample_stats": sampler.statistics()})
    *_, kept, before = sampler_checks(idata)
    assert (kept.value, before.value, before.target, before.passed) == (0, count, "at most 4", passes)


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
    root, z = np.eye(6) + rng.normal(size=(6, 6)) / 3, rng.normal(size=(120, 6))
    better, gain = corrected(unwhitened(6), 2 + z @ root.T, -z @ np.linalg.inv(root))
    assert gain > 0.9
    assert_allclose(better.center, 2, atol=0.01)
    assert_allclose(better.root @ better.root.T, root @ root.T, atol=0.05)
    assert corrected(right := unwhitened(6), z, -z)[0] is right


def test_a_warped_density_is_the_same_distribution_and_has_its_own_gradient():
    warp = Warp(np.array([1]), *np.array([[0.3], [0.7], [-0.8], [1.4], [0.2]]))
    grid, step = np.linspace(-60, 20, 8001), np.array([0, 1e-6])
    density, points = changed(standard, warp), np.column_stack([0 * grid, grid])
    values, gradients = map(np.array, zip(*map(density, points), strict=True))
    x = warp.point(points)
    moments = [np.trapezoid(np.exp(values) * x[:, 1] ** k, grid) / np.sqrt(2 * np.pi) for k in range(3)]
    assert_allclose(moments, [1, 0, 1], atol=1e-8)
    for y, gradient in zip(points[::500], gradients[::500], strict=True):
        assert (density(y + step)[0] - density(y - step)[0]) / 2e-6 == pytest.approx(gradient[1], abs=1e-5)
    assert_allclose(warp.warped(x, -x), (points, gradients), atol=1e-10)
    assert_allclose(warp.unwarped(points, gradients), (x, -x), atol=1e-10)


def test_a_warp_straightens_a_skewed_coordinate_and_leaves_a_normal_one_alone():
    rng = np.random.default_rng(0)
    seen, fresh = np.stack([np.log(rng.gamma(2, size=(2, 400))), rng.normal(size=(2, 400))], axis=2)

    def gradient(x):
        return np.column_stack([2 - np.exp(x[:, 0]), -x[:, 1]])

    whitening = corrected(unwhitened(2), seen, gradient(seen))[0]

    def divergence(warp):
        y, slope = warp.warped(fresh, gradient(fresh))
        return np.mean((whitening.coordinates(y) + whitening.whitened(slope)) ** 2)

    warp = fitted(Warp.none(), whitening, seen, gradient(seen))
    assert divergence(warp) < divergence(Warp.none()) / 5
    assert abs(warp.bend[1]) < 0.05


def test_the_log_density_that_is_reported_is_the_models_under_any_warp(skewed):
    sampler = sampler_for(skewed)
    sampler.draw(20)
    posterior = sampler.posterior().isel(chain=0)
    points = np.hstack([np.log(posterior["scale"]), posterior["x"]])
    assert len(sampler._chains.warp.index)
    assert_allclose(sampler.statistics()["lp"][0], [skewed(x)[0] for x in points], rtol=1e-9)


@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_autocorrelation_time_finds_one_slow_parameter_among_hundreds(correlation):
    points = np.random.default_rng(0).normal(size=(4, 500, 300))
    for k in range(1, 500):
        points[:, k, 0] = correlation * points[:, k - 1, 0] + np.sqrt(1 - correlation**2) * points[:, k, 0]
    assert autocorrelation_time(points) < 2.5 if not correlation else 12 < autocorrelation_time(points) < 26


def test_chains_in_separate_modes_are_not_taken_for_slow():
    points = np.random.default_rng(0).normal(size=(4, 200, 30))
    points[:2, :, 0] += 20
    assert autocorrelation_time(points) < 2.5 and rhat(np.moveaxis(points, -1, 0))[0] > 1.5


def test_paths_are_lengthened_for_a_slow_parameter_and_not_otherwise():
    def density(x):
        return -(x[1:] @ x[1:] + (x[0] / 8) ** 2) / 2, -x * np.append(1 / 64, np.ones(29))

    slow, white = (Chains(f, unwhitened(30), 4, np.random.default_rng(0), {}) for f in (density, standard))
    before = slow.draw(500, progress.silent).points[..., 0]
    for chains in slow, white, slow:
        chains.length.adapt(chains.draw(200, progress.silent).points, 0.0)
    assert white.draw(10, progress.silent).statistics["n_steps"].max() == 2
    draws = slow.draw(500, progress.silent).points[..., 0]
    assert array_stats.ess(draws) > 15 * array_stats.ess(before)  # so it gains for each gradient too
    assert_mean(draws**2, 64)


def test_the_momentum_persists_for_a_parameter_that_is_somewhat_slow():
    def density(x):
        return -(x[1:] @ x[1:] + (x[0] / 2) ** 2) / 2, -x * np.append(1 / 4, np.ones(29))

    chains = Chains(density, unwhitened(30), 4, np.random.default_rng(0), {})
    before = chains.draw(1000, progress.silent)
    chains.length.adapt(before.points, 0.0)
    after = chains.draw(1000, progress.silent)
    assert after.statistics["n_steps"].mean() < 1.1 * before.statistics["n_steps"].mean()
    memory = [np.mean(x.points[:, 3:, 0] * x.points[:, :-3, 0]) / 4 for x in (before, after)]
    assert memory[0] > 0.2 and memory[1] < 0  # it swings through, and no longer wanders
    assert_mean(after.points[..., 0] ** 2, 4)


def test_either_sampler_is_named_and_gives_the_same_statistics(skewed):
    own, nuts = sampler_for(skewed), sampler_for(skewed, target_accept=0.9)
    for sampler, name in ((own, "slfpca_bayes"), (nuts, "nutpie")):
        sampler.draw(10)
        assert sampler.posterior().attrs["inference_library"] == name
    assert dict(own.statistics().dtypes) == dict(nuts.statistics().dtypes)


def test_a_direction_that_is_flat_only_at_the_mode_is_not_taken_for_wide():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]

    def density(x):
        y = x @ turn
        return -(y[0] ** 4) / 4 - y[1:] @ y[1:] / 2, -turn @ np.append(y[0] ** 3, y[1:])

    sd = np.linalg.norm(turn.T @ whiten(density, np.zeros(20), np.ones(20), NO_LOCALS).root, axis=1)
    assert 0.4 < sd[0] < 3 and np.abs(sd[1:] - 1).max() < 0.2  # the first is 0.82


@pytest.mark.slow
def test_draws_made_while_the_tuning_goes_on_have_the_known_moments(skewed, monkeypatch):
    monkeypatch.setattr("slfpca_bayes.mcmc.run._BRISK", 0)
    sampler, shape = sampler_for(skewed), np.array([3, 8])
    sampler.draw_until(lambda: 2.0)
    scale = sampler.posterior()["scale"].values
    assert_mean(scale, shape / 2)
    assert_mean(1.0 * (special.gammainc(shape, 2 * scale) < 0.05), 0.05)


def test_a_seed_fixes_the_draws_on_any_number_of_threads(skewed):
    found = []
    for threads in (1, 3):
        with limited_threads(threads):
            sampler = sampler_for(skewed)
            sampler.draw(50)
        found.append(sampler.posterior()["x"])
    assert_array_equal(*found)


@pytest.mark.parametrize("settings", [{}, {"maxdepth": 3}])
@pytest.mark.parametrize("error", [ZeroDivisionError, sb.DataError])
def test_an_error_in_one_chain_is_raised_as_it_is_and_ends_the_others(error, settings):
    calls = []

    def density(z):
        calls.append(1)
        if len(calls) == 100:
            raise error("from the density")
        return standard(z)

    with pytest.raises(error, match=r"^from the density"), limited_threads(2):
        Chains(density, unwhitened(3), 4, np.random.default_rng(0), settings).draw(5000, progress.silent)
    assert len(calls) < 110 and not any("slfpca_chain" in t.name for t in threading.enumerate())


@pytest.mark.parametrize("settings", [{"max_depth": 3}, {"maxdepth": "deep"}, {"seed": 1}])
def test_a_keyword_that_nutpie_does_not_take_is_refused(skewed, settings):
    with pytest.raises(sb.DataError, match="nutpie"):
        sampler_for(skewed, **settings).draw(10)


def test_rhat_is_arvizs():
    rng = np.random.default_rng(0)
    draws = rng.standard_t(2, size=(900, 3, 101)) * rng.uniform(1, 2, (900, 3, 1))
    draws += rng.normal(size=(900, 3, 1))
    draws[::2] = draws[::2].round()
    assert_allclose(rhat(draws), array_stats.rhat(draws), rtol=1e-10)
    draws[0, 0, 0], draws[1] = np.nan, np.arange(3)[:, None]
    assert (rhat(draws)[:2] > 100).all()


def test_each_segment_says_how_many_draws_may_be_needed(skewed, monkeypatch):
    titles = []
    monkeypatch.setattr(
        "slfpca_bayes.mcmc.run.progress",
        lambda title, *_: titles.append(title) or progress.progress(title, None, False),
    )
    sampler = sampler_for(skewed, target_accept=0.95)
    sampler.draw_until(lambda: 700 / sampler.n_draws)
    assert titles[3] == "Sampling to draw 450, of perhaps 700" and titles[-1] == "Sampling to draw 700"


def test_a_long_run_writes_how_long_is_left_where_there_is_no_terminal(monkeypatch, capsys):
    clock = iter([0, 5, 40, 41])
    monkeypatch.setattr(progress, "monotonic", lambda: next(clock))
    with progress.progress("Sampling", 10, True) as advance:
        for _ in range(3):
            advance(1)
    assert capsys.readouterr().err == "Sampling: 20%, about 0:02:40 left\n"
