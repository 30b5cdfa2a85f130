"""A small system with every term, as a user would hold it, and a comparison of what is read from it."""

from dataclasses import fields

import numpy as np
from numpy.testing import assert_array_equal
from scipy.sparse import csr_matrix

from parqb.system.rows import SystemRows, Triplets, ViscousPart

N_V, N_P, M, P = 5, 2, 3, 4


def dense_arrays(seed: int = 0) -> dict[str, np.ndarray]:
    """Unsymmetric, with small whole numbers, which every type and format holds exactly."""
    random = np.random.default_rng(seed)
    shapes = dict.fromkeys(("E11", "A11", "N1", "N2", "N3"), (N_V, N_V))
    shapes |= {"A12": (N_V, N_P), "A21": (N_P, N_V), "H": (N_V, N_V**2), "B1": (N_V, M), "B2": (N_P, M)}
    shapes |= {"C1": (P, N_V), "C2": (P, N_P), "f": (N_V,), "g": (N_P,), "v0": (N_V,)}
    arrays = {name: random.integers(-2, 3, shape).astype(float) for name, shape in shapes.items()}
    arrays["E11"] += 9 * np.eye(N_V)
    arrays["H"][0, 0] = arrays["H"][-1, -1] = 1
    return arrays


def sparse_arrays(seed: int = 0, kind: type = csr_matrix) -> dict[str, object]:
    return {name: kind(array) if array.ndim == 2 else array for name, array in dense_arrays(seed).items()}


def without(arrays: dict, *names: str) -> dict:
    return {name: array for name, array in arrays.items() if name not in names}


def triplet_table(H: np.ndarray, base: int) -> np.ndarray:
    cube = H.reshape(N_V, N_V, N_V)
    return np.column_stack([np.argwhere(cube) + base, cube[cube != 0]])


def assert_same_rows(found: SystemRows, expected: SystemRows) -> None:
    for field in fields(SystemRows):
        parts = zip(_stored(getattr(found, field.name)), _stored(getattr(expected, field.name)), strict=True)
        for ours, theirs in parts:
            assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), field.name
            assert_array_equal(ours, theirs, err_msg=field.name)


def _stored(value: object) -> list[np.ndarray]:
    if isinstance(value, csr_matrix):
        return [np.array(value.shape), value.indptr.astype(int), value.indices.astype(int), value.data]
    if isinstance(value, Triplets):
        return [value.i, value.j, value.k, value.value]
    if isinstance(value, ViscousPart):
        return [*_stored(value.A), value.f, np.array([value.reynolds, *(value.reynolds_range or ())])]
    if isinstance(value, list):
        return [part for item in value for part in _stored(item)]
    return [] if value is None else [value]
