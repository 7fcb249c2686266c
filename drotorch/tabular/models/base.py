"""What the commands need from a model."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse

import drotorch.reweighting
from drotorch.common.ranks import ONE_RANK, Ranks
from drotorch.linear.model_selection.splits import Fold
from drotorch.linear.model_selection.trials import FoldScores, Settings
from drotorch.tabular.models.catalogue import RISKS
from drotorch.tabular.models.recalibration import Recalibration

Folds = list[Fold]
# Turns a batch of features back into images.
ToImages = Callable[[Any], Any] | None


class Examples(NamedTuple):
    """Prepared features, targets, and the labels of the rows' groups."""

    X: Any
    y: Any
    groups: Any = None

    def taken(self, rows: np.ndarray) -> "Examples":
        return Examples(*(None if part is None else part[rows] for part in self))


def joined(pieces: Sequence[Examples]) -> Examples:
    """One after another. There are groups only if every piece has them."""

    def stacked(parts: Sequence[Any]) -> Any:
        if any(part is None for part in parts):
            return None
        return sparse.vstack(parts, "csr") if sparse.issparse(parts[0]) else np.concatenate(parts)

    return pieces[0] if len(pieces) == 1 else Examples(*map(stacked, zip(*pieces, strict=True)))


def balancing_weights(groups: np.ndarray, ranks: Ranks = ONE_RANK) -> np.ndarray:
    """Give every group the same total weight, over all ranks' rows. All ranks must call it."""
    sizes = sum(ranks.gather(Counter(groups)), Counter[Any]())
    return np.array([1 / sizes[group] for group in groups])


def risk_named(text: str) -> drotorch.reweighting.Risk:
    """The set that --reweight names, such as cvar:0.2."""
    name, _, given = text.partition(":")
    try:
        numbers = [float(part) for part in given.split(",")] if given else []
        if name.lower() == "group" and len(numbers) == 1:
            return drotorch.reweighting.WorstGroup(size_adjustment=numbers[0])
        return getattr(drotorch.reweighting, RISKS[name.lower()])(
            *([numbers] if name.lower() == "spectral" else numbers)
        )
    except (KeyError, TypeError):
        raise ValueError(
            f"--reweight must be cvar:TAIL, chi2:R, kl:R, tv:R, spectral:A,B,…, group or group:C, "
            f"got {text!r}"
        ) from None
    except ValueError as error:
        raise ValueError(f"--reweight {text}: {error}") from None


@dataclass(frozen=True)
class Spec:
    """All that is needed to build a model. `outputs` is the number of classes, or 1."""

    name: str
    task: str
    outputs: int
    radius: float
    norm: float
    movable: np.ndarray
    seed: int
    options: dict[str, Any]

    @property
    def feature_cost(self) -> np.ndarray | None:
        return None if self.movable.all() else np.where(self.movable, 1.0, np.inf)

    @property
    def risk(self) -> drotorch.reweighting.Risk | None:
        return risk_named(text) if (text := self.options.get("reweight")) else None

    @property
    def reweights_groups(self) -> bool:
        return self.risk is not None and self.risk.needs_groups

    @property
    def held_out_risk(self) -> drotorch.reweighting.Risk | None:
        """Without the size adjustment, which makes up for the optimism of training rows."""
        return drotorch.reweighting.WorstGroup() if self.reweights_groups else self.risk

    @property
    def perturbs_equally(self) -> bool:
        """Whether training perturbed rows within one ball, as a curve does."""
        return self.radius > 0 and not self.options.get("radius_by_group")

    def class_weights(self, y: Any) -> np.ndarray | None:
        """Each row's weight under --class-weight balanced."""
        return 1 / np.bincount(y)[y] if self.options.get("class_weight") else None

    def changed(self, settings: dict[str, Any]) -> "Spec":
        """With another radius, or other options."""
        options = {name: value for name, value in settings.items() if name != "radius"}
        return replace(self, radius=settings.get("radius", self.radius), options=self.options | options)


