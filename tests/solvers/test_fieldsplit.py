import re
from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.sparse import bmat, csr_matrix, diags, identity
from scipy.sparse.linalg import splu

import parqb
from parqb.api.system import prepared
from parqb.errors import InputError, SolverError
from parqb.flows.cavity import cavity_rows
from parqb.parallel.layout import Layout
from parqb.parallel.lifetime import owned
from parqb.parallel.matrices import aij, to_petsc
from parqb.parallel.runtime import MPI, PETSc
from parqb.solvers import constraint
from parqb.solvers.fieldsplit import schur
from parqb.solvers.fieldsplit.cycle import Cycles, _exact
from parqb.solvers.fieldsplit.maps import Inverse
from parqb.solvers.fieldsplit.shared import thinned
from parqb.solvers.fieldsplit.solver import FieldsplitSolver
from parqb.solvers.options import default_options
from parqb.system.quadratic.element import ElementQuadratic
from tests.support.launch import ROOT
from tests.support.pencils import cavity, pencil_for


def random_matrices(n_v, n_p):
    generator = np.random.default_rng(n_v)
    shapes = (n_v, n_v), (n_v, n_v), (n_v, n_p), (n_p, n_v)
    E, A, A12, A21 = (generator.standard_normal(shape) for shape in shapes)
    np.fill_diagonal(E, 0)
    np.fill_diagonal(A, 0)
    return tuple(map(csr_matrix, (E, A, A12, A21)))


@contextmanager
def solver_for(comm, matrices, lopsided=False, capacity=1):
    with pencil_for(comm, matrices, lopsided) as pencil, FieldsplitSolver(pencil, capacity) as solver:
        yield solver


class Problem:
    """A right-hand side and its solution by SciPy."""

    def __init__(self, solver, matrices, shift, transpose=False, constraint=1.0):
        E, A, A12, A21 = matrices
        F = shift * E if A is None else shift * E - A
        K = bmat([[F, -A12], [A21, None]], "csc") if A21.shape[0] else F
        rhs = np.random.default_rng(0).standard_normal(K.shape[0])
        rhs[E.shape[0] :] *= constraint
        x = splu(K.tocsc()).solve(rhs, "T" if transpose else "N")
        v, p = solver.pencil.velocity, solver.pencil.pressure
        own = slice(v.start, v.stop), slice(v.size + p.start, v.size + p.stop)
        self.top, self.bottom = (rhs[rows] for rows in own)
        self.velocity, self.pressure = (x[rows] for rows in own)
        self.solver, self.shift, self.transpose = solver, shift, transpose

    def check(self, accuracy=1e-7, **options):
        """Solve, compare, and return the iterations."""
        before, norm = self.solver.counts["iterations"], self.solver.pencil.velocity.norm
        found = self.solver.solve(
            self.shift, self.top, constraint=self.bottom, transpose=self.transpose, **options
        )
        assert norm(found.velocity - self.velocity) <= accuracy * norm(self.velocity)
        assert norm(found.pressure - self.pressure) <= 10 * accuracy * norm(self.pressure)
        return self.solver.counts["iterations"] - before


@pytest.mark.ranks
@pytest.mark.parametrize(("n_v", "n_p", "lopsided"), [(10, 1, False), (24, 5, True), (12, 0, False)])
def test_random_unsymmetric_systems_without_a_diagonal(comm, n_v, n_p, lopsided):
    matrices = random_matrices(n_v, n_p)
    with solver_for(comm, matrices, lopsided) as solver:
        for shift, transpose in [(0.0, False), (1 + 2j, False), (1 + 2j, True), (3j, True), (1e7, True)]:
            Problem(solver, matrices, shift, transpose).check(1e-8)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("shift", [0.0, 2 + 3j, 1e-3 + 40j, 1e9])
def test_the_first_preconditioner_solves_a_flow_at_any_shift(multilevel, shift, transpose):
    with solver_for(MPI.COMM_SELF, cavity()) as solver:
        assert Problem(solver, cavity(), shift, transpose, constraint=0).check() < 90
        assert not solver.counts["retries"]


@pytest.mark.ranks
@pytest.mark.parametrize("lopsided", [False, True])
def test_multigrid_on_several_ranks(comm, multilevel, kernels, lopsided):
    E, A, A12, A21 = cavity(cells=6)
    matrices = E, A, A12, diags(np.linspace(-1, -2, A21.shape[0])) @ A21
    with solver_for(comm, matrices, lopsided) as solver:
        assert Problem(solver, matrices, 20 + 30j, not lopsided).check(1e-2, tolerance=1e-4) < 40


