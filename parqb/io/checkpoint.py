"""The checkpoint file. Rows are in the user's order, so any number of ranks can resume from it."""

import copy
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import h5py
import numpy as np

from parqb.errors import InputError
from parqb.files import PathLike, check_writable
from parqb.hdf5 import open_unlocked, text_attribute
from parqb.io.lock import Held, Lock
from parqb.parallel.failure import on_root, together
from parqb.parallel.hdf5 import RootWriter, check_shared, root_writer
from parqb.parallel.layout import Layout
from parqb.parallel.matrices import multiply
from parqb.parallel.messenger import Messenger
from parqb.system.distributed import DistributedSystem
from parqb.system.numbering import Numbering
from parqb.system.units import Units

FORMAT = "parqb-checkpoint"
VERSION = 1

_REMEDY = "Name another `checkpoint`, or delete this one to start afresh"
_RESCALED = "the equilibrated "
_ROUNDING = 1e-9
"""Sums over millions of rows differ by far less between rank counts and file formats."""
_STEADY_ACCURACY = 1e-5
"""Each job finds the steady state anew, perhaps by another solver. Distinct ones differ by far more."""


class Saved(NamedTuple):
    """What one part of a run hands to a checkpoint."""

    blocks: dict[str, np.ndarray]
    """Arrays whose first axis is this rank's velocity rows."""
    values: dict[str, Any]
    """Small things that JSON can hold, the same on every rank."""
    on_root: Mapping[str, np.ndarray] = {}
    """Small arrays. Rank 0 has all their rows, and the others none."""

    def in_numbering(self, velocity: Numbering) -> "Saved":
        """From what `read_part` gives. Collective."""
        for name, block in self.blocks.items():
            self.blocks[name] = velocity.take(block)
        return self


def write_part(writer: RootWriter, group: str, saved: Saved, velocity: Numbering) -> None:
    """With the rows of its blocks in the user's order. Collective."""
    share = Layout.even(velocity.comm, velocity.size)
    writer.whole(f"{group}/values", _json(saved.values))
    for name, block in saved.blocks.items():
        writer.rows(f"{group}/blocks/{name}", velocity.restore(block, share))
    for name, array in saved.on_root.items():
        writer.rows(f"{group}/arrays/{name}", array)


def read_part(group: h5py.Group, share: Layout) -> Saved:
    """With this rank's `share` of the blocks' rows, in the user's order."""
    rows, on_root_rows = slice(share.start, share.stop), slice(0 if share.comm.rank else None)
    return Saved(
        {name: dataset[rows] for name, dataset in group.get("blocks", {}).items()},
        json.loads(group["values"][()]),
        {name: dataset[on_root_rows] for name, dataset in group.get("arrays", {}).items()},
    )


def _json(value: object) -> str:
    return json.dumps(value, default=lambda array: array.tolist())


def _wave(numbers: np.ndarray, frequency: float) -> np.ndarray:
    return np.sin(frequency * (numbers + 1.0) ** 1.5)


def _digest(layout: Numbering, vector: np.ndarray) -> list[float]:
    """A distributed vector's product with a fixed one, and its norm."""
    return [float(layout.inner(_wave(layout.own, 2), vector)), layout.norm(vector)]


def fingerprint(system: DistributedSystem, *, as_held: bool = False) -> dict[str, list[float]]:
    """For each array: its action on fixed vectors, tested with another, and the size of that action.

    Unlike a hash, this survives the rounding by which rank counts and file formats differ. It is in the
    user's units, or in those in which the system is held.
    """
    velocity, pressure = system.velocity, system.pressure
    of_v, of_p = (Units(), Units()) if as_held else (system.units, system.pressure_units)
    v, p = of_v.from_user(_wave(velocity.own, 1)), of_p.from_user(_wave(pressure.own, 1))
    u, y = _wave(np.arange(system.inputs), 1), _wave(np.arange(system.outputs), 1)
    zero = np.zeros_like(v)
    forces = {
        "E11": multiply(system.E11, v),
        "A11": multiply(system.A11, v),
        "A12": multiply(system.A12, p),
        "H": zero if system.H is None else system.H.apply(v, v),
        "N": sum((weight * multiply(N, v) for weight, N in zip(u, system.N, strict=False)), zero),
        "B1": system.B1 @ u,
        "f": system.f,
    }
    defects = {"A21": multiply(system.A21, v), "B2": system.B2 @ u, "g": system.g}
    on_velocity = {name: of_v.from_user(force, test=True) for name, force in forces.items()}
    on_velocity["C1"] = of_v.from_user(y @ system.C1)
    on_velocity["v0"] = zero if system.v0 is None else of_v.to_user(system.v0)
    on_pressure = {name: of_p.from_user(defect, test=True) for name, defect in defects.items()}
    on_pressure["C2"] = of_p.from_user(y @ system.C2)
    return {
        name: _digest(layout, image)
        for layout, images in ((velocity, on_velocity), (pressure, on_pressure))
        for name, image in images.items()
    }


