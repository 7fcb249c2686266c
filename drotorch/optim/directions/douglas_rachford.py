"""Douglas-Rachford steps between the projections and a model of the Jacobian.

The parameters are p = P(s), and s moves by −(1/γ + J)⁻¹(F(p) + (s − p)/γ). If J is exact, that is ADMM for a
problem with constraints and Newton's method for one without, and no correlation between entries slows it.
"""

import math

import torch
from torch import Tensor

from drotorch.optim.directions.exact import ExactMap, Visit
from drotorch.optim.linearisation import ROUNDINGS, Jacobian, jacobian_of, solve
from drotorch.optim.space import Space, takes_metric

# Steps are at most `trust` times those of an explicit method. It falls where the model fails, and else grows.
FIRST_TRUST, TRUST_GROWTH, TRUST_CUT = 1e3, 10.0, 30.0
FIRST_STEPS = 3.0
# The misfit is the model's error as a share of a step. It is remembered, and fades by the last factor.
GOOD_FIT, BAD_FIT, FIT_MEMORY = 0.2, 0.7, 0.7
# Where the gradient is flat on both sides of a bend, a step that overshoots leaves the residual as it was.
NO_PROGRESS = 0.98
# A pool's steps move this share of the way to their best value, which is held near that of the whole run.
BALANCE_WEIGHT, BELOW_OVERALL, ABOVE_OVERALL, LARGEST_SHIFT = 0.5, 3.0, 5.0, math.log(100)
# An entry's own step grows inside its bounds and shrinks on them, as in an interior-point method.
LEANING_RATE, LARGEST_LEANING = math.log(2), math.log(50)
LEANING_SPACING, LEANING_SHARE = 20, 0.05
MODEL_ENTRIES = ("jacobian", "inverse", "roots", "wanted", "leaning", "origin", "last", "vector", "shown")


