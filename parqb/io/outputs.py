"""What commands write besides models: outputs over time, and reports."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from parqb.files import PathLike, atomic_write


def write_outputs(path: PathLike, times: np.ndarray, y: np.ndarray) -> None:
    header = ",".join(["t", *(f"y{i + 1}" for i in range(y.shape[1]))])
    with atomic_write(path) as temporary:
        np.savetxt(
            temporary, np.column_stack([times, y]), fmt="%.16g", delimiter=",", header=header, comments=""
        )


def write_json(path: PathLike, record: Mapping[str, Any]) -> None:
    with atomic_write(path) as temporary:
        temporary.write_text(json.dumps(record, indent=2) + "\n")