def _later_arrays(system: DistributedSystem) -> dict[str, list[float]]:
    """Like `fingerprint`, for the arrays that the first release did not know. Absent ones are left out."""
    found, velocity = {}, system.velocity
    if system.D is not None:
        found["D"] = [
            float(_wave(np.arange(system.D.size), 1) @ system.D.ravel()),
            float(np.linalg.norm(system.D)),
        ]
    if (offset := system.y_offset) is not None:
        found["y_offset"] = [float(_wave(np.arange(len(offset)), 1) @ offset), float(np.linalg.norm(offset))]
    if (viscous := system.viscous) is not None:
        found["the viscous part of A11"] = _digest(velocity, multiply(viscous.A, _wave(velocity.own, 1)))
        found["the viscous part of f"] = _digest(velocity, viscous.f)
        found["the Reynolds numbers"] = [
            float(x) for x in (*(viscous.reynolds_range or ()), viscous.reynolds)
        ]
    if system.units.scales is not None:  # The saved vectors are in these units, and small entries count.
        found |= {_RESCALED + name: digest for name, digest in fingerprint(system, as_held=True).items()}
    return found


def _differing(own: Mapping[str, list[float]], saved: Mapping[str, list[float]]) -> list[str]:
    """The names whose digests differ by more than rounding. The last number of a digest is its size."""
    return [
        name
        for name in {**own, **saved}
        if len(own.get(name, ())) != len(saved.get(name, ()))
        or not np.allclose(own[name], saved[name], rtol=0, atol=_ROUNDING * own[name][-1])
    ]


def digests(system: DistributedSystem) -> dict[str, list[float]]:
    """Of all its arrays. `is_same_system` compares them."""
    return fingerprint(system) | _later_arrays(system)


def is_in_users_units(path: PathLike) -> bool:
    """Whether this is the checkpoint of a system that was not equilibrated."""
    with suppress(OSError, KeyError, RuntimeError, TypeError, ValueError), open_unlocked(path) as file:
        return _RESCALED + "E11" not in json.loads(file["identity"][()]).get("later_arrays", {})
    return False


def is_same_system(own: Mapping[str, list[float]], saved: Mapping[str, list[float]]) -> bool:
    return not _differing(own, saved)


def are_same(first: object, second: object) -> bool:
    """Whether two values that JSON can hold are equal. Whole numbers must be, and others to rounding."""
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(are_same, first, second))
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(are_same(first[key], second[key]) for key in first)
    if (
        isinstance(first, int | float)
        and isinstance(second, int | float)
        and isinstance(first + second, float)
    ):
        return bool(np.isclose(first, second, rtol=_ROUNDING, atol=0, equal_nan=True))
    return bool(first == second)


def _difference(name: str, saved: object, own: object) -> str:
    name = name.replace("_", " ")
    if any(isinstance(value, list | dict) for value in (saved, own)):
        return f"no {name}" if saved is None else f"another {name}"
    old, new = (f"{value:.10g}" if isinstance(value, float) else value for value in (saved, own))
    return f"{name} {old}, not {new}"


