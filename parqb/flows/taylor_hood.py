"""Taylor–Hood integrals on affine simplices, from scikit-fem's elements and quadrature."""

import numpy as np
from skfem import ElementTetP1, ElementTetP2, ElementTriP1, ElementTriP2
from skfem.quadrature import get_quadrature

from parqb.flows.clipping import clip

# The convection term has degree 5. scikit-fem's tetrahedral rules are exact one degree below their order.
_ORDER = 6


def _edges(simplices: np.ndarray) -> np.ndarray:
    """J of the map x = J ξ + x₀."""
    return (simplices[:, 1:] - simplices[:, :1]).transpose(0, 2, 1)


class TaylorHood:
    """Quadratic velocities φ and linear pressures ψ. Simplices are given as [simplex, corner, axis]."""

    def __init__(self, dimension: int) -> None:
        self._element, linear = (
            (ElementTriP2(), ElementTriP1()) if dimension == 2 else (ElementTetP2(), ElementTetP1())
        )
        points, weights = get_quadrature(self._element.refdom, _ORDER)
        self._points, self._weights = points, weights
        self._node_weights = np.column_stack([1 - self._element.doflocs.sum(axis=1), self._element.doflocs])
        phi = self._values(points)
        slope = np.array([self._element.lbasis(points, i)[1] for i in range(len(phi))])
        psi = np.array([linear.lbasis(points, i)[0] for i in range(dimension + 1)])
        self._mass = np.einsum("q,iq,jq->ij", weights, phi, phi)
        self._stiffness = np.einsum("q,ieq,jfq->efij", weights, slope, slope)
        self._divergence = np.einsum("q,iq,jeq->ije", weights, psi, slope)
        self.convection = np.einsum("q,iq,jq,keq->ijke", weights, phi, phi, slope)
        """The reference table of `ElementForm`."""

    def _values(self, points: np.ndarray) -> np.ndarray:
        return np.array([self._element.lbasis(points, i)[0] for i in range(len(self._node_weights))])

    def nodes(self, simplices: np.ndarray) -> np.ndarray:
        return self._node_weights @ simplices

    def geometry(self, simplices: np.ndarray) -> np.ndarray:
        """|det J| J⁻¹."""
        J = _edges(simplices)
        return abs(np.linalg.det(J))[:, None, None] * np.linalg.inv(J)

    def mass(self, simplices: np.ndarray) -> np.ndarray:
        """∫ φ_i φ_j."""
        return abs(np.linalg.det(_edges(simplices)))[:, None, None] * self._mass

    def stiffness(self, simplices: np.ndarray) -> np.ndarray:
        """∫ ∇φ_i · ∇φ_j."""
        metric = self.geometry(simplices) @ np.linalg.inv(_edges(simplices)).transpose(0, 2, 1)
        return np.tensordot(metric, self._stiffness, 2)

    def divergence(self, simplices: np.ndarray) -> np.ndarray:
        """∫ ψ_i ∂φ_j/∂x_d, as [simplex, i, j, d]."""
        return np.einsum("ije,ced->cijd", self._divergence, self.geometry(simplices), optimize=True)

    def box_integrals(self, simplices: np.ndarray, box: np.ndarray) -> np.ndarray:
        """∫ φ_i over the part of each simplex that lies in a box."""
        pieces, origin = clip(simplices, box)
        points = _edges(pieces) @ self._points + (pieces[:, 0] - simplices[origin, 0])[:, :, None]
        local = np.linalg.solve(_edges(simplices[origin]), points)
        parts = self._values(local.transpose(1, 0, 2)) @ self._weights * abs(np.linalg.det(_edges(pieces)))
        integrals = np.zeros((len(simplices), len(parts)))
        np.add.at(integrals, origin, parts.T)
        return integrals

    def point_values(self, simplices: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first simplex that holds a point, if one does, and φ_i there. Both have length 0 or 1."""
        near = np.flatnonzero((abs(simplices[:, 0] - point) <= 1.01 * np.ptp(simplices, axis=1)).all(axis=1))
        local = np.linalg.solve(_edges(simplices[near]), (point - simplices[near, 0])[:, :, None])[:, :, 0]
        inside = np.flatnonzero(np.minimum(local.min(axis=1), 1 - local.sum(axis=1)) > -1e-12)[:1]
        return near[inside], self._values(local[inside].T).T
