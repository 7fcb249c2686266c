"""The graph of a model and its loss."""

from typing import Any

import torch
from torch import Tensor

from drotorch.bound_propagation.graph.nodes import Node, ancestry
from drotorch.bound_propagation.graph.operations import refusal
from drotorch.bound_propagation.graph.tracer import Tracer
from drotorch.objectives.model import Scorer, copied, eagerly


class Trace:
    """The graph of a batch, from `input` and `target` to the model's `output` and each sample's `loss`.

    Attributes:
        operations: All nodes behind the loss and the output, parents first. Each that varies is one that
            `operations` accounts for, and holds its constants on the host in float64. None works in place.
        measured: Other nodes, whose shape the traced code has read.
        eps: The rounding of the coarsest type in which the model and the loss compute.
    """

    def __init__(self, scorer: Scorer, inputs: Tensor, targets: Any) -> None:
        if not (targets is None or isinstance(targets, Tensor)):
            raise ValueError(f"certify needs each target to be one tensor, got {type(targets).__name__}")
        given = inputs.clone(), copied(targets)
        tracer = Tracer(scorer.model, given[0], refusal)
        self.input, self.target = tracer.input, None
        if targets is not None:
            self.target = tracer.memory.note(given[1], Node("target", targets.shape, False, targets.dtype))
        with eagerly():
            plain = _losses(scorer, len(inputs), *_outputs(scorer, inputs.clone(), copied(targets)))
            outputs, targets = tracer.run(_outputs, scorer, *given)
            self.output = tracer.result(outputs)
            values = tracer.run(_losses, scorer, len(inputs), outputs, targets)
        self.loss = tracer.result(values)
        if not torch.allclose(values, plain, rtol=1e-5, atol=0, equal_nan=True):
            hidden = "an argument that torch hides, such as l1_loss's weight"
            raise refusal(f"a model or a loss that is random, or has {hidden}")
        self.operations = list(dict.fromkeys([*ancestry(self.loss), *ancestry(self.output)]))
        self.measured = [node for node in tracer.measured if node not in self.operations]
        self.eps = max(torch.finfo(dtype).eps for dtype in tracer.dtypes or [inputs.dtype])


def _outputs(scorer: Scorer, inputs: Tensor, targets: Any) -> tuple[Any, Any]:
    count, (outputs, targets) = inputs.shape[0], scorer.outputs(inputs, targets)
    squeezed = isinstance(outputs, Tensor) and count == 1 and outputs.shape[:1] != (1,)
    return outputs.unsqueeze(0) if squeezed else outputs, targets


def _losses(scorer: Scorer, count: int, outputs: Any, targets: Any) -> Any:
    arguments = (outputs,) if targets is None else (outputs, targets)
    values = outputs if scorer.loss is None else scorer.loss(*arguments)
    by_entry = isinstance(values, Tensor) and values.numel() > count
    return values.reshape(count, -1).mean(1) if by_entry else values
