"""Replicates of the fitted rows, for ArviZ's predictive groups."""

import numpy as np
import xarray as xr

from slfpca_bayes.arrays import Floats, Seed, serial_blas
from slfpca_bayes.data.labels import as_array
from slfpca_bayes.families.family import Family, Unknowns
from slfpca_bayes.lfpca.record import Fitted
from slfpca_bayes.likelihood.observed import Observed
from slfpca_bayes.limits import check_memory
from slfpca_bayes.posterior.derived import VALUE, in_table_order, row_floats
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.prediction.forecast import Forecast
from slfpca_bayes.prediction.response import Response


def observed_data(fit: Fitted) -> xr.Dataset:
    rows = fit.require_rows("a predictive check")
    schema = fit.schema
    coords = {
        "row": np.arange(len(rows.value)),
        "row_subject": ("row", as_array(fit.curves.subjects)[fit.curves.subject[rows.curve]]),
        "row_curve": ("row", rows.curve),
        "row_position": ("row", schema.user_positions(rows.position)),
    }
    return xr.Dataset({VALUE: ("row", schema.answers(rows.value), {"column": schema.columns.value})}, coords)


def typed(name: str, group: xr.Dataset, family: Family) -> xr.Dataset:
    """ArviZ's group ``name``, with any whole answers as integers, by which ArviZ knows them as discrete."""
    if not (family.is_whole and (name == "observed_data" or name.endswith("_predictive"))):
        return group
    return group.assign({VALUE: group[VALUE].astype(np.int64)})


def with_units_indexed(replicates: xr.Dataset) -> xr.Dataset:
    """With an index on each row's curve and subject, which a saved file keeps only as coordinates.

    ArviZ would otherwise weigh every row by every left-out visit or subject, and report the average as a
    leave-one-out error. These indexes conflict with that log-likelihood's, so it raises an error instead.
    """
    for name in ("curve", "subject"):
        if name in replicates.coords and name not in replicates.xindexes:
            replicates = replicates.set_xindex(name)
    return replicates


def _as_group(draws: Draws, values: Floats, kind: str) -> xr.Dataset:
    rows = observed_data(draws.structure.fit)
    coords = {"row": rows["row"].values} | {n: ("row", rows[f"row_{n}"].values) for n in ("curve", "subject")}
    labelled = draws.labelled(values, ("row",), coords, VALUE)
    return with_units_indexed(labelled.to_dataset().assign_attrs(around=kind))


@serial_blas()
def replicate(draws: Draws, new_scores: bool, seed: Seed) -> xr.Dataset:
    """Values at the fitted rows: around the fitted curves, or with ``new_scores`` for fresh subjects."""
    structure = draws.structure
    structure.fit.require_rows("a predictive check")
    order = in_table_order(structure.fit)
    points = structure.observed.rows
    check_memory((len(draws), len(order)), "ask for fewer `draws`")
    observed = structure.observed.emptied() if new_scores else draws.observed
    forecast = Forecast(
        draws, observed, draws.noise_of(np.arange(observed.visits.n_subjects)), points.curve[order]
    )
    basis = points.basis(structure.visits.basis)[order]
    answers = Response(draws, "visit", noise=True)
    values = forecast.at_points("visit", basis, answers, np.random.default_rng(seed), points.offset[order])
    return _as_group(draws, values, "fresh subjects" if new_scores else "the fitted curves")


@serial_blas()
def replicate_left_out(draws: Draws, seed: Seed) -> xr.Dataset:
    """Each row's value from its subject's other rows, which is what leaving out one row reweights."""
    order = in_table_order(draws.structure.fit)
    seeds = np.random.default_rng(seed).integers(2**62, size=len(draws))
    check_memory((len(draws), len(order)), "ask for fewer `draws`")
    out = np.empty((len(draws), len(order)))

    def work(observed: Observed, at: Unknowns, part: slice) -> Floats:
        return observed.leave_row_out(at).sample(np.random.default_rng(seeds[part]))[:, order]

    draws.fill(out, work, row_floats(draws))
    return _as_group(draws, out, "the other rows")
