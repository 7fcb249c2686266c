"""Group weights that a user states: as an argument, or by writing to the tensor that shows them."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from drotorch.common import checks
from drotorch.reweighting import Risk
from drotorch.reweighting.population import label_of


def refuse_without_groups(name: str, risk: Risk) -> None:
    if not risk.needs_groups:
        raise ValueError(
            f"{name} can be set only for WorstGroup: the weights of {type(risk).__name__} are a function of "
            "the losses"
        )


def logits_of(name: str, given: Any, risk: Risk, labels: Sequence[Any]) -> Tensor:
    """The logarithms of the groups' shares, from weights in the order of `labels` or by label."""
    refuse_without_groups(name, risk)
    if checks.is_named(given):
        by_label = {label_of(label): weight for label, weight in given.items()}
        if len(by_label) < len(given):
            raise ValueError(f"{name} names a group twice")
        given = checks.matched(name, by_label, labels, "a group")
    given = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(given, list | tuple) or len(given) != len(labels):
        raise ValueError(f"{name} must hold a weight for each of the {len(labels)} groups, got {given!r}")
    # The updates multiply, so a weight of 0 would hide its group for good.
    weights = [checks.number(f"each of {name}", weight, strict=True) for weight in given]
    return torch.tensor(weights, dtype=torch.float64, device="cpu").log().log_softmax(0)


class WatchedTensor:
    """Hands out a computed value as a tensor, and notices any write to it, also through a view."""

    def __init__(self) -> None:
        self.tensor, self.unwritten = torch.zeros(0, device="cpu"), torch.zeros(0, device="cpu")

    @property
    def is_written(self) -> bool:
        return not torch.allclose(self.tensor, self.unwritten, 0, 0, equal_nan=True)

    def showing(self, value: Tensor) -> Tensor:
        """A new value gets a new tensor, so that a list of earlier ones stays a history."""
        if not torch.equal(value, self.unwritten):
            with torch.inference_mode(False):
                self.tensor, self.unwritten = value.clone(), value.clone()
        return self.tensor

    def take(self) -> tuple[Tensor, Tensor]:
        """The values before and after the writes, which from now on count as none."""
        before, self.unwritten = self.unwritten, self.tensor.detach().clone()
        return before, self.unwritten
