"""Vector fields over time as VTK files: a .vtu for each time, and the .pvd index that ParaView opens."""

import zlib
from base64 import b64encode
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from parqb.files import atomic_write

INDEX = "velocity.pvd"

_CELL_TYPES = {3: 5, 4: 10}  # VTK's numbers for triangles and tetrahedra.
_NUMBER_TYPES = {"<f4": "Float32", "<f8": "Float64", "<i8": "Int64", "u1": "UInt8"}


def _array(name: str, values: np.ndarray, kind: str) -> str:
    raw = np.ascontiguousarray(values, kind).tobytes()
    packed = zlib.compress(raw, 1)
    header = np.array([1, len(raw), len(raw), len(packed)], "<u8")  # One block: its sizes, raw and packed.
    width = f' NumberOfComponents="{values.shape[1]}"' if values.ndim == 2 else ""
    text = (b64encode(header.tobytes()) + b64encode(packed)).decode()
    return (
        f'<DataArray type="{_NUMBER_TYPES[kind]}" Name="{name}"{width} format="binary">{text}</DataArray>\n'
    )


def _in_space(vectors: np.ndarray) -> np.ndarray:
    return np.pad(vectors[:, :3], ((0, 0), (0, max(3 - vectors.shape[1], 0))))


def _write(path: Path, kind: str, body: str) -> None:
    with atomic_write(path) as temporary:
        temporary.write_text(
            f'<?xml version="1.0"?>\n<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" '
            f'header_type="UInt64" compressor="vtkZLibDataCompressor">\n'
            f"<{kind}>\n{body}</{kind}>\n</VTKFile>\n"
        )


def series_files(folder: Path) -> list[Path]:
    """The index, and the files already there that a new series may replace."""
    return [folder / INDEX, *folder.glob("velocity_[0-9][0-9][0-9][0-9].vtu")]


class FieldSeries:
    """Writes each time as it comes. The index always lists the files so far, so a run cut short opens too."""

    def __init__(self, folder: Path, points: np.ndarray, cells: np.ndarray) -> None:
        self._folder = folder
        self._entries: list[str] = []
        count, corners = cells.shape
        self._piece = (
            f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{count}">\n'
            f"<Points>\n{_array('Points', _in_space(points), '<f8')}</Points>\n<Cells>\n"
            + _array("connectivity", cells.ravel(), "<i8")
            + _array("offsets", corners * np.arange(1, count + 1), "<i8")
            + _array("types", np.full(count, _CELL_TYPES[corners]), "u1")
            + "</Cells>\n"
        )

    def add(self, time: float, fields: Mapping[str, np.ndarray]) -> None:
        name = f"velocity_{len(self._entries):04d}.vtu"
        arrays = "".join(_array(label, _in_space(vectors), "<f4") for label, vectors in fields.items())
        data = f'<PointData Vectors="{next(iter(fields))}">\n{arrays}</PointData>\n'
        _write(self._folder / name, "UnstructuredGrid", f"{self._piece}{data}</Piece>\n")
        self._entries.append(f'<DataSet timestep="{time:.15g}" file="{name}"/>\n')
        _write(self._folder / INDEX, "Collection", "".join(self._entries))
