"""How far each tensor of a graph can move when the input moves by 1."""

import torch
from torch import Tensor

from drotorch.evaluation.certification import operations
from drotorch.evaluation.certification.graph import Node, ancestry, run

# A run of affine operations is multiplied out if its matrix is no larger. That is tighter than a product of
# norms.
MOST_ENTRIES = 2**22
CHUNK_ENTRIES = 2**22
# The last run must be multiplied out, whatever its size.
MOST_FINAL_ENTRIES = 2**27


class Stretches:
    """`mobility` is one over each feature's cost, or None."""

    def __init__(self, source: Node, mobility: Tensor | None) -> None:
        self.source, self.mobility = source, mobility
        self._known = {source: 1.0 if mobility is None else float(mobility.max())}

    def of(self, node: Node) -> float:
        """The Lipschitz constant of `node` as a function of the input."""
        pending = [
            item
            for item in ancestry(node, self._known.__contains__)
            if item.moves and item not in self._known
        ]
        feeding = {parent for item in pending if not operations.is_affine(item) for parent in item.parents}
        for item in pending:
            if not operations.is_affine(item):
                self._known[item] = operations.activation_slope(item) * self._known[item.parents[0]]
                continue
            self._known[item] = operations.affine_stretch(item, self._known.__getitem__)
            entries = item.shape.numel() * sum(start.shape.numel() for start in starts_of(item))
            if (item in feeding or item is node) and entries <= MOST_ENTRIES:
                multiplied_out = sum(operations.spectral_norm(matrix) for matrix in self.slopes(item))
                self._known[item] = min(self._known[item], multiplied_out)
        return self._known[node]

    def slopes(self, node: Node) -> list[Tensor]:
        """Matrices Aₖ such that `node` changes by Σ Aₖ·uₖ, with each ‖uₖ‖ ≤ 1, when the input moves by 1."""
        matrices = []
        for start, matrix in jacobians(node).items():
            scale = self.mobility if start is self.source and self.mobility is not None else self.of(start)
            matrices.append(matrix * scale)
        return matrices

    def of_entries(self, node: Node) -> Tensor:
        """The Lipschitz constant of each entry."""
        return operations.MARGIN * torch.stack([matrix.norm(dim=1) for matrix in self.slopes(node)]).sum(0)

    def of_differences(self, node: Node) -> Tensor:
        """The Lipschitz constant of entry j less entry k, as a matrix."""
        exact = "donot_use_mm_for_euclid_dist"
        parts = [torch.cdist(matrix, matrix, compute_mode=exact) for matrix in self.slopes(node)]
        return operations.MARGIN * torch.stack(parts).sum(0)


def _is_start(node: Node) -> bool:
    return not (node.moves and operations.is_affine(node))


def starts_of(node: Node) -> list[Node]:
    """The nearest moving nodes of which `node` is an affine function: activations, or the input."""
    return [item for item in ancestry(node, _is_start) if item.moves and _is_start(item)]


def jacobians(node: Node) -> dict[Node, Tensor]:
    path, starts = list(ancestry(node, _is_start)), starts_of(node)
    if node.shape.numel() * sum(start.shape.numel() for start in starts) > MOST_FINAL_ENTRIES:
        raise operations.refusal(
            f"{node.shape.numel():,} outputs: the last layers' matrix would not fit in memory"
        )

    def apply(*values: Tensor) -> Tensor:
        known = {item: item.zeros() for item in path if not item.moves} | dict(
            zip(starts, values, strict=True)
        )
        return run(node, known).reshape(-1)

    chunk = max(CHUNK_ENTRIES // max(item.shape.numel() for item in path), 1)
    found = torch.func.jacrev(apply, tuple(range(len(starts))), chunk_size=chunk)(
        *(start.zeros() for start in starts)
    )
    return {start: matrix.reshape(len(matrix), -1) for start, matrix in zip(starts, found, strict=True)}
