"""From DOLFINx's unknowns on a rank, ghosts included, to consecutive rows without the Dirichlet ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from parqb.errors import InputError, ParqbError
from parqb.parallel.failure import together
from parqb.parallel.layout import Layout, route

try:
    import basix
    from dolfinx import fem, la
except ImportError as error:
    raise ParqbError(f"{error}. This needs DOLFINx 0.11, which parqb's bundled extra includes") from error


def _check_space(name: str, space: Any) -> None:
    if not isinstance(space, fem.FunctionSpace):
        raise InputError(f"{name} must be a dolfinx.fem.FunctionSpace, not {type(space).__name__}")
    if len(space.component()):
        raise InputError(f"{name} is part of a mixed space. Make a space of its own with fem.functionspace")


def _check_element(name: str, space: Any, degree: int, shape: tuple[int, ...]) -> None:
    element = space.ufl_element()
    if (
        element.is_mixed
        or element.is_custom_element
        or element.element_family != basix.ElementFamily.P
        or element.discontinuous
        or (element.degree, element.reference_value_shape) != (degree, shape)
        or not space.element.interpolation_ident
    ):
        wanted = ("Lagrange", degree, shape) if shape else ("Lagrange", degree)
        raise InputError(
            f"only Taylor–Hood elements are supported: make {name} with fem.functionspace(mesh, {wanted})"
        )


def check_velocity_space(V: Any) -> None:
    """Refuse a space that is not P2, with a component for each direction, on straight simplices."""
    _check_space("V", V)
    geometry, cell, dimension = V.mesh.geometry, V.mesh.topology.cell_name(), V.mesh.topology.dim
    degree = geometry.cmaps[0].degree
    if cell not in ("triangle", "tetrahedron") or degree != 1:
        raise InputError(
            f"the cells must be affine, but the mesh has {cell} cells of degree {degree}. "
            "Use straight-sided triangles or tetrahedra"
        )
    if geometry.dim != dimension:
        raise InputError(
            f"the mesh has {dimension}D cells in {geometry.dim}D space. Drop the last coordinate"
        )
    if geometry.x.dtype != np.float64:
        raise InputError(f"the mesh has {geometry.x.dtype} coordinates. Make it with dtype=numpy.float64")
    _check_element("V", V, 2, (dimension,))


def check_taylor_hood(V: Any, Q: Any) -> None:
    """Refuse spaces that are not a P2 velocity and a P1 pressure on one mesh."""
    check_velocity_space(V)
    _check_space("Q", Q)
    if Q.mesh is not V.mesh:
        raise InputError("V and Q are on different meshes. Make both on the same one")
    _check_element("Q", Q, 1, ())


def real_part(name: str, values: np.ndarray) -> np.ndarray:
    """The values as real numbers, refused if they are complex or not finite."""
    if not np.isfinite(values).all() or values.imag.any():
        raise InputError(f"{name} has complex, infinite or NaN values. Give real, finite ones")
    return values.real


class Unknowns(Layout):
    """The free unknowns of a space. A local array has DOLFINx's entries on this rank, ghosts included."""

    def __init__(self, space: Any, bcs: Sequence[Any]) -> None:
        self._space, self._block = space, space.dofmap.index_map_bs
        nodes = space.dofmap.index_map
        lift = np.zeros(self._block * (nodes.size_local + nodes.num_ghosts))
        fixed = np.zeros(len(lift), bool)
        with together(space.mesh.comm):
            if not isinstance(bcs, list | tuple):
                raise InputError("bcs must be a list of Dirichlet conditions")
            for k, bc in enumerate(bcs):
                dofs, values = self._boundary_values(f"bcs[{k}]", bc, len(lift))
                fixed[dofs], lift[dofs] = True, values
        self._free = np.flatnonzero(~fixed[: self._block * nodes.size_local])
        super().__init__(space.mesh.comm, len(self._free))
        numbers = np.full(len(lift), -1, np.int64)
        numbers[self._free] = np.arange(self.start, self.stop)
        self.numbers = self._with_ghosts(numbers)
        """The local array of row numbers, with −1 for Dirichlet unknowns."""
        self.lift = self._with_ghosts(lift)
        """The local array of boundary values, with zero for free unknowns."""

    def _boundary_values(self, name: str, bc: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
        if not isinstance(bc, fem.DirichletBC) or not self._space._cpp_object.contains(
            bc._cpp_object.function_space
        ):
            raise InputError(
                f"{name} is not a Dirichlet condition on V or a component of it. The pressure takes none: "
                "in an enclosed flow its constant is fixed for you"
            )
        data = bc.g.x.array if hasattr(bc.g, "x") else bc.g.value
        values, dofs = np.zeros(size, data.dtype), bc.dof_indices()[0]
        bc.set(values)
        return dofs, real_part(name, values[dofs])

    def _with_ghosts(self, local: np.ndarray) -> np.ndarray:
        vector = la.vector(self._space.dofmap.index_map, self._block, dtype=local.dtype)
        vector.array[:] = local
        vector.scatter_forward()
        return vector.array.copy()

    def coordinates(self) -> np.ndarray:
        places = self._space.tabulate_dof_coordinates()
        return places[self._free // self._block, : self._space.mesh.geometry.dim]

    def components(self) -> np.ndarray:
        return self._free % self._block

    def own_rows(self, local: np.ndarray) -> np.ndarray:
        """This rank's rows of the sum of all ranks' local arrays."""
        kept = self.numbers >= 0
        rows, values = route(self.comm, self.owner(self.numbers[kept]), self.numbers[kept], local[kept])
        summed = np.zeros((self.local_size, *local.shape[1:]))
        np.add.at(summed, rows - self.start, values)
        return summed

    def own_matrix(self, local: Any, columns: "Unknowns") -> csr_matrix:
        """Like `own_rows` for sparse matrices, whose columns become the numbers of `columns`."""
        entries = local.tocoo()
        i, j = self.numbers[entries.row], columns.numbers[entries.col]
        kept = (i >= 0) & (j >= 0) & (entries.data != 0)
        i, j, values = route(self.comm, self.owner(i[kept]), i[kept], j[kept], entries.data[kept])
        return csr_matrix((values, (i - self.start, j)), shape=(self.local_size, columns.size))

    def function(self, own: np.ndarray) -> Any:
        """The Function with these values in this rank's rows, and the boundary values."""
        function = fem.Function(self._space, name="velocity")
        function.x.array[:] = self.lift
        function.x.array[self._free] = own
        function.x.scatter_forward()
        return function
