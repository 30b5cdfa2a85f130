"""A tile of a matrix product whose sums stay in vector registers, as LLVM instructions.

BLAS spends most of a tiny product on its set-up, and the compiler does not block loops for registers.
Matrices are given by a place, which is an address divided by 8, and by their strides in entries.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

HEIGHT, WIDTH = 4, 12
"""The largest dense tile. Its twelve sums and their operands fill the sixteen registers of AVX2."""
SPARSE_WIDTH = 32
LANES = 4

_DOUBLE, _INT32, _INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)


class _Instructions:
    """Vectors of `lanes` numbers."""

    def __init__(self, builder: Any, lanes: int) -> None:
        self._builder, self.lanes = builder, lanes
        self.vector = ir.VectorType(_DOUBLE, lanes)

    def _pointer(self, place: Any, kind: Any) -> Any:
        return self._builder.inttoptr(self._builder.shl(place, _INT64(3)), kind.as_pointer())

    def _shifted(self, place: Any, offset: Any) -> Any:
        pointer = self._builder.gep(self._pointer(place, _DOUBLE), [offset])
        return self._builder.bitcast(pointer, self.vector.as_pointer())

    def load(self, place: Any, offset: Any) -> Any:
        return self._builder.load(self._shifted(place, offset), align=8)

    def store(self, value: Any, place: Any, offset: Any) -> None:
        self._builder.store(value, self._shifted(place, offset), align=8)

    def broadcast(self, place: Any, offset: Any) -> Any:
        builder, blank = self._builder, self.vector(ir.Undefined)
        number = builder.load(builder.gep(self._pointer(place, _DOUBLE), [offset]))
        first = builder.insert_element(blank, number, _INT32(0))
        return builder.shuffle_vector(first, blank, ir.VectorType(_INT32, self.lanes)(None))


def _emit_tile(
    builder: Any,
    shape: tuple[int, int, int],
    width: Any,
    target: tuple[Any, Any, Any],
    left: tuple[Any, Any, Any],
    right_row: Callable[[Any], tuple[Any, Any]],
    depth: Any,
) -> None:
    """The last vector of a row ends with the row. It may overlap the one before, and agrees with it there."""
    (height, vectors, lanes), (c, c_row, add), (a, a_row, a_step) = shape, target, left
    ops, plus, times = _Instructions(builder, lanes), builder.add, builder.mul
    columns = [*(_INT64(lanes * v) for v in range(vectors - 1)), builder.sub(width, _INT64(lanes))]
    offsets = [[plus(times(c_row, _INT64(i)), column) for column in columns] for i in range(height)]
    sums = [[cgutils.alloca_once_value(builder, ops.vector(None)) for _ in row] for row in offsets]
    entries = [pair for row in zip(sums, offsets, strict=True) for pair in zip(*row, strict=True)]
    with builder.if_then(builder.icmp_signed("!=", add, _INT64(0))):
        for total, offset in entries:
            builder.store(ops.load(c, offset), total)
    with cgutils.for_range(builder, depth) as loop:
        b, start = right_row(loop.index)
        right = [ops.load(b, plus(start, column)) for column in columns]
        for i, row in enumerate(sums):
            factor = ops.broadcast(a, plus(times(a_row, _INT64(i)), times(a_step, loop.index)))
            for total, vector in zip(row, right, strict=True):
                product = builder.fmul(factor, vector, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
    for total, offset in entries:
        ops.store(builder.load(total), c, offset)


def _emit_choice(builder: Any, height: Any, width: Any, most: tuple[int, int], *operands: Any) -> None:
    """One tile for each shape up to `most`, and a jump to the one that fits."""
    end = builder.append_basic_block()
    switch = builder.switch(builder.add(builder.mul(height, _INT64(most[1])), width), end)
    blocks: dict[tuple[int, int, int], Any] = {}
    for rows in range(1, most[0] + 1):
        for columns in range(1, most[1] + 1):
            lanes = LANES if columns >= LANES else min(columns, 2)
            if (shape := (rows, -(-columns // lanes), lanes)) not in blocks:
                blocks[shape] = builder.append_basic_block()
                builder.position_at_end(blocks[shape])
                _emit_tile(builder, shape, width, *operands)
                builder.branch(end)
            switch.add_case(_INT64(rows * most[1] + columns), blocks[shape])
    builder.position_at_end(end)


@intrinsic
def dense_tile(_: Any, shape: Any, target: Any, left: Any, right: Any) -> Any:
    """C = A B, or C += A B, for the tuples (height, width, depth), (C, row, add), (A, row, step), (B, row)."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        (height, width, depth), C, A, (b, b_row) = (cgutils.unpack_tuple(builder, item) for item in arguments)
        _emit_choice(builder, height, width, (HEIGHT, WIDTH), C, A, lambda k: (b, builder.mul(b_row, k)), depth)

    triple = types.UniTuple(types.int64, 3)
    return types.void(triple, triple, triple, types.UniTuple(types.int64, 2)), emit


@intrinsic
def sparse_tile(_: Any, width: Any, target: Any, row: Any, right: Any) -> Any:
    """c = Σ values[k] B[indices[k]], for (values, the address of 32-bit indices, their count) and (B, row)."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        (values, address, depth), (b, b_row) = (cgutils.unpack_tuple(builder, item) for item in arguments[2:])
        indices, zero, one = builder.inttoptr(address, _INT32.as_pointer()), _INT64(0), _INT64(1)

        def right_row(k: Any) -> tuple[Any, Any]:
            return b, builder.mul(b_row, builder.zext(builder.load(builder.gep(indices, [k])), _INT64))

        operands = (arguments[1], zero, zero), (values, zero, one), right_row, depth
        _emit_choice(builder, one, arguments[0], (1, SPARSE_WIDTH), *operands)

    tuples = types.UniTuple(types.int64, 3), types.UniTuple(types.int64, 2)
    return types.void(types.int64, types.int64, *tuples), emit


@intrinsic
def place_of(_: Any, array: Any) -> Any:
    """Where an array of doubles begins."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.lshr(builder.ptrtoint(data, _INT64), _INT64(3))

    return types.int64(array), emit


@intrinsic
def next_width(_: Any, remaining: Any, most: Any) -> Any:
    """The columns of the next tile. It leaves the last one at least a whole vector."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, most = arguments
        short = builder.icmp_signed("<", left, builder.add(most, _INT64(LANES)))
        width = builder.select(short, builder.sub(most, _INT64(LANES)), most)
        return builder.select(builder.icmp_signed("<=", left, most), left, width)

    return types.int64(types.int64, types.int64), emit
