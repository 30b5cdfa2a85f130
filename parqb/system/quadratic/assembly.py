"""Explicit entries of a convection term that is given in element form."""

import numpy as np

from parqb.system.rows import ElementForm, Triplets

_ROUNDING = 1e-13


def assemble(form: ElementForm) -> Triplets:
    """The entries of H on the form's cells. A 3D cell has thousands, so this is for 2D and small meshes."""
    values = -np.einsum("ijke,ced->cijdk", form.reference, form.geometry, optimize=True)
    size = abs(values)
    significant = size > _ROUNDING * size.max(axis=(1, 2, 3, 4), keepdims=True, initial=0.0)
    parts = []
    for component in range(form.cells.shape[2]):
        carried = form.cells[:, :, component]
        i, j, k = np.broadcast_arrays(
            carried[:, :, None, None, None], form.cells[:, None, :, :, None], carried[:, None, None, None, :]
        )
        kept = significant & (i >= 0) & (j >= 0) & (k >= 0)
        parts.append([array[kept] for array in (i, j, k, values)])
    return Triplets(*map(np.concatenate, zip(*parts, strict=True)))


def cell_jacobians(reference: np.ndarray, geometry: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Each cell's matrix of x ↦ H(v ⊗ x) + H(x ⊗ v), for nodal values v[cell, node, component]."""
    count, nodes, dimension = v.shape
    matrices = -np.einsum("ijke,ced,cka->ciajd", reference, geometry, v, optimize="optimal")
    carried = np.einsum("ijke,cje->cik", reference, v @ geometry.transpose(0, 2, 1), optimize=True)
    for component in range(dimension):
        matrices[:, :, component, :, component] -= carried
    return matrices.reshape(count, nodes * dimension, nodes * dimension)
