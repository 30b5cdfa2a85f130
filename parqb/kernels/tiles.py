"""A tile of a matrix product whose sums stay in vector registers, as LLVM instructions.

BLAS spends most of a tiny product on its set-up, and the compiler does not block loops for registers. This is
the micro-kernel of Goto and van de Geijn (ACM Trans. Math. Softw. 34, 2008), without their packing.

A matrix is given by the address of its first entry, and by its strides in bytes. Arguments are tuples:

    shape    (height, width, depth)
    target   (address, row stride), for C
    left     (address, row stride, column stride), for A
    right    (address, row stride), for B
    rest     as each tile says; an array of 32-bit indices is given by its address
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.types import Type
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, register_jitable

from parqb.kernels.compiling import WIDE_VECTORS

HEIGHT, WIDTH = 4, (40 if WIDE_VECTORS else 12)
"""The largest tile. Its sums and their operands fit the 32 registers of AVX-512, or the 16 of AVX2."""
ROW_WIDTH = 48
"""The same for a tile of one row."""
SINGLE_HEIGHT, SINGLE_WIDTH = 6, (32 if WIDE_VECTORS else 16)
"""The only tile in single precision. It is two vectors wide."""
_LANES = 4

_DOUBLE, _INT32, _INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_PAIR, _TRIPLE = types.UniTuple(types.int64, 2), types.UniTuple(types.int64, 3)

_Arguments = list[list[ir.Value]]
_Steps = list[tuple[ir.Value, ir.Value]]


@register_jitable
def next_width(remaining: int, most: int) -> int:
    """The columns of the next tile. A last one of a single vector would leave the multipliers waiting."""
    return remaining if remaining <= most else most - _LANES * (remaining <= most + _LANES)


@register_jitable
def next_height(remaining: int) -> int:
    """The rows of the next tile, likewise."""
    return remaining if remaining <= HEIGHT else HEIGHT - (remaining <= 2 * HEIGHT - 2)


def _vectors(width: int) -> tuple[int, ...]:
    """The lanes of the vectors that cover a row. Some processors take twice as long for eight as for four."""
    if width < _LANES:
        return (min(width, 2),) * -(-width // 2)
    fours = -(-width // _LANES)
    eights = fours // 2 if WIDE_VECTORS and width >= 8 else 0
    return (8,) * eights + (_LANES,) * (fours - 2 * eights)


def pointer_to(
    builder: ir.IRBuilder, kind: ir.Type, address: ir.Value, *steps: tuple[ir.Value, ir.Value]
) -> ir.Value:
    """`address` plus each count times its stride."""
    pointer = builder.inttoptr(address, ir.IntType(8).as_pointer())
    for count, stride in steps:
        pointer = builder.gep(pointer, [builder.mul(count, stride)])
    return builder.bitcast(pointer, kind.as_pointer())


def index_at(builder: ir.IRBuilder, address: ir.Value, n: ir.Value) -> ir.Value:
    return builder.zext(builder.load(pointer_to(builder, _INT32, address, (n, _INT64(4)))), _INT64)


def spread(builder: ir.IRBuilder, number: ir.Value, vector: ir.VectorType) -> ir.Value:
    first = builder.insert_element(vector(ir.Undefined), number, _INT32(0))
    return builder.shuffle_vector(first, vector(ir.Undefined), ir.VectorType(_INT32, vector.count)(None))


def _add_product(builder: ir.IRBuilder, total: ir.Value, number: ir.Value, vector: ir.Value) -> None:
    product = builder.fmul(spread(builder, number, vector.type), vector, flags=["contract"])
    builder.store(builder.fadd(builder.load(total, align=8), product, flags=["contract"]), total, align=8)


_Terms = Callable[[ir.IRBuilder, _Arguments], AbstractContextManager[tuple[_Steps, _Steps]]]
"""Makes a loop, whose body gets the steps to a column of A and the steps to a row of B."""


def _emit_tile(
    builder: ir.IRBuilder, size: tuple[int, ...], arguments: _Arguments, terms: _Terms, indexed: bool
) -> None:
    """The last vector of a row ends with the row. It may overlap the one before, and agrees with it there."""
    (height, *lanes), ((_, width, _), (c, c_row), (a, a_row, _), (b, _)) = size, arguments[:4]
    starts = [*(_INT64(sum(lanes[:n])) for n in range(len(lanes) - 1)), builder.sub(width, _INT64(lanes[-1]))]
    columns = [
        (ir.VectorType(_DOUBLE, n), (start, _INT64(8))) for n, start in zip(lanes, starts, strict=True)
    ]
    sums = [[cgutils.alloca_once_value(builder, kind(None)) for kind, _ in columns] for _ in range(height)]
    c_rows = a_rows = [_INT64(i) for i in range(height)]
    if indexed:
        c_rows, a_rows = ([index_at(builder, indices, i) for i in a_rows] for indices in arguments[4])
    with terms(builder, arguments) as (to_a, to_b):
        right = [builder.load(pointer_to(builder, kind, b, *to_b, to), align=8) for kind, to in columns]
        for i, row in zip(a_rows, sums, strict=True):
            factor = builder.load(pointer_to(builder, _DOUBLE, a, *to_a, (i, a_row)))
            for total, entries in zip(row, right, strict=True):
                _add_product(builder, total, factor, entries)
    for i, row in zip(c_rows, sums, strict=True):
        places = [pointer_to(builder, kind, c, (i, c_row), to) for kind, to in columns]
        results = [builder.load(total) for total in row]
        if indexed:
            results = [
                builder.fadd(builder.load(p, align=8), x) for p, x in zip(places, results, strict=True)
            ]
        for place, result in zip(places, results, strict=True):
            builder.store(result, place, align=8)


def _emit_tiles(
    most: tuple[int, int], terms: _Terms, indexed: bool, builder: ir.IRBuilder, arguments: _Arguments
) -> None:
    """One tile for each shape up to `most`, and a jump to the one that is asked for."""
    (height, width, _), end = arguments[0], builder.append_basic_block()
    switch = builder.switch(builder.add(builder.mul(height, _INT64(most[1])), width), end)
    blocks: dict[tuple[int, ...], ir.Block] = {}
    for rows in range(1, most[0] + 1):
        for columns in range(1, most[1] + 1):
            if (size := (rows, *_vectors(columns))) not in blocks:
                blocks[size] = builder.append_basic_block()
                builder.position_at_end(blocks[size])
                _emit_tile(builder, size, arguments, terms, indexed)
                builder.branch(end)
            switch.add_case(_INT64(rows * most[1] + columns), blocks[size])
    builder.position_at_end(end)


@contextmanager
def _stacked_terms(builder: ir.IRBuilder, arguments: _Arguments) -> Iterator[tuple[_Steps, _Steps]]:
    (_, _, depth), _, (_, _, a_column), (_, b_row), (lefts, a_next, rights, b_next, count) = arguments
    with cgutils.for_range(builder, count) as pair:
        A, B = (index_at(builder, lefts, pair.index), a_next), (index_at(builder, rights, pair.index), b_next)
        with cgutils.for_range(builder, depth) as k:
            yield [A, (k.index, a_column)], [B, (k.index, b_row)]


@contextmanager
def _plain_terms(builder: ir.IRBuilder, arguments: _Arguments) -> Iterator[tuple[_Steps, _Steps]]:
    (_, _, depth), _, (_, _, a_column), (_, b_row), _ = arguments
    with cgutils.for_range(builder, depth) as k:
        yield [(k.index, a_column)], [(k.index, b_row)]


@contextmanager
def _gathered_terms(builder: ir.IRBuilder, arguments: _Arguments) -> Iterator[tuple[_Steps, _Steps]]:
    (_, _, depth), _, (_, _, a_column), (_, b_row), (rights,) = arguments
    with cgutils.for_range(builder, depth) as k:
        yield [(k.index, a_column)], [(index_at(builder, rights, k.index), b_row)]


@register_jitable
def next_scattered_width(remaining: int) -> int:
    """The columns of the next `scattered_row`, which has whole vectors only."""
    return min(remaining - remaining % _LANES, ROW_WIDTH) if remaining >= _LANES else min(remaining, 2)


def _emit_scattered(builder: ir.IRBuilder, arguments: _Arguments) -> None:
    (_, width, depth), (c, c_row), (a, _, a_column), (b, _), (indices,) = arguments
    end = builder.append_basic_block()
    switch = builder.switch(width, end)
    for count in (1, 2, *range(_LANES, ROW_WIDTH + 1, _LANES)):
        switch.add_case(_INT64(count), block := builder.append_basic_block())
        builder.position_at_end(block)
        lanes = _vectors(count)
        columns = [(_INT64(sum(lanes[:n])), _INT64(8)) for n in range(len(lanes))]
        sources = [
            pointer_to(builder, ir.VectorType(_DOUBLE, n), b, column)
            for n, column in zip(lanes, columns, strict=True)
        ]
        row = [builder.load(source, align=8) for source in sources]
        with cgutils.for_range(builder, depth) as k:
            factor = builder.load(pointer_to(builder, _DOUBLE, a, (k.index, a_column)))
            index = index_at(builder, indices, k.index)
            for entries, column in zip(row, columns, strict=True):
                _add_product(
                    builder, pointer_to(builder, entries.type, c, (index, c_row), column), factor, entries
                )
        builder.branch(end)
    builder.position_at_end(end)


def _emit_single(builder: ir.IRBuilder, arguments: _Arguments) -> None:
    (_, _, depth), (c, c_row), (a, a_row, a_column), (b, b_row), (a_next, b_next, count, adds) = arguments
    kind = ir.VectorType(ir.FloatType(), SINGLE_WIDTH // 2)
    halves = [(_INT64(half), _INT64(4 * kind.count)) for half in range(2)]
    sums = [[cgutils.alloca_once_value(builder, kind(None)) for _ in halves] for _ in range(SINGLE_HEIGHT)]
    with cgutils.for_range(builder, count) as term, cgutils.for_range(builder, depth) as k:
        to_a, to_b = ((term.index, a_next), (k.index, a_column)), ((term.index, b_next), (k.index, b_row))
        right = [builder.load(pointer_to(builder, kind, b, *to_b, half), align=4) for half in halves]
        for i, row in enumerate(sums):
            factor = builder.load(pointer_to(builder, kind.element, a, *to_a, (_INT64(i), a_row)))
            for total, entries in zip(row, right, strict=True):
                _add_product(builder, total, factor, entries)
    places = [
        (pointer_to(builder, kind, c, (_INT64(i), c_row), half), total)
        for i, row in enumerate(sums)
        for half, total in zip(halves, row, strict=True)
    ]
    with builder.if_then(builder.trunc(adds, ir.IntType(1))):
        for place, total in places:
            builder.store(builder.fadd(builder.load(place, align=4), builder.load(total)), total)
    for place, total in places:
        builder.store(builder.load(total), place, align=4)


def _intrinsic(indices: int, emit: Callable[[ir.IRBuilder, _Arguments], None]) -> Callable[..., None]:
    """A function for kernels to call, whose last argument has so many entries."""

    def inline(context: BaseContext, builder: ir.IRBuilder, _: Signature, given: list[ir.Value]) -> None:
        emit(builder, [cgutils.unpack_tuple(builder, item) for item in given])

    @intrinsic
    def tile(
        _: Context, shape: Type, target: Type, left: Type, right: Type, rest: Type
    ) -> tuple[Signature, object]:
        return types.void(_TRIPLE, _PAIR, _TRIPLE, _PAIR, types.UniTuple(types.int64, indices)), inline

    return tile


summed_tile = _intrinsic(5, partial(_emit_tiles, (HEIGHT, WIDTH), _stacked_terms, False))
"""C = Σ A[lefts[s]] B[rights[s]] over two stacks, given (lefts, A's stride, rights, B's stride, count)."""
added_tile = _intrinsic(2, partial(_emit_tiles, (HEIGHT, WIDTH), _plain_terms, True))
"""C[targets] += A[lefts] B, given (targets, lefts)."""
gathered_tile = _intrinsic(1, partial(_emit_tiles, (HEIGHT, WIDTH), _gathered_terms, False))
"""C = A B[rights], given (rights,)."""
gathered_row = _intrinsic(1, partial(_emit_tiles, (1, ROW_WIDTH), _gathered_terms, False))
"""The same for one row of C."""
scattered_row = _intrinsic(1, _emit_scattered)
"""C[targets] += Aᵀ B for one row of each, given (targets,)."""
single_tile = _intrinsic(4, _emit_single)
"""C = Σ A[s] B[s] in single precision, given (A's stride, B's stride, count, whether to add to C)."""


@register_jitable
def address(array: np.ndarray) -> int:
    return types.int64(array.ctypes.data)
