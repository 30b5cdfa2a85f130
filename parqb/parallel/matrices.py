"""Real matrices in PETSc, whichever scalar type it was built with."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_matrix

from parqb.errors import InputError
from parqb.kernels import loading
from parqb.parallel.layout import Layout
from parqb.parallel.real_rows import REPAYING_ENTRIES, RealRows, is_large
from parqb.parallel.runtime import COMPLEX, MPI, Comm, Mat, PETSc, destroy

_LARGEST_INDEX = np.iinfo(PETSc.IntType).max
_COPY = "real_rows"
_BLOCK_FROM_COLUMNS = 16
"""Below this, a block product's set-up eats its gain. With the transpose it gains nothing at any width."""


def aij(comm: Comm, rows: csr_matrix, local_columns: int) -> Mat:
    """The PETSc matrix made of each rank's `rows`, whose column indices are global."""
    rows.sum_duplicates()
    if comm.allreduce(max(rows.nnz, rows.shape[1]), op=MPI.MAX) > _LARGEST_INDEX:
        raise InputError(
            "a rank's part of a matrix is too large for this PETSc's 32-bit indices. Use more ranks, "
            "fewer `groups`, or a PETSc configured --with-64-bit-indices"
        )
    arrays = (
        rows.indptr.astype(PETSc.IntType, copy=False),
        rows.indices.astype(PETSc.IntType, copy=False),
        rows.data.astype(PETSc.ScalarType, copy=False),
    )
    sizes = ((rows.shape[0], None), (local_columns, rows.shape[1]))
    return PETSc.Mat().createAIJ(sizes, csr=arrays, comm=comm)


def to_petsc(rows: csr_matrix, columns: Layout) -> Mat:
    """Like `aij`, with the columns distributed as `columns` says."""
    return aij(columns.comm, rows, columns.local_size)


def to_rows(matrix: Mat) -> csr_matrix:
    """A copy of this rank's rows of a real matrix."""
    pointers, columns, values = matrix.getValuesCSR()
    shape = (matrix.getLocalSize()[0], matrix.getSize()[1])
    return csr_matrix((np.ascontiguousarray(values.real), columns, pointers), shape=shape)


def diagonal(matrix: Mat) -> np.ndarray:
    """This rank's part of a real matrix's diagonal."""
    vector = matrix.getDiagonal()
    values = vector.array_r.real.copy()
    destroy(vector)
    return values


def transposed(matrix: Mat) -> Mat:
    """A new matrix, which the caller destroys."""
    # Without a target, petsc4py transposes in place.
    return matrix.transpose(PETSc.Mat())


def nonzeros(matrix: Mat) -> int:
    """The stored entries on all ranks."""
    return int(matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"])


def speed_up(matrix: Mat, comm: Comm, large: bool = False) -> bool:
    """Give a real matrix the copy that makes `multiply` faster, if it or the work is `large`. Collective.

    The copy goes when the matrix is destroyed. Call this again whenever the entries have changed.
    """
    if _real_rows(matrix) is None:
        drop_copy(matrix)
        entries = nonzeros(matrix)
        repays = large or entries >= REPAYING_ENTRIES
        kernels = loading.load("sparse", comm, large or is_large(entries, comm.size), repays)
        if kernels is None:
            return False
        copy = RealRows(to_rows(matrix), Layout(comm, matrix.getLocalSize()[1]), kernels)
        matrix.setAttr(_COPY, (matrix.stateGet(), copy))
    return True


def drop_copy(matrix: Mat) -> None:
    """Call this before a change of pattern, in which PETSc would lose the copy without freeing it."""
    matrix.setAttr(_COPY, None)


def _real_rows(matrix: Mat) -> RealRows | None:
    state, copy = matrix.getAttr(_COPY) or (None, None)
    return copy if copy is not None and state == matrix.stateGet() else None


def pack(block: np.ndarray) -> np.ndarray:
    """Pairs of real columns as complex ones: a real operator then treats two for the price of one."""
    if block.shape[1] % 2:
        block = np.column_stack([block, np.zeros(len(block))])
    return np.ascontiguousarray(block, np.float64).view(np.complex128)


def unpack(block: np.ndarray, columns: int | None = None) -> np.ndarray:
    """Each complex column as its real and its imaginary part."""
    return np.ascontiguousarray(block, np.complex128).view(np.float64)[:, :columns]


def _by_real_columns(
    action: Callable[[np.ndarray, bool], np.ndarray], x: np.ndarray, transpose: bool
) -> np.ndarray:
    """A product of `RealRows`, for a block that may be complex in double precision."""
    if x.dtype == np.complex64:
        return action(x, transpose)
    if np.iscomplexobj(x):
        return pack(action(unpack(x), transpose))
    return action(np.asarray(x, np.float64), transpose)


def real_span(block: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Real columns that span solutions at these shifts, and their conjugates."""
    return np.hstack([block.real, block.imag[:, shifts.imag != 0]])


def _on_every_rank(matrix: Mat) -> bool:
    """Whether each has rows and columns. A block product crashes on a rank that has none."""
    return all(
        np.diff(cuts).all() for cuts in (matrix.getOwnershipRanges(), matrix.getOwnershipRangesColumn())
    )


def _block_product(matrix: Mat, block: np.ndarray) -> np.ndarray:
    """PETSc reads the matrix once for every four columns, and sends all their ghost rows in one message."""
    sizes = ((len(block), matrix.getSize()[1]), (None, block.shape[1]))
    given = PETSc.Mat().createDense(sizes, comm=matrix.comm)
    given.setUp()
    given.assemble()
    given.getDenseArray()[:] = block
    product = matrix.matMult(given)
    given.destroy()
    result = product.getDenseArray().copy()
    product.destroy()
    return result


def multiply(matrix: Mat, block: np.ndarray, *, transpose: bool = False) -> np.ndarray:
    """A real matrix, or its transpose, times a distributed block or vector, real or complex. Collective.

    Parameters
    ----------
    matrix : Mat
    block : ndarray
        This rank's rows.
    transpose : bool

    Returns
    -------
    ndarray
        This rank's rows of the product, which is real if `block` is.
    """
    if block.ndim == 1:
        return multiply(matrix, block[:, None], transpose=transpose)[:, 0]
    if (copy := _real_rows(matrix)) is not None:
        return _by_real_columns(copy.product, block, transpose)
    if COMPLEX and not np.iscomplexobj(block):
        return unpack(multiply(matrix, pack(block), transpose=transpose), block.shape[1])
    if not COMPLEX and np.iscomplexobj(block):
        return pack(multiply(matrix, unpack(block), transpose=transpose))
    if not transpose and block.shape[1] >= _BLOCK_FROM_COLUMNS and _on_every_rank(matrix):
        return _block_product(matrix, block)
    source, target = matrix.createVecs()
    product = matrix.mult
    if transpose:
        source, target, product = target, source, matrix.multTranspose
    columns = np.empty((block.shape[1], target.getLocalSize()), PETSc.ScalarType)
    for column, result in zip(block.T, columns, strict=True):
        source.array[:] = column
        product(source, target)
        result[:] = target.array_r
    destroy(source, target)
    return columns.T
