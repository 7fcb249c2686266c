"""The Wasserstein min-max objective."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from drotorch.common import checks
from drotorch.common.ranks import ALONE, Ranks
from drotorch.data.samples import Samples
from drotorch.data.shard import Shard
from drotorch.halpern.tolerances import TIGHT
from drotorch.objectives.base import Description, Objective, Readings
from drotorch.objectives.scorer import refuse_unusable
from drotorch.projections.base import as_rows
from drotorch.projections.proximal import as_set
from drotorch.wasserstein import validation
from drotorch.wasserstein.ball import TransportBall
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


class WassersteinDRO(Objective):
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
        refuse_unusable(model, loss)
        radius = checks.number("radius", radius)
        order, norm = checks.number("order", order, minimum=1, finite=False), checks.ground_norm(norm)
        support = None if support is None else as_set("support", support)
        data, ranks = Samples(dataset), Ranks.current() if distributed else ALONE
        shard, dtype = Shard(data, ranks), torch.promote_types(data.dtype, torch.float32)
        validation.refuse_oversized(data, ranks, dtype, checks.number("max_memory", max_memory, finite=False))
        cost, movable = validation.feature_costs(feature_cost, data.shape)
        validation.scan(data, support)
        super().__init__(model, loss, shard, constraint, convex_concave)
        self._data = data
        self._ball = TransportBall(Transport(radius, order, norm, cost, movable, support), data, ranks)
        moves = torch.zeros(len(shard.indices), *data.shape, dtype=dtype, device=sample_device or data.device)
        self._moves = nn.Parameter(moves, requires_grad=self._ball.reach > 0)
        self.share_model()

    @property
    def radius(self) -> float:
        return self._ball.transport.radius

    @property
    def order(self) -> float:
        return self._ball.transport.order

    @property
    def norm(self) -> float:
        return self._ball.transport.norm

    def forward(self, batch: Any) -> Tensor:
        batch = self.shard.as_batch(batch)
        rows, moves = self.shard.rows(batch.indices.to(self._moves.device)), self._moves
        total = batch.total or len(rows) * self.shard.ranks.size
        learning = torch.is_grad_enabled()
        everything = total == len(self._data) and len(rows.unique()) == len(moves)
        shift = (moves if everything else moves.detach()).index_select(0, rows)
        if learning:
            self.shard.evaluations += total
            self._ball.sampled = not everything
            if moves.requires_grad and not everything:
                shift.requires_grad_().register_hook(partial(self._ball.deposit, rows))
                self._ball.recent = rows, batch.inputs
        if (movable := self._ball.transport.movable) is not None:
            shift = shift * movable.to(shift).view(self._data.shape)
        mean = self.scorer.losses(batch.inputs + shift.to(batch.inputs.device), batch.targets).mean()
        # Weighted so that the average over ranks is the mean over the whole batch.
        weight = 0.0 if batch.padding else len(rows) * self.shard.ranks.size / total
        return mean if weight == 1 else mean * weight

    @torch.no_grad()
    def worst_case(self) -> WorstCase:
        """The adversary's current distribution. On several ranks, all must call it, and all get the whole."""
        support = self._ball.transport.support
        inside = (lambda moved: moved) if support is None else partial(support.project_batch, tol=TIGHT)
        points, targets = self.shard.gather([(inside(moved), y) for moved, y in self._moved_chunks()])
        weights = points.new_full((len(points),), 1 / len(points))
        return WorstCase(points, weights, targets, self.attained_loss(), self._ball.distance(self._moves))

    def adversary_groups(self) -> list[dict[str, Any]]:
        return [{"params": [self._moves], "maximize": True, "projection": self._ball, "lr": None}]

    def attained_loss(self) -> float:
        with self.scorer.evaluating():
            sums = (self.scorer.losses(*chunk).double().sum() for chunk in self._moved_chunks())
            return self.shard.ranks.sum(float(sum(sums))) / len(self._data)

    def describe_adversary(self) -> Description:
        transport = self._ball.transport
        costs = [None if part is None else part.tolist() for part in (transport.cost, transport.movable)]
        plain = {"radius": self.radius, "order": self.order, "norm": self.norm}
        return Description(plain, {"support": transport.support, "feature_cost": costs})

    def read_adversary(self) -> Readings:
        moves = self._moves.detach()
        share = self._ball.distance(moves) / self.radius if self.radius else 0.0
        return Readings(
            {"adversary/budget_used": share if self.order == math.inf else share**self.order},
            {"adversary/displacement": torch.linalg.vector_norm(as_rows(moves), self.norm, 1)},
        )

    def _moved_chunks(self) -> Iterator[tuple[Tensor, Any]]:
        for rows, batch in self.shard.chunks():
            yield batch.inputs.to(self._moves.device) + self._moves[rows], batch.targets
