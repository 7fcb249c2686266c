"""`certify`: a network's certified loss and accuracy within a radius."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from drotorch.bound_propagation.crown.backward import Network
from drotorch.bound_propagation.graph.operations import refusal
from drotorch.bound_propagation.lipschitz import LipschitzBounds, refuse_wrong_gradients
from drotorch.common import checks
from drotorch.common.data import Samples
from drotorch.evaluation.attacks.allocation import least_accuracy
from drotorch.evaluation.certification import losses, soundness
from drotorch.evaluation.certification.duality import worst_case_bound
from drotorch.evaluation.certification.margins import margins_of
from drotorch.evaluation.certification.radius_grid import GridBounds
from drotorch.evaluation.certification.trace import Trace
from drotorch.evaluation.labels import decoder_for, loss_of_logits
from drotorch.objectives.arguments import BOOKKEEPING_KEYS, call_model, used_entries
from drotorch.objectives.model import (
    Scorer,
    check_model_and_loss,
    copied,
    outside_inference,
    split,
    without_ddp,
)
from drotorch.objectives.outputs import logits_in
from drotorch.objectives.wasserstein import validation
from drotorch.objectives.wasserstein.validation import NOT_FLOATING
from drotorch.projections import Box
from drotorch.projections.proximal import as_set

METHODS = ("lipschitz", "ibp", "crown-ibp", "crown")
TRIAL_SAMPLES = 16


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
        scorer, data = _as_pairs(scorer, Samples(dataset, collate_fn))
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
            on_grid = GridBounds(network, data, box, radii, order, envelope, readout, margins)
            table, distances = on_grid.run(method, progress)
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
    """In norms 1 and 2, Lipschitz constants alone may do. In norm infinity they would certify nothing."""
    unbounded = network.unbounded()
    if unbounded is not None and network.norm == math.inf:
        otherwise = 'except loosely with method="lipschitz"'
        raise refusal(f"the operation {unbounded.name} in norm infinity, {otherwise}")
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


def _as_pairs(scorer: Scorer, data: Samples) -> tuple[Scorer, Samples]:
    """A scorer and samples that give the same losses in the form that a trace follows: from tensors alone."""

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
