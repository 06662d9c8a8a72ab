"""Maximum penalised likelihood at given ranks: the mean, the loadings, the visits' correlation and the noise.

Each round chooses the smoothing from a quadratic approximation, then runs L-BFGS in coordinates that
the expected information has whitened.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import linalg, optimize, special

from slfpca_bayes.arrays import Floats
from slfpca_bayes.estimators.components import average_metric
from slfpca_bayes.estimators.estimate import NOISE_FLOOR
from slfpca_bayes.estimators.moments import Problem
from slfpca_bayes.estimators.smoothing import Block, update_smoothing
from slfpca_bayes.gaussian.information import Information, information
from slfpca_bayes.gaussian.likelihood import Parameters, value_and_gradient
from slfpca_bayes.gaussian.serial import BETA_PRIORS, person_prior
from slfpca_bayes.splines.basis import Basis

SUBJECT_SURFACES = ("K0", "K1")
VISIT_SURFACES = ("KW",)
_STEPS_PER_ROUND = 40
_FREE_ROUNDS = 4
_STEP = 1e-30j  # a complex step gives an exact derivative


@dataclass(frozen=True)
class Effort:
    """When to stop: the rounds allowed, and the gain and change in log λ that count as none."""

    rounds: int
    gain: float
    smoothing: float
    moves_serial: bool = True


ROUGH = Effort(rounds=15, gain=0.02, smoothing=0.5)
FULL = Effort(rounds=100, gain=1e-6, smoothing=0.02)


@dataclass(frozen=True)
class Refined:
    parameters: Parameters
    smoothing: dict[str, float]
    information: Information
    log_likelihood: float  # with any `person_prior`
    freedom: float  # effective number of coefficients
    converged: bool


@lru_cache(maxsize=8)
def loadings_block(names: tuple[str, ...], basis: Basis, rank: int, time_square: float = 1.0) -> Block:
    """For the loadings' free rows. Every column of a part has one λ, so the penalty ignores rotation."""
    rough = np.kron(basis.penalty, np.eye(rank))
    parts = np.eye(len(names))
    ridge = np.repeat([1.0, time_square][: len(names)], basis.free * rank) / basis.free
    return Block({name: np.kron(np.diag(parts[k]), rough) for k, name in enumerate(names)}, ridge)


