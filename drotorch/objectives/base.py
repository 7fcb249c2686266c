"""The interface of an objective, which is all that `fit`, `Monitor` and checkpoints see."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.nn.parameter import is_lazy
from torch.utils.data import DataLoader

from drotorch.common import checks
from drotorch.common.data import Batch, NoDataset, Shard
from drotorch.halpern import TIGHT
from drotorch.objectives import probes
from drotorch.objectives.model import Scorer, split
from drotorch.objectives.precision import PreciseScorer
from drotorch.optim.blocks import AdversarySet, flatten, joint_shape, unflatten_into
from drotorch.projections.base import as_projection
from drotorch.projections.proximal import Proximal

# A model with more parameters is tried on two samples, as the user's batch size is not yet known.
LARGE_MODEL = 10**6


class LossBounds(NamedTuple):
    """The loss against a feasible adversary, and a bound on the loss against any.

    `terms` is the size of what the sums add up, and so the scale of their rounding. `gradients` are those
    of the adversary's own parameters, as a backward pass on this rank's full batch would leave them.
    """

    attained: float
    greatest: float
    terms: float
    gradients: dict[Tensor, Tensor]


@dataclass(frozen=True)
class Scheme:
    """How an objective is trained on minibatches. A checkpoint keeps it.

    Attributes:
        ascent_steps: The evaluations of a batch that the adversary makes before the model's own.
        network: The loss is not convex in the parameters, so PAGE samples its refreshes.
        one_pass: The model takes Adam-style steps of a fixed size.
        exact: The adversary's variables are all stored, so a full batch gives an exact gradient.
        trains_loss: A loss's own parameters are trained.
    """

    ascent_steps: int = 0
    network: bool = False
    one_pass: bool = False
    exact: bool = True
    trains_loss: bool = True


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
        network = probes.has_layers(model)
        if not isinstance(shard, NoDataset):
            with self.scorer.evaluating():
                self.scorer.losses(*self.trial_batch(2))
            meta = any(parameter.is_meta for parameter in model.parameters())
            network = meta or probes.is_network(self.scorer, *self.trial_batch())
        self.scheme = Scheme(network=shard.ranks.gather(network and not convex_concave)[0])

    def forward(self, batch: Any, *, model: nn.Module | None = None, reduction: str = "mean") -> Tensor:
        """A batch's loss, whose mean over ranks and batches is the objective. Counts its evaluations."""
        raise NotImplementedError

    def adversary_groups(self) -> list[dict[str, Any]]:
        """The adversary's variables, as groups for `HalpernOptimizer`."""
        raise NotImplementedError

    def attained_loss(self) -> float:
        """The whole dataset's loss against the adversary as it stands, in evaluation mode."""
        raise NotImplementedError

    def loss_bounds(self, scorer: PreciseScorer) -> LossBounds | None:
        """Optional, for proven bounds. One pass, which backpropagates this rank's share of the loss."""
        return None

    def final_loss(self, assessed: float) -> float:
        """What `fit` reports, given the loss against the adversary's variables."""
        return assessed

    def can_respond(self) -> bool:
        """False for an adversary that is frozen or has no gradient to follow."""
        return True

    def describe_adversary(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Settings that a checkpoint must match: those to show, and modules, tensors or lists to hash."""
        raise NotImplementedError

    def summarize_adversary(self) -> tuple[dict[str, float], dict[str, Tensor]]:
        """Scalars and histograms for TensorBoard, by tag."""
        raise NotImplementedError

    @property
    def scorer(self) -> Scorer:
        return Scorer(self.model, self.loss)

    @property
    def passes(self) -> float:
        """The samples evaluated with gradients so far, over the dataset's length. NaN without a dataset."""
        return self.shard.passes

    def loader(self, batch_size: int | None = 1, shuffle: bool | None = None, **options: Any) -> DataLoader:
        """Read the dataset, or on several ranks this rank's shard of it.

        Args:
            batch_size: The most samples in a batch on this rank. None is the full batch. From now on, no
                evaluation gives the model more at once.
            shuffle: Take a new order in each epoch.
            **options: Further arguments of DataLoader.

        Returns:
            A DataLoader of named tuples with `indices`, `inputs` and `targets`, for calling the objective.
        """
        return self.shard.loader(batch_size, shuffle, **options)

    def param_groups(self, *, model: bool = True) -> list[dict[str, Any]]:
        """The groups for `HalpernOptimizer`. Any other optimizer takes `model.parameters()` instead.

        The adversary has its own step size, whatever `lr` the optimizer or a scheduler sets.

        Args:
            model: False leaves the model and the loss to another optimizer.

        Returns:
            The model's group, the adversary's max group, and one for a loss's own parameters.
        """
        parameters = list(self.model.parameters())
        wrappers = (module for module in self.model.modules() if isinstance(module, DistributedDataParallel))
        wrapped = {parameter for wrapper in wrappers for parameter in wrapper.parameters()}
        synchronized = all(parameter in wrapped for parameter in parameters if parameter.requires_grad)
        if not model and self.constraint is not None:
            raise ValueError("another optimizer would ignore the constraint: keep model=True, or drop it")
        if not model and self.shard.ranks.size > 1 and not synchronized:
            warnings.warn(
                "another optimizer does not average gradients over the ranks: wrap the whole model in DDP",
                stacklevel=2,
            )
        adversary = [{**group, "weight_decay": 0.0} for group in self.adversary_groups()]
        scheme = {"network": self.scheme.network, "one_pass": self.scheme.one_pass}
        own = {"params": parameters, "projection": self.constraint, "synchronized": synchronized, **scheme}
        groups = [own, *adversary] if model and parameters else adversary
        if model and self.scheme.trains_loss and isinstance(self.loss, nn.Module):
            known = set(parameters)
            others = [part for part in self.loss.parameters() if part.requires_grad and part not in known]
            if others:
                groups.append({"params": others, "projection": None, "of_loss": True, **scheme})
        return groups

    def zero_grad(self, set_to_none: bool = True) -> None:
        super().zero_grad(set_to_none)
        for adversary in self._adversaries():
            adversary.drop_pending()

    def _begin_batch(self, model: nn.Module | None, reduction: str) -> Scorer:
        """Check the arguments of `forward`. Returns the scorer that calls `model`."""
        if reduction != "mean":
            checks.choice("reduction", reduction, ("mean", "none"))
        if self.constraint is not None:
            self._check_constraint_is_enforced()
        if model is None or model is self.model:
            model = self.model
        elif not isinstance(model, nn.Module) or not any(part is self.model for part in model.modules()):
            raise ValueError("model must wrap the objective's own model, as DDP and torch.compile do")
        return Scorer(model, self.loss)

    def _check_constraint_is_enforced(self) -> None:
        if self.training and torch.is_grad_enabled() and not all(s.attached for s in self._adversaries()):
            warnings.warn("only HalpernOptimizer(dro.param_groups()) enforces the constraint", stacklevel=2)

    def release_optimizer(self, optimizer: object) -> None:
        """Let the adversary update itself again."""
        for adversary in self._adversaries():
            adversary.optimizers.discard(optimizer)

    def anneal(self, share: float) -> None:
        """Shorten the adversary's steps to this share, so that a convex problem settles.

        A network's worst case keeps moving, and its adversary keeps its step size.
        """
        for adversary in self._adversaries():
            adversary.step_scale = 1.0 if self.scheme.network else share

    def trial_batch(self, count: int = probes.TRIAL_SAMPLES) -> tuple[Any, Any]:
        """The inputs and targets of a few samples from all over the dataset."""
        size = len(self.shard.samples)
        if sum(part.numel() for part in self.model.parameters() if not is_lazy(part)) > LARGE_MODEL:
            count = min(count, 2)
        count = min(count, self.shard.evaluation_batch_size or count)
        return self.parts_of(self.shard.samples.read(range(0, size, max(size // count, 1))[:count]))

    def parts_of(self, batch: Batch) -> tuple[Any, Any]:
        """A batch's inputs and targets. Items that are dicts hold both."""
        return split(batch[1:2] if batch.targets is None else batch[1:3], self.loss is not None)

    def _adversaries(self) -> list[AdversarySet]:
        return [module for module in self.children() if isinstance(module, AdversarySet)]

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
        of_loss = self.loss.parameters() if isinstance(self.loss, nn.Module) else ()
        for tensor in (*self.model.parameters(), *self.model.buffers(), *of_loss):
            self.shard.ranks.broadcast_(tensor)


def refuse_averaging(variable: Tensor) -> None:
    wrapper: Any = DistributedDataParallel._get_active_ddp_module()  # noqa: SLF001
    for name, parameter in () if wrapper is None else wrapper.module.named_parameters():
        if parameter is variable and variable.requires_grad and name not in wrapper.parameters_to_ignore:
            raise ValueError(
                "DistributedDataParallel would average the variables of different samples. Wrap the model "
                "or the objective itself, and not a module around it"
            )
