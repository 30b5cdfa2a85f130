import math
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import interp1d

from parqb.errors import InputError
from parqb.signals.input import as_input, sampled_input


@pytest.mark.parametrize(
    ("u", "value", "slope"),
    [
        (None, [0, 0], [0, 0]),
        (np.float32(-1.5), [-1.5, -1.5], [0, 0]),
        (np.array([1, 2]), [1, 2], [0, 0]),
        (["t^2"], [4, 4], [4, 4]),
        (lambda t: 3 * t, [6, 6], [3, 3]),
        (lambda t: [[t], [-t]], [2, -2], [1, -1]),
        (("t", lambda t: t**3), [2, 8], [1, 12]),
        ([as_input("t", 1), None], [2, 0], [1, 0]),
        (as_input(["t", 1], 2), [2, 1], [1, 0]),
        (sampled_input([0, 1, 3], [[0, 0], [1, 2], [5, 0]], 2), [3, 1], [2, -1]),
        (sampled_input([0, 2, 3], [0, 1, 5], 2), [1, 1], [4, 4]),
    ],
)
def test_forms(u, value, slope):
    signal = as_input(u, 2)
    signal.check_covers(0, 3)
    assert signal(2.0).shape == signal.derivative(2.0).shape == (2,)
    assert_allclose(signal(2.0), value)
    assert_allclose(signal.derivative(2.0), slope, atol=1e-10)


@pytest.mark.parametrize("frequency", [1e-2, 1.0, 2 * math.pi * 64, 1e4])
@pytest.mark.parametrize("t", [0.0, 0.37])
def test_slope_of_a_function_at_any_time_scale(frequency, t):
    slope = as_input(lambda s: 1 + math.sin(frequency * s), 1).derivative(t)
    assert_allclose(slope, frequency * math.cos(frequency * t), rtol=1e-7)


def test_slope_of_a_function_at_the_ends_of_its_domain():
    signal = as_input(interp1d([0, 1, 2], [0, 1, 4]), 1)
    assert_allclose([signal.derivative(t)[0] for t in (0, 0.999, 2)], [1, 1, 3], rtol=1e-7)


def test_file_by_name_or_path_and_formula_before_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("ramp", "t"):
        Path(name).write_text("0,0\n2,10\n")
    assert_allclose(as_input(["ramp", Path("t"), "t"], 3)(1.0), [5, 5, 1])


def test_samples_must_cover_the_span_up_to_rounding():
    signal = sampled_input([0, sum([0.1] * 10) - 1e-15], [0, 1], 1)
    signal.check_covers(0, 1)
    for span in [(0, 1.01), (-1, 1)]:
        with pytest.raises(InputError, match="runs from t = 0 to 1"):
            signal.check_covers(*span)


@pytest.mark.parametrize(
    ("u", "message"),
    [
        (["t"] * 3, "3 input signals"),
        ("x.csv", "x.csv does not exist"),
        (math.nan, "not finite"),
        (1j, "not an input signal"),
        (np.ones((5, 2)), "needs its times"),
        (as_input("t", 3), "for 3 inputs"),
        (lambda t: [1, 2, 3], "gives 3 values"),
        (lambda t: None, "real numbers"),
        (lambda t: math.inf if t > 0.5 else 0, "not finite"),
    ],
)
def test_refusal(u, message):
    with pytest.raises(InputError, match=message):
        as_input(u, 2).check_covers(0, 1)


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([0, 0], [1, 2], "increasing"),
        ([0, 1], [1, 2, 3], "one row for each"),
        ([0, 1], [1, math.nan], "finite"),
        ([0, 1], np.ones((2, 3)), "3 columns"),
    ],
)
def test_bad_samples(times, values, message):
    with pytest.raises(InputError, match=message):
        sampled_input(times, values, 2)
