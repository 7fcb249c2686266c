"""The adversary that stores nothing, and attacks each batch afresh: its inputs, or a layer's output."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from drotorch.common.data import first_tensor
from drotorch.common.sampling import draw_seed
from drotorch.common.tensors import as_rows
from drotorch.common.torch_internals import pytree
from drotorch.objectives.arguments import takes_keywords, target_key, used_entries
from drotorch.objectives.model import (
    Scorer,
    copied,
    count_of,
    outside_inference,
    sample_gradients,
)
from drotorch.objectives.wasserstein import validation
from drotorch.objectives.wasserstein.ascent import Ascent, step_scales
from drotorch.objectives.wasserstein.certified import MixedScorer
from drotorch.objectives.wasserstein.layer import perturbed_layer
from drotorch.objectives.wasserstein.transport import Transport

Perturb = Callable[[Tensor], Tensor]
# A lone sign step of this share leaves more of the starting noise in the perturbation.
TEMPERED_SIGN_STEP = 0.7


@dataclass(frozen=True)
class PerturbationTarget:
    """What is perturbed: the output of `layer`, the inputs' entry `key`, or the one floating-point input."""

    layer: nn.Module | None
    key: Any

    def run(
        self, scorer: Scorer | MixedScorer, inputs: Any, targets: Any, perturb: Perturb
    ) -> tuple[Tensor, Any, Any]:
        """Each sample's loss, the outputs and the targets, with `perturb` applied."""
        count = count_of(inputs, targets)
        if self.layer is None:
            chosen = self._input(scorer.model, inputs)
            perturbed = pytree.tree_map_only(
                Tensor, lambda part: perturb(part) if part is chosen else part.clone(), inputs
            )
            try:
                outputs, targets = scorer.outputs(perturbed, targets)
            except (TypeError, AttributeError):
                if self.key is None or takes_keywords(scorer.model, perturbed):
                    raise
                # The model wants the tensor itself.
                outputs, targets = scorer.outputs(perturbed[self.key], targets)
            return scorer.scored(outputs, copied(targets), count), outputs, targets
        with perturbed_layer(scorer.model, self.layer, inputs, count, perturb):
            outputs, targets = scorer.outputs(copied(inputs), targets)
        return scorer.scored(outputs, copied(targets), count), outputs, targets

    def _input(self, model: nn.Module, inputs: Any) -> Tensor:
        if self.key is not None:
            try:
                inputs = inputs[self.key]
            except (KeyError, IndexError, TypeError):
                raise ValueError(
                    f"the batch's inputs have no entry {self.key!r}, which input_key names"
                ) from None
        elif isinstance(inputs, dict):
            inputs = _without_side_inputs(used_entries(model, inputs))
        leaves = [inputs] if isinstance(inputs, Tensor) else pytree.tree_leaves(inputs)
        movable = [leaf for leaf in leaves if isinstance(leaf, Tensor) and leaf.is_floating_point()]
        if not movable:
            raise TypeError(validation.NOT_FLOATING)
        if len(movable) > 1:
            raise ValueError(
                f"the batch has {len(movable)} floating-point inputs: name the one to perturb in input_key, "
                "or pad samples of differing shapes into one tensor"
            )
        entries = inputs.items() if isinstance(inputs, dict) else ()
        masks = [part for name, part in entries if "mask" in str(name).replace("masked", "")]
        beside_tokens = isinstance(inputs, tuple) and _may_mask(movable[0], first_tensor(inputs))
        if beside_tokens or any(part is movable[0] for part in masks):
            raise ValueError(
                "the one floating-point input looks like a mask. To perturb the tokens, pass layer=. If that "
                "input is meant, give its key or position in input_key"
            )
        return movable[0]


def _may_mask(values: Tensor, tokens: Tensor) -> bool:
    """Whether these may be the lengths or a mask of the tokens, unlike numeric features beside categories."""
    if tokens.is_floating_point() or tokens.ndim < 2:
        return False
    if values.ndim < 2:
        return True
    weights, biases = ((values >= 0) & (values <= 1)).all(), ((values == 0) | (values <= -1e3)).all()
    return tokens.shape[1] in values.shape[1:] and bool(weights | biases)


