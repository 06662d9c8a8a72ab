"""Covariates out of the user's tables: the level of each, and its values."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.data.cleaning import clean
from slfpca_bayes.data.matching import Matcher
from slfpca_bayes.data.schema import finite_numbers
from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas import warnings
from slfpca_bayes.formulas.covariates.repeats import refuse_unplaced, repeated_form
from slfpca_bayes.formulas.covariates.values import (
    categories_of,
    describe,
    fitted_keys,
    gather,
    keys_of_rows,
    sources,
    values_in,
)
from slfpca_bayes.formulas.covariates.variables import (
    Line,
    Variables,
    line_through,
    user_positions,
    without_unused,
)
from slfpca_bayes.formulas.language.rules import CheckedFormula
from slfpca_bayes.formulas.records import LEVELS, FittedData, without_rows
from slfpca_bayes.tables.frames import Table, column, is_dask

_SAME = 1e-7  # relative; a table may have kept single precision

type Labels = Mapping[str, list[str] | None]  # each covariate's categories; None where it holds numbers


def _differ(a: Any, b: Any) -> np.ndarray:
    return np.asarray(np.abs(a - b) > _SAME * np.maximum(np.abs(a), np.abs(b)))


def keyed_frames(matcher: Matcher, frames: Sequence[pd.DataFrame]) -> list[tuple[pd.DataFrame, pd.DataFrame]]:
    """Each frame, after its rows' subject and visit keys."""
    keys = (keys_of_rows(matcher, frame) for frame in frames)
    tables = [pd.DataFrame({"subject": subjects, "visit": visits}, dtype=object) for subjects, visits in keys]
    return list(zip(tables, frames, strict=True))


def level_in(
    matcher: Matcher, keyed: Sequence[tuple[pd.DataFrame, pd.DataFrame]], name: str, labels: list[str] | None
) -> tuple[str, str | None, str | None]:
    """The coarsest level within whose units the known values do not change, any doubt, and any repeat."""
    table = pd.concat(
        [keys.assign(x=values_in(frame[name], labels)) for keys, frame in keyed if name in frame]
    )
    table = table.dropna(subset=["subject", "x"])
    note = repeat = None
    units = {"subject": ["subject"]}
    if matcher.schema.columns.visit_key:
        units["visit"] = ["subject", "visit"]
    for level, keys in units.items():
        ends = table.groupby(keys, sort=False)["x"].agg(["min", "max"])
        if not (changes := _differ(ends["min"], ends["max"])).any():
            return level, note, repeat
        note = warnings.rare_change(name, ends, changes, labels)
        repeat = repeated_form(name, ends, changes, labels)
    return "row", note, repeat


def _match_rows(data: FittedData, frame: pd.DataFrame, name: str) -> Ints:
    """Where each fitted row stands in another table, or −1. Ties are told apart by value, then by order."""
    matcher = data.matcher
    rows = data.require_rows(name)
    schema = data.matcher.schema
    role = f"to match {name!r}, which changes within visits, to the fitted rows"
    positions = schema.wrapped(finite_numbers(column(frame, schema.columns.position, role)))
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


def _own_rows(data: FittedData, table: pd.DataFrame) -> Ints:
    """Where each fitted row stands in the fitted table."""
    kept = clean(table, data.matcher.schema.columns, data.domain).kept
    place = np.arange(len(table)) if kept is None else kept
    if len(place) != data.counts.sum():
        raise DataError("the table has changed since it was fitted; fit it again")
    return place


def _of_rows(
    data: FittedData, own: Table | None, extra: Sequence[Table], labels: Labels
) -> tuple[dict[str, Floats], dict[str, list[str]]]:
    """The row covariates in the order of the fitted rows, from any table, and their categories."""
    if not labels:
        return {}, {}
    rows = data.require_rows("a row covariate")
    found: dict[str, Floats] = {}
    for table in [*([] if own is None else [own]), *extra]:
        frame = data.matcher.schema.frame_of(table.compute(), list(labels)) if is_dask(table) else table
        if not (names := [name for name in labels if name in frame]):
            continue
        place = _own_rows(data, frame) if table is own else _match_rows(data, frame, names[0])
        for name in names:
            values = np.append(values_in(frame[name], known := labels[name]), np.nan)[place]
            before = found.get(name, values)
            if (clash := _differ(before, values)).any():
                k = int(np.argmax(clash))
                a, b = (known[int(x[k])] if known else x[k] for x in (before, values))
                raise DataError(
                    f"covariate {name!r} is {a} in one table and {b} in another for row {rows.index[k]}; "
                    "give it once, or rename one"
                )
            found[name] = np.where(np.isnan(before), values, before)
    categories = {}
    for name, known in labels.items():
        if known is not None:
            found[name], categories[name] = without_unused(found[name], known)
    return found, categories


