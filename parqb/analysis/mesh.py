"""Cells to draw on, rebuilt from the places of the unknowns: system files hold no mesh."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from parqb.errors import InputError

_HOLE_RADIUS = 2.0
"""A cell whose circumscribed ball is this many times wider than its corners' neighbourhoods spans a hole."""


@dataclass(frozen=True)
class Mesh:
    points: np.ndarray
    cells: np.ndarray
    """Triangles or tetrahedra, positively oriented."""
    unknowns: np.ndarray
    """For each point and direction, the entry of the velocity that is there, or nearest."""
    sliced: bool

    @classmethod
    def of(cls, coordinates: np.ndarray, components: np.ndarray | None, *, plane: bool = False) -> "Mesh":
        """With `plane`, a 3D cloud gives its slice at the middle of z."""
        points, place = np.unique(coordinates, axis=0, return_inverse=True)
        if components is None:
            components = _by_appearance(place.ravel())
        directions = [np.flatnonzero(components == direction) for direction in np.unique(components)]
        if points.shape[1] == 3 and not np.ptp(points[:, 2]):
            points, coordinates = points[:, :2], coordinates[:, :2]
        if sliced := plane and points.shape[1] == 3:
            points = _mid_plane(points)
        unknowns = np.column_stack([own[KDTree(coordinates[own]).query(points)[1]] for own in directions])
        points = points[:, :2] if plane else points
        return cls(points, _cells(points), unknowns, sliced)

    def vectors(self, velocity: np.ndarray) -> np.ndarray:
        return velocity[self.unknowns]

    def boundary(self) -> np.ndarray:
        """The sides that belong to one triangle only, as pairs of points: the outer edge, and any hole's."""
        sides = np.sort(self.cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
        sides, counts = np.unique(sides, axis=0, return_counts=True)
        return self.points[sides[counts == 1]]


def _by_appearance(place: np.ndarray) -> np.ndarray:
    """Unknowns that share a point are taken for its x, y and z velocity, in their order."""
    order = np.argsort(place, kind="stable")
    components = np.empty_like(place)
    components[order] = np.arange(len(place)) - np.searchsorted(place[order], place[order])
    return components


def _mid_plane(points: np.ndarray) -> np.ndarray:
    """A layer of a regular grid, or else a slab that holds about as many points."""
    height = points[:, 2]
    offsets = abs(height - (height.min() + height.max()) / 2)
    thickness = np.sort(offsets)[int(len(points) ** (2 / 3) / 2)] + 1e-9 * np.ptp(height)
    slab = points[offsets <= thickness]
    return slab[np.unique(slab[:, :2], axis=0, return_index=True)[1]]


def _cells(points: np.ndarray) -> np.ndarray:
    """The Delaunay cells, less the flat ones and those that cover a hole or a notch of the domain."""
    try:
        hull = Delaunay(points)
    except QhullError:
        raise InputError("the system's coordinates span no area, so its fields cannot be drawn") from None
    cells, dimension, tree = hull.simplices, points.shape[1], KDTree(points)
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    volumes = np.linalg.det(edges)
    solid = abs(volumes) > 1e-9 * np.linalg.norm(edges, axis=2).prod(axis=1)
    cells, edges, volumes = cells[solid], edges[solid], volumes[solid]
    to_centres = np.linalg.solve(edges, (edges**2).sum(axis=2, keepdims=True) / 2)[..., 0]
    neighbourhood = tree.query(points, [min(3**dimension, len(points))])[0][:, 0]
    kept = np.linalg.norm(to_centres, axis=1) < _HOLE_RADIUS * neighbourhood[cells].max(axis=1)
    # Slivers along a wall have wide balls too, but centred outside the hull. Without them it looks ragged.
    wide = np.flatnonzero(~kept)
    corners = points[cells[wide]]
    gaps, nearest = tree.query((corners[:, :, None] + corners[:, None]) / 2)
    outside = hull.find_simplex(corners[:, 0] + to_centres[wide]) < 0
    kept[wide] = outside & (gaps < neighbourhood[nearest]).all(axis=(1, 2))
    cells[volumes < 0, :2] = cells[volumes < 0, 1::-1]
    return cells[kept]
