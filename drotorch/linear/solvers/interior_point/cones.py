"""‖m‖ ≤ λ in the three norms, as constraints of the interior-point method.

Each works on the vector (λ, m), in which its Hessian is a diagonal and one or two outer products.
"""

import math

import numpy as np

from drotorch.linear.solvers.interior_point.mehrotra import Constraint, Orthant, PathTarget


class Embedding:
    """Maps the variables to (λ, m), where m is `mobility` times a `pair`'s combination of the model's rows.

    λ is the variable at `height`, and the coefficients are at `places`, with a row for each output.
    """

    def __init__(self, height: int, places: np.ndarray, pair: np.ndarray, mobility: np.ndarray) -> None:
        (used,), columns = pair.nonzero(), np.arange(1, len(mobility) + 1)
        self.places = np.append(height, places[used])
        self._scales = np.append(1.0, np.outer(pair[used], mobility))
        self._entries = np.append(0, np.tile(columns, len(used)))
        blocks = np.arange(1, len(self.places)).reshape(len(used), -1)
        first, second = (np.append(0, part) for part in np.broadcast_arrays(blocks[:, None], blocks))
        self._diagonal = self.places[first], self.places[second]
        self._products, self._sources = self._scales[first] * self._scales[second], self._entries[first]

    def __call__(self, point: np.ndarray) -> np.ndarray:
        return np.bincount(self._entries, self._scales * point[self.places])

    def adjoint(self, vector: np.ndarray) -> np.ndarray:
        """The entries at `places`."""
        return self._scales * vector[self._entries]

    def add_diagonal(self, hessian: np.ndarray, diagonal: np.ndarray) -> None:
        hessian[self._diagonal] += self._products * diagonal[self._sources]

    def add_square(self, hessian: np.ndarray, vector: np.ndarray, factor: float) -> None:
        row = np.zeros(len(hessian))
        row[self.places] = part = self.adjoint(vector)
        hessian[self.places] += (factor * part)[:, None] * row


class MaximumNorm(Orthant):
    """The slacks are λ − m and λ + m."""

    def __init__(self, embedding: Embedding, point: np.ndarray, gap: float) -> None:
        self.embedding = embedding
        super().__init__(self._slack_changes(point), gap)

    def dual_vector(self, duals: np.ndarray) -> np.ndarray:
        above, below = duals.reshape(2, -1)
        return np.append(duals.sum(), below - above)

    def _add_curvature(self, point: np.ndarray, hessian: np.ndarray) -> None:
        above, below = self._scaling.reshape(2, -1)
        self.embedding.add_diagonal(hessian, np.append(self._scaling.sum(), above + below))
        places, across = self.embedding.places, self.embedding.adjoint(np.append(0.0, below - above))
        hessian[places[0], places] += across
        hessian[places, places[0]] += across

    def _add_slope(self, gradient: np.ndarray) -> None:
        gradient[self.embedding.places] -= self.embedding.adjoint(self.dual_vector(self._goal))

    def _slack_changes(self, step: np.ndarray) -> np.ndarray:
        vector = self.embedding(step)
        return np.concatenate([vector[0] - vector[1:], vector[0] + vector[1:]])


