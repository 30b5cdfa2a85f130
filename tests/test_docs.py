"""The manual's examples run, and it names every flag."""

import re
import shlex
import shutil

import pytest
import typer

import parqb
from parqb.cli.main import app
from tests.support.launch import ROOT, run_parqb

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture(scope="module")
def example_files(tmp_path_factory, comm):
    folder = tmp_path_factory.mktemp("examples")
    with parqb.cavity(2, 6, 100.0, comm=comm) as system:
        parqb.save_system(system, folder / "cavity.h5")
        parqb.reduce(system, 8, tol=1e-2).rom.save(folder / "rom.h5")
    return folder


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples_run(page, example_files, tmp_path, monkeypatch):
    code = "\n".join(blocks(page, "python"))
    for optional in ("pymor", "dolfinx"):
        if optional in code:
            pytest.importorskip(optional)
    monkeypatch.chdir(shutil.copytree(example_files, tmp_path / "work"))
    exec(compile(code, page.name, "exec"), {})


@pytest.mark.slow
def test_the_command_examples_run(tmp_path):
    lines = (
        "".join(blocks(ROOT / "docs" / "reference" / "commands.md", "sh")).replace("\\\n", " ").splitlines()
    )
    assert len(lines) > 5
    for line in lines:
        launcher, arguments = line.split("parqb ", 1)
        run_parqb(*shlex.split(arguments), ranks=2 if launcher else 1, cwd=tmp_path)


def test_every_flag_is_in_the_manual():
    manual = "".join(page.read_text() for page in PAGES)
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in command.params:
            spellings = [word for word in parameter.opts + parameter.secondary_opts if word.startswith("-")]
            assert not spellings or any(word in manual for word in spellings), (name, spellings)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