@dataclass(frozen=True)
class WorstCaseSummary:
    """On the training rows: each feature's mean perturbation, and the rows' weights if they change."""

    perturbation: np.ndarray
    flipped: float = 0.0
    weights: np.ndarray | None = None


@dataclass(frozen=True)
class Training:
    objective: float
    lower_bound: float | None
    converged: bool
    message: str
    seconds: float


@dataclass(frozen=True)
class Point:
    """The worst case at one radius, and for a network its certified bounds, if anything."""

    radius: float
    loss: float
    accuracy: float | None
    proven_loss: float | None = None
    proven_accuracy: float | None = None


class Model(ABC):
    """Features are prepared already, and a classifier's targets are class numbers."""

    exact: bool  # Whether `curve` is the true worst case, or the result of a search.
    unproven: str | None = None  # Why the last curve of a network has no certificate.
    radius_grid: np.ndarray
    folds: int
    penalty: str  # The option by which an ordinary model is tuned.
    worst_case: WorstCaseSummary | None = None  # Set by a training that is logged.
    recalibration: Recalibration | None = None
    order: float
    loss_name: str

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self.notes: list[str] = []  # On what failed beside the training itself.

    @abstractmethod
    def check(self, rows: Examples) -> None:
        """Refuse what `train` would, before any file is touched."""

    @abstractmethod
    def train(self, rows: Examples, events: Path | None = None, checkpoint: Path | None = None) -> Training:
        """Continues from `checkpoint` if it exists."""

    @abstractmethod
    def fold_scores(
        self, rows: Examples, settings: Settings, fold: Fold, risk: drotorch.reweighting.Risk | None = None
    ) -> FoldScores:
        """Trains with each setting in turn. The score is minus `held_out_loss`."""

    @abstractmethod
    def penalties(self, rows: Examples, unit: float) -> list[float]:
        """Values to try for `penalty`, falling. `unit` is a feature's typical spread."""

    @abstractmethod
    def losses(self, X: Any, y: Any) -> np.ndarray:
        """Each row's loss."""

    def mean_loss(self, X: Any, y: Any) -> float:
        return float(self.losses(X, y).mean())

    def held_out_loss(self, rows: Examples, risk: drotorch.reweighting.Risk | None) -> float:
        """The risk of the rows' losses, or without one their mean."""
        if risk is None:
            return self.mean_loss(rows.X, rows.y)
        losses = torch.from_numpy(self.losses(rows.X, rows.y))
        return float(risk(losses, rows.groups, sample_weight=self.spec.class_weights(rows.y)))

    @abstractmethod
    def constant_loss(self, y: Any) -> float:
        """The mean loss of the best model that ignores the features."""

    def least_loss(self, y: Any) -> float:
        """The mean loss of perfect predictions, from which gains are measured."""
        return 0.0

    @abstractmethod
    def is_constant(self, X: Any) -> bool:
        """Whether the trained model gives all these training rows nearly the same output."""

    def group_radii(self) -> dict[str, float] | None:
        """After a training with a radius for each group."""
        return None

    def settings_in(self, checkpoint: Path) -> dict[str, Any]:
        """Those of the run that `checkpoint` would continue."""
        return {}

    @abstractmethod
    def predict(self, X: Any) -> tuple[np.ndarray, np.ndarray | None]:
        """Values or class numbers, and the classes' probabilities if the model has them."""

    @abstractmethod
    def curve(
        self, X: Any, y: Any, radii: Sequence[float], events: Path | None = None, to_images: ToImages = None
    ) -> list[Point]: ...

    @abstractmethod
    def recalibration_on(self, rows: Examples) -> Recalibration:
        """What suits these rows, for a model that is as it was trained."""

    @abstractmethod
    def recalibrate(self, recalibration: Recalibration) -> None:
        """From now on, predictions, losses and curves are those of the recalibrated model."""

    @abstractmethod
    def arrays(self) -> dict[str, np.ndarray]:
        """The weights as they were trained, without the recalibration."""

    @abstractmethod
    def restore(self, arrays: dict[str, np.ndarray]) -> None: ...
