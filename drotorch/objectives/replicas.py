"""An adversary that every rank holds whole, and that the ranks keep equal by joining their batches."""

import torch
from torch import Tensor

from drotorch.common.data import Batch
from drotorch.common.ranks import Ranks


class JointBatch:
    """The batches of all ranks as one, sorted by index. Every rank must make the same calls.

    Attributes:
        batch: The joint batch's indices and importance weights, without its data.
        weight: Scales this rank's mean, so that the average over ranks is the joint batch's mean.
    """

    def __init__(self, own: Batch, ranks: Ranks) -> None:
        importance = None if own.importance is None else own.importance.tolist()
        parts = ranks.gather((own.indices.tolist(), importance))
        # Ranks whose loader nobody has sharded read the same batch, which counts once.
        self._copies = ranks.size if all(part == parts[0] for part in parts) else 1
        start = 0 if self._copies > 1 else sum(len(indices) for indices, _ in parts[: ranks.rank])
        parts = parts[:: self._copies]
        indices, order = torch.tensor([index for part, _ in parts for index in part]).sort(stable=True)
        self._ranks, self._places = ranks, order.argsort()[start : start + len(own.indices)]
        self.weight = len(own.indices) * len(parts) / len(indices)
        self.batch = Batch(indices, None, total=len(indices))
        if importance is not None:
            weights = torch.tensor([weight for _, part in parts for weight in part])
            self.batch = self.batch._replace(importance=weights[order])

    def joined(self, own: Tensor) -> Tensor:
        """All ranks' rows, given this rank's."""
        whole = own.new_zeros((len(self.batch.indices), *own.shape[1:]))
        whole.index_copy_(0, self._places.to(own.device), own.detach())
        return self._ranks.sum_(whole).div_(self._copies)

    def own(self, whole: Tensor) -> Tensor:
        """This rank's rows. A gradient that flows back through them is averaged over the ranks."""
        if whole.requires_grad:
            whole = whole.view_as(whole)
            whole.register_hook(lambda gradient: self._ranks.sum_(gradient.clone()) / self._ranks.size)
        return whole.index_select(0, self._places.to(whole.device))


def with_mean_value(loss: Tensor, ranks: Ranks) -> Tensor:
    """`loss` with its own gradient and the ranks' mean value, so that line searches decide alike."""
    return loss - loss.detach() + ranks.sum_(loss.detach().clone()) / ranks.size