@pytest.mark.ranks
def test_more_ranks_need_hardly_more_iterations(comm, multilevel):
    matrices, iterations = cavity(3, 4), []
    for ranks in (MPI.COMM_SELF, comm):
        with solver_for(ranks, matrices) as solver:
            iterations.append(Problem(solver, matrices, 50.0, constraint=0).check(1e-3, tolerance=1e-6))
    assert iterations[1] <= 1.15 * iterations[0]


@pytest.mark.ranks
def test_the_projector_uses_multigrid_on_a_large_constraint(comm, multilevel, monkeypatch):
    monkeypatch.setattr(constraint, "make_solver", lambda pencil, _: FieldsplitSolver(pencil))
    G = cavity(cells=24)[3]
    v, p = Layout.even(comm, G.shape[1]), Layout.even(comm, G.shape[0])
    x = np.random.default_rng(0).standard_normal(v.size)
    expected = x - G.T @ splu((G @ G.T).tocsc()).solve(G @ x)
    matrix = to_petsc(G[p.start : p.stop], v)
    with owned(matrix, projector := constraint.Projector(matrix, v, p)):
        np.testing.assert_allclose(projector(x[v.start : v.stop]), expected[v.start : v.stop], atol=1e-11)
        assert projector.solver.counts["iterations"] < 25


def with_a_plate(dimension, cells):
    """The cavity with a plate held by multipliers, and the same without the plate's velocities."""
    rows = cavity_rows(dimension, cells, 20.0, MPI.COMM_SELF)
    offsets = abs(rows.coordinates - 0.5)
    on_plate = (offsets[:, 1] < 1e-9) & (offsets[:, 0] < 0.3)
    held, free = np.flatnonzero(on_plate), np.flatnonzero(~on_plate)
    holding = (
        diags(np.linspace(0.5, -2, len(held)) / cells ** (dimension - 1))
        @ identity(len(on_plate)).tocsr()[held]
    )
    A12, A21 = sparse.hstack([-2 * holding.T, rows.A12], "csr"), sparse.vstack([holding, rows.A21], "csr")
    eliminated = rows.E11[free][:, free], rows.A11[free][:, free], rows.A12[free], rows.A21[:, free]
    return (rows.E11, rows.A11, A12, A21), eliminated


@pytest.mark.ranks
@pytest.mark.parametrize(("shift", "transpose"), [(0.0, False), (20 + 30j, False), (20 + 30j, True)])
def test_walls_take_no_more_iterations_than_the_flow_between_them(comm, multilevel, shift, transpose):
    iterations = []
    for matrices in with_a_plate(2, 8):
        with solver_for(comm, matrices) as solver:
            problem = Problem(solver, matrices, shift, transpose)
            iterations.append(problem.check(1e-5, tolerance=1e-9))
            assert problem.check(1e-5, tolerance=1e-6, guess=problem.velocity) == 0
    assert iterations[0] <= 1.2 * iterations[1]


@pytest.mark.ranks
def test_the_projector_keeps_its_pace_beside_walls(comm, multilevel, monkeypatch):
    monkeypatch.setattr(constraint, "make_solver", lambda pencil, _: FieldsplitSolver(pencil))
    G = with_a_plate(2, 24)[0][3]
    v, p = Layout.even(comm, G.shape[1]), Layout.even(comm, G.shape[0])
    x = np.random.default_rng(0).standard_normal(v.size)
    expected = x - G.T @ splu((G @ G.T).tocsc()).solve(G @ x)
    matrix = to_petsc(G[p.start : p.stop], v)
    with owned(matrix, projector := constraint.Projector(matrix, v, p)):
        np.testing.assert_allclose(projector(x[v.start : v.stop]), expected[v.start : v.stop], atol=1e-11)
        assert projector.solver.counts["iterations"] < 25


def test_a_mass_matrix_alone(multilevel):
    E, _, A12, A21 = cavity()
    with solver_for(MPI.COMM_SELF, (E, None, A12, A21)) as solver:
        assert Problem(solver, (E, None, A12, A21), 1.0).check() < 50


@pytest.mark.parametrize("kind", ["diffusion", "diagonal", "skew"])
def test_an_ode_by_multigrid_or_with_nothing_to_coarsen(multilevel, kind):
    E, A, A12, A21 = cavity()
    A = {"diffusion": A, "diagonal": -identity(E.shape[0], format="csr"), "skew": (A - A.T) / 100}[kind]
    matrices = E, A, A12[:, :0], A21[:0]
    with solver_for(MPI.COMM_SELF, matrices) as solver:
        assert Problem(solver, matrices, 1 + 1j, transpose=True).check() < 30


