import json
import math

import numpy as np
import pytest

from parqb.parallel.shares import recycler_columns, recycler_share
from parqb.reducers.tqb_irka.recycling import most_columns
from parqb.scaling.model import CostModel, Network
from parqb.scaling.reports import gather
from parqb.scaling.study import Study
from tests.support.scaling_reports import ORDER, SWEEPS, write_report

FREE = Network(0.0, math.inf)


def runs(folder, *layouts, **options):
    return gather([write_report(folder, sizes, **options) for sizes in layouts])


def predicted(model, ranks):
    return model.phases(model.group_sizes(ranks))


def test_recovers_the_machine(tmp_path):
    model = CostModel(runs(tmp_path, [1], [1] * 4, [2] * 8), FREE)
    assert model.exponent == pytest.approx(0.7, abs=1e-4)
    assert model.group_sizes(64) == (8,) * 8
    phases = predicted(model, 64)
    assert phases["solves"] == pytest.approx(8**-0.7, rel=1e-3)
    assert phases["contractions"] == pytest.approx(4 / 64 + 0.1)
    assert sum(phases.values()) == pytest.approx(8**-0.7 + 4 / 64 + 0.3, rel=1e-3)
    assert "g^0.70 on g ranks (fitted)" in model.assumptions()[2]


def test_shifts_are_dealt_whole(tmp_path):
    model = CostModel(runs(tmp_path, [1], [1, 1]), FREE)
    for ranks, turns in [(3, 3), (4, 2), (7, 2), (8, 1), (9, 1)]:
        phases = predicted(model, ranks)
        assert phases["solves"] + phases["waiting"] == pytest.approx(turns)
    assert "g^0.50 on g ranks (assumed)" in model.assumptions()[2]


def test_unequal_shifts_show_as_waiting(tmp_path):
    # One shift costs twice as much as each of the others, so eight groups take as long as it does.
    model = CostModel(runs(tmp_path, [1], [1, 1], costs=(2.0,) + (1.0,) * 7), FREE)
    phases = predicted(model, 8)
    assert (phases["solves"], phases["waiting"]) == pytest.approx((9 / 8, 7 / 8))


def test_messages_cost_latency_and_bandwidth(tmp_path):
    phases = predicted(CostModel(runs(tmp_path, [1]), Network(1e-3, 1e8)), 8)
    assert phases["exchange"] == pytest.approx(8 * SWEEPS * 8 * 1e-3 + 7 / 8)
    assert phases["contractions"] == pytest.approx(4.1 / 8 + SWEEPS * 3 * 2 * (1e-3 + 8 * ORDER**3 / 1e8))


def test_krylov_iterations_wait_for_the_messages_of_larger_groups(tmp_path):
    counts = {"set_ups": 25, "solves": 97, "iterations": 4000}
    measured = runs(tmp_path, [1], [2], solver="fieldsplit", counts=counts)
    free, slow = (CostModel(measured, network, groups=1) for network in (FREE, Network(1e-4, math.inf)))
    assert predicted(slow, 2)["solves"] == predicted(free, 2)["solves"]
    assert predicted(slow, 64)["solves"] == pytest.approx(predicted(free, 64)["solves"] + 4000 * 25 * 1e-4)
    assert predicted(slow, 4096)["solves"] > predicted(slow, 64)["solves"]


def test_groups_stay_as_large_as_the_runs_needed(tmp_path):
    measured = runs(tmp_path, [4], [4, 4])
    assert CostModel(measured, FREE).group_sizes(16) == (4,) * 4
    assert CostModel(measured, FREE, groups=2).group_sizes(16) == (8, 8)


def test_oversubscribed_runs_never_enter_the_fit(tmp_path):
    sound = runs(tmp_path, [1], [1, 1])
    crowded = runs(tmp_path, [2] * 8, slowdown=30.0, cores_per_rank=0.125)
    with_them, without = Study(sound + crowded, FREE), Study(sound, FREE)
    assert [point.ranks for point in with_them.of_kind("oversubscribed")] == [16]
    assert with_them.of_kind("prediction") == without.of_kind("prediction")
    assert [point.ranks for point in without.of_kind("prediction")] == [4, 8, 16, 32, 64]
    assert not Study(crowded, FREE).of_kind("prediction")


