"""The interface of the maps that work on the whole vector, and find their own steps from exact gradients."""

from typing import Any, NamedTuple

from torch import Tensor

from drotorch.optim.space import Metric, Space


class Visit(NamedTuple):
    """A map's result at one vector.

    Attributes:
        image: T(vector).
        change: The move that leads there, in the metric in which T is nonexpansive.
        size: The length of the residual in that metric, or infinity if the visit has failed.
        residual: The residual in the problem's own units.
        regular: Whether an extrapolation may combine this visit with the earlier ones.
    """

    image: Tensor
    change: Tensor
    size: float
    residual: Tensor
    regular: bool


class ExactMap:
    """It lasts one step, and keeps all in `state`. It iterates a vector from which the parameters follow.

    Attributes:
        visits: The visits in an accelerated step. More of them share its fixed cost.
        tightness: Scales the default tolerance of projections.
    """

    visits, tightness = 2, 1.0

    def __init__(self, space: Space, state: dict[str, Any]) -> None:
        self.space, self.state = space, state

    @property
    def metric(self) -> Metric:
        return Metric(self.state["steps"], self.state["typical"])

    @property
    def relaxation(self) -> float:
        """That of the Halpern iteration."""
        return 1.0

    def _set_steps(self, steps: Tensor) -> None:
        self.state["steps"], self.state["typical"] = self.space.metric(steps)

    def start(self) -> Tensor:
        """The vector that stands for the parameters where the step started."""
        return self.space.point

    def parameters(self, vector: Tensor) -> Tensor:
        return vector

    def finish(self, vector: Tensor) -> Tensor:
        """The parameters at the end of a step."""
        return vector

    def admissible(self, vector: Tensor) -> Tensor:
        """An extrapolated vector, made fit to be visited."""
        return vector

    def visit(self, vector: Tensor, point: Tensor, grad: Tensor) -> Visit:
        """`point` are the vector's parameters, and `grad` is the gradient there."""
        raise NotImplementedError

    def retreat(self, sound: Tensor) -> Tensor:
        """After a failed visit, the vector to go on from with more care. `sound` was visited before it."""
        raise NotImplementedError

    def wants_balance(self, visits: int, total: int) -> bool:
        """Whether to restart for `rebalance`, so many `visits` after the last one."""
        return False

    def rebalance(self, vector: Tensor, earlier: Tensor, point: Tensor, grad: Tensor) -> Tensor:
        """Learn from the way since an `earlier` vector. Returns `vector` in the new metric."""
        raise NotImplementedError
