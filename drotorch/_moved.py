"""Keeps the module names of earlier releases importable, as programs and pickles refer to them."""

import importlib
import importlib.util
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# An entry for a package also covers the modules in it. The longest match counts.
MOVED = {
    "drotorch.certification": "drotorch.evaluation.certification",
    "drotorch.inclusion": "drotorch.optim.inclusion",
    "drotorch.networks": "drotorch.evaluation.networks",
    "drotorch.networks.orthogonal": "drotorch.evaluation.networks",
    "drotorch.projections.cones": "drotorch.projections.elementary",
    "drotorch.reweighted": "drotorch.objectives.reweighted",
    "drotorch.saved": "drotorch.tabular.models",
    "drotorch.tables": "drotorch.tabular",
    "drotorch.wasserstein": "drotorch.objectives.wasserstein",
}


def _current_name(name: str) -> str | None:
    old = max((old for old in MOVED if f"{name}.".startswith(f"{old}.")), key=len, default=None)
    return None if old is None else MOVED[old] + name.removeprefix(old)


class MovedModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return None if _current_name(name) is None else importlib.util.spec_from_loader(name, self)

    def exec_module(self, module: ModuleType) -> None:
        current = importlib.import_module(_current_name(module.__name__) or "")
        if hasattr(current, "__path__") or not any(old.startswith(f"{module.__name__}.") for old in MOVED):
            sys.modules[module.__name__] = current
        else:
            # A package that became one module. Python looks for submodules only where there is a path.
            vars(module).update(__path__=[], __getattr__=lambda name: getattr(current, name))
