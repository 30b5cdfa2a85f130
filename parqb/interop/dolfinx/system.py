"""Navier–Stokes flows from DOLFINx, and reduced velocities back to it.

v' + (v·∇)v − ν Δv + ∇p = force + Σ input_k u_k,        ∇·v = 0
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from parqb.api.keywords import is_positive
from parqb.api.loading import is_range
from parqb.api.system import QBSystem
from parqb.errors import InputError, ParqbWarning
from parqb.interop.dolfinx.cells import Cells
from parqb.interop.dolfinx.forms import assemble_forms
from parqb.interop.dolfinx.spaces import Unknowns, check_taylor_hood, check_velocity_space
from parqb.parallel.failure import together
from parqb.parallel.layout import total
from parqb.parallel.runtime import MPI, Comm
from parqb.rom.model import ReducedModel
from parqb.system.rows import SystemRows, ViscousPart

_ROUNDING = 1e-10


def from_dolfinx(
    V: Any,
    Q: Any,
    bcs: Sequence[Any],
    *,
    viscosity: float | tuple[float, float],
    inputs: Sequence[Any],
    outputs: Sequence[Any],
    force: Any = None,
) -> QBSystem:
    """The flow on the P2 velocity space `V` and the P1 pressure space `Q`. All ranks of the mesh call this.

    Parameters
    ----------
    V, Q : dolfinx.fem.FunctionSpace
        The velocity and the pressure space.
    bcs : sequence of dolfinx.fem.DirichletBC
        Conditions on `V` or its components. Elsewhere on the boundary ν ∂v/∂n = p n.
    viscosity : float or pair of float
        ν, or its lowest and highest value for a system that covers a range of Re = 1/ν.
    inputs, outputs : list
        For each, a linear UFL form in the test function of `V` or of `Q`, or a list of such forms to add.
    force : form or list of forms, optional
        A constant load.

    Returns
    -------
    QBSystem
        Its velocities are those that `bcs` leave free.
    """
    check_taylor_hood(V, Q)
    if not (is_positive(viscosity) or is_range(viscosity)):
        raise InputError(f"viscosity must be a positive number, or two in rising order, not {viscosity!r}")
    middle = float(np.mean(viscosity))
    for name, forms in (("inputs", inputs), ("outputs", outputs)):
        if not isinstance(forms, list | tuple) or not forms:
            raise InputError(f"{name} must be a list of at least one form")
    comm, velocity, pressure = V.mesh.comm, Unknowns(V, bcs), Unknowns(Q, [])
    B1, B2 = assemble_forms("inputs", inputs, V, Q)
    C1, C2 = assemble_forms("outputs", outputs, V, Q)
    f, g = assemble_forms("force", [[] if force is None else force], V, Q)

    # The velocity is v + ℓ, where the lift ℓ holds the boundary values and is zero at all other nodes.
    cells, lift = Cells(V, Q), velocity.lift
    viscous, divergence, carried = -middle * cells.stiffness(), cells.divergence(), cells.jacobian(lift)
    rows = SystemRows(
        E11=velocity.own_matrix(cells.mass(), velocity),
        A11=velocity.own_matrix(viscous + carried, velocity),
        A12=velocity.own_matrix(divergence.T, pressure),
        A21=pressure.own_matrix(divergence, velocity),
        B1=velocity.own_rows(B1),
        B2=pressure.own_rows(B2),
        C1=velocity.own_rows(C1).T,
        C2=pressure.own_rows(C2).T,
        f=velocity.own_rows(f[:, 0] + viscous @ lift + carried @ lift / 2),
        g=pressure.own_rows(g[:, 0] + divergence @ lift),
        H=cells.convection(velocity.numbers),
        coordinates=velocity.coordinates(),
        components=velocity.components(),
    )
    if is_range(viscosity):
        high, low = (1 / np.asarray(viscosity, float)).tolist()
        A_visc, f_visc = velocity.own_matrix(viscous, velocity), velocity.own_rows(viscous @ lift)
        rows.viscous = ViscousPart(A_visc, f_visc, 1 / middle, (low, high))
    # The system may outlive the mesh, which frees its communicator.
    system = QBSystem._from_rows(rows, _lasting(comm))
    for k, constant in _responses(comm, C1, lift):
        _warn(comm, f"outputs[{k}] leaves out the constant {constant:.12g} from the boundary values. Add it")
    if system.pressure_fixed:
        for k, _ in _responses(comm, C2, np.ones(len(C2))):
            _warn(
                comm,
                f"the flow is enclosed, so outputs[{k}] depends on which pressure is set to zero. "
                "Measure a difference of pressures",
            )
    return system


def _lasting(comm: Comm) -> Comm:
    return MPI.COMM_WORLD if MPI.Comm.Compare(comm, MPI.COMM_WORLD) <= MPI.CONGRUENT else comm.Dup()


def _responses(comm: Comm, outputs: np.ndarray, field: np.ndarray) -> list[tuple[int, float]]:
    """The outputs that do not vanish on a field, with their values."""
    net, gross = total(comm, np.array([field @ outputs, abs(field) @ abs(outputs)]))
    scale = gross + total(comm, abs(outputs).sum(axis=0) * abs(field).max(initial=0.0))
    return [(int(k), net[k]) for k in np.flatnonzero(abs(net) > _ROUNDING * scale)]


def _warn(comm: Comm, message: str) -> None:
    with together(comm):
        if comm.rank == 0:
            warnings.warn(message, ParqbWarning, stacklevel=3)


def to_function(
    rom: ReducedModel, x: ArrayLike, V: Any, bcs: Sequence[Any], u: ArrayLike | None = None
) -> Any:
    """`rom.velocity(x, u)` with the boundary values, as a Function on `V`. All ranks of the mesh call this.

    Unknowns are matched by their place, so the model may come from a run on another number of ranks.

    Parameters
    ----------
    rom : ReducedModel
        A model of a system from `from_dolfinx`. Only rank 0's is read: the others may have no basis.
    x : array of shape (r,)
        One state of the model.
    V, bcs
        The velocity space and the boundary conditions that the system was made from.
    u : array of shape (m,), optional
        The input at that moment, which matters only if B2 ≠ 0.

    Returns
    -------
    dolfinx.fem.Function
    """
    check_velocity_space(V)
    velocity = Unknowns(V, bcs)
    places = velocity.gather(velocity.coordinates())
    components = velocity.gather(velocity.components())
    values = np.zeros(0)
    with together(velocity.comm):
        if velocity.comm.rank == 0:
            if np.ndim(x) != 1:
                raise InputError(f"x must be one state, of shape ({rom.order},), not {np.shape(x)}")
            values = rom.velocity(x, u)[_matching_rows(rom, places, components)]
    return velocity.function(velocity.scatter(values))


def _matching_rows(rom: ReducedModel, places: np.ndarray, components: np.ndarray) -> np.ndarray:
    if rom.coordinates is None or rom.components is None:
        raise InputError("this model has no coordinates. Reduce a system that from_dolfinx made")
    remedy = "Give the mesh and the boundary conditions that the model was made from"
    if rom.coordinates.shape != places.shape:
        raise InputError(
            f"the model has {len(rom.coordinates)} velocities in {rom.coordinates.shape[1]}D, but V and bcs "
            f"leave {len(places)} free in {places.shape[1]}D. {remedy}"
        )
    size = abs(places).max()
    tree = KDTree(np.column_stack([rom.coordinates / size, rom.components]))
    distances, rows = tree.query(np.column_stack([places / size, components]))
    if distances.max() > _ROUNDING:
        raise InputError(f"the model has no velocity at {places[distances.argmax()].tolist()}. {remedy}")
    if len(np.unique(rows)) < len(rows):
        raise InputError("two free nodes of V lie at one place, so they cannot be told apart. Merge them")
    return rows
