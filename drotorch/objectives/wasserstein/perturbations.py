"""What `WassersteinDRO` asks of its perturbations, and what all kinds of them share."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from drotorch.common.data import Batch
from drotorch.common.tensors import autocast_dtype
from drotorch.objectives import probes
from drotorch.objectives.base import LossBounds, Objective, Recorder
from drotorch.objectives.model import Scorer
from drotorch.objectives.precision import PreciseScorer
from drotorch.objectives.wasserstein import validation
from drotorch.objectives.wasserstein.attack import Attack, PerturbationTarget
from drotorch.objectives.wasserstein.certified import MixedScorer
from drotorch.objectives.wasserstein.transport import Transport
from drotorch.optim.adversary import AdversarySet


@dataclass
class Threat:
    """What is perturbed, and how far. `probed` says that the model has shown a gradient to follow."""

    target: PerturbationTarget
    transport: Transport
    feature_cost: Any
    certified: float
    probed: bool

    def attack(self, inputs: Any, targets: Any) -> Attack:
        return Attack(self.target, self.transport, self.feature_cost, inputs, targets)


@dataclass
class Perturbations:
    """One kind of perturbations. It is made for each use, as the objective owns all the state.

    A kind defines the first three methods, and the next four if it keeps its perturbations in `variable`.
    """

    # The objective's name for `adversary`, by which saved states know it.
    SET_NAME: ClassVar[str]

    objective: Objective
    threat: Threat
    adversary: AdversarySet
    variable: Tensor

    def loss(self, scorer: Scorer, batch: Any, reduction: str, recorder: Recorder) -> Tensor:
        """Perturb a batch, evaluate the model on it, and hand over the record."""
        raise NotImplementedError

    def dataset_losses(self) -> Iterator[Tensor]:
        """The losses of this rank's perturbed samples, in chunks."""
        raise NotImplementedError

    def describe(self) -> tuple[dict[str, Any], list[Any]]:
        """This kind's settings to show, and its feature costs."""
        raise NotImplementedError

    def distribution(self) -> tuple[Tensor, Any, float]:
        """All ranks' perturbed inputs and targets, in dataset order, and their distance from the data."""
        raise ValueError(
            "with dataset=None or layer=, no moves are kept: find perturbations with robustness_curve"
        )

    def loss_bounds(self, scorer: PreciseScorer) -> LossBounds | None:
        return None

    def make_feasible(self) -> None:
        pass

    def summarize(self) -> tuple[dict[str, float], dict[str, Tensor]]:
        return {}, {}

    @property
    def on_meta(self) -> bool:
        return next(self.objective.model.parameters(), self.variable).is_meta

    def training_scorer(self, scorer: Scorer, batch_size: int) -> Scorer | MixedScorer:
        """What gives the loss that the model trains on. Each call in training counts as a batch."""
        warmup, training = self.objective.warmup, self.objective.training
        if warmup is None:
            return scorer
        if training and torch.is_grad_enabled():
            warmup.count(batch_size)
        return MixedScorer(scorer, self.threat.certified, warmup.reached if training else 1.0)

    def _reduced(self, losses: Tensor, batch: Batch, reduction: str) -> Tensor:
        if reduction == "mean":
            return self.objective.shard.weighted(losses.mean(), batch)
        return 0 * losses.reshape(-1) if batch.padding else losses.reshape(-1)

    def _tied_to_scaler(self, delta: Tensor) -> Tensor:
        """In float16, passes an overflow in delta's gradient on to a parameter's, where GradScaler looks."""
        parameter = next((part for part in self.objective.model.parameters() if part.requires_grad), None)
        if parameter is None or autocast_dtype(parameter.device) != torch.float16:
            return delta
        return delta + (0 * parameter.flatten()[0]).to(delta.device)

    def try_out(self) -> None:
        """Before any step, refuse a model that has no gradient to follow, or an operation without a bound."""
        objective = self.objective
        self.probe(*objective.trial_batch())
        if self.threat.certified and not self.on_meta:
            with objective.scorer.evaluating(), torch.random.fork_rng(devices=[]):
                attack = self.threat.attack(*objective.trial_batch(2))
                attack.losses(self.training_scorer(objective.scorer, 2))

    def probe(self, inputs: Any, targets: Any) -> None:
        """Once, check that the adversary has a gradient to follow, and data that lies in the support."""
        if self.threat.probed or self.on_meta:
            return
        scorer, support = self.objective.scorer, self.threat.transport.support
        with torch.random.fork_rng(devices=[]):
            attack = self.threat.attack(inputs, targets)
            probe = partial(probes.has_input_gradient, scorer.model, partial(attack.grads, scorer))
            with scorer.evaluating():
                has_gradient = probe()
                if not has_gradient and not attack.losses(scorer).any():
                    return  # As when all its labels are ignored, this batch shows nothing.
            # In training mode too, unless the few samples do not suit BatchNorm.
            with suppress(ValueError):
                has_gradient = has_gradient and probes.in_any_draw(scorer.model, probe)
        if support is not None and attack.ascent is not None:
            origins = attack.ascent.origins.to(attack.dtype)
            validation.refuse_outside(origins, range(len(origins)), support)
        if not has_gradient:
            raise ValueError(validation.NO_GRADIENT)
        self.threat.probed = True
