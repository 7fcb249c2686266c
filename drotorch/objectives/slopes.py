"""Gradients in a batch's inputs, which leave the model's own gradients alone."""

import torch
from torch import Tensor, nn

from drotorch.common.devices import autocast_dtype


def sample_slopes(losses: Tensor, variable: Tensor, model: nn.Module) -> Tensor:
    """The gradient of the sum of `losses` in `variable`, which has a row for each. It is 0 where not
    finite.
    """
    like, sizes = next(model.parameters(), losses), None
    if torch.float16 in (like.dtype, autocast_dtype(like.device)):
        # Float16 has a narrow range and no GradScaler here, so each loss is brought to a size near 1.
        sizes = losses.detach().float().abs()
        sizes = sizes.maximum(1e-7 * sizes.amax()).clamp_min(1e-30)
        losses = losses / sizes
    if (slopes := _gradient_at(losses.sum(), variable, model)) is None:
        return torch.zeros_like(variable)
    slopes = slopes if sizes is None else slopes * sizes.to(slopes).view(-1, *[1] * (slopes.ndim - 1))
    return slopes.nan_to_num(0.0, 0.0, 0.0)


def _gradient_at(total: Tensor, variable: Tensor, model: nn.Module) -> Tensor | None:
    """The gradient of `total` in `variable` alone, or None if it does not depend on it."""
    if not total.requires_grad:
        return None
    if not _has_reentrant_checkpoint(total):
        return torch.autograd.grad(total, variable, allow_unused=True)[0]
    # Reentrant checkpoints allow only a whole backward pass.
    kept = {parameter: parameter.grad for parameter in model.parameters()}
    model.zero_grad()
    total.backward()
    for parameter, gradient in kept.items():
        parameter.grad = gradient
    return variable.grad


def _has_reentrant_checkpoint(total: Tensor) -> bool:
    pending, seen = [total.grad_fn], set()
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            if type(node).__name__ == "CheckpointFunctionBackward":
                return True
            seen.add(node)
            pending += [following for following, _ in node.next_functions]
    return False
