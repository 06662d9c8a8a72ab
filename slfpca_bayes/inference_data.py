"""Run the sampler or the prior, and gather the draws into ArviZ's groups."""

import json
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr

from slfpca_bayes.arrays import Seed, limited_threads, n_threads, serial_blas
from slfpca_bayes.checks.sampling import ADDED, shortfall
from slfpca_bayes.inference.run import Run, check_counts, density_of, labelled, run_chains, target_of
from slfpca_bayes.limits import check_memory
from slfpca_bayes.mcmc.run import MOST_DRAWS
from slfpca_bayes.model.graph.building import OBSERVED
from slfpca_bayes.model.parameters import coordinates
from slfpca_bayes.model.structure import Structure
from slfpca_bayes.posterior import derived
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.posterior.reported import with_reported
from slfpca_bayes.prediction.replicates import observed_data, replicate
from slfpca_bayes.progress import progress
from slfpca_bayes.tape.density import Density


def _added(density: Density) -> list[str]:
    """The variables that a user added: free ones that had no start, and whatever follows the data."""
    names = list(density.model.named_vars)
    later = names[names.index(OBSERVED) + 1 :]
    following = [variable.name for variable in density.model.deterministics if variable.name in later]
    return density.added + following


def _run_chains(
    structure: Structure,
    model: pm.Model,
    draws: int | None,
    rng: np.random.Generator,
    show: bool,
    **settings: Any,
) -> tuple[xr.Dataset, xr.Dataset]:
    """The posterior with its summaries, and the sampler's statistics."""
    density = density_of(structure, model)
    added = _added(density)
    attrs = {ADDED: json.dumps(added)} if added else {}
    attrs |= {"source": "simulated"} if structure.fit.schema.simulated else {}

    def summarised(posterior: xr.Dataset) -> xr.Dataset:
        found = Draws.from_dataset(structure, posterior)
        return with_reported(posterior.assign(derived.variance_summaries(found)), found).assign_attrs(attrs)

    run = Run(density, target_of(structure, density), coordinates(structure), summarised, shortfall)
    return run_chains(run, draws, rng, show, **settings)


@serial_blas()
def sample(
    structure: Structure,
    model: pm.Model,
    draws: int | None,
    unit: str | None,
    seed: Seed,
    show: bool,
    **settings: Any,
) -> xr.DataTree:
    """``settings`` has ``tune``, ``chains`` and ``cores``, and anything else for nutpie."""
    check_counts(draws=draws, **settings)
    if unit is not None:
        derived.check_unit(structure.fit, unit, (draws or MOST_DRAWS) * settings["chains"])

    rng = np.random.default_rng(seed)
    with limited_threads(settings.pop("cores") or n_threads()):
        posterior, statistics = _run_chains(structure, model, draws, rng, show, **settings)
        found = Draws.from_dataset(structure, posterior)
        with progress("Drawing scores", None, show):
            groups = derived.completed(
                found, posterior, rng, derived.default_unit(found) if unit == "auto" else unit
            )
    return xr.DataTree.from_dict({"posterior": groups.pop("posterior"), "sample_stats": statistics} | groups)


def sample_prior(structure: Structure, model: pm.Model, n_draws: int, seed: Seed) -> dict[str, xr.Dataset]:
    rng = np.random.default_rng(seed)
    variables = [*model.free_RVs, *model.deterministics]
    size = len(structure.fit.curves) if structure.fit.rows is None else structure.fit.intake.n_used
    check_memory((n_draws, size), "ask for fewer `draws`")
    with pytensor.config.change_flags(cxx=""):  # a C++ compiler may be present and broken
        arrays = pm.draw(variables, n_draws, random_seed=rng, mode="FAST_COMPILE")
    shaped = {
        v.name: np.reshape(a, (n_draws, *np.shape(a)[np.ndim(a) - v.ndim :]))
        for v, a in zip(variables, arrays, strict=True)
    }
    prior = labelled(model, coordinates(structure), shaped, chains=1)
    draws = Draws.from_dataset(structure, prior)
    groups = {"prior": prior.assign(derived.variance_summaries(draws))}
    if structure.fit.rows is not None:
        groups |= {
            "prior_predictive": replicate(draws, True, rng),
            "observed_data": observed_data(structure.fit),
        }
    return groups
