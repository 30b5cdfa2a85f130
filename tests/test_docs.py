"""The manual's examples run, its links lead somewhere, and it names every flag and public name."""

import re
import shlex

import pytest
import typer

import parqb
from parqb.cli.main import app
from tests.support.examples import PAGES, blocks, python_example, run_example
from tests.support.launch import ROOT, run_parqb

SLOW_PAGES = (
    "reynolds.md",
    "training.md",
    "getting-started.md",
)


def pages_with_python():
    for page in PAGES:
        if python_example(page):
            yield pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW_PAGES))


@pytest.mark.parametrize("page", list(pages_with_python()))
def test_python_examples_run(page, tmp_path):
    run_example(python_example(page), page.name, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("page", ["getting-started.md", "reference/commands.md"])
def test_the_command_examples_run(page, tmp_path):
    lines = "".join(blocks(ROOT / "docs" / page, "sh")).replace("\\\n", " ").splitlines()
    assert len(lines) > 4
    for line in lines:
        launcher, arguments = line.split("parqb ", 1)
        run_parqb(*shlex.split(arguments), ranks=2 if launcher else 1, cwd=tmp_path)


def test_every_flag_is_in_the_manual():
    words = set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", "\n".join(page.read_text() for page in PAGES)))
    missing = []
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in command.params:
            spellings = {word for word in parameter.opts + parameter.secondary_opts if word.startswith("-")}
            if spellings and not spellings & words:
                missing.append((name, spellings))
    assert not missing


def test_every_public_name_is_in_the_python_reference():
    named = re.findall(r"`(?:parqb\.)?(\w+)", (ROOT / "docs" / "reference" / "python.md").read_text())
    assert not set(parqb.__all__) - set(named)


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    """GitHub's: a heading in lower case, without its punctuation, and with hyphens for its spaces."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.strip().lower()).replace(" ", "-") for heading in headings}


def links(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        yield (page.parent / path).resolve() if path else page, anchor


def test_links_lead_to_a_file_and_to_one_of_its_headings():
    broken = [
        f"{page.name}: {target.name}#{anchor}"
        for page in PAGES
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert not broken, "\n".join(broken)
