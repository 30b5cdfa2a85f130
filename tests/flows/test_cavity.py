from types import SimpleNamespace

import numpy as np
import pytest
import skfem
from scipy.sparse import bmat, csr_matrix, vstack
from scipy.sparse.linalg import spsolve
from skfem.helpers import ddot, div, dot, grad, mul

import parqb
from parqb.errors import InputError
from parqb.flows.cavity import CONTROL_REGION, OBSERVED_POINTS, cavity_rows
from parqb.flows.grid import Grid
from parqb.parallel.runtime import MPI
from parqb.system.quadratic.assembly import assemble


def whole(dimension, cells, reynolds=50.0):
    return cavity_rows(dimension, cells, reynolds, MPI.COMM_SELF)


def square(H, v):
    return np.bincount(H.i, H.value * v[H.j] * v[H.k], len(v))


def test_the_papers_sizes():
    with parqb.cavity(2, 20, comm=MPI.COMM_SELF) as system:
        assert (system.n_v, system.n_p, system.inputs, system.outputs) == (3042, 440, 1, 8)


@pytest.mark.parametrize(("dimension", "cells"), [(2, 5), (3, 3)])
def test_the_equations_are_those_that_scikit_fem_assembles(dimension, cells):
    rows, grid = whole(dimension, cells), Grid(dimension, cells)
    vertices = grid.position(grid.vertex_points(np.arange(grid.vertices)))
    corners = grid.vertex_numbers(grid.simplices(np.arange(grid.boxes)))
    mesh_type, scalar = (
        (skfem.MeshTri, skfem.ElementTriP2()) if dimension == 2 else (skfem.MeshTet, skfem.ElementTetP2())
    )
    mesh = mesh_type(vertices.T.copy(), corners.T.copy())
    basis = skfem.Basis(mesh, skfem.ElementVector(scalar), intorder=7)
    pressure_basis = basis.with_element(mesh.elem())
    component, places = np.arange(basis.N) % dimension, basis.doflocs.T
    same_place = abs(rows.coordinates[:, None] - places).max(axis=2) < 1e-9
    inner = (same_place & (rows.components[:, None] == component)).argmax(axis=1)
    walls = np.isclose(places * (1 - places), 0).sum(axis=1)
    generator = np.random.default_rng(0)
    v, p = generator.standard_normal(len(inner)), generator.standard_normal(grid.vertices - 1)
    field = 1.0 * (np.isclose(places[:, 1], 1) & (walls == 1) & (component == 0))
    field[inner] = v

    def momentum(test, w):
        return w.p * div(test) - ddot(grad(w.v), grad(test)) / 50 - dot(mul(grad(w.v), w.v), test)

    fields = {"v": basis.interpolate(field), "p": pressure_basis.interpolate(np.r_[0, p])}
    H = rows.H if dimension == 2 else assemble(rows.H)
    force = skfem.LinearForm(momentum).assemble(basis, **fields)[inner]
    np.testing.assert_allclose(rows.A11 @ v + rows.A12 @ p + square(H, v) + rows.f, force, atol=1e-11)
    flux = skfem.LinearForm(lambda test, w: test * div(w.v)).assemble(pressure_basis, **fields)[1:]
    np.testing.assert_allclose(rows.A21 @ v + rows.g, flux, atol=1e-11)
    mass = skfem.BilinearForm(lambda a, b, _: dot(a, b)).assemble(basis)[inner][:, inner]
    assert abs(rows.E11 - mass).max() < 1e-13
    probes = basis.with_element(scalar).probes(OBSERVED_POINTS[:, :dimension].T)
    np.testing.assert_allclose(
        rows.C1 @ v, (probes @ field.reshape(-1, dimension))[:, :2].ravel(), atol=1e-11
    )
    assert np.linalg.matrix_rank(rows.A21.toarray()) == len(p)
    assert all(abs(matrix.data).min() > 1e-10 for matrix in (rows.E11, rows.A12, rows.A21))


@pytest.mark.parametrize(("dimension", "cells"), [(2, 7), (2, 10), (3, 6)])
def test_the_force_is_integrated_exactly_where_its_region_cuts_cells(dimension, cells):
    rows = whole(dimension, cells)
    x, y = rows.coordinates.T[:2]
    volume = np.prod(np.diff(CONTROL_REGION[:dimension]))
    moments = np.bincount(rows.components, rows.B1[:, 0] * (x**2 + x * y))
    mean = (0.6**3 - 0.4**3) / 0.6 + 0.5 * 0.25
    np.testing.assert_allclose(moments, volume * mean * np.array([1, 1, 0])[:dimension], rtol=1e-10)


@pytest.mark.parametrize(("dimension", "cells", "ranks"), [(2, 5, 3), (3, 3, 4), (2, 2, 11)])
def test_the_shares_of_any_number_of_ranks_make_the_same_system(dimension, cells, ranks):
    expected = whole(dimension, cells)
    shares = [cavity_rows(dimension, cells, 50.0, SimpleNamespace(rank=q, size=ranks)) for q in range(ranks)]
    for name in ("E11", "A11", "A12", "A21"):
        assert abs(vstack([getattr(rows, name) for rows in shares]) - getattr(expected, name)).max() < 1e-14
    for name in ("B1", "B2", "C1", "C2", "f", "g", "coordinates", "components"):
        joined = np.concatenate([getattr(rows, name) for rows in shares], axis=int(name in ("C1", "C2")))
        np.testing.assert_allclose(joined, getattr(expected, name), atol=1e-13)
    v = np.cos(np.arange(len(expected.f)))
    total, *parts = (square(r.H if dimension == 2 else assemble(r.H), v) for r in (expected, *shares))
    np.testing.assert_allclose(sum(parts), total, atol=1e-13)


def test_the_steady_flow_matches_ghia_ghia_and_shin():
    """Their table I at Re 100: the x velocity on the vertical centre line (J. Comput. Phys. 48, 1982)."""
    published = {0.0625: -0.04192, 0.2813: -0.15662, 0.4531: -0.21090, 0.5: -0.20581, 0.7344: 0.00332}
    rows = whole(2, 32, 100.0)
    H, v = rows.H, np.zeros(len(rows.f))
    for _ in range(4):
        entries = np.r_[H.value * v[H.j], H.value * v[H.k]], (np.r_[H.i, H.i], np.r_[H.k, H.j])
        K = bmat([[rows.A11 + csr_matrix(entries, shape=rows.A11.shape), rows.A12], [rows.A21, None]], "csc")
        v = spsolve(K, np.r_[square(H, v) - rows.f, -rows.g])[: len(v)]
    line = (rows.coordinates[:, 0] == 0.5) & (rows.components == 0)
    found = np.interp(list(published), rows.coordinates[line, 1], v[line])
    np.testing.assert_allclose(found, list(published.values()), atol=5e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((4, 3, 1.0), "dimensions"),
        ((2, 1, 1.0), "cells"),
        ((2, 3, np.nan), "`reynolds`"),
        ((3, 10**5, 1.0), "fewer `cells`"),
    ],
)
def test_impossible_cavities_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        whole(*arguments)
