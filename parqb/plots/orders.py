"""The estimated error against the order."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from parqb.files import PathLike
from parqb.plots.style import drawing


def error_against_order(report: Mapping[str, Any], target: float | None, path: PathLike) -> Figure:
    """From the report of a run that estimated its error. Models that failed are left out."""
    rows = [row for row in report["error_by_order"] if row["error"]]
    with drawing(5, 3.4, path) as figure:
        axes = figure.subplots()
        for kind, style in zip(dict.fromkeys(row["kind"] for row in rows), ("o-", "s"), strict=False):
            orders, errors = zip(
                *((row["order"], row["error"]) for row in rows if row["kind"] == kind), strict=True
            )
            axes.plot(orders, errors, style, label=kind)
        if chosen := report["estimated_error"]:
            axes.plot(report["order"], chosen, "ko", fillstyle="none", markersize=10, label="chosen")
        for level, line, label in (
            (target, "--", "target"),
            (report["estimate_uncertainty"], ":", "uncertainty of the reference"),
        ):
            if level:
                axes.axhline(level, color="0.4", linestyle=line, linewidth=0.8, label=label)
        norm = "worst relative output error" if report["range"] else "relative H2 error"
        axes.set(xlabel="order $r$", ylabel=f"estimated {norm}", yscale="log")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        if axes.lines:
            axes.legend()
    return figure
