"""Imports point one way between the packages, and form no circle at any depth."""

import ast
from pathlib import Path

import networkx as nx
import pytest

import qtnvi

ROOT = Path(qtnvi.__file__).parent
LAYERS = ["imports", "arrays", "kernels", "deadline"]
LAYERS += ["errors", "failures", "reading", "display", "resources", "records", "kinds", "variables"]
LAYERS += ["basis", "coordinates", "numerics", "network"]
LAYERS += [
    "ansatz",
    "targets",
    "density",
    "correction",
    "grids",
    "approximation",
    "summing",
    "explore",
    "optimize",
    "routes",
    "checks",
    "fitting",
]
LAYERS += ["queries", "plotting", "facade", "interop", "bench", "cli", "__main__"]


@pytest.fixture(scope="module")
def imports():
    """Every import between modules, also inside a function or under TYPE_CHECKING. The lazy top level is left out."""
    files = {file.relative_to(ROOT).with_suffix("").parts: file for file in ROOT.rglob("*.py")}
    del files["__init__",]
    graph = nx.DiGraph()
    for own, file in files.items():
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            names = []
            if isinstance(node, ast.Import):
                names = [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{file} has a relative import"
                names = [f"{node.module}.{alias.name}" for alias in node.names]
            for top, *parts in (name.split(".") for name in names):
                options = (*parts,), (*parts, "__init__"), (*parts[:-1],), (*parts[:-1], "__init__")
                found = next((option for option in options if option in files), None)
                if top == "qtnvi" and found is not None:
                    graph.add_edge(own, found)
    assert len(graph) > 100
    return graph


def test_packages_import_only_from_those_below(imports):
    assert [(a, b) for a, b in imports.edges if LAYERS.index(b[0]) > LAYERS.index(a[0])] == []


@pytest.mark.parametrize("depth", [1, 2, 3, 4])
def test_there_is_no_circle(imports, depth):
    graph = nx.DiGraph((a[:depth], b[:depth]) for a, b in imports.edges if a[:depth] != b[:depth])
    assert next(nx.simple_cycles(graph), None) is None
