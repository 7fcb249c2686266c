"""One process against two, over gloo on loopback."""

import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from torch.utils.data import TensorDataset

from drotorch import WassersteinDRO, fit
from drotorch.linear import WassersteinClassifier
from scripts.benchmarks.measure import header, peak_megabytes, row
from scripts.benchmarks.networks import LOSS, RADIUS, cnn, split_digits


def _start(work: Callable[..., None], size: int, quick: bool, *arguments: int) -> None:
    """A forked process is quick to start, but its memory is not its own."""
    with tempfile.TemporaryDirectory() as folder:
        shared = size, (Path(folder) / "store").as_uri(), *arguments
        torch.multiprocessing.start_processes(work, shared, size, start_method="fork" if quick else "spawn")


def _rank(rank: int, size: int, store: str, batch_size: int, copies: int) -> None:
    dist.init_process_group("gloo", init_method=store, rank=rank, world_size=size)
    data = TensorDataset(*(torch.cat([part] * copies) for part in split_digits(0)[0].tensors))
    dro = WassersteinDRO(cnn(), LOSS, data, RADIUS)
    # The first run pays for imports and allocations.
    for passes in (1, copies):
        result = fit(dro, passes=passes, batch_size=batch_size // size, estimator="minibatch", progress=False)
    if rank == 0:
        row(batch_size, size, result.seconds / result.passes, 1000 * result.seconds / result.steps)
    dist.destroy_process_group()


def ranks(options: Namespace) -> None:
    copies = 1 if options.quick else 10
    print(f"The CNN on {copies} copies of the digits, with the batch shared out over the ranks.\n")
    header("Batch", "Ranks", "Seconds a pass", "Milliseconds a step")
    for batch_size, size in [(64, 2)] if options.quick else [(64, 1), (64, 2), (512, 1), (512, 2)]:
        _start(_rank, size, options.quick, batch_size, copies)


def _shard(rank: int, size: int, store: str, rows: int) -> None:
    dist.init_process_group("gloo", init_method=store, rank=rank, world_size=size)
    before, truth = peak_megabytes(), np.random.default_rng(0).normal(size=100) / 5
    X, y = np.empty((rows // size, 100)), np.empty(rows // size, bool)
    # The data is made in ten seeded parts, so that it is the same however it is shared out.
    for place, part in enumerate(np.split(np.arange(len(X)), 10 // size)):
        rng, block = np.random.default_rng(1 + rank * (10 // size) + place), slice(part[0], part[-1] + 1)
        rng.standard_normal(out=X[block])
        y[block] = X[block] @ truth + rng.standard_normal(len(part)) > 0
    dist.barrier()
    start, work = time.perf_counter(), time.process_time()
    model = WassersteinClassifier(label_cost=1.0, distributed=True).fit(X, y)
    if rank == 0:
        row(
            size,
            time.perf_counter() - start,
            time.process_time() - work,
            model.n_iter_,
            f"{model.objective_:.6f}",
            round(peak_megabytes() - before),
        )
    dist.destroy_process_group()


def shards(options: Namespace) -> None:
    rows = 1000 if options.quick else 2_000_000
    print(f"Logistic with flips on {rows:,}×100, radius 0.1.\n")
    header("Ranks", "Seconds", "Processor seconds a rank", "Steps", "Objective", "MB a rank, with its data")
    for size in (2,) if options.quick else (1, 2):
        _start(_shard, size, options.quick, rows)
