import runpy

import pytest

from tests.support.launch import ROOT


@pytest.mark.slow
@pytest.mark.parametrize(("reynolds", "inputs"), [(80, None), (100, [0, 3])])
def test_the_model_keeps_the_unstable_pair_and_its_gain_stabilises_the_wake(reference_data, reynolds, inputs):
    benchmark = runpy.run_path(str(ROOT / "scripts" / "benchmarks" / "wake.py"))
    wake = benchmark["measure"](reference_data, reynolds, inputs)
    assert wake.open_loop == pytest.approx(benchmark["UNSTABLE_POLE"][reynolds], abs=1e-4)
    assert len(wake.unstable_poles) == 2 and wake.pole_error < 0.01
    assert wake.closed_loop.real < 0
