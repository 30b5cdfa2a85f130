"""Finding the paper's arrays among whatever a file or a call holds."""

import re
import warnings
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
from scipy.sparse import issparse

from parqb.errors import InputError, ParqbWarning
from parqb.io.layouts.coerce import MatlabObject, as_matrix, is_zero, to_csr
from parqb.io.layouts.extra_terms import bare_name, is_extra_term, refuse_other_time, with_low_rank_term

TRIPLET_PARTS = ("H_i", "H_j", "H_k", "H_value")
NAMES = (
    *("E11", "A11", "A12", "A21", "A22", "H", "N", "B1", "B2", "C1", "C2", "D", "f", "g", "v0"),
    *("A_visc", "f_visc", "reynolds", "reynolds_range", "manifold_dim"),
    *("y_offset", "input_names", "output_names", "find_boundary_rows"),
    *("coordinates", "components", "steady_guess", *TRIPLET_PARTS, "H_base"),
)
_ALIASES = {"E": "E11", "A": "A11", "B": "B1", "C": "C1"}
_ALIASES |= dict.fromkeys(("H_values", "H_val", "H_vals", "H_v"), "H_value")
# As M-M.E.S.S. spells them. Its older releases call the number of velocities st.
_ALIASES |= {"E_": "E11", "A_": "A11", "B_": "B1", "C_": "C1", "N_": "N", "st": "manifold_dim"}
_ALIASES |= {"H_": "H"}
_BY_LOWER_CASE = {name.lower(): name for name in NAMES} | {a.lower(): name for a, name in _ALIASES.items()}

# What other codes call these arrays. Their signs and meanings vary, so they are pointed out, not taken.
_LOOKALIKES = {"m": "E11", "mass": "E11", "e1": "E11", "j": "A12", "q": "H", "h1": "H", "h2": "H", "x0": "v0"}
_LOOKALIKES |= {
    "hc": "H",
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
    "a22": "a constraint that depends on the pressure makes the system one of index 1, and parqb reduces "
    "those of index 2. Call it A22 if it only fixes the pressure's constant, or eliminate the pressure",
    "e12": "only E11 multiplies a derivative. Remove it, or transform the system to that form",
}
_NOT_IN_THE_MODEL["e21"] = _NOT_IN_THE_MODEL["e22"] = _NOT_IN_THE_MODEL["e12"]

_SLICOT_RESULTS = {"w", "mag", "hsv", "S", "R"}
_MESS_SETTINGS = {"haveE", "haveUV", "sizeUV1", "type", "oper", "opts"}
_NO_MATRICES = re.compile(r"tf|ss|zpk|frd|pid|matlab\.(ui|graphics)\..*")
"""MATLAB's classes of controllers, transfer functions and figures, which workspaces call C, G, H or f."""


def paper_name(name: str) -> str | None:
    """The name that parqb uses for the array called `name`, or None if it is not part of a system."""
    if numbered := re.fullmatch(r"[nN]0*([1-9][0-9]{0,8})", name):
        return f"N{numbered[1]}"
    return _BY_LOWER_CASE.get(name.lower())


def may_matter(name: str) -> bool:
    """Whether an array of this name is part of a system, or could be meant as one."""
    bare = bare_name(name)
    return bool(paper_name(name)) or is_extra_term(name) or bare in {"k", *_LOOKALIKES, *_NOT_IN_THE_MODEL}


def listing(names: Iterable[str]) -> str:
    """Names for a message: sorted, and cut short if there are many."""
    ordered = sorted(name[:40] for name in names)
    return ", ".join(ordered[:30]) + (", …" if len(ordered) > 30 else "") or "none"


def holds_system(names: Iterable[str]) -> bool:
    """Whether there is a state matrix among the names, or the matrices of a second-order system."""
    return any(paper_name(name) == "A11" for name in names) or _has_mass_and_stiffness(names)


def _has_mass_and_stiffness(names: Iterable[str]) -> bool:
    return {"M", "K"} <= {name.rstrip("_").upper() for name in names}


def collect(arrays: Mapping[str, object]) -> dict[str, object]:
    """The system's arrays under the paper's names. The others are named in a warning, and seldom loaded."""
    roles = _roles(arrays)
    _inferred_operators(arrays, roles)
    found: dict[str, object] = {}
    given_as: dict[str, str] = {}
    for name, role in roles.items():
        if role in found:
            other = ", or call a constant term f" if {name, given_as[role]} & {"c", "c_"} else ""
            raise InputError(f"{given_as[role]} and {name} both name {role}. Keep one of them{other}")
        found[role], given_as[role] = arrays[name], name
    if given_as.get("N") == "N_":
        found["N"] = _side_by_side(found["N"])
    if "A11" in found:
        refuse_other_time(arrays, found)
        if (updated := with_low_rank_term(arrays, found["A11"])) is not None:
            found["A11"] = updated
            roles |= {"U": "A11", "V": "A11"}
        unused = [name for name in arrays if name not in roles and _deserves_mention(name, arrays)]
        hints = [hint for name in unused if (hint := _hint(name, arrays, found))]
        if given_as.get("A12") == "G":
            mass = ", and M as the mass matrix E11" if given_as.get("E11") == "M" else ""
            warn(f"G is read as the gradient A12{mass}. If it is something else, remove it")
        warn_of_unused(unused, hints)
    else:
        refuse_second_order(list(arrays))
    return found


