"""The paper's iterations HI, iHI and isHI as printed, and a variant for merely monotone operators."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from drotorch.common import checks
from drotorch.halpern import TIGHT, Halpern, Tolerance, relative_tolerance
from drotorch.page import PAGE
from drotorch.projections.base import Projection, as_projection

MOST_INNER_STEPS = 10_000


@dataclass(frozen=True, kw_only=True)
class InclusionResult:
    """An iterate of `solve_inclusion`.

    Attributes:
        point: zᵏ, in the shape of `start`.
        residual: ‖G(zᵏ)‖ as evaluated, so it is an estimate under a tolerance or an estimator.
        steps: k.
        passes: Evaluations of the whole operator.
        converged: Whether an exact evaluation has met `tol`.
        message: Explains the outcome, and says what to try.
    """

    point: Tensor
    residual: float
    steps: int
    passes: float
    converged: bool = False
    message: str = ""


def solve_inclusion(
    operator: Callable[..., Tensor],
    start: Tensor,
    *,
    lipschitz: float,
    resolvent: Any = None,
    method: str = "forward-backward",
    step_size: float | None = None,
    tolerance: Tolerance | None = None,
    inexact_operator: bool = False,
    estimator: PAGE | None = None,
    restart: bool = False,
    descent_steps: int = 0,
    tol: float = 1e-6,
    max_steps: int = 10_000,
    max_passes: float = math.inf,
    callback: Callable[[InclusionResult], None] | None = None,
) -> InclusionResult:
    """Solve 0 ∈ E(z) + F(z) by zᵏ⁺¹ = βz⁰ + (1 − β)zᵏ − ηG(zᵏ), with β = 1/(k+2) and η = (1 − β)/L.

    With "forward-backward", G(z) = (z − J(z − αF(z)))/α and L = 4/(α(4 − αL₀)), so without a resolvent G is
    F and L is L₀. That is the paper's HI; a `tolerance` makes it iHI, and an `estimator` isHI. It needs a
    co-coercive F. With "resolvent", G(z) = (z − (I + α(E + F))⁻¹z)/α and L = 1/α, which is sound for any
    monotone F.

    Args:
        operator: F(z). With an estimator, `operator(z, batch)` is the mean of Fᵢ(z) over the batch.
        start: z⁰, of any shape.
        lipschitz: L₀. F is 1/L₀-co-coercive, or for "resolvent" just L₀-Lipschitz.
        resolvent: J, as a projection or a `Proximal` module. None means that E is zero.
        method: "forward-backward" or "resolvent".
        step_size: α, by default 2/L₀.
        tolerance: Maps k to γₖ, the error allowed in G. By default J is asked for 1e-12, and the inner
            solve of "resolvent" follows the length of the last step.
        inexact_operator: Call `operator(z, tol=γₖ)`, for a G that is itself evaluated inexactly.
        estimator: A `PAGE`.
        restart: Restart the anchor, which the paper never does.
        descent_steps: Steps of z ← J(z − F(z)/L₀) before the anchor is set: the paper's warm start.
        tol: Stop once ‖G(z)‖ ≤ tol.
        max_steps: Stop after this many steps.
        max_passes: Stop after this many evaluations of the whole operator.
        callback: Receives every iterate.

    Returns:
        The last iterate.

    Example:
        >>> from drotorch.projections import L1Norm
        >>> target = torch.tensor([3.0, 0.5], dtype=torch.float64)
        >>> options = {"lipschitz": 1, "resolvent": L1Norm(), "restart": True}
        >>> found = solve_inclusion(lambda z: z - target, 0 * target, **options)
        >>> found.point.round(decimals=4).tolist()
        [2.0, 0.0]
    """
    checks.choice("method", method, ("forward-backward", "resolvent"))
    lipschitz, tol = checks.number("lipschitz", lipschitz, strict=True), checks.number("tol", tol)
    alpha = 2 / lipschitz if step_size is None else checks.number("step_size", step_size, strict=True)
    max_steps = checks.count("max_steps", max_steps, minimum=0)
    max_passes = checks.number("max_passes", max_passes, strict=True, finite=False)
    implicit = method == "resolvent"
    if not implicit and alpha * lipschitz >= 4:
        raise ValueError(f"step_size must be below 4/lipschitz = {4 / lipschitz:g}, got {alpha:g}")
    _refuse_mismatched(implicit, resolvent, estimator, inexact_operator)
    point = torch.as_tensor(start).detach().clone()
    if not (point.is_floating_point() and point.isfinite().all()):
        raise ValueError("start must be a floating-point tensor without NaN or infinity")

    resolvent = None if resolvent is None else as_projection("resolvent", resolvent)
    problem = _Inclusion(operator, resolvent, estimator, inexact_operator, lipschitz, alpha)
    for _ in range(checks.count("descent_steps", descent_steps, minimum=0)):
        moved = point - problem.grad(point, TIGHT, exact=False) / lipschitz
        point = problem.resolve(moved, 1 / lipschitz, TIGHT)
    evaluate = problem.implicit_residual if implicit else problem.explicit_residual
    length = alpha if implicit else alpha * (4 - alpha * lipschitz) / 4
    halpern, residual, first, strictness = Halpern(restart=restart), math.inf, None, 1.0
    while True:
        gamma = TIGHT / alpha if tolerance is None else tolerance(halpern.steps)
        if implicit and tolerance is None and first is not None:
            gamma = max(relative_tolerance(residual, halpern.steps_since_restart), gamma)
        exact = gamma <= TIGHT / alpha and estimator is None
        direction = evaluate(point, gamma, exact)
        residual = float(direction.norm())
        first = residual if first is None else first
        converged = residual <= strictness * tol
        if converged and not exact:
            residual = float(evaluate(point, TIGHT / alpha, True).norm())
            converged, strictness = residual <= tol, strictness * 0.9
        result = InclusionResult(
            point=point, residual=residual, steps=halpern.steps, passes=problem.passes, converged=converged
        )
        if callback is not None:
            callback(result)
        spent = halpern.steps >= max_steps or problem.passes >= max_passes
        if converged or spent or not math.isfinite(residual):
            return replace(result, message=_message(converged, residual, first, halpern.steps))
        noisy = estimator is not None and not estimator.progress.exact
        (point,) = halpern.advance([point], [point - length * direction], None if noisy else residual)


@dataclass
class _Inclusion:
    """Evaluates G to within γ, and counts the cost."""

    operator: Callable[..., Tensor]
    resolvent: Projection | None
    estimator: PAGE | None
    inexact: bool
    lipschitz: float
    alpha: float
    _calls: float = 0.0
    _inner: Tensor | None = None

    def __post_init__(self) -> None:
        if self.estimator is not None:
            self._calls = -self.estimator.passes
            self.estimator.forget()

    @property
    def passes(self) -> float:
        return self._calls + (0.0 if self.estimator is None else self.estimator.passes)

    def resolve(self, point: Tensor, step: float, tol: float) -> Tensor:
        return point if self.resolvent is None else self.resolvent.resolvent_at(point, step, tol)

    def grad(self, point: Tensor, gamma: float, exact: bool = True) -> Tensor:
        if self.estimator is None:
            self._calls += 1
            return self._checked(point, **({"tol": gamma} if self.inexact else {}))

        def on_batch(points: Sequence[list[Tensor]], batch: Any, _weight: float | None) -> list[list[Tensor]]:
            return [[self._checked(at, batch)] for (at,) in points]

        evaluate = self.estimator.mean if exact else self.estimator.estimate
        return evaluate(on_batch, [point])[0]

    def _checked(self, point: Tensor, *batch: Any, **options: float) -> Tensor:
        value = self.operator(point, *batch, **options)
        if not isinstance(value, Tensor) or value.shape != point.shape:
            raise ValueError(f"the operator must return a tensor of the point's shape, {tuple(point.shape)}")
        return value.detach()

    def explicit_residual(self, point: Tensor, gamma: float, exact: bool) -> Tensor:
        grad = self.grad(point, gamma, exact)
        if self.resolvent is None:
            return grad
        share = 1.0 if self.estimator is None else math.sqrt(2) / 2
        trial = self.resolve(point - self.alpha * grad, self.alpha, share * self.alpha * gamma)
        return (point - trial) / self.alpha

    def implicit_residual(self, point: Tensor, gamma: float, _exact: bool) -> Tensor:
        """Tseng's method on 0 ∈ (E + F)(u) + (u − z)/α. Strong monotonicity makes its residual a bound."""
        alpha, step = self.alpha, 0.7 / self.lipschitz
        pull = step / (alpha + step)
        resolvent_tol = alpha * gamma / (2 + 2 * alpha * (1 / step + self.lipschitz))
        inner = point if self._inner is None else self._inner
        for _ in range(MOST_INNER_STEPS):
            grad = self.grad(inner, gamma)
            trial = self.resolve(torch.lerp(inner - step * grad, point, pull), alpha * pull, resolvent_tol)
            correction = self.grad(trial, gamma) - grad
            error = float(((inner - trial) / step + correction).norm())
            rounding = 16 * torch.finfo(point.dtype).eps * float(point.norm() / step + grad.norm())
            if not error > max(gamma / 2, rounding):
                self._inner = trial
                return (point - trial) / alpha
            inner = trial - step * correction
        raise ValueError(
            "the inner solve did not converge: check `lipschitz`, and that the operator is monotone"
        )


def _message(converged: bool, residual: float, first: float, steps: int) -> str:
    if converged:
        return f"Converged to a residual of {residual:.2g} in {steps} steps."
    if not residual <= 10 * first:
        return (
            f"Diverged: residual {residual:.2g} after {steps} steps. The operator is not co-coercive with "
            "this `lipschitz`. For a min-max problem, use method='resolvent'."
        )
    return f"Not converged: residual {residual:.2g} after {steps} steps. Allow more, or pass restart=True."


def _refuse_mismatched(implicit: bool, resolvent: Any, estimator: Any, inexact_operator: bool) -> None:
    if estimator is not None and not isinstance(estimator, PAGE):
        raise TypeError(f"estimator must be a PAGE(loader), got {estimator!r}")
    if implicit and estimator is not None:
        raise ValueError("method='resolvent' needs exact evaluations, so it takes no estimator")
    if inexact_operator and (implicit or resolvent is not None or estimator is not None):
        raise ValueError("inexact_operator is for 0 ∈ G(z) alone: it takes no resolvent, estimator or method")
