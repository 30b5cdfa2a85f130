"""Plain HDF5: a dataset for each dense array, and a group of parts for each sparse matrix."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py

from parqb.attributes import text_attribute
from parqb.errors import InputError
from parqb.hdf5 import open_unlocked
from parqb.io.formats.archive import Archive, read_dataset
from parqb.io.formats.octave import is_octave_variable, octave_variables
from parqb.io.formats.sparse_parts import from_parts, holds_sparse_parts, join_sparse_parts

# Where h5sparse and AnnData keep these parts.
_PARTS_IN_ATTRIBUTES = {
    "shape": ("shape", "h5sparse_shape"),
    "format": ("format", "h5sparse_format", "encoding-type"),
}


@contextmanager
def open_hdf5(path: Path) -> Iterator[Archive]:
    """The file's arrays, each read on first use. Octave's layout is recognised."""
    with open_unlocked(path) as file:
        own_format = text_attribute(file, "format")
        if own_format == "parqb-system":
            raise InputError("this is parqb's own system file. Read it with parqb.load_system")
        if own_format.startswith("parqb-"):
            raise InputError(f"this is a {own_format} file, not a system. Name the file with the matrices")
        is_from_octave = any(map(is_octave_variable, file.values()))
        yield octave_variables(file) if is_from_octave else join_sparse_parts(members(file, _read_node))


def members(group: h5py.Group, read: Callable[[str, Any], object]) -> Archive:
    """A group's members, each given to `read` on first use."""

    def load(name: str) -> object:
        return read(name, group[name])

    archive = Archive()
    for name in group:
        # MATLAB keeps the contents of cell arrays under #refs#.
        if isinstance(name, str) and not name.startswith("#"):
            node = group.get(name)
            is_matrix = isinstance(node, h5py.Group) and ("jc" in node or holds_sparse_parts(node))
            archive.add(name, partial(load, name), is_group=isinstance(node, h5py.Group) and not is_matrix)
    return archive


def _read_node(name: str, node: Any) -> object:
    if not isinstance(node, h5py.Group):
        return read_dataset(name, node)
    parts = members(node, _read_node)
    if not holds_sparse_parts(parts):
        return join_sparse_parts(parts)
    for part, spellings in _PARTS_IN_ATTRIBUTES.items():
        for spelling in spellings:
            if spelling in node.attrs and part not in parts:
                parts.add(part, partial(node.attrs.get, spelling))
    return from_parts(name, parts)
