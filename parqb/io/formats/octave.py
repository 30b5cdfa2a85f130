"""Octave's save -hdf5: a group for each variable, with its `type` and its `value`, and the axes reversed."""

from functools import partial
from typing import Any

import numpy as np

from parqb.io.formats.archive import Archive, from_compressed, read_dataset

_STRUCTS = ("scalar struct", "struct")


def is_octave_variable(node: Any) -> bool:
    """Whether Octave wrote this member of an HDF5 file."""
    return node is not None and "OCTAVE_NEW_FORMAT" in node.attrs


def octave_variables(group: Any) -> Archive:
    """The variables of a file, or the fields of a struct."""
    archive = Archive()
    for name, node in group.items():
        if is_octave_variable(node):
            archive.add(name, partial(_read_variable, name, node), is_group=_type(node) in _STRUCTS)
    return archive


def _type(node: Any) -> str:
    return bytes(read_dataset("type", node["type"]).item()).rstrip(b"\0").decode()


def _read_variable(name: str, node: Any) -> object:
    kind, value = _type(node), node["value"]
    if "OCTAVE_EMPTY_MATRIX" in node.attrs or "OCTAVE_EMPTY_MATRIX" in value.attrs:
        return None
    if kind in _STRUCTS:
        return octave_variables(value)
    if kind == "cell":
        cells = octave_variables(value)
        return tuple(cells[key] for key in sorted(cells, key=lambda key: int(key.lstrip("_"))))
    if kind.startswith("sparse"):
        data, indices, pointers, rows = (
            read_dataset(name, value[part]).ravel() for part in ("data", "ridx", "cidx", "nr")
        )
        return from_compressed(name, data, indices, pointers, rows.item()).T
    array = read_dataset(name, value)
    return array.astype(np.uint8).tobytes().decode("latin-1") if kind.endswith("string") else array.T
