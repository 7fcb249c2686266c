"""The rounding errors of a set's constants, and the equations that they leave redundant."""

import math
from typing import Any

import torch
from torch import Tensor

from drotorch.common import checks

# Rounding in a few float32 operations. Sums in half precision are formed in float32, and rounded once.
SINGLE = 4 * torch.finfo(torch.float32).eps
# A right-hand side may have been computed in float32, whatever its dtype is now.
COMPUTED = 1e-6
NOISE = 1e-13


def _fits(values: Tensor, bits: int) -> Tensor:
    return (torch.frexp(values).mantissa * 2.0**bits).frac() == 0


def _format(value: Any) -> torch.finfo:
    """Of the coarsest part of `value`."""
    if isinstance(value, list | tuple):
        parts = (_format(part) for part in value if not isinstance(part, int | float))
        return max(parts, key=lambda info: info.eps, default=torch.finfo(torch.float64))
    dtype = getattr(value, "dtype", None)
    if not isinstance(dtype, torch.dtype):
        dtype = getattr(torch, str(dtype), torch.float64)
    return torch.finfo(dtype if dtype.is_floating_point else torch.float64)


def _was_single(values: Tensor, least: int) -> bool:
    """Whether these are float32 numbers that were widened. A float64 fraction hardly ever ends at 24 bits."""
    long = values[~_fits(values, 12) & (values.frac() != 0)]
    return bool(_fits(values, 24).all()) and len(long.abs().unique()) >= least


def errors_of(value: Any, *, as_matrix: bool = False) -> Tensor:
    """A bound on each entry's rounding error, where that exceeds float64's.

    Numbers that leave half of their bits unused, such as 1 and 0.25, are exact: in a matrix, by whole rows.
    """
    info = _format(value)
    sizes = torch.as_tensor(value, dtype=torch.float64).detach().nan_to_num(0, 0, 0).abs()
    sizes = torch.atleast_2d(sizes) if as_matrix else sizes
    if info.bits == 64:
        # One entry such as 1 + 2⁻²² must not cost a matrix its rank.
        if not _was_single(sizes, 3 if as_matrix else 1):
            return torch.zeros_like(sizes)
        info = torch.finfo(torch.float32)
    exact = _fits(sizes, round(1 - math.log2(info.eps)) // 2) & ((sizes >= info.tiny) | (sizes == 0))
    exact = exact.all(-1, keepdim=True) | (sizes == 0) if as_matrix else exact
    return torch.where(exact, 0.0, max(info.eps, SINGLE) * sizes.clamp_min(info.tiny))


def relative_error(*values: Any) -> float:
    """The greatest relative rounding error of any entry."""
    return max((max(_format(value).eps, SINGLE) for value in values if errors_of(value).any()), default=0.0)


class LinearSystem:
    """A matrix and its right-hand side with their rounding errors, each nonzero row scaled to length 1."""

    def __init__(self, name: str, matrix: Any, values: Any) -> None:
        given = checks.positional(name, matrix), checks.positional(name, values)
        matrix = torch.atleast_2d(torch.as_tensor(given[0], dtype=torch.float64)).detach()
        values = torch.as_tensor(given[1], dtype=torch.float64).detach().reshape(-1).to(matrix.device)
        if matrix.ndim != 2 or len(matrix) != len(values):
            raise ValueError(f"{name} do not fit: shapes {tuple(matrix.shape)} and {tuple(values.shape)}")
        if not (matrix.isfinite().all() and values.isfinite().all()):
            raise ValueError(f"{name} contain NaN or infinity")
        # Dividing by a power of two is exact, and keeps the squares in range.
        units = torch.frexp(matrix.abs().amax(1)).exponent.sub(1).double().exp2()
        lengths = (matrix / units[:, None]).norm(dim=1) * units
        lengths = torch.where(lengths > 0, lengths, 1.0)
        self.matrix: Tensor = matrix / lengths[:, None]
        self.values: Tensor = values / lengths
        self.rounding = relative_error(*given)
        self._matrix_errors = errors_of(given[0], as_matrix=True) / lengths[:, None]
        self._value_errors = errors_of(given[1]).reshape(-1).to(matrix.device) / lengths

    def orthonormal(self) -> tuple[Tensor, Tensor]:
        """The same equations with orthonormal rows, less those that only rounding tells from the others."""
        left, singular, right = torch.linalg.svd(self.matrix, full_matrices=False)
        errors, (rows, columns) = self._matrix_errors, self.matrix.shape
        # What rounding adds to each singular value: at worst, and if the errors are independent.
        worst = ((left.abs().T @ errors) * right.abs()).sum(1)
        likely = (left.square().T @ errors.square().sum(1)).sqrt() * (1 + (rows / columns) ** 0.5)
        kept = singular > torch.minimum(worst, likely) + NOISE * max(rows, columns)
        left, basis = left[:, kept], right[kept]
        coordinates = left.T @ self.values / singular[kept]
        if len(basis) < rows:
            self._refuse_contradictions(left, coordinates @ basis)
        return basis, coordinates

    def _refuse_contradictions(self, span: Tensor, solution: Tensor) -> None:
        """Each equation is held to the errors of those that it depends on, so a large one hides nothing."""
        dependence = torch.eye(len(span)).to(span) - span @ span.T
        errors = self._value_errors + (self._matrix_errors + COMPUTED * self.matrix.abs()) @ solution.abs()
        size = float(self.values.norm())
        allowed = dependence.abs() @ errors + COMPUTED * min(size, 1.0) + NOISE * len(span) * size
        if ((dependence @ self.values).abs() > allowed).any():
            hint = ". If rows differ by no more than their rounding, give them in float64"
            raise ValueError(
                "the affine set is empty: the equations Ax = b contradict each other"
                + hint * bool(self._matrix_errors.any())
            )