def tables_of(data: FittedData, tables: Any, names: Sequence[str]) -> tuple[Table | None, list[Table]]:
    """The fitted table and the further ones, each read once."""
    schema = data.matcher.schema

    def read(table: Table) -> Table:
        return table if is_dask(table) else schema.frame_of(table, names)

    extra = [] if tables is None else list(tables) if isinstance(tables, list | tuple) else [tables]
    if data.table is None and set(names) & set(schema.columns.labels):
        extra.append(data.matcher.curves.table(schema))
    return None if data.table is None else read(data.table), [read(table) for table in extra]


def _declared_levels(formulas: Mapping[str, CheckedFormula]) -> dict[str, str]:
    """A covariate that is declared at two levels has the first, which is the coarser."""
    levels: dict[str, str] = {}
    for formula in formulas.values():
        if formula.level:
            levels = dict.fromkeys(formula.variables, formula.level) | levels
    return levels


def read_variables(
    data: FittedData, formulas: Mapping[str, CheckedFormula], tables: Any
) -> tuple[Variables, list[str]]:
    """The covariates of ``formulas``, which are keyed by their argument, apart from lags; and any doubts."""
    matcher, schema, columns = data.matcher, data.matcher.schema, data.matcher.schema.columns
    every = list(
        dict.fromkeys(name for own in formulas.values() for name in own.variables if name not in own.lags)
    )
    explicit = {name for formula in formulas.values() for name in formula.categorical}
    if columns.value in every:
        raise DataError(
            f"{columns.value!r} is the value being modelled, so it cannot be a covariate; leave it out"
        )
    levels = {name: level for name, level in _declared_levels(formulas).items() if name in every}
    of_time, of_position = (
        {name: (0.0, 1.0) for name in every if name == role and name not in levels}
        for role in (columns.time, columns.position)
    )
    levels |= dict.fromkeys(of_time, "visit") | dict.fromkeys(of_position, "row")
    stored = [name for name in every if name not in of_time | of_position]
    own, extra = tables_of(data, tables, stored) if stored else (None, [])
    frames = sources(schema, own, extra, stored)

    unread = [name for name in every if name not in levels]
    notes = []
    repeats: dict[str, str] = {}
    labels = {name: categories_of(name, frames, name in explicit) for name in unread}
    keyed = keyed_frames(matcher, frames) if unread else []
    for name in unread:
        levels[name], note, repeat = level_in(matcher, keyed, name, labels[name])
        notes += [note] if note else []
        repeats |= {name: repeat} if repeat else {}
    refuse_rows(data, formulas, levels)

    names = {level: [name for name in stored if levels[name] == level] for level in LEVELS}
    units = gather(matcher, frames, names, explicit)
    refuse_unplaced(
        {name: repeats[name] for name in names["row"] if name in repeats}, extra, columns.position
    )
    rows, categories = _of_rows(data, own, extra, {name: labels[name] for name in names["row"]})
    levels = {name: levels[name] for name in every}
    variables = Variables(replace(data, table=None), levels, units, rows, categories, of_time, of_position)
    booleans = frozenset(name for name in stored if is_boolean(name, frames))
    variables = replace(variables, booleans=booleans, repeats=repeats)
    if "formula" in formulas:
        variables = _with_lines(variables, [name for name in unread if name in formulas["formula"].variables])
    return variables, [*warnings.of_values(variables, formulas, frames), *notes]


def is_boolean(name: str, frames: Sequence[pd.DataFrame]) -> bool:
    return any(pd.api.types.infer_dtype(frame[name]) == "boolean" for frame in frames if name in frame)


def refuse_rows(data: FittedData, formulas: Mapping[str, CheckedFormula], levels: Mapping[str, str]) -> None:
    columns = data.matcher.schema.columns
    unit = "visits" if columns.visit_key else "subjects"
    for argument, formula in formulas.items():
        for name in (name for name in formula.variables if levels.get(name) == "row"):
            if argument == "noise_formula":
                raise DataError(
                    f"`noise_formula` takes subject and visit covariates, but {name!r} changes within "
                    f"{unit}; use a summary of it, such as its mean in each of the {unit}"
                )
            if data.rows is None and name != columns.position:
                raise without_rows(f"covariate {name!r} changes within {unit}, so it")


def _with_lines(variables: Variables, names: Sequence[str]) -> Variables:
    """Note the columns that are the time or the position in another unit, where the mean holds those."""
    data = variables.data
    of_time: dict[str, Line] = {}
    of_position: dict[str, Line] = {}

    def line(x: Floats, y: Floats) -> Line | None:
        # A line through a column's few known values says nothing about its gaps elsewhere.
        return line_through(x, y) if np.isin(x, x[~np.isnan(y)]).all() else None

    for name in names:
        level = variables.levels[name]
        n_categories = len(variables.categories.get(name, ()))
        if level == "visit" and data.holds_time and n_categories <= 2:
            if found := line(data.matcher.curves.time, variables.of_visits[name]):
                of_time[name] = found
        elif level == "row" and data.rows and not n_categories:
            positions = user_positions(data.matcher.schema, data.rows.position)
            if found := line(positions, variables.rows[name]):
                of_position[name] = found
    return replace(
        variables,
        rows={name: values for name, values in variables.rows.items() if name not in of_position},
        of_time=variables.of_time | of_time,
        of_position=variables.of_position | of_position,
    )
