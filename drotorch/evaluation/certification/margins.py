"""What keeps each sample classified correctly, as linear functions of the network's outputs."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from drotorch.bound_propagation.graph.nodes import Node
from drotorch.bound_propagation.lipschitz import LipschitzBounds
from drotorch.evaluation.certification import losses, soundness
from drotorch.evaluation.labels import Decoder


@dataclass(frozen=True)
class Margins:
    """The classes' scores are `to_scores`·node + `shift`. A sample is correct while its label's is greatest.

    Attributes:
        right: Whether each sample is correct as it is.
        counted: How many samples have a label that is not ignored.
        lipschitz_radii: The distance within which Lipschitz constants keep each sample correct.
    """

    node: Node
    to_scores: Tensor
    shift: Tensor
    labels: Tensor
    right: Tensor
    counted: int
    lipschitz_radii: Tensor

    def directions(self, rows: Tensor, classes: Tensor) -> Tensor:
        return self.to_scores[classes] - self.to_scores[self.labels[rows], None]

    def excess(self, rows: Tensor, classes: Tensor, greatest: Tensor) -> Tensor:
        """How far one of `classes` can score above the label, given upper bounds on their `directions`."""
        own = self.labels[rows, None]
        leads = greatest + self.shift[classes] - self.shift[own]
        return leads.masked_fill(classes == own, -math.inf).amax(1)


def margins_of(
    output: Node,
    decoder: Decoder,
    results: soundness.Results,
    values: losses.Values,
    constants: LipschitzBounds,
) -> Margins:
    logits, activation = losses.logits_of(output)
    if decoder.threshold is None:
        node, scores, pairwise = logits, values(logits), constants.of_differences(logits)
        to_scores, shift = torch.eye(scores.shape[1]).double(), torch.zeros(scores.shape[1]).double()
    else:
        stripped = activation == "sigmoid" and decoder.threshold == 0.5
        node, threshold = (logits, 0.0) if stripped else (output, decoder.threshold)
        to_scores = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
        shift = torch.tensor([0.0, -threshold], dtype=torch.float64)
        scores, pairwise = values(node) @ to_scores.T + shift, (1 - torch.eye(2)) * constants.of_entries(node)
    labels = decoder.labels(torch.cat([targets for _, targets in results]).cpu(), scores.shape[1])
    # Rounding may break a near tie the other way.
    predictions = torch.cat([decoder.predictions(outputs) for outputs, _ in results]).cpu()
    right = (scores.argmax(1) == labels) & (predictions == labels)
    own = labels.clamp_min(0)
    distances = (scores.gather(1, own[:, None]) - scores) / pairwise[own]
    radii = distances.nan_to_num(math.inf, math.inf, 0.0).amin(1).clamp_min(0)
    return Margins(node, to_scores, shift, own, right, int((labels >= 0).sum()), radii)
