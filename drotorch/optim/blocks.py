"""Parameter groups as a step sees them: each as one vector."""

import math
from collections.abc import Sequence
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from drotorch.common.ranks import Ranks
from drotorch.optim.adversary import AdversarySet
from drotorch.optim.freezing import refitted
from drotorch.projections.base import Projection, as_projection

Point = list[Tensor]
POOLED = ("step_size", "settled", "momentum")
SHARDED = (
    "has parameters that are sharded over the ranks, as by FSDP. A step needs each group whole, for its "
    "projection and its step size: use DistributedDataParallel"
)


def is_sharded(parameter: Tensor) -> bool:
    """Goes by name, as importing these classes is slow."""
    kinds = type(parameter).__name__ in ("DTensor", "FlatParameter", "ShardedTensor")
    return kinds or hasattr(parameter, "_fsdp_flattened")


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    """A copy of `tensors` as one vector, in at least single precision."""
    return _precise(torch.cat([tensor if tensor.ndim == 1 else tensor.reshape(-1) for tensor in tensors]))


def _precise(tensor: Tensor) -> Tensor:
    return tensor.float() if tensor.element_size() < 4 else tensor


def unflatten_into(tensors: Sequence[Tensor], flat: Tensor) -> None:
    parts = flat.split_with_sizes([tensor.numel() for tensor in tensors])
    for tensor, part in zip(tensors, parts, strict=True):
        tensor.copy_(part.view_as(tensor))


def joint_shape(tensors: Sequence[Tensor]) -> Sequence[int]:
    """The shape in which a projection sees a group: a lone tensor's own, or else one vector."""
    return tensors[0].shape if len(tensors) == 1 else (-1,)