def test_slots_take_new_shifts_and_keep_old_ones(multilevel):
    with solver_for(MPI.COMM_SELF, cavity(), capacity=2) as solver:
        problems = [Problem(solver, cavity(), shift) for shift in (1e4 + 1j, 1 + 1j, 300j)]
        iterations = [problem.check() for problem in (*problems, *problems)]
        assert iterations[:3] == iterations[3:]
        assert solver.counts["set_ups"] == 5


@pytest.mark.ranks
def test_slow_shifts_share_the_finest_smoother(comm, multilevel, monkeypatch):
    monkeypatch.setenv("PARQB_KERNELS", "never")
    made, make = [], Cycles.new_solver

    def noted(cycles, place, shift, fixed=False):
        made.append((cycles.hierarchy.name, place))
        return make(cycles, place, shift, fixed)

    monkeypatch.setattr(Cycles, "new_solver", noted)
    with solver_for(comm, cavity(), capacity=4) as solver:
        for shift, transpose in [(0.5, False), (1 + 2j, True), (2 - 1j, False)]:
            assert Problem(solver, cavity(), shift, transpose, constraint=0).check() < 90
        assert made.count(("velocity", 0)) == 1
        Problem(solver, cavity(), 500.0, constraint=0).check()
        assert made.count(("velocity", 0)) == 2 and not solver.counts["retries"]


def convection_dominated():
    """The cavity, linearised about a vortex, at a cell Péclet number of about 80."""
    rows = cavity_rows(3, 6, 2000.0, MPI.COMM_SELF)
    x, y, _ = np.pi * rows.coordinates.T
    vortex = np.choose(
        rows.components, [np.sin(x) ** 2 * np.sin(2 * y), -np.sin(2 * x) * np.sin(y) ** 2, 0 * x]
    )
    H = ElementQuadratic(Layout(MPI.COMM_SELF, len(x)), rows.H)
    return rows.E11, rows.A11 + H.jacobian(vortex), rows.A12, rows.A21


@pytest.mark.slow
@pytest.mark.ranks
def test_upwinding_solves_a_flow_on_which_the_first_preconditioner_stalls(comm):
    matrices = convection_dominated()
    with (
        default_options("krylov_", {"stop": "multigrid", "ksp_max_it": 150}),
        solver_for(comm, matrices) as solver,
        pytest.raises(SolverError, match="stalled"),
    ):
        Problem(solver, matrices, 2.0, constraint=0).check(tolerance=1e-3)
    with (
        default_options("krylov_", {"start": "upwind", "stop": "upwind"}),
        solver_for(comm, matrices) as solver,
    ):
        assert Problem(solver, matrices, 2.0, constraint=0).check(0.05, tolerance=1e-3) < 150


def test_iterations_hardly_grow_with_the_mesh():
    iterations = []
    for cells in (16, 40):
        with solver_for(MPI.COMM_SELF, cavity(cells=cells)) as solver:
            solver.solve(0.5, np.ones(solver.pencil.velocity.size).cumsum(), tolerance=1e-8)
            iterations.append(solver.counts["iterations"])
    assert iterations[1] <= 1.5 * iterations[0]


@pytest.mark.parametrize("transpose", [False, True])
def test_a_guess_saves_what_it_is_worth(multilevel, transpose):
    with solver_for(MPI.COMM_SELF, cavity()) as solver:
        problem, nearby = (
            Problem(solver, cavity(), s, transpose, constraint=0) for s in (2 + 3j, 2.0001 + 3j)
        )
        v = problem.velocity
        guesses = None, v, nearby.velocity, 1e6 * v.conj()[::-1], 0 * v, np.nan * v
        cold, exact, near, *bad = (problem.check(1e-5, tolerance=1e-8, guess=guess) for guess in guesses)
    assert exact == 0
    assert near < 0.6 * cold
    assert max(bad) <= cold + 2


def test_a_tolerance_below_rounding_is_accepted(multilevel):
    with solver_for(MPI.COMM_SELF, cavity()) as solver:
        Problem(solver, cavity(), 5.0).check(1e-10, tolerance=1e-18)
        assert not solver.counts["retries"]


