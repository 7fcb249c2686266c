"""One batch under attack: its evaluations, and a record of the perturbations that they tried."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from drotorch.common.tensors import as_rows, cast_like
from drotorch.common.torch_internals import pytree
from drotorch.evaluation.labels import TO_PROBABILITIES, CallRecorder, Decoder
from drotorch.objectives.model import Scorer, sample_gradients
from drotorch.objectives.outputs import applied, logits_in
from drotorch.objectives.wasserstein import validation
from drotorch.objectives.wasserstein.ascent import Ascent
from drotorch.objectives.wasserstein.attack import PerturbationTarget
from drotorch.objectives.wasserstein.layer import unpadded
from drotorch.objectives.wasserstein.transport import Transport
from drotorch.projections import Box

# Past this margin, the gradient of a cross-entropy is lost to rounding.
SATURATED = -10.0
ALTERNATIONS = 20


@dataclass(frozen=True)
class AttackSetup:
    """What is attacked. Each batch gives `transport` the costs for its own shape, and its radii."""

    scorer: Scorer
    perturbed: PerturbationTarget
    transport: Transport
    feature_cost: Any
    decoder: Decoder | None
    metric: Callable[[Any, Any], Tensor] | None


class Trial(NamedTuple):
    """`grads` are the gradients of `objective`. `metrics` are 1 for a correct prediction, or the metric."""

    losses: Tensor
    metrics: Tensor
    objective: Tensor
    grads: Tensor


class AttackState:
    """Perturbations (`deltas`) are flat, one to a row, and `rows` picks the samples that they belong to.

    Attributes:
        distances, losses, metrics, deltas: An entry for each recorded attack. The first is the clean data.
        error_distances, error_deltas: Each sample's smallest perturbation so far whose metric is 0.
        guided: Whether any evaluation has given the sample a gradient.
    """

    def __init__(self, setup: AttackSetup, inputs: Any, targets: Any) -> None:
        self.setup, self.inputs, self.targets = setup, inputs, targets
        decoder = setup.decoder
        self.origins, outputs, targets = clean_pass(setup.scorer, setup.perturbed, inputs, targets)
        cost, movable = validation.feature_costs(setup.feature_cost, self.origins.shape[1:])
        self.transport = replace(setup.transport, cost=cost, movable=movable)
        self._unpadded = unpadded(setup.scorer.model, inputs, self.origins)
        self.all = torch.arange(len(self.origins), device=self.origins.device)
        self.labels = None
        if decoder is not None:
            self.clean_scores = decoder.scores(logits_in(outputs)).to(self.all.device)
            self.labels = decoder.labels(targets, self.clean_scores.shape[1]).to(self.all.device)
        self.error_deltas, self.zeros = (torch.zeros_like(as_rows(self.origins)) for _ in range(2))
        self.error_distances = torch.full_like(self.zeros[:, 0], math.inf)
        self.guided = torch.zeros_like(self.all, dtype=torch.bool)
        self.clean = self.evaluate(self.all, self.zeros)
        if not self.clean.losses.isfinite().all():
            raise FloatingPointError("the loss is not finite on the data itself")
        self.distances, self.deltas = [torch.zeros_like(self.error_distances)], [self.zeros]
        self.losses, self.metrics = [self.clean.losses], [self.clean.metrics]

    def evaluate(self, rows: Tensor, deltas: Tensor, aim: Tensor | str | None = "loss") -> Trial:
        """`aim` is a target class for each sample, or None for no gradients. Otherwise it is "plain loss",
        "margin", or "loss", which follows the margin where the loss has saturated or is flat.
        """
        trial = self._evaluated(rows, deltas, aim)
        if isinstance(aim, str) and aim == "loss" and self.labels is not None:
            flat = ~trial.grads.any(1) & (self.labels[rows] >= 0)
            if flat.any():
                by_margin = self._evaluated(rows[flat], deltas[flat], "margin")
                for whole, part in zip(trial, by_margin, strict=True):
                    whole[flat] = part
        self.guided[rows] |= trial.grads.any(1)
        return trial

    def _evaluated(self, rows: Tensor, deltas: Tensor, aim: Tensor | str | None) -> Trial:
        if len(rows) == 1 < len(self.all):
            # A model that squeezes its output, or normalises over the batch, fails on a single sample.
            aim = aim.repeat(2) if isinstance(aim, Tensor) else aim
            twice = self._evaluated(rows.repeat(2), deltas.repeat(2, 1), aim)
            return Trial(*(part[:1] for part in twice))
        setup, decoder = self.setup, self.setup.decoder
        inputs, targets = self.inputs, self.targets
        if rows is not self.all:
            inputs, targets = _taken(inputs, rows), _taken(targets, rows)
        deltas, recorder = deltas.detach().requires_grad_(aim is not None), CallRecorder(TO_PROBABILITIES)

        def perturb(values: Tensor) -> Tensor:
            perturbed = values + deltas.view(values.shape)
            return perturbed if setup.perturbed.layer is None else perturbed.to(values.dtype)

        with torch.set_grad_enabled(aim is not None):
            with recorder if decoder and decoder.probabilities else nullcontext():
                losses, outputs, targets = setup.perturbed.run(setup.scorer, inputs, targets, perturb)
            objective = losses = cast_like(losses.reshape(-1), deltas)
            if decoder is not None and self.labels is not None and aim is not None:
                logits = logits_in(outputs)
                scores = cast_like(decoder.scores(logits, recorder.input_behind(logits)), deltas)
                objective = _objective(scores, self.labels[rows], losses, aim)
            grads = torch.zeros_like(deltas)
            if aim is not None:
                grads = sample_gradients(objective, deltas, setup.scorer.model)
        deltas, losses = deltas.detach(), losses.detach().nan_to_num(-math.inf, -math.inf, -math.inf)
        metrics = self._metrics(rows, outputs, targets).to(losses)
        distances = self.transport.lengths(deltas)
        nearer = (metrics == 0) & losses.isfinite() & (distances < self.error_distances[rows])
        self.error_distances[rows[nearer]] = distances[nearer]
        self.error_deltas[rows[nearer]] = deltas[nearer]
        return Trial(losses, metrics, objective.detach().clone(), grads)

    @torch.no_grad()
    def _metrics(self, rows: Tensor, outputs: Any, targets: Any) -> Tensor:
        metric, decoder = self.setup.metric, self.setup.decoder
        if metric is not None:
            metrics = applied(metric, outputs, targets)
            if not isinstance(metrics, Tensor) or metrics.numel() != len(rows):
                raise ValueError("metric(outputs, targets) must give a tensor with one value for each sample")
            return metrics.reshape(-1)
        if decoder is None or self.labels is None:
            return torch.ones_like(rows)
        return decoder.predictions(logits_in(outputs)).to(rows.device) == self.labels[rows]

    @property
    def needs_exact_projection(self) -> bool:
        """Whether `step` only finds some point of the support, and not the nearest."""
        return not isinstance(self.transport.support, Box | None)

    def record(self, rows: Tensor, deltas: Tensor, losses: Tensor, metrics: Tensor) -> None:
        """Samples outside `rows` stay where they are."""
        new = (self.transport.lengths(deltas), deltas, losses, metrics)
        for kept, values in zip((self.distances, self.deltas, self.losses, self.metrics), new, strict=True):
            kept.append(kept[0].index_copy(0, rows, values))

    def step(self, rows: Tensor, deltas: Tensor, grads: Tensor, radii: Tensor, step_size: float) -> Tensor:
        """An ascent step that ends within each sample's own radius, and within the support."""
        ascent, support = self.ascent(rows, radii), self.transport.support
        if self._unpadded is not None:
            grads = as_rows(grads.reshape(-1, *self.origins.shape[1:]) * self._unpadded[rows])
        ahead = ascent.step(deltas, grads, step_size)
        if support is None or not self.needs_exact_projection:
            return ahead
        origins, tol = self.origins[rows], 1e-6 * float(radii.min())
        for _ in range(1 if self.transport.movable is None else ALTERNATIONS):
            inside = as_rows(support.project_batch(origins + ahead.view(origins.shape), tol) - origins)
            ahead = self.transport.masked(inside)
        # Pulled towards its own sample, a point stays in a convex support.
        share = (radii / self.transport.lengths(ahead)[:, None].clamp_min(1e-30)).clamp_max(1)
        return torch.where((inside - ahead).abs().amax(1, keepdim=True) <= tol, ahead * share, deltas)

    def ascent(self, rows: Tensor, radii: Tensor) -> Ascent:
        box = self.transport.support if isinstance(self.transport.support, Box) else None
        transport = replace(self.transport, order=math.inf, support=box)
        return Ascent(transport, self.origins[rows], 1.0, False, radii)


