"""The samples' losses and their risk, as one constraint of the interior-point method.

Each sample's own variables are eliminated. That leaves the model, the scalars that the samples of a group
share, and last the risk's few scalars.
"""

from typing import Any

import numpy as np
import torch

from drotorch.linear.design import Design
from drotorch.linear.solver.interior_point import Complementary, Constraint, PathTarget
from drotorch.reweighting import Risk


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
        self.duals = np.stack([shares, caps - shares])[:, :, None] + np.zeros(len(masses))
        self.slacks = np.stack([-excess, excess]).clip(min=0) + margin * np.minimum(
            self.duals[0] / self.duals, 1
        )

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
        self._members = 1.0 * (groups == np.arange(int(design.ranks.greatest(groups.max())) + 1)[:, None])
        self.model_size = outputs * (design.matrix.columns + 1)
        self.size = self.model_size + (terms[0].slopes.shape[1] - outputs) * len(self._members)
        self.is_linear = all(term.is_linear for term in terms)
        self._pairs = [term for term in terms if isinstance(term, Complementary)]

    def start(self, point: np.ndarray, margin: float, risk: Risk | None = None) -> None:
        inputs = self._inputs(point if self.lift is None else self.lift @ point)
        losses = sum(term.start(inputs, margin) for term in self.terms) + self.adjustments
        for term in self._pairs:
            term.weigh(self.masses, self.design.ranks)
        if risk is not None:
            masses = self.masses if self.risk_groups is None else np.bincount(self.risk_groups, self.masses)
            self._group_masses = masses
            self.risk = RiskDual(risk, masses, self._by_group(losses), margin)
            self.risk.weigh(masses, self.design.ranks)
            self._pairs.append(self.risk)
            self.is_linear &= risk.divergence(masses) is None

    def _by_group(self, values: np.ndarray) -> np.ndarray:
        groups = self.risk_groups
        return values if groups is None else np.bincount(groups, self.masses * values) / self._group_masses

    def by_sample(self, values: np.ndarray) -> np.ndarray:
        return values if self.risk_groups is None else values[self.risk_groups]

    def _tensor(self, values: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(np.ascontiguousarray(values)).to(self.design.matrix.device)

    def _inputs(self, point: np.ndarray) -> np.ndarray:
        model = self._tensor(point[: self.model_size].reshape(self.outputs, -1).squeeze())
        outputs = self.design.outputs(model).cpu().numpy().reshape(self.outputs, -1)
        if self.size == self.model_size:
            return outputs
        scalars = point[self.model_size : self.size].reshape(-1, len(self._members))
        return np.concatenate([outputs, scalars @ self._members])

    def _pulled_back(self, slopes: np.ndarray) -> np.ndarray:
        """The adjoint of `_inputs` under the masses, for each of several arrays of slopes."""
        rows = slopes[:, : self.outputs].reshape(-1, slopes.shape[-1])
        in_model = self.design.gradient(self._tensor(rows[0] if len(rows) == 1 else rows)).cpu().numpy()
        in_scalars = (slopes[:, self.outputs :] * self.masses) @ self._members.T
        if in_scalars.size and self.design.ranks.size > 1:
            in_scalars = self.design.ranks.sum_(self._tensor(in_scalars)).cpu().numpy()
        return np.concatenate([in_model.reshape(len(slopes), -1), in_scalars.reshape(len(slopes), -1)], 1)

    def add_hessian(self, point: np.ndarray, hessian: np.ndarray) -> None:
        if self.lift is None:
            return self._add_hessian(point, hessian)
        self._add_hessian(self.lift @ point, own := np.zeros((self.size, self.size)))
        hessian += self.lift.T @ own @ self.lift

    def _add_hessian(self, point: np.ndarray, hessian: np.ndarray) -> None:
        risk, size, width = self.risk, self.size, self.design.matrix.columns + 1
        inputs, density = self._inputs(point), 1.0 if risk is None else self.by_sample(risk.density)
        curvature: Any = sum(term.linearise(inputs, density) for term in self.terms)
        if risk is not None:
            self._ascent = ascent = sum(term.ascent for term in self.terms)
            resistance = self._by_group(sum(term.resistance for term in self.terms) + 0 * self.masses)
            scalars = slice(size, size + len(risk.cost))
            by_loss, across, own = risk.linearise(point[scalars], resistance)
            if self.risk_groups is None:
                curvature += (by_loss * ascent)[:, None] * ascent
                across = self._pulled_back(across[:, None] * ascent)
            else:
                members = self.risk_groups == np.arange(len(risk.masses))[:, None]
                sums = self._pulled_back(members[:, None] * ascent)
                hessian[:size, :size] += (sums.T * (by_loss / risk.masses)) @ sums
                across = across @ sums
            hessian[scalars, :size], hessian[:size, scalars], hessian[scalars, scalars] = (
                across,
                across.T,
                own,
            )
        # An intercept or a scalar is a column of ones, so its row of the Hessian is a gradient.
        places = np.r_[width - 1 : self.model_size : width, self.model_size : size]
        shared = (curvature[self.outputs :, None] * self._members[:, None]).reshape(-1, *curvature.shape[1:])
        rows = self._pulled_back(np.concatenate([curvature[: self.outputs] * self.design.intercept, shared]))
        hessian[places, :size] += rows
        rows[:, places] = 0
        hessian[:size, places] += rows.T
        for a in range(self.outputs):
            for b in range(a + 1):
                gram = self.design.matrix.gram(self._tensor(curvature[a, b] * self.masses), None)
                block = self.design.ranks.sum_(gram).cpu().numpy()
                for first, second in {(a * width, b * width), (b * width, a * width)}:
                    hessian[first : first + width - 1, second : second + width - 1] += block

    def add_gradient(self, target: PathTarget | None, gradient: np.ndarray) -> None:
        slopes: Any = sum(term.aim(target) for term in self.terms)
        if self.risk is not None:
            losses = sum(term.estimate() for term in self.terms) + self.adjustments
            change, in_scalars = self.risk.aim(target, self._by_group(losses))
            slopes += self.by_sample(change) * self._ascent
            gradient[self.size : self.size + len(in_scalars)] += in_scalars
        if self.lift is None:
            gradient[: self.size] += self._pulled_back(slopes[None])[0]
        else:
            gradient += self._pulled_back(slopes[None])[0] @ self.lift

    def direction(self, step: np.ndarray) -> tuple[float, float]:
        inputs, density, limits = self._inputs(step if self.lift is None else self.lift @ step), None, []
        if self.risk is not None:
            losses = self._by_group((self._ascent * inputs).sum(0))
            limits.append(self.risk.direction(losses, step[self.size : self.size + len(self.risk.cost)]))
            density = self.by_sample(self.risk.changes[1][0].sum(0))
        limits += [term.direction(inputs, density) for term in self.terms]
        primal, dual = (self.design.ranks.greatest(max(column)) for column in zip(*limits, strict=True))
        return primal, dual

    def gap(self, primal: float = 0.0, dual: float = 0.0) -> float:
        return sum(part.gap(primal, dual) for part in self._pairs)

    def update(self, primal: float, dual: float) -> None:
        for part in [*self.terms, self.risk] if self.risk else self.terms:
            part.update(primal, dual)
