"""The look that all of parqb's figures share, and writing them."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from parqb.errors import InputError
from parqb.files import PathLike, atomic_write

FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")

# The full system and its model look the same in every panel, and differ without colour too.
FULL: dict[str, Any] = {"linestyle": "-", "linewidth": 1.2}
REDUCED: dict[str, Any] = {"linestyle": "--", "linewidth": 0.7, "marker": "o", "fillstyle": "none"}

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
    # TrueType. Many publishers refuse the default, Type 3.
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
}


class _StyledFigure(Figure):
    """Matplotlib reads the font type only when it writes, which may be long after the drawing."""

    def savefig(self, *arguments: Any, **keywords: Any) -> None:
        with rc_context(_STYLE):
            super().savefig(*arguments, **keywords)


def check_format(path: PathLike) -> None:
    if Path(path).suffix.lower() not in FORMATS:
        raise InputError(f"`plot` {path} names no picture format. End it in one of {', '.join(FORMATS)}")


@contextmanager
def drawing(width: float, height: float, path: PathLike | None = None) -> Iterator[Figure]:
    """A figure of this size in inches. If the block succeeds, it is written to `path` atomically."""
    if path is not None:
        check_format(path)
    with rc_context(_STYLE):
        figure = _StyledFigure((width, height), layout="constrained")
        yield figure
    if path is not None:
        with atomic_write(path) as temporary:
            figure.savefig(temporary, format=Path(path).suffix[1:].lower())
