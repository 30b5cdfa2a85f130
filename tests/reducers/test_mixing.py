from types import SimpleNamespace

import numpy as np
import pytest

import parqb
from parqb.parallel.layout import Layout
from parqb.parallel.runtime import MPI
from parqb.reducers.tqb_irka import mixing, recycling, start
from parqb.reducers.tqb_irka.coordinates import Coordinates


def mixed_angles(sweeps):
    """V and W are each one vector in a plane. `sweeps` has their angles, and how far a sweep turns them."""
    mixer = mixing.Mixer(SimpleNamespace(comm=MPI.COMM_SELF), Coordinates(Layout(MPI.COMM_SELF, 2)))
    for angles, turns in np.array(sweeps):
        point, image = (np.array([np.cos(x), np.sin(x)])[:, :, None] for x in (angles, angles + turns))
        mixed = mixer._extrapolated(point, image)
    return np.arctan2(mixed[1, :, 0], mixed[0, :, 0])


def test_a_drift_past_a_least_residual_is_not_held_back(monkeypatch):
    sweeps = [[(0, 0), (0.01, 0)], [(0, 0.004), (0.01, 0.001)], [(0, 0.008), (0.01, 0.002)]]
    assert mixed_angles(sweeps) == pytest.approx([0.01, 0.01])
    monkeypatch.setattr(mixing, "_DRIFTING_STEPS", np.inf)
    assert mixed_angles(sweeps)[0] < 0.008


def test_a_slow_approach_is_still_extrapolated():
    sweeps = [[(angle, 0), (0.01 * (0.1 - angle), 0)] for angle in (0, 0.001, 0.002)]
    assert mixed_angles(sweeps)[0] > 0.02


@pytest.mark.slow
def test_a_start_that_leads_into_a_trough_takes_few_more_sweeps(monkeypatch):
    """Mixing alone takes 95 from here, and about 27 from most starts."""
    monkeypatch.setenv("PARQB_KERNELS", "always")
    monkeypatch.setattr(start, "_NONLINEAR_SHARE", 0.01)
    monkeypatch.setattr(recycling, "recycling_is_cheaper", lambda *_: True)
    with parqb.cavity(3, 6, 100.0) as system:
        result = parqb.reduce(system, 10, tol=1e-3, seed=3, solver="fieldsplit", stability_check=False)
    assert result.converged and result.iterations < 55
