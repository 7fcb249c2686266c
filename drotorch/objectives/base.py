"""The interface of an objective, which is all that `fit`, `Monitor` and checkpoints see."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.nn.parameter import is_lazy
from torch.utils.data import DataLoader

from drotorch.common import checks
from drotorch.common.data import REPLICATED, Batch, NoDataset, Shard
from drotorch.common.ranks import Ranks
from drotorch.common.torch_internals import active_ddp
from drotorch.halpern import TIGHT
from drotorch.objectives import probes, rank_checks, saving
from drotorch.objectives.model import Scorer, split
from drotorch.objectives.precision import PreciseScorer
from drotorch.objectives.replicas import with_mean_value
from drotorch.objectives.warmup import Warmup
from drotorch.optim.adversary import AdversarySet, BatchRecord, ModelFacts
from drotorch.optim.blocks import flatten, joint_shape, unflatten_into
from drotorch.projections.base import as_projection
from drotorch.projections.proximal import Proximal

# A model with more parameters is tried on two samples, as the user's batch size is not yet known.
LARGE_MODEL = 10**6
UNENFORCED = (
    "nothing enforces the constraint: build HalpernOptimizer(dro.param_groups()) before training, or use "
    "fit. To evaluate only, call dro.eval() or use torch.no_grad()"
)
OTHER_RANK = (
    "the state is that of rank {}, whose samples are not this rank's, so their variables start anew. Save a "
    f"state on each rank. {REPLICATED}"
)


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
    """How an objective is trained on minibatches.

    Attributes:
        ascent_steps: The evaluations of a batch that the adversary makes before the model's own.
        network: The loss is not convex in the parameters.
        exact: The adversary's variables are all stored, so a full batch gives an exact gradient.
    """

    ascent_steps: int = 0
    network: bool = False
    exact: bool = True

    @property
    def may_converge(self) -> bool:
        return self.exact and not self.network


class Recorder(NamedTuple):
    """Makes one batch's record for the optimizer. `replicas` are the ranks that each hold the whole state."""

    adversary: AdversarySet
    variable: Tensor
    replicas: Ranks | None
    distributed: bool
    loss_floor: float

    def refuse_averaging(self, *, full: bool) -> None:
        if self.adversary.ranks.size > 1 or (full and not self.distributed):
            rank_checks.refuse_averaged(self.variable)

    def record(self, loss: Tensor, *, full: bool) -> tuple[Tensor, BatchRecord]:
        """The loss to return, and its record. An optimizer takes replicas for one, so theirs agree."""
        replicas = self.replicas if loss.ndim == 0 else None
        if replicas is not None and self.adversary.optimizers:
            loss = with_mean_value(loss, replicas)
        return loss, BatchRecord(self.variable, full, loss.detach(), self.loss_floor, replicas is not None)