def refuse_second_order(names: Collection[str]) -> None:
    """Say what arrays without a state matrix are, if they have a stiffness matrix in its place."""
    if _has_mass_and_stiffness(names):
        raise InputError(
            "this is a second-order system, M x'' + D x' + K x = B u, and parqb reduces first-order ones. "
            "For the state (x, x'), give E = [I 0; 0 M], A = [0 I; −K −D], [0; B] as B and [C 0] as C"
        )


def warn_of_unused(names: Iterable[str], hints: Iterable[str] = ()) -> None:
    """One warning for all the arrays that are not part of the system."""
    if unused := [name for name in names if name not in _MESS_SETTINGS]:
        verb = "is" if len(unused) == 1 else "are"
        warn(". ".join([f"{listing(unused)} {verb} ignored, as no part of the system", *hints]))


def _roles(arrays: Mapping[str, object]) -> dict[str, str]:
    """The paper's name for each array that is used."""
    roles = {name: role for name in arrays if (role := paper_name(name)) and not is_absent(arrays[name])}
    for name in sorted(roles):  # G comes before g, since it may be the gradient that g belongs to.
        if _is_namesake(name, arrays[name], roles):
            del roles[name]
    if not any(role == "A11" and _is_scalar(arrays[name]) for name, role in roles.items()):
        # Beside a, b and c, a single number d is the feed-through.
        kept = "d" if "a" in roles else None
        roles = {
            name: role
            for name, role in roles.items()
            if name == kept or not _is_parameter(name, arrays[name])
        }
    if "G" in roles and "A12" not in roles.values() and not is_zero(as_matrix("G", arrays["G"])):
        roles["G"] = "A12"
        if "M" in arrays and "E11" not in roles.values():
            roles["M"] = "E11"
    unused = {name for name in roles if name.endswith("_") and name[:-1] in roles}
    if "haveE" in arrays and is_scalar_zero(arrays["haveE"]):
        unused.add("E_")
    if "A_" not in arrays:
        unused |= {name for name, role in roles.items() if role == "manifold_dim"}
    if "A_visc" not in roles.values():
        unused |= {name for name, role in roles.items() if role == "reynolds"}
    if {"M", "D", "K"} <= set(arrays):
        mass, damping = (getattr(arrays[name], "shape", None) for name in "MD")
        if mass == damping != (1, 1):
            unused.add("D")
    return {name: role for name, role in roles.items() if name not in unused}


def _is_namesake(name: str, value: object, roles: Mapping[str, str]) -> bool:
    """Whether a workspace has something else under this name: a transfer function, a figure, or gravity."""
    if isinstance(value, MatlabObject):
        return name in ("G", "g", "h", "n", "d") or _NO_MATRICES.fullmatch(value.class_name) is not None
    is_other = isinstance(value, Mapping | str) or _is_scalar(value)
    return (
        name in ("G", "g")
        and is_other
        and not {"A12", "A21"} & set(roles.values())
        and "G" not in set(roles) - {name}
    )


def _has_shape(value: object, rows: int, *widths: int) -> bool:
    return getattr(value, "shape", None) in [(rows, width) for width in widths]


