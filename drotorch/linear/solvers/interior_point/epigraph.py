"""The samples' losses and their risk, as one constraint of the interior-point method.

Each sample's own variables are eliminated. That leaves the model, the scalars that the samples of a group
share, and last the risk's few scalars.
"""

import operator
from collections.abc import Iterable
from functools import reduce
from typing import Any

import numpy as np
import torch

from drotorch.linear.design.design import Design
from drotorch.linear.solvers.interior_point.mehrotra import (
    BOUNDARY_SHARE,
    Complementary,
    Constraint,
    PathTarget,
)
from drotorch.reweighting import Risk

# Among many samples a few always reach their bounds early. So a step that they would cut to length α has
# length α to this power, and those samples alone stop, at this share of their slacks and duals.
OVERSHOOT_POWER = 0.35
OVERSHOOT_FLOOR = 0.2


def _total(parts: Iterable[Any]) -> Any:
    """Unlike `sum`, it does not copy a single part."""
    return reduce(operator.add, parts)


class RiskDual(Complementary):
    """The density of each sample or group, as a sum of layers of fixed mass between 0 and a cap.

    Its scalars are a threshold for each layer, and the price of a divergence.
    """

    def __init__(self, risk: Risk, masses: np.ndarray, losses: np.ndarray, margin: float) -> None:
        self.risk, self.masses = risk, masses
        shares, tails = np.array([layer for layer in risk.tails() or () if layer[0] > 0 and layer[1] < 1]).T
        self._base, self.cost = max(1 - shares.sum(), 0.0), shares
        order = np.argsort(-losses)
        self.scalars = losses[order][masses[order].cumsum()[:-1].searchsorted(tails)]
        excess = losses - self.scalars[:, None]
        if risk.divergence(masses) is not None:
            radius, mean = getattr(risk, "radius"), masses @ losses  # noqa: B009
            price = np.sqrt(masses @ (losses - mean) ** 2 / radius) + margin
            self.scalars, self.cost, excess = np.array([mean, price]), np.array([1, radius]), 0 * excess
        caps = shares / np.maximum(tails, masses.min() / 2)
        self.caps, self.is_linear = caps[:, None], risk.divergence(masses) is None
        self.duals = np.stack([shares, caps - shares])[:, :, None] + np.zeros(len(masses))
        room = margin * np.minimum(self.duals[0] / self.duals, 1)
        self.slacks = np.stack([-excess, excess]).clip(min=0) + room

    @property
    def density(self) -> np.ndarray:
        return self.duals[0].sum(0) + self._base

    def linearise(self, scalars: np.ndarray, resistance: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Hessian's parts: in each loss, between the scalars and each loss, and in the scalars."""
        self._divergence, self._resistance = self.risk.divergence(self.duals[0, 0]), resistance
        stiffness, self.scalars = (self.slacks / self.duals).sum(0), scalars
        if self._divergence is not None:
            stiffness += scalars[1] * self._divergence[2]
            self.curvatures = np.stack([scalars[1] * self._divergence[2] * self.duals[0], 0 * stiffness])
        self._rates = rates = 1 / stiffness
        self._damping = 1 / (1 + resistance * rates.sum(0))
        if self._divergence is None:
            across, own = rates, np.diag(rates @ self.masses)
        else:
            basis = np.stack([np.ones_like(self.masses), self._divergence[1]])
            own = ((across := basis * rates) * self.masses) @ basis.T
        own -= (across * (self.masses * resistance * self._damping)) @ across.T
        return rates.sum(0) * self._damping, -across * self._damping, own

    def _response(self, losses: np.ndarray, scalars: np.ndarray, pressure: Any = 0.0) -> np.ndarray:
        """The layers' changes, for these losses and scalars."""
        levels = (
            scalars[:, None] if self._divergence is None else scalars[0] + scalars[1] * self._divergence[1]
        )
        changes = self._rates * (losses - levels + pressure)
        return changes - self._rates * (self._resistance * self._damping * changes.sum(0))

    def aim(self, target: PathTarget | None, losses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The density's change that `target` calls for, and the gradient in the scalars there."""
        goals = self.goals(target)
        self._shift = self._response(losses, self.scalars, goals[0] - goals[1] if target else 0.0)
        spent = self.duals[0] + self._shift
        if self._divergence is not None:
            spent = np.vstack([spent, self._divergence[0] + self._divergence[1] * self._shift])
        return self._shift.sum(0), self.cost - spent @ self.masses

    def direction(self, losses: np.ndarray, scalars: np.ndarray) -> tuple[float, float]:
        change = self._shift + self._response(losses, scalars)
        return self.limits(np.stack([change, -change]))


class Epigraph(Constraint):
    """The mean or the risk of the samples' `terms`. `lift` maps a program's variables to these.

    `groups` say which samples share their scalars. `risk_groups` are those of a worst group.
    """

    risk: RiskDual | None = None
    risk_groups: np.ndarray | None = None
    adjustments: Any = 0.0
    overshoot_power = OVERSHOOT_POWER

    def __init__(
        self,
        design: Design,
        terms: list[Any],
        outputs: int,
        groups: np.ndarray,
        lift: np.ndarray | None = None,
    ) -> None:
        self.design, self.terms, self.outputs, self.groups, self.lift = design, terms, outputs, groups, lift
        self.masses = design.weights.values.cpu().numpy()
        self.group_count = int(design.ranks.greatest(groups.max())) + 1
        self.model_size = outputs * (design.matrix.columns + 1)
        self.size = self.model_size + (terms[0].slopes.shape[1] - outputs) * self.group_count
        width = design.matrix.columns + 1
        self._border = np.r_[width - 1 : self.model_size : width, self.model_size : self.size]
        self.is_linear = all(term.is_linear for term in terms)
        self._pairs = [term for term in terms if isinstance(term, Complementary)]

    def start(self, point: np.ndarray, margin: float, risk: Risk | None = None) -> None:
        self._current = self._inputs(point)
        losses = sum(term.start(self._current, margin) for term in self.terms) + self.adjustments
        for term in self._pairs:
            term.weigh(self.masses, self.design.ranks)
        if risk is not None:
            masses = self.masses if self.risk_groups is None else np.bincount(self.risk_groups, self.masses)
            self._group_masses = masses
            self.risk = RiskDual(risk, masses, self._by_group(losses), margin)
            self.risk.weigh(masses, self.design.ranks)
            self._pairs.append(self.risk)
            self.is_linear &= self.risk.is_linear

    def _by_group(self, values: np.ndarray) -> np.ndarray:
        groups = self.risk_groups
        return values if groups is None else np.bincount(groups, self.masses * values) / self._group_masses

    def by_sample(self, values: np.ndarray) -> np.ndarray:
        return values if self.risk_groups is None else values[self.risk_groups]

    def _tensor(self, values: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(np.ascontiguousarray(values)).to(self.design.matrix.device)

    def _summed(self, values: np.ndarray) -> np.ndarray:
        ranks = self.design.ranks
        return values if ranks.size == 1 else ranks.sum_(self._tensor(values)).cpu().numpy()

    def _inputs(self, point: np.ndarray) -> np.ndarray:
        point = point if self.lift is None else self.lift @ point
        model, matrix = point[: self.model_size].reshape(self.outputs, -1), self.design.matrix
        if self.outputs == 1:
            outputs = matrix.times(self._tensor(model[0, :-1]))
        else:
            outputs = matrix.times_rows(self._tensor(model[:, :-1]))
        inputs = outputs.cpu().numpy() + model[:, -1:]
        if self.size == self.model_size:
            return inputs
        scalars = point[self.model_size : self.size].reshape(-1, self.group_count)
        return np.concatenate([inputs, scalars.take(self.groups, 1)])

    def _pulled_back(
        self, slopes: np.ndarray, groups: np.ndarray | None = None, count: int = 1
    ) -> np.ndarray:
        """The adjoint of `_inputs` under the masses, as a row for each of `count` groups of samples."""
        weighted, matrix, found = slopes * self.masses, self.design.matrix, np.empty((count, self.size))
        in_model = found[:, : self.model_size].reshape(count, self.outputs, -1)
        if count > 1:
            assert groups is not None
            for output, row in enumerate(weighted[: self.outputs]):
                in_model[:, output, :-1] = matrix.group_sums(row, groups, count)
                in_model[:, output, -1] = np.bincount(groups, row, count) * self.design.intercept
        else:
            rows = weighted[: self.outputs]
            times = matrix.transposed_times if self.outputs == 1 else matrix.rows_times
            in_model[0, :, :-1] = times(self._tensor(rows[0] if self.outputs == 1 else rows)).cpu().numpy()
            in_model[0, :, -1] = rows.sum(1) if self.design.intercept else 0.0
        starts = range(self.model_size, self.size, self.group_count)
        for start, row in zip(starts, weighted[self.outputs :], strict=True):
            if count * self.group_count == 1:
                found[0, start] = row.sum()
            else:
                cells = self.groups if groups is None else groups * self.group_count + self.groups
                sums = np.bincount(cells, row, count * self.group_count)
                found[:, start : start + self.group_count] = sums.reshape(count, -1)
        return self._summed(found)

    def add_hessian(self, point: np.ndarray, hessian: np.ndarray) -> None:
        own = hessian if self.lift is None else np.zeros((self.size, self.size))
        density = 1.0 if self.risk is None else self.by_sample(self.risk.density)
        curvature = _total(term.linearise(self._current, density) for term in self.terms)
        if self.risk is not None:
            self._add_risk(self.risk, point, own, curvature)
        self._add_curvature(own, curvature)
        if self.lift is not None:
            hessian += self.lift.T @ own @ self.lift

    def _add_risk(
        self, risk: RiskDual, point: np.ndarray, hessian: np.ndarray, curvature: np.ndarray
    ) -> None:
        """A risk of single samples adds to their `curvature`, and one of groups directly to the Hessian."""
        size, scalars = self.size, slice(self.size, self.size + len(risk.cost))
        self._ascent = ascent = _total(term.ascent for term in self.terms)
        resistance = self._by_group(_total(term.resistance for term in self.terms))
        by_loss, across, hessian[scalars, scalars] = risk.linearise(point[scalars], resistance)
        if self.risk_groups is None:
            curvature += (by_loss * ascent)[:, None] * ascent
            across = np.concatenate([self._pulled_back(row * ascent) for row in across])
        else:
            sums = self._pulled_back(ascent, self.risk_groups, len(risk.masses))
            hessian[:size, :size] += (sums.T * (by_loss / risk.masses)) @ sums
            across = across @ sums
        hessian[scalars, :size], hessian[:size, scalars] = across, across.T

    def _add_curvature(self, hessian: np.ndarray, curvature: np.ndarray) -> None:
        size, width = self.size, self.design.matrix.columns + 1
        # An intercept or a scalar is a column of ones, so its row of the Hessian is a gradient.
        rows = [self._pulled_back(row) * self.design.intercept for row in curvature[: self.outputs]]
        rows += [self._pulled_back(row, self.groups, self.group_count) for row in curvature[self.outputs :]]
        border, places = np.concatenate(rows), self._border
        hessian[places, :size] += border
        border[:, places] = 0
        hessian[:size, places] += border.T
        for a in range(self.outputs):
            for b in range(a + 1):
                gram = self.design.matrix.gram(self._tensor(curvature[a, b] * self.masses), None)
                block = self.design.ranks.sum_(gram).cpu().numpy()
                for first, second in {(a * width, b * width), (b * width, a * width)}:
                    hessian[first : first + width - 1, second : second + width - 1] += block

    def add_gradient(self, target: PathTarget | None, gradient: np.ndarray) -> None:
        slopes = _total(term.aim(target) for term in self.terms)
        if self.risk is not None:
            losses = _total(term.estimate() for term in self.terms) + self.adjustments
            change, in_scalars = self.risk.aim(target, self._by_group(losses))
            slopes = slopes + self.by_sample(change) * self._ascent
            gradient[self.size : self.size + len(in_scalars)] += in_scalars
        if self.lift is None:
            gradient[: self.size] += self._pulled_back(slopes)[0]
        else:
            gradient += self._pulled_back(slopes)[0] @ self.lift

    def direction(self, step: np.ndarray) -> tuple[float, float]:
        self._change, density, limits = self._inputs(step), None, []
        if self.risk is not None:
            losses = self._by_group(np.einsum("in,in->n", self._ascent, self._change))
            limits.append(self.risk.direction(losses, step[self.size : self.size + len(self.risk.cost)]))
            density = self.by_sample(self.risk.changes[1][0].sum(0))
        limits += [term.direction(self._change, density) for term in self.terms]
        self._limits = [self.design.ranks.greatest(max(column)) for column in zip(*limits, strict=True)]
        primal, dual = (limit**self.overshoot_power if limit > 1 else limit for limit in self._limits)
        return primal, dual

    def gap(self, primal: float = 0.0, dual: float = 0.0) -> float:
        return sum(part.gap(primal, dual) for part in self._pairs)

    def advance(self, primal: float, dual: float, gap: float) -> tuple[float, float]:
        """Takes a step and returns its lengths. It is shortened if samples that stop would exceed `gap`."""
        overshoot = max(primal * self._limits[0], dual * self._limits[1])
        before = [(part, dict(vars(part))) for part in (*self.terms, *self._pairs)]
        self._update(primal, dual, OVERSHOOT_FLOOR if overshoot > 1 else 1 - BOUNDARY_SHARE)
        if overshoot > 1 and self.gap() > gap:
            for part, attributes in before:
                vars(part).update(attributes)
            primal, dual = (length * BOUNDARY_SHARE / overshoot for length in (primal, dual))
            self._update(primal, dual, 1 - BOUNDARY_SHARE)
        self._current = self._current + primal * self._change
        return primal, dual

    def _update(self, primal: float, dual: float, least: float) -> None:
        density = np.ones(())
        if self.risk is not None:
            self.risk.update(primal, dual, least, self.risk.caps)
            density = self.by_sample(self.risk.density)
        for term in self.terms:
            term.update(primal, dual, least, density)
