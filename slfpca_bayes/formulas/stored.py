"""A model's terms as arrays and JSON, and its covariates as tables."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats
from slfpca_bayes.errors import DataError, warn
from slfpca_bayes.formulas.coding import Coding, Recipe
from slfpca_bayes.formulas.covariates import Covariates
from slfpca_bayes.formulas.placing import make_evaluator, place_terms
from slfpca_bayes.formulas.rules import check_formula
from slfpca_bayes.formulas.study import GROUPS, Column, Formulas, Study
from slfpca_bayes.formulas.terms import Terms
from slfpca_bayes.formulas.variables import Variables, user_positions

type Arrays = dict[str, np.ndarray]


def _changed(which: str) -> DataError:
    return DataError(f"the {which} formula no longer gives the columns that the saved draws belong to")


def _plain(state: Any) -> Any:
    """What a transform has learnt, as JSON. Keys may be numbers, so a dict becomes pairs."""
    if isinstance(state, dict):
        return {"pairs": [[key, _plain(value)] for key, value in state.items()]}
    return None if state is None else np.asarray(state).tolist()


def _revived(state: Any) -> Any:
    return {key: _revived(value) for key, value in state["pairs"]} if isinstance(state, dict) else state


def _moments(terms: Terms, group: str) -> Floats:
    matrix = terms.row_means if group == "row" else getattr(terms.fitted, group)
    return np.array([matrix.mean(0), matrix.std(0)])


def state(terms: Terms, rows: bool) -> tuple[Arrays, dict[str, Any]]:
    variables, units, arrays = terms.variables, terms.variables.units, dict[str, np.ndarray]()
    for k, values in enumerate(units.values.values()):
        arrays[f"covariate_{k}_subject"] = np.array([subject for subject, _ in values], dtype=object)
        arrays[f"covariate_{k}_visit"] = np.array([visit or "" for _, visit in values], dtype=object)
        found = np.array(list(values.values()))
        arrays[f"covariate_{k}_value"] = found if found.dtype.kind == "f" else found.astype(object)
    kept = variables.rows if rows else {}
    arrays |= {f"row_covariate_{k}": values for k, values in enumerate(kept.values())}
    if terms.columns["row"]:
        arrays["row_means"] = terms.row_means
    codings = {}
    for argument, coding in terms.codings.items():
        own = coding.evaluator
        arrays |= {f"{argument}_within_{k}": means for k, means in enumerate(own.means.values())}
        codings[argument] = {
            "shapes": coding.shapes,
            "implied": coding.implied,
            "states": _plain(own.states),
            "within": list(own.means),
        }
    return arrays, {
        "covariates": list(units.values),
        "subject_covariates": sorted(units.of_subject),
        "categories": units.categories,
        "levels": variables.levels,
        "row_covariates": list(kept),
        "row_categories": variables.row_categories,
        "of_time": variables.of_time,
        "of_position": variables.of_position,
        "codings": codings,
        "columns": {group: [asdict(column) for column in terms.columns[group]] for group in GROUPS},
        "recipes": {group: [asdict(recipe) for recipe in terms.recipes[group]] for group in GROUPS},
        "held": terms.held,
        "ranges": variables.ranges,
        "moments": {group: _moments(terms, group).tolist() for group in GROUPS},
    }


def _units(study: Study, arrays: Mapping[str, Any], settings: Mapping[str, Any]) -> Covariates:
    values = {}
    for k, name in enumerate(settings["covariates"]):
        parts = (
            np.asarray(arrays[f"covariate_{k}_{part}"]).tolist() for part in ("subject", "visit", "value")
        )
        values[name] = {(subject, visit or None): value for subject, visit, value in zip(*parts, strict=True)}
    return Covariates(
        study.matcher, values, settings["categories"], frozenset(settings["subject_covariates"])
    )


def restore_first_format(
    study: Study, arrays: Mapping[str, Any], settings: Mapping[str, Any]
) -> tuple[Formulas, Terms]:
    texts, units = settings["formulas"], _units(study, arrays, settings)
    request = Formulas(subject_formula=texts.get("subject"), visit_formula=texts.get("visit"), slopes=None)
    levels = {name: "subject" if name in units.of_subject else "visit" for name in units.values}
    formulas = {argument: check_formula(text) for argument, text in request.texts.items()}
    if any(set(formula.variables) - set(levels) for formula in formulas.values()):
        raise _changed("saved")
    terms = place_terms(Variables(study, levels, units, {}, {}, {}, {}), formulas, first_format=True)
    for level in texts:
        (mean, sd), names = _moments(terms, level), [column.name for column in terms.columns[level]]
        # Format 1 may hold a column of rounding error, such as within(log(bmi)), which is zero here.
        moved = (np.abs(mean - np.asarray(arrays[f"{level}_center"])) > 1e-6 * sd) & (sd > 0)
        if names != settings["terms"][level] or moved.any():
            raise _changed(level)
    return request, terms


def _coding(variables: Variables, argument: str, text: str, arrays: Mapping[str, Any], saved: Any) -> Coding:
    formula = check_formula(text)  # checked again, so that a doctored file cannot run code
    if set(formula.factors) != set(saved["shapes"]):
        raise _changed("saved")
    means = {key: np.asarray(arrays[f"{argument}_within_{k}"]) for k, key in enumerate(saved["within"])}
    evaluator = replace(make_evaluator(variables, argument), states=_revived(saved["states"]), means=means)
    shapes = {name: (kind, fields) for name, (kind, fields) in saved["shapes"].items()}
    return Coding(formula, evaluator, shapes, [tuple(term) for term in saved["implied"]])


def restore(study: Study, request: Formulas, arrays: Mapping[str, Any], settings: Mapping[str, Any]) -> Terms:
    names = [] if study.rows is None else settings["row_covariates"]
    rows = {name: np.asarray(arrays[f"row_covariate_{k}"]) for k, name in enumerate(names)}
    if study.rows is not None and any(len(values) != len(study.rows.curve) for values in rows.values()):
        raise _changed("row")
    of_time, of_position, ranges = (
        {k: (a, b) for k, (a, b) in settings[key].items()} for key in ("of_time", "of_position", "ranges")
    )
    units = _units(study, arrays, settings)
    variables = Variables(
        study, settings["levels"], units, rows, settings["row_categories"], of_time, of_position, ranges
    )
    codings = {
        argument: _coding(variables, argument, request.texts[argument], arrays, saved)
        for argument, saved in settings["codings"].items()
    }
    columns = {
        group: [Column(**{**saved, "line": tuple(saved["line"])}) for saved in settings["columns"][group]]
        for group in GROUPS
    }
    recipes = {
        group: [
            Recipe(saved["argument"], saved["name"], tuple(saved["term"]), tuple(map(tuple, saved["parts"])))
            for saved in settings["recipes"][group]
        ]
        for group in GROUPS
    }
    lacks_rows = columns["row"] and (study.rows is None or len(rows) < len(variables.row_names))
    means = np.asarray(arrays["row_means"]) if lacks_rows else None
    terms = Terms(variables, codings, columns, recipes, dict(settings["held"]), means)

    coded = {(recipe.argument, recipe.name) for coding in codings.values() for recipe in coding.recipes()}
    for group in GROUPS:
        if any((recipe.argument, recipe.name) not in coded for recipe in recipes[group]):
            raise _changed(group)
        found, saved = _moments(terms, group), np.array(settings["moments"][group])
        if not (np.abs(found - saved) <= 1e-6 * saved[1] + 1e-12 * (1 + np.abs(saved[0]))).all():
            raise _changed(group)
    return terms


def warn_of_knots(terms: Terms) -> None:
    """An earlier release took the knots of `bs` in the order given, and its draws belong to those columns."""
    for coding in terms.codings.values():
        for key, learnt in coding.evaluator.states.items():
            if (np.diff(learnt.get("knots", ())) < 0).any():
                warn(
                    f"{key.partition(': ')[2].replace('`', '')} was saved with its knots out of order, so "
                    "its columns are no spline and its effects may be wrong; build and sample the model again"
                )


def covariate_tables(variables: Variables) -> list[pd.DataFrame]:
    """One table for each covariate of subjects or visits, and one for all those of the rows."""
    study, schema, tables = variables.study, variables.study.matcher.schema, []
    columns = schema.columns
    for name, values in variables.units.values.items():
        for by_visit in (False, True):
            own = {key: value for key, value in values.items() if (key[1] is not None) == by_visit}
            table = pd.DataFrame(list(own), columns=[columns.subject, columns.visit_key]).iloc[
                :, : 1 + by_visit
            ]
            if own and name not in table:
                table[name] = list(own.values())
                if name in variables.categories:
                    declared = [*variables.categories[name], *sorted(map(str, own.values()))]
                    table[name] = pd.Categorical(table[name], list(dict.fromkeys(declared)))
            tables += [table] if own else []
    names = [name for name in (*variables.rows, *variables.of_position) if name != columns.position]
    if names and study.rows is not None:
        table, points = study.matcher.curves.table(schema).iloc[study.rows.curve], variables.fitted("row")
        table = table.assign(**{columns.position: user_positions(schema, study.rows.position)})
        for name in names:
            labels = variables.categories.get(name)
            table[name] = (
                pd.Categorical.from_codes(points[name].astype(int), labels) if labels else points[name]
            )
        tables.append(table.reset_index(drop=True))
    return tables
