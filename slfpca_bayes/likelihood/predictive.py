"""The law of some answers, as an equal mixture over draws."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from slfpca_bayes.arrays import Floats
from slfpca_bayes.families.family import Family, Unknowns

_ANSWERS_FOR_SD = 1000
_BISECTIONS = 20


@dataclass(frozen=True)
class Predictive:
    """Each draw gives each of n latent values a normal law. The arrays are (D, n), on the working scale."""

    family: Family
    at: Unknowns
    mean: Floats
    variance: Floats
    noise: Floats

    def estimate(self) -> Floats:
        return self.family.in_answers(self.family.mean(self.at, self.mean, self.variance, self.noise).mean(0))

    def sample(self, rng: np.random.Generator) -> Floats:
        """One answer a draw, each independent of the others."""
        return self.family.draw(self.at, rng.normal(self.mean, np.sqrt(self.variance)), self.noise, rng)

    def _noisy_sd(self) -> Floats:
        variance = self.variance + self.family.noise_variance(self.at, self.noise)
        return np.sqrt(variance.mean(0) + self.mean.var(0))

    def sd(self, rng: np.random.Generator) -> Floats:
        """Of the answer. It is simulated where the answer is not linear in the latent value."""
        if self.family.is_linear:
            return self.family.unit * self._noisy_sd()
        return np.concatenate([self.sample(rng) for _ in range(1 + _ANSWERS_FOR_SD // len(self.mean))]).std(0)

    def below(self, noisy: Floats) -> Floats:
        """The chance that each noisy value lies below ``noisy``, which may differ by draw."""
        return self.family.below(noisy, self.at, self.mean, self.variance, self.noise)

    def at_most(self, answers: Floats) -> Floats:
        """The chance that each row's answer is at most each of ``answers``, (answers, n)."""
        return np.array([self.below(top[:, None]) for top in self.family.noisy_range(answers, self.at)[1].T])

    def quantile(self, share: float) -> Floats:
        """The answer at the noisy value's quantile, which is sought outwards from a normal law's."""
        sd = self._noisy_sd()
        guess = self.mean.mean(0) + special.ndtri(share) * sd
        low, high = guess - 0.1 * sd, guess + 0.1 * sd
        while (is_over := self.below(low) >= share).any():
            low = np.where(is_over, 3 * low - 2 * guess, low)
        while (is_under := self.below(high) < share).any():
            high = np.where(is_under, 3 * high - 2 * guess, high)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_under = self.below(middle) < share
            low, high = np.where(is_under, middle, low), np.where(is_under, high, middle)
        return self.family.answer((low + high)[None] / 2, self.at.averaged().as_draws())[0]

    def log_mass(self, answers: Floats) -> Floats:
        """By draw: a log probability for a category or a bound, and else a log density in the user's unit."""
        coded = self.family.coded(answers, "the table")
        tilted = self.family.tilted(
            coded, self.at, self.mean, self.variance, self.noise, np.ones(len(answers))
        )
        return tilted.log_mass + self.family.log_jacobian(coded)

    def normal_scores(self, answers: Floats, rng: np.random.Generator) -> Floats:
        """Φ⁻¹ of each answer's place in its law. Within a cell that is random, so the result is normal."""
        low, high = map(self.below, self.family.noisy_range(answers, self.at))
        return special.ndtri(np.clip(low + rng.uniform(size=len(low)) * (high - low), 1e-15, 1 - 1e-15))
