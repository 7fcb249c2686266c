"""The automatic learning rate of Adam's steps in a min-max problem: a falling share of the way travelled.

It follows Ivgi, Hinder and Carmon, *DoG is SGD's Best Friend*. The way is measured to a running mean of the
iterates, so that circling a saddle point does not lengthen it. It is in the parameters' own units, so each
side finds its own rate. The share falls as 1/steps, as the last iterate must settle.
"""

from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from drotorch.optim.blocks import Block, flatten, pools_of
from drotorch.optim.iterate import Iterate
from drotorch.optim.step_sizes.base import StepSize
from drotorch.optim.step_sizes.distance import stride_of


class Pace(NamedTuple):
    """The first `share` of the way, the steps in which it `halves`, and whether shorter steps count less.

    `head_start` multiplies the first way.
    """

    share: float
    halves: float
    fades: bool = True
    head_start: float = 1.0


PLAIN = Pace(0.2, 25)
# A network has far to go, and long momentum averages its noise. It never stops moving, so no steps fade.
NETWORK = Pace(0.38, 60, fades=False)
# An anchor holds the iterates back, so that the way grows slowly.
ANCHORED = Pace(0.4, 10, head_start=5)
LEADING = Pace(0.12, 25)
LEADING_ENTRIES = Pace(0.12, 10)
# A scheduler shortens a network's steps too, so its own share falls this much more slowly.
SCHEDULED_SLOWDOWN = 2
# The way starts at this share of the parameters' root mean square, or at this length if they are zero.
FIRST_SHARE = 1e-2
FIRST_WAY, FIRST_ENTRY_WAY = 1e-4, 1e-3
# The running mean covers this share of the steps. A way that was too long is forgotten as 1/(steps + this).
MEAN_SHARE = 0.2
FORGETTING_DELAY = 30
# An entry that its gradient pushes outward by this many standard errors has not arrived: its clock runs back.
SIGNIFICANCE = 3.0
REWIND = 0.8


class Travel(StepSize):
    """For the groups in Adam's metric. State: `travel` and `step_size`."""

    def update(self, iterate: Iterate) -> None:
        for pool in pools_of([block for block in iterate.blocks if block.index in self.plan.adam]):
            set_rate(pool, ANCHORED)


def set_rate(pool: list[Block], pace: Pace) -> None:
    """One rate for the pool, from a sample of its entries."""
    stride, device = stride_of(pool), pool[0].params[0].device
    parts = (part.reshape(-1)[::stride].to(device) for block in pool for part in block.precise_params())
    state = _advanced(pool, flatten(list(parts)), pace, each=False)
    slower = SCHEDULED_SLOWDOWN if pace is NETWORK and "initial_lr" in pool[0].group else 1
    rate = float(pace.share * state["way"] / (1 + state["clock"] / (slower * pace.halves)))
    for block in pool:
        block.state.update(travel=state, step_size=rate)


def entry_rates(block: Block, point: Tensor, slope: Tensor, pace: Pace) -> Tensor:
    """A rate for each entry, as each has units of its own. `slope` is the gradient over its size."""
    before = block.state.get("travel", {})
    state = _advanced([block], point, pace, each=True)
    window = 10 + state["count"] / 30
    push = slope / window
    if "push" in before and len(before["push"]) == len(point):
        # A bound that holds an entry takes up the push.
        push = push + (1 - 1 / window) * before["push"] * (point != before["last"])
    offset = point - state["start"]
    outward = (-push * offset.sign() > SIGNIFICANCE / (2 * window) ** 0.5) & (
        offset.abs() >= 0.9 * state["way"]
    )
    state.update(push=push, last=point, clock=torch.where(outward, REWIND * state["clock"], state["clock"]))
    rates = pace.share * state["way"] / (1 + state["clock"] / pace.halves)
    block.state.update(travel=state, step_size=float(rates.max()))
    return rates


def _advanced(pool: list[Block], point: Tensor, pace: Pace, *, each: bool) -> dict[str, Any]:
    """The `count` of steps, their `clock`, the `start`, the running `mean` and the `way` between the two."""
    known = (block.state["travel"] for block in pool if "travel" in block.state)
    state = max(known, key=itemgetter("count"), default=None)
    if state is None:
        first = FIRST_SHARE * float(_size(point)) or (FIRST_ENTRY_WAY if each else FIRST_WAY)
        state = {
            "count": 0,
            "clock": point.new_zeros(()),
            "way": point.new_tensor(pace.head_start * first),
            "start": (),
        }
    if len(state["start"]) != len(point) or any(block.is_new for block in pool):
        state = {
            **state,
            "start": point,
            "mean": point,
            "clock": state["clock"].mean(),
            "way": state["way"].mean(),
        }
    clock = state["clock"] + 1
    mean = torch.lerp(state["mean"].to(point), point, 1 / (1 + MEAN_SHARE * clock))
    way = (mean - state["start"]).abs() if each else _size(mean - state["start"])
    way = way.maximum(state["way"] * (1 - 1 / (clock + FORGETTING_DELAY)))
    way = way.clamp_min(torch.finfo(way.dtype).tiny ** 0.5)
    if pace.fades:
        clock = clock * (state["way"] / way).clamp_max(1)
    if not each:
        clock, way = clock.mean(), way.mean()
    return {"count": state["count"] + 1, "clock": clock, "start": state["start"], "mean": mean, "way": way}


def _size(vector: Tensor) -> Tensor:
    return vector.norm() / len(vector) ** 0.5
