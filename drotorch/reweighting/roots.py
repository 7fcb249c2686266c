"""A scalar root, by Newton's method within a bracket."""

import math
from collections.abc import Callable

MOST_STEPS = 200


def rising_root(
    function: Callable[[float], tuple[float, float]], start: float, low: float, high: float, tol: float
) -> float:
    """The last point at which `function` was called, which gives a rising value and its slope."""
    point, stride = min(max(start, low), high), math.inf
    for _ in range(MOST_STEPS):
        value, slope = function(point)
        low, high = (point, high) if value < 0 else (low, point)
        following = point - value / slope if slope > 0 else math.nan
        if not (low < following < high and abs(following - point) < 0.75 * stride):
            following = (low + high) / 2
        if abs(value) <= tol or not low < following < high:
            break
        point, stride = following, abs(following - point)
    return point
