"""What is public: the names that `docs/api.md` lists, and the members of each class that it shows."""

import inspect
import re
from importlib import import_module
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parents[2] / "docs"
MODULES = [
    "drotorch",
    "drotorch.linear",
    "drotorch.reweighting",
    "drotorch.projections",
    "drotorch.halpern",
    "drotorch.page",
    "drotorch.integrations.boosting",
]
# In api.md, a heading names a module, and each item below it one of the module's names.
ENTRY = re.compile(r"^(?:## (?P<module>drotorch\S*)|- `(?P<name>\w+)`)$", re.M)


def exported() -> dict[str, Any]:
    """Each public class and function, by its full name. One that two modules export has the first's name."""
    found: dict[str, Any] = {}
    for module in map(import_module, MODULES):
        for name in module.__all__:
            item = getattr(module, name)
            if not inspect.ismodule(item) and item not in found.values():
                found[f"{module.__name__}.{name}"] = item
    return found


def listed() -> list[str]:
    """The full names in api.md, in its order."""
    names, module = [], ""
    for entry in ENTRY.finditer((DOCS / "api.md").read_text("utf-8")):
        module = entry["module"] or module
        if entry["name"]:
            names.append(f"{module}.{entry['name']}")
    return names


def internal_members() -> set[str]:
    """The names in architecture.md's table of members that look public and are not."""
    section = (
        (DOCS / "architecture.md").read_text("utf-8").split("## Internal interfaces")[1].split("\n## ")[0]
    )
    # What follows a colon is an explanation.
    cells = [line.split("|")[2].split(":")[0] for line in section.splitlines() if line.startswith("|")]
    return set(re.findall(r"`(\w+)", "".join(cells)))


def members(cls: type) -> dict[str, Any]:
    """The methods and properties that the reference shows under a class.

    These include what it inherits from private classes. A member that a public class or another library's
    class documents is left to that class, unless this one gives it a docstring of its own. Torch's `forward`
    says nothing of ours.
    """
    public, internal = list(exported().values()), internal_members()
    elsewhere = [base for base in cls.__mro__[1:] if base in public or "drotorch" not in base.__module__]
    own = [base for base in cls.__mro__ if not any(base in other.__mro__ for other in elsewhere)]
    found = {}
    for name in dict.fromkeys(name for base in own for name in vars(base)):
        item = inspect.getattr_static(cls, name)
        if (name.startswith("_") and name != "__call__") or name in internal:
            continue
        if not (inspect.isroutine(item) or isinstance(item, property)) or name.endswith("_request"):
            continue  # Constants, and the methods that scikit-learn generates for metadata routing.
        documented = any(hasattr(base, name) for base in elsewhere if name != "forward" or base in public)
        if item.__doc__ or not documented:
            found[name] = getattr(cls, name)
    return found
