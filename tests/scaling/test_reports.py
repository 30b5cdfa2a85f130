import pytest

from parqb.errors import InputError
from parqb.scaling.reports import gather, read_report
from tests.support.scaling_reports import write_report


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"order": 18}, "different work: order is 16 and 18"),
        ({"seed": 1}, "different work: seed"),
        ({"solver": "fieldsplit"}, "different work: solver"),
        ({"first_objective": 1.6}, "first sweeps differ"),
        ({"plain": False}, "--plain"),
        ({"stopped_by": "the time limit"}, "stopped by the time limit"),
        ({"full_sweep_seconds": [50, 50, 50]}, "resumed run"),
        ({"ranks": 3}, "ranks and the groups disagree"),
        ({"seconds_by_rank": [{"sweeps": float("nan")}] * 2}, "not positive"),
        ({"counts": {}}, "it has no 'solves'"),
    ],
)
def test_unsuitable_reports_are_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        gather([write_report(tmp_path, [1]), write_report(tmp_path, [1, 1], **changes)])


@pytest.mark.parametrize("content", [b"", b"[1]", b'{"plain": tr', b"\xff\xfe\x00", b'{"ranks": 2}'])
def test_other_files_are_refused(tmp_path, content):
    (tmp_path / "run.json").write_bytes(content)
    with pytest.raises(InputError, match="is not the --report"):
        read_report(tmp_path / "run.json")


def test_the_best_run_of_each_count_is_kept(tmp_path):
    best = write_report(tmp_path, [1, 1], first_objective=1.5 + 1e-7)
    slow = write_report(tmp_path, [1, 1], slowdown=2.0)
    crowded = write_report(tmp_path, [1, 1], slowdown=0.5, cores_per_rank=0.5)
    single = write_report(tmp_path, [1])
    assert [run.path for run in gather([slow, best, crowded, single])] == [single, best]


@pytest.mark.parametrize(("set_ups", "solves"), [(31, 121), (31, 61), (55, 121)])
def test_shifts_of_quadratic_linear_and_memory_bound_runs(tmp_path, set_ups, solves):
    assert (
        read_report(write_report(tmp_path, [1], counts={"set_ups": set_ups, "solves": solves})).shifts == 10
    )
