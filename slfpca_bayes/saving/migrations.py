"""From each format to the next. The readers know only the newest, so all that older files lack is here."""

from dataclasses import replace

import numpy as np

from slfpca_bayes.formulas.covariates.tables import covariate_tables
from slfpca_bayes.formulas.covariates.variables import Variables
from slfpca_bayes.formulas.language.arguments import Formulas
from slfpca_bayes.formulas.placing import place_terms
from slfpca_bayes.formulas.records import FittedData
from slfpca_bayes.lfpca.record import Fitted
from slfpca_bayes.model.anchor import make_anchor
from slfpca_bayes.model.building import Choices, build_structure
from slfpca_bayes.model.structure import Structure
from slfpca_bayes.saving.file import State
from slfpca_bayes.saving.regressors import changed, moments, read_covariates, write_regressors


def _fit_from_1(state: State) -> State:
    """Format 1 has no correlated visits, labelled answers or codes for missing values."""
    saved = state.settings
    unknown = dict.fromkeys(["categories", "codes", "value_range", "coarseness", "missing"])
    added = {
        "schema": saved["schema"] | unknown,
        "settings": saved["settings"] | {"serial": False},
        "estimate": saved["estimate"] | {"serial": []},
    }
    return state | State({}, added)


def _fit_from_2(state: State) -> State:
    """Format 2 has no period, and its fits have no family and no exposure."""
    schema, settings = state.settings["schema"], state.settings["settings"]
    added = {
        "schema": schema | {"is_periodic": False, "columns": schema["columns"] | {"exposure": None}},
        "settings": settings | {"period": None, "family": "gaussian"},
    }
    return state | State({}, added)


def regressors_from_1(state: State, data: FittedData) -> State:
    """Format 1 keeps only the formulas and the covariates, so the columns are learnt again, and checked."""
    texts = state.settings["formulas"]
    formulas = Formulas(subject_formula=texts.get("subject"), visit_formula=texts.get("visit"), slopes=None)
    units = read_covariates(state, data)
    levels = {name: "subject" if name in units.of_subject else "visit" for name in units.values}
    if any(set(formula.variables) - set(levels) for formula in formulas.checked.values()):
        raise changed("saved")
    variables = Variables(data, levels, units, {}, {}, {}, {})
    regressors = place_terms(variables, formulas, first_format=True)
    for level in texts:
        mean, sd = moments(regressors, level)
        names = [column.name for column in regressors.columns[level]]
        # Format 1 may hold a column of rounding error, such as within(log(bmi)), which is zero here.
        moved = (np.abs(mean - state.arrays[f"{level}_center"]) > 1e-6 * sd) & (sd > 0)
        if names != state.settings["terms"][level] or moved.any():
            raise changed(level)
    return write_regressors(regressors, rows=False)


def _model_from_1(state: State, fit: Fitted) -> State:
    """Such a model is Gaussian, with independent visits, and its effects are confined to the components."""
    family = {
        "name": "gaussian",
        "center": fit.schema.value_center,
        "unit": fit.schema.value_unit,
        "step": 0.0,
        "bounds": [None, None],
    }
    arrays = {"bends": np.zeros(0), "noise_floor": np.zeros(1)}
    added = {"family": family, "remainders": {}, "serial": [], "notes": [], "untrended": [], "confined": True}
    return state | regressors_from_1(state, fit.fitted_data) | State(arrays, added)


def _model_from_2(state: State, fit: Fitted) -> State:
    """Such a model is anchored at the fit under every family, and keeps the priors of its release."""
    anchor = make_anchor(fit, False, False)
    arrays = {f"{level}_variances": own.values for level, own in anchor.components.items()}
    arrays["mean"] = anchor.mean
    priors = state.settings["priors"]
    if state.settings["serial"]:
        # As a prior of the model's own, it also turns off `person_prior`, which format 2 did not have.
        priors = {"serial_independence": {"family": "Beta", "alpha": 1.5, "beta": 1.5}} | priors
    return state | State(arrays, {"priors": priors, "shares_slope_scales": False, "detail": 1.0})


def migrate_fit(state: State, version: int) -> State:
    if version < 2:
        state = _fit_from_1(state)
    if version < 3:
        state = _fit_from_2(state)
    return state


def migrate_model(state: State, version: int, fit: Fitted) -> State:
    if version < 2:
        state = _model_from_1(state, fit)
    if version < 3:
        state = _model_from_2(state, fit)
    return state


def unconfined(structure: Structure) -> Structure:
    """A model of format 1, set up as its arguments would be today."""
    formulas = replace(structure.regressors.formulas, slopes="auto")
    tables = covariate_tables(structure.regressors.variables)
    choices = Choices(structure.eigenfunctions, structure.noise, structure.own_priors)
    return build_structure(structure.fit, formulas, tables or None, choices)
