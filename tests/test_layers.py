"""Imports point down the list of packages."""

import ast

from tests.support.launch import ROOT

LAYERS = """
    cli scaling pipeline training flows interop io analysis reduction preparation solvers system parallel
    rom signals
"""
# A reduced model offers its pyMOR export as a method, and imports it only then.
EXCEPTIONS = {("rom", "interop")}


def test_no_package_imports_one_above_it():
    layers = LAYERS.split()
    upward = set()
    for path in (ROOT / "parqb").glob("*/**/*.py"):
        own = path.relative_to(ROOT / "parqb").parts[0]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("parqb."):
                other = node.module.split(".")[1]
                if other in layers[: layers.index(own)]:
                    upward.add((own, other))
    assert upward == EXCEPTIONS
