import math

import cvxpy as cp
import numpy as np
import pytest
import torch

from drotorch import projections as P
from drotorch.projections.elementary import project_norm_cone
from tests.support.references import nearest, solve

INF = math.inf
SIZE = 7


class Orthant(P.Projection):
    def forward(self, point, tol=1e-8):
        return point.clamp_min(0)


def sets(seed):
    """Each projection beside the same set in CVXPY."""
    rng = np.random.default_rng(seed)
    low, high = -rng.random(SIZE), rng.random(SIZE) + 0.2
    center, a = rng.normal(size=SIZE), rng.normal(size=SIZE)
    A, B = rng.normal(size=(2, SIZE)), rng.normal(size=(9, SIZE))
    inside = np.append(0.1 * rng.random(SIZE - 1), 1.0)
    b, d = A @ inside, B @ inside + 0.3 * rng.random(9)
    half_open = np.where(np.arange(SIZE) % 2, INF, high)
    return {
        "box": (P.Box(low, high), lambda x: [x >= low, x <= high]),
        "ball1": (P.Ball(0.8, 1, center), lambda x: [cp.norm1(x - center) <= 0.8]),
        "ball2": (P.Ball(0.8, 2, center), lambda x: [cp.norm2(x - center) <= 0.8]),
        "ballinf": (P.Ball(0.8, INF, center), lambda x: [cp.norm_inf(x - center) <= 0.8]),
        "simplex": (P.Simplex(), lambda x: [x >= 0, cp.sum(x) == 1]),
        "boxed": (P.BoxedSimplex(low, high, 0.5), lambda x: [x >= low, x <= high, cp.sum(x) == 0.5]),
        "half-open": (
            P.BoxedSimplex(low, half_open),
            lambda x: [x >= low, x[::2] <= high[::2], cp.sum(x) == 1],
        ),
        "hyperplane": (P.BoxedSimplex(-INF, INF), lambda x: [cp.sum(x) == 1]),
        "halfspace": (P.Halfspace(a, -0.3), lambda x: [a @ x <= -0.3]),
        "affine": (P.Affine(np.vstack([A, A[0]]), np.append(b, b[0])), lambda x: [A @ x == b]),
        "cone": (P.SecondOrderCone(slope=0.5), lambda x: [cp.norm2(x[:-1]) <= 0.5 * x[-1]]),
        "two sets": (
            P.Intersection(P.Box(low, high), P.Affine(np.ones(SIZE), 1.0)),
            lambda x: [x >= low, x <= high, cp.sum(x) == 1],
        ),
        "three sets": (
            P.Intersection(P.Ball(1.0), Orthant(), P.Halfspace(a, 0.1)),
            lambda x: [cp.norm2(x) <= 1, x >= 0, a @ x <= 0.1],
        ),
        "polyhedron": (P.Polyhedron(A=A, b=b, B=B, d=d), lambda x: [A @ x == b, B @ x <= d]),
        "conic polyhedron": (
            P.Polyhedron(A=A, b=b, B=B, d=d, cone=P.SecondOrderCone()),
            lambda x: [A @ x == b, B @ x <= d, cp.norm2(x[:-1]) <= x[-1]],
        ),
    }


@pytest.mark.parametrize("name", sets(0))
def test_pitfall_13_nearest_and_idempotent(name):
    for seed in range(4):
        projection, constraints = sets(seed)[name]
        point = torch.randn(SIZE, dtype=torch.float64) * 3.0 ** (seed - 1)
        result = projection(point, tol=1e-9)
        assert torch.dist(result, nearest(point, constraints)) < 1e-7
        assert torch.dist(projection(result, tol=1e-9), result) < 1e-8


@pytest.mark.parametrize("name", ["box", "ball1", "ball2", "ballinf", "halfspace", "cone", "three sets"])
def test_pitfall_13_interior_points_stay(name):
    projection, _ = sets(0)[name]
    interior = projection.project_batch(3 * torch.randn(50, SIZE, dtype=torch.float64)).mean(0)
    assert torch.equal(projection(interior), interior)


@pytest.mark.parametrize("name", sets(0))
def test_batches_and_precision(name):
    projection, _ = sets(1)[name]
    points = torch.randn(5, SIZE)
    batch = projection.project_batch(points)
    assert batch.dtype == torch.float32
    torch.testing.assert_close(batch, torch.stack([projection(point) for point in points]))


