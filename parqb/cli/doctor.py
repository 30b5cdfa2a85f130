"""`parqb doctor`."""

import shutil
from importlib import import_module

from parqb.cli.console import parallel_world, say, warn
from parqb.launcher import launch


def _version_of(module: str) -> str:
    try:
        return str(getattr(import_module(module), "__version__", "present"))
    except ImportError:
        return "missing"


def doctor() -> None:
    """Report the MPI and PETSc in use. Run it under your launcher to check that they belong together."""
    with parallel_world() as world:
        from parqb.api.result import versions
        from parqb.parallel.machine import resources
        from parqb.solvers.direct import available

        share = resources(world)
        facts = versions() | {name: _version_of(name) for name in ("slepc4py", "mpi4py", "h5py")}
        facts |= {
            "direct solver": "MUMPS" if available() else "missing",
            "ranks": str(world.size),
            "started by": launch().launcher or "no launcher",
            "mpiexec on the PATH": shutil.which("mpiexec") or "missing",
            "cores a rank": f"{share.cores_per_rank:g}",
            "memory a rank": f"{share.bytes_per_rank / 2**30:.1f} GiB",
        }
    for name, value in facts.items():
        say(f"{name.replace('_', ' '):<20} {value}")
    if not available():
        warn("this PETSc has no MUMPS, so only --solver fieldsplit works")
    if facts["slepc4py"] == "missing":
        warn("without slepc4py there are no eigenvalues: reduce needs --no-stability-check")
    if share.cores_per_rank < 1:
        warn("there are more ranks than cores, which is correct but slow")
    if world.size == 1:
        say("To check a launcher, run: mpiexec -n 2 parqb doctor")
