"""Chains on a whitened PyMC model, for a given number of draws or until they are enough."""

import time
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import nutpie
import pymc as pm
import xarray as xr

from slfpca_bayes.arrays import Floats
from slfpca_bayes.mcmc import warm_up
from slfpca_bayes.mcmc.chains import Chains, slowness
from slfpca_bayes.mcmc.mode import LogDensity, check_start
from slfpca_bayes.mcmc.segment import SET_ASIDE_DIVERGENCES, SET_ASIDE_DRAWS, Segment, combined, without
from slfpca_bayes.mcmc.whitening import whiten_first
from slfpca_bayes.progress import progress
from slfpca_bayes.tape.density import Density
from slfpca_bayes.version import __version__

FIRST_DRAWS, MOST_DRAWS = 250, 2000  # a chain
_FIRST_SEGMENT = 100
# Better coordinates gain little below so many draws to an independent one, or once a correction was so small.
_BRISK, _LEAST_GAIN = 2.0, 0.03


def _rounded(draws: float) -> int:
    return 50 * int(np.ceil(min(draws, MOST_DRAWS) / 50))


def labelled(model: pm.Model, coords: dict[str, Any], arrays: dict[str, Floats], chains: int) -> xr.Dataset:
    """Arrays of (draws, ...) as a Dataset with the model's dimensions."""
    variables = {}
    for name, array in arrays.items():
        named = model.named_vars_to_dims.get(name) or [None] * (array.ndim - 1)
        dims = [dim or f"{name}_dim_{k}" for k, dim in enumerate(named)]
        variables[name] = (("chain", "draw", *dims), array.reshape(chains, -1, *array.shape[1:]))
    dataset = xr.Dataset(variables)
    known = {dim: list(labels) for dim, labels in model.coords.items() if labels is not None} | coords
    return dataset.assign_coords(
        {dim: known.get(str(dim), np.arange(size)) for dim, size in dataset.sizes.items()}
    )


class Change(Protocol):
    """Other coordinates y for some of a density's x."""

    def start(self, x: Floats, scale: Floats) -> tuple[Floats, Floats]:
        """A start and a rough scale, from those of x."""

    def points(self, draws: Floats) -> tuple[Floats, Floats]:
        """x at the ``draws``, (n, size), and what their log density has beyond that of x."""

    def density(self, density: LogDensity) -> LogDensity:
        """That of y, from that of x."""


