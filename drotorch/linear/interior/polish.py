"""A linear problem as a program for the interior-point method, and that method's iterates as images."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from drotorch.linear.interior.blocks import Block, Lorentz, Rows, Samples
from drotorch.linear.interior.method import Program, iterate
from drotorch.linear.interior.reduction import Reduction, dual_of, leads, leverages, shares_of
from drotorch.linear.primal_dual import Image, PrimalDualMap, State
from drotorch.linear.problem import Problem
from drotorch.linear.solution import Solution
from drotorch.linear.weights import Weights
from drotorch.projections import Box, BoxedSimplex

WIDEST = 600
# The start's slacks, as a share of a typical loss.
MARGIN = 0.02
# The samples kept at first are this many times √(samples × columns).
KEPT = 2.0
MOST_ROUNDS = 4
# The share of the allowed gap that the method's own may take.
ACCURACY = 0.5
MOST_KEPT_ENTRIES = 2**24


def images(
    primal_dual: PrimalDualMap, image: Image, solution: Solution, tol: float, effort: float
) -> Iterator[Image]:
    """Images that may be worth a proof, from ever larger reductions around the best model."""
    problem, pieces = primal_dual.problem, primal_dual.problem.loss.pieces()
    assert pieces is not None
    design, columns = problem.design, problem.design.matrix.columns + 1
    share = min(effort * KEPT * math.sqrt(columns / design.rows) + 200 / design.rows, 1.0)
    scales, even = (
        leverages(design, primal_dual.solve),
        Weights(torch.ones_like(design.weights.values), design.ranks),
    )
    kept = torch.zeros_like(scales, dtype=torch.bool)

    def position(model: Tensor) -> tuple[float, Tensor]:
        outputs = design.outputs(model)
        price = problem.loss.flip_price(outputs, problem.steepness(model[:-1]))
        return price, leads(pieces, shares, outputs, price).div_(scales).neg_()

    for turn in range(MOST_ROUNDS):
        shares = shares_of(pieces, image.dual)
        price, nearness = position(model := solution.model)
        kept |= nearness >= even.upper_quantile(nearness, share)
        if turn:
            # The last model may have strayed where no sample was kept to stop it.
            nearness = position(image.state.model)[1]
            kept |= nearness > even.upper_quantile(nearness, share, 0.0)
        if design.ranks.greatest(float(kept.sum())) * columns > MOST_KEPT_ENTRIES:
            return
        polish = Polish(problem, Reduction(design, pieces, kept, shares), model, price, image.state.cone)
        before, goal = image, ACCURACY * solution.allowed_gap(tol)
        for gap in iterate(polish.program):
            if gap <= goal:
                yield (image := polish.image(gap))
                if solution.objective - solution.lower_bound > 10 * gap:
                    break
        if image is before:
            return


def suits(problem: Problem) -> bool:
    plain_set = problem.constraint is None or type(problem.constraint) in (Box, BoxedSimplex)
    return problem.loss.pieces() is not None and plain_set and problem.design.matrix.columns <= WIDEST


def bound_rows(
    constraint: Box | BoxedSimplex, coefficients: Tensor, size: int, units: np.ndarray, path: float
) -> list[Block]:
    """The finite bounds on the first of `size` variables. `units` are the coefficients' typical changes."""
    lower, upper = (
        bound.expand(len(coefficients)).cpu().numpy() for bound in constraint.bounds_like(coefficients[None])
    )
    limits, identity = np.concatenate([lower, -upper]), np.eye(len(lower), size)
    if not (finite := np.isfinite(limits)).any():
        return []
    matrix, values = np.vstack([identity, -identity])[finite], coefficients.cpu().numpy()
    slacks = np.maximum(np.concatenate([values, -values]) - limits, np.tile(units, 2))[finite]
    return [Rows(matrix, limits[finite], slacks, path, path / len(slacks) / slacks)]


