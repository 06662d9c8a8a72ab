"""A score model's groups in the saved file: ArviZ's own, the fit's, and the model's state."""

import json
import os
from typing import Any

import numpy as np
import xarray as xr

from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.covariates import Covariates
from slfpca_bayes.lfpca.record import Fitted
from slfpca_bayes.model.anchor import Anchor, Freedom, make_anchor
from slfpca_bayes.model.priors import Prior
from slfpca_bayes.model.regressors import Regressors
from slfpca_bayes.model.structure import Structure
from slfpca_bayes.saving.file import as_group, write
from slfpca_bayes.saving.fit import GROUPS, fit_groups

STATE = "model_state"


def _state(structure: Structure) -> xr.Dataset:
    covariates, designs = structure.regressors.covariates, structure.regressors.designs
    # The directions are stored, since an eigensolver elsewhere might choose other signs.
    arrays: dict[str, Any] = {
        f"{name}_{field}": array
        for name, freedom in structure.anchor.freedom.items()
        for field, array in vars(freedom).items()
    }
    for k, values in enumerate(covariates.values.values()):
        arrays[f"covariate_{k}_subject"] = np.array([subject for subject, _ in values], dtype=object)
        arrays[f"covariate_{k}_visit"] = np.array([visit or "" for _, visit in values], dtype=object)
        found = np.array(list(values.values()))
        arrays[f"covariate_{k}_value"] = found if found.dtype.kind == "f" else found.astype(object)
    arrays |= {f"{level}_center": design.center for level, design in designs.items()}
    settings = {
        "eigenfunctions": structure.eigenfunctions,
        "noise": structure.noise,
        "priors": {name: prior.to_dict() for name, prior in structure.own_priors.items()},
        "formulas": {level: design.formula.text for level, design in designs.items()},
        "terms": {level: design.names for level, design in designs.items()},
        "covariates": list(covariates.values),
        "subject_covariates": sorted(covariates.of_subject),
        "categories": covariates.categories,
        "uncertain": list(structure.anchor.freedom),
    }
    return as_group(arrays, settings)


def save_model(
    structure: Structure, idata: xr.DataTree | None, path: str | os.PathLike[str], rows: bool
) -> None:
    groups = {} if idata is None else {name: group.to_dataset() for name, group in idata.children.items()}
    if not rows:
        groups = {name: group for name, group in groups.items() if "row" not in group.dims}
    write(groups | fit_groups(structure.fit, rows) | {STATE: _state(structure)}, "score model", path)


def restore_model(fit: Fitted, groups: dict[str, xr.Dataset]) -> tuple[Structure, xr.DataTree | None]:
    state, settings = groups[STATE], json.loads(groups[STATE].attrs["settings"])
    values = {}
    for k, name in enumerate(settings["covariates"]):
        parts = (state[f"covariate_{k}_{part}"].values.tolist() for part in ("subject", "visit", "value"))
        values[name] = {(subject, visit or None): value for subject, visit, value in zip(*parts, strict=True)}
    covariates = Covariates(
        fit.matcher, values, settings["categories"], frozenset(settings["subject_covariates"])
    )
    # Formulas are checked again as they are parsed, so a doctored file cannot run code.
    regressors = Regressors.build(
        fit, {level: settings["formulas"].get(level) for level in fit.levels}, covariates
    )
    for level, design in regressors.designs.items():
        stored, size = state[f"{level}_center"].values, design.matrix.std(0)
        if design.names != settings["terms"][level] or (np.abs(design.center - stored) > 1e-6 * size).any():
            raise DataError(f"the {level} formula no longer gives the columns that the saved draws belong to")
    freedom = {
        name: Freedom(
            *(state[f"{name}_{field}"].values for field in ("directions", "prior_mean", "prior_sd"))
        )
        for name in settings["uncertain"]
    }
    anchor = Anchor(fit.estimate.mean, make_anchor(fit, uncertain=False).components, freedom)
    priors = {name: Prior(**prior) for name, prior in settings["priors"].items()}
    structure = Structure(fit, anchor, regressors, settings["eigenfunctions"], settings["noise"], priors)
    arviz = {name: group for name, group in groups.items() if name not in (STATE, *GROUPS)}
    return structure, xr.DataTree.from_dict(arviz) if arviz else None
