"""Checks that the ranks of one job were given the same flags and the same rows."""

from argparse import Namespace
from typing import Any

import numpy as np

from drotorch.common.ranks import Ranks
from drotorch.tabular.inputs import Inputs
from drotorch.tabular.parts import is_folder

# These change only what rank 0 writes.
OWN_FLAGS = ("out", "json", "traceback", "overwrite")
# Each machine may keep the files elsewhere.
PATH_FLAGS = ("data", "test", "validate")


def check_same_flags(flags: Namespace, ranks: Ranks) -> None:
    own = {name: value for name, value in vars(flags).items() if name not in OWN_FLAGS}
    for name in PATH_FLAGS:
        own[name] = own[name] and ("a folder" if is_folder(own[name]) else "a file")
    first, *others = ranks.gather(own)
    for rank, other in enumerate(others, 1):
        if differing := [name for name in first if first[name] != other[name]]:
            name = differing[0]
            flag = "DATA" if name == "data" else f"--{name.replace('_', '-')}"
            raise ValueError(
                f"the ranks differ in {flag}: rank 0 has {first[name]}, and rank {rank} has {other[name]}"
            )


def check_same_inputs(inputs: Inputs, ranks: Ranks) -> None:
    """Each rank reads a single file, and --validate, for itself, and may find another copy."""
    if ranks.size == 1:
        return
    preparation = inputs.preparation
    names = {"features": preparation.feature_names, "targets": preparation.target}
    numbers = {"training rows": _summary(inputs.sample), "rows of --validate": _summary(inputs.validation)}
    numbers["scaling of the features"] = np.concatenate([preparation.center, preparation.scale])
    numbers["held-out rows"] = _summary(inputs.test)
    (first_names, first_numbers), *others = ranks.gather((names, numbers))
    for rank, (names, numbers) in enumerate(others, 1):
        differing = [what for what in names if names[what] != first_names[what]]
        differing += [what for what in numbers if not _close(numbers[what], first_numbers[what])]
        if differing:
            raise ValueError(f"ranks 0 and {rank} differ in their {differing[0]}: give all the same files")


def _summary(rows: Any) -> np.ndarray:
    """Random sums, which also change with the rows' order."""
    if rows is None:
        return np.zeros(0)
    weights = np.random.default_rng(0).normal(size=rows.X.shape[0])
    return np.append(rows.X.T @ weights, [len(weights), 0 if rows.y is None else weights @ rows.y])


def _close(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-7, atol=1e-7)
