"""The global generators that a dataset's transforms may draw from: Python's, NumPy's and torch's."""

import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from drotorch.common.tensors import RandomState
from drotorch.common.torch_internals import pytree


def seed_all(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed % 2**32)
    torch.default_generator.manual_seed(seed)


def library_states() -> dict[str, Any]:
    """Those of Python and NumPy, as plain values."""
    of_numpy = pytree.tree_map_only(np.ndarray, np.ndarray.tolist, np.random.get_state(legacy=False))
    return {"python": random.getstate(), "numpy": of_numpy}


def set_library_states(states: dict[str, Any]) -> None:
    random.setstate(states["python"])
    np.random.set_state(states["numpy"])


@contextmanager
def random_state_kept(devices: Iterable[torch.device] = ()) -> Iterator[None]:
    of_torch, others = RandomState(devices), library_states()
    try:
        yield
    finally:
        of_torch.restore()
        set_library_states(others)
