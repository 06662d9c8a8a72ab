"""Chains use single precision only while it gives the same density."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from slfpca_bayes.arrays import singles_allowed
from slfpca_bayes.inference.run import density_of
from slfpca_bayes.mcmc import single_precision
from slfpca_bayes.mcmc.chains import Chains
from slfpca_bayes.progress import silent
from tests.mcmc.test_run import assert_mean, standard, unwhitened


def chains_on(rough, step=0.4):
    """Chains on a standard normal that is ``rough`` in singles, and which of the two each call was for."""
    calls = []

    def density(z):
        calls.append(singles_allowed())
        return rough(z) if calls[-1] else standard(z)

    chains = Chains(density, unwhitened(3), 4, np.random.default_rng(0), {})
    chains.step.size = step
    return chains, calls


def test_slight_rounding_is_used_and_checking_it_costs_little():
    chains, calls = chains_on(lambda z: standard(z.astype(np.float32)))
    for _ in range(2):
        chains.draw(250, silent)
    assert 0.97 < np.mean(calls) < 1


def test_short_paths_stay_in_double_precision():
    chains, calls = chains_on(standard, step=0.8)
    chains.draw(20, silent)
    assert not any(calls)


@pytest.mark.parametrize(
    "rough",
    [
        lambda z: standard(z - 0.3),
        lambda z: (standard(z)[0] + 1.0 * (z[0] > 1), -z),
        lambda z: (np.nan, np.nan * z),
    ],
    ids=["everywhere", "in a tail", "broken"],
)
def test_draws_under_a_wrong_density_are_made_again_and_it_is_not_used_after(rough):
    (chains, calls), counts = chains_on(rough), []
    segment = chains.draw(1000, counts.append)
    assert any(calls) and sum(counts) == 4000
    assert_allclose(segment.statistics["lp"], -(segment.points**2).sum(2) / 2)
    assert_mean(segment.points, 0)
    calls.clear()
    chains.draw(10, silent)
    assert not any(calls)


@pytest.mark.parametrize(
    "family",
    ["gaussian", *(pytest.param(name, marks=pytest.mark.slow) for name in ("student", "ordinal", "binary"))],
)
@pytest.mark.parametrize(("n_visits", "is_rounded"), [(3, False), (30, True)])
def test_a_model_takes_singles_where_they_save_time(n_visits, is_rounded, family):
    study = sb.simulate("sim1", n_subjects=100, n_visits=n_visits, random_seed=1)
    values = study.table[study.columns["value"]]
    recorded = {"ordinal": values.round().clip(-2, 2), "binary": 1.0 * (values > 0)}.get(family, values)
    table = study.table.assign(**{values.name: recorded})
    fit = sb.fit(table, **study.columns, progressbar=False)
    model = sb.ScoreModel(fit, family=family)
    density = density_of(model.structure, model.pymc_model)
    value, gradient = density(density.start)
    rough, slope = single_precision.rounded(density)(density.start)
    assert (rough != value) == is_rounded
    assert rough == pytest.approx(value, abs=0.02)
    assert_allclose(slope, gradient, atol=1e-3 * np.abs(gradient).max())
    assert density(density.start)[0] == value
