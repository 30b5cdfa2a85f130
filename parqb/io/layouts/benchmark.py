"""The Navier–Stokes benchmark files of Behr, Benner and Heiland (arXiv:1707.08711).

    M v' + (A/Re + L1 + L2) v + H (v ⊗ v) − Jᵀ p = B u + fv + fv_diff/Re + fv_conv
    J v = fp + fp_div

The text inside those files gives fp_div the other sign; their stored Stokes solution satisfies this one.
"""

import math
from collections.abc import Mapping
from numbers import Real

import numpy as np
from scipy.sparse import block_diag, csr_matrix

from parqb.errors import InputError
from parqb.io.layouts.coerce import as_finite, as_indices, as_matrix, as_vector, shaped, to_csr, to_dense
from parqb.io.layouts.names import listing, paper_name
from parqb.io.layouts.normalise import square_matrix

_TELLING_NAMES = {"l1", "l2", "fv_diff", "fv_conv", "fp_div", "arob"}


def is_benchmark_layout(arrays: Mapping[str, object]) -> bool:
    names = {name.lower() for name in arrays}
    uses_paper_names = any(paper_name(name) in ("E11", "A12") for name in names) or "a11" in names
    return len(names & _TELLING_NAMES) >= 2 and not names.isdisjoint({"m", "j"}) and not uses_paper_names


def to_paper_names(
    arrays: Mapping[str, object],
    *,
    reynolds: float | None,
    pressure_outputs: bool,
    robin_penalty: float | None,
) -> dict[str, object]:
    """The arrays of the same system at the given Reynolds number, as `normalise` takes them."""
    if reynolds is None:
        raise InputError(
            "this file has the benchmark layout, which leaves the Reynolds number open. Give `reynolds`"
        )
    _check_positive("`reynolds`", reynolds)
    file = _Layout(arrays)
    n_v = file.n_v
    J = file.matrix("J", None, n_v)
    n_p = J.shape[0]
    stiffness = (
        file.matrix("A", n_v, n_v) / reynolds + file.matrix("L1", n_v, n_v) + file.matrix("L2", n_v, n_v)
    )
    if file.has("Arob") or file.has("Brob"):
        if robin_penalty is None:
            raise InputError(
                "this file controls the boundary through Arob and Brob. Give their penalty α with "
                "`robin_penalty`; the smaller it is, the closer the boundary follows the input"
            )
        _check_positive("`robin_penalty`", robin_penalty)
        stiffness = stiffness + file.matrix("Arob", n_v, n_v) / robin_penalty
        B1 = file.matrix("Brob", n_v, None) / robin_penalty
    elif robin_penalty is not None:
        raise InputError(
            "`robin_penalty` is for files with Arob and Brob, and this has neither. Leave it out"
        )
    else:
        B1 = file.matrix("B", n_v, None)
    C1, C2 = file.matrix("Cv", None, n_v), None
    if pressure_outputs:
        C = block_diag((C1, file.matrix("Cp", None, n_p)), format="csr")
        C1, C2 = C[:, :n_v], C[:, n_v:]
    return {
        "E11": file.M,
        "A11": -stiffness,
        "A12": J.T,
        "A21": J,
        "H": -shaped("H", as_matrix("H", file["H"]), n_v, n_v * n_v, "n_v × n_v²"),
        "B1": B1,
        "C1": C1,
        "C2": C2,
        "f": file.vector("fv", n_v) + file.vector("fv_diff", n_v) / reynolds + file.vector("fv_conv", n_v),
        "g": -(file.vector("fp", n_p) + file.vector("fp_div", n_p)),
        **_geometry(file),
    }


def _check_positive(flag: str, value: object) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{flag} is {value}. Give a positive, finite number")


class _Layout:
    """The file's arrays in any letter case, checked under the names that the file gives them."""

    def __init__(self, arrays: Mapping[str, object]) -> None:
        self._arrays = arrays
        self.M = square_matrix("M", self["M"])
        self.n_v = self.M.shape[0]

    def has(self, name: str) -> bool:
        return any(key.lower() == name.lower() for key in self._arrays)

    def __getitem__(self, name: str) -> object:
        keys = (
            [name] if name in self._arrays else [key for key in self._arrays if key.lower() == name.lower()]
        )
        if not keys:
            raise InputError(
                f"{name} is missing from this file of the benchmark layout. Add it, if only as zeros"
            )
        if len(keys) > 1:
            raise InputError(f"{listing(keys)} all name {name}. Keep one of them")
        return self._arrays[keys[0]]

    def matrix(self, name: str, rows: int | None, columns: int | None) -> csr_matrix:
        matrix = shaped(name, as_matrix(name, self[name]), rows, columns, "to fit M and J")
        if matrix.shape[0] > self.n_v:
            raise InputError(f"{name} has {matrix.shape[0]} rows, more than M. Check its shape")
        return to_csr(matrix)

    def vector(self, name: str, length: int) -> np.ndarray:
        return as_vector(name, self[name], length, "to fit M and J")


def _geometry(file: _Layout) -> dict[str, object]:
    if not all(file.has(name) for name in ("coors", "xinds", "yinds")):
        return {}
    points = to_dense("coors", shaped("coors", as_finite("coors", file["coors"]), None, 2, "x and y"))
    x, y = (as_indices(name, file[name]).ravel() for name in ("xinds", "yinds"))
    if not (
        len(x) == len(y) == len(points) and np.array_equal(np.sort(np.append(x, y)), np.arange(file.n_v))
    ):
        raise InputError(
            "xinds and yinds must name each velocity unknown once, from 0, and each have an entry for each "
            "row of coors. Correct them, or remove coors"
        )
    coordinates, components = np.empty((file.n_v, 2)), np.zeros(file.n_v, int)
    coordinates[x] = coordinates[y] = points
    components[y] = 1
    return {"coordinates": coordinates, "components": components}
