"""Facts about a dense model, as values that JSON can hold. Needs neither MPI nor PETSc."""

import math
from collections.abc import Callable

import numpy as np

from parqb.errors import InputError, SolverError
from parqb.rom.arrays import inverse_mass
from parqb.rom.model import ReducedModel
from parqb.rom.norms import h2_norm, truncated_h2_distance, truncated_h2_norm
from parqb.rom.poles import with_rounding

_OPTIONAL_TERMS = ("H", "N", "Buu", "f", "x0", "CH", "CN", "D", "Duu", "Ddot")


def finite_or_none(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def spectrum_facts(values: np.ndarray, count: int | None = None) -> dict[str, object]:
    return {
        "stable": bool(values[0].real < 0) if len(values) else None,
        "eigenvalues": [[float(value.real), float(value.imag)] for value in values[:count]],
    }


def norm_facts(model: ReducedModel) -> dict[str, float | None]:
    """None stands for a norm that does not exist: the model is unstable, or its Volterra series diverges."""

    def measured(norm: Callable[[ReducedModel], float]) -> float | None:
        try:
            return finite_or_none(norm(model))
        except (InputError, SolverError):
            return None

    return {"truncated_h2_norm": measured(truncated_h2_norm), "h2_norm": measured(h2_norm)}


def distance_facts(model: ReducedModel, other: ReducedModel | None) -> dict[str, float]:
    return {} if other is None else {"truncated_h2_distance": truncated_h2_distance(model, other)}


def _convergence_facts(model: ReducedModel) -> dict[str, object]:
    """A method without sweeps, such as POD, has no convergence to report."""
    changes = model.history.get("pole_change", np.zeros(0))
    full = changes[model.history.get("full", np.ones(len(changes))) > 0]
    return {
        "method": model.settings.get("method"),
        "estimated_error": model.settings.get("estimated_error"),
        **{name: model.settings.get(name) for name in ("error_norm", "axis_error")},
        "converged": model.settings.get("converged") if len(changes) else None,
        "iterations": len(changes),
        "full_sweeps": len(full),
        "pole_change": finite_or_none(full[-1]) if len(full) else None,
    }


def model_facts(model: ReducedModel, count: int | None, other: ReducedModel | None) -> dict[str, object]:
    distance = distance_facts(model, other)
    poles, noise = with_rounding(inverse_mass(model.E) @ model.A)
    poles = np.sort(np.where(abs(poles.real) <= noise, poles - poles.real, poles))[::-1]
    return {
        "kind": "reduced model",
        "order": model.order,
        "n_v": None if model.V is None else len(model.V),
        "inputs": model.inputs,
        "outputs": model.outputs,
        "input_names": list(model.input_names),
        "output_names": list(model.output_names),
        "terms": [name for name in _OPTIONAL_TERMS if np.any(getattr(model, name))],
        "steady_outputs": [0.0] * model.outputs if model.y0 is None else model.y0.tolist(),
        **spectrum_facts(poles, count),
        **norm_facts(model),
        **distance,
        **_convergence_facts(model),
        **{name: model.settings.get(name) for name in ("estimated_error", "reference_settled", "range")},
        "reynolds_range": model.reynolds_range and list(model.reynolds_range),
        "settings": model.settings,
        "versions": model.versions,
    }
