"""The files of a reduction: checked before the work, and written after it."""

import os
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from parqb.api.keywords import is_path
from parqb.api.options import RunOptions
from parqb.api.result import Result
from parqb.errors import InputError
from parqb.files import PathLike, check_outputs
from parqb.io.outputs import write_json
from parqb.parallel.failure import on_root
from parqb.parallel.runtime import Comm
from parqb.rom.model import ReducedModel


def _paths_within(value: object) -> list[Any]:
    if isinstance(value, list | tuple):
        return [path for item in value for path in _paths_within(item)]
    return [value] if is_path(value) else []


def check_files(keywords: Mapping[str, Any], sources: Sequence[PathLike]) -> None:
    """No output may replace an input, except that the model may replace the one that it goes on from."""
    sources = _paths_within([*sources, keywords["snapshots"], keywords["train"]])
    records = [keywords["report"], keywords["checkpoint"]]
    check_outputs([keywords["output"], *records], sources)
    check_outputs(records, _paths_within(keywords["init"]))


def _save_or_rescue(rom: ReducedModel, output: PathLike) -> None:
    """A disk that filled up during the run should not cost its result."""
    try:
        rom.save(output)
    except InputError as error:
        rescue = Path(tempfile.gettempdir(), f"parqb-{os.getpid()}-{Path(output).name}")
        try:
            rom.save(rescue)
        except InputError:
            raise error from None
        raise InputError(f"{error}. The model is safe in {rescue}") from error


def save_results(comm: Comm, result: Result, options: RunOptions) -> None:
    if (output := options.output) is not None:
        on_root(comm, lambda: _save_or_rescue(result.rom, output))
    if (report := options.report) is not None:
        on_root(comm, lambda: write_json(report, result.report))
