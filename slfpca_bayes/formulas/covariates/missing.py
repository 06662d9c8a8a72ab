"""Rows, visits and subjects that lack a covariate: refused, or dropped and counted."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from slfpca_bayes.errors import DataError, warn
from slfpca_bayes.formulas.covariates.values import keys_of_rows, values_in
from slfpca_bayes.formulas.covariates.variables import Variables, without_unused
from slfpca_bayes.formulas.records import Kept


def _gaps(variables: Variables) -> dict[str, np.ndarray]:
    """For each covariate that has any, which units of its own level lack it."""
    gaps = {name: np.isnan(variables.fitted(level)[name]) for name, level in _stored(variables).items()}
    return {name: gap for name, gap in gaps.items() if gap.any()}


def _stored(variables: Variables) -> dict[str, str]:
    following = variables.of_time | variables.of_position
    return {name: level for name, level in variables.levels.items() if name not in following}


def _repeats(variables: Variables, gaps: Mapping[str, np.ndarray]) -> str:
    """The end of a message on gaps, where a repeat explains why most units lack a covariate."""
    explained = [name for name, gap in gaps.items() if name in variables.repeats and gap.mean() > 0.5]
    return "".join(f". {variables.repeats[name]}" for name in explained)


def refuse_missing(variables: Variables) -> None:
    for name, gap in _gaps(variables).items():
        level = variables.levels[name]
        if repeat := _repeats(variables, {name: gap}):
            raise DataError(f"covariate {name!r} is missing for {gap.sum():,} {level}(s){repeat}")
        raise DataError(
            f"covariate {name!r} is missing for {gap.sum():,} {level}(s), such as "
            f"{variables.fitted(level).describe(int(np.argmax(gap)))}; supply or impute it, or leave "
            f"out the term or those {level}s yourself, since nobody is dropped silently unless you pass "
            'missing="drop"'
        )


def drop_missing(
    variables: Variables, unlabelled: Mapping[str, np.ndarray] | None = None
) -> tuple[Variables, Kept | None]:
    """``unlabelled`` has the visits that lack a group's label, by its column."""
    unlabelled = dict(unlabelled or {})
    levels = dict.fromkeys(unlabelled, "visit") | variables.levels
    if not (gaps := unlabelled | _gaps(variables)):
        return variables, None
    data, curves = variables.data, variables.data.matcher.curves
    visits = np.ones(len(curves), dtype=bool)
    rows = None
    for name in gaps.keys() - variables.rows.keys():
        visits &= ~(unlabelled[name] if name in unlabelled else np.isnan(variables.of_visits[name]))
    if data.rows is not None:
        rows = visits[data.rows.curve]
        for name in gaps.keys() & variables.rows.keys():
            rows &= ~gaps[name]
        visits = np.bincount(data.rows.curve[rows], minlength=len(curves)) > 0

    causes = "; ".join(
        f"{name!r} is missing for {gap.sum():,} {levels[name]}(s)" for name, gap in gaps.items()
    )
    n_subjects = len(np.unique(curves.subject[visits]))
    repeats = _repeats(variables, gaps)
    if n_subjects < 2:
        remedy = repeats or "; leave out such terms"
        raise DataError(f'missing="drop" leaves {n_subjects} subject(s), since {causes}{remedy}')
    n_rows = int(data.counts.sum())
    lost = {
        "rows": (n_rows - int(data.counts[visits].sum() if rows is None else rows.sum()), n_rows),
        "visits": (int((~visits).sum()), len(curves)),
        "subjects": (len(curves.subjects) - n_subjects, len(curves.subjects)),
    }
    if not data.matcher.schema.columns.visit_key:
        del lost["visits"]
    counts = ", ".join(f"{count:,} of {total:,} {unit}" for unit, (count, total) in lost.items())
    reason = f"{' or '.join(map(repr, gaps))} is missing"
    remedy = repeats or "; to keep them, supply those values or leave out the terms"
    kept = Kept(visits, rows, reason, f"dropped {counts} for lack of a covariate: {causes}{remedy}")
    return _restricted(variables, kept), kept


def _restricted(variables: Variables, kept: Kept) -> Variables:
    """The covariates of what was kept. A category that went with the dropped rows is forgotten."""
    data = kept.restrict(variables.data)
    rows = {name: values[kept.rows] for name, values in variables.rows.items()}
    categories = {}
    for name, labels in variables.row_categories.items():
        rows[name], categories[name] = without_unused(rows[name], labels)
    units = variables.units.fitted_to(data.matcher)
    return replace(variables, data=data, units=units, rows=rows, row_categories=categories)


def usable_rows(
    variables: Variables, frame: pd.DataFrame, name: str, others: Sequence[pd.DataFrame] = ()
) -> pd.DataFrame:
    """New observations, less those with a gap that neither the fit nor another row fills."""
    matcher, columns = variables.data.matcher, variables.data.matcher.schema.columns
    table = matcher.schema.frame_of(frame, list(variables.levels))
    if not (names := [key for key in _stored(variables) if key in table]) or columns.subject not in table:
        return frame
    units = variables.units.extended([table, *others])
    (subjects, visits) = keys_of_rows(matcher, table)
    keys = list(zip(subjects, visits or [None] * len(table), strict=True))
    has_value = table[columns.value].notna().to_numpy() if columns.value in table else True
    gaps = {}
    for key in names:
        if variables.levels[key] != "row":
            gap = pd.isna(np.array([units.lookup(key, (s or "", v)) for s, v in keys], dtype=object))
        else:
            gap = np.isnan(values_in(table[key], variables.categories.get(key)))
        if (gap := gap & has_value).any():  # a missed prompt is left out later in any case
            gaps[key] = gap
    if not gaps:
        return frame
    lacking = np.any(list(gaps.values()), axis=0)
    warn(
        f"dropped {lacking.sum():,} of the {len(frame):,} rows of `{name}`, which lack a covariate: "
        + "; ".join(f"{key!r} in {gap.sum():,}" for key, gap in gaps.items())
    )
    return frame[~lacking]
