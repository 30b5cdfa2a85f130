"""The full system, distributed over the ranks."""

import copy
from dataclasses import replace

import numpy as np

from parqb.names import checked_names
from parqb.parallel.failure import guard_uncaught_errors
from parqb.parallel.groups import Groups
from parqb.parallel.layout import Layout
from parqb.parallel.lifetime import Destroyable
from parqb.parallel.matrices import to_petsc, to_rows
from parqb.parallel.runtime import MPI, Comm, destroy
from parqb.system.constant_pressure import fix_constant_pressure
from parqb.system.numbering import Numbering
from parqb.system.partition import local_order, partition
from parqb.system.quadratic.element import ElementQuadratic
from parqb.system.quadratic.interface import Quadratic
from parqb.system.quadratic.sparse import SparseQuadratic
from parqb.system.rows import ElementForm, SystemRows, Triplets, ViscousPart
from parqb.system.units import Scales, Units, choose_scales, rescaled


def _quadratic(velocity: Numbering, H: Triplets | ElementForm | None) -> Quadratic | None:
    if H is None:
        return None
    numbers = velocity.from_user
    if isinstance(H, ElementForm):
        cells = np.where(H.cells < 0, -1, numbers[H.cells])
        return ElementQuadratic(velocity, ElementForm(cells, H.geometry, H.reference))
    if not velocity.comm.allreduce(bool(H.value.any()), op=MPI.LOR):
        return None
    return SparseQuadratic(velocity, Triplets(numbers[H.i], numbers[H.j], numbers[H.k], H.value))


