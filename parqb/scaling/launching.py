"""Running the same reduction on one rank count after another."""

import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from parqb.errors import InputError, ParqbError
from parqb.files import atomic_write

# Without this the runs on few ranks would use the spare cores, and the speed-up would look too small.
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "BLIS")}
# Open MPI refuses more ranks than cores, where a study should mark the point as oversubscribed.
_OVERSUBSCRIBE = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
_GRACE_SECONDS = 5
_LINES_SHOWN = 12


def launcher_words(template: str | None) -> list[str]:
    """The words that go before the command. By default, the mpiexec of this Python's environment."""
    if template is None:
        found = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
        if found is None:
            raise InputError("there is no mpiexec. Name a launcher, as in --launcher 'srun -n {ranks}'")
        return [found, "-n", "{ranks}"]
    try:
        words = shlex.split(template)
    except ValueError as error:
        raise InputError(f"--launcher cannot be split into words: {error}") from None
    if not any("{ranks}" in word for word in words):
        raise InputError("--launcher must say where the rank count goes, as in 'srun -n {ranks}'")
    if shutil.which(words[0]) is None:
        raise InputError(f"--launcher names {words[0]!r}, which is not a program on the PATH")
    return words


def _end(process: subprocess.Popen[bytes]) -> None:
    """Ask first: only the launcher can end the ranks that it started on other nodes."""
    for number in (signal.SIGTERM, signal.SIGKILL):
        with suppress(ProcessLookupError):
            os.killpg(process.pid, number)
        with suppress(subprocess.TimeoutExpired):
            process.wait(_GRACE_SECONDS)


@contextmanager
def _exit_on_signals() -> Iterator[None]:
    """The launch has a session of its own, so it would outlive us if we died without cleaning up."""
    numbers = [n for n in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(n) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, lambda received, frame: sys.exit(128 + received))
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def _run(command: Sequence[str], log: Path, time_limit: float) -> int | None:
    """The exit status, or None at the time limit."""
    with log.open("wb") as stream, _exit_on_signals():
        try:
            process = subprocess.Popen(
                command,
                env=_OVERSUBSCRIBE | dict(os.environ) | _ONE_THREAD,
                stdin=subprocess.DEVNULL,
                stdout=stream,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        except OSError as error:
            raise InputError(f"cannot start {command[0]}: {error.strerror}. Check --launcher") from None
        try:
            return process.wait(time_limit)
        except subprocess.TimeoutExpired:
            return None
        finally:
            if process.poll() is None:
                _end(process)


def run_files(folder: Path, ranks: int) -> tuple[Path, Path]:
    """The report and the log of a run."""
    return folder / f"ranks-{ranks}.json", folder / f"ranks-{ranks}.log"


def _command(launcher: Sequence[str], ranks: int, *arguments: str) -> list[str]:
    return [
        *(word.replace("{ranks}", str(ranks)) for word in launcher),
        sys.executable,
        "-m",
        "parqb",
        *arguments,
    ]


def _launch(command: Sequence[str], ranks: int, product: Path, log: Path, time_limit: float) -> None:
    """Run a command that succeeds by writing `product`."""
    status = _run(command, log, time_limit)
    if status is None:
        raise ParqbError(
            f"the run on {ranks} rank(s) was ended after {time_limit:g} s; its output is in {log}. "
            "Raise --time-limit, or lower --sweeps"
        )
    # A run that stops at its iteration limit exits 3, and launchers pass that on in various ways.
    if not product.exists():
        tail = "\n".join(log.read_text(errors="replace").splitlines()[-_LINES_SHOWN:])
        failure = InputError if status == InputError.exit_status else ParqbError
        raise failure(f"the run on {ranks} rank(s) failed with status {status}. {log} ends:\n{tail}")


def weak_cells(dimension: int, cells: int, growth: float) -> int:
    """The cells a side of the cavity with nearest to `growth` times the velocities of one with `cells`."""
    return round(((2 * cells - 1) * growth ** (1 / dimension) + 1) / 2)


@contextmanager
def generated(
    launcher: Sequence[str], ranks: int, arguments: Sequence[str], folder: Path, time_limit: float
) -> Iterator[Path]:
    """The file that `parqb generate` writes with these arguments, for the length of the block."""
    with TemporaryDirectory(prefix=".system-", dir=folder.resolve()) as scratch:
        system = Path(scratch, "system.h5")
        command = _command(launcher, ranks, "generate", *arguments, f"--output={system}")
        _launch(command, ranks, system, run_files(folder, ranks)[1], time_limit)
        yield system


def launch_reduction(
    launcher: Sequence[str], ranks: int, arguments: Sequence[str], folder: Path, time_limit: float
) -> Path:
    """Run `parqb reduce` with these arguments, and return its report."""
    kept, log = run_files(folder, ranks)
    # Inside the folder, because other nodes cannot see this one's temporary files.
    with TemporaryDirectory(prefix=".run-", dir=folder.resolve()) as scratch:
        report = Path(scratch, "report.json")
        files = f"--output={scratch}/rom.h5", f"--report={report}"
        _launch(_command(launcher, ranks, "reduce", *arguments, *files), ranks, report, log, time_limit)
        text = report.read_text()
    if (started := json.loads(text)["ranks"]) != ranks:
        raise InputError(
            f"the launcher was asked for {ranks} rank(s), but started {started}. Check --launcher"
        )
    with atomic_write(kept) as temporary:
        temporary.write_text(text)
    return kept
