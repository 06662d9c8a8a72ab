from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import slfpca_bayes as sb
from slfpca_bayes.experiments.diary_calibration import Judge
from slfpca_bayes.experiments.oracle import Oracle, reml_penalty, true_covariance
from slfpca_bayes.experiments.scenarios import SCENARIOS


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_true_covariance_whitens_each_scenario(name):
    study = sb.simulate(SCENARIOS[name].design, n_subjects=300, n_visits=8, random_seed=1)
    truth, process, rows = study.truth, study.truth.process, study.truth.rows
    s = process.unit(rows.position)
    mean = process.mean(s, process.working(truth.time[rows.curve]))
    mean += sum(rows.terms[term] * effect.curve(s) for term, effect in process.effects.items())
    residual, forms = truth.latent_values() - mean, []
    for subject in range(300):
        own = np.flatnonzero(truth.subject[rows.curve] == subject)
        variances, vectors = np.linalg.eigh(true_covariance(truth, own))
        squares = (residual[own] @ vectors) ** 2 / variances
        forms.append([squares.mean(), squares[-6:].mean()])  # all directions, and those of the scores
    assert (abs(np.mean(forms, 0) - 1) < 4 * np.std(forms, 0) / np.sqrt(300)).all()


def test_least_squares_is_that_of_statsmodels():
    from statsmodels.regression.linear_model import GLS

    study = sb.simulate("trial", n_subjects=8, n_visits=14, family="gaussian", random_seed=1)
    regression, owner = Oracle(study), study.table["id"].to_numpy()
    blocks = [true_covariance(study.truth, np.flatnonzero(owner == k)) for k in range(1, 9)]
    design = regression.design(study.table)
    wanted = GLS(study.table["cheerful"].to_numpy(), design, linalg.block_diag(*blocks)).fit()
    free, _ = regression.estimates()
    assert_allclose(design @ free.mean, wanted.fittedvalues, atol=1e-5)
    assert_allclose(np.diag(free.covariance), np.diag(wanted.normalized_cov_params), rtol=1e-4)


def test_reml_maximises_the_likelihood_of_the_second_differences():
    rng, differences = np.random.default_rng(1), np.diff(np.eye(10), 2, axis=0)
    information = 50 * np.cov(rng.normal(size=(10, 40)))
    free = np.sin(np.arange(10)) + np.linalg.solve(np.linalg.cholesky(information).T, rng.normal(size=10))

    def deviance(log_weight):
        covariance = differences @ np.linalg.inv(information) @ differences.T + np.eye(8) / np.exp(log_weight)
        seen = differences @ free
        return np.linalg.slogdet(covariance)[1] + seen @ np.linalg.solve(covariance, seen)

    weight = np.exp(optimize.minimize_scalar(deviance, bounds=(-8, 8)).x)
    found = reml_penalty(information, information @ free, [slice(0, 10)])
    assert_allclose(found, weight * differences.T @ differences, rtol=2e-3)


@pytest.mark.parametrize(("name", "true"), [("drift", 0.3), ("sharp start", 0.8 * (1 - 0.75**3) + 0.005)])
def test_the_oracle_finds_each_contrast(name, true):
    scenario = SCENARIOS[name]
    quiet = replace(scenario.design.process, visit_variances=(1e-6, 1e-6))
    study = sb.simulate(replace(scenario.design, process=quiet), noise_variance=1e-4, random_seed=1)
    judge = Judge(study, scenario)
    target = judge.contrast(*next(iter(scenario.contrasts.items()))).averaged()
    assert target.truth == pytest.approx(true)
    assert judge.free.of(target.weights)[0] == pytest.approx(true, abs=0.005)
