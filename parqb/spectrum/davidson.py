"""Showing that a steady state is stable, from Krylov solves that gain only a digit.

Shift-and-invert needs solves as accurate as its eigenvalues. Here the Ritz pairs (θ, x) come from the pencil
itself, projected onto a subspace, and solves only choose how that grows: by K(σ)⁻¹ (A − θ E) x for the
rightmost pairs, where K(σ) = σ E − A. This is Davidson's method (J. Comput. Phys. 17, 1975) with a general
preconditioner (Morgan and Scott, SIAM J. Sci. Stat. Comput. 7, 1986). With exact solves it would be a block
rational Krylov method.
"""

from functools import partial

import numpy as np
from scipy.linalg import eig

from parqb.errors import SolverError
from parqb.linearised.dynamics import Dynamics
from parqb.linearised.subspace import Subspace, combined
from parqb.parallel.failure import on_root
from parqb.parallel.matrices import multiply, pack, unpack
from parqb.solvers.farm import Farm
from parqb.spectrum.covering import LOOSE
from parqb.spectrum.operators import first_shift
from parqb.spectrum.result import Spectrum

_CAYLEY_REDUCTION, _EARLY_REDUCTION, _REDUCTION = 0.1, 0.5, 0.35
"""Later rounds mend a correction's error, but not a Cayley transform's. Late corrections estimate errors."""
_COLUMNS = 4
"""A round's real directions: two for each of its shifts, which complex PETSc solves as one."""
_FIRST_CAYLEY_SHIFT, _CAYLEY_SHIFTS = 9, (27, 9, 3, 3, 1.5, 1.5, 3, 3, 9, 27)
"""The shifts of the Cayley transforms, over `first_shift`. The flow's frequencies reach 14 times that.

A transform is a time step of 2/σ. Without the long ones, hundreds of slow modes would hide an unstable pair.
"""
_MOST_ROUNDS = 40
_SETTLED = 0.2
"""The estimated error of the rightmost Ritz value, as a share of its distance from the imaginary axis."""
_SUSPECT_DAMPING, _LIGHT_DAMPING = 0.6, 0.3
"""Ratios of decay to frequency. A Ritz value below the first is suspect, however far left it is."""
_STILL = 0.15
"""Corrections move a hidden pair's Ritz value by more than this share of its decay in each round."""
_PLATEAU_ROUNDS = 6
_DEPENDENT = 1e-6
_PRESSURE_LEFT = 1e-5


