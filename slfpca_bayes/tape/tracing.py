"""Run a small PyTensor graph of fixed shapes without compiling it.

PyTensor's Numba backend takes from twenty seconds to a minute for each new model structure, and its
Python backend over a millisecond a call, holding the GIL. Here the graph is traced once, on an example,
into a `Program`. That is right only if no shape depends on a value and several threads may run each Op at
once, so any Op that is not listed below is refused. One from outside PyTensor can vouch for both with the
class attribute ``tape_safe = True``, and then runs by its own `perform`.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Constant, FunctionGraph, Op, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.graph.utils import MethodNotDefined
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import basic as scalar
from pytensor.scalar.math import Erf, Erfc, GammaLn, Sigmoid, Softplus
from pytensor.tensor import basic, extra_ops, math, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.reshape import JoinDims, SplitDims
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.sort import ArgSortOp, SortOp
from scipy import sparse

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.tape import program as codes
from slfpca_bayes.tape.program import Program

# These only move the entries of their first input. The other inputs say where, and must be constant.
_MOVES = (
    DimShuffle,
    basic.Alloc,
    basic.ExtractDiag,
    basic.Split,
    extra_ops.Repeat,
    JoinDims,
    SplitDims,
    Reshape,
    SpecifyShape,
    subtensor.AdvancedSubtensor,
    subtensor.Subtensor,
)
_UPDATES = (subtensor.IncSubtensor, subtensor.AdvancedIncSubtensor)
_COPIES = (ViewOp, basic.ScalarFromTensor, basic.TensorFromScalar)
# These run by their own `perform` where the program has no instruction for them.
_PERFORMED = (
    CAReduce,
    CheckAndRaise,
    Elemwise,
    extra_ops.CumOp,
    math.Argmax,
    math.Dot,
    ArgSortOp,
    SortOp,
)
# Their own `perform` refuses more than 31 inputs, and is slow with more than two.
_VARIADIC: dict[type, np.ufunc] = {scalar.Add: np.add, scalar.Mul: np.multiply}
_NEUTRAL = {codes.ADD: 0, codes.MUL: 1}
_NOWHERE = np.zeros(0, dtype=np.int64)  # the place of a result that varies, and that nothing reads
_LARGEST_PRODUCT = 50_000  # multiplications, beyond which BLAS is worth a break

# Exact at any dtype.
_CHOICES: dict[type, int] = {
    scalar.EQ: codes.EQUAL,
    scalar.LE: codes.AT_MOST,
    scalar.LT: codes.LESS,
    scalar.Maximum: codes.MAX,
    scalar.Minimum: codes.MIN,
    scalar.Switch: codes.SWITCH,
}
_BY_DTYPE: dict[str, dict[type, int]] = {
    "bool": {scalar.AND: codes.MIN, scalar.OR: codes.MAX},
    "float64": {
        scalar.Abs: codes.ABS,
        scalar.Add: codes.ADD,
        scalar.Exp: codes.EXP,
        scalar.Expm1: codes.EXPM1,
        scalar.Log: codes.LOG,
        scalar.Log1p: codes.LOG1P,
        scalar.Mul: codes.MUL,
        scalar.Pow: codes.POW,
        scalar.Sign: codes.SIGN,
        scalar.Sqrt: codes.SQRT,
        scalar.Sub: codes.SUB,
        scalar.Tanh: codes.TANH,
        scalar.TrueDiv: codes.DIV,
        Erf: codes.ERF,
        Erfc: codes.ERFC,
        GammaLn: codes.LOG_GAMMA,
        Sigmoid: codes.SIGMOID,
        Softplus: codes.SOFTPLUS,
    },
}


class UntraceableError(Exception):
    """The graph has an Op that the tape is not known to run rightly. The message is the Op's name."""


def _perform(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    combine = _VARIADIC.get(type(node.op.scalar_op)) if isinstance(node.op, Elemwise) else None
    if combine is not None:
        dtype = node.outputs[0].type.dtype
        return [np.asarray(reduce(combine, (np.asarray(x, dtype) for x in inputs)))]
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, cells)
    return [cell[0] for cell in cells]


