"""Named arrays that load on first use, so that the rest of a file costs nothing and cannot fail."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import h5py
import numpy as np
from scipy.sparse import coo_matrix

from parqb.errors import InputError
from parqb.io.layouts.coerce import as_numbers, check_compressed
from parqb.io.layouts.limits import check_fits
from parqb.matfile import DECODING_ERRORS

# Deflate shrinks nothing by more than 1032 to 1.
_BEST_COMPRESSION = 1100
_ALWAYS_AFFORDABLE_BYTES = 2**26


def damaged(what: str, reason: object) -> InputError:
    """The error for bytes that are not what their format demands."""
    return InputError(f"{what} is truncated or damaged ({reason}). Copy or export it again")


@contextmanager
def decoding(what: str) -> Iterator[None]:
    """Report a decoder's failure as bad input."""
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{what} cannot be read: permission denied. Change its permissions") from error
    except MemoryError as error:
        raise InputError(f"{what} does not fit in memory. Store large matrices as sparse") from error
    except DECODING_ERRORS as error:
        raise damaged(what, str(error)[:200] or type(error).__name__) from error


def check_claim(name: str, claimed_bytes: int, stored_bytes: int) -> None:
    """Refuse a size that the stored bytes could not expand to, or that the machine could not hold."""
    if claimed_bytes > _ALWAYS_AFFORDABLE_BYTES + _BEST_COMPRESSION * stored_bytes:
        raise damaged(name, f"it claims {claimed_bytes:,} bytes but stores {stored_bytes:,}")
    check_fits(name, claimed_bytes, "Store large matrices as sparse, and H as triplets")


def read_dataset(name: str, dataset: h5py.Dataset) -> np.ndarray:
    """An HDF5 dataset, unless it claims more than the file can hold."""
    if not isinstance(dataset, h5py.Dataset):
        raise damaged(name, "it is not a dataset")
    if dataset.shape is None:
        return np.empty(0)
    stored = min(dataset.id.get_storage_size(), dataset.file.id.get_filesize())
    check_claim(name, math.prod(dataset.shape) * dataset.dtype.itemsize, stored)
    array = np.asarray(dataset[()])
    if array.dtype.names == ("real", "imag"):
        values = array["real"].astype(complex)
        values.imag = array["imag"]
        return values
    return array


def from_compressed(
    name: str, values: np.ndarray, indices: np.ndarray, pointers: np.ndarray, width: int
) -> coo_matrix:
    """The matrix with these compressed rows. For compressed columns, transpose the result."""
    check_compressed(name, pointers, indices, values.size, width)
    count = int(pointers[-1])
    # H's column pointers number n_v², so only those of filled columns are copied.
    filled = np.flatnonzero(pointers[1:] != pointers[:-1])
    rows = np.repeat(filled, (pointers[filled + 1] - pointers[filled]).astype(np.int64))
    numbers = as_numbers(name, values[:count]).astype(np.float64)
    return coo_matrix((numbers, (rows, indices[:count].astype(np.int64))), shape=(pointers.size - 1, width))


class Archive(Mapping[str, object]):
    """Values are arrays, sparse matrices, tuples (cell arrays) or archives (structs and groups)."""

    def __init__(self) -> None:
        self._loaders: dict[str, Callable[[], object]] = {}
        self._loaded: dict[str, object] = {}
        self.groups: list[str] = []
        self.unlisted: set[str] = set()
        """Names that can be read but are left out of the listing, as the parts of another array are."""

    def add(self, name: str, loader: Callable[[], object], *, is_group: bool = False) -> None:
        def refuse_twin() -> object:
            raise InputError(f"{name} is stored twice. Keep one of them")

        self._loaders[name] = refuse_twin if name in self._loaders else loader
        if is_group:
            self.groups.append(name)

    def __getitem__(self, name: str) -> object:
        if name not in self._loaded:
            loader = self._loaders[name]
            with decoding(name):
                self._loaded[name] = loader()
        return self._loaded[name]

    def __contains__(self, name: object) -> bool:
        return name in self._loaders

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._loaders if name not in self.unlisted)

    def __len__(self) -> int:
        return len(self._loaders) - len(self.unlisted)
