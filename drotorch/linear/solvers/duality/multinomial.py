"""Certified lower bounds for the multinomial model.

The slope on the coefficients must be the net outflow of a flow between the classes, whose norms the budget
covers. The cone's dual is nearly such a flow, and the rest is routed along the pairs that it uses.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from drotorch.linear.losses.base import Dual
from drotorch.linear.problem import PairCone
from drotorch.linear.solvers.duality import lower_bound
from drotorch.linear.solvers.duality.lower_bound import (
    MOST_REPAIRS,
    ROUNDING,
    Certificate,
    conjugate_gradients,
)

# A pair that the cone's dual does not use conducts this share of what the best one does.
LEAK = 1e-7
MOST_ROUTING_ENTRIES = 2**23


def _pseudo_inverse(laplacian: Tensor) -> Tensor | None:
    """None where a repair has overflowed, or has left a sample no probability."""
    if not laplacian.isfinite().all():
        return None
    try:
        return torch.linalg.pinv(laplacian, rtol=1e-14, hermitian=True)
    except torch.linalg.LinAlgError:
        return None


class PairCertificate(Certificate):
    @property
    def _cone(self) -> PairCone:
        assert isinstance(self.problem.cone, PairCone)
        return self.problem.cone

    def quick(self, outputs: Tensor) -> float:
        gain = self._excess() * self.problem.coef_norm(self.image.state.model[:, :-1])
        return self._balanced_bound(self.image.dual, outputs, gain)[0]

    def unrepaired(self) -> float:
        return self._balanced_bound(self.image.dual, self.image.dual.slopes, 0.0)[0]

    def _rounds(self, tol: float) -> Iterator[tuple[float, float]]:
        problem, loss, cone, block = self.problem, self.problem.loss, self._cone, self.map.weights
        design, spent = problem.design, -cone.height_scale * float(self.image.state.cone[-1])
        dual = loss.with_budget(self.image.dual, spent)
        scale = max(loss.budget(dual), 0.0) / spent if spent > 0 else 0.0
        flows = cone.pair_rows(self.image.state.cone) * scale
        conductances = block.cone * self._conductances() * (spent > 0)
        exact = not (problem.mobility.all() or problem.ridge)
        for _ in range(MOST_REPAIRS):
            room = loss.room(dual)
            totals = room.sum(0)

            def metric(model: Tensor, room: Tensor = room, totals: Tensor = totals) -> Tensor:
                self.repairs += 1
                outputs = design.outputs(model)
                image = design.gradient(outputs.sub_((room * outputs).sum(0) / totals).mul_(room))
                slopes = conductances * cone.differences(model[:, :-1] * problem.mobility)
                image[:, :-1] += cone.outflows(slopes) * problem.mobility + problem.ridge * model[:, :-1]
                return image

            residual = design.gradient(dual.slopes)
            residual[:, :-1] += cone.outflows(flows) * problem.mobility + self.penalty_slope
            limit = lower_bound.MOST_EXACT_CG_STEPS if exact else lower_bound.MOST_CG_STEPS
            change = conjugate_gradients(metric, self.map.solve, limit, residual - residual.mean(0))
            dual = loss.tilted(dual, design.outputs(change).neg_())
            flows = flows - conductances * cone.differences(change[:, :-1] * problem.mobility)
            excess = self._needed_budget(self._slope(design.gradient(dual.slopes))) - loss.budget(dual)
            model, gain = self.image.state.model, 0.0
            if spent > 0 and not (exact or problem.has_penalty):
                gain = excess * problem.coef_norm(model[:, :-1])
            yield self._balanced_bound(dual, design.outputs(model), gain)

    def _balanced_bound(self, dual: Dual, outputs: Tensor, gain: float) -> tuple[float, float]:
        """Cancel the slope on the intercepts, and raise mean(slopes·outputs) by `gain`."""
        loss, design = self.problem.loss, self.problem.design
        weights, intercept = design.weights, design.intercept
        for _ in range(MOST_REPAIRS):
            excess = weights.means(dual.slopes) * intercept
            if not gain and float(excess.abs().max()) <= ROUNDING / 4 * weights.norm(dual.slopes):
                return self._bound(dual)
            room = loss.room(dual)
            chances = room / room.sum(0)
            overlap = weights.ranks.sum_((room * weights.values) @ chances.T).fill_diagonal_(0)
            laplacian = overlap.sum(1).diag() - overlap
            if (inverse := _pseudo_inverse(laplacian)) is None:
                break
            inverse = inverse * intercept
            amounts = -(inverse @ excess)[:, None]
            if gain:
                centred = outputs - (chances * outputs).sum(0)
                across = weights.means(room * centred)
                offsets = inverse @ across
                spread = weights.dot(room * centred, centred) - float(across @ offsets)
                gain += float(offsets @ excess) - float(weights.means(outputs) @ excess)
                amounts = amounts + (centred - offsets[:, None]) * (gain / spread if spread > 0 else 0.0)
            dual, gain = loss.tilted(dual, amounts), 0.0
        return -math.inf, math.inf

    def _conductances(self) -> Tensor:
        """How freely each entry of the flow can change, at no first-order cost but that along the flow."""
        flows, norm = self._cone.pair_rows(self.image.state.cone).abs(), self.problem.norm
        if not flows.any():
            return torch.ones_like(flows[:, :1])
        sizes = torch.linalg.vector_norm(flows / flows.max(), norm, 1, keepdim=True)
        if norm == 2 or flows.shape[1] * self._cone.classes**2 > MOST_ROUTING_ENTRIES:
            return sizes / sizes.max() + LEAK
        flows = flows / flows.max()
        if norm == 1:
            return flows + LEAK
        return (sizes - flows.square() / sizes.clamp_min(LEAK)).relu_() + 1e-3 * sizes + LEAK

    def _flows(self, slope: Tensor) -> Tensor:
        """A flow whose net outflow is minus `slope`, in transport units."""
        cone, needed = self._cone, -self._in_transport_units(slope)
        flows, conductances = cone.pair_rows(self.image.state.cone), self._conductances()
        laplacians = conductances.new_zeros(conductances.shape[1], cone.classes, cone.classes)
        laplacians[:, cone.first, cone.second] = laplacians[:, cone.second, cone.first] = -conductances.T
        laplacians += torch.diag_embed(-laplacians.sum(2)) + 1 / cone.classes
        rest = needed - cone.outflows(flows)
        if len(laplacians) == 1:
            potentials = torch.linalg.solve_ex(laplacians[0], rest).result
        else:
            potentials = torch.linalg.solve_ex(laplacians, rest.T[:, :, None]).result[:, :, 0].T
        # Any potentials are valid, as the last line routes whatever they leave.
        potentials = potentials.nan_to_num(0.0, 0.0, 0.0)
        flows = flows + conductances * cone.differences(potentials)
        # What the solve's rounding has left goes evenly over all pairs, for which the formula is exact.
        return flows + cone.differences(needed - cone.outflows(flows)) / cone.classes

    def _cost(self, flows: Tensor) -> float:
        largest = float(flows.abs().max()) or 1.0
        return largest * float(torch.linalg.vector_norm(flows / largest, self.problem.norm, 1).sum())

    def _needed_budget(self, slope: Tensor) -> float:
        return self._cost(self._flows(slope))

    def _absorbed(self, slope: Tensor, budget: float) -> float:
        cone = self._cone
        candidates = (self._flows(slope + self.penalty_slope), cone.pair_rows(self.image.state.cone))
        covered = (flows * min(budget / (self._cost(flows) or 1.0), 1.0) for flows in candidates)
        directions = (slope + cone.outflows(flows) * cone.mobility for flows in covered)
        return max(-self._penalty_conjugate(direction) for direction in directions)
