"""The paper's two-stage tests: predicted scores regressed on one covariate at a time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from slfpca_bayes.arguments import check_prob
from slfpca_bayes.arrays import Floats
from slfpca_bayes.errors import DataError, warn
from slfpca_bayes.formulas.covariates.values import fitted_keys
from slfpca_bayes.formulas.language.rules import CheckedFormula
from slfpca_bayes.formulas.reading import read_variables
from slfpca_bayes.lfpca.record import Fitted
from slfpca_bayes.tables.frames import Table

_COLUMNS = [
    "level",
    "term",
    "component",
    "test",
    "estimate",
    "sd",
    "lower",
    "upper",
    "statistic",
    "p_value",
    "n",
]


def _test(covariate: Floats, categorical: bool, scores: Floats, prob: float) -> dict[str, Any]:
    if categorical:
        result = stats.f_oneway(*(scores[covariate == level] for level in pd.unique(covariate)))
        return {"test": "anova", "statistic": result.statistic, "p_value": result.pvalue}
    line = stats.linregress(covariate, scores)
    margin = line.stderr * stats.t.ppf((1 + prob) / 2, len(scores) - 2)
    return {
        "test": "t",
        "estimate": line.slope,
        "sd": line.stderr,
        "lower": line.slope - margin,
        "upper": line.slope + margin,
        "statistic": line.slope / line.stderr if line.stderr else np.copysign(np.inf, line.slope),
        "p_value": line.pvalue,
    }


def associations(
    fit: Fitted,
    subject: Sequence[str],
    visit: Sequence[str],
    tables: Table | Sequence[Table] | None,
    prob: float,
) -> pd.DataFrame:
    check_prob(prob)
    given = {"subject": subject, "visit": visit}
    names = {
        level: [terms] if isinstance(terms, str) else list(terms or ()) for level, terms in given.items()
    }
    if not any(names.values()):
        raise DataError("name at least one covariate, as in subject=['age'] or visit=['sleep']")
    formulas = {level: CheckedFormula.of_columns(own, level) for level, own in names.items()}
    variables, notes = read_variables(fit.fitted_data, formulas, tables)
    for note in notes:
        warn(note)
    found = []
    for level in fit.levels:
        for term in names[level]:
            values = variables.look_up(variables.units, term, fitted_keys(fit.curves, level), required=True)
            if values.min() == values.max():
                raise DataError(
                    f"covariate {term!r} is the same for every {level}, so it has no effect to test"
                )
            for k, scores in enumerate(fit.scores[level].T):
                row = {"level": level, "term": term, "component": k + 1, "n": len(scores)}
                found.append(row | _test(values, term in variables.categories, scores, prob))
    return pd.DataFrame(found, columns=_COLUMNS)
