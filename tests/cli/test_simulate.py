"""The command on x' = −x + u, in this process."""

import numpy as np
import pytest

from parqb.cli.main import app
from parqb.errors import InputError
from tests.support.reduced_models import scalar_model

PULSE = "50*(step(t-1.003)-step(t-1.013))"


def simulate(folder, output, *flags):
    scalar_model(A=-1.0).save(folder / "rom.h5")
    words = ["simulate", folder / "rom.h5", "--input", PULSE, "--t-end", 10, "-o", folder / output, *flags]
    app(list(map(str, words)), standalone_mode=False)
    return dict(np.load(folder / output))


def test_a_pulse_between_the_output_times_is_seen_unless_steps_are_fixed(tmp_path):
    run = simulate(tmp_path, "y.npz", "--tol", 1e-6)
    exact = 50 * (np.exp(1.013 - run["t"]) - np.exp(1.003 - run["t"])) * (run["t"] > 1.013)
    assert run["y"][:, 0] == pytest.approx(exact, abs=5e-7)
    assert not simulate(tmp_path, "y.npz", "--fixed-steps")["y"].any()


def test_an_unknown_suffix_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"as \.json"):
        simulate(tmp_path, "y.json")
