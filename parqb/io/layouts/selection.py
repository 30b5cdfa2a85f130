"""Keeping some of a system's inputs, chosen by number or by name."""

from collections.abc import Sequence
from dataclasses import replace

from parqb.names import chosen_numbers
from parqb.system.rows import SystemRows


def check_input_selection(
    inputs: Sequence[int | str] | None, m: int, names: Sequence[str] | None = None
) -> list[int]:
    """The numbers of the chosen inputs out of `m`, in the order given; None chooses all."""
    return chosen_numbers("inputs", inputs, "input", m, names)


def select_inputs(rows: SystemRows, inputs: Sequence[int | str] | None) -> SystemRows:
    """Any share of a system's rows, with the chosen inputs alone."""
    if inputs is None:
        return rows
    kept = check_input_selection(inputs, rows.B1.shape[1], rows.input_names)
    return replace(
        rows,
        B1=rows.B1[:, kept],
        B2=rows.B2[:, kept],
        N=[rows.N[k] for k in kept if rows.N],
        D=None if rows.D is None else rows.D[:, kept],
        input_names=rows.input_names and tuple(rows.input_names[k] for k in kept),
    )
