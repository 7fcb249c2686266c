"""The polish on reduced problems, and the portfolio with a lower bound on returns."""

import numpy as np
import pytest

from drotorch.linear import WassersteinPortfolio
from drotorch.linear.solver import polish
from scripts.checks.linear_problems import TAIL, Twins
from scripts.checks.linear_reference import Reference
from tests.support.linear_references import INF, assert_certified, data, estimator, optimum


@pytest.mark.parametrize(("loss", "label_cost"), [("hinge", 1.0), ("hinge", INF), ("quantile", INF)])
@pytest.mark.parametrize(("norm", "discrete"), [(1, True), (2, False), (INF, False)])
def test_the_polish_closes_the_gap_in_few_steps(loss, label_cost, norm, discrete):
    X, y = data(loss, rows=700, columns=6)
    X = X.round() if discrete else X
    model = estimator(loss, label_cost, radius=0.02, norm=norm, tol=1e-7, max_iter=200).fit(X, y)
    assert_certified(model, optimum(model, X, y))


def test_halpern_steps_alone_reach_the_same_optimum(monkeypatch):
    X, y = data("hinge")
    polished = estimator("hinge", 1.0).fit(X, y)
    monkeypatch.setattr(polish, "WIDEST", 0)
    assert_certified(estimator("hinge", 1.0).fit(X, y), polished.objective_, slack=1e-4)


@pytest.mark.parametrize(("radius", "lower"), [(0.002, 0.0), (0.3, 0.0), (0.1, -0.5)])
def test_a_lower_bound_on_returns_matches_the_program_with_a_support(radius, lower):
    returns = np.random.default_rng(0).normal(0.01, [0.02, 0.05, 0.08], (40, 3))
    model = WassersteinPortfolio(radius=radius, norm=1, tail=TAIL, lower=lower, lowest_return=-0.3).fit(
        returns
    )
    twins = Twins(
        "portfolio", returns, np.zeros(40), np.ones(40), np.ones(3), np.zeros(3), radius=radius, norm=1
    )
    twins.lowest_return, twins.conditions = -0.3, lambda w: [sum(w) == 1, w >= lower, w <= 1]
    assert_certified(model, Reference(twins).attained_by_solver())
    worst = model.worst_case(returns)
    assert -model.score(worst.points, sample_weight=worst.weights) == pytest.approx(
        model.objective_, rel=1e-5
    )
    assert worst.points.min() >= -0.3 - 1e-12
    assert worst.weights @ np.abs(worst.points - returns[worst.sources]).sum(1) <= radius + 1e-12
    for settings, cause in (({"norm": 2}, "norm=1"), ({"lowest_return": 0.0}, "below lowest_return")):
        with pytest.raises(ValueError, match=cause):
            WassersteinPortfolio(**{**model.get_params(), **settings}).fit(returns)


def test_a_cash_asset_at_its_lower_bound():
    returns = np.column_stack([np.random.default_rng(0).normal(0, 0.02, (80, 3)), np.full(80, 1e-4)])
    model = WassersteinPortfolio(radius=0.01, norm=1, lowest_return=[-1, -1, -1, 1e-4]).fit(returns)
    assert model.objective_ == pytest.approx(-2e-4, rel=1e-3) == model.worst_case(returns).loss
