"""The few collective operations that the package needs. With one process each is the identity."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


@dataclass(frozen=True)
class Ranks:
    """This process's place in the default process group."""

    rank: int = 0
    size: int = 1

    @staticmethod
    def current() -> "Ranks":
        if dist.is_available() and dist.is_initialized():
            return Ranks(dist.get_rank(), dist.get_world_size())
        return Ranks()

    def shard(self, total: int) -> range:
        """The samples that this rank owns."""
        return range(self.rank, total, self.size)

    def sums(self, *values: float) -> list[float]:
        if self.size == 1:
            return list(values)
        return self.sum_(torch.tensor(values, dtype=torch.float64)).tolist()

    def sum_(self, tensor: Tensor) -> Tensor:
        if self.size > 1:
            _exchange(dist.all_reduce, tensor)
        return tensor

    def sum(self, value: float) -> float:
        return value if self.size == 1 else self.sums(value)[0]

    def greatest(self, value: float) -> float:
        if self.size == 1:
            return value
        values = torch.zeros(self.size, dtype=torch.float64)
        values[self.rank] = value
        return float(self.sum_(values).max())

    @contextmanager
    def agreeing(self) -> Iterator[None]:
        """An error on one rank is raised on all, which would otherwise wait for it. No exchanges inside."""
        try:
            yield
        except Exception as error:
            self.gather(f"{type(error).__name__}: {error}")
            raise
        for rank, message in enumerate(self.gather(None)):
            if message is not None:
                raise ValueError(f"rank {rank} failed with {message}")

    def mean(self, value: float) -> float:
        return self.sum(value) / self.size

    def broadcast_(self, tensor: Tensor) -> None:
        """Overwrite `tensor` with rank 0's."""
        if self.size > 1:
            _exchange(partial(dist.broadcast, src=0), tensor)

    def gather(self, value: Any) -> list[Any]:
        """Every rank's `value`, on every rank."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values

    def gather_on_first(self, value: Any) -> list[Any]:
        """Every rank's `value`. Only rank 0's list is complete."""
        values = [value] * self.size
        if self.size > 1:
            dist.gather_object(value, values if self.rank == 0 else None)
        return values


ONE_RANK = Ranks()


def owners(distributed: bool | str) -> Ranks:
    """The ranks that divide an objective's samples among them, given its argument `distributed`."""
    if isinstance(distributed, str) and distributed != "replicated":
        raise ValueError(f'distributed must be True, False or "replicated", got {distributed!r}')
    return Ranks.current() if distributed and distributed != "replicated" else ONE_RANK


def _exchange(operation: Callable[[Tensor], Any], tensor: Tensor) -> None:
    """Run a collective in place, by way of a device that the group serves. NCCL serves no CPU tensors."""
    served = [entry.partition(":")[0] for entry in dist.get_backend_config().split(",")]
    sent = (tensor if tensor.device.type in served else tensor.to(served[0])).contiguous()
    operation(sent)
    if sent is not tensor:
        tensor.copy_(sent)
