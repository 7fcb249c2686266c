"""The linear certificate against CVXPY: true from poor duals, and tight from nearly optimal ones."""

import math
from dataclasses import replace
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
import torch

from drotorch import projections
from drotorch.halpern import TIGHT
from drotorch.linear import WassersteinClassifier
from drotorch.linear.solvers import halpern
from drotorch.linear.solvers.duality import lower_bound, multinomial
from drotorch.linear.solvers.duality.lower_bound import Certificate
from drotorch.linear.solvers.duality.multinomial import PairCertificate
from drotorch.linear.solvers.interior_point import program
from drotorch.linear.solvers.primal_dual import PrimalDualMap, first_state
from tests.support.linear_references import DUAL, INF, data, estimator, optimum
from tests.support.references import solve

COSTS, FIXED = np.array([0.5, 1.0, 3.0]), np.array([0.5, INF, 3.0])
WEIGHTS = np.random.default_rng(0).uniform(0.5, 2, 24)
SETTINGS = {
    "plain": {},
    "norm 1": {"norm": 1},
    "norm inf": {"norm": INF, "fit_intercept": False},
    "fixed": {"feature_cost": FIXED},
    "ridge": {"ridge": 0.3},
    "box": {"constraint": projections.Box(-0.2, 0.4)},
    "box and ridge": {"constraint": projections.Box(-0.2, 0.4), "ridge": 0.3, "feature_cost": FIXED},
}
CASES = [("logistic", name) for name in SETTINGS]
CASES += [("flips", "plain"), ("hinge", "ridge"), ("huber", "norm 1"), ("squared", "plain")]
CASES += [("quantile", "box"), ("squared", "box and ridge")]
CASES += [("multinomial", name) for name in list(SETTINGS)[:5]]


def multinomial_optimum(model, X, y):
    w, b, bound = cp.Variable((3, 3)), cp.Variable((1, 3)), cp.Variable()
    outputs = X @ w.T + (np.ones((len(X), 1)) @ b if model.fit_intercept else 0)
    losses = cp.log_sum_exp(outputs, axis=1) - cp.sum(cp.multiply(np.eye(3)[y], outputs), axis=1)
    slopes = [cp.multiply(1 / model.feature_cost, w[j] - w[k]) for j, k in ((0, 1), (0, 2), (1, 2))]
    total = WEIGHTS @ losses / WEIGHTS.sum() + model.radius * bound + model.ridge / 2 * cp.sum_squares(w)
    return solve(cp.Minimize(total), [cp.norm(slope, DUAL[model.norm]) <= bound for slope in slopes])


def posed(loss, name, scales=1.0):
    """A problem, and a function that gives its optimum."""
    settings = {"radius": 0.05, "feature_cost": COSTS, **SETTINGS[name]}
    kind = "logistic" if loss == "flips" else loss
    X, y = data(kind, rows=24, columns=3, noise=2.0)
    X = X * scales
    if loss == "multinomial":
        model = WassersteinClassifier(multi_class="multinomial", **settings)
        y = np.digitize(y, np.quantile(y, [0.3, 0.7]))
    else:
        model = estimator(kind, 0.7 if loss == "flips" else INF, **settings)
    (problem,) = model._problems(model._data(X, y, WEIGHTS, None, reset=True))
    if loss == "multinomial":
        return problem, lambda: multinomial_optimum(model, X, y)
    return problem, lambda: optimum(model, X, y, WEIGHTS, lambda w: [w >= -0.2, w <= 0.4] * ("box" in name))


def certificate_at(primal_dual, image):
    return (PairCertificate if image.state.model.ndim == 2 else Certificate)(primal_dual, image)


def after_steps(problem, steps):
    state, weights = first_state(problem)
    primal_dual = PrimalDualMap(problem, weights)
    for _ in range(steps):
        image = primal_dual(state, TIGHT)
        state = image.state
    return certificate_at(primal_dual, image)


def near_the_optimum(problem):
    # The multinomial repair takes its metric from step sizes that only Halpern steps balance.
    with mock.patch.object(program, "WIDEST", 0 if problem.loss.targets.ndim == 2 else program.WIDEST):
        state, weights = halpern.solve(problem, 1e-7, 400).warm_start
    primal_dual = PrimalDualMap(problem, weights)
    return certificate_at(primal_dual, primal_dual(state, TIGHT))


def noise(like):
    return torch.randn_like(like)