class Sampler:
    """Chains on a density, and the draws that they have made. ``settings`` are the user's, for nutpie."""

    def __init__(
        self,
        density: Density,
        coords: dict[str, Any],
        rng: np.random.Generator,
        show: bool,
        changes: Sequence[Change] = (),
        *,
        chains: int,
        tune: int,
        is_tune_exact: bool,
        **settings: Any,
    ) -> None:
        self._density, self._coords, self._show, self._count = density, coords, show, chains
        self._started, self._segments = time.perf_counter(), list[Segment]()
        self._library = "nutpie", nutpie.__version__
        self._set_aside: dict[str, int] = {}
        self._changes, start = changes, (density.start, density.scale)
        changed: LogDensity = density
        for change in changes:
            changed, start = change.density(changed), change.start(*start)
        with progress("Finding the mode", None, show):
            check_start(density, density.start)
            whitening = whiten_first(changed, *start, density.local, density.n_known)
        self._chains = Chains(changed, whitening, chains, rng, settings)
        self._adapts = not is_tune_exact and not self._chains.tunes_itself
        self._tune, self._gain = self._warm_up(tune, is_tune_exact), 1.0

    @property
    def n_draws(self) -> int:
        return sum(segment.points.shape[1] for segment in self._segments)

    def draw(self, draws: int, outlook: str = "") -> None:
        """Lengthen every chain."""
        chains, tune = self._chains, self._tune if self._chains.tunes_itself else 0
        title = f"Sampling to draw {self.n_draws + draws:,}"
        with progress(title + outlook, self._count * (tune + draws), self._show) as advance:
            segment = chains.tune_and_draw(tune, draws, advance) if tune else chains.draw(draws, advance)
        self._segments.append(segment)
        if chains.knows_path:
            self._library = "slfpca_bayes", __version__

    def draw_until(self, shortfall: Callable[[xr.Dataset], float]) -> None:
        """Draw until ``shortfall``, the factor by which the posterior's draws seem too few, is at most 1."""
        while self.n_draws < MOST_DRAWS:
            if self.n_draws < FIRST_DRAWS:
                wanted, needed = FIRST_DRAWS if self._segments else _FIRST_SEGMENT, float(FIRST_DRAWS)
            else:
                factor = shortfall(self.posterior())
                if factor <= 1:
                    return
                # The factor is noisy, and another look is cheaper than draws that were not needed.
                wanted, needed = _rounded(self.n_draws * np.clip(factor**0.5, 1.1, 2)), self.n_draws * factor
            self._adapt()
            outlook = f", of perhaps {_rounded(needed):,}" * (_rounded(needed) > wanted)
            self.draw(wanted - self.n_draws, outlook)
            self._start_again_if_diverged()

    def posterior(self) -> xr.Dataset:
        arrays = self._density.variables(self._points()[0])
        return labelled(self._density.model, self._coords, arrays, self._count).assign_attrs(
            inference_library=self._library[0],
            inference_library_version=self._library[1],
            tuning_steps=self._tune,
            runs=len(self._segments),
            sampling_time=time.perf_counter() - self._started,
            **self._set_aside,
        )

    def statistics(self) -> xr.Dataset:
        found, extra = combined(self._segments, np.hstack).statistics, self._points()[1]
        found = without(found, extra.reshape(self._count, -1))
        coords = {"chain": np.arange(self._count), "draw": np.arange(self.n_draws)}
        return xr.Dataset({name: (("chain", "draw"), values) for name, values in found.items()}, coords)

    def _points(self) -> tuple[Floats, Floats]:
        """`Change.points` at the draws, chain after chain."""
        points = np.hstack([segment.points for segment in self._segments])
        x, extra = points.reshape(-1, points.shape[-1]), np.zeros(points[..., 0].size)
        for change in reversed(self._changes):
            x, log_jacobian = change.points(x)
            extra += log_jacobian
        return x, extra

    def _warm_up(self, tune: int, is_exact: bool) -> int:
        """Returns the draws of tuning a chain."""
        if self._chains.tunes_itself:
            return tune
        if not is_exact:  # variables that a user added have only the warm-up to whiten them
            least_windows = 3 if self._density.n_known < len(self._density.start) else 1
            return warm_up.as_needed(self._chains, least_windows, self._count, self._show)
        with progress("Tuning", self._count * tune, self._show) as advance:
            warm_up.for_draws(self._chains, tune, advance)
        return tune

    def _adapt(self) -> None:
        """Go on tuning between segments. Within each the chains are exact, and there are only a few."""
        if not (self._adapts and self._segments):
            return
        chains, last = self._chains, self._segments[-1]
        chains.adjust_step(last)
        gain = 0.0
        if self._gain > _LEAST_GAIN and slowness(last.points) > _BRISK:
            gain = self._gain = chains.learn(combined(self._segments, np.hstack))
        chains.pace(last, gain)

    def _start_again_if_diverged(self) -> None:
        """Count the draws so far as tuning if one diverged, and go on with shorter steps. Only once.

        The chains stay where they are, so one that sits in a mode of its own still fails the checks. The
        posterior's attributes keep the count of the divergences.
        """
        chains, so_far = self._chains, combined(self._segments, np.hstack)
        diverging = so_far.statistics["diverging"]
        if chains.tunes_itself or not (diverging.any() and chains.take_care()):
            return
        self._set_aside = {SET_ASIDE_DRAWS: diverging.size, SET_ASIDE_DIVERGENCES: int(diverging.sum())}
        chains.adjust_step(self._segments[-1])
        chains.learn(so_far)
        with progress("Tuning again", self._count * 10, self._show) as advance:
            warm_up.close(chains, 10, advance)
        self._tune, self._segments = self._tune + self.n_draws + 10, []
