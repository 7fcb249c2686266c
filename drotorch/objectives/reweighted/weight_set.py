"""The feasible set of the samples' weights, as the optimizer sees it."""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from drotorch.common.data import Shard
from drotorch.common.tensors import cast_like, precise
from drotorch.objectives.reweighted.players import ByGroup, ByLoss
from drotorch.optim.rows import KEPT_PROPOSALS, RowSet
from drotorch.reweighting import Risk
from drotorch.reweighting.population import Population


class Lesson(NamedTuple):
    """This rank's part of a batch that has `visited` samples over all ranks."""

    indices: Tensor
    losses: Tensor
    visited: int


class WeightSet(RowSet):
    """A sample's variable is its density times √(N·p), so that the optimizer's metric is the risk's.

    Exact gradients move that variable. Minibatches teach a `player` instead. Every rank has the whole
    population, on the host.
    """

    def __init__(self, risk: Risk, population: Population, shard: Shard) -> None:
        samples = len(population.masses)
        ramp = (
            torch.arange(samples, dtype=torch.float64)
            if not risk.needs_groups
            else -population.group_masses[population.groups]
        )
        extent = population.mean(risk.maximiser(ramp, population).square()) ** 0.5
        super().__init__(samples, extent, extent, shard.ranks)
        self.risk, self.population, self.shard = risk, population, shard
        self.player = (ByGroup if risk.needs_groups else ByLoss)(risk, population)
        self.roots = (samples * population.masses).sqrt()
        self._lessons: list[Lesson] = []
        self._gathered = 0

    def whole(self, own: Tensor) -> Tensor:
        """Every rank's values, in float64 on the host."""
        return self.shard.gather([precise(own.detach()).cpu()])

    def own(self, whole: Tensor) -> Tensor:
        return whole[self.ranks.rank :: self.ranks.size]

    def forward(self, point: Tensor, tol: float = 1e-8) -> Tensor:
        density = self.risk.nearest(self.whole(point) / self.roots, self.population)
        return cast_like(self.own(density * self.roots), point).contiguous()

    def propose(self, proposal: Any) -> None:
        super().propose(proposal)
        if len(self._proposals) == KEPT_PROPOSALS:
            warnings.warn(
                "no optimizer steps the adversary, so its weights stay as they are. Step a "
                "HalpernOptimizer(dro.param_groups(model=False)) beside your own",
                stacklevel=2,
            )

    def accept(self, variable: Tensor, proposals: list[Lesson]) -> None:
        self._lessons += proposals
        self._gathered += sum(lesson.visited for lesson in proposals)
        if self._gathered < self.player.patience(proposals[-1].visited):
            return
        indices, losses, _ = zip(*self._lessons, strict=True)
        own = torch.cat(indices).cpu(), torch.cat([part.cpu() for part in losses]).double()
        all_indices, all_losses = map(torch.cat, zip(*self.ranks.gather(own), strict=True))
        self._lessons, self._gathered = [], 0
        if (finite := all_losses.isfinite()).any():
            self.player.learn(all_indices[finite], all_losses[finite])

    def get_extra_state(self) -> dict[str, Any]:
        return {"player": dict(self.player.state), "lessons": list(map(tuple, self._lessons))}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        groups = len(state["player"].get("logits", ()))
        if groups != len(self.player.state.get("logits", ())):
            raise ValueError("the state was saved with another kind of risk, or with other groups")
        self.player.state = {
            name: value.cpu() if isinstance(value, Tensor) else value
            for name, value in state["player"].items()
        }
        self._lessons = [
            Lesson(indices.cpu(), losses.cpu(), visited) for indices, losses, visited in state["lessons"]
        ]
        self._gathered = sum(lesson.visited for lesson in self._lessons)
