"""Run the sampler or the prior, and gather the draws into ArviZ's groups."""

from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from slfpca_bayes.arrays import Seed, n_threads, serial_blas
from slfpca_bayes.errors import DataError
from slfpca_bayes.model.graph import LOCAL, starting_values
from slfpca_bayes.model.structure import Structure
from slfpca_bayes.posterior import derived
from slfpca_bayes.posterior.diagnostics import mixing_checks
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.posterior.predictive import observed_data, replicate
from slfpca_bayes.progress import progress
from slfpca_bayes.sampler.run import SHORT_PATHS, Sampler, labelled

_RUNS = (500, 500, 1000)  # draws a chain, added until the checks pass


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
    if settings["cores"] is None:
        settings["cores"] = n_threads()
    runs = _RUNS if draws is None else (draws,)
    for name, least in {"draws": 4, "tune": 10, "chains": 1, "cores": 1}.items():
        if not isinstance(value := settings.get(name, runs[0]), Integral) or int(value) < least:
            raise DataError(f"`{name}` must be a whole number of at least {least}, not {value!r}")
    if unit is not None:
        derived.check_unit(structure.fit, unit, sum(runs) * settings["chains"])

    rng, sampler = (
        np.random.default_rng(seed),
        Sampler(model, starting_values(structure), LOCAL, structure.coords, show),
    )
    untouched = draws is None and not {"maxdepth", "target_accept"} & set(settings)
    spare = rng.spawn(1)[0].integers(2**62, size=2).tolist()
    quick, settings = untouched and sampler.is_nearly_normal(spare[0]), {"target_accept": 0.9} | settings
    for size in runs:
        if quick:
            posterior, statistics = sampler.run(draws=size, seed=spare[1], **settings | SHORT_PATHS)
            if not (quick := not statistics["diverging"].any()):
                sampler.forget()
        if not quick:
            posterior, statistics = sampler.run(draws=size, seed=int(rng.integers(2**62)), **settings)
        quick = False  # only the first run may take short paths
        found = Draws.from_dataset(structure, posterior)
        posterior = posterior.assign(derived.variance_summaries(found))
        if len(runs) == 1 or all(check.passed or np.isnan(check.value) for check in mixing_checks(posterior)):
            break
    posterior.attrs |= {"source": "simulated"} if structure.fit.schema.simulated else {}
    with progress("Drawing scores", None, show):
        groups = {"posterior": derived.completed(found, posterior, rng), "sample_stats": statistics}
        if unit is not None:
            unit = derived.default_unit(found) if unit == "auto" else unit
            groups["log_likelihood"] = derived.pointwise_log_likelihood(found, unit)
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
