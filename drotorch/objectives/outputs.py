"""From a model's outputs to one loss for each sample: logits, losses by token, and a model's own loss."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from drotorch.objectives.arguments import is_causal, next_tokens, unwrapped

IGNORE_INDEX = -100
PER_SAMPLE_HINT = 'With a torch loss, pass reduction="none"'
OWN_LOSS_HINT = (
    "Pass a loss(outputs, targets) that gives a value for each sample, or let the model's `loss` have one"
)
# Relative errors between a model's own loss and one that is computed here: the most that is allowed in
# single precision, and one at which no other loss need be tried.
TOLERANCE, EQUAL = 2e-5, 5e-7
# Below this loss, errors count as absolute ones.
SMALL_LOSS = 0.05


def _field(outputs: Any, name: str) -> Tensor | None:
    value = outputs.get(name) if isinstance(outputs, Mapping) else getattr(outputs, name, None)
    return value if isinstance(value, Tensor) else None


def logits_in(outputs: Any) -> Any:
    """The outputs' `logits`, or the outputs themselves if they have none."""
    logits = _field(outputs, "logits")
    return outputs if logits is None else logits


def with_logits(outputs: Any, logits: Tensor) -> Any:
    """Outputs of the same kind, with other logits."""
    if logits_in(outputs) is outputs:
        return logits
    if isinstance(outputs, tuple):
        return outputs._replace(logits=logits)  # type: ignore[attr-defined]
    changed = copy.copy(outputs)
    if isinstance(changed, Mapping):
        changed["logits"] = logits  # type: ignore[index]
    else:
        object.__setattr__(changed, "logits", logits)  # A dataclass may be frozen.
    return changed


def applied(function: Callable[..., Any], outputs: Any, *targets: Any) -> Any:
    """A loss or a metric gets the whole outputs, or their logits if it cannot take those."""
    logits = logits_in(outputs)
    if logits is outputs or type(function).__module__ == nn.MSELoss.__module__:
        return function(logits, *targets)
    try:
        return function(outputs, *targets)
    except (TypeError, AttributeError, LookupError):
        return function(logits, *targets)


def loss_values(model: nn.Module, loss: Callable[..., Any], outputs: Any, targets: Any) -> Any:
    """What `loss` gives. Torch's losses for classes want those second, where a sequence has its tokens."""
    if targets is None:
        return applied(loss, outputs)
    logits = logits_in(outputs)
    if type(loss) in (nn.CrossEntropyLoss, nn.NLLLoss) and _has_classes_last(model, logits, targets):
        soft = targets.shape == logits.shape
        values = loss(logits.flatten(0, 1), targets.flatten(0, 1) if soft else targets.flatten())
        return values.view(logits.shape[:2]) if values.ndim else values
    return applied(loss, outputs, targets)


def _has_classes_last(model: nn.Module, logits: Any, targets: Any) -> bool:
    if not (isinstance(logits, Tensor) and isinstance(targets, Tensor) and logits.ndim == 3):
        return False
    if logits.shape[2] == 1 or targets.shape not in (logits.shape[:2], logits.shape):
        return False
    if targets.ndim == 2 and logits.shape[1] != logits.shape[2]:
        return True
    # The shapes allow both. A linear layer leaves the classes adjacent in memory, and a convolution does not.
    layers = [
        part for part in model.modules() if isinstance(part, nn.Linear | nn.Conv1d | nn.ConvTranspose1d)
    ]
    return logits.stride(2) == 1 and (not layers or isinstance(layers[-1], nn.Linear))


def ignore_index(loss: Any) -> int:
    keywords = getattr(loss, "keywords", {})  # Of a functools.partial.
    return int(getattr(loss, "ignore_index", keywords.get("ignore_index", IGNORE_INDEX)))


def per_sample(values: Any, targets: Any, count: int, ignored: int) -> Tensor:
    """One value for each sample as it is, and one for each entry of the targets as each sample's mean."""
    if not isinstance(values, Tensor):
        raise TypeError(f"the loss must be a tensor with one value per sample, got {type(values).__name__}")
    if values.numel() == count and (values.ndim == 0 or len(values) == count):
        return values
    if values.ndim == 0:
        raise ValueError(
            f"the loss must be per-sample, but it gave one value for {count} samples. {PER_SAMPLE_HINT}"
        )
    if isinstance(targets, Tensor) and targets.ndim > 1 and len(targets) == count:
        for counted in _counted_entries(targets, ignored):
            if values.shape in (counted.shape, (counted.numel(),)):
                return _sample_means(values, counted)
    raise ValueError(
        f"the loss must be per-sample, but it gave shape {tuple(values.shape)} for {count} samples. "
        f"{PER_SAMPLE_HINT}, give outputs and targets the same shape, and sum over any other dimensions"
    )