@torch.no_grad()
def clean_pass(scorer: Scorer, at: PerturbationTarget, inputs: Any, targets: Any) -> tuple[Tensor, Any, Any]:
    """The values that are perturbed, the outputs, and the targets on the outputs' device."""
    seen = []

    def note(values: Tensor) -> Tensor:
        seen.append(values.to(torch.promote_types(values.dtype, torch.float32), copy=True))
        return values.clone()

    _, outputs, targets = at.run(scorer, inputs, targets, note)
    return seen[0], outputs, targets


def _objective(scores: Tensor, labels: Tensor, losses: Tensor, aim: Tensor | str) -> Tensor:
    own = labels.clamp_min(0)[:, None]
    differences = scores - scores.gather(1, own)
    if isinstance(aim, Tensor):
        return differences.gather(1, aim[:, None])[:, 0]
    if aim == "plain loss":
        return losses
    margins = differences.scatter(1, own, -math.inf).logsumexp(1)
    return margins if aim == "margin" else torch.where((margins < SATURATED) & (labels >= 0), margins, losses)


def _taken(nest: Any, rows: Tensor) -> Any:
    def is_leaf(part: Any) -> bool:
        return isinstance(part, list | tuple) and all(isinstance(item, str | int | float) for item in part)

    def take(part: Any) -> Any:
        if isinstance(part, str | int | float) or (isinstance(part, Tensor) and part.ndim == 0):
            return part  # A setting of the whole batch.
        if isinstance(part, Tensor):
            return part.index_select(0, rows.to(part.device))
        return None if part is None else [part[row] for row in rows.tolist()]

    return take(nest) if isinstance(nest, Tensor) else pytree.tree_map(take, nest, is_leaf=is_leaf)
