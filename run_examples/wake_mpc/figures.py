"""The two pictures of the closed loop."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.tri import CubicTriInterpolator, Triangulation

CENTRE, RADIUS = (0.2, 0.2), 0.05


def plot_signals(free, run, steady_outputs):
    """Drag, lift and input. The free flow is drawn before t = 0, where the loop is closed."""
    figure = Figure(figsize=(7, 5), layout="constrained")
    panels = figure.subplots(3, sharex=True)
    for part, delay, colour, name in (free, free.times[-1], "0.5", "free"), (run, 0, "C0", "closed loop"):
        for panel, values in zip(panels, [*part.outputs.T[:2], part.inputs[:, 0]], strict=True):
            panel.plot(part.times - delay, values, color=colour, linewidth=1, label=name)
    panels[0].axhline(steady_outputs[0], color="C1", linestyle="--", linewidth=1, label="steady flow")
    panels[0].legend(loc="upper right")
    for panel, name in zip(panels, ["drag coefficient", "lift coefficient", "jets' speed u"], strict=True):
        panel.set(ylabel=name, xlim=(-free.times[-1], run.times[-1]))
    panels[-1].set(xlabel="time")
    return figure


def vorticity(rom, velocity, x, y):
    """∂v/∂x − ∂u/∂y at these points, from an interpolant of each component on its own nodes."""
    gradients = []
    for component in (0, 1):
        own = rom.components == component
        nodes = Triangulation(*rom.coordinates[own].T)
        gradients.append(CubicTriInterpolator(nodes, velocity[own], kind="geom").gradient(x, y))
    return gradients[1][0] - gradients[0][1]


def plot_vorticity(rom, free, run):
    """The full flow before and after. The model only says where each velocity is."""
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    panels = figure.subplots(2, sharex=True)
    # The channel's walls have no unknowns, so the picture stays clear of them.
    x, y = np.meshgrid(np.linspace(0.05, 1.6, 390), np.linspace(0.04, 0.37, 84))
    titles = "before control", f"after {run.times[-1]:g} time units of control"
    for panel, title, part in zip(panels, titles, (free, run), strict=True):
        values = vorticity(rom, part.final_state, x, y)
        field = panel.contourf(x, y, values, np.linspace(-30, 30, 16), cmap="RdBu_r", extend="both")
        panel.add_patch(Circle(CENTRE, RADIUS, color="0.3"))
        panel.set(title=title, aspect="equal", ylabel="y")
    panels[-1].set(xlabel="x")
    figure.colorbar(field, ax=panels, ticks=[-30, -15, 0, 15, 30], label="vorticity")
    return figure
