"""One row of a sparse product with a block of complex columns in single precision, as LLVM instructions.

A row of the block stays in vector registers, with each real part beside its imaginary part. The arguments
are addresses and counts, in two tuples:

    entries  (indices, values, count), of a row of the matrix
    block    (width, that row of the result x, the first row of the factor y)
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.types import Type
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from parqb.kernels.tiles import index_at, pointer_to, spread

WIDTHS = 1, 2, 4, 8, 12
"""The columns that a block may have. A row of the widest fills three of the sixteen registers of AVX2."""
BY_SUM, BY_ALL = 1, 2
"""What a step of a substitution divides by its pivot."""

_FLOAT, _DOUBLE, _INT32, _INT64 = ir.FloatType(), ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_LANES, _FUSED = 8, ["contract"]


def aligned(*shape: int, dtype: type = np.float32, zeros: bool = True) -> np.ndarray:
    """An array that starts on a cache line. Stores that straddle two lines take twice as long."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    room = (np.zeros if zeros else np.empty)(size + 64, np.uint8)
    return room[-room.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


class _Row:
    """Emits the work on one vector of a block's row at a time."""

    def __init__(self, builder: ir.IRBuilder, width: int, arguments: list[list[ir.Value]]) -> None:
        self.builder, self._bytes, lanes = builder, _INT64(8 * width), min(2 * width, _LANES)
        self._kind = ir.VectorType(_FLOAT, lanes)
        self._parts = [(_INT64(start), _INT64(4)) for start in range(0, 2 * width, lanes)]
        (self._indices, self._values, self._count), (_, self.own, self._others) = arguments[:2]

    def load(self, address: ir.Value, *steps: tuple[ir.Value, ir.Value]) -> list[ir.Value]:
        places = (pointer_to(self.builder, self._kind, address, *steps, part) for part in self._parts)
        return [self.builder.load(place, align=4) for place in places]

    def store(self, vectors: list[ir.Value]) -> None:
        for vector, part in zip(vectors, self._parts, strict=True):
            self.builder.store(vector, pointer_to(self.builder, self._kind, self.own, part), align=4)

    def _variables(self) -> list[ir.Value]:
        return [cgutils.alloca_once_value(self.builder, self._kind(None)) for _ in self._parts]

    def _numbers(self, address: ir.Value, real: bool, *steps: tuple[ir.Value, ir.Value]) -> list[ir.Value]:
        """One number in double precision, or two in single, each in all lanes."""
        builder = self.builder
        if real:
            found = [builder.fptrunc(builder.load(pointer_to(builder, _DOUBLE, address, *steps)), _FLOAT)]
        else:
            places = (pointer_to(builder, _FLOAT, address, *steps, (_INT64(n), _INT64(4))) for n in (0, 1))
            found = [builder.load(place) for place in places]
        return [spread(builder, number, self._kind) for number in found]

    def gathered_sums(self, real: bool) -> list[list[ir.Value]]:
        """Σ_j m_ij y_j, for each of an entry's numbers as m."""
        builder, sums = self.builder, [self._variables() for _ in range(2 - real)]
        with cgutils.for_range(builder, self._count) as k:
            vectors = self.load(self._others, (index_at(builder, self._indices, k.index), self._bytes))
            for number, totals in zip(
                self._numbers(self._values, real, (k.index, _INT64(8))), sums, strict=True
            ):
                for total, vector in zip(totals, vectors, strict=True):
                    product = builder.fmul(number, vector, flags=_FUSED)
                    builder.store(builder.fadd(builder.load(total), product, flags=_FUSED), total)
        return [[builder.load(total) for total in totals] for totals in sums]

    def _each(self, real: float, imaginary: float) -> ir.Value:
        return self._kind([real, imaginary] * (self._kind.count // 2))

    def _shuffled(self, vector: ir.Value, lane_of: Callable[[int], int]) -> ir.Value:
        lanes = [lane_of(lane) for lane in range(self._kind.count)]
        return self.builder.shuffle_vector(vector, vector, ir.VectorType(_INT32, len(lanes))(lanes))

    def times(self, x: ir.Value, y: ir.Value) -> ir.Value:
        multiply, shuffled = partial(self.builder.fmul, flags=_FUSED), self._shuffled
        turned = multiply(shuffled(x, lambda n: n ^ 1), self._each(-1, 1))
        terms = multiply(x, shuffled(y, lambda n: n & ~1)), multiply(turned, shuffled(y, lambda n: n | 1))
        return self.builder.fadd(*terms, flags=_FUSED)

    def _over(self, x: ir.Value, pivot: list[ir.Value], shift: ir.Value) -> ir.Value:
        """x / (σ e + k). That is scaled first, since its square might leave the range."""
        builder, (e, k) = self.builder, pivot

        def both_parts(vector: ir.Value) -> ir.Value:
            return builder.fadd(vector, self._shuffled(vector, lambda n: n ^ 1))

        d = builder.fadd(builder.fmul(shift, e), builder.fmul(k, self._each(1, 0)))
        size = both_parts(builder.select(builder.fcmp_ordered("<", d, self._kind(None)), builder.fneg(d), d))
        unit = builder.fdiv(d, size)
        divisor = builder.fmul(both_parts(builder.fmul(unit, d)), self._each(1, -1))
        return self.times(x, builder.fdiv(unit, divisor))

    def divided(self, vectors: list[ir.Value], step: list[ir.Value], division: int) -> list[ir.Value]:
        """By the step's pivot, if the step asks for that `division`."""
        builder, (shifts, pivot, asked), results = self.builder, step, self._variables()
        for vector, result in zip(vectors, results, strict=True):
            builder.store(vector, result)
        with builder.if_then(builder.icmp_signed("==", asked, _INT64(division))):
            for vector, shift, result in zip(vectors, self.load(shifts), results, strict=True):
                builder.store(self._over(vector, self._numbers(pivot, False), shift), result)
        return [builder.load(result) for result in results]


def _real_gather(row: _Row, _: list[ir.Value]) -> None:
    row.store(row.gathered_sums(True)[0])


def _shifted_gather(row: _Row, step: list[ir.Value]) -> None:
    builder, terms = row.builder, zip(*row.gathered_sums(False), row.load(step[0]), strict=True)
    sums = row.divided([builder.fadd(row.times(e, shift), k) for e, k, shift in terms], step, BY_SUM)
    row.store(row.divided(list(map(builder.fsub, row.load(row.own), sums)), step, BY_ALL))


def _intrinsic(emit: Callable[[_Row, list[ir.Value]], None]) -> Callable[..., None]:
    """A function for kernels to call. It has the code for each width, and jumps to the one asked for."""

    def inline(context: BaseContext, builder: ir.IRBuilder, _: Signature, given: list[ir.Value]) -> None:
        arguments, end = [cgutils.unpack_tuple(builder, item) for item in given], builder.append_basic_block()
        switch = builder.switch(arguments[1][0], end)
        for width in WIDTHS:
            switch.add_case(_INT64(width), case := builder.append_basic_block())
            builder.position_at_end(case)
            emit(_Row(builder, width, arguments), arguments[2])
            builder.branch(end)
        builder.position_at_end(end)

    @intrinsic
    def row(_: Context, entries: Type, block: Type, step: Type) -> tuple[Signature, object]:
        return types.void(*[types.UniTuple(types.int64, 3)] * 3), inline

    return row


real_gather = _intrinsic(_real_gather)
"""x_i = Σ_j m_ij y_j, for real m in double precision. The third tuple is not read."""
shifted_gather = _intrinsic(_shifted_gather)
"""x_i −= Σ_j m_ij y_j, where m = σ e + k for values (e, k), and each column has its own σ.

The third tuple is (the σ, the (e, k) of a pivot, what to divide by it or 0).
"""