class Block:
    """The trainable parameters of one group.

    `state` is a working copy, which the optimizer keeps only if the step succeeds. Its tensors are replaced,
    and changed in place only once nothing can fail. 16-bit parameters have a float32 copy there, as most
    steps would be lost to their rounding.
    """

    def __init__(
        self,
        index: int,
        group: dict[str, Any],
        state: dict[str, Any],
        ranks: Ranks,
        averaged: frozenset[Tensor],
        factor: float,
    ) -> None:
        """`factor` multiplies the step size if that is automatic."""
        self.index, self.group, self.ranks = index, group, ranks
        trainable = [parameter.requires_grad and parameter.numel() > 0 for parameter in group["params"]]
        self.params: list[Tensor] = list(compress(group["params"], trainable))
        self.is_new = state.get("trainable") != trainable
        self.state = (
            refitted(state, group["params"], trainable) if self.is_new and self.params else dict(state)
        )
        self._averages = ranks.size > 1 and not averaged.issuperset(self.params)
        given = group["projection"]
        ready = given is None or isinstance(given, Projection)
        self.projection: Projection | None = given if ready else as_projection("projection", given)
        self.rows = given if isinstance(given, AdversarySet) else None
        self.weight = 1 / self.rows.samples if self.rows else 1.0
        self.automatic: bool = group["find_step"]
        self.lr = float(group["lr"]) if not self.automatic else self.rows.step_scale if self.rows else factor
        self._checked: tuple[Tensor, float] | None = None
        self._unused: list[bool] = []

    @property
    def step(self) -> float:
        """Where the step size is automatic, `lr` multiplies it, so that schedulers still act."""
        return self.lr * self.state["step_size"] if self.automatic else self.lr

    @property
    def scheduled_share(self) -> float:
        """What a scheduler has left of the step. Torch's schedulers record `initial_lr`."""
        peak = self.group.get("max_lr") or self.group.get("initial_lr") or self.group["lr"]
        return min(float(self.group["lr"] / peak), 1.0) if peak else 0.0

    @property
    def layers(self) -> int:
        """Several on one side make a network."""
        return sum(isinstance(part, torch.nn.Parameter) and part.ndim > 1 for part in self.group["params"])

    @property
    def decoupled_decay(self) -> float:
        return self.group["weight_decay"] if self.group["decoupled_weight_decay"] else 0.0

    def precise_params(self) -> list[Tensor]:
        """The parameters in at least float32. An entry that was changed from outside takes its new value."""
        precise = list(self.params)
        for place, parameter in enumerate(self.params):
            if parameter.element_size() < 4:
                copy = self.state.get("float32", {}).get(place, parameter).float()
                precise[place] = torch.where(copy.to(parameter.dtype) == parameter, copy, parameter)
        return precise

    def store(self, values: Sequence[Tensor]) -> None:
        copies = {}
        for place, (parameter, value) in enumerate(zip(self.params, values, strict=True)):
            if value is not parameter:
                parameter.copy_(value)
            if parameter.element_size() < 4:
                copies[place] = value
        if copies:
            self.state["float32"] = copies

    def split(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split_with_sizes([parameter.numel() for parameter in self.params])
        return [part.view(parameter.shape) for part, parameter in zip(parts, self.params, strict=True)]

    def point(self) -> Tensor:
        return flatten(self.precise_params())

    def load(self, point: Tensor) -> None:
        if len(self.params) == 1 and self.params[0].dtype == point.dtype:
            self.params[0].copy_(point if self.params[0].ndim == 1 else point.view_as(self.params[0]))
        else:
            self.store(self.split(point))

    def parameter_grads(self, grad: Tensor | None = None) -> list[Tensor | None]:
        """Each parameter's gradient of the loss alone. `grad` is an estimate of what `self.grad` gives."""
        if grad is not None:
            unused = [False] * len(self.params)
        elif self._averages:
            grad, unused = self.grad(), self._unused
        else:
            return [None if part.grad is None else _precise(part.grad.to_dense()) for part in self.params]
        if decay := self.group["weight_decay"]:
            grad = grad.sub(self.point(), alpha=decay)
        parts = self.split(-grad if self.group["maximize"] else grad)
        return [None if idle else part for part, idle in zip(parts, unused, strict=True)]

    def grad(self) -> Tensor:
        """The direction to move against: the gradient, negated for a max group, in this block's metric."""
        grads = [torch.zeros_like(part) if part.grad is None else part.grad for part in self.params]
        flat = flatten([grad.to_dense() if grad.is_sparse else grad for grad in grads])
        if self.rows:
            return flat.mul_(self.row_factor)
        self._unused = [parameter.grad is None for parameter in self.params]
        if self._averages:
            # A parameter is unused only if it is so on every rank. The flags travel with the gradient.
            used = flat.new_tensor([not unused for unused in self._unused])
            both = self.ranks.sum_(torch.cat([flat, used])).div_(self.ranks.size)
            flat, self._unused = both[: len(flat)], (both[len(flat) :] == 0).tolist()
        flat = flat.neg_() if self.group["maximize"] else flat
        return flat.add_(self.point(), alpha=decay) if (decay := self.group["weight_decay"]) else flat

    def unused_entries(self) -> Tensor | None:
        """Marks the entries that had no gradient at the last evaluation. A projection may move them."""
        if self.projection is not None or not any(self._unused):
            return None
        pairs = zip(self.params, self._unused, strict=True)
        return torch.cat([part.new_full((part.numel(),), unused, dtype=torch.bool) for part, unused in pairs])

    @property
    def row_factor(self) -> float:
        # Ranks' losses are averaged, and a row appears in only one of them.
        return (-1 if self.group["maximize"] else 1) / (self.weight * self.ranks.size)

    def dot(self, a: Tensor, b: Tensor) -> float:
        product = float(torch.dot(a, b))
        return self.weight * self.ranks.sum(product) if self.rows else product

    def norm(self, a: Tensor) -> float:
        # Each norm waits for the device, so that of the gradient is taken only once.
        if self._checked is not None and self._checked[0] is a:
            return self._checked[1]
        return math.sqrt(self.dot(a, a))

    def checked_norm(self, grad: Tensor, norm: float | None = None) -> float:
        """`norm` is the gradient's, if the caller has read it already."""
        norm = self.norm(grad) if norm is None else norm
        if not math.isfinite(norm):
            raise not_finite(self)
        self._checked = grad, norm
        return norm

    def max_length(self, point: Tensor) -> float:
        """A length that counts as a large step."""
        return self.rows.max_length if self.rows else max(self.norm(point), 1.0)

    def rounding(self, point: Tensor) -> float:
        """A length below which a step is lost to rounding."""
        return torch.finfo(point.dtype).eps * self.norm(point)

    def project(self, point: Tensor, step: float, tol: float, *, aside: bool = False) -> Tensor:
        if self.projection is None:
            return point
        shaped = point if self.params[0].ndim == 1 else point.view(joint_shape(self.params))
        resolvent = self.projection.resolvent_aside if aside else self.projection.resolvent_at
        result = resolvent(shaped, step, tol / math.sqrt(self.weight))
        if not isinstance(result, Tensor) or result.shape != shaped.shape:
            raise ValueError(
                f"the projection of group {self.index} must return a tensor of its argument's shape"
            )
        result = result if result.ndim == 1 else result.reshape(-1)
        return result if result.dtype == point.dtype else result.to(point.dtype)


def not_finite(block: Block) -> FloatingPointError:
    return FloatingPointError(
        f"the gradient of group {block.index} is not finite, so the step was not taken. "
        "Check the data and the loss for NaN, or lower lr"
    )


def pools_of(blocks: Sequence[Block]) -> list[list[Block]]:
    """The automatic blocks that share a step size: all of one side that have no projection."""
    pools: dict[Any, list[Block]] = {}
    for block in blocks:
        if block.automatic:
            pools.setdefault(block.group["maximize"] if block.projection is None else block, []).append(block)
    return list(pools.values())


def rejoin_pools(blocks: Sequence[Block], moved_last: Sequence[int]) -> None:
    """A block that sat out the last step takes over what its pool has learnt meanwhile."""
    for pool in pools_of(blocks):
        current = next((block.state for block in pool if block.index in moved_last), {})
        for block in pool:
            if block.index not in moved_last:
                block.state.update({name: current[name] for name in POOLED if name in current})
                block.state.pop("safe_point", None)


def scaled_dot(blocks: Sequence[Block], a: Point, b: Point) -> float:
    """The inner product in which all blocks have step size 1."""
    return sum(block.dot(x, y) / block.step for block, x, y in zip(blocks, a, b, strict=True))


def difference(a: Point, b: Point) -> Point:
    return [x - y for x, y in zip(a, b, strict=True)]
