"""Columns whose effects cannot be told apart, found by their values."""

from dataclasses import replace

import numpy as np

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.language.expressions import is_constant
from slfpca_bayes.formulas.records import GROUPS, Column
from slfpca_bayes.formulas.regressors import Regressors

_COLLINEAR = 1e-6  # of a column's sd
_TIME, _POSITION = "the mean's trend in time", "the mean's trend along the position"


class _Span:
    """Standardised columns, each independent of those before it."""

    def __init__(self) -> None:
        self.columns: dict[str, Floats] = {}
        self.basis: list[Floats] = []

    def add(self, name: str, values: Floats) -> list[str]:
        """Take in a column, or else name those from which it follows."""
        column = rest = (values - values.mean()) / values.std()
        for direction in self.basis:
            rest = rest - direction * (direction @ rest)
        if rest.std() < _COLLINEAR:
            weights = np.linalg.lstsq(np.column_stack(list(self.columns.values())), column)[0]
            return [other for other, w in zip(self.columns, weights, strict=True) if abs(w) > _COLLINEAR]
        self.columns[name] = column
        self.basis.append(rest / np.linalg.norm(rest))
        return []

    def spread(self, index: Ints) -> "_Span":
        finer = _Span()
        for name, column in self.columns.items():
            finer.add(name, column[index])
        return finer


def _screen(regressors: Regressors, group: str, matrix: Floats, span: _Span, n_units: int) -> list[int]:
    """The columns to keep. One that only completes, with its own term, what the mean holds is not kept."""
    columns = regressors.columns[group]
    kept = []
    unit = "visit" if group == "noise" else group
    if columns and sum(column.line[1] == 0 for column in columns) > n_units - 2:
        text = regressors.codings[regressors.recipes[group][0].argument].formula.text
        raise DataError(f"formula {text!r} has {len(columns)} columns for only {n_units} {unit}s")
    for k, (column, recipe) in enumerate(zip(columns, regressors.recipes[group], strict=True)):
        if is_constant(matrix[:, k]):
            raise DataError(f"term {column.name!r} is constant over all {unit}s; leave it out")
        culprits = set(found := span.add(column.name, matrix[:, k]))
        own = {other.name for other in columns if other.term == column.term}
        if not culprits:
            kept.append(k)
        elif recipe.argument != "formula" or not culprits - own or culprits - own - {_TIME, _POSITION}:
            raise DataError(
                f"term {column.name!r} is collinear with {', '.join(map(repr, found))}, so their effects "
                "cannot be told apart; leave one out"
            )
    return kept


def _note(column: Column, has_others: bool) -> str:
    if has_others:
        return (
            f"term {column.term!r} includes a straight line that the mean holds, so its column "
            f"{column.name!r} is left to the mean and its other columns are departures from that line; "
            "compare its values with `contrast`"
        )
    return (
        f"in these data term {column.term!r} is a straight line in the time or the position, as when only "
        "one group is followed up; it cannot be told from the mean's own trend, so it is left to the mean "
        "and has no effect to report"
    )


def independent(regressors: Regressors) -> tuple[Regressors, list[str]]:
    """Refuse constant and collinear columns, across all levels. Also returns what the user must be told."""
    data = regressors.variables.data
    fitted = regressors.fitted
    span = _Span()
    curves = data.matcher.curves
    (a, b) = np.reshape([c.line for c in regressors.columns["subject"]], (-1, 2)).T
    if data.holds_time:
        span.add(_TIME, curves.time)
    subject = fitted.subject[curves.subject] * (a + b * curves.time[:, None])
    kept = {"subject": _screen(regressors, "subject", subject, span, len(curves.subjects))}
    if "formula" not in regressors.codings:
        span.columns = {
            name if name == _TIME else f"{name} (subject level)": x for name, x in span.columns.items()
        }
    kept["visit"] = _screen(regressors, "visit", fitted.visit, span, len(curves))
    if data.rows is not None and regressors.columns["row"]:
        span = span.spread(data.rows.curve)
        if data.holds_position:
            span.add(_POSITION, data.rows.position)
    kept["row"] = _screen(regressors, "row", fitted.row, span, len(fitted.row))
    kept["noise"] = _screen(regressors, "noise", fitted.noise, _Span(), len(curves))

    left = [column for g in GROUPS for k, column in enumerate(regressors.columns[g]) if k not in kept[g]]
    if not left:
        return regressors, []
    columns = {group: [regressors.columns[group][k] for k in kept[group]] for group in GROUPS}
    recipes = {group: [regressors.recipes[group][k] for k in kept[group]] for group in GROUPS}
    remaining = {column.term for group in GROUPS for column in columns[group]}
    notes = [_note(column, column.term in remaining) for column in left]
    held = regressors.held | {column.name: None for column in left}
    return replace(regressors, columns=columns, recipes=recipes, held=held), notes
