"""Comparing settings over ranks, which would otherwise solve different problems or wait for each other."""

import hashlib
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Real
from types import FunctionType
from typing import Any

import numpy as np
from torch import Tensor, nn

from drotorch.common.ranks import Ranks

# Objects may refer to each other in a cycle.
DEEPEST = 6
# These attributes record what a module has done, which differs among ranks.
STATE_ATTRIBUTES = ("training", "report", "total_iterations")


def refuse_differing(ranks: Ranks, settings: Mapping[str, Any]) -> None:
    """All ranks must call this. They all raise if a setting differs."""
    if ranks.size > 1:
        with ranks.agreeing():
            own = digests(settings)
        refuse_unequal(ranks.gather(own))


def digests(settings: Mapping[str, Any]) -> dict[str, str]:
    return {name: _hashed(repr(_described(value, DEEPEST)).encode()) for name, value in settings.items()}


def refuse_unequal(parts: Sequence[Mapping[str, str]]) -> None:
    """`parts` are each rank's `digests`."""
    for rank, other in enumerate(parts):
        for name in {**parts[0], **other}:
            if parts[0].get(name) != other.get(name):
                raise ValueError(f"the ranks differ in their {name}: rank {rank}'s is not rank 0's")


def _hashed(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _described(value: Any, depth: int) -> Any:
    """Plain values that depend on no address, device or order of keys."""
    if value is None or isinstance(value, str):
        return value and str(value)
    if isinstance(value, Real | np.bool_):
        return float(value) + 0.0
    if isinstance(value, nn.Parameter):
        return "parameter"  # Ranks take these from rank 0.
    if isinstance(value, Tensor):
        return (
            "meta" if value.is_meta else _described(value.detach().cpu().to_dense().double().numpy(), depth)
        )
    if isinstance(value, np.ndarray) and value.ndim and value.dtype.kind in "biuf":
        return value.shape, _hashed((value.astype(np.float64) + 0.0).tobytes())
    if isinstance(value, np.ndarray):
        return _described(value.tolist(), depth)
    if depth == 0:
        return type(value).__name__
    if isinstance(value, Mapping) or hasattr(value, "iloc"):
        return sorted(repr(_described(pair, depth)) for pair in value.items())
    if isinstance(value, set | frozenset):
        return sorted(repr(_described(item, depth - 1)) for item in value)
    if isinstance(value, list | tuple | range):
        if all(isinstance(item, Real) for item in value):
            return _described(np.array(value, np.float64), depth)
        return [_described(item, depth - 1) for item in value]
    return getattr(value, "__qualname__", type(value).__name__), _described(_contents(value), depth - 1)


def _contents(value: Any) -> dict[str, Any]:
    """What an object or a function was built from."""
    if isinstance(value, partial):
        return {"function": value.func, "arguments": value.args, **value.keywords}
    if isinstance(value, FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        numbers = [cell for cell in cells if isinstance(cell, Real | Tensor | np.ndarray)]
        return {"constants": value.__code__.co_consts, "defaults": value.__defaults__, "closure": numbers}
    attributes = getattr(value, "__dict__", {})
    public = {name: item for name, item in attributes.items() if not name.startswith("_")}
    if isinstance(value, nn.Module):
        public = {name: item for name, item in public.items() if name not in STATE_ATTRIBUTES}
        public.update(value.named_buffers(recurse=False))
        public.update(value.named_children())
    return public
