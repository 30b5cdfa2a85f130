"""Systems in other units, and linear systems whose natural form is badly scaled."""

import numpy as np
from scipy.linalg import block_diag, eigh, solve_continuous_lyapunov

_SIDES = {"E11": "RS", "A11": "RS", "A12": "RP", "A21": "QS", "B1": "RU", "B2": "QU", "C1": "YS"}
_SIDES |= {"C2": "YP", "D": "YU", "f": "R", "g": "Q"}


def in_other_units(arrays, seed, decades=6, *, inputs=1.0, outputs=1.0, time=1.0):
    """The arrays for v = S ṽ, with each equation times a random factor, and S.

    The new inputs, outputs and times are the old ones times these factors.
    """
    generator, n_v = np.random.default_rng(seed), len(arrays["A11"])
    n_p = arrays["A12"].shape[1] if "A12" in arrays else 0
    R, S, Q, P = (10 ** generator.uniform(-decades, decades, size) for size in (n_v, n_v, n_p, n_p))
    factors = {"R": R, "S": S, "Q": Q, "P": P, "U": 1 / inputs, "Y": outputs}
    new = {}
    for name, array in ({"E11": np.eye(n_v)} | arrays).items():
        if name == "H":
            new[name] = R[:, None] * np.reshape(array, (n_v, -1)) * np.kron(S, S)
        elif name in ("v0", "steady_guess"):
            new[name] = array / S
        elif name[0] == "N":
            new[name] = R[:, None] * array * S / inputs
        elif len(sides := _SIDES[name]) == 1:
            new[name] = factors[sides] * array
        else:
            new[name] = np.reshape(factors[sides[0]], (-1, 1)) * np.array(array) * factors[sides[1]]
    new["E11"] *= time
    return new, S


def chain(size, left=1.0, right=1.0):
    """Diffusion, or with unequal weights of the neighbours, convection too."""
    return left * np.eye(size, k=-1) - (left + right) * np.eye(size) + right * np.eye(size, k=1)


def h2_norm(A, B, C):
    return np.sqrt(np.trace(C @ solve_continuous_lyapunov(A, -B @ B.T) @ C.T))


def companion(order, slowest, fastest):
    """Each function from here on returns the arrays, the H2 norm and the rightmost real part."""
    rates = np.geomspace(slowest, fastest, order)
    zeros = -(rates[1:] ** 0.4 * rates[:-1] ** 0.6)
    A = np.eye(order, k=1)
    A[-1] = -np.poly(-rates)[:0:-1]
    residues = np.array([np.prod(-rate - zeros) / np.prod(rates[rates != rate] - rate) for rate in rates])
    norm = np.sqrt(residues @ (1 / np.add.outer(rates, rates)) @ residues)
    return {"A11": A, "B1": np.eye(order)[:, -1:], "C1": np.poly(zeros)[None, ::-1]}, norm, -slowest


def circuit(sections):
    """A lossy line in volts and amperes, with picofarads and nanohenries."""
    capacitance, inductance, step = 2e-12, 5e-7, np.eye(sections) - np.eye(sections, k=1)
    masses = np.repeat([capacitance, inductance], sections)
    A = np.block([[-2e-4 * np.eye(sections), step], [-step.T, -150 * np.eye(sections)]])
    B, C, root = np.eye(2 * sections)[:, [sections]], np.eye(2 * sections)[[sections - 1]], masses**-0.5
    even = root[:, None] * A * root
    norm = h2_norm(even, root[:, None] * B, C * root)
    return {"E11": np.diag(masses), "A11": A, "B1": B, "C1": C}, norm, np.linalg.eigvals(even).real.max()


def driven_rod(size, rate, driver_first=False):
    """A slow rod behind a driver that follows the input at this `rate`."""
    rod, B, C = 3e-4 * size**2 * chain(size), 3e-4 * size**2 * np.eye(size, 1), np.eye(size)[[size // 3]]
    A = np.block([[rod, B], [np.zeros(size), -rate]])
    order = np.roll(np.arange(size + 1), int(driver_first))
    arrays = {
        "A11": A[order][:, order],
        "B1": rate * np.eye(size + 1)[order, -1:],
        "C1": np.c_[C, 0][:, order],
    }
    return arrays, h2_norm(rod, B, C), np.linalg.eigvalsh(rod).max()


def beam(elements, length=0.4):
    """An aluminium cantilever of Hermite elements in SI units, pushed and measured at its tip."""
    h, size = length / elements, 2 * elements
    points, weights = np.polynomial.legendre.leggauss(4)
    shapes = [[2, -3, 0, 1], [h, -2 * h, h, 0], [-2, 3, 0, 0], [h, -h, 0, 0]]
    K, M = np.zeros((2, size + 2, size + 2))
    for matrix, derivative, factor in ((K, 2, 14.6 / h**3), (M, 0, 0.27 * h)):
        values = np.array([np.polyval(np.polyder(shape, derivative), (points + 1) / 2) for shape in shapes])
        for first in range(0, size, 2):
            matrix[first : first + 4, first : first + 4] += factor * (values * weights / 2) @ values.T
    K, M, one, tip = K[2:, 2:], M[2:, 2:], np.eye(size), np.eye(size)[:, [-2]]
    arrays = {"E11": block_diag(one, M), "A11": np.block([[0 * one, one], [-K, -3 * M - 2e-6 * K]])}
    arrays |= {"B1": np.vstack([0 * tip, tip]), "C1": np.vstack([tip, 0 * tip]).T}
    compliances, modes = (part[..., :-7:-1] for part in eigh(M, K))
    omega = np.diag(compliances**-0.5)
    gains, damping = omega @ modes.T @ tip, 3 * np.eye(6) + 2e-6 * omega**2
    A = np.block([[0 * omega, omega], [-omega, -damping]])
    norm = h2_norm(A, np.vstack([0 * gains, gains]), np.vstack([modes.T @ tip, 0 * gains]).T)
    return arrays, norm, -damping[0, 0] / 2


def tracer(unit, carriers=4, passive=7):
    """A nonlinear chain whose square feeds a passive one, which is measured in this `unit`."""
    size = carriers + passive
    H = np.zeros((size,) * 3)
    H[range(carriers), range(carriers), range(carriers)], H[carriers + 1, 0, 1] = -0.3, 2 / unit
    C = np.r_[np.eye(carriers)[-1], np.full(passive, unit / 2)][None]
    A = block_diag(1.5 * chain(carriers), 2.5 * chain(passive))
    return {"A11": A, "H": H.reshape(size, -1), "B1": 2 * np.eye(size, 1), "C1": C}
