"""The population's trend over time, and how people's own trends spread around it."""

import numpy as np
import pandas as pd
from scipy import special

from slfpca_bayes.arguments import check_prob
from slfpca_bayes.arrays import serial_blas, sum_by_subject
from slfpca_bayes.errors import DataError
from slfpca_bayes.model.structure import Structure
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.posterior.functionals import personal_trend
from slfpca_bayes.posterior.intervals import band


def why_no_trend(structure: Structure) -> str | None:
    """The reason and its remedy, if this model can show no trend."""
    fit = structure.fit
    if not (time := fit.schema.columns.time):
        return "a trend needs a time, and this model has none; name a `time` column in sb.fit"
    if fit.problem.pace is None:
        return f"a trend needs subjects who were seen at two values of {time!r}, and there are none"
    if not fit.problem.mean.has_time and time not in structure.regressors.variables.levels:
        return (
            f"under mean={fit.problem.mean.form!r} the mean cannot change with {time!r}, so its trend was "
            f"not estimated; fit with mean='auto', or put {time!r} in the formula"
        )
    return None


@serial_blas()
def trend(draws: Draws, prob: float) -> pd.DataFrame:
    check_prob(prob)
    structure = draws.structure
    if reason := why_no_trend(structure):
        raise DataError(reason)
    personal = personal_trend(structure, structure.visits)
    # People weigh as their slopes do in least squares, by Σ(t − t̄)². One run can tilt a few days steeply, so
    # with equal weights a few who left early would make most of the sd.
    precision = 1 / sum_by_subject(personal.weights**2, structure.visits.starts)
    spanned = np.isfinite(precision)  # seen at two times or more
    shares = precision[spanned] / precision[spanned].sum()
    mean = personal.mean(draws)[:, spanned]
    variance = (personal.variance(draws) + personal.group_variance(draws))[:, spanned]
    departures = mean - (mean @ shares)[:, None]
    unit = structure.family.unit / structure.fit.schema.time_unit
    quantities = {
        "slope": unit * personal.population_value(draws),
        "slope_sd": unit * np.sqrt((variance + departures**2) @ shares),
        "share_rising": special.ndtr(mean / np.sqrt(variance)) @ shares,
    }
    rows = []
    for quantity, values in quantities.items():
        estimate, lower, upper = band(values, prob)
        rows.append((quantity, estimate, values.std(ddof=1), lower, upper))
    return pd.DataFrame(rows, columns=["quantity", "estimate", "sd", "lower", "upper"])
