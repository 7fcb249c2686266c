"""The `torch.optim.Optimizer` interface: groups, steps that fail cleanly, and saved state."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from drotorch.common import checks
from drotorch.common.ranks import ONE_RANK
from drotorch.common.torch_internals import hooks_set_aside
from drotorch.halpern import Halpern, Tolerance
from drotorch.optim import saving, scheduling
from drotorch.optim.adversary import AdversarySet, ModelFacts, row_gradients
from drotorch.optim.blocks import SHARDED, Block, is_sharded
from drotorch.optim.closure import Closure
from drotorch.optim.gradients import GRADIENTS, Gradients
from drotorch.optim.iterate import Progress
from drotorch.optim.plan import METHODS, GroupSettings, Plan, Settings, choose_gradients, choose_plan
from drotorch.optim.step import exact_residual, take_step
from drotorch.optim.step_sizes.secant import roll_back
from drotorch.page import PAGE
from drotorch.projections.base import as_projection

# Settings of torch's optimizers that would otherwise be ignored in silence.
FOREIGN_SETTINGS = ("momentum", "nesterov", "dampening", "amsgrad")


class HalpernOptimizer(torch.optim.Optimizer):
    """Solves min-max problems by the restarted Halpern iteration.

    Besides `params` and `lr`, a group may set `maximize`, `projection`, `preconditioner`, `betas`, `eps`
    and the weight decay. A projection acts jointly on its group's trainable tensors, as one vector if there
    are several. If a step raises, the parameters and the state stay as they were.

    Args:
        params: Tensors, or groups of them.
        lr: The learning rate. None makes it automatic: Adam's steps, unless the gradients are exact.
            Each group's `lr` is then 1 and multiplies the automatic one, so that schedulers still act.
            On an objective's network a stated one is Adam's, unless `method` or `restart=False` is given.
        method: The map to anchor. "forward-backward" is the paper's, and is sound for minimisation only.
            By default min-max problems get an accelerated "extragradient" with a closure. See `plan`.
        estimator: A `PAGE`, which draws batches and passes each to the closure.
        restart: False keeps the first anchor, as the paper does.
        tolerance: Maps the step count k to γₖ; projections are asked for step size × γₖ. By default the
            tolerance follows the length of the last step.
        preconditioner: "adam" takes Adam's steps. In a minimisation, `lr` then means what it does for Adam.
        weight_decay: Adds weight_decay·‖x‖²/2 to the loss, as in `torch.optim.SGD` and `Adam`.
        decoupled_weight_decay: With Adam's steps, shrink the parameters directly, as `AdamW` does.
        maximize: Ascend in place of descending.
        projection: A set or a proximal map from `drotorch.projections`, or a function `(point, tol)`.
        betas: Adam's decay rates, for the mean and the mean square of the gradient.
        eps: Added to Adam's denominator.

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
        decoupled_weight_decay: bool = False,
    ) -> None:
        checks.choice("method", method, (None, *METHODS))
        if lr is not None:
            checks.number("lr", lr)
        if estimator is not None and not isinstance(estimator, PAGE):
            raise TypeError(f"estimator must be a PAGE(loader), got {estimator!r}")
        if tolerance is not None and not callable(tolerance):
            raise TypeError(f"tolerance must be a schedule such as SqrtTolerance(0.05), got {tolerance!r}")
        self.method, self.estimator, self.tolerance = method, estimator, tolerance
        self.progress = Progress(Halpern(restart=restart))
        # The closure's modules that keep running statistics, once they are known.
        self._statistics: list[nn.Module] | None = None
        self._plan: Plan | None = None
        defaults = {"lr": lr, "maximize": maximize, "projection": projection, "weight_decay": weight_decay}
        defaults |= {"preconditioner": preconditioner, "betas": betas, "eps": eps}
        defaults["decoupled_weight_decay"] = bool(decoupled_weight_decay)
        super().__init__(params, defaults)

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
            raise ValueError(f"HalpernOptimizer has no setting {foreign[0]!r}. Its momentum is Adam's betas")
        if group["projection"] is not None:
            as_projection("projection", group["projection"])
        super().add_param_group(group)
        if problem := _unsupported(group["params"]):
            self.param_groups.pop()
            raise ValueError(f"group {len(self.param_groups)} {problem}")
        self._attach()
        # An adversary's group says which of the groups before it are a network's.
        for added in self.param_groups if isinstance(group["projection"], AdversarySet) else [group]:
            if not added["find_step"] and self._is_default_on(added, self._facts()) and self._facts().network:
                added["preconditioner"] = "adam" if self.method is None else added["preconditioner"]
        # torch.distributed.checkpoint takes a step of its own unless every parameter has an entry.
        self.state.update({parameter: {} for parameter in group["params"]})

    def _attach(self) -> None:
        for adversary in self._adversaries():
            trains = any(self._is_default_on(group, adversary.facts) for group in self.param_groups)
            adversary.attach(self, unanchored=trains and not adversary.facts.may_converge)

    def _is_default_on(self, group: dict[str, Any], facts: ModelFacts) -> bool:
        """Whether the group is of an objective's model, and the anchor is ours to drop."""
        return self.progress.halpern.restart and not facts.parameters.isdisjoint(group["params"])

    def _adversaries(self) -> list[AdversarySet]:
        projections = (group.get("projection") for group in self.param_groups)
        return [projection for projection in projections if isinstance(projection, AdversarySet)]

    def _facts(self) -> ModelFacts:
        return next((adversary.facts for adversary in self._adversaries()), ModelFacts())

    def _settings(self, blocks: list[Block], *, closure: bool) -> Settings:
        groups = tuple(
            GroupSettings(
                block.index,
                bool(block.group["maximize"]),
                block.automatic,
                adam=block.group["preconditioner"] == "adam",
                projected=block.projection is not None,
                per_sample=block.rows is not None,
                paused=block.lr <= 0,
                entries=sum(parameter.numel() for parameter in block.params),
                layers=block.layers,
            )
            for block in blocks
        )
        page = None if self.estimator is None else "automatic" if self.estimator.is_automatic else "stated"
        objective = None if not self._adversaries() else "convex" if self._facts().may_converge else "network"
        batches = 0 if self.estimator is None else self.estimator.stream.batches_per_pass
        return Settings(groups, self.method, self.progress.halpern.restart, closure, page, objective, batches)

    @property
    def plan(self) -> Plan:
        """Which gradients, direction, step size and anchor the last step used.

        Before the first step, those that a closure would get, on minibatches if the problem is a network.
        """
        if self._plan is not None:
            return self._plan
        settings = self._settings([block for block in self.blocks() if block.params], closure=True)
        return choose_plan(settings, settings.objective == "network" and settings.page != "stated")

    @property
    def residual(self) -> float:
        """‖z − P(z − step·F(z))‖ / step at the point from which the last step started.

        It is zero exactly at a solution. Under sampling it is an estimate; see `residual_is_exact`.
        """
        return self.progress.residual

    @property
    def residual_is_exact(self) -> bool:
        """False after a PAGE correction, at a rate of 0, and on gradients that are or may be noisy."""
        return self.progress.residual_is_exact

    @property
    def steps(self) -> int:
        """The steps taken so far."""
        return self.progress.halpern.steps

    @property
    def restarts(self) -> int:
        """The restarts of the anchor so far."""
        return self.progress.halpern.restarts

    @property
    def step_sizes(self) -> list[float | None]:
        """Each group's step size, or None where an automatic one is not yet known."""
        blocks = self.blocks()
        return [
            None if block.automatic and "step_size" not in block.state else block.step for block in blocks
        ]

    @property
    def projection_iterations(self) -> int:
        """The inner iterations that the groups' projections have taken so far."""
        projections = {id(group["projection"]): group["projection"] for group in self.param_groups}
        return sum(getattr(projection, "total_iterations", 0) for projection in projections.values())

    def zero_grad(self, set_to_none: bool = True) -> None:
        super().zero_grad(set_to_none)
        self._attach()
        for adversary in self._adversaries():
            adversary.drop_gradients()

    @torch.no_grad()
    def step(self, closure: Callable[..., Any] | None = None) -> Any:
        """Take one step.

        The closure calls `backward()` and returns the loss. With an estimator it takes a batch. It may be
        called several times, with gradients cleared before each. Without a closure, `.grad` is used.

        Args:
            closure: Evaluates the loss and its gradients.

        Returns:
            The closure's loss at the point where the step started, or None without a closure.
        """
        self._attach()
        if hasattr(self, "found_inf") and not self._unscale():
            return None
        blocks = [block for block in self.blocks() if block.params]
        settings = self._settings(blocks, closure=closure is not None)
        refresh_chance = 1.0 if self.estimator is None else self.estimator.probability
        wrapped = None if closure is None else self._closure(closure, self._statistics)
        with self._attempt(choose_gradients(settings), wrapped) as gradients:
            self._plan = take_step(settings, blocks, gradients, refresh_chance)
        self.progress = gradients.progress
        self.progress.peak_rate = scheduling.peak_rate(self.param_groups, self.progress.peak_rate)
        for block in blocks:
            self.state[block.group["params"][0]] = block.state
        if wrapped is not None:
            self._statistics = wrapped.statistics
        return gradients.loss

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """GradScaler refuses to step an optimizer that has no `.grad`, as a lone adversary on minibatches."""
        return all(isinstance(group["projection"], AdversarySet) for group in self.param_groups)

    def _unscale(self) -> bool:
        """GradScaler's work, which it leaves to a lone adversary. False means that the step is skipped."""
        settings = vars(self)
        pending = (row_gradients(adversary.pending) for adversary in self._adversaries())
        if settings["found_inf"] or not all(found is None or found[1].isfinite().all() for found in pending):
            return False
        for parameter in (parameter for group in self.param_groups for parameter in group["params"]):
            if parameter.grad is not None and settings["grad_scale"] is not None:
                parameter.grad /= settings["grad_scale"].to(parameter.device)
        return True

    @torch.no_grad()
    def measure(self, closure: Callable[..., Any], *, evaluates_model: bool = True) -> tuple[Any, float]:
        """The loss and the residual where the parameters stand, from one exact evaluation.

        A closure that only fills in known gradients takes no batch, and has no running statistics.
        """
        blocks = [block for block in self.blocks() if block.params]
        for block in blocks:
            if block.automatic or block.lr == 0:
                block.lr = 1.0
        wrapped = self._closure(closure, self._statistics if evaluates_model else [])
        with self._attempt("page" if self.estimator and evaluates_model else "closure", wrapped) as gradients:
            residual = exact_residual(blocks, gradients)
        return gradients.loss, residual

    @torch.no_grad()
    def roll_back(self, loss: float) -> bool:
        """Go back to PAGE's last refresh if the steps since then have raised the exact loss."""
        blocks = [block for block in self.blocks() if block.params and "safe_point" in block.state]
        safe = roll_back(blocks, loss)
        for block, point in zip(blocks, safe or [], strict=False):
            block.load(point)
        return safe is not None

    def blocks(self) -> list[Block]:
        ranks = ONE_RANK if self.estimator is None else self.estimator.stream.ranks
        if adversaries := self._adversaries():
            ranks = adversaries[0].ranks
        averaged, groups = self._facts().averaged, self.param_groups
        peak = scheduling.peak_rate(groups, self.progress.peak_rate)
        return [
            Block(
                index,
                group,
                self._state_of(group),
                ranks,
                averaged,
                scheduling.factor_of(group, groups, peak),
            )
            for index, group in enumerate(groups)
        ]

    def _state_of(self, group: dict[str, Any]) -> dict[str, Any]:
        return self.state.get(group["params"][0], {}) if group["params"] else {}

    def _closure(self, function: Callable[..., Any], statistics: list[nn.Module] | None) -> Closure:
        params = [parameter for group in self.param_groups for parameter in group["params"]]
        return Closure(function, params, self._adversaries(), statistics)

    @contextmanager
    def _attempt(self, kind: str, closure: Closure | None) -> Iterator[Gradients]:
        """A source of gradients with a copy of the progress. All that it did is undone if the step raises."""
        progress, estimator = replace(self.progress, halpern=replace(self.progress.halpern)), self.estimator
        gradients = GRADIENTS[kind](self._adversaries(), progress, self.tolerance, closure, estimator)
        estimate = None if estimator is None else estimator.progress
        succeeded = False
        try:
            yield gradients
            succeeded = True
        finally:
            if not succeeded:
                gradients.undo()
                if estimator is not None and estimate is not None:
                    estimator.progress = estimate
            if closure is not None:
                closure.finish(succeeded)
            for adversary in gradients.adversaries:
                adversary.pending = []
            torch.clear_autocast_cache()

    def state_dict(self) -> dict[str, Any]:
        """Save the optimizer.

        Returns:
            Tensors and plain values only, so that `torch.load(..., weights_only=True)` reads them.
        """
        with hooks_set_aside(self, "state_dict_post") as hooks:
            state = saving.completed(super().state_dict(), self.param_groups, self.progress, self.estimator)
        for hook in hooks:
            state = state if (changed := hook(self, state)) is None else changed
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # Torch would run the hooks in the midst of loading, on a part of the state.
        with (
            hooks_set_aside(self, "load_state_dict_pre") as before,
            hooks_set_aside(self, "load_state_dict_post") as after,
        ):
            saved = dict(state_dict)
            for hook in before:
                saved = saved if (changed := hook(self, saved)) is None else changed
            saved = saving.checked(saved, self.param_groups, self.estimator)
            live = self.param_groups
            if self.estimator is not None:
                device = next(parameter.device for group in live for parameter in group["params"])
                self.estimator.load_state_dict(saving.on_device(saved["estimator"], device))
            # Torch would cast the state to each parameter's dtype, so it loads the groups alone.
            super().load_state_dict({"state": {}, "param_groups": saved["param_groups"]})
            self.progress = saving.restore(saved, live, self.param_groups, self.state)
        for hook in after:
            hook(self)

    def __getstate__(self) -> dict[str, Any]:
        own = {
            name: getattr(self, name) for name in ("method", "estimator", "tolerance", "progress", "_plan")
        }
        return {**super().__getstate__(), **own, "_statistics": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._attach()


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
