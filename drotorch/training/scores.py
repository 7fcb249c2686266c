"""A model's loss and accuracy on held-out data, overall and by group."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from drotorch.common.agreement import refuse_differing
from drotorch.common.data import Samples
from drotorch.common.randomness import random_state_kept
from drotorch.evaluation.labels import decoder_for
from drotorch.objectives.arguments import is_causal
from drotorch.objectives.base import Objective
from drotorch.objectives.model import LARGEST_STATISTIC, copied, count_of
from drotorch.objectives.outputs import ignore_index, logits_in
from drotorch.reweighting.population import population_of
from drotorch.reweighting.risks import size_adjustment_of


@dataclass(frozen=True, kw_only=True)
class ValidationScores:
    """The model's scores on clean validation data, at one point of a run.

    Attributes:
        epoch: The epochs trained until then.
        step: The optimizer's steps until then.
        loss: The mean loss.
        accuracy: The share of samples classified correctly, or None if the outputs are no class scores.
        worst_group_loss: The highest mean loss of a group. Without groups it is `loss`.
        worst_group_accuracy: The lowest accuracy of a group, or None as `accuracy`.
        group_losses: The mean loss, by the group's label. Missing labels are one group, None.
        group_accuracies: The accuracy, by the group's label.
        adjusted_worst_group_loss: If the objective's risk has a `size_adjustment`, that risk of the
            validation data, by its own groups' sizes. No other score is adjusted.
    """

    epoch: float
    step: int
    loss: float
    accuracy: float | None
    worst_group_loss: float
    worst_group_accuracy: float | None
    group_losses: dict[Any, float]
    group_accuracies: dict[Any, float]
    adjusted_worst_group_loss: float | None = None

    def scalars(self) -> dict[str, float | None]:
        """The scores for `Monitor.log_scalars`.

        Returns:
            Numbers by their TensorBoard tags.
        """
        overall = ("epoch", "loss", "accuracy", "worst_group_loss", "worst_group_accuracy")
        scalars = {f"validation/{name}": getattr(self, name) for name in overall}
        if self.adjusted_worst_group_loss is not None:
            scalars["validation/adjusted_worst_group_loss"] = self.adjusted_worst_group_loss
        for kind, by_group in (("loss", self.group_losses), ("accuracy", self.group_accuracies)):
            scalars |= {f"validation_{kind}_by_group/{name}": value for name, value in by_group.items()}
        return scalars


class Totals(NamedTuple):
    """Each group's summed loss and correct predictions. A checkpoint can hold these, unlike any label."""

    epoch: float
    step: int
    losses: list[float]
    correct: list[float]


