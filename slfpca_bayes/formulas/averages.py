"""Design columns with some covariates set, and averaged over the rest."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from slfpca_bayes.arguments import nearest_hint
from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.data.scene import Scene
from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.coding import Recipe, evaluate, factors_of, variables_of
from slfpca_bayes.formulas.covariates import numbers
from slfpca_bayes.formulas.expressions import Points, as_number, category_code
from slfpca_bayes.formulas.scenes import SceneDesign
from slfpca_bayes.formulas.study import GROUPS, Setting
from slfpca_bayes.formulas.terms import Terms
from slfpca_bayes.formulas.variables import Variables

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


def _checked(terms: Terms, at: Any) -> dict[str, Any]:
    variables, columns = terms.variables, terms.variables.study.matcher.schema.columns
    if at is not None and not isinstance(at, Mapping):
        raise DataError(f"`at` must map columns to values, such as {{'age': 40}}, not {at!r}")
    known = [*terms.names(*GROUPS), *variables.of_time, *filter(None, [columns.time])]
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
    schema, times = variables.study.matcher.schema, {}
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


def _mean_along(terms: Terms, recipe: Recipe, points: Points, shares: Any, grid: Floats | None) -> Floats:
    """(groups, 1 or positions): ``shares`` times one row column, with the position along ``grid``."""
    variables, codings = terms.variables, terms.codings
    factors = codings[recipe.argument].formula.factors
    moving = [part for part in recipe.parts if set(factors[part[0]].variables) & set(variables.of_position)]
    if grid is None or not moving:
        return shares @ evaluate(codings, [recipe], points)
    still = evaluate(
        codings, [replace(recipe, parts=tuple(p for p in recipe.parts if p not in moving))], points
    )
    along = [replace(recipe, parts=tuple(moving))]
    inputs: list[np.ndarray] = [
        points[name] for name in variables_of(codings, along) if name not in variables.of_position
    ]
    inputs.append(points.subject * any(factor.withins for factor in factors_of(codings, along)))
    _, first, kind = np.unique(np.column_stack(inputs), axis=0, return_index=True, return_inverse=True)
    weights = shares @ sparse.csr_array((still[:, 0], (np.arange(len(points)), kind.ravel())))
    means = []
    for part in np.array_split(grid, min(len(grid), 1 + len(first) * len(grid) // _POINTS_AT_ONCE)):
        spread = points.take(np.repeat(first, len(part))).having(
            variables.at_positions(np.tile(part, len(first)))
        )
        means.append(weights @ evaluate(codings, along, spread).reshape(len(first), len(part)))
    return np.hstack(means)


def _shares(group: Ints, weights: Floats, size: int) -> Any:
    """The sparse matrix that takes weighted means within groups."""
    shares = weights / np.bincount(group, weights, size)[group]
    return sparse.csr_array((shares, (group, np.arange(len(group)))), shape=(size, len(group)))


def _visit_means(terms: Terms, values: Mapping[str, float], grid: Floats | None) -> Floats:
    """(J, 1 or positions, m). The rows are used only for columns that cannot do without them."""
    variables, study = terms.variables, terms.variables.study
    size, columns = len(study.counts), terms.columns["row"]
    width = len(grid) if grid is not None and any(column.with_position for column in columns) else 1
    means = np.repeat(terms.row_means[:, None], width, axis=1)
    for k, recipe in enumerate(terms.recipes["row"]):
        names = set(variables_of(terms.codings, [recipe]))
        if not (names & set(values) or columns[k].with_position):
            continue
        level, visit = "visit", np.arange(size)
        if unset := [name for name in variables.row_names if name in names - set(values)]:
            level, visit = "row", study.require_rows(f"averaging {recipe.name!r} over {unset[0]!r}").curve
        points, shares = variables.fitted(level).having(values), _shares(visit, np.ones(len(visit)), size)
        means[:, :, k] = _mean_along(terms, recipe, points, shares, grid)
    return means


def setting(terms: Terms, at: Mapping[str, Any] | None, grid: Floats) -> Setting:
    variables, at = terms.variables, _checked(terms, at)
    time, times = _time(variables, at), variables.study.matcher.curves.time
    names = [name for name in at if name in variables.levels and name not in variables.of_time]
    values = {name: _coded(variables, name, at[name]) for name in names}
    if time is not None:
        values |= {name: float(variables.at_times(name, np.array(time))) for name in variables.of_time}
        times = np.full(len(times), time)
    visits = variables.fitted("visit").having(values)
    subject, visit, noise = (terms.evaluate(group, visits) for group in ("subject", "visit", "noise"))
    return Setting(times, subject, visit, noise, _visit_means(terms, values, np.asarray(grid, dtype=float)))


def along_curves(
    terms: Terms, scene: Scene, grid: Floats, at: Mapping[str, Any] | None
) -> tuple[Floats, Ints, np.ndarray]:
    variables, study, at = terms.variables, terms.variables.study, _checked(terms, at)
    if fixed := [name for name in at if variables.levels.get(name) != "row"]:
        raise DataError(
            f"`at` sets only covariates that change from row to row, and {fixed[0]!r} belongs to a subject "
            "or a visit; give it as a column of the table of curves"
        )
    values = {name: _coded(variables, name, value) for name, value in at.items()}
    along = np.array([bool(at) and column.with_position for column in terms.columns["row"]], dtype=bool)
    index, size = scene.subject[scene.asked], len(scene.subject_keys)
    if not len(along):
        return np.zeros((size, 1, 0)), index, along

    positions, curves = np.asarray(grid, dtype=float) if at else None, study.matcher.curves
    visits = _visit_means(terms, values, positions) if at else terms.row_means[:, None]
    sums = np.add.reduceat(visits * study.counts[:, None, None], curves.starts[:-1])
    counts = np.add.reduceat(study.counts, curves.starts[:-1])
    # The training mean stands last, where a stranger's −1 finds it.
    means = np.concatenate([sums / counts[:, None, None], sums.sum(0, keepdims=True) / counts.sum()])
    means = means[scene.fitted_subject]
    own = np.flatnonzero(scene.fitted_subject[scene.subject[scene.given.curve]] < 0)
    if len(own):
        design = SceneDesign(terms, scene, "visit")
        points = replace(design.given, means=design.means(None)).take(own).having(values)
        subjects, group = np.unique(points.subject, return_inverse=True)
        shares = _shares(group, np.ones(len(own)), len(subjects))
        for k, recipe in enumerate(terms.recipes["row"]):
            means[subjects, :, k] = _mean_along(terms, recipe, points, shares, positions)
    return means, index, along
