"""`certify`: a network's certified loss and accuracy within a radius."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from drotorch.common import checks
from drotorch.common.data import Samples
from drotorch.evaluation.allocation import least_accuracy
from drotorch.evaluation.certification import losses
from drotorch.evaluation.certification.graph import Node, Trace, refusal, run
from drotorch.evaluation.certification.lipschitz import LipschitzBounds
from drotorch.evaluation.certification.pairs import as_pairs
from drotorch.evaluation.labels import Decoder, decoder_for
from drotorch.objectives.model import Scorer, check_model_and_loss, outside_inference, without_ddp
from drotorch.objectives.outputs import ignore_index
from drotorch.objectives.wasserstein import validation
from drotorch.projections.proximal import as_set

BATCH = 256
# The loss is raised by this many roundings of the model's own precision, so that it covers a computed one.
ROUNDINGS = 32


@dataclass(frozen=True)
class Proof:
    """A certificate: bounds that hold for every distribution in the ball.

    Attributes:
        radii: The Wasserstein radii, as given.
        losses: At each radius, an upper bound on the worst-case loss. It may be infinite.
        accuracies: The certified accuracy: a lower bound on the worst case. None without class labels.
    """

    radii: list[float]
    losses: list[float]
    accuracies: list[float] | None


def certify(
    model: nn.Module,
    loss: Callable[..., Tensor] | None,
    dataset: Any,
    radii: Sequence[float],
    *,
    order: float = 2,
    norm: float = 2,
    support: Any = None,
    feature_cost: Any = None,
    collate_fn: Callable[[list[Any]], Any] | None = None,
) -> Proof:
    """Bound the worst case of `model`, in evaluation mode, over the Wasserstein ball around `dataset`.

    The certificate is loose unless the network is built for it, as `OrthogonalMLP` is.

    Args:
        model: A module of operations with known Lipschitz constants. Any other raises `ValueError`.
        loss: Cross-entropy, binary or not, or the absolute, Huber or squared error, for each sample. None
            if the model returns its own.
        dataset: A map-style or Hugging Face dataset of (input, target) pairs or of dicts, each with one
            input of one shape.
        radii: Wasserstein radii, in the units of the inputs.
        order: The Wasserstein order, at least 1. Infinity bounds each perturbation by the radius.
        norm: The norm of one perturbation. It must be 2.
        support: A set that holds the inputs. The bounds hold with any, and make no use of it.
        feature_cost: Factors on the perturbation, broadcast to one input's shape. Infinity fixes a feature.
        collate_fn: Makes a batch of a list of items, as in DataLoader.

    Returns:
        The certified loss and accuracy at each radius.

    Example:
        >>> from torch.utils.data import TensorDataset
        >>> model = nn.Linear(2, 1, bias=False)
        >>> _ = nn.init.constant_(model.weight, 0.5**0.5)
        >>> data = TensorDataset(torch.zeros(4, 2), torch.ones(4, 1))
        >>> round(certify(model, nn.L1Loss(reduction="none"), data, [0.25]).losses[0], 4)
        1.25
    """
    check_model_and_loss(model, loss)
    radii, order = checks.radii(radii), checks.number("order", order, minimum=1, finite=False)
    if checks.ground_norm(norm) != 2:
        raise ValueError(f"certify proves bounds in norm 2 only, got norm={norm}")
    scorer = Scorer(without_ddp(model), loss)
    with (
        outside_inference(),
        scorer.evaluating(),
        torch.random.fork_rng(devices=[]),
        torch.autocast("cpu", enabled=False),
    ):
        scorer, data = as_pairs(scorer, Samples(dataset, collate_fn))
        validation.scan(data, None if support is None else as_set("support", support))
        cost, movable = validation.feature_costs(feature_cost, data.shape)
        trace = _trace(scorer, data)
        inverse_costs = None if cost is None else (1.0 if movable is None else movable) / cost
        constants = LipschitzBounds(trace.input, inverse_costs)
        values = cache(lambda node: _values(trace, data, node))
        envelope = losses.envelope(trace.loss, values, constants)
        results = [scorer.outputs(batch.inputs, batch.targets) for batch in data.chunks(most=BATCH)]
        _refuse_padding(scorer, results)
        rounding = _check_against_the_model(scorer, results, values(trace.output), envelope.at(0.0))
        bounds = [losses.worst_case_bound(envelope, radius, order) for radius in radii]
        accuracies = None
        if (decoder := decoder_for(scorer.loss, results)) is not None:
            targets = torch.cat([targets for _, targets in results]).cpu()
            distances, right, counted = _certified_radii(trace.output, decoder, targets, values, constants)
            if counted:
                accuracies = [least_accuracy(distances, right, counted, radius, order) for radius in radii]
    return Proof(radii, [bound + rounding * abs(bound) for bound in bounds], accuracies)


def _trace(scorer: Scorer, data: Samples) -> Trace:
    first, last = data.read([0]), data.read([len(data) - 1])
    trace = Trace(scorer, first.inputs, first.targets)
    noise = torch.randn(last.inputs.shape, generator=torch.Generator().manual_seed(0)).to(last.inputs)
    for inputs in (last.inputs, last.inputs + noise * (1 + last.inputs.abs())):
        if not trace.matches(Trace(scorer, inputs, last.targets)):
            raise refusal("a model that draws random numbers, or computes on its input outside torch")
    return trace


def _values(trace: Trace, data: Samples, node: Node) -> Tensor:
    """The node's values in float64, with a row for each sample."""

    def one(inputs: Tensor, targets: Tensor) -> Tensor:
        known = {trace.input: inputs[None]} | ({trace.target: targets[None]} if trace.target else {})
        return run(node, known).reshape(-1)

    parts = []
    for batch in data.chunks(most=BATCH):
        targets = batch.indices if batch.targets is None else batch.targets.cpu()
        targets = targets.double() if targets.is_floating_point() else targets
        try:
            parts.append(torch.vmap(one)(batch.inputs.cpu().double(), targets))
        except RuntimeError as error:
            raise refusal(f"an operation that cannot be replayed: {error}") from error
    return torch.cat(parts)


