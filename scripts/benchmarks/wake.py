"""The unstable cylinder wake: a model's unstable poles, and the full system under its LQR gain.

    scripts/run python scripts/benchmarks/wake.py DATA_FOLDER [--reynolds 80 100] [--inputs all 0,3]

The full system is rebuilt from the file's arrays, and its eigenvalues are found, with SciPy alone; only
the steady state is parqb's. Exits with 1 if a target is missed.
"""

import argparse
import sys
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_continuous_are
from scipy.sparse.linalg import LinearOperator, eigs, splu

import parqb
from parqb.io.formats.matlab5 import open_matlab5

FILE = "cylinderwake__mats_NV5812_Re1.mat"
ORDER = 30
UNSTABLE_POLE = {80: 0.114576 + 11.385556j, 100: 0.693231 + 11.545306j}
SEARCH_POINTS = (4 + 0j, 4 + 12j, 4 + 24j)
EIGENVALUES_PER_POINT = 8
# Discs of this radius about those points cover 0 ≤ Re λ ≤ 8, |Im λ| ≤ 30.
LEAST_RADIUS = abs(4 + 6j)


class Wake(NamedTuple):
    discount: float
    unstable_poles: np.ndarray
    pole_error: float
    open_loop: complex
    closed_loop: complex

    @property
    def meets_targets(self) -> bool:
        return len(self.unstable_poles) == 2 and self.pole_error < 0.01 and self.closed_loop.real < 0


def lqr_gain(rom: parqb.ReducedModel) -> np.ndarray:
    """K for u = −K x. Inputs are weighted so that the model's peak gain from u to y counts as 3."""
    A, B = np.linalg.solve(rom.E, rom.A), np.linalg.solve(rom.E, rom.B)
    response = rom.transfer_function(1j * abs(rom.poles().imag))
    weight = (np.linalg.norm(response, 2, axis=(1, 2)).max() / 3) ** 2
    return B.T @ solve_continuous_are(A, B, rom.C.T @ rom.C / weight, np.eye(rom.inputs))


def linearisation(arrays: dict, reynolds: float, v: np.ndarray) -> sparse.spmatrix:
    H, n = arrays["H"], len(v)
    j, k = np.divmod(H.col, n)
    entries = np.concatenate([H.data * v[k], H.data * v[j]]), (np.tile(H.row, 2), np.concatenate([j, k]))
    return -(arrays["A"] / reynolds + arrays["L1"] + arrays["L2"] + sparse.csr_matrix(entries, shape=(n, n)))


def rightmost(arrays: dict, A: sparse.spmatrix, B: np.ndarray, gain: np.ndarray, points: tuple) -> complex:
    """Of M v' = (A − B gain) v + Jᵀ p with J v = 0, among the eigenvalues nearest to `points`."""
    M, J, n = arrays["M"], arrays["J"], len(B)

    def nearest(point: complex) -> np.ndarray:
        factors = splu(sparse.bmat([[point * M - A, J.T], [J, None]], format="csc"))

        def solve(rhs: np.ndarray) -> np.ndarray:
            return factors.solve(np.concatenate([rhs, np.zeros((J.shape[0], *rhs.shape[1:]), complex)]))[:n]

        # The feedback has low rank, so Woodbury's formula spares a dense matrix.
        response = solve(B)
        correction = response @ np.linalg.inv(np.eye(len(gain)) + gain @ response)

        def inverse(v: np.ndarray) -> np.ndarray:
            free = solve(M @ v)
            return free - correction @ (gain @ free)

        operator = LinearOperator((n, n), inverse, dtype=complex)
        start = inverse(np.random.default_rng(0).standard_normal(n))
        for count in (EIGENVALUES_PER_POINT, 4 * EIGENVALUES_PER_POINT):
            offsets = 1 / eigs(operator, count, v0=start, ncv=3 * count + 20, tol=1e-6)[0]
            if abs(offsets).max() >= LEAST_RADIUS:
                return point - offsets
        raise RuntimeError(f"the search about {point} leaves a gap. Raise EIGENVALUES_PER_POINT")

    found = max(np.concatenate([nearest(point) for point in points]), key=np.real)
    return complex(found.real, abs(found.imag))


def measure(data: Path, reynolds: int, inputs: list[int] | None) -> Wake:
    with parqb.load_system(data / FILE, reynolds=reynolds, inputs=inputs) as system:
        rom = parqb.reduce(system, ORDER, discount="auto").rom
    unstable, expected = rom.poles()[rom.poles().real >= 0], UNSTABLE_POLE[reynolds]
    error = abs(unstable - expected).min(initial=np.inf) / abs(expected)

    with open_matlab5(data / FILE) as file:
        arrays = {name: sparse.coo_matrix(file[name]) for name in ("M", "A", "L1", "L2", "H", "J", "B")}
    A, B = linearisation(arrays, reynolds, rom.v_steady), arrays["B"].toarray()
    B = B if inputs is None else B[:, inputs]
    gain = lqr_gain(rom) @ np.linalg.solve(rom.E, (arrays["M"].T @ rom.W).T)
    open_loop = rightmost(arrays, A, B, 0 * gain, SEARCH_POINTS[1:2])
    return Wake(
        rom.settings["discount"], unstable, error, open_loop, rightmost(arrays, A, B, gain, SEARCH_POINTS)
    )


def _text(value: complex) -> str:
    return f"{value.real:.4f}" + (f" ± {value.imag:.3f}i" if value.imag > 1e-4 else "")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder with the public benchmark files")
    parser.add_argument("--reynolds", nargs="+", type=int, choices=UNSTABLE_POLE, default=UNSTABLE_POLE)
    parser.add_argument("--inputs", nargs="+", choices=("all", "0,3"), default=("all", "0,3"))
    arguments, all_met = parser.parse_args(), True
    print("| Re | inputs | discount | system | model's unstable poles | error | closed loop |")
    print("| --- " * 7 + "|")
    for reynolds, inputs in product(arguments.reynolds, arguments.inputs):
        wake = measure(arguments.data, reynolds, None if inputs == "all" else [0, 3])
        poles = ", ".join(_text(pole) for pole in wake.unstable_poles if pole.imag >= 0)
        cells = (reynolds, inputs, wake.discount, _text(wake.open_loop), poles, f"{wake.pole_error:.2%}")
        print("|", " | ".join(map(str, (*cells, _text(wake.closed_loop)))), "|", flush=True)
        all_met &= wake.meets_targets
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())
