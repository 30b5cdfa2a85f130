"""`parqb.closed_loop_eigenvalues`: trying a linear controller on the full linearised flow."""

from typing import Any

import numpy as np

from parqb.analysis.closed_loop import Controller, loop_eigenvalues, output_measurement, state_measurement
from parqb.analysis.eigenvalues import check_count
from parqb.api.keywords import Solver
from parqb.api.system import LinearisedSystem, QBSystem, distributed, prepared
from parqb.errors import InputError
from parqb.parallel.failure import on_root
from parqb.parallel.machine import BlasThreads
from parqb.rom.arrays import real_array
from parqb.rom.model import ReducedModel


def closed_loop_eigenvalues(
    system: QBSystem | LinearisedSystem,
    controller: Any,
    count: int = 6,
    *,
    rom: ReducedModel | None = None,
    solver: Solver = "auto",
) -> np.ndarray:
    """The rightmost eigenvalues of the full linearised system in a loop with a linear controller.

    The controller reads the outputs' deviation y from their steady values, and sets the input::

        ξ' = A ξ + B y,        u = C ξ + D y.

    No sign is added, so negative feedback with a gain K is ``controller=-K``.

    Parameters
    ----------
    system : QBSystem or LinearisedSystem
        All of its ranks make the call. Only rank 0's `controller` and `rom` are read.
    controller : tuple (A, B, C, D), control.StateSpace, or array
        A controller in continuous time, or a static gain D with one row for each input.
    count : int
        How many eigenvalues to find.
    rom : ReducedModel, optional
        With a model of this system, the controller reads its state x = E⁻¹ Wᵀ E11 (v − v_steady − Ω u) in
        place of the outputs.
    solver : {"auto", "direct", "fieldsplit"}
        MUMPS, or Krylov solves with a Schur fieldsplit.

    Returns
    -------
    ndarray
        Complex, the rightmost first, on every rank. The loop is stable if the first has a negative real part.
    """
    inside = distributed(system)
    check_count(count)

    def checked() -> Controller:
        if rom is None:
            return _as_controller(controller, inside.outputs, inside.inputs)
        if not isinstance(rom, ReducedModel) or rom.V is None or rom.W is None or len(rom.W) != inside.n_v:
            raise InputError(f"`rom` must be a reduced model of this system, with bases of {inside.n_v} rows")
        return _as_controller(controller, rom.order, inside.inputs)

    matrices, reads_outputs = on_root(inside.comm, lambda: (checked(), rom is None))
    with prepared(system, solver) as dynamics, BlasThreads(inside.comm).limited():
        measurement = output_measurement(dynamics) if reads_outputs else state_measurement(dynamics, rom)
        return loop_eigenvalues(dynamics, matrices, measurement, count)


def _as_controller(controller: Any, signals: int, inputs: int) -> Controller:
    if all(hasattr(controller, name) for name in "ABCD"):
        if getattr(controller, "dt", None):
            raise InputError(
                "`controller` is in discrete time. Give its continuous form, or try it in `simulate` as a "
                "feedback function"
            )
        controller = tuple(getattr(controller, name) for name in "ABCD")
    if not (isinstance(controller, tuple | list) and len(controller) == 4 and np.ndim(controller[0]) == 2):
        controller = np.zeros((0, 0)), np.zeros((0, signals)), np.zeros((inputs, 0)), controller
    A, B, C, D = (
        real_array(f"the `controller`'s {name}", part) for name, part in zip("ABCD", controller, strict=True)
    )
    # A feed-through is often given as a plain 0.
    D = np.zeros((inputs, signals)) if D.ndim == 0 and not D else np.atleast_2d(D)
    k = len(np.atleast_1d(A))
    shapes = (k, k), (k, signals), (inputs, k), (inputs, signals)
    for name, matrix, shape in zip("ABCD", (A, B, C, D), shapes, strict=True):
        if matrix.shape != shape:
            raise InputError(
                f"the `controller`'s {name if k else 'gain'} has shape {matrix.shape}, but must have shape "
                f"{shape}, to read {signals} signal(s) and set {inputs} input(s)"
            )
    return Controller(A, B, C, D)
