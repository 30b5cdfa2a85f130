"""The full system as Python users hold it. Importing this module does not start MPI."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, NoReturn, Self, TypeAlias

from parqb.api.keywords import Moderate, Positive, Solver, check_keywords
from parqb.errors import InputError

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike
    from scipy.sparse import spmatrix

    from parqb.linearised.dynamics import Dynamics
    from parqb.parallel.runtime import Comm, PETSc
    from parqb.rom.model import ReducedModel
    from parqb.system.distributed import DistributedSystem
    from parqb.system.rows import SystemRows

    Array: TypeAlias = ArrayLike | spmatrix | PETSc.Mat | PETSc.Vec | Sequence[PETSc.Vec]

_ARRAYS = ("E11", "A11", "A12", "A21", "H", "N", "B1", "B2", "C1", "C2", "D", "f", "g", "v0")


class _Collective:
    """Sizes that outlive the matrices, and freeing those on all ranks at the same moment."""

    def _describe(self, system: "DistributedSystem") -> None:
        import numpy as np

        from parqb.names import numbered

        self.n_v, self.n_p, self.inputs, self.outputs = system.n_v, system.n_p, system.inputs, system.outputs
        self.comm, self.pressure_fixed = system.comm, system.pressure_fixed
        self.input_names = system.input_names or numbered("u", system.inputs)
        self.output_names = system.output_names or numbered("y", system.outputs)
        self.y_offset = np.zeros(system.outputs) if system.y_offset is None else system.y_offset.copy()
        self.reynolds_range = None if system.viscous is None else system.viscous.reynolds_range

    def destroy(self) -> None:
        raise NotImplementedError

    def _refuse_use(self) -> NoReturn:
        raise InputError(
            f"this {type(self).__name__} has been destroyed, by destroy() or at the end of a `with` block. "
            "Use it inside that block"
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        from parqb.parallel.failure import is_on_all_ranks

        # After an error that only this rank may have, the others could be anywhere.
        if error is None or is_on_all_ranks(error) or self.comm.size == 1:
            self.destroy()

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"a {type(self).__name__} cannot be copied or pickled. Use parqb.save_system")

    def __repr__(self) -> str:
        sizes = f"n_v={self.n_v}, n_p={self.n_p}, inputs={self.inputs}, outputs={self.outputs}"
        return f"{type(self).__name__}({sizes})"


class QBSystem(_Collective):
    """A quadratic-bilinear descriptor system of index 2, or an ODE, distributed over the ranks.

    ::

        E11 v' = A11 v + A12 p + H (v ⊗ v) + Σ N_k v u_k + B1 u + f,        v(0) = v0
             0 = A21 v + B2 u + g
             y = C1 v + C2 p + D u + y_offset

    Every rank makes the call. Use the system in a ``with`` block, or call `destroy`, to free its matrices.

    Parameters
    ----------
    E11, A11, A12, A21, H, N, B1, B2, C1, C2, D, f, g, v0 : array, optional
        NumPy, SciPy or PETSc arrays, of which only A11, an input and an output matrix are required. Of
        NumPy and SciPy arrays only rank 0's are read. Without `v0` the flow starts from its steady state.
        B and C may also be a SLEPc BV or a list of Vec, with one vector for each input or output.
    A_visc, f_visc : array, optional
        The parts of A11 and f that are proportional to 1/Re.
    reynolds : float, optional
        The Reynolds number at which A11, f and those parts hold. `A_visc` needs it.
    reynolds_range : pair of float, optional
        The Reynolds numbers that a model is to cover. The system is then held at their middle in 1/Re.
    y_offset : array, optional
        The constant part of the outputs.
    input_names, output_names : sequence of str, optional
        A name for each input and output. Models inherit them.
    comm : mpi4py communicator, optional
        The ranks that share the system; all of them by default.
    **arrays
        The other names that files may use, such as ``A``, ``N1``, ``steady_guess`` or ``coordinates``.
        ``E`` and ``A`` may hold velocities and pressures in one block, with zero rows and columns in ``E``.

    Attributes
    ----------
    n_v, n_p, inputs, outputs : int
        The numbers of velocities, pressures, inputs and outputs.
    input_names, output_names : tuple of str
        The names, or u1, u2, … and y1, y2, … where none were given.
    y_offset : ndarray
        The constant part of the outputs.
    reynolds_range : pair of float or None
        The range of a system that keeps the Reynolds number as a parameter.

    Examples
    --------
    Two velocities, whose difference the constraint holds at zero:

    >>> import parqb
    >>> system = parqb.QBSystem(
    ...     A11=[[-1, 0], [0, -3]], A12=[[1], [-1]], B1=[[1], [0]], C1=[[1, 0]], output_names=["speed"]
    ... )
    >>> system
    QBSystem(n_v=2, n_p=1, inputs=1, outputs=1)
    >>> system.input_names, system.output_names
    (('u1',), ('speed',))
    >>> system.destroy()
    """

    def __init__(
        self,
        *,
        E11: "Array | None" = None,
        A11: "Array | None" = None,
        A12: "Array | None" = None,
        A21: "Array | None" = None,
        H: "Array | tuple[ArrayLike, ...] | None" = None,
        N: "Array | Sequence[Array] | None" = None,
        B1: "Array | None" = None,
        B2: "Array | None" = None,
        C1: "Array | None" = None,
        C2: "Array | None" = None,
        D: "Array | None" = None,
        f: "Array | None" = None,
        g: "Array | None" = None,
        v0: "Array | None" = None,
        A_visc: "Array | None" = None,
        f_visc: "Array | None" = None,
        reynolds: float | None = None,
        reynolds_range: tuple[float, float] | None = None,
        y_offset: "ArrayLike | None" = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        comm: "Comm | None" = None,
        **arrays: object,
    ) -> None:
        from parqb.io.layouts.sharing import rows_from_arrays

        comm = communicator(comm)
        named: dict[str, object] = dict(
            zip(_ARRAYS, (E11, A11, A12, A21, H, N, B1, B2, C1, C2, D, f, g, v0), strict=True)
        )
        named |= {"A_visc": A_visc, "f_visc": f_visc, "reynolds": reynolds, "reynolds_range": reynolds_range}
        named |= {"y_offset": y_offset, "input_names": input_names, "output_names": output_names}
        self._distribute(rows_from_arrays(comm, named | arrays), comm)

    @classmethod
    def _from_rows(cls, rows: "SystemRows", comm: "Comm", *, as_given: bool = False) -> Self:
        system = cls.__new__(cls)
        system._distribute(rows, comm, as_given)
        return system

    def _distribute(self, rows: "SystemRows", comm: "Comm", as_given: bool = False) -> None:
        from parqb.system.distributed import DistributedSystem

        self._alive: DistributedSystem | None = DistributedSystem(rows, comm, as_given=as_given)
        self._linearisations: list[LinearisedSystem] = []
        self._describe(self._alive)

    @property
    def _distributed(self) -> "DistributedSystem":
        return self._alive or self._refuse_use()

    def at(self, reynolds: Positive) -> "QBSystem":
        """The system at one Reynolds number, if this one has a viscous part. All ranks make the call.

        Parameters
        ----------
        reynolds : float
            Any positive number: the result is exact outside `reynolds_range` too.

        Returns
        -------
        QBSystem
            An ordinary system with matrices of its own, which may outlive this one.
        """
        from parqb.system.reynolds import at_reynolds

        check_keywords(QBSystem.at, locals())
        system = QBSystem._from_rows(at_reynolds(self._distributed.to_rows(), reynolds), self.comm)
        system.pressure_fixed = system._distributed.pressure_fixed = self.pressure_fixed
        return system

    def linearise(
        self,
        *,
        solver: Solver = "auto",
        memory: Moderate | None = None,
        progress: Callable[[str], None] | None = None,
    ) -> "LinearisedSystem":
        """Check the system's structure and find its steady state, once for all later calls.

        Parameters
        ----------
        solver : {"auto", "direct", "fieldsplit"}
            The solver for this work, and for later calls that leave theirs at "auto".
        memory : float, optional
            The GiB that one rank may use, which "auto" takes into account.
        progress : callable, optional
            While the steady state is sought, this receives a line of text every few seconds, on rank 0.

        Returns
        -------
        LinearisedSystem
            The same nonlinear system, written about its steady state.

        Examples
        --------
        The steady state of v' = −v − v² + u + 2 is v = 1:

        >>> import parqb
        >>> with parqb.QBSystem(A=[[-1]], H=[[-1]], B=[[1]], C=[[1]], f=[2]) as system:
        ...     print(system.linearise().steady_state().round(6))
        [1.]
        """
        from parqb.linearised.dynamics import Dynamics
        from parqb.parallel.machine import BlasThreads

        check_keywords(QBSystem.linearise, locals())
        with BlasThreads(self.comm).limited():
            dynamics = Dynamics(self._distributed, solver, _total_bytes(self, memory), progress)
        flow = LinearisedSystem(self, dynamics)
        flow._solver = solver
        self._linearisations.append(flow)
        return flow

    def destroy(self) -> None:
        """Free the matrices, and those of every linearisation. All ranks call this."""
        for flow in list(self._linearisations):
            flow.destroy()
        if self._alive is not None:
            self._alive.destroy()
        self._alive = None

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            hint = ""
            if name in _ARRAYS:
                hint = (
                    ": its arrays are renumbered for the ranks, and private. For a model's state use "
                    "system.linearise().project(rom, v)"
                )
            raise AttributeError(f"a QBSystem has no attribute {name!r}{hint}")


class LinearisedSystem(_Collective):
    """A system about its steady state, with all its nonlinear terms. `QBSystem.linearise` makes one.

    It serves wherever a system does, and spares that call the search for the steady state. Every rank makes
    each call. Velocities are in the order of the user's matrices.

    Attributes
    ----------
    system : QBSystem
        The system that it was made from.
    n_v, n_p, inputs, outputs : int
        That system's sizes.
    input_names, output_names : tuple of str
        That system's names.
    steady_outputs : ndarray
        The outputs at the steady state.

    Examples
    --------
    Without an input, the flow stays at its steady state:

    >>> import numpy as np
    >>> import parqb
    >>> with parqb.cavity(cells=4) as system, system.linearise() as flow:
    ...     y = parqb.simulate(flow, 0, [0, 1])
    >>> np.allclose(y, flow.steady_outputs)
    True
    """

    def __init__(self, system: QBSystem, dynamics: "Dynamics") -> None:
        self.system, self.steady_outputs = system, dynamics.y0.copy()
        self._alive: Dynamics | None = dynamics
        self._solver = "auto"
        self._describe(dynamics.system)

    @property
    def _dynamics(self) -> "Dynamics":
        return self._alive or self._refuse_use()

    def steady_state(self) -> "np.ndarray":
        """The steady velocity.

        Returns
        -------
        ndarray of shape (n_v,)
            The whole vector, on every rank.
        """
        dynamics = self._dynamics
        return dynamics.velocity.replicate(dynamics.system.units.to_user(dynamics.v_steady))

    def project(self, rom: "ReducedModel", v: "ArrayLike", u: "ArrayLike | None" = None) -> "np.ndarray":
        """The state of a reduced model that stands for a velocity: x = E⁻¹ Wᵀ E11 (v − v_steady − Ω u).

        Parameters
        ----------
        rom : ReducedModel
            A model of this system, with its bases. Only rank 0's is read.
        v : array of shape (n_v,) or (k, n_v)
            One physical velocity, or one in each row. Only rank 0's is read.
        u : array of shape (m,) or (k, m), optional
            The input at that moment, which matters only if B2 ≠ 0.

        Returns
        -------
        ndarray of shape (r,) or (k, r)
            The state, on every rank.
        """
        from parqb.analysis.provenance import check_steady_state
        from parqb.linearised.projection import model_state

        check_steady_state(self._dynamics, rom)
        return model_state(self._dynamics, rom, v, u)

    def destroy(self) -> None:
        """Free the matrices. All ranks call this."""
        if self._alive is not None:
            self._alive.destroy()
            self.system._linearisations.remove(self)
        self._alive = None


def _total_bytes(system: _Collective, gibibytes_per_rank: float | None) -> float | None:
    return None if gibibytes_per_rank is None else gibibytes_per_rank * 2**30 * system.comm.size


def communicator(comm: "Comm | None") -> "Comm":
    """The user's `comm` as mpi4py's."""
    from parqb.parallel.runtime import MPI

    comm = MPI.COMM_WORLD if comm is None else comm.tompi4py() if hasattr(comm, "tompi4py") else comm
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputError(f"`comm` must be a communicator that this rank belongs to, not {comm!r}")
    return comm


def distributed(system: object) -> "DistributedSystem":
    """The inside of what a user passed as a system."""
    if isinstance(system, QBSystem):
        return system._distributed
    if isinstance(system, LinearisedSystem):
        return system._dynamics.system
    remedy = "Make one from its arrays, as in parqb.QBSystem(E=…, A=…, B=…, C=…)"
    if isinstance(system, str | os.PathLike):
        remedy = "Read the file with parqb.load_system"
    elif type(system).__name__ == "ReducedModel":
        remedy = "A reduced model has methods of its own, such as simulate and poles"
    raise InputError(
        f"`system` must be a QBSystem or a LinearisedSystem, not a {type(system).__name__}. {remedy}"
    )


@contextmanager
def prepared(
    system: object,
    solver: str = "auto",
    memory: float | None = None,
    *,
    whole_range: bool = False,
    progress: Callable[[str], None] | None = None,
) -> Iterator["Dynamics"]:
    """The dynamics about the steady state: the user's if they made them, or else made for this block.

    A system with a range of Reynolds numbers is refused, unless the caller deals with the `whole_range`.
    """
    viscous = distributed(system).viscous
    if viscous is not None and viscous.reynolds_range is not None and not whole_range:
        low, high = viscous.reynolds_range
        raise InputError(
            f"this system covers Re = {low:g} to {high:g}. Choose one value with `reynolds`, or by its "
            "method at. To reduce it for the whole range, use `error` or `method='balanced'`"
        )
    check_keywords(QBSystem.linearise, {"solver": solver})
    if isinstance(system, LinearisedSystem):
        yield system._dynamics.solved_by(solver, _total_bytes(system, memory))
    elif isinstance(system, QBSystem):
        with system.linearise(solver=solver, memory=memory, progress=progress) as flow:
            yield flow._dynamics
