"""`certify`: a network's certified loss and accuracy within a radius."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from drotorch.bound_propagation.crown.network import Network
from drotorch.bound_propagation.graph.operations import refusal
from drotorch.bound_propagation.lipschitz import LipschitzBounds, refuse_wrong_gradients
from drotorch.common import checks
from drotorch.common.data import Samples
from drotorch.evaluation.attacks.allocation import least_accuracy
from drotorch.evaluation.certification import losses, soundness
from drotorch.evaluation.certification.duality import worst_case_bound
from drotorch.evaluation.certification.margins import margins_of
from drotorch.evaluation.certification.pairs import as_pairs
from drotorch.evaluation.certification.radius_grid import Ladder
from drotorch.evaluation.certification.trace import Trace
from drotorch.evaluation.labels import decoder_for
from drotorch.objectives.model import Scorer, check_model_and_loss, outside_inference, without_ddp
from drotorch.objectives.wasserstein import validation
from drotorch.projections import Box
from drotorch.projections.proximal import as_set

METHODS = ("lipschitz", "ibp", "crown-ibp", "crown")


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
    method: str = "crown",
    progress: bool = True,
) -> Proof:
    """Bound the worst case of `model`, in evaluation mode, over the Wasserstein ball around `dataset`.

    The certificate is loose unless the network is made for it: in norm infinity by training with
    `certified=`, and in norm 2 as an `OrthogonalMLP`.

    Args:
        model: A module of operations with known bounds. Any other raises `ValueError`.
        loss: Cross-entropy, binary or not, or the absolute, Huber or squared error, for each sample. None
            if the model returns its own.
        dataset: A map-style or Hugging Face dataset of (input, target) pairs or of dicts, each with one
            input of one shape.
        radii: Wasserstein radii, in the units of the inputs.
        order: The Wasserstein order, at least 1. Infinity bounds each perturbation by the radius.
        norm: The norm of one perturbation: 1, 2 or infinity.
        support: A set that holds the inputs. The bounds hold with any, and a `Box` tightens them.
        feature_cost: Factors on the perturbation, broadcast to one input's shape. Infinity fixes a feature.
        collate_fn: Makes a batch of a list of items, as in DataLoader.
        method: "lipschitz", "ibp", "crown-ibp" or "crown". Each adds its bounds to those of the ones before
            it, and takes longer.
        progress: Show a progress bar, if standard error is a terminal.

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
    norm, support = checks.ground_norm(norm), None if support is None else as_set("support", support)
    checks.choice("method", method, METHODS)
    scorer = Scorer(without_ddp(model), loss)
    with (
        outside_inference(),
        scorer.evaluating(),
        torch.random.fork_rng(devices=[]),
        torch.autocast("cpu", enabled=False),
    ):
        scorer, data = as_pairs(scorer, Samples(dataset, collate_fn))
        validation.scan(data, support, moves=False)
        if data.changes_between_reads():
            raise refusal("a dataset whose items change between reads, as under random augmentation")
        cost, movable = validation.feature_costs(feature_cost, data.shape)
        trace = soundness.stable_trace(scorer, data)
        refuse_wrong_gradients(trace.operations)
        results = soundness.results_of(scorer, data)
        inverse_costs = None if cost is None else (1.0 if movable is None else movable) / cost.double()
        constants = LipschitzBounds(trace.input, inverse_costs, norm)
        values = cache(lambda node: soundness.values_of(trace, data, node))
        envelope, readout = losses.known_loss(trace.loss, values, constants)
        soundness.compare_outputs(trace, results, values(trace.output))
        computed = soundness.compared_losses(scorer, trace, data, results, envelope.unit)
        soundness.refuse_mixing(scorer, trace, data)
        excess = _rounding_excess(trace, computed, values, envelope)
        decoder = decoder_for(scorer.loss, results)
        margins = None if decoder is None else margins_of(trace.output, decoder, results, values, constants)
        reach = torch.ones(data.shape.numel()).double() if inverse_costs is None else inverse_costs
        network = Network(
            trace.input, trace.target, [readout.node, *([margins.node] if margins else [])], norm, reach
        )
        table, distances = None, None if margins is None else margins.lipschitz_radii
        if method != "lipschitz" and _propagates(network) and max(radii) > 0 and reach.any():
            box = support if isinstance(support, Box) else None
            ladder = Ladder(network, data, box, radii, order, envelope, readout, margins)
            table, distances = ladder.climb(method, progress)
        bounds = [worst_case_bound(envelope, radius, order, table) + excess for radius in radii]
        accuracies = None
        if margins is not None and distances is not None and margins.counted:
            accuracies = [
                least_accuracy(distances, margins.right, margins.counted, radius, order) for radius in radii
            ]
    return Proof(
        radii, [bound + soundness.ROUNDINGS * trace.eps * abs(bound) for bound in bounds], accuracies
    )


def _propagates(network: Network) -> bool:
    """In norms 1 and 2, Lipschitz constants alone may do. In norm infinity they would prove nothing."""
    unbounded = network.unbounded()
    if unbounded is not None and network.norm == math.inf:
        raise refusal(
            f'the operation {unbounded.name} in norm infinity, except loosely with method="lipschitz"'
        )
    # Intervals lose what a network of sorts, as OrthogonalMLP is, was built to keep.
    sorts = network.norm == 2 and any(node.name == "sort" for node in network.varying)
    return unbounded is None and not sorts


def _rounding_excess(
    trace: Trace, computed: Tensor, values: losses.Values, envelope: losses.Envelope
) -> float:
    """By how much torch's rounded losses lie above the exact ones, which the envelope must reproduce."""
    clean = envelope.at(0.0)
    if not (clean.isfinite().all() and computed.isfinite().all()):
        raise FloatingPointError("the loss is not finite on the data itself")
    # On probabilities the loss saturates in float64 too, where the envelope works on the logits.
    if all(node.name != "binary_cross_entropy" for node in trace.operations):
        tolerance = soundness.AGREEMENT * (envelope.unit + clean.abs() + abs(envelope.offset))
        if (row := soundness.first_difference(values(trace.loss)[:, 0], clean, tolerance)) is not None:
            raise refusal(f"a loss that differs from its known formula at row {row}")
    return float((computed - clean).clamp_min(0).mean())
