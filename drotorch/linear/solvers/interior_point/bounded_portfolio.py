"""The mean-CVaR portfolio when returns have lower bounds, in norm 1.

The loss is the greater of two pieces, with slopes A = 1 and 1 + aversion/tail in minus the return. Within a
piece, the adversary drives an asset to its bound where that gains more than the price λ. With the gains
u = max(A·w − λ·cost, 0) as variables, the problem is a linear program.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from drotorch.linear.design.weights import Weights
from drotorch.linear.problem import LEAST_SCALE, Problem, Solution
from drotorch.linear.solvers.duality.lower_bound import ROUNDING
from drotorch.linear.solvers.interior_point.epigraph import Epigraph
from drotorch.linear.solvers.interior_point.mehrotra import Inequalities, Program, iterate
from drotorch.linear.solvers.interior_point.program import box_constraints
from drotorch.linear.solvers.interior_point.terms import Maximum
from drotorch.linear.worst_case import WorstCaseDistribution
from drotorch.projections import BoxedSimplex


@dataclass(frozen=True)
class Adversary:
    """For each piece: the samples' `shares`, its returns' sums, and how far it lowers and raises them."""

    shares: Tensor
    sums: np.ndarray
    capacities: np.ndarray
    down: np.ndarray
    up: np.ndarray


class BoundedPortfolio:
    def __init__(self, problem: Problem, lowest: np.ndarray, aversion: float, tail: float) -> None:
        self.problem, self.design, self.lowest, self.tail = problem, problem.design, lowest, tail
        self.slopes, self.mobility = np.array([[1.0], [1 + aversion / tail]]), problem.mobility.cpu().numpy()
        self.means = self.design.center.cpu().numpy()

    def _tensor(self, values: np.ndarray) -> Tensor:
        return self.problem.mobility.new_tensor(values)

    def _tail_mean(self, losses: Tensor, weights: Weights) -> tuple[float, float]:
        """The CVaR and its threshold."""
        level = weights.upper_quantile(losses, self.tail, weights.least(losses))
        return level + weights.mean((losses - level).relu_()) / self.tail, level

    def worst_case_loss(self, weights: np.ndarray) -> tuple[float, float]:
        """The exact objective of a portfolio, and its threshold τ."""
        rates, rise = self.slopes * weights * self.mobility, float(self.slopes[1, 0] - 1)

        def at(price: float) -> tuple[float, float]:
            excess = (rates - price).clip(min=0)
            gains = np.divide(excess, self.mobility, np.zeros_like(rates), where=self.mobility > 0)
            extra = gains[1] - gains[0]
            model = self._tensor(np.append(extra - rise * weights, -self.lowest @ extra))
            tail_mean, level = self._tail_mean(self.design.outputs(model), self.design.weights)
            first = (self.means - self.lowest) @ gains[0] - self.means @ weights
            return float(price * self.problem.loss.radius + first + self.tail * tail_mean), level / rise

        # Nothing limits a rise, which harms a short position.
        low, high = max(-rates.min(), 0.0), np.abs(rates).max()
        search = {"bounds": (low, high), "method": "bounded", "options": {"xatol": 1e-13 * high}}
        found = minimize_scalar(lambda price: at(price)[0], **search)
        return min(at(low), at(high), at(found.x))

    def _program(self, basis: np.ndarray, start: np.ndarray) -> tuple[Program, Epigraph, Inequalities]:
        """The variables are the portfolio in this `basis`, both pieces' gains, the threshold, and λ."""
        (assets, size), weights = basis.shape, basis @ start
        rows, radius = np.eye(size + 2 * assets + 2), self.problem.loss.radius
        held, gains = basis @ rows[:size], rows[size:-2].reshape(2, assets, -1)
        level, price = rows[-2:]
        extra, rise = gains[1] - gains[0], float(self.slopes[1, 0] - 1)
        lift = np.vstack([extra - rise * held, -self.lowest @ extra - level])
        cost = (self.means - self.lowest) @ gains[0] - self.means @ held + self.tail * level + radius * price
        rates = (self.mobility[:, None] * (self.slopes[:, :, None] * held - gains)).reshape(2 * assets, -1)
        matrix = np.vstack([price - rates, price + rates, rows[size:-2]])
        point = np.concatenate([start, np.full(2 * assets, 0.01 / assets), [0, 0]])
        point[-1] = 2 * np.abs(rates @ point).max() or 1.0
        outputs = self.design.outputs(self._tensor(lift @ point))
        point[-2] = self._tail_mean(outputs, self.design.weights)[1]
        deviation = self.design.weights.norm(outputs - self.design.weights.mean(outputs))
        margin = deviation * self.tail + radius * point[-1]
        excess = Maximum(np.arange(2.0)[:, None, None] * np.ones(len(outputs)), np.zeros((2, 1)))
        samples = Epigraph(self.design, [excess], 1, np.zeros(len(outputs), int), lift)
        samples.start(point, margin)
        slacks = matrix @ point
        limits = Inequalities(matrix, np.zeros(len(matrix)), slacks, margin)
        sums = np.append(basis.sum(0), np.zeros(2 * assets + 2))
        return Program(point, cost, 0 * point, [samples, limits], sums, float(weights.sum())), samples, limits

    def _adversary(self, samples: Epigraph, limits: Inequalities) -> Adversary:
        """The program's multipliers, cut back until they are a distribution within the ball."""
        in_tail = self._tensor(samples.terms[0].unit_gradient()[0]).clamp(0, 1)
        mass = self.design.weights.mean(in_tail)
        if mass > self.tail:
            in_tail = in_tail * (self.tail / mass)
        else:
            in_tail = 1 - (1 - in_tail) * ((1 - self.tail) / (1 - mass))
        shares = torch.stack([1 - in_tail, in_tail])
        totals = self.design.gradient(shares).cpu().numpy()
        capacities = (totals[:, :-1] - totals[:, -1:] * self.lowest).clip(min=0)
        spent = limits.duals[: 4 * len(self.lowest)].reshape(2, 2, -1)
        spent = spent - spent.min(0)  # A fall and a rise cancel.
        down, up = spent * min(self.problem.loss.radius / spent.sum(), 1.0) * self.mobility
        return Adversary(shares, totals[:, :-1], capacities, np.minimum(down, capacities), up)

    def solve(self, tol: float, max_steps: int) -> Solution:
        constraint, assets = self.problem.constraint, len(self.lowest)
        assert isinstance(constraint, BoxedSimplex)
        start = constraint(self._tensor(np.full(assets, 1 / assets)))
        objective, level = self.worst_case_loss(start.cpu().numpy())
        model = torch.cat([start, start.new_tensor([level])])
        solution = Solution(model, objective, -np.inf, LEAST_SCALE * abs(objective))
        program, samples, limits = self._program(np.eye(assets), start.cpu().numpy())
        units = np.full(assets, 0.5 / assets)
        program.constraints += box_constraints(constraint, start, len(program.point), units, limits.gap())
        for solution.steps, gap in zip(range(1, max_steps + 1), iterate(program), strict=False):
            if gap <= 3 * solution.allowed_gap(tol) or solution.steps in (1, max_steps):
                weights = constraint(self._tensor(program.point[:assets]))
                objective, level = self.worst_case_loss(weights.cpu().numpy())
                if objective < solution.objective:
                    solution.model = torch.cat([weights, weights.new_tensor([level])])
                    solution.objective = objective
                found = self._adversary(samples, limits)
                returns = self._tensor((self.slopes * (found.sums - found.down + found.up)).sum(0))
                terms = self.slopes[1, 0] * float(self.design.sizes @ weights.abs()) + abs(objective)
                bound = -constraint.support(returns) - ROUNDING * terms
                solution.lower_bound = max(solution.lower_bound, bound)
                solution.check_order()
                solution.record(gap)
                if solution.is_final(tol):
                    break
        if not solution.is_final(tol) and solution.steps < max_steps:
            solution.failure = "rounding has stopped the steps. Raise tol, or make lower and upper finite."
        return solution

    def worst_case(self, weights: np.ndarray, returns: np.ndarray, tol: float) -> WorstCaseDistribution:
        """Each row splits between the pieces, and its returns fall part of the way to their bounds."""
        supremum = self.worst_case_loss(weights)[0]
        program, samples, limits = self._program(weights[:, None], np.ones(1))
        for gap in iterate(program):
            if gap <= 0.01 * tol * abs(supremum):
                break
        found = self._adversary(samples, limits)
        masses = (found.shares * self.design.weights.values).cpu().numpy()
        falls = np.divide(found.down, found.capacities, np.zeros_like(found.down), where=found.capacities > 0)
        deltas = (found.up / masses.sum(1, keepdims=True))[:, None] - falls[:, None] * (returns - self.lowest)
        pieces, sources = masses.nonzero()
        points, masses = returns[sources] + deltas[pieces, sources], masses[pieces, sources]
        losses = self._tensor(-points @ weights)
        tail_mean = self._tail_mean(losses, Weights(self._tensor(masses)))[0]
        attained = float(-masses @ points @ weights + (self.slopes[1, 0] - 1) * self.tail * tail_mean)
        costs = np.divide(1, self.mobility, np.zeros_like(self.mobility), where=self.mobility > 0)
        distance = float(masses @ np.abs(deltas[pieces, sources]) @ costs)
        gap = max(supremum - attained, 0.0)
        return WorstCaseDistribution(points, masses, None, sources, attained, gap, distance)
