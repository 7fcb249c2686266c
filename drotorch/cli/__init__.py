"""The `drotorch` command. Its flags are public; its modules are not."""

from drotorch.cli.entry import main

__all__ = ["main"]