def _code(node: Apply) -> int | None:
    """The instruction for an elementwise Op or a reduction."""
    kind = type(node.op.scalar_op)
    return _CHOICES.get(kind, _BY_DTYPE.get(node.outputs[0].type.dtype, {}).get(kind))


def _is_product(op: Any) -> bool:
    return isinstance(op.core_op if isinstance(op, Blockwise) else op, math.Dot)


def _read_by(node: Apply) -> Sequence[Variable]:
    """The inputs whose values matter, and not just their shapes."""
    is_fill = isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, scalar.Second)
    return [] if isinstance(node.op, Shape | Shape_i) else node.inputs[is_fill:]


def _needed(nodes: Sequence[Apply], outputs: Sequence[Variable]) -> set[Apply | None]:
    """Those of the sorted ``nodes`` whose values reach the ``outputs``."""
    needed = {variable.owner for variable in outputs}
    for node in reversed(nodes):
        if node in needed:
            needed.update(variable.owner for variable in _read_by(node))
    return needed


def _is_random(node: Apply | None) -> bool:
    return node is not None and any(isinstance(variable.type, RandomType) for variable in node.inputs)


def is_random(outputs: Sequence[Variable]) -> bool:
    """Whether the values of ``outputs``, and not just their shapes, depend on a random draw."""
    return any(map(_is_random, _needed(list(toposort(outputs)), outputs)))


