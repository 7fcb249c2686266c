"""A criterion that estimates the worst weights of a stream of losses."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from drotorch.common import checks
from drotorch.common.agreement import digests, refuse_unequal
from drotorch.common.ranks import ONE_RANK, Ranks
from drotorch.common.tensors import cast_like, has_float64, widest
from drotorch.objectives.reweighted.stated import WatchedTensor, logits_of, refuse_without_groups
from drotorch.objectives.reweighted.weights import SHORTEST_INTERVAL, UPDATES_IN_A_MEMORY, ByLoss, GroupAscent
from drotorch.reweighting import CVaR, Risk
from drotorch.reweighting.base import as_risk
from drotorch.reweighting.population import Population, masses_of, population_of
from drotorch.reweighting.risks import size_adjustment_of

# The default memory grows from the first to the second, to hold this many losses of a CVaR's tail.
MEMORIES, LOSSES_IN_A_TAIL = (2048, 2**17), 10
# The groups' frequencies are those of about this many recent samples, so that they follow a new sampler.
FREQUENCY_MEMORY = 50_000


class StreamByLoss(ByLoss):
    """`ByLoss` without a dataset. A sample's index is its group, whose `ratios` undo the sampler."""

    def __init__(self, risk: Risk, ratios: Tensor, memory: int, dtype: torch.dtype) -> None:
        super().__init__(risk, Population(ratios))
        self.samples, self.dtype = memory, dtype

    def _edges(self, lower: Tensor, upper: Tensor) -> Tensor:
        # A new loss reaches the k-th greatest of n with probability k/(n + 1), so weights have a mean of 1.
        # Midpoints would give the top level too often, on a stream whose losses do not repeat.
        return upper.to(self.dtype).nextafter(lower.to(self.dtype)).double()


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
        initial_weights: For `WorstGroup`, each group's positive weight at the start. The default is equal.
        memory: The most recent losses that the weights come from: by default 2048, or 10/tail for a smaller
            `CVaR`. `WorstGroup` stores none.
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
    gradient_sums: Tensor
    optimism: Tensor
    num_updates: Tensor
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
        initial_weights: Any = None,
        memory: int | None = None,
        distributed: bool = True,
    ) -> None:
        super().__init__()
        self.risk, self.distributed = as_risk("risk", risk), distributed
        self.memory = _checked_memory(memory, risk)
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
        self._register_state()
        self._shown = WatchedTensor()
        if initial_weights is not None:
            self._set_weights("initial_weights", initial_weights)
        self.initial_weights = None if initial_weights is None else tuple(self.group_weights.tolist())

    def _register_state(self) -> None:
        groups, memory, by_group = self.num_groups or 1, self.memory, self.risk.needs_groups
        pending = max(SHORTEST_INTERVAL, groups if by_group else memory // UPDATES_IN_A_MEMORY)
        floats: dict[str, Any] = {"group_counts": groups}
        integers: dict[str, Any] = {"pending_groups": pending, "num_pending": ()}
        # These have the loss's units, whose offset or scale may be beyond float32.
        wide: dict[str, Any] = {"pending_losses": pending}
        if by_group:
            floats.update(logits=groups, optimism=groups)
            wide.update(gradient_norm=(), gradient_sums=groups)
            integers.update(num_updates=())
        else:
            floats.update(levels=memory)
            wide.update(stored_losses=memory, edges=memory)
            integers.update(stored_groups=memory, num_stored=(), num_edges=())
        dtypes = torch.float32, widest(torch.zeros(())).dtype, torch.int64
        for shapes, dtype in zip((floats, wide, integers), dtypes, strict=True):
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
            A scalar in float32 at least. In training its mean over batches estimates the stream's risk. In
            evaluation mode or without gradients it is a weighted mean of `losses`: under `group_weights`
            for `WorstGroup`, and otherwise under their own worst weights.
        """
        trains = self.training and torch.is_grad_enabled()
        return self._reduce(losses, groups, self._weights_of if trains else self._evaluation_weights, trains)

    def estimate(self, losses: Tensor, groups: Any = None) -> Tensor:
        """What a call in training gives, without an update and without other ranks.

        Args:
            losses: One loss for each sample, of shape (B,).
            groups: As for a call.

        Returns:
            A scalar whose mean over batches of any size estimates the stream's risk.
        """
        return self._reduce(losses, groups, self._weights_of, False)

    def _reduce(
        self, losses: Tensor, groups: Any, weigh: Callable[[Tensor, Tensor], Tensor], updates: bool
    ) -> Tensor:
        ranks = Ranks.current() if updates and self.distributed else ONE_RANK
        with ranks.agreeing():
            self._apply_write()
            losses = _one_for_each_sample(losses)
            groups = self._checked_groups(groups, len(losses))
            losses = self._adjusted(losses, groups)
            own = losses.detach().cpu(), groups
        parts, settings = zip(*ranks.gather((own, self._digests() if ranks.size > 1 else {})), strict=True)
        refuse_unequal(settings)
        all_losses, all_groups = map(torch.cat, zip(*parts, strict=True))
        if not len(all_losses):
            raise ValueError("losses is empty")
        weights = weigh(all_losses, all_groups).split([len(part) for part, _ in parts])[ranks.rank]
        if updates:
            self._observe(all_losses, all_groups)
        return (cast_like(weights, losses) * losses).sum() * (ranks.size / len(all_losses))

    @property
    def group_weights(self) -> Tensor:
        """Each group's share of the weight, of shape (num_groups,).

        For `WorstGroup`, assign to it or write to it in place, and the adversary goes on from there.
        """
        if self._shown.is_written and self.risk.needs_groups:
            return (
                self._shown.tensor
            )  # More entries may follow, so the write waits for the weights' next use.
        self._apply_write()
        return self._shown.showing(self._group_weights())

    @group_weights.setter
    def group_weights(self, weights: Any) -> None:
        self._set_weights("group_weights", weights)

    def _set_weights(self, name: str, weights: Any) -> None:
        logits = logits_of(name, weights, self.risk, range(len(self.group_counts)))
        self.logits.copy_(logits.float())
        self.optimism.zero_()
        self._shown.take()

    def _apply_write(self) -> None:
        if not self._shown.is_written:
            return
        before, written = self._shown.take()
        refuse_without_groups("group_weights", self.risk)
        # A group that showed no weight, as it has not arrived, keeps the one that it will start with.
        hidden = self.logits.cpu().double().softmax(0).clamp_min(torch.finfo(torch.float64).tiny)
        untouched = (before == 0) & (written == 0)
        self._set_weights("group_weights", torch.where(untouched, hidden * written.sum(), written))

    def _group_weights(self) -> Tensor:
        arrived = self.group_counts.cpu() > 0
        if not arrived.any():
            return (self.logits if self.risk.needs_groups else self.group_counts).cpu().softmax(0)
        if self.risk.needs_groups:
            return self.logits.cpu().masked_fill(~arrived, -math.inf).softmax(0)
        estimator = self._estimator()
        groups, losses = estimator.state["indices"], estimator.state["losses"]
        sums = torch.bincount(groups, self._weights_of(losses, groups), len(arrived))
        return (sums / sums.sum()).float()

    def _digests(self) -> dict[str, str]:
        names = "risk", "num_groups", "group_sizes", "initial_weights", "memory"
        return digests({name: getattr(self, name) for name in names})

    def _evaluation_weights(self, losses: Tensor, groups: Tensor) -> Tensor:
        """Weights with a mean of 1. The stream's have that only on losses that are like its own."""
        if not self.risk.needs_groups:
            return self._worst_weights(losses, groups)
        if self.group_counts.any():
            has_weights = bool(self.group_counts.cpu()[groups].all())
        else:
            has_weights = bool(self.logits.any()) or torch.is_grad_enabled()
        return self._shared_by_group(groups) if has_weights else self._worst_weights(losses, groups)

    def _shared_by_group(self, groups: Tensor) -> Tensor:
        """The groups of this batch share its weight as `logits` say, whatever their counts in it."""
        logits = self.logits.cpu().double()[groups] - groups.bincount()[groups].double().log()
        return logits.softmax(0) * len(groups)

    def _worst_weights(self, losses: Tensor, groups: Tensor) -> Tensor:
        """The worst weights of this batch alone."""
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
        if self.risk.needs_groups and self.logits.any() and not self.group_counts.any():
            return self._shared_by_group(groups)  # Stated weights apply before the frequencies are known.
        losses = losses.to(self.pending_losses.dtype).double()
        weights, finite = torch.ones_like(losses), losses.isfinite()
        if finite.any() and self.risk.needs_groups:
            weights[finite] = self._ratios(self._group_weights())[groups[finite]]
        elif finite.any():
            estimator, groups = self._estimator(), groups[finite]
            weights[finite] = estimator.density(groups, losses[finite]) * estimator.population.masses[groups]
        return weights

    def _observe(self, losses: Tensor, groups: Tensor) -> None:
        # On the host, for all ranks' samples. They wait until there are enough for an update.
        losses = losses.to(self.pending_losses.dtype)
        finite, waiting = losses.isfinite(), int(self.num_pending)
        losses = torch.cat([self.pending_losses[:waiting].cpu(), losses[finite]])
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
        buffers = dict(self.named_buffers())
        for name, value in GroupAscent.of(buffers).step(groups, shares, losses)._asdict().items():
            buffers[name].copy_(value.to(buffers[name].dtype).nan_to_num())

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
        estimator = StreamByLoss(self.risk, ratios, self.memory, self.edges.dtype)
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
        if hasattr(groups, "__len__") and len(groups) != count:
            raise ValueError(f"groups has {len(groups)} labels, but there are {count} losses")
        population = population_of(torch.ones(count), groups, count)
        expected = f"groups must be integers from 0 to {self.num_groups - 1}"
        for name in population.names:
            if not isinstance(name, int | float):
                raise TypeError(f"{expected}, with none missing: number other labels first, such as {name!r}")
            if not 0 <= name < self.num_groups or name % 1:
                raise ValueError(f"{expected}, got {name}")
        return torch.tensor([int(name) for name in population.names], dtype=torch.int64)[population.groups]

    def _save_to_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self._apply_write()
        super()._save_to_state_dict(*args, **kwargs)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        """An older state lacks parts of `GroupAscent`, and its default memory did not follow the tail."""
        self._shown.take()
        buffers = dict(self.named_buffers())
        saved = {name: state_dict[prefix + name] for name in buffers if prefix + name in state_dict}
        if {"logits", "gradient_norm"} <= saved.keys():
            saved = GroupAscent.of(saved)._asdict() | saved
        if len(saved.get("edges", ())) == MEMORIES[0] < self.memory:
            for name in saved.keys() - {"group_counts", "num_pending", "num_stored", "num_edges"}:
                saved[name] = nn.functional.pad(saved[name], (0, len(buffers[name]) - len(saved[name])))
        state_dict.update({prefix + name: value for name, value in saved.items()})
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickled model may hold an older criterion, whose buffers are migrated as a saved state's are."""
        super().__setstate__(state)
        if "_shown" not in state:
            saved = dict(self.named_buffers())
            self._shown, self.initial_weights = WatchedTensor(), None
            self._register_state()
            self.to(saved["group_counts"].device).load_state_dict(saved)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "ReweightedLoss":
        """Follows a parent to its device, but not to its dtype: half precision would round updates away."""

        def moved(buffer: Tensor) -> Tensor:
            if buffer.dtype == torch.float64 and not has_float64(fn(buffer.float()).device):
                buffer = buffer.float()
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


def _checked_memory(given: Any, risk: Risk) -> int:
    tail = risk.tail if isinstance(risk, CVaR) else 1.0
    default = math.ceil(min(max(LOSSES_IN_A_TAIL / tail, MEMORIES[0]), MEMORIES[1]))
    memory = default if given is None else checks.count("memory", given, minimum=SHORTEST_INTERVAL)
    if tail * memory < 1:
        raise ValueError(
            f"a memory of {memory} losses holds none of the tail of {risk!r}: "
            f"pass a memory of about {LOSSES_IN_A_TAIL / tail:.0f}"
        )
    return memory


def _checked_sizes(given: Any, num_groups: int | None) -> tuple[float, ...]:
    given = checks.positional("group_sizes", given)
    given = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(given, list | tuple) or not given:
        raise ValueError(f"group_sizes must list a size for each group, got {given!r}")
    if num_groups not in (None, len(given)):
        raise ValueError(f"group_sizes has {len(given)} entries, but num_groups is {num_groups}")
    return tuple(checks.number("each of group_sizes", size, strict=True) for size in given)
