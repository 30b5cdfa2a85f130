"""From a case file with a moving wall and forces as outputs, to models, comparisons and files."""

import json
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

import parqb
from parqb.signals.input import sampled_input
from tests.support.cases import load_case, write_case
from tests.support.launch import run_parqb

CASE = """
viscosity = 0.1

[boundary]
inlet = ["4*y*(1-y)", 0]
walls = [0, 0]
outlet = "open"

[inputs.blow]
on = "walls"
velocity = ["y*x*(2-x)", "(1-y)*x*(2-x)"]

[inputs.push]
force = ["y", "x"]

[outputs.drag]
force_on = "walls"
direction = [1, 0]

[outputs."=torque $x^$"]
torque_on = "walls"
about = [1, 0.3]

[outputs._speed]
velocity_at = [1.3, 0.2]
direction = [1, 0]
"""
INPUTS, OUTPUTS = ("blow", "push"), ("drag", "=torque $x^$", "_speed")
SIGNALS, TIMES = ["0.2*sin(2*t)", "0.2*sin(t)"], np.linspace(0, 2, 11)
RANGE = {"amplitude": 0.2, "bandwidth": 2, "train_time": 2, "train_steps": 20}


def error(found, y):
    return np.linalg.norm(found - y) / np.linalg.norm(y - y[0])


@pytest.fixture(scope="module")
def flow(tmp_path_factory):
    with load_case(tmp_path_factory.mktemp("case"), CASE) as system:
        yield system.linearise()


@pytest.fixture(scope="module")
def response(flow):
    return parqb.simulate(flow, SIGNALS, TIMES, tol=1e-4)


@pytest.fixture(scope="module")
def result(flow):
    return parqb.reduce(flow, 14, input_scale=0.1, tol=1e-2, stability_check=False)


def test_both_solvers_give_the_same_forces(flow, response):
    assert error(parqb.simulate(flow, SIGNALS, TIMES[:3], solver="fieldsplit", tol=1e-3), response[:3]) < 2e-3


def test_tqb_irka_gives_a_named_model_of_the_forces(result, response):
    assert (result.rom.input_names, result.rom.output_names) == (INPUTS, OUTPUTS)
    assert result.report["output_names"] == list(OUTPUTS)
    assert error(result.rom.simulate(SIGNALS, TIMES), response) < 0.03


def test_feedback_of_a_force_acts_alike_on_the_flow_and_on_its_dense_model(flow):
    def run(model):
        return parqb.simulate(model, SIGNALS, TIMES[:5], feedback=lambda t, y: [0.05 * y[0], 0], tol=1e-4)

    model = parqb.dense_model(flow)
    assert model.output_names == OUTPUTS
    assert error(run(model), run(flow)) < 1e-3


@pytest.mark.slow
def test_a_ramped_loop_gives_the_forces_of_the_same_input_in_an_open_loop(flow):
    loop = {"hold": "linear", "actuators": ["blow"], "sensors": ["_speed"], "full_output": True}
    run = parqb.simulate(flow, [0, 0.2], TIMES[:4], feedback=lambda t, y: y * np.cos(9 * t), tol=1e-4, **loop)
    # An open loop has the slope on the right of a kink, so it is read just before each.
    ramps, before = sampled_input(run.times, run.inputs, 2), np.append(0, run.times[1:] - 1e-8)
    y = parqb.simulate(flow, ramps, before, tol=1e-4)
    assert error(run.outputs[1:], y[1:]) < 1e-3
    slopes = np.diff(run.inputs, axis=0) / TIMES[1]
    assert error(run.outputs[1:] - slopes @ parqb.dense_model(flow).Ddot.T, y[1:]) > 0.1


def test_only_a_force_with_a_gain_to_the_moving_wall_is_refused(flow):
    with pytest.raises(parqb.InputError, match=r"output\(s\) drag depend on u'"):
        parqb.closed_loop_eigenvalues(flow, [[1, 0, 1], [0, 0, 0]])
    model, gain = parqb.dense_model(flow), np.array([[0, 0, 0.5], [0, 0, -1]])
    loop = model.B @ np.linalg.solve(np.eye(2) - gain @ model.D, gain @ model.C)
    expected = np.linalg.eigvals(np.linalg.solve(model.E, model.A + loop)).real.max()
    assert parqb.closed_loop_eigenvalues(flow, gain, 1)[0].real == pytest.approx(expected)
    assert len(parqb.closed_loop_eigenvalues(flow, [[0, 0, 0], [0.1, 0, 0]], 1)) == 1


