"""Draws of traits, and of the scores of subjects who have further rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from slfpca_bayes.arrays import Seed, serial_blas, slices
from slfpca_bayes.errors import DataError
from slfpca_bayes.gaussian.conditional import SubjectScores, draw_coefficients
from slfpca_bayes.limits import check_memory
from slfpca_bayes.outcomes.traits.diaries import Diaries
from slfpca_bayes.outcomes.traits.laws import laws_in_batches
from slfpca_bayes.outcomes.traits.linear import linear_trait, score_laws
from slfpca_bayes.outcomes.traits.names import checked_trait
from slfpca_bayes.outcomes.traits.variability import variability_draws
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.tables.frames import Table

_BATCH_FLOATS = 3_000_000


@serial_blas()
def trait_draws(draws: Draws, names: str | Sequence[str], given: Table | None, seed: Seed) -> xr.DataArray:
    written = [names] if isinstance(names, str) else list(dict.fromkeys(names))
    traits = [checked_trait(draws.structure, name) for name in written]
    if not traits:
        raise DataError("name at least one trait, such as ['level()']")
    if any(trait.kind == "curve" for trait in traits):
        raise DataError("curve() is for an outcome's formula; `trajectories` gives draws of subjects' curves")
    rng = np.random.default_rng(seed)
    diaries = Diaries.of(draws, given, rng)
    shape = len(draws), len(diaries.labels), len(traits)
    check_memory(shape, "ask for fewer traits at a time")

    out = np.empty(shape)
    is_linear = np.array([trait.kind != "variability" for trait in traits])
    if linear := [linear_trait(diaries, trait) for trait in traits if trait.kind != "variability"]:
        for part, laws in laws_in_batches(diaries, linear):
            out[part][..., is_linear] = SubjectScores(laws.mean, laws.covariance).draw(rng)
    if not is_linear.all():
        out[..., ~is_linear] = variability_draws(diaries)[..., None]
    return draws.labelled(
        out, ("subject", "trait"), {"subject": diaries.labels, "trait": written}, "trait_value"
    )


@serial_blas()
def given_scores(draws: Draws, level: str, given: Table, seed: Seed) -> xr.DataArray:
    """Both levels come from one joint draw, so the same ``seed`` gives scores that belong together."""
    structure, design, rng = draws.structure, draws.structure.design, np.random.default_rng(seed)
    diaries = Diaries.of(draws, given, rng)
    observed, visits = diaries.observed, diaries.observed.visits
    explained, roots = score_laws(diaries, diaries.draws)
    at, every = replace(diaries.draws.parameters, noise=diaries.noise), np.arange(len(visits.time))
    rank = structure.rank(level)
    check_memory((len(draws), len(every), rank), "give fewer subjects at a time")

    parts = []
    floats = len(every) * (sum(at.ranks) + 2) ** 2 + observed.floats_per_draw()
    for part in slices(len(draws), _BATCH_FLOATS // floats):
        drawn = draw_coefficients(observed.eliminate(at.select(part)), every, rng)
        if level == "subject":
            parts.append(explained[part] + drawn.subject[:, visits.starts[:-1]] @ roots[part].mT)
        else:
            deviations = drawn.part(*design.parts["deviation"])[:, : design.splines]
            parts.append(deviations.mT @ structure.effects.duals("visit"))
    coords: dict[str, Any] = {f"{level}_component": np.arange(1, rank + 1)}
    if level == "subject":
        coords["subject"] = diaries.labels
    else:
        coords["curve"] = every
        coords["curve_subject"] = ("curve", diaries.labels[visits.subject])
        coords["curve_visit"] = ("curve", diaries.visit_labels)
    dims = ("subject" if level == "subject" else "curve", f"{level}_component")
    return draws.labelled(structure.family.unit * np.concatenate(parts), dims, coords, f"{level}_score")
