"""A score model's groups in the saved file: ArviZ's own, the fit's, and the model's state."""

import json
import os
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from slfpca_bayes.families.choice import FAMILIES
from slfpca_bayes.families.gaussian import Gaussian
from slfpca_bayes.formulas.regressors import Regressors
from slfpca_bayes.lfpca.record import Fitted
from slfpca_bayes.model.anchor import Anchor, Freedom, make_anchor
from slfpca_bayes.model.priors import Prior
from slfpca_bayes.model.structure import Structure
from slfpca_bayes.model.terms.design import Design
from slfpca_bayes.model.terms.remainders import Remainder
from slfpca_bayes.prediction.replicates import with_units_indexed
from slfpca_bayes.saving.file import as_group, write
from slfpca_bayes.saving.fit import GROUPS, fit_groups, with_tuples

STATE = "model_state"


def _state(structure: Structure, rows: bool) -> xr.Dataset:
    arrays, settings = structure.regressors.state(rows)
    # The directions are stored, since an eigensolver elsewhere might choose other signs.
    for name, freedom in structure.anchor.freedom.items():
        arrays |= {f"{name}_{field}": array for field, array in vars(freedom).items()}
    arrays |= {f"{level}_variances": own.values for level, own in structure.anchor.components.items()}
    arrays |= {"mean": structure.anchor.mean}
    arrays |= {f"{level}_remainder": own.shapes for level, own in structure.remainders.items()}
    arrays |= {"bends": structure.design.bends, "noise_floor": structure.noise_floor}
    if structure.design.n_row:
        arrays |= {"row_centers": structure.design.row_centers, "sums": structure.sums}
    settings |= {
        "eigenfunctions": structure.eigenfunctions,
        "noise": structure.noise,
        "priors": {name: prior.to_dict() for name, prior in structure.own_priors.items()},
        "uncertain": list(structure.anchor.freedom),
        "family": {"name": structure.family.name, **asdict(structure.family)},
        "remainders": {level: own.names for level, own in structure.remainders.items()},
        "serial": structure.serial,
        "notes": structure.notes,
        "confined": structure.confined,
        "shares_slope_scales": structure.shares_slope_scales,
        "detail": structure.detail,
        "untrended": structure.design.untrended,
    }
    return as_group(arrays, settings)


def save_model(
    structure: Structure, idata: xr.DataTree | None, path: str | os.PathLike[str], rows: bool
) -> None:
    groups = {} if idata is None else {name: group.to_dataset() for name, group in idata.children.items()}
    if not rows:
        groups = {name: group for name, group in groups.items() if "row" not in group.dims}
    write(groups | fit_groups(structure.fit, rows) | {STATE: _state(structure, rows)}, "score model", path)


def _from_first_format(fit: Fitted) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arrays and the settings that format 1 lacks."""
    family = {"name": Gaussian.name, "center": fit.schema.value_center, "unit": fit.schema.value_unit}
    settings = {"family": family, "remainders": {}, "serial": (), "notes": (), "confined": True}
    return {"bends": np.zeros(0), "noise_floor": np.zeros(1)}, settings


def _anchor(fit: Fitted, arrays: dict[str, Any], uncertain: list[str]) -> Anchor:
    """Before format 3, the mean and the variances were the fit's under every family."""
    fitted, fields = make_anchor(fit, False, False), ("directions", "prior_mean", "prior_sd")
    components = {
        level: replace(own, values=arrays.get(f"{level}_variances", own.values).reshape(own.values.shape))
        for level, own in fitted.components.items()
    }
    freedom = {name: Freedom(*(arrays[f"{name}_{field}"] for field in fields)) for name in uncertain}
    return Anchor(arrays.get("mean", fitted.mean).reshape(fitted.mean.shape), components, freedom)


def restore_model(fit: Fitted, groups: dict[str, xr.Dataset]) -> tuple[Structure, xr.DataTree | None]:
    arrays = {str(name): array.values for name, array in groups[STATE].items()}
    settings = json.loads(groups[STATE].attrs["settings"])
    if "family" not in settings:
        arrays, settings = (
            new | old for new, old in zip(_from_first_format(fit), (arrays, settings), strict=True)
        )
    regressors = Regressors.restore(fit.study, arrays, settings)
    centers = arrays.get("row_centers", np.zeros((fit.visits.size, 0)))
    design = Design(fit, regressors, arrays["bends"], centers, tuple(settings.get("untrended", ())))
    sums = arrays["sums"] if design.n_row else fit.visits.sums()
    # The compiled kernels trust their shapes, so a file must not be able to lie about them.
    if sums.shape != (len(fit.curves), len(fit.visits.basis.pairs(design.n_row)) + design.size + 2) or (
        design.row_centers.shape != (design.splines, len(regressors.columns["row"]))
        or len(settings["serial"]) not in (0, 2, 4)
    ):
        raise ValueError("its arrays do not fit together")
    family = with_tuples(settings["family"])
    structure = Structure(
        design,
        sums,
        _anchor(fit, arrays, settings["uncertain"]),
        FAMILIES[family.pop("name")](**family),
        settings["eigenfunctions"],
        settings["noise"],
        {
            level: Remainder(names, arrays[f"{level}_remainder"])
            for level, names in settings["remainders"].items()
        },
        tuple(settings["serial"]),
        arrays["noise_floor"],
        {name: Prior(**prior) for name, prior in settings["priors"].items()},
        tuple(settings["notes"]),
        settings["confined"],
        settings.get("shares_slope_scales", False),  # no model did before format 3
        settings.get("detail", 1.0),
    )
    arviz = {name: group for name, group in groups.items() if name not in (STATE, *GROUPS)}
    arviz |= {name: with_units_indexed(own) for name, own in arviz.items() if name.endswith("_predictive")}
    return structure, xr.DataTree.from_dict(arviz) if arviz else None
