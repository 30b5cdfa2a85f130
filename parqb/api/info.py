"""Linear analysis of the full system, in an open or a closed loop, and the facts that `parqb info` prints."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from parqb.analysis.frequency import transfer_function
from parqb.analysis.provenance import with_names_of
from parqb.analysis.summary import distance_facts, norm_facts, spectrum_facts
from parqb.api.keywords import Solver
from parqb.api.reduce.result import with_fields
from parqb.api.system import LinearisedSystem, QBSystem, distributed, prepared
from parqb.errors import InputError
from parqb.linearised.bases import Bases
from parqb.linearised.dynamics import Dynamics
from parqb.linearised.projection import project_model
from parqb.parallel.failure import on_root
from parqb.parallel.machine import BlasThreads
from parqb.parallel.matrices import multiply, nonzeros
from parqb.parallel.messenger import Messenger
from parqb.rom.arrays import real_array
from parqb.rom.model import ReducedModel
from parqb.spectrum.operators import Controller, Operator, output_feedback, state_feedback
from parqb.spectrum.result import Spectrum, search_facts
from parqb.spectrum.search import check_count, rightmost_eigenvalues
from parqb.stepping.forcing import Channels, Wiring
from parqb.system.distributed import DistributedSystem
from parqb.system.quadratic.sparse import SparseQuadratic

DEFAULT_EIGENVALUES = 5

# The most states n_v − n_p, with H and without: where memory ends, and where norms take seconds.
_DENSE_LIMITS = (300, 3000)
_QUICK_LIMITS = (100, 500)


def eigenvalues(
    system: QBSystem | LinearisedSystem, count: int = DEFAULT_EIGENVALUES, *, solver: Solver = "auto"
) -> np.ndarray:
    """The rightmost finite eigenvalues of the system, linearised about its steady state.

    Parameters
    ----------
    system : QBSystem or LinearisedSystem
        All of its ranks make the call.
    count : int
        How many to find.
    solver : {"auto", "direct", "fieldsplit"}
        MUMPS, or Krylov solves with a Schur fieldsplit.

    Returns
    -------
    ndarray
        Complex, the rightmost first. There is a `ParqbWarning` if they are ill-conditioned, or if the search
        had to stop before it had ruled out all others.

    Examples
    --------
    >>> A = np.array([[-1.0, 4.0, 0.0], [-4.0, -1.0, 0.0], [0.0, 0.0, -3.0]])
    >>> with parqb.QBSystem(A=A, B=np.ones((3, 1)), C=np.ones((1, 3))) as system:
    ...     parqb.eigenvalues(system, 2).round(6)
    array([-1.+4.j, -1.-4.j])
    """
    check_count(count)
    with prepared(system, solver) as dynamics, BlasThreads(system.comm).limited():
        return _with_warnings(dynamics, rightmost_eigenvalues(dynamics, count))


def _with_warnings(dynamics: Dynamics, found: Spectrum) -> np.ndarray:
    unconverged = ["the eigenvalues have not all converged. Lower `count`"] * found.estimated
    for doubt in unconverged + found.doubts():
        Messenger(dynamics.comm).warn(doubt)
    return found.values


def closed_loop_eigenvalues(
    system: QBSystem | LinearisedSystem,
    controller: object,
    count: int = 6,
    *,
    actuators: Channels = None,
    sensors: Channels = None,
    rom: ReducedModel | None = None,
    solver: Solver = "auto",
) -> np.ndarray:
    """The rightmost eigenvalues of the full linearised system in a loop with a linear controller.

    The controller reads the outputs' deviation y from their steady values, and sets the input::

        ξ' = A ξ + B y,        u = C ξ + D y.

    No sign is added, so negative feedback with a gain K is ``controller=-K``. An output that depends on u',
    as the force on a moving wall does, must have no gain.

    Parameters
    ----------
    system : QBSystem or LinearisedSystem
        All of its ranks make the call. Only rank 0's `controller` and `rom` are read.
    controller : tuple (A, B, C, D), control.StateSpace, or array
        A controller in continuous time, or a static gain D with one row for each input.
    count : int
        How many eigenvalues to find.
    actuators, sensors : list of int or str, optional
        The inputs that the controller sets and the outputs that it reads, in its own order, by name or by
        number from 0. By default they are all.
    rom : ReducedModel, optional
        With a model of this system, the controller reads its state x = E⁻¹ Wᵀ E11 (v − v_steady − Ω u) in
        place of the outputs.
    solver : {"auto", "direct", "fieldsplit"}
        MUMPS, or Krylov solves with a Schur fieldsplit.

    Returns
    -------
    ndarray
        Complex, the rightmost first, on every rank. The loop is stable if the first has a negative real part,
        unless a `ParqbWarning` says that the search was partial.

    Examples
    --------
    The gain u = −3 y moves the unstable eigenvalue of v₁' = v₁ + u, y = v₁ from 1 to −2.

    >>> with parqb.QBSystem(A=np.diag([1.0, -5.0]), B=np.eye(2, 1), C=np.eye(1, 2)) as system:
    ...     parqb.closed_loop_eigenvalues(system, [[-3.0]]).real.round(6)
    array([-2., -5.])
    """
    inside = distributed(system)
    check_count(count)

    def checked() -> Controller:
        wiring = Wiring.of("constant", actuators, sensors, system.input_names, system.output_names)
        setting, reading = np.eye(inside.inputs)[:, wiring.actuators], np.eye(inside.outputs)[wiring.sensors]
        if rom is not None:
            if (
                not isinstance(rom, ReducedModel)
                or rom.V is None
                or rom.W is None
                or len(rom.W) != inside.n_v
            ):
                raise InputError(
                    f"`rom` must be a reduced model of this system, with bases of {inside.n_v} rows"
                )
            if sensors is not None:
                raise InputError("with `rom` the controller reads the model's state. Leave `sensors` out")
            reading = np.eye(rom.order)
        A, B, C, D = _as_controller(controller, len(reading), setting.shape[1])
        return Controller(A, B @ reading, setting @ C, setting @ D @ reading)

    matrices, reads_outputs = on_root(inside.comm, lambda: (checked(), rom is None))
    with prepared(system, solver) as dynamics, BlasThreads(inside.comm).limited():
        if reads_outputs:
            feedback = output_feedback(dynamics, matrices)
        else:
            feedback = state_feedback(dynamics, matrices, cast(ReducedModel, rom))
        return _with_warnings(dynamics, rightmost_eigenvalues(dynamics, count, feedback=feedback))


def _as_controller(controller: object, signals: int, inputs: int) -> Controller:
    if all(hasattr(controller, name) for name in "ABCD"):
        if getattr(controller, "dt", None):
            raise InputError(
                "`controller` is in discrete time. Give its continuous form, or try it in `simulate` as a "
                "feedback function"
            )
        controller = tuple(getattr(controller, name) for name in "ABCD")
    if not (isinstance(controller, tuple | list) and len(controller) == 4 and np.ndim(controller[0]) == 2):
        controller = np.zeros((0, 0)), np.zeros((0, signals)), np.zeros((inputs, 0)), controller
    parts = zip("ABCD", cast(Sequence[ArrayLike], controller), strict=True)
    A, B, C, D = (real_array(f"the `controller`'s {name}", part) for name, part in parts)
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


def frequency_response(
    system: QBSystem | LinearisedSystem, frequencies: ArrayLike, *, solver: Solver = "auto"
) -> np.ndarray:
    """The transfer function G(iω) of the system, linearised about its steady state.

    With A the Jacobian there and B the input matrix, G(s) = C1 v + C2 p + D for the solution of ::

        (s E11 − A) v − A12 p = B,        A21 v + B2 = 0.

    Each frequency costs one set-up of the solver.

    Parameters
    ----------
    system : QBSystem or LinearisedSystem
        All of its ranks make the call.
    frequencies : array
        The values of ω, in radians per unit time.
    solver : {"auto", "direct", "fieldsplit"}
        MUMPS, or Krylov solves with a Schur fieldsplit.

    Returns
    -------
    ndarray of shape frequencies.shape + (outputs, inputs)
        Complex, on every rank. Where a solve fails, as at a pole, it is NaN and there is a `ParqbWarning`.

    Examples
    --------
    This system has G(s) = 1/(s + 1).

    >>> with parqb.QBSystem(A=np.diag([-1.0, -5.0]), B=np.eye(2, 1), C=np.eye(1, 2)) as system:
    ...     parqb.frequency_response(system, [1.0, 2.0])[:, 0, 0].round(6)
    array([0.5-0.5j, 0.2-0.4j])
    """
    comm = distributed(system).comm
    omega = on_root(comm, lambda: real_array("`frequencies`", frequencies))
    with prepared(system, solver) as dynamics, BlasThreads(comm).limited():
        response = transfer_function(dynamics, omega.ravel())
    failed = omega.ravel()[np.isnan(response).any(axis=(1, 2))]
    if len(failed):
        message = f"the solve failed at ω = {failed.tolist()}, which may be poles. The response there is NaN"
        Messenger(comm).warn(message)
    return response.reshape(omega.shape + response.shape[1:])


def _fits(system: DistributedSystem, limits: tuple[int, int]) -> bool:
    return system.n_v - system.n_p <= limits[system.H is None] and system.n_v <= 2 * _DENSE_LIMITS[1]


def _require_small(system: DistributedSystem) -> None:
    if not _fits(system, _DENSE_LIMITS):
        raise InputError(
            f"the system has {system.n_v - system.n_p} states, too many to hold densely: the limit is "
            f"{_DENSE_LIMITS[0]} with H and {_DENSE_LIMITS[1]} without. Reduce it, and use the reduced model"
        )


def _equivalent_ode(dynamics: Dynamics) -> tuple[ReducedModel, Bases]:
    return project_model(
        dynamics, Operator(dynamics).null_spaces(), dynamics.system.n_v - dynamics.system.n_p
    )


def dense_model(system: QBSystem | LinearisedSystem) -> ReducedModel:
    """A small system as a dense model, for norms and Gramians.

    Parameters
    ----------
    system : QBSystem or LinearisedSystem
        With at most 300 states, or 3000 without H. All of its ranks make the call.

    Returns
    -------
    ReducedModel
        Of full order n_v − n_p, with the system's own response.

    Examples
    --------
    The H2 norm of G(s) = 1/(s + 2) is 1/2.

    >>> with parqb.QBSystem(A=np.diag([-2.0, -5.0]), B=np.eye(2, 1), C=np.eye(1, 2)) as system:
    ...     model = parqb.dense_model(system)
    >>> print(model.order, round(parqb.h2_norm(model), 6))
    2 0.5
    """
    _require_small(distributed(system))
    with prepared(system) as dynamics:
        model, bases = _equivalent_ode(dynamics)
        return with_fields(with_names_of(dynamics.system, model), dynamics, bases)


def _structure_facts(whole: QBSystem) -> dict[str, object]:
    system = distributed(whole)
    velocity, pressure, H = system.velocity, system.pressure, system.H
    present = {
        "H": H is not None,
        "N": bool(system.N),
        "B2": pressure.norm(system.B2),
        "C2": pressure.norm(system.C2),
        "D": system.D is not None,
        "y_offset": system.y_offset is not None,
        "f": velocity.norm(system.f),
        "g": pressure.norm(system.g),
        "v0": system.v0 is not None,
        "A_visc": system.viscous is not None,
    }
    probe = velocity.probe(0)
    divergence = multiply(system.A21, probe)
    asymmetry = pressure.norm(divergence - multiply(system.A12, probe, transpose=True))
    counts = {name: nonzeros(getattr(system, name)) for name in ("E11", "A11", "A12", "A21")}
    if isinstance(H, SparseQuadratic):
        counts["H"] = int(H.nonzeros)
    return {
        "kind": "system",
        "n_v": system.n_v,
        "n_p": system.n_p,
        "wall_rows": system.comm.allreduce(0 if system.wall_rows is None else int(system.wall_rows.sum())),
        "inputs": system.inputs,
        "outputs": system.outputs,
        "input_names": list(whole.input_names),
        "output_names": list(whole.output_names),
        "terms": [name for name, there in present.items() if there],
        "H_form": None if H is None else "sparse" if isinstance(H, SparseQuadratic) else "element",
        "A21_is_A12_transposed": asymmetry <= 1e-13 * pressure.norm(divergence) if system.n_p else None,
        "pressure_fixed": bool(system.pressure_fixed),
        "nonzeros": counts,
        "coordinates": system.coordinates is not None,
        "mesh_cells": system.comm.bcast(None if system.mesh is None else len(system.mesh.cells)),
    }


def system_facts(
    whole: QBSystem,
    count: int | None,
    other: ReducedModel | None,
    solver: str,
    progress: Callable[[str], None] | None = None,
) -> dict[str, object]:
    """With no `count`, a system whose solves are costly gets an estimate of its rightmost eigenvalue only."""
    system = distributed(whole)
    if other is not None:
        _require_small(system)
    facts = _structure_facts(whole) | {"reynolds_range": whole.reynolds_range and list(whole.reynolds_range)}
    with prepared(whole, solver, whole_range=True, progress=progress) as dynamics:
        facts["steady_outputs"] = dynamics.y0.tolist()
        with BlasThreads(system.comm).limited():
            if count is None and dynamics.solver != "direct":
                found = rightmost_eigenvalues(dynamics, 1, "verdict")
            else:
                found = rightmost_eigenvalues(dynamics, DEFAULT_EIGENVALUES if count is None else count)
        facts |= spectrum_facts(found.values) | search_facts(None if count == 0 else found.searched_to)
        facts["eigenvalue_errors"] = found.errors.tolist()
        facts |= {"eigenvalues_estimated": found.estimated, "eigenvalue_doubts": found.doubts()}
        if other is not None or _fits(system, _QUICK_LIMITS):
            model = _equivalent_ode(dynamics)[0]
            facts |= on_root(system.comm, lambda: distance_facts(model, other) | norm_facts(model))
            if facts["stable"] is False:
                facts |= dict.fromkeys(("truncated_h2_norm", "h2_norm"))
    return facts
