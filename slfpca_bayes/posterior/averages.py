"""Each column's average effect, beside a sandwich sd that assumes nothing within a subject; and each term's
test.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, stats

from slfpca_bayes.arguments import check_prob
from slfpca_bayes.arrays import Floats, serial_blas, subject_weigher
from slfpca_bayes.errors import DataError
from slfpca_bayes.gaussian.conditional import weighted_residuals
from slfpca_bayes.gaussian.information import information
from slfpca_bayes.gaussian.likelihood import Parameters
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.model.linear import WIGGLES, Linear
from slfpca_bayes.model.parameters import parameters
from slfpca_bayes.model.structure import Structure
from slfpca_bayes.posterior.diagnostics import Check
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.posterior.intervals import band
from slfpca_bayes.posterior.variation import slope_sds

_HARMLESS, _FALSE_ALARMS = 1.1, 0.01
_CLUSTERED = (
    (
        "Largest clustered sd, over the posterior's",
        "subjects differ more than the model allows in the effect of {}, so that interval is too narrow; "
        "report `clustered_sd` from `average_effects`, or, if the term changes within subjects, give it a "
        "personal slope with `slopes`",
    ),
    (
        "Largest clustered sd along an effect curve, over the posterior's",
        "subjects differ more than the model allows in the shape of the effect of {}, so that curve's band "
        "is too narrow in places by this factor, and so is its test; report the term's average effect",
    ),
)


class _Average(NamedTuple):
    level: str
    name: str
    weights: Floats  # on M, flattened


def _averages(structure: Structure, locally: bool = False) -> list[_Average]:
    """A curve is averaged over the rows' positions, and a `subject_formula` term is at the mean time.

    ``locally``, a curve has one average for each spline that holds many rows, weighted by that spline.
    """
    design, visits, found = structure.design, structure.visits, []
    busy = np.flatnonzero(visits.level[: design.splines] > 0.5 / design.splines)
    windows = visits.metric()[busy] * (np.arange(design.size) < design.splines) if locally else [visits.level]
    for level in ("subject", "visit") if locally else ("subject", "visit", "row"):
        for (k, column), window in product(enumerate(structure.regressors.columns[level]), windows):
            weights = np.zeros((design.size, visits.design.shape[1]))
            if level == "row":
                weights[design.splines + k, design.n_own] = 1.0
            else:
                weights[:, design.first_curve :] = np.outer(window, design.reported(level)[k])
            found.append(_Average(level, column.name, weights.ravel()))
    return found


@dataclass(frozen=True)
class _LinearFit:
    """The linear model for the mean and the effects, with the variances at the posterior's centre."""

    draws: Draws

    @property
    def is_available(self) -> bool:
        structure = self.draws.structure
        return not structure.confined and (structure.family.is_exact or structure.fit.rows is not None)

    @cached_property
    def linear(self) -> Linear:
        return Linear.of(self.draws.structure, parameters(self.draws.structure))

    @cached_property
    def data(self) -> tuple[Visits, Parameters]:
        return self.draws.observed.as_gaussian(self.draws.reference)

    @cached_property
    def precision(self) -> Floats:
        wiggle_sd = self.draws.values.get("effect_wiggle_sd")
        return self.linear.precision(None if wiggle_sd is None else np.exp(np.log(wiggle_sd).mean(0)))

    @cached_property
    def covariance(self) -> Floats:
        return self.linear.covariance(information(*self.data).mean, self.precision)

    def _scores(self, visits: Visits, at: Parameters) -> Floats:
        """Each subject's XᵀV⁻¹(y − mean), by θ."""
        by_subject = subject_weigher(visits.design, visits.starts) @ weighted_residuals(visits, at)
        return (
            by_subject.reshape(visits.n_subjects, -1, visits.size).mT.reshape(visits.n_subjects, -1)
            @ self.linear.directions
        )

    @cached_property
    def scores(self) -> Floats:
        return self._scores(*self.data)

    @cached_property
    def _without_values(self) -> Visits:
        return replace(self.data[0], cross=0 * self.data[0].cross)

    def clustered(self, weights: Floats) -> tuple[float, float]:
        """The sandwich sd of a sum over M, and its degrees of freedom.

        Each subject's squared influence is scaled up by what the fit takes from it under the model, as in
        Bell and McCaffrey's correction. The prior's part of the variance is added as it is.
        """
        influence, at = self.covariance @ (weights @ self.linear.directions), self.data[1]
        shifted = replace(at, mean=-(self.linear.directions @ influence).reshape(at.mean.shape))
        pulls = self._scores(self._without_values, shifted)
        own = np.maximum(pulls @ influence, 1e-300)
        left = np.maximum(own - np.einsum("ia,ia->i", pulls @ self.covariance, pulls), 0.05 * own)
        variance = (self.scores @ influence) ** 2 @ (own / left) + self.precision @ influence**2
        return float(np.sqrt(variance)), float(own.sum() ** 2 / (own @ own))

    def freedom(self, weights: Floats) -> Floats:
        """For the sums ``weights`` over M, the data's share in each direction of their posterior variance."""
        influence = weights @ self.linear.directions @ self.covariance
        places = self.linear.split(np.arange(len(self.precision)))
        own = np.concatenate([places[WIGGLES], places["effect_line"]], axis=None)
        prior = influence[:, own] * self.precision[own] @ influence[:, own].T
        return np.clip(1 - linalg.eigvalsh(prior, influence @ (weights @ self.linear.directions).T), 0, 1)


