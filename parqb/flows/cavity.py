"""The lid-driven cavity of Benner and Goyal, on the unit square or cube.

    v' + (v·∇)v − Δv/Re + ∇p = (1, 1, 0) u(t) on Ω_c,        ∇·v = 0

The lid y = 1 moves with velocity (1, 0, 0). Its rim belongs to the walls, so that no fluid leaks there.
The unknowns are the velocities at interior nodes, and all pressures but the one at the origin.
"""

import numpy as np

from parqb.errors import InputError
from parqb.flows.assembly import add_matrices, add_vectors, for_each_component
from parqb.flows.grid import Grid
from parqb.flows.taylor_hood import TaylorHood
from parqb.io.layouts.limits import check_fits
from parqb.parallel.runtime import Comm
from parqb.parallel.shares import even_offsets
from parqb.system.quadratic.assembly import assemble, cell_jacobians
from parqb.system.reynolds import NumberOrRange, middle_and_range
from parqb.system.rows import ElementForm, SystemRows, ViscousPart

CONTROL_REGION = np.array([[0.4, 0.6], [0.2, 0.3], [0.4, 0.6]])
"""Ω_c: its extent along x, y and, in 3D, z."""

OBSERVED_POINTS = np.array([[x, y, 0.5] for y in (0.55, 0.65) for x in (0.475, 0.525)])
"""The centres of the quarters of Ω_o. Outputs 2k and 2k + 1 are the x and y velocity at point k."""

_LEAST_BYTES_PER_VELOCITY = 1000


class _Patch:
    """The cells in some boxes of the grid, with their unknowns."""

    def __init__(self, grid: Grid, element: TaylorHood, boxes: np.ndarray) -> None:
        corners = grid.simplices(boxes)
        points = np.rint(element.nodes(corners)).astype(np.int64)
        self.simplices = grid.position(corners)
        self.nodes = grid.node_numbers(points)
        nodes = self.nodes[:, :, None]
        self.velocities = np.where(nodes < 0, -1, grid.dimension * nodes + np.arange(grid.dimension))
        self.pressures = grid.vertex_numbers(corners) - 1
        self.on_lid = (points[:, :, 1] == 2 * grid.cells) & (grid.on_wall(points).sum(axis=2) == 1)


def _check(dimension: int, cells: int, comm: Comm) -> None:
    if dimension not in (2, 3):
        raise InputError(f"the cavity has 2 or 3 dimensions, not {dimension}")
    if cells < 2:
        raise InputError(f"the cavity needs at least 2 cells along each side, not {cells}")
    own_velocities = dimension * (2 * int(cells) - 1) ** dimension // comm.size
    remedy = "Use fewer `cells`, or more nodes"
    check_fits("a rank's part of this cavity", _LEAST_BYTES_PER_VELOCITY * own_velocities, remedy)


def _share(size: int, comm: Comm) -> range:
    return range(*even_offsets(size, comm.size)[comm.rank : comm.rank + 2])


def _numbers(rows: range) -> np.ndarray:
    return np.arange(rows.start, rows.stop)


def _convection(grid: Grid, element: TaylorHood, comm: Comm) -> ElementForm:
    patch = _Patch(grid, element, _numbers(_share(grid.boxes, comm)))
    return ElementForm(patch.velocities, element.geometry(patch.simplices), element.convection)


def cavity_rows(dimension: int, cells: int, reynolds: NumberOrRange, comm: Comm) -> SystemRows:
    """This rank's rows of the cavity with `cells` squares or cubes along each side.

    Each rank integrates over the cells that touch its rows, so nothing is communicated. For a range of
    Reynolds numbers the rows hold at its middle, and carry their viscous part.
    """
    _check(dimension, cells, comm)
    middle, limits = middle_and_range(reynolds)
    grid, element = Grid(dimension, cells), TaylorHood(dimension)
    n_v, n_p = dimension * grid.interior_nodes, grid.vertices - 1
    own_nodes, own_p = _share(grid.interior_nodes, comm), _share(n_p, comm)
    own_v = range(dimension * own_nodes.start, dimension * own_nodes.stop)
    points = grid.node_points(_numbers(own_nodes))
    patch = _Patch(grid, element, grid.boxes_at(np.vstack([points, grid.vertex_points(_numbers(own_p) + 1)])))
    simplices, nodes, pressures = patch.simplices, patch.nodes, patch.pressures
    velocities = patch.velocities.reshape(len(nodes), nodes.shape[1] * dimension)

    def divergence(some: slice | np.ndarray) -> np.ndarray:
        matrices = element.divergence(simplices[some])
        return matrices.reshape(len(matrices), dimension + 1, velocities.shape[1])

    def viscous(some: slice | np.ndarray) -> np.ndarray:
        return element.stiffness(simplices[some]) / -middle

    mass = add_matrices(nodes, nodes, lambda some: element.mass(simplices[some]), own_nodes, n_v // dimension)
    diffusion = add_matrices(nodes, nodes, viscous, own_nodes, n_v // dimension)

    # The velocity is v + ℓ, where the lift ℓ is the lid's velocity on the lid and zero at all other nodes.
    lid = np.flatnonzero(patch.on_lid.any(axis=1))
    lift = patch.on_lid[lid, :, None] * np.eye(dimension)[0]
    flat_lift = lift.reshape(len(lid), velocities.shape[1], 1)
    carried = cell_jacobians(element.convection, element.geometry(simplices[lid]), lift)
    drag = (viscous(lid) @ lift).reshape(flat_lift.shape)
    force = drag + carried @ flat_lift / 2
    convection = add_matrices(velocities[lid], velocities[lid], carried.__getitem__, own_v, n_v)

    in_plane = np.eye(dimension)[:2]
    load = add_vectors(nodes, element.box_integrals(simplices, CONTROL_REGION[:dimension]), own_nodes)
    probes = [element.point_values(simplices, point[:dimension]) for point in OBSERVED_POINTS]
    samples = np.array([add_vectors(nodes[cell], values, own_nodes) for cell, values in probes])
    form = _convection(grid, element, comm)
    viscous_part = None
    if limits is not None:
        f_visc = add_vectors(velocities[lid], drag[:, :, 0], own_v)
        viscous_part = ViscousPart(for_each_component(diffusion, dimension), f_visc, middle, limits)
    return SystemRows(
        E11=for_each_component(mass, dimension),
        A11=for_each_component(diffusion, dimension) + convection,
        A12=add_matrices(velocities, pressures, lambda some: divergence(some).transpose(0, 2, 1), own_v, n_p),
        A21=add_matrices(pressures, velocities, divergence, own_p, n_v),
        B1=np.kron(load, in_plane.sum(axis=0))[:, None],
        B2=np.zeros((len(own_p), 1)),
        C1=np.kron(samples, in_plane),
        C2=np.zeros((2 * len(OBSERVED_POINTS), len(own_p))),
        f=add_vectors(velocities[lid], force[:, :, 0], own_v),
        g=add_vectors(pressures[lid], (divergence(lid) @ flat_lift)[:, :, 0], own_p),
        H=assemble(form) if dimension == 2 else form,
        coordinates=np.repeat(grid.position(points), dimension, axis=0),
        components=np.tile(np.arange(dimension), len(own_nodes)),
        viscous=viscous_part,
    )
