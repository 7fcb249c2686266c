"""The interior-point method, and the portfolio with a lower bound on returns."""

import numpy as np
import pytest
import torch
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import scale

from drotorch import reweighting
from drotorch.linear import WassersteinClassifier, WassersteinPortfolio, WassersteinRegressor
from drotorch.linear.design.matrix import as_matrix
from drotorch.linear.solvers.duality.multinomial import PairCertificate
from drotorch.linear.solvers.interior_point import program
from drotorch.projections import Box
from scripts.checks.linear_problems import TAIL, Twins
from scripts.checks.linear_reference import Reference
from tests.support.linear_references import INF, LOSSES, assert_certified, data, estimator, optimum


@pytest.mark.parametrize(("loss", "label_cost"), [("hinge", 1.0), ("hinge", INF), ("quantile", INF)])
@pytest.mark.parametrize(("norm", "discrete"), [(1, True), (2, False), (INF, False)])
def test_the_method_closes_the_gap_in_few_steps(loss, label_cost, norm, discrete):
    X, y = data(loss, rows=700, columns=6)
    X = X.round() if discrete else X
    model = estimator(loss, label_cost, radius=0.02, norm=norm, tol=1e-7, max_iter=200).fit(X, y)
    assert_certified(model, optimum(model, X, y))


RISKS = [
    ("CVaR", 0.7),
    ("ChiSquare", 0.2),
    ("KL", 0.1),
    ("TotalVariation", 0.05),
    ("Spectral", [1, 2, 3]),
    ("WorstGroup", None),
]


@pytest.mark.parametrize(("kind", "setting"), RISKS)
@pytest.mark.parametrize(("loss", "label_cost"), [("hinge", 1.0), ("logistic", INF), ("squared", INF)])
def test_every_risk_is_solved_in_few_steps_on_repeated_rows(kind, setting, loss, label_cost):
    X, y = data(loss, 1, noise=1.0)
    rows, risk = np.arange(100) % 60, getattr(reweighting, kind)(*([] if setting is None else [setting]))
    X, y, groups = X[rows], y[rows], rows % 3
    model = estimator(loss, label_cost, radius=0.01, reweighting=risk, max_iter=30).fit(X, y, groups=groups)
    twins = Twins(loss, X, y, np.ones(100), np.ones(5), np.zeros(5), radius=0.01, label_cost=label_cost)
    twins.risk, twins.groups = (kind, setting), groups
    assert_certified(model, Reference(twins).attained_by_solver())


@pytest.mark.parametrize("far", [1e3, 1e6])
def test_one_far_row_costs_no_more_steps(far):
    X, y = data("logistic", rows=200, columns=2)
    X[0] = far * y[0] * np.linalg.lstsq(X, y, rcond=None)[0]
    assert WassersteinClassifier(radius=0.01, max_iter=30).fit(X, y).converged_


def test_a_category_with_one_class_ends_within_the_tolerance():
    X, y = data("logistic", noise=3.0)
    pure = (y > 0) & (np.arange(60) < 20)
    model = WassersteinClassifier(radius=0, max_iter=30).fit(np.column_stack([X, pure]), y)
    rest = WassersteinClassifier(radius=0, tol=1e-8).fit(X[~pure], y[~pure])
    assert_certified(model, rest.objective_ * (~pure).mean())


def test_a_working_set_gives_the_optimum_of_all_columns(monkeypatch):
    X, y = data("hinge", rows=100, columns=40)
    monkeypatch.setattr(program, "WORKING_SET", 25)
    model = estimator("hinge", radius=0.15, norm=INF, max_iter=200).fit(X, y)
    assert_certified(model, optimum(model, X, y))


@pytest.mark.parametrize("norm", [1, 2, INF])
@pytest.mark.parametrize("radius", [0, 0.02])
def test_coefficients_at_a_bound_of_zero_are_exactly_zero(norm, radius):
    random = np.random.default_rng(0)
    X = random.normal(size=(80, 4))
    y = X @ [1, -1, -1, 1] + random.normal(size=80)
    model = WassersteinRegressor(radius=radius, norm=norm, constraint=Box(0, 2), max_iter=30).fit(X, y)
    assert model.converged_
    assert (model.coef_ == 0).tolist() == [False, True, True, False]


def test_a_long_spectrum_counts_towards_the_size_of_the_newton_system(monkeypatch):
    X, y = data("hinge")
    costs, cost_in_steps = [], program.cost_in_steps
    monkeypatch.setattr(program, "cost_in_steps", lambda problem: costs.append(cost_in_steps(problem)) or INF)
    risk = reweighting.Spectral(np.arange(2.0 * program.WIDEST))
    estimator("hinge", reweighting=risk, tol=0.1).fit(X, y)
    assert costs == [INF]