def _counted_entries(targets: Tensor, ignored: int) -> Iterator[Tensor]:
    """Which entries are not padding, for each shape that a loss on these targets may have."""
    counted = (
        targets != ignored if targets.dtype.is_signed or ignored >= 0 else torch.ones_like(targets).bool()
    )
    yield counted
    if targets.ndim == 2 and not targets.is_floating_point():
        yield counted[:, 1:]  # The loss has shifted the labels of a causal language model.
    if targets.ndim > 2:
        # The loss has summed over classes or channels.
        yield counted.any(-1)
        yield counted.any(1)


def _sample_means(values: Tensor, counted: Tensor) -> Tensor:
    counted = counted.to(values.device).reshape(len(counted), -1)
    values = values.reshape(counted.shape).to(torch.promote_types(values.dtype, torch.float32))
    return values.where(counted, 0).sum(1) / counted.sum(1).clamp_min(1)


def own_losses(model: nn.Module, outputs: Any, targets: Any, count: int) -> Tensor:
    """Each sample's loss from a model that computes its own. A batch's mean is checked at every call."""
    if isinstance(outputs, Tensor):
        return per_sample(outputs, None, count, IGNORE_INDEX)
    own, logits = _field(outputs, "loss"), _field(outputs, "logits")
    if own is None:
        raise TypeError(
            f"with loss=None, the model must return a tensor with one value per sample, or outputs with a "
            f"`loss`, but it gave a {type(outputs).__name__} without one. Pass a loss, or put `labels` in "
            "the batch and keep a Hugging Face model's return_dict=True"
        )
    if own.ndim > 0:
        return per_sample(own, targets, count, IGNORE_INDEX)
    if logits is not None and isinstance(targets, Tensor):
        losses = _split_by_sample(model, own, logits, targets.to(logits.device))
        if losses is not None:
            return losses
    if count == 1:
        return own.reshape(1)
    raise ValueError(
        f"the model's own loss is one value for {count} samples, and not the mean cross-entropy or squared "
        f"error of its `logits` and the batch's `labels`, so it cannot be split by sample. {OWN_LOSS_HINT}"
    )


def _split_by_sample(model: nn.Module, own: Tensor, logits: Tensor, targets: Tensor) -> Tensor | None:
    """The sample means of the usual loss whose mean is nearest to `own`, if that is within rounding."""
    # An entrywise loss may round to the logits' precision, whatever the dtype of its result.
    dtypes = (own.dtype, logits.dtype) if logits.numel() == targets.numel() else (own.dtype,)
    least = max(TOLERANCE, *(2 * torch.finfo(dtype).eps for dtype in dtypes))
    logits, nearest = logits.to(torch.promote_types(logits.dtype, torch.float32)), None
    for values, counted in _usual_losses(model, logits, targets):
        error = 0.0 if own.is_meta else _relative_error(own, values, counted)
        if error <= least:
            least, nearest = error, _sample_means(values, counted)
        if error <= EQUAL:
            break
    return nearest


def padded_for_prompt(model: nn.Module, logits: Tensor, targets: Tensor) -> Tensor:
    """Prompt tuning puts tokens without labels first."""
    if logits.ndim == 3 and targets.ndim == 2 and logits.shape[1] > targets.shape[1] and is_causal(model):
        return functional.pad(targets, (logits.shape[1] - targets.shape[1], 0), value=IGNORE_INDEX)
    return targets


def _usual_losses(model: nn.Module, logits: Tensor, targets: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """The losses that suit these shapes, likeliest first: the value of each entry, and whether it counts."""
    targets = padded_for_prompt(model, logits, targets)
    if logits.numel() == targets.numel():
        targets = targets.reshape(logits.shape).to(logits.dtype)
        counted = torch.ones_like(targets, dtype=torch.bool)
        problem = getattr(getattr(unwrapped(model), "config", None), "problem_type", None)
        if problem != "multi_label_classification":
            yield (logits - targets).square(), counted
        if problem != "regression":
            yield functional.binary_cross_entropy_with_logits(logits, targets, reduction="none"), counted
        if logits.ndim == 2 and problem is None:
            yield functional.cross_entropy(logits, targets, reduction="none"), counted[:, 0]
    elif not targets.is_floating_point() and logits.shape[:-1].numel() == targets.numel():
        shifts = [False]
        if logits.ndim == 3 and targets.ndim == 2:
            shifts = [True, False] if is_causal(model) else [False, True]
        for shift in shifts:
            labels = next_tokens(targets.long(), IGNORE_INDEX) if shift else targets.long()
            values = functional.cross_entropy(logits.flatten(0, -2), labels.flatten(), reduction="none")
            yield values, labels != IGNORE_INDEX


@torch.no_grad()
def _relative_error(own: Tensor, values: Tensor, counted: Tensor) -> float:
    """A mean that is not finite, as that of no entries, agrees with another such, or with an overflow."""
    mean, stated = float(values.sum() / counted.sum()), float(own)
    if not math.isfinite(stated):
        return 0.0 if not math.isfinite(mean) or own.dtype == torch.float16 else math.inf
    return abs(mean - stated) / (abs(stated) + SMALL_LOSS)
