"""Penalised regression with smoothing chosen by leave-one-subject-out iGCV.

    iGCV(λ) = ‖C − Xα‖² + 2 Σ_i (X_iᵀe_i)ᵀ (XᵀWX + Q)⁻¹ (X_iᵀW_i e_i),     Q = Σ_k λ_k Q_k.

The paper's shortcut for several λ needs penalties that can be diagonalised together, which they
cannot. So the criterion itself is minimised, by its exact gradient and one factorisation a step.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, optimize, sparse

from slfpca_bayes.arrays import Floats
from slfpca_bayes.errors import FitWarning, warn

_BOUNDS = (-16.0, 12.0)  # log λ, relative to the λ at which penalty and data weigh the same
_COARSE = (-11.0, -8.0, -2.0, 1.0, 5.0)
_FINE = (-13.0, -10.0, -8.0, -6.0, -4.0, -2.0, 0.0, 3.0, 9.0)


@dataclass(frozen=True)
class NormalEquations:
    """A regression with k unknowns, summed by subject."""

    gram: Floats  # (k, k): XᵀWX
    moments: Floats  # (I, k): X_iᵀW_iC_i
    apply: Callable[[Floats], Floats]  # z, (k,) or (I, k), to X_iᵀW_iX_i z, (I, k)

    def scores(self, alpha: Floats) -> Floats:
        """X_iᵀW_ie_i, (I, k), for the residuals e at the coefficients ``alpha``."""
        return self.moments - self.apply(alpha)


@dataclass(frozen=True)
class Regression:
    plain: NormalEquations  # with W = I
    total: float  # CᵀC
    penalties: dict[str, sparse.csr_array]
    weighted: NormalEquations | None = None

    @property
    def fitted(self) -> NormalEquations:
        return self.weighted or self.plain

    def penalty(self, smoothing: Mapping[str, float]) -> Floats:
        total = np.zeros_like(self.plain.gram)
        for name, penalty in self.penalties.items():
            entries = penalty.tocoo()
            total[entries.row, entries.col] += smoothing[name] * entries.data
        return total


class Solver:
    """Solves with XᵀWX + Q; by the pseudo-inverse where data and penalty leave directions open."""

    def __init__(self, matrix: Floats) -> None:
        root, failed = linalg.lapack.dpotrf(matrix, lower=True, clean=True)
        self.singular = bool(failed) or bool((np.diag(root) ** 2 <= 1e-13 * np.diag(matrix)).any())
        if self.singular:
            values, vectors = linalg.eigh(matrix)
            kept = values > 1e-13 * values[-1]
            self.half = (vectors[:, kept] / np.sqrt(values[kept])).T
        else:
            self.half = linalg.lapack.dtrtri(root, lower=True)[0]

    def __call__(self, rows: Floats) -> Floats:
        return rows @ self.half.T @ self.half


def _residual_norm(regression: Regression, alpha: Floats) -> float:
    """‖C − Xα‖² − CᵀC. The constant stays out, since it would swamp the differences that matter."""
    return float(alpha @ (regression.plain.gram @ alpha - 2 * regression.plain.moments.sum(0)))


def solve(regression: Regression, smoothing: Mapping[str, float]) -> tuple[Floats, Solver]:
    solver = Solver(regression.fitted.gram + regression.penalty(smoothing))
    return solver(regression.fitted.moments.sum(0)), solver


class Criterion:
    """iGCV at one λ. Its `value` leaves out the constant `regression.total`."""

    def __init__(self, regression: Regression, smoothing: Mapping[str, float]) -> None:
        self.regression = regression
        self.smoothing = smoothing
        self.alpha, self.solver = solve(regression, smoothing)
        plain, weighted = regression.plain, regression.weighted
        self.g = plain.scores(self.alpha)
        self.solved_g = self.solver(self.g)
        if weighted is None:
            self.h, self.solved_h = self.g, self.solved_g
            self.pull = 2 * plain.apply(self.solved_h).sum(0)  # −½ ∂(second term)/∂α
        else:
            self.h = weighted.scores(self.alpha)
            self.solved_h = self.solver(self.h)
            self.pull = plain.apply(self.solved_h).sum(0) + weighted.apply(self.solved_g).sum(0)
        self.second = 2 * float(np.vdot(self.g, self.solved_h))
        self.value = _residual_norm(regression, self.alpha) + self.second

    def gradient(self) -> dict[str, float]:
        """The derivative by each log λ: through α, and through the inverse in the second term."""
        adjoint = self.solver(self.g.sum(0) + self.pull)
        gradient = {}
        for name, penalty in self.regression.penalties.items():
            direct = np.vdot(self.solved_g.T, penalty @ self.solved_h.T)
            gradient[name] = 2 * self.smoothing[name] * float(adjoint @ (penalty @ self.alpha) - direct)
        return gradient

    @cached_property
    def _scatter(self) -> Floats:
        return self.g.T @ self.h

    def approximate(self, smoothing: Mapping[str, float]) -> float:
        """iGCV at another λ, to first order in the residuals' change. It needs no pass over the visits."""
        alpha, solver = solve(self.regression, smoothing)
        second = np.vdot(solver.half @ self._scatter, solver.half) - self.pull @ (alpha - self.alpha)
        return _residual_norm(self.regression, alpha) + 2 * float(second)


