"""The user's linear forms, as columns of local arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from parqb.errors import InputError
from parqb.interop.dolfinx.spaces import fem, real_part
from parqb.parallel.failure import together


def _side(name: str, form: Any, spaces: tuple[Any, Any]) -> int:
    arguments = list(form.arguments()) if hasattr(form, "integrals") else []
    for side, space in enumerate(spaces):
        if len(arguments) == 1 and arguments[0].number() == 0 and arguments[0].ufl_function_space() == space:
            return side
    raise InputError(
        f"{name} must be a linear UFL form in the test function of V or of Q, such as "
        "ufl.inner(weight, ufl.TestFunction(V)) * ufl.dx. To use both, give a list of two forms"
    )


def _scalar_type(form: Any) -> np.dtype:
    """That of the form's data. A form with none is compiled as real, so it needs no conjugate."""
    data = [function.x.array for function in form.coefficients()] + [c.value for c in form.constants()]
    return np.result_type(*data) if data else np.dtype(np.float64)


def assemble_forms(name: str, entries: Sequence[Any], V: Any, Q: Any) -> list[np.ndarray]:
    """The integrals over this rank's cells, for V and for Q, with one column for each entry."""
    maps = [(space.dofmap.index_map, space.dofmap.index_map_bs) for space in (V, Q)]
    blocks = [np.zeros((size * (nodes.size_local + nodes.num_ghosts), len(entries))) for nodes, size in maps]
    for column, entry in enumerate(entries):
        label = name if name == "force" else f"{name}[{column}]"
        for form in entry if isinstance(entry, list | tuple) else [entry]:
            side = _side(label, form, (V, Q))
            vector = fem.assemble_vector(fem.form(form, dtype=_scalar_type(form)))
            with together(V.mesh.comm):
                blocks[side][:, column] += real_part(label, vector.array)
    return blocks
