"""When exact steps spend gradients on probes: for scales, and for a model of the Jacobian.

Each purchase waits until the run has cost about as much, so probes take a bounded share of any run.
"""

import math
from contextlib import suppress
from typing import Any

from drotorch.optim import linearisation
from drotorch.optim.directions.backtracked import BacktrackedMap
from drotorch.optim.directions.douglas_rachford import MODEL_ENTRIES, DouglasRachford
from drotorch.optim.directions.exact import ExactMap
from drotorch.optim.plan import Plan
from drotorch.optim.scaling import MOST_ROUNDS, PROBES_IN_A_ROUND, Probes
from drotorch.optim.space import Space

# Curvature changes on the way, so scales are found again once a run is so many times as long, and then some.
RESCALING_GROWTH, RESCALING_SPACING = 3, 200
LATER_ROUNDS, MOST_PROBES, PROBES_SHARE = 3, 50, 0.05
# A first model is bought once this share of its price has been spent, and a misfit is replaced as soon.
PATIENCE = 0.5
# A model that seems to fit may still freeze entries whose curvature has fallen. It lasts this many prices.
LIFETIME, SHORTEST_LIFETIME, LIFETIME_SHARE = 4, 60, 0.3
# A model that allows less trust is not taken on. One with less than the second for half the run is dropped.
LEAST_FIRST_TRUST, LEAST_TRUST = 30.0, 0.1


def choose_map(plan: Plan, space: Space, state: dict[str, Any]) -> tuple[ExactMap, bool]:
    """The map for this step, and whether probes have changed it.

    State: the gradients `spent`, their counts at the `next_scales`, the `next_model`, the model's `expiry`
    and when it was last `trusted_at`, and the entries that a model has `probed`.
    """
    explicit, implicit = BacktrackedMap(space, state, plan), DouglasRachford(space, state)
    spent = state["spent"]
    if "jacobian" in state:
        expired, trust = spent >= state["expiry"], state["trust"]
        state["trusted_at"] = spent if trust >= LEAST_TRUST else state["trusted_at"]
        if not plan.linearised or spent > 2 * state["trusted_at"] + SHORTEST_LIFETIME:
            _drop_model(explicit)
        elif expired or (spent >= state["next_model"] and not implicit.fits):
            _buy_model(explicit, implicit)
    if "jacobian" not in state and spent >= state["next_scales"]:
        count = min(max(int(PROBES_SHARE * spent), PROBES_IN_A_ROUND), MOST_PROBES)
        explicit.find_scales(spent, MOST_ROUNDS if spent < RESCALING_SPACING else LATER_ROUNDS, count)
        state["next_scales"] = RESCALING_GROWTH * spent + RESCALING_SPACING
    if "jacobian" not in state and plan.linearised and spent >= state["next_model"]:
        _buy_model(explicit, implicit)
    return implicit if "jacobian" in state else explicit, space.evaluations > 0


def _buy_model(explicit: BacktrackedMap, implicit: DouglasRachford) -> None:
    space, state = explicit.space, explicit.state
    spent = state["spent"] + space.evaluations
    if not _is_due(state, spent, linearisation.fewest_columns(space)):
        return
    scale = state["jacobian"]["scale"] if "jacobian" in state else state["steps"].sqrt()
    state["next_model"], jacobian = RESCALING_GROWTH * spent + RESCALING_SPACING, None
    with suppress(FloatingPointError):
        probes = Probes(space, space.point, space.grad, scale, spent)
        if (probed := state.get("probed")) is None:
            probed = state["probed"] = linearisation.probed_entries(probes)
        if probed is not None and _is_due(state, spent, columns := int(probed.sum())):
            jacobian = linearisation.linearise(probes, probed)
    # Negative curvature limits the steps at which the resolvent exists, and rounding those where it is true.
    trust = 0.0 if jacobian is None else 0.5 / max(-jacobian.least_curvature(), space.rounding**0.7)
    if jacobian is not None and trust >= LEAST_FIRST_TRUST:
        implicit.adopt(jacobian, trust)
        spent = state["spent"] + space.evaluations
        state.setdefault("trusted_at", spent)
        state["next_model"] = spent + PATIENCE * columns
        state["expiry"] = spent + max(LIFETIME * columns, SHORTEST_LIFETIME, LIFETIME_SHARE * spent)
    elif "jacobian" in state:
        _drop_model(explicit)


def _is_due(state: dict[str, Any], spent: int, columns: int | None) -> bool:
    """If not, it notes when a model of this price will be."""
    due = math.inf if columns is None else PATIENCE * columns
    if spent < due:
        state["next_model"] = due
    return spent >= due


def _drop_model(explicit: BacktrackedMap) -> None:
    state = explicit.state
    explicit.adopt_steps(state["jacobian"]["scale"].square())
    for name in (*MODEL_ENTRIES, "trusted_at"):
        state.pop(name, None)
    state.update(next_scales=0, next_model=2 * state["spent"], probed=None)
