"""The mean μ(s, T) = b(s)ᵀ M x(T) in its four forms, and its fit under working independence."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from slfpca_bayes.arrays import Floats, subject_weigher
from slfpca_bayes.estimators.igcv import NormalEquations, Regression, Solver, fit_regression
from slfpca_bayes.estimators.smoothing import Block
from slfpca_bayes.gaussian.likelihood import Parameters
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.splines.basis import Basis

TIME_BASIS = Basis(7)
_TIMES_FOR_SURFACE = 5
# The mean may hold this many sds of each component unsmoothed. With 30 subjects that shrinks it by 0.1%.
_SPARED_SDS = 5.0


@dataclass(frozen=True)
class MeanModel:
    """M, of shape (c, d), is a linear function of the free coefficients θ."""

    form: str
    basis: Basis
    time_range: tuple[float, float]  # in working time

    @classmethod
    def for_times(cls, form: str, basis: Basis, times: Floats) -> Self:
        if form == "auto":
            distinct = len(np.unique(times))
            form = "surface" if distinct >= _TIMES_FOR_SURFACE else "linear" if distinct > 1 else "curve"
        return cls(form, basis, (float(times.min()), float(times.max())))

    @property
    def size(self) -> int:
        return self.basis.size

    @property
    def has_time(self) -> bool:
        return self.form in ("surface", "linear")

    @property
    def width(self) -> int:
        return {"surface": TIME_BASIS.size, "linear": 2, "curve": 1, "zero": 0}[self.form]

    def design(self, times: Floats) -> Floats:
        """x(T), (n, d). Beyond the fitted times the mean continues along its tangent."""
        if not self.has_time:
            return np.ones((len(times), self.width))
        scaled = (times - self.time_range[0]) / (self.time_range[1] - self.time_range[0])
        if self.form == "linear":
            return np.column_stack([np.ones_like(scaled), 2 * scaled - 1])
        return TIME_BASIS.at(scaled)

    @cached_property
    def embedding(self) -> Floats:
        """The matrix that takes θ to M, flattened row by row."""
        along = self.basis.embedding(self.size)
        if self.form != "linear":
            return np.kron(along, np.eye(self.width)).astype(float)
        # B-splines sum to one, so Tβ is the same coefficient on all of them.
        return np.column_stack([np.kron(along, [[1], [0]]), np.tile([0.0, 1.0], self.size)])

    def matrix(self, theta: Floats) -> Floats:
        return (theta @ self.embedding.T).reshape(*theta.shape[:-1], self.size, self.width)

    def coefficients(self, matrix: Floats) -> Floats:
        """The θ of a matrix M of this form; for any other, the nearest."""
        return matrix.ravel() @ self.embedding / self.embedding.sum(0)

    @cached_property
    def penalties(self) -> dict[str, Floats]:
        """Roughness matrices for θ."""
        along = self.basis.penalty
        if self.form == "surface":
            return {
                "mean": np.kron(along, np.eye(TIME_BASIS.size)).astype(float),
                "mean_time": np.kron(np.eye(len(along)), TIME_BASIS.penalty).astype(float),
            }
        return {} if self.form == "zero" else {"mean": np.pad(along, (0, self.width - 1))}

    def block(self, visits: Visits, at: Parameters) -> Block:
        """θ's prior under the likelihood, which spares the shapes of the components in ``at``.

        The data know the mean least along those, so the penalty would buy its smoothness there: where people
        differ by a multiple of the mean curve, by taking some of that curve away.
        """
        times = np.linspace(*self.time_range, 2 * TIME_BASIS.size) if self.has_time else visits.time
        powers = times[:, None] ** np.arange(len(at.subject) // self.size)
        lines = np.linalg.lstsq(self.design(times), powers)[0].T  # 1 and T, in the mean's columns
        shapes = [own.reshape(-1, self.size).T @ lines for own in at.subject.T]
        shapes += [np.outer(own, lines[0]) for own in at.visit.T]
        spared = _SPARED_SDS * np.transpose([*map(self.coefficients, shapes)]) if shapes else None
        return Block(self.penalties, np.full(self.embedding.shape[1], 1e-6), spared)


def mean_regression(visits: Visits, model: MeanModel) -> Regression:
    n_subjects, c = visits.n_subjects, visits.size
    n, d = visits.design.shape
    weigher = subject_weigher(visits.design, visits.starts)
    embedding = sparse.csr_array(model.embedding)

    def by_subject(vectors: Floats) -> Floats:
        return (weigher @ vectors).reshape(n_subjects, d, c).swapaxes(1, 2).reshape(-1, c * d) @ embedding

    def apply(theta: Floats) -> Floats:
        matrices = np.broadcast_to(model.matrix(theta), (n_subjects, c, d))
        return by_subject(visits.times_gram(weigher.T @ matrices.swapaxes(1, 2).reshape(-1, c)))

    outer = np.einsum("ja,jb->jab", visits.design, visits.design).reshape(n, d * d)
    gram = np.zeros((c, c, d, d))
    rows, columns = visits.pairs.T
    gram[rows, columns] = gram[columns, rows] = (visits.gram.T @ outer).reshape(-1, d, d)
    gram = embedding.T @ gram.swapaxes(1, 2).reshape(c * d, c * d) @ embedding
    penalties = {name: sparse.csr_array(penalty) for name, penalty in model.penalties.items()}
    equations = NormalEquations(gram, by_subject(visits.cross), apply)
    return Regression(equations, float(visits.squares.sum()), penalties)


def clustered_covariance(model: MeanModel, gram: Floats, penalty: Floats, scatter: Floats, n: int) -> Floats:
    """The covariance of M: the sandwich over n subjects, plus the usual allowance for smoothing bias."""
    solver = Solver(gram + penalty)
    inverse = solver.half.T @ solver.half
    scatter = scatter * n / (n - 1)
    # The bias term is the penalty read as a prior, in units of the variance that the scores show.
    dispersion = np.vdot(inverse, scatter) / np.vdot(inverse, gram)
    return model.embedding @ inverse @ (scatter + dispersion * penalty) @ inverse @ model.embedding.T


def fit_mean(
    visits: Visits, model: MeanModel, fixed: Mapping[str, float], polish: bool = True
) -> tuple[Floats, Floats, dict[str, float]]:
    """M, its covariance and its smoothing, cross-validated by subject."""
    if model.form == "zero":
        return np.zeros((model.size, 0)), np.zeros((0, 0)), {}
    regression = mean_regression(visits, model)
    theta, smoothing = fit_regression(regression, fixed, polish)
    scores = regression.plain.scores(theta)
    penalty = regression.penalty(smoothing)
    covariance = clustered_covariance(model, regression.plain.gram, penalty, scores.T @ scores, len(scores))
    return model.matrix(theta), covariance, smoothing