@pytest.mark.slow
def test_a_comparison_shows_the_names_as_text_and_the_true_boundary(flow, result, tmp_path):
    options = {"figures": tmp_path, "figure_format": "svg", "paraview": tmp_path, "tol": 1e-2}
    comparison = parqb.compare(flow, result.rom, SIGNALS, TIMES[:3], **options)
    assert comparison.report()["input_names"] == list(INPUTS)
    picture = (tmp_path / "response.svg").read_text(encoding="utf-8")
    ElementTree.fromstring(picture)
    assert [picture.count(f"<!-- {name} -->") for name in INPUTS + OUTPUTS] == [1, 1, 2, 2, 2]
    grid = meshio.read(tmp_path / "velocity_0002.vtu")
    (x, y, _), u = grid.points.T, comparison.u[2, 0]
    held = np.column_stack([4 * y * (1 - y) + u * y * x * (2 - x), u * (1 - y) * x * (2 - x)])
    on_boundary = np.minimum(x, y * (1 - y)) < 1e-9
    assert on_boundary.sum() > 15
    for field in ("full", "reduced"):
        np.testing.assert_allclose(grid.point_data[field][on_boundary, :2], held[on_boundary], atol=1e-6)


def test_a_model_of_other_inputs_is_warned_of(result, tmp_path):
    with (
        load_case(tmp_path, CASE.replace("push", "pull")) as system,
        pytest.warns(parqb.ParqbWarning, match="is for blow, push, but the system has blow, pull"),
    ):
        parqb.compare(system, result.rom, 0, [0, 0.01])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["balanced", "tqb-irka"])
def test_an_error_target_is_met(flow, response, method, tmp_path):
    rom = parqb.reduce(flow, error=0.02, method=method, reference=tmp_path / "reference.h5", **RANGE).rom
    assert rom.output_names == parqb.load_rom(tmp_path / "reference.h5").output_names == OUTPUTS
    assert error(rom.simulate(SIGNALS, TIMES), response) < 0.02


@pytest.mark.slow
def test_a_range_of_viscosities_gives_the_forces_of_each_value(tmp_path):
    with load_case(tmp_path, CASE.replace("0.1\n", "[0.05, 0.2]\n", 1)) as family:
        rom = parqb.reduce(family, error=0.02, **RANGE).rom
        for reynolds in (5, 20):
            with load_case(tmp_path, CASE, reynolds=reynolds) as assembled, family.at(reynolds) as member:
                gains = [parqb.frequency_response(system, [2.0]) for system in (member, assembled)]
                y = parqb.simulate(assembled, SIGNALS, TIMES, tol=1e-3)
            np.testing.assert_allclose(*gains, rtol=1e-8)
            model = rom.at(reynolds)
            # Poiseuille flow, less the sixth of the inlet's pressure that the walls' end nodes take.
            assert model.y0[0] == pytest.approx(16 / reynolds * 5 / 6, rel=1e-3)
            assert (member.input_names, model.input_names) == (INPUTS, INPUTS)
            assert error(model.simulate(SIGNALS, TIMES), y) < 0.02


@pytest.mark.slow
def test_the_commands_take_a_case_to_named_tables_on_two_ranks(tmp_path):
    def run(*arguments, **options):
        return run_parqb(*arguments, cwd=tmp_path, **options).stdout

    write_case(tmp_path, CASE)
    (tmp_path / "u.csv").write_text("t,push,blow\n0,0,0\n1,0,0.2\n")
    loading, run_of = ("--inputs", "blow"), ("--input", "u.csv", "--t-end", 0.5, "--steps", 4, "--tol", 1e-2)
    said = run(
        "reduce", "case.toml", *loading, "-r", 8, "--input-scale", 0.1, "--tol", 0.1, "-o", "rom.h5", ranks=2
    )
    assert "found the steady state" in said
    said = run("compare", "case.toml", "rom.h5", *loading, *run_of, "--paraview", "fields", ranks=2)
    assert "found the steady state" in said
    assert "\n=torque $x^$  " in said
    run("simulate", "rom.h5", *run_of, "-o", "y.csv")
    header, first, *_, last = (tmp_path / "y.csv").read_text().splitlines()
    assert header == "t,drag,'=torque $x^$,_speed"
    assert abs(float(last.split(",")[3]) - float(first.split(",")[3])) > 0.01
    facts = json.loads(run("info", "case.toml", "--json", "--eigenvalues", 0))
    assert (facts["input_names"], facts["wall_rows"] > 0) == (list(INPUTS), True)
