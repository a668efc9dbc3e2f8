"""The inner loops of the packed products, written for LLVM in vectors of four doubles.

A byte holds four animals' calls, and indexes a table of their four dosages. That table is 8 KB and stays
in the first cache, so a byte costs one lookup and one fused multiply-add for each column. Several
markers go together, to share the loads and stores of the animals' values. LLVM fits the vectors to
whatever processor it finds.
"""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

MARKERS = 4
"""How many go together: a tile of these by three columns fits the registers."""

_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_FAST = ("contract", "reassoc")


def _index(value: int) -> Any:
    return ir.IntType(64)(value)


def _four(builder: Any, pointer: Any, place: Any) -> Any:
    """A pointer to the vector of four doubles at this place."""
    return builder.bitcast(builder.gep(pointer, [builder.mul(place, _index(4))]), _VECTOR.as_pointer())


def _bytes(builder: Any, table: Any, rows: list[Any], count: Any) -> Iterator[tuple[Any, list[Any]]]:
    """Emits the loop over the bytes; for each, its place and each row's dosages.

    Loads are the scarce thing, so bytes are loaded four at a time while that many are left.
    """
    whole = builder.and_(count, _index(-4))
    for start, stop, step in ((_index(0), whole, 4), (whole, count, 1)):
        with cgutils.for_range_slice(builder, start, stop, _index(step)) as (place, _):
            pointers = (builder.bitcast(builder.gep(row, [place]), ir.IntType(8 * step).as_pointer()) for row in rows)
            words = [builder.zext(builder.load(pointer, align=1), ir.IntType(64)) for pointer in pointers]
            for k in range(step):
                codes = (builder.and_(builder.lshr(word, _index(8 * k)), _index(255)) for word in words)
                yield (
                    builder.add(place, _index(k)),
                    [builder.load(_four(builder, table, code), align=8) for code in codes],
                )


def _unpack(builder: Any, arguments: Any) -> tuple[Any, ...]:
    """The table, the markers' rows, the columns' pointers, the count of bytes and the tile's own numbers."""
    table, packed, starts, values, stride, columns, count, tile = arguments
    rows = [builder.gep(packed, [builder.load(builder.gep(starts, [_index(k)]))]) for k in range(MARKERS)]
    return (
        table,
        rows,
        [builder.gep(values, [builder.mul(stride, _index(c))]) for c in range(columns.type.count)],
        count,
        tile,
    )


@intrinsic
def dot_tile(
    context: Any, table: Any, packed: Any, starts: Any, values: Any, stride: Any, columns: Any, count: Any, tile: Any
) -> Any:
    """``tile[c, k]`` = the dosages of the ``count`` bytes at ``packed + starts[k]``, dot ``values + c * stride``.

    ``columns`` is a tuple whose length, known when compiling, is the number of columns.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table, rows, vectors, count, tile = _unpack(builder, arguments)
        sums = [[cgutils.alloca_once_value(builder, _VECTOR([0.0] * 4)) for _ in rows] for _ in vectors]
        for byte, looked_up in _bytes(builder, table, rows, count):
            loaded = [builder.load(_four(builder, vector, byte), align=8) for vector in vectors]
            for k, dosages in enumerate(looked_up):
                for total, values in zip(sums, loaded):
                    product = builder.fmul(dosages, values, flags=_FAST)
                    builder.store(builder.fadd(builder.load(total[k]), product, flags=_FAST), total[k])
        for place, total in enumerate(total for column in sums for total in column):
            a, b, c, d = (builder.extract_element(builder.load(total), _index(lane)) for lane in range(4))
            builder.store(builder.fadd(builder.fadd(a, b), builder.fadd(c, d)), builder.gep(tile, [_index(place)]))

    return types.void(table, packed, starts, values, types.intp, columns, types.intp, tile), generate


@intrinsic
def add_tile(
    context: Any, table: Any, packed: Any, starts: Any, values: Any, stride: Any, columns: Any, count: Any, tile: Any
) -> Any:
    """The transpose of ``dot_tile``: add ``tile[c, k]`` times marker k's dosages to each column c of ``values``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table, rows, vectors, count, tile = _unpack(builder, arguments)
        factors = []
        first_lane_everywhere = ir.VectorType(ir.IntType(32), 4)([0] * 4)
        for place in range(len(rows) * len(vectors)):
            one = builder.insert_element(
                _VECTOR([0.0] * 4), builder.load(builder.gep(tile, [_index(place)])), _index(0)
            )
            factors.append(builder.shuffle_vector(one, one, first_lane_everywhere))
        for byte, dosages in _bytes(builder, table, rows, count):
            for c, vector in enumerate(vectors):
                target = _four(builder, vector, byte)
                total = builder.load(target, align=8)
                for values, factor in zip(dosages, factors[c * len(rows) :]):
                    total = builder.fadd(total, builder.fmul(values, factor, flags=_FAST), flags=_FAST)
                builder.store(total, target, align=8)

    return types.void(table, packed, starts, values, types.intp, columns, types.intp, tile), generate
