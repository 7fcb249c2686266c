"""Evaluating a user's model on a batch from any loader: each sample's loss, and its gradient."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from drotorch.common.data import first_tensor
from drotorch.common.tensors import RandomState, autocast_dtype, cast_like
from drotorch.common.torch_internals import pytree
from drotorch.objectives import arguments
from drotorch.objectives.outputs import ignore_index, loss_values, own_losses, per_sample
from drotorch.optim.blocks import SHARDED, is_sharded


def split(batch: Any, has_loss: bool) -> tuple[Any, Any]:
    """The inputs and the targets. A model that computes its own loss gets a dict whole."""
    if isinstance(batch, tuple | list) and len(batch) > 1:
        parts = tuple(dict(part) if isinstance(part, Mapping) else part for part in batch[:-1])
        return parts[0] if len(parts) == 1 else parts, batch[-1]
    batch = batch[0] if isinstance(batch, tuple | list) and batch else batch
    if isinstance(batch, Tensor):
        return batch, None
    if not isinstance(batch, Mapping):
        raise TypeError(
            f"a batch must be a tensor, a pair (inputs, targets) or a dict, got {type(batch).__name__}"
        )
    inputs = dict(batch)
    key = next((key for key in arguments.TARGET_KEYS if key in inputs and has_loss), None)
    return inputs, None if key is None else inputs.pop(key)


# A larger buffer is taken for a constant, such as a mask, and is not copied at every step.
LARGEST_STATISTIC = 2**18


class Scorer(NamedTuple):
    """Gives one loss for each sample, wherever the model lives."""

    model: nn.Module
    loss: Callable[..., Tensor] | None

    def outputs(self, inputs: Any, targets: Any) -> tuple[Any, Any]:
        """The model's outputs, and the targets on its device. Without a loss, a dict may hold those."""
        model = self.model
        if isinstance(model, DistributedDataParallel) and not torch.is_grad_enabled():
            model = model.module  # Its forward would wait for the other ranks.
        first = next(model.parameters(), None)
        like = first_tensor(inputs) if first is None else first
        targets = _mapped(lambda part: part.to(like.device), targets)
        kind: Any = type(model)
        if isinstance(inputs, Tensor) and arguments.takes_one_argument(kind):
            return model(_placed(inputs, like)), targets
        given = arguments.used_entries(model, dict(inputs) if isinstance(inputs, Mapping) else inputs)
        inputs = _mapped(partial(_placed, like=like), given)
        key = arguments.target_key(inputs) if isinstance(inputs, dict) and len(inputs) > 1 else None
        if self.loss is None and targets is None and key is not None:
            if like.element_size() < 4 and arguments.signature_of(model).of_transformers:
                # Half precision would round a regression's targets.
                inputs[key] = _placed(given[key], like.new_empty(0, dtype=torch.float32))
            targets = inputs[key]
        outputs = arguments.call_model(model, inputs, targets, self.loss is not None)
        if type(self.loss) is nn.CrossEntropyLoss:
            ignored = self.loss.ignore_index
            if arguments.repeats_the_input(inputs, targets, ignored) and arguments.is_causal(model):
                targets = arguments.next_tokens(targets, ignored)
        return outputs, targets

    def losses(self, inputs: Any, targets: Any) -> Tensor:
        return self.scored(*self.outputs(inputs, targets), count_of(inputs, targets))

    def scored(self, outputs: Any, targets: Any, count: int) -> Tensor:
        if self.loss is None:
            return own_losses(self.model, outputs, targets, count)
        if isinstance(outputs, Tensor) and outputs.ndim < 3 and targets is not None:
            values = self.loss(outputs, targets)
        else:
            values = loss_values(self.model, self.loss, outputs, targets)
        if isinstance(values, Tensor) and values.shape in ((count,), (count, 1)):
            return values
        return per_sample(values, targets, count, ignore_index(self.loss))

    @contextmanager
    def without_side_effects(self) -> Iterator["Scorer"]:
        """A scorer for an evaluation that leaves no trace.

        Running statistics are put back, DDP exchanges nothing, and the next evaluation draws the same
        dropout masks.
        """
        model = without_ddp(self.model)
        modules = list(model.modules())
        buffers = [
            (module, name, buffer, buffer.clone())
            for module in modules
            for name, buffer in module.named_buffers(recurse=False)
            if module.training and not nn.parameter.is_lazy(buffer) and buffer.numel() <= LARGEST_STATISTIC
        ]
        random = RandomState(parameter.device for parameter in islice(model.parameters(), 1))
        with ExitStack() as stack:
            for module in modules:
                if isinstance(module, DistributedDataParallel):
                    stack.enter_context(module.no_sync())
            stack.enter_context(torch.enable_grad())
            try:
                yield Scorer(model, self.loss)
            finally:
                random.restore()
                for module, name, buffer, value in buffers:
                    # Through `data`, as a graph that awaits its backward pass may hold the buffer.
                    buffer.data.copy_(value)
                    if getattr(module, name) is not buffer:
                        setattr(module, name, buffer)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        modes = [(module, module.training) for module in self.model.modules()]
        self.model.eval()
        try:
            with torch.no_grad():
                yield
        finally:
            for module, training in modes:
                module.training = training
            # Casts cached without gradients would cut an enclosing autocast's later graphs.
            torch.clear_autocast_cache()


