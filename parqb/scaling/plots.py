"""Speed-up, efficiency and phases. Every figure carries the assumptions of its predictions."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import TABLEAU_COLORS
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, PercentFormatter

from parqb.files import atomic_write
from parqb.scaling.study import MEASURED, OVERSUBSCRIBED, PREDICTION, Point, Study

_STYLES: dict[str, dict[str, Any]] = {
    MEASURED: {"color": "C0", "marker": "o", "label": "measured", "zorder": 3},
    OVERSUBSCRIBED: {"color": "C3", "marker": "x", "linestyle": "", "label": "oversubscribed (not fitted)"},
    PREDICTION: {"color": "C1", "marker": "o", "mfc": "white", "linestyle": "--", "label": "prediction"},
}


def _curves(axes: Axes, study: Study, value: Callable[[Point], float], ideal: Callable[[int], float]) -> None:
    counts = sorted({point.ranks for point in study.points})
    axes.plot(counts, [ideal(ranks) for ranks in counts], color="0.6", linestyle=":", label="ideal")
    for kind, style in _STYLES.items():
        if points := study.of_kind(kind):
            axes.plot([point.ranks for point in points], [value(point) for point in points], **style)
    axes.set_xscale("log", base=2)
    axes.set_xticks(counts, [str(ranks) for ranks in counts])
    axes.minorticks_off()
    axes.grid(alpha=0.25)
    axes.legend()


def _speed_up(axes: Axes, study: Study) -> None:
    axes.set_yscale("log", base=2)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, place: f"{value:g}"))
    _curves(axes, study, study.speed_up, lambda ranks: ranks / study.base.ranks)
    axes.set_ylabel(f"speed-up over {study.base.ranks} rank(s)")


def _efficiency(axes: Axes, study: Study) -> None:
    _curves(axes, study, study.efficiency, lambda ranks: 1.0)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set_ylim(bottom=0)
    axes.set_ylabel(f"efficiency relative to {study.base.ranks} rank(s)")


def _phases(axes: Axes, study: Study) -> None:
    """Shares, because the seconds of many ranks would be too thin to read beside those of one."""
    points = study.points
    places, bottom = np.arange(len(points)), np.zeros(len(points))
    axes.set_prop_cycle(color=[*TABLEAU_COLORS, "black", "gold", "navy", "lightgreen", "maroon"])
    for name in study.base.phases:
        shares = np.array([point.phases[name] / point.seconds for point in points])
        bars = axes.bar(places, shares, bottom=bottom, label=name.replace("_", " "), edgecolor="white", lw=0)
        bottom += shares
        for bar, point in zip(bars, points, strict=True):
            bar.set_hatch({OVERSUBSCRIBED: "xx", PREDICTION: "//"}.get(point.kind, ""))
    for place, point in enumerate(points):
        axes.text(place, 1.01, f"{point.seconds:.3g} s", ha="center", va="bottom", fontsize=8)
    labels = [f"{p.ranks}\n{p.kind}".replace(OVERSUBSCRIBED, "over-\nsubscribed") for p in points]
    axes.set_xticks(places, labels, fontsize=min(8, 70 / len(points)))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set_ylim(0, 1.07)
    axes.set_ylabel("share of the time")
    handles, names = axes.get_legend_handles_labels()
    axes.legend(handles[::-1], names[::-1], loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8)


PLOTS = {"speed_up.png": _speed_up, "efficiency.png": _efficiency, "phases.png": _phases}


def write_plots(study: Study, folder: Path) -> None:
    for name, draw in PLOTS.items():
        figure = Figure(figsize=(8, 5.5), layout="constrained")
        axes = figure.subplots()
        draw(axes, study)
        axes.set(title=study.title(), xlabel="ranks")
        if study.assumptions:
            note = "\n• ".join(["The prediction is a cost model, not a measurement:", *study.assumptions])
            figure.supxlabel(note, x=0.02, ha="left", fontsize=8, color="0.3")
        with atomic_write(folder / name) as temporary:
            figure.savefig(temporary, dpi=120)