class ValidationSet:
    """Scores all of `dataset` once when it is built, so that bad input is refused before any training."""

    def __init__(self, dro: Objective, dataset: Any, groups: Any, batch_size: int | None) -> None:
        if isinstance(dataset, DataLoader | IterableDataset | str) or not hasattr(dataset, "__len__"):
            raise TypeError(
                f"validation must be a tensor or a map-style Dataset, got {type(dataset).__name__}. "
                "Of a DataLoader, pass its dataset"
            )
        self.dro, self.batch_size = dro, batch_size or min(len(dro.shard.samples), 1024)
        with dro.shard.ranks.agreeing(), dro.scorer.evaluating(), _random_state_kept(dro):
            with _naming("validation"):
                self.samples = Samples(dataset, dro.shard.samples.collate_fn)
            size = len(self.samples)
            with _naming("validation_groups"):
                population = population_of(torch.ones(size), groups, size)
            with _naming("validation"):
                labels, self.counted = self._checked_labels()
        shared = {"validation samples": self.counted, "validation_groups": population.groups}
        refuse_differing(dro.shard.ranks, shared)
        if not self.counted.any():
            raise ValueError("validation: every sample has a label that the loss ignores")
        codes = population.groups if groups is not None else labels
        self.grouped = codes is not None
        codes = torch.zeros(size, dtype=torch.int64) if codes is None else codes
        present, self.sizes = codes[self.counted].unique(return_counts=True)
        self.groups = torch.searchsorted(present, codes)
        self.names = [code if groups is None else population.names[code] for code in present.tolist()]

    @property
    def has_accuracy(self) -> bool:
        return self.decoder is not None

    def identity(self) -> list[Any]:
        return [self.samples.fingerprint(), self.groups.tolist()]

    def totals(self, epoch: float, step: int) -> Totals:
        """Score the model as it stands. Each rank takes a share, and all get the same result."""
        dro, sums = self.dro, torch.zeros(2, len(self.names), dtype=torch.float64)
        with dro.scorer.evaluating(), _random_state_kept(dro), _first_ranks_statistics(dro):
            for rows, outputs, targets, losses in self._scored(dro.shard.ranks.shard(len(self.samples))):
                correct = torch.zeros_like(losses)
                if self.decoder is not None:
                    labels = self.decoder.labels(targets, outputs.shape[-1])
                    correct = (self.decoder.predictions(outputs) == labels).cpu().double()
                kept = self.counted[rows]
                sums.index_add_(1, self.groups[rows][kept], torch.stack([losses, correct])[:, kept])
        return Totals(epoch, step, *dro.shard.ranks.sum_(sums).tolist())

    def scores(self, totals: Totals) -> ValidationScores:
        losses, correct = torch.tensor([totals.losses, totals.correct], dtype=torch.float64)
        means, accuracies, size = losses / self.sizes, correct / self.sizes, int(self.sizes.sum())
        adjustment = size_adjustment_of(getattr(self.dro, "risk", None))
        adjusted = means + adjustment / self.sizes.double().sqrt()
        return ValidationScores(
            epoch=totals.epoch,
            step=totals.step,
            loss=float(losses.sum()) / size,
            accuracy=float(correct.sum()) / size if self.has_accuracy else None,
            worst_group_loss=float(means.max()),
            worst_group_accuracy=float(accuracies.min()) if self.has_accuracy else None,
            group_losses=self._by_group(means) if self.grouped else {},
            group_accuracies=self._by_group(accuracies) if self.has_accuracy else {},
            adjusted_worst_group_loss=float(adjusted.max()) if adjustment else None,
        )

    def _by_group(self, values: Tensor) -> dict[Any, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    def _scored(self, indices: range) -> Iterator[tuple[Tensor, Any, Any, Tensor]]:
        """Each batch's rows, outputs, targets and losses."""
        scorer = self.dro.scorer
        for start in range(0, len(indices), self.batch_size):
            batch = self.samples.read(indices[start : start + self.batch_size])
            inputs, targets = self.dro.parts_of(batch)
            count = count_of(inputs, targets)
            outputs, targets = scorer.outputs(inputs, targets)
            losses = scorer.scored(outputs, copied(targets), count).reshape(-1).cpu().double()
            yield batch.indices, logits_in(outputs), targets, losses

    def _checked_labels(self) -> tuple[Tensor | None, Tensor]:
        """Each sample's class, if outputs can be read as classes, and whether the loss counts the sample."""
        kept: list[tuple[Tensor, int]] = []
        counted = torch.ones(len(self.samples), dtype=torch.bool)

        def checked() -> Iterator[tuple[Any, Any]]:
            for rows, outputs, targets, losses in self._scored(range(len(self.samples))):
                if not losses.isfinite().all():
                    raise ValueError(f"the loss of sample {int(rows[~losses.isfinite()][0])} is not finite")
                counted[rows] = self._has_label(targets, losses)
                yield outputs, targets
                if isinstance(outputs, Tensor) and outputs.ndim in (1, 2):
                    kept.append((targets, outputs.shape[-1]))

        batches = checked()
        self.decoder = decoder_for(self._loss_of_logits(), batches)
        for _ in batches:  # The search for a decoder stops at the first batch that has none.
            pass
        if self.decoder is None:
            return None, counted
        labels = torch.cat([self.decoder.labels(*part).cpu() for part in kept])
        return labels, labels >= 0

    def _has_label(self, targets: Any, losses: Tensor) -> Tensor:
        """False where the loss ignores all of a sample's tokens or pixels, and so gives 0."""
        if (
            not isinstance(targets, Tensor)
            or targets.shape[:1] != losses.shape
            or targets.is_floating_point()
        ):
            return torch.ones_like(losses, dtype=torch.bool)
        labelled = targets.reshape(len(losses), -1).long().cpu() != ignore_index(self.dro.loss)
        if targets.ndim == 2 and is_causal(self.dro.model):
            labelled = labelled[:, 1:]  # Nothing predicts the first token.
        return labelled.any(1) | (losses != 0)

    def _loss_of_logits(self) -> Any:
        """The loss, for the decoder to try. One that needs a model's whole outputs tells it nothing."""
        if (loss := self.dro.loss) is None:
            return None
        _, outputs, targets, _ = next(self._scored(range(min(2, len(self.samples), self.batch_size))))
        try:
            loss(outputs, targets)
        except (TypeError, AttributeError, LookupError, RuntimeError, ValueError):
            return None
        return loss


@contextmanager
def _naming(argument: str) -> Iterator[None]:
    try:
        yield
    except TypeError as error:
        raise TypeError(f"{argument}: {error}") from error
    except (ValueError, LookupError, RuntimeError) as error:
        raise ValueError(f"{argument}: {error}") from error


def _random_state_kept(dro: Objective) -> AbstractContextManager[None]:
    return random_state_kept(part.device for part in dro.parameters())


@contextmanager
def _first_ranks_statistics(dro: Objective) -> Iterator[None]:
    """Each rank has running statistics of its own, but `fit` returns those of rank 0."""
    ranks = dro.shard.ranks
    buffers = [part for part in dro.model.buffers() if ranks.size > 1 and part.numel() <= LARGEST_STATISTIC]
    own = [part.clone() for part in buffers]
    for part in buffers:
        ranks.broadcast_(part.data)
    try:
        yield
    finally:
        for part, value in zip(buffers, own, strict=True):
            part.data.copy_(value)
