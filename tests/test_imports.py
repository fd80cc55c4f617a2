"""No import runs in a circle, also counting those inside functions and for type checkers."""

import graphlib
from collections import defaultdict

import grimp
import pytest


def circle(graph, depth=None):
    """Find a circle among modules, or among the folders that their first `depth` names give."""
    imports_of = defaultdict(set)
    for module in graph.modules:
        for imported in graph.find_modules_directly_imported_by(module):
            importer_name, imported_name = (
                ".".join(name.split(".")[:depth]) for name in (module, imported)
            )
            if importer_name != imported_name:
                imports_of[importer_name].add(imported_name)
    try:
        graphlib.TopologicalSorter(imports_of).prepare()
    except graphlib.CycleError as error:
        return error.args[1][::-1]
    return []


@pytest.mark.parametrize("depth", [2, 3, None], ids=["subjects", "subfolders", "modules"])
def test_no_import_runs_in_a_circle(depth):
    graph = grimp.build_graph("xvario", cache_dir=None)
    assert " -> ".join(circle(graph, depth)) == ""


@pytest.mark.parametrize(
    "closing_import",
    [
        "def draw():\n    from looped import upper",
        "from typing import TYPE_CHECKING\nif TYPE_CHECKING:\n    from looped.upper import Thing",
        "import looped",
    ],
    ids=["in a function", "for type checkers", "through the package"],
)
def test_a_hidden_circle_is_found(tmp_path, monkeypatch, closing_import):
    package = tmp_path / "looped"
    package.mkdir()
    (package / "__init__.py").write_text("from looped import upper")
    (package / "upper.py").write_text("from looped import lower")
    (package / "lower.py").write_text(closing_import)
    monkeypatch.syspath_prepend(tmp_path)
    assert "looped.lower" in circle(grimp.build_graph("looped", cache_dir=None))
