"""What is doubtful about covariates that can still be used."""

import ast
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats
from slfpca_bayes.data.labels import lookalikes
from slfpca_bayes.data.screening.outliers import Tails, far_from_fitted, is_code
from slfpca_bayes.errors import warn
from slfpca_bayes.formulas.covariates.repeats import first_change
from slfpca_bayes.formulas.covariates.values import numbers
from slfpca_bayes.formulas.covariates.variables import Variables
from slfpca_bayes.formulas.language.rules import CheckedFormula, names_in
from slfpca_bayes.formulas.placing import term_name
from slfpca_bayes.formulas.records import LEVELS
from slfpca_bayes.formulas.regressors import Regressors
from slfpca_bayes.tables.parsing import MISSING, missing_advice

_RARE, _FEWEST_UNITS, _OUTNUMBERED = 0.05, 10, 4
_ROUNDING = 1e-9  # of a column's range
_WITH_TIME = 0.2  # a column's correlation with the time is the share of a trend that its effect takes, in sds


def rare_change(
    name: str, ends: pd.DataFrame, changes: np.ndarray, labels: Sequence[str] | None
) -> str | None:
    """One slip moves a covariate to a finer level. ``ends`` has each unit's least and greatest value.

    A rare event also changes within few units, but then the other units are nearly all alike.
    """
    count = int(changes.sum())
    steady = ends["min"][~changes]
    if len(ends) < _FEWEST_UNITS or count > max(1, _RARE * len(ends)):
        return None
    if len(steady) - steady.value_counts().max() < _OUTNUMBERED * count:
        return None
    unit, example = first_change(ends, changes, labels)
    return (
        f"covariate {name!r} changes within only {count:,} of {len(ends):,} {unit}s, such as {example}, so "
        f"it is no {unit} covariate; if those are slips, correct them"
    )


def _inside(function: str, formulas: Iterable[CheckedFormula]) -> set[str]:
    factors = [factor for formula in formulas for factor in formula.factors.values()]
    calls = [node for factor in factors for node in ast.walk(factor.tree) if isinstance(node, ast.Call)]
    return {name for call in calls if ast.unparse(call.func) == function for name in names_in(call)}


def far_value(
    name: str, values: Floats, level: str, logged: bool, frames: Sequence[pd.DataFrame]
) -> str | None:
    """``values`` has one for each unit, so that a subject counts once however many rows it has."""
    values = values[~np.isnan(values)]
    tails = Tails.of(values, pd.RangeIndex(len(values)))
    if not len(far := tails.far()):
        return None
    # The long tail of an income is what its logarithm is taken for.
    skewed = logged and values.min() > 0 and not is_code(tails.values[far]).any()
    if skewed and not len(Tails.of(np.log(values), pd.RangeIndex(len(values))).far()):
        return None
    column = pd.concat([pd.Series(numbers(frame[name]), frame.index) for frame in frames if name in frame])
    rows = tails.rows.copy()
    for k in far:
        rows[k] = column.index[np.nanargmin(np.abs(column.to_numpy() - tails.values[k]))]
    return replace(tails, rows=rows).warning(name, unit=level)


def of_labels(whose: str, name: str, labels: pd.Index, keep_zeros: bool = False) -> Iterator[str]:
    """Categories that may be one, or none."""
    every = np.arange(len(labels))
    for a, b in lookalikes(labels, every, 0 * every, keep_zeros=keep_zeros)[:1]:
        yield (
            f"{whose} has {labels[a]!r} and {labels[b]!r}, which are taken as two categories; if they are "
            "one, write them alike"
        )
    for label in sorted(MISSING.intersection(labels))[:1]:
        yield f"{whose} has the category {label!r}; {missing_advice(name, [label])}"


def of_values(
    variables: Variables, formulas: Mapping[str, CheckedFormula], frames: Sequence[pd.DataFrame]
) -> Iterator[str]:
    """Far values, and categories that may be one or none. The values came from ``frames``."""
    coded, logged = (_inside(function, formulas.values()) for function in ("C", "log"))
    for name, level in variables.levels.items():
        if name in variables.categories:
            yield from of_labels(
                f"covariate {name!r}", name, pd.Index(variables.categories[name], dtype="str")
            )
        elif name not in coded and name not in variables.of_time | variables.of_position:
            values = variables.rows[name] if level == "row" else list(variables.units.values[name].values())
            if note := far_value(name, np.asarray(values, dtype=float), level, name in logged, frames):
                yield note


