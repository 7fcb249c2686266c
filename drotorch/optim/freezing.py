"""A group's state when some of its parameters are frozen or unfrozen. The others keep theirs."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

# These describe the group as one vector, which has become another.
POINTS = ("anchor", "point", "field", "safe_point", "start", "drift", "quasi_newton")
# These have an entry for each trainable parameter, in the order that `frozen_moments` keeps them.
MOMENTS = ("means", "squares", "counts")


def refitted(state: dict[str, Any], params: Sequence[Tensor], trainable: list[bool]) -> dict[str, Any]:
    if "trainable" not in state:
        return {"trainable": trainable}
    before, now = ([at for at, kept in enumerate(mask) if kept] for mask in (state["trainable"], trainable))
    state = {name: value for name, value in state.items() if name not in POINTS} | {"trainable": trainable}
    if "float32" in state:
        copies = {before[place]: copy for place, copy in state["float32"].items()}
        state["float32"] = {place: copies[at] for place, at in enumerate(now) if at in copies}
    if "means" in state:
        _refit_lists(state, params, before, now)
    for name in ("mean", "square"):
        if name in state and state[name].ndim:
            _refit_vector(state, name, params, before, now)
    return state


def _refit_vector(
    state: dict[str, Any], name: str, params: Sequence[Tensor], before: list[int], now: list[int]
) -> None:
    parts = state[name].split([params[at].numel() for at in before])
    known = state.get(f"frozen_{name}", {}) | dict(zip(before, parts, strict=True))
    # They share one count of steps, so a newcomer starts from the others' typical square.
    fill = state[name].mean() * (name == "square")
    state[name] = torch.cat([known.get(at, fill.expand(params[at].numel())) for at in now])
    state[f"frozen_{name}"] = {at: part.clone() for at, part in known.items() if at not in now}


def _refit_lists(state: dict[str, Any], params: Sequence[Tensor], before: list[int], now: list[int]) -> None:
    """As in torch, a frozen parameter's moments wait for it."""
    rows = map(list, zip(*(state[name] for name in MOMENTS), strict=True))
    known = state.get("frozen_moments", {}) | dict(zip(before, rows, strict=True))
    for at in set(now) - set(known):
        zeros = torch.zeros_like(params[at], dtype=torch.promote_types(params[at].dtype, torch.float32))
        known[at] = [zeros, zeros.clone(), 0]
    for column, name in enumerate(MOMENTS):
        state[name] = [known[at][column] for at in now]
    state["frozen_moments"] = {at: row for at, row in known.items() if at not in now}
