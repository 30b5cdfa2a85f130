"""Going on with a reference model: from a checkpoint, or from the file of an earlier run."""

import os
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from parqb.checking.reference.growth import GrowthRecord, Reference
from parqb.errors import InputError
from parqb.files import PathLike
from parqb.io.checkpoint import Checkpoint, Saved
from parqb.parallel.failure import on_root, together
from parqb.parallel.runtime import Comm
from parqb.rom.file import read_model
from parqb.rom.model import ReducedModel, load_rom

REFERENCE = "reference"
"""The `method` in the settings of a reference model."""
_SAME = 1e-6


def save_checkpoint(
    checkpoint: Checkpoint, problem: dict[str, object], reference: Reference, state: dict[str, object]
) -> None:
    with reference.galerkin.watch.phase("checkpoint"):
        values = {"record": asdict(reference.record), "study": state}
        checkpoint.save(problem, {"reference": Saved({"basis": reference.galerkin.basis}, values)})


def resume(checkpoint: Checkpoint, problem: dict[str, object], reference: Reference) -> dict[str, Any]:
    """Restore the reference, and return what else was saved of its growth."""
    if not checkpoint.values("reference"):
        raise checkpoint.refusal("of a run without `error`")
    blocks, values = checkpoint.load(problem)["reference"][:2]
    reference.galerkin.restore(blocks["basis"])
    # Earlier releases took a round without a new direction for exactness, so the next round decides anew.
    reference.record = GrowthRecord(**values["record"] | {"exact": False})
    return values["study"]


def as_model(reference: Reference) -> ReducedModel:
    """The reference as an ordinary model, marked so that a later run can go on from it."""
    history = {"order": np.array(reference.record.sizes, float)}
    settings: dict[str, Any] = {"method": REFERENCE}
    if reference.galerkin.dynamics.system.units.scales is not None:
        settings["equilibrated"] = True
    return replace(reference.galerkin.model(), history=history, settings=settings)


def is_in_users_units(path: PathLike) -> bool:
    """Whether this is the reference of a system that was not equilibrated."""
    with suppress(InputError):
        settings = read_model(path, ReducedModel, with_bases=False).settings
        return settings.get("method") == REFERENCE and "equilibrated" not in settings
    return False


def holds_reference(comm: Comm, path: PathLike) -> bool:
    """False if there is no such file yet. Any other file is refused, because the run would replace it."""

    def look() -> bool:
        if not os.path.exists(path):
            return False
        if read_model(path, ReducedModel, with_bases=False).settings.get("method") != REFERENCE:
            raise InputError(f"`reference` {path} exists, and is not a reference model. Name another file")
        return True

    return on_root(comm, look)


def read(path: PathLike, reference: Reference) -> tuple[np.ndarray, ReducedModel, list[int]]:
    """The file's basis, its model and its order after each round. That of another system is refused."""
    galerkin, dynamics, model = reference.galerkin, reference.galerkin.dynamics, None
    other = InputError(f"`reference` {path} is that of another system. Name another file")
    with together(galerkin.comm):
        if galerkin.comm.rank == 0:
            model = load_rom(path)
            if model.V is None or model.v_steady is None or len(model.V) != dynamics.velocity.size:
                raise other
    layout = dynamics.velocity
    basis, steady = (dynamics.system.distribute(getattr(model, name, None)) for name in ("V", "v_steady"))
    model = on_root(galerkin.comm, partial(read_model, path, ReducedModel, with_bases=False))
    sizes = model.history.get("order", np.zeros(0)).astype(int).tolist()
    mixed = basis.sum(axis=1)
    defects = [
        abs(layout.inner(basis, galerkin.masses * mixed) - 1).max(),
        layout.norm(mixed - dynamics.constraints.project_trial(mixed)) / layout.norm(mixed),
        layout.norm(steady - dynamics.v_steady) / (layout.norm(steady) or 1.0),
    ]
    if galerkin.comm.bcast(not max(defects) <= _SAME or sizes[-1:] != [basis.shape[1]]):
        raise other
    return basis, model, sizes


def load(path: PathLike, reference: Reference) -> None:
    galerkin, dynamics = reference.galerkin, reference.galerkin.dynamics
    basis, model, sizes = read(path, reference)
    galerkin.restore(basis, model)
    if dynamics.w0 is not None:  # The earlier run may have started elsewhere.
        galerkin.append(galerkin.new_directions(dynamics.w0[:, None], 1))
    reference.record = GrowthRecord(sorted({*sizes, galerkin.size}), inherited_size=galerkin.size)
