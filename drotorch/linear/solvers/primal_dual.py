"""The primal-dual map T that the Halpern core anchors. It is firmly nonexpansive in its own metric."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from drotorch.linear.design.weights import inner
from drotorch.linear.losses.base import Dual
from drotorch.linear.problem import Problem

GREATEST_REBALANCING = 10.0
WEIGHT_RANGE = 1e8
REBALANCING_POWER = 0.7
NEGLIGIBLE_CHANGE = 0.01


class State(NamedTuple):
    """The model and λ, then a dual for each block. `gradient` is that of mean(slopes·outputs)."""

    model: Tensor
    bound: Tensor
    slopes: Tensor
    price: Tensor
    gradient: Tensor
    cone: Tensor
    penalty: Tensor


class BlockWeights(NamedTuple):
    """Each block's dual step size. The primal metric is Σ weight·KᵀK over the blocks."""

    loss: float
    price: float
    cone: float
    penalty: float


@dataclass(frozen=True)
class Image:
    """T(state), the length of the step, and the points that the cone and the penalty were given or gave."""

    state: State
    dual: Dual
    residual: float
    cone_point: Tensor
    penalty_point: Tensor


def first_state(problem: Problem) -> tuple[State, BlockWeights]:
    """The best constant model, and weights that follow the units of the features and the targets."""
    design, loss, mobility = problem.design, problem.loss, problem.mobility
    constant, spread, slope = loss.start()
    model = mobility.new_zeros(*loss.targets.shape[:-1], len(mobility) + 1)
    zeros, bound = model[..., :-1].clone(), model.new_zeros(1)
    model[..., -1:] = constant * design.intercept
    slopes, cone_dual = torch.zeros_like(loss.targets), problem.cone.lifted(zeros, bound)
    state = State(model, bound, slopes, bound, 0 * model, cone_dual, zeros)
    scale = _typical(design.variances)
    if problem.constraint is not None:
        model = problem.with_coefficients(model, zeros)
        state = state._replace(model=model, bound=state.bound + problem.coef_norm(model[:-1]))
        if loss.drift:
            spread = design.weights.norm(design.outputs(model)) or spread
    weight = slope / spread
    movable_scale = _typical(torch.where(mobility > 0, design.variances / mobility**2, 0.0))
    budget = (loss.norm_cost or loss.radius * slope) or movable_scale * slope
    cone = 3 * min(budget, movable_scale * slope) * movable_scale / spread
    price = cone / (loss.price_factor**2 or 1.0)
    least_penalty = 0.0 if isinstance(problem.penalty_metric, Tensor) else problem.ridge
    penalty = max(0.1 * weight * scale**2, least_penalty)
    return state, BlockWeights(weight, price, cone / problem.cone.multiplicity, penalty)


def _typical(variances: Tensor) -> float:
    positive = variances[variances > 0]
    return float(positive.median().sqrt()) if len(positive) else 1.0


