"""Perturbations that are stored, one for each sample."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from drotorch.common import checks
from drotorch.common.data import Batch, Shard
from drotorch.common.tensors import as_rows, precise
from drotorch.halpern import TIGHT
from drotorch.objectives.arguments import takes_keywords
from drotorch.objectives.base import LossBounds, Recorder
from drotorch.objectives.model import Scorer, copied, sample_gradients, split
from drotorch.objectives.precision import PreciseScorer
from drotorch.objectives.replicas import JointBatch
from drotorch.objectives.wasserstein import validation
from drotorch.objectives.wasserstein.ball import WassersteinBall
from drotorch.objectives.wasserstein.certified import MixedScorer
from drotorch.objectives.wasserstein.perturbations import Perturbations
from drotorch.objectives.wasserstein.transport import Transport
from drotorch.optim.adversary import BatchRecord

# Perturbations may leave the ball by this share of the radius, as rounding and inexact projections do.
FEASIBILITY_SLACK = 1e-4


def allocate(
    shard: Shard, transport: Transport, feature_cost: Any, input_key: Any, device: Any, max_memory: float
) -> tuple[WassersteinBall, nn.Parameter]:
    """Check the data. Returns the ball, and this rank's perturbations at zero."""
    data, limit = shard.samples, checks.number("max_memory", max_memory, finite=False)
    validation.select_perturbed(data, input_key)
    dtype = torch.promote_types(data.dtype, torch.float32)
    validation.refuse_oversized(data, shard.ranks, dtype, limit)
    cost, movable = validation.feature_costs(feature_cost, data.shape)
    validation.scan(data, transport.support, moves=transport.radius > 0)
    ball = WassersteinBall(replace(transport, cost=cost, movable=movable), data, shard.ranks)
    delta = torch.zeros(len(shard.indices), *data.shape, dtype=dtype, device=device or data.device)
    return ball, nn.Parameter(delta, requires_grad=ball.typical_length > 0)


