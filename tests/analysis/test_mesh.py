import numpy as np
import pytest
from scipy.spatial import ConvexHull

from parqb import InputError
from parqb.analysis.mesh import Mesh


def grid(*counts):
    return np.stack(np.meshgrid(*(np.linspace(0, 1, count) for count in counts)), -1).reshape(-1, len(counts))


def measure(mesh):
    edges = mesh.points[mesh.cells[:, 1:]] - mesh.points[mesh.cells[:, :1]]
    return np.linalg.det(edges).sum() / (2 if edges.shape[1] == 2 else 6)


@pytest.mark.parametrize("counts", [(2, 2), (9, 9), (4, 40), (5, 5, 5)])
def test_the_cells_fill_a_box(counts):
    assert measure(Mesh.of(grid(*counts), None)) == pytest.approx(1)


def test_a_hole_stays_open():
    points = grid(41, 41)
    mesh = Mesh.of(points[np.hypot(*(points - 0.5).T) > 0.2], None)
    assert 1 - measure(mesh) == pytest.approx(np.pi * 0.2**2, rel=0.1)


def test_the_boundary_runs_round_the_box_and_the_hole():
    points = grid(41, 41)
    sides = Mesh.of(points[np.hypot(*(points - 0.5).T) > 0.2], None).boundary()
    lengths, inner = np.hypot(*(sides[:, 0] - sides[:, 1]).T), np.hypot(*(sides[:, 0] - 0.5).T) < 0.3
    assert lengths[~inner].sum() == pytest.approx(4)
    assert lengths[inner].sum() == pytest.approx(2 * np.pi * 0.2, rel=0.15)


def test_an_unstructured_wall_is_straight_and_a_notch_stays_open():
    points = grid(41, 41) + np.random.default_rng(0).uniform(-0.008, 0.008, (41**2, 2))
    assert measure(Mesh.of(points, None)) == pytest.approx(ConvexHull(points).volume)
    assert measure(Mesh.of(points[points.max(axis=1) > 0.49], None)) == pytest.approx(0.75, abs=0.04)


def test_a_cube_is_sliced_in_the_middle_and_unknowns_at_one_point_form_its_vector():
    points = grid(7, 7, 7)
    mesh = Mesh.of(np.tile(points, (3, 1)), None, plane=True)
    assert len(mesh.points) == 49
    np.testing.assert_allclose(
        mesh.vectors(points.T.ravel()), np.column_stack([mesh.points, np.full(49, 0.5)])
    )


def test_points_on_a_line_are_refused():
    with pytest.raises(InputError, match="no area"):
        Mesh.of(np.outer(np.arange(5.0), [1, 0]), None)
