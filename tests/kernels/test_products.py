import numpy as np
import pytest
import scipy.sparse as sparse

from parqb.parallel.layout import Layout
from parqb.parallel.lifetime import owned
from parqb.parallel.matrices import multiply, speed_up, to_petsc


def test_small_products_of_every_shape_equal_numpys_and_stay_in_bounds():
    pytest.importorskip("numba")
    from parqb.kernels.dense import matmul, summed_products

    random, each = np.random.default_rng(0), np.arange(2, dtype=np.int32)
    for rows in range(1, 12):
        for columns in range(1, 91):
            depth = random.integers(0, 6)
            A, B = random.random((2, depth, rows)).transpose(0, 2, 1), random.random((2, depth, columns + 2))
            room = np.full((4, rows, columns), np.nan)
            summed_products(A, B[:, :, 1:-1], np.arange(3), each, each, room[1:3])
            np.testing.assert_allclose(room[1:3], A @ B[:, :, 1:-1], rtol=1e-13)
            assert np.isnan(room[[0, 3]]).all()
    np.testing.assert_allclose(matmul(A[0], B[:, :, ::2]), A[0] @ B[:, :, ::2], rtol=1e-13)


@pytest.mark.parametrize("columns", [1, 2, 3, 7, 10, 14, 27, 43, 85])
def test_products_with_indexed_rows_equal_numpys(columns):
    dense, random = pytest.importorskip("parqb.kernels.dense"), np.random.default_rng(columns)
    pointers = np.cumsum([0, 3, 0, 11, 1, 6])
    lefts, others = random.integers(0, 7, (2, pointers[-1]), dtype=np.int32)
    stack = np.repeat(np.arange(5), np.diff(pointers))
    A, B, out = random.random((7, 5)), random.random((5, 5, columns)), random.random((7, columns))
    expected = out.copy()
    np.add.at(expected, others, np.einsum("sk,skc->sc", A[lefts], B[stack]))
    dense.add_products(A, B, pointers, lefts, others, out)
    np.testing.assert_allclose(out, expected, rtol=1e-13)
    dense.accumulate(out, np.asfortranarray(A), B[0])
    np.testing.assert_allclose(out, expected + A @ B[0], rtol=1e-13)

    gathered, expected = np.full((5, 5, columns), np.nan), np.zeros((5, 5, columns))
    np.add.at(expected, stack, A[lefts, :, None] * out[others, None])
    dense.gathered_products(A[lefts], out, pointers, others, gathered)
    np.testing.assert_allclose(gathered, expected, rtol=1e-13)


def eliminated_within_the_pattern(matrix, pattern):
    """The L + D + U of ILU(0) = (D + L) D⁻¹ (D + U)."""
    factors = matrix.copy()
    for k in range(len(matrix)):
        factors[k + 1 :, k + 1 :] -= np.outer(factors[k + 1 :, k] / factors[k, k], factors[k, k + 1 :])
        factors *= pattern
    return factors


def single_block(random, rows, columns):
    return (random.standard_normal((rows, columns, 2)) @ [1, 1j]).astype(np.complex64)


@pytest.mark.parametrize("columns", [1, 2, 4, 8, 12])
def test_blended_factors_are_those_of_gaussian_elimination_within_the_pattern(columns):
    incomplete, random = pytest.importorskip("parqb.kernels.incomplete"), np.random.default_rng(columns)
    E, K = (sparse.random(30, 30, 0.1, random_state=columns + n).toarray() + 3 * np.eye(30) for n in (0, 1))
    mass, anchored = (eliminated_within_the_pattern(M, E + K != 0) for M in (E, 0.5 * E + K))
    factors = incomplete.BlendedFactors(sparse.csr_matrix(E + 1j * K), 0.5)
    shifts = np.geomspace(1e25, 0.1, columns) * np.exp(1j * random.uniform(-1, 1, columns))
    for transpose in (False, True):
        factors.solve(shifts, found := (rhs := single_block(random, 30, columns)).copy(), transpose)
        for shift, b, x in zip(shifts, rhs.T, found.T, strict=True):
            blend = anchored + complex(max(shift.real - 0.5, 0), shift.imag) * mass
            M = np.tril(blend) / blend.diagonal() @ np.triu(blend)
            np.testing.assert_allclose((M.T if transpose else M) @ x, b, atol=1e-5)


@pytest.mark.parametrize("columns", [1, 2, 4, 8, 12])
def test_products_in_single_precision_equal_scipys(columns):
    incomplete, random = pytest.importorskip("parqb.kernels.incomplete"), np.random.default_rng(columns)
    E, K = (sparse.random(23, 17, 0.2, "csr", random_state=seed) for seed in (0, 1))
    shifts, shifted = single_block(random, 1, columns)[0], incomplete.ShiftedRows(E + 1j * K)
    for transpose, (e, k) in enumerate([(E, K), (E.T, K.T)]):
        x, start = single_block(random, e.shape[1], columns), single_block(random, e.shape[0], columns)
        shifted.subtract(shifts, x, found := start.copy(), bool(transpose))
        np.testing.assert_allclose(found, start - shifts * (e @ x) - k @ x, atol=1e-5)
    for M in (E, E[:17], (E.T @ E).sorted_indices().tocsr()):
        x, y, rows = *(single_block(random, size, columns) for size in M.shape), incomplete.Rows(M)
        np.testing.assert_allclose(rows.product(y), M @ y, atol=1e-5)
        np.testing.assert_allclose(rows.transposed_product(x), M.T @ x, atol=1e-5)


@pytest.mark.ranks
@pytest.mark.parametrize("lopsided", [False, True])
def test_a_matrix_multiplies_alike_with_its_real_copy_and_after_a_change(comm, kernels, lopsided):
    random, whole = np.random.default_rng(1), sparse.random(23, 17, 0.2, "csr", random_state=1)
    rows = Layout.even(comm, 23)
    columns = Layout(comm, 17 * (comm.rank == 0)) if lopsided else Layout.even(comm, 17)

    def check(matrix, expected, width, imaginary):
        for M, given, found in ((expected, columns, rows), (expected.T, rows, columns)):
            block = random.random((given.size, width)) * (1 + imaginary)
            product = multiply(matrix, block[given.start : given.stop], transpose=given is rows)
            assert product.dtype == block.dtype
            np.testing.assert_allclose(product, (M @ block)[found.start : found.stop], atol=1e-13)

    with owned(matrix := to_petsc(whole[rows.start : rows.stop], columns)):
        assert speed_up(matrix, comm) == kernels
        for width in (0, 1, 2, 3, 5, 16, 49, 53):
            check(matrix, whole, width, 0)
            check(matrix, whole, width, 2j)
        matrix.scale(3)
        check(matrix, 3 * whole, 2, 0)
        speed_up(matrix, comm)
        check(matrix, 3 * whole, 2, 0)