def _rightmost_pairs(subspace: Subspace, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Ritz values and coefficients for so many real columns: the rightmost, then the least damped."""
    values, vectors = eig(subspace.A, subspace.E) if subspace.size else (np.zeros(0), subspace.A)
    kept = np.flatnonzero(np.isfinite(values) & (values.imag >= 0))
    kept = kept[np.argsort(-values[kept].real, kind="stable")]
    others = kept[1:]
    kept[1:] = others[
        np.argsort(-values[others].real - _SUSPECT_DAMPING * values[others].imag, kind="stable")
    ]
    widths = 1 + (values[kept].imag != 0)
    kept = kept[np.cumsum(widths) - widths < columns]
    return values[kept], vectors[:, kept].astype(complex)


def _shift_near(value: complex, scale: float) -> float:
    """A shift of about the value's size, from a ladder so that it keeps its set-up for several rounds."""
    return float(1.01 * scale * 2.0 ** np.clip(np.round(np.log2(1.8 * abs(value) / scale + 1e-9)), -8, 4))


def _are_cleared(values: np.ndarray, errors: np.ndarray, before: np.ndarray) -> bool:
    """Whether each Ritz value is clear of the axis, or is well damped and stayed put when it was corrected.

    Far from normality, many Ritz values are no eigenvalues, and their error estimates never fall.
    """
    decay, moved = -values.real, abs(values[:, None] - before).min(axis=1, initial=np.inf)
    return bool(
        ((errors < decay) | ((moved < _STILL * decay) & (decay > _LIGHT_DAMPING * values.imag))).all()
    )


def _has_come_to_rest(abscissas: list[float]) -> bool:
    """Whether the last rounds, which all corrected the rightmost Ritz value, have hardly moved it right.

    Behind a body, Ritz values roam the edge of a wide pseudospectrum, and no estimate of their error falls.
    """
    if len(abscissas) <= _PLATEAU_ROUNDS:
        return False
    return max(abscissas[-_PLATEAU_ROUNDS:]) < (1 - _STILL) * abscissas[-_PLATEAU_ROUNDS - 1] < 0


def rightmost_if_stable(dynamics: Dynamics, farm: Farm) -> Spectrum:
    """The rightmost eigenvalue, roughly. It is a `SolverError` unless that lies clearly left of the axis.

    For a unit x, the correction t = K(σ)⁻¹ (A − θ E) x gives the error estimate ‖t‖ |σ − θ|.

    Corrections alone would overlook a pair far up the axis. So at first half of the solves apply Cayley
    transforms y ← y − 2 σ K(σ)⁻¹ E y to random vectors. Each damps the stable modes of about the size of its
    shift, and no unstable one. That only samples the faster modes, so the search counts as partial.
    """
    scale, velocity = dynamics.comm.bcast(first_shift(dynamics)), dynamics.velocity
    subspace = Subspace(dynamics, _COLUMNS * _MOST_ROUNDS)
    start = multiply(dynamics.E, velocity.probe(1, _COLUMNS))
    reductions = np.repeat([_EARLY_REDUCTION, _CAYLEY_REDUCTION], 2)
    new = farm.solve_block(
        np.repeat([scale, _FIRST_CAYLEY_SHIFT * scale], 2), start, tolerance=reductions
    ).real
    filtered, ladder = new[:, 2:], [scale * factor for factor in _CAYLEY_SHIFTS]
    before, abscissas = np.zeros(0, complex), []
    for _ in range(_MOST_ROUNDS):
        subspace.extend(new, _DEPENDENT)
        values, vectors = on_root(
            dynamics.comm, partial(_rightmost_pairs, subspace, _COLUMNS - 2 * bool(ladder))
        )
        if not len(values):
            break
        parts = np.flatnonzero(np.column_stack([np.ones(len(values)), values.imag]).ravel())
        parts, x = parts[: _COLUMNS - 2 * bool(ladder)], pack(subspace.basis @ unpack(vectors))
        shifts = np.array(
            [_shift_near(min(abs(values[0]), scale / 2), scale)] * 2
            + [max(scale, _shift_near(float(abs(values).max()), scale))] * 2
        )[: len(parts)]
        residuals = unpack(subspace.residuals(values, x, 0.0, _PRESSURE_LEFT))[:, parts]
        if ladder:
            # The subspace has taken in its parts, so this puts it on the constraint without a solve.
            filtered = combined(subspace.basis, velocity.inner(subspace.basis, filtered))
            shift, block = ladder.pop(0), np.hstack([residuals, multiply(dynamics.E, filtered)])
            needed = reductions[2 - len(parts) :]
            new = farm.solve_block([*shifts, shift, shift], block, tolerance=needed).real
            filtered = filtered - 2 * shift * new[:, -2:]
            continue
        new = farm.solve_block(shifts, residuals, tolerance=_REDUCTION).real
        squares = (velocity.column_norms(new) * abs(shifts - values[parts // 2])) ** 2
        # The last pair may have had room for only one of its two parts.
        widths = (1 + (values.imag != 0)) / np.bincount(parts // 2)
        errors = dynamics.comm.bcast(np.sqrt(widths * np.bincount(parts // 2, squares)))
        abscissas.append(float(values[0].real))
        settled = bool(errors[0] <= _SETTLED * abs(values[0].real))
        if settled or _has_come_to_rest(abscissas):
            if values[0].real > -LOOSE * scale:
                break
            if _are_cleared(values[1 - settled :], errors[1 - settled :], before):
                slowest = float(abs(values[0]))
                return Spectrum(values[:1] + 0j, errors[:1], slowest, in_order=False, estimated=True)
        before = values
    raise SolverError("inexact solves did not show that the steady state is stable")
