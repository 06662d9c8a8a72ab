"""Posterior or prior draws as the Gaussian core's matrices."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy import optimize

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.errors import DataError
from slfpca_bayes.estimators.components import metric_root
from slfpca_bayes.gaussian.likelihood import Parameters
from slfpca_bayes.model.anchor import Anchor
from slfpca_bayes.model.parts import Parts
from slfpca_bayes.model.structure import Structure


@dataclass(frozen=True)
class Draws:
    """D draws, with the chains laid end to end."""

    structure: Structure
    values: dict[str, Floats]  # the model's parameters by name, in the user's units
    chain: np.ndarray  # the two coordinates
    draw: np.ndarray

    @classmethod
    def from_dataset(cls, structure: Structure, dataset: xr.Dataset) -> Self:
        names = [*structure.defaults, *["subject_noise_sd"] * (structure.noise == "subject")]
        if missing := [name for name in names if name not in dataset]:
            raise DataError(f"these draws are not from this model: they lack {', '.join(missing)}")
        arrays = {name: dataset[name].transpose("chain", "draw", ...).values for name in names}
        values = {name: array.reshape(-1, *array.shape[2:]) for name, array in arrays.items()}
        return cls(structure, values, dataset["chain"].values, dataset["draw"].values)

    def __len__(self) -> int:
        return len(self.chain) * len(self.draw)

    def thinned(self, most: int) -> Self:
        """About ``most`` draws or fewer, evenly spaced within each chain."""
        step = -(-len(self) // max(most, len(self.chain)))
        if step == 1:
            return self
        index = np.arange(len(self)).reshape(len(self.chain), -1)[:, ::step].ravel()
        return type(self)(
            self.structure, {n: v[index] for n, v in self.values.items()}, self.chain, self.draw[::step]
        )

    def labelled(
        self, array: np.ndarray, dims: tuple[str, ...], coords: dict[str, Any], name: str
    ) -> xr.DataArray:
        shaped = array.reshape(len(self.chain), len(self.draw), *array.shape[1:])
        return xr.DataArray(
            shaped, {"chain": self.chain, "draw": self.draw} | coords, ("chain", "draw", *dims), name
        )

    def _each(self, array: Floats) -> Floats:
        return np.broadcast_to(array, (len(self), *array.shape[-2:]))

    def core(self, anchor: Anchor, slope: bool) -> tuple[Parts, Parameters]:
        parts = Parts.assemble(self.values, anchor, self.structure.fit.schema.value_unit)
        columns = [parts.mean, *parts.effect_columns("subject", slope), *parts.effect_columns("visit", slope)]
        subject, visit = (
            parts.vectors[level] @ parts.roots[level] if len(components) else self._each(components.vectors)
            for level, components in anchor.components.items()
        )
        return parts, Parameters(
            np.concatenate([*map(self._each, columns)], axis=2), subject, visit, parts.noise
        )

    @cached_property
    def _in_splines(self) -> tuple[Parts, Parameters]:
        return self.core(self.structure.anchor, self.structure.slope)

    @property
    def parts(self) -> Parts:
        return self._in_splines[0]

    @property
    def parameters(self) -> Parameters:
        """For `Structure.visits`: every fitted subject's noise, and the covariates in the mean."""
        return self._in_splines[1]

    @cached_property
    def reference(self) -> Parameters:
        """One central set of parameters. Loadings can be averaged, since the anchor fixes their signs."""
        return Parameters(*(array.mean(0) for array in vars(self.parameters).values()))

    def noise_of(self, subjects: Ints) -> Floats:
        """σ² of fitted subjects, (D, subjects)."""
        return self.parts.noise[:, subjects if self.structure.noise == "subject" else 0 * subjects]

    def noise_population(self) -> tuple[Floats, Floats]:
        """The mean and sd of subjects' working log noise sd."""
        return np.log(self.values["noise_sd"] / self.structure.fit.schema.value_unit), self.values[
            "noise_spread"
        ]

    def score_covariance(self, level: str) -> Floats:
        """Σ + ΓᵀCov(x)Γ: the covariance of a level's scores, covariates included, (D, k, k)."""
        total = self.parts.roots[level] @ self.parts.roots[level].mT
        if level in self.parts.effects:
            x, effects = self.structure.regressors.designs[level].matrix, self.parts.effects[level]
            total = total + effects.mT @ (x.T @ x / len(x)) @ effects
        return total

    def eigen(self, level: str) -> tuple[Floats, Floats]:
        """Eigenvalues (D, k) and eigenfunctions (D, c or 2c, k), matched and sign-aligned to the fit's."""
        vectors = self._each(self.parts.vectors[level])
        whitened = metric_root(vectors.shape[1], self.structure.fit.visits.size) @ vectors
        root = np.linalg.cholesky(whitened.mT @ whitened)
        values, rotation = np.linalg.eigh(root.mT @ self.score_covariance(level) @ root)
        cosines = np.linalg.solve(root.mT, rotation)  # with the fit's eigenfunctions, as Φ̂ᵀGΦ = I
        order = np.array([optimize.linear_sum_assignment(c, maximize=True)[1] for c in cosines**2])
        cosines = np.take_along_axis(cosines, order[:, None], axis=2)
        cosines *= np.copysign(1, np.diagonal(cosines, axis1=1, axis2=2))[:, None]
        return np.take_along_axis(values, order, axis=1), vectors @ cosines
