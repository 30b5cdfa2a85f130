"""Adding cell matrices and vectors into a rank's own rows."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import coo_matrix, csr_matrix

_CELLS_AT_ONCE = 16_384
_ROUNDING = 1e-12


def _own(numbers: np.ndarray, rows: range) -> np.ndarray:
    return (numbers >= rows.start) & (numbers < rows.stop)


def add_vectors(numbers: np.ndarray, values: np.ndarray, rows: range) -> np.ndarray:
    """Rows `rows` of the sum of the cells' vectors."""
    own = _own(numbers, rows)
    return np.bincount(numbers[own] - rows.start, values[own], len(rows)).astype(float)


def add_matrices(
    row_numbers: np.ndarray,
    column_numbers: np.ndarray,
    values: Callable[[slice], np.ndarray],
    rows: range,
    columns: int,
) -> csr_matrix:
    """Rows `rows` of the sum of the cells' matrices, without negative numbers and rounding noise.

    `values` gives the matrices of some cells, so that those of all cells are never held at once.
    """
    shape = (len(rows), columns)
    parts, largest = [coo_matrix(shape)], 0.0
    for start in range(0, len(row_numbers), _CELLS_AT_ONCE):
        cells = slice(start, start + _CELLS_AT_ONCE)
        i, j = np.broadcast_arrays(row_numbers[cells, :, None], column_numbers[cells, None, :])
        entries, kept = values(cells).reshape(i.shape), _own(i, rows) & (j >= 0)
        largest = max(largest, float(np.abs(entries).max()))
        parts.append(csr_matrix((entries[kept], (i[kept] - rows.start, j[kept])), shape=shape).tocoo())
    data, i, j = (np.concatenate([getattr(part, name) for part in parts]) for name in ("data", "row", "col"))
    matrix = csr_matrix((data, (i, j)), shape=shape)
    matrix.data[abs(matrix.data) < _ROUNDING * largest] = 0
    matrix.eliminate_zeros()
    return matrix


def for_each_component(scalar: csr_matrix, dimension: int) -> csr_matrix:
    """scalar ⊗ I, without the triplets that SciPy's `kron` would form."""
    matrix = scalar[np.repeat(np.arange(scalar.shape[0]), dimension)]
    columns = dimension * scalar.shape[1]
    index_type = matrix.indices.dtype if columns < 2**31 else np.int64
    component = np.tile(np.arange(dimension, dtype=index_type), scalar.shape[0])
    indices = np.repeat(component, np.diff(matrix.indptr))
    indices += dimension * matrix.indices.astype(index_type, copy=False)
    return csr_matrix((matrix.data, indices, matrix.indptr), shape=(matrix.shape[0], columns))
