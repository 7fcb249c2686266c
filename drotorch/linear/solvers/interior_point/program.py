"""Finishes a problem by interior-point steps, whose results go through the same certificate.

The Halpern iteration slows down at kinks, rare classes and far rows. Newton's steps cost more, but their
number hardly depends on the data.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from drotorch.linear.design.design import Design
from drotorch.linear.design.weights import Weights
from drotorch.linear.losses.base import Dual
from drotorch.linear.losses.custom import Tabulated
from drotorch.linear.losses.group_radii import GroupRadii
from drotorch.linear.losses.regression import Squared
from drotorch.linear.losses.reweighted import Reweighted
from drotorch.linear.problem import PairCone, Problem, Solution
from drotorch.linear.solvers.interior_point.cones import CONES, Embedding
from drotorch.linear.solvers.interior_point.epigraph import Epigraph
from drotorch.linear.solvers.interior_point.mehrotra import Inequalities, Program, iterate
from drotorch.linear.solvers.interior_point.terms import terms_of
from drotorch.linear.solvers.primal_dual import Image, State
from drotorch.projections import Box, BoxedSimplex

# The most variables, and the most entries of an array with a column for each sample.
WIDEST = 3000
MOST_ENTRIES = 2**25
TYPICAL_STEPS = 14
# Rounding may end the steps before a smaller relative gap is reached, and their progress would be lost.
LEAST_TOL = 1e-10
# In norm infinity most coefficients are zero, and the method works on this many columns.
WORKING_SET = 600
MOST_WORKING_SETS = 4
# The start's slacks, as a multiple of a typical loss.
MARGIN = 3.0
# As shares of those slacks: the cost of λ's first excess over the norm, and the cones' first gap.
ROOM = 0.15
CONE_GAP = 0.3


def _pairs(problem: Problem) -> np.ndarray:
    """The combinations of the model's rows whose norms λ bounds."""
    if not isinstance(cone := problem.cone, PairCone):
        return np.ones((1, 1))
    return cone.differences(torch.eye(cone.classes).to(problem.mobility)).cpu().numpy()


def _has_working_set(problem: Problem) -> bool:
    sparse_optimum = problem.dual_norm == 1 and problem.loss.radius > 0 and not problem.has_penalty
    return sparse_optimum and problem.loss.targets.ndim == 1 and len(problem.mobility) > WORKING_SET


def cost_in_steps(problem: Problem) -> float:
    """About how many Halpern steps this method costs. Costs are counted, so that a fit is reproducible."""
    design, loss, outputs = problem.design, problem.loss, _pairs(problem).shape[1]
    rows, layers, scalars = design.rows, 0, 0
    tails: Any = ()
    columns = WORKING_SET if _has_working_set(problem) else design.matrix.columns
    if isinstance(loss, Reweighted):
        tails = loss.risk.tails()
        if tails is None or design.ranks.size > 1:
            return math.inf
        layers = len(tails) + len(loss.population.names)
        scalars = layers if isinstance(loss, GroupRadii) else len(tails)
    size = scalars + outputs * columns
    plain_set = problem.constraint is None or type(problem.constraint) in (Box, BoxedSimplex)
    entries = rows * (outputs + 1) * (outputs + 1 + layers)
    if size > WIDEST or entries > MOST_ENTRIES or isinstance(loss.plain, Tabulated) or not plain_set:
        return math.inf
    # Both are roughly microseconds on one core.
    gram = min(rows * columns**2 / 3e4, design.entries**2 / rows / 1000) + 100
    newton = 500 + rows * (outputs + 1) * (outputs + 1 + len(tails)) / 20 + design.entries * outputs / 500
    newton += gram * outputs * (outputs + 1) / 2 + size**3 / 6e4 + size**2 / 100
    halpern = (500 + rows * outputs / 20) * (2 if layers else 1) * (2 if outputs > 1 else 1)
    halpern += design.entries * outputs / 500
    # A smooth mean takes fewer steps, and flips take more.
    steps = TYPICAL_STEPS * (0.8 if is_favoured(problem) else 0.5) + 0.5 * rows**0.25 * loss.plain.flips
    return steps * newton / halpern


