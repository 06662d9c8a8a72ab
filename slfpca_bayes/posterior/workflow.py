"""Run the sampler or the prior, and gather the draws into ArviZ's groups."""

from collections.abc import Iterator, Sequence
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


def _check_counts(**counts: Any) -> None:
    for name, least in {"draws": 4, "tune": 10, "chains": 1, "cores": 1}.items():
        if not isinstance(counts[name], Integral) or counts[name] < least:
            raise DataError(f"`{name}` must be a whole number of at least {least}, not {counts[name]!r}")


def _runs(
    sampler: Sampler,
    sizes: Sequence[int],
    try_short: bool,
    rng: np.random.Generator,
    settings: dict[str, Any],
) -> Iterator[tuple[xr.Dataset, xr.Dataset]]:
    """All the draws after each run. The first takes short paths, if they suit and do not diverge."""
    trial_seed, short_seed = rng.spawn(1)[0].integers(2**62, size=2).tolist()
    if try_short and sampler.is_nearly_normal(trial_seed):
        posterior, statistics = sampler.run(draws=sizes[0], seed=short_seed, **settings | SHORT_PATHS)
        if statistics["diverging"].any():
            sampler.forget()
        else:
            yield posterior, statistics
            sizes = sizes[1:]
    for size in sizes:
        yield sampler.run(draws=size, seed=int(rng.integers(2**62)), **{"target_accept": 0.9} | settings)


def _has_mixed(posterior: xr.Dataset) -> bool:
    return all(check.passed or np.isnan(check.value) for check in mixing_checks(posterior))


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
    sizes = _RUNS if draws is None else (draws,)
    _check_counts(draws=sizes[0], **settings)
    if unit is not None:
        derived.check_unit(structure.fit, unit, sum(sizes) * settings["chains"])

    rng = np.random.default_rng(seed)
    sampler = Sampler(model, starting_values(structure), LOCAL, structure.coords, show)
    try_short = draws is None and not set(SHORT_PATHS) & set(settings)
    for posterior, statistics in _runs(sampler, sizes, try_short, rng, settings):  # noqa: B007
        found = Draws.from_dataset(structure, posterior)
        posterior = posterior.assign(derived.variance_summaries(found))
        if draws is not None or _has_mixed(posterior):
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
