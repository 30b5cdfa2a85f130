"""The memory that the fieldsplit solver is expected to take."""

from parqb.kernels import loading
from parqb.parallel.matrices import nonzeros
from parqb.parallel.real_rows import COPY_ENTRY_BYTES, is_large
from parqb.parallel.runtime import COMPLEX, PETSc
from parqb.solvers.fieldsplit.batch import BYTES_AN_ENTRY, WIDEST
from parqb.solvers.fieldsplit.maps import petsc_is_tuned
from parqb.solvers.fieldsplit.preconditioners import PRECONDITIONERS, SHORT_ROW
from parqb.solvers.pencil import Pencil


def expected_bytes(pencil: Pencil, planar: bool) -> tuple[int, int, int, int]:
    """What all shifts share, each complex shift, its ranks' overlaps, and what transposed solves add.

    Collective. The pencil itself is not counted, nor are the stronger preconditioners of a retry.
    """
    n_v, n_p = pencil.velocity.size, pencil.pressure.size
    mass, stiffness = nonzeros(pencil.E), 0 if pencil.A is None else nonzeros(pencil.A)
    thins = stiffness > SHORT_ROW * n_v and stiffness < 4 * mass
    kept = 1.25 * mass if thins else max(mass, stiffness)
    index = PETSc.IntType().itemsize
    interpolation, laplacian = 5 * n_v, 4 * 60 * n_p
    shared = (16 + index) * (interpolation + laplacian)
    large = is_large(stiffness or mass, pencil.comm.size)
    if loading.wanted(pencil.comm, large) and not (planar or petsc_is_tuned()):
        smoother = 2 * COPY_ENTRY_BYTES * kept  # Its matrix and its factors.
        transposed = smoother + COPY_ENTRY_BYTES * (stiffness + 2 * nonzeros(pencil.A21))
        return int(shared + smoother + BYTES_AN_ENTRY * WIDEST * (n_v + n_p)), 0, 0, int(transposed)
    entry = 16 + index if COMPLEX else 4 * (8 + index)
    shared += int(20 * kept) + (2 * PRECONDITIONERS[0].restart + 25) * 16 * (n_v + n_p)
    copies = 3.2 if planar else 2.1  # The matrix and its ILU factors.
    return shared, int(copies * entry * kept + 100 * n_v), int(1.3 * entry * kept), 0
