"""The reweighting min-max objective."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from drotorch.common import checks
from drotorch.common.data import Batch, Samples, Shard, refuse_non_finite
from drotorch.common.ranks import owners
from drotorch.common.tensors import cast_like
from drotorch.objectives.base import LossBounds, Objective
from drotorch.objectives.model import check_model_and_loss
from drotorch.objectives.precision import PreciseScorer
from drotorch.objectives.replicas import JointBatch
from drotorch.objectives.reweighted.importance import (
    ImportanceCollator,
    as_drawn,
    collator_for,
    with_importance,
)
from drotorch.objectives.reweighted.stated import logits_of
from drotorch.objectives.reweighted.weights import LossBatch, WeightSet
from drotorch.reweighting import Risk
from drotorch.reweighting.base import as_risk
from drotorch.reweighting.population import masses_of, population_of

MOST_LOGGED_GROUPS = 50
# A batch whose losses are this many deviations from the scored ones is not the data that was scored.
OTHER_LOSSES = 0.1


@dataclass(frozen=True)
class WorstWeights:
    """The worst case of a model over an ambiguity set of weights, in dataset order.

    Attributes:
        weights: The worst weights, of shape (N,). They add up to 1.
        losses: Each sample's loss, of shape (N,).
        loss: The risk, which the weights attain. Only this includes a size adjustment.
        group_losses: Each group's mean loss by its label. It is empty without groups.
    """

    weights: Tensor
    losses: Tensor
    loss: float
    group_losses: dict[Any, float]


class SeenBatch(NamedTuple):
    """A batch as the adversary sees it: joined over the replicas, and with detached losses.

    `rows` are its rows of the variable, and `total` is its length over all ranks.
    """

    batch: Batch
    losses: Tensor
    rows: Tensor
    total: int
    full: bool
    trains: bool


class Weighing(NamedTuple):
    """A batch's weights. `shown` are others, if the value is to be theirs. The rest goes to the record."""

    weights: Tensor
    shown: Tensor | None = None
    update: LossBatch | None = None
    rows: tuple[Tensor, Tensor] | None = None


