"""A checked factor's values. Its tree is walked, never run, and what it learns from the fit is plain data."""

import ast
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from formulaic.transforms import basis_spline, poly, scale
from formulaic.utils.cast import as_columns

from slfpca_bayes.arguments import nearest_hint
from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.data.labels import label_key
from slfpca_bayes.data.matching import row_keys
from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.language.rules import Expression, mean_in, names_in, unit_of

_ROUNDING = 1e-11  # a difference this small beside its parts is zero
_MOST_REPEATS = 5_000_000
_PLAIN: dict[str, Callable[..., Any]] = {"I": lambda x: x, "log": np.log, "sqrt": np.sqrt}
_LEARNING: dict[str, Callable[..., Any]] = {"scale": scale, "poly": poly, "bs": basis_spline}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: lambda a, b: _difference(a, -b),
    ast.Sub: lambda a, b: _difference(a, b),
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def _difference(a: Any, b: Any) -> Floats:
    """a − b, with rounding error made zero, so that no later step can scale it up into a covariate."""
    return np.where(np.abs(a - b) < _ROUNDING * np.abs(a), 0.0, a - b)


def is_constant(x: Floats) -> bool:
    return bool(np.ptp(x) <= _ROUNDING * np.abs(x).max())


@dataclass(frozen=True)
class Cases:
    """Subjects, visits or rows at which columns are wanted. Covariates are fetched as they are needed."""

    fetch: Callable[[str], Floats]  # numbers, or the codes of categories; NaN where missing
    subject: Ints  # a place in `means`, or else in the fit
    visit: Ints  # likewise
    describe: Callable[[int], str]
    weights: Floats | None = None  # of the fitted points, from which transforms learn
    means: Mapping[str, Floats] = field(default_factory=dict)  # of `within`, where not the fitted ones
    values: dict[str, Floats] = field(default_factory=dict)
    factors: dict[tuple[str, str], Floats] = field(default_factory=dict)  # those that `means` cannot change

    def __len__(self) -> int:
        return len(self.subject)

    def __getitem__(self, name: str) -> Floats:
        if name not in self.values:
            self.values[name] = self.fetch(name)
        return self.values[name]

    def units(self, within: ast.Call) -> Ints:
        """The subject or the visit whose mean a call of `within` takes from each point."""
        return self.visit if unit_of(within) == "visit" else self.subject

    def take(self, index: Ints) -> Self:
        return type(self)(
            lambda name: self[name][index],
            self.subject[index],
            self.visit[index],
            lambda k: self.describe(index[k]),
            None if self.weights is None else self.weights[index],
            self.means,
        )

    def having(self, values: Mapping[str, Floats | float]) -> Self:
        """These points, with some covariates set."""
        known = {name: np.broadcast_to(value, len(self)).astype(float) for name, value in values.items()}
        return replace(self, fetch=self.__getitem__, values=known, factors={})


@dataclass(frozen=True)
class _Categories:
    codes: Floats
    labels: list[str]


@dataclass(frozen=True)
class Block:
    """A factor's columns, before any is left out as the reference."""

    values: Floats  # (points, fields)
    kind: str  # "number", "columns", "basis" (columns that add up to one) or "categories"
    fields: list[str]


