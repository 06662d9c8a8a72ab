"""From a PyMC model to the sampler's target, and from its draws back to labelled variables."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.errors import DataError
from slfpca_bayes.inference.factors import Factor
from slfpca_bayes.inference.group_offsets import GroupOffsets
from slfpca_bayes.inference.initial_fit import initial_fit
from slfpca_bayes.inference.scales import Scales
from slfpca_bayes.inference.shape_evidence import shape_products
from slfpca_bayes.inference.slow_pace import slow_pace
from slfpca_bayes.limits import check_memory
from slfpca_bayes.mcmc.change import Change
from slfpca_bayes.mcmc.mode import is_finite
from slfpca_bayes.mcmc.run import Sampler, Target
from slfpca_bayes.model.graph.building import LOCAL, starting_values
from slfpca_bayes.model.structure import Structure
from slfpca_bayes.tape.density import Density

_STATISTICS = 8  # numbers that the sampler keeps beside each draw
_DEFAULT_TUNE = 100  # with the default draws too, the warm-up is as long as it needs to be
_MOST_SHARED = 200  # effects of one grouping, for each of which the Hessian takes a gradient


def check_counts(**counts: Any) -> None:
    for name, least in {"draws": 4, "tune": 10, "chains": 1, "cores": 1}.items():
        count = counts[name]
        is_optional = name in ("draws", "cores")
        if not (count is None and is_optional) and (not isinstance(count, Integral) or count < least):
            raise DataError(f"`{name}` must be a whole number of at least {least}, not {count!r}")


def density_of(structure: Structure, model: pm.Model) -> Density:
    return Density(model, starting_values(structure, initial_fit(structure)), LOCAL)


def plain_target(density: Density) -> Target:
    """In the PyMC model's own coordinates."""
    if not is_finite(*density(density.start)):
        raise DataError(
            "the model's density is not finite at the fitted values; check its priors and additions"
        )
    return Target(density, (), density.start, density.scale, density.local, density.n_known)


def _local(density: Density, groups: Sequence[GroupOffsets]) -> Ints:
    """With the largest grouping's offsets, if they are many. They are about independent given the rest."""
    largest = max((own.scores.ravel() for own in groups), key=len, default=density.local[:0])
    return np.sort(np.append(density.local, largest)) if len(largest) > _MOST_SHARED else density.local


def target_of(structure: Structure, density: Density) -> Target:
    """In coordinates that take the funnels and ridges out of the score model's posterior."""
    places = density.places
    products = shape_products(structure)
    factors = [Factor.of(product, places) for product in products]
    evidence = zip(structure.groups.blocks, initial_fit(structure).groups, strict=True)
    groups = [GroupOffsets.of(block, own, structure.family.unit, places) for block, own in evidence]
    scales = Scales.of(structure, products, places)

    start = density.start.copy()
    scale = density.scale.copy()
    start[scales.where] = scales.coordinates(start[scales.where])
    for offsets in [own.matrix for own in factors] + [own.scores for own in groups]:  # about standard normal
        start[offsets] = 0.0
        scale[offsets] = 1.0
    changes: Sequence[Change] = [*factors, *groups, scales, *slow_pace(structure, places)]
    latent = places.get("group_score", density.local[:0])
    return plain_target(density)._replace(
        changes=changes, start=start, scale=scale, local=_local(density, groups), latent=latent
    )


def labelled(model: pm.Model, coords: dict[str, Any], arrays: dict[str, Floats], chains: int) -> xr.Dataset:
    """Arrays of (draws, ...) as a Dataset with the model's dimensions."""
    variables = {}
    for name, array in arrays.items():
        named = model.named_vars_to_dims.get(name) or [None] * (array.ndim - 1)
        dims = [dim or f"{name}_dim_{k}" for k, dim in enumerate(named)]
        variables[name] = (("chain", "draw", *dims), array.reshape(chains, -1, *array.shape[1:]))
    dataset = xr.Dataset(variables)
    known = {dim: list(labels) for dim, labels in model.coords.items() if labels is not None} | coords
    return dataset.assign_coords(
        {dim: known.get(str(dim), np.arange(size)) for dim, size in dataset.sizes.items()}
    )


def posterior_of(sampler: Sampler, density: Density, coords: dict[str, Any]) -> xr.Dataset:
    """The model's free variables and deterministics, at the draws so far."""
    points = sampler.points()
    arrays = density.variables(points.reshape(-1, points.shape[-1]))
    return labelled(density.model, coords, arrays, len(points)).assign_attrs(sampler.attributes())


def sample_stats_of(sampler: Sampler) -> xr.Dataset:
    found = xr.Dataset({name: (("chain", "draw"), own) for name, own in sampler.sample_stats().items()})
    return found.assign_coords({dim: np.arange(size) for dim, size in found.sizes.items()})


class Run(NamedTuple):
    """What to sample, and how to judge it."""

    density: Density
    target: Target
    coords: dict[str, Any]
    summarised: Callable[[xr.Dataset], xr.Dataset]  # adds whatever else must mix
    shortfall: Callable[[xr.Dataset], float]  # how many times as many draws a posterior needs


def run_chains(
    run: Run, draws: int | None, rng: np.random.Generator, show: bool, **settings: Any
) -> tuple[xr.Dataset, xr.Dataset]:
    """The posterior and the sampler's statistics. Without ``draws``, the chains go on as long as needed."""
    shape = (settings["chains"], draws or 1, len(run.target.start) + _STATISTICS)
    check_memory(shape, "ask for fewer `draws` or `chains`")
    if settings.get("target_accept") is None:
        settings.pop("target_accept", None)
    is_tune_exact = draws is not None or settings["tune"] != _DEFAULT_TUNE
    sampler = Sampler(run.target, rng, show, is_tune_exact=is_tune_exact, **settings)

    def posterior() -> xr.Dataset:
        return run.summarised(posterior_of(sampler, run.density, run.coords))

    if draws is None:
        sampler.draw_until(lambda: run.shortfall(posterior()))
    else:
        sampler.draw(draws)
    return posterior(), sample_stats_of(sampler)
