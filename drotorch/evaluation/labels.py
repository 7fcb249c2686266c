"""Reading a model's outputs as class scores, where that can be done beyond doubt."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

SQUASHING = ("softmax", "sigmoid", "special_expit")


@dataclass(frozen=True)
class Reading:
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
        ignored = (
            labels >= classes if self.ignored is None else (labels >= classes) | (labels == self.ignored)
        )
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


def reading_of(loss: Any, batches: Iterable[tuple[Any, Any]]) -> Reading | None:
    """The reading that suits all these outputs and targets, or None if they are not plainly classes."""
    readings, values, probabilities = set(), set(), True
    for outputs, targets in batches:
        if not (isinstance(outputs, Tensor) and isinstance(targets, Tensor) and outputs.is_floating_point()):
            return None
        count, single = len(targets), targets.numel() == len(targets)
        if outputs.numel() == count and single:
            values |= set(targets.cpu().unique()[:3].tolist())
            readings.add("column")
        elif outputs.ndim == 2 and (
            (single and not targets.is_floating_point()) or _one_hot(outputs, targets)
        ):
            readings.add("classes")
            probabilities &= bool(((outputs.sum(1) - 1).abs() < 1e-2).all())
        else:
            return None
        probabilities &= bool(((outputs >= 0) & (outputs <= 1)).all())
    if readings == {"classes"}:
        for (_, given, *_), kwargs in _calls(loss, outputs, targets, ("cross_entropy", "nll_loss")):
            if targets.numel() == len(targets) == given.numel() and not given.is_floating_point():
                kept = given.flatten() != (ignored := kwargs.get("ignore_index"))
                renumbered = (given.flatten() != targets.flatten())[kept].any()
                return None if renumbered else Reading(None, probabilities, ignored)
        return Reading(None, probabilities, getattr(loss, "ignore_index", None))
    if readings != {"column"} or not (values <= {0, 1} or values <= {-1, 1}):
        return None
    threshold = _threshold(loss, outputs, targets, -1 if -1 in values else 0)
    return None if threshold is None else Reading(threshold, probabilities and threshold == 0.5, None)


def _one_hot(outputs: Tensor, targets: Tensor) -> bool:
    """Smoothed labels count too."""
    if targets.shape != outputs.shape:
        return False
    return bool(
        (((targets.sum(1) - 1).abs() < 1e-3) & (targets.amin(1) >= 0) & (targets.amax(1) > 0.5)).all()
    )


def _threshold(loss: Any, outputs: Tensor, targets: Tensor, negative: int) -> float | None:
    """The output at which the loss is the same for both labels: a logit, a probability or its logarithm."""
    calls = _calls(loss, outputs, targets, ("binary_cross_entropy_with_logits",))
    if any(torch.equal(args[0].flatten(), outputs.flatten()) for args, _ in calls):
        return 0.0  # Whatever its `pos_weight`.
    for threshold in (0.5, 0.0, math.log(0.5)) if loss is not None else ():
        try:
            low, high = (
                loss(torch.full_like(outputs, threshold), torch.full_like(targets, label))
                for label in (negative, 1)
            )
        except (RuntimeError, ValueError):
            continue
        if bool(((low - high).abs() <= 1e-2 * low.abs()).all() & (low != 0).all()):
            return threshold
    return None


class _Calls(TorchFunctionMode):
    def __init__(self, names: tuple[str, ...]) -> None:
        super().__init__()
        self.names = names
        self.seen: list[tuple[Any, dict[str, Any]]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in self.names and len(args) > 1:
            self.seen.append((args, kwargs or {}))
        return func(*args, **(kwargs or {}))


def _calls(loss: Any, outputs: Tensor, targets: Tensor, names: tuple[str, ...]) -> list[Any]:
    """The arguments with which a loss, be it a module or a lambda, calls these functions of torch."""
    with _Calls(names) as calls:
        if loss is not None:
            loss(outputs.clone(), targets.clone())
    return calls.seen


class LastSquashing(TorchFunctionMode):
    """Remembers what went into the last softmax or sigmoid."""

    def __init__(self) -> None:
        super().__init__()
        self._last: tuple[Tensor, Tensor] | None = None

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if getattr(func, "__name__", "") in SQUASHING and args and result is not args[0]:
            self._last = args[0], result
        return result

    def logits_of(self, outputs: Tensor) -> Tensor | None:
        if self._last is None or not torch.equal(self._last[1].flatten(), outputs.flatten()):
            return None
        return self._last[0].reshape(outputs.shape)
