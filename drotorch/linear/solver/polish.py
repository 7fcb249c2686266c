"""Finishes a problem by interior-point steps, whose results go through the same certificate.

The Halpern iteration slows down at kinks, rare classes and far rows. Newton's steps cost more, but their
number hardly depends on the data.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from drotorch.linear.design import Design
from drotorch.linear.losses.base import Dual
from drotorch.linear.losses.custom import Tabulated
from drotorch.linear.losses.group_radii import GroupRadii
from drotorch.linear.losses.regression import Squared
from drotorch.linear.losses.reweighted import Reweighted
from drotorch.linear.problem import PairCone, Problem
from drotorch.linear.solution import Solution
from drotorch.linear.solver.epigraph import Epigraph
from drotorch.linear.solver.interior_point import Inequalities, Lorentz, Program, iterate
from drotorch.linear.solver.primal_dual import Image, State
from drotorch.linear.solver.terms import terms_of
from drotorch.linear.weights import Weights
from drotorch.projections import Box, BoxedSimplex

# The most variables, and the most entries of an array with a column for each sample.
WIDEST = 3000
MOST_ENTRIES = 2**25
TYPICAL_STEPS = 14
# In norm infinity most coefficients are zero, and the polish works on this many columns.
WORKING_SET = 600
# The start's slacks, as a multiple of a typical loss.
MARGIN = 3.0


def _pairs(problem: Problem) -> np.ndarray:
    """The combinations of the model's rows whose norms λ bounds."""
    if not isinstance(cone := problem.cone, PairCone):
        return np.ones((1, 1))
    return cone.differences(torch.eye(cone.classes).to(problem.mobility)).cpu().numpy()


def _has_working_set(problem: Problem) -> bool:
    sparse_optimum = problem.dual_norm == 1 and problem.loss.radius > 0 and not problem.has_penalty
    return sparse_optimum and problem.loss.targets.ndim == 1 and len(problem.mobility) > WORKING_SET


def cost_in_steps(problem: Problem) -> float:
    """About how many Halpern steps a polish costs. Costs are counted, so that a fit is reproducible."""
    design, loss, (pairs, outputs) = problem.design, problem.loss, _pairs(problem).shape
    rows, layers, scalars = design.rows, 0, 0
    columns = WORKING_SET if _has_working_set(problem) else design.matrix.columns
    if isinstance(loss, Reweighted):
        tails = loss.risk.tails()
        if tails is None or design.ranks.size > 1:
            return math.inf
        layers = len(tails) + len(loss.population.names)
        scalars = layers if isinstance(loss, GroupRadii) else len(tails)
    size = scalars + outputs * columns + pairs * columns * (problem.dual_norm == 1 and loss.radius > 0)
    plain_set = problem.constraint is None or type(problem.constraint) in (Box, BoxedSimplex)
    entries = rows * (outputs + 1) * (outputs + 1 + layers)
    if size > WIDEST or entries > MOST_ENTRIES or isinstance(loss.plain, Tabulated) or not plain_set:
        return math.inf
    # Both are roughly microseconds on one core.
    gram = min(rows * columns**2 / 2e4, design.entries**2 / rows / 300) + 100
    newton = 700 + entries / 20 + design.entries * outputs / 250 + gram * outputs * (outputs + 1) / 2
    newton += size**3 / 6e4 + size**2 / 100
    halpern = (700 + rows * outputs / 20) * (2 if layers else 1) + design.entries * outputs / 500
    # A smooth mean takes fewer steps, and flips take more and dearer ones.
    steps = TYPICAL_STEPS * (1.25 if layers or loss.plain.pieces() else 0.5) + 32 * loss.plain.flips
    return steps * newton / halpern


def box_constraints(
    constraint: Box | BoxedSimplex, coefficients: Tensor, size: int, units: np.ndarray, path: float
) -> list[Inequalities]:
    """The finite bounds on the first of `size` variables. `units` are the coefficients' typical changes."""
    bounds = constraint.bounds_like(coefficients[None])
    lower, upper = (bound.expand(len(coefficients)).cpu().numpy() for bound in bounds)
    limits, identity = np.concatenate([lower, -upper]), np.eye(len(lower), size)
    if not (finite := np.isfinite(limits)).any():
        return []
    matrix, values = np.vstack([identity, -identity])[finite], coefficients.cpu().numpy()
    slacks = np.maximum(np.concatenate([values, -values]) - limits, np.tile(units, 2))[finite]
    return [Inequalities(matrix, limits[finite], slacks, path)]


