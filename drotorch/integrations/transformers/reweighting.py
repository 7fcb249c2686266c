"""The Trainer's reweighting adversary: named groups, one update for each optimizer step, and its file."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch import Tensor

from drotorch.common.ranks import Ranks
from drotorch.integrations.transformers.groups import names_of
from drotorch.objectives.reweighted import ReweightedLoss
from drotorch.objectives.reweighted.dro import MOST_LOGGED_GROUPS
from drotorch.reweighting import Risk
from drotorch.reweighting.risks import size_adjustment_of

FILE_NAME, VERSION = "adversary.safetensors", 2
# Groups are numbered as they arrive. A place that none has taken gets no weight.
MOST_GROUPS = 1024


class StepReweighting:
    """A `ReweightedLoss` whose weights stay fixed while the gradients of one step accumulate."""

    def __init__(self, risk: Risk, group_sizes: Mapping[Any, float] | None) -> None:
        if group_sizes is not None and not (isinstance(group_sizes, Mapping) and group_sizes):
            raise TypeError(f"group_sizes must map each group's label to its size, got {group_sizes!r}")
        sizes = None if group_sizes is None else list(group_sizes.values())
        names = [] if group_sizes is None else names_of(list(group_sizes))
        self.criterion = ReweightedLoss(risk, len(names) or MOST_GROUPS, sizes, distributed=False)
        self.numbers = {name: number for number, name in enumerate(names)}
        self._step: list[tuple[Tensor, Tensor]] = []

    @property
    def needs_groups(self) -> bool:
        return self.criterion.risk.needs_groups or self.criterion.group_sizes is not None

    def weighted_sum(self, losses: Tensor, names: list[str] | None) -> Tensor:
        """The weighted sum of all ranks' losses. The ranks' mean gradient is the gradient of that sum."""
        ranks = Ranks.current()
        parts, all_names = zip(*ranks.gather((losses.detach().cpu(), names)), strict=True)
        joined = torch.cat(
            [losses if rank == ranks.rank else part.to(losses) for rank, part in enumerate(parts)]
        )
        if not len(joined):
            return losses.sum()
        groups = torch.zeros(len(joined), dtype=torch.int64)
        if None not in all_names:
            groups = torch.tensor([self._number(name) for part in all_names for name in part])
        self._step.append((torch.cat(parts), groups))
        total = self.criterion.estimate(joined, groups) * len(joined)
        return total + (ranks.size - 1) * (total - total.detach())

    def update(self) -> None:
        if not self._step:
            return
        losses, groups = map(torch.cat, zip(*self._step, strict=True))
        self._step = []
        self.criterion(losses, groups)

    def _number(self, name: str) -> int:
        if name not in self.numbers and self.criterion.group_sizes is not None:
            raise ValueError(f"group_sizes has no entry for the group {name!r}")
        if name not in self.numbers and len(self.numbers) == MOST_GROUPS:
            raise ValueError(
                f"there are more than {MOST_GROUPS} groups: list them in group_sizes, or pass group_key=None"
            )
        return self.numbers.setdefault(name, len(self.numbers))

    def logs(self) -> dict[str, float]:
        weights = self.criterion.group_weights[: len(self.numbers)]
        shown = zip(list(self.numbers)[:MOST_LOGGED_GROUPS], (weights / weights.sum()).tolist(), strict=False)
        return {f"group_weight/{name}": weight for name, weight in sorted(shown)}

    def _settings(self) -> str:
        sizes = self.criterion.group_sizes
        named_sizes = None if sizes is None else dict(zip(self.numbers, sizes, strict=True))
        risk = self.criterion.risk
        kind = repr(risk) if size_adjustment_of(risk) else type(risk).__name__
        return f"{kind} with group_sizes={named_sizes}"

    def save(self, file: Path) -> None:
        about = {
            "version": str(VERSION),
            "settings": self._settings(),
            "groups": json.dumps(list(self.numbers)),
        }
        save_file(self.criterion.state_dict(), file, about)

    def load(self, file: Path) -> None:
        with safe_open(file, "pt") as opened:
            about = opened.metadata() or {}
        if about.get("version") not in [str(known) for known in range(1, VERSION + 1)]:
            raise ValueError(
                f"{file} has version {about.get('version')}, but this drotorch reads up to {VERSION}"
            )
        if about["settings"] != self._settings():
            raise ValueError(
                f"{file} was saved for {about['settings']}, and not for {self._settings()}. "
                "Delete it to resume with new weights"
            )
        self.criterion.load_state_dict(load_file(file))
        self.numbers = {name: number for number, name in enumerate(json.loads(about["groups"]))}
