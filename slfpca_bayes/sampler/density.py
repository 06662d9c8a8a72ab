"""A PyMC model's log density and gradient as a thread-safe function of one vector."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pymc.logprob.utils import ParameterValueError
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import Mode, SharedVariable
from pytensor.graph import FunctionGraph, clone_replace, graph_inputs
from pytensor.graph.rewriting.db import RewriteDatabaseQuery

from slfpca_bayes.arrays import Floats
from slfpca_bayes.errors import DataError
from slfpca_bayes.sampler.tape import Tape

# PyTensor's simplifications and guards against overflow, without the steps that prepare for a compiler.
_REWRITES = RewriteDatabaseQuery(
    include=["fast_run", "py_only"], exclude=["cxx_only", "BlasOpt", "fusion", "inplace", "uncanonicalize"]
)


def _shared_in(outputs: Sequence[Any]) -> list[Any]:
    return [leaf for leaf in graph_inputs(outputs) if isinstance(leaf, SharedVariable)]


def as_tape(inputs: Sequence[Any], outputs: Sequence[Any], examples: Sequence[Floats]) -> Tape:
    """The graph, simplified and traced. Shared variables keep their present values."""
    shared = _shared_in(outputs)
    graph = FunctionGraph([*inputs, *shared], list(outputs), clone=True)
    Mode("py", _REWRITES).optimizer.rewrite(graph)
    return Tape(graph, examples, [leaf.get_value(borrow=True) for leaf in shared])


class Density:
    """The model as it stands, with whatever a user has added to it."""

    def __init__(self, model: pm.Model, known: Mapping[str, tuple[Floats, Floats]]) -> None:
        """``known`` has a start and a rough scale, on the sampler's scale, for some of the variables."""
        if model.discrete_value_vars:
            raise DataError("NUTS cannot sample discrete variables; use pm.sample on `pymc_model` instead")
        self._names = [rv.name for rv in model.free_RVs]
        values, known = [model.rvs_to_values[rv] for rv in model.free_RVs], dict(known)
        self.n_known = sum(
            np.size(known[name][0]) for name in self._names if name in known
        )  # they come first
        if not set(self._names) <= set(known):
            with pytensor.config.change_flags(mode="FAST_COMPILE"):
                initial = make_initial_point_fn(model=model, return_transformed=True)(0)
            for name, value in zip(self._names, values, strict=True):
                known.setdefault(name, (initial[value.name], np.ones_like(initial[value.name])))
        starts = [np.asarray(known[name][0]) for name in self._names]
        self.start = np.concatenate(starts, axis=None)
        self.scale = np.concatenate([known[name][1] for name in self._names], axis=None)
        self._edges = np.cumsum([0, *(start.size for start in starts)]).tolist()

        wanted = {variable.name for variable in (*model.free_RVs, *model.deterministics)}
        reported = [variable for variable in model.unobserved_value_vars if variable.name in wanted]
        self._reported, outputs = [variable.name for variable in reported], [model.logp(), *reported]
        # With shapes and PyMC's dimension lengths fixed, most of the graph's checks fold away.
        inputs = [pt.tensor(shape=start.shape) for start in starts]
        lengths = {
            leaf: pt.constant(leaf.get_value()) for leaf in _shared_in(outputs) if leaf.type == pt.lscalar
        }
        logp, *reported = clone_replace(
            outputs, lengths | dict(zip(values, inputs, strict=True)), rebuild_strict=False
        )
        logp = rewrite_pregrad(logp)
        gradient: Any = pytensor.grad(logp, inputs)
        self._density = as_tape(inputs, [logp, *gradient], starts)
        self._report = as_tape(inputs, reported, starts)

    def where(self, name: str) -> slice:
        if name not in self._names:
            return slice(0, 0)
        return slice(*self._edges[self._names.index(name) :][:2])

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        try:
            with np.errstate(all="ignore"):  # a wild trial step may overflow, and is then rejected
                results = self._density(x)
        except ParameterValueError:
            return -np.inf, np.zeros_like(x)
        return float(results[0]), results[1:]

    def variables(self, draws: Floats) -> dict[str, Floats]:
        """The free variables and the deterministics at ``draws``, (n, size), on their own scales."""
        shapes = self._report.shapes
        parts = np.split(
            np.array([*map(self._report, draws)]), np.cumsum([np.prod(s, dtype=int) for s in shapes]), axis=1
        )
        return {
            name: part.reshape(len(draws), *shape).copy()
            for name, part, shape in zip(self._reported, parts, shapes, strict=False)
        }
