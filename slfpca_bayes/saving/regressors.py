"""A model's formulas, covariates and design columns in the saved file."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats
from slfpca_bayes.data.labels import as_array
from slfpca_bayes.errors import DataError, warn
from slfpca_bayes.formulas.covariates.group_labels import GroupLabels
from slfpca_bayes.formulas.covariates.lags import Lag
from slfpca_bayes.formulas.covariates.values import Covariates, Values
from slfpca_bayes.formulas.covariates.variables import Variables
from slfpca_bayes.formulas.language.arguments import Formulas
from slfpca_bayes.formulas.language.coding import Coding, Recipe
from slfpca_bayes.formulas.placing import make_evaluator
from slfpca_bayes.formulas.records import GROUPS, Column, FittedData, Grouping, GroupTerm
from slfpca_bayes.formulas.regressors import Regressors
from slfpca_bayes.saving.file import State


def changed(which: str) -> DataError:
    return DataError(f"the {which} formula no longer gives the columns that the saved draws belong to")


def _plain(state: Any) -> Any:
    """What a transform has learnt, as JSON. Keys may be numbers, so a dict becomes pairs."""
    if isinstance(state, dict):
        return {"pairs": [[key, _plain(value)] for key, value in state.items()]}
    return None if state is None else np.asarray(state).tolist()


def _revived(state: Any) -> Any:
    return {key: _revived(value) for key, value in state["pairs"]} if isinstance(state, dict) else state


def moments(regressors: Regressors, group: str) -> Floats:
    """The mean and the sd of each column, by which a loaded formula is known to give what it gave."""
    matrix = regressors.row_means if group == "row" else getattr(regressors.fitted, group)
    return np.array([matrix.mean(0), matrix.std(0)])


def _write_formulas(formulas: Formulas) -> dict[str, Any]:
    return {
        "formula": formulas.formula,
        "subject_formula": formulas.subject_formula,
        "visit_formula": formulas.visit_formula,
        "noise_formula": formulas.noise_formula,
        "slopes": formulas.slopes,
        "missing": formulas.missing,
    }


def _read_formulas(saved: dict[str, Any]) -> Formulas:
    return Formulas(
        formula=saved["formula"],
        subject_formula=saved["subject_formula"],
        visit_formula=saved["visit_formula"],
        noise_formula=saved["noise_formula"],
        slopes=saved["slopes"],
        missing=saved["missing"],
    )


def _write_column(column: Column) -> dict[str, Any]:
    return {
        "name": column.name,
        "term": column.term,
        "with_time": column.with_time,
        "with_position": column.with_position,
        "slope": column.slope,
        "line": column.line,
    }


def _read_column(saved: dict[str, Any]) -> Column:
    return Column(
        name=saved["name"],
        term=saved["term"],
        with_time=saved["with_time"],
        with_position=saved["with_position"],
        slope=saved["slope"],
        line=tuple(saved["line"]),
    )


def _write_recipe(recipe: Recipe) -> dict[str, Any]:
    return {"argument": recipe.argument, "name": recipe.name, "term": recipe.term, "parts": recipe.parts}


def _read_recipe(saved: dict[str, Any]) -> Recipe:
    return Recipe(saved["argument"], saved["name"], tuple(saved["term"]), tuple(map(tuple, saved["parts"])))


def _write_values(columns: dict[str, Values], prefix: str) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    for k, values in enumerate(columns.values()):
        found = np.array(list(values.values()))
        arrays[f"{prefix}_{k}_subject"] = np.array([subject for subject, _ in values], dtype=object)
        arrays[f"{prefix}_{k}_visit"] = np.array([visit or "" for _, visit in values], dtype=object)
        arrays[f"{prefix}_{k}_value"] = found if found.dtype.kind == "f" else found.astype(object)
    return arrays


def _read_values(arrays: dict[str, Any], names: list[str], prefix: str) -> dict[str, Values]:
    values = {}
    for k, name in enumerate(names):
        parts = (arrays[f"{prefix}_{k}_{part}"].tolist() for part in ("subject", "visit", "value"))
        values[name] = {(subject, visit or None): value for subject, visit, value in zip(*parts, strict=True)}
    return values


def _write_groups(regressors: Regressors) -> State:
    if (labels := regressors.group_labels) is None:
        return State({}, {})
    arrays = _write_values(labels.values, "group_column")
    groupings = []
    for k, grouping in enumerate(regressors.groupings):
        arrays[f"grouping_{k}_labels"] = as_array(grouping.labels)
        arrays[f"grouping_{k}_of_visits"] = grouping.of_visits
        groupings.append(
            {
                "name": grouping.name,
                "is_nesting": grouping.is_nesting,
                "has_curve": grouping.has_curve,
                "terms": [[term.name, term.level, term.place] for term in grouping.terms],
                "columns": grouping.columns,
            }
        )
    columns = {
        "names": list(labels.values),
        "labels": labels.categories,
        "of_subject": sorted(labels.of_subject),
    }
    return State(arrays, {"groupings": groupings, "group_columns": columns})


def _read_groupings(state: State) -> tuple[Grouping, ...]:
    return tuple(
        Grouping(
            name=saved["name"],
            is_nesting=saved["is_nesting"],
            labels=pd.Index(state.arrays[f"grouping_{k}_labels"]),
            has_curve=saved["has_curve"],
            terms=tuple(GroupTerm(*term) for term in saved["terms"]),
            columns=tuple(saved["columns"]),
            of_visits=state.arrays[f"grouping_{k}_of_visits"],
        )
        for k, saved in enumerate(state.settings.get("groupings", ()))
    )


def _read_group_labels(state: State, data: FittedData) -> GroupLabels | None:
    if (saved := state.settings.get("group_columns")) is None:
        return None
    values = _read_values(state.arrays, saved["names"], "group_column")
    return GroupLabels(data.matcher, values, saved["labels"], frozenset(saved["of_subject"]))


def _write_lags(lags: dict[str, Lag], rows: bool) -> State:
    arrays = {}
    saved = {}
    for k, (name, lag) in enumerate(lags.items()):
        saved[name] = {"source": lag.source, "level": lag.level, "labels": lag.labels, "gap": lag.gap}
        if rows or lag.level == "visit":
            for part, own in lag.steps.items():
                is_text = own.dtype.kind != "f"
                arrays[f"lag_{k}_{part}"] = own.fillna("").to_numpy(object) if is_text else own.to_numpy()
    return State(arrays, {"lags": saved} if lags else {})


def _read_lags(state: State) -> dict[str, Lag]:
    lags = {}
    for k, (name, saved) in enumerate(state.settings.get("lags", {}).items()):
        types = {
            "subject": "str",
            "visit": "str",
            "at": float,
            "value": float if saved["labels"] is None else "str",
        }
        steps = pd.DataFrame({part: state.arrays.get(f"lag_{k}_{part}", []) for part in types}).astype(types)
        lags[name] = Lag(
            saved["source"], saved["level"], saved["labels"], steps.mask(steps == ""), saved["gap"]
        )
    return lags


def _write_variables(variables: Variables, rows: bool) -> State:
    arrays = _write_values(variables.units.values, "covariate")
    kept = variables.rows if rows else {}
    arrays |= {f"row_covariate_{k}": values for k, values in enumerate(kept.values())}
    saved = {
        "covariates": list(variables.units.values),
        "subject_covariates": sorted(variables.units.of_subject),
        "categories": variables.units.categories,
        "levels": variables.levels,
        "row_covariates": list(kept),
        "row_categories": variables.row_categories,
        "of_time": variables.of_time,
        "of_position": variables.of_position,
        "ranges": variables.ranges,
    }
    return State(arrays, saved) | _write_lags(variables.lags, rows)


def read_covariates(state: State, data: FittedData) -> Covariates:
    saved = state.settings
    values = _read_values(state.arrays, saved["covariates"], "covariate")
    return Covariates(data.matcher, values, saved["categories"], frozenset(saved["subject_covariates"]))


def _pairs(saved: dict[str, Any]) -> dict[str, Any]:
    return {name: (first, second) for name, (first, second) in saved.items()}


def _read_variables(state: State, data: FittedData) -> Variables:
    saved = state.settings
    rows = {}
    if data.rows is not None:
        rows = {name: state.arrays[f"row_covariate_{k}"] for k, name in enumerate(saved["row_covariates"])}
        if any(len(values) != len(data.rows.curve) for values in rows.values()):
            raise changed("row")
    return Variables(
        data=replace(data, table=None),
        levels=saved["levels"],
        units=read_covariates(state, data),
        rows=rows,
        row_categories=saved["row_categories"],
        of_time=_pairs(saved["of_time"]),
        of_position=_pairs(saved["of_position"]),
        saved_ranges=_pairs(saved["ranges"]),
        lags=_read_lags(state),
    )


def _write_codings(codings: dict[str, Coding]) -> State:
    arrays: dict[str, np.ndarray] = {}
    saved = {}
    for argument, coding in codings.items():
        means = coding.evaluator.means
        arrays |= {f"{argument}_within_{k}": own for k, own in enumerate(means.values())}
        saved[argument] = {
            "shapes": coding.shapes,
            "implied": coding.implied,
            "states": _plain(coding.evaluator.states),
            "within": list(means),
            "logical": sorted(coding.evaluator.logical),
        }
    return State(arrays, {"codings": saved})


def _read_codings(state: State, variables: Variables, formulas: Formulas) -> dict[str, Coding]:
    """The formulas are checked again, so that a doctored file cannot run code."""
    codings = {}
    for argument, formula in formulas.checked.items():
        saved = state.settings["codings"][argument]
        if set(formula.factors) != set(saved["shapes"]):
            raise changed("saved")
        evaluator = replace(
            make_evaluator(variables, argument, formula),
            states=_revived(saved["states"]),
            means={key: state.arrays[f"{argument}_within_{k}"] for k, key in enumerate(saved["within"])},
            logical=frozenset(saved.get("logical", ())),
        )
        implied = [tuple(term) for term in saved["implied"]]
        codings[argument] = Coding(formula, evaluator, _pairs(saved["shapes"]), implied)
    return codings


def write_regressors(regressors: Regressors, rows: bool) -> State:
    arrays = {"row_means": regressors.row_means} if regressors.columns["row"] else {}
    saved = {
        "request": _write_formulas(regressors.formulas),
        "columns": {group: [*map(_write_column, regressors.columns[group])] for group in GROUPS},
        "recipes": {group: [*map(_write_recipe, regressors.recipes[group])] for group in GROUPS},
        "held": regressors.held,
        "moments": {group: moments(regressors, group).tolist() for group in GROUPS},
        "covariate_notes": regressors.notes,
    }
    return (
        _write_variables(regressors.variables, rows)
        | _write_codings(regressors.codings)
        | _write_groups(regressors)
        | State(arrays, saved)
    )


def read_regressors(state: State, data: FittedData) -> Regressors:
    """``data`` is the restricted one, if anything was dropped."""
    saved = state.settings
    formulas = _read_formulas(saved["request"])
    variables = _read_variables(state, data)
    has_rows = data.rows is not None and len(variables.rows) >= len(variables.row_names)
    regressors = Regressors(
        formulas=formulas,
        variables=variables,
        codings=_read_codings(state, variables, formulas),
        columns={group: [*map(_read_column, saved["columns"][group])] for group in GROUPS},
        recipes={group: [*map(_read_recipe, saved["recipes"][group])] for group in GROUPS},
        held=saved["held"],
        notes=tuple(saved["covariate_notes"]),
        saved_row_means=state.arrays["row_means"] if saved["columns"]["row"] and not has_rows else None,
        groupings=_read_groupings(state),
        group_labels=_read_group_labels(state, data),
    )
    _check_columns(regressors, saved["moments"])
    _warn_of_knots(regressors)
    return regressors


def _check_columns(regressors: Regressors, saved_moments: dict[str, Any]) -> None:
    coded = {(own.argument, own.name) for coding in regressors.codings.values() for own in coding.recipes()}
    for group in GROUPS:
        if any((recipe.argument, recipe.name) not in coded for recipe in regressors.recipes[group]):
            raise changed(group)
        mean, sd = saved = np.array(saved_moments[group])
        if not (np.abs(moments(regressors, group) - saved) <= 1e-6 * sd + 1e-12 * (1 + np.abs(mean))).all():
            raise changed(group)


def _warn_of_knots(regressors: Regressors) -> None:
    """An earlier release took the knots of `bs` in the order given, and its draws belong to those columns."""
    for coding in regressors.codings.values():
        for key, learnt in coding.evaluator.states.items():
            if (np.diff(learnt.get("knots", ())) < 0).any():
                warn(
                    f"{key.partition(': ')[2].replace('`', '')} was saved with its knots out of order, so "
                    "its columns are no spline and its effects may be wrong; build and sample the model again"
                )
