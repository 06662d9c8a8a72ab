"""A fit's groups in the saved file."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from slfpca_bayes.data.curves import Curves
from slfpca_bayes.data.labels import as_array
from slfpca_bayes.data.observations import Intake, Rows
from slfpca_bayes.data.schema import Columns, Schema
from slfpca_bayes.estimators.components import Components
from slfpca_bayes.estimators.estimate import Estimate
from slfpca_bayes.estimators.mean import MeanModel
from slfpca_bayes.lfpca.dataset import to_dataset
from slfpca_bayes.lfpca.record import Fitted, problem_of
from slfpca_bayes.lfpca.settings import Settings
from slfpca_bayes.saving.file import as_group
from slfpca_bayes.splines.basis import Basis

GROUPS = ("decomposition", "fit_state", "fit_rows")
_ROW_FIELDS = ("curve", "position", "value", "labels")


def fit_groups(fit: Fitted, rows: bool) -> dict[str, xr.Dataset]:
    curves, estimate, visits, mean = fit.curves, fit.estimate, fit.visits, fit.problem.mean
    arrays = {
        "subjects": as_array(curves.subjects),
        "curve_subject": curves.subject,
        "curve_visit": as_array(curves.visit),
        "curve_time": curves.time,
        "sums": visits.sums(),
        "mean": estimate.mean,
        "mean_covariance": estimate.mean_covariance,
    }
    for level in ("subject", "visit"):
        arrays |= {f"{level}_{field}": array for field, array in vars(getattr(estimate, level)).items()}
    scalars = ("noise", "smoothing", "supported", "converged", "notes", "serial")
    settings = {
        "schema": asdict(fit.schema),
        "intake": asdict(fit.intake),
        "settings": asdict(fit.settings),
        "mean": {"form": mean.form, "size": mean.size, "time_range": mean.time_range},
        "estimate": {name: getattr(estimate, name) for name in scalars},
        "n_components": fit.n_components,
        "notes": fit.notes,
    }
    groups = {"decomposition": to_dataset(fit, 101, 21), "fit_state": as_group(arrays, settings)}
    if rows and fit.rows is not None:
        arrays = {name: getattr(fit.rows, name) for name in _ROW_FIELDS}
        groups["fit_rows"] = xr.Dataset(
            {name: ("row", array) for name, array in arrays.items() if array is not None}
        )
    return groups


def with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()}


def restore_fit(groups: Mapping[str, xr.Dataset]) -> Fitted:
    state = {str(name): array.values for name, array in groups["fit_state"].items()}
    saved = json.loads(groups["fit_state"].attrs["settings"], object_hook=with_tuples)
    schema = Schema(**saved["schema"] | {"columns": Columns(**saved["schema"]["columns"])})
    curves = Curves(
        pd.Index(state["subjects"]),
        state["curve_subject"],
        pd.Index(state["curve_visit"]),
        state["curve_time"],
    )
    mean, settings, times = (
        MeanModel(saved["mean"]["form"], Basis(saved["mean"]["size"]), saved["mean"]["time_range"]),
        Settings(**saved["settings"]),
        schema.working_times(curves.time),
    )
    subject, visit = (
        Components(state[f"{level}_values"], state[f"{level}_vectors"]) for level in ("subject", "visit")
    )
    estimate = Estimate(state["mean"], state["mean_covariance"], subject, visit, **saved["estimate"])
    rows = None
    if "fit_rows" in groups:
        fields = {name: array.values for name, array in groups["fit_rows"].items()}
        rows = Rows(fields["curve"], fields["position"], fields["value"], len(curves), fields.get("labels"))

    # The compiled kernels trust their shapes, so a file must not be able to lie about them.
    c, order = mean.size, mean.size * (1 + bool(schema.columns.time))
    shapes = (state["sums"].shape, estimate.mean.shape, len(subject.vectors), len(visit.vectors), len(times))
    ordered = (
        np.array_equal(np.unique(curves.subject), np.arange(len(curves.subjects)))
        and (np.diff(curves.subject) >= 0).all()
    )
    if shapes != ((len(curves), 5 * c - 4), (c, mean.width), order, c, len(curves)) or not ordered:
        raise ValueError("its arrays do not fit together")
    if len(estimate.serial) not in (0, 2, 4):
        raise ValueError("its serial parameters do not fit together")
    if rows and not 0 <= rows.curve.min() <= rows.curve.max() < len(curves):
        raise ValueError("its rows name curves that it does not have")
    problem = problem_of(schema, curves, state["sums"], mean, settings)
    intake = Intake(**saved["intake"])
    return Fitted(
        schema, curves, intake, settings, problem, estimate, saved["n_components"], saved["notes"], rows
    )