@dataclass(frozen=True)
class Evaluator:
    """Evaluates the factors of one formula. The first points that it meets must be the fitted ones."""

    argument: str
    level: str | None  # that the formula declares
    categories: Mapping[str, list[str]]
    unbounded: frozenset[str]  # the time and the position, whose splines continue beyond the fitted values
    states: dict[str, dict[Any, Any]] = field(default_factory=dict)
    means: dict[str, Floats] = field(default_factory=dict)  # of each `within`: by unit, then overall
    logical: frozenset[str] = frozenset()  # booleans that are coded as two categories
    # A file of format 1 keeps no states or fields, so they are learnt again as its release learnt them.
    first_format: bool = False

    def key(self, call: ast.Call) -> str:
        return f"{self.argument}: {ast.unparse(call)}"

    def block(self, factor: Expression, cases: Cases) -> Block:
        if factor.name in self.logical:
            return _as_block(_Categories(cases[factor.name], ["False", "True"]), 1)
        try:
            with np.errstate(all="ignore"):
                return _as_block(self.value(factor.tree, cases), 0 if self.first_format else 1)
        except DataError:
            raise
        except _Constant:
            raise DataError(
                f"term {factor.name!r} is constant over all the fitted data; leave it out"
            ) from None
        except (ValueError, TypeError, ArithmeticError, LookupError) as error:
            text = [name for name in factor.variables if name in self.categories]
            cause = (
                f"{text[0]!r} holds categories, not numbers"
                if text and isinstance(error, TypeError)
                else error
            )
            raise DataError(f"cannot evaluate the formula's term {factor.name!r}: {cause}") from None

    def argument_of(self, call: ast.Call, cases: Cases) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(self.value(call.args[0], cases))

    def value(self, node: ast.expr, cases: Cases) -> Any:
        match node:
            case ast.Name(id=quoted):
                name = quoted[1:-1]
                return (
                    _Categories(cases[name], self.categories[name])
                    if name in self.categories
                    else cases[name]
                )
            case ast.UnaryOp(op=op, operand=operand):
                return _OPERATORS[type(op)](self.value(operand, cases))
            case ast.BinOp() if call := mean_in(node):
                if (key := self.key(call)) not in self.means:
                    self.value(call, cases)
                return cases.means.get(key, self.means[key])[cases.units(call)]
            case ast.BinOp(op=op, left=left, right=right):
                return _OPERATORS[type(op)](self.value(left, cases), self.value(right, cases))
            case ast.Call(func=ast.Name(id=name)):
                return self._call(name, node, cases)
        return ast.literal_eval(node)

    def _call(self, name: str, call: ast.Call, cases: Cases) -> Any:
        x = self.value(call.args[0], cases)
        others = [ast.literal_eval(other) for other in call.args[1:]]
        options = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
        if name == "C":
            return self._categories(self.key(call), x, cases, **options)
        if name != "I" and isinstance(x, _Categories):
            raise TypeError(name)
        if name == "within":
            return self._within(call, x, cases)
        if name in _PLAIN:
            if others or options:
                raise ValueError(f"{name}() takes one argument")
            return _PLAIN[name](x)
        if name == "bs" and self.unbounded.issuperset(names_in(call.args[0])):
            options.setdefault("extrapolation", "extend")
        if (key := self.key(call)) not in self.states:
            self.states[key] = {}
            _LEARNING[name](_weighted(x, cases), *others, **options, _state=self.states[key])
            if name == "bs" and not self.first_format:
                self.states[key]["knots"] = _sorted_knots(**self.states[key])
        return _LEARNING[name](x, *others, **options, _state=self.states[key])

    def _within(self, call: ast.Call, x: Floats, cases: Cases) -> Floats:
        if np.ndim(x) != 1:
            raise ValueError("within() takes one column")
        unit = cases.units(call)
        if (key := self.key(call)) not in self.means:
            weights = _fitted_weights(cases)
            own = np.bincount(unit, weights * x) / np.bincount(unit, weights)
            self.means[key] = np.append(own, np.average(x, weights=weights))
        return _difference(x, cases.means.get(key, self.means[key])[unit])

    def _categories(self, key: str, x: Any, cases: Cases, levels: Any = None) -> _Categories:
        if isinstance(x, _Categories):
            if levels is None:
                return x
            codes = [category_code(level, x.labels) for level in levels]
            known = [-1.0 - k if code is None else code for k, code in enumerate(codes)]
            found = x.codes
        else:
            if levels is None and key not in self.states:
                _fitted_weights(cases)
                self.states[key] = {"levels": np.unique(x[~np.isnan(x)]).tolist()}
            known = [as_number(level) for level in levels or self.states[key]["levels"]]
            found = x
        spell = str if levels or self.level else label_key
        labels = [spell(level) for level in levels or known]
        if len(set(known)) < len(known):
            raise ValueError("`levels` names a category twice")
        order = np.argsort(known)
        ordered = np.array(known, dtype=float)[order]
        nearest = np.searchsorted((ordered[1:] + ordered[:-1]) / 2, found)
        unseen = np.abs(ordered[nearest] - found) > _ROUNDING * np.abs(ordered).max()
        if unseen.any():
            k = int(np.argmax(unseen))
            label = x.labels[int(found[k])] if isinstance(x, _Categories) else label_key(found[k])
            raise DataError(
                f"{key.partition(': ')[2].replace('`', '')} is {label!r} for {cases.describe(k)}, a "
                f"category that the fit has not seen or that `levels` lacks; {nearest_hint(label, labels)}"
            )
        return _Categories(np.where(np.isnan(found), np.nan, order[nearest]), labels)


class _Constant(Exception):
    """A transform was asked to learn from a constant."""


def as_number(value: Any) -> float:
    return float({"true": 1, "false": 0}.get(value.casefold(), value) if isinstance(value, str) else value)


def category_code(value: Any, labels: list[str]) -> float | None:
    """The place of ``value`` among the labels. True and False also match 1 and 0."""
    key = row_keys(pd.Series([label_key(value)]), labels)[0] or ""
    for spelling in (key, {"True": "1", "False": "0", "1": "True", "0": "False"}.get(key)):
        if spelling in labels:
            return float(labels.index(spelling))
    return None


def _fitted_weights(cases: Cases) -> Floats:
    if cases.weights is None:
        raise DataError("the formula no longer gives the columns that the saved draws belong to")
    return cases.weights


def _weighted(x: Any, cases: Cases) -> Any:
    """``x`` with each point as often as it has rows, as a table of rows would hold it."""
    weights = _fitted_weights(cases)
    if np.ndim(x) != 1:
        return x
    if is_constant(x):
        raise _Constant
    return np.repeat(x, np.ceil(weights * min(1, _MOST_REPEATS / weights.sum())).astype(np.int64))


def _sorted_knots(knots: list[float], lower_bound: float, upper_bound: float) -> list[float]:
    """Formulaic takes knots as they come, and out of order they give no spline."""
    if outside := [knot for knot in knots if not lower_bound <= knot <= upper_bound]:
        raise ValueError(
            f"the knot {outside[0]:g} lies outside {lower_bound:g} to {upper_bound:g}; leave it out, or "
            "widen that range with `lower_bound` and `upper_bound`"
        )
    return sorted(knots)


def _as_block(value: Any, first: int) -> Block:
    """Columns that have no names, as raw powers have none, are numbered from ``first``."""
    if isinstance(value, _Categories):
        codes = value.codes[:, None]
        known = np.where(codes == np.round(codes), codes == np.arange(len(value.labels)), np.nan)
        return Block(known, "categories", value.labels)
    columns = as_columns(value)
    if not isinstance(columns, dict):
        return Block(np.asarray(value, dtype=float)[:, None], "number", [""])
    metadata = getattr(value, "__formulaic_metadata__", None)
    whole = getattr(metadata, "spans_intercept", False)
    is_named = isinstance(value, dict) or getattr(metadata, "column_names", None)
    names = columns if is_named else range(first, first + len(columns))
    values = np.column_stack([np.asarray(column, dtype=float) for column in columns.values()])
    return Block(values, "basis" if whole else "columns", [str(name) for name in names])
