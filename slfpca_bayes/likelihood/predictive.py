"""The law of some answers, as an equal mixture over draws."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from slfpca_bayes.arrays import Floats
from slfpca_bayes.families.expectation import expected_answer
from slfpca_bayes.families.family import EXACT, Family, Unknowns
from slfpca_bayes.likelihood.sites import match

_ANSWERS_FOR_SD = 1000


def with_noise(at: Unknowns, latent: Floats, noise: Floats, rng: np.random.Generator) -> Floats:
    """``latent`` values (D, n), plus noise whose σ² is ``noise``."""
    if at.weights.shape[1] > 1:
        uniform = rng.uniform(size=latent.shape)
        node = sum(uniform > limit[:, None] for limit in at.weights.cumsum(1).T[:-1])
        noise = noise * np.take_along_axis(at.spreads, np.asarray(node), axis=1)
    return rng.normal(latent, np.sqrt(noise))


@dataclass(frozen=True)
class Predictive:
    """Each draw gives each of n latent values a normal law. The arrays are (D, n), on the working scale."""

    family: Family
    at: Unknowns
    mean: Floats
    variance: Floats
    noise: Floats

    def estimate(self) -> Floats:
        expected = expected_answer(self.family, self.at, self.mean, self.variance, self.noise)
        return self.family.in_answers(expected.mean(0))

    def sample(self, rng: np.random.Generator) -> Floats:
        """One answer a draw, each independent of the others."""
        latent = rng.normal(self.mean, np.sqrt(self.variance))
        return self.family.answer(with_noise(self.at, latent, self.noise, rng), self.at.edges)

    def sd(self, rng: np.random.Generator) -> Floats:
        """Of the answer. It is simulated where the answer is not linear in the latent value."""
        if self.family.is_linear:
            noise = self.noise * (self.at.weights * self.at.spreads).sum(1, keepdims=True)
            return self.family.unit * np.sqrt((self.variance + noise).mean(0) + self.mean.var(0))
        return np.concatenate([self.sample(rng) for _ in range(1 + _ANSWERS_FOR_SD // len(self.mean))]).std(0)

    def below(self, noisy: Floats) -> Floats:
        """The chance that each noisy latent value lies below ``noisy``, which may differ by draw."""
        total, gap = np.zeros(self.mean.shape[1]), noisy - self.mean
        for weight, spread in zip(self.at.weights.T, self.at.spreads.T, strict=True):
            total += weight @ special.ndtr(gap / np.sqrt(self.variance + self.noise * spread[:, None]))
        return total / len(self.mean)

    def cell_chances(self) -> Floats:
        """(cells, n)."""
        limits = [self.below(edge[:, None]) for edge in self.at.edges.T]
        return np.diff(np.reshape(limits, (-1, self.mean.shape[1])), axis=0, prepend=0, append=1)

    def quantile(self, share: float) -> Floats:
        """The answer at the noisy latent value's quantile, which is found by bisection."""
        reach = special.ndtri(share) * np.sqrt(
            self.variance + self.noise * self.at.spreads.T[[0, -1], :, None]
        )
        low, high = (self.mean + reach).min((0, 1)), (self.mean + reach).max((0, 1))
        for _ in range(20 if self.at.weights.shape[1] == 1 else 24):
            middle = (low + high) / 2
            under = self.below(middle) < share
            low, high = np.where(under, middle, low), np.where(under, high, middle)
        return self.family.answer((low + high)[None] / 2, self.at.edges.mean(0, keepdims=True))[0]

    def log_chances(self, answers: Floats) -> Floats:
        """By draw: a log probability for a category or a bound, and else a log density in the user's unit."""
        cells, moments = self.family.cells(answers, "the table"), np.stack([self.mean, self.variance], axis=1)
        found = match(cells, self.family.working(answers), self.noise, self.at, moments, 0 * moments[:1])
        return found.log_chance - (cells == EXACT) * np.log(self.family.unit)

    def normal_scores(self, answers: Floats, rng: np.random.Generator) -> Floats:
        """Φ⁻¹ of each answer's place in its law.

        Within a cell the place is random, so the result is normal.
        """
        cells, value = self.family.cells(answers, "the table"), self.family.working(answers)
        limits = np.pad(self.at.edges, ((0, 0), (1, 1)), constant_values=((0, 0), (-np.inf, np.inf)))
        low, high = (self.below(np.where(cells == EXACT, value, limits[:, cells + side])) for side in (0, 1))
        return special.ndtri(np.clip(low + rng.uniform(size=len(low)) * (high - low), 1e-15, 1 - 1e-15))
