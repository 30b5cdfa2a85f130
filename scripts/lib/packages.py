"""Answers scripts/lib/active.sh's questions about the Python that runs this file."""

import importlib.metadata
import importlib.util
import re
import sys
import tomllib
from pathlib import Path

NAME = re.compile(r"[A-Za-z0-9]+([-_.][A-Za-z0-9]+)*")
VERSION = re.compile(r"\d+(\.\d+)*((a|b|rc)\d+)?(\.post\d+)?(\.dev\d+)?(\+[a-z0-9.]+)?")


def is_present(name: str) -> bool:
    """By its module too, since system packages do not always keep the name that pip knows."""
    return bool(importlib.util.find_spec(name) or list(importlib.metadata.distributions(name=name)))


def missing(purpose: str) -> list[str]:
    """The requirements to "run" or to "test" parqb that are not installed in any version."""
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))["project"]
    needed = project["dependencies"] + (project["optional-dependencies"]["test"] if purpose == "test" else [])
    return [line.replace(" ", "") for line in needed if not is_present(re.split(r"[^\w-]", line)[0])]


def installed() -> list[str]:
    """Constraints that hold each package at the version that Python imports."""
    versions: dict[str, str] = {}
    for distribution in importlib.metadata.distributions():
        name, version = distribution.metadata.get("Name", ""), distribution.metadata.get("Version", "")
        if NAME.fullmatch(name) and VERSION.fullmatch(version):
            versions.setdefault(re.sub(r"[-_.]", "-", name).lower(), version)
    return [f"{name}=={version}" for name, version in versions.items()]


def spare_pip() -> list[str]:
    """The pip that Python carries for new environments, which runs straight from its wheel."""
    package = importlib.util.find_spec("ensurepip")
    wheels = sorted(Path(package.origin).parent.glob("_bundled/pip-*.whl")) if package else []
    if not wheels:
        sys.exit(1)
    return [str(wheels[-1] / "pip")]


if __name__ == "__main__":
    question = {"missing": missing, "installed": installed, "spare-pip": spare_pip}[sys.argv[1]]
    print(*question(*sys.argv[2:]), sep="\n")
