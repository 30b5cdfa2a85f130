"""Random reduced models, and their equations written out with Kronecker products."""

import numpy as np

from parqb.rom.model import ReducedModel


def random_model(order=4, inputs=2, outputs=3, seed=0, **replacements):
    """A stable model with every array, an unsymmetric H and a general E."""
    r, m, p, n = order, inputs, outputs, order + 2
    normal = np.random.default_rng(seed).standard_normal
    E = np.eye(r) + 0.3 * normal((r, r)) / np.sqrt(r)
    arrays = {
        "E": E,
        "A": E @ (normal((r, r)) / np.sqrt(r) - 2.5 * np.eye(r)),
        "B": normal((r, m)),
        "C": normal((p, r)),
        "H": 0.3 * normal((r, r * r)) / r,
        "N": 0.3 * normal((m, r, r)) / np.sqrt(r),
        "Buu": 0.2 * normal((r, m * m)),
        "f": 0.2 * normal(r),
        "x0": 0.5 * normal(r),
        "y0": normal(p),
        "CH": normal((p, r * r)),
        "CN": normal((m, p, r)),
        "D": normal((p, m)),
        "Duu": normal((p, m * m)),
        "Ddot": normal((p, m)),
        "V": normal((n, r)),
        "W": normal((n, r)),
        "v_steady": normal(n),
        "Omega": normal((n, m)),
        "coordinates": normal((n, 2)),
        "components": np.arange(n) % 2,
    }
    return ReducedModel(**arrays | replacements)


def scalar_model(**terms):
    """x' = A x + H x² + B u, y = C x, from numbers."""
    numbers = {"E": 1.0, "A": 0.0, "B": 1.0, "C": 1.0} | terms
    return ReducedModel(**{name: [[value]] for name, value in numbers.items()})


def state_derivative(model, x, u):
    force = model.A @ x + model.H @ np.kron(x, x) + model.B @ u + model.Buu @ np.kron(u, u) + model.f
    force += sum(N_k @ x * u_k for N_k, u_k in zip(model.N, u, strict=True))
    return np.linalg.solve(model.E, force)


def output(model, x, u, du):
    y = model.y0 + model.C @ x + model.CH @ np.kron(x, x)
    y += sum(CN_k @ x * u_k for CN_k, u_k in zip(model.CN, u, strict=True))
    return y + model.D @ u + model.Duu @ np.kron(u, u) + model.Ddot @ du
