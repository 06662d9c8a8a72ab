"""The rank search and the correlation between visits, against simulated truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import slfpca_bayes as sb
from slfpca_bayes.estimators.refine import _Objective
from slfpca_bayes.gaussian.likelihood import log_likelihood
from tests.conftest import quiet_fit


def fits(count, **design):
    return [quiet_fit(sb.simulate("diary", **design, random_seed=seed)) for seed in range(count)]


def one_day_apart(fit):
    return fit.estimate.serial[0] * np.exp(-fit.estimate.serial[1]) if fit.estimate.serial else 0.0


@pytest.mark.parametrize("correlation", [0.6, *(pytest.param(r, marks=pytest.mark.slow) for r in (0.0, 0.9))])
def test_the_correlation_is_recovered_and_no_component_is_invented(correlation):
    found = fits(3, n_subjects=80, visit_correlation=correlation, skipped=0.15)
    assert [fit.n_components for fit in found] == [(2, 2)] * 3
    assert np.mean([*map(one_day_apart, found)]) == pytest.approx(correlation, abs=0.06)


@pytest.mark.slow
def test_in_a_short_study_the_process_does_not_lengthen_to_replace_a_subject_component():
    found = fits(6, n_subjects=60, n_visits=14, visit_correlation=0.4, skipped=0.1)
    assert [fit.n_components[0] for fit in found] == [2] * 6
    assert np.mean([*map(one_day_apart, found)]) == pytest.approx(0.4, abs=0.1)


def short_diary(seed, people=24, days=10, points=4):
    """Of the variance, 47% lies between people, and days are correlated at 0.6."""
    rng = np.random.default_rng(seed)
    i, j, _ = np.indices((people, days, points)).reshape(3, -1)
    lags = np.abs(np.subtract.outer(np.arange(days), np.arange(days)))
    daily = rng.multivariate_normal(np.zeros(days), 0.6**lags, people, method="cholesky")
    y = 8 * rng.normal(size=people)[i] + 6 * daily[i, j] + 6 * rng.normal(size=len(i))
    return pd.DataFrame({"id": i, "day": j, "hour": rng.uniform(8, 22, len(i)), "y": y})


@pytest.mark.slow
def test_in_small_studies_people_keep_their_variance_and_runs_their_length():
    columns = {"value": "y", "position": "hour", "subject": "id", "time": "day", "progressbar": False}
    found = [sb.fit(short_diary(seed), **columns) for seed in range(20)]
    shares = [float(fit.to_dataset()["variance_share"].sel(level="subject")) for fit in found]
    assert min(shares) > 0.15
    assert np.mean(shares) == pytest.approx(0.47, abs=0.07)
    serial = np.array([fit.estimate.serial[:2] for fit in found if fit.estimate.serial])
    assert np.mean(serial[:, 0] * np.exp(-3 * serial[:, 1])) == pytest.approx(0.6**3, abs=0.07)


def test_the_objective_has_the_gradient_of_its_value_under_the_persons_prior():
    fit = quiet_fit(sb.simulate("diary", n_subjects=20, n_visits=8, visit_correlation=0.7, random_seed=1))
    at = replace(fit.parameters, serial=np.array([0.7, 0.9, 0.4, 0.3]))
    objective = _Objective(fit.problem, at)
    x = objective.pack(at)
    assert objective(x)[0] < log_likelihood(fit.visits, at).sum() - 0.05
    differences = [(objective(x + step)[0] - objective(x - step)[0]) / 2e-6 for step in 1e-6 * np.eye(len(x))]
    np.testing.assert_allclose(objective(x)[1], differences, rtol=1e-4, atol=1e-4)
