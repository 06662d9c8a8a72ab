"""Paths of a set length leave the density as it is, however many are refused."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from slfpca_bayes.mcmc import hmc
from slfpca_bayes.progress import silent
from tests.mcmc.test_run import assert_mean, standard


def banana(z):
    """The log of a gamma variable, and a normal one about its square."""
    rest = z[1] - z[0] ** 2 / 2
    return 2 * z[0] - np.exp(z[0]) - 2 * rest**2, np.array([2 - np.exp(z[0]) + 4 * rest * z[0], -4 * rest])


def uniforms(points):
    first, second = np.moveaxis(points, -1, 0)
    return special.gammainc(2, np.exp(first)), special.ndtr(2 * second - first**2)


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(hmc.Path(0.5, 3, 0.0), marks=pytest.mark.slow),
        hmc.Path(0.45, 2, 0.7),
        pytest.param(hmc.Path(0.5, 1, 0.95), marks=pytest.mark.slow),
    ],
)
def test_exact_draws_stay_exact(path):
    rng = np.random.default_rng(0)
    first = np.log(rng.gamma(2, size=4000))
    starts = np.column_stack([first, rng.normal(first**2 / 2, 0.5)])
    chains = [hmc.run(banana, start, silent, 6, path, seed) for seed, start in enumerate(starts)]
    points, steps = np.array([c.points for c in chains]), np.array([c.statistics["n_steps"] for c in chains])
    stayed = (points[:, 1:] == points[:, :-1]).all(2)
    went_on = (steps[:, 1:] > path.steps) & ~stayed
    assert stayed.sum() > 500 and went_on.sum() > 500  # every branch is at work
    for values in uniforms(points[:, -1]):
        assert stats.kstest(values, "uniform").pvalue > 1e-4
    energy, lp = (np.array([c.statistics[name][-1] for c in chains]) for name in ("energy", "lp"))
    assert stats.kstest(energy + lp, "expon").pvalue > 1e-4
    assert stats.ks_2samp(lp, banana(starts.T)[0]).pvalue > 1e-4


@pytest.mark.slow
def test_long_chains_from_one_point_reach_both_tails():
    chains = [hmc.run(banana, np.zeros(2), silent, 3000, hmc.Path(0.25, 6, 0.5), seed) for seed in range(4)]
    for values in uniforms(np.array([chain.points for chain in chains])):
        for share in (0.025, 0.5, 0.975):
            assert_mean(1.0 * (values < share), share)


def test_a_standard_normal_is_followed_exactly():
    found = hmc.run(standard, np.ones(50), silent, 20, hmc.Path(0.8, 2, 0.3), 0)
    assert_allclose(found.statistics["acceptance_rate"], 1)
    assert_array_equal(found.statistics["n_steps"], 2)
    assert_array_equal(found.gradients, -found.points)
    assert_allclose(found.statistics["lp"], -(found.points**2).sum(1) / 2)


@pytest.mark.parametrize("steps", [2, 3, 6])
def test_corrected_ends_halve_the_refusals_of_equal_steps(steps):
    rng, sd, step = np.random.default_rng(0), np.linspace(0.7, 1.4, 100), 1.5 / steps

    def wide(z):
        return -((z / sd) ** 2).sum(-1) / 2, -z / sd**2

    z, momentum = sd * rng.standard_normal((2000, 100)), rng.standard_normal((2000, 100))
    found = hmc.run(wide, z[0], silent, 2000, hmc.Path(step, steps, 0.0), 0)
    before = (momentum**2).sum(1) / 2 - wide(z)[0]
    for _ in range(steps):
        turned = np.exp(-1j * step) * (z + 1j * (momentum + step / 2 * (z - z / sd**2)))
        z = turned.real
        momentum = turned.imag + step / 2 * (z - z / sd**2)
    errors = (momentum**2).sum(1) / 2 - wide(z)[0] - before
    assert 0 < np.mean(found.statistics["n_steps"] > steps) < np.mean(1 - np.exp(-errors.clip(0))) / 2


@pytest.mark.parametrize("beyond", [np.nan, -np.inf, np.inf, -1e4])
def test_a_path_that_breaks_down_is_refused_and_flagged(beyond):
    def walled(z):
        return (beyond, 0 * z) if z[0] > 1 else standard(z)

    found = hmc.run(walled, np.zeros(1), silent, 200, hmc.Path(0.4, 4, 0.5), 0)
    stayed = np.diff(found.points[:, 0], prepend=0) == 0
    assert found.points.max() <= 1 and stayed.any()
    assert_array_equal(found.statistics["diverging"], stayed)
