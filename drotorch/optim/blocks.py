"""A parameter group as one vector, for the length of one step."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from drotorch.common.ranks import ONE_RANK, Ranks
from drotorch.optim.rows import RowSet
from drotorch.projections.base import Projection, as_projection

Point = list[Tensor]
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
    flat = torch.cat([tensor.reshape(-1) for tensor in tensors])
    return flat.float() if flat.element_size() < 4 else flat


def unflatten_into(tensors: Sequence[Tensor], flat: Tensor) -> None:
    parts = flat.split_with_sizes([tensor.numel() for tensor in tensors])
    for tensor, part in zip(tensors, parts, strict=True):
        tensor.copy_(part.view_as(tensor))


def joint_shape(tensors: Sequence[Tensor]) -> Sequence[int]:
    """The shape in which a projection sees a group: a lone tensor's own, or else one vector."""
    return tensors[0].shape if len(tensors) == 1 else (-1,)


class Block:
    """The trainable parameters of one group.

    `state` is a working copy, which the optimizer keeps only if the step succeeds. Its tensors are replaced
    and never changed in place.
    """

    def __init__(self, index: int, group: dict[str, Any], state: dict[str, Any], ranks: Ranks) -> None:
        self.index, self.group, self.ranks = index, group, ranks
        trainable = [parameter.requires_grad for parameter in group["params"]]
        self.params: list[Tensor] = [parameter for parameter in group["params"] if parameter.requires_grad]
        self.state: dict[str, Any] = (
            dict(state) if state.get("trainable") == trainable else {"trainable": trainable}
        )
        given = group["projection"]
        self.projection: Projection | None = None if given is None else as_projection("projection", given)
        self.rows = given if isinstance(given, RowSet) else None
        self.weight = 1 / self.rows.samples if self.rows else 1.0
        self.found: bool = group["find_step"]
        self.lr = self.rows.pace if self.rows and self.found else float(group["lr"])
        if self.found and not self.rows and group.get("max_lr"):
            # OneCycleLR and CyclicLR set absolute rates, so their peak stands for the found step.
            self.lr /= group["max_lr"]
        self._checked: tuple[Tensor, float] | None = None
        self._idle: list[bool] = []

    @property
    def step(self) -> float:
        """Where the step size is found, `lr` multiplies it, so that schedulers still act."""
        return self.lr * self.state["step_size"] if self.found else self.lr

    @property
    def scheduled_share(self) -> float:
        """What a scheduler has left of the step. Torch's schedulers record `initial_lr`."""
        return float(
            self.group["lr"] / (self.group.get("max_lr") or self.group.get("initial_lr") or self.group["lr"])
        )

    def point(self) -> Tensor:
        return flatten(self.params)

    def load(self, point: Tensor) -> None:
        unflatten_into(self.params, point)

    def field(self) -> Tensor:
        """The direction to move against: the gradient, negated for a max group, in this block's metric."""
        flat = flatten([_dense_gradient(parameter) for parameter in self.params])
        if self.rows:
            return flat.mul_(self.row_factor)
        self._idle = [parameter.grad is None for parameter in self.params]
        if self.ranks.size > 1 and not self.group["synchronized"]:
            # A parameter is idle only if it is so on every rank. The flags travel with the gradient.
            both = self.ranks.average_(torch.cat([flat, flat.new_tensor([not idle for idle in self._idle])]))
            flat, self._idle = both[: len(flat)], (both[len(flat) :] == 0).tolist()
        flat = flat.neg_() if self.group["maximize"] else flat
        return flat.add_(self.point(), alpha=decay) if (decay := self.group["weight_decay"]) else flat

    def idle_entries(self) -> Tensor | None:
        """Marks the entries that had no gradient in the last field, if any. A projection may move them."""
        if self.projection is not None or not any(self._idle):
            return None
        pairs = zip(self.params, self._idle, strict=True)
        return torch.cat([part.new_full((part.numel(),), idle, dtype=torch.bool) for part, idle in pairs])

    @property
    def row_factor(self) -> float:
        # Ranks' losses are averaged, and a row appears in only one of them.
        return (-1 if self.group["maximize"] else 1) / (self.weight * self.ranks.size)

    def dot(self, a: Tensor, b: Tensor) -> float:
        return self.weight * (self.ranks if self.rows else ONE_RANK).sum(float(torch.dot(a, b)))

    def norm(self, a: Tensor) -> float:
        # Each norm waits for the device, so that of the field is taken only once.
        known = self._checked is not None and self._checked[0] is a
        return self._checked[1] if self._checked and known else math.sqrt(self.dot(a, a))

    def checked_norm(self, field: Tensor, norm: float | None = None) -> float:
        """`norm` is the field's, if the caller has read it already."""
        norm = self.norm(field) if norm is None else norm
        if not math.isfinite(norm):
            raise not_finite(self)
        self._checked = field, norm
        return norm

    def extent(self, point: Tensor) -> float:
        """A length that counts as a large move."""
        return self.rows.extent if self.rows else max(self.norm(point), 1.0)

    def rounding(self, point: Tensor) -> float:
        """A length below which a move is lost to rounding."""
        return torch.finfo(point.dtype).eps * self.norm(point)

    def project(self, point: Tensor, step: float, tol: float) -> Tensor:
        if self.projection is None:
            return point
        shaped = point.view(joint_shape(self.params))
        result = self.projection.resolvent_at(shaped, step, tol / math.sqrt(self.weight))
        if not isinstance(result, Tensor) or result.shape != shaped.shape:
            raise ValueError(
                f"the projection of group {self.index} must return a tensor of its argument's shape"
            )
        return result.reshape(-1).to(point.dtype)


def _dense_gradient(parameter: Tensor) -> Tensor:
    gradient = parameter.grad
    if gradient is None:
        return torch.zeros_like(parameter)
    return gradient.to_dense() if gradient.is_sparse else gradient


def not_finite(block: Block) -> FloatingPointError:
    return FloatingPointError(
        f"the gradient of group {block.index} is not finite, so the step was not taken. "
        "Check the data and the loss for NaN, or lower lr"
    )


def scaled_dot(blocks: Sequence[Block], a: Point, b: Point) -> float:
    """The inner product in which all blocks have step size 1."""
    return sum(block.dot(x, y) / block.step for block, x, y in zip(blocks, a, b, strict=True))


def difference(a: Point, b: Point) -> Point:
    return [x - y for x, y in zip(a, b, strict=True)]
