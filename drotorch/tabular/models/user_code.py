"""MODULE:FUNCTION on the command line."""

import importlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any


def imported(reference: str) -> Callable[..., Any]:
    """MODULE is importable from the current folder, or is the path of a .py file."""
    module_name, _, name = reference.rpartition(":")
    if not module_name or not name:
        raise ValueError(f"{reference!r} is not of the form MODULE:FUNCTION")
    folder = os.getcwd()
    if module_name.endswith(".py"):
        folder, module_name = str(Path(module_name).resolve().parent), Path(module_name).stem
    if folder not in sys.path:
        sys.path.insert(0, folder)
    try:
        module = importlib.import_module(module_name)
    except ImportError as error:
        raise ImportError(f"cannot import {reference}: {error}") from error
    if not callable(function := getattr(module, name, None)):
        raise ValueError(f"the module {module_name} has no function {name!r}")
    return function