class ReweightedDRO(Objective):
    """The problem min over θ, max over q in `risk` of Σ qᵢ·loss(model(xᵢ), yᵢ), over the whole dataset.

    Calling the module on a batch from `loader` gives an estimate of that risk, whose weights come from the
    whole dataset. The weights update themselves, so any optimizer can train the model.

    Args:
        model: Any module.
        loss: `loss(outputs, targets)` gives one value per sample, as for `WassersteinDRO`.
        dataset: A map-style dataset of (input, target) or of inputs, which may be of any type.
        risk: An ambiguity set from `drotorch.reweighting`.
        groups: A label of any hashable kind for each sample. The missing ones are one group, None.
            `WorstGroup` needs them, and with any other risk they only go to the logs.
        sample_weight: The positive base distribution, by default uniform.
        initial_weights: For `WorstGroup`, each group's positive weight at the start, by label or in the
            labels' sorted order. The default is equal.
        constraint: A projection or a penalty for the model's trainable parameters, jointly. Only
            `HalpernOptimizer` and `fit` enforce it.
        collate_fn: Joins a list of items into (inputs, targets) or a mapping, as a padding collator does.
        convex_concave: Declares the loss convex in the parameters, so that `fit` can prove bounds.
        distributed: True shards the samples over the default process group. "replicated" keeps the whole
            state on each rank, for trainers that shard the loader and save only rank 0. So does True, if the
            group does not yet exist. False ignores the other ranks.

    Example:
        >>> from torch.utils.data import TensorDataset
        >>> from drotorch import fit, reweighting
        >>> data = TensorDataset(torch.randn(50, 3), torch.randn(50, 1))
        >>> dro = ReweightedDRO(nn.Linear(3, 1), nn.MSELoss(reduction="none"), data, reweighting.CVaR(0.2))
        >>> result = fit(dro, passes=50)
        >>> int(dro.worst_case().weights.count_nonzero())
        10
    """

    # Each rank has the weights of its own samples, which DDP must not average.
    _ddp_params_and_buffers_to_ignore = ("_weights", "._weights")
    # The model that `_exact_density` last scored, and the count of evaluations at that time.
    _scored_checksums: list[float] | None = None
    _scored_at = -math.inf

    def __init__(
        self,
        model: nn.Module,
        loss: Callable[..., Tensor] | None,
        dataset: Any,
        risk: Risk,
        groups: Any = None,
        *,
        sample_weight: Any = None,
        initial_weights: Any = None,
        constraint: Any = None,
        collate_fn: Callable[[list[Any]], Any] | None = None,
        convex_concave: bool = False,
        distributed: bool | str = True,
    ) -> None:
        ranks = owners(distributed)
        with ranks.agreeing():
            check_model_and_loss(model, loss)
            risk = as_risk("risk", risk)
            if dataset is None or not hasattr(dataset, "__len__"):
                raise TypeError(
                    "ReweightedDRO needs a map-style dataset. For a stream, call the risk on a batch's losses"
                )
            shard = Shard(Samples(dataset, collate_fn), ranks)
            masses = masses_of(checks.positional("sample_weight", sample_weight), len(shard.samples))
            if not masses.all():
                raise ValueError(
                    "sample_weight must be positive here: leave the other samples out of the dataset"
                )
            population = risk.checked(population_of(masses, groups, len(masses)))
            logits = None
            if initial_weights is not None:
                logits = logits_of("initial_weights", initial_weights, risk, population.names)
            for batch in shard.samples.chunks() if shard.samples.tensors else ():
                refuse_non_finite(batch._replace(inputs=None))
        super().__init__(model, loss, shard, constraint, convex_concave, distributed)
        self._set, self._even = WeightSet(risk, population, shard, logits), sample_weight is None
        like = next(model.parameters(), torch.zeros(()))
        like = like.new_zeros((), dtype=torch.promote_types(like.dtype, torch.float32))
        start = self._set.estimator.density(torch.arange(len(masses)), masses) * self._set.roots
        self._weights = nn.Parameter(cast_like(self._set.own(start), like).contiguous())
        self._roots = cast_like(self._set.own(self._set.roots), like)
        self._latest = torch.full_like(self._roots, math.nan)
        self._compare_ranks(ranks)
        self.share_model()

    @property
    def risk(self) -> Risk:
        """The ambiguity set of the weights."""
        return self._set.risk

    def loader(self, batch_size: int | None = 1, shuffle: bool | None = None, **options: Any) -> DataLoader:
        """Read the dataset, or on several ranks this rank's shard of it.

        Args:
            batch_size: The most samples in a batch on this rank. None is the full batch. From now on, no
                evaluation gives the model more at once.
            shuffle: Take a new order in each epoch.
            **options: Further arguments of DataLoader. Importance weights undo the frequencies of a
                sampler that prefers some samples, so it changes the noise and not the objective.

        Returns:
            A DataLoader of named tuples with `indices`, `inputs` and `targets`, for calling the objective.
        """
        sampler = options.get("sampler")
        collator = collator_for(
            options.get("batch_sampler") if sampler is None else sampler, self._set.samples
        )
        if isinstance(collator, ImportanceCollator):
            self._set.estimator.population = as_drawn(self._set.population, collator.importance())
        return with_importance(self.shard.loader(batch_size, shuffle, collator, **options))

    def forward(self, batch: Any, *, model: nn.Module | None = None, reduction: str = "mean") -> Tensor:
        """Weigh a batch's losses. In training mode and with gradients enabled, also update the weights.

        A full batch gives the exact risk. So does the mean over smaller ones in evaluation mode or without
        gradients, for which the whole dataset is scored once. In training they give a running estimate.
        An evaluation less than an epoch of training after the last one, or of other losses than the
        dataset's, gives a weighted mean of the batch's own losses.

        Args:
            batch: A batch from `loader`.
            model: A wrapper of the model to call in its place, such as DDP's or a compiled one.
            reduction: "none" gives each sample's weighted loss. Their mean is the default result.

        Returns:
            An estimate of the whole dataset's risk, as a scalar, or its terms, of shape (batch,).
        """
        scorer = self._begin_batch(model, reduction)
        batch = self.shard.as_batch(batch)
        losses = cast_like(scorer.losses(*self.parts_of(batch)).reshape(-1), self._weights)
        losses = self._set.adjusted(losses, batch.indices)
        recorder = self._recorder(scorer.model, self._set, self._weights)
        joint = None if recorder.replicas is None else JointBatch(batch, recorder.replicas)
        seen = self._seen(batch, losses.detach(), joint)
        if torch.is_grad_enabled():
            recorder.refuse_averaging(full=seen.full)
        weighing = self._weigh(seen)
        terms = _terms(weighing, losses, joint)
        loss = self.shard.weighted(terms.mean() if reduction == "mean" else terms, seen.batch)
        if not torch.is_grad_enabled():
            return loss
        loss, record = recorder.record(loss, full=seen.full)
        self.shard.evaluations += seen.total
        self._latest.index_copy_(0, seen.rows, seen.losses)
        update = weighing.update if loss.requires_grad and self._weights.requires_grad else None
        self._set.hand_over(record._replace(update=update, rows=weighing.rows))
        return loss

    def _seen(self, batch: Batch, losses: Tensor, joint: JointBatch | None) -> SeenBatch:
        variable = self._weights
        if joint is not None:
            batch, losses = joint.batch, joint.joined(losses)
        rows, total = self.shard.rows(batch.indices).to(variable.device), self.shard.total_of(batch)
        if self._roots.device != variable.device or self._roots.dtype != variable.dtype:
            self._roots, self._latest = cast_like(self._roots, variable), cast_like(self._latest, variable)
        full = total == self._set.samples and len(rows.unique()) == len(variable)
        trains = torch.is_grad_enabled() and (self.training or self._set.in_step)
        return SeenBatch(batch, losses, rows, total, full and not self.shard.by_batches, trains)

    def _weigh(self, seen: SeenBatch) -> Weighing:
        with_grad = torch.is_grad_enabled()
        if self._set.in_exact_pass:
            return self._by_variable(seen)
        if not seen.full:
            if with_grad:
                self._note_importance(seen.batch)
            return self._by_estimate(seen) if seen.trains else self._by_evaluation(seen)
        if with_grad and (self._set.attached or not self._weights.requires_grad):
            return self._by_variable(seen)._replace(shown=self._best_response(seen, keep=False))
        if with_grad or self.shard.ranks.size == 1:
            return Weighing(self._best_response(seen, keep=seen.trains))
        # One rank may evaluate alone, so nothing is exchanged.
        density = cast_like(self._exact_density(refresh=True)[seen.batch.indices.cpu()], seen.losses)
        return Weighing(density * self._roots.index_select(0, seen.rows).square())

    def _by_variable(self, seen: SeenBatch) -> Weighing:
        """The weights that an optimizer steps. For part of a pass, a copy of their rows gets the gradient."""
        variable, copy = self._weights, None
        own = (variable if seen.full else variable.detach()).index_select(0, seen.rows)
        if torch.is_grad_enabled() and variable.requires_grad and not seen.full:
            copy = seen.rows, own.requires_grad_()
        return Weighing(own * self._roots.index_select(0, seen.rows), rows=copy)

    def _by_estimate(self, seen: SeenBatch) -> Weighing:
        """The running estimate, which the batch then updates."""
        estimator, indices, factors = self._set.estimator, seen.batch.indices, self._factors(seen)
        weights, shown = estimator.density(indices, seen.losses) * factors, None
        if not estimator.state and (self.shard.evaluations or not self._set.optimizers):
            shown = estimator.batch_density(indices, seen.losses) * factors
        count = 0 if seen.batch.padding else len(seen.losses)
        return Weighing(weights, shown, LossBatch(indices[:count], seen.losses[:count], seen.total))

    def _by_evaluation(self, seen: SeenBatch) -> Weighing:
        """The exact weights, unless they would take more than one extra pass in an epoch of training."""
        indices, losses, factors = seen.batch.indices, seen.losses, self._factors(seen)
        trained = abs(self.shard.evaluations - self._scored_at)
        # Without training, the model may still have changed, as by loading other parameters.
        due = trained == 0 or trained >= self._set.samples
        density = self._exact_density(refresh=due or not self._on_minibatches)
        if density is not None:
            change = (losses.cpu().double() - self._scored_losses[indices.cpu()]).abs().mean()
            if change <= OTHER_LOSSES * self._scored_deviation:
                return Weighing(cast_like(density[indices.cpu()], losses) * factors)
        # No weights are known to add up over these batches, so each batch gets a weighted mean of its own.
        weights = self._set.estimator.batch_density(indices, losses) * factors
        return Weighing(weights / weights.mean() if weights.any() else torch.ones_like(weights))

    def _best_response(self, seen: SeenBatch, *, keep: bool) -> Tensor:
        """The worst weights of a full batch. With `keep`, they become the adversary's variable."""
        weight_set, rows, losses = self._set, seen.rows, seen.losses
        ordered = weight_set.whole(torch.zeros_like(self._roots).index_copy_(0, rows, losses))
        density = self.risk.maximiser(ordered.nan_to_num(0.0, 0.0, 0.0), weight_set.population)
        values = cast_like(weight_set.own(density * weight_set.roots), losses)
        if keep:
            self._weights.data.copy_(values)
        return (values * self._roots).index_select(0, rows)

    def _factors(self, seen: SeenBatch) -> Tensor | float:
        """What turns a minibatch's density into weights: the base distribution, and the importance."""
        factors = 1.0 if self._even else self._roots.index_select(0, seen.rows).square()
        importance = seen.batch.importance
        return factors if importance is None else factors * cast_like(importance, seen.losses)

    @property
    def _on_minibatches(self) -> bool:
        return self._set.last is not None and not self._set.last.full

    def _note_importance(self, batch: Batch) -> None:
        """The estimator must count each loss by its importance too, or it would fit the sampler's data."""
        estimator, population = self._set.estimator, self._set.population
        if estimator.population is population:
            if batch.importance is None:
                return
            estimator.population = as_drawn(population, torch.ones(()))
        indices = batch.indices.cpu()
        importance = 1.0 if batch.importance is None else batch.importance.cpu()
        estimator.population.masses[indices] = population.masses[indices] * importance

    def _replace_samples_state(self, state: dict[str, Any], prefix: str) -> None:
        # The estimator is common to all ranks, and only full batches use the variable.
        state[f"{prefix}_weights"] = self._weights.detach().clone()

    def _exact_density(self, *, refresh: bool) -> Any:
        """The dataset's worst density, on the host. None if the model has changed, without `refresh`."""
        parameters = [part.detach() for part in self.parameters() if part is not self._weights]
        checksums = [
            float(part.norm()) + float(part.sum()) for part in parameters if part.is_floating_point()
        ]
        if checksums != self._scored_checksums:
            if not refresh:
                return None
            chunks = self.shard.samples.chunks(most=min(self.shard.evaluation_batch_size or 1024, 1024))
            with torch.no_grad(), self.scorer.evaluating(), torch.random.fork_rng(devices=[]):
                parts = [self.scorer.losses(*self.parts_of(batch)).reshape(-1).cpu() for batch in chunks]
            losses = torch.cat(parts).double().nan_to_num(0.0, 0.0, 0.0) + self._set.adjustments
            self._scored_density = self.risk.maximiser(losses, self._set.population)
            self._scored_losses, self._scored_deviation = losses, float(losses.std(correction=0))
            self._scored_checksums, self._scored_at = checksums, self.shard.evaluations
        return self._scored_density

    def worst_case(self) -> WorstWeights:
        """Score the whole dataset in evaluation mode. On several ranks, all must call this.

        Returns:
            The model's exact worst case.
        """
        with self.scorer.evaluating():
            parts = [self.scorer.losses(*self.parts_of(batch)) for _, batch in self.shard.chunks(1024)]
        losses = self._set.whole(torch.cat([part.reshape(-1) for part in parts]))
        if not losses.isfinite().all():
            index = int((~losses.isfinite()).nonzero()[0])
            raise FloatingPointError(f"the loss of sample {index} is not finite")
        population, adjusted = self._set.population, losses + self._set.adjustments
        weights = population.masses * self.risk.maximiser(adjusted, population)
        means = population.group_means(losses).tolist() if population.names else []
        group_losses = dict(zip(population.names, means, strict=True))
        return WorstWeights(weights, losses, float(weights @ adjusted), group_losses)

    def adversary_groups(self) -> list[dict[str, Any]]:
        return [{"params": [self._weights], "maximize": True, "projection": self._set, "lr": None}]

    def attained_loss(self) -> float:
        return self.worst_case().loss

    def final_loss(self, assessed: float) -> float:
        return self.attained_loss()

    def can_respond(self) -> bool:
        return self._weights.requires_grad

    def loss_bounds(self, scorer: PreciseScorer) -> LossBounds:
        weight_set, population = self._set, self._set.population
        density = self.risk.nearest(weight_set.whole(self._weights) / weight_set.roots, population)
        weights, parts = weight_set.own(density * population.masses), []
        for rows, batch in self.shard.chunks():
            parts.append(scorer.losses(*self.parts_of(batch)).reshape(-1))
            scorer.backward(parts[-1] @ weights[rows].to(parts[-1].device))
            parts[-1] = parts[-1].detach()
        self.shard.evaluations += weight_set.samples
        losses = weight_set.whole(torch.cat(parts)) + weight_set.adjustments
        worst = self.risk.maximiser(losses, population)
        gradient = weight_set.own(losses * weight_set.roots) * (self.shard.ranks.size / weight_set.samples)
        attained, greatest = population.mean(density * losses), population.mean(worst * losses)
        terms = population.mean((density + worst) * losses.abs())
        return LossBounds(attained, greatest, terms, {self._weights: gradient})

    def describe_adversary(self) -> tuple[dict[str, Any], dict[str, Any]]:
        population, shown = self._set.population, repr(self.risk)
        hashed = {"risk settings": [shown], "groups": population.groups, "sample_weight": population.masses}
        return {"risk": shown if len(shown) < 80 else type(self.risk).__name__}, hashed

    def summarize_adversary(self) -> tuple[dict[str, float], dict[str, Tensor]]:
        """From each sample's last loss in training."""
        weight_set, population = self._set, self._set.population
        losses = weight_set.whole(self._latest)
        seen, losses = losses.isfinite().double(), losses.nan_to_num(0.0, 0.0, 0.0)
        density = weight_set.whole(self._weights) / weight_set.roots
        if self._on_minibatches and "seen" in weight_set.estimator.state:
            found = weight_set.estimator.density(torch.arange(len(losses)), cast_like(losses, self._latest))
            density = cast_like(found, losses)
        weights = nn.functional.normalize(density * population.masses, 1, 0)
        scalars = {"adversary/effective_samples": 1 / (float(weights @ weights) or math.inf)}
        if population.names:
            unadjusted = losses - seen * weight_set.adjustments
            means = population.group_means(unadjusted) / population.group_means(seen)
            names, sums = population.names[:MOST_LOGGED_GROUPS], population.group_sums(weights)
            shown = zip(names, means.tolist(), sums.tolist(), strict=False)
            for name, mean, weight in shown:
                scalars |= {f"group_loss/{name}": mean, f"group_weight/{name}": weight}
        return scalars, {"adversary/weight_times_samples": weights * len(weights)}


def _terms(weighing: Weighing, losses: Tensor, joint: JointBatch | None) -> Tensor:
    """This rank's weighted losses."""

    def own(weights: Tensor) -> Tensor:
        return weights if joint is None else joint.own(weights) * joint.weight

    terms = own(weighing.weights) * losses
    if weighing.shown is None:
        return terms
    # The value is the risk, while the gradients are those at the adversary's current weights.
    return terms + own(weighing.shown - weighing.weights.detach()) * losses.detach()
