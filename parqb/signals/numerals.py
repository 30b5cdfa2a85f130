"""Numbers as spreadsheets spell them, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable

from parqb.errors import InputError

_SPACES = "'’ \u00a0\u202f\u2009"
_SIGNS = str.maketrans("−–dD", "--ee")


def _spelling(mark: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping}{_SPACES}][0-9]{{3}})+)"
    return re.compile(rf"[-+−–]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eEdD][-+−]?[0-9]+)?")


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_CLEANING = {
    ".": _SIGNS | str.maketrans("", "", "," + _SPACES),
    ",": _SIGNS | str.maketrans(",", ".", "." + _SPACES),
}


def to_number(cell: str, mark: str) -> float | None:
    """The number in `cell` if `mark` is the decimal mark, or None."""
    return float(cell.translate(_CLEANING[mark])) if _SPELLINGS[mark].fullmatch(cell) else None


def looks_numeric(cell: str) -> bool:
    return any(spelling.fullmatch(cell) for spelling in _SPELLINGS.values())


def decimal_mark(cells: Iterable[tuple[int, str]], separator: str, origin: str) -> str:
    """The decimal mark that a file's (line, cell) pairs agree on. Alone, 1,234 could be either."""
    proofs: dict[str, tuple[int, str]] = {}
    doubts: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        fitting = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(cell)]
        if len(fitting) == 1:
            proofs.setdefault(fitting[0], (line, cell))
        elif fitting and ("," in cell or "." in cell):
            doubts.setdefault("," if "," in cell else ".", (line, cell))
    if len(proofs) == 2:
        (point_line, point), (comma_line, comma) = proofs["."], proofs[","]
        raise InputError(
            f"{origin} mixes decimal points (line {point_line}: {point}) and decimal commas "
            f"(line {comma_line}: {comma}). Use one of them throughout"
        )
    mark = next(iter(proofs), "," if separator == ";" else ".")
    other = "." if mark == "," else ","
    if other in doubts and not proofs:
        line, cell = doubts[other]
        raise InputError(
            f"{origin}, line {line}: {cell} could be {to_number(cell, other):g} or "
            f"{to_number(cell, mark):g}. "
            "Save the file with commas between columns, decimal points and no thousands separators"
        )
    return mark
