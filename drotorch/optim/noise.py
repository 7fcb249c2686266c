"""Whether a closure's gradients are noisy, as on a new batch for each step or under dropout.

A check compares two steps' gradients at one point. A difference may also mean that the problem has
changed, once or steadily. Only noise turns back, so that two differences point against each other.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from drotorch.optim.blocks import Block, Point, flatten
from drotorch.optim.iterate import Progress

# A check that does not bear the verdict out is repeated until so many changes have not turned back,
# or so many steps have brought none. A batch may be used for that many steps.
WATCHED_CHANGES, QUIET_STEPS = 8, 32
HELD_STEPS = 2
# Sums in another order differ by less than this many roundings of the largest gradient.
ROUNDINGS = 100
SAMPLED_ENTRIES = 2**18
# Past this, Adam's steps are not checked, as a check holds copies of the parameters.
LARGE_MODEL = 2**20


def watch(blocks: list[Block], progress: Progress, sample_at: Callable[[Point], Tensor]) -> bool:
    """Update the verdict from `.grad`. Returns whether the step must stand still to wait for one.

    `progress.witness` holds what a later step compares with: the `layout`, the `point` unless the step stood
    still, its `gradient`, the last `change`, the `largest` norm, the changes `watched`, the `quiet` steps
    since the last, and whether it `rests` until the next check.
    """
    last, before = progress.witness or {}, progress.noisy
    steps, largest = progress.halpern.steps + 1, last.get("largest", 0.0)
    waits = before is None and any(block.automatic for block in blocks)
    due = waits or (steps & (steps - 1) == 0 and _may_copy(blocks, progress))
    if last.get("rests"):
        progress.witness = last | {"rests": not due}
        return False
    if not blocks or not (due or "gradient" in last):
        return False
    gradient = sample(blocks)
    layout = [[block.index, *block.state["trainable"]] for block in blocks]
    witness: dict[str, Any] = {"largest": max(largest, float(gradient.norm())), "watched": 0}
    if last.get("layout") == layout:
        again = gradient if last["point"] is None else sample_at(last["point"])
        witness |= _judge(progress, last, again - last["gradient"].to(again), witness["largest"])
    elif waits and "gradient" in last:
        progress.noisy = True  # Parameters that take turns give nothing to compare.
    if waits and progress.noisy is None and witness["watched"] >= HELD_STEPS:
        progress.noisy = True  # The safer guess, until the watch is over.
    waits = waits and progress.noisy is None
    goes_on = waits or ((due or "quiet" in witness) and _may_copy(blocks, progress))
    # A batch that serves several steps shows only against an older gradient.
    if goes_on or (not progress.noisy and _is_small(blocks)):
        point = None if waits else [block.point() for block in blocks]
        witness |= {"layout": layout, "point": point, "gradient": gradient, "rests": not goes_on}
    progress.witness = witness
    if before is not None and progress.noisy != before:
        _start_afresh(blocks, progress)
    return waits


def sample(blocks: list[Block]) -> Tensor:
    """Evenly spaced entries of `.grad`."""
    params = [parameter for block in blocks for parameter in block.params]
    stride = sum(map(Tensor.numel, params)) // SAMPLED_ENTRIES | 1
    grads = (torch.zeros_like(part) if part.grad is None else part.grad.to_dense() for part in params)
    return flatten([grad.reshape(-1)[::stride].to(params[0].device) for grad in grads])


def _judge(progress: Progress, last: dict[str, Any], change: Tensor, largest: float) -> dict[str, Any]:
    """Set the verdict if it is clear, or else return what the next check needs."""
    changed = float(change.norm()) > ROUNDINGS * torch.finfo(change.dtype).eps * largest
    earlier, watched = last.get("change"), last["watched"] + changed
    quiet = 0 if changed else last.get("quiet", 0) + 1
    if changed and earlier is not None and float(change.double() @ earlier.to(change).double()) < 0:
        progress.noisy = True
        return {}
    if not changed and progress.noisy is None:
        progress.noisy = False
    if watched >= WATCHED_CHANGES or quiet >= QUIET_STEPS or not (watched or progress.noisy):
        progress.noisy = False
        return {}
    return {"watched": watched, "quiet": quiet, "change": change if changed else earlier}


def _may_copy(blocks: list[Block], progress: Progress) -> bool:
    adam = progress.noisy or any(block.group["preconditioner"] == "adam" for block in blocks)
    return not adam or _is_small(blocks)


def _is_small(blocks: list[Block]) -> bool:
    return sum(part.numel() for block in blocks for part in block.params) <= LARGE_MODEL


def _start_afresh(blocks: list[Block], progress: Progress) -> None:
    """Another rule takes over, to which the last one's step sizes mean nothing."""
    for block in blocks:
        if block.automatic:
            block.state = {
                name: block.state[name] for name in ("trainable", "float32") if name in block.state
            }
            progress.anchored = ()
