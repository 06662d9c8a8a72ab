"""Results as CSV tables."""

import copy
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from slfpca_bayes.decomposition import Decomposition
from slfpca_bayes.limits import MOST_BYTES
from slfpca_bayes.posterior import features
from slfpca_bayes.posterior.intervals import BOUNDS, band
from slfpca_bayes.report.material import Answer, Material
from slfpca_bayes.saving.file import replacing
from slfpca_bayes.score_model import ScoreModel

NAMES = (
    *("description", "subject_scores", "visit_scores", "eigenfunctions", "variances", "trend"),
    *("average_effects", "effects", "term_tests", "agreement"),
)


def _as_text(cell: Any) -> Any:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    return (
        f"'{cell}"
        if isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
        else cell
    )


def write_csv(table: pd.DataFrame, path: Path, simulated: bool = False) -> None:
    table = table.rename(columns=_as_text)
    for k in np.flatnonzero([dtype.kind == "O" for dtype in table.dtypes]):
        table.isetitem(k, table.iloc[:, k].map(_as_text))
    if simulated:
        table.insert(table.shape[1], "source", "simulated", allow_duplicates=True)
    with replacing(path) as partial:
        table.to_csv(partial, index=False)


def beside(keys: pd.DataFrame, inner: dict[str, np.ndarray], values: dict[str, np.ndarray]) -> pd.DataFrame:
    """A long table from arrays of (keys, inner)."""
    (name, labels), n = next(iter(inner.items())), len(keys)
    found = pd.DataFrame({name: np.tile(labels, n)} | {key: np.ravel(array) for key, array in values.items()})
    return pd.concat([keys.iloc[np.repeat(np.arange(n), len(labels))].reset_index(drop=True), found], axis=1)


def _scores(fit: Decomposition, model: ScoreModel | None, level: str) -> pd.DataFrame:
    keys = (
        fit.curve_table()
        if level == "visit"
        else pd.DataFrame({fit.schema.columns.subject: fit.curves.subjects})
    )
    values = {"estimate": fit.scores[level]}
    if model is not None and model.idata is not None and (size := values["estimate"].size):
        thinned = copy.copy(model)
        step = int(len(model.draws) * size * 8 / (MOST_BYTES / 20)) + 1
        thinned.idata = model.idata.isel(draw=slice(None, None, min(step, max(len(model.draws) // 400, 1))))
        draws = thinned.scores(level).values
        values = dict(zip(BOUNDS, band(draws.reshape(-1, *draws.shape[2:]), 0.95), strict=True))
    return beside(keys, {"component": np.arange(1, fit.scores[level].shape[1] + 1)}, values)


def _eigenfunctions(fit: Decomposition, model: ScoreModel | None) -> pd.DataFrame:
    found, bands, parts = fit.to_dataset(), None if model is None else model.eigenfunction_bands(times=2), []
    for name in ("phi0", "phi1", "psi"):
        if name in found:
            keys = pd.DataFrame({"function": name, "component": np.arange(1, len(found[name]) + 1)})
            values = (
                {"estimate": found[name].values}
                if bands is None
                else dict(zip(BOUNDS, bands[name].values, strict=True))
            )
            parts.append(beside(keys, {"position": found["position"].values}, values))
    return pd.concat(parts)


def both_bands(draws: xr.DataArray, prob: float = 0.95) -> pd.DataFrame:
    pointwise, whole = (
        features.band(draws, prob=prob, simultaneous=own).to_dataframe() for own in (False, True)
    )
    return pointwise.join(whole[["lower", "upper"]].add_prefix("simultaneous_")).reset_index()


def contrast_tables(answer: Answer) -> dict[str, pd.DataFrame]:
    bands = both_bands(answer.draws)
    about = {"contrast": answer.draws.attrs["label"], "scale": answer.question.scale}
    return {"contrast": bands.assign(**about), "contrast_features": answer.features.assign(**about)}


def all_tables(material: Material) -> dict[str, pd.DataFrame]:
    """Point estimates for a fit alone; posterior means and 95% intervals with a sampled model."""
    fit, model = material.fit, material.model
    tables = {f"{level}_scores": _scores(fit, model, level) for level in fit.levels}
    tables["description"] = fit.describe()
    tables["eigenfunctions"] = _eigenfunctions(fit, model)
    if model is not None and model.structure.curve_levels:
        tables["effects"] = model.effects()
    optional = {
        "variances": material.variances,
        "trend": material.trend,
        "average_effects": material.effects,
        "term_tests": material.tests,
        "agreement": material.agreement,
    }
    tables |= {name: table for name, table in optional.items() if isinstance(table, pd.DataFrame)}
    return tables if material.answer is None else tables | contrast_tables(material.answer)
