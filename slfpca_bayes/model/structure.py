"""Everything that defines a score model, apart from PyMC and the draws."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from slfpca_bayes.arrays import Floats
from slfpca_bayes.data.labels import as_array
from slfpca_bayes.estimators.components import Components
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.lfpca.record import Fitted
from slfpca_bayes.model.anchor import Anchor
from slfpca_bayes.model.priors import Prior, default_priors
from slfpca_bayes.model.regressors import Regressors, with_covariates


@dataclass(frozen=True, eq=False)
class Structure:
    fit: Fitted
    anchor: Anchor
    regressors: Regressors
    eigenfunctions: str
    noise: str
    own_priors: dict[str, Prior]

    @property
    def slope(self) -> bool:
        return self.fit.kind == "longitudinal"

    @cached_property
    def defaults(self) -> dict[str, Prior]:
        return default_priors(self.fit, self.anchor, self.regressors, self.noise)

    @property
    def priors(self) -> dict[str, Prior]:
        return self.defaults | self.own_priors

    @cached_property
    def designs(self) -> tuple[Floats, Floats]:
        """The fitted subjects' and visits' centred covariates."""
        sizes = len(self.fit.curves.subjects), len(self.fit.curves)
        return self.regressors.fitted("subject", sizes[0]), self.regressors.fitted("visit", sizes[1])

    @cached_property
    def visits(self) -> Visits:
        """The fitted visits, with the covariates in their design."""
        return with_covariates(self.fit.visits, *self.designs, self.slope)

    @cached_property
    def compact(self) -> "tuple[Visits, Anchor, bool]":
        """The cheapest visits, anchor and `slope` that give the same likelihood.

        Known eigenfunctions can serve as the basis themselves, which is far smaller than the splines.
        """
        components, visits = self.anchor.components, self.fit.visits
        if self.anchor.freedom or not sum(self.fit.n_components):
            return self.visits, self.anchor, self.slope
        residuals = visits.less(visits.design @ self.anchor.mean.T)
        reduced = residuals.in_basis(components["subject"].vectors, components["visit"].vectors)
        axes = np.split(np.eye(reduced.size), [self.fit.n_components[0]], axis=1)
        unit = {level: Components(components[level].values, axes[k]) for k, level in enumerate(components)}
        anchor = replace(self.anchor, mean=np.zeros((reduced.size, 0)), components=unit)
        return with_covariates(reduced, *self.designs, slope=False), anchor, False

    @cached_property
    def coords(self) -> dict[str, Any]:
        coords: dict[str, Any] = {"subject": as_array(self.fit.curves.subjects)}
        for level, components in self.anchor.components.items():
            if k := len(components):
                coords[f"{level}_component"] = np.arange(1, k + 1)
            if k > 1:
                coords[f"{level}_pair"] = [
                    f"{b + 1}-{a + 1}" for a, b in zip(*np.tril_indices(k, -1), strict=True)
                ]
        for level, design in self.regressors.designs.items():
            coords[f"{level}_term"] = design.names
        for name, freedom in self.anchor.freedom.items():
            for dim, size in zip(("direction", "free_component"), freedom.prior_sd.shape, strict=False):
                coords[f"{name}_{dim}"] = np.arange(1, size + 1)
        return coords

    def dims(self, name: str) -> tuple[str, ...]:
        """The dimensions of the parameter ``name``."""
        level, _, role = name.partition("_")
        if level == "noise":
            return ()
        own = {"sd": ("component",), "coupling": ("pair",), "effect": ("term", "component")}
        dims = own.get(role, ("direction",) if level == "mean" else ("direction", "free_component"))
        return tuple(f"{level}_{dim}" for dim in dims)

    def describe(self, size: tuple[int, int] | None) -> str:
        """The model in words. ``size`` is the number of chains and of draws in each."""
        fit = self.fit
        ranks = " and ".join(f"{k} {level}" for level, k in zip(fit.levels, fit.n_components, strict=False))
        lines = [
            f"Score model for {fit.schema.columns.value!r}, with {ranks} components",
            f"  eigenfunctions={self.eigenfunctions!r}, noise={self.noise!r}",
            *(
                f"  {level} scores ~ {design.formula.text}"
                for level, design in self.regressors.designs.items()
            ),
            "Priors",
            *(f"  {name:<17} {prior}" for name, prior in self.priors.items()),
            "Not sampled yet" if size is None else "Sampled: {} chains of {} draws".format(*size),
        ]
        return "\n".join(lines)
