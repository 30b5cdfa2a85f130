"""All eigenvalues at once, by LAPACK's QR algorithm."""

from dataclasses import replace

import numpy as np
from scipy.linalg import schur

from parqb.parallel.failure import on_root
from parqb.rom.norms import POLE_ROUNDING
from parqb.spectrum.operators import Operator
from parqb.spectrum.result import Spectrum, sharpest, with_conjugates, without_noise

_CAUTION = 20
"""Two computations of an ill-conditioned eigenvalue may agree so many times better than either is right."""


def _with_errors(M: np.ndarray, count: int | None) -> Spectrum:
    """The errors come from a second computation, on a similar matrix that rounds differently."""
    values = np.linalg.eigvals(M).astype(complex)
    values = values[values.imag >= 0]
    noise = POLE_ROUNDING * abs(values).max()
    doubled = values[(values.imag > 0) & (values.imag <= noise)]
    values = without_noise(np.append(values, doubled), noise)
    values = with_conjugates(values, np.zeros(len(values)))[0]
    sharp, values = sharpest(values), values[values.real >= 0] if count is None else values[:count]
    scales = np.random.default_rng(0).uniform(1, 1.5, len(M))
    again = np.linalg.eigvals(M.T * scales / scales[:, None])
    return Spectrum(values, _CAUTION * abs(values[:, None] - again).min(axis=1), sharp=sharp)


def dense_rightmost(operator: Operator, count: int | None) -> Spectrum:
    """The `count` rightmost. With no `count`, all that are not stable, with their basis. Collective."""
    layout, (V, W) = operator.layout, operator.null_spaces()
    E, A = layout.inner(W, operator.mass(V)), layout.inner(W, operator.force(V))
    found = on_root(layout.comm, lambda: _with_errors(np.linalg.solve(E, A), count))
    if count is not None:
        return found
    vectors = on_root(
        layout.comm, lambda: schur(np.linalg.solve(E, A), sort="rhp")[1][:, : len(found.values)]
    )
    return replace(found, basis=V @ vectors)