def _merged(design: Design, labels: list[Tensor]) -> tuple[Design, Any, Any]:
    """Equal rows as one, a row of each kind, and each row's kind. A false match only slows the polish."""
    random = np.random.default_rng(0)
    scales = torch.where(design.sizes > 0, 1 / design.sizes, 0.0)
    keys = design.matrix.times(scales * scales.new_tensor(random.random(len(scales)))).cpu().numpy()
    for row in np.vstack([part.cpu().numpy() for part in labels]):
        keys = keys + row * random.random() / (np.abs(row).max() or 1.0)
    _, rows, kinds = np.unique(keys, return_index=True, return_inverse=True)
    if len(rows) > 0.85 * len(keys) or design.ranks.size > 1:
        return design, slice(None), slice(None)
    masses = design.weights.values.new_tensor(np.bincount(kinds, design.weights.values.cpu().numpy()))
    return Design(design.matrix.selected(rows), Weights(masses), design.intercept), rows, kinds


class Polish:
    """The variables are the `Epigraph`'s, then λ, and in the dual norm 1 the coefficients' sizes."""

    def __init__(self, problem: Problem, model: Tensor, objective: float) -> None:
        self.problem, design, loss, self._shape = problem, problem.design, problem.loss, model.shape
        self._pairs, self._mobility = _pairs(problem), problem.mobility.cpu().numpy()
        columns, outputs = design.matrix.columns, design.outputs(model)
        typical = design.weights.mean(loss.plain.values(outputs, loss.targets).abs()) or 1.0
        margin, variances = MARGIN * typical, design.variances.cpu().numpy()
        variances = np.where(variances > 0, variances, variances.max() or 1.0)
        # What a unit of an output is worth.
        slope = 2 * math.sqrt(objective or 1.0) if isinstance(loss.plain, Squared) else loss.lipschitz
        units = margin / slope / np.sqrt(columns * variances)
        norm = problem.coef_norm(model[..., :-1])
        room = 0.3 * margin / (loss.radius * slope or 1.0)
        self._samples = samples = self._epigraph()
        groups = samples.groups.max() + 1
        scalars = np.repeat([norm + room * (1 + (groups > 1)), 0.5], groups)[: samples.size - model.numel()]
        start = np.append(model.cpu().numpy(), scalars)
        reweights = isinstance(loss, Reweighted) and any(
            share and tail < 1 for share, tail in loss.risk.tails() or ()
        )
        samples.start(start, margin, loss.risk if isinstance(loss, Reweighted) and reweights else None)
        of_risk = (samples.risk.scalars, samples.risk.cost) if samples.risk else ([], [])
        sizes = len(self._pairs) * columns * (problem.dual_norm == 1 and loss.radius > 0)
        point = np.concatenate([start, of_risk[0], [norm + room], np.zeros(sizes)])
        cost, curvature, unit = np.zeros(len(point)), np.zeros(len(point)), np.eye(len(point))
        self._height = model.numel() if len(scalars) and groups == 1 else len(point) - sizes - 1
        cost[self._height] += 0.0 if isinstance(loss, GroupRadii) else loss.norm_cost
        cost[:columns] = problem.linear_term.cpu().numpy()
        places = np.arange(model.numel()).reshape(-1, columns + 1)[:, :-1]
        curvature[places] = problem.ridge
        gap = 0.2 * margin
        self._cones = self._norm_cones(point, unit, places, room, gap) if loss.radius > 0 else []
        self.program = Program(point, cost, curvature, [samples, *self._cones])
        own = unit[model.numel() : samples.size]
        limits: list[Any] = [(own[:groups] - unit[self._height], 0.0, gap)] if groups > 1 else []
        if len(own) > groups:
            limits += [(own[groups:], 0.0, margin / 10), (-own[groups:], -1.0, margin / 10)]
        if samples.risk is not None and len(of_risk[1]) > len(samples.risk.duals[0]):
            limits.append((unit[None, len(start) + 1], 0.0, of_risk[0][1] * of_risk[1][1]))
        self.program.constraints += [
            Inequalities(rows, least, rows @ point - least, first) for rows, least, first in limits
        ]
        if isinstance(constraint := problem.constraint, Box | BoxedSimplex):
            self.program.constraints += box_constraints(constraint, model[:-1], len(point), units, margin)
        if isinstance(constraint, BoxedSimplex):
            self.program.sums, self.program.total = 1.0 * (np.arange(len(point)) < columns), constraint.total

    def _epigraph(self) -> Epigraph:
        loss, labels = self.problem.loss, [self.problem.loss.targets]
        if isinstance(loss, Reweighted) and loss.population.groups is not None:
            labels.append(loss.population.groups)
        design, rows, self._kinds = _merged(self.problem.design, labels)
        groups = labels[1].cpu().numpy()[rows] if len(labels) > 1 else None
        self._factors = loss.factors.cpu().numpy()[groups] if isinstance(loss, GroupRadii) else None
        sharing = np.zeros(design.matrix.rows, int) if groups is None or self._factors is None else groups
        samples = Epigraph(design, terms_of(loss.plain, rows, self._factors), self._pairs.shape[1], sharing)
        if isinstance(loss, Reweighted):
            samples.risk_groups, samples.adjustments = groups, loss.adjustments.cpu().numpy()[rows]
        return samples

    def _norm_cones(
        self, point: np.ndarray, unit: np.ndarray, places: np.ndarray, room: float, gap: float
    ) -> list[Any]:
        """Sets the absolute values in `point`, strictly inside the cones."""
        norm, height, (pairs, _) = self.problem.dual_norm, unit[self._height], self._pairs.shape
        moved = np.tensordot(self._pairs, unit[places] * self._mobility[:, None], 1)
        if norm == 2:
            return [Lorentz(np.vstack([height, rows]), point, gap / pairs) for rows in moved]
        moved = moved.reshape(-1, len(point))
        matrix = np.vstack([height - moved, height + moved])
        if norm == 1:
            sizes = unit[-len(moved) :]
            point[-len(moved) :] = np.abs(moved @ point) + room / (places.shape[1] + 1)
            totals = sizes.reshape(pairs, -1, len(point)).sum(1)
            matrix = np.vstack([sizes - moved, sizes + moved, height - totals])
        return [Inequalities(matrix, 0.0, matrix @ point, gap)]

    def _dual(self) -> Dual:
        loss, samples = self.problem.loss, self._samples
        gradient, last = np.sum([term.unit_gradient() for term in samples.terms], 0), samples.terms[-1]
        slopes, prices = gradient[: samples.outputs], np.zeros(())
        if loss.plain.flips:
            cost = (
                loss.norm_cost * self._factors if self._factors is not None and len(samples.terms) == 1 else 0
            )
            prices = last.duals / last.duals.sum(0) * (last.slopes[:, -1] - cost) / loss.price_factor
            prices = (prices if samples.outputs > 1 else prices.sum(0))[..., self._kinds]
        elif isinstance(loss.plain, Squared) and loss.radius:
            prices = last.rate[self._kinds] if self._factors is not None else np.array(last.rate[0])
        like = loss.targets
        dual = Dual(like.new_tensor(slopes[:, self._kinds]).reshape(like.shape), like.new_tensor(prices))
        if not isinstance(loss, Reweighted):
            return dual
        density = samples.by_sample(samples.risk.density) if samples.risk else np.ones(slopes.shape[1])
        return loss.adopt(like.new_tensor(density[self._kinds]), dual)

    def _cone_dual(self) -> np.ndarray:
        """As `problem.cone` lays it out."""
        flows, count = np.zeros((len(self._pairs), len(self._mobility))), len(self._pairs)
        if self.problem.dual_norm == 2 and self._cones:
            flows = np.array([-cone.duals[1:] for cone in self._cones])
        elif self._cones:
            flows = np.subtract(*self._cones[0].duals[: 2 * flows.size].reshape(2, count, -1))
        height = -sum((cone.matrix.T @ cone.duals)[self._height] for cone in self._cones)
        return np.append(flows * (self._mobility > 0), height / self.problem.cone.height_scale)

    def image(self, gap: float) -> Image:
        problem, dual = self.problem, self._dual()
        point, cone = (dual.slopes.new_tensor(part) for part in (self.program.point, self._cone_dual()))
        model, bound = point[: self._shape.numel()].view(self._shape), point[self._height, None]
        model = model - model.mean(0) if model.ndim == 2 else model
        gradient, coefficients = problem.design.gradient(dual.slopes), model[..., :-1]
        penalty = (
            -(gradient[..., :-1] + problem.cone.pulled_back(cone) + problem.linear_term) * problem.has_penalty
        )
        price = (problem.loss.budget(dual) - problem.loss.norm_cost) / (problem.loss.price_factor or 1.0)
        state = State(model, bound, dual.slopes, point.new_tensor([price]), gradient, cone, penalty)
        return Image(state, dual, gap, problem.cone.lifted(coefficients, bound), coefficients)


