"""Finding the paper's arrays among whatever a file or a call holds."""

import re
import warnings
from collections.abc import Iterable, Mapping

import numpy as np
from scipy.sparse import issparse

from parqb.errors import InputError, ParqbWarning
from parqb.io.layouts.coerce import as_matrix, is_zero

TRIPLET_PARTS = ("H_i", "H_j", "H_k", "H_value")
NAMES = (
    *("E11", "A11", "A12", "A21", "H", "N", "B1", "B2", "C1", "C2", "f", "g", "v0"),
    *("coordinates", "components", "steady_guess", *TRIPLET_PARTS, "H_base"),
)
_ALIASES = {"E": "E11", "A": "A11", "B": "B1", "C": "C1"} | dict.fromkeys(
    ("H_values", "H_val", "H_vals", "H_v"), "H_value"
)
_BY_LOWER_CASE = {name.lower(): name for name in NAMES} | {a.lower(): name for a, name in _ALIASES.items()}

# What other codes call these arrays. Their signs and meanings vary, so they are pointed out, not taken.
_LOOKALIKES = {"m": "E11", "mass": "E11", "e1": "E11", "j": "A12", "q": "H", "h1": "H", "h2": "H", "x0": "v0"}
_LOOKALIKES |= {
    "fv": "f",
    "fp": "g",
    "cv": "C1",
    "cp": "C2",
    "b11": "B1",
    "b21": "B2",
    "c11": "C1",
    "c12": "C2",
}
_LOOKALIKES |= {key.replace("_", ""): name for key, name in _BY_LOWER_CASE.items()}

_NOT_IN_THE_MODEL = {
    "d": "the outputs have no term D u. Remove it, and add D u to the outputs yourself",
    "a22": "the constraint cannot depend on the pressure. Remove it, or eliminate the pressure to get an ODE",
    "e12": "only E11 multiplies a derivative. Remove it, or transform the system to that form",
}
_NOT_IN_THE_MODEL["e21"] = _NOT_IN_THE_MODEL["e22"] = _NOT_IN_THE_MODEL["e12"]


def paper_name(name: str) -> str | None:
    """The name that parqb uses for the array called `name`, or None if it is not part of a system."""
    if numbered := re.fullmatch(r"[nN]0*([1-9][0-9]{0,8})", name):
        return f"N{numbered[1]}"
    return _BY_LOWER_CASE.get(name.lower())


def listing(names: Iterable[str]) -> str:
    ordered = sorted(name[:40] for name in names)
    return ", ".join(ordered[:30]) + (", …" if len(ordered) > 30 else "") or "none"


def collect(arrays: Mapping[str, object]) -> dict[str, object]:
    """The system's arrays under the paper's names. The values of other arrays are not even loaded."""
    scalar_system = any(paper_name(name) == "A11" and _is_scalar(arrays[name]) for name in arrays)
    found: dict[str, object] = {}
    given_as: dict[str, str] = {}
    for name in arrays:
        target = paper_name(name)
        if target is None or is_absent(arrays[name]):
            continue
        if not scalar_system and target != "H_base" and _is_parameter(name, arrays[name]):
            continue
        if target in found:
            raise InputError(f"{given_as[target]} and {name} both name {target}. Keep one of them")
        found[target], given_as[target] = arrays[name], name
    for name in arrays:
        if paper_name(name) is None:
            _check_ignored(name, arrays, found)
    return found


def is_absent(value: object) -> bool:
    """None, or MATLAB's []."""
    if isinstance(value, list | tuple):
        return not value
    return value is None or 0 in getattr(value, "shape", ())


def is_scalar_zero(value: object) -> bool:
    return _is_scalar(value) and not np.any(value)  # type: ignore[call-overload]


def _is_scalar(value: object) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return value.size == 1 and value.dtype.kind in "biuf"
    return isinstance(value, int | float)


def _is_parameter(name: str, value: object) -> bool:
    """A saved workspace has sizes and steps called n, m, h or d: single numbers in lower case."""
    return re.fullmatch(r"[dhjmnq]|n_?[0-9]+|[abce]", name) is not None and _is_scalar(value)


def _check_ignored(name: str, arrays: Mapping[str, object], found: Mapping[str, object]) -> None:
    bare = re.sub(r"[^a-z0-9]", "", name.lower())
    counts_from_zero = re.fullmatch("n0+", bare) is not None
    meant = _LOOKALIKES.get(bare) or paper_name(bare)
    if not (bare in _NOT_IN_THE_MODEL or counts_from_zero or (meant and meant not in found)):
        return
    value = arrays[name]
    is_numeric = _is_scalar(value) or issparse(value) or isinstance(value, np.ndarray | list)
    if not is_numeric or is_absent(value) or _is_parameter(name, value):
        return
    if bare in _NOT_IN_THE_MODEL:
        if not is_zero(as_matrix(name, value)):
            raise InputError(f"{name} is not zero, but {_NOT_IN_THE_MODEL[bare]}")
    elif counts_from_zero:
        _warn(f"{name} is ignored: the bilinear matrices count from 1. Name them N1 … Nm")
    elif not (meant == "H" and "H_value" in found):
        _warn(f"{name} is ignored, and there is no {meant}. If it is the system's {meant}, rename it")


def _warn(message: str) -> None:
    warnings.warn(message, ParqbWarning, stacklevel=2)
