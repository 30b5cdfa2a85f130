import numpy as np
import pytest
import scipy.sparse as sparse

import parqb
from parqb.api.system import distributed
from parqb.flows.cavity import cavity_rows
from parqb.io.checkpoint import fingerprint
from parqb.parallel.layout import Layout
from parqb.parallel.matrices import multiply, to_petsc, to_rows
from parqb.parallel.runtime import MPI, destroy
from parqb.system.quadratic import compiled_rows, row_tensor
from tests.support.dense_systems import random_arrays

pytestmark = pytest.mark.ranks


def test_the_contractions_equal_einsum(monkeypatch, kernels):
    for name, value in (("_STRIP_ENTRIES", 200), ("_ROWS_A_COLUMN", 0), ("_FEWEST_ROWS", 6)):
        monkeypatch.setattr(compiled_rows, name, value)
    monkeypatch.setattr(row_tensor, "_BATCH_ROWS", 5)
    arrays, rng = random_arrays(n_v=23, terms="H"), np.random.default_rng(0)
    arrays["H"][[2, 9]] = 0
    arrays["H"][4, 60:] = 0
    H = arrays["H"].reshape(23, 23, 23)
    H = (H + H.transpose(0, 2, 1)) / 2
    V, W, T = rng.standard_normal((23, 31)), rng.standard_normal((23, 26)), rng.standard_normal((3, 31, 31))
    T, T2 = T + T.transpose(0, 2, 1), T[:, :26]
    with parqb.QBSystem(**arrays) as system:
        own, quadratic = distributed(system).velocity.own, distributed(system).H

        def check(found, formula, *operands):
            np.testing.assert_allclose(found, np.einsum(formula, *operands, optimize=True), atol=1e-10)

        check(quadratic.project(W[own], V[own]), "ijk,ic,ja,kb->cab", H, W, V, V)
        check(quadratic.combine(V[own], T), "ijk,ja,kb,cab->ic", H[own], V, V, T)
        check(quadratic.combine_adjoint(W[own], V[own], T2), "ijk,ia,kb,cab->jc", H[:, own], W, V, T2)
        check(quadratic.apply(V[own, 0], W[own, 0]), "ijk,j,k->i", H[own], V[:, 0], W[:, 0])
        assert any(quadratic._compiled_tensors.values()) == kernels
        columns = distributed(system).velocity.to_user
        check(quadratic.jacobian(V[own, 0]).toarray(), "ijk,k->ij", 2 * H[own][:, columns], V[:, 0])


@pytest.mark.slow
def test_h_may_have_more_than_2_to_the_31_columns(shared_folder):
    n = 50_000
    i = np.arange(n, dtype=np.int64)
    H = sparse.coo_matrix((np.ones(n), (i, i * n + (i + 1) % n)), shape=(n, n * n))
    with parqb.QBSystem(A=-sparse.identity(n), H=H, B=np.ones((n, 1)), C=np.ones((1, n))) as system:
        parqb.save_system(system, shared_folder / "wide.h5")
    with parqb.load_system(shared_folder / "wide.h5") as system:
        v, own = np.sin(i), distributed(system).velocity.own
        expected = v * np.roll(v, -1)
        np.testing.assert_allclose(distributed(system).H.apply(v[own], v[own]), expected[own])
        assert distributed(system).H.project(v[own, None], v[own, None]).item() == pytest.approx(v @ expected)


def test_scrambled_unknowns_are_partitioned_into_neighbourhoods(comm):
    rows, rng = cavity_rows(2, 36, 10.0, MPI.COMM_SELF), np.random.default_rng(0)
    v, p = rng.permutation(rows.A12.shape[0]), rng.permutation(rows.A12.shape[1])
    arrays = {"A11": rows.A11[v][:, v], "A12": rows.A12[v][:, p], "B1": rows.B1[v], "C1": rows.C1[:, v]}
    with parqb.QBSystem(**arrays) as system:
        for matrix in (distributed(system).A11, distributed(system).A21):
            owners = distributed(system).velocity.owner(to_rows(matrix).indices)
            assert comm.allreduce(np.mean(owners == comm.rank), op=MPI.MIN) > 0.75
        assert max(distributed(system).velocity.counts) < 1.1 * min(distributed(system).velocity.counts)
        block = to_rows(distributed(system).A11)[
            :, distributed(system).velocity.start : distributed(system).velocity.stop
        ].tocoo()
        assert abs(block.row - block.col).mean() < block.shape[0] / 15
        x, own = rng.standard_normal(len(v)), distributed(system).velocity.own
        np.testing.assert_allclose(
            multiply(distributed(system).A11, x[own]), (arrays["A11"] @ x)[own], atol=1e-12
        )


def test_the_order_of_the_unknowns_does_not_change_the_model(comm, shared_folder):
    rows = cavity_rows(2, 12, 10.0, MPI.COMM_SELF)
    n, H = len(rows.f), rows.H

    def reduced(v):
        place = np.argsort(v)
        H_matrix = sparse.coo_matrix((H.value, (place[H.i], place[H.j] * n + place[H.k])), shape=(n, n * n))
        square = {name: getattr(rows, name)[v][:, v] for name in ("E11", "A11")}
        arrays = {"A12": rows.A12[v], "A21": rows.A21[:, v], "B1": rows.B1[v], "C1": rows.C1[:, v]}
        with parqb.QBSystem(**square, **arrays, H=H_matrix, f=rows.f[v], g=rows.g) as system:
            parqb.save_system(system, shared_folder / "system.h5")
        with parqb.load_system(shared_folder / "system.h5") as system:
            rom = parqb.reduce(system, 4, tol=1e-8, stability_check=False).rom
        return rom.v_steady[place], (rom.V @ np.linalg.solve(rom.A, rom.B))[place]

    for scrambled, natural in zip(
        reduced(np.random.default_rng(0).permutation(n)), reduced(np.arange(n)), strict=True
    ):
        np.testing.assert_allclose(scrambled, natural, atol=1e-5 * abs(natural).max())


def test_petsc_matrices_give_the_same_system(comm):
    arrays = random_arrays(terms="H N B2")
    del arrays["A21"]

    def in_petsc(array):
        rows, columns = (Layout.even(comm, size) for size in array.shape)
        return to_petsc(sparse.csr_matrix(array[rows.start : rows.stop]), columns)

    matrices = {name: in_petsc(array) for name, array in arrays.items()}
    with parqb.QBSystem(**matrices) as from_petsc, parqb.QBSystem(**arrays) as from_numpy:
        expected = fingerprint(distributed(from_numpy))
        for name, values in fingerprint(distributed(from_petsc)).items():
            assert values == pytest.approx(expected[name]), name
    destroy(*matrices.values())


def test_a_mistyped_name_is_refused():
    with pytest.raises(parqb.InputError, match="no array Hessian"):
        parqb.QBSystem(**random_arrays(), Hessian=1)


def test_only_rank_0_needs_to_hold_the_arrays(comm):
    arrays = random_arrays()
    sequential = to_petsc(sparse.csr_matrix(arrays["A11"]), Layout(MPI.COMM_SELF, 16))
    own = arrays | {"A11": sequential} if comm.rank == 0 else {}
    with parqb.QBSystem(**own) as system:
        np.testing.assert_array_equal(
            to_rows(distributed(system).A11).diagonal(distributed(system).velocity.start),
            np.diag(arrays["A11"])[distributed(system).velocity.own],
        )
    sequential.destroy()
