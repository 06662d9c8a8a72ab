"""Design columns with some covariates set, and averaged over the rest."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from slfpca_bayes.arguments import nearest_hint
from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.covariates.values import numbers
from slfpca_bayes.formulas.covariates.variables import Variables
from slfpca_bayes.formulas.language.coding import Recipe, evaluate, factors_of, variables_of
from slfpca_bayes.formulas.language.expressions import Cases, as_number, category_code
from slfpca_bayes.formulas.language.rules import Expression, unit_of
from slfpca_bayes.formulas.placing import level_of
from slfpca_bayes.formulas.products import warn_of_unset_products
from slfpca_bayes.formulas.records import GROUPS, Setting
from slfpca_bayes.formulas.regressors import Regressors
from slfpca_bayes.formulas.requested import RequestColumns

_POINTS_AT_ONCE = 500_000


def _coded(variables: Variables, name: str, value: Any) -> float:
    if name in variables.categories:
        if (code := category_code(value, variables.categories[name])) is None:
            raise DataError(
                f"covariate {name!r} is set to {value!r}, a category that the fit has not seen; "
                f"{nearest_hint(value, variables.categories[name])}"
            )
        return code
    try:
        return float(
            numbers(pd.Series([as_number(value) if isinstance(value, str) else value], name=name))[0]
        )
    except (TypeError, ValueError):
        raise DataError(f"covariate {name!r} holds numbers, so it cannot be set to {value!r}") from None


def _checked(regressors: Regressors, at: Any) -> dict[str, Any]:
    variables, columns = regressors.variables, regressors.variables.data.matcher.schema.columns
    if at is not None and not isinstance(at, Mapping):
        raise DataError(f"`at` must map columns to values, such as {{'age': 40}}, not {at!r}")
    known = [*regressors.names(*GROUPS), *variables.of_time, *filter(None, [columns.time])]
    for name, value in (at or {}).items():
        if name == columns.position or name in variables.of_position:
            raise DataError(
                f"{name!r} runs along each curve, so it cannot be set; choose it with `positions`"
            )
        if name in variables.levels and name not in known:
            raise DataError(f"the terms of {name!r} were left to the mean; set {columns.time!r} instead")
        if name not in known:
            raise DataError(f"the model has no covariate {name!r}; {nearest_hint(name, known)}")
        if not pd.api.types.is_scalar(value) or pd.isna(value):
            raise DataError(f"{name!r} must be set to one value, not {value!r}")
    return dict(at or {})


def _time(variables: Variables, at: Mapping[str, Any]) -> float | None:
    """The time that ``at`` sets, itself or through a column that follows from it."""
    schema = variables.data.matcher.schema
    times = {}
    for name, value in at.items():
        if name == schema.columns.time:
            times[name] = float(schema.time_grid([value])[0])
        elif name in variables.of_time:
            a, b = variables.of_time[name]
            times[name] = (_coded(variables, name, value) - a) / b
            schema.warn_beyond(np.array([times[name]]))
    if times and np.ptp(list(times.values())) > 1e-6 * np.ptp(schema.time_range):
        raise DataError(
            f"{' and '.join(map(repr, times))} follow from each other, but are set apart; set only one"
        )
    return next(iter(times.values()), None)


def _mean_along(
    regressors: Regressors, recipe: Recipe, cases: Cases, shares: Any, grid: Floats | None
) -> Floats:
    """(groups, 1 or positions): ``shares`` times one row column, with the position along ``grid``."""
    variables, codings = regressors.variables, regressors.codings
    factors = codings[recipe.argument].formula.factors
    moving = [part for part in recipe.parts if set(factors[part[0]].variables) & set(variables.of_position)]
    if grid is None or not moving:
        return shares @ evaluate(codings, [recipe], cases)
    still = evaluate(
        codings, [replace(recipe, parts=tuple(p for p in recipe.parts if p not in moving))], cases
    )
    along = [replace(recipe, parts=tuple(moving))]
    inputs: list[np.ndarray] = [
        cases[name] for name in variables_of(codings, along) if name not in variables.of_position
    ]
    inputs.append(np.zeros(len(cases)))
    inputs += [cases.units(call) for factor in factors_of(codings, along) for call in factor.withins]
    _, first, kind = np.unique(np.column_stack(inputs), axis=0, return_index=True, return_inverse=True)
    weights = shares @ sparse.csr_array((still[:, 0], (np.arange(len(cases)), kind.ravel())))
    means = []
    for part in np.array_split(grid, min(len(grid), 1 + len(first) * len(grid) // _POINTS_AT_ONCE)):
        spread = cases.take(np.repeat(first, len(part))).having(
            variables.at_positions(np.tile(part, len(first)))
        )
        means.append(weights @ evaluate(codings, along, spread).reshape(len(first), len(part)))
    return np.hstack(means)


def _shares(group: Ints, weights: Floats, size: int) -> Any:
    """The sparse matrix that takes weighted means within groups."""
    shares = weights / np.bincount(group, weights, size)[group]
    return sparse.csr_array((shares, (group, np.arange(len(group)))), shape=(size, len(group)))


def _visit_mean(
    regressors: Regressors,
    place: int | None,
    recipe: Recipe,
    values: Mapping[str, float],
    grid: Floats | None,
) -> Floats:
    """(J, 1 or positions), for the row column at ``place`` or a part of one. Rows are a last resort."""
    variables, data = regressors.variables, regressors.variables.data
    names = set(variables_of(regressors.codings, [recipe]))
    size = len(data.counts)
    placed = bool(names & set(variables.of_position))
    if place is not None and not names & set(values) and (grid is None or not placed):
        return regressors.row_means[:, [place]]
    level = "visit"
    visit = np.arange(size)
    if unset := [name for name in variables.row_names if name in names - set(values)]:
        level = "row"
        visit = data.require_rows(f"averaging {recipe.name!r} over {unset[0]!r}").curve
    cases = variables.fitted(level).having(values)
    shares = _shares(visit, np.ones(len(visit)), size)
    return _mean_along(regressors, recipe, cases, shares, grid)


def setting(regressors: Regressors, at: Mapping[str, Any] | None, grid: Floats) -> Setting:
    """The fitted visits' columns with ``at`` put in. The means of `within` stay as fitted."""
    variables = regressors.variables
    at = _checked(regressors, at)
    time = _time(variables, at)
    times = variables.data.matcher.curves.time
    names = [name for name in at if name in variables.levels and name not in variables.of_time]
    values = {name: _coded(variables, name, at[name]) for name in names}
    if time is not None:
        values |= {name: float(variables.at_times(name, np.array(time))) for name in variables.of_time}
        times = np.full(len(times), time)
    visits = variables.fitted("visit").having(values)
    subject, visit, noise = (regressors.evaluate(group, visits) for group in ("subject", "visit", "noise"))
    width = len(grid) if any(column.with_position for column in regressors.columns["row"]) else 1
    row = np.zeros((len(times), width, len(regressors.columns["row"])))
    for k, recipe in enumerate(regressors.recipes["row"]):
        row[:, :, k] = _visit_mean(regressors, k, recipe, values, np.asarray(grid, dtype=float))
    warn_of_unset_products(regressors, at)
    return Setting(times, subject, visit, noise, row)


