"""A fit's groups in the saved file."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from slfpca_bayes.arrays import Floats
from slfpca_bayes.data.curves import Curves
from slfpca_bayes.data.labels import as_array
from slfpca_bayes.data.observations import Intake, Rows
from slfpca_bayes.data.schema import Columns, Schema
from slfpca_bayes.estimators.components import Components
from slfpca_bayes.estimators.estimate import Estimate
from slfpca_bayes.estimators.mean import MeanModel
from slfpca_bayes.families.choice import FAMILIES
from slfpca_bayes.lfpca.dataset import to_dataset
from slfpca_bayes.lfpca.latent import Sites
from slfpca_bayes.lfpca.record import Fitted, problem_of
from slfpca_bayes.lfpca.settings import Settings, needs_sites
from slfpca_bayes.saving.family import read_family, write_family
from slfpca_bayes.saving.file import State, as_tuple
from slfpca_bayes.splines.basis import Basis

GROUPS = ("decomposition", "fit_state", "fit_rows")


def _write_schema(schema: Schema) -> dict[str, Any]:
    return {
        "columns": {
            "value": schema.columns.value,
            "position": schema.columns.position,
            "subject": schema.columns.subject,
            "visit": schema.columns.visit,
            "time": schema.columns.time,
            "exposure": schema.columns.exposure,
        },
        "value_center": schema.value_center,
        "value_unit": schema.value_unit,
        "domain": schema.domain,
        "time_center": schema.time_center,
        "time_unit": schema.time_unit,
        "time_range": schema.time_range,
        "dates": schema.dates,
        "zone": schema.zone,
        "simulated": schema.simulated,
        "categories": schema.categories,
        "codes": schema.codes,
        "value_range": schema.value_range,
        "coarseness": schema.coarseness,
        "missing": schema.missing,
        "is_periodic": schema.is_periodic,
    }


def _read_schema(saved: dict[str, Any], family: str) -> Schema:
    columns, missing = saved["columns"], saved["missing"]
    return Schema(
        columns=Columns(
            value=columns["value"],
            position=columns["position"],
            subject=columns["subject"],
            visit=columns["visit"],
            time=columns["time"],
            exposure=columns["exposure"],
        ),
        value_center=saved["value_center"],
        value_unit=saved["value_unit"],
        domain=as_tuple(saved["domain"]),
        time_center=saved["time_center"],
        time_unit=saved["time_unit"],
        time_range=as_tuple(saved["time_range"]),
        dates=saved["dates"],
        zone=saved["zone"],
        simulated=saved["simulated"],
        categories=as_tuple(saved["categories"]),
        codes=as_tuple(saved["codes"]),
        value_range=as_tuple(saved["value_range"]),
        coarseness=saved["coarseness"],
        missing=missing and {name: tuple(codes) for name, codes in missing.items()},
        is_periodic=saved["is_periodic"],
        link=FAMILIES[family].link,
    )


def _write_settings(settings: Settings) -> dict[str, Any]:
    return {
        "method": settings.method,
        "mean": settings.mean,
        "domain": settings.domain,
        "n_basis": settings.n_basis,
        "pve": settings.pve,
        "n_components": settings.n_components,
        "smoothing": settings.smoothing,
        "time_scale": settings.time_scale,
        "beta": settings.beta,
        "serial": settings.serial,
        "period": settings.period,
        "family": settings.family,
    }


def _read_settings(saved: dict[str, Any]) -> Settings:
    return Settings(
        method=saved["method"],
        mean=saved["mean"],
        domain=as_tuple(saved["domain"]),
        n_basis=saved["n_basis"],
        pve=saved["pve"],
        n_components=as_tuple(saved["n_components"]),
        smoothing=saved["smoothing"],
        time_scale=saved["time_scale"],
        beta=saved["beta"],
        serial=saved["serial"],
        period=saved["period"],
        family=saved["family"],
    )


def _write_estimate(estimate: Estimate) -> State:
    arrays = {
        "mean": estimate.mean,
        "mean_covariance": estimate.mean_covariance,
        "subject_values": estimate.subject.values,
        "subject_vectors": estimate.subject.vectors,
        "visit_values": estimate.visit.values,
        "visit_vectors": estimate.visit.vectors,
    }
    saved = {
        "noise": estimate.noise,
        "smoothing": estimate.smoothing,
        "supported": estimate.supported,
        "converged": estimate.converged,
        "notes": estimate.notes,
        "serial": estimate.serial,
    }
    return State(arrays, {"estimate": saved})


def _read_estimate(state: State) -> Estimate:
    arrays, saved = state.arrays, state.settings["estimate"]
    return Estimate(
        mean=arrays["mean"],
        mean_covariance=arrays["mean_covariance"],
        subject=Components(arrays["subject_values"], arrays["subject_vectors"]),
        visit=Components(arrays["visit_values"], arrays["visit_vectors"]),
        noise=saved["noise"],
        smoothing=saved["smoothing"],
        supported=as_tuple(saved["supported"]),
        converged=saved["converged"],
        notes=as_tuple(saved["notes"]),
        serial=as_tuple(saved["serial"]),
    )


def _write_rows(rows: Rows) -> xr.Dataset:
    arrays = {"curve": rows.curve, "position": rows.position, "value": rows.value, "labels": rows.labels}
    arrays["offset"] = rows.offset
    return xr.Dataset({name: ("row", array) for name, array in arrays.items() if array is not None})


def _read_rows(group: xr.Dataset, n_curves: int) -> Rows:
    labels, offset = (group[name].values if name in group else None for name in ("labels", "offset"))
    rows = Rows(
        group["curve"].values, group["position"].values, group["value"].values, n_curves, labels, offset
    )
    if not 0 <= rows.curve.min() <= rows.curve.max() < n_curves:
        raise ValueError("its rows name curves that it does not have")
    return rows


def fit_groups(fit: Fitted, rows: bool) -> dict[str, xr.Dataset]:
    curves, mean = fit.curves, fit.problem.mean
    arrays = {
        "subjects": as_array(curves.subjects),
        "curve_subject": curves.subject,
        "curve_visit": as_array(curves.visit),
        "curve_time": curves.time,
        "sums": fit.visits.sums(),
    }
    saved = {
        "schema": _write_schema(fit.schema),
        "intake": {"n_read": fit.intake.n_read, "dropped": fit.intake.dropped},
        "settings": _write_settings(fit.settings),
        "mean": {"form": mean.form, "size": mean.size, "time_range": mean.time_range},
        "n_components": fit.n_components,
        "notes": fit.notes,
    }
    state = State(arrays, saved) | _write_estimate(fit.estimate)
    if fit.sites is not None:
        state |= State({"site_sums": fit.sites.sums}, {"family": write_family(fit.sites.family)})
    groups = {"decomposition": to_dataset(fit, 101, 21), "fit_state": state.to_group()}
    if rows and fit.rows is not None:
        groups["fit_rows"] = _write_rows(fit.rows)
    return groups


def _check_shapes(schema: Schema, curves: Curves, sums: Floats, mean: MeanModel, estimate: Estimate) -> None:
    """The compiled kernels trust their shapes, so a file must not be able to lie about them."""
    agree = (
        sums.shape == (len(curves), 5 * mean.size - 4)
        and estimate.mean.shape == (mean.size, mean.width)
        and len(estimate.subject.vectors) == mean.size * (2 if schema.columns.time else 1)
        and len(estimate.visit.vectors) == mean.size
        and len(estimate.serial) in (0, 2, 4)
        and len(curves.time) == len(curves)
        and np.array_equal(np.unique(curves.subject), np.arange(len(curves.subjects)))
        and (np.diff(curves.subject) >= 0).all()
    )
    if not agree:
        raise ValueError("its arrays do not fit together")


def read_fit(state: State, rows: xr.Dataset | None) -> Fitted:
    arrays, saved = state.arrays, state.settings
    settings = _read_settings(saved["settings"])
    schema = _read_schema(saved["schema"], settings.family)
    estimate = _read_estimate(state)
    curves = Curves(
        subjects=pd.Index(arrays["subjects"]),
        subject=arrays["curve_subject"],
        visit=pd.Index(arrays["curve_visit"]),
        time=arrays["curve_time"],
    )
    basis = Basis(saved["mean"]["size"], schema.is_periodic)
    mean = MeanModel(saved["mean"]["form"], basis, tuple(saved["mean"]["time_range"]))
    _check_shapes(schema, curves, arrays["sums"], mean, estimate)
    sites = None
    if needs_sites(settings.family):
        sites = Sites(read_family(saved["family"]), arrays["site_sums"].reshape(arrays["sums"].shape))
    return Fitted(
        schema=schema,
        curves=curves,
        intake=Intake(n_read=saved["intake"]["n_read"], dropped=saved["intake"]["dropped"]),
        settings=settings,
        problem=problem_of(schema, curves, arrays["sums"], mean, settings),
        estimate=estimate,
        n_components=tuple(saved["n_components"]),
        notes=tuple(saved["notes"]),
        rows=None if rows is None else _read_rows(rows, len(curves)),
        sites=sites,
    )
