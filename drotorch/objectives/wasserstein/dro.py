"""The Wasserstein min-max objective."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from drotorch.common import checks
from drotorch.common.data import Batch, NoDataset, Samples, Shard
from drotorch.common.ranks import ONE_RANK, Ranks
from drotorch.common.tensors import as_rows, autocast_dtype, precise
from drotorch.halpern import TIGHT
from drotorch.objectives import probes
from drotorch.objectives.base import Bracket, Description, Objective, Readings, Scheme, refuse_averaging
from drotorch.objectives.model import check_model_and_loss, copied, split
from drotorch.objectives.precision import PreciseScorer
from drotorch.objectives.wasserstein import kept, validation
from drotorch.objectives.wasserstein.attack import Attack, NoRows, PerturbationTarget
from drotorch.objectives.wasserstein.ball import TransportBall
from drotorch.objectives.wasserstein.bracket import bracket
from drotorch.objectives.wasserstein.transport import Transport
from drotorch.projections.proximal import as_set

# Moves may leave the ball by this share of the radius, as rounding and inexact projections do.
FEASIBILITY_SLACK = 1e-4


@dataclass(frozen=True)
class WorstCase:
    """The adversary's distribution, in dataset order.

    `loss` is its expected loss, with the model in evaluation mode. That is a lower bound on the worst-case
    loss. `distance` bounds its Wasserstein distance from the data.
    """

    points: Tensor
    weights: Tensor
    targets: Any
    loss: float
    distance: float


class WassersteinDRO(Objective):
    """The problem min over θ, max over δ of mean loss(model(xᵢ + δᵢ), yᵢ), with (mean ‖δᵢ‖ᵖ)^(1/p) ≤ radius.

    This is the worst case over the Wasserstein ball if the loss is concave in the input. Otherwise it is a
    local search for it. Calling the module on a batch gives the batch's mean loss against the adversary.

    Args:
        model: Any module.
        loss: `loss(outputs, targets)` gives one value per sample, or `loss(outputs)` for a dataset without
            targets. With None, the model's output is that value.
        dataset: A map-style dataset of (input, target) or of inputs, or a tensor of inputs. Each
            sample keeps its move, and batches come from `loader`. With None no moves are kept, and a batch
            may come from any loader: (inputs, targets), inputs alone, or a dict.
        radius: The Wasserstein distance (the paper's θ) in the units of the inputs, never its power.
        order: The Wasserstein order p: any number from 1 to infinity.
        norm: The ground norm: 1, 2 or infinity.
        support: A projection for one input, which moved inputs must respect.
        constraint: A projection or a penalty for the model's trainable parameters, jointly.
        ascent_steps: How often a minibatch's moves are improved just before the model meets them. Each time
            costs an evaluation. With 0, moves and model share one evaluation, so a move is an epoch old.
        layer: A module of the model, whose output moves in place of the input. No moves are kept.
        input_key: Without a dataset, the entry to move, if the inputs hold several floating-point tensors.
        feature_cost: Positive factors inside the norm, ‖cost·δ‖, that broadcast against one input.
            Infinity means that the feature cannot move.
        convex_concave: Declares the loss convex in the parameters and concave in the input, so that `fit`
            can prove bounds. They are only as true as this declaration.
        sample_device: Where the sample variables live. The default is the dataset's device.
        max_memory: The most bytes that one rank's sample variables may take.
        distributed: Whether to shard the samples over the default process group, if there is one.

    Example:
        >>> from torch.utils.data import TensorDataset
        >>> from drotorch import fit
        >>> data = TensorDataset(x := torch.randn(50, 3), x.sum(1, keepdim=True) + torch.randn(50, 1))
        >>> dro = WassersteinDRO(nn.Linear(3, 1), nn.MSELoss(reduction="none"), data, radius=0.1)
        >>> result = fit(dro, passes=50)
        >>> round(dro.worst_case().distance, 4)
        0.1
    """

    # Each rank has the moves of its own samples, which DDP must not average.
    _ddp_params_and_buffers_to_ignore = ("_moves", "._moves")

    def __init__(
        self,
        model: nn.Module,
        loss: Callable[..., Tensor] | None,
        dataset: Any,
        radius: float,
        order: float = 2,
        norm: float = 2,
        support: Any = None,
        constraint: Any = None,
        *,
        feature_cost: Any = None,
        convex_concave: bool = False,
        sample_device: torch.device | str | None = None,
        max_memory: float = 8 * 2**30,
        distributed: bool = True,
        ascent_steps: int = 1,
        layer: nn.Module | None = None,
        input_key: Any = None,
    ) -> None:
        check_model_and_loss(model, loss)
        radius = checks.number("radius", radius)
        order, norm = checks.number("order", order, minimum=1, finite=False), checks.ground_norm(norm)
        support = None if support is None else as_set("support", support)
        ascent_steps = checks.count("ascent_steps", ascent_steps, minimum=0)
        feature_cost = checks.positional("feature_cost", feature_cost)
        keeps = dataset is not None and layer is None
        validation.refuse_mismatched(model, keeps, ascent_steps, layer, input_key, convex_concave)
        ranks = Ranks.current() if distributed else ONE_RANK
        shard = NoDataset(ranks) if dataset is None else Shard(Samples(dataset), ranks)
        transport = Transport(radius, order, norm, None, None, support)
        if keeps:
            data, limit = shard.samples, checks.number("max_memory", max_memory, finite=False)
            validation.refuse_immovable(data)
            dtype = torch.promote_types(data.dtype, torch.float32)
            validation.refuse_oversized(data, ranks, dtype, limit)
            cost, movable = validation.feature_costs(feature_cost, data.shape)
            transport = replace(transport, cost=cost, movable=movable)
            validation.scan(data, support)
        super().__init__(model, loss, shard, constraint, convex_concave)
        network = self.scheme.network and ascent_steps > 0 if keeps else True
        self.scheme = Scheme(ascent_steps * (radius > 0), network, one_pass=ascent_steps == 0, exact=keeps)
        self._transport, self._site, self._feature_cost = (
            transport,
            PerturbationTarget(layer, input_key),
            feature_cost,
        )
        self._ascent_steps, self._probed, self._sloped = ascent_steps, radius == 0, True
        if keeps:
            self._data, self._ball = data, TransportBall(transport, data, ranks)
            moves = torch.zeros(
                len(shard.indices), *data.shape, dtype=dtype, device=sample_device or data.device
            )
            self._moves = nn.Parameter(moves, requires_grad=self._ball.reach > 0)
            self.scheme = replace(self.scheme, ascent_steps=ascent_steps * self._moves.requires_grad)
            self._probed = not self._moves.requires_grad
        else:
            self._no_rows, self._moves = NoRows(ranks), nn.Parameter(torch.zeros(0), requires_grad=False)
        self.share_model()
        if dataset is not None:
            self._probe(*self.trial_batch())

    @property
    def radius(self) -> float:
        return self._transport.radius

    @property
    def order(self) -> float:
        return self._transport.order

    @property
    def norm(self) -> float:
        return self._transport.norm

    @property
    def ascent_steps(self) -> int:
        return 0 if self.scheme.one_pass else self._ascent_steps

    def forward(self, batch: Any) -> Tensor:
        if self.scheme.exact:
            return self._kept_loss(self.shard.as_batch(batch))
        if not isinstance(batch, Batch):
            return self._fresh_losses(*split(batch, self.loss is not None)).mean()
        return self.shard.weighted(self._fresh_losses(*self.parts_of(batch), batch.total).mean(), batch)

    def _kept_loss(self, batch: Batch) -> Tensor:
        ball, moves, scorer, total = self._ball, self._moves, self.scorer, self.shard.total_of(batch)
        rows, visit = self.shard.rows(batch.indices).to(moves.device), None
        everything = total == len(self._data) and len(batch.indices.unique()) == len(moves)
        learning, steps = torch.is_grad_enabled(), self.scheme.ascent_steps
        moving = learning and moves.requires_grad and not everything
        if learning and everything:
            refuse_averaging(moves)
        if moving and steps and not ball.in_exact_pass and not self._on_meta():
            shift, visit = kept.refreshed(scorer, ball, moves, batch, rows, steps, total)
            self.shard.evaluations += steps * total
        else:
            shift = (moves if everything else moves.detach()).index_select(0, rows)
            if moving:
                shift.requires_grad_().register_hook(partial(ball.deposit, rows))
                ball.recent = rows, batch.inputs
        if learning:
            self.shard.evaluations += total
            ball.sampled = not everything
        loss = self.shard.weighted(kept.losses_at(scorer, ball, batch, self._watched(shift)).mean(), batch)
        return loss if visit is None else kept.proposing(loss, ball, visit)

    def _fresh_losses(self, inputs: Any, targets: Any, total: int = 0) -> Tensor:
        self._probe(inputs, targets)
        if self.radius == 0:
            losses = self.scorer.losses(copied(inputs), copied(targets))
        else:
            attack = Attack(self._site, self._transport, self._feature_cost, inputs, targets)
            attack.run(self.scorer, self.scheme.ascent_steps)
            losses = attack.losses(self.scorer, self._watched)
        if torch.is_grad_enabled():
            self.shard.evaluations += (1 + self.scheme.ascent_steps) * (total or losses.numel())
        return losses

    def _watched(self, shift: Tensor) -> Tensor:
        """In float16, lets an overflow in the moves' gradient reach a parameter's, where GradScaler looks."""
        parameter = next((part for part in self.model.parameters() if part.requires_grad), None)
        if parameter is None or autocast_dtype(parameter.device) != torch.float16:
            return shift
        return shift + (0 * parameter.flatten()[0]).to(shift.device)

    def _on_meta(self) -> bool:
        return next(self.model.parameters(), self._moves).is_meta

    def _probe(self, inputs: Any, targets: Any) -> None:
        """Once, check that the adversary has a gradient to follow, and data that lies in the support."""
        if self._probed or self._on_meta():
            return
        scorer, support = self.scorer, self._transport.support
        with torch.random.fork_rng(devices=[]):
            attack = Attack(self._site, self._transport, self._feature_cost, inputs, targets)
            with scorer.evaluating():
                sloped = probes.has_slope(self.model, lambda: attack.slopes(scorer))
            # In training mode too, unless the few samples do not suit BatchNorm.
            with suppress(ValueError):
                sloped = sloped and probes.has_slope(self.model, lambda: attack.slopes(scorer))
        if support is not None and attack.ascent is not None:
            validation.refuse_outside(attack.ascent.origins, range(len(attack.ascent.origins)), support)
        if not sloped:
            warnings.warn(validation.NO_SLOPE, stacklevel=3)
        self._probed, self._sloped = True, sloped

    @torch.no_grad()
    def worst_case(self) -> WorstCase:
        """The adversary's current distribution. On several ranks, all must call it, and all get the whole."""
        if not self.scheme.exact:
            raise ValueError(
                "with dataset=None or layer=, no moves are kept: use robustness_curve for a worst case"
            )
        support = self._transport.support
        inside = (lambda moved: moved) if support is None else partial(support.project_batch, tol=TIGHT)
        points, targets = self.shard.gather([(inside(moved), y) for moved, y in self._moved_chunks()])
        weights = points.new_full((len(points),), 1 / len(points))
        return WorstCase(points, weights, targets, self.attained_loss(), self._ball.distance(self._moves))

    def adversary_groups(self) -> list[dict[str, Any]]:
        ball = self._ball if self.scheme.exact else self._no_rows
        return [{"params": [self._moves], "maximize": True, "projection": ball, "lr": None}]

    def attained_loss(self) -> float:
        with self.scorer.evaluating():
            if self.scheme.exact:
                losses = (self.scorer.losses(*chunk) for chunk in self._moved_chunks())
            else:
                losses = (self._fresh_losses(*self.parts_of(batch)) for _, batch in self.shard.chunks(256))
            total = float(sum(precise(part).sum() for part in losses))
        return self.shard.ranks.sum(total) / len(self.shard.samples)

    def bracket(self, scorer: PreciseScorer) -> Bracket:
        self.shard.evaluations += len(self._data)
        return bracket(scorer, self._ball, self.shard, self._moves)

    def can_respond(self) -> bool:
        return not self.scheme.exact or self._ball.reach == 0 or (self._moves.requires_grad and self._sloped)

    @torch.no_grad()
    def make_feasible(self) -> None:
        """Moves may have been loaded from another problem."""
        super().make_feasible()
        if not self.scheme.exact or self._on_meta():
            return
        moves, transport = self._moves, self._transport
        excess = self._ball.distance(moves) > self.radius * (1 + FEASIBILITY_SLACK)
        if (
            not excess
            and self.convex_concave
            and (transport.support is not None or transport.movable is not None)
        ):
            change = self._ball.distance(self._ball.feasible(moves, FEASIBILITY_SLACK / 10) - moves)
            excess = change > self.radius * FEASIBILITY_SLACK
        if excess:
            moves.copy_(self._ball.resolvent_at(moves.detach(), 1.0, TIGHT))

    def describe_adversary(self) -> Description:
        transport = self._transport
        costs: Any = [None if part is None else part.tolist() for part in (transport.cost, transport.movable)]
        plain: dict[str, Any] = {
            "radius": self.radius,
            "order": self.order,
            "norm": self.norm,
            "ascent_steps": self._ascent_steps,
        }
        if not self.scheme.exact:
            plain["layer"] = next(
                (name for name, item in self.model.named_modules() if item is self._site.layer), None
            )
            costs = [self._feature_cost is None or torch.as_tensor(self._feature_cost).tolist()]
        return Description(plain, {"support": transport.support, "feature_cost": costs})

    def read_adversary(self) -> Readings:
        if not self.scheme.exact:
            return Readings({}, {})
        moves = self._moves.detach()
        share = self._ball.distance(moves) / self.radius if self.radius else 0.0
        return Readings(
            {"adversary/budget_used": share if self.order == math.inf else share**self.order},
            {"adversary/displacement": torch.linalg.vector_norm(as_rows(moves), self.norm, 1)},
        )

    def _moved_chunks(self) -> Iterator[tuple[Tensor, Any]]:
        for rows, batch in self.shard.chunks():
            yield batch.inputs.to(self._moves.device) + self._moves[rows], batch.targets
