"""Roots of monotone functions."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

MOST_STEPS = 200


def unit_roots(function: Callable[[Tensor], Tensor], like: Tensor, tol: float) -> Tensor:
    """Where each entry of an increasing `function` crosses zero in [0, 1], or the nearer end.

    This is Chandrupatla's method: inverse quadratic steps where they are safe, and else bisection.
    """
    a, b = torch.full_like(like, 1e-30), torch.ones_like(like)
    at_a, at_b = function(a), function(b)
    a, b = torch.where(at_b <= 0, b, a), torch.where((at_a >= 0) & (at_b > 0), a, b)
    share = torch.full_like(like, 0.5)
    for _ in range(MOST_STEPS):
        trial = torch.lerp(a, b, share)
        value = function(trial)
        same_side = (value > 0) == (at_a > 0)
        c, at_c = torch.where(same_side, a, b), torch.where(same_side, at_a, at_b)
        b, at_b = torch.where(same_side, b, a), torch.where(same_side, at_b, at_a)
        a, at_a = trial, value
        b = torch.where(value == 0, a, b)
        least = (tol / 2 + 2 * torch.finfo(a.dtype).eps * a) / (b - a).abs()
        if bool((least >= 0.5).all()):
            break
        place, rise = (a - b) / (c - b), (at_a - at_b) / (at_c - at_b)
        numerator = at_a * at_c / (at_b - at_a) - (c - a) / (b - a) * at_a * at_b / (at_c - at_a)
        quadratic = numerator / (at_b - at_c)
        safe = (rise * rise < place) & ((1 - rise) ** 2 < 1 - place) & quadratic.isfinite()
        least = least.clamp_max(0.5)
        share = torch.where(safe, quadratic, 0.5).clamp(least, 1 - least)
    return torch.where(at_a.abs() <= at_b.abs(), a, b)


def positive_root(function: Callable[[float], float], guess: float, tol: float) -> float:
    """Where a decreasing `function` of a positive number crosses zero, to the relative accuracy `tol`."""
    from scipy.optimize import brentq  # Slow to import, and the common projections do without it.

    def of_log(log: float) -> float:
        return function(math.exp(log))

    near = math.log(guess)
    step = math.copysign(0.5, of_log(near))
    while of_log(near + step) * step > 0:
        near, step = near + step, 2 * step
        if abs(near + step) > 700:
            return math.exp(near)
    return math.exp(brentq(of_log, near, near + step, xtol=tol, maxiter=500))


def rising_root(
    function: Callable[[float], tuple[float, float]], start: float, low: float, high: float, tol: float
) -> float:
    """The last point at which `function` was called, which gives a rising value and its slope."""
    point, step = min(max(start, low), high), math.inf
    for _ in range(MOST_STEPS):
        value, slope = function(point)
        low, high = (point, high) if value < 0 else (low, point)
        following = point - value / slope if slope > 0 else math.nan
        if not (low < following < high and abs(following - point) < 0.75 * step):
            following = (low + high) / 2
        if abs(value) <= tol or not low < following < high:
            break
        point, step = following, abs(following - point)
    return point
