"""An outcome model's groups in the saved file. ArviZ's are its own, and the diary model's have a prefix."""

import os

import numpy as np
import xarray as xr

from slfpca_bayes.formulas.covariates.values import fitted_keys
from slfpca_bayes.model.priors import Prior
from slfpca_bayes.outcomes.regression.formula import read_formula
from slfpca_bayes.outcomes.regression.structure import OutcomeStructure
from slfpca_bayes.outcomes.regression.table import Records
from slfpca_bayes.outcomes.traits.evidence import Evidence
from slfpca_bayes.outcomes.traits.laws import Laws
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.saving.file import State, write
from slfpca_bayes.saving.model import model_groups

OUTCOME_STATE, OF_DIARY = "outcome_state", "diary_"
_LAW_KEYS = ("prior_mean", "prior_covariance", "mean", "covariance")  # in the order of `Laws`


def _write_structure(structure: OutcomeStructure) -> State:
    records, evidence = structure.records, structure.evidence
    arrays = {
        "values": np.array(list(records.values.values())),
        "curve_shapes": structure.shapes,
        "reliability_error": evidence.error,
    }
    for level, laws in (("subject", evidence.subjects), ("visit", evidence.visits)):
        arrays |= {f"{level}_{key}": part for key, part in zip(_LAW_KEYS, laws, strict=True)}
    saved = {
        "formula": structure.formula.text,
        "family": structure.family_name,
        "level": records.level,
        "keys": records.keys,
        "columns": list(records.values),
        "categories": records.categories,
        "priors": {name: prior.to_dict() for name, prior in structure.own_priors.items()},
        "left_out": structure.left_out,
        "notes": structure.notes,
    }
    return State(arrays, saved)


def read_outcome(state: State, diary: Draws) -> OutcomeStructure:
    arrays, saved, curves = state.arrays, state.settings, diary.structure.fit.curves
    keys = [(subject, visit) for subject, visit in saved["keys"]]
    values = dict(zip(saved["columns"], arrays["values"], strict=True))
    subjects, visits = (
        Laws(*(arrays[f"{level}_{key}"] for key in _LAW_KEYS)) for level in ("subject", "visit")
    )
    return OutcomeStructure(
        diary=diary,
        formula=read_formula(diary.structure, saved["formula"]),
        family_name=saved["family"],
        records=Records(saved["level"], keys, values, saved["categories"]),
        shapes=arrays["curve_shapes"],
        evidence=Evidence(
            curves.subject_keys, fitted_keys(curves, "visit"), subjects, visits, arrays["reliability_error"]
        ),
        own_priors={name: Prior(**prior) for name, prior in saved["priors"].items()},
        left_out=saved["left_out"],
        notes=tuple(saved["notes"]),
    )


def save_outcome(
    structure: OutcomeStructure,
    idata: xr.DataTree | None,
    diary_idata: xr.DataTree | None,
    path: str | os.PathLike[str],
) -> None:
    groups = {} if idata is None else {name: group.to_dataset() for name, group in idata.children.items()}
    of_diary = model_groups(structure.diary.structure, diary_idata, rows=True)
    groups |= {OF_DIARY + name: group for name, group in of_diary.items()}
    write(groups | {OUTCOME_STATE: _write_structure(structure).to_group()}, "outcome model", path)
