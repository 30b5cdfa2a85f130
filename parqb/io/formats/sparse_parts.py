"""Sparse matrices stored as their dense parts, in formats that have no sparse type.

The parts have SciPy's names: data, indices, indptr and shape, or data, row, col and shape.
"""

import warnings
from collections.abc import Mapping
from functools import partial

import numpy as np
from scipy.sparse import coo_matrix

from parqb.errors import InputError, ParqbWarning
from parqb.io.formats.archive import Archive, from_compressed
from parqb.io.layouts.coerce import as_indices, as_numbers

_PARTS = {part: part for part in ("data", "indices", "indptr", "row", "col", "shape", "format")}
_PARTS |= {"rows": "row", "cols": "col"}
_STRUCTURE = {"indices", "indptr", "row", "col"}


def holds_sparse_parts(names: Mapping[str, object]) -> bool:
    """Whether the names are those of the parts of one sparse matrix."""
    return "data" in names and not _STRUCTURE.isdisjoint(names)


def join_sparse_parts(archive: Archive) -> Archive:
    """Put the matrix NAME in place of NAME_data, NAME_indices and so on."""
    matrices: dict[str, Archive] = {}
    keys: dict[str, list[str]] = {}
    for key in archive:
        name, _, suffix = key.replace(".", "_").replace("/", "_").rpartition("_")
        if name and suffix.lower() in _PARTS:
            keys.setdefault(name, []).append(key)
            matrices.setdefault(name, Archive()).add(
                _PARTS[suffix.lower()], partial(archive.__getitem__, key)
            )
    for name, parts in matrices.items():
        if not _STRUCTURE.isdisjoint(parts) or ("data" in parts and name not in archive):
            archive.add(name, partial(from_parts, name, parts))
            archive.unlisted.update(keys[name])
    return archive


def from_parts(name: str, parts: Mapping[str, object]) -> coo_matrix:
    """The checked matrix with these CSR, CSC or COO parts."""
    is_compressed = "indptr" in parts or "indices" in parts
    needed = ("data", "indices", "indptr", "shape") if is_compressed else ("data", "row", "col", "shape")
    if missing := [part for part in needed if part not in parts]:
        raise InputError(f"the sparse matrix {name} lacks {name}_{missing[0]}. Store {', '.join(needed)}")
    values = as_numbers(f"{name}_data", parts["data"]).astype(np.float64).ravel()
    first, second, sizes = (as_indices(f"{name}_{part}", parts[part]).ravel() for part in needed[1:])
    if sizes.size != 2 or sizes.min() < 0:
        raise InputError(f"{name}_shape is {sizes[:4]}. Give the numbers of rows and of columns")
    shape = (int(sizes[0]), int(sizes[1]))
    if is_compressed:
        return _compressed(name, values, first, second, shape, parts.get("format"))
    if not values.size == first.size == second.size:
        raise InputError(f"{name}_row, {name}_col and {name}_data differ in length. Export {name} again")
    if values.size and (
        min(first.min(), second.min()) < 0 or first.max() >= shape[0] or second.max() >= shape[1]
    ):
        raise InputError(f"{name}_row or {name}_col lies outside {shape[0]} × {shape[1]}. Count them from 0")
    return coo_matrix((values, (first, second)), shape=shape)


def _compressed(
    name: str,
    values: np.ndarray,
    indices: np.ndarray,
    pointers: np.ndarray,
    shape: tuple[int, int],
    stated_format: object,
) -> coo_matrix:
    layouts = [
        layout for layout, length in zip(("csr", "csc"), shape, strict=True) if pointers.size == length + 1
    ]
    if stated_format is not None:
        stated = np.asarray(stated_format).item()
        stated = (stated.decode() if isinstance(stated, bytes) else str(stated)).lower()
        layouts = [layout for layout in layouts if stated.startswith(layout)]
    if not layouts:
        raise InputError(
            f"{name}_indptr has {pointers.size} entries, which does not fit {name}_shape or {name}_format. "
            "Store the parts of a CSR or CSC matrix"
        )
    if layouts == ["csc"]:
        return from_compressed(name, values, indices, pointers, shape[0]).T
    matrix = from_compressed(name, values, indices, pointers, shape[1])
    if len(layouts) == 2 and matrix.nnz and abs(matrix - matrix.T).max() > 1e-14 * np.abs(values).max():
        warnings.warn(
            f"{name} is read as CSR; the parts of a CSC matrix would give its transpose. "
            f"Store {name}_format = 'csr' or 'csc' to say which it is",
            ParqbWarning,
            stacklevel=2,
        )
    return matrix
