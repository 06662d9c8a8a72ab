"""Numbers and matrices for compiled code, each entry of which holds one value for each of several subjects.

Code written with them reads as algebra for one subject and runs as SIMD for several, whatever the ranks. An
entry is 64 bytes: eight doubles or sixteen singles, as the arrays that it comes from are. LLVM splits the
vectors to the processor's own width. A matrix is a bare view: nothing checks its bounds or keeps its memory
alive, so callers check shapes and hold the arrays.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, extending
from numba.extending import (
    lower_builtin,
    lower_cast,
    make_attribute_wrapper,
    models,
    overload_attribute,
    register_model,
    type_callable,
)

ENTRY = 64  # bytes
LANES = ENTRY // 8  # of doubles
intrinsic: Any = extending.intrinsic  # its declared type counts the typing context among the arguments

type Lanes = Any  # supports + − * / with its like and with floats
type Matrix = Any  # has `rows`, `columns` and `T`; [i, j] is an entry, and [a:b, c:d] a view

_FIELDS = ("address", "rows", "columns", "down", "across")  # the last two are strides, in bytes


class _LanesType(types.Type):
    def __init__(self, scalar: Any) -> None:
        self.scalar = scalar
        super().__init__(f"Lanes({scalar})")

    @property
    def vector(self) -> Any:
        element = ir.DoubleType() if self.scalar == types.float64 else ir.FloatType()
        return ir.VectorType(element, 8 * ENTRY // self.scalar.bitwidth)

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return context.can_convert(other, types.float64) if isinstance(other, types.Number) else None


class _MatrixType(types.Type):
    def __init__(self, lanes: _LanesType, shared: bool) -> None:
        self.lanes, self.shared = lanes, shared  # if shared, each entry is one float, the same in all lanes
        super().__init__(f"LanesMatrix({lanes.scalar}, {shared})")


def _lanes_among(*kinds: Any) -> Any:
    """The type of the first lanes, or of the first matrix's entries."""
    entries = (kind.lanes if isinstance(kind, _MatrixType) else kind for kind in kinds)
    return next((kind for kind in entries if isinstance(kind, _LanesType)), None)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


@register_model(_MatrixType)
class _MatrixModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, [(name, types.int64) for name in _FIELDS])


for _field in _FIELDS:
    make_attribute_wrapper(_MatrixType, _field, _field)


def _splat(builder: Any, vector: Any, value: Any) -> Any:
    first = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.count)(None))


@lower_cast(types.Number, _LanesType)
def _from_number(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    return _splat(builder, target.vector, context.cast(builder, value, source, target.scalar))


def _operator(function: Callable[..., Any], in_place: Callable[..., Any], instruction: str) -> None:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = zip(values, signature.args, strict=True)
        left, right = (context.cast(builder, *each, signature.return_type) for each in given)
        return getattr(builder, instruction)(left, right, flags=("contract",))

    for each in (function, in_place):
        type_callable(each)(lambda context: lambda a, b: _lanes_among(a, b))
        for pair in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
            lower_builtin(each, *pair)(lower)


_operator(operator.add, operator.iadd, "fadd")
_operator(operator.sub, operator.isub, "fsub")
_operator(operator.mul, operator.imul, "fmul")
_operator(operator.truediv, operator.itruediv, "fdiv")
type_callable(operator.neg)(lambda context: lambda a: _lanes_among(a))
lower_builtin(operator.neg, _LanesType)(lambda context, builder, signature, values: builder.fneg(*values))


def _llvm(builder: Any, name: str, lanes: Any, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    name = f"llvm.{name}.v{lanes.vector.count}f{lanes.scalar.bitwidth}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


@intrinsic
def full(typing: Any, value: Any, like: Any) -> Any:
    """``value`` in every lane, in the precision of the lanes or the matrix ``like``."""
    lanes = _lanes_among(like)
    return lanes(lanes, like), lambda context, builder, signature, values: values[0]


@intrinsic
def by_precision(typing: Any, like: Any, double: Any, single: Any) -> Any:
    """One of two numbers, in every lane."""
    return like(like, like, like), lambda _, __, ___, values: values[1 if like.scalar == types.float64 else 2]


@intrinsic
def sqrt(typing: Any, x: Any) -> Any:
    return x(x), lambda _, builder, __, values: _llvm(builder, "sqrt", x, x.vector, *values)


@intrinsic
def if_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """``then`` in the lanes where a < b, and ``otherwise`` in the rest."""
    lanes = _lanes_among(a, b)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *values[:2]), *values[2:])

    return lanes(*[lanes] * 4), lower


@intrinsic
def total(typing: Any, x: Any) -> Any:
    """The sum over the lanes, in their order."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _llvm(builder, "vector.reduce.fadd", x, x.vector.element, x.vector.element(0), *values)

    return x.scalar(x), lower


def _bits(lanes: Any) -> tuple[Any, Any, Any]:
    """The lanes as integers; the mantissa's length; and the float whose mantissa is the exponent's bias."""
    layout, count = np.finfo(lanes.scalar.name), lanes.vector.count
    integers = ir.VectorType(ir.IntType(layout.bits), count)
    return (
        integers,
        integers([layout.nmant] * count),
        lanes.vector([2.0**layout.nmant + layout.maxexp - 1] * count),
    )


@intrinsic
def power_of_two(typing: Any, exponent: Any) -> Any:
    """2ⁿ for whole numbers n within the range of the floats' exponents."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integers, mantissa, bias = _bits(exponent)
        bits = builder.bitcast(builder.fadd(values[0], bias), integers)
        return builder.bitcast(builder.shl(bits, mantissa), exponent.vector)

    return exponent(exponent), lower


