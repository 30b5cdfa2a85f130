from contextlib import contextmanager
from functools import cache

import numpy as np
import pytest
from scipy.sparse import bmat, diags
from scipy.sparse.linalg import splu

from parqb.parallel.layout import Layout
from parqb.parallel.timing import Stopwatch
from parqb.solvers.farm import Farm
from parqb.solvers.fieldsplit import batch, blended, lockstep
from parqb.solvers.fieldsplit.slot import FieldsplitSlot
from parqb.solvers.options import default_options
from parqb.solvers.plan import plan_farm
from tests.support.pencils import cavity, pencil_for

pytestmark = pytest.mark.ranks

SHIFTS = np.array([0.5, 1 + 2j, 0.5, 3.0, 1 + 2j, 0.5, 2 - 1j, 90 + 40j, 400.0])
EMPTY_COLUMN = 4


def flow(constrained=True):
    """Unsymmetric in A and in the constraint, so that a missed transposition shows."""
    E, A, A12, A21 = cavity(3, 4)
    A, A21 = diags(np.linspace(1, 1.5, A.shape[0])) @ A, diags(np.linspace(1, 2, A21.shape[0])) @ A21
    return (E, A, A12, A21) if constrained else (E, A, A12[:, :0], A21[:0])


@pytest.fixture
def single_solves(monkeypatch, multilevel):
    """The columns of each solve that was not in a batch."""
    pytest.importorskip("numba")
    monkeypatch.setenv("PARQB_KERNELS", "always")
    calls, solve = [], FieldsplitSlot.solve

    def noted(slot, top, *others):
        calls.append(top.shape[1])
        return solve(slot, top, *others)

    monkeypatch.setattr(FieldsplitSlot, "solve", noted)
    return calls


@contextmanager
def farm_for(comm, matrices, lopsided=False, groups=1):
    with pencil_for(comm, matrices, lopsided) as pencil:
        plan = plan_farm(pencil, 4, 0, solver="fieldsplit", groups=groups)
        with Farm(pencil, plan, Stopwatch()) as farm:
            yield farm, pencil.velocity


@cache
def factors(constrained, shift):
    E, A, A12, A21 = flow(constrained)
    return splu((bmat([[shift * E - A, -A12], [A21, None]]) if constrained else shift * E - A).tocsc())


def check_solves(farm, layout, constrained=True, tolerance=1e-3):
    random, own = np.random.default_rng(0), slice(layout.start, layout.stop)
    block = random.standard_normal((layout.size, len(SHIFTS))) * (1 + 1j * SHIFTS.imag)
    block *= 1e4 ** random.standard_normal(len(SHIFTS))
    block[:, EMPTY_COLUMN] = 0
    farm.begin(SHIFTS)
    for found, how in zip(farm.solve([block[own]] * 2, tolerance=tolerance), "NT", strict=True):
        assert not found[:, SHIFTS.imag == 0].imag.any()
        for shift, rhs, velocity in zip(SHIFTS, block.T, found.T, strict=True):
            exact = factors(constrained, shift)
            exact = exact.solve(np.pad(rhs, (0, exact.shape[0] - len(rhs))), how)[: len(rhs)]
            assert layout.norm(velocity - exact[own]) <= 10 * tolerance * np.linalg.norm(exact)


@pytest.mark.parametrize(("constrained", "lopsided"), [(True, False), (True, True), (False, False)])
def test_a_batch_solves_each_column_at_its_own_shift(comm, single_solves, monkeypatch, constrained, lopsided):
    monkeypatch.setattr(blended, "_ROWS_A_RANK", 400 * constrained * (not lopsided))
    with farm_for(comm, flow(constrained), lopsided) as (farm, layout):
        check_solves(farm, layout, constrained)
        assert not single_solves and farm.counts()["iterations"] < 30 * farm.counts()["solves"]


