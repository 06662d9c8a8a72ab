"""A PyTensor graph as a thread-safe function of one vector: on a tape if that is safe, or else compiled."""

import logging
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import pregrad_inner_graphs
from pytensor.compile import Mode, SharedVariable
from pytensor.compile.rewriting import inline_ofg_node
from pytensor.graph import Apply, FunctionGraph, graph_inputs, node_rewriter, rewrite_graph
from pytensor.graph.rewriting.basic import EquilibriumGraphRewriter, MergeOptimizer, dfs_rewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.tensor.basic import AllocDiag
from pytensor.tensor.rewriting.math import local_div_switch_sink, local_mul_switch_sink, local_neg_to_mul
from pytensor.tensor.rewriting.ofg import inline_symbolic_for_fusion

from slfpca_bayes.arrays import Floats
from slfpca_bayes.errors import DataError
from slfpca_bayes.tape.tracing import Tape, UntraceableError

# These take a third of the time of all the rewriting, and save the tape nothing.
_SLOW = (
    "dot_diag_to_elemwise",
    "local_greedy_distributor",
    "selection_dot_to_indexing",
    "useless_symmetric_transpose",
)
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
        *_SLOW,
    ],
)


@node_rewriter([AllocDiag])
def _spell_out_diagonal(graph: FunctionGraph, node: Apply) -> Any:
    return inline_ofg_node(node)


@node_rewriter(None)
def _simplify_own(graph: FunctionGraph, node: Apply) -> Any:
    """An Op from outside PyTensor may know a cheaper form of its node."""
    return node.op.simplified(node) if hasattr(node.op, "simplified") else None


def before_gradient(logp: Any) -> Any:
    """PyMC's guards against overflow. `pt.diag` is spelled out, or its gradient would be an inner graph."""
    stable = rewrite_graph(
        logp, ("canonicalize", "stabilize"), pregrad_inner_graphs, exclude=("local_view_op", *_SLOW)
    )
    return rewrite_graph(stable, include=(), custom_rewrite=dfs_rewriter(_spell_out_diagonal))


def shared_in(outputs: Sequence[Any]) -> list[Any]:
    return [leaf for leaf in graph_inputs(outputs) if isinstance(leaf, SharedVariable)]


def _tidy(graph: FunctionGraph) -> None:
    """What a tape cannot do without. The sinks keep a branch that is not taken out of the gradient."""
    sinks = local_neg_to_mul, local_mul_switch_sink, local_div_switch_sink
    needed = local_check_parameter_to_ninf_switch, inline_symbolic_for_fusion, _simplify_own, *sinks
    EquilibriumGraphRewriter(needed, max_use_ratio=10).rewrite(graph)
    MergeOptimizer().rewrite(graph)


def _simplify(graph: FunctionGraph) -> None:
    Mode("py", _REWRITES).optimizer.rewrite(graph)
    dfs_rewriter(inline_symbolic_for_fusion).rewrite(graph)  # softmax and its like, as plain arithmetic


def as_tape(inputs: Sequence[Any], outputs: Sequence[Any], examples: Sequence[Floats]) -> Tape:
    """The graph, traced. Shared variables keep their present values.

    Simplifying takes many times longer than tracing, so it is kept for a graph that the tape cannot run
    whole as it stands.
    """
    shared = shared_in(outputs)

    def traced(rewrite: Callable[[FunctionGraph], None]) -> Tape:
        graph = FunctionGraph([*inputs, *shared], list(outputs), clone=True)
        rewrite(graph)
        with np.errstate(all="ignore"):
            return Tape(graph, examples, [leaf.get_value(borrow=True) for leaf in shared])

    with suppress(UntraceableError):
        tape = traced(_tidy)
        if all(getattr(op, "tape_safe", False) for op in tape.breaks):
            return tape
    return traced(_simplify)


class Compiled:
    """The same function as a `Tape`, from PyTensor's own compiler. It has state, so threads take turns."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any], examples: Sequence[Floats]) -> None:
        self._function = compile_graph(list(inputs), list(outputs), random_seed=0, on_unused_input="ignore")
        self._lock = threading.Lock()
        self._examples = examples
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
