"""A criterion that estimates the worst weights of a stream of losses."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from drotorch.common import checks
from drotorch.common.agreement import digests, refuse_unequal
from drotorch.common.ranks import ONE_RANK, Ranks
from drotorch.common.tensors import cast_like
from drotorch.objectives.reweighted.weights import UPDATES_IN_A_MEMORY, ByLoss, group_step
from drotorch.reweighting import Risk
from drotorch.reweighting.base import as_risk
from drotorch.reweighting.population import Population, masses_of, population_of
from drotorch.reweighting.risks import size_adjustment_of

# Counted in samples and not in calls, so that the parts of an accumulated batch do not hasten the updates.
SHORTEST_INTERVAL = 32
# The groups' frequencies are those of about this many recent samples, so that they follow a new sampler.
FREQUENCY_MEMORY = 50_000


class StreamByLoss(ByLoss):
    """`ByLoss` without a dataset. A sample's index is its group, whose `ratios` undo the sampler."""

    def __init__(self, risk: Risk, ratios: Tensor, memory: int) -> None:
        super().__init__(risk, Population(ratios))
        self.samples = memory

    def _edges(self, lower: Tensor, upper: Tensor) -> Tensor:
        # A new loss reaches the k-th greatest of n with probability k/(n + 1), so weights have a mean of 1.
        # Midpoints would give the top level too often, on a stream whose losses do not repeat.
        return upper.float().nextafter(lower.float()).double()


