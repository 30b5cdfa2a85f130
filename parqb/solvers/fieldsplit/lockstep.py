"""GMRES for several unrelated systems at once, so that each product reads its matrix once for all."""

from collections.abc import Callable
from types import ModuleType

import numpy as np

from parqb.parallel.layout import Layout, total
from parqb.solvers.fieldsplit.blended import NO_UNDERFLOW

_MOST_STEPS = 40


def _coefficients(hessenberg: np.ndarray) -> np.ndarray:
    """The y that minimises ‖e₁ − H y‖, or zero after a breakdown."""
    if not np.isfinite(hessenberg).all():
        return np.zeros(hessenberg.shape[1], complex)
    return np.linalg.lstsq(hessenberg, np.eye(len(hessenberg))[0], rcond=None)[0]


def gmres_cycle(
    sums: Layout,
    apply: Callable[[list[np.ndarray], np.ndarray], np.ndarray],
    rhs: np.ndarray,
    sizes: np.ndarray,
    reductions: np.ndarray,
    room: int,
    kernels: ModuleType,
) -> tuple[list[np.ndarray], np.ndarray]:
    """For each column b of `rhs`, the x in the Krylov space of its own operator M that minimises ‖b − M x‖.

    With the Arnoldi relation M V = V₊ H, and the row γ that has γ H = 0 and γ₀ = 1, that minimum is
    ‖b‖ / ‖γ‖. A column drops out when it has gained its reduction, and all do when the room is used up.
    All is in single precision, which is good for four digits. Collective.

    Parameters
    ----------
    sums : Layout
        Any on the communicator of the vectors.
    apply : callable
        Takes vectors and the numbers of their columns. It returns a block that begins with the product
        of each with its own M.
    rhs, sizes : ndarray
        This rank's rows, and the norms of the columns. None may be zero.
    reductions : ndarray
        The relative residual that each column is to reach.
    room : int
        The most vectors in V, of all columns together.
    kernels : module
        `kernels.incomplete`.

    Returns
    -------
    solutions : list of ndarray
        For right-hand sides of unit length.
    steps : ndarray
        How many products each column has had.
    """
    (rows, count), comm = rhs.shape, sums.comm
    V = np.empty((count, _MOST_STEPS + 1, rows), np.complex64)  # Only the part that is used takes memory.
    H, gamma = np.zeros((count, _MOST_STEPS + 1, _MOST_STEPS), complex), np.ones((count, 1), complex)
    steps, active = np.zeros(count, int), np.arange(count)
    kernels.from_columns(np.divide(rhs, sizes, out=np.empty(rhs.shape, np.complex64)), V[:, 0])
    V[:, 0] += NO_UNDERFLOW
    for j in range(_MOST_STEPS):
        earlier, new = [V[i, : j + 1] for i in active], [V[i, j + 1] for i in active]
        kernels.from_columns(apply([basis[j] for basis in earlier], active), new)
        parts = total(
            comm, np.array([basis @ w.conj() for basis, w in zip(earlier, new, strict=True)])
        ).conj()
        for basis, w, part in zip(earlier, new, parts, strict=True):
            w -= part @ basis
        lengths = np.sqrt(total(comm, np.array([np.vdot(w, w).real for w in new])))
        for w, length in zip(new, lengths, strict=True):
            w *= 1 / length
        H[active, : j + 2, j], gamma = np.column_stack([parts, lengths]), np.pad(gamma, ((0, 0), (0, 1)))
        gamma[active, -1] = -(gamma[active, :-1] * parts).sum(axis=1) / lengths
        steps[active] += 1
        active = comm.bcast(active[np.linalg.norm(gamma[active], axis=1) * reductions[active] < 1])
        if not len(active) or count + steps.sum() + len(active) > room:
            break
    coefficients = (_coefficients(H[i, : k + 1, :k]).astype(np.complex64) for i, k in enumerate(steps))
    return [y @ basis[: len(y)] for y, basis in zip(coefficients, V, strict=True)], steps
