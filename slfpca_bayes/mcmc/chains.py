"""Chains that share their coordinates, step size and path length, and go on from where they stopped.

Every segment of every chain has a seed of its own, so the draws do not depend on how many run at once.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from slfpca_bayes.arrays import Floats, n_threads
from slfpca_bayes.mcmc import hmc, nuts, single_precision, warp
from slfpca_bayes.mcmc.correction import corrected
from slfpca_bayes.mcmc.mode import LogDensity, is_finite
from slfpca_bayes.mcmc.segment import Segment, combined, without
from slfpca_bayes.mcmc.whitening import Whitening
from slfpca_bayes.progress import Advance, silent

# With any other of nutpie's settings, the tuning is left to nutpie.
_PATH_SETTINGS = {"target_accept", "maxdepth", "mindepth", "max_energy_error"}
_TARGET, _SKEWED_TARGET, _CAUTIOUS_TARGET = 0.85, 0.9, 0.95
_SKEWED_STEP, _SHORTEST_NORMAL_STEP = 0.6, 0.15
# On a normal posterior a path of π/2 gives independent draws. At twice that they mirror each other, and say
# little about the tails. These bound a quarter turn.
_QUARTER_TURN = (1.35, 1.65)
# A parameter that is wider than the whitening allows moves by a random walk. A persistence a divides its
# draws to an independent one by (1 + a)/(1 − a), and multiplies a normal one's, in the tails, by
# (1 + a²)/(1 − a²).
_SOMEWHAT_SLOW, _SKEWED_PERSISTENCE, _SLOW_PERSISTENCE = 2.2, 0.45, 0.65
# Beyond this many draws that is not enough, and paths three times as long move it nine times as fast.
_SLOW, _MOST_TURNS, _DEEPEST_FORCED = 14.0, 9, 5
_MOST_LEARNT_FROM = 1000  # draws
_NORMAL_ENOUGH = 0.05  # a Fisher divergence
_STEPS_FOR_SINGLES = 3  # shorter paths make too brief a run to repay compiling for a second precision


def slowness(points: Floats) -> float:
    """Roughly the most draws that any parameter takes to an independent one, from (chains, draws, size).

    It looks within the chains. Those that sit in separate modes fail the checks, and longer paths would only
    put that off.
    """
    variance = np.maximum(points.var(1).mean(0), 1e-300)
    chance = np.sqrt(2 * np.log(points.shape[2]) / points[..., 0].size)  # what the largest of so many gains

    def at_lag(k: int) -> float:
        most = np.max(1 - np.mean((points[:, k:] - points[:, :-k]) ** 2, (0, 1)) / variance / 2)
        return most - chance * (1 - most**2)

    correlation = np.clip(max(at_lag(1), np.cbrt(at_lag(3))), 0, 0.999)
    return float((1 + correlation) / (1 - correlation))


class Chains:
    """``settings`` are the user's, for `nutpie.sample`. Draws come and go in the density's coordinates."""

    def __init__(
        self,
        density: LogDensity,
        whitening: Whitening,
        count: int,
        rng: np.random.Generator,
        settings: dict[str, Any],
    ) -> None:
        self.whitening, self._density, self._rng, self._settings = whitening, density, rng, settings
        nuts.check_settings(settings)
        self.tunes_itself = not set(settings) <= _PATH_SETTINGS
        self.step, self._target = 0.7, settings.get("target_accept", _TARGET)
        self.warp, self._turns, self._is_slow = warp.Warp.none(), 1, False
        self._roughness, self._weight = 0.0, 0  # log c of `adjust_step`, and the draws a chain behind it
        self._trusts_singles = True
        self._points = whitening.point(np.array([self._start() for _ in range(count)]))

    def open(self, draws: int, deepest: int, advance: Advance) -> None:
        """Let each chain find a step of its own, since one may start where the others' would not move it."""
        depth = min(deepest, self._settings.get("maxdepth", deepest))
        found = self._nuts(advance, tune=draws, draws=1, initial_step=self.step, maxdepth=depth)
        self.step = float(np.median(found.statistics["step_size"][:, -1]))

    @property
    def knows_path(self) -> bool:
        """Whether the posterior is so near to normal that NUTS need not search for each path's length."""
        return not self._settings and self.step >= _SHORTEST_NORMAL_STEP

    def draw(self, draws: int, advance: Advance, deepest: int = 10) -> Segment:
        """More draws, at the present step size. ``deepest`` limits NUTS."""
        steps = int(np.ceil(self._turns * _QUARTER_TURN[0] / self.step))
        if self.knows_path:
            persistence = (
                _SLOW_PERSISTENCE if self._is_slow else _SKEWED_PERSISTENCE * (self.step < _SKEWED_STEP)
            )
            path = hmc.Path(min(self.step, self._turns * _QUARTER_TURN[1] / steps), steps, persistence)
            return self._on_paths(path, draws, advance)
        depths = {"maxdepth": min(self._settings.get("maxdepth", 10), deepest)}
        if self._turns > 1:
            depths["mindepth"] = min(steps.bit_length() + 1, _DEEPEST_FORCED, depths["maxdepth"])
        return self._nuts(advance, tune=0, draws=draws, step_size_adapt_method=repr(self.step), **depths)

    def tune_and_draw(self, tune: int, draws: int, advance: Advance) -> Segment:
        """More draws, after nutpie's own tuning."""
        return self._nuts(advance, tune, tune=tune, draws=draws)

    def adjust_step(self, segment: Segment) -> None:
        """Aim at the target, taking the acceptance rate for 2Φ(-c·step²), as it is in many dimensions."""
        rates = segment.statistics["acceptance_rate"].mean(1)
        rate = np.clip(min(rates.mean(), rates.min() + 0.25), 1e-3, 1 - 1e-6)  # no chain is left stuck
        used, count = segment.statistics["step_size"].mean(), segment.points.shape[1]
        roughness = np.log(max(-special.ndtri(rate / 2), 0.02) / used**2)
        # One short segment is a noisy guide, so those before it count too, unless they are far off.
        weight = min(self._weight, 2 * count) if abs(roughness - self._roughness) < 1.5 else 0
        self._weight = weight + count
        self._roughness = (weight * self._roughness + count * roughness) / self._weight

        def step_for(target: float) -> float:
            step = np.sqrt(-special.ndtri(target / 2) / np.exp(self._roughness))
            return min(float(step), nuts.LONGEST_STEP)

        self.step = step_for(self._target)
        # A posterior that needs such short steps is far from normal, and apt to diverge.
        if "target_accept" not in self._settings and self.step < _SKEWED_STEP:
            self.step = step_for(max(self._target, _SKEWED_TARGET))

    def learn(self, segment: Segment) -> float:
        """Correct the whitening and the warp. Returns the share of their error that is removed."""
        every = -(-segment.points[..., 0].size // _MOST_LEARNT_FROM)
        x, gradients = (a[:, ::every].reshape(-1, a.shape[-1]) for a in (segment.points, segment.gradients))

        def whitened() -> tuple[Floats, Floats]:
            y, slopes = self.warp.warped(x, gradients)
            return self.whitening.coordinates(y), self.whitening.whitened(slopes)

        def divergence() -> float:
            return float(np.sum(np.add(*whitened()) ** 2) / len(x))

        self.whitening, gain = corrected(self.whitening, *whitened())
        before = divergence()
        if before > _NORMAL_ENOUGH:
            self.warp = warp.fitted(self.warp, self.whitening, x, gradients)
        self._weight = min(self._weight, 10)
        return 1 - (1 - gain) * (divergence() + 1) / (before + 1)

    def pace(self, segment: Segment, gain: float) -> None:
        """Suit the paths to the slowest parameter, allowing for the ``gain`` of better coordinates."""
        slow, may_lengthen = slowness(segment.points), set(self._settings) <= {"target_accept"}
        self._is_slow |= slow > _SOMEWHAT_SLOW  # for good, since a segment seldom visits the slowest region
        if slow * (1 - gain) > _SLOW and self._turns < _MOST_TURNS and may_lengthen:
            self._turns *= 3

    def take_care(self) -> bool:
        """Aim at shorter steps from now on. False if that was done before, or the user chose the target."""
        if "target_accept" in self._settings or self._target == _CAUTIOUS_TARGET:
            return False
        self._target = _CAUTIOUS_TARGET
        return True

    def _start(self) -> Floats:
        """A draw of the normal approximation, brought nearer the mode while it is absurdly improbable."""
        whitened, z = (
            self.whitening.density(self._density),
            self._rng.standard_normal(len(self.whitening.center)),
        )
        floor = whitened(0 * z)[0] - 2 * len(z) - 100
        for _ in range(50):
            value, gradient = whitened(z)
            if is_finite(value, gradient) and value > floor:
                break
            z *= 0.7
        return z

    def _on_paths(self, path: hmc.Path, draws: int, advance: Advance) -> Segment:
        """In single precision if that is close enough; or else again, and from then on, in double."""
        sampler, starts = partial(hmc.run, draws=draws, path=path), self._points
        if self._trusts_singles and path.steps >= _STEPS_FOR_SINGLES:
            segment = self._run(sampler, advance, single_precision.rounded(self._density))
            if single_precision.is_faithful(self._density, segment):
                return segment
            self._trusts_singles, self._points, advance = False, starts, silent
        return self._run(sampler, advance, self._density)

    def _nuts(self, advance: Advance, skipped: int = 0, **settings: Any) -> Segment:
        settings = {"target_accept": self._target} | self._settings | settings
        return self._run(
            partial(nuts.run, tunes_itself=self.tunes_itself, **settings), advance, self._density, skipped
        )

    def _run(
        self, sampler: Callable[..., Segment], advance: Advance, target: LogDensity, skipped: int = 0
    ) -> Segment:
        """An error in any chain, or an interrupt, ends them all."""
        whitened, errors = self.whitening.density(self.warp.density(target)), list[BaseException]()
        starts = self.whitening.coordinates(self.warp.warped(self._points, self._points)[0])

        def density(z: Floats) -> tuple[float, Floats]:
            if errors:
                raise errors[0]
            try:
                return whitened(z)
            except BaseException as error:
                errors.append(error)
                raise

        def run(start: Floats, seed: int) -> Segment:
            return sampler(density, start, advance, seed=seed).after(skipped)

        seeds = self._rng.integers(2**62, size=len(self._points)).tolist()
        with ThreadPoolExecutor(n_threads(), thread_name_prefix="slfpca_chain") as pool:
            try:
                found = list(pool.map(run, starts, seeds))
            except BaseException as error:
                errors.append(error)
                raise
        segment = combined([*map(self._restored, found)], np.stack)
        self._points = segment.points[:, -1].copy()
        return segment

    def _restored(self, segment: Segment) -> Segment:
        """One chain's draws in the density's coordinates, with the log density that it has there."""
        x, gradients = self.warp.unwarped(
            self.whitening.point(segment.points), self.whitening.unwhitened(segment.gradients)
        )
        return Segment(x, gradients, without(segment.statistics, self.warp.log_jacobian(x)))
