"""Where in a model's evaluation a move is applied."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn
from torch.utils import _pytree as pytree

from drotorch.data.samples import first_tensor
from drotorch.objectives.batches import takes_keywords
from drotorch.objectives.scorer import Scorer, copied, count_of, eagerly
from drotorch.wasserstein import validation

Move = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Site:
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