class DouglasRachford(ExactMap):
    """State: the `jacobian` with its `misfit` and its `age` in visits; the `wanted` steps with each entry's
    `leaning`; the `steps` that `trust` allows, with their `roots` and the `inverse`; the `vector` with its
    parameters, `shown`; the `last` sound visit; and the `origin`, where the first model was made.
    """

    # Long steps magnify the errors of inexact projections.
    visits, tightness = 6, 0.03

    def adopt(self, jacobian: Jacobian, most_trust: float) -> None:
        """Take on a new model, at the start of a step."""
        space, state, point = self.space, self.state, self.space.point
        if "jacobian" in state:
            normal = (self.start() - point) / state["steps"]
        else:
            steps = state["steps"] * state["factor"]
            ahead = point - steps * space.grad
            normal = (ahead - space.project(ahead, space.metric(steps))) / steps
            free = _free_entries(space)
            state.update(wanted=FIRST_STEPS * jacobian.scale.square(), leaning=torch.zeros_like(point))
            state.update(origin=point, free=free, leans=bool((space.each(takes_metric).bool() & ~free).any()))
            state.update(trust=FIRST_TRUST, factor=1.0)
        state.update(jacobian=jacobian._asdict(), misfit=0.0, age=0, most_trust=most_trust)
        self._set_trust(state["trust"])
        state.update(vector=point + state["steps"] * normal, shown=point)

    @property
    def fits(self) -> bool:
        return self.state["misfit"] < GOOD_FIT

    @property
    def relaxation(self) -> float:
        return 2 / (1 + self.state["misfit"]) if self.fits else 1.0

    def _set_trust(self, trust: float) -> None:
        state, jacobian = self.state, jacobian_of(self.state["jacobian"], self.space.point)
        state["trust"] = min(trust, state["most_trust"])
        longest = state["trust"] * jacobian.scale.square()
        self._set_steps(torch.where(state["free"], longest, state["wanted"].minimum(longest)))
        state.update(inverse=jacobian.inverse(state["steps"]), roots=state["steps"].sqrt())
        state.pop("last", None)

    def start(self) -> Tensor:
        if torch.equal(self.state["shown"], self.space.point):
            return self.state["vector"]
        self.state.pop("last", None)  # The user has changed the parameters.
        return self.space.point

    def parameters(self, vector: Tensor) -> Tensor:
        return self.space.project(vector, self.metric, uneven=True)

    def finish(self, vector: Tensor) -> Tensor:
        shown = self.space.join(self.space.split(self.parameters(vector)))
        self.state.update(vector=vector, shown=shown)
        return shown

    def visit(self, vector: Tensor, point: Tensor, grad: Tensor) -> Visit:
        state, steps = self.state, self.state["steps"]
        if (normals := state["jacobian"]["normals"]).numel():
            grad = torch.addmv(wide := grad.to(normals), normals, wide @ normals, alpha=-1).to(grad)
        last_vector, last_point, last_grad, last_size = state.get("last", (vector, point, grad, math.inf))
        residual, moved = torch.addcdiv(grad, vector - point, steps), point - last_point
        rows = torch.stack([residual, torch.addcdiv(grad - last_grad, moved, steps)])
        move, predicted = solve(state["inverse"], rows).to(point)
        # An exact model would predict the parameters' last move from the change in the gradient.
        scaled = torch.stack([move, predicted - moved, vector - last_vector, point]).div_(state["roots"])
        size, wrong, distance, length = torch.linalg.vector_norm(scaled, dim=1).tolist()
        misfit = wrong / (distance + 100 * self.space.rounding * length or 1.0)
        if not math.isfinite(size) or (misfit > BAD_FIT and size > NO_PROGRESS * last_size):
            return Visit(vector, move, math.inf, residual, False)
        if "last" in state:
            state["misfit"] = max(misfit, FIT_MEMORY * state["misfit"])
        state.update(last=[vector, point, grad, size], age=state["age"] + 1)
        return Visit(vector - move, scaled[0].clone(), size, residual, True)

    def retreat(self, sound: Tensor) -> Tensor:
        state = self.state
        vector, point = state["last"][:2] if "last" in state else (sound, self.parameters(sound))
        normal = (vector - point) / state["steps"]
        used = float((state["steps"] / state["jacobian"]["scale"].square()).max())
        # Only an older model can be out of date. A new one has been followed too far.
        state["misfit"] = 1.0 if state["age"] > 1 else 0.0
        state["age"] *= state["age"] > 1
        self._set_trust(used / TRUST_CUT)
        return point + state["steps"] * normal

    def wants_balance(self, visits: int, total: int) -> bool:
        held_back = self.fits and self.state["trust"] < FIRST_TRUST
        return held_back or (self.state["leans"] and visits >= max(LEANING_SPACING, LEANING_SHARE * total))

    def rebalance(self, vector: Tensor, earlier: Tensor, point: Tensor, grad: Tensor) -> Tensor:
        """The best γ makes the way of the parameters as long as that of their normal vector, (s − p)/γ."""
        state, steps, roots = self.state, self.state["steps"], self.state["roots"]
        point, earlier_point = self.parameters(vector), self.parameters(earlier)
        normal = (vector - point) / steps
        along, across = (point - earlier_point) / roots, (normal - (earlier - earlier_point) / steps) * roots
        # Moves at the level of rounding say nothing about the steps.
        noise = vector.abs().div_(roots).mul_(ROUNDINGS * self.space.rounding)
        along, across = along.abs_().maximum(noise), across.abs_().maximum(noise)
        whole_ways = (point - state["origin"]) / roots, point / roots, normal * roots, grad * roots
        ways = [way.square() for way in (along, across, *whole_ways)]
        lean = ((along - across) / (along + across)).nan_to_num_(0.0)
        leaning = torch.addcmul(state["leaning"], lean, self.space.each(takes_metric), value=LEANING_RATE)
        shifts = leaning.clamp_(-LARGEST_LEANING, LARGEST_LEANING) - state["leaning"]
        for mask, _ in self.space.pools:
            bound = mask & ~state["free"]
            logs = [
                math.log(total + 1e-300) / 2 for total in self.space.total(*(way * bound for way in ways))
            ]
            # A start far away, or at the solution, misleads about the whole way, so zero counts as one too.
            lowest, highest = min(logs[2:4]) - max(logs[4:]), max(logs[2:4]) - logs[4]
            shift = min(max(logs[0] - logs[1], lowest - BELOW_OVERALL), highest + ABOVE_OVERALL)
            shifts += bound * (BALANCE_WEIGHT * min(max(shift, -LARGEST_SHIFT), LARGEST_SHIFT))
        shortest = self.space.rounding * state["jacobian"]["scale"].square()
        state.update(wanted=(steps * shifts.exp_()).maximum(shortest), leaning=leaning)
        self._set_trust(state["trust"] * (TRUST_GROWTH if self.fits else 1.0))
        return point + state["steps"] * normal


def _free_entries(space: Space) -> Tensor:
    """Those that no set or penalty restricts."""
    ones = torch.ones_like(space.point)
    return space.bounds(ones).isinf() & space.bounds(-ones).isinf()