@intrinsic
def binary_exponent(typing: Any, x: Any) -> Any:
    """⌊log₂ x⌋ for positive x."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integers, mantissa, bias = _bits(x)
        bits = builder.lshr(builder.bitcast(values[0], integers), mantissa)
        leading = builder.shl(builder.lshr(builder.bitcast(bias, integers), mantissa), mantissa)
        return builder.fsub(builder.bitcast(builder.or_(bits, leading), x.vector), bias)

    return x(x), lower


def _pack(context: Any, builder: Any, kind: Any, fields: Any) -> Any:
    struct = cgutils.create_struct_proxy(kind)(context, builder)
    for name, value in zip(_FIELDS, fields, strict=True):
        setattr(struct, name, value)
    return struct._getvalue()


def unpack(builder: Any, matrix: Any) -> list[Any]:
    return [builder.extract_value(matrix, k) for k in range(len(_FIELDS))]


@intrinsic
def view(typing: Any, array: Any) -> Any:
    """An array (rows, columns, lanes) as a matrix; or (rows, columns), to be read alike in all lanes."""
    kind = _MatrixType(_LanesType(array.dtype), array.ndim == 2)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        struct = context.make_array(array)(context, builder, values[0])
        shape, strides = (cgutils.unpack_tuple(builder, part)[:2] for part in (struct.shape, struct.strides))
        return _pack(
            context, builder, kind, [builder.ptrtoint(struct.data, ir.IntType(64)), *shape, *strides]
        )

    return kind(array), lower


@intrinsic
def matrix_at(typing: Any, start: Any, rows: Any, columns: Any) -> Any:
    """The matrix whose entries follow each other, row by row, from the first entry of ``start``."""
    entry = ir.IntType(64)(ENTRY)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = unpack(builder, values[0])[0]
        return _pack(context, builder, start, [address, *values[1:], builder.mul(values[2], entry), entry])

    return start(start, types.int64, types.int64), lower


@intrinsic
def _transposed(typing: Any, matrix: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, rows, columns, down, across = unpack(builder, values[0])
        return _pack(context, builder, matrix, [address, columns, rows, across, down])

    return matrix(matrix), lower


@overload_attribute(_MatrixType, "T")
def _transpose(matrix: Any) -> Any:
    def transpose(matrix: Any) -> Any:
        return _transposed(matrix)

    return transpose


def _address(builder: Any, fields: list[Any], i: Any, j: Any) -> Any:
    return builder.add(fields[0], builder.add(builder.mul(i, fields[3]), builder.mul(j, fields[4])))


def _entry_at(builder: Any, fields: list[Any], i: Any, j: Any, kind: Any) -> Any:
    # Loops over entries run a few times each, so unrolling them only slows the compiler. LLVM 22 was also
    # seen to lose the guard of a loop that it unrolled twice. Code that is optimised for size is not
    # unrolled.
    builder.function.attributes.add("optsize")
    return builder.inttoptr(_address(builder, fields, i, j), kind.as_pointer())


def read(builder: Any, kind: Any, fields: list[Any], i: Any, j: Any) -> Any:
    vector = kind.lanes.vector
    if kind.shared:
        return _splat(builder, vector, builder.load(_entry_at(builder, fields, i, j, vector.element)))
    return builder.load(_entry_at(builder, fields, i, j, vector), align=4)


def write(builder: Any, value: Any, fields: list[Any], i: Any, j: Any) -> None:
    builder.store(value, _entry_at(builder, fields, i, j, value.type), align=4)


def _indexed(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, ...]:
    """The fields of a matrix, and a row and a column of it."""
    index = zip(cgutils.unpack_tuple(builder, values[1]), signature.args[1], strict=True)
    return unpack(builder, values[0]), *(context.cast(builder, *each, types.int64) for each in index)


@type_callable(operator.getitem)
def _type_getitem(context: Any) -> Any:
    def typer(matrix: Any, index: Any) -> Any:
        if isinstance(matrix, _MatrixType):
            return matrix if isinstance(index[0], types.SliceType) else matrix.lanes
        return None

    return typer


@lower_builtin(operator.getitem, _MatrixType, types.BaseTuple)
def _getitem(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = signature.args[0]
    if signature.return_type != kind:
        return read(builder, kind, *_indexed(context, builder, signature, values))
    fields, starts, sizes = unpack(builder, values[0]), [], []
    for part, size in zip(cgutils.unpack_tuple(builder, values[1]), fields[1:3], strict=True):
        start, stop = builder.extract_value(part, 0), builder.extract_value(part, 1)
        starts.append(start)
        sizes.append(builder.sub(builder.select(builder.icmp_signed("<", stop, size), stop, size), start))
    return _pack(context, builder, kind, [_address(builder, fields, *starts), *sizes, *fields[3:]])


@type_callable(operator.setitem)
def _type_setitem(context: Any) -> Any:
    return lambda matrix, index, value: (
        types.none if isinstance(matrix, _MatrixType) and not matrix.shared else None
    )


@lower_builtin(operator.setitem, _MatrixType, types.BaseTuple, types.Any)
def _setitem(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = context.cast(builder, values[2], signature.args[2], signature.args[0].lanes)
    write(builder, value, *_indexed(context, builder, signature, values))
    return context.get_dummy_value()


def aligned(*shape: int, dtype: type = np.float64) -> np.ndarray:
    """An empty array of shape (*shape, lanes), each vector of which lies within one cache line."""
    size = math.prod(shape) * ENTRY
    room = np.empty(size + ENTRY, np.uint8)
    first = -room.ctypes.data % ENTRY
    return room[first : first + size].view(dtype).reshape(*shape, ENTRY // np.dtype(dtype).itemsize)
