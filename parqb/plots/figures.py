"""The figures of a comparison. They are built without pyplot, so they need no display."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from parqb.analysis.comparison import Comparison, Fields
from parqb.errors import InputError
from parqb.files import atomic_write
from parqb.plots import panels
from parqb.plots.field_panels import draw_fields, fields_height

FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")

_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.grid": True,
    "grid.color": "0.92",
    "axes.axisbelow": True,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "lines.markeredgewidth": 0.8,
    "savefig.dpi": 150,
}


def check_format(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"`plot` {path} names no picture format. End it in one of {', '.join(FORMATS)}")


@contextmanager
def _figure(path: Path, width: float, height: float) -> Iterator[Figure]:
    with rc_context(_STYLE), atomic_write(path) as temporary:
        figure = Figure((width, height), layout="constrained")
        yield figure
        figure.savefig(temporary, format=path.suffix[1:].lower())


def _draw_response(figure: Any, comparison: Comparison) -> None:
    left, right = figure.subplots(1, 2)
    panels.draw_outputs(left, comparison)
    panels.draw_errors(right, comparison)


def save_overview(path: Path, comparison: Comparison) -> None:
    width, heights = 12, [3.3, 3.0]
    if comparison.fields is not None:
        heights.append(fields_height(comparison.fields, 2, width))
    with _figure(path, width, sum(heights)) as figure:
        rows = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
        _draw_response(rows[0], comparison)
        gains, poles, convergence = rows[1].subplots(1, 3)
        assert comparison.gains is not None
        panels.draw_gains(gains, comparison.rom, comparison.gains)
        panels.draw_poles(poles, comparison.rom)
        panels.draw_convergence(convergence, comparison.rom)
        if comparison.fields is not None:
            draw_fields(rows[2], comparison.fields, pairs=2)


def save_response(path: Path, comparison: Comparison) -> None:
    with _figure(path, 10, 3.6) as figure:
        _draw_response(figure, comparison)


def save_fields(path: Path, fields: Fields) -> None:
    with _figure(path, 9, fields_height(fields, 1, 9)) as figure:
        draw_fields(figure, fields, pairs=1)
