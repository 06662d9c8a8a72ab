"""A few rows under a family, with their latent values integrated out on a Sobol' net."""

import numpy as np
from scipy import special, stats
from scipy.stats import qmc


class Answers:
    """The law of an answer given its latent value. ``edges`` divide ``codes``, or else ``bounds`` censor."""

    def __init__(self, df=None, codes=None, edges=None, bounds=(-np.inf, np.inf), step=0.0):
        self.noise = stats.norm() if df is None else stats.t(df)
        self.codes, self.edges, self.bounds, self.step = codes, edges, bounds, step

    def chance(self, y, latent, sd):
        """A probability for a category or a bound, and otherwise a density."""
        (low, high), law = self.bounds, self.noise
        if self.codes is not None:
            ends, k = np.array([-np.inf, *self.edges, np.inf]), list(self.codes).index(y)
            return law.cdf((ends[k + 1] - latent) / sd) - law.cdf((ends[k] - latent) / sd)
        if y <= low:
            return law.cdf((low + self.step / 2 - latent) / sd)
        return law.sf((high - self.step / 2 - latent) / sd) if y >= high else law.pdf((y - latent) / sd) / sd

    def recorded(self, noisy):
        if self.codes is not None:
            return np.asarray(self.codes)[np.searchsorted(self.edges, noisy)]
        (low, high), half = self.bounds, self.step / 2
        return np.where(noisy < low + half, low, np.where(noisy > high - half, high, noisy))

    def expected(self, latent, sd):
        """The mean answer; without categories, by the midpoint rule over the noise's quantiles."""
        if self.codes is not None:
            return sum(code * self.chance(code, latent, sd) for code in self.codes)
        noise = self.noise.ppf((np.arange(2000) + 0.5) / 2000)
        grid = np.linspace(latent.min(), latent.max(), 400)
        return np.interp(latent, grid, self.recorded(grid[:, None] + sd * noise).mean(1))


def posterior(literal, answers, known, wanted):
    """The log-likelihood of the rows ``known``; and points, with their weights, for the curves at ``wanted``.

    The net is moved, again and again, to where its weights lie.
    """
    blocks = [[literal.covariance(a, b) for b in (known, wanted)] for a in (known, wanted)]
    values, vectors = np.linalg.eigh(np.block(blocks))
    root = (vectors * np.sqrt(values.clip(0)))[:, values > 1e-10 * values[-1]][:, ::-1]
    mean, sds, size = (
        np.append(literal.mean(known), literal.mean(wanted)),
        literal.noise_sd(known),
        root.shape[1],
    )
    center, spread = np.zeros(size), np.eye(size)
    for power in (12, 12, 12, 14):
        net = special.ndtri(qmc.Sobol(size, rng=1).random_base2(power).clip(1e-12))
        z = center + net @ spread.T
        latent, weights = (
            mean + z @ root.T,
            np.exp(((net**2).sum(1) - (z**2).sum(1)) / 2) * np.linalg.det(spread),
        )
        for y, own, sd in zip(known["y"], latent.T, sds, strict=False):
            weights *= answers.chance(y, own, sd)
        center = np.average(z, 0, weights)
        spread = np.linalg.cholesky(1.2 * np.cov(z.T, aweights=weights) + 0.05 * np.eye(size))
    assert weights.sum() ** 2 / (weights @ weights) > 2000, "the net is too coarse for these rows"
    return np.log(weights.mean()), latent[:, len(known) :], weights / weights.sum()
