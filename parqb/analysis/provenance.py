"""Whether a reduced model was made from a given system. Only rank 0's model is read."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from parqb.errors import InputError
from parqb.files import PathLike
from parqb.linearised.dynamics import Dynamics
from parqb.names import are_given, name_list
from parqb.parallel.failure import on_root
from parqb.parallel.matrices import multiply
from parqb.parallel.messenger import Messenger
from parqb.rom.model import ReducedModel
from parqb.system.distributed import DistributedSystem

_SAME = 1e-3
"""The relative gap that two searches for one steady state stay well within."""
_SAME_IN_A_FAMILY = 2e-2
"""A model that found its own steady state has the outputs right, and the field less so."""
_ROUNDING = 1e-10
_PROBES = 4


def _remedy(rom: ReducedModel) -> str:
    source = rom.settings.get("source")
    if not isinstance(source, dict) or not source.get("file"):
        return "Give the system, `reynolds` and `inputs` that the model was made from"
    words = []
    for keyword, value in (source.get("loading") or {}).items():
        separator = ":" if keyword == "reynolds" else ","
        words.append(f"`{keyword}={separator.join(map(str, np.atleast_1d(value)))}`")
    return f"The model was made from {source['file']}" + (f" with {', '.join(words)}" if words else "")


def check_sizes(system: DistributedSystem, rom: ReducedModel) -> None:
    """Call this on rank 0."""
    sizes = {"input(s)": (rom.inputs, system.inputs), "output(s)": (rom.outputs, system.outputs)}
    if rom.V is not None:
        sizes["velocities"] = (len(rom.V), system.n_v)
    for what, (reduced, full) in sizes.items():
        if reduced != full:
            raise InputError(
                f"the reduced model is for {reduced} {what}, but the system has {full}. {_remedy(rom)}"
            )


def with_names_of(system: DistributedSystem, rom: ReducedModel) -> ReducedModel:
    """The model with the system's names. One that has the viscosity as a further input keeps its numbers."""
    input_names = system.input_names if rom.inputs == system.inputs else None
    if input_names is None and system.output_names is None:
        return rom
    output_names = system.output_names or rom.output_names
    return replace(rom, input_names=input_names or rom.input_names, output_names=output_names)


def _compare_steady_states(rom: ReducedModel, steady: np.ndarray, units: np.ndarray) -> None:
    if not isinstance(rom, ReducedModel) or rom.v_steady is None or rom.v_steady.shape != steady.shape:
        return
    own = rom.v_steady / units
    gap, size = np.linalg.norm(own - steady), max(map(np.linalg.norm, (steady, own)))
    if gap > (_SAME_IN_A_FAMILY if "at_reynolds" in rom.settings else _SAME) * size:
        raise InputError(
            f"the reduced model's steady state differs from the system's by {gap / size:.1%}. {_remedy(rom)}"
        )


def check_steady_state(dynamics: Dynamics, rom: ReducedModel) -> None:
    """Refuse rank 0's model if it is about another steady state. Collective."""
    steady = dynamics.velocity.collect(dynamics.v_steady)
    units = dynamics.system.collect(np.ones_like(dynamics.v_steady))
    on_root(dynamics.comm, lambda: _compare_steady_states(rom, steady, units))


def _foreign_matrices(dynamics: Dynamics, rom: ReducedModel) -> list[str]:
    """Which of Â = Wᵀ A V, B̂ = Wᵀ B and Ĉ = C V fail, tested on a few random combinations of the states."""
    velocity, trial, test = dynamics.velocity, np.zeros((0, _PROBES)), np.zeros((0, _PROBES))

    def sketch() -> list[np.ndarray]:
        nonlocal trial, test
        assert rom.V is not None and rom.W is not None
        x, z = np.random.default_rng(0).standard_normal((2, rom.order, _PROBES))
        z[~rom.W.any(axis=0)] = 0  # The state that carries v0 has no test vector.
        trial, test = rom.V @ x, rom.W @ z
        return [z.T @ rom.A @ x, z.T @ rom.B, (rom.C @ x).T]

    recorded = on_root(dynamics.comm, sketch)
    V, W = dynamics.system.distribute(trial), dynamics.system.distribute(test, test=True)
    products = {"A": (W, multiply(dynamics.A, V)), "B": (W, dynamics.B), "C": (V, dynamics.Ct)}
    foreign = []
    for (name, (basis, block)), own in zip(products.items(), recorded, strict=True):
        # Column by column, so that a strong input or output hides no weak one.
        gaps, sizes = np.linalg.norm([velocity.inner(basis, block) - own, own], axis=1)
        if (gaps > _SAME * sizes + _ROUNDING * velocity.norm(basis) * velocity.column_norms(block)).any():
            foreign.append(name)
    return foreign


def _has_other_inputs(rom: ReducedModel, file: PathLike | None, inputs: Sequence[int | str] | None) -> bool:
    """Whether the model records that it was made from a file of this name, with another choice of inputs."""
    source = rom.settings.get("source")
    if file is None or not isinstance(source, dict) or Path(source.get("file") or "").name != Path(file).name:
        return False
    recorded, every = (source.get("loading") or {}).get("inputs"), range(rom.inputs)
    return list(recorded or every) != list(inputs or every)


def check_origin(
    dynamics: Dynamics, rom: ReducedModel, file: PathLike | None, inputs: Sequence[int | str] | None
) -> None:
    """Refuse a model of another steady state, and warn of one that is no projection of this system.

    `file` and `inputs` are what the system was loaded from, if that is known.
    """
    comm = dynamics.comm
    check_steady_state(dynamics, rom)
    has_bases = on_root(comm, lambda: rom.V is not None and rom.W is not None)
    foreign = _foreign_matrices(dynamics, rom) if has_bases else []

    def warning() -> str | None:
        # Fitting moves A and B away from the projections. Then only the record can show other inputs.
        # So does a steady state of the model's own.
        moved = rom.settings.get("fitted") or "at_reynolds" in rom.settings
        refitted = rom.settings.get("checked_by") == "full"
        names = " and ".join(
            name for name in foreign if (name == "C" and not refitted) or (name != "C" and not moved)
        )
        if names:
            return (
                "the reduced model was made from another system, or edited: it differs from this system's "
                f"projection in {names}. {_remedy(rom)}"
            )
        system = dynamics.system
        sides = ("u", system.input_names, rom.input_names), ("y", system.output_names, rom.output_names)
        for letter, full, reduced in sides:
            if full is not None and are_given(reduced, letter) and tuple(reduced) != full:
                return (
                    f"the reduced model is for {name_list(reduced)}, but the system has {name_list(full)}. "
                    + _remedy(rom)
                )
        if not (system.input_names and are_given(rom.input_names, "u")) and _has_other_inputs(
            rom, file, inputs
        ):
            return f"the reduced model is for another choice of inputs. {_remedy(rom)}"
        return None

    if message := on_root(comm, warning):
        Messenger(comm).warn(message)
