"""The rise of the radius at the start of training."""

from typing import Any

from torch import nn

# In `fit`, the radius rises over this share of the run.
WARMUP_SHARE = 0.4
# A plain loop's length is unknown. There it rises over this many epochs, but over no fewer batches than this.
WARMUP_EPOCHS = 3
LEAST_WARMUP_STEPS = 100
WARMUP_STEPS_WITHOUT_DATASET = 500


class Warmup(nn.Module):
    """The warm-up's `progress`, from 0 to 1. It never falls, and is saved with the objective.

    `steps` is the user's length for it, in batches. `samples` is the dataset's length.
    """

    def __init__(self, steps: int | None, samples: int | None) -> None:
        super().__init__()
        self.steps, self.samples = steps, samples
        self.progress, self._scheduled = float(steps == 0), False

    @property
    def reached(self) -> float:
        """The share of the radius. It starts slowly, as a wide bound on an untrained network kills ReLUs."""
        return self.progress**2

    @property
    def is_over(self) -> bool:
        return self.progress == 1

    def follow(self, position: float | None) -> None:
        """`position` is the share of a run that is done, or None once that run hands back control."""
        self._scheduled = position is not None and self.steps is None
        if position is not None and self._scheduled:
            self.progress = min(max(self.progress, position / WARMUP_SHARE), 1.0)

    def count(self, batch_size: int) -> None:
        if self._scheduled or self.is_over:
            return
        steps: float = self.steps or WARMUP_STEPS_WITHOUT_DATASET
        if self.steps is None and self.samples is not None:
            steps = max(WARMUP_EPOCHS * self.samples / batch_size, LEAST_WARMUP_STEPS)
        self.progress = min(self.progress + (1 + 1e-9) / steps, 1.0)

    def get_extra_state(self) -> dict[str, Any]:
        return {"progress": self.progress}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.progress = state["progress"]