def along_curves(
    columns: RequestColumns, grid: Floats, at: Mapping[str, Any] | None = None
) -> tuple[Floats, Ints, np.ndarray]:
    """Row columns (units, 1 or positions, m), each asked row's unit, and which columns follow ``grid``.

    The units are the request's subjects; or its asked visits, where ``at`` sets a product with a subject or
    visit covariate.
    """
    regressors, request = columns.regressors, columns.request
    variables = regressors.variables
    at = _checked(regressors, at)
    if fixed := [name for name in at if variables.levels.get(name) != "row"]:
        raise DataError(
            f"`at` sets only covariates that change from row to row, and {fixed[0]!r} belongs to a subject "
            "or a visit; give it as a column of the table of curves"
        )
    values = {name: _coded(variables, name, value) for name, value in at.items()}
    warn_of_unset_products(regressors, at)
    if not (recipes := regressors.recipes["row"]):
        return np.zeros((len(request.subject_keys), 1, 0)), request.subject[request.asked], np.zeros(0, bool)
    is_set = [bool(values.keys() & variables_of(regressors.codings, [recipe])) for recipe in recipes]
    along = np.array(
        [c.with_position and own for c, own in zip(regressors.columns["row"], is_set, strict=True)], bool
    )
    positions = np.asarray(grid, dtype=float) if along.any() else None
    means = np.zeros((len(request.subject_keys), len(grid) if along.any() else 1, len(recipes)))
    for k, recipe in enumerate(recipes):
        means[:, :, k] = _subject_means(columns, k, recipe, values, positions if along[k] else None)

    split = {k: _split(regressors, recipe, values) for k, recipe in enumerate(recipes) if is_set[k]}
    if not (products := {k: pair for k, pair in split.items() if pair[0].parts}):
        return means, columns.subject[request.asked], along
    # With stress set, arm:stress is the request's own arm times that stress, and not a mean over others.
    visits, index = np.unique(request.asked, return_inverse=True)
    means, subject = means[columns.subject[visits]], columns.subject[visits]
    for k, (outer, inner) in products.items():
        own = columns.at_visits(outer, visits, values)[:, None]
        rest = _subject_means(columns, None, inner, values, positions if along[k] else None)[subject]
        means[:, :, k] = np.where(np.isnan(own), means[:, :, k], own * rest)
    return means, index, along


