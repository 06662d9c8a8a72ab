"""Posterior or prior draws as the Gaussian core's matrices."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from slfpca_bayes.arrays import Floats, Ints, slices, thread_map
from slfpca_bayes.errors import DataError
from slfpca_bayes.families.family import Unknowns
from slfpca_bayes.likelihood.observed import Observed
from slfpca_bayes.model.assembly import assemble
from slfpca_bayes.model.parameters import parameters
from slfpca_bayes.model.structure import Structure

_BATCH_FLOATS, _MOST_AT_ONCE = 3_000_000, 50


@dataclass(frozen=True)
class Draws:
    """D draws, with the chains laid end to end."""

    structure: Structure
    values: dict[str, Floats]  # the model's parameters by name, in the user's units
    chain: np.ndarray  # the two coordinates
    draw: np.ndarray
    # What is costly and belongs to a higher layer, kept by that layer's class for as long as these draws.
    cache: dict[type, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @classmethod
    def from_dataset(cls, structure: Structure, dataset: xr.Dataset) -> Self:
        names = [*parameters(structure), *["subject_noise_sd"] * (structure.noise == "subject")]
        names += ["effect_spline"] * ("effect_line" in names)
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

    def select(self, part: slice) -> Self:
        """Consecutive draws, as one chain."""
        values = {name: own[part] for name, own in self.values.items()}
        return type(self)(self.structure, values, np.zeros(1), np.arange(len(self))[part])

    def labelled(
        self, array: np.ndarray, dims: tuple[str, ...], coords: dict[str, Any], name: str
    ) -> xr.DataArray:
        if "position" in coords and (period := self.structure.fit.schema.period):
            coords = coords | {"position": ("position", coords["position"], {"period": period})}
        shaped = array.reshape(len(self.chain), len(self.draw), *array.shape[1:])
        return xr.DataArray(
            shaped, {"chain": self.chain, "draw": self.draw} | coords, ("chain", "draw", *dims), name
        )

    @cached_property
    def parameters(self) -> Unknowns:
        """For `Structure.visits`: every fitted subject's noise, and the covariates in the mean."""
        return assemble(self.structure, self.values, len(self))

    @cached_property
    def reference(self) -> Unknowns:
        """One central set of parameters. Loadings can be averaged, since the anchor fixes their signs."""
        return self.parameters.averaged()

    @cached_property
    def observed(self) -> Observed:
        """The fitted data, ready for any of the draws."""
        self.structure.require_answers("whatever concerns the fitted subjects")
        return self.structure.observed.settled(self.reference)

    def noise_of(self, subjects: Ints) -> Floats:
        """σ² of fitted subjects, (D, subjects)."""
        return self.parameters.noise[:, subjects if self.structure.noise == "subject" else 0 * subjects]

    def noise_population(self) -> tuple[Floats, Floats]:
        """The mean and sd of subjects' working log noise sd."""
        return np.log(self.values["noise_sd"] / self.structure.family.unit), self.values["noise_spread"]

    @property
    def curves(self) -> Floats:
        """The effect curves' working coefficients, (D, s, curves)."""
        design = self.structure.design
        return self.parameters.mean[:, : design.splines, design.first_curve :]

    def fill(
        self, out: np.ndarray, work: Callable[[Observed, Unknowns, slice], Floats], floats: int = 0
    ) -> None:
        """``out[part] = work(observed, parameters, part)``, for batches of draws of ``floats`` each."""
        observed, parameters = self.observed, self.parameters
        size = _BATCH_FLOATS // (floats + observed.floats_per_draw() + len(observed.visits.time))

        def fill(part: slice) -> None:
            out[part] = work(observed, parameters.select(part), part)

        thread_map(fill, slices(len(self), min(size, _MOST_AT_ONCE)))