class Checkpoint:
    """A run's checkpoint file, which no other run may use meanwhile. Every method is collective.

    The lock ends with a `with` block, or else with the last copy of this object.

    Parameters
    ----------
    path : path
    system : DistributedSystem
    method : str
        The reducer's name.
    order : int or None
        The order that the user asked for.

    Attributes
    ----------
    exists : bool
        Whether there is a saved state to resume from.
    problem : dict
        The `problem` of the last save.
    knows_steady_state : bool
        False for a file of the first release, which did not record it.

    Raises
    ------
    InputError
        If the file cannot be written, is in use, or belongs to another system, method or order.
    """

    def __init__(self, path: PathLike, system: DistributedSystem, method: str, order: int | None) -> None:
        self.path, self._system, self._comm, self._velocity = path, system, system.comm, system.velocity
        self._share = Layout.even(system.comm, system.n_v)
        sizes = [system.n_v, system.n_p, system.inputs, system.outputs]
        self._identity: dict[str, Any] = {"method": method, "order": order, "sizes": sizes}
        self._identity |= {"arrays": fingerprint(system), "later_arrays": _later_arrays(system)}
        self._standing: dict[str, Saved] = {}
        self._lock: Lock | None = None
        self._failing = False
        on_root(self._comm, self._take_lock)
        try:
            self.exists = on_root(self._comm, lambda: os.path.exists(path) and os.path.getsize(path) > 0)
            saved = on_root(self._comm, self._check_identity) if self.exists else ({}, None)
            if self.exists:
                check_shared(self._comm, path)
        except InputError:
            self.__exit__()
            raise
        self.problem: dict[str, Any] = saved[0]
        self._steady_state: list[float] | None = saved[1]
        self.knows_steady_state = not self.exists or self._steady_state is not None

    def __enter__(self) -> "Checkpoint":
        return self

    def __exit__(self, *details: object) -> None:
        if self._lock is not None:
            self._lock.release()

    def _take_lock(self) -> None:
        check_writable(self.path)
        try:
            self._lock = Lock(self.path)
        except Held as holder:
            raise InputError(
                f"{self.path} is in use by another run ({holder}). Wait for it, or name another `checkpoint`"
            ) from None
        except OSError as error:
            raise InputError(f"cannot lock {self.path}: {error}. Name another `checkpoint`") from error

    def refusal(self, what: str) -> InputError:
        """The error that says that this "is a checkpoint `what`", and what to do."""
        return InputError(f"{self.path} is a checkpoint {what}. {_REMEDY}")

    def check_steady_state(self, v_steady: np.ndarray) -> None:
        """Refuse a file that was made about another steady state, and record this one in every save."""
        own, guess = _digest(self._velocity, v_steady), self._system.steady_guess
        # Where Newton's method goes from a guess to zero, only its error is left.
        size = own[-1] + (0.0 if guess is None else 1e-3 * self._velocity.norm(guess))
        saved = self._steady_state or own
        if self._comm.bcast(not np.allclose(own, saved, rtol=0, atol=_STEADY_ACCURACY * size)):
            raise self.refusal("about another steady state of this system (see `steady_guess`)")
        self._identity["steady_state"] = saved

    def including(self, part: str, saved: Saved) -> "Checkpoint":
        """The same file, with this part in every save."""
        extended = copy.copy(self)
        extended._standing = self._standing | {part: saved}
        return extended

    @contextmanager
    def _reading(self) -> Iterator[h5py.File]:
        try:
            with open_unlocked(self.path) as file:
                yield file
        except InputError:
            raise
        except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"{self.path} is damaged, or is no checkpoint ({error}). {_REMEDY}") from error

    def _check_identity(self) -> tuple[dict[str, object], list[float] | None]:
        """The saved problem, and the digest of its steady state."""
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
            # The first release refused a feed-through, and made no use of a viscous part.
            unused = {name: digest for name, digest in own["later_arrays"].items() if name != "D"}
            unused = {name: digest for name, digest in unused.items() if not name.startswith(_RESCALED)}
            differing = _differing(
                own["arrays"] | own["later_arrays"], saved["arrays"] | saved.get("later_arrays", unused)
            )
            if saved["sizes"] != own["sizes"]:
                raise self.refusal("of another system: its sizes differ")
            if differing:
                raise self.refusal(f"of another system: it differs in {', '.join(differing)}")
            if (method := saved.get("method", "tqb-irka")) != own["method"]:
                raise self.refusal(f"of the method {method}")
            if saved["order"] != own["order"]:
                raise self.refusal(f"of order {saved['order']}, not {own['order']}")
            return json.loads(file["problem"][()]), saved.get("steady_state")

    def save(self, problem: Mapping[str, object], parts: Mapping[str, Saved]) -> bool:
        """Replace the file, or warn and leave it as it was.

        Parameters
        ----------
        problem : mapping
            Whatever else decides the result, as values that JSON can hold. `load` compares them.
        parts : mapping of str to Saved

        Returns
        -------
        bool
            Whether the file was written.
        """
        try:
            if on_root(self._comm, lambda: self._lock is not None and self._lock.lost):
                raise InputError(f"another run has taken over {self.path}, or its lock was deleted")
            self._write(problem, {**parts, **self._standing})
        except InputError as error:
            if not self._failing:
                Messenger(self._comm).warn(f"the checkpoint was not saved, and the run goes on: {error}")
            self._failing = True
            return False
        self.exists, self.problem, self._failing = True, dict(problem), False
        return True

    def _write(self, problem: Mapping[str, object], parts: Mapping[str, Saved]) -> None:
        with root_writer(self._comm, self.path) as writer:
            writer.attributes("/", format=FORMAT, version=VERSION)
            writer.whole("identity", _json(self._identity))
            writer.whole("problem", _json(dict(problem)))
            for part, saved in parts.items():
                write_part(writer, f"parts/{part}", saved, self._velocity)

    def values(self, part: str) -> dict[str, Any]:
        """The small things of one part, without reading any block. Empty if it was not saved."""

        def read() -> dict[str, object]:
            with self._reading() as file:
                return json.loads(file[f"parts/{part}/values"][()]) if part in file["parts"] else {}

        return on_root(self._comm, read) if self.exists else {}

    def load(self, problem: Mapping[str, object]) -> dict[str, Saved]:
        """The saved parts, with this rank's rows of their blocks.

        Parameters
        ----------
        problem : mapping
            Each value must be the saved one: numbers to rounding, and lists entry by entry. A name that was
            not saved is not checked, so that older files still resume.

        Returns
        -------
        dict of str to Saved
        """
        for name, value in self._comm.bcast(json.loads(_json(dict(problem)))).items():
            if not are_same(saved := self.problem.get(name, value), value):
                raise self.refusal(f"with {_difference(name, saved, value)}")
        with together(self._comm), self._reading() as file:
            parts = {part: read_part(group, self._share) for part, group in file["parts"].items()}
        return {name: part.in_numbering(self._velocity) for name, part in parts.items()}
