"""Writers of system files as other programs make them. Each takes a path and named arrays."""

import gzip
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import scipy.io
from scipy import sparse


def write_matlab5(path: Path, arrays: dict, compress: bool = False) -> None:
    with path.open("wb") as file:
        scipy.io.savemat(file, arrays, do_compression=compress)


def write_matlab4(path: Path, arrays: dict) -> None:
    with path.open("wb") as file:
        scipy.io.savemat(file, arrays, format="4")


def write_octave(path: Path, arrays: dict) -> None:
    with h5py.File(path, "w") as file:
        _store_octave(file, arrays)


def _store_octave(parent: h5py.Group, variables: dict) -> None:
    for name, value in variables.items():
        node = parent.create_group(name)
        node.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
        if isinstance(value, dict):
            kind = "scalar struct"
            _store_octave(node.create_group("value"), value)
        elif sparse.issparse(value):
            kind, columns = "sparse matrix", value.tocsc()
            parts = {"cidx": columns.indptr, "ridx": columns.indices, "data": columns.data}
            node.create_group("value").update({part: array[:, None] for part, array in parts.items()})
            node["value"].update(nr=value.shape[0], nc=value.shape[1], nz=value.nnz)
        elif value.dtype == object:
            kind, node["value/dims"] = "cell", [1, len(value)]
            _store_octave(node["value"], {f"_{k}": cell for k, cell in enumerate(value)})
        elif value.size == 0:
            kind, node["value"], node.attrs["OCTAVE_EMPTY_MATRIX"] = "matrix", [0, 0], np.uint8(1)
        else:
            kind, node["value"] = "matrix", np.atleast_2d(value).T
        node["type"] = np.bytes_(kind)


def write_matlab73(path: Path, arrays: dict) -> None:
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            _store_matlab73(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def _store_matlab73(parent: h5py.Group, name: str, value: object) -> h5py.HLObject:
    matlab_class = "double"
    if isinstance(value, dict):
        node, matlab_class = parent.create_group(name), "struct"
        for field, item in value.items():
            _store_matlab73(node, field, item)
    elif sparse.issparse(value):
        node, columns = parent.create_group(name), value.tocsc()
        node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        node["jc"] = columns.indptr.astype(np.uint64)
        if columns.nnz:
            node["data"], node["ir"] = columns.data, columns.indices.astype(np.uint64)
    elif value.dtype == object:
        store = parent.file.require_group("#refs#")
        cells = [[_store_matlab73(store, str(len(store)), item).ref] for item in value]
        node, matlab_class = parent.create_dataset(name, data=cells, dtype=h5py.ref_dtype), "cell"
    elif value.size == 0:
        node = parent.create_dataset(name, data=np.uint64([0, 0]))
        node.attrs["MATLAB_empty"] = np.uint8(1)
    else:
        node = parent.create_dataset(name, data=np.atleast_2d(value).T)
    node.attrs["MATLAB_class"] = np.bytes_(matlab_class)
    return node


def in_parts(arrays: dict, layout: str, joint: str = "_") -> dict:
    flat = {}
    for name, value in arrays.items():
        if not sparse.issparse(value):
            flat[name] = value
            continue
        parts = ("row", "col") if layout == "coo" else ("indices", "indptr")
        matrix = value.asformat(layout)
        flat |= {name + joint + part: getattr(matrix, part) for part in ("data", "shape", *parts)}
        flat[name + joint + "format"] = layout.encode()
    return flat


def write_npz(path: Path, arrays: dict, layout: str = "csr") -> None:
    with path.open("wb") as file:
        np.savez_compressed(file, **in_parts(arrays, layout))


def write_hdf5(path: Path, arrays: dict, joint: str = "/") -> None:
    with h5py.File(path, "w") as file:
        file.update(in_parts(arrays, "csc", joint))


def write_matrix_market(folder: Path, arrays: dict, compress: bool = False) -> None:
    folder.mkdir(exist_ok=True)
    for name, value in arrays.items():
        path = folder / f"{name}.mtx"
        scipy.io.mmwrite(str(path), value[:, None] if value.ndim == 1 else value)
        if compress:
            path.with_suffix(".mtx.gz").write_bytes(gzip.compress(path.read_bytes()))
            path.unlink()


def write_petsc(folder: Path, arrays: dict, index: str = ">i4", scalar: str = ">f8") -> None:
    folder.mkdir(exist_ok=True)
    for name, value in arrays.items():
        if sparse.issparse(value):
            header = [1211216, *value.shape, value.nnz, *np.diff(value.indptr), *value.indices]
            value = value.data
        else:
            header = [1211214, value.size] if value.ndim == 1 else [1211216, *value.shape, -1]
        (folder / f"{name}.bin").write_bytes(
            np.array(header, index).tobytes() + value.astype(scalar).tobytes()
        )
        (folder / f"{name}.bin.info").write_text("-matload_block_size 1\n")


def write_numpy_folder(folder: Path, arrays: dict) -> None:
    folder.mkdir(exist_ok=True)
    for name, value in arrays.items():
        (sparse.save_npz if sparse.issparse(value) else np.save)(folder / name, value)


WRITERS = {
    "matlab5": write_matlab5,
    "matlab5 compressed": partial(write_matlab5, compress=True),
    "matlab4": write_matlab4,
    "matlab73": write_matlab73,
    "octave": write_octave,
    "npz csr": write_npz,
    "npz csc": partial(write_npz, layout="csc"),
    "npz coo": partial(write_npz, layout="coo"),
    "hdf5 groups": write_hdf5,
    "hdf5 flat": partial(write_hdf5, joint="_"),
    "matrix market": write_matrix_market,
    "matrix market gzipped": partial(write_matrix_market, compress=True),
    "petsc": write_petsc,
    "petsc 64-bit complex": partial(write_petsc, index=">i8", scalar=">c16"),
    "numpy folder": write_numpy_folder,
}
