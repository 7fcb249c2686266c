"""Train a Wasserstein-robust model. This is `drotorch train`; see --help."""

import sys

from drotorch.cli import main

if __name__ == "__main__":
    raise SystemExit(main(["train", *sys.argv[1:]]))
