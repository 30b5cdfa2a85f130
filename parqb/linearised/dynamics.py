"""The system about its steady state, with the input taken out of the constraint."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from parqb.errors import InputError
from parqb.linearised.steady import linearised, steady_state
from parqb.linearised.structure import check_structure, constraints_of, pencil_of
from parqb.parallel.groups import Groups
from parqb.parallel.layout import total
from parqb.parallel.lifetime import Destroyable, destroyed_on_error, owned
from parqb.parallel.machine import return_free_memory
from parqb.parallel.matrices import diagonal, multiply, speed_up, to_petsc, to_rows
from parqb.parallel.runtime import Mat, destroy
from parqb.solvers.choice import choose, make_solver
from parqb.system.distributed import DistributedSystem

_CONSISTENT = 1e-6
_OUTLYING = 1e7


def parameter_range(system: DistributedSystem) -> tuple[float, float] | None:
    """The least and the greatest θ = Re₀/Re − 1, if the system has a range of Reynolds numbers."""
    if system.viscous is None or system.viscous.reynolds_range is None:
        return None
    low, high = system.viscous.reynolds_range
    return system.viscous.reynolds / high - 1, system.viscous.reynolds / low - 1


def without_nonlinear_terms(system: DistributedSystem) -> DistributedSystem:
    """A view for `Dynamics.linear_part` and its planning. The system stays the owner of all matrices."""
    if parameter_range(system) is not None:
        raise InputError("`linear` needs one Reynolds number. Choose it with `reynolds`")
    view = copy.copy(system)
    view.H, view.N = None, []
    return view


class Dynamics(Destroyable):
    """With v = v_steady + w + Ω u, so that A21 w = 0, the system reads

        E w' = F + A12 q,    F = A w + H(w ⊗ w) + Σ N_k w u_k + B u + Buu (u ⊗ u),    w(0) = w0
           y = y0 + C1 (w + Ω u) − Zᵀ F + D u + Ddot u'

    Here Ω = −E⁻¹ A12 S⁻¹ B2, Zᵀ = C2 S⁻¹ A21 E⁻¹ and Ddot = −C2 S⁻¹ B2, each from a saddle-point solve.
    What is zero is None. Arrays with n_v rows hold this rank's rows. The system must outlive this object.
    """

    def __init__(
        self,
        system: DistributedSystem,
        solver: str = "auto",
        total_bytes: float | None = None,
        progress: Callable[[str], None] | None = None,
    ) -> None:
        self.system, self.comm, self.velocity = system, system.comm, system.velocity
        self.E, self.H = system.E11, system.H
        self.solver = choose(pencil_of(system, system.A11), solver, total_bytes).solver
        self.u0 = None if system.v0 is None else self._initial_input(system.v0)
        """An input at t = 0 with which v0 meets the constraint."""
        self.constraints = check_structure(system, self.solver)
        with destroyed_on_error(self.constraints):
            self.v_steady = steady_state(system, self.constraints, self.solver, progress)
        self.A = linearised(system, self.v_steady) if self.velocity.norm(self.v_steady) else system.A11
        self.pencil = pencil_of(system, self.A)
        for matrix in (self.E, self.A):
            speed_up(matrix, self.comm)

        self.Omega: np.ndarray | None = None
        self.Z: np.ndarray | None = None
        self.Ddot: np.ndarray | None = None
        self._eliminate_pressure()

        self.N: list[Mat] = list(system.N)
        self.B = system.B1.copy()
        for k, matrix in enumerate(system.N):
            self.B[:, k] += multiply(matrix, self.v_steady)
        self.Buu: np.ndarray | None = None
        if self.Omega is not None:
            self._move_input_out_of_constraint(self.Omega)

        self.Ct = system.C1.T
        """The transpose of the output's linear part, C1 − Zᵀ A."""
        self.y0 = self.velocity.inner(system.C1.T, self.v_steady)
        if system.y_offset is not None:
            self.y0 = self.y0 + system.y_offset
        if self.Z is not None:
            self.Ct = self.Ct - multiply(self.A, self.Z, transpose=True)
            force = multiply(system.A11, self.v_steady) + system.f
            if self.H is not None:
                force += self.H.apply(self.v_steady, self.v_steady)
            self.y0 = self.y0 - self.velocity.inner(self.Z, force)
        self.w0 = None if system.v0 is None else self._initial_deviation(system.v0)
        return_free_memory()

    def solved_by(self, solver: str, total_bytes: float | None = None) -> "Dynamics":
        """The same dynamics, which stays the owner of all matrices, with another solver unless "auto"."""
        if solver == "auto":
            return self
        view = copy.copy(self)
        view.solver = choose(self.pencil, solver, total_bytes).solver
        return view

    @property
    def is_linear(self) -> bool:
        return self.H is None and not self.N

    def without_outliers(self, rate: float) -> float:
        """`rate`, or the states' typical rate of decay if only a few far faster states can have set it."""
        stiffness, mass = abs(diagonal(self.A)), abs(diagonal(self.E))
        decays = (stiffness > 0) & (mass > 0)
        logarithms = np.log(stiffness[decays] / mass[decays])
        whole, count = total(self.comm, np.array([logarithms.sum(), len(logarithms)]))
        typical = float(np.exp(whole / count)) if 2 * count > self.velocity.size else np.inf
        return self.comm.bcast(typical if rate > _OUTLYING * typical else rate)

    def linear_part(self) -> "Dynamics":
        """A view with F = A w + B u, about the same steady state."""
        view = copy.copy(self)
        view.system, view.H, view.N, view.Buu = without_nonlinear_terms(self.system), None, [], None
        return view

    def with_parameter_as_input(self) -> "Dynamics":
        """A view in which θ = Re₀/Re − 1 is one more input, if the system has a range of Reynolds numbers.

        Its term θ (A_visc (v_steady + w + Ω u) + f_visc) is bilinear. The other inputs' N_k may be None.
        """
        if parameter_range(self.system) is None:
            return self
        viscous, inputs, view = self.system.viscous, self.system.inputs, copy.copy(self)
        assert viscous is not None

        def widened(array: np.ndarray | None) -> np.ndarray | None:
            return None if array is None else np.pad(array, ((0, 0), (0, 1)))

        view.system = copy.copy(self.system)
        view.system.D, view.Omega, view.Ddot = map(widened, (self.system.D, self.Omega, self.Ddot))
        view.B = np.column_stack([self.B, multiply(viscous.A, self.v_steady) + viscous.f])
        view.N = [*(self.N or [None] * inputs), viscous.A]
        if self.Omega is not None:
            products = np.zeros((len(self.B), inputs + 1, inputs + 1))
            if self.Buu is not None:
                products[:, :-1, :-1] = self.Buu.reshape(-1, inputs, inputs)
            products[:, -1, :-1] = multiply(viscous.A, self.Omega)
            view.Buu = products.reshape(len(self.B), (inputs + 1) ** 2)
        return view

    @contextmanager
    def copy_to(self, groups: Groups) -> Iterator["Dynamics"]:
        """For this block, the whole dynamics on this rank's group. Collective over all groups."""
        if len(groups.sizes) == 1:
            yield self
            return
        own, velocity = copy.copy(self), self.velocity
        own.system = system = self.system.copy_to(groups)
        own.comm, own.velocity, own.E, own.H = system.comm, system.velocity, system.E11, system.H
        own.A, *own.N = (M and groups.matrix(M, velocity, velocity) for M in (self.A, *self.N))
        own.v_steady, own.B, own.Ct = (groups.rows(velocity, X) for X in (self.v_steady, self.B, self.Ct))
        own.Omega, own.Z, own.Buu, own.w0 = (
            None if X is None else groups.rows(velocity, X) for X in (self.Omega, self.Z, self.Buu, self.w0)
        )
        own.pencil, own.constraints = (
            pencil_of(system, own.A),
            constraints_of(system, self.constraints.symmetric),
        )
        with owned(own.constraints):
            for matrix in (own.E, own.A):
                speed_up(matrix, own.comm)
            yield own

    def _eliminate_pressure(self) -> None:
        system, rows = self.system, self.velocity.local_size
        with make_solver(pencil_of(system, None), self.solver) as mass:
            if system.pressure.norm(system.B2):
                self.Omega, q = mass.solve(1.0, np.zeros((rows, system.inputs)), constraint=-system.B2)
                self.Ddot = system.pressure.inner(system.C2.T, q)
            if system.pressure.norm(system.C2):
                zero = np.zeros((rows, system.outputs))
                self.Z = mass.solve(1.0, zero, constraint=-system.C2.T, transpose=True).velocity

    def _move_input_out_of_constraint(self, Omega: np.ndarray) -> None:
        system, H = self.system, self.H
        self.B += multiply(self.A, Omega)
        if H is None and not system.N:
            return
        self.Buu = np.zeros((len(Omega), system.inputs**2))
        if system.N:
            self.Buu += np.hstack([multiply(matrix, Omega) for matrix in system.N])
        if H is not None:
            self.Buu += np.column_stack([H.apply(a, b) for a in Omega.T for b in Omega.T])
            self.N = []
            for k, column in enumerate(Omega.T):
                rows = H.jacobian(column)
                self.N.append(to_petsc(rows + to_rows(system.N[k]) if system.N else rows, self.velocity))

    def constraint_residual(self, v: np.ndarray, u: np.ndarray) -> tuple[float, bool]:
        """‖A21 v + B2 u + g‖, and whether that is rounding error."""
        system, norm = self.system, self.system.pressure.norm
        residual = norm(multiply(system.A21, v) + system.B2 @ u + system.g)
        # Random signs undo the cancellation in A21 v, which leaves the size of its terms.
        gross = norm(multiply(system.A21, v * self.velocity.probe(0)[:, 0])) + norm(system.g)
        return residual, residual <= _CONSISTENT * gross

    def _initial_input(self, v0: np.ndarray) -> np.ndarray:
        system, inner = self.system, self.system.pressure.inner
        defect = multiply(system.A21, v0) + system.g
        u0 = np.zeros(system.inputs)
        if system.pressure.norm(system.B2):
            u0 = np.linalg.lstsq(inner(system.B2, system.B2), -inner(system.B2, defect), rcond=1e-14)[0]
        residual, consistent = self.constraint_residual(v0, u0)
        if not consistent:
            raise InputError(
                f"v0 is inconsistent: the residual of the constraint, ‖A21 v0 + B2 u + g‖, is at least "
                f"{residual:.3e} for every u. Project v0 onto the constraint, or leave it out"
            )
        return u0

    def _initial_deviation(self, v0: np.ndarray) -> np.ndarray | None:
        w0 = v0 - self.v_steady
        if self.Omega is not None:
            w0 -= self.Omega @ self.u0
        w0 = self.constraints.project_trial(w0)
        return w0 if self.velocity.norm(w0) > 1e-11 * self.velocity.norm(v0) else None

    def linear_force(self, w: np.ndarray, u: np.ndarray) -> np.ndarray:
        return multiply(self.A, w) + self.B @ u

    def force(self, w: np.ndarray, u: np.ndarray) -> np.ndarray:
        """F for one state and one input, or for each column of both."""
        force = self.linear_force(w, u)
        if self.H is not None:
            force += self.H.apply(w, w) if w.ndim == 1 else self.H.squares(w)
        for matrix, value in zip(self.N, u, strict=False):
            if matrix is not None:
                force += value * multiply(matrix, w)
        if self.Buu is not None:
            force += self.Buu @ (u[:, None] * u).reshape(-1, *u.shape[1:])
        return force

    def force_adjoint(self, w: np.ndarray, u: np.ndarray, tests: np.ndarray) -> np.ndarray:
        """(∂F/∂w)ᵀ l for each column of w, u and the `tests` l."""
        result = multiply(self.A, tests, transpose=True)
        if self.H is not None:
            result += self.H.adjoints(w, tests)
        for matrix, value in zip(self.N, u, strict=False):
            if matrix is not None:
                result += value * multiply(matrix, tests, transpose=True)
        return result

    def output_change(self, w: np.ndarray, u: np.ndarray) -> np.ndarray:
        """y − y0 − Ddot u', for one state and one input, or for each column of both."""
        y = self.velocity.inner(self.system.C1.T, w if self.Omega is None else w + self.Omega @ u)
        if self.Z is not None:
            y -= self.velocity.inner(self.Z, self.force(w, u))
        return y if self.system.D is None else y + self.system.D @ u

    def output(self, w: np.ndarray, u: np.ndarray, du: np.ndarray) -> np.ndarray:
        y = self.y0 + self.output_change(w, u)
        return y if self.Ddot is None else y + self.Ddot @ du

    def destroy(self) -> None:
        borrowed = [id(matrix) for matrix in (self.system.A11, *self.system.N)]
        destroy(self.constraints, *(matrix for matrix in (self.A, *self.N) if id(matrix) not in borrowed))
