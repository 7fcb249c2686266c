"""Perturbing the output of one of a model's layers."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from drotorch.common.torch_internals import inside_checkpoint
from drotorch.objectives.arguments import is_encoder_decoder
from drotorch.objectives.model import eagerly


@contextmanager
def perturbed_layer(
    model: nn.Module, layer: nn.Module, inputs: Any, count: int, perturb: Callable[[Tensor], Tensor]
) -> Iterator[None]:
    """Within it, one forward pass on `count` samples has `perturb` applied to the layer's output."""
    # An encoder and a decoder share their word embeddings. The encoder's run first, and stand for the input.
    shared = isinstance(layer, nn.Embedding) and is_encoder_decoder(model)
    layers = [layer]
    if shared:
        embeddings = (module for module in model.modules() if isinstance(module, nn.Embedding))
        layers = [module for module in embeddings if module.weight is layer.weight]
    ran = False

    def hook(_module: nn.Module, _inputs: Any, output: Any) -> Any:
        nonlocal ran
        if ran and shared:
            return output
        if ran:
            raise ValueError("layer runs more than once in a forward pass: name a module that runs once")
        ran, values = True, _first(output)
        _check_output(values, count)
        perturbed, mask = perturb(values), unpadded(model, inputs, values)
        return _with_first(output, perturbed if mask is None else perturbed.where(mask, values))

    with ExitStack() as stack:
        for module in layers:
            stack.enter_context(module.register_forward_hook(hook))
        for block in model.modules():
            # Hugging Face would recompute the layer's block in the backward pass, when the hook is gone.
            if vars(block).get("gradient_checkpointing") and _is_block_around(block, layer):
                stack.callback(setattr, block, "gradient_checkpointing", block.gradient_checkpointing)
                vars(block)["gradient_checkpointing"] = False
        stack.enter_context(eagerly())
        yield
    if not ran:
        raise ValueError("layer did not run in the model's forward pass")


def _check_output(values: Tensor, count: int) -> None:
    if len(values) != count:
        raise ValueError(f"layer must give the batch first, but has {len(values)} rows for {count} samples")
    if torch.is_grad_enabled() and inside_checkpoint():
        raise ValueError(
            "layer runs inside torch.utils.checkpoint, whose second pass is not perturbed, so gradients "
            "would be wrong. Name a module outside it"
        )


def unpadded(model: nn.Module, inputs: Any, values: Tensor) -> Tensor | None:
    """The positions of `values` that hold tokens, by the inputs' attention mask, if that is theirs."""
    mask = inputs.get("attention_mask") if isinstance(inputs, dict) else None
    if not isinstance(mask, Tensor) or values.ndim != 3 or mask.shape != values.shape[:2]:
        return None
    # The mask of an encoder may have a decoder's length by chance, and one that is added has zeros at tokens.
    if is_encoder_decoder(model) or mask.is_floating_point():
        return None
    return (mask != 0).to(values.device)[..., None]


def _first(output: Any) -> Tensor:
    """Attention and recurrent layers give their states after the output itself."""
    if isinstance(output, Mapping | tuple | list) and len(output):
        output = next(iter(output.values())) if isinstance(output, Mapping) else output[0]
    if not (isinstance(output, Tensor) and output.is_floating_point()):
        raise TypeError(
            "layer must give one floating-point tensor, as an embedding does, or a tuple that starts with one"
        )
    return output


def _with_first(output: Any, values: Tensor) -> Any:
    if isinstance(output, Tensor):
        return values
    if isinstance(output, tuple):
        return getattr(output, "_make", tuple)((values, *output[1:]))
    changed = copy.copy(output)
    changed[next(iter(output)) if isinstance(output, Mapping) else 0] = values
    return changed


def _is_block_around(block: nn.Module, layer: nn.Module) -> bool:
    is_block = any(kind.__name__ == "GradientCheckpointingLayer" for kind in type(block).__mro__)
    return is_block and any(module is layer for module in block.modules())
