"""Each term against no effect, with all its columns and positions judged together."""

import numpy as np
import pandas as pd
from scipy import linalg, stats

from slfpca_bayes.arrays import Floats, serial_blas
from slfpca_bayes.errors import DataError
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.posterior.linear_fit import LinearFit


def _distance(values: Floats, term: str) -> float:
    """The squared Mahalanobis distance of zero from the mean of ``values``."""
    n, size = values.shape
    if n < 4 * size + 4:
        raise DataError(f"{n} draws are too few to judge the {size} coefficients of {term!r}; sample more")
    values = values / values.std(0)
    statistic = values.mean(0) @ np.linalg.solve(np.atleast_2d(np.cov(values.T)), values.mean(0))
    return float(statistic * (n - size - 2) / (n - 1))  # the inverse of a sample covariance is too large


def _curve_weights(draws: Draws, level: str, places: list[int]) -> Floats:
    """Sums over M that span a term's curves at the fitted rows, up to 99.9% of their variance."""
    design, visits = draws.structure.design, draws.structure.visits
    values, vectors = linalg.eigh(visits.metric()[: design.splines, : design.splines])
    root = np.pad((vectors * np.sqrt(values.clip(0))).T, ((0, 0), (0, design.n_row)))
    columns = [
        design.first_curve + k
        for k, curve in enumerate(design.curves)
        if curve.level == level and curve.place in places
    ]
    means = draws.parameters.mean.reshape(len(draws), -1)
    parts = []
    for column in columns:
        weights = np.kron(root, np.eye(visits.design.shape[1])[column])
        variances, turn = linalg.eigh(np.cov((means @ weights.T).T))
        parts.append(turn[:, variances.cumsum() > 1e-3 * variances.sum()].T @ weights)
    return np.vstack(parts)


@serial_blas()
def term_tests(draws: Draws) -> pd.DataFrame:
    structure = draws.structure
    fitted = LinearFit(draws)
    rows = []
    for level, columns in structure.regressors.columns.items():
        for term in dict.fromkeys(column.term for column in columns):
            places = [k for k, column in enumerate(columns) if column.term == term]
            if structure.confined or level in ("row", "noise"):
                values = draws.values[f"{level}_effect"][:, places].reshape(len(draws), -1)
                shares = np.ones(values.shape[1])
            else:
                structure.require_answers("a test of a curve")
                weights = _curve_weights(draws, level, places)
                values = draws.parameters.mean.reshape(len(draws), -1) @ weights.T
                shares = fitted.freedom(weights)
            # With no effect the distance is a sum of χ² variables weighted by `shares`; Satterthwaite matches
            # it.
            statistic = _distance(values, term)
            scale = shares @ shares / shares.sum()
            rows.append(
                (level, term, shares.sum(), statistic, stats.chi2.sf(statistic / scale, shares.sum() / scale))
            )
    return pd.DataFrame(rows, columns=["level", "term", "df", "statistic", "tail_probability"])
