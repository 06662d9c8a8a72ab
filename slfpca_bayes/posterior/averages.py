"""Each column's average effect, beside a sandwich sd that assumes nothing within a cluster."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from slfpca_bayes.arguments import check_prob
from slfpca_bayes.arrays import Floats, serial_blas
from slfpca_bayes.formulas.dependencies import nearly_held
from slfpca_bayes.model.structure import Structure
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.posterior.intervals import band
from slfpca_bayes.posterior.linear_fit import LinearFit
from slfpca_bayes.posterior.sandwich import Sandwich
from slfpca_bayes.posterior.variation import slope_sds


class Average(NamedTuple):
    level: str
    name: str
    weights: Floats  # on M, flattened


def column_averages(structure: Structure, locally: bool = False) -> list[Average]:
    """A curve is averaged over the rows' positions, and a `subject_formula` term is at the mean time.

    ``locally``, a curve has one average for each spline that holds many rows, weighted by that spline.
    """
    design = structure.design
    visits = structure.visits
    found = []
    busy = np.flatnonzero(visits.level[: design.splines] > 0.5 / design.splines)
    windows = visits.metric()[busy] * (np.arange(design.size) < design.splines) if locally else [visits.level]
    for level in ("subject", "visit") if locally else ("subject", "visit", "row"):
        for (k, column), window in product(enumerate(structure.regressors.columns[level]), windows):
            weights = np.zeros((design.size, visits.design.shape[1]))
            if level == "row":
                weights[design.splines + k, design.n_own] = 1.0
            else:
                weights[:, design.first_curve :] = np.outer(window, design.reported(level)[k])
            found.append(Average(level, column.name, weights.ravel()))
    return found


@serial_blas()
def average_effects(draws: Draws, prob: float) -> pd.DataFrame:
    check_prob(prob)
    structure, unit, fitted = draws.structure, draws.structure.family.unit, LinearFit(draws)
    sandwich = Sandwich(fitted)
    means = draws.parameters.mean.reshape(len(draws), -1)
    slopes = {name: band(unit * sds, prob) for name, sds in slope_sds(draws).items()}
    no_slope = np.full(3, np.nan)
    rows = []

    def add(level: str, name: str, values: Floats, slope_sd: Floats, clustered_sd: float) -> None:
        estimate, lower, upper = band(values, prob)
        own = (estimate, values.std(ddof=1), lower, upper, np.mean(values > 0))
        rows.append((level, name, *own, slope_sd[0], clustered_sd, *slope_sd[1:]))

    for level, name, weights in column_averages(structure):
        clustered = unit * sandwich(weights)[0] if fitted.is_available else np.nan
        add(level, name, unit * means @ weights, slopes.get(name, no_slope), clustered)
    for column, values in zip(
        structure.regressors.columns["noise"], draws.parameters.noise_effect.T, strict=True
    ):
        add("noise", column.name, values, no_slope, np.nan)
    names = ["level", "term", "estimate", "sd", "lower", "upper", "prob_positive", "slope_sd", "clustered_sd"]
    table = pd.DataFrame(rows, columns=[*names, "slope_sd_lower", "slope_sd_upper"])
    if held := nearly_held(structure.regressors, structure.visits.design[:, : structure.design.n_own]):
        columns = structure.fit.schema.columns
        text = "nearly follows from {!r} ({:.0%}), so the mean holds most of this effect"
        notes = [
            text.format(columns.position if level == "row" else columns.time, held[name])
            if level != "noise" and name in held
            else ""
            for level, name, *_ in rows
        ]
        table.insert(len(names), "note", np.array(notes))  # where it stood before the later columns came
    return table
