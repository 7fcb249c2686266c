"""Products with a dense or sparse data matrix, in float64 and without a dense copy of it."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

CHUNK_ENTRIES = 2**18
# Above this share of nonzeros, a Gram matrix is built faster from a few dense rows at a time.
DENSE_GRAM_SHARE = 0.15


def as_tensor(array: np.ndarray, device: torch.device) -> Tensor:
    """Shares the array's memory where it can. Nothing writes to the result."""
    if any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.copy()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="The given NumPy array is not writable")
        return torch.from_numpy(array).to(device)


class Matrix:
    """X. `entries` counts its stored values. Weights sum to 1."""

    rows: int
    columns: int
    entries: int
    device: torch.device

    def times(self, coefficients: Tensor) -> Tensor:
        raise NotImplementedError

    def transposed_times(self, values: Tensor) -> Tensor:
        raise NotImplementedError

    def _chunks(self) -> Iterator[tuple[slice, Tensor]]:
        raise NotImplementedError

    def _slices(self) -> Iterator[slice]:
        size = max(CHUNK_ENTRIES // self.columns, min(256, 2**23 // self.columns), 1)
        return (slice(start, start + size) for start in range(0, self.rows, size))

    def gram(self, weights: Tensor, center: Tensor) -> Tensor:
        """Σ weightᵢ·(xᵢ − center)(xᵢ − center)ᵀ, where `center` is the weighted mean or zero."""
        gram, roots = center.new_zeros(self.columns, self.columns), weights.sqrt()
        for rows, chunk in self._chunks():
            scaled = (chunk - center).mul_(roots[rows, None])
            gram.addmm_(scaled.T, scaled)
        return gram

    def gram_diagonal(self, weights: Tensor, center: Tensor) -> Tensor:
        parts = (weights[rows] @ (chunk - center).square_() for rows, chunk in self._chunks())
        return sum(parts, torch.zeros_like(center))


class DenseMatrix(Matrix):
    def __init__(self, array: np.ndarray, device: torch.device) -> None:
        if not (array.flags.c_contiguous or array.flags.f_contiguous):
            array = np.ascontiguousarray(array)
        self.values, self.device = as_tensor(array, device), device
        (self.rows, self.columns), self.entries = array.shape, array.size

    def _chunks(self) -> Iterator[tuple[slice, Tensor]]:
        return ((rows, self.values[rows].double()) for rows in self._slices())

    def times(self, coefficients: Tensor) -> Tensor:
        if self.values.dtype == torch.float64:
            return self.values @ coefficients
        return torch.cat([chunk @ coefficients for _, chunk in self._chunks()])

    def transposed_times(self, values: Tensor) -> Tensor:
        if self.values.dtype == torch.float64:
            return self.values.T @ values
        parts = (chunk.T @ values[rows] for rows, chunk in self._chunks())
        return sum(parts, values.new_zeros((self.columns, *values.shape[1:])))


class SparseMatrix(Matrix):
    """Keeps X and its transpose in compressed rows, as products along rows are several times faster."""

    def __init__(self, matrix: Any, device: torch.device) -> None:
        self.source = sparse.csr_array(matrix, dtype=np.float64)
        if not self.source.has_canonical_format:
            self.source = self.source.copy()
            self.source.sum_duplicates()
        (self.rows, self.columns), self.entries, self.device = self.source.shape, self.source.nnz, device
        self._forward = self._compressed(self.source)
        self._transposed = self.source.T.tocsr()
        self._backward = self._compressed(self._transposed)

    def _compressed(self, matrix: Any) -> Tensor:
        index = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
        parts = matrix.indptr.astype(index, copy=False), matrix.indices.astype(index, copy=False), matrix.data
        starts, positions, values = (as_tensor(np.ascontiguousarray(part), self.device) for part in parts)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Sparse (CSR tensor support|invariant checks)")
            return torch.sparse_csr_tensor(starts, positions, values, matrix.shape, check_invariants=False)

    def _chunks(self) -> Iterator[tuple[slice, Tensor]]:
        return ((rows, as_tensor(self.source[rows].toarray(), self.device)) for rows in self._slices())

    def times(self, coefficients: Tensor) -> Tensor:
        return self._forward @ coefficients

    def transposed_times(self, values: Tensor) -> Tensor:
        return self._backward @ values

    def gram(self, weights: Tensor, center: Tensor) -> Tensor:
        if self.entries > DENSE_GRAM_SHARE * self.rows * self.columns:
            return super().gram(weights, center)
        values, positions, starts = self._transposed.data, self._transposed.indices, self._transposed.indptr
        weighted = values * weights.cpu().numpy()[positions]
        product = sparse.csr_array((weighted, positions, starts), self._transposed.shape) @ self.source
        return as_tensor(product.toarray(), self.device).addr(center, center, alpha=-1)

    def gram_diagonal(self, weights: Tensor, center: Tensor) -> Tensor:
        squares = as_tensor(self.source.power(2).T @ weights.cpu().numpy(), self.device)
        return (squares - center * center).clamp_min_(0)


def as_matrix(data: Any, device: torch.device) -> Matrix:
    return SparseMatrix(data, device) if sparse.issparse(data) else DenseMatrix(data, device)
