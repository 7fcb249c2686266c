"""Passes over all the stored perturbations: to report them, to bound their loss, and to project them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from drotorch.common.data import Batch, Shard
from drotorch.common.tensors import precise
from drotorch.halpern import TIGHT
from drotorch.objectives.base import LossBounds
from drotorch.objectives.model import split
from drotorch.objectives.precision import PreciseScorer
from drotorch.objectives.wasserstein.ball import WassersteinBall

# Perturbations may leave the ball by this share of the radius, as rounding and inexact projections do.
FEASIBILITY_SLACK = 1e-4


@dataclass(frozen=True)
class StoredPerturbations:
    """This rank's perturbations `delta`, with their data. The objective owns all the state."""

    delta: Tensor
    ball: WassersteinBall
    shard: Shard
    losses_at: Callable[[PreciseScorer, Batch, Tensor], Tensor]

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
