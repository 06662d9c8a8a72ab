"""A segment of one chain of Hamiltonian Monte Carlo on paths of a set length, for a density near N(0, I).

There the best length is known, and NUTS would spend half its gradients to find it. A path whose end is
refused goes on, for an extra chance under the same uniform draw, and part of the momentum lasts from one draw
to the next. This is extra-chance generalised HMC. It leaves any density invariant: the uniform draw fixes a
slice, the chain moves to the first end within it, and the reversed path from there would stop at the start.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from slfpca_bayes.arrays import Floats
from slfpca_bayes.mcmc.change import LogDensity
from slfpca_bayes.mcmc.segment import DIVERGENT, Segment
from slfpca_bayes.progress import Advance

_CHANCES = 3
_JITTER = 0.15  # of the step, so that no direction's period stays in time with the paths
# Most of a path's error in the energy is the trapezoid rule's, at its two ends. So the end steps are shorter,
# and this much of a step's kick moves inwards from each end, as in Gregory's rule. A full correction would
# move 1/(12·length), but long steps do better with less.
_END_STEP = 0.8
_END_SHIFT = 0.075


class Path(NamedTuple):
    step: float
    steps: int
    persistence: float  # the momentum's correlation across a draw


class _State(NamedTuple):
    point: Floats
    momentum: Floats
    value: float
    gradient: Floats

    @property
    def energy(self) -> float:
        return float(self.momentum @ self.momentum) / 2 - self.value


def _schedule(steps: int) -> Floats:
    """Each step's kick, turn and kick, as shares of the mean step. It must read the same backwards."""
    found = np.tile([0.5, 1.0, 0.5], (steps, 1))
    if steps > 1:
        found[0] = _END_STEP / 2 - _END_SHIFT, _END_STEP, _END_STEP / 2 + _END_SHIFT
        found[-1] = found[0, ::-1]
    return found / found[:, 1].mean()


def _stepped(density: LogDensity, at: _State, before: float, turn: float, after: float) -> _State:
    """The standard normal's exact motion, between two kicks from the rest of the gradient."""
    momentum = at.momentum + before * (at.gradient + at.point)
    cosine, sine = math.cos(turn), math.sin(turn)
    point, momentum = cosine * at.point + sine * momentum, cosine * momentum - sine * at.point
    value, gradient = density(point)
    return _State(point, momentum + after * (gradient + point), value, gradient)


def _moved(density: LogDensity, start: _State, schedule: Floats, slack: float) -> tuple[_State, Floats]:
    """The first path's end whose energy is within ``slack`` of the start's, and every step's error in it.

    Failing that, the chain stays and turns round.
    """
    at = start
    energy = start.energy
    errors: list[float] = []
    for count, step in enumerate(_CHANCES * schedule.tolist(), 1):
        at = _stepped(density, at, *step)
        errors.append(at.energy - energy)
        if not -math.inf < errors[-1] < DIVERGENT + slack:
            errors[-1] = math.inf
            break
        if count % len(schedule) == 0 and errors[-1] < slack:
            return at, np.array(errors)
    return start._replace(momentum=-start.momentum), np.array(errors)


def run(density: LogDensity, start: Floats, advance: Advance, draws: int, path: Path, seed: int) -> Segment:
    rng = np.random.default_rng(seed)
    states = []
    rows: list[dict[str, Any]] = []
    at = _State(start, rng.standard_normal(len(start)), *density(start))
    fresh = 1 - path.persistence**2
    schedule = _schedule(path.steps)
    for _ in range(draws):
        momentum = path.persistence * at.momentum + math.sqrt(fresh) * rng.standard_normal(len(start))
        step = path.step * rng.uniform(1 - _JITTER, 1 + _JITTER)
        with np.errstate(all="ignore"):  # a path that diverges may overflow
            at, errors = _moved(density, at._replace(momentum=momentum), step * schedule, rng.exponential())
        states.append(at)
        rows.append(
            {
                "diverging": errors[-1] == math.inf,
                "energy": at.energy,
                "lp": at.value,
                "tree_depth": np.uint64(len(errors).bit_length()),  # of a tree that holds so many steps
                "n_steps": np.uint64(len(errors)),
                "step_size": step,
                "acceptance_rate": np.exp(-np.maximum(errors[: path.steps], 0)).mean(),
                "reached_max_treedepth": False,
            }
        )
        advance(1)
    statistics = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    points, _, _, gradients = map(np.array, zip(*states, strict=True))
    return Segment(points, gradients, statistics)
