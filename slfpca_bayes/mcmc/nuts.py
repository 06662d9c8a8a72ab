"""A segment of one chain of nutpie's NUTS, from a given point and with a given step size."""

from typing import Any

import numpy as np
import nutpie
import pyarrow as pa
from nutpie import _lib  # type: ignore[attr-defined]
from nutpie.compiled_pyfunc import PyFuncModel, from_pyfunc

from slfpca_bayes.arrays import Floats
from slfpca_bayes.errors import DataError
from slfpca_bayes.mcmc.change import LogDensity
from slfpca_bayes.mcmc.segment import DIVERGENT, Segment
from slfpca_bayes.progress import Advance, silent

# nutpie's names, and ArviZ's.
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
LONGEST_STEP = 1.3
_DEFAULTS = {"exact_normal_trajectory": True, "max_step_size": LONGEST_STEP, "max_energy_error": DIVERGENT}
_FIXED = {"chains": 1, "cores": 1, "progress_bar": False, "return_raw_trace": True, "store_gradient": True}


class _Identity:
    """nutpie's interface for a change of coordinates, making none. It replaces nutpie's own mass matrix."""

    transformation_id = 0

    def __init__(self, density: LogDensity) -> None:
        self._density = density

    def update(self, *draws: Any) -> None:
        """There is nothing to learn."""

    def inv_transform(self, position: Floats, gradient: Floats) -> tuple[float, Floats, Floats]:
        return 0.0, position, gradient

    def init_from_transformed_position(self, position: Floats) -> tuple[Any, ...]:
        value, gradient = self._density(position)
        return value, 0.0, position, gradient, gradient

    def init_from_untransformed_position(self, position: Floats) -> tuple[Any, ...]:
        value, gradient = self._density(position)
        return value, 0.0, gradient, position, gradient


class _Model(PyFuncModel):
    """nutpie 0.16 accepts a change of coordinates in `from_pyfunc`, but does not pass it on."""

    def _make_model(self, init_mean: Floats) -> Any:
        return _lib.PyModel(
            self._make_logp_func,
            self._make_expand_func,
            self._variables,
            self.n_dim,
            dim_sizes=self._dim_sizes,
            coords=self._coords,
            init_point_func=self._make_initial_points,
            transform_adapter=lambda *arguments, **keywords: _Identity(self._make_logp_func()),
        )


def _as_model(density: LogDensity, start: Floats, advance: Advance) -> PyFuncModel:
    def record(z: Floats) -> dict[str, Floats]:
        advance(1)
        return {"z": np.array(z)}

    layout = [np.dtype(float)], [start.shape], ["z"]
    return from_pyfunc(
        len(start), lambda: density, lambda *_: record, *layout, make_initial_point_fn=lambda _: start
    )


def check_settings(settings: dict[str, Any]) -> None:
    """Try a user's keywords on a trivial density, so that a wrong one is told apart from any other error."""
    if not settings:
        return
    model = _as_model(lambda z: (-float(z @ z) / 2, -z), np.ones(2), silent)
    try:
        nutpie.sample(model, tune=2, draws=1, seed=0, blocking=True, save_warmup=True, **_FIXED, **settings)
    except (AttributeError, OverflowError, TypeError, ValueError) as error:
        raise DataError(
            f"`sample` passes its other keywords to nutpie.sample, which refused: {error}"
        ) from None


def run(density: LogDensity, start: Floats, advance: Advance, tunes_itself: bool, **settings: Any) -> Segment:
    """``settings`` go to `nutpie.sample`. The segment includes any draws of tuning.

    The density's coordinates are used as they are, unless nutpie ``tunes_itself`` a mass matrix.
    """
    errors: list[BaseException] = []

    def evaluate(z: Floats) -> tuple[float, Floats]:
        """nutpie panics at an exception. So it is kept, and every later path ends at its first step."""
        if not errors:
            try:
                return density(z)
            except BaseException as error:
                errors.append(error)
        return 0.0 if np.array_equal(z, start) else -np.inf, np.ones_like(z)

    size = len(start)
    model = _as_model(evaluate, start, lambda steps: None if errors else advance(steps))
    if not tunes_itself:
        model = _Model(**vars(model))
        settings = {"adaptation": "flow"} | settings
    trace = nutpie.sample(model, **_DEFAULTS | settings | _FIXED)
    if errors:
        raise errors[0]
    draws, statistics = (pa.record_batch(chains[0]) for chains in trace.get_arrow_trace())
    return Segment(
        draws["z"].flatten().to_numpy().reshape(-1, size),
        statistics["gradient"].flatten().to_numpy().reshape(-1, size),
        {ours: statistics[name].to_numpy(zero_copy_only=False) for name, ours in _STATISTICS.items()},
    )
