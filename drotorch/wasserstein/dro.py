"""The Wasserstein min-max objective."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils import _pytree as pytree
from torch.utils.data import DataLoader

from drotorch import _checks
from drotorch.halpern.tolerances import TIGHT
from drotorch.optim.blocks import flatten, joint_shape, unflatten_into
from drotorch.projections.base import as_projection
from drotorch.projections.proximal import Proximal, as_set
from drotorch.ranks import ALONE, Ranks
from drotorch.sampling import ShardedBatches, draw_seed
from drotorch.wasserstein import validation
from drotorch.wasserstein.ball import TransportBall
from drotorch.wasserstein.samples import Batch, Samples, collate
from drotorch.wasserstein.transport import Transport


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


class WassersteinDRO(nn.Module):
    """The problem min over θ, max over δ of mean loss(model(xᵢ + δᵢ), yᵢ), with (mean ‖δᵢ‖ᵖ)^(1/p) ≤ radius.

    This is the worst case over the Wasserstein ball if the loss is concave in the input. Otherwise it is a
    local search for it. Calling the module on a batch from `loader` gives the batch's mean loss.

    Args:
        model: Any module.
        loss: `loss(outputs, targets)` gives one value per sample, or `loss(outputs)` for a dataset without
            targets. With None, the model's output is that value.
        dataset: A map-style dataset of (input, target) or of inputs, or a tensor of inputs.
        radius: The Wasserstein distance (the paper's θ) in the units of the inputs, never its power.
        order: The Wasserstein order p: any number from 1 to infinity.
        norm: The ground norm: 1, 2 or infinity.
        support: A projection for one input, which moved inputs must respect.
        constraint: A projection or a penalty for the model's trainable parameters, jointly.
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
        >>> data = TensorDataset(torch.randn(50, 3), torch.randn(50, 1))
        >>> dro = WassersteinDRO(nn.Linear(3, 1), nn.MSELoss(reduction="none"), data, radius=0.1)
        >>> result = fit(dro, passes=50)
        >>> round(dro.worst_case().distance, 4)
        0.1
    """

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
    ) -> None:
        super().__init__()
        validation.refuse_unusable(model, loss)
        radius = _checks.number("radius", radius)
        order, norm = _checks.number("order", order, minimum=1, finite=False), _checks.ground_norm(norm)
        support = None if support is None else as_set("support", support)
        self.model, self.loss, self.convex_concave = model, loss, convex_concave
        self.constraint = None if constraint is None else as_projection("constraint", constraint)
        self._data = data = Samples(dataset)
        self._ranks = Ranks.current() if distributed else ALONE
        self._shard = self._ranks.shard(len(data))
        dtype = torch.promote_types(data.dtype, torch.float32)
        validation.refuse_oversized(
            data, self._ranks, dtype, _checks.number("max_memory", max_memory, finite=False)
        )
        cost, movable = validation.feature_costs(feature_cost, data.shape)
        validation.scan(data, support)
        self._nearest_parameters()
        with self._evaluating():
            trial = data.read(range(min(2, len(data))))
            self._losses(trial.inputs, trial.targets)
        self._ball = TransportBall(Transport(radius, order, norm, cost, movable, support), data, self._ranks)
        moves = torch.zeros(len(self._shard), *data.shape, dtype=dtype, device=sample_device or data.device)
        self._moves = nn.Parameter(moves, requires_grad=self._ball.reach > 0)
        self._evaluations = 0
        self._share_model()

    @property
    def radius(self) -> float:
        return self._ball.transport.radius

    @property
    def order(self) -> float:
        return self._ball.transport.order

    @property
    def norm(self) -> float:
        return self._ball.transport.norm

    @property
    def passes(self) -> float:
        """The samples evaluated with gradients so far, over the dataset's length."""
        return self._evaluations / len(self._data)

    def loader(self, batch_size: int | None = 1, shuffle: bool | None = None, **options: Any) -> DataLoader:
        """A DataLoader whose batches carry their indices. `batch_size=None` is the full batch.

        `options` go to DataLoader. On several ranks it reads this rank's shard, `batch_size` samples at most.
        """
        size = len(self._data) if batch_size is None else _checks.count("batch_size", batch_size)
        if "collate_fn" in options:
            raise ValueError("collate_fn is not supported, as each sample's variable must match its input")
        if self._ranks.size == 1:
            return DataLoader(
                self._data,
                size if "batch_sampler" not in options else 1,
                shuffle,
                collate_fn=collate,
                **options,
            )
        if unsupported := [name for name in ("sampler", "batch_sampler", "drop_last") if options.get(name)]:
            raise ValueError(
                f"{unsupported[0]} is not supported on several ranks: the loader shards the data itself"
            )
        seed = self._ranks.gather(draw_seed(options.get("generator")))[0] if shuffle else None
        batches = ShardedBatches(len(self._data), size, self._ranks, seed)
        return DataLoader(self._data, batch_sampler=batches, collate_fn=collate, **options)

    def param_groups(self, *, model: bool = True) -> list[dict[str, Any]]:
        """The model's group and the adversary's, for `HalpernOptimizer`.

        The adversary finds its own step size, whatever `lr` the optimizer has. `model=False` leaves the
        model to another optimizer.
        """
        adversary = {"params": [self._moves], "maximize": True, "projection": self._ball, "lr": None}
        parameters = list(self.model.parameters())
        if not model and self.constraint is not None:
            raise ValueError("another optimizer would ignore the constraint: keep model=True, or drop it")
        if not (model and parameters):
            return [adversary]
        synchronized = any(isinstance(module, DistributedDataParallel) for module in self.model.modules())
        return [
            {"params": parameters, "projection": self.constraint, "synchronized": synchronized},
            adversary,
        ]

    def forward(self, batch: Any) -> Tensor:
        batch = self._as_batch(batch)
        rows, moves = self._rows(batch.indices), self._moves
        total = batch.total or len(rows) * self._ranks.size
        learning = torch.is_grad_enabled()
        everything = total == len(self._data) and len(rows.unique()) == len(moves)
        shift = (moves if everything else moves.detach()).index_select(0, rows)
        if learning:
            self._evaluations += total
            self._ball.sampled = not everything
            if moves.requires_grad and not everything:
                shift.requires_grad_().register_hook(partial(self._ball.deposit, rows))
                self._ball.recent = rows, batch.inputs
        if (movable := self._ball.transport.movable) is not None:
            shift = shift * movable.to(shift).view(self._data.shape)
        mean = self._losses(batch.inputs + shift.to(batch.inputs.device), batch.targets).mean()
        # Weighted so that the average over ranks is the mean over the whole batch.
        weight = 0.0 if batch.padding else len(rows) * self._ranks.size / total
        return mean if weight == 1 else mean * weight

    @torch.no_grad()
    def worst_case(self) -> WorstCase:
        """The adversary's current distribution. On several ranks, all must call it, and all get the whole."""
        ball, support = self._ball, self._ball.transport.support
        points = torch.empty_like(self._moves)
        targets = []
        for start, batch, moved in self._moved_chunks():
            points[start : start + len(moved)] = (
                moved if support is None else support.project_batch(moved, TIGHT)
            )
            targets.append(batch.targets)
        shards = self._ranks.gather((points, pytree.tree_map(_concatenated, *targets)))
        whole = pytree.tree_map(_interleaved, *shards)
        weights = torch.full(
            (len(self._data),), 1 / len(self._data), dtype=points.dtype, device=points.device
        )
        return WorstCase(whole[0], weights, whole[1], self._objective(), ball.distance(self._moves))

    def _objective(self) -> float:
        with self._evaluating():
            sums = (
                self._losses(moved, batch.targets).double().sum() for _, batch, moved in self._moved_chunks()
            )
            return self._ranks.sum(float(sum(sums))) / len(self._data)

    def _moved_chunks(self) -> Iterator[tuple[int, Batch, Tensor]]:
        start = 0
        for batch in self._data.chunks(self._shard):
            yield (
                start,
                batch,
                batch.inputs.to(self._moves.device) + self._moves[start : start + len(batch.inputs)],
            )
            start += len(batch.inputs)

    def _full_batch(self) -> Batch:
        return self._data.read(self._shard)._replace(total=len(self._data))

    def _as_batch(self, batch: Any) -> Batch:
        if not isinstance(batch, Batch) and isinstance(batch, tuple | list) and len(batch) in (2, 3):
            batch = Batch(*batch)
        indexed = (
            isinstance(batch, Batch)
            and isinstance(batch.indices, Tensor)
            and batch.indices.dtype == torch.int64
        )
        if not indexed or batch.inputs.shape != (*batch.indices.shape, *self._data.shape):
            raise TypeError(
                "the batch must come from dro.loader(...), whose batches carry each sample's index"
            )
        return batch

    def _rows(self, indices: Tensor) -> Tensor:
        indices, ranks = indices.to(self._moves.device), self._ranks
        if ranks.size == 1:
            return indices
        if (indices % ranks.size != ranks.rank).any():
            raise ValueError("the batch holds samples of another rank: take batches from dro.loader(...)")
        return indices // ranks.size

    def _outputs(self, inputs: Tensor, targets: Any) -> tuple[Any, Any]:
        """The model's outputs, and the targets on its device."""
        model = self.model
        if isinstance(model, DistributedDataParallel) and not torch.is_grad_enabled():
            model = model.module  # Its forward would wait for the other ranks.
        like = next(model.parameters(), inputs)
        if targets is not None and like.device != inputs.device:
            targets = pytree.tree_map_only(Tensor, lambda part: part.to(like.device), targets)
        return model(inputs.to(like) if like.is_floating_point() else inputs), targets

    def _losses(self, inputs: Tensor, targets: Any) -> Tensor:
        return self._scored(*self._outputs(inputs, targets), len(inputs))

    def _scored(self, outputs: Any, targets: Any, count: int) -> Tensor:
        if self.loss is not None:
            outputs = self.loss(outputs) if targets is None else self.loss(outputs, targets)
        return validation.per_sample(outputs, count)

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        modes = [(module, module.training) for module in self.model.modules()]
        self.model.eval()
        try:
            with torch.no_grad():
                yield
        finally:
            for module, training in modes:
                module.training = training
            # Casts cached without gradients would cut an enclosing autocast's later graphs.
            torch.clear_autocast_cache()

    @torch.no_grad()
    def _nearest_parameters(self) -> tuple[list[Tensor], Tensor] | None:
        trainable: list[Tensor] = [
            parameter for parameter in self.model.parameters() if parameter.requires_grad
        ]
        if self.constraint is None or isinstance(self.constraint, Proximal) or not trainable:
            return None
        return trainable, self.constraint(flatten(trainable).view(joint_shape(trainable)), TIGHT).reshape(-1)

    @torch.no_grad()
    def _make_feasible(self) -> None:
        if nearest := self._nearest_parameters():
            unflatten_into(*nearest)

    @torch.no_grad()
    def _share_model(self) -> None:
        for tensor in (*self.model.parameters(), *self.model.buffers()) if self._ranks.size > 1 else ():
            self._ranks.broadcast_(tensor)


def _concatenated(*parts: Any) -> Any:
    return torch.cat(parts) if isinstance(parts[0], Tensor) else parts[0]


def _interleaved(*shards: Any) -> Any:
    if len(shards) == 1 or not isinstance(shards[0], Tensor):
        return shards[0]
    whole = shards[0].new_empty((sum(map(len, shards)), *shards[0].shape[1:]))
    for rank, shard in enumerate(shards):
        whole[rank :: len(shards)] = shard
    return whole