def is_favoured(problem: Problem) -> bool:
    """Whether the problem is of a kind on which the Halpern iteration is nearly always the slower."""
    return isinstance(problem.loss, Reweighted) or problem.loss.pieces() is not None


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
    """Equal rows as one, a row of each kind, and each row's kind. A false match only slows the method."""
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


class Formulation:
    """The program's variables are the `Epigraph`'s, then the risk's, then λ unless the samples share one."""

    def __init__(self, problem: Problem, model: Tensor, objective: float) -> None:
        self.problem, design, loss, self._shape = problem, problem.design, problem.loss, model.shape
        self._pairs, self._mobility = _pairs(problem), problem.mobility.cpu().numpy()
        typical = design.weights.mean(loss.plain.values(design.outputs(model), loss.targets).abs()) or 1.0
        margin, self._samples = MARGIN * typical, self._epigraph()
        # What a unit of an output is worth.
        slope = 2 * math.sqrt(objective or 1.0) if isinstance(loss.plain, Squared) else loss.lipschitz
        point, cost = self._start(model, margin, ROOM * margin / (loss.radius * slope or 1.0))
        places = np.arange(model.numel()).reshape(-1, len(self._mobility) + 1)[:, :-1]
        curvature, gap = np.zeros(len(point)), CONE_GAP * margin
        curvature[places] = problem.ridge
        embeddings = [Embedding(self._height, places, pair, self._mobility) for pair in self._pairs]
        cone = CONES[problem.dual_norm]
        self._cones = [cone(part, point, gap / len(embeddings)) for part in embeddings if loss.radius]
        limits = self._scalar_limits(point, margin)
        self.program = Program(point, cost, curvature, [self._samples, *self._cones, *limits])
        if isinstance(constraint := problem.constraint, Box | BoxedSimplex):
            variances = design.variances.cpu().numpy()
            variances = np.where(variances > 0, variances, variances.max() or 1.0)
            units = margin / slope / np.sqrt(len(variances) * variances)
            self.program.constraints += box_constraints(constraint, model[:-1], len(point), units, margin)
        if isinstance(constraint, BoxedSimplex):
            self.program.sums = 1.0 * (np.arange(len(point)) < len(self._mobility))
            self.program.total = constraint.total

    def _start(self, model: Tensor, margin: float, room: float) -> tuple[np.ndarray, np.ndarray]:
        """The first point, with λ this much above the model's norm, and the variables' costs."""
        problem, loss, samples = self.problem, self.problem.loss, self._samples
        bound, groups = problem.coef_norm(model[..., :-1]) + room, samples.group_count
        scalars = np.repeat([bound + room * (groups > 1), 0.5], groups)[: samples.size - model.numel()]
        start = np.append(model.cpu().numpy(), scalars)
        risk = loss.risk if isinstance(loss, Reweighted) else None
        reweights = risk is not None and any(share and tail < 1 for share, tail in risk.tails() or ())
        samples.start(start, margin, risk if reweights else None)
        point = np.concatenate([start, samples.risk.scalars if samples.risk else [], [bound]])
        cost = np.zeros(len(point))
        self._height = model.numel() if len(scalars) and groups == 1 else len(point) - 1
        cost[self._height] += 0.0 if isinstance(loss, GroupRadii) else loss.norm_cost
        cost[: len(self._mobility)] = problem.linear_term.cpu().numpy()
        return point, cost

    def _scalar_limits(self, point: np.ndarray, margin: float) -> list[Inequalities]:
        """A group's λ is at least the common one, σ lies between 0 and 1, and a divergence has a price."""
        samples, limits = self._samples, list[Any]()
        groups, first = samples.group_count, samples.model_size
        own = np.eye(samples.size - first, len(point), first)
        if groups > 1:
            limits.append((own[:groups] - np.eye(1, len(point), self._height), 0.0, CONE_GAP * margin))
        if len(own) > groups:
            limits += [(own[groups:], 0.0, margin / 10), (-own[groups:], -1.0, margin / 10)]
        if samples.risk is not None and len(samples.risk.cost) > len(samples.risk.duals[0]):
            price = samples.size + 1
            limits.append((np.eye(1, len(point), price), 0.0, point[price] * samples.risk.cost[1]))
        return [Inequalities(rows, least, rows @ point - least, gap) for rows, least, gap in limits]

    def _epigraph(self) -> Epigraph:
        loss, labels = self.problem.loss, [self.problem.loss.targets]
        if isinstance(loss, Reweighted) and loss.population.groups is not None:
            labels.append(loss.population.groups)
        design, rows, self._kinds = _merged(self.problem.design, labels)
        groups = labels[1].cpu().numpy()[rows] if len(labels) > 1 else None
        self._factors = loss.factors.cpu().numpy()[groups] if isinstance(loss, GroupRadii) else None
        sharing = np.zeros(design.matrix.rows, int) if groups is None or self._factors is None else groups
        samples = Epigraph(design, terms_of(loss.plain, rows, self._factors), self._pairs.shape[1], sharing)
        if samples.outputs > 1 and not (self._mobility.all() or self.problem.ridge):
            # Samples that stop short leave the dual infeasible, and here its repair is slow and may fail.
            samples.overshoot_power = 1.0
        if isinstance(loss, Reweighted):
            samples.risk_groups, samples.adjustments = groups, loss.adjustments.cpu().numpy()[rows]
        return samples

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
        duals = np.zeros((len(self._pairs), len(self._mobility) + 1))
        if self._cones:
            duals = -np.array([cone.dual_vector(cone.duals) for cone in self._cones])
        height = duals[:, 0].sum() / self.problem.cone.height_scale
        return np.append(duals[:, 1:] * (self._mobility > 0), height)

    def image(self, gap: float) -> Image:
        problem, dual = self.problem, self._dual()
        point, cone = (dual.slopes.new_tensor(part) for part in (self.program.point, self._cone_dual()))
        model, bound = point[: self._shape.numel()].view(self._shape), point[self._height, None]
        model = model - model.mean(0) if model.ndim == 2 else model
        gradient, coefficients = problem.design.gradient(dual.slopes), model[..., :-1]
        others = gradient[..., :-1] + problem.cone.pulled_back(cone) + problem.linear_term
        penalty = -others * problem.has_penalty
        price = (problem.loss.budget(dual) - problem.loss.norm_cost) / (problem.loss.price_factor or 1.0)
        state = State(model, bound, dual.slopes, point.new_tensor([price]), gradient, cone, penalty)
        return Image(state, dual, gap, problem.cone.lifted(coefficients, bound), coefficients)


