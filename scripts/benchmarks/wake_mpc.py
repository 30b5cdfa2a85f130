"""Predictive control of the cylinder's wake on the full flow: what it reaches, and what its design costs.

Run it as: scripts/run python scripts/benchmarks/wake_mpc.py FOLDER DATA [--only PART…]. DATA has
cylinder2d.msh. Models in FOLDER are reused. It runs on one rank, and all times are CPU times.
"""

import sys
import time

import numpy as np
from commands import HERE, command_line
from launching import verdict

import parqb

sys.path.insert(0, str(HERE.parents[1] / "run_examples" / "wake_mpc"))
import control_wake as example


def model(folder, case, reynolds):
    """Also the seconds that it took."""
    path = folder / f"cylinder2d-re{reynolds}.h5"
    if not path.exists():
        began = time.process_time()
        example.make_model(case, reynolds, path, progress=print)
        path.with_suffix(".seconds").write_text(f"{time.process_time() - began:.0f}")
    return parqb.load_rom(path), float(path.with_suffix(".seconds").read_text())


def closed_loops(folder, data, model_reynolds, viscosity=1.0, phases=1, probes=()):
    """For each start: its name, and the measures of the steady flow, the free one, and the loop's units."""
    case, with_pressures = example.write_cases(folder, data / "cylinder2d.msh", probes)
    rom, reducing = model(folder, case, model_reynolds)
    reynolds = model_reynolds / viscosity
    with parqb.load_system(with_pressures, reynolds=reynolds) as system, system.linearise() as flow:
        began = time.process_time()
        free = example.shedding(flow)
        developing = time.process_time() - began
        lift = free.outputs[:, 1]
        period = np.diff(np.flatnonzero((lift[:-1] < 0) & (lift[1:] >= 0))).mean()
        for phase in range(phases):
            name = f"Re {reynolds:.1f}, phase {phase}/{phases}"
            began = time.process_time()
            run, feedback = example.control(
                flow, rom, free, start=-1 - round(period * phase / phases), seed=phase
            )
            whole = time.process_time() - began
            simulating = (
                whole - feedback.setup_seconds - sum(feedback.decision_seconds + feedback.filter_seconds)
            )
            print(f"\n{name}, with {rom.order} states")
            example.report(flow, free, run, feedback)
            units = [example.measures(run, free, span) for span in np.split(np.arange(1, len(run.times)), 8)]
            for key in ("drag", "lift"):
                print(f"{key} in each time unit:", *(f"{unit[key]:.4f}" for unit in units))
            print(
                f"the model took {reducing:.0f} s, the free flow {developing:.0f} s, the loop {whole:.0f} s"
            )
            cost = (reducing + developing + whole) / simulating
            verdict(
                f"{name}, all that in simulations of {simulating:.0f} s", f"{cost:.1f}", "< 30", cost < 30
            )
            size, rate = abs(run.inputs).max(), abs(np.diff(run.inputs[:, 0]) / np.diff(run.times)).max()
            bounded = size <= 0.5 + 1e-9 and rate <= 15 + 1e-6
            verdict(f"{name}, |u| and |u'|", f"{size:.3f}, {rate:.2f}", "≤ 0.5, 15", bounded)
            yield name, flow.steady_outputs[0], example.measures(free, free), units[-1]


def suppression(loops):
    for name, steady, free, last in loops:
        drag, lift = last["drag"] / steady - 1, last["lift"] / free["lift"]
        verdict(f"{name}, drag against the steady flow's", f"{drag:+.3%}", "within 0.3%", abs(drag) <= 3e-3)
        verdict(f"{name}, lift against the free flow's", f"{lift:.1%}", "≤ 5%", lift <= 0.05)


def phases(folder, data):
    suppression(closed_loops(folder, data, 100, phases=4))


def viscosity(folder, data):
    for factor in (0.95, 1.05):
        suppression(closed_loops(folder, data, 100, viscosity=factor))


def re150(folder, data):
    for name, steady, free, last in closed_loops(folder, data, 150, probes=[0.3, 0.4]):
        share = (free["drag"] - last["drag"]) / (free["drag"] - steady)
        verdict(f"{name}, of the way to the steady drag", f"{share:.1%}", "≥ 75%", share >= 0.75)


def main():
    parts = {part.__name__: part for part in (phases, viscosity, re150)}
    folder, data, chosen = command_line(__doc__, parts)
    for name in chosen:
        parts[name](folder, data)


if __name__ == "__main__":
    main()