class ReweightedLoss(nn.Module):
    """Reduces per-sample losses to an estimate of the risk of the whole stream that they come from.

    It takes the place of `losses.mean()`. The weights update themselves in training mode, as BatchNorm's
    statistics do. Its state is buffers of fixed shapes, which keep their precision when a parent is cast.

    Args:
        risk: An ambiguity set from `drotorch.reweighting`.
        num_groups: The number of groups. `WorstGroup` needs this or `group_sizes`.
        group_sizes: Each group's size in the dataset, whatever a sampler draws. With them, the risk is the
            dataset's even if the sampler favours some groups. Without them it is the stream's as it
            arrives. `WorstGroup` is the same either way, but its `size_adjustment` needs them.
        memory: The most recent losses that the weights come from. `WorstGroup` stores none.
        distributed: Whether to share the losses over the default process group, if there is one.

    Example:
        >>> from drotorch.reweighting import CVaR
        >>> criterion = ReweightedLoss(CVaR(0.25))
        >>> _ = criterion(torch.arange(100.0))
        >>> criterion(torch.tensor([10.0, 60.0])), criterion(torch.tensor([10.0, 80.0]))
        (tensor(0.), tensor(160.))
    """

    group_counts: Tensor
    logits: Tensor
    gradient_norm: Tensor
    pending_losses: Tensor
    pending_groups: Tensor
    num_pending: Tensor
    stored_losses: Tensor
    stored_groups: Tensor
    num_stored: Tensor
    edges: Tensor
    levels: Tensor
    num_edges: Tensor

    def __init__(
        self,
        risk: Risk,
        num_groups: int | None = None,
        group_sizes: Any = None,
        *,
        memory: int = 2048,
        distributed: bool = True,
    ) -> None:
        super().__init__()
        self.risk, self.distributed = as_risk("risk", risk), distributed
        self.memory = checks.count("memory", memory, minimum=SHORTEST_INTERVAL)
        self.num_groups = None if num_groups is None else checks.count("num_groups", num_groups)
        self.group_sizes = None if group_sizes is None else _checked_sizes(group_sizes, self.num_groups)
        if self.group_sizes is not None:
            self.num_groups = len(self.group_sizes)
        if size_adjustment_of(risk) and self.group_sizes is None:
            raise ValueError(
                "size_adjustment needs group_sizes, the number of each group's samples in the dataset: "
                "a stream does not show when its samples repeat"
            )
        if risk.needs_groups and self.num_groups is None:
            raise ValueError(f"{type(risk).__name__} needs num_groups or group_sizes")
        groups = self.num_groups or 1
        pending = max(SHORTEST_INTERVAL, groups if risk.needs_groups else memory // UPDATES_IN_A_MEMORY)
        floats: dict[str, Any] = {"group_counts": groups, "pending_losses": pending}
        integers: dict[str, Any] = {"pending_groups": pending, "num_pending": ()}
        if risk.needs_groups:
            floats.update(logits=groups, gradient_norm=())
        else:
            floats.update(stored_losses=memory, edges=memory, levels=memory)
            integers.update(stored_groups=memory, num_stored=(), num_edges=())
        for shapes, dtype in ((floats, torch.float32), (integers, torch.int64)):
            for name, shape in shapes.items():
                self.register_buffer(name, torch.zeros(shape, dtype=dtype))

    def forward(self, losses: Tensor, groups: Any = None) -> Tensor:
        """Weigh a batch's losses. In training mode and with gradients enabled, also update the weights.

        All ranks must make such a call together. The mean of their results is that of the joined batch.

        Args:
            losses: One loss for each sample, of shape (B,).
            groups: Integers from 0 to `num_groups` − 1, of shape (B,). `WorstGroup` needs them, and so does
                any risk with `group_sizes`.

        Returns:
            The weighted mean of the losses, as a scalar in float32 at least.
        """
        updates = self.training and torch.is_grad_enabled()
        ranks = Ranks.current() if updates and self.distributed else ONE_RANK
        with ranks.agreeing():
            losses = _one_for_each_sample(losses)
            groups = self._checked_groups(groups, len(losses))
            losses = self._adjusted(losses, groups)
            own = losses.detach().cpu(), groups
        parts, settings = zip(*ranks.gather((own, self._digests() if ranks.size > 1 else {})), strict=True)
        refuse_unequal(settings)
        all_losses, all_groups = map(torch.cat, zip(*parts, strict=True))
        if not len(all_losses):
            raise ValueError("losses is empty")
        # With gradients, evaluation mode holds the weights of a step that accumulates.
        unused = not (torch.is_grad_enabled() or self.group_counts.any())
        weights = (self._batch_weights if unused else self._weights_of)(all_losses, all_groups)
        weights = weights.split([len(part) for part, _ in parts])[ranks.rank]
        if updates:
            self._observe(all_losses, all_groups)
        return (cast_like(weights, losses) * losses).sum() * (ranks.size / len(all_losses))

    @property
    def group_weights(self) -> Tensor:
        """Each group's share of the weight, of shape (num_groups,). They are equal until the first update."""
        arrived = self.group_counts.cpu() > 0
        if not arrived.any():
            return torch.full((len(arrived),), 1 / len(arrived))
        if self.risk.needs_groups:
            return self.logits.cpu().masked_fill(~arrived, -math.inf).softmax(0)
        estimator = self._estimator()
        groups, losses = estimator.state["indices"], estimator.state["losses"]
        sums = torch.bincount(groups, self._weights_of(losses, groups), len(arrived))
        return (sums / sums.sum()).float()

    def _digests(self) -> dict[str, str]:
        return digests(
            {name: getattr(self, name) for name in ("risk", "num_groups", "group_sizes", "memory")}
        )

    def _batch_weights(self, losses: Tensor, groups: Tensor) -> Tensor:
        """The worst weights of this batch alone, for evaluation before the first update."""
        masses = None
        if self.group_sizes is not None:
            masses = torch.tensor(self.group_sizes, dtype=torch.float64)[groups] / groups.bincount()[groups]
        population = population_of(masses_of(masses, len(losses)), groups, len(losses))
        density = self.risk.maximiser(losses.double().nan_to_num(0.0, 0.0, 0.0), population)
        return density * population.masses * len(losses)

    def _adjusted(self, losses: Tensor, groups: Tensor) -> Tensor:
        if not (adjustment := size_adjustment_of(self.risk)):
            return losses
        sizes = torch.tensor(self.group_sizes, dtype=torch.float64)
        return losses + cast_like(adjustment / sizes[groups].sqrt(), losses)

    def _weights_of(self, losses: Tensor, groups: Tensor) -> Tensor:
        # On the host, for all ranks' samples. A loss that is not finite keeps the weight 1, and so shows.
        losses = losses.float().double()
        weights, finite = torch.ones_like(losses), losses.isfinite()
        if finite.any() and self.risk.needs_groups:
            weights[finite] = self._ratios(self.group_weights)[groups[finite]]
        elif finite.any():
            estimator, groups = self._estimator(), groups[finite]
            weights[finite] = estimator.density(groups, losses[finite]) * estimator.population.masses[groups]
        return weights

    def _observe(self, losses: Tensor, groups: Tensor) -> None:
        # On the host, for all ranks' samples. They wait until there are enough for an update.
        finite, waiting = losses.float().isfinite(), int(self.num_pending)
        losses = torch.cat([self.pending_losses[:waiting].cpu(), losses[finite].float()])
        groups = torch.cat([self.pending_groups[:waiting].cpu(), groups[finite]])
        if self.risk.needs_groups:
            interval = int(self.group_counts.count_nonzero())
        else:
            interval = int(self.num_stored) // UPDATES_IN_A_MEMORY
        if len(losses) < max(interval, SHORTEST_INTERVAL):
            self.pending_losses[: len(losses)] = losses
            self.pending_groups[: len(losses)] = groups
            self.num_pending.fill_(len(losses))
            return
        self.num_pending.zero_()
        counts = torch.bincount(groups, minlength=len(self.group_counts)).to(self.group_counts)
        self.group_counts.mul_(math.exp(-len(groups) / FREQUENCY_MEMORY)).add_(counts)
        update = self._update_by_group if self.risk.needs_groups else self._update_by_loss
        update(losses.double(), groups)

    def _update_by_group(self, losses: Tensor, groups: Tensor) -> None:
        shares = self._ratios(torch.ones(len(self.logits)))[groups]
        logits, square = self.logits.cpu().double(), float(self.gradient_norm) ** 2
        logits, square = group_step(logits, square, groups, shares, losses)
        self.logits.copy_(logits.float())
        self.gradient_norm.fill_(min(math.sqrt(square), torch.finfo(torch.float32).max))

    def _update_by_loss(self, losses: Tensor, groups: Tensor) -> None:
        if len(losses) > self.memory:
            # Evenly spaced quantiles stand for a batch that the memory cannot hold.
            places = (torch.arange(self.memory) * 2 + 1) * len(losses) // (2 * self.memory)
            kept = losses.argsort(stable=True)[places].sort().values
            losses, groups = losses[kept], groups[kept]
        estimator = self._estimator()
        estimator.update(groups, losses)
        for name, buffer in self._estimator_buffers().items():
            buffer[: len(estimator.state[name])] = cast_like(estimator.state[name], buffer)
        self.num_stored.fill_(len(estimator.state["losses"]))
        self.num_edges.fill_(len(estimator.state["edges"]))

    def _estimator_buffers(self) -> dict[str, Tensor]:
        stored = {"losses": self.stored_losses, "indices": self.stored_groups}
        return {**stored, "edges": self.edges, "levels": self.levels}

    def _estimator(self) -> StreamByLoss:
        """Built from the buffers for each use, as loading and DDP overwrite them."""
        ratios = torch.ones(len(self.group_counts), dtype=torch.float64)
        if self.group_sizes is not None:
            ratios = self._ratios(torch.tensor(self.group_sizes, dtype=torch.float64))
        estimator = StreamByLoss(self.risk, ratios, self.memory)
        if stored := int(self.num_stored):
            losses, edges = self.stored_losses[:stored].cpu().double(), int(self.num_edges)
            estimator.state = {
                "losses": losses,
                "indices": self.stored_groups[:stored].cpu(),
                "edges": self.edges[:edges].cpu(),
                "levels": self.levels[: edges + 1].cpu(),
                "mean": float(losses.mean()),
                "deviation": float(losses.std(correction=0)),
            }
        return estimator

    def _ratios(self, shares: Tensor) -> Tensor:
        """Each group's share of `shares` over its share of the stream, or 1 if it has not yet arrived."""
        counts = self.group_counts.cpu().double()
        ratios, arrived = torch.ones_like(counts), counts > 0
        # With one more sample for each group, the inverse of a rare group's frequency is not overestimated.
        shares, counts = shares.double()[arrived], counts[arrived] + 1
        ratios[arrived] = (shares / shares.sum()) / (counts / counts.sum())
        return ratios

    def _checked_groups(self, groups: Any, count: int) -> Tensor:
        if groups is None and (self.risk.needs_groups or self.group_sizes is not None):
            needs = type(self.risk).__name__ if self.risk.needs_groups else "group_sizes"
            raise ValueError(f"{needs} needs groups: call criterion(losses, groups)")
        if groups is None or self.num_groups is None:
            return torch.zeros(count, dtype=torch.int64)
        expected = f"groups must be integers from 0 to {self.num_groups - 1}"
        try:
            codes = groups.cpu() if isinstance(groups, Tensor) else torch.from_numpy(np.array(groups))
        except (TypeError, ValueError):
            raise TypeError(f"{expected}, with none missing: number other labels first") from None
        if count and (codes.is_floating_point() or codes.is_complex()):
            raise TypeError(f"{expected}, got {codes.dtype}")
        if codes.shape not in ((count,), (count, 1)):
            raise ValueError(f"groups has shape {tuple(codes.shape)}, but there are {count} losses")
        codes = codes.reshape(-1).long()
        if len(outside := codes[(codes < 0) | (codes >= self.num_groups)]):
            raise ValueError(f"{expected}, got {int(outside[0])}")
        return codes

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "ReweightedLoss":
        """Follows a parent to its device, but not to its dtype: half precision would round updates away."""

        def moved(buffer: Tensor) -> Tensor:
            result = fn(buffer)
            return result if result.dtype == buffer.dtype else buffer.to(result.device)

        return super()._apply(moved, recurse)

    def extra_repr(self) -> str:
        return f"{self.risk!r}, num_groups={self.num_groups}"


def _one_for_each_sample(losses: Any) -> Tensor:
    """The losses as a vector, in float32 at least."""
    if not isinstance(losses, Tensor):
        raise TypeError(f"losses must be a tensor, got {type(losses).__name__}")
    if losses.ndim == 0 or losses.numel() != len(losses):
        raise ValueError(
            f"losses must hold one value for each sample, got shape {tuple(losses.shape)}. "
            'With a torch loss, pass reduction="none", and average over any other dimensions'
        )
    return losses.reshape(-1).to(torch.promote_types(losses.dtype, torch.float32))


def _checked_sizes(given: Any, num_groups: int | None) -> tuple[float, ...]:
    given = checks.positional("group_sizes", given)
    given = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(given, list | tuple) or not given:
        raise ValueError(f"group_sizes must list a size for each group, got {given!r}")
    if num_groups not in (None, len(given)):
        raise ValueError(f"group_sizes has {len(given)} entries, but num_groups is {num_groups}")
    return tuple(checks.number("each of group_sizes", size, strict=True) for size in given)