def choose_smoothing(
    regression: Regression, fixed: Mapping[str, float], polish: bool = True
) -> dict[str, float]:
    """The λ that minimise iGCV, apart from those ``fixed``. Without ``polish``, the best of a scan."""
    chosen = {name: fixed[name] for name in regression.penalties if name in fixed}
    free = [name for name in regression.penalties if name not in fixed]
    if not free:
        return chosen
    weights = [regression.penalties[name].diagonal() for name in free]
    units = np.array([np.diag(regression.fitted.gram)[weight > 0].sum() / weight.sum() for weight in weights])

    def smoothing(logs: Floats) -> dict[str, float]:
        return chosen | dict(zip(free, (units * np.exp(logs)).tolist(), strict=True))

    def scan(point: Criterion, logs: Floats, values: Sequence[float]) -> Floats:
        least = point.value - 1e-4 * abs(point.second)
        for k in range(len(free)):
            for value in values:
                trial = np.where(np.arange(len(free)) == k, value, logs)
                if (found := point.approximate(smoothing(trial))) < least:
                    least = found
                    logs = trial
        return logs

    best_logs = np.full(len(free), -5.0)
    best = Criterion(regression, smoothing(best_logs))

    def objective(logs: Floats) -> tuple[float, Floats]:
        nonlocal best, best_logs
        point = Criterion(regression, smoothing(logs))
        if point.value < best.value:
            best = point
            best_logs = logs.copy()
        gradient = point.gradient()
        return (point.value - origin) / unit, np.array([gradient[name] for name in free]) / unit

    # The criterion has plateaus and side valleys, so scan each λ in turn before and after descending.
    start = scan(best, best_logs, _COARSE)
    origin = best.value
    unit = abs(best.second) / 10
    if not polish or not unit > 0:
        return smoothing(start)
    for _ in range(3):
        options = {"gtol": 2e-3, "ftol": 1e-9, "maxfun": 60}
        optimize.minimize(objective, start, jac=True, bounds=[_BOUNDS] * len(free), options=options)
        if (start := scan(best, best_logs, _FINE)) is best_logs:
            break
    return smoothing(best_logs)


def fit_regression(
    regression: Regression, fixed: Mapping[str, float], polish: bool = True
) -> tuple[Floats, dict[str, float]]:
    """The coefficients, and the smoothing that gave them."""
    smoothing = choose_smoothing(regression, fixed, polish)
    alpha, solver = solve(regression, smoothing)
    if solver.singular and polish:
        warn(
            f"the data and the smoothing leave part of {', '.join(regression.penalties)} undetermined, so "
            "the smallest coefficients that fit were taken; use more smoothing or a smaller `n_basis`",
            FitWarning,
        )
    return alpha, smoothing
