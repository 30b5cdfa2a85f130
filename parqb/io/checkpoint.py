"""The checkpoint file. Rows are in the user's order, so any number of ranks can resume from it."""

import copy
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import h5py
import numpy as np

from parqb.attributes import text_attribute
from parqb.errors import InputError
from parqb.files import PathLike, check_writable
from parqb.parallel.failure import on_root, together
from parqb.parallel.hdf5 import open_shared, root_writer
from parqb.parallel.layout import Layout
from parqb.parallel.matrices import multiply
from parqb.system.distributed import DistributedSystem

FORMAT = "parqb-checkpoint"
VERSION = 1

_REMEDY = "Name another `checkpoint`, or delete this one to start afresh"


class Saved(NamedTuple):
    """What one part of a run hands to a checkpoint."""

    blocks: dict[str, np.ndarray]
    """Arrays whose first axis is this rank's velocity rows."""
    values: dict[str, Any]
    """Small things that JSON can hold, the same on every rank."""


def fingerprint(system: DistributedSystem) -> dict[str, list[float]]:
    """For each array: its action on fixed vectors, tested with another, and the size of that action.

    Unlike a hash, this survives the rounding by which rank counts and file formats differ.
    """
    velocity, pressure = system.velocity, system.pressure

    def wave(numbers: np.ndarray, frequency: float) -> np.ndarray:
        return np.sin(frequency * (numbers + 1.0) ** 1.5)

    v, p, u = wave(velocity.own, 1), wave(pressure.own, 1), wave(np.arange(system.inputs), 1)
    y = wave(np.arange(system.outputs), 1)
    zero = np.zeros_like(v)
    on_velocity = {
        "E11": multiply(system.E11, v),
        "A11": multiply(system.A11, v),
        "A12": multiply(system.A12, p),
        "H": zero if system.H is None else system.H.apply(v, v),
        "N": sum((weight * multiply(N, v) for weight, N in zip(u, system.N, strict=False)), zero),
        "B1": system.B1 @ u,
        "C1": y @ system.C1,
        "f": system.f,
        "v0": zero if system.v0 is None else system.v0,
    }
    on_pressure = {"A21": multiply(system.A21, v), "B2": system.B2 @ u, "C2": y @ system.C2, "g": system.g}
    return {
        name: [float(layout.inner(wave(layout.own, 2), image)), layout.norm(image)]
        for layout, images in ((velocity, on_velocity), (pressure, on_pressure))
        for name, image in images.items()
    }


class Checkpoint:
    """Refuses at once a file that cannot be written, or that belongs to another system, method or order."""

    def __init__(self, path: PathLike, system: DistributedSystem, method: str, order: int | None) -> None:
        self.path, self._comm, self._velocity = path, system.comm, system.velocity
        self._share = Layout.even(system.comm, system.n_v)
        sizes = [system.n_v, system.n_p, system.inputs, system.outputs]
        self._identity: dict[str, Any] = {"method": method, "order": order, "sizes": sizes}
        self._identity["arrays"] = fingerprint(system)
        on_root(self._comm, lambda: check_writable(path))
        self.exists = on_root(self._comm, lambda: os.path.exists(path) and os.path.getsize(path) > 0)
        self.problem: dict[str, float] = on_root(self._comm, self._check_identity) if self.exists else {}
        """The numbers that defined the saved iteration: its order, input scale and discount."""
        self._standing: dict[str, Saved] = {}

    def including(self, part: str, saved: Saved) -> "Checkpoint":
        """The same file, with this part in every save."""
        extended = copy.copy(self)
        extended._standing = self._standing | {part: saved}
        return extended

    @contextmanager
    def _reading(self) -> Iterator[h5py.File]:
        try:
            with open_shared(self.path) as file:
                yield file
        except InputError:
            raise
        except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"{self.path} is damaged, or is no checkpoint ({error}). {_REMEDY}") from error

    def _check_identity(self) -> dict[str, float]:
        with self._reading() as file:
            if text_attribute(file, "format") != FORMAT:
                raise InputError(
                    f"{self.path} exists, and is not a parqb checkpoint. Name another `checkpoint`"
                )
            if file.attrs["version"] > VERSION:
                raise InputError(
                    f"{self.path} has format version {file.attrs['version']}, and this parqb reads up to "
                    f"{VERSION}. Upgrade parqb"
                )
            saved, own = json.loads(file["identity"][()]), self._identity
            differing = [
                name
                for name, values in own["arrays"].items()
                if not np.allclose(values, saved["arrays"][name], rtol=0, atol=1e-9 * values[1])
            ]
            if saved["sizes"] != own["sizes"] or differing:
                what = (
                    "its sizes differ"
                    if saved["sizes"] != own["sizes"]
                    else f"it differs in {', '.join(differing)}"
                )
                raise InputError(f"{self.path} is the checkpoint of another system: {what}. {_REMEDY}")
            if (method := saved.get("method", "tqb-irka")) != own["method"]:
                raise InputError(f"{self.path} is a checkpoint of the method {method}. {_REMEDY}")
            if saved["order"] != own["order"]:
                raise InputError(
                    f"{self.path} is a checkpoint of order {saved['order']}, not {own['order']}. {_REMEDY}"
                )
            return json.loads(file["problem"][()])

    def save(self, problem: Mapping[str, float], parts: Mapping[str, Saved]) -> None:
        with root_writer(self._comm, self.path) as writer:
            writer.attributes("/", format=FORMAT, version=VERSION)
            writer.whole("identity", json.dumps(self._identity))
            writer.whole("problem", json.dumps(problem))
            for part, saved in {**parts, **self._standing}.items():
                writer.whole(f"parts/{part}/values", json.dumps(saved.values))
                for name, block in saved.blocks.items():
                    writer.rows(f"parts/{part}/blocks/{name}", self._velocity.restore(block, self._share))
        self.exists, self.problem = True, dict(problem)

    def values(self, part: str) -> dict[str, Any]:
        """The small things of one part, without reading any block. Empty if it was not saved."""

        def read() -> dict[str, Any]:
            with self._reading() as file:
                return json.loads(file[f"parts/{part}/values"][()]) if part in file["parts"] else {}

        return on_root(self._comm, read) if self.exists else {}

    def load(self, problem: Mapping[str, float]) -> dict[str, Saved]:
        for name, value in problem.items():
            if not np.isclose(value, self.problem[name], rtol=1e-9, atol=0):
                raise InputError(
                    f"{self.path} is a checkpoint with {name.replace('_', ' ')} {self.problem[name]:g}, "
                    f"not {value:g}. {_REMEDY}"
                )
        rows = slice(self._share.start, self._share.stop)
        with together(self._comm), self._reading() as file:
            parts = {
                part: Saved(
                    {name: dataset[rows] for name, dataset in group.get("blocks", {}).items()},
                    json.loads(group["values"][()]),
                )
                for part, group in file["parts"].items()
            }
        for saved in parts.values():
            saved.blocks.update({name: self._velocity.take(block) for name, block in saved.blocks.items()})
        return parts
