"""Certified training: the loss of logits between the perturbed input's and their interval bound.

That mixture is the CC-IBP loss of De Palma et al. (2024).
"""

from typing import Any

import torch
from torch import Tensor, nn

from drotorch.common.tensors import as_rows, cast_like
from drotorch.objectives.model import Scorer, copied, eagerly, outside_inference
from drotorch.objectives.outputs import logits_in, with_logits
from drotorch.objectives.wasserstein.ascent import Ascent
from drotorch.objectives.wasserstein.transport import Transport
from drotorch.propagation import intervals, operations
from drotorch.propagation.intervals import Interval
from drotorch.propagation.nodes import Node, ancestry, run
from drotorch.propagation.recording import Recording

# With no more classes, one matrix product for all pairs of them is faster than one for each sample.
FEW_CLASSES = 32
# The logits are mixed before these.
FINAL_OPERATIONS = {"softmax", "log_softmax", "sigmoid", *operations.RESHAPES}


class MixedScorer:
    """Scores one batch on logits that lie `share` of the way to their bound, over `reach` of the radius."""

    def __init__(self, scorer: Scorer, share: float, reach: float) -> None:
        self._scorer, self.share, self.reach = scorer, share, reach
        self.model, self.scored = scorer.model, scorer.scored

    def prepared(self, points: Tensor, origins: Tensor, transport: Transport) -> Tensor:
        """The input to give the model: `points`, which perturb `origins`, drawn in to the radius reached."""
        origins = cast_like(origins.detach(), points)
        points = points if self.reach == 1 else torch.lerp(origins, points, self.reach)
        upper = transport.masked(torch.full_like(as_rows(origins), self.reach * transport.radius))
        upper = upper if transport.cost is None else upper / cast_like(transport.cost, upper)
        lower = -upper
        if (box := Ascent(transport, origins, 0.0, warm_start=False).bounds()) is not None:
            lower, upper = lower.maximum(box[0]), upper.minimum(box[1])
        self._points = points
        self._region = Interval.between(origins + lower.view_as(origins), origins + upper.view_as(origins))
        return points

    def losses(self, inputs: Any, targets: Any) -> Tensor:
        return self.scored(*self.outputs(inputs, targets), len(self._points))

    def outputs(self, inputs: Any, targets: Any) -> tuple[Any, Any]:
        for name, module in self.model.named_modules():
            if isinstance(module, torch.jit.ScriptModule):
                raise _refusal(f"the TorchScript module {name or 'model'}, whose operations are hidden")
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
            with outside_inference(), torch.enable_grad():
                probe = center.detach().clone().requires_grad_()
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
        if len(weight) > min(len(labels), FEW_CLASSES):
            return torch.einsum("nch,nh->nc", (weight - weight[labels, None]).abs(), radius.to(weight))
        pairs = nn.functional.linear(radius.to(weight), (weight - weight[:, None]).abs().flatten(0, 1))
        return pairs.unflatten(1, (len(weight), -1)).take_along_dim(labels[:, None, None], 1)[:, 0]
    radius = known[logits].radius
    return (radius + radius.gather(1, labels[:, None])).scatter(1, labels[:, None], 0.0)
