"""Comparing settings: over ranks, which could wait for each other, and with those of a checkpoint."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import is_dataclass
from enum import Enum
from functools import partial
from numbers import Real
from types import FunctionType
from typing import Any

import numpy as np
from torch import Tensor, nn

from drotorch.common.ranks import Ranks
from drotorch.common.torch_internals import _Loss

# Objects may refer to each other in a cycle.
DEEPEST = 6
# These attributes record what a module has done, which differs among ranks.
STATE_ATTRIBUTES = ("training", "report", "total_iterations")
NUMERIC = (Real, Tensor, np.ndarray, _Loss)
PLAIN = (str, Real, Enum, np.bool_, np.ndarray, Tensor, Mapping, list, tuple, range, set, frozenset)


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


def settings_in(value: Any, path: str, depth: int = DEEPEST) -> Iterator[tuple[str, Any]]:
    """The numbers, names and arrays that a callable was built from, each with its place. Code is left out."""
    listed = isinstance(value, list | tuple) and not all(isinstance(item, Real) for item in value)
    if listed or (isinstance(value, Mapping) and any(isinstance(key, str) for key in value)):
        parts: dict[Any, Any] = dict(value if isinstance(value, Mapping) else enumerate(value))
    elif value is None or isinstance(value, PLAIN):
        yield path, value.name if isinstance(value, Enum) else value
        return
    elif callable(value) or is_dataclass(value):
        yield path, getattr(value, "__name__", type(value).__name__)
        parts = {} if isinstance(value, type) else _contents(value)
        if isinstance(value, FunctionType):
            del parts["constants"]
            # Ranks may differ in these, as in a function that logs, but a run and its sequel do not.
            parts |= _closure(value, (str, tuple, list, Enum, FunctionType, partial))
    else:
        return  # A logger or a dataset differs between processes, and is no setting.
    for name, part in parts.items() if depth else ():
        yield from settings_in(part, f"{path}.{name}", depth - 1)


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
    return _described_by_parts(value, depth) if depth else type(value).__name__


def _described_by_parts(value: Any, depth: int) -> Any:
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
        defaults = {"defaults": value.__defaults__, "keywords": value.__kwdefaults__}
        return {"constants": value.__code__.co_consts, **defaults, **_closure(value, NUMERIC)}
    attributes = getattr(value, "__dict__", {})
    public = {name: item for name, item in attributes.items() if not name.startswith("_")}
    if isinstance(value, nn.Module):
        public = {name: item for name, item in public.items() if name not in STATE_ATTRIBUTES}
        public.update(value.named_buffers(recurse=False))
        public.update(value.named_children())
    return public


def _closure(function: FunctionType, kinds: tuple[type, ...]) -> dict[str, Any]:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The variable has no value yet.
            if isinstance(cell.cell_contents, kinds):
                found[f"closure.{name}"] = cell.cell_contents
    return found
