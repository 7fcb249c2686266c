"""Checks the bounds of `fit(convex_concave=True)` against a closed form.

python -m scripts.checks.fit_proofs --count 1000
"""

import math
import warnings

import numpy as np
import torch
from torch import Tensor, nn

from drotorch import WassersteinDRO, fit, projections
from scripts.checks.runner import Outcome, run

DTYPES = (
    torch.float64,
    torch.float64,
    torch.float32,
    torch.float32,
    torch.float32,
    torch.bfloat16,
    torch.float16,
)


class Saddle(nn.Module):
    """unit·(level − (x − offset)·w + ‖w‖²/2), which is convex in w and linear in x."""

    def __init__(
        self, start: Tensor, unit: float, level: float, offset: float, inner: torch.dtype | None
    ) -> None:
        super().__init__()
        self.w, self.unit, self.level, self.offset, self.inner = (
            nn.Parameter(start),
            unit,
            level,
            offset,
            inner,
        )

    def forward(self, x: Tensor) -> Tensor:
        w = self.w.to(self.inner or self.w.dtype)
        return self.unit * (self.level - (x - self.offset).to(w.dtype) @ w + w.square().sum() / 2)


def worst_case(w: np.ndarray, mean: np.ndarray, radius: float, norm: float) -> float:
    """At every order, all samples move alike."""
    return float(-mean @ w + w @ w / 2 + radius * np.linalg.norm(w, {1: np.inf, 2: 2, math.inf: 1}[norm]))


def optimum(mean: np.ndarray, radius: float, norm: float, limit: float) -> float:
    """The proximal map of the norm at the mean, scaled into the ball of radius `limit`."""
    if norm == 2:
        w = mean * max(1 - radius / float(np.linalg.norm(mean)), 0)
    elif norm == math.inf:
        w = np.sign(mean) * np.maximum(np.abs(mean) - radius, 0)
    else:
        ordered = np.sort(np.abs(mean))[::-1]
        cap = max(((ordered.cumsum() - radius) / np.arange(1, len(mean) + 1)).max(), 0)
        w = mean.clip(-cap, cap)
    return worst_case(w * min(1.0, limit / (float(np.linalg.norm(w)) or 1.0)), mean, radius, norm)


def check(seed: int) -> Outcome:
    rng = np.random.default_rng(seed)
    dtype, size = DTYPES[seed % len(DTYPES)], int(rng.integers(1, 5))
    unit, level = float(10 ** rng.uniform(-2, 2)), float(rng.choice([0, 2, 100]))
    offset = float(rng.choice([0, 0, 4096])) if dtype.itemsize > 2 else 0.0
    x = torch.tensor(rng.normal(size=(int(rng.integers(8, 64)), size)) + rng.normal(size=size) + offset).to(
        dtype
    )
    radius, limit = float(10 ** rng.uniform(-2, 0.3)), float(rng.choice([0.3, 5, 1000]))
    order, norm = float(rng.choice([1, 2, 2, 3, math.inf])), float(rng.choice([1, 2, 2, math.inf]))
    inner = [None, torch.float32, torch.bfloat16][rng.choice(3, p=[0.8, 0.1, 0.1])]
    start = torch.tensor(rng.normal(size=size) * rng.choice([0, 1, 30])).to(dtype)
    model = Saddle(start, unit, level, offset, inner)
    ball = projections.Ball(limit)
    dro = WassersteinDRO(model, None, x, radius, order, norm, constraint=ball, convex_concave=True)
    moves = dro.param_groups()[1]["params"][0]
    if rng.random() < 0.3:
        moves.data.copy_(-10 * radius * (x - offset).mean(0).sign())
    frozen = rng.random() < 0.08
    moves.requires_grad_(not frozen)
    autocast = rng.random() < 0.12 and dtype != torch.float16  # Torch cannot mix the two 16-bit types.
    with warnings.catch_warnings(), torch.autocast("cpu", torch.bfloat16, enabled=autocast):
        warnings.simplefilter("ignore")
        result = fit(
            dro,
            passes=float(rng.choice([3, 30, 120])),
            batch_size=[None, None, 8][rng.integers(3)],
            progress=False,
        )
    mean = (x.double() - offset).mean(0).numpy()
    best = unit * (level + optimum(mean, radius, norm, limit))
    own = unit * (level + worst_case(model.w.detach().double().numpy(), mean, radius, norm))
    slack = 1e-14 * unit * (level + 1)
    faults = {
        "a lower bound above the optimum": result.lower_bound is not None
        and result.lower_bound > best + slack,
        "an upper bound below the worst case": result.upper_bound is not None
        and result.upper_bound < own - slack,
        "false convergence": result.converged and own - best > 1e-6 * max(abs(best), 1),
        "a false contradiction": "contradict" in result.message,
        "a bound from a frozen adversary": frozen and result.upper_bound is not None,
    }
    return Outcome(
        [f"{name}: {best}, {own}, {result}" for name, found in faults.items() if found], result.converged
    )


if __name__ == "__main__":
    run(check, __doc__, 1000)
