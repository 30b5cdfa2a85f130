"""Formulas that differ only in their numbers, evaluated together, and a quick test that they hide nothing."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from parqb.signals.operations import FUNCTIONS, NEGATE, OPERATORS, Operation
from parqb.signals.parser import Instruction, evaluate

_CELLS = 256
_RADIANS_PER_PANEL = 12.0

_SUMS = OPERATORS["+"], OPERATORS["-"], NEGATE
_WAVES = FUNCTIONS["sin"], FUNCTIONS["cos"]
_SATURATING = FUNCTIONS["exp"], FUNCTIONS["tanh"], FUNCTIONS["atan"]
_SWITCHES = tuple(FUNCTIONS[name] for name in ("step", "sign", "abs", "min", "max"))
# What a part of a formula is: a number, a straight line in t, smooth, or smooth between known breaks.
_NUMBER, _LINE, _SMOOTH, _BROKEN = range(4)


def shape_of(program: Sequence[Instruction]) -> tuple[int, ...]:
    """What the formulas of a family have in common."""
    return tuple(id(item) if isinstance(item, Operation) else isinstance(item, str) for item in program)


class Look(NamedTuple):
    """Each field has a row for each formula."""

    plain: np.ndarray
    """Whether the formula is finite, and shows all that it does to panels of the following sizes."""
    panels: np.ndarray
    breaks: np.ndarray


class Family:
    def __init__(self, programs: Sequence[Sequence[Instruction]]) -> None:
        self._count = len(programs)
        self._program: list[Any] = [
            np.array(items)[:, None] if isinstance(items[0], float) else items[0]
            for items in zip(*programs, strict=True)
        ]

    def values(self, members: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Those of the formula `members[i]` at the times `t[i]`. They may be not finite."""
        program: list[Any] = [
            item[members] if isinstance(item, np.ndarray) else item for item in self._program
        ]
        return evaluate(program, {"t": t})

    def look(self, start: float, end: float) -> Look:
        """Follow every operation on a coarse grid.

        If the grid resolves an operation's argument, and that moves little from point to point, then it
        resolves the result too. A switch is known exactly if its argument is a straight line.
        """
        t = np.linspace(start, end, _CELLS + 1)[None]
        plain, speed = np.ones(self._count, bool), np.zeros(self._count)
        breaks: list[np.ndarray] = []
        stack: list[tuple[int, np.ndarray]] = []
        with np.errstate(all="ignore"):
            for item in self._program:
                if not isinstance(item, Operation):
                    stack.append((_LINE, t) if isinstance(item, str) else (_NUMBER, item))
                    continue
                kinds, arguments = zip(*stack[-item.arity :], strict=True)
                kind, x = max(kinds), arguments[0]
                if kind == _NUMBER or item in _SUMS or (item is OPERATORS["/"] and kinds[1] == _NUMBER):
                    pass
                elif item is OPERATORS["*"]:
                    kind = kind if _NUMBER in kinds else max(kind, _SMOOTH)
                elif item is OPERATORS["^"] and kinds[1] == _NUMBER:
                    plain &= np.isin(arguments[1][:, 0], range(9))
                    kind = max(kind, _SMOOTH)
                elif item in _SWITCHES and kind == _LINE:
                    line = x - arguments[1] if item.arity == 2 else x
                    root = start + (end - start) * line[:, 0] / (line[:, 0] - line[:, -1])
                    breaks.append(np.broadcast_to(root, self._count))
                    kind = _BROKEN
                elif kind < _BROKEN and (item in _WAVES or item in _SATURATING or item is OPERATORS["/"]):
                    x = arguments[-1]
                    moves = abs(x[:, 1:] - x[:, :-1])
                    if item in _WAVES:
                        plain &= moves.max(axis=1) <= 1
                    else:
                        sizes = np.minimum(abs(x[:, 1:]), abs(x[:, :-1]))
                        if item is OPERATORS["/"]:
                            moves = moves / sizes
                            plain &= moves.max(axis=1) <= 0.5
                        else:
                            plain &= (moves <= np.maximum(1, sizes / 2)).all(axis=1)
                            moves = moves * (sizes < 4)
                    speed, kind = np.maximum(speed, moves.max(axis=1)), _SMOOTH
                else:
                    return Look(plain & False, speed, np.zeros((self._count, 0)))
                stack[-item.arity :] = [(kind, item.value(*arguments))]
            plain &= np.isfinite(stack[0][1]).all(axis=1)
        panels = np.where(plain, np.ceil(speed * _CELLS / _RADIANS_PER_PANEL), 0)
        return Look(plain, panels, np.reshape(breaks, (len(breaks), self._count)).T)