def is_quadratic(value: object, n: int) -> bool:
    """Whether an array has a column for each product of two out of n unknowns, or for each distinct one."""
    return n > 1 and _has_shape(value, n, n * n, n * (n + 1) // 2)


def _unknowns(A: object) -> int:
    return len(A) if isinstance(A, list) else next(iter(getattr(A, "shape", ())), 1)


def _inferred_operators(arrays: Mapping[str, object], roles: dict[str, str]) -> None:
    """Correct `roles` for operator inference: F is its quadratic term, G the cubic and c the constant."""
    state = next((name for name, role in roles.items() if role == "A11"), None)
    if state is None or (n := _unknowns(arrays[state])) == 1:
        return
    if "F" in roles and is_quadratic(arrays["F"], n):
        roles["F"] = "F"
    for name in {"G", "G_"} & set(arrays):
        if _has_shape(arrays[name], n, n**3, n * (n + 1) * (n + 2) // 6):
            raise InputError(
                f"{name} has the shape of a cubic term, and parqb's equations are quadratic. Lift the "
                "system, with the squares as further unknowns"
            )
    outputs = [name for name, role in roles.items() if role == "C1"]
    is_nonlinear = bool({"H", "F"} & set(roles.values()))
    for name in outputs:
        shape = getattr(arrays[name], "shape", ())
        is_small = name in ("c", "c_") and state[0] == "A" and not {"b", "b_"} & set(roles)
        if shape not in ((n,), (n, 1), (1, n)) or "f" in roles.values():
            continue
        if is_small and len(outputs) > 1 and is_nonlinear:
            roles[name] = "f"
            warn(f"{name} is read as the constant term f. If it is something else, remove it")
        elif len(outputs) == 1 and (is_small or (roles.get("F") == "F" and shape == (n, 1))):
            warn(
                f"{name}, beside {state} and B, is read as the output matrix C. If it is the constant term, "
                "as in operator inference, call it f, and add a row of C for each output"
            )


def _side_by_side(N: Any) -> object:
    """M-M.E.S.S. also holds the bilinear terms as one matrix, [N1 … Nm]."""
    if len(getattr(N, "shape", ())) != 2 or N.dtype == object or N.shape[1] % N.shape[0]:
        return N
    n, columns = N.shape[0], to_csr(as_matrix("N_", N))
    return [columns[:, start : start + n] for start in range(0, N.shape[1], n)]


def is_absent(value: object) -> bool:
    """None, or MATLAB's []."""
    if isinstance(value, list | tuple):
        return not value
    return value is None or 0 in getattr(value, "shape", ())


def is_scalar_zero(value: object) -> bool:
    """Whether this is the single number 0, which stands for zeros of any shape."""
    return _is_scalar(value) and not np.any(value)  # type: ignore[call-overload]


def _is_scalar(value: object) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return value.size == 1 and value.dtype.kind in "biuf"
    return isinstance(value, int | float)


def _is_parameter(name: str, value: object) -> bool:
    """A saved workspace has sizes and steps called n, m, h or d: single numbers in lower case."""
    return re.fullmatch(r"[dhjmnq]|n_?[0-9]+|[abce]", name) is not None and _is_scalar(value)


def _deserves_mention(name: str, arrays: Mapping[str, object]) -> bool:
    """Not so empty arrays, sizes, and the frequency response and Gramians that SLICOT's files come with."""
    if name in _SLICOT_RESULTS and ("hsv" in arrays or "mag" in arrays):
        return False
    if name in ("n", "m", "p", "q"):
        return not _is_scalar(arrays[name])
    return not (paper_name(name) and is_absent(arrays[name]))


def _is_mass_matrix(name: str, value: object, n: int) -> bool:
    """Whether it is n × n and not the identity, with a positive diagonal that no coupling matches."""
    if n == 1 or not _has_shape(value, n, n):
        return False
    M = to_csr(as_matrix(name, value)).tocoo()
    diagonal, beside = M.diagonal(), M.row != M.col
    is_definite = (diagonal > 0).all() and (M.data**2 < diagonal[M.row] * diagonal[M.col])[beside].all()
    return bool(is_definite and (beside.any() or (diagonal != 1).any()))


def _hint(name: str, arrays: Mapping[str, object], found: Mapping[str, object]) -> str | None:
    """What an unused array may have been meant as. One that would change the equations is refused."""
    bare = bare_name(name)
    counts_from_zero = re.fullmatch("n0+", bare) is not None
    meant = None if paper_name(name) else _LOOKALIKES.get(bare) or paper_name(bare)
    if not (bare in _NOT_IN_THE_MODEL or counts_from_zero or (meant and meant not in found)):
        return None
    value = arrays[name]
    is_numeric = _is_scalar(value) or issparse(value) or isinstance(value, np.ndarray | list)
    if not is_numeric or is_absent(value) or _is_parameter(name, value):
        return None
    if bare in _NOT_IN_THE_MODEL:
        if not is_zero(as_matrix(name, value)):
            raise InputError(f"{name} is not zero, but {_NOT_IN_THE_MODEL[bare]}")
        return None
    if counts_from_zero:
        return "The bilinear matrices count from 1: name them N1 … Nm"
    if meant == "H" and ("H_value" in found or "F" in found):
        return None
    if meant == "H" and is_quadratic(value, _unknowns(found["A11"])):
        raise InputError(f"{name} has the shape of the quadratic term H. Call it H, or remove it")
    if meant == "E11" and _is_mass_matrix(name, value, _unknowns(found["A11"])):
        raise InputError(
            f"{name} looks like a mass matrix, and there is no E. Call it E, or if it is something else, "
            "remove it or add the identity as E"
        )
    return f"If {name} is the missing {meant}, rename it"


def warn(message: str) -> None:
    """Tell the user how the arrays were read."""
    warnings.warn(message, ParqbWarning, stacklevel=2)
