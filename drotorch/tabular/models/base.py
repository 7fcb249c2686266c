"""What the commands need from a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

import drotorch.reweighting
from drotorch.linear.folds import Fold, FoldScores, Settings
from drotorch.tabular.models.catalogue import RISKS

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


def risk_named(text: str) -> drotorch.reweighting.Risk:
    """The set that --reweight names, such as cvar:0.2."""
    name, _, given = text.partition(":")
    try:
        numbers = [float(part) for part in given.split(",")] if given else []
        return getattr(drotorch.reweighting, RISKS[name.lower()])(
            *([numbers] if name.lower() == "spectral" else numbers)
        )
    except (KeyError, TypeError):
        raise ValueError(
            f"--reweight must be cvar:TAIL, chi2:R, kl:R, tv:R, spectral:A,B,… or group, got {text!r}"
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
    order: float
    loss_name: str

    def __init__(self, spec: Spec) -> None:
        self.spec = spec

    @abstractmethod
    def check(self, rows: Examples) -> None:
        """Refuse what `train` would, before any file is touched."""

    @abstractmethod
    def train(self, rows: Examples, events: Path | None = None, checkpoint: Path | None = None) -> Training:
        """Continues from `checkpoint` if it exists."""

    @abstractmethod
    def fold_scores(self, rows: Examples, settings: Settings, fold: Fold) -> FoldScores:
        """Trains with each setting in turn. The score is minus the held-out loss."""

    @abstractmethod
    def penalties(self, rows: Examples, unit: float) -> list[float]:
        """Values to try for `penalty`, falling. `unit` is a feature's typical spread."""

    @abstractmethod
    def losses(self, X: Any, y: Any) -> np.ndarray:
        """Each row's loss."""

    def mean_loss(self, X: Any, y: Any) -> float:
        return float(self.losses(X, y).mean())

    @abstractmethod
    def constant_loss(self, y: Any) -> float:
        """The mean loss of the best model that ignores the features."""

    @abstractmethod
    def is_constant(self, X: Any) -> bool:
        """Whether the trained model gives all these training rows nearly the same output."""

    def radius_in(self, checkpoint: Path) -> float | None:
        """The radius of the run that `checkpoint` would continue."""
        return None

    @abstractmethod
    def predict(self, X: Any) -> tuple[np.ndarray, np.ndarray | None]:
        """Values or class numbers, and the classes' probabilities if the model has them."""

    @abstractmethod
    def curve(
        self, X: Any, y: Any, radii: Sequence[float], events: Path | None = None, to_images: ToImages = None
    ) -> list[Point]: ...

    @abstractmethod
    def arrays(self) -> dict[str, np.ndarray]: ...

    @abstractmethod
    def restore(self, arrays: dict[str, np.ndarray]) -> None: ...
