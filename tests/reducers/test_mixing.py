from types import SimpleNamespace

import numpy as np
import pytest

from parqb.parallel.layout import Layout
from parqb.parallel.runtime import MPI
from parqb.reducers.tqb_irka import mixing
from parqb.reducers.tqb_irka.coordinates import Coordinates


def steps_to_rest(turn, angle):
    """Of mixing for bases that are one vector in a plane, which a sweep turns by an angle."""
    mixer = mixing.Mixer(SimpleNamespace(comm=MPI.COMM_SELF), Coordinates(Layout(MPI.COMM_SELF, 2)))

    def point(angle):
        return np.tile([[[np.cos(angle)]], [[np.sin(angle)]]], (1, 2, 1))

    for step in range(200):
        if abs(turn(angle)) < 1e-7:
            return step, angle
        image = point(angle + turn(angle))
        mixed = mixer._extrapolated(point(angle), image)
        angle = np.arctan2(*(image if mixed is None else mixed)[::-1, 0, 0])
    return np.inf, angle


def test_a_drift_past_a_least_residual_is_not_held_back(monkeypatch):
    def turn(angle):
        return (0.05 + angle**2) * (0.5 - angle)

    starts = np.linspace(-0.2, 0.02, 12)
    steps, ends = np.transpose([steps_to_rest(turn, start) for start in starts])
    assert ends == pytest.approx(0.5, abs=1e-5)
    monkeypatch.setattr(mixing, "_DRIFTING_STEPS", np.inf)
    assert steps.max() < max(steps_to_rest(turn, start)[0] for start in starts)


def test_a_slow_approach_is_still_extrapolated():
    assert steps_to_rest(lambda angle: 0.01 * (0.3 - angle), 0.0)[0] < 15
