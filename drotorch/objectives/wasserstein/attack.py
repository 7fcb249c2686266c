"""The adversary that keeps nothing, and attacks each batch afresh: its inputs, or a layer's output."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from drotorch.common.data import first_tensor
from drotorch.common.ranks import Ranks
from drotorch.common.sampling import draw_seed
from drotorch.common.tensors import as_rows
from drotorch.objectives.model import (
    Scorer,
    copied,
    count_of,
    eagerly,
    outside_inference,
    sample_gradients,
    takes_keywords,
)
from drotorch.objectives.wasserstein import validation
from drotorch.objectives.wasserstein.ascent import Ascent, paces
from drotorch.objectives.wasserstein.transport import Transport
from drotorch.optim.rows import RowSet


class NoRows(RowSet):
    """Holds no rows, and tells the optimizer that every gradient is of a minibatch."""

    def __init__(self, ranks: Ranks) -> None:
        super().__init__(1, 0.0, 0.0, ranks)
        self.sampled = True


Move = Callable[[Tensor], Tensor]


class Attack:
    """One batch's moves. They take their shape from the site, when the first evaluation reaches it.

    The batch spends its own share of the budget. `transport` comes without its feature costs.
    """

    def __init__(
        self, site: "PerturbationTarget", transport: Transport, feature_cost: Any, inputs: Any, targets: Any
    ) -> None:
        self.site, self.transport, self.feature_cost = site, transport, feature_cost
        self.inputs, self.targets = inputs, targets
        self.ascent: Ascent | None = None
        self.moves = torch.zeros(())
        # A sign step from zero teaches the model to hide its gradient at the data.
        self._seed = draw_seed() if transport.order == transport.norm == math.inf else None

    def run(self, scorer: Scorer, steps: int) -> None:
        for pace in paces(steps):
            slopes = self.slopes(scorer)
            assert self.ascent is not None
            self.moves = self.ascent.step(self.moves.detach(), slopes, pace)

    def slopes(self, scorer: Scorer) -> Tensor:
        with outside_inference(), scorer.without_side_effects() as quiet:
            self.moves = self.moves.detach().clone().requires_grad_()
            return sample_gradients(self.losses(quiet), self.moves, quiet.model)

    def losses(self, scorer: Scorer, watch: Move = lambda moves: moves) -> Tensor:
        def move(values: Tensor) -> Tensor:
            if self.ascent is None:
                self._start(values)
            moved = values + watch(self.moves).view(values.shape)
            return moved if self.site.layer is None else moved.to(values.dtype)

        return self.site.run(scorer, self.inputs, self.targets, move)[0]

    def _start(self, values: Tensor) -> None:
        origins = values.detach().to(torch.promote_types(values.dtype, torch.float32), copy=True)
        cost, movable = validation.feature_costs(self.feature_cost, origins.shape[1:])
        transport = replace(self.transport, cost=cost, movable=movable)
        self.ascent, moves = (
            Ascent(transport, origins, len(origins), warm_start=False),
            torch.zeros_like(as_rows(origins)),
        )
        if self._seed is not None:
            noise = torch.rand(moves.shape, generator=torch.Generator().manual_seed(self._seed))
            noise = noise.mul_(2).sub_(1).mul_(transport.radius)
            noise = transport.masked((noise if cost is None else noise / cost.float()).to(moves))
            moves = noise if (bounds := self.ascent.bounds()) is None else noise.clamp(*bounds)
        self.moves = moves.requires_grad_()


@dataclass(frozen=True)
class PerturbationTarget:
    """What moves: the output of `layer`, the entry `key` of the inputs, or the one floating-point input."""

    layer: nn.Module | None
    key: Any

    def run(self, scorer: Scorer, inputs: Any, targets: Any, move: Move) -> tuple[Tensor, Any, Any]:
        """Each sample's loss, the outputs and the targets, with `move` applied at the site."""
        count = count_of(inputs, targets)
        if self.layer is None:
            chosen = self._input(inputs)
            moved = pytree.tree_map_only(
                Tensor, lambda part: move(part) if part is chosen else part.clone(), inputs
            )
            try:
                outputs, targets = scorer.outputs(moved, targets)
            except (TypeError, AttributeError):
                if self.key is None or takes_keywords(scorer.model, moved):
                    raise
                outputs, targets = scorer.outputs(
                    moved[self.key], targets
                )  # The model wants the tensor itself.
            return scorer.scored(outputs, copied(targets), count), outputs, targets
        seen: list[int] = []

        def hook(_module: nn.Module, _inputs: Any, output: Any) -> Tensor:
            if not (isinstance(output, Tensor) and output.is_floating_point()):
                raise TypeError("layer must give one floating-point tensor, as an embedding does")
            if seen:
                raise ValueError("layer runs more than once in a forward pass: name a module that runs once")
            seen.append(len(output))
            return move(output)

        with self.layer.register_forward_hook(hook), eagerly():
            outputs, targets = scorer.outputs(copied(inputs), targets)
        if not seen:
            raise ValueError("layer did not run in the model's forward pass")
        if seen[0] != count:
            raise ValueError(f"layer must give the batch first, but has {seen[0]} rows for {count} samples")
        return scorer.scored(outputs, copied(targets), count), outputs, targets

    def _input(self, inputs: Any) -> Tensor:
        if self.key is not None:
            try:
                inputs = inputs[self.key]
            except (KeyError, IndexError, TypeError):
                raise ValueError(
                    f"the batch's inputs have no entry {self.key!r}, which input_key names"
                ) from None
        leaves = [inputs] if isinstance(inputs, Tensor) else pytree.tree_leaves(inputs)
        movable = [leaf for leaf in leaves if isinstance(leaf, Tensor) and leaf.is_floating_point()]
        if not movable:
            raise TypeError(validation.NOT_FLOATING)
        if len(movable) > 1:
            raise ValueError(
                f"the batch has {len(movable)} floating-point inputs: name the one to move with input_key, "
                "or pad samples of differing shapes into one tensor"
            )
        masks = (
            [part for name, part in inputs.items() if "mask" in str(name)] if isinstance(inputs, dict) else []
        )
        beside_tokens = isinstance(inputs, tuple) and not first_tensor(inputs).is_floating_point()
        if beside_tokens or any(part is movable[0] for part in masks):
            warnings.warn(
                "the one floating-point input looks like a mask. To move the tokens, pass layer=",
                stacklevel=2,
            )
        return movable[0]
