"""The Wasserstein min-max objective."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from drotorch.common import checks
from drotorch.common.data import NoDataset, Samples, Shard
from drotorch.common.ranks import owners
from drotorch.common.tensors import precise
from drotorch.objectives import probes
from drotorch.objectives.base import LossBounds, Objective, Scheme
from drotorch.objectives.model import check_model_and_loss, split
from drotorch.objectives.precision import PreciseScorer
from drotorch.objectives.warmup import Warmup
from drotorch.objectives.wasserstein import validation
from drotorch.objectives.wasserstein.attack import PerturbationTarget
from drotorch.objectives.wasserstein.ball import WassersteinBall
from drotorch.objectives.wasserstein.fresh import FreshPerturbations
from drotorch.objectives.wasserstein.perturbations import Perturbations, Threat
from drotorch.objectives.wasserstein.stored import StoredPerturbations, allocate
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
            adversary: AdversarySet
            if stored:
                ball, variable = allocate(
                    shard, transport, feature_cost, input_key, sample_device, max_memory
                )
                adversary, transport, input_key = ball, ball.transport, shard.samples.key
                moves = variable.requires_grad
            else:
                adversary, moves = AdversarySet(1, 0.0, 0.0, ranks), radius > 0
                variable = nn.Parameter(torch.zeros(0), requires_grad=False)
        super().__init__(model, loss, shard, constraint, convex_concave, distributed)
        self._kind: type[Perturbations] = StoredPerturbations if stored else FreshPerturbations
        self.add_module(self._kind.SET_NAME, adversary)
        self._moves = variable  # Saved states know the perturbations by this name.
        self._ascent_steps, certified = ascent_steps, certified if radius else 0.0
        target = PerturbationTarget(layer, input_key)
        self._threat = Threat(target, transport, feature_cost, certified, probed=not moves)
        # The interval bound is not convex in the parameters, and changes while its radius rises.
        self.scheme = Scheme(ascent_steps * moves, self.scheme.network or certified > 0, exact=stored)
        if certified:
            self._warmup = Warmup(warmup_steps, None if dataset is None else len(shard.samples))
        self._compare_ranks(ranks)
        self.share_model()
        if dataset is not None:
            self._perturbations.try_out()

    @property
    def radius(self) -> float:
        """The Wasserstein radius, in the units of the inputs."""
        return self._threat.transport.radius

    @property
    def order(self) -> float:
        """The Wasserstein order p."""
        return self._threat.transport.order

    @property
    def norm(self) -> float:
        """The ground norm."""
        return self._threat.transport.norm

    @property
    def ascent_steps(self) -> int:
        """The ascent steps on each minibatch."""
        return self._ascent_steps

    @property
    def certified(self) -> float:
        """The interval bound's share of the logits."""
        return self._threat.certified

    @property
    def warmup(self) -> Warmup | None:
        return self._warmup if self.certified else None

    @property
    def _perturbations(self) -> Perturbations:
        return self._kind(self, self._threat, getattr(self, self._kind.SET_NAME), self._moves)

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
        scorer, perturbations = self._begin_batch(model, reduction), self._perturbations
        if (
            self._loss_floor is None
            and isinstance(self.shard, NoDataset)
            and perturbations.adversary.optimizers
        ):
            with torch.random.fork_rng(devices=[]):
                self._loss_floor = probes.loss_floor(self.scorer, *split(batch, self.loss is not None))
        recorder = self._recorder(scorer.model, perturbations.adversary, self._moves)
        return perturbations.loss(scorer, batch, reduction, recorder)

    @torch.no_grad()
    def worst_case(self) -> WorstCase:
        """On several ranks, all must call this, and all get the whole.

        Returns:
            The adversary's current distribution.
        """
        points, targets, distance = self._perturbations.distribution()
        weights = points.new_full((len(points),), 1 / len(points))
        return WorstCase(points, weights, targets, self.attained_loss(), distance)

    def _replace_samples_state(self, state: dict[str, Any], prefix: str) -> None:
        ball = self._perturbations.adversary
        if isinstance(ball, WassersteinBall) and (key := f"{prefix}_ball._extra_state") in state:
            state[f"{prefix}_moves"] = torch.zeros_like(self._moves)
            state[key] = ball.unperturbed_state(state[key])

    def adversary_groups(self) -> list[dict[str, Any]]:
        adversary = self._perturbations.adversary
        return [{"params": [self._moves], "maximize": True, "projection": adversary, "lr": None}]

    def attained_loss(self) -> float:
        with self.scorer.evaluating():
            total = float(sum(precise(part).sum() for part in self._perturbations.dataset_losses()))
        return self.shard.ranks.sum(total) / len(self.shard.samples)

    def loss_bounds(self, scorer: PreciseScorer) -> LossBounds | None:
        return self._perturbations.loss_bounds(scorer)

    def can_respond(self) -> bool:
        has_no_variable = self._perturbations.adversary.typical_length == 0
        return has_no_variable or self._moves.requires_grad

    @torch.no_grad()
    def make_feasible(self) -> None:
        """Perturbations may have been loaded from another problem."""
        super().make_feasible()
        self._perturbations.make_feasible()

    def describe_adversary(self) -> tuple[dict[str, Any], dict[str, Any]]:
        plain: dict[str, Any] = {"radius": self.radius, "order": self.order, "norm": self.norm}
        plain["ascent_steps"] = self.ascent_steps
        if self.certified:
            plain |= {"certified": self.certified, "warmup_steps": self._warmup.steps}
        own, costs = self._perturbations.describe()
        return plain | own, {"support": self._threat.transport.support, "feature_cost": costs}

    def summarize_adversary(self) -> tuple[dict[str, float], dict[str, Tensor]]:
        bound = {"adversary/bound_radius": self._warmup.reached * self.radius} if self.certified else {}
        scalars, histograms = self._perturbations.summarize()
        return bound | scalars, histograms
