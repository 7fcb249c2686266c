"""The cone that ties a model's coefficients to λ, the bound on its steepness."""

import math

import torch
from torch import Tensor

from drotorch.projections.elementary import project_norm_cone


def length(vector: Tensor, norm: float) -> float:
    """A norm whose squares neither overflow nor vanish."""
    found = float(torch.linalg.vector_norm(vector, norm))
    if 1e-140 < found < 1e140 or not 0 < (largest := float(vector.abs().max())) < math.inf:
        return found
    return largest * float(torch.linalg.vector_norm(vector / largest, norm))


class NormCone:
    """‖mobility·w‖ ≤ λ. A point of the cone is one vector, which ends in `height_scale`·λ.

    `multiplicity`·mobility² bounds the Gram matrix of the map from coefficients to points.
    """

    multiplicity = 1.0
    height_scale = 1.0

    def __init__(self, mobility: Tensor, norm: float) -> None:
        self.mobility, self.norm = mobility, norm

    def steepness(self, coefficients: Tensor) -> float:
        return length(coefficients * self.mobility, self.norm)

    def lifted(self, coefficients: Tensor, bound: Tensor) -> Tensor:
        return torch.cat([coefficients * self.mobility, bound])

    def pulled_back(self, dual: Tensor) -> Tensor:
        """The adjoint of `lifted` in the coefficients."""
        return dual[:-1] * self.mobility

    def nearest(self, point: Tensor) -> Tensor:
        return torch.cat(project_norm_cone(point[None, :-1], point[None, -1:], self.norm), 1)[0]

    def coefficients_at(self, point: Tensor, others: Tensor) -> Tensor:
        """The coefficients that a point stands for. Those of immovable features come from `others`."""
        return torch.where(self.mobility > 0, point[:-1] / self.mobility, others)


class PairCone(NormCone):
    """‖mobility·(wⱼ − wₖ)‖ ≤ λ for all pairs of classes, of which at least one is a possible label."""

    def __init__(self, mobility: Tensor, norm: float, labelled: Tensor) -> None:
        super().__init__(mobility, norm)
        pairs = torch.triu_indices(len(labelled), len(labelled), 1, device=mobility.device)
        self.first, self.second = pairs[:, labelled[pairs].any(0)]
        self.classes = len(labelled)
        self.multiplicity, self.height_scale = self.classes, math.sqrt(self.classes / 2)

    def differences(self, rows: Tensor) -> Tensor:
        return rows[self.first] - rows[self.second]

    def outflows(self, flows: Tensor) -> Tensor:
        """The adjoint of `differences`."""
        total = flows.new_zeros(self.classes, *flows.shape[1:]).index_add_(0, self.first, flows)
        return total.index_add_(0, self.second, flows, alpha=-1)

    def pair_rows(self, point: Tensor) -> Tensor:
        return point[:-1].view(len(self.first), -1)

    def pair_steepness(self, coefficients: Tensor) -> Tensor:
        slopes = self.differences(coefficients * self.mobility)
        largest = float(slopes.abs().max()) or 1.0
        return largest * torch.linalg.vector_norm(slopes / largest, self.norm, 1)

    def steepness(self, coefficients: Tensor) -> float:
        return float(self.pair_steepness(coefficients).max())

    def lifted(self, coefficients: Tensor, bound: Tensor) -> Tensor:
        return torch.cat(
            [self.differences(coefficients * self.mobility).flatten(), self.height_scale * bound]
        )

    def pulled_back(self, dual: Tensor) -> Tensor:
        return self.outflows(self.pair_rows(dual)) * self.mobility

    def nearest(self, point: Tensor) -> Tensor:
        rows, height, slope = self.pair_rows(point), point[None, -1:], 1 / self.height_scale
        if self.norm == math.inf:
            rows, height = project_norm_cone(point[None, :-1], height, math.inf, slope)
        elif self.norm == 2:
            lengths = rows.norm(dim=1)
            shortened, height = project_norm_cone(lengths[None], height, math.inf, slope)
            rows = rows * torch.where(lengths > 0, shortened[0] / lengths, 0.0)[:, None]
        else:
            rows, height = self._nearest_in_norm_1(rows, float(height) * slope)
        return torch.cat([rows.flatten(), height.flatten()])

    def _nearest_in_norm_1(self, rows: Tensor, start: float) -> tuple[Tensor, Tensor]:
        """The rows' thresholds add up to the rise of λ. They are convex in λ, so Newton's method is exact."""
        sums = rows.abs().sort(1, descending=True).values.cumsum(1)
        counts, bound = torch.arange(1, rows.shape[1] + 1).to(rows), max(start, 0.0)
        while True:
            amounts, places = ((sums - bound) / counts).max(1)
            excess = float(amounts.relu_().sum()) - self.height_scale**2 * (bound - start)
            step = excess / (self.height_scale**2 + float(((amounts > 0) / counts[places]).sum()))
            if not step > 1e-14 * bound:
                return rows.sign() * (rows.abs() - amounts[:, None]).relu_(), rows.new_tensor(
                    bound * self.height_scale
                )
            bound += step

    def coefficients_at(self, point: Tensor, others: Tensor) -> Tensor:
        return torch.where(
            self.mobility > 0, self.outflows(self.pair_rows(point)) / (self.classes * self.mobility), others
        )
