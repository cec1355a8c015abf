"""Imports go one way, lazy ones included. docs/architecture.md gives the order."""

import ast
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "rcl_torch"
ORDER = [
    *("errors", "text", "files", "tensors", "linalg"),
    *("tables", "inputs", "data", "estimators", "models", "checks", "report", "study"),
    *("experiments", "commands", "cli", "__main__"),
]


def imports(source):
    """The package's modules that a source names in any import statement."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def graph_of(sources):
    return {name: set(imports(source)) & sources.keys() for name, source in sources.items()}


def upward(graph):
    def rank(module):
        return ORDER.index(module.split(".")[1])

    return [(a, b) for a, used in graph.items() for b in used if rank(b) > rank(a)]


def folders(graph):
    """Imports between the folders of one package, such as models.training → models.networks."""
    found = {}
    for module, used in graph.items():
        inner = {tuple(name.split(".")[1:3]) for name in used if name.count(".") > 2}
        if module.count(".") > 2:
            own = tuple(module.split(".")[1:3])
            found.setdefault(own, set()).update(inner - {own})
    return found


GRAPH = graph_of(
    {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path.read_text("utf-8")
        for path in PACKAGE.rglob("*.py")
        if path.name != "__init__.py"
    }
)


def test_a_package_imports_only_from_those_before_it():
    assert len(GRAPH) > 50 and upward(GRAPH) == []


def test_no_modules_or_folders_import_each_other_in_a_circle():
    assert len(list(TopologicalSorter(GRAPH).static_order())) == len(GRAPH)
    assert ("models", "networks") in TopologicalSorter(folders(GRAPH)).static_order()


def test_no_two_classes_share_a_name():
    sources = (ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py"))
    classes = [node for source in sources for node in source.body if isinstance(node, ast.ClassDef)]
    names = Counter(node.name.lstrip("_") for node in classes)
    assert len(names) > 100 and [name for name, count in names.items() if count > 1] == []


def test_at_most_eight_modules_lie_loose():
    assert len(list(PACKAGE.glob("*.py"))) <= 8


def test_a_lazy_import_upward_is_noticed():
    low, high = "rcl_torch.tables.a", "rcl_torch.study.b"
    graph = graph_of({low: "def f():\n from rcl_torch.study import b", high: f"import {low}"})
    assert upward(graph) == [(low, high)]
    with pytest.raises(CycleError):
        TopologicalSorter(graph).prepare()
