"""Decoding a model's outputs as class scores, where that can be done beyond doubt."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from drotorch.objectives.outputs import IGNORE_INDEX, applied, logits_in, with_logits

TO_PROBABILITIES = ("softmax", "sigmoid", "special_expit")


@dataclass(frozen=True)
class Decoder:
    """How outputs and targets become scores and class numbers. A negative number marks an ignored row.

    Attributes:
        threshold: For one column, the output at which the class changes.
        probabilities: The outputs are probabilities, whose gradient vanishes where the model is confident.
        ignored: The loss's `ignore_index`.
    """

    threshold: float | None
    probabilities: bool
    ignored: int | None

    def labels(self, targets: Tensor, classes: int) -> Tensor:
        if self.threshold is not None:
            return (targets.reshape(-1) > 0).long()
        if targets.numel() > len(targets):
            return targets.argmax(1)
        labels = targets.reshape(-1).long()
        ignored = labels >= classes
        if self.ignored is not None:
            ignored |= labels == self.ignored
        return labels.masked_fill(ignored, -1)

    def predictions(self, outputs: Tensor) -> Tensor:
        return outputs.argmax(1) if self.threshold is None else (outputs.reshape(-1) > self.threshold).long()

    def scores(self, outputs: Tensor, logits: Tensor | None = None) -> Tensor:
        """A column for each class, on a scale that does not saturate."""
        threshold = self.threshold
        if self.probabilities:
            tiny, threshold = torch.finfo(outputs.dtype).tiny, threshold and 0.0
            against = 0.0 if self.threshold is None else (1 - outputs + tiny).log()
            outputs = (outputs + tiny).log() - against if logits is None else logits
        outputs = outputs.to(torch.promote_types(outputs.dtype, torch.float32))
        if threshold is None:
            return outputs
        column = outputs.reshape(-1, 1) - threshold
        return torch.cat([torch.zeros_like(column), column], 1)


def decoder_for(loss: Any, batches: Iterable[tuple[Any, Any]]) -> Decoder | None:
    """The decoder that suits all these outputs and targets, or None if they are not plainly classes."""
    kinds, values, probabilities = set(), set(), True
    for whole, targets in batches:
        outputs = logits_in(whole)
        if not (isinstance(outputs, Tensor) and isinstance(targets, Tensor) and outputs.is_floating_point()):
            return None
        single = targets.numel() == len(targets)
        numbered = single and not targets.is_floating_point()
        if outputs.numel() == len(targets) and single:
            values |= set(targets.cpu().unique()[:3].tolist())
            kinds.add("column")
        elif outputs.ndim == 2 and (numbered or _one_hot(outputs, targets)):
            kinds.add("classes")
            probabilities &= bool(((outputs.sum(1) - 1).abs() < 1e-2).all())
        else:
            return None
        probabilities &= bool(((outputs >= 0) & (outputs <= 1)).all())
    loss = loss_of_logits(loss, whole)
    if kinds == {"classes"}:
        for (_, given, *_), kwargs in _calls(loss, outputs, targets, ("cross_entropy", "nll_loss")):
            if targets.numel() == len(targets) == given.numel() and not given.is_floating_point():
                kept = given.flatten() != (ignored := kwargs.get("ignore_index"))
                renumbered = (given.flatten() != targets.flatten())[kept].any()
                return None if renumbered else Decoder(None, probabilities, ignored)
        return Decoder(None, probabilities, getattr(loss, "ignore_index", None))
    if kinds != {"column"} or not (values <= {0, 1} or values <= {-1, 1}):
        return None
    threshold = _threshold(loss, outputs, targets, -1 if -1 in values else 0)
    return None if threshold is None else Decoder(threshold, probabilities and threshold == 0.5, None)


def loss_of_logits(loss: Any, outputs: Any) -> Callable[..., Tensor] | None:
    """The loss as a function of the logits, with all else as it is in `outputs`."""
    if loss is None or logits_in(outputs) is outputs:
        return loss

    def of_logits(logits: Tensor, *targets: Any) -> Tensor:
        return applied(loss, with_logits(outputs, logits), *targets)

    vars(of_logits)["ignore_index"] = getattr(loss, "ignore_index", IGNORE_INDEX)
    return of_logits


def _one_hot(outputs: Tensor, targets: Tensor) -> bool:
    """Smoothed labels count too."""
    if targets.shape != outputs.shape:
        return False
    distributions = ((targets.sum(1) - 1).abs() < 1e-3) & (targets.amin(1) >= 0)
    return bool((distributions & (targets.amax(1) > 0.5)).all())


def _threshold(loss: Any, outputs: Tensor, targets: Tensor, negative: int) -> float | None:
    """The output at which the loss is the same for both labels: a logit, a probability or its logarithm."""
    calls = _calls(loss, outputs, targets, ("binary_cross_entropy_with_logits",))
    if any(torch.equal(args[0].flatten(), outputs.flatten()) for args, _ in calls):
        return 0.0  # Whatever its `pos_weight`.
    for threshold in (0.5, 0.0, math.log(0.5)) if loss is not None else ():
        try:
            low = loss(torch.full_like(outputs, threshold), torch.full_like(targets, negative))
            high = loss(torch.full_like(outputs, threshold), torch.full_like(targets, 1))
            beyond = loss(torch.full_like(outputs, threshold + 0.25), torch.full_like(targets, 1))
        except (RuntimeError, ValueError):
            continue
        if bool(((low - high).abs() < 0.05 * (beyond - high).abs()).all()):
            return threshold
    return None


class CallRecorder(TorchFunctionMode):
    """Records the arguments and the result of each call to the named functions of torch."""

    def __init__(self, names: tuple[str, ...]) -> None:
        super().__init__()
        self.names = names
        self.calls: list[tuple[Any, dict[str, Any], Any]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if getattr(func, "__name__", "") in self.names and args and result is not args[0]:
            self.calls.append((args, kwargs or {}, result))
        return result

    def input_behind(self, outputs: Tensor) -> Tensor | None:
        """What went into the last call, if `outputs` came out of it."""
        if not self.calls or not torch.equal(self.calls[-1][2].flatten(), outputs.flatten()):
            return None
        return self.calls[-1][0][0].reshape(outputs.shape)


def _calls(loss: Any, outputs: Tensor, targets: Tensor, names: tuple[str, ...]) -> list[Any]:
    """The arguments with which a loss, be it a module or a lambda, calls these functions of torch."""
    with CallRecorder(names) as recorder:
        if loss is not None:
            loss(outputs.clone(), targets.clone())
    return [(args, kwargs) for args, kwargs, _ in recorder.calls if len(args) > 1]