class StoredPerturbations(Perturbations):
    """The variable has a row for each of this rank's samples."""

    SET_NAME = "_ball"
    adversary: WassersteinBall

    def loss(self, scorer: Scorer, batch: Any, reduction: str, recorder: Recorder) -> Tensor:
        ball, variable, shard = self.adversary, self.variable, self.objective.shard
        own = shard.as_batch(batch)
        joint = None if recorder.replicas is None else JointBatch(own, recorder.replicas)
        if joint is None:
            batch = own._replace(total=shard.total_of(own))
        else:
            batch = joint.batch._replace(inputs=joint.joined(ball.data.selected(own)))
        rows, update, leaf = shard.rows(batch.indices).to(variable.device), None, None
        full = batch.total == ball.samples and len(batch.indices.unique()) == len(variable)
        full = full and not shard.by_batches
        ascends = torch.is_grad_enabled() and variable.requires_grad
        steps = 0 if full or ball.in_exact_pass or self.on_meta else self.objective.scheme.ascent_steps
        if ascends:
            recorder.refuse_averaging(full=full)
        if ascends and steps:
            gradients = partial(self._gradients, scorer, own, joint)
            delta, update = ball.ascend(variable, batch, rows, gradients, steps)
            shard.evaluations += steps * batch.total
        elif ascends and full and ball.attached:
            delta = variable.index_select(0, rows)
        else:
            # The model's own backward pass gives the perturbations' gradient too.
            delta = variable.detach().index_select(0, rows).requires_grad_(ascends)
            leaf = delta if ascends else None
        if torch.is_grad_enabled():
            shard.evaluations += batch.total
        delta = delta if joint is None else joint.own(delta)
        losses = self._losses(self.training_scorer(scorer, batch.total), own, self._tied_to_scaler(delta))
        loss = self._reduced(losses, batch, reduction)
        if joint is not None and reduction == "mean":
            loss = loss * joint.weight
        loss, record = recorder.record(loss, full=full)
        self._hand_over(record._replace(update=update), batch, rows, leaf)
        # A loop that only attacks a frozen model still calls `backward()`.
        return loss if loss.requires_grad or update is None else loss + loss.new_zeros((), requires_grad=True)

    def _hand_over(self, record: BatchRecord, batch: Batch, rows: Tensor, leaf: Tensor | None) -> None:
        """`leaf` is a copy of the batch's perturbations, if the backward pass is to give their gradient."""
        ball = self.adversary
        updates = (self.objective.training or ball.in_step) and not self.on_meta
        if leaf is not None and updates and (ball.in_step or ball.attached):
            ball.recent = rows, ball.data.selected(batch)
            ball.hand_over(record._replace(rows=(rows, leaf)))
        elif leaf is not None and updates:
            along = partial(ball.update_along, self.variable, batch, rows)
            leaf.register_hook(lambda gradient: ball.hand_over(record._replace(update=along(gradient))))
        elif torch.is_grad_enabled():
            ball.hand_over(record if updates else record._replace(update=None))

    def _losses(self, scorer: Scorer | MixedScorer, batch: Batch, delta: Tensor) -> Tensor:
        delta = self.adversary.transport.masked(as_rows(delta)).reshape(delta.shape)
        origins = self.adversary.data.selected(batch).to(delta.device)
        points = origins + delta
        if isinstance(scorer, MixedScorer):
            points = scorer.prepared(points, origins, self.adversary.transport)
        return self._losses_at(scorer, batch, points)

    def _losses_at(
        self, scorer: Scorer | MixedScorer | PreciseScorer, batch: Batch, points: Tensor
    ) -> Tensor:
        """The losses with `points` in place of the perturbed input."""
        key = self.adversary.data.key
        if key is None:
            return scorer.losses(points, batch.targets)
        # Copied, as the model may work in place, and meets the batch more than once.
        inputs, targets = copied(self.objective.parts_of(batch))
        if not isinstance(inputs, dict):
            return scorer.losses((*inputs[:key], points, *inputs[key + 1 :]), targets)
        try:
            return scorer.losses({**inputs, key: points}, targets)
        except (TypeError, AttributeError):
            if takes_keywords(self.objective.model, inputs):
                raise
            return scorer.losses(points, targets)  # The model wants the tensor itself.

    def _gradients(self, scorer: Scorer, batch: Batch, joint: JointBatch | None, delta: Tensor) -> Tensor:
        """Each sample's own gradient. The model, and what it will do next, are left as they were."""
        delta = (delta if joint is None else joint.own(delta)).detach().requires_grad_()
        with scorer.without_side_effects() as isolated:
            losses = self._losses(isolated, batch._replace(targets=copied(batch.targets)), delta)
            gradients = sample_gradients(losses, delta, isolated.model)
        return gradients if joint is None else joint.joined(gradients)

    def _chunks(self) -> Iterator[tuple[Batch, Tensor]]:
        for rows, batch in self.objective.shard.chunks():
            yield batch, self.adversary.data.selected(batch).to(self.variable.device) + self.variable[rows]

    def dataset_losses(self) -> Iterator[Tensor]:
        return (self._losses_at(self.objective.scorer, *chunk) for chunk in self._chunks())

    def distribution(self) -> tuple[Tensor, Any, float]:
        data = self.objective.shard.samples
        # A collate_fn may pad each chunk's targets to another length, so they are then read at once.
        ragged = data.collate_fn is not None
        chunks = [(points, None if ragged else self._targets(batch)) for batch, points in self._chunks()]
        if (support := self.adversary.transport.support) is not None:
            chunks = [(support.project_batch(points, tol=TIGHT), targets) for points, targets in chunks]
        points, targets = self.objective.shard.gather(chunks)
        if ragged:
            targets = self._targets(data.read(range(len(data))))
        return points, targets, self.adversary.distance(self.variable)

    def _targets(self, batch: Batch) -> Any:
        return (
            split(batch.inputs, True)[1]
            if isinstance(batch.inputs, dict) and batch.targets is None
            else batch.targets
        )

    def loss_bounds(self, scorer: PreciseScorer) -> LossBounds:
        """The loss lies below its tangent at the perturbations, which the ball's support function bounds."""
        ball, variable = self.adversary, self.variable
        samples, ranks = ball.samples, ball.ranks
        self.objective.shard.evaluations += samples
        delta = ball.feasible(precise(variable.detach()), TIGHT)
        grads, total, terms = torch.zeros_like(delta), 0.0, 0.0
        for rows, batch in self.objective.shard.chunks():
            points = (precise(ball.data.selected(batch)).to(delta.device) + delta[rows]).requires_grad_()
            losses = self._losses_at(scorer, batch, points.clone())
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

    def make_feasible(self) -> None:
        """Project onto the ball if they lie outside. A bound needs the support and fixed features too."""
        if self.on_meta:
            return
        delta, transport = self.variable, self.adversary.transport
        excess = self.adversary.distance(delta) > transport.radius * (1 + FEASIBILITY_SLACK)
        restricted = transport.support is not None or transport.movable is not None
        if not excess and self.objective.convex_concave and restricted:
            change = self.adversary.distance(self.adversary.feasible(delta, FEASIBILITY_SLACK / 10) - delta)
            excess = change > transport.radius * FEASIBILITY_SLACK
        if excess:
            delta.copy_(self.adversary.resolvent_at(delta.detach(), 1.0, TIGHT))

    def describe(self) -> tuple[dict[str, Any], list[Any]]:
        transport = self.adversary.transport
        return {}, [None if part is None else part.tolist() for part in (transport.cost, transport.movable)]

    def summarize(self) -> tuple[dict[str, float], dict[str, Tensor]]:
        delta, transport = self.variable.detach(), self.adversary.transport
        share = self.adversary.distance(delta) / transport.radius if transport.radius else 0.0
        used = share if transport.order == math.inf else share**transport.order
        lengths = torch.linalg.vector_norm(as_rows(delta), transport.norm, 1)
        return {"adversary/budget_used": used}, {"adversary/perturbation_norm": lengths}
