"""From draws of latent curves to what is reported: themselves, expected answers, or possible answers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slfpca_bayes.arguments import check_choice
from slfpca_bayes.arrays import Floats
from slfpca_bayes.posterior import variation
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.prediction.fitted_means import FittedMeans
from slfpca_bayes.prediction.population import Population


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
    def population(self) -> Population:
        return Population.of(self.draws)

    @cached_property
    def _visit_covariance(self) -> Floats:
        return variation.covariance(self.draws, "visit", as_in_fit=False)

    def _visit_variance(self, splines: Floats) -> Floats:
        """Of a visit's curve around its subject's, (D, n)."""
        return np.maximum(variation.along(self._visit_covariance, splines, splines), 0.0)

    def _population_answer(self, latent: Floats, splines: Floats, time: Floats | float) -> Floats:
        """It is costly, so points that repeat, with their exposure, are worked out once."""
        points = np.column_stack([splines, np.broadcast_to(time, len(splines)), latent[0]])
        distinct, first, index = np.unique(points, axis=0, return_index=True, return_inverse=True)
        return self.population.around(latent[:, first], distinct[:, :-2], distinct[:, -2])[:, index]

    def __call__(
        self, latent: Floats, noise: Floats, basis: Floats, time: Floats | float, rng: np.random.Generator
    ) -> Floats:
        """For working ``latent`` values (D, n) at the points of ``basis``, whose noise has this σ²."""
        family, at = self.draws.structure.family, self.draws.parameters
        if self.noise:
            noisy = family.with_noise(at, latent, noise, rng)
            return family.latent(noisy) if self.scale == "latent" else family.answer(noisy, at)
        if self.is_latent:
            return family.latent(latent)
        splines = basis[:, : self.draws.structure.design.splines]
        if self.level == "population":
            return self._population_answer(latent, splines, time)
        if self.level == "visit":
            return family.mean(at, latent, 0.0, noise)
        if family.link:
            latent = latent - FittedMeans.of(self.draws).excess(splines)
        return family.mean(at, latent, self._visit_variance(splines), noise)
