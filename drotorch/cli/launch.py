"""Joining the ranks that torchrun has started, and saying so when one of them is lost."""

import os
import re
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

import torch.distributed as dist

from drotorch.common.ranks import Ranks

_LOST_PEER = re.compile(r"gloo.*(closed|reset|broken pipe|timed out)", re.IGNORECASE | re.DOTALL)


@contextmanager
def joined_ranks(shares_rows: bool) -> Iterator[Ranks]:
    launched = int(os.environ.get("WORLD_SIZE", "1")) > 1 and not dist.is_initialized()
    if launched:
        dist.init_process_group("gloo")
    # A network has its own use for SIGTERM, which is to save a checkpoint.
    earlier = signal.signal(signal.SIGTERM, _stopped) if launched and shares_rows else None
    ranks = Ranks.current()
    try:
        yield ranks
    except RuntimeError as error:
        if ranks.size > 1 and _LOST_PEER.search(str(error)):
            raise ValueError(
                f"rank {ranks.rank} stops, as another rank died or no longer answers. If it gave no "
                "reason, it may have run out of memory"
            ) from error
        raise
    finally:
        if earlier is not None:
            signal.signal(signal.SIGTERM, earlier)
        if launched:
            dist.destroy_process_group()


def _stopped(*_: object) -> NoReturn:
    # No Exception, which a reader would take for damage, and `agreeing` would send to the dead rank.
    raise SystemExit(
        f"drotorch: error: rank {dist.get_rank()} was stopped, as another rank died or the job was cancelled"
    )
