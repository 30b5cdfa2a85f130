"""Lower the drag of a cylinder that sheds vortices, by predictive control of its jets on a reduced model.

    scripts/run python run_examples/wake_mpc/control_wake.py results/wake

docs/how-to/predictive-control.md explains each step. It needs CasADi 3.7 or newer.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from feedback import MAX_INPUT, SAMPLE, Feedback
from figures import plot_signals, plot_vorticity

import parqb
from parqb.signals.input import as_input

# isort: split
from mpi4py import MPI

EXAMPLES = Path(__file__).resolve().parents[1]
RADIUS = 0.05
# These two outputs serve only to measure the jets' power. The model and the filter do without them.
PRESSURES = "[outputs.top]\npressure_at = [0.2, 0.25]\n[outputs.bottom]\npressure_at = [0.2, 0.15]\n"
# This makes a steady wake shed vortices within a few periods.
KICK = "0.2*sin(3*pi*t)^2*sin(6*pi*t)*step(1/3-t)"
LAST_UNIT = slice(-round(1 / SAMPLE), None)


def say(text):
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def write_cases(folder, mesh, probes=()):
    """The case file on this mesh, as it is to be reduced and as it is to be simulated."""
    text = (EXAMPLES / "cylinder_jets.toml").read_text()
    text = text.replace('"meshes/cylinder.msh"', json.dumps(str(mesh.resolve()), ensure_ascii=False))
    for number, x in enumerate(probes, 1):
        text += f"\n[outputs.probe{number}]\nvelocity_at = [{x}, 0.2]\ndirection = [0, 1]\n"
    cases = folder / "jets.toml", folder / "jets-and-pressures.toml"
    if MPI.COMM_WORLD.rank == 0:
        folder.mkdir(parents=True, exist_ok=True)
        cases[0].write_text(text)
        cases[1].write_text(f"{text}\n{PRESSURES}")
    MPI.COMM_WORLD.barrier()
    return cases


def make_model(case, reynolds, path, **changes):
    """A model that follows the outputs for one time unit, which is as far as the controller looks."""
    with parqb.load_system(case, reynolds=reynolds) as system:
        inputs = {"amplitude": MAX_INPUT, "bandwidth": 30, "train_time": 4}
        # A decision's cost grows as the cube of the order, which is therefore limited.
        target = {"error": [0.2, 0.08] + [0.2] * (system.outputs - 2), "horizon": 1, "order": 60}
        return parqb.reduce(system, output=path, **inputs | target | changes).rom


def sample_times(duration):
    return np.linspace(0, duration, round(duration / SAMPLE) + 1)


def shedding(flow, wait=6):
    """One time unit of the free flow, with its states, once a kick has had time to develop."""
    # The phase does not matter. Given as a feedback, the kick spares the run its repetition for that error.
    kick, options = as_input(KICK, 1), {"hold": "linear", "tol": 1e-2, "full_output": True}
    developed = parqb.simulate(flow, 0, sample_times(wait)[::2], feedback=lambda t, y: kick(t), **options)
    options |= {"v0": developed.final_state, "keep_states": True}
    return parqb.simulate(flow, 0, sample_times(1), feedback=lambda t, y: 0, **options)


def control(flow, rom, free, duration=8, start=-1, seed=0):
    """The closed loop on the full flow from `free.states[start]`, with noise of 1%; and its `Feedback`."""
    feedback = Feedback(rom, 0.01 * free.outputs[:, : rom.outputs].std(axis=0), seed)
    loop = {"feedback": feedback, "hold": "linear", "sensors": rom.output_names, "v0": free.states[start]}
    run = parqb.simulate(
        flow, 0, sample_times(duration), **loop, tol=3e-3, full_output=True, keep_states=True
    )
    return run, feedback


def measures(run, free, span=LAST_UNIT):
    """Means over a span of a run's samples."""
    (drag, lift, *_, top, bottom), speed = run.outputs[span].T, run.inputs[span, 0]
    # Each jet's profile u cos 6φ has the flux u R / 3, and carries the kinetic energy |u|³ R / 9.
    jets = abs(speed * RADIUS / 3 * (top - bottom)) + abs(speed) ** 3 * RADIUS / 9
    # A force is its coefficient times speed² × diameter / 2, and the mean inflow is 1.
    saved = (free.outputs[LAST_UNIT, 0].mean() - drag.mean()) * RADIUS
    return {"drag": drag.mean(), "lift": np.sqrt(np.mean(lift**2)), "jets": jets.mean(), "saved": saved}


def report(flow, free, run, feedback):
    rows = {
        "free flow": measures(free, free),
        "whole closed loop": measures(run, free, slice(1, None)),
        "its last time unit": measures(run, free),
    }
    say(f"{'':18}  mean drag  r.m.s. lift  jets' power  power saved")
    for name, row in rows.items():
        say(f"{name:18}  {row['drag']:9.4f}  {row['lift']:11.4f}  {row['jets']:11.1e}  {row['saved']:11.1e}")
    say(f"{'steady flow':18}  {flow.steady_outputs[0]:9.4f}  {abs(flow.steady_outputs[1]):11.4f}")
    rate = abs(np.diff(run.inputs[:, 0])).max() / SAMPLE
    say(f"|u| ≤ {abs(run.inputs).max():.2f} and |u'| ≤ {rate:.1f}")
    if feedback.decision_seconds:  # Only rank 0 runs the feedback.
        decision, sample = np.mean(feedback.decision_seconds), np.mean(feedback.filter_seconds)
        say(f"a decision takes {decision:.2f} s of CPU time, and a step of the filter {1e3 * sample:.1f} ms")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="for the pictures and the model, which a later run reuses")
    parser.add_argument("--mesh", type=Path, default=EXAMPLES / "meshes" / "cylinder.msh")
    parser.add_argument("--reynolds", type=float, default=100)
    parser.add_argument("--probes", type=float, nargs="+", default=[], help="their x, on the line y = 0.2")
    parser.add_argument("--duration", type=int, default=8, help="of the closed loop, in time units")
    given = parser.parse_args()
    if given.duration < 1:
        parser.error("--duration must be at least 1")

    case, with_pressures = write_cases(given.folder, given.mesh, given.probes)
    model = given.folder / "model.h5"
    rom = parqb.load_rom(model) if model.exists() else make_model(case, given.reynolds, model, progress=say)
    errors = np.round(rom.settings["output_errors"], 2)
    say(f"{model} has {rom.order} states, and estimated errors of {errors}")

    with parqb.load_system(with_pressures, reynolds=given.reynolds) as system, system.linearise() as flow:
        if (len(rom.components), rom.outputs) != (system.n_v, system.outputs - 2):
            parser.error(f"{model} was made for another mesh or other probes. Give another folder")
        free = shedding(flow)
        run, feedback = control(flow, rom, free, given.duration)
        report(flow, free, run, feedback)
        if system.comm.rank == 0:
            plot_signals(free, run, flow.steady_outputs).savefig(given.folder / "signals.png")
            plot_vorticity(rom, free, run).savefig(given.folder / "vorticity.png")


if __name__ == "__main__":
    main()