class PrimalDualMap:
    """A dual step on each block, then a primal step in the Gram metric."""

    def __init__(self, problem: Problem, weights: BlockWeights) -> None:
        self.problem, self._first_weights = problem, weights
        self._use(weights)

    def resume(self, earlier: BlockWeights) -> None:
        """Take an earlier run's weights, but near enough to ours that an unused block is not frozen."""
        pairs = zip(earlier, self.weights, strict=True)
        self._use(BlockWeights(*(min(max(old, new / 30), new * 30) for old, new in pairs)))

    def _use(self, weights: BlockWeights) -> None:
        problem, self.weights = self.problem, weights
        self.penalty_weight = weights.penalty * problem.penalty_metric
        if isinstance(self.penalty_weight, Tensor):
            self.penalty_weight = self.penalty_weight.clamp_min(0.1 * problem.ridge)
        cone = problem.cone
        diagonal = weights.cone * cone.multiplicity * problem.mobility**2
        diagonal += self.penalty_weight * problem.has_penalty
        self.solve = problem.design.inverse_metric(weights.loss, diagonal)
        self._bound_metric = weights.cone * cone.height_scale**2
        self._bound_metric += weights.price * problem.loss.price_factor**2
        self._penalty_roots = (self.penalty_weight / weights.penalty) ** 0.5

    def __call__(self, state: State, tol: float) -> Image:
        """`tol` is the accuracy, in the map's metric, that a constraint's projection needs."""
        problem, weights = self.problem, self.weights
        design, loss = problem.design, problem.loss

        outputs = design.outputs(state.model).add_(state.slopes, alpha=1 / weights.loss)
        level = 0.0
        if loss.price_factor:
            level = loss.price_factor * float(state.bound) + float(state.price) / weights.price
        dual, price = loss.prox(outputs, weights.loss, level, weights.price)
        gradient = design.gradient(dual.slopes)

        (inside, cone), (penalty_point, penalty) = self.cone_step(state), self.penalty_step(state, tol)

        mean_price = state.price.new_full((1,), price)
        new = State(state.model, state.bound, dual.slopes, mean_price, gradient, cone, penalty)
        (in_model, in_bound), (old, old_bound) = self._gradients(new), self._gradients(state)
        change, bound_change = in_model - old, in_bound - old_bound
        step, bound_step = self.solve(in_model + change), (in_bound + bound_change) / self._bound_metric
        squared = inner(step, in_model - change) + bound_step * (in_bound - bound_change)
        distances = self._dual_distances(new, state)
        squared += sum(length**2 / weight for length, weight in zip(distances, weights, strict=True))
        new = new._replace(model=state.model - step, bound=state.bound - bound_step)
        return Image(new, dual, math.sqrt(abs(squared)), inside, penalty_point)

    def cone_step(self, state: State) -> tuple[Tensor, Tensor]:
        """The projection onto the cone, and the cone's new dual."""
        cone, weight = self.problem.cone, self.weights.cone
        target = cone.lifted(state.model[..., :-1], state.bound).add_(state.cone, alpha=1 / weight)
        inside = cone.nearest(target)
        return inside, (target - inside).mul_(weight)

    def penalty_step(self, state: State, tol: float) -> tuple[Tensor, Tensor]:
        """The point that the constraint is given, and the penalty's new dual."""
        problem = self.problem
        if not problem.has_penalty:
            return state.penalty, state.penalty
        target = state.model[..., :-1] + state.penalty / self.penalty_weight
        nearest = point = target / (1 + problem.ridge / self.penalty_weight)
        if problem.constraint is not None:
            nearest = problem.constraint(point, tol / math.sqrt(self.weights.penalty))
        return point, (target - nearest).mul_(self.penalty_weight)

    def _gradients(self, state: State) -> tuple[Tensor, float]:
        """The Lagrangian's gradient in the model and in λ."""
        problem, in_model = self.problem, state.gradient.clone()
        in_model[..., :-1].add_(problem.cone.pulled_back(state.cone))
        if problem.has_penalty:
            in_model[..., :-1].add_(state.penalty).add_(problem.linear_term)
        budget = problem.loss.norm_cost + problem.loss.price_factor * float(state.price)
        return in_model, budget + problem.cone.height_scale * float(state.cone[-1])

    def _dual_distances(self, a: State, b: State) -> list[float]:
        problem = self.problem
        price = penalty = 0.0
        if problem.loss.price_factor:
            price = abs(float(a.price - b.price))
        if problem.has_penalty:
            penalty = float(((a.penalty - b.penalty) / self._penalty_roots).norm())
        slopes = problem.design.weights.norm(a.slopes - b.slopes)
        return [slopes, price, float(torch.dist(a.cone, b.cone)), penalty]

    def rebalance(self, state: State, anchor: State) -> None:
        """Move each weight towards its block's dual distance over its primal distance from the anchor."""
        problem = self.problem
        change, rise = state.model - anchor.model, state.bound - anchor.bound
        primal_distances = (
            problem.design.weights.norm(problem.design.outputs(change)),
            problem.loss.price_factor * abs(float(rise)),
            float(problem.cone.lifted(change[..., :-1], rise).norm()),
            float((change[..., :-1] * self._penalty_roots).norm()) * problem.has_penalty,
        )
        dual_distances = self._dual_distances(state, anchor)
        blocks = list(zip(self.weights, primal_distances, dual_distances, self._first_weights, strict=True))
        # A block that hardly moved, against the whole, says nothing about its own weight.
        squared = sum(weight * primal**2 + dual**2 / weight for weight, primal, dual, _ in blocks)
        negligible = NEGLIGIBLE_CHANGE * math.sqrt(squared)
        if not 0 < negligible < math.inf:
            return
        weights = []
        for weight, primal, dual, first in blocks:
            root = math.sqrt(weight)
            factor = ((dual / root + negligible) / (primal * root + negligible)) ** REBALANCING_POWER
            factor = min(max(factor, 1 / GREATEST_REBALANCING), GREATEST_REBALANCING)
            weights.append(min(max(weight * factor, first / WEIGHT_RANGE), first * WEIGHT_RANGE))
        self._use(BlockWeights(*weights))