@pytest.mark.parametrize(("loss", "name"), CASES)
def test_bounds_are_true_from_poor_duals_and_lose_only_second_order_near_the_best(loss, name):
    problem, reference = posed(loss, name)
    best, design = reference(), problem.design
    solved = near_the_optimum(problem)
    primal_dual, image, state = solved.map, solved.image, solved.image.state

    def bounds(image):
        found = certificate_at(primal_dual, image)
        return found.quick(design.outputs(image.state.model)), found.refined(best, 1e-7)

    for size in (0.02, 0.3, 3.0):
        shaken = state._make(part + size * noise(part) for part in state)
        assert max(bounds(primal_dual(shaken, TIGHT))) <= best + 1e-7
        # Slopes that follow the residuals too far promise more than the optimum, until they are repaired.
        eager = problem.loss.tilted(image.dual, size * image.dual.slopes)
        assert max(bounds(replace(image, dual=eager))) <= best + 1e-7
    assert max(bounds(after_steps(problem, 2).image)) <= best + 1e-7
    near = problem.loss.tilted(image.dual, 1e-3 * noise(image.dual.slopes))
    gradient = design.gradient(near.slopes)
    quick, refined = bounds(replace(image, dual=near, state=image.state._replace(gradient=gradient)))
    assert max(quick, refined) <= best + 1e-7
    assert refined >= best - (4e-5 if loss == "multinomial" else 1e-5)
    # The quick repair is of second order only where the loss has no kink.
    if loss in ("logistic", "squared") and name in ("plain", "ridge"):
        assert quick >= best - 1e-5


@pytest.mark.parametrize("scales", [1.0, np.array([30.0, 1.0, 0.1])])
@pytest.mark.parametrize("name", ["ridge", "box", "box and ridge"])
def test_the_penalty_lies_above_its_minorant_and_its_conjugate_below_its_bound(name, scales):
    problem = posed("logistic", name, scales)[0]
    found, ridge = after_steps(problem, 4), problem.ridge

    def conjugate(direction):
        w = direction / ridge if ridge else direction.sign()
        w = w.clamp(-0.2, 0.4) if "box" in name else w
        return float(direction @ w - ridge / 2 * w @ w)

    assert found.penalty_offset == pytest.approx(-conjugate(found.penalty_slope), abs=1e-9)
    assert torch.allclose(found.penalty_slope, found.image.state.penalty)
    for size in (1e-3, 0.1, 10.0, 1e4):
        direction = found.penalty_slope + size * noise(found.penalty_slope)
        assert conjugate(direction) <= found._penalty_conjugate(direction) + 1e-15 < math.inf


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_a_ridge_absorbs_no_more_than_the_conic_minimum(loss):
    found = after_steps(posed(loss, "ridge")[0], 4)
    slope = noise(found.penalty_slope)
    slope = slope - slope.mean(0) if loss == "multinomial" else slope
    w = cp.Variable(slope.shape)
    rows = [w[0] - w[1], w[0] - w[2], w[1] - w[2]] if loss == "multinomial" else [w]
    norm = cp.max(cp.hstack([cp.norm(cp.multiply(1 / COSTS, row)) for row in rows]))
    for budget in (0.0, 0.01, 0.5, 50.0):
        best = solve(
            cp.Minimize(cp.sum(cp.multiply(slope.numpy(), w)) + budget * norm + 0.15 * cp.sum_squares(w)), []
        )
        assert found._absorbed(slope, budget) <= best + 1e-6
        if budget == 0:
            assert found._absorbed(slope, budget) == pytest.approx(best)


def test_a_bound_gives_up_the_rounding_of_every_term():
    problem = posed("huber", "plain")[0]
    found, masses = after_steps(problem, 4), WEIGHTS / WEIGHTS.sum()
    dual, model = found.image.dual, found.image.state.model.abs()
    slopes, targets = (math.sqrt(masses @ part.numpy() ** 2) for part in (dual.slopes, problem.loss.targets))
    offset, outputs = problem.loss.offset(dual), float(model[:-1] @ problem.design.sizes + model[-1])
    # The rest cancels the offset, so only the allowance is left.
    terms = slopes * (outputs + targets) + 2 * abs(offset)
    assert -found._less_rounding(dual, -offset) / lower_bound.ROUNDING == pytest.approx(terms)
    assert 50 * np.finfo(float).eps <= lower_bound.ROUNDING


def test_a_support_value_gets_the_rounding_of_its_products():
    found = after_steps(posed("logistic", "box")[0], 4)
    direction, near = torch.tensor([2e6, -4e6, 0.0], dtype=torch.float64), found.image.state.model[:-1]
    allowance = found._penalty_conjugate(direction) - found.problem.constraint.support(direction, near)
    assert allowance / lower_bound.ROUNDING == pytest.approx(float(direction.abs() @ near.abs()), rel=0.05)


