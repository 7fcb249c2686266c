"""A dense model of a finite sum's Jacobian, and the point at which the model is solved.

It has three sources. Probes on a few batches show the coupling and the strong correlations. The covariance
of the batches' gradients costs nothing, follows any change of units, and has seen the rare rows that the
probes miss. Secants between refreshes are exact, and correct both.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from drotorch.optim.space import Space, takes_metric

# A sample of n rows leaves an error of about entries / n, which the damping covers.
DAMPING_RANGE = (1e-3, 1.0)
# Until there are more batches than entries, the covariance misses directions that its diagonal must cover.
FIRST_SHRINKAGE, LEAST_SHRINKAGE = 0.1, 1e-7
# The newest secant rescales the whole model, as in L-BFGS, but by no less than this.
LEAST_RESCALING = 0.25
# Powell's damping: one secant lowers the curvature along it to no less than this share.
LEAST_CURVATURE = 0.2
MOST_SPLITTING_STEPS = 200
SPLITTING_TOLERANCE = 0.03


@dataclass
class Model:
    """In units of `scale`. `jacobian` is monotone, and `metric` is its size, by which moves are measured."""

    scale: Tensor
    signs: Tensor
    jacobian: Tensor
    metric: Tensor
    coupling: Tensor
    """The part of the metric that stands for the coupling between the sides."""
    curved: Tensor
    """For each entry, the share of its side's metric that is the side's own curvature, and not coupling."""

    def square(self, move: Tensor) -> float:
        scaled = move / self.scale
        return float(scaled @ self.metric @ scaled)

    def curvature(self, move: Tensor) -> float:
        scaled = move / self.scale
        return float(scaled @ self.jacobian @ scaled)

    def coupled(self, move: Tensor) -> float:
        """The part of a move's square that stands for the coupling, and so shows in no slope."""
        scaled = move / self.scale
        return max(float(scaled @ self.coupling @ scaled), 0.0)

    def learn(self, moves: Tensor, changes: Tensor) -> None:
        """Agree with the gradient's `changes` over these `moves`, which are rows with the newest last."""
        moves, changes = moves / self.scale, changes * self.scale
        lengths = ((moves @ self.metric) * moves).sum(1, keepdim=True).sqrt()
        moves, changes = moves / lengths, changes / lengths
        own = (self.jacobian + self.jacobian.T) / 2
        skew = self.jacobian - own
        own *= max(1 + float(moves[-1] @ (changes[-1] - own @ moves[-1])), LEAST_RESCALING)
        for move, change in zip(moves, changes, strict=True):
            own, skew = _monotone_bfgs(own, skew, move, change, self.metric @ move)
        self.jacobian = own + skew
        if self.signs.min() < self.signs.max():
            self._interpolate(moves, changes)

    def _interpolate(self, moves: Tensor, changes: Tensor) -> None:
        """Broyden's update for several secants, as a coupling has no curvature that would forgive its error.

        A linear gradient makes the secants' products symmetric, so asymmetry is cause for doubt.
        """
        products, weighted = moves @ (changes * self.signs).T, moves @ self.metric
        doubt = (products - products.T).triu().norm(dim=1) + 1e-6
        weights = torch.linalg.solve(weighted @ moves.T + doubt.diag(), weighted)
        fitted = self.jacobian + (changes.T - self.jacobian @ moves.T) @ weights
        root = _spectral(self.metric, lambda values: values.clamp_min(1e-12 * values[-1]).sqrt())
        floor = LEAST_CURVATURE * self.curved[:, None] * (self.jacobian + self.jacobian.T) * self.curved
        whitened = torch.linalg.solve(root, torch.linalg.solve(root, fitted + fitted.T - floor).T)
        # Curvature that has fallen below the floor is reflected, which keeps the model monotone.
        self.jacobian = fitted + root @ _spectral(whitened, lambda values: values.neg().relu()) @ root

    def solution(self, space: Space, point: Tensor, grad: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        """The model's solution within the sets, and the sets' multipliers, by ADMM."""
        scale, held = self.scale, space.each(lambda block: block.projection is not None).to(point).bool()
        if not held.any():
            return point - scale * torch.linalg.solve(self.jacobian, scale * grad), dual
        penalty = self._penalty(space, held)
        error, end, dual = self._split(space, point, grad, (point, dual), penalty)
        if error and not all(map(takes_metric, space.blocks)):
            second = self._split(space, point, grad, (end, dual), self._along_normals(space, penalty, dual))
            if second[0] < error:
                return second[1:]
        return end, dual

    def _split(
        self, space: Space, point: Tensor, grad: Tensor, start: tuple[Tensor, Tensor], penalty: Tensor
    ) -> tuple[float, Tensor, Tensor]:
        """ADMM's error, which is 0 once it is within the tolerance, its point and its multipliers."""
        scale, held, (end, dual) = self.scale, penalty > 0, start
        steps = torch.where(held, scale * scale / penalty, 1.0)
        metric = space.metric(steps.to(space.point))
        inverse = torch.linalg.inv(self.jacobian + penalty.diag())
        # One penalty for a whole set would hide the gap in its stiff entries, and the drift in its soft ones.
        stiffness = torch.where(space.each(takes_metric).to(point).bool(), penalty, self.metric.diagonal())
        gap_weights = stiffness.maximum(penalty) / scale.square()
        drift_weights = torch.where(held, penalty.square() / stiffness.minimum(penalty), 0.0) / scale.square()
        rounding = (4 * space.rounding) ** 2 * float(gap_weights @ point.square())
        for _ in range(MOST_SPLITTING_STEPS):
            move = inverse @ (penalty * (end - point) / scale - scale * (grad + dual))
            free, last = point + scale * move, end
            shifted = free + steps * dual
            end = torch.where(
                held, space.project(shifted.to(space.point), metric, uneven=True).to(point), free
            )
            dual = held * (shifted - end) / steps
            error = float(gap_weights @ (end - free).square() + drift_weights @ (end - last).square())
            if not error > SPLITTING_TOLERANCE**2 * (move @ self.metric @ move) + rounding:
                return 0.0, end, dual
        return error, end, dual

    def _along_normals(self, space: Space, penalty: Tensor, dual: Tensor) -> Tensor:
        """Each set's stiffness along its normal. With few active constraints, that suits any units."""
        for block in (block for block in space.blocks if not takes_metric(block)):
            inside = space.each(lambda other, block=block: other is block).to(dual).bool()  # type: ignore[misc]
            normal = inside * dual * self.scale
            compliance = float(normal @ torch.linalg.solve(self.jacobian, normal))
            if compliance > 0:
                stiffness = dual[inside].square().sum() / compliance * self.scale.square()
            else:
                softest = (torch.linalg.inv(self.jacobian).diagonal() * self.scale.square())[inside].max()
                stiffness = self.scale.square() / softest
            penalty = torch.where(inside, stiffness, penalty)
        return penalty

    def _penalty(self, space: Space, held: Tensor) -> Tensor:
        """Between the least and the most stiffness of each held entry, once the free ones have responded."""
        compliance = torch.linalg.inv(self.jacobian)[held][:, held]
        least, most = 1 / compliance.norm(dim=1), torch.linalg.inv(compliance).norm(dim=1)
        penalty = torch.zeros_like(self.scale)
        penalty[held] = (most * least.maximum(0.1 * most)).sqrt()
        # A coupling to entries without curvature is infinitely stiff, and that would hide the error.
        penalty = penalty.minimum(self.metric.diagonal())
        parts = zip(space.blocks, penalty.split(space.sizes), self.scale.split(space.sizes), strict=True)
        for block, part, scale in parts:
            if not takes_metric(block):
                part.copy_((part / scale.square()).log().mean().exp() * scale.square())
        return penalty


def _monotone_bfgs(
    own: Tensor, skew: Tensor, move: Tensor, change: Tensor, weighted: Tensor
) -> tuple[Tensor, Tensor]:
    """The symmetric part takes its share of a secant's error by BFGS, and the skew part the rest."""
    response = own @ move
    curvature, error = float(move @ response), change - response - skew @ move
    if not curvature > 0:
        return own, skew
    turn = max(1 - curvature, 0.0) * (error - weighted * (move @ error))
    wanted = response + error - turn
    if (found := float(move @ wanted)) < LEAST_CURVATURE * curvature:
        wanted = response.lerp(wanted, (1 - LEAST_CURVATURE) * curvature / (curvature - found))
    own = own - response.outer(response) / curvature + wanted.outer(wanted) / (move @ wanted)
    return own, skew + turn.outer(weighted) - weighted.outer(turn)


def _spectral(matrix: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * function(values) @ vectors.T


def completed(hessian: Tensor, normals: Tensor, variances: Tensor) -> Tensor:
    """The same Hessian within the sets. Across them, where probes are blind, the softest entries give way."""
    if not normals.shape[1] or not variances.any():
        return hessian
    soft = normals / variances.clamp_min(variances[variances > 0].min())[:, None]
    oblique = torch.eye(len(hessian)).to(hessian) - soft @ torch.linalg.solve(normals.T @ soft, normals.T)
    return oblique.T @ hessian @ oblique


def blended(
    hessian: Tensor, rows: float, covariance: Tensor, batches: float, scale: Tensor, space: Space
) -> Model:
    """The model before any secant. `rows` are those behind the Hessian, and infinite if it is exact."""
    hessian, entries = scale[:, None] * hessian * scale, len(scale)
    signs = 1 - 2 * space.maximizes.to(scale)
    same_side = signs.outer(signs) > 0
    # Negative curvature is turned round, so that the model of a network still leads downhill.
    own = _spectral(hessian * same_side, torch.abs)
    size = _spectral(hessian, torch.abs)
    variances = covariance.diagonal() * scale * scale
    varies, weights, curved = variances > 0, torch.ones_like(scale), torch.zeros_like(scale)
    ratios = size.diagonal() / variances
    for pool, separable in space.pools:
        if not separable:  # Probes along a set spread its stiffest entry's curvature over the others.
            ratios[pool] = size.diagonal()[pool].sum() / variances[pool].sum()
    for side in (signs > 0, signs < 0):
        if (seen := side & varies & (size.diagonal() > 1e-8)).any():
            weights = torch.where(side & varies, ratios[seen].median() * variances, weights)
            curved[side] = (own.diagonal() / size.diagonal())[seen].median().clamp(max=1)
    factors = scale * torch.where(varies, weights / variances, 0.0).sqrt()
    shrinkage = FIRST_SHRINKAGE * math.exp(-2 * batches / entries) + LEAST_SHRINKAGE
    noise = factors[:, None] * covariance * factors * same_side
    noise += (weights * torch.where(varies, shrinkage, 1.0)).diag()
    share = batches / (batches + rows)
    damping = min(max(entries / rows, DAMPING_RANGE[0]), DAMPING_RANGE[1])
    added = (damping + share * curved)[:, None] * noise
    jacobian = (1 - share) * own + added + signs[:, None] * hessian * ~same_side
    metric = (size - share * own) * same_side + added
    return Model(scale, signs, jacobian, _spectral(metric, torch.abs), (size - own) * same_side, curved)
