"""A tile of a matrix product whose sums stay in vector registers, as LLVM instructions.

BLAS spends most of a tiny product on its set-up, and the compiler does not block loops for registers.
A matrix is given by the address of its first entry, and by its strides in bytes. Arguments are tuples:

    shape    (height, width, depth)
    target   (address, row stride), for C
    left     (address, row stride, column stride), for A
    right    (address, row stride), for B
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

HEIGHT, WIDTH = 4, 12
"""The largest tile. Its twelve sums and their operands fill the sixteen registers of AVX2."""
ROW_WIDTH = 48
"""The same for a tile of one row."""
_LANES = 4

_DOUBLE, _INT32, _INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_PAIR, _TRIPLE = types.UniTuple(types.int64, 2), types.UniTuple(types.int64, 3)


@register_jitable
def next_width(remaining: int, most: int) -> int:
    """The columns of the next tile. A last one of a single vector would leave the multipliers waiting."""
    return remaining if remaining <= most else most - _LANES * (remaining <= most + _LANES)


@register_jitable
def next_height(remaining: int) -> int:
    """The rows of the next tile, likewise."""
    return remaining if remaining <= HEIGHT else HEIGHT - (remaining <= 2 * HEIGHT - 2)


def _pointer(builder: Any, kind: Any, address: Any, *steps: tuple[Any, Any]) -> Any:
    """`address` plus each count times its stride."""
    pointer = builder.inttoptr(address, ir.IntType(8).as_pointer())
    for count, stride in steps:
        pointer = builder.gep(pointer, [builder.mul(count, stride)])
    return builder.bitcast(pointer, kind.as_pointer())


def _index(builder: Any, address: Any, n: Any) -> Any:
    return builder.zext(builder.load(_pointer(builder, _INT32, address, (n, _INT64(4)))), _INT64)


_Terms = Callable[[], Any]
"""Makes a loop, whose body gets the steps to a column of A and the steps to a row of B."""


def _emit_tile(builder: Any, size: tuple[int, int, int], arguments: list[Any], terms: _Terms) -> None:
    """The last vector of a row ends with the row. It may overlap the one before, and agrees with it there."""
    (height, vectors, lanes), ((_, width, _), (c, c_row), (a, a_row, _), (b, _)) = size, arguments[:4]
    vector = ir.VectorType(_DOUBLE, lanes)
    starts = [*(_INT64(lanes * n) for n in range(vectors - 1)), builder.sub(width, _INT64(lanes))]
    columns, blank = [(start, _INT64(8)) for start in starts], vector(ir.Undefined)
    sums = [[cgutils.alloca_once_value(builder, vector(None)) for _ in columns] for _ in range(height)]
    with terms() as (to_a, to_b):
        right = [builder.load(_pointer(builder, vector, b, *to_b, column), align=8) for column in columns]
        for i, row in enumerate(sums):
            number = builder.load(_pointer(builder, _DOUBLE, a, *to_a, (_INT64(i), a_row)))
            first = builder.insert_element(blank, number, _INT32(0))
            factor = builder.shuffle_vector(first, blank, ir.VectorType(_INT32, lanes)(None))
            for total, entries in zip(row, right, strict=True):
                product = builder.fmul(factor, entries, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
    for i, row in enumerate(sums):
        for total, column in zip(row, columns, strict=True):
            builder.store(
                builder.load(total), _pointer(builder, vector, c, (_INT64(i), c_row), column), align=8
            )


def _emit_tiles(builder: Any, most: tuple[int, int], arguments: list[Any], terms: _Terms) -> None:
    """One tile for each shape up to `most`, and a jump to the one that is asked for."""
    (height, width, _), end = arguments[0], builder.append_basic_block()
    switch = builder.switch(builder.add(builder.mul(height, _INT64(most[1])), width), end)
    blocks: dict[tuple[int, int, int], Any] = {}
    for rows in range(1, most[0] + 1):
        for columns in range(1, most[1] + 1):
            lanes = _LANES if columns >= _LANES else min(columns, 2)
            if (size := (rows, -(-columns // lanes), lanes)) not in blocks:
                blocks[size] = builder.append_basic_block()
                builder.position_at_end(blocks[size])
                _emit_tile(builder, size, arguments, terms)
                builder.branch(end)
            switch.add_case(_INT64(rows * most[1] + columns), blocks[size])
    builder.position_at_end(end)


@intrinsic
def summed_tile(
    _: Any, shape: Any, target: Any, left: Any, right: Any, lefts: Any, rights: Any, count: Any
) -> Any:
    """C = Σ A_s B_s over `count` pairs from two stacks of matrices.

    `lefts` and `rights` each hold the address of 32-bit indices into a stack, and that stack's stride.
    """

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> None:
        arguments = [cgutils.unpack_tuple(builder, item) for item in given[:-1]]
        (_, _, depth), _, (_, _, a_column), (_, b_row), *stacks = arguments

        @contextmanager
        def terms() -> Iterator[Any]:
            with cgutils.for_range(builder, given[-1]) as pair:
                A, B = ((_index(builder, indices, pair.index), stride) for indices, stride in stacks)
                with cgutils.for_range(builder, depth) as k:
                    yield [A, (k.index, a_column)], [B, (k.index, b_row)]

        _emit_tiles(builder, (HEIGHT, WIDTH), arguments, terms)

    return types.void(_TRIPLE, _PAIR, _TRIPLE, _PAIR, _PAIR, _PAIR, types.int64), emit


def _gathering(most: tuple[int, int]) -> Any:
    @intrinsic
    def tile(_: Any, shape: Any, target: Any, left: Any, right: Any, indices: Any) -> Any:
        """C = A B[indices], given the address of the 32-bit indices."""

        def emit(context: Any, builder: Any, signature: Any, given: Any) -> None:
            arguments = [cgutils.unpack_tuple(builder, item) for item in given[:-1]]
            (_, _, depth), _, (_, _, a_column), (_, b_row) = arguments

            @contextmanager
            def terms() -> Iterator[Any]:
                with cgutils.for_range(builder, depth) as k:
                    yield [(k.index, a_column)], [(_index(builder, given[-1], k.index), b_row)]

            _emit_tiles(builder, most, arguments, terms)

        return types.void(_TRIPLE, _PAIR, _TRIPLE, _PAIR, types.int64), emit

    return tile


gathered_tile, gathered_row = _gathering((HEIGHT, WIDTH)), _gathering((1, ROW_WIDTH))


@intrinsic
def add_to_pair(_: Any, target: Any, factor: Any, first: Any, second: Any) -> Any:
    """Add factor · (first, second) to the two numbers at an address, as one vector."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> None:
        vector = ir.VectorType(_DOUBLE, 2)

        def pair(low: Any, high: Any) -> Any:
            return builder.insert_element(
                builder.insert_element(vector(None), low, _INT32(0)), high, _INT32(1)
            )

        pointer = _pointer(builder, vector, given[0])
        product = builder.fmul(pair(given[1], given[1]), pair(*given[2:]), flags=["contract"])
        builder.store(
            builder.fadd(builder.load(pointer, align=8), product, flags=["contract"]), pointer, align=8
        )

    return types.void(types.int64, types.float64, types.float64, types.float64), emit


@register_jitable
def address(array: Any) -> int:
    return types.int64(array.ctypes.data)
