"""Extragradient and forward-backward, with a step size for each entry and a line search on all."""

import math
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from drotorch.optim.directions.exact import ExactMap, Visit
from drotorch.optim.linearisation import fewest_columns
from drotorch.optim.plan import Plan
from drotorch.optim.scaling import Probes, curvatures, equilibrate, scale_by_diagonal
from drotorch.optim.space import Space
from drotorch.projections.proximal import Proximal

# Ratios are step size × curvature along the step. Extragradient is sound below 1.
TARGET_RATIO = 0.7
MAX_RATIO = 0.95
STEADY_RATIO = 0.3
GROWTH, FIRST_GROWTH = 1.2, 4.0
LARGEST_FACTOR = 1e8
REFLECTION = 1.9
MAX_BACKTRACKS = 40
# At a restart the balance between the sides moves this share of the way to the ratio of their movements.
BALANCE_WEIGHT = 0.5
# The step of an adversary that is not linear is at least this many times the size of its set.
ADVERSARY_REACH = 1.0


class BacktrackedMap(ExactMap):
    """Extragradient or forward-backward, with steps that are shortened until they are sound.

    State: each entry's `scale`; the `balance` between the sides; the `steps` that follow, and their `factor`.
    """

    def __init__(self, space: Space, state: dict[str, Any], plan: Plan) -> None:
        super().__init__(space, state)
        self.plan = plan

    @property
    def _is_two_sided(self) -> bool:
        return len({block.group["maximize"] for block in self.space.blocks}) > 1

    def adopt_steps(self, steps: Tensor) -> None:
        self.state.update(scale=steps.sqrt(), balance=0.0, factor=1.0)
        self._set_steps(steps)

    def find_scales(self, seed: int, rounds: int, count: int) -> None:
        space, state = self.space, self.state
        scale = state["scale"] if "scale" in state else space.each(lambda block: block.weight**-0.5)
        with suppress(FloatingPointError):  # A probe may leave the closure's domain.
            state.update(BacktrackedMap(space, dict(state), self.plan).probed(scale, seed, rounds, count))
        if "steps" not in state:
            # No curvature shows, so the first step is as long as the point, or as an adversary's set.
            sets = (block.rows.typical_length for block in space.blocks if block.rows)
            length = max(space.norm(space.point / scale), max(sets, default=1.0)) or 1.0
            self.adopt_steps(scale * scale * (length / (space.norm(scale * space.grad) or 1.0)))

    def probed(self, scale: Tensor, seed: int, rounds: int, count: int) -> dict[str, Any]:
        """The state, with the scales that probes show if they show any."""
        space, state = self.space, self.state
        probes = Probes(space, space.point, space.grad, scale, seed)
        no_model = self.plan.linearised and fewest_columns(space) is None
        if "scale" not in state and self._is_two_sided and no_model:
            scale_by_diagonal(probes)
        if equilibrate(probes, rounds, count):
            if "scale" in state:  # The sides keep the balance that their movements have shown.
                state["balance"] -= self._tilt(probes.scale / scale)
            state.update(scale=probes.scale, balance=state.get("balance", 0.0), factor=0.5)
            self._balance(probes, -probes.scale * probes.grad, None)
        return state

    def _tilt(self, factors: Tensor) -> float:
        logs, up = factors.log(), self.space.maximizes
        down_sum, down, up_sum, ups = self.space.total(logs * ~up, ~up, logs * up, up)
        return down_sum / down - up_sum / ups if down and ups else 0.0

    def rebalance(self, vector: Tensor, earlier: Tensor, point: Tensor, grad: Tensor) -> Tensor:
        up = self.space.maximizes
        if self._is_two_sided:
            moved = (vector - earlier) / self.state["scale"]
            down_square, up_square = self.space.total(moved.square() * ~up, moved.square() * up)
            aim = self.state["balance"] + 2 * ((down_square > up_square) - (down_square < up_square))
            aim = math.log(down_square / up_square) / 2 if down_square and up_square else aim
            with suppress(FloatingPointError):
                self._balance(Probes(self.space, point, grad, self.state["scale"], 0), -moved, aim)
        return vector

    def _balance(self, probes: Probes, direction: Tensor, aim: float | None) -> None:
        """It follows the sides' movements, as in PDLP, but not past where their own curvature limits it."""
        state = self.state
        own, coupling = curvatures(probes, direction)
        if not (coupling or max(own)):
            own = [1.0, 1.0]
        balance = state["balance"]
        if not state.get("oriented"):
            # Each side has about as far to go as the other's gradient is long.
            squares, up = (probes.scale * probes.grad).square(), self.space.maximizes
            down_square, up_square = self.space.total(squares * ~up, squares * up)
            state["oriented"] = bool(down_square and up_square)
            balance = math.log(up_square / down_square) / 2 if state["oriented"] else balance
        elif aim is not None:
            balance += BALANCE_WEIGHT * (aim - balance)
        if coupling:
            lowest, highest = (math.log(curvature / coupling + 1e-30) for curvature in reversed(own))
            balance = state["balance"] = min(max(balance, lowest), -highest, self._ceiling(probes, coupling))
        limits = [own[0] + coupling * math.exp(-balance), own[1] + coupling * math.exp(balance)]
        limits = [limit or max(limits) for limit in limits]
        self._set_steps(
            state["scale"].square() / self.space.each(lambda block: limits[block.group["maximize"]])
        )

    def _ceiling(self, probes: Probes, coupling: float) -> float:
        """An adversary that may face several maxima must keep up, or the model fits its perturbations."""
        for block, grad, scale in zip(
            self.space.blocks, *map(self.space.split, (probes.grad, probes.scale)), strict=True
        ):
            if block.rows and not block.rows.linear and (norm := block.norm(grad)):
                longest = norm * float(scale[0]) ** 2 / (ADVERSARY_REACH * block.rows.typical_length)
                return math.log(longest / coupling)
        return math.inf

    def retreat(self, sound: Tensor) -> Tensor:
        self.state["factor"] *= 0.1
        return sound

    def admissible(self, vector: Tensor) -> Tensor:
        return self.space.make_feasible(vector, self.metric)

    def _descend(self, point: Tensor, grad: Tensor, length: float = 1.0) -> Tensor:
        factor, metric = length * self.state["factor"], self.metric
        return self.space.project(torch.addcmul(point, metric.steps, grad, value=-factor), metric, factor)

    def visit(self, vector: Tensor, point: Tensor, grad: Tensor) -> Visit:
        space, state, steps = self.space, self.state, self.state["steps"]
        roots, first_factor = steps.sqrt(), state["factor"]
        for attempt in range(MAX_BACKTRACKS):
            trial = self._descend(point, grad)
            try:
                trial_grad = space.evaluate(trial)
            except FloatingPointError:
                if attempt == MAX_BACKTRACKS // 4:
                    space.evaluate(point)  # If this fails too, the length of the step is not to blame.
                if attempt == MAX_BACKTRACKS - 1:
                    raise
                state["factor"] *= 0.1
                continue
            image = self._descend(point, trial_grad)
            rows = torch.stack([point - trial, trial - image, (trial_grad - grad) * steps, point]).div_(roots)
            products = space.gram(rows).tolist()
            ratio = self._ratio(products)
            if ratio is None or ratio <= MAX_RATIO:
                break
            state["factor"] *= max(TARGET_RATIO / ratio, 0.01)
        factor, size = state["factor"], math.sqrt(products[0][0])
        residual = self._residual(point, trial, grad)
        if self.plan.direction == "extragradient":
            image = image if ratio is None else self._reflected(point, trial, trial_grad, image, products)
        else:
            image = self._descend(trial, trial_grad) if self.plan.accelerated else trial
        # Extrapolation would lead to the maxima and saddle points of a loss that is not convex.
        regular = (
            ratio is not None and factor == first_factor and products[0][2] <= 0.01 * products[0][0] / factor
        )
        if ratio is not None and (ratio < STEADY_RATIO or not state.get("pairs")):
            growth = min(FIRST_GROWTH if ratio < 0.05 else GROWTH, TARGET_RATIO / (ratio or 1e-9))
            state["factor"] = min(factor * growth, LARGEST_FACTOR)
        return Visit(image, (image - point).div_(roots * factor), size / factor, residual, regular)

    def _ratio(self, products: list[list[float]]) -> float | None:
        """None where the step is too small to measure."""
        if not math.isfinite(products[0][0] + products[1][1]):
            raise FloatingPointError("a projection returned NaN or infinity, so the step was not taken")
        if products[0][0] <= (8 * self.space.rounding) ** 2 * products[3][3]:
            return None
        lengths = math.sqrt(products[0][0] * products[1][1])
        return self.state["factor"] * max(products[1][2], 0.0) / lengths if lengths else 0.0

    def _residual(self, point: Tensor, trial: Tensor, grad: Tensor) -> Tensor:
        """A step too short to change the point must not pass for convergence."""
        steps = self.state["steps"] * self.state["factor"]
        hidden = (point.abs() * self.space.rounding).div_(steps).minimum(grad.abs())
        return (point - trial).div_(steps).abs_().maximum(hidden)

    def _reflected(
        self, point: Tensor, trial: Tensor, trial_grad: Tensor, image: Tensor, products: list[list[float]]
    ) -> Tensor:
        """Lengthen the second half-step towards a reflection of the resolvent, and stay feasible.

        For a monotone operator, it is no farther from any solution if `progress` is not negative.
        """
        along = products[0][0] + products[0][1]
        whole = along + products[0][1] + products[1][1]
        penalised = any(isinstance(block.projection, Proximal) for block in self.space.blocks)
        if whole <= 0 or penalised or (length := min(REFLECTION * along / whole, 4.0)) <= 1:
            return image
        longer = self._descend(point, trial_grad, length)
        terms = (point - longer).square_().div_(self.state["steps"])
        progress = self.space.total(
            terms.addcmul_(trial_grad, longer - trial, value=2 * length * self.state["factor"])
        )
        return longer if progress[0] >= 0 else image
