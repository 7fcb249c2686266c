"""Steps that may fail without ending a run, and decisions that all ranks share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from datetime import timedelta
from typing import TypeVar

import torch.distributed as dist

from drotorch.common.ranks import ONE_RANK, Ranks

# How long a rank that has failed in a shared step waits for the others to fail there too.
FAILING_TOGETHER = timedelta(seconds=10)
Decision = TypeVar("Decision")


def decided(ranks: Ranks, decide: Callable[[], Decision], exchanges: bool = False) -> Decision:
    """Rank 0's result, or any rank's error. `exchanges` says that the ranks talk to each other in it."""
    with nullcontext() if exchanges else ranks.agreeing():
        decision = decide()
    return ranks.gather(decision)[0]  # Ranks that rounded differently must not go different ways.


class OptionalSteps:
    """Turns the error of a step into a note. All ranks must create it."""

    def __init__(self, note: Callable[[str], None], ranks: Ranks = ONE_RANK) -> None:
        self._note, self._group = note, None
        if ranks.size > 1:
            ranks.sum(0.0)  # Joining the group has its short time limit too.
            # A group of its own, as the other ranks may be inside an exchange of the default one.
            self._group = dist.new_group(backend="gloo", timeout=FAILING_TOGETHER)

    @contextmanager
    def attempt(self, consequence: str) -> Iterator[None]:
        """An error that the other ranks do not share is raised, as they would wait for this one."""
        try:
            yield
        except Exception as error:
            if not self._all_have_failed():
                raise
            message = " ".join(str(error).split())
            self._note(f"{consequence}, after an error ({type(error).__name__}: {message}).")

    def _all_have_failed(self) -> bool:
        if self._group is not None:
            try:
                dist.barrier(self._group)
            except RuntimeError:
                return False
        return True
