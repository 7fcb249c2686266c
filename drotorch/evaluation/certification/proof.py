"""`certify`: what no shift within a radius can do to a network."""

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
from drotorch.evaluation.certification import losses, operations
from drotorch.evaluation.certification.duality import worst_case_bound
from drotorch.evaluation.certification.graph import Node, run
from drotorch.evaluation.certification.stretch import Stretches
from drotorch.evaluation.certification.tracing import Trace
from drotorch.evaluation.labels import Reading, reading_of
from drotorch.objectives.model import Scorer, check_model_and_loss, outside_inference, without_ddp
from drotorch.objectives.wasserstein import validation
from drotorch.projections.proximal import as_set

BATCH = 256
# The loss is raised by this many roundings of the model's own precision, so that it covers a computed one.
ROUNDINGS = 32


@dataclass(frozen=True)
class Proof:
    """At each radius, a proven upper bound on the worst-case loss, and a lower bound on the accuracy.

    A loss is infinite where no finite bound follows. `accuracies` is None unless the targets are class
    labels.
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
) -> Proof:
    """Bound the worst case of `model`, in evaluation mode, over the Wasserstein ball around `dataset`.

    The arguments are those of `robustness_curve`, whose curve lies on the other side of the truth. The norm
    must be 2. The bound holds with any `support`, and makes no use of it. An operation that has no known
    bound raises `ValueError` with its name. The proof is loose unless the network is built for it, as
    `OrthogonalMLP` is.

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
        data = Samples(dataset)
        validation.refuse_immovable(data)
        validation.scan(data, None if support is None else as_set("support", support))
        cost, movable = validation.feature_costs(feature_cost, data.shape)
        trace = _trace(scorer, data)
        stretches = Stretches(
            trace.input, None if cost is None else (1.0 if movable is None else movable) / cost
        )
        values = cache(lambda node: _values(trace, data, node))
        envelope = losses.envelope(trace.loss, values, stretches)
        results = [scorer.outputs(batch.inputs, batch.targets) for batch in data.chunks(most=BATCH)]
        rounding = _check_against_the_model(scorer, results, values(trace.output), envelope.at(0.0))
        bounds = [worst_case_bound(envelope, radius, order) for radius in radii]
        accuracies = None
        if (reading := reading_of(loss, results)) is not None:
            targets = torch.cat([targets for _, targets in results]).cpu()
            distances, right, counted = _safe_distances(trace.output, reading, targets, values, stretches)
            accuracies = (
                [least_accuracy(distances, right, counted, radius, order) for radius in radii]
                if counted
                else None
            )
    return Proof(radii, [bound + rounding * abs(bound) for bound in bounds], accuracies)


def _trace(scorer: Scorer, data: Samples) -> Trace:
    first, last = data.read([0]), data.read([len(data) - 1])
    trace = Trace(scorer, first.inputs, first.targets)
    noise = torch.randn(last.inputs.shape, generator=torch.Generator().manual_seed(0)).to(last.inputs)
    for inputs in (last.inputs, last.inputs + noise * (1 + last.inputs.abs())):
        if not trace.matches(Trace(scorer, inputs, last.targets)):
            raise operations.refusal(
                "a model that draws random numbers, or computes on its input outside torch"
            )
    return trace


def _values(trace: Trace, data: Samples, node: Node) -> Tensor:
    """The node's values in float64, with a row for each sample."""

    def one(inputs: Tensor, targets: Tensor) -> Tensor:
        return run(
            node, {trace.input: inputs[None]} | ({trace.target: targets[None]} if trace.target else {})
        ).reshape(-1)

    parts = []
    for batch in data.chunks(most=BATCH):
        inputs, targets = (
            batch.inputs.cpu().double(),
            batch.indices if batch.targets is None else batch.targets.cpu(),
        )
        try:
            parts.append(
                torch.vmap(one)(inputs, targets.double() if targets.is_floating_point() else targets)
            )
        except RuntimeError as error:
            raise operations.refusal(f"an operation that cannot be replayed: {error}") from error
    return torch.cat(parts)


def _check_against_the_model(
    scorer: Scorer, results: list[tuple[Any, Any]], outputs: Tensor, clean: Tensor
) -> float:
    """The graph of one sample must give what whole batches do. Returns the share to allow for rounding."""
    seen = torch.cat([part.reshape(len(part), -1) for part, _ in results]).cpu()
    if not (seen.isfinite().all() and clean.isfinite().all()):
        raise FloatingPointError("the model's outputs or the loss are not finite on the data itself")
    eps = max(
        torch.finfo(part.dtype).eps for part in (seen, *scorer.model.parameters()) if part.is_floating_point()
    )
    scored = torch.cat(
        [scorer.scored(part.clone(), targets, len(part)).reshape(-1) for part, targets in results]
    ).cpu()
    near = math.sqrt(eps) * (1 + float(outputs.abs().max()))
    # A loss on saturated probabilities may be far from its exact value, so the median decides.
    if (
        seen.shape != outputs.shape
        or (seen - outputs).abs().max() > near
        or ((scored - clean).abs() / (1 + clean.abs())).median()
        > math.sqrt(eps) + 10 * (seen - outputs).abs().max()
    ):
        raise operations.refusal(
            "a model or a loss whose result for one sample depends on the rest of its batch"
        )
    return ROUNDINGS * eps


def _safe_distances(
    output: Node, reading: Reading, targets: Tensor, values: losses.Values, stretches: Stretches
) -> tuple[Tensor, Tensor, int]:
    """How far each sample can move and stay right, which samples are right, and how many count."""
    logits, squashing = losses.logits_of(output)
    if reading.threshold is None:
        scores, gaps = values(logits), stretches.of_differences(logits)
    else:
        stripped = squashing == "sigmoid" and reading.threshold == 0.5
        column = values(logits) if stripped else values(output) - reading.threshold
        scores = torch.cat([torch.zeros_like(column), column], 1)
        gaps = (1 - torch.eye(2)) * stretches.of_entries(logits if stripped else output)
    labels = reading.labels(targets, scores.shape[1])
    own = labels.clamp_min(0)
    distances = ((scores.gather(1, own[:, None]) - scores) / gaps[own]).nan_to_num(math.inf, math.inf, 0.0)
    return distances.amin(1).clamp_min(0), scores.argmax(1) == labels, int((labels >= 0).sum())