def _placed(part: Tensor, like: Tensor) -> Tensor:
    both = part.is_floating_point() and like.is_floating_point()
    return cast_like(part, like) if both else part.to(like.device)


def _mapped(function: Callable[[Tensor], Tensor], nest: Any) -> Any:
    return function(nest) if isinstance(nest, Tensor) else pytree.tree_map_only(Tensor, function, nest)


def count_of(inputs: Any, targets: Any) -> int:
    """A batch's samples. Of several inputs, the first may be ragged, as for an EmbeddingBag."""
    if targets is None and isinstance(inputs, Mapping):
        inputs = dict(inputs)
        targets = inputs.get(arguments.target_key(inputs))
    several = isinstance(targets, Tensor) and not isinstance(inputs, Tensor)
    return len(targets if several else first_tensor(inputs))


def without_ddp(model: nn.Module) -> nn.Module:
    return model.module if isinstance(model, DistributedDataParallel) else model


def copied(nest: Any) -> Any:
    """A copy that a model or a loss may change in place."""
    return _mapped(Tensor.clone, nest)


def outside_inference() -> AbstractContextManager[Any]:
    """Leaves inference mode, which allows no gradient. Otherwise it leaves autograd's settings alone."""
    return torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext()


def eagerly() -> AbstractContextManager[Any]:
    """Compiled code ignores new hooks, and compiles anew for each trial. Importing the compiler is slow."""
    return torch.compiler.set_stance("force_eager") if "torch._dynamo" in sys.modules else nullcontext()


def check_model_and_loss(model: Any, loss: Any) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    if any(map(is_sharded, model.parameters())):
        raise ValueError(f"the model {SHARDED}")
    if loss is not None and (isinstance(loss, type) or not callable(loss)):
        raise TypeError(
            f'loss must be a function or an instance, such as nn.MSELoss(reduction="none"), got {loss!r}'
        )


def sample_gradients(losses: Tensor, variable: Tensor, model: nn.Module) -> Tensor:
    """Each sample's gradient in its own row of `variable`, or 0 where that is not finite."""
    like, sizes = next(model.parameters(), losses), None
    if torch.float16 in (like.dtype, autocast_dtype(like.device)):
        # Float16 has a narrow range and no GradScaler here, so each loss is brought to a size near 1.
        sizes = losses.detach().float().abs()
        sizes = sizes.maximum(1e-7 * sizes.amax()).clamp_min(1e-30)
        losses = losses / sizes
    if (grads := _gradient_at(losses.sum(), variable, model)) is None:
        return torch.zeros_like(variable)
    grads = grads if sizes is None else grads * sizes.to(grads).view(-1, *[1] * (grads.ndim - 1))
    return grads.nan_to_num(0.0, 0.0, 0.0)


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
