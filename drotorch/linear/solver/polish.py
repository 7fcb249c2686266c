"""Finishes a nearly solved problem by second-order steps, whose results go through the same certificate.

With a piecewise-linear loss, the Halpern iteration finds the model long before its dual converges, and
interior-point steps on a reduced problem converge in both. The squared loss in norm infinity has an
active-set method, as its optimum is a formula once the coefficients' signs are known.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from drotorch.linear.design import Design, Solve
from drotorch.linear.losses.base import Dual, Pieces
from drotorch.linear.losses.regression import Squared
from drotorch.linear.matrix import DenseMatrix
from drotorch.linear.problem import Problem
from drotorch.linear.solution import Solution
from drotorch.linear.solver.interior_point import Epigraph, Inequalities, Lorentz, Program, iterate
from drotorch.linear.solver.primal_dual import Image, PrimalDualMap, State
from drotorch.linear.weights import Weights
from drotorch.projections import Box, BoxedSimplex

SKETCHES = 6
FULL = 0.99
WIDEST = 600
# The start's slacks, as a share of a typical loss.
MARGIN = 0.02
# The samples kept at first are this many times √(samples × columns).
KEPT = 2.0
MOST_ROUNDS = 4
# The share of the allowed gap that the method's own may take.
ACCURACY = 0.5
MOST_KEPT_ENTRIES = 2**24
MOST_SIGN_ROUNDS = 6
# The curvature, over a column's variance, that holds its coefficient at zero.
HELD_CURVATURE = 1e14


def leverages(design: Design, solve: Solve) -> Tensor:
    """Roughly how far each output moves with the model's error. That is far for a rare feature."""
    random = torch.Generator().manual_seed(design.ranks.rank)
    noise = torch.randint(2, (SKETCHES, design.matrix.rows), generator=random).to(design.weights.values)
    return design.outputs(solve(design.gradient(2 * noise - 1))).square_().sum(0).sqrt_().add_(1e-300)


def shares_of(pieces: Pieces, dual: Dual) -> Tensor:
    """The weights of the pieces that make up `dual`, with a row for each."""
    count = len(pieces.slopes)
    system = dual.slopes.new_tensor([[1] * count, pieces.slopes, pieces.prices][:count])
    totals = dual.slopes.new_ones(()), dual.slopes * pieces.signs, dual.prices
    sums = torch.stack(torch.broadcast_tensors(*totals)[:count])
    shares = (torch.linalg.inv(system) @ sums).clamp_min_(0)
    return shares.div_(shares.sum(0))


def leads(pieces: Pieces, shares: Tensor, outputs: Tensor, price: float) -> Tensor:
    """How far each sample's mixture lies above the pieces that it does not use in full. Negative if wrong."""
    values = pieces.values(outputs * pieces.signs, price)
    return (values * shares).sum(0) - values.masked_fill_(shares > FULL, -math.inf).amax(0)


class Reduction:
    """A smaller problem: the `kept` samples, and the rest merged by piece and sign as a dual shares them out.

    By Jensen's inequality it lies below the whole problem. It contains that dual, and each of its own duals
    is one of the whole. `shares` are those of the new samples.
    """

    def __init__(self, design: Design, pieces: Pieces, kept: Tensor, shares: Tensor) -> None:
        masses, count = design.weights.values, len(shares)
        signs, shifts = (torch.zeros_like(masses).add_(part) for part in (pieces.signs, pieces.shifts))
        self._whole_pieces = pieces
        self._rows = kept.nonzero()[:, 0]
        members = torch.cat([shares * ((signs == sign) & ~kept) for sign in (-1, 1)])
        totals = members @ masses
        (kinds,) = (totals > 0).nonzero().T
        self._members = members[kinds]
        means = self._members * masses / totals[kinds, None]
        values = torch.cat([design.matrix.taken(self._rows), design.matrix.rows_times(means)])
        weights = Weights(torch.cat([masses[self._rows], totals[kinds]]), design.ranks)
        self.design = Design(DenseMatrix(values.cpu().numpy(), values.device), weights, design.intercept)
        signs = torch.cat([signs[self._rows], 2.0 * (kinds >= count) - 1])
        shifts = torch.cat([shifts[self._rows], means @ shifts])
        self.pieces = pieces._replace(signs=signs, shifts=shifts)
        self.shares = torch.cat([shares[:, self._rows], torch.eye(count).to(shares)[:, kinds % count]], 1)

    def whole_dual(self, shares: Tensor) -> Dual:
        """The dual of the whole problem that these shares of the new samples stand for."""
        pieces, kept = self._whole_pieces, len(self._rows)
        shares = (shares[:, kept:] @ self._members).index_copy_(1, self._rows, shares[:, :kept])
        slopes, prices = shares.new_tensor(pieces[:2]) @ shares
        return Dual(slopes.mul_(pieces.signs), prices if any(pieces.prices) else shares.new_zeros(()))


