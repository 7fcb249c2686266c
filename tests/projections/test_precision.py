"""Constants and points in every precision, with redundant rows of any scale."""

import math

import numpy as np
import pytest
import torch

from drotorch import projections as P
from tests.projections.test_projections import SIZE, sets
from tests.support.references import nearest

SHORT = [torch.float32, torch.float16, torch.bfloat16]
short = pytest.mark.parametrize("dtype", SHORT, ids=str)
POSITIVE = P.Box(0, math.inf)


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def redundant_system(dtype):
    """Orthonormal equations, a solution, and the same equations with mixtures of them at wild scales."""
    rank, extra, size = (int(torch.randint(low, high, ())) for low, high in ((1, 5), (1, 9), (6, 12)))
    basis, solution = torch.linalg.qr(randn(size, rank)).Q.T, torch.rand(size).double() + 0.1
    decades = 2 if dtype == torch.float16 else 20
    rows = torch.cat([basis, randn(extra, rank) @ basis])
    rows *= 10 ** (decades * (2 * torch.rand(len(rows), 1).double() - 1))
    return basis, solution, rows.to(dtype), (rows @ solution).to(dtype)


def assert_near(found, expected, dtype, scale=1.0):
    assert torch.dist(found.double(), expected) <= max(8 * torch.finfo(dtype).eps, 1e-7) * scale


@pytest.mark.parametrize("dtype", [*SHORT, torch.float64], ids=str)
def test_redundant_rows_add_no_equation(dtype):
    for _ in range(200):
        basis, solution, A, b = redundant_system(dtype)
        point = randn(len(solution))
        expected = point - basis.T @ basis @ (point - solution)
        assert_near(P.Affine(A, b)(point), expected, dtype, point.norm() + solution.norm())


@pytest.mark.slow
@short
@pytest.mark.parametrize("form", ["equations", "two-sided", "affine parts", "halfspaces"])
def test_sets_that_miss_each_other_by_rounding_meet(dtype, form):
    for _ in range(3):
        basis, solution, A, b = redundant_system(dtype)
        B, d = torch.cat([A, -A]), torch.cat([b, -b])
        projection = {
            "equations": P.Polyhedron(A=A, b=b, cone=POSITIVE),
            "two-sided": P.Polyhedron(B=B, d=d, cone=POSITIVE),
            "affine parts": P.Intersection(POSITIVE, *map(P.Affine, A, b)),
            "halfspaces": P.Intersection(POSITIVE, *map(P.Halfspace, B, d)),
        }[form]
        point, rows, values = randn(len(solution)), basis.numpy(), (basis @ solution).numpy()
        expected = nearest(point, lambda x, rows=rows, values=values: [x >= 0, rows @ x == values])
        for _ in ("cold", "warm"):
            assert_near(projection(point), expected, dtype, point.norm() + solution.norm())
            assert projection.report.converged


@pytest.mark.parametrize("given", [torch.Tensor.numpy, torch.Tensor.double, torch.Tensor.tolist])
def test_float32_is_recognised_in_any_container(given):
    for _ in range(20):
        basis, _, A, b = redundant_system(torch.float32)
        assert len(P.Affine(given(A), given(b)).basis) == len(basis)


@short
def test_marginals_in_two_precisions_give_the_transport_plan(dtype):
    rows, columns = np.kron(np.eye(3), np.ones(7)), np.kron(np.ones(3), np.eye(7))
    marginals = P.Affine(rows, torch.full((3,), 1 / 3, dtype=dtype)), P.Affine(columns, np.full(7, 1 / 7))
    plans, point = P.Intersection(POSITIVE, *marginals), randn(21)
    expected = nearest(point, lambda x: [x >= 0, rows @ x == 1 / 3, columns @ x == 1 / 7])
    assert_near(plans(point), expected, dtype)
    assert plans.report.iterations < 2000


@pytest.mark.parametrize(
    "A",
    [
        [[1, 1, 0], [1, 1 + 1e-9, 0]],
        [[1, 1, 0], [1, 1 + 2**-22, 0]],
        [[1e-200, 0, 0], [1e200, 1e200, 0]],
        [[10**7, 10**7 + 1, 0], [10**7 + 2, 10**7 + 4, 0]],
        torch.tensor([[0.3, 0, 0], [0.7, 1e-9, 0]]),
    ],
)
def test_a_small_but_real_row_is_kept(A):
    found = P.Affine(A, [0, 0])(torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64))
    assert found.tolist() == pytest.approx([0, 0, 3], abs=1e-6)


