"""Certified training: the loss of logits between the perturbed input's and their interval bound.

That mixture is the CC-IBP loss of De Palma et al. (2024).
"""

from typing import Any

import torch
from torch import Tensor, nn

from drotorch.common.tensors import as_rows, cast_like
from drotorch.objectives.model import Scorer, copied, eagerly
from drotorch.objectives.outputs import logits_in, with_logits
from drotorch.objectives.wasserstein.ascent import Ascent
from drotorch.objectives.wasserstein.transport import Transport
from drotorch.propagation import intervals, operations
from drotorch.propagation.intervals import Interval
from drotorch.propagation.nodes import Node, ancestry, run
from drotorch.propagation.recording import Recording

# In `fit`, the bound's radius rises over this share of the run.
WARMUP_SHARE = 0.4
# A plain loop's length is unknown. There it rises over this many epochs, but over no fewer batches than this.
WARMUP_EPOCHS = 3
LEAST_WARMUP_STEPS = 100
WARMUP_STEPS_WITHOUT_DATASET = 500
# The logits are mixed before these.
FINAL_OPERATIONS = {"softmax", "log_softmax", "sigmoid", *operations.RESHAPES}


class Warmup(nn.Module):
    """The share of the radius that the bound has `reached`. It never falls, and is saved with the objective.

    `steps` is the user's length for it, in batches. `samples` is the dataset's length.
    """

    def __init__(self, steps: int | None, samples: int | None) -> None:
        super().__init__()
        self.steps, self.samples = steps, samples
        self.reached, self._scheduled = float(steps == 0), False

    def follow(self, position: float | None) -> None:
        """`position` is the share of a run that is done, or None once that run hands back control."""
        self._scheduled = position is not None and self.steps is None
        if position is not None and self._scheduled:
            self.reached = min(max(self.reached, position / WARMUP_SHARE), 1.0)

    def count(self, batch_size: int) -> None:
        if self._scheduled or self.reached == 1:
            return
        steps: float = self.steps or WARMUP_STEPS_WITHOUT_DATASET
        if self.steps is None and self.samples is not None:
            steps = max(WARMUP_EPOCHS * self.samples / batch_size, LEAST_WARMUP_STEPS)
        self.reached = min(self.reached + (1 + 1e-9) / steps, 1.0)

    def get_extra_state(self) -> dict[str, Any]:
        return {"reached": self.reached}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.reached = state["reached"]


class MixedScorer:
    """Scores one batch on logits that lie `share` of the way to their bound, over `reach` of the radius."""

    def __init__(self, scorer: Scorer, share: float, reach: float) -> None:
        self._scorer, self.share, self.reach = scorer, share, reach
        self.model, self.scored = scorer.model, scorer.scored

    def watch(self, points: Tensor, origins: Tensor, transport: Transport) -> None:
        """The model is about to get `points`, which are perturbations of `origins`."""
        origins = cast_like(origins.detach(), points)
        upper = transport.masked(torch.full_like(as_rows(origins), self.reach * transport.radius))
        upper = upper if transport.cost is None else upper / cast_like(transport.cost, upper)
        lower = -upper
        if (box := Ascent(transport, origins, 0.0, warm_start=False).bounds()) is not None:
            lower, upper = lower.maximum(box[0]), upper.minimum(box[1])
        self._points = points
        self._region = Interval.between(origins + lower.view_as(origins), origins + upper.view_as(origins))

    def losses(self, inputs: Any, targets: Any) -> Tensor:
        return self.scored(*self.outputs(inputs, targets), len(self._points))

    def outputs(self, inputs: Any, targets: Any) -> tuple[Any, Any]:
        with eagerly(), Recording(self._points) as recording:
            outputs, targets = self._scorer.outputs(inputs, targets)
        if (output := recording.node_of(logits_in(outputs))) is None:
            raise _refusal("a model whose output is not one tensor that torch computes from its input")
        logits = output
        while (
            logits.name in FINAL_OPERATIONS
            and recording.values[logits] is not recording.values[logits.parents[0]]
        ):
            logits = logits.parents[0]
        known = _intervals(logits, {recording.input: self._region})

        def finished(values: Tensor) -> Any:
            return with_logits(outputs, run(output, {logits: values}, exact=False))

        center, radius = known[logits]
        if _are_class_scores(logits, output, targets):
            worst = center + _margin_radii(logits, known, targets.long().clamp(0, center.shape[1] - 1))
        else:
            # The loss of each entry is greatest at the end of its interval towards which it rises.
            with torch.enable_grad():
                probe = center.detach().requires_grad_()
                losses = self.scored(finished(probe.clone()), copied(targets), len(self._points))
                (slopes,) = torch.autograd.grad(losses.sum(), probe)
            worst = center + torch.where(slopes < 0, -radius, radius)
        attacked = recording.values[logits]
        return finished(attacked + self.share * (worst - attacked)), targets


def _refusal(what: str) -> ValueError:
    return ValueError(f"certified training cannot bound {what}")


def _intervals(last: Node, known: dict[Node, Interval]) -> dict[Node, Interval]:
    for node in ancestry(last):
        if node in known:
            continue
        if node.function is None or not intervals.has_rule(node):
            raise _refusal(node.name if node.function is None else f"the operation {node.name}")
        known[node] = intervals.propagate(node, known.__getitem__, exact=False)
    return known


def _are_class_scores(logits: Node, output: Node, targets: Any) -> bool:
    numbered = isinstance(targets, Tensor) and not targets.is_floating_point()
    is_table = len(logits.shape) == 2 and logits.shape[1] > 1 and logits.shape == output.shape
    return numbered and is_table and targets.shape == logits.shape[:1] and output.name != "sigmoid"


def _margin_radii(logits: Node, known: dict[Node, Interval], labels: Tensor) -> Tensor:
    """How far each logit can rise against the label's. A last linear layer is folded into the differences."""
    if logits.name == "linear":
        weight, radius = logits.arguments["weight"], known[logits.arguments["input"]].radius
        return torch.einsum("nch,nh->nc", (weight - weight[labels, None]).abs(), radius.to(weight))
    radius = known[logits].radius
    return (radius + radius.gather(1, labels[:, None])).scatter(1, labels[:, None], 0.0)
