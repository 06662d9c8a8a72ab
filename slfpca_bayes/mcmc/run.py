"""Chains on a log density, for a given number of draws or until they are enough."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import nutpie

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.mcmc import warm_up
from slfpca_bayes.mcmc.chains import Chains
from slfpca_bayes.mcmc.change import Change, LogDensity, changed, restored
from slfpca_bayes.mcmc.mode import averaged
from slfpca_bayes.mcmc.path_length import autocorrelation_time
from slfpca_bayes.mcmc.segment import SET_ASIDE_DIVERGENCES, SET_ASIDE_DRAWS, Segment, combined, without
from slfpca_bayes.mcmc.whitening import whiten_first
from slfpca_bayes.progress import progress
from slfpca_bayes.version import __version__

# Draws a chain.
FIRST_DRAWS = 250
MOST_DRAWS = 2000
_FIRST_SEGMENT = 100
_TUNING_AGAIN = 10
# Better coordinates gain little below this autocorrelation time, or once a correction was so small.
_BRISK = 2.0
_LEAST_GAIN = 0.03


class Target(NamedTuple):
    """A log density of x, and the coordinates y in which to sample it."""

    density: LogDensity
    changes: Sequence[Change]  # from y to x, as `changed` takes them
    start: Floats  # of y
    scale: Floats  # roughly, of y
    local: Ints  # coordinates that are independent of each other given the rest
    n_known: int  # the first so many have a start that can be trusted
    latent: Ints = np.zeros(0, dtype=np.int64)  # about standard normal, and averaged over to find the mode


def _rounded(draws: float) -> int:
    return 50 * int(np.ceil(min(draws, MOST_DRAWS) / 50))


class Sampler:
    """Tuned chains, and the draws that they have made. ``settings`` are the user's, for nutpie."""

    def __init__(
        self,
        target: Target,
        rng: np.random.Generator,
        show: bool,
        *,
        chains: int,
        tune: int,
        is_tune_exact: bool,
        **settings: Any,
    ) -> None:
        self._started = time.perf_counter()
        self._target = target
        self._show = show
        self._segments: list[Segment] = []  # in y
        self._restored: list[tuple[Floats, Floats]] = []  # x and the log Jacobians, for each segment
        self._set_aside: dict[str, int] = {}
        self._has_used_hmc = False
        self._gain = 1.0

        density = changed(target.density, *target.changes)
        with progress("Finding the mode", None, show):
            margin = averaged(density, target.latent, len(target.start))
            whitening = whiten_first(margin, target.start, target.scale, target.local, target.n_known)
        self._chains = Chains(density, whitening, chains, rng, settings)
        self._adapts = not is_tune_exact and not self._chains.nutpie_tunes
        self._tune = self._warm_up(tune, is_tune_exact)

    @property
    def n_draws(self) -> int:
        return sum(segment.points.shape[1] for segment in self._segments)

    def points(self) -> Floats:
        """The draws of x, (chains, draws, size)."""
        return np.hstack([x for x, _ in self._restored])

    def sample_stats(self) -> dict[str, np.ndarray]:
        """Each is (chains, draws), under ArviZ's name, and of the density of x."""
        log_jacobian = np.hstack([own for _, own in self._restored])
        return without(combined(self._segments, np.hstack).statistics, log_jacobian)

    def attributes(self) -> dict[str, Any]:
        return {
            "inference_library": "slfpca_bayes" if self._has_used_hmc else "nutpie",
            "inference_library_version": __version__ if self._has_used_hmc else nutpie.__version__,
            "tuning_steps": self._tune,
            "runs": len(self._segments),
            "sampling_time": time.perf_counter() - self._started,
            **self._set_aside,
        }

    def draw(self, draws: int, outlook: str = "") -> None:
        """Lengthen every chain by a segment."""
        chains = self._chains
        tune = self._tune if chains.nutpie_tunes else 0
        title = f"Sampling to draw {self.n_draws + draws:,}{outlook}"
        with progress(title, chains.count * (tune + draws), self._show) as advance:
            segment = chains.tune_and_draw(tune, draws, advance) if tune else chains.draw(draws, advance)
        self._has_used_hmc |= not chains.uses_nuts
        self._segments.append(segment)

        x = np.empty(segment.points.shape)
        log_jacobian = np.empty(x.shape[:2])
        for draw in np.ndindex(log_jacobian.shape):
            x[draw], log_jacobian[draw] = restored(segment.points[draw], *self._target.changes)
        self._restored.append((x, log_jacobian))

    def draw_until(self, shortfall: Callable[[], float]) -> None:
        """Draw until ``shortfall``, the factor by which the draws so far seem too few, is at most 1."""
        while self.n_draws < MOST_DRAWS:
            if self.n_draws < FIRST_DRAWS:
                wanted = FIRST_DRAWS if self._segments else _FIRST_SEGMENT
                needed = FIRST_DRAWS
            else:
                factor = shortfall()
                if factor <= 1:
                    return
                # The factor is noisy, and another look is cheaper than draws that were not needed.
                wanted = _rounded(self.n_draws * np.clip(factor**0.5, 1.1, 2))
                needed = _rounded(self.n_draws * factor)
            self._adapt()
            self.draw(wanted - self.n_draws, f", of perhaps {needed:,}" if needed > wanted else "")
            self._start_again_if_diverged()

    def _warm_up(self, tune: int, is_exact: bool) -> int:
        """Returns the draws of tuning a chain."""
        if self._chains.nutpie_tunes:
            return tune
        if not is_exact:  # coordinates without a known start have only the warm-up to whiten them
            least_windows = 3 if self._target.n_known < len(self._target.start) else 1
            return warm_up.as_needed(self._chains, least_windows, self._show)
        with progress("Tuning", self._chains.count * tune, self._show) as advance:
            warm_up.for_draws(self._chains, tune, advance)
        return tune

    def _adapt(self) -> None:
        """Go on tuning between segments. Within each the chains are exact, and there are only a few."""
        if not (self._adapts and self._segments):
            return
        last = self._segments[-1]
        self._chains.step.adapt(last)
        gain = 0.0
        if self._gain > _LEAST_GAIN and autocorrelation_time(last.points) > _BRISK:
            gain = self._gain = self._chains.adapt_coordinates(combined(self._segments, np.hstack))
        self._chains.length.adapt(last.points, gain)

    def _start_again_if_diverged(self) -> None:
        """Count the draws so far as tuning if one diverged, and go on with shorter steps. Only once.

        The chains stay where they are, so one that sits in a mode of its own still fails the checks. The
        attributes keep the count of the divergences.
        """
        chains = self._chains
        so_far = combined(self._segments, np.hstack)
        diverging = so_far.statistics["diverging"]
        if chains.nutpie_tunes or not (diverging.any() and chains.step.raise_target()):
            return
        self._set_aside = {SET_ASIDE_DRAWS: diverging.size, SET_ASIDE_DIVERGENCES: int(diverging.sum())}
        chains.step.adapt(self._segments[-1])
        chains.adapt_coordinates(so_far)
        with progress("Tuning again", chains.count * _TUNING_AGAIN, self._show) as advance:
            warm_up.close(chains, _TUNING_AGAIN, advance)
        self._tune += self.n_draws + _TUNING_AGAIN
        self._segments.clear()
        self._restored.clear()
