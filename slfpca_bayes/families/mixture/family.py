"""A family whose noisy value is the latent one plus noise, reported as it is or as its cell."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.families.family import EXACT, Coded, Family, Tilted, Unknowns
from slfpca_bayes.families.mixture.mean import Ramp, expected_answer
from slfpca_bayes.families.mixture.tilted import tilted_moments


@dataclass(frozen=True)
class MixtureFamily(Family):
    @abstractmethod
    def edges(self, values: Mapping[str, Any], xp: Any) -> Any: ...

    @abstractmethod
    def cells(self, answers: Floats, where: str) -> Ints: ...

    @abstractmethod
    def ramp(self) -> Ramp: ...

    def working(self, answers: Floats) -> Floats:
        return (answers - self.center) / self.unit

    @property
    def limits(self) -> tuple[float, float]:
        return self.ramp().limits

    def unknowns(self, values: Mapping[str, Any], xp: Any) -> dict[str, Any]:
        return super().unknowns(values, xp) | {"edges": self.edges(values, xp)}

    def coded(self, answers: Floats, where: str) -> Coded:
        return Coded(self.cells(answers, where), self.working(answers))

    def noisy_range(self, answers: Floats, at: Unknowns) -> tuple[Floats, Floats]:
        cell, value = self.coded(answers, "the table")
        edges = np.pad(at.edges, ((0, 0), (1, 1)), constant_values=((0, 0), (-np.inf, np.inf)))
        low, high = (np.where(cell == EXACT, value, edges[:, cell + side]) for side in (0, 1))
        return low, high

    def tilted(
        self, coded: Coded, at: Unknowns, mean: Floats, variance: Floats, noise: Floats, importance: Floats
    ) -> Tilted:
        return tilted_moments(coded, at, mean, variance, noise, importance)

    def mean(self, at: Unknowns, mean: Floats, variance: Floats | float, noise: Floats) -> Floats:
        return (
            self.latent(mean) if self.is_linear else expected_answer(self.ramp(), at, mean, variance, noise)
        )

    def below(self, noisy: Floats, at: Unknowns, mean: Floats, variance: Floats, noise: Floats) -> Floats:
        total, gap = np.zeros(mean.shape[1]), noisy - mean
        for weight, spread in zip(at.weights.T, at.spreads.T, strict=True):
            total += weight @ special.ndtr(gap / np.sqrt(variance + noise * spread[:, None]))
        return total / len(mean)

    def with_noise(
        self, at: Unknowns, latent: Floats, noise: Floats, rng: np.random.Generator, is_shared: bool = False
    ) -> Floats:
        shape = (len(latent), 1) if is_shared else latent.shape
        if at.weights.shape[1] > 1:
            uniform = rng.uniform(size=shape)
            component = sum(uniform > limit[:, None] for limit in at.weights.cumsum(1).T[:-1])
            noise = noise * np.take_along_axis(at.spreads, np.asarray(component), axis=1)
        return latent + np.sqrt(noise) * rng.standard_normal(shape)

    def noise_variance(self, at: Unknowns, noise: Floats) -> Floats:
        return noise * (at.weights * at.spreads).sum(1, keepdims=True)
