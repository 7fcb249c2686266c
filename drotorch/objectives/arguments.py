"""How a model takes a batch: which entries it gets, under which names, and whether it gets the targets."""

import inspect
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.nn.functional import pad
from torch.nn.parallel import DataParallel, DistributedDataParallel

TARGET_KEYS = ("labels", "label", "targets", "target", "y", "label_ids")
BOOKKEEPING_KEYS = ("group", "groups", "domain", "id", "idx", "index")
# What Hugging Face models read from **kwargs. They hand anything else on to their attention kernels.
UNNAMED_KEYS = frozenset(
    {"output_hidden_states", "output_attentions", "return_dict", "interpolate_pos_encoding", "shift_labels"}
    | {"token_type_ids", "position_ids", "cu_seq_lens_q", "cu_seq_lens_k", "max_length_q", "max_length_k"}
    | {"seq_idx", "adapter_names", "task_ids"}
)


class Signature(NamedTuple):
    """The arguments of a `forward`. With `takes_any`, it may read others from its **kwargs."""

    names: tuple[str, ...]
    required: tuple[str, ...]
    takes_any: bool
    of_transformers: bool

    def takes(self, name: Any) -> bool:
        return self.takes_any or name in self.names or (self.of_transformers and name in UNNAMED_KEYS)


def signature_of(model: nn.Module) -> Signature:
    kind: Any = type(unwrapped(model))
    return _signature(kind)


@cache
def _signature(kind: Any) -> Signature:
    forward = getattr(kind, "forward", None)
    if forward is None:  # TorchScript.
        return Signature((), (), True, False)
    _, *parameters = inspect.signature(forward).parameters.values()
    named = [item for item in parameters if item.kind not in (item.VAR_POSITIONAL, item.VAR_KEYWORD)]
    required = tuple(item.name for item in named if item.default is item.empty)
    takes_any = any(item.kind is item.VAR_KEYWORD for item in parameters)
    of_transformers = takes_any and str(forward.__module__).startswith("transformers.")
    names = tuple(item.name for item in named)
    return Signature(names, required, takes_any and not of_transformers, of_transformers)


@cache
def takes_one_argument(kind: Any) -> bool:
    own = _signature(kind)
    return len(own.names) == 1 and not own.takes_any


def unwrapped(model: Any) -> Any:
    """The model inside the wrappers of data parallelism, torch.compile and PEFT."""
    if isinstance(model, DistributedDataParallel | DataParallel):
        return unwrapped(model.module)
    if hasattr(type(model), "get_base_model"):
        return unwrapped(model.get_base_model())
    inner = getattr(model, "_orig_mod", None)
    return model if inner is None else unwrapped(inner)


def target_key(names: Iterable[Any]) -> str | None:
    return next((key for key in TARGET_KEYS if key in names), None)


def takes_keywords(model: nn.Module, inputs: Any) -> bool:
    if not isinstance(inputs, dict):
        return False
    names, required, *_ = signature_of(model)
    return not names or names[0] in inputs or (not required and any(name in inputs for name in names))


def used_entries(model: nn.Module, inputs: Any) -> Any:
    """The inputs without the entries that are neither arguments of the model nor targets."""
    if not takes_keywords(model, inputs):
        return inputs
    takes = signature_of(model).takes
    return {name: value for name, value in inputs.items() if takes(name) or name in TARGET_KEYS}


def call_model(model: nn.Module, inputs: Any, targets: Any, has_loss: bool) -> Any:
    """A dict goes in as keywords and a tuple as arguments, if the model's `forward` asks for that."""
    own = signature_of(model)
    labels = _targets_as_keyword(model, own, inputs, targets, has_loss)
    if isinstance(inputs, Tensor):
        return model(inputs, **labels)
    if not isinstance(inputs, dict):
        try:
            if len(own.names) >= len(inputs) > 1:
                unfilled = {
                    name: part for name, part in labels.items() if name not in own.names[: len(inputs)]
                }
                return model(*inputs, **unfilled)
            return model(inputs, **labels)
        except TypeError as error:
            raise TypeError(
                f"the model got all but the last of the batch's parts, which is the target: {error}"
            ) from error
    if takes_keywords(model, inputs):
        return model(**labels | {name: value for name, value in inputs.items() if own.takes(name)})
    tensors = [
        value
        for name, value in inputs.items()
        if isinstance(value, Tensor) and name not in BOOKKEEPING_KEYS and value is not targets
    ]
    tensors = [value for value in tensors if value.is_floating_point()] or tensors
    if own.of_transformers and len(tensors) == 1:
        return model(tensors[0], **labels)
    try:
        return model(inputs, **labels)
    except (TypeError, AttributeError):
        if len(tensors) != 1:
            raise
    # The model's first operation has refused a dict, so it wants the one tensor in it.
    return model(tensors[0], **labels)


def _targets_as_keyword(
    model: nn.Module, own: Signature, inputs: Any, targets: Any, has_loss: bool
) -> dict[str, Any]:
    """Many models return a loss in place of their outputs once they have targets, so few get them."""
    if targets is None:
        return {}
    name = target_key(own.names[1:])
    if name is not None and (name in own.required or not has_loss):
        return {name: targets}
    if name is None and not own.takes_any:
        return {}
    given = inputs if isinstance(inputs, dict) else {}
    if "decoder_input_ids" in given or "decoder_inputs_embeds" in given or not _are_tokens(targets):
        return {}
    return {name or "labels": targets} if is_encoder_decoder(model) else {}


def next_tokens(targets: Tensor, ignored: int) -> Tensor:
    return pad(targets[:, 1:], (0, 1), value=ignored)


def is_encoder_decoder(model: nn.Module) -> bool:
    return _has_module(model, _has_decoder)


def is_causal(model: nn.Module) -> bool:
    """Whether this is a Hugging Face language model whose logits predict the next token."""
    return _has_module(model, _generates) and not is_encoder_decoder(model)


def repeats_the_input(inputs: Any, targets: Any, ignored: int) -> bool:
    """Whether the targets are the input's own tokens, as collators for language models make them."""
    tokens: Any = inputs.get("input_ids") if isinstance(inputs, dict) else inputs
    if not (_are_tokens(tokens) and _are_tokens(targets) and tokens.shape == targets.shape):
        return False
    return bool(((tokens == targets) | (targets == ignored)).all())


def _are_tokens(part: Any) -> bool:
    return isinstance(part, Tensor) and part.ndim == 2 and not part.is_floating_point()


def _has_module(model: nn.Module, test: Callable[[Any], bool]) -> bool:
    return any(test(module) for module in model.modules() if hasattr(type(module), "can_generate"))


def _generates(module: Any) -> bool:
    return bool(module.can_generate())


def _has_decoder(module: Any) -> bool:
    return bool(getattr(module.config, "is_encoder_decoder", False))
