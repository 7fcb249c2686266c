"""Which algorithm a step runs. Nothing else decides that."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

METHODS = ("forward-backward", "extragradient", "optimistic")
# A dense model costs a batch for each entry, and each refresh the cube of their number.
MOST_DENSE_ENTRIES = 512
MOST_ENTRIES_PER_BATCH = 20


@dataclass(frozen=True)
class Plan:
    """The algorithm of a step of `HalpernOptimizer`.

    Attributes:
        gradients: "grad" for those in `.grad`, "closure", "page" with full refreshes, or "sampled page".
        minibatch: Whether they are known to be of a minibatch.
        direction: "forward-backward", "extragradient", "optimistic", "momentum" or "damped".
        step_size: "stated", "line search", "secant", "quasi-newton", "distance" or "travel". A stated `lr`
            always holds.
        anchor: "restarted", "first" if it is never restarted, or "none".
        groups: The groups that step together. An adversary that updates itself is not among them.
        adam: Those of them that move in Adam's metric.
        in_place: Those of the latter that take torch's own Adam step, with no copy of their parameters.
        accelerated: Anderson extrapolation is tried, and undone where it does not help.
        linearised: If the problem proves slow, convex-concave and small on one side, Douglas-Rachford steps
            on a model of its Jacobian take the direction's place.
    """

    gradients: str
    minibatch: bool
    direction: str
    step_size: str
    anchor: str
    groups: tuple[int, ...]
    adam: tuple[int, ...]
    in_place: tuple[int, ...]
    accelerated: bool = False
    linearised: bool = False


class GroupSettings(NamedTuple):
    """A group with trainable parameters. `per_sample` is an adversary's, and `paused` has an `lr` of 0."""

    number: int
    maximize: bool
    automatic: bool
    adam: bool
    projected: bool
    per_sample: bool
    paused: bool
    entries: int = 0
    layers: int = 0


class Settings(NamedTuple):
    """`page` is None, "automatic" or "stated". `objective` is None, "convex" or "network".

    An objective that stores no perturbations never has exact gradients, and so counts as a network.
    """

    groups: tuple[GroupSettings, ...]
    method: str | None
    restart: bool
    closure: bool
    page: str | None
    objective: str | None
    batches: int = 0


def choose_gradients(settings: Settings) -> str:
    if settings.page is None:
        return "closure" if settings.closure else "grad"
    if not settings.closure:
        raise ValueError("with an estimator, step() needs a closure that takes a batch")
    return "sampled page" if settings.page == "automatic" and settings.objective == "network" else "page"


@lru_cache(maxsize=256)
def choose_plan(settings: Settings, minibatch: bool) -> Plan:
    """`minibatch` is what the source of gradients has found."""
    gradients = choose_gradients(settings)
    apart = minibatch or settings.page is not None
    candidates = [group for group in settings.groups if not (apart and group.per_sample)]
    # As in torch, Adam's moments follow the gradients even at an `lr` of 0.
    waiting = [group for group in candidates if not group.paused or _follows_while_paused(group)]
    plan = _plan_for(waiting, settings, gradients, minibatch)
    if any(group.paused and group.number not in plan.in_place for group in waiting):
        return _plan_for([group for group in waiting if not group.paused], settings, gradients, minibatch)
    return plan


def _follows_while_paused(group: GroupSettings) -> bool:
    return group.adam and not group.automatic and not group.projected


