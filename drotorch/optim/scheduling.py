"""What torch's schedulers mean for an automatic learning rate.

A group's `lr` starts at 1, so most schedulers leave a factor there. Some write rates of their own. Their
greatest over all groups stands for the automatic rate, so that the groups keep their ratios.
"""

from typing import Any

from drotorch.optim.adversary import AdversarySet

Group = dict[str, Any]
# The greatest `swa_lr` stands for this share of the automatic rate.
SWA_SHARE = 0.25


def peak_rate(groups: list[Group], seen: float) -> float:
    """The `lr` that stands for the automatic rate, or 0 if `lr` is a factor. `seen` is the last answer."""
    groups = _scheduled(groups)
    if stated := max((group.get("max_lr", 0.0) for group in groups), default=0.0):
        return float(stated)
    # CyclicLR keeps its peak to itself. It replaces the first rate, and rises from there.
    cyclic = any(1 != group.get("initial_lr", 1) < group["lr"] for group in groups)
    return max([seen, *(float(group["lr"]) for group in groups)]) if seen or cyclic else 0.0


def factor_of(group: Group, groups: list[Group], peak: float) -> float:
    """What multiplies the group's automatic rate."""
    factor = float(group["lr"]) / (peak or 1.0)
    if factor and group.get("swa_lr") and _scheduled([group]):
        greatest = max(other.get("swa_lr", 0.0) for other in _scheduled(groups))
        return max(factor, SWA_SHARE * float(group["swa_lr"] / greatest))
    return factor


def _scheduled(groups: list[Group]) -> list[Group]:
    return [
        group for group in groups if group["find_step"] and not isinstance(group["projection"], AdversarySet)
    ]
