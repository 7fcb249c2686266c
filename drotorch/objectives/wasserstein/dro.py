"""The Wasserstein min-max objective."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from drotorch.common import checks
from drotorch.common.data import Batch, NoDataset, Samples, Shard
from drotorch.common.ranks import Ranks, owners
from drotorch.common.tensors import as_rows, autocast_dtype, precise
from drotorch.objectives import probes
from drotorch.objectives.arguments import takes_keywords
from drotorch.objectives.base import LossBounds, Objective, Scheme
from drotorch.objectives.model import Scorer, check_model_and_loss, copied, count_of, sample_gradients, split
from drotorch.objectives.precision import PreciseScorer
from drotorch.objectives.replicas import JointBatch
from drotorch.objectives.warmup import Warmup
from drotorch.objectives.wasserstein import validation
from drotorch.objectives.wasserstein.attack import Attack, PerturbationTarget
from drotorch.objectives.wasserstein.ball import WassersteinBall
from drotorch.objectives.wasserstein.certified import MixedScorer
from drotorch.objectives.wasserstein.stored import StoredPerturbations
from drotorch.objectives.wasserstein.transport import Transport
from drotorch.optim.adversary import AdversarySet
from drotorch.projections.proximal import as_set


@dataclass(frozen=True)
class WorstCase:
    """The adversary's distribution, in dataset order.

    Attributes:
        points: The perturbed inputs, of shape (N, ...).
        weights: Their probabilities, of shape (N,).
        targets: The dataset's targets, or None.
        loss: The expected loss, with the model in evaluation mode. It is a lower bound on the worst case.
        distance: An upper bound on the Wasserstein distance from the data.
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
    The adversary updates itself, as BatchNorm does its statistics, so any optimizer can train the model.

    Args:
        model: Any module.
        loss: `loss(outputs, targets)` gives one value per sample, or `loss(outputs)` for a dataset without
            targets. With None, the model's output is that value.
        dataset: A map-style dataset of (input, target), of inputs or of dicts, or a tensor of inputs. A
            perturbation is stored for each sample, and batches come from `loader`. With None nothing is
            stored, and a batch may come from any loader: (inputs, targets), inputs alone, or a dict.
        radius: The Wasserstein distance (the paper's θ) in the units of the inputs, never its power.
        order: The Wasserstein order p: any number from 1 to infinity.
        norm: The ground norm: 1, 2 or infinity.
        support: A projection for one input, which perturbed inputs must respect.
        constraint: A projection or a penalty for the model's trainable parameters, jointly. It needs
            `HalpernOptimizer` or `fit`.
        ascent_steps: Gradient steps on a minibatch's perturbations before the model's own evaluation. Each
            costs an evaluation. With 0, both share one evaluation, so a perturbation is an epoch old.
        layer: A module of the model, whose output is perturbed in place of the input. Nothing is stored.
        input_key: The entry to perturb, if the inputs hold several floating-point tensors.
        collate_fn: Joins a list of the dataset's items into (inputs, targets) or a mapping. An input whose
            perturbations are stored must keep one shape.
        feature_cost: Positive factors inside the norm, ‖cost·δ‖, that broadcast against one input.
            Infinity fixes a feature.
        convex_concave: Declares the loss convex in the parameters and concave in the input, so that `fit`
            can prove bounds. They are only as true as this declaration.
        certified: From 0 to 1, at order and norm infinity. The loss is taken of logits that lie this share
            of the way from the perturbed input's to their interval bound, so that `certify` can prove much.
        warmup_steps: With `certified`, the batches over which the radius rises from 0. By default, 40% of a
            `fit`, or in your own loop three epochs but at least 100 batches, or 500 without a dataset.
        sample_device: Where the perturbations are stored. The default is the dataset's device.
        max_memory: The most bytes that one rank's perturbations may take.
        distributed: True shards the samples over the default process group. "replicated" keeps the whole
            state on each rank, for trainers that shard the loader and save only rank 0. So does True, if the
            group does not yet exist. False ignores the other ranks.

    Example:
        >>> from torch.utils.data import TensorDataset
        >>> from drotorch import fit
        >>> data = TensorDataset(x := torch.randn(50, 3), x.sum(1, keepdim=True) + torch.randn(50, 1))
        >>> dro = WassersteinDRO(nn.Linear(3, 1), nn.MSELoss(reduction="none"), data, radius=0.1)
        >>> result = fit(dro, passes=50)
        >>> round(dro.worst_case().distance, 4)
        0.1
    """

    # Each rank has the perturbations of its own samples, which DDP must not average.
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
        certified: float = 0.0,
        warmup_steps: int | None = None,
        sample_device: torch.device | str | None = None,
        max_memory: float = 8 * 2**30,
        distributed: bool | str = True,
        ascent_steps: int = 1,
        layer: nn.Module | None = None,
        input_key: Any = None,
        collate_fn: Callable[[list[Any]], Any] | None = None,
    ) -> None:
        ranks = owners(distributed)
        with ranks.agreeing():
            check_model_and_loss(model, loss)
            radius = checks.number("radius", radius)
            order, norm = checks.number("order", order, minimum=1, finite=False), checks.ground_norm(norm)
            support = None if support is None else as_set("support", support)
            ascent_steps = checks.count("ascent_steps", ascent_steps, minimum=0)
            feature_cost = checks.positional("feature_cost", feature_cost)
            stored = dataset is not None and layer is None
            validation.refuse_mismatched(model, stored, ascent_steps, layer, input_key, convex_concave)
            certified = validation.certified_share(certified, order, norm, loss, layer, convex_concave)
            warmup_steps = validation.warmup_length(warmup_steps, certified)
            if dataset is None and collate_fn is not None:
                raise ValueError("with dataset=None, collate_fn belongs to your own DataLoader")
            shard = NoDataset(ranks) if dataset is None else Shard(Samples(dataset, collate_fn), ranks)
            transport = Transport(radius, order, norm, None, None, support)
            if stored:
                data, limit = shard.samples, checks.number("max_memory", max_memory, finite=False)
                validation.select_perturbed(data, input_key)
                input_key = data.key
                dtype = torch.promote_types(data.dtype, torch.float32)
                validation.refuse_oversized(data, ranks, dtype, limit)
                cost, movable = validation.feature_costs(feature_cost, data.shape)
                transport = replace(transport, cost=cost, movable=movable)
                validation.scan(data, support, moves=radius > 0)
        super().__init__(model, loss, shard, constraint, convex_concave, distributed)
        self.scheme = Scheme(ascent_steps * (radius > 0), self.scheme.network, exact=stored)
        self._transport, self._feature_cost = transport, feature_cost
        self._certified = 0.0
        self._target = PerturbationTarget(layer, input_key)
        self._ascent_steps, self._probed = ascent_steps, radius == 0
        if stored:
            self._ball = WassersteinBall(transport, data, ranks)
            device = sample_device or data.device
            delta = torch.zeros(len(shard.indices), *data.shape, dtype=dtype, device=device)
            # Saved states know the perturbations by this name.
            self._moves = nn.Parameter(delta, requires_grad=self._ball.typical_length > 0)
            self.scheme = replace(self.scheme, ascent_steps=ascent_steps * self._moves.requires_grad)
            self._probed = not self._moves.requires_grad
        else:
            # An empty max group tells the optimizer that every gradient is of a minibatch.
            self._no_rows = AdversarySet(1, 0.0, 0.0, ranks)
            self._moves = nn.Parameter(torch.zeros(0), requires_grad=False)
        if certified and radius:
            self._certified = certified
            self._warmup = Warmup(warmup_steps, None if dataset is None else len(shard.samples))
            # The bound is not convex in the parameters, and changes while its radius rises.
            self.scheme = replace(self.scheme, network=True)
        self._compare_ranks(ranks)
        self.share_model()
        if dataset is not None:
            self._probe(*self.trial_batch())
        if dataset is not None and self._certified and not self._on_meta():
            # Tried now, so that an operation without a bound is refused before any step.
            with self.scorer.evaluating(), torch.random.fork_rng(devices=[]):
                attack = Attack(self._target, transport, feature_cost, *self.trial_batch(2))
                attack.losses(self._training_scorer(self.scorer, 2))

    @property
    def radius(self) -> float:
        """The Wasserstein radius, in the units of the inputs."""
        return self._transport.radius

    @property
    def order(self) -> float:
        """The Wasserstein order p."""
        return self._transport.order

    @property
    def norm(self) -> float:
        """The ground norm."""
        return self._transport.norm

    @property
    def ascent_steps(self) -> int:
        """The ascent steps on each minibatch."""
        return self._ascent_steps

    @property
    def certified(self) -> float:
        """The interval bound's share of the logits."""
        return self._certified

    @property
    def warmup(self) -> Warmup | None:
        return self._warmup if self._certified else None

    @property
    def _stored(self) -> StoredPerturbations:
        return StoredPerturbations(self._moves, self._ball, self.shard, self._losses_at)

    def _training_scorer(self, scorer: Scorer, batch_size: int) -> Scorer | MixedScorer:
        """What gives the loss that the model trains on. Each call in training counts as a batch."""
        if not self._certified:
            return scorer
        if self.training and torch.is_grad_enabled():
            self._warmup.count(batch_size)
        return MixedScorer(scorer, self._certified, self._warmup.reached if self.training else 1.0)

    def forward(self, batch: Any, *, model: nn.Module | None = None, reduction: str = "mean") -> Tensor:
        """Perturb a batch, and evaluate the model on it.

        In training mode and with gradients enabled, this also updates the stored perturbations.

        Args:
            batch: A batch from `loader`. With `dataset=None`, one from any loader.
            model: A wrapper of the model to call in its place, such as DDP's or a compiled one.
            reduction: "none" gives each sample's loss.

        Returns:
            The batch's mean loss against the adversary, as a scalar, or the losses, of shape (batch,).
        """
        scorer = self._begin_batch(model, reduction)
        if self._loss_floor is None and isinstance(self.shard, NoDataset) and self._no_rows.optimizers:
            with torch.random.fork_rng(devices=[]):
                self._loss_floor = probes.loss_floor(self.scorer, *split(batch, self.loss is not None))
        replicas = self._replicas(scorer.model)
        if self.scheme.exact:
            return self._stored_loss(scorer, self.shard.as_batch(batch), reduction, replicas)
        if isinstance(batch, Batch):
            loss = self._reduced(
                self._fresh_losses(scorer, *self.parts_of(batch), batch.total), batch, reduction
            )
        else:
            losses = self._fresh_losses(scorer, *split(batch, self.loss is not None))
            loss = losses.mean() if reduction == "mean" else losses.reshape(-1)
        loss, record = self._recorded(self._no_rows, self._moves, loss, replicas, full=False)
        if torch.is_grad_enabled():
            self._no_rows.hand_over(record)
        return loss

    def _reduced(self, losses: Tensor, batch: Batch, reduction: str) -> Tensor:
        if reduction == "mean":
            return self.shard.weighted(losses.mean(), batch)
        return 0 * losses.reshape(-1) if batch.padding else losses.reshape(-1)

    def _stored_loss(self, scorer: Scorer, own: Batch, reduction: str, replicas: Ranks | None) -> Tensor:
        ball, variable = self._ball, self._moves
        joint = None if replicas is None else JointBatch(own, replicas)
        if joint is None:
            batch = own._replace(total=self.shard.total_of(own))
        else:
            batch = joint.batch._replace(inputs=joint.joined(ball.data.selected(own)))
        rows, update, leaf = self.shard.rows(batch.indices).to(variable.device), None, None
        full = batch.total == ball.samples and len(batch.indices.unique()) == len(variable)
        full = full and not self.shard.by_batches
        ascends = torch.is_grad_enabled() and variable.requires_grad
        steps = 0 if full or ball.in_exact_pass or self._on_meta() else self.scheme.ascent_steps
        if ascends:
            self._refuse_averaging(variable, full)
        if ascends and steps:
            gradients = partial(self._gradients, scorer, own, joint)
            delta, update = ball.ascend(variable, batch, rows, gradients, steps)
            self.shard.evaluations += steps * batch.total
        elif ascends and full and ball.attached:
            delta = variable.index_select(0, rows)
        else:
            # The model's own backward pass gives the perturbations' gradient too.
            delta = variable.detach().index_select(0, rows).requires_grad_(ascends)
            leaf = delta if ascends else None
        if torch.is_grad_enabled():
            self.shard.evaluations += batch.total
        delta = delta if joint is None else joint.own(delta)
        loss = self._reduced(
            self._losses(self._training_scorer(scorer, batch.total), own, self._tied_to_scaler(delta)),
            batch,
            reduction,
        )
        if joint is not None and reduction == "mean":
            loss = loss * joint.weight
        loss, record = self._recorded(ball, variable, loss, replicas, full=full)
        updates = (self.training or ball.in_step) and not self._on_meta()
        if leaf is not None and ball.in_exact_pass:
            ball.hand_over(record._replace(rows=(rows, leaf)))
        elif leaf is not None and updates:
            along = partial(ball.update_along, variable, batch, rows)
            leaf.register_hook(lambda gradient: ball.hand_over(record._replace(update=along(gradient))))
        elif torch.is_grad_enabled():
            ball.hand_over(record._replace(update=update if updates else None))
        return loss

    def _losses(self, scorer: Scorer | MixedScorer, batch: Batch, delta: Tensor) -> Tensor:
        delta = self._transport.masked(as_rows(delta)).reshape(delta.shape)
        origins = self._ball.data.selected(batch).to(delta.device)
        points = origins + delta
        if isinstance(scorer, MixedScorer):
            points = scorer.prepared(points, origins, self._transport)
        return self._losses_at(scorer, batch, points)

    def _losses_at(
        self, scorer: Scorer | MixedScorer | PreciseScorer, batch: Batch, points: Tensor
    ) -> Tensor:
        """The losses with `points` in place of the perturbed input."""
        key = self._ball.data.key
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

    def _gradients(self, scorer: Scorer, batch: Batch, joint: JointBatch | None, delta: Tensor) -> Tensor:
        """Each sample's own gradient. The model, and what it will do next, are left as they were."""
        delta = (delta if joint is None else joint.own(delta)).detach().requires_grad_()
        with scorer.without_side_effects() as isolated:
            losses = self._losses(isolated, batch._replace(targets=copied(batch.targets)), delta)
            gradients = sample_gradients(losses, delta, isolated.model)
        return gradients if joint is None else joint.joined(gradients)

    def _fresh_losses(
        self, scorer: Scorer, inputs: Any, targets: Any, total: int = 0, *, mixed: bool = True
    ) -> Tensor:
        if count_of(inputs, targets) == 0:
            raise ValueError("the batch is empty, so it has no loss: skip it")
        self._probe(inputs, targets)
        if self.radius == 0:
            losses = scorer.losses(copied(inputs), copied(targets))
        else:
            attack = Attack(self._target, self._transport, self._feature_cost, inputs, targets)
            if self._no_rows.faces_unanchored:
                attack.temper()
            attack.run(scorer, self.scheme.ascent_steps)
            final = self._training_scorer(scorer, total or len(attack.delta)) if mixed else scorer
            losses = attack.losses(final, self._tied_to_scaler)
        if torch.is_grad_enabled():
            self.shard.evaluations += (1 + self.scheme.ascent_steps) * (total or losses.numel())
        return losses

    def _tied_to_scaler(self, delta: Tensor) -> Tensor:
        """In float16, passes an overflow in delta's gradient on to a parameter's, where GradScaler looks."""
        parameter = next((part for part in self.model.parameters() if part.requires_grad), None)
        if parameter is None or autocast_dtype(parameter.device) != torch.float16:
            return delta
        return delta + (0 * parameter.flatten()[0]).to(delta.device)

    def _on_meta(self) -> bool:
        return next(self.model.parameters(), self._moves).is_meta

    def _probe(self, inputs: Any, targets: Any) -> None:
        """Once, check that the adversary has a gradient to follow, and data that lies in the support."""
        if self._probed or self._on_meta():
            return
        scorer, support = self.scorer, self._transport.support
        with torch.random.fork_rng(devices=[]):
            attack = Attack(self._target, self._transport, self._feature_cost, inputs, targets)
            probe = partial(probes.has_input_gradient, self.model, partial(attack.grads, scorer))
            with scorer.evaluating():
                has_gradient = probe()
                if not has_gradient and not attack.losses(scorer).any():
                    return  # As when all its labels are ignored, this batch shows nothing.
            # In training mode too, unless the few samples do not suit BatchNorm.
            with suppress(ValueError):
                has_gradient = has_gradient and probes.in_any_draw(self.model, probe)
        if support is not None and attack.ascent is not None:
            origins = attack.ascent.origins.to(attack.dtype)
            validation.refuse_outside(origins, range(len(origins)), support)
        if not has_gradient:
            raise ValueError(validation.NO_GRADIENT)
        self._probed = True

    @torch.no_grad()
    def worst_case(self) -> WorstCase:
        """On several ranks, all must call this, and all get the whole.

        Returns:
            The adversary's current distribution.
        """
        if not self.scheme.exact:
            raise ValueError(
                "with dataset=None or layer=, no moves are kept: find perturbations with robustness_curve"
            )
        points, targets = self._stored.gathered()
        weights = points.new_full((len(points),), 1 / len(points))
        return WorstCase(points, weights, targets, self.attained_loss(), self._ball.distance(self._moves))

    def _replace_samples_state(self, state: dict[str, Any], prefix: str) -> None:
        if (key := f"{prefix}_ball._extra_state") in state:
            state[f"{prefix}_moves"] = torch.zeros_like(self._moves)
            state[key] = self._ball.unperturbed_state(state[key])

    def adversary_groups(self) -> list[dict[str, Any]]:
        ball = self._ball if self.scheme.exact else self._no_rows
        return [{"params": [self._moves], "maximize": True, "projection": ball, "lr": None}]

    def attained_loss(self) -> float:
        with self.scorer.evaluating():
            if self.scheme.exact:
                losses = (self._losses_at(self.scorer, *chunk) for chunk in self._stored.chunks())
            else:
                parts = (self.parts_of(batch) for _, batch in self.shard.chunks(256))
                losses = (self._fresh_losses(self.scorer, *part, mixed=False) for part in parts)
            total = float(sum(precise(part).sum() for part in losses))
        return self.shard.ranks.sum(total) / len(self.shard.samples)

    def loss_bounds(self, scorer: PreciseScorer) -> LossBounds:
        return self._stored.loss_bounds(scorer)

    def can_respond(self) -> bool:
        has_no_variable = not self.scheme.exact or self._ball.typical_length == 0
        return has_no_variable or self._moves.requires_grad

    @torch.no_grad()
    def make_feasible(self) -> None:
        """Perturbations may have been loaded from another problem."""
        super().make_feasible()
        if self.scheme.exact and not self._on_meta():
            self._stored.make_feasible(exactly=self.convex_concave)

    def describe_adversary(self) -> tuple[dict[str, Any], dict[str, Any]]:
        transport = self._transport
        costs: Any = [None if part is None else part.tolist() for part in (transport.cost, transport.movable)]
        plain: dict[str, Any] = {"radius": self.radius, "order": self.order, "norm": self.norm}
        plain["ascent_steps"] = self._ascent_steps
        if self._certified:
            plain |= {"certified": self._certified, "warmup_steps": self._warmup.steps}
        if not self.scheme.exact:
            names = {module: name for name, module in self.model.named_modules()}
            plain["layer"] = names.get(self._target.layer)
            costs = [self._feature_cost is None or torch.as_tensor(self._feature_cost).tolist()]
        return plain, {"support": transport.support, "feature_cost": costs}

    def summarize_adversary(self) -> tuple[dict[str, float], dict[str, Tensor]]:
        scalars = {"adversary/bound_radius": self._warmup.reached * self.radius} if self._certified else {}
        if not self.scheme.exact:
            return scalars, {}
        delta = self._moves.detach()
        share = self._ball.distance(delta) / self.radius if self.radius else 0.0
        scalars["adversary/budget_used"] = share if self.order == math.inf else share**self.order
        return scalars, {
            "adversary/perturbation_norm": torch.linalg.vector_norm(as_rows(delta), self.norm, 1)
        }
