"""Each lag(x) as a covariate of its own: of the fitted rows or visits, and of later tables."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas import warnings
from slfpca_bayes.formulas.covariates.lags import Lag
from slfpca_bayes.formulas.covariates.values import categories_of, fitted_keys, sources, values_in
from slfpca_bayes.formulas.covariates.variables import Variables, user_positions, without_unused
from slfpca_bayes.formulas.language.arguments import Formulas
from slfpca_bayes.formulas.reading import keyed_frames, level_in, refuse_rows, tables_of
from slfpca_bayes.formulas.records import FittedData
from slfpca_bayes.tables.frames import Table, is_dask


def _fitted_table(data: FittedData, level: str) -> pd.DataFrame:
    """The fitted visits, or the fitted rows with their values, under the user's column names."""
    schema = data.matcher.schema
    table = data.matcher.curves.table(schema)
    if level == "visit":
        return table
    rows = data.require_rows("the lag of a row")
    own = {
        schema.columns.position: user_positions(schema, rows.position),
        schema.columns.value: schema.answers(rows.value),
    }
    return table.iloc[rows.curve].assign(**own)


def _tables(data: FittedData, tables: Any, source: str) -> list[Table]:
    """A saved fit keeps no table, but knows its own columns."""
    columns = data.matcher.schema.columns
    own, extra = tables_of(data, tables, [source])
    if own is None and source in (columns.value, columns.position):
        own = _fitted_table(data, "row")
    return [_fitted_table(data, "visit") if own is None else own, *extra]


def _read_lag(
    data: FittedData, tables: Any, source: str, is_categorical: bool
) -> tuple[Lag, list[pd.DataFrame]]:
    """Also returns the frames that it came from."""
    matcher = data.matcher
    schema = matcher.schema
    every = _tables(data, tables, source)
    frames = sources(schema, None, every, [source, *filter(None, [schema.columns.time])])
    labels = None
    coded = frames
    if source == schema.columns.value:
        coded = [
            frame.assign(**{source: schema.values_of(frame[source])}) for frame in frames if source in frame
        ]
    else:
        labels = categories_of(source, frames, is_categorical)
    level = level_in(matcher, keyed_frames(matcher, coded), source, labels)[0]
    if level == "subject":
        raise DataError(f"{source!r} never changes within a subject, so its lag is itself; write {source}")
    lag = Lag(source, level, labels, pd.DataFrame())
    if level == "row":
        data.require_rows(f"lag({source})")
        frames = [schema.frame_of(table.compute(), [source]) if is_dask(table) else table for table in every]
        frames = [frame for frame in frames if source in frame]
    return lag.fitted_to([lag.steps_of(matcher, frame) for frame in frames]), frames


def _with_lag(variables: Variables, name: str, lag: Lag) -> Variables:
    matcher = variables.data.matcher
    found = lag.before(lag.steps_of(matcher, _fitted_table(variables.data, lag.level)))
    variables = replace(
        variables, levels=variables.levels | {name: lag.level}, lags=variables.lags | {name: lag}
    )
    if lag.level == "row":
        values = values_in(found, lag.labels)
        categories = dict(variables.row_categories)
        if lag.labels is not None:
            values, categories[name] = without_unused(values, lag.labels)
        return replace(variables, rows=variables.rows | {name: values}, row_categories=categories)
    keys = fitted_keys(matcher.curves, "visit")
    known = {key: value for key, value in zip(keys, found, strict=True) if pd.notna(value)}
    units = replace(variables.units, values=variables.units.values | {name: known})
    if lag.labels is not None:
        units = replace(units, categories=units.categories | {name: lag.labels}).fitted_to(matcher)
    return replace(variables, units=units)


def _doubts(variables: Variables, name: str, lag: Lag, frames: Sequence[pd.DataFrame]) -> Iterator[str]:
    if lag.source == variables.data.matcher.schema.columns.value:
        yield (
            f"{name} is the value's own lag, and its effect is biased, as are the effects of what goes with "
            "it: the model takes covariates to be independent of each subject's and visit's own curve, and "
            "the value before holds those. The curves and `serial` already describe how values carry over; "
            "to estimate inertia itself, use a dynamic model such as DSEM"
        )
    elif lag.labels is None and lag.source not in variables.levels:
        values = lag.steps["value"].to_numpy(float)
        yield from filter(None, [warnings.far_value(lag.source, values, lag.level, False, frames)])


def read_lags(
    variables: Variables, data: FittedData, formulas: Formulas, tables: Any
) -> tuple[Variables, list[str]]:
    """``variables`` with the formulas' lags, and what is doubtful about those."""
    notes: list[str] = []
    for argument, formula in formulas.checked.items():
        for name, source in formula.lags.items():
            if name not in variables.lags:
                lag, frames = _read_lag(data, tables, source, name in formula.categorical)
                variables = _with_lag(variables, name, lag)
                notes += _doubts(variables, name, lag, frames)
            level = variables.levels[name]
            if formula.level not in (None, level):
                raise DataError(f"{name} is a {level}'s, so it cannot stand in `{argument}`; use `formula`")
            if formulas.missing != "drop" and np.isnan(variables.fitted(level)[name]).any():
                run = variables.lags[name].run[-1]
                raise DataError(
                    f"{name} is missing at the first {level} of each {run}, and after a missed one; pass "
                    f'missing="drop" to leave those {level}s out'
                )
    refuse_rows(data, formulas.checked, variables.levels)
    return variables, notes


def with_lags(variables: Variables, frame: pd.DataFrame, earlier: pd.DataFrame | None = None) -> pd.DataFrame:
    """A later table with a column for each lag, from itself, the ``earlier`` one and the fitted tables.

    It must still have its missed prompts. A column that it has already, such as "lag(stress)", is kept.
    """
    matcher = variables.data.matcher
    for name, lag in variables.lags.items():
        if name in frame or not len(frame) or not lag.can_place(matcher, frame):
            continue
        frames = [matcher.schema.frame_of(own, [lag.source]) for own in (earlier, frame) if own is not None]
        tables = [
            lag.steps_of(matcher, own) for own in frames if lag.source in own and lag.can_place(matcher, own)
        ]
        frame = frame.assign(**{name: lag.before(lag.steps_of(matcher, frame), tables).array})
    return frame
