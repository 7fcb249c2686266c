"""The adversary's sample weights: their feasible set, and their estimates on minibatches."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from drotorch.common.data import Shard
from drotorch.common.tensors import cast_like, precise, widest
from drotorch.optim.adversary import AdversarySet
from drotorch.reweighting import Risk
from drotorch.reweighting.population import Population

# Losses are stored for one pass at most, and for less while they drift by this many standard errors.
DRIFT = 2.5
# A batch whose mean is this many standard errors below theirs is weighed by itself.
FALL = 3.0
SHORTEST_MEMORY = 256
# Counted in samples and not in calls, so that the parts of an accumulated batch do not hasten the updates.
SHORTEST_INTERVAL = 32
UPDATES_IN_A_MEMORY = 4
# The groups' step size starts short: long steps on gaps that come and go, as under a new head, make the
# weights and the model chase each other. It grows to the second as the normalisation learns the gaps' scale.
FIRST_STEP_SIZE, LATE_STEP_SIZE, WARMUP_UPDATES = 0.05, 0.3, 200
# A gap that lasts gets this step size at once, if its sum is this many standard errors. A steep power of
# that ratio leads up to it.
LASTING_STEP_SIZE, LASTING, STEEPNESS = 0.55, 3.5, 6
# The groups are updated once in 1/this of the samples so far, as a short run needs every update.
EARLY_UPDATES = 24


class WeightEstimator:
    """Estimates the worst weights from all ranks' losses, on the host. `state` is all that it keeps."""

    state: dict[str, Any]

    def __init__(self, risk: Risk, population: Population) -> None:
        self.risk, self.population = risk, population
        self.samples, self.state = len(population.masses), {}

    def density(self, indices: Tensor, losses: Tensor) -> Tensor:
        """Each sample's weight over its own probability. It costs O(batch)."""
        raise NotImplementedError

    def batch_density(self, indices: Tensor, losses: Tensor) -> Tensor:
        """The same from this batch alone, for use before the first update."""
        return self.density(indices, losses)

    def update_interval(self, batch: int) -> float:
        """The samples to gather for the next update, which are enough to pay for it."""
        raise NotImplementedError

    def update(self, indices: Tensor, losses: Tensor) -> None:
        raise NotImplementedError

    def _state_like(self, name: str, like: Tensor) -> Tensor:
        """The state's entry, which from now on is kept where it is needed."""
        value = self.state[name]
        if value.dtype != like.dtype or value.device != like.device:
            value = self.state[name] = cast_like(value, like)
        return value