class SumNorm(Orthant):
    """The slacks are s − m, s + m and λ − Σs. The absolute values s are eliminated."""

    def __init__(self, embedding: Embedding, point: np.ndarray, gap: float) -> None:
        self.embedding, vector = embedding, embedding(point)
        spare = (vector[0] - np.abs(vector[1:]).sum()) / len(vector)
        sizes = np.abs(vector[1:]) + spare
        super().__init__(np.concatenate([sizes - vector[1:], sizes + vector[1:], [spare]]), gap)

    def dual_vector(self, duals: np.ndarray) -> np.ndarray:
        above, below = duals[:-1].reshape(2, -1)
        return np.concatenate([duals[-1:], below - above])

    def _add_curvature(self, point: np.ndarray, hessian: np.ndarray) -> None:
        above, below = self._scaling[:-1].reshape(2, -1)
        self._inverse = 1 / (above + below)
        self._normal = np.append(1.0, (below - above) * self._inverse)
        self._factor = 1 / (1 / self._scaling[-1] + self._inverse.sum())
        self.embedding.add_diagonal(hessian, np.append(0.0, 4 * above * below * self._inverse))
        self.embedding.add_square(hessian, self._normal, self._factor)

    def _add_slope(self, gradient: np.ndarray) -> None:
        self._drift = (self._goal[:-1].reshape(2, -1).sum(0) - self._goal[-1]) * self._inverse
        duals = self._goal - self._scaling * self._response(0 * self._normal)
        gradient[self.embedding.places] -= self.embedding.adjoint(self.dual_vector(duals))

    def _response(self, change: np.ndarray) -> np.ndarray:
        """The slacks' changes when (λ, m) changes, and s follows at its best."""
        price = self._factor * (self._normal @ change - self._drift.sum())
        sizes = self._drift - self._normal[1:] * change[1:] + price * self._inverse
        return np.concatenate([sizes - change[1:], sizes + change[1:], [price / self._scaling[-1]]])

    def _slack_changes(self, step: np.ndarray) -> np.ndarray:
        return self._response(self.embedding(step))


class EuclideanNorm(Constraint):
    """The second-order cone, with Nesterov and Todd's scaling."""

    def __init__(self, embedding: Embedding, point: np.ndarray, gap: float) -> None:
        self.embedding, self.slacks, self._path = embedding, embedding(point), gap
        self._signs = np.append(1.0, -np.ones(len(self.slacks) - 1))
        self.duals = gap * self._signs * self.slacks / _determinant(self.slacks)

    def dual_vector(self, duals: np.ndarray) -> np.ndarray:
        return duals

    def add_hessian(self, point: np.ndarray, hessian: np.ndarray) -> None:
        sizes = math.sqrt(_determinant(self.slacks)), math.sqrt(_determinant(self.duals))
        slacks, duals = self.slacks / sizes[0], self.duals / sizes[1]
        self._axis = (self._signs * slacks + duals) / math.sqrt(2 + 2 * slacks @ duals)
        self._scale = math.sqrt(sizes[1] / sizes[0])
        self.embedding.add_square(hessian, self._axis, 2 * self._scale**2)
        self.embedding.add_diagonal(hessian, self._signs * -(self._scale**2))
        self._axis[0] += 1
        self._middle, self._size = self._scaled(self.slacks), sizes[0] * sizes[1]

    def _scaled(self, vector: np.ndarray) -> np.ndarray:
        return (self._axis * (self._axis @ vector / self._axis[0]) - self._signs * vector) * self._scale

    def add_gradient(self, target: PathTarget | None, gradient: np.ndarray) -> None:
        middle, self._goal = self._middle, np.zeros(len(self._middle))
        if target:
            (a, b), goal = self._scaled_changes, self._goal
            wanted = -target.correction * (a[0] * b + b[0] * a)
            wanted[0] = target.share * self._path - target.correction * (a @ b)
            goal[0] = (self._signs * middle) @ wanted / self._size
            goal[1:] = (wanted[1:] - goal[0] * middle[1:]) / middle[0]
            gradient[self.embedding.places] -= self.embedding.adjoint(self._scaled(goal))

    def direction(self, step: np.ndarray) -> tuple[float, float]:
        slacks = self._scaled(change := self.embedding(step))
        duals = self._goal - self._middle - slacks
        self._scaled_changes, self.changes = (slacks, duals), (change, self._scaled(duals))
        return self._inverse_step(slacks), self._inverse_step(duals)

    def _inverse_step(self, change: np.ndarray) -> float:
        """One over the step along `change`, from the scaled point, that reaches the cone's edge."""
        reflected = self._signs * change
        half = float(reflected @ self._middle) / self._size
        return math.sqrt(max(half * half - float(reflected @ change) / self._size, 0.0)) - half


def _determinant(vector: np.ndarray) -> float:
    width = math.sqrt(vector[1:] @ vector[1:])
    return float((vector[0] - width) * (vector[0] + width))


CONES: dict[float, type[SumNorm | EuclideanNorm | MaximumNorm]]
CONES = {1: SumNorm, 2: EuclideanNorm, math.inf: MaximumNorm}
