"""Imports point one way, and importing the package stays light."""

import ast
import subprocess
import sys

import pytest

import drotorch
from tests.support.paths import ROOT

# A package or a single module may import only those of earlier layers.
LAYERS = [
    {"common"},
    {"halpern", "page", "orthogonal"},
    {"reweighting", "projections"},
    {"optim", "bound_propagation"},
    {"objectives"},
    {"evaluation"},
    {"linear"},
    {"training"},
    {"integrations"},
    {"tabular"},
    {"cli"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}
FILES = sorted((ROOT / "drotorch").rglob("*.py"))


def part_of(file):
    return file.relative_to(ROOT / "drotorch").parts[0].removesuffix(".py")


def nodes_of(files):
    return (node for file in files for node in ast.walk(ast.parse(file.read_text("utf-8"))))


def imported_by(node):
    if isinstance(node, ast.ImportFrom):
        assert not node.level, "imports are absolute"
        return [f"{node.module}.{alias.name}" for alias in node.names]
    return [alias.name for alias in node.names] if isinstance(node, ast.Import) else []


@pytest.mark.parametrize("part", sorted({part_of(file) for file in FILES if part_of(file)[0] != "_"}))
def test_imports_point_one_way(part):
    nodes = nodes_of(file for file in FILES if part_of(file) == part)
    names = {name for node in nodes for name in imported_by(node) if name.startswith("drotorch.")}
    used = {name.split(".")[1] for name in names} - {part, "__version__"}
    assert not [name for name in used if DEPTH[name] >= DEPTH[part]]


@pytest.mark.slow
def test_the_public_names_load_no_heavy_library():
    # `load` and `SavedModel` work on DataFrames, and what they load may be a scikit-learn estimator.
    names = ", ".join(sorted(set(drotorch.__all__) - {"load", "SavedModel"}))
    heavy = {"sklearn", "pandas", "tensorboard", "transformers"}
    code = f"import sys; from drotorch import {names}; print(sorted({heavy} & set(sys.modules)))"
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "[]"