def _without_side_inputs(inputs: dict[Any, Any]) -> dict[Any, Any]:
    """Leaves out the targets, and masks if there is something else to perturb."""
    key = target_key(inputs) if len(inputs) > 1 else None
    inputs = {name: part for name, part in inputs.items() if name != key}
    unmasked = {name: part for name, part in inputs.items() if "mask" not in str(name)}
    floating = any(isinstance(part, Tensor) and part.is_floating_point() for part in unmasked.values())
    return unmasked if floating else inputs


class Attack:
    """One batch's perturbations. They take their shape from the target, when the first evaluation reaches it.

    The batch spends its own share of the budget. `transport` comes without its feature costs.
    """

    def __init__(
        self, target: PerturbationTarget, transport: Transport, feature_cost: Any, inputs: Any, targets: Any
    ) -> None:
        self.target, self.transport, self.feature_cost = target, transport, feature_cost
        self.inputs, self.targets = inputs, targets
        self.ascent: Ascent | None = None
        self.tempered = False
        self.dtype: torch.dtype | None = None
        self.delta = torch.zeros(())
        # A sign step from zero trains the model to hide its gradient at the data.
        self._seed = draw_seed() if transport.order == transport.norm == math.inf else None

    def temper(self) -> None:
        """Keep a network that learns fast from hiding its gradient, which is catastrophic overfitting."""
        self.tempered = True
        if self.transport.order == self.transport.norm == 2:
            self._seed = draw_seed()

    def run(self, scorer: Scorer, steps: int) -> None:
        for step_scale in step_scales(steps):
            grads = self.grads(scorer)
            assert self.ascent is not None
            if self.tempered and steps == 1 and self.transport.order == self.transport.norm == math.inf:
                step_scale *= TEMPERED_SIGN_STEP
            self.delta = self.ascent.step(self.delta.detach(), grads, step_scale)

    def grads(self, scorer: Scorer) -> Tensor:
        with outside_inference(), scorer.without_side_effects() as isolated:
            self.delta = self.delta.detach().clone().requires_grad_()
            return sample_gradients(self.losses(isolated), self.delta, isolated.model)

    def losses(self, scorer: Scorer | MixedScorer, watch: Perturb = lambda delta: delta) -> Tensor:
        def perturb(values: Tensor) -> Tensor:
            if self.ascent is None:
                self._start(values)
            perturbed = values + watch(self.delta).view(values.shape)
            if isinstance(scorer, MixedScorer) and self.ascent is not None:
                perturbed = scorer.prepared(perturbed, values, self.ascent.transport)
            return perturbed if self.target.layer is None else perturbed.to(values.dtype)

        return self.target.run(scorer, self.inputs, self.targets, perturb)[0]

    def _start(self, values: Tensor) -> None:
        self.dtype = values.dtype
        origins = values.detach().to(torch.promote_types(values.dtype, torch.float32), copy=True)
        cost, movable = validation.feature_costs(self.feature_cost, origins.shape[1:])
        transport = replace(self.transport, cost=cost, movable=movable)
        self.ascent = Ascent(transport, origins, len(origins), warm_start=False, tempered=self.tempered)
        delta = torch.zeros_like(as_rows(origins))
        if self._seed is not None:
            noise = torch.rand(delta.shape, generator=torch.Generator().manual_seed(self._seed))
            noise = noise.mul_(2).sub_(1).mul_(transport.radius)
            if transport.norm == 2:
                noise *= math.sqrt(3 / noise.shape[1])  # So that its length is about the radius.
            noise = transport.masked((noise if cost is None else noise / cost.float()).to(delta))
            delta = noise if (bounds := self.ascent.bounds()) is None else noise.clamp(*bounds)
        self.delta = delta.requires_grad_()
