"""The command line that the checks share."""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import torch


class Outcome(NamedTuple):
    """`decisive` says that the reference was good enough to show a fault."""

    faults: list[str]
    converged: bool
    decisive: bool = True


def run(check: Callable[[int], Outcome], description: str | None, count: int) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--count", type=int, default=count)
    parser.add_argument("--first-seed", type=int, default=0)
    options, outcomes = parser.parse_args(), []
    torch.set_num_threads(1)
    for seed in range(options.first_seed, options.first_seed + options.count):
        try:
            outcomes.append(check(seed))
        except Exception as error:
            outcomes.append(Outcome([repr(error)], False, False))
        for fault in outcomes[-1].faults:
            print(f"seed {seed}: {fault}", flush=True)
    faulty, converged, decisive = (sum(map(bool, column)) for column in zip(*outcomes, strict=True))
    print(
        f"{options.count} cases: {faulty} with faults, {converged} converged, {decisive} with a tight "
        f"reference"
    )
    raise SystemExit(faulty > 0)
