"""One process against two, over gloo on loopback."""

import tempfile
from argparse import Namespace
from pathlib import Path

import torch
import torch.distributed as dist
from torch.utils.data import TensorDataset

from drotorch import WassersteinDRO, fit
from scripts.benchmarks.measure import header, row
from scripts.benchmarks.networks import LOSS, RADIUS, cnn, split_digits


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
        with tempfile.TemporaryDirectory() as folder:
            store = (Path(folder) / "store").as_uri()
            torch.multiprocessing.spawn(_rank, (size, store, batch_size, copies), size)