def _plan_for(groups: list[GroupSettings], settings: Settings, gradients: str, minibatch: bool) -> Plan:
    # Minibatch gradients are too noisy to show curvature, so automatic steps fall back on Adam's.
    noisy = minibatch or gradients == "grad"
    adam = [group for group in groups if not group.per_sample and (group.adam or (group.automatic and noisy))]
    if gradients == "page" and not adam and _has_dense_model(groups, settings):
        numbered = tuple(group.number for group in groups)
        return Plan(gradients, minibatch, "forward-backward", "quasi-newton", "none", numbered, (), ())
    damped = _is_damped(groups, adam, settings, noisy)
    direction = "damped" if damped else _direction(groups, adam, settings, gradients)
    step_size = _step_size(groups, adam, direction, gradients)
    if direction in ("momentum", "damped") or _anchor_only_slows(groups, settings, gradients, minibatch):
        anchor = "none"
    else:
        anchor = "restarted" if settings.restart else "first"
    in_place = [group for group in adam if anchor == "none" and not group.projected]
    stepped, scaled, whole = (tuple(group.number for group in chosen) for chosen in (groups, adam, in_place))
    accelerated = step_size == "line search" and settings.method is None and settings.restart
    linearised = accelerated and settings.objective != "network" and not any(g.per_sample for g in groups)
    return Plan(
        gradients, minibatch, direction, step_size, anchor, stepped, scaled, whole, accelerated, linearised
    )


def _has_dense_model(groups: list[GroupSettings], settings: Settings) -> bool:
    by_default = settings.page == "automatic" and settings.restart and settings.method is None
    most = min(MOST_DENSE_ENTRIES, MOST_ENTRIES_PER_BATCH * settings.batches)
    is_small = 0 < sum(group.entries for group in groups) <= most
    # A network's curvature changes before its probes have paid off.
    if any(sum(group.layers for group in groups if group.maximize == side) > 1 for side in (False, True)):
        return False
    return by_default and is_small and settings.objective is None and all(group.automatic for group in groups)


def _is_minimax(groups: list[GroupSettings]) -> bool:
    return len({group.maximize for group in groups}) > 1


def _is_damped(
    groups: list[GroupSettings], adam: list[GroupSettings], settings: Settings, noisy: bool
) -> bool:
    """Under exact gradients a stated `lr` keeps the anchor, without which constant steps would not settle."""
    by_default = (
        settings.restart and settings.method is None and not any(group.per_sample for group in groups)
    )
    settles = settings.page is None and adam == groups and all(group.automatic for group in groups)
    return by_default and bool(adam) and _is_minimax(groups) and (noisy or settles)


def _direction(
    groups: list[GroupSettings], adam: list[GroupSettings], settings: Settings, gradients: str
) -> str:
    if settings.method == "extragradient" and groups and gradients == "grad":
        raise ValueError("method='extragradient' evaluates twice, so step() needs a closure")
    if settings.method is not None:
        return settings.method
    if _is_minimax(groups):
        return "extragradient" if gradients == "closure" else "optimistic"
    by_default = settings.restart and not adam and all(group.automatic for group in groups)
    return "momentum" if gradients == "page" and groups and by_default else "forward-backward"


def _step_size(groups: list[GroupSettings], adam: list[GroupSettings], direction: str, gradients: str) -> str:
    if not any(group.automatic for group in groups):
        return "stated"
    by_curvature = [group for group in groups if group.automatic and group not in adam]
    if not by_curvature:
        return "distance" if direction == "forward-backward" else "travel"
    can_try = gradients == "closure" and direction in ("forward-backward", "extragradient")
    return "line search" if can_try and by_curvature == groups else "secant"


def _anchor_only_slows(
    groups: list[GroupSettings], settings: Settings, gradients: str, minibatch: bool
) -> bool:
    """So it does in a noisy minimisation, but one that may be convex keeps it, as it averages the noise."""
    by_default = settings.restart and settings.method in (None, "forward-backward") and gradients != "page"
    if not groups or not by_default or _is_minimax(groups) or any(group.per_sample for group in groups):
        return False
    noisy = minibatch or gradients == "grad"
    if settings.objective == "network":
        return noisy or all(group.adam for group in groups)
    # The anchor would halve a stated `lr`, and Adam's steps in a plain loop are most likely a network's.
    plain_loop = noisy and settings.objective is None
    return all(plain_loop if group.automatic else group.adam for group in groups)