class Polish:
    """The variables are the coefficients, the intercept, λ, and for the dual norm 1 each slope's size."""

    def __init__(
        self, problem: Problem, reduction: Reduction, model: Tensor, price: float, cone: Tensor
    ) -> None:
        design, loss = problem.design, problem.loss
        self.problem, self.reduction, columns = problem, reduction, design.matrix.columns
        self._mobility = problem.mobility.cpu().numpy()
        size = columns + 2 + columns * (problem.dual_norm == 1 and loss.radius > 0)
        typical = design.weights.mean(loss.values(design.outputs(model), loss.targets).abs())
        margin = MARGIN * (typical or 1.0)
        variances = design.variances.cpu().numpy()
        units = (
            margin
            / loss.lipschitz
            / np.sqrt(columns * np.where(variances > 0, variances, variances.max() or 1.0))
        )
        point, cost, curvature = np.zeros((3, size))
        point[: columns + 1] = model.cpu().numpy()
        point[columns + 1] = price / (loss.price_factor or 1.0)
        cost[:columns], cost[columns + 1] = problem.linear_term.cpu().numpy(), loss.norm_cost
        curvature[:columns] = problem.ridge
        blocks = [self._cone(point, units, margin, cone.cpu().numpy())] if loss.radius > 0 else []
        self._cone_block = blocks[0] if blocks else None
        lift = np.eye(columns + 2, size)
        lift[columns, columns], lift[-1, columns + 1] = design.intercept, loss.price_factor
        self._samples = Samples(reduction.design, reduction.pieces, lift, point, margin, reduction.shares)
        self.program = Program(point, cost, curvature, [self._samples, *blocks])
        if isinstance(constraint := problem.constraint, Box | BoxedSimplex):
            self.program.blocks += bound_rows(constraint, model[:-1], size, units, margin)
        if isinstance(constraint, BoxedSimplex):
            self.program.sums, self.program.total = 1.0 * (np.arange(size) < columns), constraint.total

    def _cone(self, point: np.ndarray, units: np.ndarray, margin: float, dual: np.ndarray) -> Block:
        """Sets λ and the sizes in `point`, strictly inside the cone."""
        columns, norm, mobility = len(units), self.problem.dual_norm, self._mobility
        slopes, rows = np.abs(point[:columns] * mobility), np.eye(len(point))
        moved, height = rows[:columns] * mobility[:, None], rows[columns + 1]
        steepness = float(np.linalg.norm(slopes, norm))
        pull = self.problem.loss.norm_cost
        room = min(0.3 * margin / pull, max(0.5 * steepness, float(np.median(units * mobility))) or 1.0)
        point[columns + 1], path = (
            max(steepness + room, point[columns + 1]),
            min(0.6 * margin, 60 * room * pull),
        )
        if norm == 2:
            return Lorentz(np.vstack([height, moved]), point, path, -np.roll(dual, 1))
        signed, budget = np.concatenate([dual[:-1], -dual[:-1]]), -dual[-1]
        if norm == math.inf:
            matrix, prices = np.vstack([height - moved, height + moved]), signed.clip(min=0)
        else:
            sizes = rows[columns + 2 :]
            point[columns + 2 :] = slopes + room / (columns + 1)
            matrix = np.vstack([sizes - moved, sizes + moved, height - sizes.sum(0)])
            prices = np.append((budget + signed) / 2, budget).clip(min=0)
        return Rows(matrix, np.zeros(len(matrix)), matrix @ point, path, prices)

    def image(self, gap: float) -> Image:
        problem, columns, pieces, shares = (
            self.problem,
            len(self._mobility),
            self.problem.loss.pieces(),
            self._samples.prices,
        )
        assert pieces is not None
        dual = dual_of(pieces, self.reduction.expanded(shares / shares.sum(0)))
        point, cone = dual.slopes.new_tensor(self.program.point), np.zeros(columns + 1)
        if isinstance(block := self._cone_block, Lorentz | Rows):
            force = -block.prices @ block.matrix
            np.divide(force[:columns], self._mobility, out=cone[:-1], where=self._mobility > 0)
            cone[-1] = force[columns + 1]
        model, bound, cone_dual = (
            point[: columns + 1],
            point[columns + 1 : columns + 2],
            point.new_tensor(cone),
        )
        gradient = problem.design.gradient(dual.slopes)
        penalty = (
            -(gradient[:-1] + problem.cone.pulled_back(cone_dual) + problem.linear_term) * problem.has_penalty
        )
        price = point.new_tensor([problem.design.weights.mean(dual.prices)])
        state = State(model, bound, dual.slopes, price, gradient, cone_dual, penalty)
        return Image(state, dual, gap, problem.cone.lifted(model[:-1], bound), model[:-1])
