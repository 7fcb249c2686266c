"""Runs a command, and turns whatever goes wrong into one line and an exit status."""

import gc
import importlib
import os
import sys
from collections.abc import Sequence
from types import ModuleType

from drotorch.cli.arguments import build_parser

INTERRUPTED = 130
EXPLAINED = (ValueError, TypeError, ImportError, MemoryError, FloatingPointError, FileExistsError)


def main(argv: Sequence[str] | None = None) -> int:
    flags = build_parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        _imported(f"drotorch.cli.{flags.command}").run(flags)
    except KeyboardInterrupt:
        print("drotorch: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        # The reader, such as head, has had enough. Python's last flush must not complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if flags.traceback:
            raise
        print(f"drotorch: error: {' '.join(_described(error).split())}", file=sys.stderr)
        return 1
    return 0


def _imported(name: str) -> ModuleType:
    """Imported late, so that --help does not wait for pandas and scikit-learn."""
    if "sklearn" in sys.modules or not gc.isenabled():
        return importlib.import_module(name)
    # The libraries' objects live to the end, and scanning them for garbage again and again takes a second.
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()


def _described(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, EXPLAINED) and str(error):
        return str(error)
    return f"{type(error).__name__}: {error} (--traceback shows where)"
