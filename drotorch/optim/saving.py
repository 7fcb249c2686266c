"""The optimizer's saved state."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import asdict
from functools import reduce
from itertools import compress
from typing import Any

import torch
from torch import Tensor, nn

from drotorch.halpern import Halpern
from drotorch.optim.adversary import AdversarySet
from drotorch.optim.iterate import Progress
from drotorch.page import PAGE

FORMAT_VERSION = 4
Groups = list[dict[str, Any]]


def completed(
    state: dict[str, Any], groups: Groups, progress: Progress, estimator: PAGE | None
) -> dict[str, Any]:
    """Torch's state, with our own part in place of the projections."""
    projections = [group.pop("projection") for group in state["param_groups"]]
    state["halpern"] = {
        "version": FORMAT_VERSION,
        "precisions": _precisions(groups),
        "progress": asdict(progress),
        "projections": [item.state_dict() if isinstance(item, nn.Module) else None for item in projections],
        "estimator": None if estimator is None else estimator.state_dict(),
    }
    # torch.distributed.checkpoint keeps only torch's entries, and reads only the keys that a fresh optimizer
    # has. It takes a tuple whole. This one shares its tensors with the entries above.
    firsts = [group["params"][0] if group["params"] else None for group in state["param_groups"]]
    state["param_groups"][0]["halpern"] = (
        state["halpern"],
        [dict(state["state"].get(at, {})) for at in firsts],
    )
    return state


def checked(saved: dict[str, Any], groups: Groups, estimator: PAGE | None) -> dict[str, Any]:
    """`saved` in today's format, with `states` for each group's state, if it fits these groups."""
    saved_groups = [dict(group) for group in saved.get("param_groups", [])]
    extra, states = saved_groups[0].pop("halpern", (None, None)) if saved_groups else (None, None)
    if "halpern" in saved:
        extra = saved["halpern"]
        states = [
            saved["state"].get(group["params"][0], {}) if group["params"] else {} for group in saved_groups
        ]
    if extra is None:
        raise ValueError("this state_dict was not saved by a HalpernOptimizer")
    if extra["version"] > FORMAT_VERSION:
        raise ValueError(
            f"this state_dict has format version {extra['version']}: upgrade drotorch to load it"
        )
    saved = {"param_groups": saved_groups, "states": list(states or []), **copy.deepcopy(extra)}
    _migrate(saved, groups)
    if (saved["estimator"] is None) != (estimator is None):
        raise ValueError("only one of the saved optimizer and this one has an estimator")
    if [len(group["params"]) for group in saved_groups] != [len(group["params"]) for group in groups]:
        raise ValueError("the saved optimizer's parameter groups differ from this one's")
    for index, (state, group) in enumerate(zip(saved["states"], groups, strict=True)):
        pairs = zip(group["params"], state.get("trainable", ()), strict=False)
        sizes = [parameter.numel() for parameter, kept in pairs if kept]
        differs = "means" in state and [mean.numel() for mean in state["means"]] != sizes
        if differs or ("anchor" in state and len(state["anchor"]) != sum(sizes)):
            raise ValueError(f"the saved parameters of group {index} have other sizes than this optimizer's")
    if saved.get("precisions") != _precisions(groups):
        _convert(saved, groups)
    return saved


def _precisions(groups: Groups) -> list[list[str]]:
    return [[str(_dtype_for([parameter])) for parameter in group["params"]] for group in groups]


def _dtype_for(params: Iterable[Tensor]) -> torch.dtype:
    return reduce(torch.promote_types, (parameter.dtype for parameter in params), torch.float32)


def _convert(saved: dict[str, Any], groups: Groups) -> None:
    """Give the state the precision that the parameters now have."""
    for at, (state, group) in enumerate(zip(saved["states"], groups, strict=True)):
        params = group["params"]
        trainable = list(compress(params, state.get("trainable", ())))
        state = saved["states"][at] = _cast(state, _dtype_for(trainable))
        for name in {"means", "squares"} & set(state):
            state[name] = [
                _cast(part, _dtype_for([like])) for part, like in zip(state[name], trainable, strict=True)
            ]
        for place, moments in state.get("frozen_moments", {}).items():
            state["frozen_moments"][place] = _cast(moments, _dtype_for([params[place]]))
    # Those of an adversary may have another precision, and PAGE does not estimate them.
    estimated = (group for group in groups if not isinstance(group["projection"], AdversarySet))
    if len(dtypes := {_dtype_for(group["params"]) for group in estimated if group["params"]}) == 1:
        saved["estimator"] = _cast(saved["estimator"], *dtypes)


def _cast(value: Any, dtype: torch.dtype) -> Any:
    return _mapped(value, lambda tensor: tensor.to(dtype) if tensor.is_floating_point() else tensor)


def _migrate(saved: dict[str, Any], groups: Groups) -> None:
    """Version 1 had no weight decay or last group for a loss's own parameters, and 2 no decoupled decay."""
    if saved["version"] == 1 and len(groups) == len(saved["param_groups"]) + 1:
        settings = {name: value for name, value in groups[-1].items() if name != "projection"}
        saved["param_groups"].append({**settings, "params": list(map(id, groups[-1]["params"]))})
        saved["states"].append({})
        saved["projections"].append(None)
    if saved["version"] < 4:
        # It has no verdict on noise, and so goes on with the kind of steps that it had.
        saved["progress"]["noisy"] = False
        saved["progress"].pop("next_balance", None)
    for group in saved["param_groups"]:
        group.update({"weight_decay": 0.0, "decoupled_weight_decay": False, **group})


def restore(saved: dict[str, Any], live: Groups, loaded: Groups, state: dict[Tensor, Any]) -> Progress:
    """Fill in `loaded` and `state`. What belongs to this process comes from the `live` groups."""
    for old, group, own, projection_state in zip(
        live, loaded, saved["states"], saved["projections"], strict=True
    ):
        group["projection"] = old["projection"]
        if isinstance(old["projection"], nn.Module) and projection_state is not None:
            old["projection"].load_state_dict(projection_state)
        state.update({parameter: {} for parameter in group["params"]})
        if group["params"]:
            state[group["params"][0]] = on_device(own, group["params"][0].device)
    return Progress(**{**saved["progress"], "halpern": Halpern(**saved["progress"]["halpern"])})


def on_device(value: Any, device: torch.device) -> Any:
    """A copy of nested state on `device`, with every dtype kept."""
    return _mapped(value, lambda tensor: tensor.to(device, copy=True))


def _mapped(value: Any, change: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(value, dict):
        return {key: _mapped(item, change) for key, item in value.items()}
    if isinstance(value, list):
        return [_mapped(item, change) for item in value]
    return change(value) if isinstance(value, Tensor) else value