def _refuse_padding(scorer: Scorer, results: list[tuple[Any, Any]]) -> None:
    """The graph takes the mean over all of a sample's entries, where the loss would leave padding out."""
    for outputs, targets in results:
        if scorer.loss is None or targets is None or not (targets == ignore_index(scorer.loss)).any():
            continue
        if scorer.loss(outputs.clone(), targets.clone()).numel() > len(outputs):
            raise refusal("a loss with several entries for each sample, on targets with padding")


def _check_against_the_model(
    scorer: Scorer, results: list[tuple[Any, Any]], outputs: Tensor, clean: Tensor
) -> float:
    """The graph of one sample must give what whole batches do. Returns the share to allow for rounding."""
    seen = torch.cat([part.reshape(len(part), -1) for part, _ in results]).cpu()
    if not (seen.isfinite().all() and clean.isfinite().all()):
        raise FloatingPointError("the model's outputs or the loss are not finite on the data itself")
    tensors = (seen, *scorer.model.parameters())
    eps = max(torch.finfo(part.dtype).eps for part in tensors if part.is_floating_point())
    batches = [scorer.scored(part.clone(), targets, len(part)).reshape(-1) for part, targets in results]
    scored = torch.cat(batches).cpu()
    near = math.sqrt(eps) * (1 + float(outputs.abs().max()))
    # A loss on saturated probabilities may be far from its exact value, so the median decides.
    if (
        seen.shape != outputs.shape
        or (seen - outputs).abs().max() > near
        or ((scored - clean).abs() / (1 + clean.abs())).median()
        > math.sqrt(eps) + 10 * (seen - outputs).abs().max()
    ):
        raise refusal("a model or a loss whose result for one sample depends on the rest of its batch")
    return ROUNDINGS * eps


def _certified_radii(
    output: Node, decoder: Decoder, targets: Tensor, values: losses.Values, constants: LipschitzBounds
) -> tuple[Tensor, Tensor, int]:
    """Each sample's certified radius, which samples are correct, and how many count."""
    logits, activation = losses.logits_of(output)
    if decoder.threshold is None:
        scores, pairwise = values(logits), constants.of_differences(logits)
    else:
        stripped = activation == "sigmoid" and decoder.threshold == 0.5
        column = values(logits) if stripped else values(output) - decoder.threshold
        scores = torch.cat([torch.zeros_like(column), column], 1)
        pairwise = (1 - torch.eye(2)) * constants.of_entries(logits if stripped else output)
    labels = decoder.labels(targets, scores.shape[1])
    own = labels.clamp_min(0)
    margins = scores.gather(1, own[:, None]) - scores
    distances = (margins / pairwise[own]).nan_to_num(math.inf, math.inf, 0.0)
    return distances.amin(1).clamp_min(0), scores.argmax(1) == labels, int((labels >= 0).sum())
