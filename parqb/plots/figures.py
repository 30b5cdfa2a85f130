"""The figures of a comparison. Each is returned, and also written if there is a `path`."""

from matplotlib.figure import Figure, FigureBase

from parqb.analysis.comparison import Responses
from parqb.files import PathLike
from parqb.plots import panels
from parqb.plots.field_panels import draw_fields, fields_height
from parqb.plots.style import drawing


def _draw_response(figure: FigureBase, comparison: Responses) -> None:
    axes = figure.subplot_mosaic("yu;ye", height_ratios=[1, 2])
    panels.draw_outputs(axes["y"], comparison)
    panels.draw_input(axes["u"], comparison)
    panels.draw_errors(axes["e"], comparison)
    axes["u"].set_xlabel("")


def overview(comparison: Responses, path: PathLike | None = None) -> Figure:
    """Rows for the response, for the model's linear part, and for the fields if there are any."""
    width, heights, rom = 12, [4.0, 3.0], comparison.rom
    if comparison.fields is not None:
        heights.append(fields_height(comparison.fields, 2, width))
    with drawing(width, sum(heights), path) as figure:
        rows = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
        _draw_response(rows[0], comparison)
        axes = rows[1].subplots(1, 2 + panels.has_sweeps(rom))
        panels.draw_gains(axes[0], comparison)
        panels.draw_poles(axes[1], rom)
        if panels.has_sweeps(rom):
            panels.draw_convergence(axes[2], rom)
        if comparison.fields is not None:
            draw_fields(rows[2], comparison.fields, comparison.label, pairs=2)
    return figure


def response(comparison: Responses, path: PathLike | None = None) -> Figure:
    with drawing(10, 4.2, path) as figure:
        _draw_response(figure, comparison)
    return figure


def fields(comparison: Responses, path: PathLike | None = None) -> Figure:
    assert comparison.fields is not None
    with drawing(9, fields_height(comparison.fields, 1, 9), path) as figure:
        draw_fields(figure, comparison.fields, comparison.label, pairs=1)
    return figure