class _Objective:
    """The log-likelihood as a function of one vector.

    That is θ, the free rows of the subject loadings, the visit loadings, the serial logits and log σ².
    """

    def __init__(self, problem: Problem, like: Parameters) -> None:
        self.problem = problem
        self.like = like
        basis = problem.visits.basis
        p, q = like.ranks
        time_square = float(np.mean(problem.visits.time**2))
        self.blocks = [
            problem.mean.block(problem.visits, like),
            loadings_block(SUBJECT_SURFACES[: len(like.subject) // basis.size], basis, p, time_square),
            loadings_block(VISIT_SURFACES, basis.of_level("visit"), q),
        ]
        self.embedding = basis.embedding(len(like.subject))
        self.edges = np.cumsum([len(block.ridge) for block in self.blocks])
        self.metrics = [average_metric(len(own), problem.visits) for own in (like.subject, like.visit)]

    def _serial(self, logits: Any) -> Any:
        return np.array(self.problem.pace.serial(1 / (1 + np.exp(-logits))) if self.problem.pace else [])

    def pack(self, at: Parameters) -> Floats:
        theta = self.problem.mean.coefficients(at.mean)
        logits = special.logit(self.problem.pace.coordinates(at.serial)) if self.problem.pace else []
        subject = self.problem.visits.basis.free_part(at.subject)
        return np.concatenate([theta, subject.ravel(), at.visit.ravel(), logits, np.log(at.noise)])

    def unpack(self, x: Floats) -> Parameters:
        theta, subject, visit, logits = np.split(x[:-1], self.edges)
        subject = self.embedding @ subject.reshape(self.embedding.shape[1], self.like.ranks[0])
        visit = visit.reshape(self.like.visit.shape)
        mean = self.problem.mean.matrix(theta)
        return Parameters(mean, subject, visit, np.exp(x[-1:]), self._serial(logits))

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        at = self.unpack(x)
        logits = x[self.edges[-1] : -1]
        terms, by = value_and_gradient(self.problem.visits, at, parallel=True)
        by_theta = by.mean.ravel() @ self.problem.mean.embedding
        value = terms.sum()
        by_subject, by_visit, by_serial = by.subject, by.visit, by.serial
        if len(logits) and all(at.ranks):
            prior, by_prior = self._person_prior(at)
            value += prior
            by_subject = by_subject + by_prior.subject
            by_visit = by_visit + by_prior.visit
            by_serial = by_serial + by_prior.serial
        steps = [self._serial(logits + _STEP * step).imag / _STEP.imag for step in np.eye(len(logits))]
        by_logits = [step @ by_serial for step in steps]
        by_noise = by.noise * at.noise
        by_subject = self.embedding.T @ by_subject
        return value, np.concatenate([by_theta, by_subject.ravel(), by_visit.ravel(), by_logits, by_noise])

    def _person_prior(self, at: Parameters) -> tuple[float, Parameters]:
        """With its gradient by the loadings and `serial`."""
        assert self.problem.pace
        subject, visit = self.metrics[0] @ at.subject, self.metrics[1] @ at.visit
        point = np.array([np.vdot(at.subject, subject), np.vdot(at.visit, visit), *at.serial])
        near = point[:, None] + _STEP * np.eye(len(point))
        values = person_prior(near[0], near[1] * self.problem.pace.lasting(near[2:]))
        by = values.imag / _STEP.imag
        gradient = replace(at, subject=2 * by[0] * subject, visit=2 * by[1] * visit, serial=by[2:])
        return values[0].real, gradient

    def serial_root(self, x: Floats, gradient: Floats) -> Floats:
        """As `Block.root`, for the serial logits, by differences of the ``gradient`` at ``x``."""
        own = slice(self.edges[-1], len(x) - 1)
        rows = [(gradient - self(x + 0.01 * step)[1])[own] / 0.01 for step in np.eye(len(x))[own]]
        curvature = np.reshape(rows, (len(rows),) * 2)
        values, vectors = np.linalg.eigh(np.nan_to_num(curvature + curvature.T) / 2)
        return vectors / np.sqrt(np.abs(values) + 0.5)

    def curvatures(self, found: Information) -> list[Floats]:
        mean = self.problem.mean.embedding
        subject = np.kron(self.embedding, np.eye(self.like.ranks[0]))
        return [
            mean.T @ found.mean @ mean,
            subject.T @ found.subject.loadings @ subject,
            found.visit.loadings,
        ]

    def next_smoothing(
        self, x: Floats, gradient: Floats, curvatures: list[Floats], smoothing: Mapping[str, float]
    ) -> dict[str, float]:
        """Each block's λ under the quadratic approximation at ``x``."""
        betas, slopes = np.split(x, self.edges)[:-1], np.split(gradient, self.edges)[:-1]
        update: dict[str, float] = {}
        for block, beta, slope, curvature in zip(self.blocks, betas, slopes, curvatures, strict=True):
            update |= update_smoothing(block, beta, slope, curvature, smoothing, self.problem.fixed)
        return update


def _climb(
    objective: _Objective,
    x: Floats,
    gradient: Floats,
    curvatures: list[Floats],
    smoothing: Mapping[str, float],
    effort: Effort,
) -> tuple[Floats, bool]:
    """A higher point at fixed smoothing, and whether less than the effort's gain is left to be had."""
    n_rows = objective.problem.visits.count.sum()
    roots = [block.root(h, smoothing) for block, h in zip(objective.blocks, curvatures, strict=True)]
    held = np.zeros((len(objective.like.serial),) * 2)
    serial = objective.serial_root(x, gradient) if effort.moves_serial else held
    root = linalg.block_diag(*roots, serial, np.sqrt(2 / n_rows))
    penalty = linalg.block_diag(*(block.penalty(smoothing) for block in objective.blocks))
    end = len(penalty)
    alpha, beta = np.transpose(BETA_PRIORS)[:, : len(objective.like.serial)]

    def loss(z: Floats) -> tuple[float, Floats]:
        point = x + root @ z
        with np.errstate(all="ignore"):
            value, gradient = objective(point)
        if not np.isfinite(value + gradient.sum()):  # a trial step so wild that it overflowed
            return 1e300, np.zeros_like(z)
        pull = penalty @ point[:end]
        logits = point[end:-1]
        prior = point[:end] @ pull / 2 - alpha @ special.log_expit(logits) - beta @ special.log_expit(-logits)
        by_logits = (alpha + beta) * special.expit(logits) - alpha
        return prior - value, (np.concatenate([pull, by_logits, [0.0]]) - gradient) @ root

    noise_bounds = (np.log([NOISE_FLOOR, 1e3]) - x[-1]) / root[-1, -1] * (not objective.problem.holds_noise)
    bounds = [(None, None)] * (len(x) - 1) + [tuple(noise_bounds)]
    options = {"maxiter": _STEPS_PER_ROUND, "gtol": np.sqrt(effort.gain / 10), "ftol": 0.0, "maxcor": 20}
    result = optimize.minimize(loss, np.zeros(len(x)), jac=True, bounds=bounds, options=options)
    slope = result.jac[:-1] if result.x[-1] <= noise_bounds[0] else result.jac
    # Sums of squares cancel to about 1e-16·n/σ², and no search can see gains below that.
    rounding = 1e-13 * n_rows / np.exp(x[-1])
    return x + root @ result.x, bool(np.abs(slope).max(initial=0.0) ** 2 <= max(effort.gain, rounding))


def refine(
    problem: Problem,
    start: Parameters,
    smoothing: Mapping[str, float],
    effort: Effort,
    found: Information | None = None,
) -> Refined:
    """Climb from ``start``, whose information may already be ``found``."""
    if problem.refiner:
        return problem.refiner(start, smoothing, effort)
    objective = _Objective(problem, start)
    x = objective.pack(start)
    chosen = dict(smoothing)
    found = found or information(problem.visits, start)
    at_top = False
    free = [name for name in chosen if name not in problem.fixed]
    step = np.zeros(len(free))
    reach = np.full(len(free), np.inf)
    for round_ in range(effort.rounds + 1):
        value, gradient = objective(x)
        curvatures = objective.curvatures(found)
        update = chosen | objective.next_smoothing(x, gradient, curvatures, chosen)
        wanted = np.log([update[name] / chosen[name] for name in free])
        if round_ >= _FREE_ROUNDS:
            # With few subjects the approximation overshoots, and λ would cycle. So bisect once it turns back.
            reach = np.where(wanted * step < 0, np.abs(step) / 2, reach)
        step = np.clip(wanted, -reach, reach)
        converged = bool(at_top and np.abs(step).max(initial=0.0) < effort.smoothing)
        if converged or round_ == effort.rounds:
            break
        chosen |= {name: chosen[name] * float(np.exp(move)) for name, move in zip(free, step, strict=True)}
        x, at_top = _climb(objective, x, gradient, curvatures, chosen, effort)
        found = information(problem.visits, objective.unpack(x))

    roots = [block.root(h, chosen) for block, h in zip(objective.blocks, curvatures, strict=True)]
    freedom = sum(float(np.vdot(root, h @ root)) for root, h in zip(roots, curvatures, strict=True))
    return Refined(objective.unpack(x), chosen, found, float(value), freedom, converged)
