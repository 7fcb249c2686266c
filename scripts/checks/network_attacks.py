"""Attacks on a small network that use none of drotorch's: gradient ascent, and a grid."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from drotorch.evaluation.labels import Decoder
from drotorch.projections import Box

ASCENT_STEPS = 6
# A greater cost would be lost in the linear program's tolerance.
MOST_COST = 1e6


@dataclass(frozen=True)
class Case:
    """`cost`, `lower` and `upper` have one input's shape. Without a box, the last two are infinite."""

    model: nn.Module
    loss: Any
    inputs: Tensor
    targets: Tensor
    decoder: Decoder | None
    radii: list[float]
    order: float
    norm: float
    cost: Tensor
    lower: Tensor
    upper: Tensor

    @property
    def options(self) -> dict[str, Any]:
        boxed = self.lower.isfinite().any() or self.upper.isfinite().any()
        return {
            "order": self.order,
            "norm": self.norm,
            "support": Box(self.lower, self.upper) if boxed else None,
            "feature_cost": self.cost if (self.cost != 1).any() else None,
        }

    def moved(self, steps: Tensor) -> Tensor:
        """The inputs after flat `steps` in units of cost, of shape (..., samples, features)."""
        inputs = self.inputs + steps.unflatten(-1, self.cost.shape) / self.cost
        return inputs.clamp(self.lower.to(inputs), self.upper.to(inputs))

    def scored(self, inputs: Tensor) -> Tensor:
        """The losses and the errors, stacked. The errors' mean is their share among the counted samples."""
        leading = inputs.shape[: inputs.ndim - self.cost.ndim]
        scores = self.model(inputs.flatten(0, len(leading) - 1).clone())
        targets = self.targets.repeat(leading[:-1].numel(), *[1] * (self.targets.ndim - 1))
        losses = self.loss(scores, targets).reshape(len(scores), -1).mean(1).double()
        errors = torch.zeros_like(losses)
        if self.decoder is not None:
            labels = self.decoder.labels(targets, max(scores.shape[1], 2))
            counted = labels >= 0
            wrong = counted & (self.decoder.predictions(scores) != labels)
            errors = wrong.double() / counted.double().mean().clamp_min(1e-9)
        return torch.stack([losses, errors]).view(2, *leading)


def on_the_sphere(directions: Tensor, norm: float) -> Tensor:
    return nn.functional.normalize(directions, norm, -1, eps=1e-30)


def corners(directions: Tensor, norm: float) -> Tensor:
    """The points of the unit ball that go farthest in these directions."""
    if norm == 1:
        return directions.sign() * nn.functional.one_hot(directions.abs().argmax(-1), directions.shape[-1])
    return directions.sign() if norm == math.inf else on_the_sphere(directions, 2)


def _worst(case: Case, distances: Tensor, values: Tensor) -> tuple[float, float]:
    """The worst loss and accuracy, from `values` of shape (2, distances, samples), by a linear program."""
    from scipy.optimize import linprog

    if case.order == math.inf:
        loss, error = values.amax(1).mean(1).tolist()
        return loss, 1 - error
    costs, count = distances.double() ** case.order, len(case.inputs)
    values, costs = values[:, costs <= MOST_COST], costs[costs <= MOST_COST]
    budget, one_each = costs.repeat_interleave(count)[None].numpy(), torch.eye(count).repeat(1, len(costs))
    loss, error = (
        -linprog(-part.flatten().numpy(), budget, [count], one_each.numpy(), [1] * count).fun / count
        for part in values
    )
    return loss, 1 - error


def ascent(case: Case, radius: float) -> tuple[float, float]:
    """Gradient steps at the distances where k samples share the budget, and where a little mass goes far."""
    distances = torch.tensor([0, 0.5, 1])
    if case.order < math.inf:
        shared = (len(case.inputs) / torch.arange(1, len(case.inputs))) ** (1 / case.order)
        distances = torch.cat([distances, shared, torch.tensor([3.0, 10, 40, 100, 1e3, 1e4])])
    direction = torch.randn(len(distances), len(case.inputs), case.cost.numel())
    best = torch.full((2, *direction.shape[:2]), -math.inf, dtype=torch.float64)
    for _ in range(ASCENT_STEPS):
        moved = case.moved(radius * distances[:, None, None] * corners(direction, case.norm)).requires_grad_()
        values = case.scored(moved)
        best = best.maximum(values.detach())
        (gradient,) = torch.autograd.grad(values[0].sum(), moved)
        direction = on_the_sphere(direction, 2) + 3 * on_the_sphere((gradient / case.cost).flatten(2), 2)
    return _worst(case, distances, best)


@torch.no_grad()
def grid_search(case: Case, radius: float) -> tuple[float, float]:
    """A polar grid, for one or two features."""
    angles = torch.arange(72) * math.pi / 36
    directions = torch.stack([angles.cos(), angles.sin()], 1)
    if case.cost.numel() == 1:
        directions = torch.tensor([[-1.0], [1.0]])
    distances = torch.linspace(0, 1, 40)
    if case.order < math.inf:
        distances = torch.cat([torch.linspace(0, 3, 61), torch.logspace(0.5, 4, 30)])
    steps = radius * distances[:, None, None, None] * on_the_sphere(directions, case.norm)[:, None]
    return _worst(case, distances, case.scored(case.moved(steps)).amax(2))
