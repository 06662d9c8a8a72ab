"""Each log-link family's law against SciPy's distributions, integrated on a fine grid."""

import numpy as np
import pytest
from scipy import special, stats

from slfpca_bayes.families.family import Unknowns
from slfpca_bayes.families.gamma import Gamma
from slfpca_bayes.families.lognormal import Lognormal
from slfpca_bayes.families.negative_binomial import NegativeBinomial
from slfpca_bayes.families.poisson import Poisson
from slfpca_bayes.likelihood.predictive import Predictive

CENTER, UNIT, TYPICAL = 0.4, 1.7, 20.0
GRID = np.linspace(-9, 9, 6001)[:, None]


def literal(name, mean, sigma, power):
    if name == "poisson":
        return stats.poisson(mean)
    if name == "gamma":
        return stats.gamma(sigma**-2, scale=mean * sigma**2)
    variance = mean + (sigma * TYPICAL) ** 2 * (mean / TYPICAL) ** (1 + power)
    return stats.nbinom(mean**2 / (variance - mean), mean / variance)


def unknowns(family, power, draws=1):
    own = family.unknowns({"dispersion_power": np.array(power)}, np)
    return Unknowns(*np.zeros((3, 1, 1)), np.ones(1), **own).repeated(draws)


class Case:
    """Rows with means from 0.1 to 1,000, and latent sds from 0.05 to 1.5, in order of that."""

    def __init__(self, kind, sigma, power):
        rng = np.random.default_rng(0)
        self.family = kind(CENTER, UNIT, TYPICAL)
        self.sigma, self.power = sigma, power
        self.log_mean = rng.uniform(np.log(0.1), np.log(1000), 48)
        self.sd = np.geomspace(0.05, 1.5, 48)
        means = np.exp(rng.normal(self.log_mean, self.sd))
        self.answers = literal(kind.name, means, sigma, power).rvs(random_state=rng).astype(float)
        mean, variance = (self.log_mean[None] - CENTER) / UNIT, (self.sd[None] / UNIT) ** 2
        noise = np.full((1, 48), (sigma / UNIT) ** 2)
        self.law = Predictive(self.family, unknowns(self.family, power), mean, variance, noise)
        self.f = self.log_mean + self.sd * GRID

    def log_joint(self, sigma, power):
        law = literal(self.family.name, np.exp(self.f), sigma, power)
        log_density = law.logpdf if self.family.name == "gamma" else law.logpmf
        return log_density(self.answers) + special.log_softmax(-(GRID**2) / 2)

    def log_mass(self, sigma, power):
        return special.logsumexp(self.log_joint(sigma, power), axis=0)


@pytest.fixture(
    scope="module",
    params=[
        (Poisson, 1.0, 0.0),
        (Gamma, 0.2, 0.0),
        (Gamma, 1.2, 0.0),
        (NegativeBinomial, 0.05, 0.5),
        (NegativeBinomial, 0.7, 1.0),
        (NegativeBinomial, 1.5, 0.1),
    ],
    ids=lambda param: f"{param[0].name}-{param[1]}",
)
def case(request):
    return Case(*request.param)


def test_tilted_moments_and_their_derivatives(case):
    law, sigma, power = case.law, case.sigma, case.power
    coded = case.family.coded(case.answers, "the table")
    tilted = case.family.tilted(coded, law.at, law.mean, law.variance, law.noise, np.ones(48))
    weights = special.softmax(case.log_joint(sigma, power), axis=0)
    mean = (weights * case.f).sum(0)
    variance = (weights * (case.f - mean) ** 2).sum(0)

    np.testing.assert_allclose(law.log_mass(case.answers)[0], case.log_mass(sigma, power), atol=1e-3)
    found = case.family.latent(law.mean + law.variance * tilted.slope)[0]
    np.testing.assert_allclose((found - mean) / np.sqrt(variance), 0, atol=2e-3)
    found = UNIT**2 * (law.variance - law.variance**2 * tilted.curvature)[0]
    np.testing.assert_allclose(found, variance, rtol=5e-3)
    step = 1e-3
    by_noise = case.log_mass(sigma * np.exp(step / 2), power) - case.log_mass(sigma / np.exp(step / 2), power)
    np.testing.assert_allclose(tilted.by_log_noise[0], by_noise / step / 2, atol=2e-3)
    by_power = case.log_mass(sigma, power + step) - case.log_mass(sigma, power - step)
    assert tilted.by_own["power"].sum() == pytest.approx(by_power.sum() / step / 2, abs=0.02)


