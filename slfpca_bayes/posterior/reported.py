"""Draws of what the results report but the sampler does not name, so that their mixing is judged too."""

import numpy as np
import xarray as xr

from slfpca_bayes.arrays import Floats
from slfpca_bayes.gaussian.serial import visit_correlation
from slfpca_bayes.model.structure import Structure
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.posterior.icc import icc
from slfpca_bayes.posterior.variation import slope_sds

# A curve is smooth, so a few places stand for all. Each has this share of the rows before it.
_PLACES = {"early": 0.1, "middle": 0.5, "late": 0.9}
_PARTS = {"curve_part": ["average", *_PLACES]}
_LAGS = np.array([1.0, 3.0, 7.0])  # in typical gaps between visits


def _part_weights(structure: Structure) -> Floats:
    """(s, parts): takes a curve to its average over all the rows, and over those around each place."""
    size = structure.design.splines
    shares = structure.visits.level[:size]
    splines = np.searchsorted(shares.cumsum(), list(_PLACES.values()))
    local = structure.visits.metric()[:size, splines] / shares[splines]
    return np.column_stack([shares, local])


def _curves(draws: Draws) -> list[xr.DataArray]:
    """The mean of the fitted visits and the effect curves, on the latent scale."""
    structure, design, visits = draws.structure, draws.structure.design, draws.structure.visits
    weights = _part_weights(structure)
    found = []
    if "mean" in structure.anchor.freedom:
        mean = draws.parameters.mean[:, : design.splines] @ np.average(visits.design, 0, visits.count)
        parts = structure.family.latent(mean @ weights)
        found.append(draws.labelled(parts, tuple(_PARTS), _PARTS, "latent_mean"))
    for level in structure.curve_levels:
        curves = design.reported(level) @ draws.curves.mT * structure.family.unit
        coords = {f"{level}_term": [column.name for column in structure.regressors.columns[level]]} | _PARTS
        found.append(draws.labelled(curves @ weights, tuple(coords), coords, f"{level}_effect_curve"))
    return found


def with_reported(posterior: xr.Dataset, draws: Draws) -> xr.Dataset:
    """With the curves' parts, slopes' sds, visits' correlation and ICC, unless a user took the name."""
    structure = draws.structure
    at = draws.parameters
    found = _curves(draws)
    if slopes := slope_sds(draws):
        sds = np.column_stack(list(slopes.values())) * structure.family.unit
        found.append(draws.labelled(sds, ("slope_term",), {"slope_term": list(slopes)}, "slope_sd"))
    if structure.serial and (pace := structure.fit.problem.pace):
        lags = _LAGS * pace.gap
        values = visit_correlation(structure.visits, at.visit, at.serial, lags)
        found.append(draws.labelled(values, ("visit_lag",), {"visit_lag": lags}, "visit_correlation"))
    if "visit" in structure.fit.levels:
        found.append(draws.labelled(icc(draws), (), {}, "icc"))
    return posterior.assign({own.name: own for own in found if own.name not in posterior})