@pytest.mark.parametrize("loss", ["logistic", "squared"])
def test_a_repair_cancels_the_intercepts_slope_and_gains_what_it_is_asked(loss):
    problem = posed(loss, "plain")[0]
    image, weights = after_steps(problem, 6).image, problem.design.weights
    outputs = problem.design.outputs(image.state.model)
    before = problem.loss.tilted(image.dual, 0.05)
    dual = lower_bound.repaired(problem, before, outputs, 1e-3)
    assert abs(weights.mean(before.slopes)) > 1e-6 and abs(weights.mean(dual.slopes)) < 1e-14
    assert weights.dot(dual.slopes - before.slopes, outputs - weights.mean(outputs)) == pytest.approx(1e-3)


def test_a_slope_without_room_is_cancelled_by_shrinking_the_heavier_side():
    problem = posed("quantile", "plain")[0]
    slopes = torch.tensor(np.resize([-0.8, 0.2], 24))
    dual = lower_bound.without_intercept_slope(
        problem, after_steps(problem, 1).image.dual._replace(slopes=slopes)
    )
    assert abs(problem.design.weights.mean(dual.slopes)) < 1e-14
    assert torch.allclose(dual.slopes[1::2], slopes[1::2]) and (dual.slopes[::2] > -0.8).all()


def test_conjugate_gradients_solve_a_system_in_as_many_steps_as_it_has_unknowns():
    root = torch.randn(4, 4, dtype=torch.float64)
    matrix, right = root @ root.T + torch.eye(4), root[0]
    found = lower_bound.conjugate_gradients(matrix.mv, lambda vector: vector / matrix.diag(), 4, right)
    assert torch.allclose(found, torch.linalg.solve(matrix, right))


@pytest.mark.parametrize("name", ["plain", "norm 1", "norm inf"])
def test_one_round_cancels_a_small_slope_and_keeps_the_cones_norm(name):
    problem = posed("logistic", name)[0]
    found = near_the_optimum(problem)
    dual = problem.loss.tilted(found.image.dual, 1e-3 * noise(found.image.dual.slopes))
    before = dual, found.image.state.cone[:-1]
    after = found._cancelled(*before)
    left = [
        (problem.design.gradient(d.slopes)[:-1] + cone * problem.mobility).norm()
        for d, cone in (before, after)
    ]
    assert left[1] < 1e-4 * left[0]
    assert float(after[1].norm(problem.norm)) == pytest.approx(float(before[1].norm(problem.norm)), rel=1e-5)


def test_a_multinomial_repair_solves_a_newton_system_whose_right_side_vanishes_at_the_optimum(monkeypatch):
    found, systems = near_the_optimum(posed("multinomial", "ridge")[0]), []

    def recorded(metric, precondition, limit, residual):
        systems.append((metric, residual))
        return torch.zeros_like(residual)

    monkeypatch.setattr(multinomial, "conjugate_gradients", recorded)
    next(found._rounds(1e-7))
    ((metric, residual),) = systems
    problem, model = found.problem, noise(residual)
    outputs, chances = problem.design.outputs(model), problem.loss.room(found.image.dual)
    variances = (chances * outputs**2).sum(0) - (chances * outputs).sum(0) ** 2
    slopes = problem.cone.differences(model[:, :-1] / torch.tensor(COSTS))
    in_flows = found.map.weights.cone * (found._conductances() * slopes**2).sum()
    curvature = problem.design.weights.mean(variances) + in_flows + 0.3 * model[:, :-1].square().sum()
    assert torch.isclose((metric(model) * model).sum(), curvature) and residual.abs().max() < 1e-3


def test_in_norm_infinity_the_largest_entries_of_the_cones_slope_cannot_change():
    room, _ = lower_bound._cone_room(torch.tensor([0.04, -0.02, -0.04, 0.0]), INF, True)
    assert room.tolist() == pytest.approx([0, 0.75, 0, 1])


def test_the_bound_on_the_penaltys_conjugate_does_not_depend_on_the_losss_unit():
    found = after_steps(posed("logistic", "box and ridge")[0], 4)
    problem, direction, bounds = found.problem, noise(found.penalty_slope), []
    for unit in (1e-9, 1.0, 1e9):
        found.problem = replace(problem, ridge=unit * problem.ridge)
        bounds.append(found._penalty_conjugate(unit * direction) / unit)
    assert bounds == pytest.approx([bounds[1]] * 3)
