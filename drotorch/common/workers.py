"""Loader workers whose random numbers depend on the batch alone, and that let their parent end the run."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch.utils import data

from drotorch.common.randomness import seed_all

STOPPING = (signal.SIGINT, signal.SIGTERM)


@dataclass
class _Seeded:
    """Arrives in a worker as the bare indices. A worker unpickles them just before it reads their batch."""

    indices: list[int]
    seed: int

    def __reduce__(self) -> tuple[Any, ...]:
        return _seeding, (self.indices, self.seed)


def _seeding(indices: list[int], seed: int) -> list[int]:
    seed_all(seed)
    return indices


class Workers:
    """Reads given batches of indices, with the dataset, the collation and the worker options of `source`."""

    def __init__(self, source: data.DataLoader) -> None:
        self._pending: list[Any] = []
        # A scheduler signals every process of a job, and a dead worker would end the parent before it saves.
        self._shielded = hasattr(signal, "sigtimedwait") and callable(signal.getsignal(signal.SIGTERM))
        start = source.worker_init_fn
        self._loader = data.DataLoader(
            source.dataset,
            batch_sampler=self._pending,
            collate_fn=source.collate_fn,
            num_workers=source.num_workers,
            pin_memory=source.pin_memory,
            timeout=source.timeout,
            worker_init_fn=partial(_shield, start) if self._shielded else start,
            multiprocessing_context=source.multiprocessing_context,
            prefetch_factor=source.prefetch_factor,
            persistent_workers=source.persistent_workers,
            # Without a generator of its own, a DataLoader would draw from the global one.
            generator=torch.Generator(),
        )

    def read(self, batches: list[Any], seeds: list[int]) -> Iterator[Any]:
        """Any earlier series of batches ends."""
        loader = self._loader
        self._pending[:] = map(_Seeded, batches, seeds) if loader.num_workers else batches
        loader.generator.manual_seed(seeds[-1])
        context = loader.multiprocessing_context or multiprocessing
        # A fork server would hand the mask on to every later process of the program.
        if not self._shielded or context.get_start_method() == "forkserver":
            return iter(loader)
        # Workers inherit the mask, which covers the time until `_shield` runs.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOPPING)
        try:
            return iter(loader)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _shield(start: Callable[[int], None] | None, worker: int) -> None:
    signal.pthread_sigmask(signal.SIG_BLOCK, STOPPING)
    for number in STOPPING:  # A library's thread may not have the mask.
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    if start is not None:
        start(worker)


def _exit_with_parent() -> None:
    """Ends the worker on its parent's own SIGTERM, which is how a DataLoader stops it, or on its death."""
    parent, starter = multiprocessing.parent_process(), os.getppid()
    assert parent is not None
    while parent.is_alive() and os.getppid() == starter:
        received = signal.sigtimedwait([signal.SIGTERM], 1)
        if received is not None and received.si_pid == parent.pid:
            break
    os._exit(0)