class Objective(nn.Module):
    """A model, an indexed dataset and an adversary. A subclass is the adversary, and defines five methods.

    Its state must be in `state_dict()`. On several ranks, every rank calls each method. The ranks either
    own a shard of the samples each, or all hold the whole state, and then `shard.ranks` is a single rank.
    """

    _distributed = True
    _compared_replicas = False
    _loss_floor: float | None = None

    def __init__(
        self,
        model: nn.Module,
        loss: Callable[..., Tensor] | None,
        shard: Shard,
        constraint: Any,
        convex_concave: bool,
        distributed: bool | str = True,
    ) -> None:
        super().__init__()
        self._distributed = bool(distributed)
        self.model, self.loss, self.shard, self.convex_concave = model, loss, shard, convex_concave
        with shard.ranks.agreeing():
            self.constraint = None if constraint is None else as_projection("constraint", constraint)
            # Tried now, so that an empty constraint or a loss of the wrong shape is refused before any step.
            self._nearest_parameters()
            network = probes.has_layers(model)
            if not isinstance(shard, NoDataset):
                with self.scorer.evaluating():
                    self.scorer.losses(*self.trial_batch(2))
                meta = any(parameter.is_meta for parameter in model.parameters())
                network = meta or probes.is_network(self.scorer, *self.trial_batch())
                if network and not meta:
                    self._loss_floor = probes.loss_floor(self.scorer, *self.trial_batch())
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

    @property
    def warmup(self) -> Warmup | None:
        """For a loss that grows harder at first. `fit` paces it, and selects no model before its end."""
        return None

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
        wrapped = frozenset(parameter for wrapper in wrappers for parameter in wrapper.parameters())
        if not model and self.constraint is not None:
            raise ValueError("another optimizer would ignore the constraint: keep model=True, or drop it")
        known = set(parameters)
        of_loss = self.loss.parameters() if isinstance(self.loss, nn.Module) else ()
        others = [part for part in of_loss if part.requires_grad and part not in known]
        facts = ModelFacts(frozenset([*parameters, *others]), wrapped, self.scheme.network, self.scheme.exact)
        for own in self._adversaries():
            own.facts = facts
        groups = [{**group, "weight_decay": 0.0} for group in self.adversary_groups()]
        if model and parameters:
            groups.insert(0, {"params": parameters, "projection": self.constraint})
        if model and others:
            groups.append({"params": others, "projection": None})
        return groups

    def zero_grad(self, set_to_none: bool = True) -> None:
        super().zero_grad(set_to_none)
        for adversary in self._adversaries():
            adversary.drop_gradients()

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

    def _recorder(self, model: nn.Module, adversary: AdversarySet, variable: Tensor) -> Recorder:
        """For one batch, on which `model` is called."""
        replicas = self._replicas(model)
        return Recorder(adversary, variable, replicas, self._distributed, self._loss_floor or 0.0)

    def _replicas(self, model: nn.Module) -> Ranks | None:
        """The ranks that each hold the whole state and train `model` together."""
        if not (self._distributed and dist.is_available() and dist.is_initialized()):
            return None
        ranks, sharded = Ranks.current(), self.shard.ranks.size > 1
        if ranks.size == 1 or not torch.is_grad_enabled():
            return None
        if active_ddp() is not None or any(isinstance(m, DistributedDataParallel) for m in model.modules()):
            if not (sharded or self._compared_replicas):
                self._compare_ranks(ranks)
                self._compared_replicas, self._loss_floor = True, ranks.gather(self._loss_floor)[0]
            return None if sharded else ranks
        if self.training:
            rank_checks.refuse_unaveraged(model, self._attached_groups() if sharded else [])
        return None

    def _attached_groups(self) -> list[dict[str, Any]]:
        """The groups of each `HalpernOptimizer` that steps the adversary."""
        optimizers = {optimizer for adversary in self._adversaries() for optimizer in adversary.optimizers}
        return [group for optimizer in optimizers for group in optimizer.param_groups]

    def _compare_ranks(self, ranks: Ranks) -> None:
        """Refuse ranks that were given different problems."""
        if ranks.size == 1:
            return
        plain, hashed = self.describe_adversary()
        own = {"loss": self.loss, "constraint": self.constraint, "convex_concave": self.convex_concave}
        rank_checks.refuse_other_problems(
            ranks, type(self).__name__, self.model, self.shard, own | plain | hashed
        )

    def named_parameters(
        self, prefix: str = "", recurse: bool = True, remove_duplicate: bool = True
    ) -> Iterator[tuple[str, nn.Parameter]]:
        # DDP asks each module for its own parameters, and would wait for a gradient that minibatches never
        # give the adversary's variable.
        in_group = self._distributed and dist.is_available() and dist.is_initialized()
        if not recurse and in_group and self.shard.ranks.size == 1:
            return iter(())
        return super().named_parameters(prefix, recurse, remove_duplicate)

    def state_dict(self, *args: Any, **options: Any) -> Any:
        state = super().state_dict(*args, **options)
        prefix = options.get("prefix", args[1] if len(args) > 1 else "")
        for key in self._extra_keys(state, prefix):
            state[key] = saving.packed(state[key], self.shard.ranks)
        return state

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        ranks, saved_by = self.shard.ranks, None
        for key in self._extra_keys(state, prefix):
            state[key], saved_by = saving.unpacked(state[key])
        if saved_by is not None and saved_by.size == ranks.size and saved_by != ranks:
            warnings.warn(OTHER_RANK.format(saved_by.rank), stacklevel=2)
            self._replace_samples_state(state, prefix)
        super()._load_from_state_dict(state, prefix, *args)

    def _replace_samples_state(self, state: dict[str, Any], prefix: str) -> None:
        """Make another rank's `state` fit this rank's samples, about which it says nothing."""
        raise NotImplementedError

    def _extra_keys(self, state: dict[str, Any], prefix: str) -> list[str]:
        """The entries of the adversary's and the constraint's extra state."""
        names = [name for name, _ in self.named_children() if name not in ("model", "loss")]
        starts = tuple(f"{prefix}{name}." for name in names)
        return [key for key in state if key.startswith(starts) and key.endswith("._extra_state")]

    def _check_constraint_is_enforced(self) -> None:
        adversaries = self._adversaries()
        if not (self.training and torch.is_grad_enabled() and adversaries):
            return
        enforced = any(group["projection"] is self.constraint for group in self._attached_groups())
        # A long accumulation looks like an idle optimizer, but leaves the model in its set.
        if enforced and not adversaries[0].attached and (nearest := self._nearest_parameters()):
            enforced = torch.allclose(flatten(nearest[0]), nearest[1], rtol=1e-2, atol=1e-6)
        if not enforced and any(part.requires_grad for part in self.model.parameters()):
            raise ValueError(UNENFORCED)

    def release_optimizer(self, optimizer: object) -> None:
        """Let the adversary update itself again."""
        for adversary in self._adversaries():
            adversary.optimizers.pop(optimizer, None)

    def anneal(self, share: float) -> None:
        """Shorten the adversary's steps to this share, so that a convex problem settles.

        A network's worst case keeps moving, and its adversary keeps its step size.
        """
        for adversary in self._adversaries():
            adversary.step_scale = share if self.scheme.may_converge else 1.0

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
