"""From draws of latent curves to what is reported: themselves, expected answers, or possible answers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slfpca_bayes.arguments import check_choice
from slfpca_bayes.arrays import Floats
from slfpca_bayes.families.expectation import expected_answer
from slfpca_bayes.families.predictive import with_noise
from slfpca_bayes.model.noise import noise_variance
from slfpca_bayes.posterior import variation
from slfpca_bayes.posterior.draws import Draws

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)


def along(covariance: Floats, left: Floats, right: Floats) -> Floats:
    """aᵀΘb (D, n) for the rows a of ``left`` and b of ``right``."""
    return (
        covariance.reshape(len(covariance), -1) @ (left[:, :, None] * right[:, None]).reshape(len(left), -1).T
    )


def population_answer(
    draws: Draws, latent: Floats, variance: Floats | float, factor: Floats | float = 1.0
) -> Floats:
    """The expected answer over subjects' noise levels too, where their σ² is multiplied by ``factor``."""
    structure, at = draws.structure, draws.parameters
    if structure.noise != "subject":
        return expected_answer(structure.family, at, latent, variance, at.noise * factor)
    center, spread = draws.noise_population()
    noises = (noise_variance(center + node * spread, structure.noise_floor[-1])[:, None] for node in _NODES)
    answers = [expected_answer(structure.family, at, latent, variance, noise * factor) for noise in noises]
    return np.tensordot(_WEIGHTS / _WEIGHTS.sum(), answers, 1)


@dataclass(frozen=True)
class Response:
    draws: Draws
    level: str
    scale: str = "response"
    noise: bool = False

    def __post_init__(self) -> None:
        check_choice("scale", self.scale, ("response", "latent"))

    @property
    def is_latent(self) -> bool:
        """Whether the result, apart from any noise, is the latent value in the user's unit."""
        return self.scale == "latent" or self.draws.structure.family.is_linear

    @cached_property
    def _below(self) -> dict[str, Floats]:
        levels = {"population": ("subject", "visit"), "subject": ("visit",)}[self.level]
        return {level: variation.covariance(self.draws, level, as_in_fit=False) for level in levels}

    def _variance_below(self, basis: Floats, time: Floats | float) -> Floats | float:
        if self.level == "visit":
            return 0.0
        design = self.draws.structure.design
        at = basis[:, : design.splines]
        variance = along(self._below["visit"], at, at)
        if self.level == "population":
            wide = np.hstack([at * np.reshape(time, (-1, 1)) ** power for power in range(design.powers)])
            variance += along(self._below["subject"], wide, wide) + self._of_rows[:, None]
        return np.maximum(variance, 0.0)

    @cached_property
    def _of_rows(self) -> Floats:
        return variation.row_variance(self.draws)

    def __call__(
        self, latent: Floats, noise: Floats, basis: Floats, time: Floats | float, rng: np.random.Generator
    ) -> Floats:
        """For working ``latent`` values (D, n) at the points of ``basis``, whose noise has this σ²."""
        family, at = self.draws.structure.family, self.draws.parameters
        if self.noise:
            noisy = with_noise(at, latent, noise, rng)
            return family.latent(noisy) if self.scale == "latent" else family.answer(noisy, at.edges)
        if self.is_latent:
            return family.latent(latent)
        variance = self._variance_below(basis, time)
        if self.level == "population":
            return population_answer(self.draws, latent, variance)
        return expected_answer(family, at, latent, variance, noise)