@short
def test_whole_numbers_are_exact_in_any_precision(dtype):
    point, curvatures = randn(60), torch.eye(60).diff(n=2, dim=0).to(dtype)
    line = np.polynomial.Polynomial.fit(np.arange(60), point.numpy(), 1)(np.arange(60))
    assert P.Affine(curvatures, torch.zeros(58))(point).tolist() == pytest.approx(line, abs=1e-9)


@short
def test_a_feasible_set_with_short_constants_is_solved_to_the_tolerance(dtype):
    B, d, point = randn(9, 5).to(dtype), torch.rand(9).to(dtype), 3 * randn(5)
    expected = nearest(point, lambda x: [B.double().numpy() @ x <= d.double().numpy()])
    assert torch.dist(P.Polyhedron(B=B, d=d)(point, 1e-9), expected) < 1e-7


@short
def test_a_real_contradiction_is_refused(dtype):
    A, b = torch.tensor([[0.1, 0.2, 0.7], [0.3, 0.6, 2.1]]).to(dtype), torch.tensor([0.1, 0.4]).to(dtype)
    for build in (
        lambda: P.Affine(A, b),
        lambda: P.Affine([[1, 0, 0], [0, 1, 0], [0, 1, 0]], [1e9, 1, 2]),
        lambda: P.Intersection(P.Affine(A[0], b[0]), P.Affine(A[0], 1.5 * b[0])),
        lambda: P.BoxedSimplex(0, torch.full((3,), 0.32, dtype=dtype)),
    ):
        with pytest.raises(ValueError, match="is empty:"):
            build()(torch.ones(3, dtype=dtype))


@short
def test_bounds_that_miss_by_rounding_leave_one_point(dtype):
    for size in range(3, 15):
        share, point = torch.full((size,), 1 / size, dtype=dtype), randn(size)
        even = torch.full_like(point, 1 / size)
        for projection in (P.BoxedSimplex(0, share), P.BoxedSimplex(share, 1), P.Box(share, 1 / size)):
            assert_near(projection(point), even, dtype)
    bounds = torch.tensor([0.1, 0.2, -0.3], dtype=dtype)
    for projection in (P.BoxedSimplex(bounds, 5, 0), P.BoxedSimplex(-5, bounds, 0)):
        assert_near(projection(randn(3)), bounds.double(), dtype)


@short
@pytest.mark.parametrize("name", sets(0))
def test_a_short_point_gets_the_rounded_projection(name, dtype):
    projection, constraints = sets(2)[name]
    point = (30 * randn(SIZE)).to(dtype)
    expected = nearest(point.double(), constraints)
    with torch.autocast("cpu"):
        found = projection(point)
    assert found.dtype == dtype
    assert torch.dist(found.double(), expected) <= torch.finfo(dtype).eps * expected.norm() + 1e-6


@short
def test_sums_and_squares_may_exceed_the_points_format(dtype):
    big, ones = torch.finfo(dtype).max / 4, torch.ones(900, dtype=torch.float64)
    for projection, point, expected in [
        (P.Ball(1.0), big, 1 / 30),
        (P.Ball(9.0, norm=1), 1.0, 0.01),
        (P.Simplex(), 1.0, 1 / 900),
        (P.Halfspace(1e5, 9e7), 3.0, 1.0),
        (P.Halfspace(1e-9, 9e-7), 3.0, 1.0),
    ]:
        assert_near(projection((point * ones).to(dtype)), expected * ones, dtype, 30 * expected)
    assert_near(P.L1Norm(1e6)((3 * ones).to(dtype), step=1e-6), 2 * ones, dtype)


@pytest.mark.slow
def test_a_point_that_is_not_the_projection_is_refused():
    wedge, point = P.Polyhedron(B=[[1, 1e-6], [-1, 1e-6]], d=[0, 0]), torch.tensor([0.0, 5.0]).double()
    with pytest.raises(ValueError, match="nearly parallel"):
        wedge(point)
