"""The paper's schemes: steps by hand, the two rate theorems, and PAGE's variance."""

import math

import pytest
import torch
from torch.utils.data import DataLoader

from drotorch import PAGE, projections, solve_inclusion
from drotorch.halpern import PowerTolerance, SqrtTolerance
from drotorch.page import ExperimentSchedule, LemmaSchedule

ROTATION = torch.tensor([[0.0, 1.0], [-1.0, 0.0]], dtype=torch.float64)


def vector(*entries):
    return torch.tensor(entries, dtype=torch.float64)


def iterates(*arguments, **options):
    found = []
    solve_inclusion(*arguments, tol=0, callback=lambda state: found.append(state.point), **options)
    return torch.stack(found)


def rows(count, batch_size=64):
    return DataLoader(torch.arange(count), batch_size=batch_size)


def test_hi_by_hand():
    # G(z) = z − 1 with L = 2, so T(z) = (z + 1)/2.
    found = iterates(lambda z: z - 1, vector(5), lipschitz=2, max_steps=3)
    assert found[:, 0].tolist() == pytest.approx([5, 4, 5 / 3 + 5 / 3, 5 / 4 + 13 / 8])


def test_ihi_by_hand():
    options = {"tolerance": PowerTolerance(2), "inexact_operator": True, "max_steps": 2}
    found = iterates(lambda z, tol: z - 1 + tol, vector(5), lipschitz=2, **options)
    assert found[:, 0].tolist() == pytest.approx([5, 5 - 5 / 4, 5 / 3 + 2 / 3 * 3.75 - (2.75 + 1 / 4) / 3])


@pytest.mark.parametrize("sampled", [False, True], ids=["iHI", "isHI"])
def test_finite_sum_steps_by_hand(sampled):
    slopes, alpha, asked, batches = torch.linspace(0.5, 2, 40).double(), 0.5, [], []

    def operator(z, batch=slice(None)):
        batches.append(batch)
        return slopes[batch].mean() * z + 1

    def resolvent(z, tol):
        asked.append(tol)
        return z.clamp_min(0.5)

    estimator = PAGE(rows(40), schedule=lambda k, *_: (float(k == 0), 10, 3), seed=0) if sampled else None
    options = {
        "resolvent": resolvent,
        "tolerance": SqrtTolerance(0.1),
        "estimator": estimator,
        "max_steps": 3,
    }
    found = iterates(operator, vector(4), lipschitz=2, step_size=alpha, **options)[:, 0].tolist()
    z, before, estimate, lipschitz = 4.0, 0.0, 1.0, 4 / (alpha * (4 - alpha * 2))
    for k in range(3):
        estimate += float(slopes[batches[2 * k if sampled else k]].mean()) * (z - before)
        beta, residual = 1 / (k + 2), (z - max(z - alpha * estimate, 0.5)) / alpha
        before, z = z, beta * 4 + (1 - beta) * z - (1 - beta) / lipschitz * residual
        assert found[k + 1] == pytest.approx(z, rel=1e-12)
        assert asked[k] == pytest.approx(alpha * 0.1 / math.sqrt(k + 1) / (math.sqrt(2) if sampled else 1))


def assert_rates(residuals, moves, lipschitz, distance, errors):
    k = torch.arange(len(errors)).double()
    through = ((k + 1) * errors).square().cumsum(0).sqrt()
    before = torch.cat([vector(0), through[:-1]])
    assert (residuals <= (7 * lipschitz * distance + 10 * before) ** 2 / ((k + 1) * (k + 2))).all()
    assert (
        moves <= 8 * (7 * lipschitz * distance + 11 * through) ** 2 / (lipschitz**2 * (k + 1) * (k + 2))
    ).all()


@pytest.mark.parametrize("schedule", [SqrtTolerance(0.01), PowerTolerance(2), PowerTolerance(1.6, 0.1)])
@pytest.mark.parametrize("kind", ["rotation", "quadratic"])
def test_the_deterministic_rate_with_every_error_at_the_full_tolerance(schedule, kind):
    # Half of (I − a rotation) is 1-co-coercive and no more, which is the hard case.
    turn = torch.linalg.matrix_exp(0.1 * ROTATION)
    matrix = (torch.eye(2) - turn) / 2 if kind == "rotation" else torch.diag(vector(1, 0.01))

    def against_progress(z, tol):
        return matrix @ z - tol * torch.nn.functional.normalize(matrix @ z, dim=0)

    options = {"tolerance": schedule, "inexact_operator": True, "max_steps": 400}
    z = iterates(against_progress, vector(3, -2), lipschitz=1, **options)
    errors = vector(*map(schedule, range(400)))
    assert_rates((z[:-1] @ matrix.T).square().sum(1), z.diff(dim=0).square().sum(1), 1, z[0].norm(), errors)


class Sum:
    """Fᵢ(z) = aᵢ·z − bᵢ, with 0.5 ≤ aᵢ ≤ 1. Near the unit ball, one sample's deviation is below 1."""

    count = 100_000

    def __init__(self):
        self.a, self.b = (
            0.5 + torch.rand(self.count, 1).double() / 2,
            0.5 * torch.randn(self.count, 2).double(),
        )
        self.loader = rows(self.count, self.count)

    def __call__(self, z, batch=slice(None)):
        return (self.a[batch] * z - self.b[batch]).mean(0)


