"""Keeps the module names of earlier releases importable, as programs and pickles refer to them."""

import importlib
import importlib.util
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

# An entry for a package also covers the modules in it. The longest match counts.
MOVED = {
    "drotorch.certification": "drotorch.evaluation.certification",
    "drotorch.halpern.iteration": "drotorch.halpern",
    "drotorch.halpern.tolerances": "drotorch.halpern",
    "drotorch.inclusion": "drotorch.optim.inclusion",
    "drotorch.linear.accuracy": "drotorch.linear.classifier",
    "drotorch.linear.interior": "drotorch.linear.solver",
    "drotorch.linear.primal_dual": "drotorch.linear.solver.primal_dual",
    "drotorch.networks": "drotorch.evaluation.networks",
    "drotorch.networks.orthogonal": "drotorch.evaluation.networks",
    "drotorch.page.estimator": "drotorch.page",
    "drotorch.page.schedules": "drotorch.page",
    "drotorch.projections.cones": "drotorch.projections.elementary",
    "drotorch.projections.simplex": "drotorch.projections.elementary",
    "drotorch.reweighted": "drotorch.objectives.reweighted",
    "drotorch.reweighting.divergences": "drotorch.reweighting.risks",
    "drotorch.reweighting.spectral": "drotorch.reweighting.risks",
    "drotorch.reweighting.worst_group": "drotorch.reweighting.risks",
    "drotorch.saved": "drotorch.tabular.models",
    "drotorch.tables": "drotorch.tabular",
    "drotorch.wasserstein": "drotorch.objectives.wasserstein",
}
# These kept their names and became single modules. Python looks for submodules only where there is a path.
FORMER_PACKAGES = ("drotorch.halpern", "drotorch.page")


def _current_name(name: str) -> str | None:
    old = max((old for old in MOVED if f"{name}.".startswith(f"{old}.")), key=len, default=None)
    return None if old is None else MOVED[old] + name.removeprefix(old)


class MovedModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if _current_name(name) is not None:
            return importlib.util.spec_from_loader(name, self)
        if name in FORMER_PACKAGES and (spec := PathFinder.find_spec(name, path)):
            spec.submodule_search_locations = []
            return spec
        return None

    def exec_module(self, module: ModuleType) -> None:
        current = importlib.import_module(_current_name(module.__name__) or "")
        if hasattr(current, "__path__") or not any(old.startswith(f"{module.__name__}.") for old in MOVED):
            sys.modules[module.__name__] = current
        else:
            # A package that became one module of another name, and needs a path too.
            vars(module).update(__path__=[], __getattr__=lambda name: getattr(current, name))
