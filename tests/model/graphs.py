"""A `pymc_model` as a function of its free variables, run without compiling it."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from slfpca_bayes.inference.initial_fit import initial_fit
from slfpca_bayes.model.graph.building import OBSERVED, starting_values
from slfpca_bayes.model.parameters import coordinates


class Graph:
    def __init__(self, model):
        self.model, own = model, model.pymc_model
        self.named = [*own.free_RVs, *own.deterministics]
        (terms,), inputs = own.logp([own[OBSERVED]], sum=False), own.value_vars
        options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
        self._values = pm.compile(inputs, own.replace_rvs_by_values(self.named), **options)
        slopes = pt.grad(terms.sum(), inputs, disconnected_inputs="ignore")
        self._density = pm.compile(inputs, [terms, *slopes], **options)

    def near_start(self, spread, seed=0):
        """A list of arrays, one for each free variable."""
        rng = np.random.default_rng(seed)
        starts = starting_values(self.model.structure, initial_fit(self.model.structure))
        found = [starts[variable.name] for variable in self.model.pymc_model.free_RVs]
        return [
            start + spread * np.minimum(scale, 1) * rng.normal(size=start.shape) for start, scale in found
        ]

    def point(self, x):
        dims = self.model.pymc_model.named_vars_to_dims
        values = {
            v.name: (dims.get(v.name, ()), a) for v, a in zip(self.named, self._values(*x), strict=True)
        }
        return xr.Dataset(values, coordinates(self.model.structure))

    def density(self, x):
        """Each subject's log-likelihood, and the gradient of their sum."""
        terms, *slopes = self._density(*x)
        return terms, slopes
