"""Chains that share their coordinates, step size and path length, and go on from where they stopped.

They move in z, which the whitening and then the warp take to the density's x. Every segment of every chain
has a seed of its own, so the draws do not depend on how many run at once.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from slfpca_bayes.arrays import Floats, n_threads
from slfpca_bayes.mcmc import hmc, nuts, single_precision, warp
from slfpca_bayes.mcmc.change import LogDensity, changed
from slfpca_bayes.mcmc.correction import corrected, fisher_divergence
from slfpca_bayes.mcmc.mode import is_finite
from slfpca_bayes.mcmc.path_length import PathLength
from slfpca_bayes.mcmc.segment import Segment, combined, without
from slfpca_bayes.mcmc.step_size import StepSize
from slfpca_bayes.mcmc.whitening import Whitening
from slfpca_bayes.progress import Advance, silent

# With any other of nutpie's settings, the tuning is left to nutpie.
_PATH_SETTINGS = {"target_accept", "maxdepth", "mindepth", "max_energy_error"}
_SHORTEST_NORMAL_STEP = 0.15  # below it the posterior is too far from normal for paths of a set length
_DEEPEST_FORCED = 5  # NUTS's least depth, where paths have been lengthened
_MOST_LEARNT_FROM = 1000  # draws
_NORMAL_ENOUGH = 0.05  # a Fisher divergence, below which the warp is left as it is
_STEPS_FOR_SINGLES = 3  # shorter paths make too brief a run to repay compiling for a second precision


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
        nuts.check_settings(settings)
        self.count = count
        self.whitening = whitening
        self.warp = warp.Warp.none()
        self.step = StepSize(settings.get("target_accept"))
        self.length = PathLength(may_lengthen=set(settings) <= {"target_accept"})
        self.nutpie_tunes = not set(settings) <= _PATH_SETTINGS
        self._density = density
        self._rng = rng
        self._settings = settings
        self._trusts_singles = True
        self._points = whitening.point(np.array([self._start() for _ in range(count)]))

    @property
    def uses_nuts(self) -> bool:
        """Near to a normal posterior, the paths' length is known and NUTS need not search for it."""
        return bool(self._settings) or self.step.size < _SHORTEST_NORMAL_STEP

    def find_step(self, draws: int, deepest: int, advance: Advance) -> None:
        """Let each chain find a step of its own, since one may start where the others' would not move it."""
        depth = min(deepest, self._settings.get("maxdepth", deepest))
        found = self._nuts(advance, tune=draws, draws=1, initial_step=self.step.size, maxdepth=depth)
        self.step.size = float(np.median(found.statistics["step_size"][:, -1]))

    def draw(self, draws: int, advance: Advance, deepest: int = 10) -> Segment:
        """More draws, at the present step size. ``deepest`` limits NUTS."""
        path = self.length.path(self.step)
        if not self.uses_nuts:
            return self._hmc(path, draws, advance)
        depths = {"maxdepth": min(self._settings.get("maxdepth", 10), deepest)}
        if self.length.quarters > 1:
            depths["mindepth"] = min(path.steps.bit_length() + 1, _DEEPEST_FORCED, depths["maxdepth"])
        return self._nuts(advance, tune=0, draws=draws, step_size_adapt_method=repr(self.step.size), **depths)

    def tune_and_draw(self, tune: int, draws: int, advance: Advance) -> Segment:
        """More draws, after nutpie's own tuning."""
        return self._nuts(advance, skipped=tune, tune=tune, draws=draws)

    def adapt_coordinates(self, segment: Segment) -> float:
        """Correct the whitening and the warp. Returns the share of their error that is removed."""
        size = segment.points.shape[-1]
        every = int(np.ceil(segment.points[..., 0].size / _MOST_LEARNT_FROM))
        x = segment.points[:, ::every].reshape(-1, size)
        gradients = segment.gradients[:, ::every].reshape(-1, size)

        self.whitening, gain = corrected(self.whitening, *self._whitened(x, gradients))
        before = fisher_divergence(*self._whitened(x, gradients))
        if before > _NORMAL_ENOUGH:
            self.warp = warp.fitted(self.warp, self.whitening, x, gradients)
        after = fisher_divergence(*self._whitened(x, gradients))
        self.step.discount()
        return 1 - (1 - gain) * (after + 1) / (before + 1)

    def _start(self) -> Floats:
        """A draw of the normal approximation, brought nearer the mode while it is absurdly improbable."""
        density = changed(self._density, self.whitening)
        z = self._rng.standard_normal(len(self.whitening.center))
        floor = density(0 * z)[0] - 2 * len(z) - 100
        for _ in range(50):
            value, gradient = density(z)
            if is_finite(value, gradient) and value > floor:
                break
            z *= 0.7
        return z

    def _hmc(self, path: hmc.Path, draws: int, advance: Advance) -> Segment:
        """In single precision if that is close enough; or else again, and from then on, in double."""
        sampler = partial(hmc.run, draws=draws, path=path)
        if self._trusts_singles and path.steps >= _STEPS_FOR_SINGLES:
            starts = self._points
            segment = self._run(sampler, advance, single_precision.rounded(self._density))
            if single_precision.is_faithful(self._density, segment):
                return segment
            self._trusts_singles = False
            self._points = starts
            advance = silent  # these draws have been counted
        return self._run(sampler, advance, self._density)

    def _nuts(self, advance: Advance, skipped: int = 0, **settings: Any) -> Segment:
        settings = {"target_accept": self.step.target} | self._settings | settings
        sampler = partial(nuts.run, tunes_itself=self.nutpie_tunes, **settings)
        return self._run(sampler, advance, self._density, skipped)

    def _run(
        self, sampler: Callable[..., Segment], advance: Advance, density: LogDensity, skipped: int = 0
    ) -> Segment:
        """A segment of every chain, less its first ``skipped`` draws."""
        starts = self._whitened(self._points, np.zeros_like(self._points))[0]
        seeds = self._rng.integers(2**62, size=self.count).tolist()
        jobs = [
            partial(sampler, start=start, advance=advance, seed=seed)
            for start, seed in zip(starts, seeds, strict=True)
        ]
        found = _side_by_side(jobs, changed(density, self.warp, self.whitening))
        segment = combined([self._restored(own.after(skipped)) for own in found], np.stack)
        self._points = segment.points[:, -1].copy()
        return segment

    def _whitened(self, x: Floats, gradients: Floats) -> tuple[Floats, Floats]:
        """z and the gradients of its log density, from those of x, (n, size)."""
        y, gradients = self.warp.warped(x, gradients)
        return self.whitening.coordinates(y), self.whitening.whitened(gradients)

    def _restored(self, segment: Segment) -> Segment:
        """One chain's draws in x, with the log density that it has there."""
        y = self.whitening.point(segment.points)
        x, gradients = self.warp.unwarped(y, self.whitening.unwhitened(segment.gradients))
        return Segment(x, gradients, without(segment.statistics, self.warp.log_jacobian(x)))


def _side_by_side(jobs: Sequence[Callable[..., Segment]], density: LogDensity) -> list[Segment]:
    """Run each job on the density, in threads. An error in any of them, or an interrupt, ends them all."""
    errors: list[BaseException] = []

    def unless_ended(z: Floats) -> tuple[float, Floats]:
        if errors:
            raise errors[0]
        try:
            return density(z)
        except BaseException as error:
            errors.append(error)
            raise

    with ThreadPoolExecutor(n_threads(), thread_name_prefix="slfpca_chain") as pool:
        try:
            return list(pool.map(lambda job: job(unless_ended), jobs))
        except BaseException as error:
            errors.append(error)
            raise
