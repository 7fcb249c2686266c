"""Evaluating a user's model in float64, so that a certificate does not rest on its own precision."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from drotorch.common.tensors import precise
from drotorch.common.torch_internals import pytree
from drotorch.objectives.model import Scorer, eagerly


class _PrecisionWatch(TorchFunctionMode):
    """`rounding` is the machine epsilon of the coarsest value that a gradient passes through."""

    rounding = torch.finfo(torch.float64).eps

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and result.grad_fn is not None and result.is_floating_point():
            self.rounding = max(self.rounding, torch.finfo(result.dtype).eps)
        return result


class _Holder(nn.Module):
    def __init__(self, scorer: Scorer) -> None:
        super().__init__()
        self.model, self.loss = scorer

    def forward(self, work: Callable[[], Any]) -> Any:
        return work()


class PreciseScorer:
    """Scores with float64 copies of the parameters, or with their own precision if the model insists.

    `gradients` add up over the calls of `backward`, and leave `.grad` alone.
    """

    def __init__(self, scorer: Scorer, inputs: Any, targets: Any) -> None:
        self._scorer, self._holder, self._watch = scorer, _Holder(scorer), _PrecisionWatch()
        self._own: dict[str, Tensor] = {
            name: part for name, part in self._holder.named_parameters() if part.requires_grad
        }
        tensors = [*self._holder.named_parameters(), *self._holder.named_buffers()]
        self._copies = {
            name: precise(part.detach()).requires_grad_(part.requires_grad)
            for name, part in tensors
            if part.is_floating_point() and part.dtype != torch.float64
        }
        self.gradients = {part: precise(torch.zeros_like(part)) for part in self._own.values()}
        self._widens = True
        try:
            with torch.no_grad():
                self.losses(inputs, targets)
        except (RuntimeError, TypeError):
            self._copies, self._widens = {}, False

    @property
    def rounding(self) -> float:
        return self._watch.rounding

    def losses(self, inputs: Any, targets: Any) -> Tensor:
        if self._widens:
            inputs, targets = pytree.tree_map_only(
                Tensor, lambda part: precise(part) if part.is_floating_point() else part, (inputs, targets)
            )

        def work() -> Tensor:
            with eagerly(), self._watch:
                return self._scorer.losses(inputs, targets)

        return precise(
            torch.func.functional_call(self._holder, self._copies, (work,)) if self._copies else work()
        )

    def backward(self, total: Tensor, other: Tensor | None = None) -> Tensor | None:
        """Add the parameters' gradients of `total`, and return that of `other`."""
        # A loss may have captured a parameter itself, and so bypass its copy.
        pairs = [(own, own) for own in self._own.values()]
        pairs += [(own, self._copies[name]) for name, own in self._own.items() if name in self._copies]
        leaves = [leaf for _, leaf in pairs] + ([] if other is None else [other])
        if not (total.requires_grad and leaves):
            return None
        found = torch.autograd.grad(total, leaves, allow_unused=True)
        for (own, _), gradient in zip(pairs, found, strict=False):
            if gradient is not None:
                self.gradients[own] += precise(gradient.to_dense())
        return None if other is None else found[-1]
