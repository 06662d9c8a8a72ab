"""NUTS on the whitened model, by nutpie."""

import time
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc

from slfpca_bayes.arrays import Floats, n_threads
from slfpca_bayes.errors import DataError
from slfpca_bayes.progress import progress
from slfpca_bayes.sampler.density import Density
from slfpca_bayes.sampler.whitening import Whitening, whiten_first

_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
    "maxdepth_reached": "reached_max_treedepth",
}


# The integrator follows a standard normal exactly, so steps can be long. One of half a turn would only
# flip the point's sign, hence the cap.
_INTEGRATOR = {"exact_normal_trajectory": True, "max_step_size": 1.3}
# On a normal posterior NUTS runs on to half a turn, where draws mirror each other and say little about
# the tails. Three long steps give nearly independent draws for under half the work.
SHORT_PATHS = {"maxdepth": 2, "target_accept": 0.8}


def _run(density: Density, whitening: Whitening, show: bool, **settings: Any) -> xr.DataTree:
    size, whitened = len(whitening.center), whitening.density(density)
    compiled = from_pyfunc(
        size,
        lambda: whitened,
        lambda *seeds: lambda z: {"z": np.array(z)},
        [np.dtype(float)],
        [(size,)],
        ["z"],
        # Each chain starts from its own draw of the normal approximation.
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).standard_normal(size),
    )
    settings = _INTEGRATOR | settings
    total, done = settings["chains"] * (settings["tune"] + settings["draws"]), 0
    with progress("Sampling", total, show) as advance:

        def report(chains: list[Any]) -> None:
            nonlocal done
            now = sum(chain.finished_draws for chain in chains)
            advance(now - done)
            done = now

        try:
            sampler = nutpie.sample(
                compiled,
                blocking=False,
                save_warmup=False,
                progress_bar=False,
                progress_callback=report,
                **settings,
            )
        except (AttributeError, TypeError, ValueError) as error:
            raise DataError(
                f"`sample` passes its other keywords to nutpie.sample, which refused: {error}"
            ) from None
        try:
            return sampler.wait()
        except BaseException:  # an interrupt too: part of a run must not pass for a posterior
            sampler.cancel()
            raise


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


class Sampler:
    """A model made ready for NUTS. Each `run` adds draws to every chain."""

    def __init__(
        self,
        model: pm.Model,
        starts: dict[str, tuple[Floats, Floats]],
        local: str,
        coords: dict[str, Any],
        show: bool,
    ) -> None:
        self._coords, self._model, self._show = coords, model, show
        self._points: list[Floats] = []
        self._statistics: list[xr.Dataset] = []
        self._started = time.perf_counter()
        with progress("Finding the mode", None, show):
            density = Density(model, starts, local)
            if not np.isfinite(density(density.start)[0]):
                raise DataError(
                    "the model's density is not finite at the fitted values; check its priors and additions"
                )
            self._density = density
            self._whitening = whiten_first(
                density, density.start, density.scale, density.local, density.n_known
            )

    def is_nearly_normal(self, seed: int) -> bool:
        """Whether a short trial tunes to steps so long that `SHORT_PATHS` cross the posterior."""
        settings = {"draws": 4, "tune": 60, "chains": 2, "cores": min(2, n_threads()), "seed": seed}
        trial = _run(self._density, self._whitening, False, **settings, **SHORT_PATHS)[
            "sample_stats"
        ].to_dataset()
        return bool(trial["step_size"].mean() > 0.7)

    def forget(self) -> None:
        self._points.clear()
        self._statistics.clear()

    def run(self, **settings: Any) -> tuple[xr.Dataset, xr.Dataset]:
        """Tune and sample afresh. Returns all the draws so far, and the sampler's statistics."""
        trace = _run(self._density, self._whitening, self._show, **settings)
        self._points.append(self._whitening.point(trace["posterior"].to_dataset()["z"].values))
        self._statistics.append(trace["sample_stats"].to_dataset()[list(_STATISTICS)].rename(_STATISTICS))
        points = np.concatenate(self._points, axis=1)
        arrays = self._density.variables(points.reshape(-1, points.shape[-1]))
        posterior = labelled(self._model, self._coords, arrays, len(points))
        posterior.attrs = {
            "inference_library": "nutpie",
            "inference_library_version": nutpie.__version__,
            "tuning_steps": settings["tune"],
            "runs": len(self._points),
            "sampling_time": time.perf_counter() - self._started,
        }
        statistics = xr.concat(self._statistics, "draw").assign_coords(draw=posterior["draw"])
        return posterior, statistics.drop_attrs()
