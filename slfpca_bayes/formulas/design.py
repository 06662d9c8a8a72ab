"""A formula's centred design columns, for the fitted units and for new ones."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.utils.stateful_transforms import stateful_transform

from slfpca_bayes.arrays import Floats
from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.covariates import Covariates, Key, describe
from slfpca_bayes.formulas.rules import CheckedFormula


def _within(keys: Sequence[Key], observed: np.ndarray) -> Callable[..., Floats]:
    """`within(x)` for these visits. A new subject's mean is over its ``observed`` ones."""
    codes, subjects = pd.factorize(np.array([key[0] for key in keys], dtype=object))
    counts = np.bincount(codes, observed)

    def within(x: Any, _state: dict[str, Any]) -> Floats:
        x = np.asarray(x, dtype=float)
        means = np.bincount(codes, np.where(observed, x, 0.0)) / np.maximum(counts, 1)
        if not _state:  # the fit; these stay frozen
            _state.update(overall=x.mean(), means=dict(zip(subjects, means, strict=True)))
        means = np.where(counts > 0, means, _state["overall"])
        return x - np.array([_state["means"].get(*pair) for pair in zip(subjects, means, strict=True)])[codes]

    return stateful_transform(within)


def _evaluate(
    formula: CheckedFormula,
    spec: ModelSpec,
    covariates: Covariates,
    keys: Sequence[Key],
    observed: np.ndarray,
) -> tuple[Floats, ModelSpec]:
    frame = covariates.frame(formula.variables, keys)
    context = {"sqrt": np.sqrt, "log": np.log, "within": _within(keys, observed)}
    try:
        with warnings.catch_warnings(action="error", category=DataMismatchWarning), np.errstate(all="ignore"):
            matrix = spec.get_model_matrix(frame, context=context)
    except DataMismatchWarning as error:
        raise DataError(
            f"formula {formula.text!r} met a category that the fit has not seen: {error}"
        ) from None
    except (FormulaicError, ValueError, TypeError) as error:
        raise DataError(f"cannot evaluate the formula {formula.text!r}: {error}") from None
    values = np.asarray(matrix, dtype=float)[:, 1:]
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise DataError(
            f"term {matrix.model_spec.column_names[column + 1]!r} is {values[row, column]} for "
            f"{describe(keys[row])}; look for a logarithm or root out of range, or a constant being scaled"
        )
    return values, matrix.model_spec


@dataclass(frozen=True)
class Design:
    """One level's design, without the intercept, which belongs to the mean."""

    formula: CheckedFormula
    spec: ModelSpec
    center: Floats
    matrix: Floats  # for the fitted units, centred

    @property
    def names(self) -> list[str]:
        return list(self.spec.column_names[1:])

    @property
    def terms(self) -> dict[str, list[int]]:
        """Each formula term's columns."""
        columns = {str(term): [k - 1 for k in index] for term, index in self.spec.term_indices.items()}
        return {term: index for term, index in columns.items() if term != "1"}

    def evaluate(self, covariates: Covariates, keys: Sequence[Key], observed: np.ndarray) -> Floats:
        """The design of new units. ``observed`` marks those that have data."""
        return _evaluate(self.formula, self.spec, covariates, keys, observed)[0] - self.center


def build_design(
    formula: CheckedFormula, covariates: Covariates, keys: Sequence[Key], taken: dict[str, Floats]
) -> Design:
    """The design of the fitted units. It must be independent of the columns ``taken`` by the mean."""
    level = "subject" if keys[0][1] is None else "visit"
    if formula.uses_within and level == "subject":
        raise DataError(
            f"within() is zero at the subject level; move it from {formula.text!r} to `visit_formula`"
        )
    for name, values in covariates.frame(formula.variables, keys).items():
        if values.nunique() == 1:
            raise DataError(
                f"covariate {name!r} is constant ({values.iloc[0]}) over all {level}s; leave it out"
            )
    spec = ModelSpec(formula=formula.formula, output="numpy", na_action="ignore")
    values, spec = _evaluate(formula, spec, covariates, keys, np.ones(len(keys), dtype=bool))
    design = Design(formula, spec, values.mean(0), values - values.mean(0))
    if len(design.names) > len(keys) - 2:
        raise DataError(
            f"formula {formula.text!r} has {len(design.names)} columns for only {len(keys)} {level}s"
        )

    sizes = covariates.frame([name for name in formula.variables if name not in covariates.categories], keys)
    earlier = {name: (column - column.mean()) / column.std() for name, column in taken.items()}
    for name, column, raw in zip(design.names, design.matrix.T, values.T, strict=True):
        # within() of a subject's constant leaves only rounding error, on the scale of the covariate.
        scale = max([np.abs(raw).max(), *(sizes[v].abs().max() for v in sizes if f"within({v})" in name)])
        if column.std() <= 1e-12 * scale:
            raise DataError(f"term {name!r} is constant over all {level}s; leave it out")
        column = column / column.std()
        if earlier:
            others = np.column_stack(list(earlier.values()))
            weights = np.linalg.lstsq(others, column)[0]
            if (column - others @ weights).std() < 1e-6:
                culprits = ", ".join(repr(n) for n, w in zip(earlier, weights, strict=True) if abs(w) > 1e-6)
                raise DataError(
                    f"term {name!r} is collinear with {culprits}, so their effects cannot be told apart; "
                    "leave one out"
                )
        earlier[name] = column
    return design
