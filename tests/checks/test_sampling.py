"""Which variables the checks of mixing look at, and what `sample` does with its cores."""

import json
import threading
import warnings

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info

import slfpca_bayes as sb
from slfpca_bayes import arrays
from slfpca_bayes.checks import adequacy, sampling
from slfpca_bayes.tape.density import Density
from tests.families import cases
from tests.pinned import quietly, some_point, with_draws
from tests.report import models


def posterior_of(added=(), **sizes):
    rng = np.random.default_rng(0)
    variables = {
        name: (("chain", "draw", f"{name}_dim"), rng.normal(size=(4, 250, size)))
        for name, size in sizes.items()
    }
    return xr.Dataset(variables, attrs={sampling.ADDED: json.dumps(list(added))})


def advice(posterior):
    return " ".join(check.advice for check in sampling.mixing_checks(posterior) if not check.passed)


def test_chance_among_many_nuisance_parameters_asks_for_no_more_draws():
    posterior = posterior_of(["many"], noise_sd=1, mean_shape=500, many=500)
    for name in ("mean_shape", "many"):
        posterior[name][:, 1::2] = posterior[name].values[:, ::2]  # half as many effective draws
    assert min(check.value for check in sampling.mixing_checks(posterior)[1:3]) > 1.01
    assert sampling.shortfall(posterior) <= 1 and not advice(posterior)


@pytest.mark.parametrize("name", ["noise_sd", "mean_shape", "unheard_of", "few", "many"])
def test_one_stray_chain_in_any_variable_fails(name):
    posterior = posterior_of(["few", "many"], noise_sd=1, mean_shape=50, unheard_of=50, few=2, many=50)
    posterior[name][2, :, -1] += 1.5
    assert f"disagree on {name}" in advice(posterior) and sampling.shortfall(posterior) > 1


def test_fixed_entries_pass_but_stuck_or_undefined_ones_do_not():
    posterior = posterior_of(["few"], noise_sd=1, few=3)
    posterior["few"][..., 0] = 1.0
    assert not advice(posterior)
    for values in (np.arange(4.0)[:, None], np.nan):
        posterior["few"][..., 1] = values
        assert "disagree on few" in advice(posterior)


@pytest.mark.parametrize(
    "name",
    [
        "subject_effect_curve",
        "visit_effect_curve",
        "latent_mean",
        "slope_sd",
        "visit_correlation",
        "thresholds",
    ],
)
def test_a_slow_reported_quantity_asks_for_more_draws(name):
    posterior = posterior_of(noise_sd=1, **{name: 3})
    posterior[name][..., 1] = np.repeat(posterior[name].values[:, ::5, 1], 5, axis=1)
    assert f"{name} has an effective sample size" in advice(posterior)
    assert sampling.shortfall(posterior) > 1.5


def test_the_strict_bound_allows_for_many_entries_but_not_for_a_chain_that_is_a_little_off():
    few, many = (posterior_of(slope_sd=size) for size in (30, 300))
    assert [sampling.mixing_checks(own)[0].target for own in (few, many)] == [
        "at most 1.01",
        "at most 1.013",
    ]
    many["slope_sd"][0, :, 0] += 0.6
    assert "disagree on slope_sd" in advice(many)


def test_without_a_reported_variable_the_others_are_judged():
    posterior = posterior_of(variance_share=1, mean_shape=5)
    posterior["variance_share"][:] = 1 + 1e-16 * np.arange(4)[:, None, None]  # fixed, but for rounding
    assert not advice(posterior) and sampling.shortfall(posterior) <= 1
    posterior["mean_shape"][:] = np.repeat(posterior["mean_shape"].values[:, ::5], 5, axis=1)
    assert "mean_shape has an effective sample size" in advice(posterior)
    posterior["mean_shape"][:] = 0.0
    assert "(ESS) of 0" in advice(posterior)


