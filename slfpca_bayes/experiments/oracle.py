"""What is to be had from a simulated table when its covariance is known, and its mean is not.

The algebra is dense, a subject at a time, and shares no code with the Gaussian core that it judges.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, optimize
from scipy.interpolate import BSpline

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.simulation.simulate import Simulation
from slfpca_bayes.simulation.truth import Truth, term_column

SIZE = 10
_SPLINES = BSpline(np.arange(-3, SIZE + 1) / (SIZE - 3), np.eye(SIZE), 3)
_DIFFERENCES = np.diff(np.eye(SIZE), 2, axis=0)


@dataclass(frozen=True)
class Coefficients:
    """A regression's estimates with their covariance."""

    mean: Floats
    covariance: Floats

    def of(self, weights: Floats) -> tuple[Floats, Floats]:
        """The estimates and sds of ``weights @ coefficients``."""
        return weights @ self.mean, np.sqrt((weights @ self.covariance * weights).sum(-1))


@dataclass(frozen=True)
class Oracle:
    """Free curves for the mean, its trend, each of ``free_times`` and each term; a number for a row term."""

    study: Simulation
    free_times: Sequence[float] = ()

    @property
    def blocks(self) -> dict[str, slice]:
        """Each term's coefficients. The mean's curves are named in brackets."""
        widths = dict.fromkeys(["(mean)", "(trend)", *(f"(time {t})" for t in self.free_times)], SIZE)
        for term, effect in self.study.truth.process.effects.items():
            widths[term] = 1 if effect.level == "row" else SIZE
        ends = np.cumsum(list(widths.values()))
        return {name: slice(end - widths[name], end) for name, end in zip(widths, ends, strict=True)}

    def _basis(self, block: slice, positions: Floats) -> Floats:
        s = self.study.truth.process.unit(positions)
        return _SPLINES(s) if block.stop - block.start == SIZE else np.ones((len(s), 1))

    def design(self, table: pd.DataFrame) -> Floats:
        """(rows, coefficients)."""
        names = self.study.columns
        process = self.study.truth.process
        time, positions = table[names["time"]].to_numpy(), table[names["position"]].to_numpy()
        columns = [np.ones(len(time)), process.working(time), *(time == t for t in self.free_times)]
        columns += [term_column(term, table, names["subject"]) for term in process.effects]
        pairs = zip(columns, self.blocks.values(), strict=True)
        return np.hstack([column[:, None] * self._basis(block, positions) for column, block in pairs])

    def curve(self, term: str, positions: Floats) -> Floats:
        """The weights that give a term's effect at ``positions``, (positions, coefficients)."""
        blocks = self.blocks
        weights = np.zeros((len(positions), max(block.stop for block in blocks.values())))
        weights[:, blocks[term]] = self._basis(blocks[term], positions)
        return weights

    def estimates(self) -> tuple[Coefficients, Coefficients]:
        """Generalised least squares, and P-splines smoothed by REML, both of the latent values."""
        truth = self.study.truth
        design = self.design(self.study.table)
        both = np.column_stack([design, truth.latent_values()])
        owner = truth.subject[truth.rows.curve]
        for subject in np.unique(owner):
            rows = np.flatnonzero(owner == subject)
            root = np.linalg.cholesky(true_covariance(truth, rows))
            both[rows] = linalg.solve_triangular(root, both[rows], lower=True)
        products = both.T @ both
        information = products[:-1, :-1]
        score = products[:-1, -1]
        curves = [block for block in self.blocks.values() if block.stop - block.start == SIZE]
        penalty = reml_penalty(information, score, curves)
        return _solve(information, score), _solve(information + penalty, score)


def true_covariance(truth: Truth, rows: Ints) -> Floats:
    """The covariance of one subject's latent values, given the covariates."""
    process = truth.process
    curve = truth.rows.curve[rows]
    positions = truth.rows.position[rows]
    intercepts, slopes, visits = process.shapes(positions)
    lasting = intercepts + process.working(truth.time[curve])[:, None] * slopes
    covariance = lasting * process.subject_variances @ lasting.T
    for term, effect in process.effects.items():
        personal = truth.rows.terms[term][rows, None] * effect.personal_shapes(process.unit(positions))
        covariance += personal @ personal.T
    apart = np.abs(truth.steps[curve, None] - truth.steps[curve])
    shared = truth.visit_correlation**apart if truth.visit_correlation else curve[:, None] == curve
    covariance += shared * (visits * process.visit_variances @ visits.T)
    noise = truth.noise_sd[truth.subject[curve]] ** 2 * truth.answers.noise_variance
    return covariance + np.diag(noise)


def _solve(precision: Floats, score: Floats) -> Coefficients:
    covariance = np.linalg.inv(precision)
    return Coefficients(covariance @ score, covariance)


def reml_penalty(information: Floats, score: Floats, curves: Sequence[slice]) -> Floats:
    """The second-difference penalty, with one weight a curve, that maximises the restricted likelihood."""
    penalties = np.zeros((len(curves), *information.shape))
    for penalty, block in zip(penalties, curves, strict=True):
        penalty[block, block] = _DIFFERENCES.T @ _DIFFERENCES * np.diag(information)[block].mean()
    rank = len(_DIFFERENCES)
    free = np.linalg.solve(information, score)

    def deviance(log_weights: Floats) -> tuple[float, Floats]:
        weighted = np.exp(log_weights)[:, None, None] * penalties
        precision = information + weighted.sum(0)
        fit = _solve(precision, score)
        moved = fit.mean - free
        roughness = weighted @ fit.mean @ fit.mean
        value = moved @ information @ moved + roughness.sum() + np.linalg.slogdet(precision)[1]
        return value - rank * log_weights.sum(), (weighted * fit.covariance).sum((1, 2)) + roughness - rank

    limits = [(-12, 12)] * len(curves)
    best = optimize.minimize(deviance, np.zeros(len(curves)), jac=True, method="L-BFGS-B", bounds=limits)
    return np.tensordot(np.exp(best.x), penalties, 1)
