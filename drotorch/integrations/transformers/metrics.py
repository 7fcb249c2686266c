"""Evaluation by group, from running sums, so that no logits are kept."""

from typing import Any

import torch
from torch import Tensor, nn

from drotorch.objectives.arguments import is_causal, next_tokens
from drotorch.objectives.outputs import IGNORE_INDEX, logits_in, padded_for_prompt


def sample_scores(model: nn.Module, outputs: Any, labels: Any, losses: Tensor) -> Tensor:
    """A row for each sample: whether it has a label, its loss, and its accuracy if there are classes."""
    columns, logits = [torch.ones_like(losses), losses], logits_in(outputs)
    if isinstance(logits, Tensor) and isinstance(labels, Tensor):
        labels, correct = padded_for_prompt(model, logits, labels.to(logits.device)), None
        if getattr(getattr(model, "config", None), "problem_type", None) == "multi_label_classification":
            correct = (logits > 0) == (labels > 0.5)
        elif not labels.is_floating_point() and logits.shape[:-1].numel() == labels.numel() < logits.numel():
            labels = next_tokens(labels, IGNORE_INDEX) if logits.ndim == 3 and is_causal(model) else labels
            correct = logits.argmax(-1).view(labels.shape) == labels
        if correct is not None:
            counts = (labels != IGNORE_INDEX).reshape(len(losses), -1).sum(1)
            columns = [counts > 0, losses, correct.reshape(len(losses), -1).sum(1) / counts.clamp_min(1)]
    return torch.stack([column.to(losses.device, torch.float32) for column in columns], 1)


def have_no_label(model: nn.Module, labels: Any, losses: Tensor) -> Tensor:
    """Marks the samples whose loss is 0 only because all their labels are ignored."""
    if not isinstance(labels, Tensor) or labels.is_floating_point() or labels.shape[:1] != losses.shape:
        return torch.zeros_like(losses, dtype=torch.bool)
    labels = next_tokens(labels, IGNORE_INDEX) if labels.ndim == 2 and is_causal(model) else labels
    return (labels == IGNORE_INDEX).reshape(len(losses), -1).all(1).to(losses.device) & (losses == 0)


class GroupMetrics:
    """Each group's means of the rows from `sample_scores`."""

    def __init__(self) -> None:
        self.sums: dict[str, Tensor] = {}

    def add(self, names: list[str], scores: Tensor) -> None:
        for name, row in zip(names, scores.cpu().double(), strict=True):
            if row[0]:
                self.sums[name] = self.sums.get(name, 0) + row

    def result(self) -> dict[str, float]:
        if not self.sums:
            return {}
        names = sorted(self.sums)
        counts, *columns = torch.stack([self.sums[name] for name in names]).T
        metrics = {}
        for kind, worst, sums in zip(("loss", "accuracy"), (torch.max, torch.min), columns, strict=False):
            means = sums / counts
            metrics[f"worst_group_{kind}"] = float(worst(means))
            # The kind comes last, as the Trainer minimises a metric only if its name ends in "loss".
            metrics |= {f"group_{name}_{kind}": float(mean) for name, mean in zip(names, means, strict=True)}
        if len(columns) > 1:
            metrics["accuracy"] = float(columns[1].sum() / counts.sum())
        return metrics