def test_the_distribution_function(case):
    given = literal(case.family.name, np.exp(case.f), case.sigma, case.power).cdf(case.answers)
    expected = special.softmax(-(GRID[:, 0] ** 2) / 2) @ given
    found = case.law.below(case.family.noisy_range(case.answers, case.law.at)[1])
    np.testing.assert_allclose(found, expected, atol=2e-3)


@pytest.mark.parametrize("share", [1e-4, 0.025, 0.975, 1 - 1e-4])
def test_quantiles_reach_far_into_the_tails(case, share):
    found = case.law.quantile(share)
    law = literal(case.family.name, np.exp(case.f[::10]), case.sigma, case.power)
    weights = special.softmax(-(GRID[::10, 0] ** 2) / 2)
    under, over = (weights @ law.cdf(found - step) for step in (case.family.is_whole, 0))
    assert (special.ndtri(under) < special.ndtri(share) + 0.03).all()
    assert (special.ndtri(over) > special.ndtri(share) - 0.03).all()


def test_draws_have_the_mean_and_the_variance(case):
    family, at = case.family, unknowns(case.family, case.power, 40_000)
    means = np.array([0.3, 20.0, 500.0])
    latent = np.tile((np.log(means) - CENTER) / UNIT, (40_000, 1))
    drawn = family.draw(at, latent, case.law.noise[:, :3], np.random.default_rng(1))
    law = literal(family.name, means, case.sigma, case.power)
    np.testing.assert_allclose((drawn.mean(0) - means) / law.std(), 0, atol=4 / 200)
    np.testing.assert_allclose(np.mean(drawn <= means, axis=0), law.cdf(means), atol=0.01)


def test_draws_that_differ_in_their_noise_are_pooled_without_harm():
    rng = np.random.default_rng(2)
    family = Gamma(0.0, 1.0, 1.0)
    mean, sigma = rng.normal(0, 0.1, (400, 1)), 0.4 * np.exp(rng.normal(0, 0.3, (400, 1)))
    law = Predictive(family, unknowns(family, 0.0, 400), mean, np.full((400, 1), 0.04), sigma**2)
    drawn = np.concatenate([law.sample(rng) for _ in range(250)])
    for share in (0.025, 0.975):
        assert np.mean(drawn < law.quantile(share)) == pytest.approx(share, abs=0.003)


@pytest.mark.parametrize("bounds", [(None, None), (1.5, None), (1.5, 6.0)])
def test_a_lognormal_mean_is_of_the_answers_as_recorded(bounds):
    family = Lognormal(CENTER, UNIT, 0.1, bounds)
    at = unknowns(family, 0.0)
    mean, variance, noise = np.array([[-0.3, 0.2, 0.9]]), 0.05, np.full((1, 3), 0.1)
    values = np.exp(CENTER + UNIT * (mean + np.sqrt(0.15) * np.linspace(-9, 9, 200_001)[:, None]))
    low, high = bounds[0] or -1.0, bounds[1] or np.inf
    values = np.where(values < low + 0.05, low, np.where(values > high - 0.05, high, values))
    expected = special.softmax(-(np.linspace(-9, 9, 200_001) ** 2) / 2) @ values
    np.testing.assert_allclose(family.mean(at, mean, variance, noise)[0], expected, rtol=1e-4)


def test_the_noise_of_the_icc_is_the_trigamma_variance():
    at, noise = unknowns(Poisson(CENTER, UNIT, 2.0), 0.5), np.array([[(0.5 / UNIT) ** 2]])
    for kind, argument in ((Poisson, 2.0), (Gamma, 4.0), (NegativeBinomial, 1 / (1 / 2 + 1 / 4))):
        found = UNIT**2 * kind(CENTER, UNIT, 2.0).noise_variance(at, noise).item()
        assert found == pytest.approx(special.polygamma(1, argument))
