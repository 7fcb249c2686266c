"""The `torch.optim.Optimizer` interface: groups, steps that fail cleanly, and saved state."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from drotorch.common import checks
from drotorch.halpern import Halpern, Tolerance
from drotorch.optim import saving
from drotorch.optim.blocks import SHARDED, is_sharded
from drotorch.optim.engine import Engine, Memory
from drotorch.optim.progress import Progress, Settings
from drotorch.optim.rows import RowSet
from drotorch.optim.rules.choice import METHODS
from drotorch.page import PAGE
from drotorch.projections.base import as_projection

# Settings of torch's optimizers that would otherwise be ignored in silence.
FOREIGN_SETTINGS = ("momentum", "nesterov", "dampening", "amsgrad", "decoupled_weight_decay")


class HalpernOptimizer(torch.optim.Optimizer):
    """Solves min-max problems by the restarted Halpern iteration.

    Besides `params` and `lr`, a group may set `maximize`, `projection`, `preconditioner`, `betas`, `eps`
    and `weight_decay`. A projection acts jointly on its group's trainable tensors, as one vector if there are
    several. If a step raises, the parameters and the state stay as they were.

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
        weight_decay: Adds weight_decay·‖x‖²/2 to the loss, as in `torch.optim.SGD` and `Adam`.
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
        weight_decay: float = 0.0,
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
            "weight_decay": weight_decay,
        }
        super().__init__(params, {**defaults, "betas": betas, "eps": eps, **saving.OBJECTIVE_SETTINGS})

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
        group["weight_decay"] = checks.number("weight_decay", group["weight_decay"])
        if foreign := [name for name in FOREIGN_SETTINGS if group.get(name)]:
            warnings.warn(f"HalpernOptimizer has no setting {foreign[0]!r}, and ignores it", stacklevel=2)
        if group["projection"] is not None:
            as_projection("projection", group["projection"])
        super().add_param_group(group)
        if problem := _unsupported(group["params"]):
            self.param_groups.pop()
            raise ValueError(f"group {len(self.param_groups)} {problem}")
        # torch.distributed.checkpoint takes a step of its own unless every parameter has an entry.
        self.state.update({parameter: {} for parameter in group["params"]})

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
        if hasattr(self, "found_inf") and not self._unscale():
            return None
        return self.engine.step(closure)

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """GradScaler refuses to step an optimizer that has no `.grad`, as a lone adversary on minibatches."""
        return all(isinstance(group["projection"], RowSet) for group in self.param_groups)

    def _unscale(self) -> bool:
        """GradScaler's work, which it leaves to a lone adversary. False means that the step is skipped."""
        settings = vars(self)
        if settings["found_inf"] or not all(
            group["projection"].deposits_are_finite() for group in self.param_groups
        ):
            self.engine.drop_row_gradients()
            return False
        for parameter in (parameter for group in self.param_groups for parameter in group["params"]):
            if parameter.grad is not None and settings["grad_scale"] is not None:
                parameter.grad /= settings["grad_scale"].to(parameter.device)
        return True

    @property
    def engine(self) -> Engine:
        """Not public. It is made anew each time, as torch replaces the groups and the state on loading."""
        tracker = None if self.estimator is None else self.estimator.tracker
        return Engine(
            self.param_groups, self.state, Settings(self.method, tracker, self.tolerance), self._memory
        )

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values only, so that `torch.load(..., weights_only=True)` reads it."""
        with _set_aside(self._optimizer_state_dict_post_hooks) as hooks:
            state = saving.completed(super().state_dict(), self._memory.progress, self.estimator)
        for hook in hooks:
            state = state if (changed := hook(self, state)) is None else changed
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # Torch would run the hooks in the midst of loading, on a part of the state.
        with (
            _set_aside(self._optimizer_load_state_dict_pre_hooks) as before,
            _set_aside(self._optimizer_load_state_dict_post_hooks) as after,
        ):
            saved = dict(state_dict)
            for hook in before:
                saved = saved if (changed := hook(self, saved)) is None else changed
            saved = saving.checked(saved, self.param_groups, self.estimator)
            saving.load_estimator(saved, self.param_groups, self.estimator)
            live = self.param_groups
            # Torch would cast the state to each parameter's dtype, so it loads the groups alone.
            super().load_state_dict({"state": {}, "param_groups": saved["param_groups"]})
            self._memory.progress = saving.restore(saved, live, self.param_groups, self.state)
        for hook in after:
            hook(self)

    def __getstate__(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("method", "estimator", "tolerance")}
        return {**super().__getstate__(), **own, "_memory": Memory(self._memory.progress)}


def _unsupported(params: list[Tensor]) -> str | None:
    if any(map(is_sharded, params)):
        return SHARDED
    if len(set(params)) < len(params):
        return "lists a parameter twice"
    if len({parameter.device for parameter in params}) > 1:
        return "spans several devices: give each device a group"
    if any(parameter.is_complex() for parameter in params):
        return "has complex parameters, which are not supported"
    return None


@contextmanager
def _set_aside(hooks: dict[int, Any]) -> Iterator[list[Any]]:
    kept = dict(hooks)
    hooks.clear()
    try:
        yield list(kept.values())
    finally:
        hooks.update(kept)