def _split(regressors: Regressors, recipe: Recipe, values: Mapping[str, float]) -> tuple[Recipe, Recipe]:
    """A row column as the product of its subject and visit factors, and the others.

    With x among the set ``values``, within(x, "visit") is a visit's factor.
    """
    variables = regressors.variables
    factors = regressors.codings[recipe.argument].formula.factors

    def is_inner(factor: Expression) -> bool:
        is_set = all(name in values for name in factor.variables if variables.levels[name] == "row")
        is_of_visit = is_set and "visit" in map(unit_of, factor.withins)
        return level_of(variables, factor) == "row" and not is_of_visit

    inner = tuple(part for part in recipe.parts if is_inner(factors[part[0]]))
    outer = tuple(part for part in recipe.parts if part not in inner)
    return replace(recipe, parts=outer), replace(recipe, parts=inner)


def _subject_means(
    columns: RequestColumns,
    place: int | None,
    recipe: Recipe,
    values: Mapping[str, float],
    grid: Floats | None,
) -> Floats:
    """(subjects, 1 or positions): a mean over the fitted rows, the given ones, or else all training rows."""
    regressors, request, data = columns.regressors, columns.request, columns.variables.data
    starts = data.matcher.curves.starts[:-1]
    sums = np.add.reduceat(
        _visit_mean(regressors, place, recipe, values, grid) * data.counts[:, None], starts
    )
    counts = np.add.reduceat(data.counts, starts)
    # The training mean stands last, where a stranger's −1 finds it.
    means = np.vstack([sums / counts[:, None], sums.sum(0) / counts.sum()])[request.fitted_subject]
    own = np.flatnonzero(columns.of_strangers)
    if len(own) and request.level != "population":
        cases = replace(columns.given, means=columns.within_means()).take(own).having(values)
        subjects, group = np.unique(cases.subject, return_inverse=True)
        shares = _shares(group, np.ones(len(own)), len(subjects))
        means[subjects] = _mean_along(regressors, recipe, cases, shares, grid)
    return means
