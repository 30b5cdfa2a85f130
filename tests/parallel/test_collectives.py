import numpy as np
import pytest
from scipy.sparse import csr_matrix

import parqb
from parqb.parallel import matrices, qr, shares
from parqb.parallel.failure import together
from parqb.parallel.groups import Groups
from parqb.parallel.layout import Layout
from parqb.parallel.shares import even_offsets

pytestmark = pytest.mark.ranks


def test_an_error_on_the_last_rank_reaches_all(comm):
    with pytest.raises(parqb.InputError, match="only here"), together(comm):
        if comm.rank == comm.size - 1:
            raise parqb.InputError("only here")


@pytest.mark.parametrize(("root_entries", "fan_in"), [(0, 16), (0, 2), (10**9, 16)])
def test_qr_is_stable_for_nearly_dependent_columns(comm, monkeypatch, root_entries, fan_in):
    monkeypatch.setattr(qr, "TSQR_FAN_IN", fan_in)
    monkeypatch.setattr(qr, "_ROOT_ENTRIES", root_entries)
    layout = Layout(comm, [40, 0, 3, 17][comm.rank % 4])
    block = np.vander(np.linspace(0, 1, layout.size), 24)[layout.start : layout.stop]
    Q, R = qr.qr(layout, block)
    np.testing.assert_allclose(layout.inner(Q, Q), np.eye(24), atol=1e-14)
    np.testing.assert_allclose(Q @ R, block, atol=1e-13)
    alone = qr.triangular_factor(layout, block)
    np.testing.assert_allclose(alone.T @ alone, layout.inner(block, block), atol=1e-12)


def test_groups_get_whole_columns_and_give_them_back(comm):
    layout = Layout(comm, 5 + 3 * comm.rank)
    whole = np.arange(layout.size * 3).reshape(-1, 3) * (1 + 1j)
    for count in range(1, comm.size + 1):
        groups = Groups(comm, np.diff(even_offsets(comm.size, count)))
        rows, group_of_column = groups.layout(layout), np.array([0, count - 1, 0])
        dealt = groups.deal(layout, whole[layout.start : layout.stop], group_of_column)
        np.testing.assert_array_equal(dealt, whole[rows.start : rows.stop, group_of_column == groups.own])
        np.testing.assert_array_equal(
            groups.collect(layout, dealt, group_of_column), whole[layout.start : layout.stop]
        )
        groups.destroy()


def test_a_matrix_beyond_the_indices_is_refused_by_all(comm, monkeypatch):
    monkeypatch.setattr(matrices, "_LARGEST_INDEX", 20)
    rows = csr_matrix(np.ones((6 if comm.rank == 0 else 1, 4)))
    with pytest.raises(parqb.InputError, match="64-bit"):
        matrices.to_petsc(rows, Layout.even(comm, 4))


def test_the_plan_knows_the_stacks_that_rank_0_factorises(comm, monkeypatch):
    seen, householder = [], qr._householder
    monkeypatch.setattr(qr, "_householder", lambda block: seen.append(len(block)) or householder(block))
    for module in (qr, shares):
        monkeypatch.setattr(module, "TSQR_FAN_IN", 2)
    qr.triangular_factor(Layout(comm, 30), np.ones((30, 7)))
    assert comm.bcast(seen) == [30, *shares.tsqr_stacks(comm.size, 30 * comm.size, 7)]