@pytest.mark.parametrize("name", ["two sets", "three sets", "polyhedron", "conic polyhedron"])
@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_loose_tolerances_hold(name, tol):
    for seed in range(5):
        projection, constraints = sets(seed)[name]
        for point in 2 * torch.randn(2, SIZE, dtype=torch.float64):
            assert torch.dist(projection(point, tol), nearest(point, constraints)) <= tol
            assert projection.report.converged


@pytest.mark.parametrize(
    "name", ["box", "ball1", "ball2", "ballinf", "simplex", "boxed", "half-open", "two sets"]
)
def test_support_functions(name):
    for seed in range(3):
        projection, constraints = sets(seed)[name]
        direction, x = torch.randn(SIZE, dtype=torch.float64), cp.Variable(SIZE)
        exact = solve(cp.Maximize(direction.numpy() @ x), constraints(x))
        assert projection.support(direction) >= exact - 1e-8
        assert projection.support(direction, torch.tensor(x.value)) == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("norm", [1, 2, INF])
@pytest.mark.parametrize("height", [-9.0, -0.3, 0.5, 9.0])
def test_norm_cones(norm, height):
    point = torch.cat([torch.randn(5), torch.tensor([height])]).double()
    result = torch.cat(project_norm_cone(point[None, :-1], point[None, -1:], norm, 0.7), dim=1)[0]
    assert torch.dist(result, nearest(point, lambda x: [cp.norm(x[:-1], norm) <= 0.7 * x[-1]])) < 1e-7


def test_warm_start_and_loose_tolerance_save_iterations():
    point = torch.randn(SIZE, dtype=torch.float64)
    loose, tight = sets(0)["polyhedron"][0], sets(0)["polyhedron"][0]
    loose(point, 1e-2)
    tight(point, 1e-10)
    cold = tight.report.iterations
    tight(point + 1e-9, 1e-10)
    assert loose.report.iterations < cold / 2
    assert tight.report.iterations < cold / 2
    assert tight.total_iterations == cold + tight.report.iterations
    assert not tight.report.is_bound


def test_running_out_of_iterations_is_reported():
    projection = P.Intersection(P.Ball(1.0), P.Halfspace([1.0, 0.0], -0.999), max_iterations=3)
    with pytest.warns(RuntimeWarning, match="did not reach"):
        projection(torch.tensor([0.0, 5.0]))
    assert not projection.report.converged


@pytest.mark.parametrize(
    "build",
    [
        lambda: P.Box(1, 0),
        lambda: P.BoxedSimplex(0, 0.1),
        lambda: P.BoxedSimplex([0.5, 0.5, 0.5], 1),
        lambda: P.Halfspace([0, 0, 0], -1),
        lambda: P.Affine([[1, 1, 0], [2, 2, 0]], [1, 3]),
        lambda: P.Intersection(P.Box(0, 1), P.Box(2, 3)),
        lambda: P.Intersection(P.Simplex(), P.Ball(0.5)),
        lambda: P.Intersection(P.Ball(1.0), P.Ball(1.0, center=[2.01, 0, 0])),
        lambda: P.Intersection(P.Box(0, 1), P.Halfspace([1, 2, 3], -1e-3), P.Ball(5.0)),
        lambda: P.Polyhedron(B=[[1, 0, 0], [-1, 0, 0]], d=[0, -1]),
        lambda: P.Polyhedron(A=[[1, 1, 1]], b=[-1], cone=P.Box(0, INF)),
    ],
)
def test_empty_sets_are_refused(build):
    with pytest.raises(ValueError, match="empty"):
        build()(torch.randn(3))


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="radius"):
        P.Ball(-1.0)
    with pytest.raises(ValueError, match="norm"):
        P.Ball(1.0, norm=3)
    with pytest.raises(ValueError, match="lower contains NaN"):
        P.Box(math.nan, 1)
    with pytest.raises(ValueError, match="does not fit a point"):
        P.Box([0, 0], [1, 1])(torch.zeros(3))
    with pytest.raises(TypeError, match="penalty"):
        P.Intersection(P.L1Norm(), P.Simplex())


def test_l1_prox_by_hand():
    assert P.L1Norm(2.0)(torch.tensor([3.0, -0.5, -2.0]), step=0.5).tolist() == [2.0, 0.0, -1.0]


@pytest.mark.parametrize("far", [1e3, 1e6, 1e14])
def test_a_warm_start_from_far_away_changes_nothing(far):
    plane = P.Polyhedron(A=[[1.0, 1.0]], b=[1.0])
    plane(torch.tensor([far, far], dtype=torch.float64))
    assert plane(torch.ones(2, dtype=torch.float64)).tolist() == pytest.approx([0.5, 0.5], abs=1e-8)
