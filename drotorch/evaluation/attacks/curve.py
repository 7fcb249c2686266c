"""How any trained model holds up against a fresh adversary."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from drotorch.common import checks
from drotorch.common.data import Batch, Samples, refuse_non_finite
from drotorch.evaluation.attacks.allocation import ROUNDING, best_plan, least_accuracy
from drotorch.evaluation.attacks.attack_state import AttackSetup, AttackState, clean_pass
from drotorch.evaluation.attacks.pgd import Search, as_table
from drotorch.evaluation.labels import decoder_for
from drotorch.objectives.arguments import used_entries
from drotorch.objectives.model import Scorer, check_model_and_loss, outside_inference, split, without_ddp
from drotorch.objectives.wasserstein import validation
from drotorch.objectives.wasserstein.attack import PerturbationTarget
from drotorch.objectives.wasserstein.transport import Transport
from drotorch.projections.proximal import as_set

BATCH_ENTRIES = 2**18
SHOWN = 16
# Above this share of samples without a gradient, the search is too weak to pass without comment.
NOTABLE_SHARE = 0.05


@dataclass(frozen=True)
class RobustnessCurve:
    """What the attack found: lower bounds on the worst-case loss, and upper bounds on the accuracy.

    Attributes:
        radii: The Wasserstein radii, as given.
        losses: At each radius, a mean loss that some distribution in the ball attains.
        accuracies: The same for the accuracy or the metric. None without class labels or a metric.
        inputs: The first 16 samples at most, of shape (samples, *input shape), padded with zeros to one
            shape. With `layer`, that layer's outputs.
        worst_inputs: The same samples, perturbed at the largest radius.
    """

    radii: list[float]
    losses: list[float]
    accuracies: list[float] | None
    inputs: Tensor
    worst_inputs: Tensor


def robustness_curve(
    model: nn.Module,
    loss: Callable[..., Tensor] | None,
    dataset: Any,
    radii: Sequence[float],
    *,
    order: float = 2,
    norm: float = 2,
    support: Any = None,
    feature_cost: Any = None,
    layer: nn.Module | None = None,
    metric: Callable[[Any, Any], Tensor] | None = None,
    steps: int = 50,
    restarts: int = 2,
    batch_size: int | None = None,
    progress: bool = True,
    input_key: Any = None,
    collate_fn: Callable[[list[Any]], Any] | None = None,
) -> RobustnessCurve:
    """Attack `model` to find its worst-case loss and accuracy at each radius. The model is left as it was.

    Args:
        model: Any trained module. It is attacked in evaluation mode, on this process alone.
        loss: `loss(outputs, targets)` gives a loss for each sample. None if the model returns its own loss.
        dataset: A map-style or Hugging Face dataset of (input, target) pairs, of inputs, or of dicts.
        radii: Wasserstein radii, in the units of the inputs. 0 gives the clean figures.
        order: The Wasserstein order, at least 1. Infinity bounds each perturbation by the radius.
        norm: The norm of one perturbation: 1, 2 or infinity.
        support: A set that perturbed inputs stay in, such as `projections.Box(0, 1)`.
        feature_cost: Factors on the perturbation, broadcast to one input's shape. Infinity fixes a feature.
        layer: A submodule whose output is perturbed in place of the input.
        metric: Replaces the accuracy. `metric(outputs, targets)` has shape (batch,), and more is better.
        steps: Scales the number of PGD steps in every attack.
        restarts: Further attacks on each sample, towards other classes or from random starts.
        batch_size: Samples attacked at once, which bounds the memory. By default it follows their size.
        progress: Show a progress bar, if standard error is a terminal.
        input_key: The entry to perturb, if the inputs hold several floating-point tensors.
        collate_fn: Makes a batch of a list of items, as in DataLoader. Batches may differ in length.

    Returns:
        The loss and the accuracy that were found at each radius.

    Raises:
        ValueError: Most samples give the attack no gradient, and the model is not constant.
    """
    check_model_and_loss(model, loss)
    validation.refuse_foreign_layer(model, layer)
    effort = checks.count("steps", steps), checks.count("restarts", restarts, minimum=0)
    radii, support = checks.radii(radii), None if support is None else as_set("support", support)
    order, norm = checks.number("order", order, minimum=1, finite=False), checks.ground_norm(norm)
    if metric is not None and not callable(metric):
        raise TypeError(f"metric must be a function of the outputs and the targets, got {metric!r}")
    if layer is not None and input_key is not None:
        raise ValueError("layer and input_key both say what to perturb: pass one of them")
    size = None if batch_size is None else checks.count("batch_size", batch_size)
    scorer, perturbed = Scorer(without_ddp(model), loss), PerturbationTarget(layer, input_key)
    with outside_inference(), scorer.evaluating(), torch.random.fork_rng(devices=[]):
        data = Samples(dataset, collate_fn)
        batches = partial(_batches, scorer, data)
        shape = clean_pass(scorer, perturbed, *next(batches(min(size or 2, 2))))[0].shape[1:]
        size = size or max(min(BATCH_ENTRIES // shape.numel(), 4096), 2)
        transport = Transport(1.0, order, norm, *validation.feature_costs(feature_cost, shape), support)
        outputs = (clean_pass(scorer, perturbed, *batch)[1:] for batch in batches(size))
        setup = AttackSetup(scorer, perturbed, transport, feature_cost, decoder_for(loss, outputs), metric)
        results = _Results()
        reached = sorted(set(radii) - {0}) if transport.euclidean_radius(shape.numel()) > 0 else []
        with tqdm(total=len(data), unit="sample", disable=None if progress else True, leave=False) as bar:
            for batch in batches(size):
                state = AttackState(setup, *batch)
                if support is not None:
                    validation.refuse_outside(state.origins, range(results.samples, len(data)), support)
                masked = torch.zeros_like(state.guided)
                if reached:
                    (search := Search(state, reached, len(data), *effort)).run()
                    masked = search.masked()
                results.add(state, masked)
                bar.update(len(state.all))
    _check_gradients(results.vanished, results.counted)
    return results.curve(setup, radii)


def _check_gradients(vanished: int, samples: int) -> None:
    found = f"the gradient in the input has vanished on {vanished} of {samples} samples"
    if 2 * vanished > samples:
        raise ValueError(
            f"{found}, so no gradient attack can measure the model's robustness. Does the model or the loss "
            "round, detach or saturate? Attack it without that step, or behind it with layer="
        )
    if vanished > NOTABLE_SHARE * samples:
        warnings.warn(f"{found}, which a stronger attack might perturb with more effect", stacklevel=3)


def _batches(scorer: Scorer, data: Samples, size: int) -> Iterator[tuple[Any, Any]]:
    for start in range(0, len(data), size):
        batch = data.read(range(start, min(start + size, len(data))))
        inputs, targets = split(batch[1:2] if batch.targets is None else batch[1:3], scorer.loss is not None)
        inputs = used_entries(scorer.model, inputs)
        refuse_non_finite(Batch(batch.indices, inputs, targets))
        yield inputs, targets


def _stacked(samples: list[Tensor]) -> Tensor:
    """Batches may differ in length, so the shorter samples are padded with zeros."""
    shape = [max(sizes) for sizes in zip(*(sample.shape for sample in samples), strict=True)]
    stacked = samples[0].new_zeros(len(samples), *shape)
    for row, sample in enumerate(samples):
        stacked[row][tuple(slice(size) for size in sample.shape)] = sample
    return stacked


class _Results:
    """Keeps a few numbers for each perturbation that was tried, and the first samples' perturbations."""

    def __init__(self) -> None:
        self.tables: list[list[Tensor]] = []
        self.errors: list[Tensor] = []
        self.shown: list[tuple[Tensor, Tensor]] = []
        self.samples = self.counted = self.vanished = 0

    def add(self, state: AttackState, masked: Tensor) -> None:
        self.tables.append([as_table(columns) for columns in (state.distances, state.losses, state.metrics)])
        self.errors.append(state.error_distances.cpu().double())
        self.shown += [
            (state.origins[row].clone(), torch.stack([deltas[row] for deltas in state.deltas]))
            for row in range(min(SHOWN - len(self.shown), len(state.all)))
        ]
        counted = torch.ones_like(state.all, dtype=torch.bool) if state.labels is None else state.labels >= 0
        self.samples, self.counted = self.samples + len(state.all), self.counted + int(counted.sum())
        self.vanished += int((masked & counted).sum())

    def curve(self, setup: AttackSetup, radii: list[float]) -> RobustnessCurve:
        width, order = max(table[0].shape[1] for table in self.tables), setup.transport.order
        distances, losses, metrics = (
            torch.cat([torch.cat([part, part[:, :1].expand(-1, width - part.shape[1])], 1) for part in parts])
            for parts in zip(*self.tables, strict=True)
        )
        plans, accuracies = {radius: best_plan(distances, losses, radius, order) for radius in radii}, None
        if setup.metric is not None and not ((metrics == 0) | (metrics == 1)).all():
            accuracies = [-best_plan(distances, -metrics, radius, order).value for radius in radii]
        elif setup.metric is not None or (setup.decoder is not None and self.counted):
            # Rounding may put an error just outside the ball at order infinity, or elsewhere just too near.
            errors = torch.cat(self.errors) * (1 - ROUNDING if order == math.inf else 1 + ROUNDING)
            counted = self.counted if setup.metric is None else self.samples
            right = metrics[:, 0] == 1
            accuracies = [least_accuracy(errors, right, counted, radius, order) for radius in radii]
        choices = plans[max(radii)].choices.tolist()
        inputs = _stacked([origin for origin, _ in self.shown])
        worst = [
            origin + tried[choices[row]].view_as(origin) for row, (origin, tried) in enumerate(self.shown)
        ]
        values = [plans[radius].value for radius in radii]
        return RobustnessCurve(radii, values, accuracies, inputs, _stacked(worst))
