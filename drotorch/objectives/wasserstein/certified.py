"""Certified training: the loss of logits between the perturbed input's and their interval bound.

That mixture is the CC-IBP loss of De Palma et al. (2024).
"""

from functools import partial
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor, nn

from drotorch.bound_propagation import ibp
from drotorch.bound_propagation.graph import operations
from drotorch.bound_propagation.graph.nodes import Node, ancestry, run, same_graph
from drotorch.bound_propagation.graph.tracer import Tracer
from drotorch.bound_propagation.ibp import Interval
from drotorch.common.tensors import RandomState, as_rows, cast_like
from drotorch.common.torch_internals import pytree
from drotorch.objectives.model import Scorer, copied, eagerly, outside_inference
from drotorch.objectives.outputs import logits_in, with_logits
from drotorch.objectives.wasserstein.ascent import Ascent
from drotorch.objectives.wasserstein.transport import Transport

# With no more classes, one matrix product for all pairs of them is faster than one for each sample.
FEW_CLASSES = 32
FINAL_ACTIVATIONS = {"softmax", "log_softmax", "sigmoid"}
# Large perturbations reach the parts of a model that the data leave inactive.
PROBE_SCALE = 1000.0
# The check of a model in evaluation mode costs several steps, so it is made once.
_CHECKED: WeakSet[nn.Module] = WeakSet()
_refusal = partial(operations.refusal, caller="certified training")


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
        if self.model not in _CHECKED and len(self._points) > 1:
            self._check_evaluation(inputs, targets)
            _CHECKED.add(self.model)
        tracer = Tracer(self.model, self._points, _refusal, live=True)
        with eagerly():
            outputs, targets = tracer.run(self._scorer.outputs, inputs, targets)
        output = tracer.result(logits_in(outputs))
        logits = _logits_behind(output, tracer)
        known = _intervals(logits, {tracer.input: self._region})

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
        attacked: Any = logits_in(outputs) if logits is output else tracer.memory.tensor_of(logits)
        return finished(attacked + self.share * (worst - attacked)), targets

    def _check_evaluation(self, inputs: Any, targets: Any) -> None:
        """Refuses a model that evaluation would not leave a fixed function of each sample alone."""

        def traced() -> tuple[Node, Node]:
            points = self._points.clone()
            given = pytree.tree_map_only(
                Tensor, lambda part: points if part is self._points else part.clone(), inputs
            )
            tracer = Tracer(self.model, points, _refusal, live=True)
            output = tracer.result(logits_in(tracer.run(self._scorer.outputs, given, copied(targets))[0]))
            return tracer.input, _logits_behind(output, tracer)

        random = RandomState([self._points.device])
        with self._scorer.evaluating(), eagerly():
            (source, logits), (_, again) = traced(), traced()
            random.restore()
            if not same_graph(list(ancestry(logits)), list(ancestry(again))):
                raise _refusal("a model that draws random numbers in evaluation mode")
            center = self._region.center
            first = torch.arange(len(center), device=center.device) == 0
            for moved in (first, ~first):
                radius = PROBE_SCALE * (1 + center.abs()) * moved.view(-1, *[1] * (center.ndim - 1))
                reached = _intervals(logits, {source: Interval(center, radius)})[logits].radius
                if logits.shape[:1] == moved.shape and (reached[~moved.to(reached.device)] > 0).any():
                    raise _refusal("a model whose result for one sample depends on the rest of its batch")


def _logits_behind(output: Node, tracer: Tracer) -> Node:
    """The logits are mixed before a last softmax or sigmoid, if the model has not overwritten them."""
    logits, final = output, FINAL_ACTIVATIONS
    while logits.name in final or logits.name in operations.RESHAPES:
        dims = len(logits.shape)
        across_samples = "softmax" in logits.name and dims > 1 and logits.arguments["dim"] % dims == 0
        if across_samples or tracer.memory.tensor_of(logits.parents[0]) is None:
            break
        logits, final = logits.parents[0], set() if logits.name in final else final
    return logits


def _intervals(last: Node, known: dict[Node, Interval]) -> dict[Node, Interval]:
    for node in ancestry(last):
        if node in known:
            continue
        if not ibp.has_rule(node):
            raise _refusal(f"the operation {node.name}")
        known[node] = ibp.propagate(node, known.__getitem__, exact=False)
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