class ByLoss(WeightEstimator):
    """The worst density is a rising function of the loss, which depends only on how losses are distributed.

    That function comes from recent losses, and is applied to a sample's loss of now. So no weight is stale.
    """

    def density(self, indices: Tensor, losses: Tensor) -> Tensor:
        if not self.state:
            return torch.ones_like(losses)
        fall = self.state["mean"] - float(widest(losses).mean())
        if fall > FALL * self.state["deviation"] / math.sqrt(len(losses)):
            # All losses have fallen, and the stored ones would leave the batch without any weight.
            return self.batch_density(indices, losses)
        # In the losses' own precision, an edge between close neighbours would round to one of them.
        wide = widest(losses)
        places = torch.bucketize(wide, self._state_like("edges", wide))
        return self._state_like("levels", losses).index_select(0, places)

    def batch_density(self, indices: Tensor, losses: Tensor) -> Tensor:
        finite = losses.cpu().double().nan_to_num(0.0, 0.0, 0.0)
        return cast_like(self._worst_among(indices.cpu(), finite), losses)

    def update_interval(self, batch: int) -> float:
        stored = len(self.state.get("losses", ()))
        return max(stored / UPDATES_IN_A_MEMORY, min(4 * batch, stored))

    def _worst_among(self, indices: Tensor, losses: Tensor) -> Tensor:
        """The worst density if these samples were the whole dataset."""
        masses = self.population.masses[indices]
        return self.risk.maximiser(losses, Population(masses / masses.sum()))

    def _edges(self, lower: Tensor, upper: Tensor) -> Tensor:
        """Where the density changes between neighbouring losses. A loss on an edge gets the lower one."""
        return (lower + upper) / 2

    def _drift(self, losses: Tensor) -> float:
        """How far new losses lie from the stored ones, by their ranks and by the weight that they got."""
        old = self.state["losses"].sort().values
        error = math.sqrt(1 / len(old) + 1 / len(losses))
        below, not_above = torch.bucketize(losses, old), torch.bucketize(losses, old, right=True)
        ranks = (below + not_above).double() / (2 * len(old))
        edges, levels = (self.state[name].cpu().double() for name in ("edges", "levels"))
        then, now = levels[torch.bucketize(old, edges)], levels[torch.bucketize(losses, edges)]
        by_weight = float(now.mean() - then.mean()) / (float(then.std(correction=0)) or 1.0)
        return max(abs(float(ranks.mean()) - 0.5) * 12**0.5, abs(by_weight)) / error

    def update(self, indices: Tensor, losses: Tensor) -> None:
        state, seen = self.state, self.state.get("seen", 0) + len(indices)
        if state:
            shorter = max(len(state["losses"]) // 2, SHORTEST_MEMORY)
            limit = shorter if self._drift(losses) > DRIFT else self.samples
            memory = max(min(limit, self.samples), len(indices))
            indices = torch.cat([state["indices"], indices])[-memory:]
            losses = torch.cat([state["losses"], losses])[-memory:]
        ranked, order = losses.sort()
        density = self._worst_among(indices[order], ranked)
        # Only changes of the density need a knot. A tie at the top stands for all greater losses.
        changes = (density[1:] != density[:-1]).nonzero()[:, 0]
        levels = torch.cat([density[changes], density[-1:]])
        edges = self._edges(ranked[changes], ranked[changes + 1])
        self.state = {"seen": seen, "indices": indices, "losses": losses, "edges": edges, "levels": levels}
        self.state.update(mean=float(losses.mean()), deviation=float(losses.std(correction=0)))


class GroupAscent(NamedTuple):
    """Optimistic exponentiated gradient on the groups' weights, with AdaGrad's normalisation.

    The gradient is each group's loss less the weighted mean. So an absent group keeps its weight, and
    neither the loss's offset and scale nor a group's size needs tuning.

    Attributes:
        logits: The log weights.
        gradient_norm: The root of the sum of the gradients' greatest squares.
        gradient_sums: The sum of the gradients.
        optimism: The last normalised gradient. It is part of `logits` until the next, which damps swings.
        num_updates: The steps so far.
    """

    logits: Tensor
    gradient_norm: Tensor
    gradient_sums: Tensor
    optimism: Tensor
    num_updates: Tensor

    @classmethod
    def of(cls, state: Mapping[str, Any]) -> "GroupAscent":
        """On the host. The last three start at 0, also for a saved state that lacks them."""
        zeros = torch.zeros_like(state["logits"])
        state = {"gradient_sums": zeros, "optimism": zeros, "num_updates": zeros.sum(), **state}
        return cls(*(state[name].cpu().double() for name in cls._fields))

    def step(self, groups: Tensor, shares: Tensor, losses: Tensor) -> "GroupAscent":
        """The next state, in float64. `shares` undo the groups' frequencies."""
        counts, weights = torch.bincount(groups, shares, len(self.logits)), self.logits.softmax(0)
        if counts.count_nonzero() < 2:
            return self
        # Measured from the least, equal losses leave no rounding error for the normalisation to magnify.
        sums = torch.bincount(groups, shares * (losses - losses.min()), len(counts))
        grads = sums - counts * (float(weights @ sums) / (float(weights @ counts) or 1.0))
        norm, totals = self.gradient_norm.hypot(grads.abs().max()), self.gradient_sums + grads
        scale, warmed = float(norm) or 1.0, min(float(self.num_updates) / WARMUP_UPDATES, 1.0)
        lasted = min(float(totals.abs().max()) / scale / LASTING, 1.0)
        size = FIRST_STEP_SIZE + max(
            (LATE_STEP_SIZE - FIRST_STEP_SIZE) * warmed**2,
            (LASTING_STEP_SIZE - FIRST_STEP_SIZE) * lasted**STEEPNESS,
        )
        optimism = torch.where(counts > 0, grads / scale, self.optimism)
        logits = self.logits + size * (grads / scale) + (optimism - self.optimism)
        return GroupAscent(logits.log_softmax(0), norm, totals, optimism, self.num_updates + 1)


class ByGroup(WeightEstimator):
    """`GroupAscent` on a dataset's groups, from the log weights `logits` or from equal ones."""

    def __init__(self, risk: Risk, population: Population, logits: Tensor | None = None) -> None:
        super().__init__(risk, population)
        logits = torch.zeros_like(population.group_masses) if logits is None else logits
        self.state = {"logits": logits, "square": 0.0, "levels": logits.softmax(0) / population.group_masses}

    def density(self, indices: Tensor, losses: Tensor) -> Tensor:
        assert self.population.groups is not None
        groups = self.population.groups.index_select(0, indices.cpu())
        return self._state_like("levels", losses).index_select(0, groups.to(losses.device))

    def update_interval(self, batch: int) -> float:
        early = self.state.get("seen", 0) // EARLY_UPDATES
        return max(min(max(early, SHORTEST_INTERVAL), 4 * batch), len(self.population.names))

    def update(self, indices: Tensor, losses: Tensor) -> None:
        population = self.population
        assert population.groups is not None
        groups = population.groups[indices]
        shares = population.masses[indices] / population.group_masses[groups]
        norm = losses.new_tensor(self.state["square"]).sqrt()
        ascent = GroupAscent.of({**self.state, "gradient_norm": norm}).step(groups, shares, losses)
        seen, state = self.state.get("seen", 0) + len(indices), ascent._asdict()
        square, levels = (
            state.pop("gradient_norm").square(),
            ascent.logits.softmax(0) / population.group_masses,
        )
        self.state = {**state, "seen": seen, "square": float(square), "levels": levels}


class LossBatch(NamedTuple):
    """This rank's part of a batch that has `total` samples over all ranks."""

    indices: Tensor
    losses: Tensor
    total: int


class WeightSet(AdversarySet):
    """A sample's variable is its density times √(N·p), so that the optimizer's metric is the risk's.

    Exact gradients move that variable. Minibatches update an `estimator` instead. Every rank has the whole
    population, on the host.
    """

    linear = True

    def __init__(
        self, risk: Risk, population: Population, shard: Shard, logits: Tensor | None = None
    ) -> None:
        samples = len(population.masses)
        ramp = torch.arange(samples, dtype=torch.float64)
        if risk.needs_groups:
            ramp = -population.group_masses[population.groups]
        max_length = population.mean(risk.maximiser(ramp, population).square()) ** 0.5
        super().__init__(samples, max_length, max_length, shard.ranks)
        self.risk, self.population, self.shard = risk, population, shard
        self.estimator = ByGroup(risk, population, logits) if risk.needs_groups else ByLoss(risk, population)
        self.roots = (samples * population.masses).sqrt()
        self._batches: list[LossBatch] = []
        self._gathered = 0

    @cached_property
    def adjustments(self) -> Tensor | float:
        """What the risk adds to each sample's loss, on the host."""
        return self.risk.adjustments(self.population)

    def adjusted(self, losses: Tensor, indices: Tensor) -> Tensor:
        if not isinstance(self.adjustments, Tensor):
            return losses + self.adjustments if self.adjustments else losses
        return losses + cast_like(self.adjustments[indices.cpu()], losses)

    def whole(self, own: Tensor) -> Tensor:
        """Every rank's values, in float64 on the host."""
        return self.shard.gather([precise(own.detach()).cpu()])

    def own(self, whole: Tensor) -> Tensor:
        return whole[self.ranks.rank :: self.ranks.size]

    def forward(self, point: Tensor, tol: float = 1e-8) -> Tensor:
        density = self.risk.nearest(self.whole(point) / self.roots, self.population)
        return cast_like(self.own(density * self.roots), point).contiguous()

    def apply_updates(self, variable: Tensor, updates: list[LossBatch]) -> None:
        self._batches += updates
        self._gathered += sum(batch.total for batch in updates)
        if self._gathered < self.estimator.update_interval(updates[-1].total):
            return
        indices, losses, _ = zip(*self._batches, strict=True)
        own = torch.cat(indices).cpu(), torch.cat([part.cpu() for part in losses]).double()
        all_indices, all_losses = map(torch.cat, zip(*self.ranks.gather(own), strict=True))
        self._batches, self._gathered = [], 0
        if (finite := all_losses.isfinite()).any():
            self.estimator.update(all_indices[finite], all_losses[finite])

    def get_extra_state(self) -> dict[str, Any]:
        batches = []
        for indices, losses, total in self._batches:
            finite = losses.isfinite().cpu()  # An overflow in float16 must not reach a checkpoint.
            batches.append((indices.cpu()[finite], losses.cpu()[finite], total))
        return {"player": dict(self.estimator.state), "lessons": batches}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        # Saved states know the estimator and the pending batches by these keys.
        groups = len(state["player"].get("logits", ()))
        if groups != len(self.estimator.state.get("logits", ())):
            raise ValueError("the state was saved with another kind of risk, or with other groups")
        self.estimator.state = {
            name: value.cpu() if isinstance(value, Tensor) else value
            for name, value in state["player"].items()
        }
        self._batches = [
            LossBatch(indices.cpu(), losses.cpu(), total) for indices, losses, total in state["lessons"]
        ]
        self._gathered = sum(batch.total for batch in self._batches)