@pytest.mark.parametrize(("tolerance", "batched"), [(1e-3, True), (1e-8, True), (1e-10, False)])
def test_each_column_may_have_its_own_tolerance(comm, single_solves, tolerance, batched):
    with farm_for(comm, flow(False)) as (farm, layout):
        rhs = np.random.default_rng(0).standard_normal((layout.size, 3))
        block, shifts = rhs[layout.start : layout.stop], [0.5, 1.0, 2.0]
        found = farm.solve_block(shifts, block, tolerance=[0.5, tolerance, 0.5])
        exact = np.column_stack(
            [factors(False, shift).solve(b) for shift, b in zip(shifts, rhs.T, strict=True)]
        )
        errors = layout.column_norms(found - exact[layout.start : layout.stop]) / np.linalg.norm(
            exact, axis=0
        )
        assert errors[1] < 10 * tolerance < errors[[0, 2]].min() and bool(single_solves) != batched


def test_a_graded_mesh_takes_few_iterations_at_shifts_across_all_its_rates(comm, single_solves):
    """The masses span four decades, so most shifts are slow in some cells and fast in others."""
    E, A, A12, A21 = flow(False)
    sizes = diags(np.geomspace(1e-2, 1, E.shape[0]))
    with farm_for(comm, (sizes @ E @ sizes, A, A12, A21)) as (farm, layout):
        rhs = np.random.default_rng(0).standard_normal((layout.size, 6))[layout.start : layout.stop]
        farm.solve_block(np.geomspace(1, 1e5, 6) * (1 + 1j), rhs, tolerance=1e-3)
        assert not single_solves and farm.counts()["iterations"] <= 6 * 8


def test_narrow_batches_that_restart_in_several_groups(comm, single_solves, monkeypatch):
    monkeypatch.setattr(batch, "WIDEST", 2)
    monkeypatch.setattr(batch, "_VECTORS_A_COLUMN", 8)
    with farm_for(comm, flow(), groups=comm.size) as (farm, layout):
        check_solves(farm, layout)


def test_what_a_batch_cannot_solve_is_solved_singly(comm, single_solves, monkeypatch):
    cycle = blended.BlendedCycles.__call__

    def broken(cycles, shifts, rhs, *others):
        found = cycle(cycles, shifts, rhs, *others)
        found[:, (shifts == 3) & (shifts.dtype == np.complex64)] = np.nan
        return found

    monkeypatch.setattr(blended.BlendedCycles, "__call__", broken)
    with farm_for(comm, flow()) as (farm, layout):
        check_solves(farm, layout)
    assert single_solves == [1, 1]


@pytest.mark.parametrize(("options", "tolerance"), [({}, 1e-10), ({"ksp_gmres_restart": 50}, 1e-2)])
def test_petsc_does_tight_solves_and_those_that_it_has_options_for(
    comm, single_solves, monkeypatch, options, tolerance
):
    monkeypatch.delattr(batch.Batches, "solve")
    with default_options("krylov_", options), farm_for(comm, flow(False)) as (farm, layout):
        check_solves(farm, layout, False, tolerance)
    assert single_solves


def test_each_column_has_the_least_residual_of_its_krylov_space_and_stops_when_that_suffices(comm):
    random, layout, reductions = np.random.default_rng(0), Layout.even(comm, 30), np.array([0.3, 1e-2, 1e-3])
    noise = random.standard_normal((3, 30, 32, 2)) @ [1, 1j]
    matrices, rhs, own = (
        np.eye(30) + noise[:, :, :30] / 16,
        noise[:, :, 31].T,
        slice(layout.start, layout.stop),
    )

    def apply(vectors, columns):
        whole = np.hstack(comm.allgather(np.array(vectors)))
        return np.einsum("cij,cj->ic", matrices[columns], whole)[own].astype(np.complex64, order="C")

    kernels, rhs = pytest.importorskip("parqb.kernels.incomplete"), rhs / np.linalg.norm(rhs, axis=0)
    found, steps = lockstep.gmres_cycle(layout, apply, 5 * rhs[own], np.full(3, 5), reductions, 100, kernels)
    for M, b, x, count, reduction in zip(matrices, rhs.T, found, steps, reductions, strict=True):
        space = np.column_stack([np.linalg.matrix_power(M - np.eye(30), k) @ b for k in range(count)])
        (best, [least], *_), [shorter] = (
            np.linalg.lstsq(M @ space, b, None),
            np.linalg.lstsq(M @ space[:, :-1], b, None)[1],
        )
        np.testing.assert_allclose(x, (space @ best)[own], atol=1e-4)
        assert least <= (reduction * np.linalg.norm(b)) ** 2 < shorter
