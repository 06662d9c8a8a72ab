"""Covariates out of the user's tables: the level of each, and its values."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.data.cleaning import clean
from slfpca_bayes.data.matching import Matcher, row_keys
from slfpca_bayes.data.schema import finite_numbers
from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.covariates import (
    declared_categories,
    describe,
    fitted_keys,
    gather,
    in_order,
    is_categorical,
    keys_of_rows,
    numbers,
    sources,
)
from slfpca_bayes.formulas.rules import CheckedFormula
from slfpca_bayes.formulas.study import BY_LEVEL, Study, without_rows
from slfpca_bayes.formulas.variables import Line, Variables, line_through, user_positions
from slfpca_bayes.tables.frames import Table, as_frame, column, is_dask

_SAME = 1e-7  # relative; a table may have kept single precision


def _values(frame: pd.DataFrame, name: str, categorical: bool) -> np.ndarray:
    series = column(frame, name, "covariate")
    return np.array(row_keys(series), dtype=object) if categorical else numbers(series)


def _differ(a: Any, b: Any) -> np.ndarray:
    return np.asarray(np.abs(a - b) > _SAME * np.maximum(np.abs(a), np.abs(b)))


def _keyed(matcher: Matcher, frame: pd.DataFrame) -> pd.DataFrame:
    subjects, visits = keys_of_rows(matcher, frame)
    return pd.DataFrame({"subject": subjects, "visit": visits}, dtype=object)


def _level(
    matcher: Matcher, keyed: Sequence[tuple[pd.DataFrame, pd.DataFrame]], name: str, text: bool
) -> str:
    """The coarsest level within whose units the known values do not change."""
    table = pd.concat([keys.assign(x=_values(frame, name, text)) for keys, frame in keyed if name in frame])
    table = table.dropna(subset=["subject", "x"])
    if text:
        table["x"] = pd.factorize(table["x"])[0]

    def changes(*keys: str) -> bool:
        groups = table.groupby(list(keys), sort=False)["x"]
        return bool(_differ(groups.min(), groups.max()).any())

    if not changes("subject"):
        return "subject"
    return "row" if not matcher.schema.columns.visit_key or changes("subject", "visit") else "visit"


def _match_rows(study: Study, frame: pd.DataFrame, name: str) -> Ints:
    """Where each fitted row stands in another table, or −1. Ties are told apart by value, then by order."""
    matcher, rows, schema = study.matcher, study.require_rows(name), study.matcher.schema
    role = f"to match {name!r}, which changes within visits, to the fitted rows"
    positions = finite_numbers(column(frame, schema.columns.position, role))
    if schema.columns.visit_key:
        column(frame, schema.columns.visit_key, role)
    subjects, visits = keys_of_rows(matcher, frame)
    keys = fitted_keys(matcher.curves, "subject" if visits is None else "visit")
    places: dict[Any, int] = {key: j for j, key in enumerate(keys)}
    curve = [places.get(key, -1) for key in zip(subjects, visits or [None] * len(frame), strict=True)]
    low, high = schema.domain
    theirs = pd.DataFrame({"curve": curve, "position": ((positions - low) / (high - low)).round(9)})
    ours = pd.DataFrame({"curve": rows.curve, "position": rows.position.round(9)})
    tied = ours.duplicated().any() or theirs.duplicated().any()
    if tied and schema.columns.value in frame and frame[schema.columns.value].dtype.kind in "biuf":
        theirs["value"] = schema.working_values(finite_numbers(frame[schema.columns.value])).round(7)
        ours["value"] = rows.value.round(7)
    both = pd.concat([ours, theirs])
    group = both.groupby(list(both), dropna=False, sort=False).ngroup().to_numpy()
    own, other = group[: len(ours)], group[len(ours) :]
    wanted, offered = (np.bincount(part, minlength=group.max() + 1) for part in (own, other))
    for k in np.flatnonzero((wanted > 0) & (offered > 1) & (offered != wanted)):
        if frame[name][other == k].nunique(dropna=False) > 1:
            raise DataError(
                f"covariate {name!r} has {offered[k]} rows for {wanted[k]} fitted one(s) at one position of "
                f"{describe(keys[rows.curve[np.argmax(own == k)]])}; add the column "
                f"{schema.columns.value!r} to its table, or keep only the fitted rows"
            )
    occurrence = np.minimum(pd.Series(own).groupby(own).cumcount().to_numpy(), offered[own] - 1)
    order = np.append(np.argsort(other, kind="stable"), -1)
    return order[np.where(offered[own] > 0, (offered.cumsum() - offered)[own] + occurrence, -1)]


def _of_rows(
    study: Study, own: pd.DataFrame | None, extra: Sequence[pd.DataFrame], text: Mapping[str, bool]
) -> dict[str, np.ndarray]:
    """Each row covariate in the order of the fitted rows, from whichever tables have it."""
    rows, found = study.require_rows("a row covariate"), dict[str, np.ndarray]()
    for frame in [*([] if own is None else [own]), *extra]:
        if not (names := [name for name in text if name in frame]):
            continue
        if own is not None and frame is own:
            kept = clean(frame, study.matcher.schema.columns, study.domain).kept
            place: Ints = np.arange(len(own)) if kept is None else kept
            if len(place) != len(rows.curve):
                raise DataError("the table has changed since it was fitted; fit it again")
        else:
            place = _match_rows(study, frame, names[0])
        for name in names:
            values = np.append(_values(frame, name, text[name]), np.nan)[place]
            before = found.get(name, values)
            differs = before != values if text[name] else _differ(before, values)
            if (clash := differs & pd.notna(before) & pd.notna(values)).any():
                k = int(np.argmax(clash))
                raise DataError(
                    f"covariate {name!r} is {before[k]} in one table and {values[k]} in another for row "
                    f"{rows.index[k]}; give it once, or rename one"
                )
            found[name] = np.where(pd.isna(before), values, before)
    return found


def _frames(study: Study, tables: Any, names: Sequence[str]) -> tuple[Table | None, list[Table]]:
    """The fitted table and the further ones, each read once."""
    schema = study.matcher.schema

    def read(table: Table) -> Table:
        return (
            table
            if is_dask(table)
            else as_frame(table, [*schema.columns.names, *names], schema.columns.labels)
        )

    extra = [] if tables is None else list(tables) if isinstance(tables, list | tuple) else [tables]
    if study.table is None and set(names) & set(schema.columns.labels):
        extra.append(study.matcher.curves.table(schema))
    return None if study.table is None else read(study.table), [read(table) for table in extra]


def read_variables(study: Study, formulas: Mapping[str, CheckedFormula], tables: Any) -> Variables:
    matcher, columns = study.matcher, study.matcher.schema.columns
    every = list(dict.fromkeys(name for formula in formulas.values() for name in formula.variables))
    explicit = {name for formula in formulas.values() for name in formula.categorical}
    if columns.value in every:
        raise DataError(
            f"{columns.value!r} is the value being modelled, so it cannot be a covariate; leave it out"
        )
    levels: dict[str, str] = {}
    for argument, level in BY_LEVEL.items():
        for name in formulas[argument].variables if argument in formulas else ():
            levels.setdefault(name, level)
    of_time, of_position = (
        {name: (0.0, 1.0) for name in every if name == role and name not in levels}
        for role in (columns.time, columns.position)
    )
    levels |= dict.fromkeys(of_time, "visit") | dict.fromkeys(of_position, "row")
    stored = [name for name in every if name not in of_time | of_position]
    own, extra = _frames(study, tables, stored) if stored else (None, [])

    text, declared = dict[str, bool](), dict[str, list[str]]()
    if unread := [name for name in every if name not in levels]:
        keyed = [(_keyed(matcher, frame), frame) for frame in sources(matcher.schema, own, extra, unread)]
        for name in unread:
            first = next(column(frame, name, "covariate") for _, frame in keyed if name in frame)
            text[name], declared[name] = is_categorical(first, name in explicit), declared_categories(first)
            levels[name] = _level(matcher, keyed, name, text[name])
    _refuse_rows(study, formulas, levels)

    names = {
        level: [name for name in stored if levels[name] == level] for level in ("subject", "visit", "row")
    }
    units, rows, categories = gather(matcher, own, extra, names, explicit), {}, {}
    if names["row"]:
        extra = [as_frame(t.compute(), [*columns.names, *stored]) if is_dask(t) else t for t in extra]
        rows = _of_rows(study, own, extra, {name: text[name] for name in names["row"]})
    for name in filter(text.get, rows):
        categories[name] = in_order(set(rows[name][pd.notna(rows[name])]), declared[name])
        codes = pd.Index(categories[name], dtype=object).get_indexer(rows[name])
        rows[name] = np.where(codes < 0, np.nan, codes)
    levels = {name: levels[name] for name in every}
    variables = Variables(replace(study, table=None), levels, units, rows, categories, of_time, of_position)
    return _with_lines(
        variables, [n for n in unread if "formula" in formulas and n in formulas["formula"].variables]
    )


def _refuse_rows(study: Study, formulas: Mapping[str, CheckedFormula], levels: Mapping[str, str]) -> None:
    columns = study.matcher.schema.columns
    unit = "visits" if columns.visit_key else "subjects"
    for argument, formula in formulas.items():
        for name in (name for name in formula.variables if levels[name] == "row"):
            if argument == "noise_formula":
                raise DataError(
                    f"`noise_formula` takes subject and visit covariates, but {name!r} changes within "
                    f"{unit}; use a summary of it, such as its mean in each of the {unit}"
                )
            if study.rows is None and name != columns.position:
                raise without_rows(f"covariate {name!r} changes within {unit}, so it")


def _with_lines(variables: Variables, names: Sequence[str]) -> Variables:
    """Note the columns that are the time or the position in another unit, where the mean holds those."""
    study, of_time, of_position = variables.study, dict[str, Line](), dict[str, Line]()

    def line(x: Floats, y: Floats) -> Line | None:
        # A line through a column's few known values says nothing about its gaps elsewhere.
        return line_through(x, y) if np.isin(x, x[~np.isnan(y)]).all() else None

    for name in names:
        level, n_categories = variables.levels[name], len(variables.categories.get(name, ()))
        if level == "visit" and study.holds_time and n_categories <= 2:
            if found := line(study.matcher.curves.time, variables.of_visits[name]):
                of_time[name] = found
        elif level == "row" and study.rows and not n_categories:
            positions = user_positions(study.matcher.schema, study.rows.position)
            if found := line(positions, variables.rows[name]):
                of_position[name] = found
    return replace(
        variables,
        rows={name: values for name, values in variables.rows.items() if name not in of_position},
        of_time=variables.of_time | of_time,
        of_position=variables.of_position | of_position,
    )
