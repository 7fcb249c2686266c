"""Any batch and any outputs in the form that a trace follows: one input tensor, logits and a loss."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from drotorch.bound_propagation.graph.operations import refusal
from drotorch.common.data import Samples
from drotorch.evaluation.certification import soundness
from drotorch.evaluation.labels import loss_of_logits
from drotorch.objectives.arguments import BOOKKEEPING_KEYS, call_model, used_entries
from drotorch.objectives.model import Scorer, copied, split
from drotorch.objectives.outputs import logits_in
from drotorch.objectives.wasserstein.validation import NOT_FLOATING

TRIAL_SAMPLES = 16


class _Logits(nn.Module):
    """The model as a function from its one input, which a dict holds under `key`, to its logits."""

    def __init__(self, model: nn.Module, key: Any, has_loss: bool) -> None:
        super().__init__()
        self.model, self.key, self.has_loss = model, key, has_loss

    def forward(self, inputs: Tensor, labels: Any = None) -> Any:
        given = inputs if self.key is None else {self.key: inputs}
        return logits_in(call_model(self.model, given, labels, self.has_loss))


class _LogitsGivenLabels(_Logits):
    def forward(self, inputs: Tensor, labels: Any) -> Any:  # type: ignore[override]
        """As `labels` has no default, a scorer passes the targets, which the model may need."""
        return super().forward(inputs, labels)


def as_pairs(scorer: Scorer, data: Samples) -> tuple[Scorer, Samples]:
    """A scorer and samples that give the same losses, from tensors alone."""

    def parts(indices: Any, has_loss: bool = True) -> tuple[Any, Any]:
        batch = data.read(indices)
        return split(batch[1:2] if batch.targets is None else batch[1:3], has_loss)

    trial = range(min(len(data), TRIAL_SAMPLES))
    inputs, _ = parts(trial)
    key = _input_key(scorer.model, inputs)
    outputs, targets = scorer.outputs(*copied(parts(trial, scorer.loss is not None)))
    if key is None and isinstance(outputs, Tensor):
        return scorer, data

    def collate(indices: list[int]) -> tuple[Any, ...]:
        inputs, targets = parts(indices)
        inputs = inputs if key is None else inputs[key]
        return (inputs,) if targets is None else (inputs, targets)

    loss = loss_of_logits(scorer.loss, outputs)
    if loss is None and not isinstance(outputs, Tensor):
        loss = _equal_loss(scorer.scored(outputs, targets, len(trial)), logits_in(outputs), targets)
    model = (_Logits if targets is None else _LogitsGivenLabels)(scorer.model, key, loss is not None)
    paired = Scorer(model.eval(), loss)
    for start in range(0, len(data), soundness.BATCH):
        rows = list(range(start, min(start + soundness.BATCH, len(data))))
        _compare(scorer, parts(rows, scorer.loss is not None), paired, parts(rows)[1], key, start)
    return paired, Samples(range(len(data)), collate)


def _compare(
    scorer: Scorer, batch: tuple[Any, Any], paired: Scorer, targets: Any, key: Any, start: int
) -> None:
    """The pairs must give the model's losses on every row of a batch, and at perturbed inputs too."""
    given, own_targets = batch
    clean = given if key is None else given[key]
    for inputs in (clean, soundness.perturbed(clean)):
        whole = inputs if key is None else {**given, key: inputs}
        own = scorer.losses(*copied((whole, own_targets))).reshape(-1)
        found = paired.losses(*copied((inputs, targets))).reshape(-1)
        eps = max(torch.finfo(dtype).eps for dtype in (own.dtype, found.dtype, torch.float32))
        if (row := soundness.first_difference(found, own, soundness.loss_tolerance(own, eps))) is not None:
            raise refusal(f"a loss that is no known function of the logits alone, as row {start + row} shows")


def _input_key(model: nn.Module, inputs: Any) -> Any:
    key = None
    if isinstance(inputs, dict):
        entries = used_entries(model, inputs).items()
        keys = [name for name, part in entries if isinstance(part, Tensor) and name not in BOOKKEEPING_KEYS]
        if len(keys) != 1:
            raise TypeError(f"certify needs a model of one input tensor, but the batch gives it {keys}")
        key, inputs = keys[0], inputs[keys[0]]
    if not isinstance(inputs, Tensor):
        raise TypeError("each item of the dataset must be a tensor, a pair (input, target) or a dict")
    if not inputs.is_floating_point():
        raise TypeError(f"the dataset holds {inputs.dtype}: {NOT_FLOATING}")
    return key


def _by_entry(loss: Callable[..., Tensor], logits: Tensor, targets: Tensor) -> Tensor:
    return loss(logits, targets.reshape(logits.shape), reduction="none").reshape(len(logits), -1).mean(1)


def _equal_loss(own: Tensor, logits: Any, targets: Any) -> Callable[..., Tensor]:
    """The known loss that gives the model's `own` losses."""
    entrywise = functional.mse_loss, functional.binary_cross_entropy_with_logits
    losses: list[Callable[..., Tensor]] = [nn.CrossEntropyLoss(reduction="none")]
    for loss in losses + [partial(_by_entry, function) for function in entrywise]:
        with suppress(RuntimeError, TypeError, ValueError, AttributeError):
            if torch.allclose(loss(logits, targets).to(own), own.reshape(-1), atol=1e-6):
                return loss
    raise ValueError("certify cannot tell which function of the logits the model's own loss is: pass a loss")
