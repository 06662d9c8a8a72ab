"""A list of instructions on one buffer of floats, and the one compiled function that replays any such list.

An array is held as its entries' addresses in the buffer, so reshaping and slicing cost nothing at run time.
Truth values are 0 and 1.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.compiling import compiled

LINEAR, DOT, ADD, MUL, MAX, MIN, SWITCH = range(7)
SUB, DIV, POW, LESS, AT_MOST, EQUAL = range(7, 13)
EXP, EXPM1, LOG, LOG1P, SQRT, ABS, SIGN, TANH, SIGMOID, SOFTPLUS, LOG_GAMMA, ERF, ERFC = range(13, 26)
_LONGEST_GAP = 8  # fewer zeros than this are quicker to multiply than to skip


@compiled
def _of_one(code: int, x: float) -> float:
    if code == EXP:
        return np.exp(x)
    if code == EXPM1:
        return np.expm1(x)
    if code == LOG:
        return np.log(x)
    if code == LOG1P:
        return np.log1p(x)
    if code == SQRT:
        return np.sqrt(x)
    if code == ABS:
        return abs(x)
    if code == SIGN:
        return np.sign(x)
    if code == TANH:
        return np.tanh(x)
    if code == SIGMOID:
        return 1 / (1 + np.exp(-x))
    if code == SOFTPLUS:
        return np.maximum(x, 0.0) + np.log1p(np.exp(-abs(x)))
    if code == LOG_GAMMA:
        return math.lgamma(x)
    return math.erf(x) if code == ERF else math.erfc(x)


@compiled
def _of_two(code: int, x: float, y: float) -> float:
    if code == MAX:
        return np.maximum(x, y)
    if code == MIN:
        return np.minimum(x, y)
    if code == SUB:
        return x - y
    if code == DIV:
        return x / y
    if code == POW:
        return x**y
    if code == LESS:
        return 1.0 if x < y else 0.0
    if code == AT_MOST:
        return 1.0 if x <= y else 0.0
    return 1.0 if x == y else 0.0


@compiled
def _replay(instructions: Ints, index: np.ndarray, weights: Floats, buffer: Floats) -> None:
    """Each instruction is (code, first output, outputs, operands an output, first entry in ``index``)."""
    for step in range(len(instructions)):
        code, out, count, width, first = instructions[step]
        operands = index[first : first + count * width].reshape(count, width)
        result = buffer[out : out + count]
        if code == LINEAR:  # a row of operands is a run: one entry of x times a stretch of a column
            for k in range(count):
                x, target, start, length = (
                    buffer[operands[k, 0]], operands[k, 1], operands[k, 2], operands[k, 3]
                )  # fmt: skip
                for m in range(np.uint64(length)):
                    buffer[target + np.uint64(m)] += x * weights[start + np.uint64(m)]
        elif code == DOT:
            for k in range(count):
                x = 0.0
                for m in range(width // 2):
                    x += buffer[operands[k, 2 * m]] * buffer[operands[k, 2 * m + 1]]
                result[k] = x
        elif code == ADD:
            for k in range(count):
                x = 0.0
                for m in range(width):
                    x += buffer[operands[k, m]]
                result[k] = x
        elif code == MUL:
            for k in range(count):
                x = 1.0
                for m in range(width):
                    x *= buffer[operands[k, m]]
                result[k] = x
        elif code == SWITCH:
            for k in range(count):
                result[k] = buffer[operands[k, 1 if buffer[operands[k, 0]] != 0 else 2]]
        elif code < EXP:
            for k in range(count):
                x = buffer[operands[k, 0]]
                for m in range(1, width):
                    x = _of_two(code, x, buffer[operands[k, m]])
                result[k] = x
        else:
            for k in range(count):
                result[k] = _of_one(code, buffer[operands[k, 0]])


def _runs(matrix: sparse.csc_array) -> tuple[Ints, Ints, Ints, Floats]:
    """The stretches of the columns that hold the non-zeros: column, first row and length; then the values."""
    column = np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))
    row = matrix.indices.astype(np.int64)
    opens = (np.diff(column, prepend=-1) > 0) | (np.diff(row, prepend=0) > _LONGEST_GAP)
    first, run = row[opens], np.cumsum(opens) - 1
    length = row[np.roll(opens, -1)] - first + 1
    values = np.zeros(length.sum())
    values[(np.cumsum(length) - length - first)[run] + row] = matrix.data
    return column[opens], first, length, values


class Program:
    """Instructions are added in order. Each method takes addresses, and returns those of its result."""

    def __init__(self) -> None:
        self.size = 0
        self._filled: list[Floats] = []
        self._steps: list[Callable[[Floats], None]] = []
        self._instructions: list[tuple[int, ...]] = []
        self._operands: list[Ints] = []
        self._weights: list[Floats] = []

    def reserve(self, values: Any) -> Ints:
        """Room in the buffer, which holds ``values`` at the start of every run."""
        self._filled.append(np.ravel(values).astype(float))
        self.size += np.size(values)
        return np.arange(self.size - np.size(values), self.size).reshape(np.shape(values))

    def fold(self, code: int, operands: Ints) -> Ints:
        """Combine the entries along the last axis."""
        out = self.reserve(np.zeros(operands.shape[:-1]))
        self._add(code, self.size - out.size, operands.reshape(out.size, operands.shape[-1]))
        return out

    def apply(self, code: int, *operands: Ints) -> Ints:
        """Combine arrays entry by entry, with broadcasting."""
        return self.fold(code, np.stack(np.broadcast_arrays(*operands), axis=-1))

    def cumulate(self, code: int, x: Ints, identity: float) -> Ints:
        """The running sum or product along the last axis. Each output reads the one just written."""
        empty = self.reserve(identity)
        before = self.size + np.arange(x.size).reshape(x.shape) - 1
        before[..., :1] = empty
        return self.apply(code, before, x)

    def product(self, left: Ints, right: Ints) -> Ints:
        """``left @ right``, for matrices or stacks of them."""
        pairs = np.stack(np.broadcast_arrays(left[..., :, None, :], right.mT[..., None, :, :]), axis=-1)
        return self.fold(DOT, pairs.reshape(*pairs.shape[:-2], 2 * left.shape[-1]))

    def linear(self, matrix: Any, x: Ints) -> Ints:
        """``matrix @ x`` for a constant matrix, dense or sparse, and x of (k, c). Zeros are skipped."""
        column, first, length, values = _runs(sparse.csc_array(matrix))
        out = self.reserve(np.zeros((x.shape[1], matrix.shape[0])))
        start = sum(map(len, self._weights)) + np.cumsum(length) - length
        self._weights.append(values)
        runs = np.broadcast_arrays(x.T[:, column], out[:, first], start, length)
        self._add(LINEAR, 0, np.stack(runs, axis=-1).reshape(-1, 4))
        return out.T

    def call(self, step: Callable[[Floats], None]) -> None:
        """Break off for a Python function of the buffer."""
        self._flush()
        self._steps.append(step)

    def finish(self) -> tuple[Floats, list[Callable[[Floats], None]]]:
        """The buffer to start from, and the functions to apply to a copy of it."""
        self._flush()
        return np.concatenate(self._filled), self._steps

    def _add(self, code: int, out: int, operands: Ints) -> None:
        self._instructions.append((code, out, *operands.shape, sum(map(len, self._operands))))
        self._operands.append(operands.ravel())

    def _flush(self) -> None:
        if self._instructions:
            instructions = np.array(self._instructions, dtype=np.int64)
            index = np.concatenate(self._operands).astype(np.uint32)  # unsigned, so never wrapped around
            weights = np.concatenate([np.zeros(0), *self._weights])
            self._steps.append(lambda buffer: _replay(instructions, index, weights, buffer))
            self._instructions, self._operands, self._weights = [], [], []
