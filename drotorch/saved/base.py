"""What the commands need from a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

Folds = list[tuple[np.ndarray, np.ndarray]]
# Turns a batch of features back into images.
Pictures = Callable[[Any], Any] | None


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


@dataclass(frozen=True)
class Training:
    objective: float
    lower_bound: float | None
    converged: bool
    message: str
    seconds: float


@dataclass(frozen=True)
class Point:
    """The worst case at one radius, and for a network what is proven of it, if anything."""

    radius: float
    loss: float
    accuracy: float | None
    proven_loss: float | None = None
    proven_accuracy: float | None = None


class Model(ABC):
    """Features are prepared already, and a classifier's targets are class numbers."""

    exact: bool  # Whether `curve` is the true worst case, or the result of a search.
    unproven: str | None = None  # Why the last curve of a network has no proof.
    radius_grid: np.ndarray
    folds: int
    order: float
    loss_name: str

    def __init__(self, spec: Spec) -> None:
        self.spec = spec

    @abstractmethod
    def check(self, X: Any, y: Any) -> None:
        """Refuse what `train` would, before any file is touched."""

    @abstractmethod
    def train(self, X: Any, y: Any, events: Path | None = None, checkpoint: Path | None = None) -> Training:
        """Continues from `checkpoint` if it exists."""

    @abstractmethod
    def cross_validate(self, X: Any, y: Any, radii: Sequence[float], folds: Folds) -> np.ndarray:
        """The mean held-out loss for each radius."""

    @abstractmethod
    def predict(self, X: Any) -> tuple[np.ndarray, np.ndarray | None]:
        """Values or class numbers, and the classes' probabilities if the model has them."""

    @abstractmethod
    def curve(
        self, X: Any, y: Any, radii: Sequence[float], events: Path | None = None, pictures: Pictures = None
    ) -> list[Point]: ...

    @abstractmethod
    def arrays(self) -> dict[str, np.ndarray]: ...

    @abstractmethod
    def restore(self, arrays: dict[str, np.ndarray]) -> None: ...
