import numpy as np
import pytest

import parqb
from parqb.api import compare
from tests.support.dense_systems import random_arrays


@pytest.mark.parametrize(("quiet_seconds", "lines"), [(0.0, 6), (3600.0, 1)])
def test_only_a_long_simulation_tells_its_progress(monkeypatch, quiet_seconds, lines):
    monkeypatch.setattr(compare, "_QUIET_SECONDS", quiet_seconds)
    told = []
    with parqb.QBSystem(**random_arrays(seed=3, n_v=30, n_p=6)) as system:
        rom = parqb.reduce(system, 4).rom
        compare.compare(
            system, rom, "0.1*sin(t)", np.linspace(0, 1, 5), compare.Wishes(), "auto", told.append
        )
    assert len(told) == lines
    assert told[-1].startswith("step 4 of 4") == (lines > 1)