@serial_blas()
def average_effects(draws: Draws, prob: float) -> pd.DataFrame:
    check_prob(prob)
    structure, unit, fitted = draws.structure, draws.structure.family.unit, _LinearFit(draws)
    means = draws.parameters.mean.reshape(len(draws), -1)
    slopes = {name: band(unit * sds, prob) for name, sds in slope_sds(draws).items()}
    no_slope = np.full(3, np.nan)
    rows = []

    def add(level: str, name: str, values: Floats, slope_sd: Floats, clustered_sd: float) -> None:
        estimate, lower, upper = band(values, prob)
        own = (estimate, values.std(ddof=1), lower, upper, np.mean(values > 0))
        rows.append((level, name, *own, slope_sd[0], clustered_sd, *slope_sd[1:]))

    for level, name, weights in _averages(structure):
        clustered = unit * fitted.clustered(weights)[0] if fitted.is_available else np.nan
        add(level, name, unit * means @ weights, slopes.get(name, no_slope), clustered)
    for column, values in zip(
        structure.regressors.columns["noise"], draws.parameters.noise_effect.T, strict=True
    ):
        add("noise", column.name, values, no_slope, np.nan)
    names = ["level", "term", "estimate", "sd", "lower", "upper", "prob_positive", "slope_sd", "clustered_sd"]
    table = pd.DataFrame(rows, columns=[*names, "slope_sd_lower", "slope_sd_upper"])
    if held := structure.regressors.nearly_held(structure.visits.design[:, : structure.design.n_own]):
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


def _clustered_check(fitted: _LinearFit, averages: list[_Average], title: str, advice: str) -> Check:
    means, found = fitted.draws.parameters.mean.reshape(len(fitted.draws), -1), []
    for _, name, weights in averages:
        sd, df = fitted.clustered(weights)
        chance = np.sqrt(stats.chi2.isf(_FALSE_ALARMS / len(averages), df) / df)
        found.append((sd / (means @ weights).std(ddof=1), max(chance, _HARMLESS * chance**0.5), name))
    ratio, bar, _ = max(found, key=lambda own: own[0] / own[1])
    worst = {name: own for own, most, name in sorted(found) if own > most}
    failed = ", ".join(f"{name!r} ({own:.2f} times)" for name, own in worst.items())
    return Check(title, ratio, f"at most {bar:.2f}", ratio <= bar, advice.format(failed))


@serial_blas()
def clustered_checks(draws: Draws) -> list[Check]:
    """Of the average effects, and of the curves along the position."""
    fitted = _LinearFit(draws)
    return [
        _clustered_check(fitted, averages, *words)
        for locally, words in enumerate(_CLUSTERED)
        if fitted.is_available and (averages := _averages(draws.structure, bool(locally)))
    ]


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
    means, parts = draws.parameters.mean.reshape(len(draws), -1), []
    for column in columns:
        weights = np.kron(root, np.eye(visits.design.shape[1])[column])
        variances, turn = linalg.eigh(np.cov((means @ weights.T).T))
        parts.append(turn[:, variances.cumsum() > 1e-3 * variances.sum()].T @ weights)
    return np.vstack(parts)


@serial_blas()
def term_tests(draws: Draws) -> pd.DataFrame:
    structure, fitted, rows = draws.structure, _LinearFit(draws), []
    for level, columns in structure.regressors.columns.items():
        for term in dict.fromkeys(column.term for column in columns):
            places = [k for k, column in enumerate(columns) if column.term == term]
            if structure.confined or level in ("row", "noise"):
                values = draws.values[f"{level}_effect"][:, places].reshape(len(draws), -1)
                shares = np.ones(values.shape[1])
            else:
                structure.require_answers("a test of a curve")
                weights = _curve_weights(draws, level, places)
                values, shares = (
                    draws.parameters.mean.reshape(len(draws), -1) @ weights.T,
                    fitted.freedom(weights),
                )
            # With no effect the distance is a sum of χ² variables weighted by `shares`; Satterthwaite matches
            # it.
            statistic, scale = _distance(values, term), shares @ shares / shares.sum()
            rows.append(
                (level, term, shares.sum(), statistic, stats.chi2.sf(statistic / scale, shares.sum() / scale))
            )
    return pd.DataFrame(rows, columns=["level", "term", "df", "statistic", "tail_probability"])