def test_the_judged_quantities_are_those_that_the_results_report(diary_model):
    posterior = diary_model.idata["posterior"].to_dataset()
    means = posterior.mean(("chain", "draw"))
    table = diary_model.average_effects().query("level != 'noise'").set_index("term")
    for level in ("subject", "visit"):
        average = means[f"{level}_effect_curve"].sel(curve_part="average").to_series()
        assert_allclose(average, table.loc[average.index, "estimate"])
    assert_allclose(means["slope_sd"], table.loc[means["slope_term"].values, "slope_sd"])
    assert_allclose(means["visit_correlation"], diary_model.visit_correlation(means["visit_lag"])["estimate"])
    positions = diary_model.residuals()["position"].to_numpy()
    curve = diary_model.mean_curve(positions=positions, scale="latent").mean(("chain", "draw", "position"))
    assert_allclose(means["latent_mean"].sel(curve_part="average"), curve, rtol=0.01)


def test_the_approximation_is_checked_at_the_chains_own_sites():
    """The PyMC model's likelihood is what the chains saw, however far from its sites they went."""
    model = cases.model_of("binary")
    model = with_draws(model, [some_point(model.structure, seed) for seed in range(4)])
    sampled = model.pymc_model["subject_data"].owner.inputs[2].owner.op.likelihood
    errors = [
        sampled(at.flat())[0].sum() - model.draws.observed.settled(at).log_likelihood(at.as_draws()).sum()
        for at in map(model.draws.parameters.select, range(4))
    ]
    assert adequacy._sweep_check(model.draws).value == pytest.approx(np.std(errors), abs=0.002)
    assert np.std(errors) > 0.01


def test_a_loaded_model_has_the_checks_that_it_had(tmp_path):
    models.trial().save(tmp_path / "model.nc")
    assert_allclose(
        quietly(sb.load, tmp_path / "model.nc").checks()["value"], models.trial().checks()["value"]
    )


def test_checks_cover_the_variables_that_a_user_added(typing, tmp_path):
    model = sb.ScoreModel(typing[1].fit, eigenfunctions="fixed", noise="shared")
    with model.pymc_model:
        x = pm.Normal("two_peaks", 0, 1, shape=6)
        pm.Potential("ridge", (-20 * (x**2 - 1) ** 2).sum())
        pm.Deterministic("doubled", 2 * model.pymc_model["noise_sd"])
    with pytest.warns(sb.SamplingWarning) as caught:
        model.sample(100, 30, random_seed=1, progressbar=False, maxdepth=3)
    assert any("disagree on two_peaks" in str(warning.message) for warning in caught)
    assert json.loads(model.idata["posterior"].attrs[sampling.ADDED]) == ["two_peaks", "doubled"]
    with warnings.catch_warnings(action="ignore"):  # the file cannot keep the additions' definitions
        model.save(tmp_path / "model.nc")
        loaded = sb.load(tmp_path / "model.nc")
    assert "two_peaks" in loaded.checks().set_index("name").loc["R-hat", "advice"]


def test_one_core_means_one_thread_at_work(typing, monkeypatch):
    busy, blas, call = threading.Lock(), [], Density.__call__

    def alone(self, x):
        assert busy.acquire(blocking=False)
        if not blas:
            blas.extend(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")
        try:
            return call(self, x)
        finally:
            busy.release()

    model = sb.ScoreModel(typing[1].fit)
    monkeypatch.setenv("SLFPCA_NUM_THREADS", "4")
    monkeypatch.setattr("slfpca_bayes.gaussian.likelihood._WORK_FOR_THREADS", 0)  # as in a large study
    monkeypatch.setattr(Density, "__call__", alone)
    monkeypatch.setattr(arrays, "_pool", lambda *_: pytest.fail("the shared pool was used"))
    with warnings.catch_warnings(action="ignore", category=sb.SamplingWarning):
        model.sample(30, 10, cores=1, random_seed=1, progressbar=False)
    assert set(blas) == {1}
