"""The map from a model (w, b) to its outputs Xw + b, and the metric that it puts on models."""

from collections.abc import Callable
from fractions import Fraction
from functools import cached_property, partial

import numpy as np
import torch
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh
from torch import Tensor

from drotorch.linear.design.matrix import Matrix, as_tensor
from drotorch.linear.design.weights import Weights

# Past this many features no d×d matrix is built.
WIDEST_GRAM = 2048
GREATEST_RANK = 512
# Values this many times their spread from zero are measured from one of themselves.
FAR = 1e3
Solve = Callable[[Tensor], Tensor]


class Design:
    """A model is one vector: the coefficients, then the intercept, which stays 0 without `intercept`.
    A model of several classes has a row for each, and so have its outputs.

    `origin` has been taken from every row of the user's data, and a model's intercept goes with that.
    """

    def __init__(
        self, matrix: Matrix, weights: Weights, intercept: bool, origin: Tensor | None = None
    ) -> None:
        self.matrix, self.weights, self.intercept, self.origin = matrix, weights, intercept, origin
        self.ranks, self.rows = weights.ranks, weights.count
        self.entries = int(self.ranks.sum(matrix.entries))
        self.is_wide = matrix.columns > WIDEST_GRAM

    def without_offsets(self, fitting: bool) -> "Design":
        """Products with a column such as a timestamp would cancel. A difference of near values is exact."""
        variances = self.variances if fitting else self._gram_diagonal()
        far = self.center.square() > FAR**2 * variances
        if not far.any():
            return self
        origin = self.weights.heaviest(self.matrix.taken) * far
        return Design(self.matrix.shifted(origin), self.weights, self.intercept, origin)

    def rebased(self, model: Tensor, level: float, sign: int) -> Tensor:
        """With sign 1, the model for the user's data, with targets higher by `level`. −1 undoes that."""
        if (self.origin is None and level == 0) or not model.isfinite().all():
            return model
        if model.ndim == 2:
            return torch.stack([self.rebased(row, level, sign) for row in model])
        pairs = () if self.origin is None else zip(self.origin.tolist(), model.tolist(), strict=False)
        change = Fraction(level) - sum(Fraction(a) * Fraction(b) for a, b in pairs if a)
        return torch.cat([model[:-1], model.new_tensor([float(Fraction(float(model[-1])) + sign * change)])])

    def outputs(self, model: Tensor) -> Tensor:
        times = self.matrix.times if model.ndim == 1 else self.matrix.times_rows
        return times(model[..., :-1]).add_(model[..., -1:])

    def gradient(self, slopes: Tensor) -> Tensor:
        """The gradient of mean(slopes · outputs)."""
        weighted = slopes * self.weights.values
        times = self.matrix.transposed_times if slopes.ndim == 1 else self.matrix.rows_times
        in_intercept = weighted.sum(-1, keepdim=True) * self.intercept
        return self.ranks.sum_(torch.cat([times(weighted), in_intercept], -1))

    @cached_property
    def center(self) -> Tensor:
        return self.ranks.sum_(self.matrix.transposed_times(self.weights.values)) * self.intercept

    @cached_property
    def _gram(self) -> Tensor:
        return self.ranks.sum_(self.matrix.gram(self.weights.values, self.center))

    def _gram_diagonal(self) -> Tensor:
        return self.ranks.sum_(self.matrix.gram_diagonal(self.weights.values, self.center))

    @cached_property
    def variances(self) -> Tensor:
        """Exactly zero for constant columns."""
        found = self._gram_diagonal() if self.is_wide else self._gram.diagonal()
        if not found.isfinite().all():
            raise ValueError("X has values too large to square in float64: rescale it")
        if (faint := found < 1e-290).any():
            values = self.matrix.times(faint * torch.linspace(1, 2, len(found)).to(found)).abs()
            if self.weights.greatest((values > 0) & (values < 1e-140)):
                raise ValueError("X has values too small to square in float64: rescale it")
        return torch.where(found > 1e-15 * self.center.square(), found, 0.0)

    @cached_property
    def sizes(self) -> Tensor:
        """Each column's root mean square, which is the scale of its rounding errors."""
        return (self.variances + self.center.square()).sqrt()

    def inverse_metric(self, weight: float, diagonal: Tensor) -> Solve:
        """Inverts M ≽ weight·KᵀK + diag(diagonal, 0), where K maps a model to its outputs.

        M is that very matrix unless the data is wide. Centring separates the intercept from the rest.
        """
        # A constant column repeats the intercept, so only `diagonal` should move its coefficient.
        unmoved = (self.variances == 0) & (diagonal == 0)
        squares = self.center.square()
        diagonal = diagonal + weight * torch.where(unmoved, squares + (squares == 0), 1e-15 * squares)
        solve = (self._low_rank_solver if self.is_wide else self._gram_solver)(weight, diagonal)

        def with_intercept(gradient: Tensor) -> Tensor:
            last = gradient[..., -1:]
            coefficients = solve(gradient[..., :-1] - self.center * last)
            return torch.cat([coefficients, last / weight - (coefficients @ self.center)[..., None]], -1)

        return with_intercept

    def _gram_solver(self, weight: float, diagonal: Tensor) -> Solve:
        metric = weight * self._gram
        metric.diagonal().clamp_min_(0).add_(diagonal)
        return _cholesky_solver(metric)

    def _low_rank_solver(self, weight: float, diagonal: Tensor) -> Solve:
        basis, rest = self._low_rank
        inverse = 1 / (diagonal + weight * rest * self.variances)
        core = weight * basis.T @ (basis * inverse[:, None])
        core.diagonal().add_(1)
        solve = _cholesky_solver(core)
        return lambda vector: inverse * (vector - solve(weight * ((inverse * vector) @ basis)) @ basis.T)

    @cached_property
    def _low_rank(self) -> tuple[Tensor, float]:
        """F and τ with Gram ≼ FFᵀ + τ·diag(variances). F costs about as much to apply as X does."""
        matrix, center, roots = self.matrix, self.center[:, None], self.weights.values.sqrt()[:, None]
        scales = torch.where(self.variances > 0, self.variances.rsqrt(), 0.0)[:, None]

        def forward(block: Tensor) -> Tensor:
            block = (block * scales).contiguous()
            return (matrix.times(block) - center.T @ block) * roots

        def backward(block: Tensor) -> Tensor:
            block = (block * roots).contiguous()
            return self.ranks.sum_(matrix.transposed_times(block) - center * block.sum(0)) * scales

        rank = min(self.rows, GREATEST_RANK, max(self.entries // matrix.columns, 8))
        random = np.random.default_rng(0)
        sketch = as_tensor(random.standard_normal((matrix.columns, rank)), matrix.device)
        sketch = self._orthonormal(forward(sketch))
        basis = backward(self._orthonormal(forward(backward(sketch))) if rank < self.rows else sketch)

        def remainder(vector: np.ndarray) -> np.ndarray:
            column = as_tensor(vector.reshape(-1, 1), matrix.device)
            # The shift keeps the operator from vanishing where F is exact.
            return (backward(forward(column)) - basis @ (basis.T @ column) + 1e-4 * column).cpu().numpy()

        operator = LinearOperator((matrix.columns,) * 2, remainder, dtype=np.float64)
        start = random.standard_normal(matrix.columns)
        try:
            (largest,) = eigsh(operator, 1, which="LA", v0=start, tol=1e-2, return_eigenvectors=False)
        except ArpackError:
            largest = matrix.columns  # No eigenvalue of a correlation matrix exceeds its trace.
        return basis * self.variances.sqrt()[:, None], 1.05 * float(largest)

    def _orthonormal(self, block: Tensor) -> Tensor:
        """A basis of the columns, whose rows the ranks share."""
        if self.ranks.size == 1:
            return torch.linalg.qr(block).Q
        values, vectors = torch.linalg.eigh(self.ranks.sum_(block.T @ block))
        return block @ (vectors * torch.where(values > 1e-10 * values[-1], values.rsqrt(), 0.0))


def _cholesky_solver(metric: Tensor) -> Solve:
    """Enlarges the diagonal in place until it covers rounding. A larger metric only shortens steps."""
    for exponent in range(-13, 1):
        metric.diagonal().mul_(1 + 10.0**exponent)
        factor, failed = torch.linalg.cholesky_ex(metric)
        if not failed:
            return partial(_solved, factor)
    raise FloatingPointError("the Gram matrix of X cannot be factored in float64: rescale X")


def _solved(factor: Tensor, vectors: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(factor, vectors.reshape(-1, len(factor)).T, upper=False)
    return torch.linalg.solve_triangular(factor.T, half, upper=True).T.reshape(vectors.shape)