def interior_point_images(
    primal_dual: PrimalDualMap, image: Image, solution: Solution, tol: float, effort: float
) -> Iterator[Image]:
    """Images that may be worth a certificate, from ever larger reductions around the best model."""
    problem, pieces = primal_dual.problem, primal_dual.problem.loss.pieces()
    assert pieces is not None
    design, columns = problem.design, problem.design.matrix.columns + 1
    share = min(effort * KEPT * math.sqrt(columns / design.rows) + 200 / design.rows, 1.0)
    scales = leverages(design, primal_dual.solve)
    even = Weights(torch.ones_like(design.weights.values), design.ranks)
    kept = torch.zeros_like(scales, dtype=torch.bool)

    def position(model: Tensor) -> tuple[float, Tensor]:
        outputs = design.outputs(model)
        price = problem.loss.flip_price(outputs, problem.coef_norm(model[:-1]))
        return price, leads(pieces, shares, outputs, price).div_(scales).neg_()

    for attempt in range(MOST_ROUNDS):
        shares = shares_of(pieces, image.dual)
        price, closeness = position(model := solution.model)
        kept |= closeness >= even.upper_quantile(closeness, share)
        if attempt:
            # The last model may have strayed where no sample was kept to stop it.
            closeness = position(image.state.model)[1]
            kept |= closeness > even.upper_quantile(closeness, share, 0.0)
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


def suits_interior_point(problem: Problem) -> bool:
    plain_set = problem.constraint is None or type(problem.constraint) in (Box, BoxedSimplex)
    return problem.loss.pieces() is not None and plain_set and problem.design.matrix.columns <= WIDEST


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
    return [Inequalities(matrix, limits[finite], slacks, path, path / len(slacks) / slacks)]


