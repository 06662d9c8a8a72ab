"""Run the sampler or the prior, and gather the draws into ArviZ's groups."""

from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from slfpca_bayes.arrays import Seed, n_threads, serial_blas
from slfpca_bayes.bayes import derived
from slfpca_bayes.bayes.draws import Draws
from slfpca_bayes.bayes.predictive import observed_data, replicate
from slfpca_bayes.bayes.sampling import labelled, sample_parameters
from slfpca_bayes.bayes.structure import Structure
from slfpca_bayes.data.errors import DataError
from slfpca_bayes.progress import progress


@serial_blas()
def sample(
    structure: Structure, model: pm.Model, unit: str | None, seed: Seed, show: bool, **settings: Any
) -> xr.DataTree:
    if settings["cores"] is None:
        settings["cores"] = n_threads()
    for name, least in {"draws": 4, "tune": 10, "chains": 1, "cores": 1}.items():
        if not isinstance(settings[name], Integral) or settings[name] < least:
            raise DataError(f"`{name}` must be a whole number of at least {least}, not {settings[name]!r}")
    rng = np.random.default_rng(seed)
    posterior, statistics = sample_parameters(
        structure, model, show, seed=int(rng.integers(2**62)), **settings
    )
    with progress("Drawing scores", None, show):
        draws = Draws.from_dataset(structure, posterior)
        groups = {"posterior": derived.completed(draws, posterior, rng), "sample_stats": statistics}
        if unit is not None:
            unit = derived.default_unit(draws) if unit == "auto" else unit
            groups["log_likelihood"] = derived.pointwise_log_likelihood(draws, unit)
    return xr.DataTree.from_dict(groups)


def sample_prior(structure: Structure, model: pm.Model, n_draws: int, seed: Seed) -> dict[str, xr.Dataset]:
    rng, variables = np.random.default_rng(seed), [*model.free_RVs, *model.deterministics]
    arrays = pm.draw(variables, n_draws, random_seed=rng, mode="FAST_COMPILE")
    shaped = {
        v.name: np.reshape(a, (n_draws, *np.shape(a)[np.ndim(a) - v.ndim :]))
        for v, a in zip(variables, arrays, strict=True)
    }
    prior = labelled(model, structure.coords, shaped, chains=1)
    draws = Draws.from_dataset(structure, prior)
    groups = {"prior": prior.assign(derived.variance_summaries(draws))}
    if structure.fit.rows is not None:
        groups |= {
            "prior_predictive": replicate(draws, True, rng),
            "observed_data": observed_data(structure.fit),
        }
    return groups