def _iterates(problem: Problem, model: Tensor, solution: Solution, tol: float, limit: int) -> Iterator[Image]:
    formulation = Formulation(problem, model, solution.objective)
    for gap in islice(iterate(formulation.program), limit - solution.steps):
        solution.steps += 1
        if gap <= solution.allowed_gap(max(tol, LEAST_TOL)) or solution.steps == limit:
            yield formulation.image(gap)


def images(problem: Problem, start: Image, solution: Solution, tol: float, limit: int) -> Iterator[Image]:
    """The iterates whose own gap is within `tol`, and the one at which the solution's steps reach `limit`.

    A working set has the columns of greatest gradient.
    """
    if not _has_working_set(problem):
        yield from _iterates(problem, solution.model, solution, tol, limit)
        return
    design, gradient = problem.design, start.state.gradient
    for attempt in range(1, MOST_WORKING_SETS + 1):
        kept = (gradient[:-1].abs() / problem.mobility).nan_to_num().topk(WORKING_SET).indices
        narrow = Design(design.matrix.with_columns(kept.cpu().numpy()), design.weights, design.intercept)
        places = torch.cat([kept, kept.new_tensor([-1])])
        part = replace(problem, design=narrow, mobility=problem.mobility[kept])
        for image in _iterates(part, solution.model[places], solution, tol, limit):
            model, gradient = torch.zeros_like(solution.model), design.gradient(image.dual.slopes)
            model[places], height = image.state.model, image.state.cone[-1:]
            slope = (-gradient[:-1] / problem.mobility).nan_to_num(0, 0, 0)
            may_repeat = attempt < MOST_WORKING_SETS and solution.steps < limit
            if may_repeat and slope.index_fill(0, kept, 0).abs().max() > -height * (1 + tol):
                break  # A column outside the set would lower the objective.
            cone = torch.cat([slope.clamp(height, -height), height])
            state = image.state._replace(model=model, gradient=gradient, cone=cone, penalty=0 * slope)
            lifted = problem.cone.lifted(model[:-1], state.bound)
            yield Image(state, image.dual, image.residual, lifted, model[:-1])
        else:
            return
