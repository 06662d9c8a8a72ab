"""The Gaussian core as one PyTensor Op, so that the graph stays small at any rank."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.graph import Apply, FunctionGraph, Op, node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor.exceptions import NotScalarConstantError
from pytensor.tensor.rewriting.basic import register_canonicalize

from slfpca_bayes.arrays import Floats
from slfpca_bayes.gaussian.likelihood import Parameters, value_and_gradient
from slfpca_bayes.gaussian.visits import Packed

_N_PARAMETERS, _N_DATA = 4, len(Packed._fields)
_MATRIX, _VECTOR = numba.float64[:, ::1], numba.float64[::1]
_RESULTS = numba.types.Tuple([_VECTOR, _MATRIX, _MATRIX, _MATRIX, _VECTOR])


def _evaluate(inputs: Sequence[np.ndarray], weights: Floats | None = None) -> tuple[Floats, ...]:
    mean, subject, visit, noise, *data = inputs
    terms, by = value_and_gradient(Packed(*data), Parameters(mean, subject, visit, noise), weights)
    by_noise = (by.log_noise if len(noise) > 1 else by.log_noise.sum()) / noise
    return terms, by.mean, np.ascontiguousarray(by.subject), np.ascontiguousarray(by.visit), by_noise


class MarginalLikelihood(Op):
    """(M, A, C, σ², packed visits) to each subject's log-likelihood, and the gradient of their sum."""

    __props__ = ()
    tape_safe = True

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [pt.dvector(), pt.dmatrix(), pt.dmatrix(), pt.dmatrix(), pt.dvector()]
        return Apply(self, [pt.as_tensor_variable(x) for x in inputs], outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: list[Any]) -> None:
        for cell, result in zip(output_storage, _evaluate(inputs), strict=True):
            cell[0] = result

    def infer_shape(self, *arguments: Any) -> list[Any]:
        shapes = arguments[-1]
        return [(shapes[_N_PARAMETERS + Packed._fields.index("starts")][0] - 1,), *shapes[:_N_PARAMETERS]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[k < _N_PARAMETERS] * len(node.outputs) for k in range(len(node.inputs))]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        if all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            gradient = WeightedGradient().make_node(cotangents[0], *inputs).outputs
        else:
            gradient = [grad_not_implemented(self, k, inputs[k]) for k in range(_N_PARAMETERS)]
        return [*gradient, *(disconnected_type() for _ in range(_N_DATA))]


class WeightedGradient(Op):
    """The gradient of a weighted sum of the terms. Its inputs are the weights, then the likelihood's."""

    __props__ = ()
    tape_safe = True

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [pt.dmatrix(), pt.dmatrix(), pt.dmatrix(), pt.dvector()]
        return Apply(self, [pt.as_tensor_variable(x) for x in inputs], outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: list[Any]) -> None:
        for cell, result in zip(output_storage, _evaluate(inputs[1:], np.array(inputs[0]))[1:], strict=True):
            cell[0] = result


@register_canonicalize
@node_rewriter([WeightedGradient])
def _reuse_gradient(graph: FunctionGraph, node: Apply) -> Any:
    """Under equal weights, as in a log density, the gradient comes with the value at no further cost."""
    try:
        weight = pt.get_underlying_scalar_constant_value(node.inputs[0])
    except NotScalarConstantError:
        return None
    return [weight * gradient for gradient in MarginalLikelihood().make_node(*node.inputs[1:]).outputs[1:]]


# Both Ops step out to Python, which calls the cached kernel without the GIL. Calling the kernel from
# compiled code instead would link it into, and optimise it again for, every new graph.


@register_funcify_and_cache_key(MarginalLikelihood)
def _compile_likelihood(op: Op, node: Apply, **kwargs: Any) -> tuple[Callable[..., Any], str]:
    @numba_njit
    def marginal_likelihood(*inputs: Any) -> Any:
        with numba.objmode(results=_RESULTS):
            results = _evaluate(inputs)
        return results

    return marginal_likelihood, "slfpca_marginal_likelihood_1"


@register_funcify_and_cache_key(WeightedGradient)
def _compile_gradient(op: Op, node: Apply, **kwargs: Any) -> tuple[Callable[..., Any], str]:
    @numba_njit
    def weighted_gradient(weights: Any, *inputs: Any) -> Any:
        with numba.objmode(results=_RESULTS):
            results = _evaluate(inputs, np.array(weights))
        return results[1], results[2], results[3], results[4]

    return weighted_gradient, "slfpca_weighted_gradient_2"
