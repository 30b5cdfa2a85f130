"""Writing a reduced model's arrays for MATLAB and NumPy."""

from collections.abc import Callable
from typing import IO, Any

import numpy as np

from parqb.errors import InputError

MAT_VARIABLE_BYTES = 2**31


def write_mat(stream: IO[bytes], variables: dict[str, Any]) -> None:
    from scipy.io import savemat

    for name, value in variables.items():
        if np.asarray(value).nbytes >= MAT_VARIABLE_BYTES:
            raise InputError(f"{name} is over the 2 GiB that a .mat variable holds. Save as .h5 or .npz")
    savemat(stream, variables, oned_as="column")


def write_npz(stream: IO[bytes], variables: dict[str, Any]) -> None:
    np.savez(stream, **variables)


EXPORTERS: dict[str, Callable[[IO[bytes], dict[str, Any]], None]] = {".mat": write_mat, ".npz": write_npz}
