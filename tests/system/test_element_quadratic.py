import numpy as np
import pytest

from parqb.parallel.layout import Layout
from parqb.system.quadratic import cells as element_cells
from parqb.system.quadratic import compiled_cells, stencils
from parqb.system.quadratic import element as element_quadratic
from parqb.system.quadratic.assembly import assemble, cell_jacobians
from parqb.system.quadratic.element import ElementQuadratic
from parqb.system.quadratic.sparse import SparseQuadratic
from parqb.system.rows import ElementForm

SIZE = 26


def random_form(nodes, dimension, count):
    generator = np.random.default_rng(nodes)
    cells = generator.integers(-4, SIZE, (count, nodes, dimension)).clip(-1)
    cells[1:2] = -1
    geometry = generator.standard_normal((count, dimension, dimension))
    return ElementForm(cells, geometry, generator.standard_normal((nodes, nodes, nodes, dimension)))


def dense(form):
    pick = (form.cells[..., None] == np.arange(SIZE)).astype(float)
    local = np.einsum("ijke,ced,cjdy->ciky", form.reference, form.geometry, pick, optimize=True)
    return -np.einsum("ciky,ciax,ckaz->xyz", local, pick, pick, optimize="optimal")


def some(form, cells):
    return ElementForm(form.cells[cells], form.geometry[cells], form.reference)


def test_assembled_entries_add_up_to_the_definition():
    form = random_form(4, 3, 6)
    entries, H = assemble(form), np.zeros((SIZE,) * 3)
    np.add.at(H, (entries.i, entries.j, entries.k), entries.value)
    np.testing.assert_allclose(H, dense(form), atol=1e-12)


def test_cell_jacobian_differentiates_the_definition():
    form = random_form(4, 3, 1)
    form.cells[0] = np.arange(12).reshape(4, 3)
    H, v = dense(form)[:12, :12, :12], np.cos(np.arange(12))
    matrix = cell_jacobians(form.reference, form.geometry, v.reshape(1, 4, 3))[0]
    np.testing.assert_allclose(matrix, H @ v + v @ H, atol=1e-12)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("nodes", "dimension", "count", "lopsided"), [(6, 2, 23, False), (10, 3, 12, True), (2, 1, 1, False)]
)
def test_every_product_matches_the_dense_tensor(
    comm, monkeypatch, kernels, nodes, dimension, count, lopsided
):
    monkeypatch.setattr(element_cells, "_CELLS_A_BLOCK", 7)
    monkeypatch.setattr(element_quadratic, "_BATCH_ENTRIES", 1)
    monkeypatch.setattr(element_cells, "_ROWS_A_STRIP", 5)
    monkeypatch.setattr(compiled_cells, "_CELLS_A_PATCH", 5)
    for name, value in (("_CHUNK_ENTRIES", 1), ("_FEWEST_NODES", 6)):
        monkeypatch.setattr(compiled_cells, name, value)
    form = random_form(nodes, dimension, count)
    layout = Layout(comm, SIZE * (comm.rank == comm.size - 1)) if lopsided else Layout.even(comm, SIZE)
    own = slice(layout.start, layout.stop)
    quadratic = ElementQuadratic(layout, some(form, slice(comm.rank, None, comm.size)))
    H = dense(form)
    H = (H + H.transpose(0, 2, 1)) / 2
    generator = np.random.default_rng(1)
    V, W = generator.standard_normal((SIZE, 3)), generator.standard_normal((SIZE, 4))
    S, T = generator.standard_normal((2, 3, 3)), generator.standard_normal((5, 4, 3))
    S, a, b = S + S.transpose(0, 2, 1), V[:, 0], V[:, 1]
    HVV = np.einsum("ijk,ja,kb->iab", H, V, V, optimize=True)
    WHV = np.einsum("ijk,ia,kb->jab", H, W, V, optimize=True)
    pairs = [
        (quadratic.apply(a[own], b[own]), (H @ a @ b)[own]),
        (quadratic.apply(a[own], a[own]), (H @ a @ a)[own]),
        (quadratic.squares(V[own]), np.einsum("iaa->ia", HVV)[own]),
        (quadratic.jacobian(a[own]).toarray(), 2 * (H @ a)[own]),
        (quadratic.project(W[own], V[own]), np.einsum("ic,iab->cab", W, HVV)),
        (quadratic.combine(V[own], S), np.einsum("iab,cab->ic", HVV, S)[own]),
        (quadratic.combine_adjoint(W[own], V[own], T), np.einsum("jab,cab->jc", WHV, T)[own]),
    ]
    pairs += zip(quadratic.combine_both(W[own], V[own], S, T), (pairs[-2][1], pairs[-1][1]), strict=True)
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, atol=1e-9)
    assert (quadratic._kernels is not None) == kernels


@pytest.mark.ranks
@pytest.mark.parametrize(("nodes", "dimension", "order", "new"), [(6, 2, 3, 3), (10, 3, 37, 8)])
def test_new_slices_in_single_precision_match_the_dense_tensor(
    comm, monkeypatch, kernels, nodes, dimension, order, new
):
    monkeypatch.setattr(stencils, "_MOST_CELLS", 2)
    monkeypatch.setattr(stencils, "_STENCILS_A_SUM", 30)
    form, layout, old = random_form(nodes, dimension, 9), Layout.even(comm, SIZE), order - new
    form.cells[5:] = form.cells[:4, ::-1]  # Cells that share their nodes.
    quadratic = ElementQuadratic(layout, some(form, slice(comm.rank, None, comm.size)))
    W, V = np.hsplit(np.random.default_rng(1).standard_normal((SIZE, 2 * order + 2)), [order + 2])
    T = np.einsum("ijk,ic,ja,kb->cab", dense(form), W, V, V, optimize=True)
    T, own = (T + T.transpose(0, 2, 1)) / 2, slice(layout.start, layout.stop)
    found = quadratic.new_slices(W[own], V[own], new, new, single_precision=True)
    for part, expected in zip(found, (T[:, old:], T[-new:, :old, :old]), strict=True):
        np.testing.assert_allclose(part, expected, atol=1e-5 * abs(T).max())


@pytest.mark.ranks
def test_a_renumbered_share_assembles_to_the_same_operator(comm):
    form, layout = random_form(3, 2, 9), Layout.even(comm, SIZE)
    own = slice(layout.start, layout.stop)
    quadratic = ElementQuadratic(layout, some(form, slice(None if comm.rank == 0 else 0)))
    reversed_copy = SparseQuadratic(layout, assemble(quadratic.share(np.arange(SIZE)[::-1])))
    V, W = np.random.default_rng(2).standard_normal((2, SIZE, 3))
    expected = reversed_copy.project(W[::-1][own], V[::-1][own])
    np.testing.assert_allclose(quadratic.project(W[own], V[own]), expected, atol=1e-10)