def images(problem: Problem, start: Image, solution: Solution, tol: float) -> Iterator[Image]:
    """The iterates whose own gap is within `tol`. A working set has the columns of greatest gradient."""
    part, model, design = problem, solution.model, problem.design
    if narrowed := _has_working_set(problem):
        kept = (start.state.gradient[:-1].abs() / problem.mobility).nan_to_num().topk(WORKING_SET).indices
        matrix = design.matrix.with_columns(kept.cpu().numpy())
        part = replace(
            problem, design=Design(matrix, design.weights, design.intercept), mobility=problem.mobility[kept]
        )
        places = torch.cat([kept, kept.new_tensor([-1])])
        model = model[places]
    polish = Polish(part, model, solution.objective)
    for gap in iterate(polish.program):
        if gap > solution.allowed_gap(tol):
            continue
        image = polish.image(gap)
        if narrowed:
            model, gradient = torch.zeros_like(solution.model), design.gradient(image.dual.slopes)
            model[places], height = image.state.model, image.state.cone[-1:]
            slope = (-gradient[:-1] / problem.mobility).nan_to_num(0, 0, 0).clamp(height, -height)
            state = image.state._replace(
                model=model, gradient=gradient, cone=torch.cat([slope, height]), penalty=0 * slope
            )
            image = Image(state, image.dual, gap, problem.cone.lifted(model[:-1], state.bound), model[:-1])
        yield image
