"""The likelihood as one PyTensor Op, so that the graph stays small at any rank."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, FunctionGraph, Op, node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor.exceptions import NotScalarConstantError
from pytensor.tensor.rewriting.basic import register_canonicalize

from slfpca_bayes.arrays import Floats
from slfpca_bayes.families.family import Unknowns
from slfpca_bayes.likelihood.observed import Observed

_VECTOR = numba.float64[::1]


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A function of the unknowns laid end to end, in the shapes of ``like``."""

    observed: Observed
    like: Unknowns

    def __call__(self, flat: Floats) -> tuple[Floats, Floats]:
        terms, by = self.observed.value_and_gradient(self.like.from_flat(flat))
        return terms, by.flat()

    def weighted_gradient(self, flat: Floats, weights: Floats) -> Floats:
        return self.observed.value_and_gradient(self.like.from_flat(flat), weights)[1].flat()


class _OnData(Op):
    __props__ = ("likelihood",)
    tape_safe = True

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood

    def __str__(self) -> str:
        return type(self).__name__


class MarginalLikelihood(_OnData):
    """Gives each subject's log-likelihood, and the gradient of their sum."""

    def make_node(self, *inputs: Any) -> Apply:
        sizes = self.likelihood.observed.visits.n_subjects, len(self.likelihood.like.flat())
        return Apply(self, [pt.as_tensor_variable(inputs[0])], [pt.tensor(shape=(size,)) for size in sizes])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: list[Any]) -> None:
        output_storage[0][0], output_storage[1][0] = self.likelihood(inputs[0])

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        if isinstance(cotangents[1].type, DisconnectedType):
            return [WeightedGradient(self.likelihood)(inputs[0], cotangents[0])]
        return [grad_not_implemented(self, 0, inputs[0])]


class WeightedGradient(_OnData):
    """Gives the gradient of a weighted sum of the subjects' terms."""

    def make_node(self, *inputs: Any) -> Apply:
        flat, weights = map(pt.as_tensor_variable, inputs)
        return Apply(self, [flat, weights], [flat.type()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: list[Any]) -> None:
        output_storage[0][0] = self.likelihood.weighted_gradient(inputs[0], np.array(inputs[1]))

    def simplified(self, node: Apply) -> Any:
        """Under equal weights, as in a log density, the gradient comes with the value at no further cost."""
        try:
            weight = pt.get_underlying_scalar_constant_value(node.inputs[1])
        except NotScalarConstantError:
            return None
        return [weight * MarginalLikelihood(self.likelihood).make_node(node.inputs[0]).outputs[1]]


@register_canonicalize
@node_rewriter([WeightedGradient])
def _reuse_gradient(graph: FunctionGraph, node: Apply) -> Any:
    return node.op.simplified(node)


# Both Ops step out to Python, which calls the cached kernel without the GIL. Calling the kernel from
# compiled code instead would link it into, and optimise it again for, every new graph.


@register_funcify_and_cache_key(MarginalLikelihood)
def _compile_likelihood(
    op: MarginalLikelihood, node: Apply, **kwargs: Any
) -> tuple[Callable[..., Any], None]:
    evaluate = op.likelihood.__call__

    @numba_njit
    def marginal_likelihood(flat: Any) -> Any:
        with numba.objmode(terms=_VECTOR, gradient=_VECTOR):
            terms, gradient = evaluate(flat)
        return terms, gradient

    return marginal_likelihood, None


@register_funcify_and_cache_key(WeightedGradient)
def _compile_gradient(op: WeightedGradient, node: Apply, **kwargs: Any) -> tuple[Callable[..., Any], None]:
    evaluate = op.likelihood.weighted_gradient

    @numba_njit
    def weighted_gradient(flat: Any, weights: Any) -> Any:
        with numba.objmode(gradient=_VECTOR):
            gradient = evaluate(flat, np.array(weights))
        return gradient

    return weighted_gradient, None
