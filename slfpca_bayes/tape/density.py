"""A PyMC model's log density and gradient as a thread-safe function of one vector."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pymc.logprob.utils import ParameterValueError
from pytensor.graph import clone_replace

from slfpca_bayes.arrays import Floats, limited_threads
from slfpca_bayes.errors import DataError
from slfpca_bayes.tape.evaluation import Compiled, as_function, before_gradient, shared_in
from slfpca_bayes.tape.tracing import Tape, is_random

type Starts = Mapping[str, tuple[Floats, Floats]]

# PyTensor notes the stack at every variable that it makes, for error messages that a tape never gives.
_WITHOUT_TRACEBACKS = pytensor.config.change_flags(traceback__limit=0)


def _completed(model: pm.Model, known: Starts) -> Starts:
    """A start and a scale for every free variable. PyMC's own start stands in for any that is not known."""
    unknown = {rv.name: model.rvs_to_values[rv].name for rv in model.free_RVs if rv.name not in known}
    if not unknown:
        return known
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):  # a C++ compiler may be broken
        initial = make_initial_point_fn(model=model, return_transformed=True)(0)
    return {**known} | {
        name: (initial[value], np.ones_like(initial[value])) for name, value in unknown.items()
    }


class Density:
    """The model as it stands, with whatever a user has added to it.

    Shared variables keep their present values, except that an array which goes straight into a
    ``tape_safe`` Op may be changed in place between calls.
    """

    @_WITHOUT_TRACEBACKS
    def __init__(self, model: pm.Model, known: Starts, local: str | None = None) -> None:
        """``known`` has a start and a rough scale, on the sampler's scale, for the model's first variables.

        ``local`` names a vector whose entries are independent of each other given the other variables.
        """
        if model.discrete_value_vars:
            raise DataError("NUTS cannot sample discrete variables; use pm.sample on `pymc_model` instead")
        self.model = model
        names = [rv.name for rv in model.free_RVs]
        self.added = [name for name in names if name not in known]
        every = _completed(model, known)
        self._examples = [np.asarray(every[name][0], dtype=float) for name in names]
        self.start = np.concatenate(self._examples, axis=None)
        self.scale = np.concatenate([every[name][1] for name in names], axis=None)
        self.n_known = sum(np.size(known[name][0]) for name in names if name in known)
        edges = np.cumsum([0, *(example.size for example in self._examples)]).tolist()
        self.places = {
            name: first + np.arange(example.size).reshape(example.shape)
            for name, first, example in zip(names, edges, self._examples, strict=False)
        }
        self.local = self.places[local] if local in self.places else np.zeros(0, dtype=np.int64)

        self._inputs = [pt.tensor(shape=example.shape) for example in self._examples]
        logp = before_gradient(self._on_inputs([model.logp()])[0])
        if is_random([logp]):
            raise DataError(
                "the log density holds a random draw, such as a `.dist()` in a potential, so it has no one "
                "value at a point; make that draw a named variable of the model"
            )
        gradient: Any = pytensor.grad(logp, self._inputs, disconnected_inputs="ignore")
        self.function = as_function(self._inputs, [logp, *gradient], self._examples)

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        # A wild trial step may overflow, and is then rejected. One thread rounds alike on any cores.
        with np.errstate(all="ignore"), limited_threads(1):
            try:
                results = self.function(x)
            except (ParameterValueError, np.linalg.LinAlgError):
                return -np.inf, np.zeros_like(x)
        return float(results[0]), results[1:]

    def variables(self, draws: Floats) -> dict[str, Floats]:
        """The free variables and the deterministics at ``draws``, (n, size), on their own scales."""
        names, report = self._report
        with np.errstate(all="ignore"):  # both branches of a switch are computed
            results = np.array([*map(report, draws)])
        parts = np.split(
            results, np.cumsum([np.prod(shape, dtype=int) for shape in report.shapes])[:-1], axis=1
        )
        return {
            name: part.reshape(len(draws), *shape).copy()
            for name, part, shape in zip(names, parts, report.shapes, strict=True)
        }

    @cached_property
    def _report(self) -> tuple[list[str], Tape | Compiled]:
        variables = [*self.model.free_RVs, *self.model.deterministics]
        outputs = self._on_inputs(self.model.replace_rvs_by_values(variables))
        return [variable.name for variable in variables], as_function(self._inputs, outputs, self._examples)

    def _on_inputs(self, outputs: list[Any]) -> list[Any]:
        """With shapes and PyMC's dimension lengths fixed, most of a graph's checks fold away."""
        values = [self.model.rvs_to_values[rv] for rv in self.model.free_RVs]
        lengths = {
            leaf: pt.constant(leaf.get_value()) for leaf in shared_in(outputs) if leaf.type == pt.lscalar
        }
        return clone_replace(
            outputs, lengths | dict(zip(values, self._inputs, strict=True)), rebuild_strict=False
        )
