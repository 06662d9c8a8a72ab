"""The product of two small matrices of lanes, with all its entries in registers.

Ranks are known only at run time, and loops over a few entries cost more to steer than to compute. So the
code is written out for every shape up to `HEIGHT` by `WIDTH`. An entry's terms are added in the same order
whatever the shape, so the shape changes no result.
"""

from itertools import product
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen

from slfpca_bayes.gaussian.lanes import ENTRY, intrinsic, read, unpack, write

_CHOSEN = vars(config)["CPU_FEATURES"]  # by NUMBA_CPU_FEATURES
_FEATURES = codegen.get_host_cpu_features() if _CHOSEN is None else _CHOSEN
HEIGHT, WIDTH = (4, 4) if "+avx512f" in _FEATURES else (3, 2)  # what the registers hold
_INDEX, _FUSED = ir.IntType(64), ("contract",)


def _afresh(builder: Any, fields: list[Any]) -> list[Any]:
    """Hide where the strides came from, or LLVM would work out every shape's addresses on each call."""
    same = ir.FunctionType(_INDEX, [_INDEX])
    return [*fields[:3], *(builder.asm(same, "", "=r,0", [field], True) for field in fields[3:])]


def _sums(builder: Any, kinds: Any, factors: Any, height: int, width: int) -> list[Any]:
    """The entries of left · right, row by row."""
    (left, right), vector = factors, kinds[0].lanes.vector
    sums = [cgutils.alloca_once(builder, vector) for _ in range(height * width)]
    for own in sums:
        builder.store(vector(None), own)
    with cgutils.for_range(builder, left[2]) as loop:
        column = [read(builder, kinds[0], left, _INDEX(i), loop.index) for i in range(height)]
        row = [read(builder, kinds[1], right, loop.index, _INDEX(j)) for j in range(width)]
        for own, (a, b) in zip(sums, product(column, row), strict=True):
            builder.store(
                builder.fadd(builder.load(own), builder.fmul(a, b, flags=_FUSED), flags=_FUSED), own
            )
    return [builder.load(own) for own in sums]


@intrinsic
def tile(typing: Any, out: Any, base: Any, left: Any, right: Any, sign: Any) -> Any:
    """out = base + sign · left · right. Neither of the first two is transposed; a base without rows is 0."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        target, added, *factors = (unpack(builder, value) for value in values[:4])
        end = builder.append_basic_block()
        scale = context.cast(builder, values[4], types.float64, out.lanes)
        has_base = builder.icmp_signed(">", added[1], _INDEX(0))
        shapes = builder.switch(builder.add(builder.mul(target[1], _INDEX(WIDTH)), target[2]), end)
        for height, width in product(range(1, HEIGHT + 1), range(1, WIDTH + 1)):
            builder.position_at_end(block := builder.append_basic_block())
            shapes.add_case(height * WIDTH + width, block)
            sums = _sums(builder, signature.args[2:4], [_afresh(builder, f) for f in factors], height, width)
            to, of = ([*_afresh(builder, fields)[:4], _INDEX(ENTRY)] for fields in (target, added))
            places = [*product(map(_INDEX, range(height)), map(_INDEX, range(width)))]
            with builder.if_else(has_base) as branches:
                for branch, is_adding in zip(branches, (True, False), strict=True):
                    with branch:
                        for own, place in zip(sums, places, strict=True):
                            entry = builder.fmul(scale, own, flags=_FUSED)
                            if is_adding:
                                entry = builder.fadd(read(builder, base, of, *place), entry, flags=_FUSED)
                            write(builder, entry, to, *place)
            builder.branch(end)
        builder.position_at_end(end)
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return types.none(out, base, left, right, types.float64), lower
