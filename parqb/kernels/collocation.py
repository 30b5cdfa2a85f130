"""The steps of `rom/collocation.py`, whose names and rules these loops follow.

Each lane holds one run. A sweep is one Newton iteration of all lanes. A lane whose iteration has ended goes
on to its next step, or to the next run, without waiting for the others.
"""

import math
from collections.abc import Sequence

import numpy as np
from numba import complex128, float32, float64, int32, int64, njit, uint64

from parqb.kernels.compiling import given, kernel
from parqb.kernels.tiles import WIDTH, address, gathered_tile, next_height, next_width

_RUNNING, _FINISHED, _CRAMPED, _FAILED = range(4)
_VECTOR, _MATRIX, _COUNTS = float64[::1], float64[:, ::1], int64[::1]
_inner = njit(error_model="numpy", fastmath={"contract"}, _nrt=False)


@_inner
def _chebyshev_values(share: float, values: np.ndarray, count: int) -> None:
    values[0], values[1] = 1.0, share
    for k in range(2, count):
        values[k] = 2 * share * values[k - 1] - values[k - 2]


@_inner
def _multiply(z: np.ndarray, first: np.ndarray, second: np.ndarray, products: np.ndarray) -> None:
    for term in range(len(first)):
        j, k = uint64(first[term]), uint64(second[term])
        for column in range(z.shape[1]):
            products[term, column] = z[j, column] * z[k, column]


@njit(error_model="numpy")
def _product(A: np.ndarray, B: np.ndarray, rows: np.ndarray, C: np.ndarray) -> None:
    """C = A B, where `rows` counts from 0. For few columns, BLAS would mostly be copying A."""
    (height, columns), depth, j = C.shape, len(B), 0
    if columns > 2 * WIDTH:
        np.dot(A, B, C)
        return
    while j < columns:
        width, i = next_width(columns - j, WIDTH), 0
        while i < height:
            some = next_height(height - i)
            target, left = (
                (address(C) + 8 * (i * columns + j), 8 * columns),
                (address(A) + 8 * i * depth, 8 * depth, 8),
            )
            gathered_tile(
                (some, width, depth), target, left, (address(B) + 8 * j, 8 * columns), (address(rows),)
            )
            i += some
        j += width


