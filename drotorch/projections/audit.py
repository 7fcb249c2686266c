"""A test of a user's projection, on which a proof is about to rest."""

import torch
from torch import Tensor

from drotorch.halpern.tolerances import TIGHT
from drotorch.projections.base import BatchedProjection, Projection

PROBES = 24
SLACK = 1e-7


def is_refuted(projection: Projection, near: Tensor) -> bool:
    """Whether points around `near` show that this is not the nearest point of a convex set.

    If it is, no point of the set lies beyond the plane through any result, across its move.
    """
    parts = [part for part in projection.modules() if isinstance(part, Projection)]
    if all(isinstance(part, BatchedProjection) for part in parts):
        return False
    size, random = float(near.norm()) or 1.0, torch.Generator().manual_seed(0)
    noise = torch.randn(PROBES, near.numel(), generator=random, dtype=near.dtype).to(near.device)
    lengths = size * torch.logspace(-2, 1, PROBES).to(noise)[:, None] / noise.norm(dim=1, keepdim=True)
    points = near + torch.cat([noise * lengths, near * (lengths / size)])
    results = torch.stack([projection(point.clone(), TIGHT * size) for point in points])
    normals = points - results
    beyond = normals @ results.T - (normals * results).sum(1, keepdim=True)
    return bool(beyond.max() > SLACK * size * points.norm(dim=1).max())