def changes_within(matrix: Floats, unit: np.ndarray) -> bool:
    groups = pd.DataFrame(matrix).groupby(unit)
    return bool(((groups.max() - groups.min()).to_numpy() > _ROUNDING * np.ptp(matrix, axis=0)).any())


def of_terms(regressors: Regressors) -> Iterator[str]:
    """Terms of `formula` that mean something else than they seem to."""
    if "formula" not in regressors.codings:
        return
    data = regressors.variables.data
    schema, subject = data.matcher.schema, data.matcher.curves.subject
    for coarser, level, unit in zip(
        LEVELS, LEVELS[1:], (subject, data.rows and data.rows.curve), strict=False
    ):
        columns = regressors.columns[level]
        matrix = getattr(regressors.fitted, level)
        for term in dict.fromkeys(column.term for column in columns):
            if not changes_within(matrix[:, [column.term == term for column in columns]], np.asarray(unit)):
                coarser = coarser if schema.columns.visit_key else "subject"
                yield (
                    f"term {term!r} is constant within each {coarser}, but is a {level} term because its "
                    f"covariates are not; compute it as a column to make it a {coarser} term"
                )
    formula = regressors.codings["formula"].formula
    placed = {column.term for level in LEVELS for column in regressors.columns[level]}
    for term in (term_name(term) for term in formula.only_random if term_name(term) in placed):
        yield (
            f"{term!r} has a random effect but is no fixed term, so it is made one: its mean effect is "
            "estimated, where lme4 would hold that at zero. Write it among the fixed terms to say so"
        )
    products = [term for term in formula.terms if len(term) > 1]
    if schema.dates and any(schema.columns.time in term for term in products):
        yield (
            f"{schema.columns.time!r} holds dates, which count days from 1970, so a term that is multiplied "
            "by it is itself reported for 1 January 1970; read its effect on a date with `contrast` and `at`"
        )


def _correlations(matrix: Floats, time: Floats, group: np.ndarray) -> Floats:
    """Each column's correlation with the time within groups; zero where either is constant in them."""
    both = pd.DataFrame(np.column_stack([time, matrix]))
    centred = (both - both.groupby(group).transform("mean")).to_numpy()
    size = np.linalg.norm(centred, axis=0)
    centred = centred / np.where(size > _ROUNDING * np.linalg.norm(both, axis=0), size, np.inf)
    return centred[:, 0] @ centred[:, 1:]


def of_trend(regressors: Regressors) -> Iterator[str]:
    """Where neither the mean nor a term holds the time, a column that goes with it takes its trend."""
    variables, data = regressors.variables, regressors.variables.data
    curves, time = data.matcher.curves, data.matcher.schema.columns.time
    names = [column.name for level in LEVELS for column in regressors.columns[level]]
    if not time or not names or data.holds_time or variables.of_time.keys() & set(regressors.names("visit")):
        return
    matrix = np.hstack(
        [regressors.fitted.subject[curves.subject], regressors.fitted.visit, regressors.row_means]
    )
    groups = (0 * curves.subject, curves.subject)
    found = np.abs([_correlations(matrix, curves.time, group) for group in groups]).max(0)
    if found.max() > _WITH_TIME:
        yield (
            f"under mean={data.mean_form!r} nothing holds a trend in {time!r}, so any trend counts as an "
            f"effect of {names[found.argmax()]!r}, which goes with it (correlation {found.max():.2f}) and "
            f"may even change sign; add {time!r} to the formula, unless you know that there is no trend"
        )


def warn_of_far(variables: Variables, frame: pd.DataFrame, levels: Sequence[str]) -> None:
    """Warn of a later table's covariates of these ``levels`` that lie far from the fitted ones."""
    names = [name for name in variables.ranges if variables.levels[name] in levels]
    if names and len(frame):
        frame = variables.data.matcher.schema.frame_of(frame, names)
        for name in (name for name in names if name in frame):
            if note := far_from_fitted(name, numbers(frame[name]), frame.index, variables.ranges[name]):
                warn(note)