class Tape:
    """``graph`` as a thread-safe function of its first inputs, laid end to end in one vector.

    ``varying`` has an example of each of those inputs, and ``fixed`` the values of the others. A fixed array
    that goes straight into a ``tape_safe`` Op is not copied, so the Op sees changes made to it in place.
    """

    def __init__(self, graph: FunctionGraph, varying: Sequence[Floats], fixed: Sequence[Any]) -> None:
        self.breaks: list[Op] = []  # the Ops that run in Python
        self._program = Program()
        self._example: dict[Variable, Any] = dict(zip(graph.inputs, [*varying, *fixed], strict=True))
        # Where in the buffer each variable lies, if it depends on the varying inputs.
        self._place = {v: self._program.reserve(x) for v, x in zip(graph.inputs, varying, strict=False)}
        nodes = graph.toposort()
        self._needed = _needed(nodes, graph.outputs)
        for node in nodes:
            self._follow(node)
        self._results = np.concatenate([self._where(variable) for variable in graph.outputs], axis=None)
        self.shapes = [np.shape(self._value(variable)) for variable in graph.outputs]
        self._buffer, self._steps = self._program.finish()

    def __call__(self, x: Floats) -> Floats:
        """The outputs, laid end to end."""
        buffer = self._buffer.copy()
        buffer[: len(x)] = x
        for step in self._steps:
            step(buffer)
        return buffer.take(self._results)

    def _value(self, variable: Any) -> Any:
        return variable.data if isinstance(variable, Constant) else self._example[variable]

    def _where(self, variable: Variable) -> Ints:
        if variable in self._place:
            return self._place[variable]
        return self._program.reserve(self._value(variable))

    def _varies(self, variables: Sequence[Variable]) -> bool:
        return any(variable in self._place for variable in variables)

    def _is(self, variable: Variable, constant: int) -> bool:
        return variable not in self._place and bool(np.all(self._value(variable) == constant))

    def _follow(self, node: Apply) -> None:
        """Run a node on the example and, unless its result is constant, record it."""
        varies = self._varies(_read_by(node)) or (node in self._needed and _is_random(node))
        if isinstance(node.op, HasInnerGraph) or (varies and not self._is_safe(node)):
            raise UntraceableError(str(node.op))
        try:
            results = _perform(node, [self._value(variable) for variable in node.inputs])
        except (MethodNotDefined, NotImplementedError):  # a lazy Op, such as `ifelse` on constants
            raise UntraceableError(str(node.op)) from None
        self._example.update(zip(node.outputs, results, strict=True))
        if varies:
            places = self._trace(node) if node in self._needed else [_NOWHERE] * len(results)
            self._place.update(zip(node.outputs, places, strict=True))

    def _is_safe(self, node: Apply) -> bool:
        op = node.op
        if _is_random(node) or any(
            getattr(v.type, "dtype", "complex").startswith("complex") for v in node.outputs
        ):
            return False
        if isinstance(op, _MOVES):
            return not self._varies(node.inputs[1:])
        if isinstance(op, _UPDATES):
            return not self._varies(node.inputs[2:])
        if isinstance(op, Elemwise):
            return not isinstance(op.scalar_op, HasInnerGraph)
        listed = isinstance(op, (basic.Join, basic.MakeVector, *_COPIES, *_PERFORMED)) or _is_product(op)
        return listed or getattr(op, "tape_safe", False)

    def _trace(self, node: Apply) -> list[Ints]:
        """The addresses of the node's outputs."""
        if isinstance(node.op, _MOVES):  # the Op moves the entries' addresses as it would move the entries
            moved = _perform(node, [self._where(node.inputs[0]), *map(self._value, node.inputs[1:])])
            return [np.asarray(addresses, dtype=np.int64) for addresses in moved]
        result = self._instruct(node)
        return self._call(node) if result is None else [result]

    def _instruct(self, node: Apply) -> Ints | None:
        """Add a node to the program, if there are instructions for it."""
        op = node.op
        inputs = node.inputs
        if isinstance(op, _COPIES) or (isinstance(op, CheckAndRaise) and not self._varies(inputs[1:])):
            return self._where(inputs[0])
        if isinstance(op, basic.Join):
            return np.concatenate([*map(self._where, inputs)], axis=op.axis)
        if isinstance(op, basic.MakeVector):
            return np.stack([*map(self._where, inputs)])
        if isinstance(op, Elemwise):
            return self._elementwise(node)
        if isinstance(op, CAReduce):
            return self._reduction(node)
        if _is_product(op):
            return self._product(node)
        if node.outputs[0].type.dtype != "float64":
            return None
        if isinstance(op, _UPDATES):
            return self._update(node)
        if isinstance(op, extra_ops.CumOp):
            code, identity = (codes.ADD, 0.0) if op.mode == "add" else (codes.MUL, 1.0)
            along = np.moveaxis(self._where(inputs[0]), op.axis, -1)
            return np.moveaxis(self._program.cumulate(code, along, identity), -1, op.axis)
        return None

    def _elementwise(self, node: Apply) -> Ints | None:
        apply = self._program.apply
        constant = self._program.reserve
        x = [*map(self._where, _read_by(node))]
        code = _code(node)
        shape = np.shape(self._value(node.outputs[0]))
        if code in _NEUTRAL:  # a gradient is full of ones and zeros
            x = [place for v, place in zip(node.inputs, x, strict=True) if not self._is(v, _NEUTRAL[code])]
            if len(x) == 1:
                return np.broadcast_to(x[0], shape)
            x[0] = np.broadcast_to(x[0], shape)
        if code is not None:
            return apply(code, *x)

        def negation(truth: Ints) -> Ints:
            return apply(codes.EQUAL, truth, constant(0.0))

        composed: dict[tuple[type, str], Callable[[], Ints]] = {
            (scalar.Cast, "float64"): lambda: x[0],
            (scalar.Identity, "float64"): lambda: x[0],
            (scalar.Second, "float64"): lambda: np.broadcast_to(x[0], shape),
            (scalar.Neg, "float64"): lambda: apply(codes.MUL, constant(-1.0), x[0]),
            (scalar.Reciprocal, "float64"): lambda: apply(codes.DIV, constant(1.0), x[0]),
            (scalar.Sqr, "float64"): lambda: apply(codes.MUL, x[0], x[0]),
            (scalar.GT, "bool"): lambda: apply(codes.LESS, x[1], x[0]),
            (scalar.GE, "bool"): lambda: apply(codes.AT_MOST, x[1], x[0]),
            (scalar.NEQ, "bool"): lambda: negation(apply(codes.EQUAL, *x)),
            (scalar.Invert, "bool"): lambda: negation(x[0]),
            (scalar.IsNan, "bool"): lambda: negation(apply(codes.EQUAL, x[0], x[0])),
            (scalar.IsInf, "bool"): lambda: apply(codes.EQUAL, apply(codes.ABS, x[0]), constant(np.inf)),
        }
        build = composed.get((type(node.op.scalar_op), node.outputs[0].type.dtype))
        return None if build is None else build()

    def _reduction(self, node: Apply) -> Ints | None:
        x = self._where(node.inputs[0])
        code = _code(node)
        if code is None or not x.size:
            return None
        if isinstance(node.op, math.All | math.Any) and node.inputs[0].type.dtype != "bool":
            return None
        axes = range(x.ndim) if node.op.axis is None else node.op.axis
        x = np.moveaxis(x, axes, range(-len(axes), 0))
        return self._program.fold(code, x.reshape(*x.shape[: x.ndim - len(axes)], -1))

    def _product(self, node: Apply) -> Ints | None:
        left, right = node.inputs
        if isinstance(node.op, math.Dot):
            if node.outputs[0].type.dtype != "float64":
                return None
            if left not in self._place:
                return self._program.linear(self._value(left), self._where(right))
            if right not in self._place:
                return self._program.linear(self._value(right).T, self._where(left).T).T
            if self._value(left).size * self._value(right).shape[-1] > _LARGEST_PRODUCT:
                return None
        return self._program.product(self._where(left), self._where(right))

    def _update(self, node: Apply) -> Ints | None:
        """``base[index] = new`` or ``base[index] += new``. A repeated index adds each time."""
        op = node.op
        base, new, *index = node.inputs
        if getattr(op, "ignore_duplicates", False) and not op.set_instead_of_inc:
            return None
        result = self._where(base).copy()
        getter = (
            subtensor.Subtensor if isinstance(op, subtensor.IncSubtensor) else subtensor.AdvancedSubtensor
        )
        numbered = np.arange(result.size).reshape(result.shape)
        reading = getter(op.idx_list).make_node(base, *index)
        (targets,) = _perform(reading, [numbered, *map(self._value, index)])
        sources = np.broadcast_to(self._where(new), np.shape(targets)).ravel()
        if op.set_instead_of_inc:
            result.flat[np.ravel(targets)] = sources
            return result
        touched, row = np.unique(np.ravel(targets), return_inverse=True)
        scatter = sparse.coo_array((np.ones(len(row)), (row, np.arange(len(row)))), (len(touched), len(row)))
        added = self._program.linear(scatter, sources[:, None])[:, 0]
        result.flat[touched] = self._program.apply(codes.ADD, result.flat[touched], added)
        return result

    def _call(self, node: Apply) -> list[Ints]:
        """Break the tape for an Op's own implementation."""
        examples = [self._value(variable) for variable in node.inputs]
        varying = [v for v in _read_by(node) if v in self._place]
        sources = [(k, self._place[v], v.type.dtype) for k, v in enumerate(node.inputs) if v in varying]
        targets = [self._program.reserve(self._example[variable]) for variable in node.outputs]
        spans = [(int(place.flat[0]) if place.size else 0, place.size) for place in targets]

        def step(buffer: Floats) -> None:
            inputs = examples.copy()
            for k, place, dtype in sources:
                inputs[k] = np.asarray(buffer.take(place), dtype)
            for (start, size), result in zip(spans, _perform(node, inputs), strict=True):
                buffer[start : start + size] = np.asarray(result).reshape(size)

        self._program.call(step)
        self.breaks.append(node.op)
        return targets