@pytest.mark.ranks
def test_a_stalled_solve_retries_with_a_stronger_preconditioner_and_remembers(comm):
    matrices = random_matrices(14, 3)
    with (
        default_options("krylov_", {"start": "multigrid", "ksp_max_it": 8}),
        solver_for(comm, matrices) as solver,
    ):
        Problem(solver, matrices, 1 + 1j).check()
        retries = solver.counts["retries"]
        Problem(solver, matrices, 1 + 0.5j, transpose=True).check()
        assert solver.counts["retries"] == retries > 0


@pytest.mark.ranks
def test_a_singular_shift_fails_on_every_rank_and_leaves_the_solver_usable(comm):
    _, _, A12, A21 = random_matrices(10, 2)
    E = identity(10, format="csr")
    with solver_for(comm, (E, 2 * E, A12, A21)) as solver:
        with pytest.raises(
            SolverError, match=r"shift 2\+0j stalled at a relative residual of .* `solver='direct'`"
        ):
            solver.solve(2.0, np.ones(solver.pencil.velocity.local_size))
        Problem(solver, (E, 2 * E, A12, A21), 3.0).check()


@pytest.mark.parametrize(
    "options",
    [
        {"velocity_pc_type": "lu"},
        {"velocity_multigrid": "false", "velocity_sub_pc_factor_levels": 3},
        {"schur": "lsc"},
        {"start": "ilu"},
        {"pc_fieldsplit_schur_fact_type": "full"},
        {"fieldsplit_pressure_ksp_type": "gmres"},
        {"ksp_rtol": 1e-9},
    ],
)
def test_options_reach_the_solver(multilevel, options):
    def solution():
        with solver_for(MPI.COMM_SELF, cavity()) as solver:
            return solver.solve(1 + 1j, np.arange(cavity()[0].shape[0]) % 3.0, transpose=True).velocity

    default = solution()
    assert np.array_equal(solution(), default)
    PETSc.Options().delValue("krylov_start")
    with default_options("krylov_", {"start": "multigrid"} | options):
        assert 0 < abs(solution() - default).max() < 1e-6 * abs(default).max()


def test_an_unknown_choice_is_refused():
    with (
        default_options("krylov_", {"schur": "pcd"}),
        solver_for(MPI.COMM_SELF, random_matrices(10, 2)) as solver,
        pytest.raises(InputError, match="-krylov_schur must be one of cahouet_chabard, lsc"),
    ):
        solver.solve(1.0, np.ones(10))


def test_thinning_drops_weak_couplings_but_not_diffusion():
    n = 200
    E = diags([1.0] * 21, range(-10, 11), (n, n), format="csr")
    diffusion = 30 * identity(n, format="csr") - E
    weak = csr_matrix(np.full((n, n), 1e-3)) - 1e-3 * E
    assert abs(thinned((diffusion + weak)[50:], E[50:], 50) - diffusion[50:]).max() < 1e-15
    wide = csr_matrix(n * np.eye(n) - 1)
    assert (thinned(wide, identity(n, format="csr"), 0) != wide).nnz == 0


@pytest.mark.ranks
def test_a_redundant_coarse_solver_gets_its_mumps_defaults(comm, shared_folder):
    rows = sparse.eye(3, 3 * comm.size, 3 * comm.rank, format="csr")
    with (
        owned(matrix := aij(comm, rows, 3)),
        owned(inverse := Inverse(matrix, 1, "coarse", _exact(6, ranks=2))),
    ):
        inverse.set_up()
        np.testing.assert_allclose(inverse(np.ones(3)), 1)
        with owned(viewer := PETSc.Viewer().createASCII(str(shared_folder / "view"), comm=comm)):
            viewer.pushFormat(PETSc.Viewer.Format.ASCII_INFO_DETAIL)
            inverse._ksp.view(viewer)
            viewer.popFormat()
    comm.Barrier()
    assert re.search(r"ICNTL\(14\).* 100", (shared_folder / "view").read_text())


@pytest.mark.slow
def test_the_convective_term_spares_an_open_flow_many_iterations(monkeypatch):
    case, iterations = ROOT / "run_examples" / "cylinder_rotating.toml", []
    with parqb.load_system(case, comm=MPI.COMM_SELF) as system, prepared(system, "direct") as dynamics:
        for weight in (schur._CONVECTIVE_WEIGHT, 0.0):
            monkeypatch.setattr(schur, "_CONVECTIVE_WEIGHT", weight)
            with FieldsplitSolver(dynamics.pencil) as solver:
                solver.solve(10j, dynamics.B, tolerance=1e-6)
                iterations.append(solver.counts["iterations"])
    assert iterations[0] < 0.6 * iterations[1]
