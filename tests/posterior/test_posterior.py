"""The posterior itself: against a plain PyMC model, against simulated truth, and through ArviZ."""

import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from slfpca_bayes.checks import sampling
from tests.conftest import quiet_fit, short_run, small_study
from tests.reference.plain_pymc import plain_model


def assert_same_posterior(ours, theirs):
    """Means and sds within five Monte Carlo standard errors."""
    for method, statistic in (("mean", np.mean), ("sd", np.std)):
        error = np.hypot(
            *(az.mcse(draws.rename("x").to_dataset(), method=method)["x"].values for draws in (ours, theirs))
        )
        assert (
            np.abs(statistic(ours.values, axis=(0, 1)) - statistic(theirs.values, axis=(0, 1))) < 5 * error
        ).all()


@pytest.mark.slow
def test_the_posterior_is_that_of_a_plain_model_that_samples_every_score():
    study = small_study("longitudinal")
    fit = quiet_fit(study)
    model = short_run(sb.ScoreModel(fit, eigenfunctions="fixed", noise="shared"), draws=1500)
    with plain_model(fit, study.table):
        plain = pm.sample(1500, tune=500, chains=2, cores=1, random_seed=1, progressbar=False)["posterior"]
    for name in ("noise_sd", "subject_sd", "visit_sd", "subject_coupling", "visit_coupling", "subject_score"):
        assert_same_posterior(model.idata["posterior"][name], plain[name])
    assert_same_posterior(model.scores("visit"), plain["visit_score"])


@pytest.mark.slow
def test_pymc_itself_can_sample_the_model_and_hand_back_its_draws():
    fit = quiet_fit(small_study("single-level"))
    ours, theirs = (sb.ScoreModel(fit, eigenfunctions="fixed", noise="shared") for _ in range(2))
    theirs.idata = pm.sample(
        500, tune=300, chains=2, cores=1, random_seed=1, progressbar=False, model=theirs.pymc_model
    )
    assert_same_posterior(
        short_run(ours, draws=500).idata["posterior"]["subject_eigenvalue"],
        theirs.idata["posterior"]["subject_eigenvalue"],
    )


def test_arviz_works_on_the_result_as_it_is(sampled):
    study, model = sampled
    posterior = model.idata["posterior"]
    assert posterior["subject_score"].dims == ("chain", "draw", "subject", "subject_component")
    assert posterior["subject"].values.tolist() == study.table["subject"].unique().tolist()
    assert "subject_eigenvalue[1]" in az.summary(model.idata, var_names=["subject_eigenvalue"]).index
    assert float(az.rhat(model.idata)["noise_sd"]) < 1.05
    az.plot_trace(model.idata, var_names=["noise_sd"])
    az.plot_energy(model.idata)
    plt.close("all")


def test_a_seed_fixes_the_draws_on_any_number_of_cores(sampled):
    again = short_run(sb.ScoreModel(sampled[1].fit), cores=2)
    assert again.idata["posterior"].to_dataset().equals(sampled[1].idata["posterior"].to_dataset())


@pytest.mark.slow
def test_leave_one_out_prefers_the_model_that_made_the_data():
    study = sb.simulate("covariates", n_subjects=50, n_visits=12, noise_spread=0.4, random_seed=1)
    fit = quiet_fit(study)
    models = {
        "true": sb.ScoreModel(fit, visit_formula="z"),
        "no covariate": sb.ScoreModel(fit),
        "one noise": sb.ScoreModel(fit, visit_formula="z", noise="shared"),
    }
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # a stray Pareto k
        table = az.compare({name: short_run(model).idata for name, model in models.items()})
        by_row = az.loo(models["true"].compute_log_likelihood("row"))
    assert table.index[0] == "true" and (table["elpd_diff"].abs().iloc[1:] > 2 * table["dse"].iloc[1:]).all()
    assert by_row.n_data_points == len(study.table)
    noise = models["true"].idata["posterior"]["subject_noise_sd"].mean(("chain", "draw"))
    assert np.corrcoef(noise, study.truth.noise_sd)[0, 1] > 0.9


def test_replicated_data_look_like_the_data_and_a_misfit_is_flagged(typing):
    study, model = typing
    copy = sb.ScoreModel._from_structure(model.structure)
    copy.idata = model.idata.copy()
    idata = copy.sample_posterior_predictive(random_seed=1)
    observed, replicated = idata["observed_data"]["value"], idata["posterior_predictive"]["value"]
    assert_allclose(observed, study.table.query("id <= 50")["speed"])
    assert float(replicated.std()) == pytest.approx(float(observed.std()), rel=0.02)
    assert model.checks()["passed"].iloc[4:].all()

    table = study.table.copy()
    table["speed"] += 0.3 * np.sin(table["day"] / 1.5 + table["id"]) + 0.3 * np.sin(3 * table["hours_awake"])
    table["speed"] += 3.0 * (np.arange(len(table)) % 100 == 0)
    with pytest.warns(sb.FitWarning, match="too coarse"):
        fit = quiet_fit(study, table, serial=False)
    checks = short_run(sb.ScoreModel(fit, eigenfunctions="fixed"), draws=50).checks()
    failed = " ".join(checks["advice"])
    assert "pass serial=True" in failed and "heavier tails" in failed and "larger n_basis" in failed


def test_poor_sampling_warns_and_says_what_to_do(sampled):
    with pytest.warns(sb.SamplingWarning) as caught:
        sb.ScoreModel(sampled[1].fit, eigenfunctions="fixed").sample(20, 20, 2, 1, 1, False)
    assert any("ESS" in str(warning.message) and "draws=500" in str(warning.message) for warning in caught)
    idata = sampled[1].idata.copy(deep=True)
    idata["sample_stats"]["diverging"][0, :3] = True
    idata["posterior"]["noise_sd"][0] += 1
    advice = " ".join(check.advice for check in sampling.sampler_checks(idata) if not check.passed)
    assert "3 divergences" in advice and "target_accept" in advice and "disagree on noise_sd" in advice


def test_results_before_sampling_are_refused(typing):
    with pytest.raises(sb.DataError, match=r"call model\.sample"):
        sb.ScoreModel(typing[1].fit).bands()


@pytest.mark.slow
def test_an_addition_whose_joint_mode_is_degenerate_is_sampled(typing):
    """Fifty noise levels can fit fifty outcomes exactly, so the density is unbounded as `scatter` shrinks."""
    study, model = typing[0], sb.ScoreModel(typing[1].fit, eigenfunctions="fixed")
    outcome = 4 * np.log(study.truth.noise_sd[:50] / 0.25) + np.random.default_rng(0).normal(0, 0.7, 50)
    with model.pymc_model as extended:
        mean = pm.Normal("slope", 0, 5) * pt.log(extended["subject_noise_sd"] / 0.25)
        pm.Normal("outcome", mean, pm.HalfNormal("scatter", 2), observed=outcome)
    idata = short_run(model, tune=200, maxdepth=7).idata
    slope = idata["posterior"]["slope"]
    assert abs(slope.mean() - 4) < 3 * slope.std() < 3 and idata["sample_stats"]["n_steps"].mean() < 40
