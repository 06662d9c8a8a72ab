"""Chains that share one whitening and one step size, and go on from where they stopped.

Every stretch of every chain has a seed of its own, so the draws do not depend on how many run at once.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy import special

from slfpca_bayes.arrays import Floats, n_threads
from slfpca_bayes.progress import Advance
from slfpca_bayes.sampler import nuts
from slfpca_bayes.sampler.correction import corrected
from slfpca_bayes.sampler.mode import LogDensity, is_finite
from slfpca_bayes.sampler.nuts import Stretch
from slfpca_bayes.sampler.whitening import Whitening

# With any other of nutpie's settings, the tuning is left to nutpie.
_PATH_SETTINGS = {"target_accept", "maxdepth", "mindepth", "max_energy_error"}
_TARGET, _CAUTIOUS_TARGET = 0.85, 0.95
# On a normal posterior NUTS runs on to half a turn, where draws mirror each other and say little about the
# tails. A quarter turn, π/2, gives independent draws for half the work. These bound a path's mean length.
_QUARTER_TURN = (1.2, 1.75)
_SHORTEST_NORMAL_STEP = 0.15


class Chains:
    """``settings`` are the user's, for `nutpie.sample`."""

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
        self.short_paths = not settings
        self.step, self._target = 0.7, settings.get("target_accept", _TARGET)
        self._points = np.array([self._start() for _ in range(count)])  # whitened

    def open(self, draws: int, deepest: int, advance: Advance) -> None:
        """Let each chain find a step of its own, since one may start where the others' would not move it."""
        depth = min(deepest, self._settings.get("maxdepth", deepest))
        found = self._run(advance, 0, tune=draws, draws=1, initial_step=self.step, maxdepth=depth)
        self.step = float(np.median(found.statistics["step_size"][:, -1]))

    def draw(self, draws: int, advance: Advance, deepest: int | None = None) -> Stretch:
        """More draws, at the present step size."""
        step, depth = self.step, self._settings.get("maxdepth", 10)
        if self.short_paths and step >= _SHORTEST_NORMAL_STEP:
            # A path of depth k has 2^k - 1 steps, and its draw lies 2^(k - 1) of them away on average.
            depth = max(2, 1 + int(np.ceil(np.log2(_QUARTER_TURN[0] / step))))
            step = min(step, _QUARTER_TURN[1] / 2 ** (depth - 1))
        depth = depth if deepest is None else min(depth, deepest)
        return self._run(advance, 0, tune=0, draws=draws, step_size_adapt_method=repr(step), maxdepth=depth)

    def tune_and_draw(self, tune: int, draws: int, advance: Advance) -> Stretch:
        """More draws, after nutpie's own tuning."""
        return self._run(advance, tune, tune=tune, draws=draws)

    def adjust_step(self, stretch: Stretch) -> None:
        """Aim at the target, taking the acceptance rate for 2Φ(-c·step²), as it is in many dimensions."""
        rates = stretch.statistics["acceptance_rate"].mean(1)
        rate = np.clip(min(rates.mean(), rates.min() + 0.25), 1e-3, 1 - 1e-6)  # no chain is left stuck
        factor = np.sqrt(special.ndtri(self._target / 2) / special.ndtri(rate / 2))
        step = stretch.statistics["step_size"].mean() * min(factor, 3)
        self.step = float(min(step, nuts.LONGEST_STEP))

    def correct_whitening(self, stretch: Stretch) -> float:
        """Learn from draws made under the present whitening. Returns the share of its error removed."""
        points = self.whitening.point(self._points)
        self.whitening, gain = corrected(self.whitening, stretch.points, stretch.gradients)
        self._points = self.whitening.coordinates(points)
        return gain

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

    def _run(self, advance: Advance, skipped: int, **settings: Any) -> Stretch:
        whitened, errors = self.whitening.density(self._density), list[BaseException]()
        settings = {"target_accept": self._target} | self._settings | settings

        def run(start: Floats, seed: int) -> Stretch:
            return nuts.run(whitened, start, advance, self.tunes_itself, errors, seed=seed, **settings)

        seeds = self._rng.integers(2**62, size=len(self._points)).tolist()
        with ThreadPoolExecutor(n_threads(), thread_name_prefix="slfpca_chain") as pool:
            try:
                found = [stretch.after(skipped) for stretch in pool.map(run, self._points, seeds)]
            except BaseException as error:  # an interrupt too
                errors.append(error)
                raise
        stretch = nuts.combined(found, np.stack)
        self._points = stretch.points[:, -1].copy()
        return stretch
