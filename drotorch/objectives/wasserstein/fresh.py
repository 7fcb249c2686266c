"""Perturbations that are found afresh for each batch, and then dropped."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from drotorch.common.data import Batch
from drotorch.objectives.base import Recorder
from drotorch.objectives.model import Scorer, copied, count_of, split
from drotorch.objectives.wasserstein.perturbations import Perturbations


class FreshPerturbations(Perturbations):
    """The variable is empty, which tells the optimizer that every gradient is of a minibatch."""

    SET_NAME = "_no_rows"

    def loss(self, scorer: Scorer, batch: Any, reduction: str, recorder: Recorder) -> Tensor:
        if isinstance(batch, Batch):
            losses = self._losses(scorer, *self.objective.parts_of(batch), batch.total)
            loss = self._reduced(losses, batch, reduction)
        else:
            losses = self._losses(scorer, *split(batch, self.objective.loss is not None))
            loss = losses.mean() if reduction == "mean" else losses.reshape(-1)
        loss, record = recorder.record(loss, full=False)
        if torch.is_grad_enabled():
            self.adversary.hand_over(record)
        return loss

    def _losses(
        self, scorer: Scorer, inputs: Any, targets: Any, total: int = 0, *, mixed: bool = True
    ) -> Tensor:
        if count_of(inputs, targets) == 0:
            raise ValueError("the batch is empty, so it has no loss: skip it")
        self.probe(inputs, targets)
        steps = self.objective.scheme.ascent_steps
        if self.threat.transport.radius == 0:
            losses = scorer.losses(copied(inputs), copied(targets))
        else:
            attack = self.threat.attack(inputs, targets)
            if self.adversary.faces_unanchored:
                attack.temper()
            attack.run(scorer, steps)
            final = self.training_scorer(scorer, total or len(attack.delta)) if mixed else scorer
            losses = attack.losses(final, self._tied_to_scaler)
        if torch.is_grad_enabled():
            self.objective.shard.evaluations += (1 + steps) * (total or losses.numel())
        return losses

    def dataset_losses(self) -> Iterator[Tensor]:
        for _, batch in self.objective.shard.chunks(256):
            yield self._losses(self.objective.scorer, *self.objective.parts_of(batch), mixed=False)

    def describe(self) -> tuple[dict[str, Any], list[Any]]:
        names = {module: name for name, module in self.objective.model.named_modules()}
        cost = self.threat.feature_cost
        return {"layer": names.get(self.threat.target.layer)}, [
            cost is None or torch.as_tensor(cost).tolist()
        ]
