"""`python -m drotorch`, which is also how torchrun starts the command."""

from drotorch.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
