"""A score model's groups in the saved file: ArviZ's own, the fit's, and the model's state."""

from dataclasses import replace

import numpy as np
import xarray as xr

from slfpca_bayes.formulas.records import Grouping
from slfpca_bayes.lfpca.record import Fitted
from slfpca_bayes.model.anchor import Anchor, Freedom, make_anchor
from slfpca_bayes.model.priors import Prior
from slfpca_bayes.model.structure import Structure
from slfpca_bayes.model.terms.design import Design
from slfpca_bayes.model.terms.groups import Groups
from slfpca_bayes.model.terms.remainders import Remainder
from slfpca_bayes.prediction.replicates import with_units_indexed
from slfpca_bayes.saving.family import read_family, write_family
from slfpca_bayes.saving.file import State
from slfpca_bayes.saving.fit import GROUPS, fit_groups
from slfpca_bayes.saving.regressors import read_regressors, write_regressors


def _write_anchor(anchor: Anchor) -> State:
    arrays = {"mean": anchor.mean}
    for level, components in anchor.components.items():
        arrays[f"{level}_variances"] = components.values
    # The directions are stored, since an eigensolver elsewhere might choose other signs.
    for name, freedom in anchor.freedom.items():
        arrays[f"{name}_directions"] = freedom.directions
        arrays[f"{name}_prior_mean"] = freedom.prior_mean
        arrays[f"{name}_prior_sd"] = freedom.prior_sd
    return State(arrays, {"uncertain": list(anchor.freedom)})


def _read_anchor(state: State, fit: Fitted) -> Anchor:
    """The eigenfunctions are the fit's. The reshaping refuses arrays of any other size."""
    arrays = state.arrays
    fitted = make_anchor(fit, False, False)
    components = {
        level: replace(own, values=arrays[f"{level}_variances"].reshape(own.values.shape))
        for level, own in fitted.components.items()
    }
    freedom = {
        name: Freedom(arrays[f"{name}_directions"], arrays[f"{name}_prior_mean"], arrays[f"{name}_prior_sd"])
        for name in state.settings["uncertain"]
    }
    return Anchor(arrays["mean"].reshape(fitted.mean.shape), components, freedom)


def _write_groups(groups: Groups) -> State:
    if not groups:
        return State({}, {})
    arrays = {
        "group_shapes": groups.shapes,
        "group_multipliers": groups.multipliers,
        "group_prior_sd": groups.prior_sd,
    }
    return State(arrays, {"group_parts": groups.names, "group_is_lasting": groups.is_lasting.tolist()})


def _read_groups(state: State, groupings: tuple[Grouping, ...]) -> Groups:
    if not groupings:
        return Groups()
    return Groups(
        groupings,
        state.settings["group_parts"],
        shapes=state.arrays["group_shapes"],
        multipliers=state.arrays["group_multipliers"],
        is_lasting=np.array(state.settings["group_is_lasting"]),
        prior_sd=state.arrays["group_prior_sd"],
    )


def write_structure(structure: Structure, rows: bool) -> State:
    design = structure.design
    arrays = {"bends": design.bends, "noise_floor": structure.noise_floor}
    arrays |= {f"{level}_remainder": own.shapes for level, own in structure.remainders.items()}
    if design.n_row:
        arrays |= {"row_centers": design.row_centers, "sums": structure.sums}
    saved = {
        "eigenfunctions": structure.eigenfunctions,
        "noise": structure.noise,
        "priors": {name: prior.to_dict() for name, prior in structure.own_priors.items()},
        "family": write_family(structure.family),
        "remainders": {level: own.names for level, own in structure.remainders.items()},
        "serial": structure.serial,
        "notes": structure.notes,
        "confined": structure.confined,
        "shares_slope_scales": structure.shares_slope_scales,
        "detail": structure.detail,
        "untrended": design.untrended,
    }
    regressors = write_regressors(structure.regressors, rows)
    return (
        regressors | _write_anchor(structure.anchor) | _write_groups(structure.groups) | State(arrays, saved)
    )


def _check_shapes(structure: Structure) -> None:
    """The compiled kernels trust their shapes, so a file must not be able to lie about them."""
    design, fit = structure.design, structure.fit
    width = len(fit.visits.basis.pairs(design.n_row)) + design.size + 2
    agree = (
        structure.sums.shape == (len(fit.curves), width)
        and design.row_centers.shape == (design.splines, len(structure.regressors.columns["row"]))
        and (
            not design.groups
            or design.groups.shapes.shape == (sum(map(len, design.groups.names)), design.size)
        )
        and len(structure.serial) in (0, 2, 4)
    )
    if not agree:
        raise ValueError("its arrays do not fit together")


def read_structure(state: State, fit: Fitted) -> Structure:
    arrays, saved = state.arrays, state.settings
    regressors = read_regressors(state, fit.fitted_data)
    design = Design(
        fit=fit,
        regressors=regressors,
        bends=arrays["bends"],
        row_centers=arrays.get("row_centers", np.zeros((fit.visits.size, 0))),
        untrended=tuple(saved["untrended"]),
        groups=_read_groups(state, regressors.groupings),
    )
    remainders = {
        level: Remainder(names, arrays[f"{level}_remainder"]) for level, names in saved["remainders"].items()
    }
    structure = Structure(
        design=design,
        sums=arrays["sums"] if design.n_row else fit.visits.sums(),
        anchor=_read_anchor(state, fit),
        family=read_family(saved["family"]),
        eigenfunctions=saved["eigenfunctions"],
        noise=saved["noise"],
        remainders=remainders,
        serial=tuple(saved["serial"]),
        noise_floor=arrays["noise_floor"],
        own_priors={name: Prior(**prior) for name, prior in saved["priors"].items()},
        notes=tuple(saved["notes"]),
        confined=saved["confined"],
        shares_slope_scales=saved["shares_slope_scales"],
        detail=saved["detail"],
    )
    _check_shapes(structure)
    return structure


def model_groups(structure: Structure, idata: xr.DataTree | None, rows: bool) -> dict[str, xr.Dataset]:
    groups = {} if idata is None else {name: group.to_dataset() for name, group in idata.children.items()}
    if not rows:
        groups = {name: group for name, group in groups.items() if "row" not in group.dims}
    groups |= fit_groups(structure.fit, rows)
    return groups | {"model_state": write_structure(structure, rows).to_group()}


def read_idata(groups: dict[str, xr.Dataset]) -> xr.DataTree | None:
    arviz = {name: group for name, group in groups.items() if name not in ("model_state", *GROUPS)}
    arviz |= {name: with_units_indexed(own) for name, own in arviz.items() if name.endswith("_predictive")}
    return xr.DataTree.from_dict(arviz) if arviz else None
