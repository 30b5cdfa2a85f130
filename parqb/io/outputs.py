"""Outputs over time, as CSV."""

import numpy as np

from parqb.files import PathLike, atomic_write


def write_outputs(path: PathLike, times: np.ndarray, y: np.ndarray) -> None:
    header = ",".join(["t", *(f"y{i + 1}" for i in range(y.shape[1]))])
    with atomic_write(path) as temporary:
        np.savetxt(
            temporary, np.column_stack([times, y]), fmt="%.16g", delimiter=",", header=header, comments=""
        )
