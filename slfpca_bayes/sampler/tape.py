"""Run a small PyTensor graph of fixed shapes without compiling it.

PyTensor's Numba backend takes from twenty seconds to a minute for each new model structure, and its
Python backend over a millisecond a call, holding the GIL. Here the graph is traced once into a tape of
arithmetic on one buffer, which a single cached function replays. Reshaping and slicing become index
arrays and cost nothing. Any other Op, the likelihood among them, runs by its own `perform`.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from pytensor.graph import Apply, Constant, FunctionGraph, Variable
from pytensor.scalar import basic as scalar
from pytensor.tensor.basic import Alloc, Join, Split
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, IncSubtensor, Subtensor

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.compiling import compiled

DOT, ADD, SUB, MUL, DIV, POW, EXP, LOG, LOG1P, SQRT, LESS, AT_MOST, SWITCH = range(13)
_MOVES = (Alloc, AdvancedSubtensor, DimShuffle, Join, Reshape, SpecifyShape, Split, Subtensor)


@compiled
def _replay(program: Ints, index: Ints, buffer: Floats) -> None:
    """Each instruction is (code, first output, outputs, operands an output, first entry in ``index``)."""
    for step in range(len(program)):
        code, out, count, width, at = program[step]
        for k in range(out, out + count):
            x, y = buffer[index[at]], buffer[index[at + min(1, width - 1)]]
            if code == DOT:
                x *= y
                for m in range(at + 2, at + width, 2):
                    x += buffer[index[m]] * buffer[index[m + 1]]
            elif code == ADD:
                x = x + y
            elif code == SUB:
                x = x - y
            elif code == MUL:
                x = x * y
            elif code == DIV:
                x = x / y
            elif code == POW:
                x = x**y
            elif code == EXP:
                x = np.exp(x)
            elif code == LOG:
                x = np.log(x)
            elif code == LOG1P:
                x = np.log1p(x)
            elif code == SQRT:
                x = np.sqrt(x)
            elif code == LESS:
                x = 1.0 if x < y else 0.0
            elif code == AT_MOST:
                x = 1.0 if x <= y else 0.0
            elif code == SWITCH:
                x = y if x != 0 else buffer[index[at + 2]]
            buffer[k] = x
            at += width


def _perform(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, cells)
    return [cell[0] for cell in cells]


class Tape:
    """``graph`` as a thread-safe function of its first inputs, laid end to end in one vector.

    ``varying`` has an example of each of those inputs, and ``fixed`` the values of the others.
    """

    def __init__(self, graph: FunctionGraph, varying: Sequence[Floats], fixed: Sequence[Any]) -> None:
        self._filled: list[Floats] = []
        self._size = 0
        self._program: list[tuple[int, ...]] = []
        self._operands: list[Ints] = []
        self._n_operands = 0
        self._steps: list[Callable[[Floats], None]] = []
        self._example: dict[Variable, Any] = dict(zip(graph.inputs, [*varying, *fixed], strict=True))
        # Where in the buffer each variable lies, if it depends on the varying inputs.
        self._place = {v: self._reserve(x) for v, x in zip(graph.inputs, varying, strict=False)}
        for node in graph.toposort():
            self._follow(node)
        self._flush()
        places = [self._where(variable) for variable in graph.outputs]
        self.shapes = [place.shape for place in places]
        self._results, self._buffer = np.concatenate(places, axis=None), np.concatenate(self._filled)

    def __call__(self, x: Floats) -> Floats:
        """The outputs, laid end to end."""
        buffer = self._buffer.copy()
        buffer[: len(x)] = x
        for step in self._steps:
            step(buffer)
        return buffer[self._results]

    def _follow(self, node: Apply) -> None:
        """Run a node on the example and, unless its result is constant, record it."""
        results = _perform(node, [self._value(variable) for variable in node.inputs])
        self._example.update(zip(node.outputs, results, strict=True))
        varies = any(variable in self._place for variable in node.inputs)
        if varies and not isinstance(node.op, Shape | Shape_i):
            self._place.update(zip(node.outputs, self._trace(node) or self._call(node), strict=True))

    def _value(self, variable: Any) -> Any:
        return variable.data if isinstance(variable, Constant) else self._example[variable]

    def _reserve(self, values: Any) -> Ints:
        self._filled.append(np.ravel(values).astype(float))
        self._size += np.size(values)
        return np.arange(self._size - np.size(values), self._size).reshape(np.shape(values))

    def _where(self, variable: Variable) -> Ints:
        return self._place[variable] if variable in self._place else self._reserve(self._value(variable))

    def _emit(self, code: int, *operands: Ints) -> Ints:
        """Add an instruction. A DOT also sums over the operands' last axis."""
        stacked = np.stack(np.broadcast_arrays(*operands), axis=-1)
        out = self._reserve(np.zeros(stacked.shape[: -2 if code == DOT else -1]))
        if stacked.size:
            self._program.append(
                (code, int(out.flat[0]), out.size, stacked.size // out.size, self._n_operands)
            )
            self._operands.append(stacked.ravel())
            self._n_operands += stacked.size
        return out

    def _flush(self) -> None:
        if self._program:
            program, index = np.array(self._program, dtype=np.int64), np.concatenate(self._operands)
            self._steps.append(lambda buffer: _replay(program, index, buffer))
            self._program, self._operands, self._n_operands = [], [], 0

    def _elementwise(self, op: type, x: list[Ints]) -> Ints | None:
        chained = {scalar.Add: ADD, scalar.Mul: MUL, scalar.Sub: SUB, scalar.TrueDiv: DIV, scalar.Pow: POW}
        direct = {
            scalar.Exp: EXP,
            scalar.Log: LOG,
            scalar.Log1p: LOG1P,
            scalar.Sqrt: SQRT,
            scalar.Switch: SWITCH,
        }
        direct |= {scalar.LT: LESS, scalar.LE: AT_MOST}
        swapped: dict[type, int] = {scalar.GT: LESS, scalar.GE: AT_MOST}
        with_constant = {scalar.Neg: (MUL, -1.0), scalar.Reciprocal: (DIV, 1.0)}
        if op in chained:
            return reduce(lambda a, b: self._emit(chained[op], a, b), x)
        if op in direct or op in swapped:
            return self._emit(direct[op], *x) if op in direct else self._emit(swapped[op], *x[::-1])
        if op in with_constant:
            return self._emit(with_constant[op][0], self._reserve(with_constant[op][1]), x[0])
        return self._emit(MUL, x[0], x[0]) if op is scalar.Sqr else None

    def _trace(self, node: Apply) -> list[Ints] | None:
        """Put a node on the tape, if it is of a kind that the tape knows."""
        op, dtypes = node.op, [getattr(variable.type, "dtype", None) for variable in node.inputs]
        if (
            isinstance(op, Elemwise)
            and node.outputs[0].type.dtype in ("float64", "bool")
            and "float64" in dtypes
        ):
            result = self._elementwise(type(op.scalar_op), [*map(self._where, node.inputs)])
            return None if result is None else [result]
        if any(v in self._place and dtype != "float64" for v, dtype in zip(node.inputs, dtypes, strict=True)):
            return None
        if not isinstance(op, (Dot, Sum, IncSubtensor, *_MOVES)):
            return None
        if isinstance(op, Dot):
            left, right = map(self._where, node.inputs)
            return [self._emit(DOT, left[:, None, :], right.T[None])]
        if isinstance(op, Sum):
            x = self._where(node.inputs[0])
            axes = range(x.ndim) if op.axis is None else op.axis
            x = np.moveaxis(x, axes, range(-len(axes), 0))
            return [self._emit(DOT, x.reshape(*x.shape[: x.ndim - len(axes)], -1), self._reserve(1.0))]
        if any(
            dtype != "float64" for dtype in dtypes[: {Join: len(dtypes), IncSubtensor: 2}.get(type(op), 1)]
        ):
            return None
        # Let the Op move the entries' addresses as it would move the entries.
        inputs = [
            np.array(self._where(v), float) if t == "float64" else self._value(v)
            for v, t in zip(node.inputs, dtypes, strict=True)
        ]
        if isinstance(op, IncSubtensor) and not op.set_instead_of_inc:
            base, zero = inputs[0], self._reserve(0.0)
            added = _perform(node, [np.zeros_like(base), inputs[1] - zero, *inputs[2:]])[0] + zero
            return [self._emit(ADD, base.astype(np.int64), added.astype(np.int64))]
        return [np.asarray(result, dtype=np.int64) for result in _perform(node, inputs)]

    def _call(self, node: Apply) -> list[Ints]:
        """Break the tape for an Op's own implementation."""
        self._flush()
        sources = [(self._place.get(variable), self._value(variable)) for variable in node.inputs]
        targets = [self._reserve(self._example[variable]) for variable in node.outputs]

        def step(buffer: Floats) -> None:
            inputs = [x if place is None else np.asarray(buffer[place], x.dtype) for place, x in sources]
            for place, result in zip(targets, _perform(node, inputs), strict=True):
                buffer[place] = result

        self._steps.append(step)
        return targets
