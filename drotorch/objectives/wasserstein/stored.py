"""Evaluating a model at the perturbations that are stored for each sample."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from drotorch.common.data import Batch, Shard
from drotorch.common.tensors import as_rows, precise
from drotorch.halpern import TIGHT
from drotorch.objectives.arguments import takes_keywords
from drotorch.objectives.base import LossBounds
from drotorch.objectives.model import Scorer, copied, sample_gradients, split
from drotorch.objectives.precision import PreciseScorer
from drotorch.objectives.replicas import JointBatch
from drotorch.objectives.wasserstein.ball import WassersteinBall
from drotorch.objectives.wasserstein.certified import MixedScorer

# Perturbations may leave the ball by this share of the radius, as rounding and inexact projections do.
FEASIBILITY_SLACK = 1e-4


@dataclass(frozen=True)
class StoredPerturbations:
    """This rank's perturbations `delta`, with their data. The objective owns all the state."""

    delta: Tensor
    ball: WassersteinBall
    shard: Shard
    model: nn.Module
    parts_of: Callable[[Batch], tuple[Any, Any]]

    def losses(self, scorer: Scorer | MixedScorer, batch: Batch, delta: Tensor) -> Tensor:
        delta = self.ball.transport.masked(as_rows(delta)).reshape(delta.shape)
        origins = self.ball.data.selected(batch).to(delta.device)
        points = origins + delta
        if isinstance(scorer, MixedScorer):
            points = scorer.prepared(points, origins, self.ball.transport)
        return self.losses_at(scorer, batch, points)

    def losses_at(self, scorer: Scorer | MixedScorer | PreciseScorer, batch: Batch, points: Tensor) -> Tensor:
        """The losses with `points` in place of the perturbed input."""
        key = self.ball.data.key
        if key is None:
            return scorer.losses(points, batch.targets)
        # Copied, as the model may work in place, and meets the batch more than once.
        inputs, targets = copied(self.parts_of(batch))
        if not isinstance(inputs, dict):
            return scorer.losses((*inputs[:key], points, *inputs[key + 1 :]), targets)
        try:
            return scorer.losses({**inputs, key: points}, targets)
        except (TypeError, AttributeError):
            if takes_keywords(self.model, inputs):
                raise
            return scorer.losses(points, targets)  # The model wants the tensor itself.

    def gradients(self, scorer: Scorer, batch: Batch, joint: JointBatch | None, delta: Tensor) -> Tensor:
        """Each sample's own gradient. The model, and what it will do next, are left as they were."""
        delta = (delta if joint is None else joint.own(delta)).detach().requires_grad_()
        with scorer.without_side_effects() as isolated:
            losses = self.losses(isolated, batch._replace(targets=copied(batch.targets)), delta)
            gradients = sample_gradients(losses, delta, isolated.model)
        return gradients if joint is None else joint.joined(gradients)

    def chunks(self) -> Iterator[tuple[Batch, Tensor]]:
        for rows, batch in self.shard.chunks():
            yield batch, self.ball.data.selected(batch).to(self.delta.device) + self.delta[rows]

    def gathered(self) -> tuple[Tensor, Any]:
        """All ranks' perturbed inputs and targets, in dataset order."""
        data = self.shard.samples
        # A collate_fn may pad each chunk's targets to another length, so they are then read at once.
        ragged = data.collate_fn is not None
        chunks = [(points, None if ragged else self._targets(batch)) for batch, points in self.chunks()]
        if (support := self.ball.transport.support) is not None:
            chunks = [(support.project_batch(points, tol=TIGHT), targets) for points, targets in chunks]
        points, targets = self.shard.gather(chunks)
        if ragged:
            targets = self._targets(data.read(range(len(data))))
        return points, targets

    def _targets(self, batch: Batch) -> Any:
        return (
            split(batch.inputs, True)[1]
            if isinstance(batch.inputs, dict) and batch.targets is None
            else batch.targets
        )

    def loss_bounds(self, scorer: PreciseScorer) -> LossBounds:
        """The loss lies below its tangent at the perturbations, which the ball's support function bounds."""
        ball, variable = self.ball, self.delta
        samples, ranks = ball.samples, ball.ranks
        self.shard.evaluations += samples
        delta = ball.feasible(precise(variable.detach()), TIGHT)
        grads, total, terms = torch.zeros_like(delta), 0.0, 0.0
        for rows, batch in self.shard.chunks():
            points = (precise(ball.data.selected(batch)).to(delta.device) + delta[rows]).requires_grad_()
            losses = self.losses_at(scorer, batch, points.clone())
            if (found := scorer.backward(losses.sum() / samples, points)) is not None:
                grads[rows] = found * samples
            total += float(losses.detach().sum())
            terms += float(losses.detach().abs().sum()) + float((grads[rows] * points.detach()).abs().sum())
        with torch.no_grad():
            support = ball.support(grads, delta) if ball.typical_length > 0 else 0.0
        total, terms, support, gained = ranks.sums(total, terms, support, float((grads * delta).sum()))
        greatest, gradient = total + support - gained, grads * (ranks.size / samples)
        terms += abs(support)
        return LossBounds(total / samples, greatest / samples, terms / samples, {variable: gradient})

    def make_feasible(self, *, exactly: bool) -> None:
        """Project onto the ball if they lie outside. `exactly` checks the support and fixed features too."""
        delta, transport = self.delta, self.ball.transport
        excess = self.ball.distance(delta) > transport.radius * (1 + FEASIBILITY_SLACK)
        restricted = transport.support is not None or transport.movable is not None
        if not excess and exactly and restricted:
            change = self.ball.distance(self.ball.feasible(delta, FEASIBILITY_SLACK / 10) - delta)
            excess = change > transport.radius * FEASIBILITY_SLACK
        if excess:
            delta.copy_(self.ball.resolvent_at(delta.detach(), 1.0, TIGHT))
