"""A PyTensor graph as a thread-safe function of one vector: on a tape if that is safe, or else compiled."""

import logging
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import Mode, SharedVariable
from pytensor.compile.rewriting import inline_ofg_node
from pytensor.graph import Apply, FunctionGraph, graph_inputs, node_rewriter, rewrite_graph
from pytensor.graph.rewriting.basic import dfs_rewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.tensor.basic import AllocDiag
from pytensor.tensor.rewriting.ofg import inline_symbolic_for_fusion

from slfpca_bayes.arrays import Floats
from slfpca_bayes.errors import DataError
from slfpca_bayes.sampler.tape import Tape, UntraceableError

# PyTensor's simplifications and guards against overflow, without the steps that prepare for a compiler.
# As in PyMC, a parameter out of its range gives a density of zero.
_REWRITES = RewriteDatabaseQuery(
    include=["fast_run", "py_only", "local_check_parameter_to_ninf_switch"],
    exclude=[
        "cxx_only",
        "BlasOpt",
        "fusion",
        "inplace",
        "uncanonicalize",
        "compile_inner_graph",
        "local_pow_to_nested_squaring",
        "local_greedy_distributor",  # slow, and saves the tape nothing
    ],
)


@node_rewriter([AllocDiag])
def _spell_out_diagonal(graph: FunctionGraph, node: Apply) -> Any:
    return inline_ofg_node(node)


def before_gradient(logp: Any) -> Any:
    """PyMC's guards against overflow. `pt.diag` is spelled out, or its gradient would be an inner graph."""
    return rewrite_graph(rewrite_pregrad(logp), include=(), custom_rewrite=dfs_rewriter(_spell_out_diagonal))


def shared_in(outputs: Sequence[Any]) -> list[Any]:
    return [leaf for leaf in graph_inputs(outputs) if isinstance(leaf, SharedVariable)]


def as_tape(inputs: Sequence[Any], outputs: Sequence[Any], examples: Sequence[Floats]) -> Tape:
    """The graph, simplified and traced. Shared variables keep their present values."""
    shared = shared_in(outputs)
    graph = FunctionGraph([*inputs, *shared], list(outputs), clone=True)
    Mode("py", _REWRITES).optimizer.rewrite(graph)
    dfs_rewriter(inline_symbolic_for_fusion).rewrite(graph)  # softmax and its like, as plain arithmetic
    with np.errstate(all="ignore"):
        return Tape(graph, examples, [leaf.get_value(borrow=True) for leaf in shared])


class Compiled:
    """The same function as a `Tape`, from PyTensor's own compiler. It has state, so threads take turns."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any], examples: Sequence[Floats]) -> None:
        self._function = compile_graph(list(inputs), list(outputs), random_seed=0, on_unused_input="ignore")
        self._lock, self._examples = threading.Lock(), examples
        self._edges = np.cumsum([example.size for example in examples])[:-1]
        self.shapes = [np.shape(result) for result in self._function(*examples)]

    def __call__(self, x: Floats) -> Floats:
        parts = zip(np.split(np.array(x), self._edges), self._examples, strict=True)
        inputs = [part.reshape(example.shape) for part, example in parts]
        with self._lock:
            results = self._function(*inputs)
            if [np.shape(result) for result in results] != self.shapes:
                raise DataError(
                    "a Deterministic changes its shape from draw to draw, so its draws make no array; "
                    "give it a fixed shape, as with pt.where"
                )
            return np.concatenate(results, axis=None, dtype=float)


def as_function(inputs: Sequence[Any], outputs: Sequence[Any], examples: Sequence[Floats]) -> Tape | Compiled:
    try:
        return as_tape(inputs, outputs, examples)
    except UntraceableError as error:
        logging.getLogger("slfpca_bayes").warning(
            "The model uses %s, so PyTensor is compiling it. That can take a minute, and the chains then "
            "take turns on one core.",
            error,
        )
        return Compiled(inputs, outputs, examples)
