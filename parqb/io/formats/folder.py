"""A folder with one file for each array, named after it: A11.mtx, H.mtx.gz, B1.bin, C1.npy."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from parqb.errors import InputError
from parqb.io.formats.archive import Archive, decoding
from parqb.io.formats.detect import Format, detect_format
from parqb.io.formats.matrix_market import read_matrix_market
from parqb.io.formats.npz import read_npy, read_sparse_npz
from parqb.io.formats.petsc_binary import read_petsc_binary

READERS: dict[Format, Callable[[Path], object]] = {
    Format.MATRIX_MARKET: read_matrix_market,
    Format.PETSC: read_petsc_binary,
    Format.NPY: read_npy,
    Format.NPZ: read_sparse_npz,
}
# A file with such a suffix is meant as an array, so one that cannot be read is an error, not an absent term.
_DATA_SUFFIXES = {"", ".mtx", ".mm", ".gz", ".bz2", ".xz", ".bin", ".dat", ".petsc", ".npy", ".npz"}
_DATA_SUFFIXES |= {".txt", ".csv", ".mat", ".h5"}


@contextmanager
def open_folder(folder: Path) -> Iterator[Archive]:
    files: dict[str, list[Path]] = {}
    for path in sorted(folder.iterdir()):
        if not path.name.startswith(".") and not path.is_dir():
            files.setdefault(path.name.partition(".")[0], []).append(path)
    archive = Archive()
    for name, paths in files.items():
        archive.add(name, partial(_read_array, paths))
    yield archive


def _read_array(paths: list[Path]) -> object:
    """The array in whichever of these files of one name holds it. Scripts, plots and .info files do not."""
    formats = {path: detect_format(path) if path.is_file() else Format.EMPTY for path in paths}
    readable = [path for path in paths if formats[path] in READERS]
    if len(readable) > 1:
        raise InputError(f"{readable[0].name} and {readable[1].name} name the same array. Keep one of them")
    if readable:
        with decoding(readable[0].name):
            return READERS[formats[readable[0]]](readable[0])
    for path in paths:
        if path.suffix.lower() in _DATA_SUFFIXES:
            raise InputError(
                f"{path.name} is {formats[path].value}. Write it as Matrix Market (with its %%MatrixMarket "
                "line), PETSc binary or .npy, or move it out of the folder"
            )
    return None