def test_speed_up_is_relative_to_the_smallest_run(tmp_path):
    study = Study(runs(tmp_path, [1, 1], [1] * 4), FREE)
    assert study.speed_up(study.points[1]) == pytest.approx(6.3 / 3.3)
    assert study.efficiency(study.points[1]) == pytest.approx(6.3 / 3.3 / 2)


def test_a_rank_sends_its_share_of_the_sources_and_its_groups_solutions(tmp_path):
    model = CostModel(runs(tmp_path, [1]), FREE)
    assert model.exchanged_bytes([1] * 3) == pytest.approx(4e8 * (1 / 3 + np.array([3, 3, 2]) / 8) * 2 / 3)
    assert not model.exchanged_bytes([4]).any()


def test_the_recyclers_serial_share_grows_with_the_tree(tmp_path):
    def recycling(ranks):
        return 6 / ranks + 1e-9 * recycler_share(ranks, 100_000, ORDER)[1]

    paths = [
        write_report(tmp_path, [1] * ranks, plain=False, full_sweeps=3 + ranks % 2) for ranks in (1, 2, 4)
    ]
    for path in paths:
        report = json.loads(path.read_text())
        for seconds in report["seconds_by_rank"]:
            seconds["recycling"] = recycling(report["ranks"])
            seconds["sweeps"] += seconds["recycling"]
        path.write_text(json.dumps(report))
    model = CostModel(gather(paths), FREE)
    assert predicted(model, 512)["recycling"] == pytest.approx(recycling(512))
    assert recycling(512) - 6 / 512 > recycling(16) - 6 / 16
    assert recycler_columns(ORDER) == most_columns(ORDER) + 2 * ORDER


def checked_runs(folder, *counts, ensemble=False):
    """Contractions take 8/P s, small runs 6/P s, and the solves or full runs 16/P s. Rank 0 takes 1 s."""
    paths = []
    for ranks in counts:
        seconds = {"contractions": 8 / ranks + 1, "reference_simulation": 6 / ranks, "total": 40, "sweeps": 0}
        seconds["full_runs" if ensemble else "solves"] = 16 / ranks
        changes = {
            "estimated_error": 0.01, "method": "balanced", "target": {"error": 0.01},
            "seconds": seconds, "seconds_by_rank": [seconds] * ranks, "method_seconds": 30 / ranks + 1,
            "counts": {"ensemble_groups": ranks * ensemble}, "full_sweep_seconds": [],
            "overheads": {"serial_seconds": {"contractions": 1}, "exchanges": {"contractions": 1000}},
        }  # fmt: skip
        paths.append(write_report(folder, [1] * ranks, **changes))
    return gather(paths)


@pytest.mark.parametrize(("ensemble", "phase", "groups"), [(False, "solves", 2), (True, "full_runs", 8)])
def test_a_checked_run_is_limited_by_its_groups_its_runs_and_rank_0(tmp_path, ensemble, phase, groups):
    measured = checked_runs(tmp_path, 1, 2, ensemble=ensemble)
    study = Study(measured, FREE, [32])
    [point] = study.of_kind("prediction")
    assert point.groups == groups and point.phases[phase] == pytest.approx(16 / groups / (32 / groups) ** 0.5)
    assert point.phases["contractions"] == pytest.approx(8 / 32 + 1)
    assert point.phases["reference_simulation"] == pytest.approx(6 / 12)
    assert "misses the other runs by at most 0%" in study.assumptions[0]
    [slower] = Study(measured[:1], Network(1e-3, math.inf), [32]).of_kind("prediction")
    assert slower.seconds - point.seconds == pytest.approx(1000 * 5 * 1e-3)