@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize("signs", [np.abs, np.positive, lambda values: -np.abs(values), np.zeros_like])
@pytest.mark.parametrize("filled", [0.1, 0.9])
def test_gram_matrices_and_group_sums_match_dense_products(layout, signs, filled):
    random = np.random.default_rng(0)
    X = random.normal(size=(50, 20)) * (random.random((50, 20)) < filled)
    weights, center, groups = signs(random.normal(size=50)), random.normal(size=20), np.arange(50) % 3
    matrix = as_matrix(layout(X), torch.device("cpu"))
    for origin in (center, None, center, center):
        moved = X if origin is None else X - origin
        found = matrix.gram(torch.from_numpy(weights), None if origin is None else torch.from_numpy(origin))
        assert found.numpy() == pytest.approx(moved.T * weights @ moved)
    sums = [weights[groups == group] @ X[groups == group] for group in range(3)]
    assert matrix.group_sums(weights, groups, 3) == pytest.approx(np.array(sums))


def test_a_rare_class_among_many_rows_costs_few_steps():
    random = np.random.default_rng(0)
    X = sparse.random_array((3000, 40), density=0.1, random_state=0, format="csr").sign()
    scores = X @ random.normal(size=40) + 0.5 * random.normal(size=3000)
    model = WassersteinClassifier("hinge", 0.001, 2, 1.0).fit(X, scores > np.quantile(scores, 0.97))
    assert model.converged_
    assert not model.is_constant_
    assert model.n_iter_ < 35


@pytest.mark.parametrize("loss", ["absolute", "squared", "hinge"])
def test_very_uneven_weights_cost_few_steps_under_total_variation(loss):
    X, y = data(loss, rows=300)
    weights = np.random.default_rng(0).exponential(size=300) ** 2
    model = estimator(loss, radius=0.01, reweighting=reweighting.TotalVariation(0.1), max_iter=50)
    assert model.fit(X, y, sample_weight=weights).converged_


@pytest.mark.parametrize("seed", range(6))
def test_the_method_certifies_coefficients_with_one_bound(seed):
    random = np.random.default_rng(seed)
    X = random.standard_t(1.5, (500, 8))
    y = X @ random.normal(size=8) + random.normal(size=500)
    costs = np.append(INF, np.ones(7))
    model = WassersteinRegressor(norm=1, tol=1e-7, feature_cost=costs, constraint=Box(0, INF), max_iter=30)
    assert model.fit(X, y).converged_


def test_a_run_that_max_iter_ends_keeps_its_progress():
    X, y = load_breast_cancer(return_X_y=True)
    model = WassersteinClassifier("hinge", 0.001, 2, 5.0, reweighting=reweighting.CVaR(0.5))
    best = model.fit(X, y).objective_
    with pytest.warns(ConvergenceWarning):
        model.set_params(tol=0, max_iter=28).fit(X, y)
    assert model.objective_ == pytest.approx(best, rel=1e-3)


def test_a_multinomial_model_with_fixed_features_is_certified_without_repairs(monkeypatch):
    monkeypatch.setattr(PairCertificate, "refined", lambda *arguments: -INF)
    X, y = load_digits(return_X_y=True)
    costs = np.where(np.arange(64) % 5, 1.0, INF)
    model = WassersteinClassifier("logistic", 1e-4, 1, 5.0, feature_cost=costs, max_iter=40)
    assert model.set_params(multi_class="multinomial").fit(scale(X), y % 3).converged_


def test_the_steps_of_the_method_count_towards_max_iter():
    X, y = data("hinge")
    assert 5 < estimator("hinge").fit(X, y).n_iter_ < 30
    with pytest.warns(ConvergenceWarning):
        assert estimator("hinge", tol=0, max_iter=30).fit(X, y).n_iter_ == 30


@pytest.mark.parametrize(("loss", "label_cost"), LOSSES)
@pytest.mark.parametrize("by_group", [None, "size"])
def test_halpern_steps_alone_solve_the_worst_group(monkeypatch, loss, label_cost, by_group):
    (X, y), groups = data(loss, 1, noise=2.0), np.repeat([0, 1, 2], [36, 16, 8])
    model = estimator(
        loss, label_cost, radius=0.05, reweighting=reweighting.WorstGroup(), radius_by_group=by_group
    )
    reference = model.fit(X, y, groups=groups).objective_
    monkeypatch.setattr(program, "WIDEST", 0)
    assert_certified(model.set_params(tol=1e-3).fit(X, y, groups=groups), reference, slack=1e-4)


def test_halpern_steps_alone_reach_the_same_optimum(monkeypatch):
    X, y = data("hinge")
    reference = estimator("hinge", 1.0).fit(X, y)
    monkeypatch.setattr(program, "WIDEST", 0)
    assert_certified(estimator("hinge", 1.0).fit(X, y), reference.objective_, slack=1e-4)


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
