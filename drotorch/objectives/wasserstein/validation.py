"""The checks that `WassersteinDRO` makes before it changes anything."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from drotorch.common import checks
from drotorch.common.data import ANY_LOADER, Samples, refuse_non_finite
from drotorch.common.ranks import Ranks
from drotorch.common.tensors import as_rows
from drotorch.objectives.arguments import TARGET_KEYS
from drotorch.projections.base import Projection

SUPPORT_SLACK = 1e-6  # Float64 data has often been float32.
NOT_FLOATING = (
    "inputs must be floating point for the adversary to perturb them. For tokens, pass layer=, the module "
    "that embeds them"
)
NO_GRADIENT = (
    "the loss has no gradient in what the adversary perturbs, so training would not be robust. "
    "Does the model round, detach or convert its input, or run layer inside a reentrant checkpoint? Perturb "
    "a later module's output with layer="
)


def refuse_foreign_layer(model: nn.Module, layer: Any) -> None:
    if layer is not None and not any(module is layer for module in model.modules()):
        raise ValueError(f"layer must be one of the model's modules, got {type(layer).__name__}")


def refuse_mismatched(
    model: nn.Module, stored: bool, ascent_steps: int, layer: Any, input_key: Any, convex_concave: bool
) -> None:
    """`stored` says that the perturbations are stored."""
    refuse_foreign_layer(model, layer)
    if input_key is not None and layer is not None:
        raise ValueError("input_key and layer both name what to perturb: give one of them")
    if not stored and ascent_steps == 0:
        raise ValueError("ascent_steps must be at least 1 with dataset=None or layer=, which store nothing")
    if not stored and convex_concave:
        raise ValueError("convex_concave needs the stored perturbations of a dataset, and no layer")


def certified_share(
    certified: Any, order: float, norm: float, loss: Any, layer: Any, convex_concave: bool
) -> float:
    if certified is True:
        raise ValueError(
            "certified is the bound's share of the logits, so give a number such as 0.3, not True"
        )
    if (share := checks.number("certified", certified)) > 1:
        raise ValueError(
            f"certified is the bound's share of the logits, so it must be at most 1, got {share}"
        )
    if share and not order == norm == math.inf:
        raise ValueError(
            f"certified needs order=math.inf and norm=math.inf, got order={order:g} and norm={norm:g}"
        )
    if share and loss is None:
        raise ValueError("certified bounds the logits, so it needs a loss of them, and not the model's own")
    if share and layer is not None:
        raise ValueError("certified bounds perturbations of the input, so it takes no layer")
    if share and convex_concave:
        raise ValueError("certified trains on another loss than the one whose optimum convex_concave proves")
    return share


def warmup_length(steps: Any, certified: float) -> int | None:
    if steps is None:
        return None
    if not certified:
        raise ValueError("warmup_steps is for the radius of the interval bound, so it needs certified")
    return checks.count("warmup_steps", steps, minimum=0)


def select_perturbed(data: Samples, key: Any) -> None:
    """Select the entry `key` of the dataset's inputs, or else their one floating-point tensor."""
    inputs = data.read([0]).inputs
    if isinstance(inputs, Tensor):
        if key is not None:
            raise ValueError("input_key names one of several inputs, but the dataset's items have only one")
    else:
        entries = inputs if isinstance(inputs, dict) else dict(enumerate(inputs))
        names = [name for name, part in entries.items() if isinstance(part, Tensor)]
        if key is not None and key not in names:
            raise ValueError(f"input_key is {key!r}, but the tensors among the inputs are {names}")
        data.select(_only_floating({name: entries[name] for name in names}) if key is None else key)
    refuse_immovable(data)


def refuse_immovable(data: Samples) -> None:
    if data.key is None and not isinstance(data.read([0]).inputs, Tensor):
        raise TypeError(f"each item of the dataset must be a tensor, or a pair (input, target). {ANY_LOADER}")
    if not data.dtype.is_floating_point:
        raise TypeError(f"the dataset holds {data.dtype}: {NOT_FLOATING}")


def _only_floating(tensors: dict[Any, Tensor]) -> Any:
    names = [name for name, part in tensors.items() if part.is_floating_point()]
    names = [name for name in names if name not in TARGET_KEYS and "mask" not in str(name)]
    # A float that follows tokens in a tuple is their mask.
    if not names or (0 in tensors and 0 not in names):
        raise TypeError(f"{NOT_FLOATING}. Or name an entry in input_key. {ANY_LOADER}")
    if len(names) > 1:
        raise TypeError(
            f"the inputs {names} are all floating point: name the one to perturb in input_key. {ANY_LOADER}"
        )
    return names[0]


def refuse_oversized(data: Samples, ranks: Ranks, dtype: torch.dtype, limit: float) -> None:
    needed = math.ceil(len(data) / ranks.size) * (data.shape.numel() * dtype.itemsize + 16)
    if needed > limit:
        raise MemoryError(
            f"the perturbations need {needed / 2**30:.3g} GiB of memory, above max_memory "
            f"({limit / 2**30:.3g} GiB). Raise max_memory, use more ranks, or store none with dataset=None"
        )


def feature_costs(given: Any, shape: torch.Size) -> tuple[Tensor | None, Tensor | None]:
    """Flat finite costs, and a mask of the free features. Each is None where it does nothing."""
    if given is None:
        return None, None
    given = checks.positional("feature_cost", given)
    cost = torch.as_tensor(given.cpu() if isinstance(given, Tensor) else given, dtype=torch.float64)
    try:
        cost = cost.expand(shape).reshape(-1)
    except RuntimeError:
        raise ValueError(
            f"feature_cost has shape {tuple(cost.shape)}, but an input has {tuple(shape)}"
        ) from None
    if not (cost > 0).all():
        raise ValueError("every feature_cost must be positive; infinity fixes the feature")
    movable = cost.isfinite()
    if movable.all():
        return cost, None
    return torch.where(movable, cost, cost.min() if movable.any() else 1.0), movable.double()


def scan(data: Samples, support: Projection | None, *, moves: bool) -> None:
    for batch in data.chunks():
        inputs = data.selected(batch)
        if inputs.shape[1:] != data.shape:
            raise ValueError(f"the dataset's samples must all have one shape. {ANY_LOADER}")
        refuse_non_finite(batch)
        if support is not None:
            refuse_outside(inputs, batch.indices, support)
    if moves and data.changes_between_reads():
        raise ValueError(
            "the dataset's items change between reads, as under random augmentation, but a stored "
            "perturbation belongs to one fixed input. Pass dataset=None, and use your own loader"
        )


def refuse_outside(inputs: Tensor, indices: Sequence[int] | Tensor, support: Projection) -> None:
    slack = max(SUPPORT_SLACK, 2 * torch.finfo(inputs.dtype).eps)
    inputs = inputs.to(torch.promote_types(inputs.dtype, torch.float32))
    errors = (support.project_batch(inputs, SUPPORT_SLACK / 10) - inputs).abs()
    outside = as_rows(errors > slack * (1 + inputs.abs())).any(1)
    if outside.any():
        index = int(indices[int(outside.nonzero()[0])])
        raise ValueError(f"sample {index} lies outside the support. Was the data rescaled?")
