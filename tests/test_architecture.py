"""Imports point one way, and nothing becomes public by accident."""

import ast
import importlib
import re

import pytest

from tests.support.paths import ROOT
from tests.test_manual import PUBLIC

# A package may import only those of earlier layers.
LAYERS = [
    {"common"},
    {"halpern", "page", "reweighting"},
    {"projections"},
    {"optim"},
    {"objectives"},
    {"evaluation"},
    {"linear"},
    {"training"},
    {"tabular"},
    {"cli"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("drotorch/*/__init__.py")), ids=lambda path: path.parent.name
)
def test_imports_point_one_way(path):
    nodes = (
        node for file in path.parent.rglob("*.py") for node in ast.walk(ast.parse(file.read_text("utf-8")))
    )
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    used = {module.split(".")[1] for module in modules if module.startswith("drotorch.")} - {path.parent.name}
    assert not [name for name in used if DEPTH[name] >= DEPTH[path.parent.name]]


def test_each_method_of_a_public_class_is_declared_public_or_internal():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md"))
    named = {word for code in re.findall(r"`([^`\n]+)`", pages) for word in re.findall(r"\w+", code)}
    modules = map(importlib.import_module, PUBLIC)
    classes = [
        item
        for module in modules
        for name in module.__all__
        if isinstance(item := getattr(module, name), type)
    ]
    undeclared = set()
    for public in classes:
        foreign = {
            name for base in public.__mro__ if "drotorch" not in base.__module__ for name in vars(base)
        }
        for base in public.__mro__:
            members = (
                name for name, item in vars(base).items() if callable(item) or isinstance(item, property)
            )
            undeclared |= {name for name in members if not name.startswith("_")} - foreign - named
    assert not undeclared
