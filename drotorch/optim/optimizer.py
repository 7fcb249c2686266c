"""The `torch.optim.Optimizer` interface: groups, steps that fail cleanly, and saved state."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from drotorch.common import checks
from drotorch.halpern.iteration import Halpern
from drotorch.halpern.tolerances import Tolerance
from drotorch.optim.engine import Engine, Memory
from drotorch.optim.progress import Progress, Settings
from drotorch.optim.rules.choice import METHODS
from drotorch.page import PAGE
from drotorch.projections.base import as_projection

FORMAT_VERSION = 1


class HalpernOptimizer(torch.optim.Optimizer):
    """Solves min-max problems by the restarted Halpern iteration.

    Besides `params` and `lr`, a group may set `maximize`, `projection`, `preconditioner`, `betas` and
    `eps`. A projection acts jointly on its group's trainable tensors, as one vector if there are several.
    If a step raises, the parameters and the state stay as they were.

    Args:
        params: Tensors, or groups of them.
        lr: The step size. With None it is found, which needs a closure. Each group's `lr` is then 1 and
            multiplies the found step, so that schedulers still act.
        method: The map to anchor. "forward-backward" is the paper's, and is sound for minimisation only.
            By default min-max problems get "extragradient" with a closure, and otherwise "optimistic".
        estimator: A `PAGE`, which draws batches and passes each to the closure.
        restart: False keeps the first anchor, as the paper does.
        tolerance: Maps the step count k to γₖ; projections are asked for step size × γₖ. By default the
            tolerance follows the length of the last move.
        preconditioner: "adam" divides gradients by their running root mean square, with momentum.
        maximize, projection, betas, eps: Defaults for the groups.

    Example:
        >>> from drotorch import projections
        >>> x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
        >>> optimizer = HalpernOptimizer([
        ...     {"params": [x]},
        ...     {"params": [y], "maximize": True, "projection": projections.Box(-1, 1)},
        ... ])
        >>> for _ in range(100):
        ...     _ = optimizer.step(lambda: (x * y).sum().backward())
        >>> optimizer.residual < 1e-6
        True
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float | None = None,
        *,
        method: str | None = None,
        estimator: PAGE | None = None,
        restart: bool = True,
        tolerance: Tolerance | None = None,
        preconditioner: str | None = None,
        maximize: bool = False,
        projection: Any = None,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
    ) -> None:
        checks.choice("method", method, (None, *METHODS))
        if lr is not None:
            checks.number("lr", lr)
        if estimator is not None and not isinstance(estimator, PAGE):
            raise TypeError(f"estimator must be a PAGE(loader), got {estimator!r}")
        if tolerance is not None and not callable(tolerance):
            raise TypeError(f"tolerance must be a schedule such as SqrtTolerance(0.05), got {tolerance!r}")
        self.method, self.estimator, self.tolerance = method, estimator, tolerance
        self._memory = Memory(Progress(Halpern(restart=restart)))
        defaults = {
            "lr": lr,
            "maximize": maximize,
            "projection": projection,
            "preconditioner": preconditioner,
        }
        super().__init__(params, {**defaults, "betas": betas, "eps": eps, "synchronized": False})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        group = {**self.defaults, **param_group}
        given = group["params"]
        group["params"] = given if isinstance(given, Tensor | set) else list(given)
        group.setdefault("find_step", group["lr"] is None)
        group["lr"] = 1.0 if group["lr"] is None else checks.number("lr", group["lr"])
        checks.choice("preconditioner", group["preconditioner"], (None, "adam"))
        if len(group["betas"]) != 2 or not all(0 <= beta < 1 for beta in group["betas"]):
            raise ValueError(f"betas must be two numbers in [0, 1), got {group['betas']!r}")
        checks.number("eps", group["eps"], strict=True)
        if group["projection"] is not None:
            as_projection("projection", group["projection"])
        super().add_param_group(group)
        if problem := _unsupported(group["params"]):
            self.param_groups.pop()
            raise ValueError(f"group {len(self.param_groups)} {problem}")

    @property
    def residual(self) -> float:
        """‖z − P(z − step·F(z))‖ / step at the point from which the last step started.

        It is zero exactly at a solution. Under sampling it is an estimate; see `residual_is_exact`.
        """
        return self._memory.progress.residual

    @property
    def residual_is_exact(self) -> bool:
        """False after a PAGE correction, or a step on a minibatch of a `WassersteinDRO`."""
        return self._memory.progress.residual_is_exact

    @property
    def steps(self) -> int:
        return self._memory.progress.halpern.steps

    @property
    def restarts(self) -> int:
        return self._memory.progress.halpern.restarts

    @property
    def step_sizes(self) -> list[float | None]:
        """Each group's step size, or None where it has not been found yet."""
        blocks = self.engine.blocks()
        return [None if block.found and "step_size" not in block.state else block.step for block in blocks]

    @property
    def projection_iterations(self) -> int:
        """The inner iterations that the groups' projections have taken so far."""
        projections = {id(group["projection"]): group["projection"] for group in self.param_groups}
        return sum(getattr(projection, "total_iterations", 0) for projection in projections.values())

    def zero_grad(self, set_to_none: bool = True) -> None:
        super().zero_grad(set_to_none)
        self.engine.drop_row_gradients()

    @torch.no_grad()
    def step(self, closure: Callable[..., Any] | None = None) -> Any:
        """Take one step, and return the closure's loss at the point where it started.

        The closure calls `backward()` and returns the loss. With an estimator it takes a batch. It may be
        called several times, with gradients cleared before each. Without a closure, `.grad` is used.
        """
        return self.engine.step(closure)

    @property
    def engine(self) -> Engine:
        """Not public. It is made anew each time, as torch replaces the groups and the state on loading."""
        tracker = None if self.estimator is None else self.estimator.tracker
        return Engine(
            self.param_groups, self.state, Settings(self.method, tracker, self.tolerance), self._memory
        )

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values only, so that `torch.load(..., weights_only=True)` reads it."""
        state = super().state_dict()
        projections = [group.pop("projection") for group in state["param_groups"]]
        state["halpern"] = {
            "version": FORMAT_VERSION,
            "progress": asdict(self._memory.progress),
            "projections": [
                item.state_dict() if isinstance(item, nn.Module) else None for item in projections
            ],
            "estimator": None if self.estimator is None else self.estimator.state_dict(),
        }
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        extra = copy.deepcopy(self._checked_extra(state_dict))
        if self.estimator is not None:
            device = next(parameter.device for group in self.param_groups for parameter in group["params"])
            self.estimator.load_state_dict(_moved(extra["estimator"], device))
        projections = [group["projection"] for group in self.param_groups]
        # Torch would cast the state to each parameter's dtype, so it loads the groups alone.
        super().load_state_dict({"state": {}, "param_groups": state_dict["param_groups"]})
        saved = zip(state_dict["param_groups"], projections, extra["projections"], strict=True)
        for group, (saved_group, projection, projection_state) in zip(self.param_groups, saved, strict=True):
            group["projection"] = projection
            if isinstance(projection, nn.Module) and projection_state is not None:
                projection.load_state_dict(projection_state)
            if group["params"] and (state := state_dict["state"].get(saved_group["params"][0])):
                self.state[group["params"][0]] = _moved(state, group["params"][0].device)
        progress = extra["progress"]
        self._memory.progress = Progress(**{**progress, "halpern": Halpern(**progress["halpern"])})

    def _checked_extra(self, state_dict: dict[str, Any]) -> dict[str, Any]:
        extra = state_dict.get("halpern")
        if extra is None:
            raise ValueError("this state_dict was not saved by a HalpernOptimizer")
        if extra["version"] > FORMAT_VERSION:
            raise ValueError(
                f"this state_dict has format version {extra['version']}: upgrade drotorch to load it"
            )
        if (extra["estimator"] is None) != (self.estimator is None):
            raise ValueError("only one of the saved optimizer and this one has an estimator")
        saved_groups = state_dict["param_groups"]
        if [len(group["params"]) for group in saved_groups] != [
            len(group["params"]) for group in self.param_groups
        ]:
            raise ValueError("the saved optimizer's parameter groups differ from this one's")
        for index, (saved, group) in enumerate(zip(saved_groups, self.param_groups, strict=True)):
            state = state_dict["state"].get(saved["params"][0], {}) if saved["params"] else {}
            if "anchor" in state:
                sizes = (parameter.numel() for parameter in group["params"])
                if len(state["anchor"]) != sum(
                    size for size, kept in zip(sizes, state["trainable"], strict=True) if kept
                ):
                    raise ValueError(
                        f"the saved parameters of group {index} have other sizes than this optimizer's"
                    )
        return extra

    def __getstate__(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("method", "estimator", "tolerance")}
        return {**super().__getstate__(), **own, "_memory": Memory(self._memory.progress)}


def _unsupported(params: list[Tensor]) -> str | None:
    if len(set(params)) < len(params):
        return "lists a parameter twice"
    if len({parameter.device for parameter in params}) > 1:
        return "spans several devices: give each device a group"
    if any(parameter.is_complex() for parameter in params):
        return "has complex parameters, which are not supported"
    return None


def _moved(value: Any, device: torch.device) -> Any:
    """A copy of nested state on `device`, with every dtype kept."""
    if isinstance(value, dict):
        return {key: _moved(item, device) for key, item in value.items()}
    if isinstance(value, list):
        return [_moved(item, device) for item in value]
    return value.to(device, copy=True) if isinstance(value, Tensor) else value
