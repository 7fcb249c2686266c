"""What `fit` returns."""

from dataclasses import dataclass
from enum import Enum

from drotorch.training.assessment import Assessment


class Status(str, Enum):
    CONVERGED = "converged"
    OUT_OF_PASSES = "out of passes"


@dataclass(frozen=True, kw_only=True)
class FitResult:
    """The outcome of a run. `message` explains the status, and says what to try.

    Attributes:
        objective: The mean loss on `dro.worst_case()`.
        residual: The fixed-point residual of the returned point; with minibatches, a noisy estimate.
        passes: Per-sample gradient evaluations over N, probes and final checks included.
        lower_bound: A proven bound on the optimum, or None. It needs `convex_concave=True` and a bounded
            constraint.
        upper_bound: A proven bound on the returned model's worst-case loss, or None. It needs
            `convex_concave=True`.
    """

    status: Status
    message: str
    objective: float
    residual: float
    passes: float
    steps: int
    restarts: int
    seconds: float
    lower_bound: float | None = None
    upper_bound: float | None = None

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def gap(self) -> float | None:
        """The proven duality gap, where both bounds exist."""
        return Assessment(self.objective, self.residual, self.lower_bound, self.upper_bound).gap
