"""The interface of an objective, which is all that `fit`, `Monitor` and checkpoints see."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

from drotorch.data.shard import Shard
from drotorch.halpern.tolerances import TIGHT
from drotorch.objectives.scorer import Scorer
from drotorch.optim.blocks import flatten, joint_shape, unflatten_into
from drotorch.projections.base import as_projection
from drotorch.projections.proximal import Proximal


class Description(NamedTuple):
    """An adversary's settings. A checkpoint must match both kinds, and TensorBoard shows the `plain` ones.

    `hashed` are too long to show: modules, functions, tensors or lists.
    """

    plain: dict[str, Any]
    hashed: dict[str, Any]


class Readings(NamedTuple):
    """What TensorBoard shows of an adversary, by tag."""

    scalars: dict[str, float]
    histograms: dict[str, Tensor]


class Objective(nn.Module):
    """A model, an indexed dataset and an adversary. A subclass is the adversary, and defines five methods.

    Its state must be in `state_dict()`. On several ranks, every rank calls each method.
    """

    def __init__(
        self,
        model: nn.Module,
        loss: Callable[..., Tensor] | None,
        shard: Shard,
        constraint: Any,
        convex_concave: bool,
    ) -> None:
        super().__init__()
        self.model, self.loss, self.shard, self.convex_concave = model, loss, shard, convex_concave
        self.constraint = None if constraint is None else as_projection("constraint", constraint)
        # Tried now, so that an empty constraint or a loss of the wrong shape is refused before any step.
        self._nearest_parameters()
        with self.scorer.evaluating():
            trial = shard.samples.read(range(min(2, len(shard.samples))))
            self.scorer.losses(trial.inputs, trial.targets)

    def forward(self, batch: Any) -> Tensor:
        """A batch's loss, whose mean over ranks and batches is the objective. Counts its evaluations."""
        raise NotImplementedError

    def adversary_groups(self) -> list[dict[str, Any]]:
        """The adversary's variables, as groups for `HalpernOptimizer`."""
        raise NotImplementedError

    def attained_loss(self) -> float:
        """The whole dataset's loss against the adversary as it stands, in evaluation mode."""
        raise NotImplementedError

    def describe_adversary(self) -> Description:
        raise NotImplementedError

    def read_adversary(self) -> Readings:
        raise NotImplementedError

    @property
    def scorer(self) -> Scorer:
        return Scorer(self.model, self.loss)

    @property
    def passes(self) -> float:
        """The samples evaluated with gradients so far, over the dataset's length."""
        return self.shard.evaluations / len(self.shard.samples)

    def loader(self, batch_size: int | None = 1, shuffle: bool | None = None, **options: Any) -> DataLoader:
        """A DataLoader whose batches carry their indices. `batch_size=None` is the full batch.

        `options` go to DataLoader. On several ranks it reads this rank's shard, `batch_size` samples at most.
        """
        return self.shard.loader(batch_size, shuffle, **options)

    def param_groups(self, *, model: bool = True) -> list[dict[str, Any]]:
        """The model's group and the adversary's, for `HalpernOptimizer`.

        The adversary finds its own step size, whatever `lr` the optimizer has. `model=False` leaves the
        model to another optimizer.
        """
        parameters = list(self.model.parameters())
        if not model and self.constraint is not None:
            raise ValueError("another optimizer would ignore the constraint: keep model=True, or drop it")
        if not (model and parameters):
            return self.adversary_groups()
        synchronized = any(isinstance(module, DistributedDataParallel) for module in self.model.modules())
        own = {"params": parameters, "projection": self.constraint, "synchronized": synchronized}
        return [own, *self.adversary_groups()]

    @torch.no_grad()
    def _nearest_parameters(self) -> tuple[list[Tensor], Tensor] | None:
        trainable: list[Tensor] = [part for part in self.model.parameters() if part.requires_grad]
        if self.constraint is None or isinstance(self.constraint, Proximal) or not trainable:
            return None
        return trainable, self.constraint(flatten(trainable).view(joint_shape(trainable)), TIGHT).reshape(-1)

    @torch.no_grad()
    def make_feasible(self) -> None:
        if nearest := self._nearest_parameters():
            unflatten_into(*nearest)

    @torch.no_grad()
    def share_model(self) -> None:
        """Give every rank the model of rank 0."""
        for tensor in (*self.model.parameters(), *self.model.buffers()) if self.shard.ranks.size > 1 else ():
            self.shard.ranks.broadcast_(tensor)