class DistributedSystem(Destroyable):
    """The arrays of a system, with the unknowns renumbered so that each rank owns neighbouring ones.

    Matrices are PETSc's, and dense arrays hold this rank's rows. `velocity` and `pressure` translate to the
    user's order. A badly scaled system is held in other units, unless it is to stay `as_given`, and `units`
    and `pressure_units` translate those.
    """

    def __init__(self, rows: SystemRows, comm: Comm, *, as_given: bool = False) -> None:
        guard_uncaught_errors()
        self.comm = comm
        self.inputs, self.outputs = rows.B1.shape[1], rows.C1.shape[0]
        self.input_names = checked_names("input_names", rows.input_names, self.inputs)
        self.output_names = checked_names("output_names", rows.output_names, self.outputs)
        fixed = fix_constant_pressure(comm, rows)
        self.pressure_fixed, rows = fixed is not None, fixed or rows
        self._given: SystemRows | None = None
        if scales := None if as_given else choose_scales(comm, rows):
            self._given, rows = copy.deepcopy(rows), rescaled(comm, rows, *scales)
        velocity, pressure = (Numbering(comm, ranks) for ranks in partition(comm, rows.A11, rows.A12))
        self.velocity, self.pressure = velocity, pressure
        self.n_v, self.n_p = velocity.size, pressure.size

        A11 = velocity.take_sparse(rows.A11, velocity)
        if velocity.reorder(local_order(A11[:, velocity.start : velocity.stop])):
            A11 = velocity.take_sparse(rows.A11, velocity)
        self.units, self.pressure_units = (
            Units(scales and Scales(*(factors[side.own] for factors in scales[k])))
            for k, side in enumerate((velocity, pressure))
        )
        self.A11 = to_petsc(A11, velocity)
        del A11
        self.E11, *self.N = (
            to_petsc(velocity.take_sparse(matrix, velocity), velocity) for matrix in (rows.E11, *rows.N)
        )
        self.A12 = to_petsc(velocity.take_sparse(rows.A12, pressure), pressure)
        self.A21 = to_petsc(pressure.take_sparse(rows.A21, velocity), velocity)
        self.H = _quadratic(velocity, rows.H)
        self.B1, self.C1, self.f = velocity.take(rows.B1), velocity.take(rows.C1.T).T, velocity.take(rows.f)
        self.B2, self.C2, self.g = pressure.take(rows.B2), pressure.take(rows.C2.T).T, pressure.take(rows.g)
        self.v0, self.coordinates, self.components, self.steady_guess = (
            None if array is None else velocity.take(array)
            for array in (rows.v0, rows.coordinates, rows.components, rows.steady_guess)
        )
        self.D, self.y_offset = rows.D, rows.y_offset
        self.wall_rows = None if rows.wall_rows is None else pressure.take(rows.wall_rows)
        self.mesh = rows.mesh
        """On rank 0 only, and in the user's numbering."""
        self.viscous: ViscousPart | None = None
        if rows.viscous is not None:
            A_visc = to_petsc(velocity.take_sparse(rows.viscous.A, velocity), velocity)
            self.viscous = replace(rows.viscous, A=A_visc, f=velocity.take(rows.viscous.f))

    def collect(self, block: np.ndarray, *, test: bool = False) -> np.ndarray:
        """States or `test` vectors on rank 0, in the user's order and units."""
        return self.velocity.collect(self.units.to_user(block, test=test))

    def distribute(self, whole: np.ndarray | None, *, test: bool = False) -> np.ndarray:
        """Undo `collect`."""
        return self.units.from_user(self.velocity.distribute(whole), test=test)

    def to_rows(self) -> SystemRows:
        """A share of the rows, back in the user's order and units."""
        if self._given is not None:
            return replace(self._given)
        velocity, pressure = self.velocity, self.pressure
        own_v, own_p = Layout.even(self.comm, self.n_v), Layout.even(self.comm, self.n_p)
        E11, A11, *N = (
            velocity.restore_sparse(to_rows(matrix), velocity, own_v)
            for matrix in (self.E11, self.A11, *self.N)
        )
        v0, coordinates, components, steady_guess = (
            None if array is None else velocity.restore(array, own_v)
            for array in (self.v0, self.coordinates, self.components, self.steady_guess)
        )
        viscous = self.viscous
        if viscous is not None:
            A_visc = velocity.restore_sparse(to_rows(viscous.A), velocity, own_v)
            viscous = replace(viscous, A=A_visc, f=velocity.restore(viscous.f, own_v))
        return SystemRows(
            E11=E11,
            A11=A11,
            A12=velocity.restore_sparse(to_rows(self.A12), pressure, own_v),
            A21=pressure.restore_sparse(to_rows(self.A21), velocity, own_p),
            B1=velocity.restore(self.B1, own_v),
            B2=pressure.restore(self.B2, own_p),
            C1=velocity.restore(self.C1.T, own_v).T,
            C2=pressure.restore(self.C2.T, own_p).T,
            f=velocity.restore(self.f, own_v),
            g=pressure.restore(self.g, own_p),
            H=None if self.H is None else self.H.share(velocity.to_user),
            N=N,
            v0=v0,
            coordinates=coordinates,
            components=components,
            steady_guess=steady_guess,
            D=self.D,
            viscous=viscous,
            y_offset=self.y_offset,
            input_names=self.input_names,
            output_names=self.output_names,
            wall_rows=None if self.wall_rows is None else pressure.restore(self.wall_rows, own_p),
            mesh=self.mesh,
        )

    def copy_to(self, groups: Groups) -> "DistributedSystem":
        """The system on this rank's group, in the same numbering. The groups own its matrices."""
        own, velocity, pressure = copy.copy(self), self.velocity, self.pressure
        own.comm = groups.comm
        own.velocity, own.pressure = (side.regrouped(groups.layout(side)) for side in (velocity, pressure))
        own.units, own.pressure_units = (
            Units(units.scales and Scales(*(groups.rows(side, factors) for factors in units.scales)))
            for side, units in ((velocity, self.units), (pressure, self.pressure_units))
        )
        own.E11, own.A11, *own.N = (
            groups.matrix(M, velocity, velocity) for M in (self.E11, self.A11, *self.N)
        )
        own.A12 = groups.matrix(self.A12, velocity, pressure)
        own.A21 = groups.matrix(self.A21, pressure, velocity)
        own.H = None if self.H is None else self.H.copy_to(groups, own.velocity)
        own.B1, own.f = groups.rows(velocity, self.B1), groups.rows(velocity, self.f)
        own.B2, own.g = groups.rows(pressure, self.B2), groups.rows(pressure, self.g)
        own.C1, own.C2 = groups.rows(velocity, self.C1.T).T, groups.rows(pressure, self.C2.T).T
        own.wall_rows = None if self.wall_rows is None else groups.rows(pressure, self.wall_rows)
        own.v0, own.coordinates, own.components, own.steady_guess = (
            None if array is None else groups.rows(velocity, array)
            for array in (self.v0, self.coordinates, self.components, self.steady_guess)
        )
        own.viscous = None
        if (viscous := self.viscous) is not None and viscous.reynolds_range is not None:
            A_visc = groups.matrix(viscous.A, velocity, velocity)
            own.viscous = replace(viscous, A=A_visc, f=groups.rows(velocity, viscous.f))
        return own

    def destroy(self) -> None:
        destroy(self.E11, self.A11, self.A12, self.A21, *self.N, self.viscous.A if self.viscous else None)
