"""All eigenvalues at once, by LAPACK's QR algorithm."""

from dataclasses import replace

import numpy as np
from scipy.linalg import schur

from parqb.parallel.failure import on_root
from parqb.rom.poles import POLE_ROUNDING, eigenvalues, with_rounding
from parqb.spectrum.operators import Operator
from parqb.spectrum.result import Spectrum, sharpest, with_conjugates, without_noise

_CAUTION = 20
"""Two computations of an ill-conditioned eigenvalue may agree so many times better than either is right."""


def _with_errors(M: np.ndarray, count: int | None, is_projected: bool) -> Spectrum:
    """The errors come from a second computation, on a similar matrix that rounds differently."""
    values, noise = with_rounding(M)
    if is_projected:  # The projection has spread the rounding of the largest entries over all of them.
        noise[:] = POLE_ROUNDING * abs(values).max()
    values, noise = values[values.imag >= 0], noise[values.imag >= 0]
    doubled = (values.imag > 0) & (values.imag <= noise)
    values = without_noise(np.append(values, values[doubled]), np.append(noise, noise[doubled]))
    values = with_conjugates(values, np.zeros(len(values)))[0]
    sharp, values = sharpest(values), values[values.real >= 0] if count is None else values[:count]
    scales = np.random.default_rng(0).uniform(1, 1.5, len(M))
    again = eigenvalues(M.T * scales / scales[:, None])
    return Spectrum(values, _CAUTION * abs(values[:, None] - again).min(axis=1), sharp=sharp)


def dense_rightmost(operator: Operator, count: int | None) -> Spectrum:
    """The `count` rightmost. With no `count`, all that are not stable, with their basis. Collective."""
    layout, (V, W) = operator.layout, operator.null_spaces()
    E, A = layout.inner(W, operator.mass(V)), layout.inner(W, operator.force(V))
    is_projected = operator.dynamics.system.n_p > 0
    found = on_root(layout.comm, lambda: _with_errors(np.linalg.solve(E, A), count, is_projected))
    if count is not None:
        return found
    vectors = on_root(
        layout.comm, lambda: schur(np.linalg.solve(E, A), sort="rhp")[1][:, : len(found.values)]
    )
    return replace(found, basis=V @ vectors)