class Polish:
    """The variables are w, the intercept, λ, and for the dual norm 1 the absolute values of w."""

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
        variances = np.where(variances > 0, variances, variances.max() or 1.0)
        units = margin / loss.lipschitz / np.sqrt(columns * variances)
        point, cost, curvature = np.zeros((3, size))
        point[: columns + 1] = model.cpu().numpy()
        point[columns + 1] = price / (loss.price_factor or 1.0)
        cost[:columns], cost[columns + 1] = problem.linear_term.cpu().numpy(), loss.norm_cost
        curvature[:columns] = problem.ridge
        self._cones = [self._cone(point, units, margin, cone.cpu().numpy())] if loss.radius > 0 else []
        lift = np.eye(columns + 2, size)
        lift[columns, columns], lift[-1, columns + 1] = design.intercept, loss.price_factor
        self._samples = Epigraph(reduction.design, reduction.pieces, lift, point, margin, reduction.shares)
        self.program = Program(point, cost, curvature, [self._samples, *self._cones])
        if isinstance(constraint := problem.constraint, Box | BoxedSimplex):
            self.program.constraints += box_constraints(constraint, model[:-1], size, units, margin)
        if isinstance(constraint, BoxedSimplex):
            self.program.sums, self.program.total = 1.0 * (np.arange(size) < columns), constraint.total

    def _cone(
        self, point: np.ndarray, units: np.ndarray, margin: float, dual: np.ndarray
    ) -> Lorentz | Inequalities:
        """Sets λ and the sizes in `point`, strictly inside the cone."""
        columns, norm, mobility = len(units), self.problem.dual_norm, self._mobility
        slopes, rows = np.abs(point[:columns] * mobility), np.eye(len(point))
        moved, height = rows[:columns] * mobility[:, None], rows[columns + 1]
        coef_norm = float(np.linalg.norm(slopes, norm))
        norm_cost = self.problem.loss.norm_cost
        room = min(0.3 * margin / norm_cost, max(0.5 * coef_norm, float(np.median(units * mobility))) or 1.0)
        point[columns + 1] = max(coef_norm + room, point[columns + 1])
        path = min(0.6 * margin, 60 * room * norm_cost)
        if norm == 2:
            return Lorentz(np.vstack([height, moved]), point, path, -np.roll(dual, 1))
        signed, budget = np.concatenate([dual[:-1], -dual[:-1]]), -dual[-1]
        if norm == math.inf:
            matrix, duals = np.vstack([height - moved, height + moved]), signed.clip(min=0)
        else:
            sizes = rows[columns + 2 :]
            point[columns + 2 :] = slopes + room / (columns + 1)
            matrix = np.vstack([sizes - moved, sizes + moved, height - sizes.sum(0)])
            duals = np.append((budget + signed) / 2, budget).clip(min=0)
        return Inequalities(matrix, np.zeros(len(matrix)), matrix @ point, path, duals)

    def image(self, gap: float) -> Image:
        problem, columns = self.problem, len(self._mobility)
        dual = self.reduction.whole_dual(self._samples.duals / self._samples.duals.sum(0))
        point, cone = dual.slopes.new_tensor(self.program.point), np.zeros(columns + 1)
        for part in self._cones:
            gradient = -part.duals @ part.matrix
            np.divide(gradient[:columns], self._mobility, out=cone[:-1], where=self._mobility > 0)
            cone[-1] = gradient[columns + 1]
        model, bound = point[: columns + 1], point[columns + 1 : columns + 2]
        cone_dual = point.new_tensor(cone)
        gradient = problem.design.gradient(dual.slopes)
        unbalanced = gradient[:-1] + problem.cone.pulled_back(cone_dual) + problem.linear_term
        penalty = -unbalanced * problem.has_penalty
        price = point.new_tensor([problem.design.weights.mean(dual.prices)])
        state = State(model, bound, dual.slopes, price, gradient, cone_dual, penalty)
        return Image(state, dual, gap, problem.cone.lifted(model[:-1], bound), model[:-1])


def suits_active_set(problem: Problem) -> bool:
    plain = isinstance(problem.loss, Squared) and not (problem.has_penalty or problem.design.is_wide)
    return plain and problem.norm == math.inf and problem.loss.radius > 0


def active_set_images(problem: Problem, image: Image) -> Iterator[Image]:
    """Each round drops coefficients of the wrong sign, and admits those whose gradients are too large."""
    design, loss, costs = problem.design, problem.loss, problem.loss.radius * problem.mobility
    signs, correlations = image.cone_point[:-1].sign(), design.gradient(loss.targets)
    for _ in range(MOST_SIGN_ROUNDS):
        held = (signs == 0) & (costs > 0)
        solve = design.inverse_metric(1.0, HELD_CURVATURE * design.variances * held)
        fitted, shrinkage = solve(correlations), solve(torch.cat([costs * signs, costs.new_zeros(1)]))
        if not (room := 1 - float(shrinkage[:-1] @ (costs * signs))) > 0:
            return
        error = design.weights.norm(design.outputs(fitted) - loss.targets) / math.sqrt(room)
        if not error > 0:
            return
        model = fitted - error * shrinkage
        model[:-1] *= ~held
        price = 2 * (error + loss.radius * problem.coef_norm(model[:-1]))
        slopes = (design.outputs(model) - loss.targets).mul_(price / error)
        gradient = design.gradient(slopes)
        violated, wrong = held & (gradient[:-1].abs() > price * costs), (model[:-1] * signs < 0) & (costs > 0)
        if (violated | wrong).any():
            signs = torch.where(violated, -gradient[:-1].sign(), signs * ~wrong)
            continue
        bound = model.new_tensor([problem.coef_norm(model[:-1])])
        cone_slope = torch.where(costs > 0, -gradient[:-1] / problem.mobility, 0.0)
        cone = torch.cat([cone_slope, bound * 0 - price * loss.radius])
        state = State(model, bound, slopes, bound * 0 + price, gradient, cone, image.state.penalty)
        dual = Dual(slopes, loss.no_prices() + price)
        yield Image(state, dual, 0.0, problem.cone.lifted(model[:-1], bound), image.penalty_point)
        return