def test_the_stochastic_rate_with_resolvent_errors_at_the_full_tolerance():
    operator, schedule, steps = Sum(), SqrtTolerance(0.2), 25
    lemma = LemmaSchedule(epsilon=0.2 / math.sqrt(2), exponent=0.5, deviation=1, lipschitz=1)
    options = {"lipschitz": 1, "resolvent": lambda z, tol: z + tol * vector(0.6, 0.8), "tolerance": schedule}
    runs = torch.stack(
        [
            iterates(
                operator,
                vector(1, 1),
                estimator=PAGE(operator.loader, schedule=lemma, seed=seed),
                max_steps=steps,
                **options,
            )
            for seed in range(20)
        ]
    )
    solution, slope = operator.b.mean(0) / operator.a.mean(), operator.a.mean()
    residuals = (slope * (runs[:, :-1] - solution)).square().sum(2).mean(0)
    moves, errors = runs.diff(dim=1).square().sum(2).mean(0), 2 * vector(*map(schedule, range(steps)))
    assert_rates(residuals, moves, 1, (runs[0, 0] - solution).norm(), errors)
    assert residuals[-1] < 0.05 * residuals[0]


@pytest.mark.parametrize("exponent", [0.5, 1.0])
def test_pages_variance_bound(exponent):
    operator, lemma = Sum(), LemmaSchedule(epsilon=0.5, exponent=exponent, deviation=1, lipschitz=1)
    errors = []
    for seed in range(100):
        z = iterates(
            operator,
            vector(1, 1),
            lipschitz=1,
            estimator=PAGE(operator.loader, schedule=lemma, seed=seed),
            max_steps=8,
        )
        # Each step's estimate follows from the iterates that it joined.
        beta = 1 / torch.arange(2, 10).double()[:, None]
        estimates = z[:-1] - (z[1:] - beta * z[0]) / (1 - beta)
        errors.append((estimates - (operator.a.mean() * z[:-1] - operator.b.mean(0))).square().sum(1))
    allowed = (0.5 / torch.arange(1, 9) ** exponent) ** 2
    shares = torch.stack(errors).mean(0) / allowed
    assert 0.05 < shares.min() <= shares.max() <= 1


def test_the_schedules_are_the_papers_and_sizes_are_capped_at_n():
    lemma = LemmaSchedule(epsilon=0.01, exponent=2, deviation=1, lipschitz=2)
    assert lemma(0, 0.0, 100)[:2] == pytest.approx((1, 20_000))
    assert lemma(1, 0.1, 100) == pytest.approx((1 - (1 / 16) / (2 - 1 / 32), 320_000, 8 * 0.01 * 32 / 1e-4))
    assert ExperimentSchedule()(3, 1.0, 1000)[1:] == pytest.approx((1000**0.7, 1000**0.3))
    targets = torch.randn(100, 2).double()
    estimator = PAGE(rows(100), schedule=lemma)
    result = solve_inclusion(
        lambda z, batch: z - targets[batch].mean(0),
        vector(1, 1),
        lipschitz=1,
        estimator=estimator,
        max_steps=0,
    )
    assert result.passes == 1 and result.residual == pytest.approx(float((1 - targets.mean(0)).norm()))


def test_the_papers_map_diverges_on_a_bilinear_game_and_says_so_while_the_resolvent_converges():
    printed = solve_inclusion(lambda z: ROTATION @ z, vector(1, 1), lipschitz=1, max_steps=200)
    assert printed.residual > 1e27 and not printed.converged and "method='resolvent'" in printed.message
    options = {"lipschitz": 1, "method": "resolvent", "resolvent": projections.Box(-2, 2)}
    for extra in ({"restart": True, "tol": 1e-9}, {"tolerance": PowerTolerance(2), "tol": 5e-3}):
        sound = solve_inclusion(lambda z: ROTATION @ z + vector(1, 0.5), vector(1, 1), **options, **extra)
        assert sound.converged and (sound.point - vector(0.5, -1)).norm() <= 3 * extra["tol"]


def test_the_inexact_resolvent_is_within_its_tolerance():
    options = {"method": "resolvent", "step_size": 3, "tolerance": SqrtTolerance(0.01), "max_steps": 1}
    first, second = iterates(lambda z: ROTATION @ z, vector(1, 1), lipschitz=1, **options)
    exact = torch.linalg.solve(torch.eye(2) + 3 * ROTATION, first)
    assert 0 < (2 * second - first - exact).norm() <= 3 * 0.01


def test_a_proximal_module_solves_the_lasso():
    lasso = pytest.importorskip("sklearn.linear_model").Lasso(0.1, fit_intercept=False, tol=1e-12)
    X, y = torch.randn(30, 6).double(), torch.randn(30).double()
    options = {"lipschitz": torch.linalg.matrix_norm(X, 2) ** 2 / 30, "resolvent": projections.L1Norm(0.1)}
    result = solve_inclusion(lambda w: X.T @ (X @ w - y) / 30, 0 * X[0], restart=True, tol=1e-9, **options)
    assert result.point.numpy() == pytest.approx(lasso.fit(X, y).coef_, abs=1e-7)


def test_the_warm_start_descends_then_anchors_there():
    found = iterates(lambda z: z - 1, vector(9), lipschitz=2, descent_steps=2, max_steps=1)
    assert found[:, 0].tolist() == [3, 2.5]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"lipschitz": 0}, "lipschitz"), ({"step_size": 4}, "step_size"), ({"method": "fast"}, "method")],
)
def test_bad_settings_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        solve_inclusion(lambda z: z, vector(1), **{"lipschitz": 1, **options})
