"""One netCDF file of arrays and JSON, with no pickle. docs/saving.md describes the format."""

import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from slfpca_bayes import __version__
from slfpca_bayes.data.curves import Curves
from slfpca_bayes.data.errors import DataError
from slfpca_bayes.data.labels import as_array
from slfpca_bayes.data.observations import Intake, Rows
from slfpca_bayes.data.schema import Columns, Schema
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.lfpca.components import Components
from slfpca_bayes.lfpca.decomposition import Decomposition
from slfpca_bayes.lfpca.estimate import Estimate
from slfpca_bayes.lfpca.mean import MeanModel
from slfpca_bayes.lfpca.moments import Problem
from slfpca_bayes.lfpca.settings import Settings

FORMAT, FORMAT_VERSION = "slfpca-bayes", 1
GROUPS = ("decomposition", "fit_state", "fit_rows")
_ROW_FIELDS = ("curve", "position", "value", "labels")


def as_group(arrays: Mapping[str, np.ndarray], settings: Mapping[str, Any]) -> xr.Dataset:
    variables = {
        name: ([f"{name}_dim_{k}" for k in range(array.ndim)], array) for name, array in arrays.items()
    }
    return xr.Dataset(variables, attrs={"settings": json.dumps(settings)})


def fit_groups(fit: Decomposition, rows: bool) -> dict[str, xr.Dataset]:
    curves, estimate, visits = fit.curves, fit.estimate, fit.visits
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
    scalars = ("noise", "smoothing", "supported", "converged", "notes")
    settings = {
        "schema": asdict(fit.schema),
        "intake": asdict(fit.intake),
        "settings": asdict(fit.settings),
        "mean": asdict(fit.problem.mean),
        "estimate": {name: getattr(estimate, name) for name in scalars},
        "n_components": fit.n_components,
        "notes": fit.notes,
    }
    groups = {"decomposition": fit.to_dataset(), "fit_state": as_group(arrays, settings)}
    if rows and fit.rows is not None:
        arrays = {name: getattr(fit.rows, name) for name in _ROW_FIELDS}
        groups["fit_rows"] = xr.Dataset(
            {name: ("row", array) for name, array in arrays.items() if array is not None}
        )
    return groups


def _tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()}


def restore_fit(groups: Mapping[str, xr.Dataset]) -> Decomposition:
    state = {str(name): array.values for name, array in groups["fit_state"].items()}
    saved = json.loads(groups["fit_state"].attrs["settings"], object_hook=_tuples)
    schema = Schema(**saved["schema"] | {"columns": Columns(**saved["schema"]["columns"])})
    curves = Curves(
        pd.Index(state["subjects"]),
        state["curve_subject"],
        pd.Index(state["curve_visit"]),
        state["curve_time"],
    )
    mean, settings, times = (
        MeanModel(**saved["mean"]),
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
    if rows and not 0 <= rows.curve.min() <= rows.curve.max() < len(curves):
        raise ValueError("its rows name curves that it does not have")
    visits = Visits.from_sums(state["sums"], times, mean.design(times), curves.starts)
    problem = Problem(schema.columns.kind, visits, mean, settings.smoothing)
    intake = Intake(**saved["intake"])
    return Decomposition(
        schema, curves, intake, settings, problem, estimate, saved["n_components"], saved["notes"], rows
    )


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path that takes the place of ``path`` only once it is complete and on disk."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not target.parent.is_dir() or target.is_dir():
        raise DataError(
            f"cannot write {str(path)!r}: "
            + ("it is a folder" if target.is_dir() else "its folder does not exist")
        )
    partial = target.with_name(f".{uuid.uuid4().hex[:8]}.partial{target.suffix}")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)  # a file kept private stays private
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def write(groups: Mapping[str, xr.Dataset], content: str, path: str | os.PathLike[str]) -> None:
    tree = xr.DataTree.from_dict({name: group.drop_encoding() for name, group in groups.items()})
    tree.attrs = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "content": content,
        "written_by": __version__,
    }
    # Checksums turn a damaged file into an error instead of wrong numbers.
    encoding = {
        f"/{name}": {
            key: {"fletcher32": True}
            for key, a in group.items()
            if a.dtype.kind in "fi" and a.ndim and a.size
        }
        for name, group in groups.items()
    }
    with replacing(path) as partial:
        tree.to_netcdf(partial, engine="h5netcdf", encoding=encoding)


def read(path: str | os.PathLike[str]) -> tuple[str, dict[str, xr.Dataset]]:
    """What the file holds, and its groups, in memory."""
    with xr.open_datatree(Path(path).expanduser(), engine="h5netcdf", phony_dims="access") as tree:
        if tree.attrs.get("format") != FORMAT:
            raise DataError(f"{str(path)!r} is a netCDF file, but not one saved by slfpca-bayes")
        if tree.attrs["format_version"] > FORMAT_VERSION:
            raise DataError(
                f"{str(path)!r} has format version {tree.attrs['format_version']}, from a newer "
                f"slfpca-bayes; this one reads up to {FORMAT_VERSION}, so upgrade it"
            )
        return tree.attrs["content"], {
            name: group.to_dataset().load() for name, group in tree.children.items()
        }
