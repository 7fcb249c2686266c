"""PAGE's steps for a few hundred variables: a quasi-Newton move from each refresh, checked by corrections."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from drotorch.common.tensors import precise
from drotorch.optim.blocks import Point
from drotorch.optim.curvature import Model, blended, completed
from drotorch.optim.directions.maps import Direction
from drotorch.optim.iterate import FiniteSum, Iterate
from drotorch.optim.linearisation import linearise, probed_entries
from drotorch.optim.scaling import Probes, equilibrate
from drotorch.optim.space import Space, is_separable
from drotorch.optim.step_sizes.base import StepSize

# A move is walked in one step for so many batches of a pass, so its corrections cost an eighth of a refresh.
BATCHES_PER_STEP = 16
# Nothing is known of the first move's length, so its strides double from this share of it.
FIRST_STRIDE = 2.0**-10
# Corrections are noisy, so a move ends early only where the slope has risen by this much more than foreseen.
OVERSHOOT = 1.6
# A refresh is exact, and one that shows this much is not built on.
FAILURE = 10.0
# A move is at most this many times as long as the longest of the last three.
GROWTH = 4.0
SECANTS = 40
MOST_PROBED_BATCHES = 64
# Probes may cost so many passes, and so many more for each refresh.
PROBE_BUDGET = (1.3, 0.3)
# Earlier probes fade once the gradient departs from a linear one by this share.
NONLINEARITY = 0.05
# A side has no curvature of its own if that is below this share of the coupling.
FLAT = 0.01
# A direction in which the sets leave less than this share of a probe is not measured.
UNMOVED = 0.03


class QuasiNewton(StepSize):
    """Each refresh solves a `Model`. The next steps walk there, while corrections track the slope.

    State: `step_size`, and in the first block `quasi_newton`, which holds the model's sources and the `walk`.
    """

    paces_refreshes = True

    def search(self, iterate: Iterate, direction: Direction) -> tuple[Point, float]:
        assert iterate.finite_sum is not None
        iterate.check()
        first = iterate.blocks[0].state
        space, kept = Space(iterate), first.get("quasi_newton", {}) if iterate.continues else {}
        cycle = _Cycle(iterate, iterate.finite_sum, space, dict(kept))
        image = cycle.step()
        first["quasi_newton"] = cycle.state
        steps = cycle.state.get("scale", torch.ones_like(space.point)).square().to(space.point)
        metric = space.metric(steps)
        for block, step in zip(iterate.blocks, metric.typical, strict=True):
            block.state["step_size"] = step
        image = space.make_feasible(image.to(space.point), metric, iterate.tolerance(min(metric.typical)))
        cycle.state["expected"] = image
        return space.split(image), iterate.residual(iterate.descend(iterate.grad))


class _Cycle:
    """One step's work on the state, in float64. It replaces entries, and changes none in place."""

    def __init__(self, iterate: Iterate, finite_sum: FiniteSum, space: Space, state: dict[str, Any]) -> None:
        self.iterate, self.sum, self.space = iterate, finite_sum, space
        self.point, self.grad = precise(space.point), precise(space.grad)
        self.state = state
        state.update(
            {name: value.to(self.point) for name, value in state.items() if isinstance(value, Tensor)}
        )
        self.steps = max(finite_sum.batches // BATCHES_PER_STEP, 2)
        self.walks = "walk" in state and torch.allclose(
            state["expected"], self.point, rtol=4 * space.rounding, atol=0
        )

    def step(self) -> Tensor:
        if self.sum.refreshed and not (self.walks and self._rise() > FAILURE):
            self._plan()
        elif not self.walks:  # The parameters or the state have been changed from outside.
            self.sum.refresh_next()
            return self.point
        elif (shorter := self._check()) is not None:
            return self._go_to(shorter)
        walk = self.state["walk"]
        return self._go_to(min(walk["at"] + walk["stride"], walk["end"]))

    def _go_to(self, share: float) -> Tensor:
        state, walk = self.state, self.state["walk"]
        if share >= walk["end"] * (1 - 1e-9):
            self.sum.refresh_next()
        stride = min(max(walk["stride"], share), walk["end"] / self.steps)
        state["walk"] = walk | {"at": share, "last": walk["at"], "stride": stride}
        return state["points"][-1] + share * state["move"]

    def _rise(self) -> float:
        """The slope's rise so far, over that which the model foresees for the whole move.

        A coupling adds nothing to the slope, so its part of the move's length is taken as foreseen.
        """
        state, walk = self.state, self.state["walk"]
        if walk["at"] < walk["rounding"]:
            return walk["at"]
        rise = float((self.grad - state["grads"][-1]) @ state["move"])
        return (rise + walk["at"] * walk["coupled"]) / (walk["curvature"] + walk["coupled"])

    def _check(self) -> float | None:
        """Where to go instead, if the walk has passed the solution."""
        state, walk, rise = self.state, self.state["walk"], self._rise()
        if rise <= max(OVERSHOOT * walk["at"], 1.0):
            return None
        if walk["last"] and not self.sum.refreshed:
            end = max(walk["at"] / rise, walk["last"])
            state["walk"] = walk | {"end": end}
            return end
        # The estimate has a far point's noise in it, so the walk starts again from the refresh.
        self.sum.rewind(
            *(self.space.split(state[name][-1].to(self.space.point)) for name in ("points", "grads"))
        )
        end = walk["at"] * max(1 / rise, 0.1) / (2 if self.sum.refreshed else 1)
        state["walk"] = walk | {"at": 0.0, "end": end, "stride": end / self.steps}
        return None

    def _plan(self) -> None:
        """Start a walk from this refresh."""
        state, model = self.state, self._model()
        zeros = torch.zeros_like(self.point)
        end, state["dual"] = model.solution(self.space, self.point, self.grad, state.get("dual", zeros))
        move = state["move"] = (end - self.point) * self.space.each(lambda block: block.lr).to(end)
        square, curvature = model.square(move), model.curvature(move)
        if not math.isfinite(square):
            raise FloatingPointError("a projection returned NaN or infinity, so the step was not taken")
        recent = max(map(model.square, state["points"][-4:].diff(dim=0)), default=0.0)
        known = math.sqrt(recent / square) if square else 0.0
        state["walk"] = {
            "at": 0.0,
            "end": min(GROWTH * known, 1.0) if known else 1.0,
            "stride": min(known or FIRST_STRIDE, 1 / self.steps),
            "curvature": curvature,
            "coupled": model.coupled(move),
            "rounding": math.sqrt(self._rounding(model) / square) if curvature > 0 and square else math.inf,
        }

    def _rounding(self, model: Model) -> float:
        """The square of a move whose effect on the gradient may be lost to rounding."""
        return (8 * self.space.rounding) ** 2 * float(
            model.metric.diagonal() @ (self.point / model.scale) ** 2
        )

    def _model(self) -> Model:
        state = self.state
        self._add_refresh()
        if (
            state.get("spent", 0.0) + state.get("cost", 0.0)
            <= PROBE_BUDGET[0] + PROBE_BUDGET[1] * state["count"]
        ):
            self._probe()
        signs = 1 - 2 * self.space.maximizes.to(self.point)
        moves, changes = state["points"].diff(dim=0), state["grads"].diff(dim=0)
        if len(moves):
            state["scale"] = _balanced(state["scale"], state["hessian"], signs, moves[-1])
        model = blended(
            state["hessian"], state["rows"], state["covariance"], state["batches"], state["scale"], self.space
        )
        clear = [model.square(move) > self._rounding(model) for move in moves]
        if any(clear):
            model.learn(moves[clear], changes[clear])
        return model

    def _add_refresh(self) -> None:
        state = self.state
        for name, value in (("points", self.point), ("grads", self.grad)):
            state[name] = torch.cat([state[name][-SECANTS:], value[None]]) if name in state else value[None]
        grads, weights = zip(*self.sum.batch_gradients, strict=True)
        deviations = precise(torch.stack([self.space.join(grad) for grad in grads])) - self.grad
        # What differs only by rounding does not vary.
        deviations *= deviations.abs().amax(0) > 64 * self.space.rounding * self.grad.abs()
        # The covariance changes with the point, so it keeps only a few batches for each entry.
        memory = min(max(1 - len(grads) / (4 * len(self.point)), 0.0), 0.9)
        covariance = deviations.T * self.point.new_tensor(weights) @ deviations
        state["covariance"] = memory * state.get("covariance", 0.0) + covariance
        state["batches"] = memory * state.get("batches", 0.0) + len(grads) - 1
        state["count"] = state.get("count", -1) + 1

    def _probe(self) -> None:
        """Measure the Hessian on a sample whose probes cost about a pass."""
        state, before = self.state, self.sum.passes
        probes, _ = self._probes(1, state["scale"] if "scale" in state else self._first_scale())
        if not equilibrate(probes, rounds=1) and "scale" not in state:
            probes.rescale(probes.scale * self._linear_scale(probes.scale))
        probed = probed_entries(probes)
        assert probed is not None
        batches = min(max(self.sum.batches // (int(probed.sum()) + 4), 1), MOST_PROBED_BATCHES)
        probes, rows = self._probes(batches, probes.scale)
        space = probes.space
        jacobian, signs = linearise(probes, probed), 1 - 2 * space.maximizes.to(self.point)
        own, coupling, diagonal = (
            precise(part) for part in (jacobian.own, jacobian.coupling, jacobian.diagonal)
        )
        dense = torch.cat([torch.cat([own, -coupling.T], 1), torch.cat([coupling, diagonal.diag()], 1)])
        places, scale = jacobian.order.argsort().to(dense.device), precise(jacobian.scale)
        dense = dense[places][:, places] / scale.outer(scale)
        normals = _blind_directions(probes, probed)
        hessian, kept = completed(signs[:, None] * dense, normals, state["covariance"].diagonal()), 0.0
        if "hessian" in state:
            kept = state["sampled"] * self._linearity(space, lambda move: dense @ move, scale)
            hessian = hessian.lerp(state["hessian"], kept / (kept + rows))
        unseen = 1 - rows / self.sum.samples
        state.update(hessian=hessian, scale=scale, probed_at=self.point, sampled=kept + rows)
        state["rows"] = (kept + rows) / unseen if unseen > 0 else math.inf
        state["cost"] = self.sum.passes - before
        state["spent"] = state.get("spent", 0.0) + state["cost"]

    def _probes(self, batches: int, scale: Tensor) -> tuple[Probes, int]:
        evaluate, rows = self.sum.sample(batches)
        space = Space(replace(self.iterate, grad=evaluate(self.iterate.point), evaluate=evaluate))
        return Probes(space, space.point, space.grad, scale.to(space.point), self.state["count"]), rows

    def _linearity(self, space: Space, times: Callable[[Tensor], Tensor], scale: Tensor) -> float:
        """Near 1 if the sample's gradient is linear between the last probes and these, and else near 0."""
        earlier = self.state["probed_at"]
        change = precise(space.grad - space.evaluate(earlier.to(space.point)))
        error, size = (
            float((scale * part).norm()) for part in (change - times(self.point - earlier), change)
        )
        return 1 / (1 + (error / size / NONLINEARITY) ** 4) if size else 0.0

    def _first_scale(self) -> Tensor:
        """The spread of an entry's gradient follows its units."""
        variances = self.state["covariance"].diagonal().to(self.space.point.device)
        logs, known = variances.log(), (variances > 0) & self.space.each(is_separable).bool()
        scale = torch.ones_like(logs)
        for side in (known & self.space.maximizes, known & ~self.space.maximizes):
            scale[side] = ((logs[side].mean() - logs[side]) / 2).exp()
        return scale.to(self.space.point)

    def _linear_scale(self, scale: Tensor) -> float:
        """Without curvature, the factor that makes a step as long as the point."""
        size, slope = self.space.norm(self.space.point / scale), self.space.norm(self.space.grad * scale)
        return math.sqrt(max(size, 1.0) / slope) if slope else 1.0


def _blind_directions(probes: Probes, probed: Tensor) -> Tensor:
    """As columns, those in which no probe moves: across an affine set, or off the boundary of another."""
    places = (probed & ~probes.space.each(is_separable).bool()).nonzero()[:, 0]
    axes = torch.eye(len(probed)).to(probes.point)[:, places]
    if not len(places):
        return precise(axes)
    moves = (torch.stack([probes.end_of(axis) for axis in axes.T]) - probes.point) / probes.scale
    _, lengths, directions = torch.linalg.svd(precise(moves[:, places]) / probes.length)
    return precise(axes / probes.scale[:, None]) @ directions[lengths < UNMOVED].T


def _balanced(scale: Tensor, hessian: Tensor, signs: Tensor, move: Tensor) -> Tensor:
    """Where neither side has a curvature of its own, their scales follow their movement, as in PDLP."""
    sides, own = (signs > 0, signs < 0), hessian.diagonal().abs() * scale * scale
    down, up = (float((move / scale)[side].norm()) for side in sides)
    if not (down and up) or any(own[side].median() > FLAT for side in sides):
        return scale
    return scale * min(max(down / up, 0.25), 4.0) ** (signs / 4)
