"""Products with a dense or sparse data matrix, in float64 and without a dense copy of it."""

import mmap
import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import blas
from torch import Tensor

CHUNK_ENTRIES = 2**16
# Above this share of nonzeros, a Gram matrix is built faster from a few dense rows at a time.
DENSE_GRAM_SHARE = 0.15
MOST_PAIRS = 2**23
# Up to this size, data that is not ready for products is converted once, and not in every product.
LARGEST_COPY = 2**23
# A dense array with at most this share of nonzeros, as from indicators, multiplies faster in sparse form.
MOSTLY_ZERO = 0.25
# That form is built only after this many products, which a single evaluation does not reach.
PRODUCTS_BEFORE_SPARSE = 3


def as_tensor(array: np.ndarray, device: torch.device) -> Tensor:
    """Shares the array's memory where it can. Nothing writes to the result."""
    if any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.copy()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="The given NumPy array is not writable")
        return torch.from_numpy(array).to(device)


def _mirrored(triangle: np.ndarray) -> np.ndarray:
    whole = triangle + triangle.T
    np.fill_diagonal(whole, triangle.diagonal())
    return whole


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

    def times_rows(self, coefficients: Tensor) -> Tensor:
        """The product with each row of `coefficients`, as rows."""
        return self.times(coefficients.T.contiguous()).T.contiguous()

    def rows_times(self, values: Tensor) -> Tensor:
        """Each row of `values` times X."""
        return self.transposed_times(values.T.contiguous()).T

    def taken(self, rows: Tensor) -> Tensor:
        """A dense copy of these rows."""
        return self._read(rows.cpu().numpy())

    def selected(self, rows: np.ndarray) -> "Matrix":
        return DenseMatrix(self._read(rows).cpu().numpy(), self.device)

    def with_columns(self, columns: np.ndarray) -> "Matrix":
        parts = [chunk.cpu().numpy()[:, columns] for _, chunk in self._chunks()]
        return DenseMatrix(np.vstack(parts), self.device)

    def shifted(self, origin: Tensor) -> "Matrix":
        """X with `origin` taken from every row."""
        raise NotImplementedError

    def _read(self, rows: Any) -> Tensor:
        raise NotImplementedError

    def _chunks(self) -> Iterator[tuple[slice, Tensor]]:
        size = max(CHUNK_ENTRIES // self.columns, min(256, 2**23 // self.columns), 1)
        for start in range(0, self.rows, size):
            rows = slice(start, start + size)
            yield rows, self._read(rows)

    def gram(self, weights: Tensor, center: Tensor | None) -> Tensor:
        """Σ weightᵢ·(xᵢ − center)(xᵢ − center)ᵀ."""
        if self.device.type != "cpu" or (factors := weights.numpy()).min() < 0 < factors.max():
            gram = weights.new_zeros(self.columns, self.columns)
            for rows, chunk in self._chunks():
                centred = chunk if center is None else chunk - center
                gram.addmm_((centred * weights[rows, None]).T, centred)
            return gram
        # With weights of one sign, BLAS multiplies one triangle only.
        half, sign = np.zeros((self.columns, self.columns), order="F"), 1.0 if factors.max() > 0 else -1.0
        roots = np.sqrt(sign * factors)[:, None]
        for rows, chunk in self._chunks():
            block = (chunk if center is None else chunk - center).numpy() * roots[rows]
            by_rows = block.flags.c_contiguous
            blas.dsyrk(sign, block.T if by_rows else block, 1.0, half, trans=not by_rows, overwrite_c=True)
        return torch.from_numpy(_mirrored(half))

    def group_sums(self, values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
        """Σ valueᵢ·xᵢ over the rows of each group."""
        members = as_tensor((groups == np.arange(count)[:, None]) * values, self.device)
        return self.rows_times(members).cpu().numpy()

    def lowest(self) -> Tensor:
        return torch.stack([chunk.amin(0) for _, chunk in self._chunks()]).amin(0)

    def gram_diagonal(self, weights: Tensor, center: Tensor) -> Tensor:
        parts = (weights[rows] @ (chunk - center).square_() for rows, chunk in self._chunks())
        return sum(parts, torch.zeros_like(center))


def is_mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


class DenseMatrix(Matrix):
    """The rows `kept` of an array, less `origin`. Whatever needs converting is read a chunk at a time."""

    def __init__(
        self,
        array: np.ndarray,
        device: torch.device,
        kept: np.ndarray | None = None,
        origin: Tensor | None = None,
    ) -> None:
        self.array, self.device, self.kept, self.origin = array, device, kept, origin
        self.rows, self.columns = len(array if kept is None else kept), array.shape[1]
        self.entries, self.values = self.rows * self.columns, None
        self._products = 0
        self._sparse: Matrix | None = None
        laid_out = array.flags.c_contiguous or array.flags.f_contiguous
        ready = laid_out and array.dtype == np.float64 and kept is None and origin is None
        if ready or device.type != "cpu" or (self.entries <= LARGEST_COPY and not is_mapped(array)):
            values = self._read(slice(None))
            self.values = values if laid_out else values.contiguous()

    def _read(self, rows: Any) -> Tensor:
        if self.values is not None:
            return self.values[rows]
        part = self.array[rows if self.kept is None else self.kept[rows]]
        chunk = as_tensor(np.asarray(part, np.float64), self.device)
        return chunk if self.origin is None else chunk - self.origin

    def taken(self, rows: Tensor) -> Tensor:
        return super().taken(rows) if self.values is None else self.values.index_select(0, rows)

    def shifted(self, origin: Tensor) -> Matrix:
        return DenseMatrix(self.array, self.device, self.kept, origin)

    def _sparse_form(self) -> Matrix | None:
        self._products += 1
        if self._products == PRODUCTS_BEFORE_SPARSE and self.values is not None and self.device.type == "cpu":
            sample = self.values[:: max(self.rows // 256, 1)]
            sized = CHUNK_ENTRIES * 2 <= self.entries <= LARGEST_COPY * 2 and not is_mapped(self.array)
            if sized and sample.count_nonzero() <= MOSTLY_ZERO * sample.numel():
                self._sparse = SparseMatrix(_compressed_rows(self.values.numpy()), self.device)
        return self._sparse

    def times(self, coefficients: Tensor) -> Tensor:
        if coefficients.ndim == 1 and (form := self._sparse_form()) is not None:
            return form.times(coefficients)
        if self.values is not None:
            return self.values @ coefficients
        return torch.cat([chunk @ coefficients for _, chunk in self._chunks()])

    def gram(self, weights: Tensor, center: Tensor | None) -> Tensor:
        return super().gram(weights, center) if self._sparse is None else self._sparse.gram(weights, center)

    def group_sums(self, values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
        sums = super().group_sums if self._sparse is None else self._sparse.group_sums
        return sums(values, groups, count)

    def rows_times(self, values: Tensor) -> Tensor:
        return super().rows_times(values) if self.values is None else values @ self.values

    def transposed_times(self, values: Tensor) -> Tensor:
        if values.ndim == 1 and self._sparse is not None:
            return self._sparse.transposed_times(values)
        if self.values is not None:
            return self.values.T @ values
        parts = (chunk.T @ values[rows] for rows, chunk in self._chunks())
        return sum(parts, values.new_zeros((self.columns, *values.shape[1:])))


def _compressed_rows(array: np.ndarray) -> Any:
    """Several times faster than SciPy's conversion."""
    flat = array.ravel()
    places = np.flatnonzero(flat != 0)
    starts = np.searchsorted(places, np.arange(len(array) + 1) * array.shape[1])
    columns = (places % array.shape[1]).astype(np.int32)
    return sparse.csr_array((flat[places], columns, starts.astype(np.int32)), array.shape)


class SparseMatrix(Matrix):
    """Keeps X and its transpose in compressed rows, as products along rows are several times faster."""

    def __init__(self, matrix: Any, device: torch.device) -> None:
        self.source = sparse.csr_array(matrix, dtype=np.float64)
        if not self.source.has_canonical_format:
            self.source = self.source.copy()
            self.source.sum_duplicates()
        (self.rows, self.columns), self.entries, self.device = self.source.shape, self.source.nnz, device
        self._forward, self._grams = self._compressed(self.source), 0
        self._transposed = self.source.T.tocsr()
        self._backward = self._compressed(self._transposed)

    def _compressed(self, matrix: Any) -> Tensor:
        index = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
        parts = matrix.indptr.astype(index, copy=False), matrix.indices.astype(index, copy=False), matrix.data
        starts, positions, values = (as_tensor(np.ascontiguousarray(part), self.device) for part in parts)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Sparse (CSR tensor support|invariant checks)")
            return torch.sparse_csr_tensor(starts, positions, values, matrix.shape, check_invariants=False)

    def _read(self, rows: Any) -> Tensor:
        return as_tensor(self.source[rows].toarray(), self.device)

    def shifted(self, origin: Tensor) -> Matrix:
        ones = sparse.csr_array(np.ones((self.rows, 1)))
        return SparseMatrix(self.source - ones @ sparse.csr_array(origin.cpu().numpy()[None]), self.device)

    def times(self, coefficients: Tensor) -> Tensor:
        return self._forward @ coefficients

    def transposed_times(self, values: Tensor) -> Tensor:
        return self._backward @ values

    def selected(self, rows: np.ndarray) -> Matrix:
        return SparseMatrix(self.source[rows], self.device)

    def group_sums(self, values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
        source, lengths = self.source, np.diff(self.source.indptr)
        cells = np.repeat(groups * self.columns, lengths) + source.indices
        sums = np.bincount(cells, np.repeat(values, lengths) * source.data, count * self.columns)
        return sums.reshape(count, -1)

    @cached_property
    def _pair_products(self) -> Any:
        """A map from weights to the Gram matrix's upper triangle, which pays after a few, and its rows."""
        source, counts = self.source, np.diff(self.source.indptr).astype(np.int64)
        order = counts.argsort(kind="stable")
        starts = np.append(0, (counts * (counts + 1) // 2)[order].cumsum())
        if starts[-1] > min(MOST_PAIRS, self.rows * (MOSTLY_ZERO * self.columns) ** 2):
            return None
        places, products = np.empty(starts[-1], np.int32), np.empty(starts[-1])
        # Rows of equal length form dense blocks.
        for length, first, count in zip(*np.unique(counts[order], True, False, True), strict=True):
            (left, right), end = np.triu_indices(length), first + count
            size = CHUNK_ENTRIES // (len(left) + 1) + 1
            for start in range(first, end, size):
                rows = order[start : min(start + size, end)]
                entries = np.arange(length)[:, None] + source.indptr[rows]
                columns, values = source.indices[entries], source.data[entries]
                block = slice(starts[start], starts[start + len(rows)])
                places[block].reshape(len(rows), -1).T[:] = (columns * self.columns)[left] + columns[right]
                products[block].reshape(len(rows), -1).T[:] = values[left] * values[right]
        shape = self.columns**2, self.rows
        return sparse.csc_array((products, places, starts.astype(np.int32)), shape), order

    def gram(self, weights: Tensor, center: Tensor | None) -> Tensor:
        self._grams += 1
        if (center is None or self._grams > 2) and self._pair_products is not None:
            products, order = self._pair_products
            whole = _mirrored((products @ weights.cpu().numpy()[order]).reshape(self.columns, -1))
        elif self.entries > DENSE_GRAM_SHARE * self.rows * self.columns:
            return super().gram(weights, center)
        else:
            scaled = self._transposed.copy()
            scaled.data *= weights.cpu().numpy()[scaled.indices]
            whole = (scaled @ self.source).toarray()
        gram = torch.from_numpy(whole).to(self.device)
        if center is None:
            return gram
        half = torch.outer(self.transposed_times(weights) - weights.sum() / 2 * center, center)
        return gram - half - half.T

    def gram_diagonal(self, weights: Tensor, center: Tensor) -> Tensor:
        squares = as_tensor(self.source.power(2).T @ weights.cpu().numpy(), self.device)
        return squares - center * (2 * self.transposed_times(weights) - weights.sum() * center)


def as_matrix(data: Any, device: torch.device, kept: np.ndarray | None = None) -> Matrix:
    if sparse.issparse(data):
        return SparseMatrix(data if kept is None else data[kept], device)
    return DenseMatrix(data, device, kept)