@kernel(
    *(given(int64), int64, int64),
    *(given(int64), given(int64), _MATRIX, float32[:, ::1]),
    *(complex128[::1], _MATRIX, _MATRIX),
    *(_VECTOR, _MATRIX, complex128[::1], _MATRIX, _MATRIX, _MATRIX),
    *(given(float64), given(float64), given(float64), given(float64, 3), given(float64)),
    *(_VECTOR, _MATRIX, _VECTOR, _VECTOR, _COUNTS, _COUNTS, _COUNTS, _COUNTS, _COUNTS),
    *(float64[:, :, ::1], _VECTOR, float64[:, :, ::1]),
)
def _advance(
    runs: np.ndarray,
    lanes: int,
    sweeps: int,
    first: np.ndarray,
    second: np.ndarray,
    coefficients: np.ndarray,
    rough: np.ndarray,
    values: np.ndarray,
    vectors: np.ndarray,
    inverse: np.ndarray,
    nodes: np.ndarray,
    slopes: np.ndarray,
    shifts: np.ndarray,
    to_modes: np.ndarray,
    from_modes: np.ndarray,
    to_series: np.ndarray,
    control: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    input_series: np.ndarray,
    times: np.ndarray,
    t: np.ndarray,
    x: np.ndarray,
    wanted: np.ndarray,
    peak: np.ndarray,
    panel: np.ndarray,
    done: np.ndarray,
    patience: np.ndarray,
    crept: np.ndarray,
    status: np.ndarray,
    last_series: np.ndarray,
    last_length: np.ndarray,
    states: np.ndarray,
) -> None:
    tol, newton_share, iterations, reach, shortest, creeping, most_creeping, largest = control
    order, stages, (_, inputs, terms) = len(values), len(nodes), input_series.shape
    width, pairs, exact = lanes * stages, stages // 2, coefficients.shape[1]
    z, products = np.zeros((order + inputs + 1, width)), np.zeros((exact, width))
    rough_products, rough_sums = (
        np.zeros((rough.shape[1], width), np.float32),
        np.zeros((order, width), np.float32),
    )
    numbers = np.arange(max(exact, order), dtype=int32)
    origin, Z = np.zeros((order, width)), np.zeros((order, width))
    residual, work = np.zeros((order, width)), np.zeros((order, width))
    gains, parts_of = np.zeros((order, width)), np.zeros((2 * order, width))
    by_stage = order * lanes, stages
    Z_rows, residual_rows, work_rows = Z.reshape(by_stage), residual.reshape(by_stage), work.reshape(by_stage)
    rates, changes, sizes = np.zeros(width), np.zeros(width), np.zeros(width)
    series, basis = np.zeros((stages + 1, order)), np.zeros(max(terms, stages + 1))
    run_of, taken = np.zeros(lanes, np.int64), np.zeros(lanes, np.int64)
    end_of, previous, row_sums = np.zeros(lanes), np.zeros(lanes), np.zeros(order)
    for column in range(width):
        z[-1, column] = 1.0
    for lane in range(lanes):
        run_of[lane] = runs[lane]
    queued = busy = lanes

    for _sweep in range(sweeps):
        # Begin a step in each lane that has none.
        for lane in range(lanes):
            run = run_of[lane]
            if run < 0 or taken[lane]:
                continue
            here, left = panel[run], uint64(lane * stages)
            start, stop = starts[here], ends[here]
            parts = np.ceil((stop - t[run]) / (1.1 * wanted[run]))
            end_of[lane] = t[run] + (stop - t[run]) / parts if parts > 1 else stop
            length = end_of[lane] - t[run]
            ratio, degree = length / last_length[run] if reach * last_length[run] > length else 0.0, 1
            _chebyshev_values(1 + 2 * ratio, basis, stages + 1)
            least = lower = math.inf
            for k in range(1, stages + 1):
                total = 0.0
                for j in range(order):
                    total += last_series[run, k, j] * last_series[run, k, j]
                term = math.sqrt(total) * (basis[k] - 1)
                if lower + term < least:
                    least, degree = lower + term, k - 1
                lower = term
            for i in range(stages):
                column = left + uint64(i)
                rates[column] = 1 / length
                _chebyshev_values(2 * (t[run] + length * nodes[i] - start) / (stop - start) - 1, basis, terms)
                for j in range(inputs):
                    total = 0.0
                    for k in range(terms):
                        total += input_series[here, j, k] * basis[k]
                    z[order + j, column] = total
                _chebyshev_values(1 + 2 * ratio * nodes[i], basis, degree + 1)
                for j in range(order):
                    row_sums[j] = 0.0
                for k in range(1, degree + 1):
                    weight = basis[k] - 1
                    for j in range(order):
                        row_sums[j] += weight * last_series[run, uint64(k), j]
                for j in range(order):
                    origin[j, column], Z[j, column] = x[run, j], row_sums[j]
                    z[j, column] = x[run, j] + row_sums[j]
            for k in range(pairs):
                shift = shifts[k] * (1 / length)
                for j in range(order):
                    gap = shift - values[j]
                    scale = 1 / (gap.real * gap.real + gap.imag * gap.imag)
                    gains[j, left + uint64(2 * k)] = gap.real * scale
                    gains[j, left + uint64(2 * k + 1)] = -gap.imag * scale

        _multiply(z, first[:exact], second[:exact], products)
        _product(coefficients, products, numbers, residual)
        if rough.size:
            _multiply(z, first[exact:], second[exact:], rough_products)
            np.dot(rough, rough_products, rough_sums)
        np.dot(Z_rows, slopes, work_rows)
        for j in range(order):
            for i in range(width):
                residual[j, i] += rough_sums[j, i] - work[j, i] * rates[i]
        np.dot(residual_rows, to_modes, work_rows)
        # Complex numbers lie side by side in the columns. The matrices have real parts above imaginary ones.
        _product(inverse, work, numbers, parts_of)
        for j in range(order):
            for k in range(width // 2):
                real = parts_of[j, 2 * k] - parts_of[order + j, 2 * k + 1]
                imaginary = parts_of[j, 2 * k + 1] + parts_of[order + j, 2 * k]
                work[j, 2 * k] = real * gains[j, 2 * k] - imaginary * gains[j, 2 * k + 1]
                work[j, 2 * k + 1] = real * gains[j, 2 * k + 1] + imaginary * gains[j, 2 * k]
        _product(vectors, work, numbers, parts_of)
        for j in range(order):
            for k in range(width // 2):
                work[j, 2 * k] = parts_of[j, 2 * k] - parts_of[order + j, 2 * k + 1]
                work[j, 2 * k + 1] = parts_of[j, 2 * k + 1] + parts_of[order + j, 2 * k]
        np.dot(work_rows, from_modes, residual_rows)
        for i in range(width):
            changes[i] = sizes[i] = 0.0
        for j in range(order):
            for i in range(width):
                Z[j, i] += residual[j, i]
                changes[i] += residual[j, i] * residual[j, i]
            for i in range(width):
                z[j, i] = origin[j, i] + Z[j, i]
                sizes[i] += z[j, i] * z[j, i]

        # Judge each step whose iteration has ended.
        for lane in range(lanes):
            run = run_of[lane]
            if run < 0:
                continue
            left, last, total = uint64(lane * stages), uint64(lane * stages + stages - 1), 0.0
            for i in range(stages):
                total += changes[left + uint64(i)]
            change, size = math.sqrt(total / stages), math.sqrt(sizes[last])
            gain, previous[lane] = previous[lane] - change, change
            taken[lane] += 1
            if taken[lane] == 1:
                continue
            scale = max(size, 0.1 * peak[run])
            converged = change * max(change, 0.1 * gain) <= newton_share * tol * scale * gain
            converged = (converged or change <= min(tol, 1e-12) / 2 * scale) and size < math.inf
            if not converged and gain > 0 and taken[lane] < int(3 * iterations):
                continue

            end, accepted, by_error, by_iteration = end_of[lane], False, math.inf, 0.3
            length, bend = end - t[run], 0.0
            if converged:
                before = tail = 0.0
                for j in range(order):
                    for k in range(stages + 1):
                        series[k, j] = 0.0
                for i in range(stages):
                    for j in range(order):
                        row_sums[j] = Z[j, left + uint64(i)]
                    for k in range(stages + 1):
                        weight = to_series[i, k]
                        for j in range(order):
                            series[k, j] += weight * row_sums[j]
                for j in range(order):
                    bend += series[2, j] * series[2, j]
                    before += series[stages - 1, j] * series[stages - 1, j]
                    tail += series[stages, j] * series[stages, j]
                excess = max(0.3 * math.sqrt(tail), 0.003 * math.sqrt(before)) / max(tol * scale, 1e-150)
                accepted, by_error = excess <= 1, max(0.85 * (excess + 1e-30) ** (-1 / stages), 0.1)
                by_iteration = (iterations / taken[lane]) ** 1.5
                peak[run] = max(peak[run], size if accepted else 0.01 * size)
            wanted[run] = min(max(4 * length, wanted[run]), length * by_error)
            if taken[lane] > 2 or not converged:
                wanted[run] = min(wanted[run], length * by_iteration)
            if by_iteration < 1.3 and (by_error > 3 * by_iteration or math.sqrt(bend) < 1e-3 * size):
                patience[run] -= 1
            if not converged:
                last_length[run] = 0.0
            if length < creeping:
                crept[run] += 1
            if accepted:
                row = done[run]
                while row < len(times) and times[row] <= end:
                    _chebyshev_values(2 * (times[row] - t[run]) / length - 1, basis, stages + 1)
                    for j in range(order):
                        row_sums[j] = 0.0
                    for k in range(stages + 1):
                        weight = basis[k]
                        for j in range(order):
                            row_sums[j] += weight * series[k, j]
                    for j in range(order):
                        states[run, uint64(row), j] = x[run, j] + row_sums[j]
                    row += 1
                for j in range(order):
                    x[run, j] = z[j, last]
                    for k in range(stages + 1):
                        last_series[run, k, j] = series[k, j]
                t[run], done[run], last_length[run] = end, row, length
                if end == ends[panel[run]]:
                    panel[run], crept[run] = panel[run] + 1, 0
            if (size >= largest if accepted else length <= shortest) or crept[run] > most_creeping:
                status[run] = _FAILED
            elif accepted and end == times[-1]:
                status[run] = _FINISHED
            elif patience[run] <= 0:
                status[run] = _CRAMPED
            taken[lane] = 0
            if status[run] != _RUNNING:
                if queued < len(runs):
                    run_of[lane], queued = runs[queued], queued + 1
                else:
                    run_of[lane], busy = -1, busy - 1
        if 2 * busy <= lanes:
            return


def advance(
    runs: np.ndarray,
    lanes: int,
    sweeps: int,
    monomials: Sequence[np.ndarray],
    modes: Sequence[np.ndarray],
    scheme: Sequence[np.ndarray],
    control: Sequence[float],
    panels: Sequence[np.ndarray],
    times: np.ndarray,
    front: Sequence[np.ndarray],
    states: np.ndarray,
) -> None:
    """Step `runs` for so many sweeps, or until half of the lanes are idle. Unfinished steps are dropped.

    The coefficients of the `monomials` come in two parts, of which the second has single precision.
    """
    modes = modes[0], *(np.concatenate([matrix.real, matrix.imag]) for matrix in modes[1:])
    _advance(
        runs, lanes, sweeps, *monomials, *modes, *scheme, np.array(control), *panels, times, *front, states
    )
