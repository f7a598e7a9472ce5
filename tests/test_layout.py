"""The habits that keep the source readable, where a program can check them."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for path in (ROOT / "atlas").rglob("*.py")
}
CLASSES = [
    (name, node)
    for name, tree in MODULES.items()
    for node in ast.walk(tree)
    if isinstance(node, ast.ClassDef)
]


def test_a_class_name_occurs_once():
    homes = defaultdict(set)
    for module, node in CLASSES:
        homes[node.name.lstrip("_")].add(module)
    # Both of these are public.
    assert {name: found for name, found in homes.items() if len(found) > 1} == {
        "Store": {"atlas.aio", "atlas.client.store"}
    }


def test_modules_and_large_classes_say_what_they_are_for():
    assert [name for name, tree in MODULES.items() if not ast.get_docstring(tree)] == ["atlas.__main__"]
    large = [(module, node) for module, node in CLASSES if node.end_lineno - node.lineno >= 25]
    assert [f"{module}.{node.name}" for module, node in large if not ast.get_docstring(node)] == []


def test_no_imports_go_round_in_a_circle():
    """Imports that only the type checker follows count too."""

    def imported(tree):
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module in MODULES:
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                yield from (name if name in MODULES else node.module for name in names)

    order = TopologicalSorter(
        {name: set(imported(tree)) - {name} for name, tree in MODULES.items()}
    ).static_order()
    assert set(order) == set(MODULES)
