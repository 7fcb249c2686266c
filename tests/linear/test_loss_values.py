"""Each linear loss against the same function in CVXPY: its value, its proximal map and its minorants."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch

from drotorch.linear.design.weights import Weights
from drotorch.linear.losses.custom import GLMLoss, Tabulated
from drotorch.linear.losses.group_radii import reweighted
from drotorch.linear.losses.margin import Hinge, Logistic
from drotorch.linear.losses.multinomial import Multinomial, _on_the_simplex
from drotorch.linear.losses.multiplier_search import MultiplierSearch, SecantSearch
from drotorch.linear.losses.regression import Squared, TwoSlopes
from drotorch.linear.problem import PairCone, length
from drotorch.reweighting import CVaR, WorstGroup
from drotorch.reweighting.population import Population
from tests.support.references import solve

ROWS, RADIUS, LABEL_COST, TAIL, ADJUSTMENT = 9, 0.15, 0.7, 0.6, 0.3
MASSES = np.array([1, 3, 2, 1, 2, 4, 1, 2, 4]) / 20
GROUPS, FACTORS = np.array([0, 1, 2, 0, 1, 2, 2, 1, 2]), np.array([1.0, 0.7, 0.4])
SIGNS = np.array([1.0, -1, -1, 1, 1, -1, 1, -1, 1])
TARGETS = np.array([0.3, -1.2, 0.8, 2.0, -0.4, 0.1, 1.1, -0.7, 0.5])
CLASSES = np.eye(3)[:, [0, 1, 2, 2, 0, 1, 0, 0, 2]]
NAMES = ["logistic", "hinge", "custom", "multinomial", "quantile", "huber", "squared"]
NAMES += [f"{name} flips" for name in NAMES[:4]]
LIPSCHITZ = {"custom": 2.0, "quantile": 0.8, "huber": 0.6, "squared": 0.0}
CASES = [(name, "mean") for name in NAMES]
CASES += [(name, "tail") for name in ("logistic", "huber", "hinge flips", "logistic flips")]
CASES += [("squared", "groups"), ("quantile", "groups")]
CASES += [(name, "radii") for name in ("huber", "squared", "logistic flips", "multinomial flips")]


def built(name, risk="mean"):
    weights, cost = Weights(torch.tensor(MASSES)), LABEL_COST if "flips" in name else math.inf
    signs, targets = torch.tensor(SIGNS), torch.tensor(TARGETS)
    custom = GLMLoss(lambda t: torch.logaddexp(t, -t), 1.0)
    plain = {
        "logistic": lambda: Logistic(signs, weights, RADIUS, cost),
        "hinge": lambda: Hinge(signs, weights, RADIUS, cost),
        "custom": lambda: Tabulated(custom, signs, weights, RADIUS, cost),
        "multinomial": lambda: Multinomial(torch.tensor(CLASSES), weights, RADIUS, cost),
        "quantile": lambda: TwoSlopes(targets, weights, RADIUS, -0.8, 0.2),
        "huber": lambda: TwoSlopes(targets, weights, RADIUS, -0.6, 0.6, 1.0),
        "squared": lambda: Squared(targets, weights, RADIUS),
    }[name.split()[0]]()
    if risk == "mean":
        return plain
    chosen = {"tail": CVaR(TAIL), "groups": WorstGroup(), "radii": WorstGroup(size_adjustment=ADJUSTMENT)}
    population = Population(weights.values, torch.tensor(GROUPS), (0, 1, 2))
    return reweighted(plain, chosen[risk], population, torch.tensor(FACTORS) if risk == "radii" else None)


def sample_losses(name, u, price):
    kind, flips = name.split()[0], "flips" in name
    if kind == "multinomial":
        own = cp.sum(cp.multiply(CLASSES, u), axis=0)
        return cp.log_sum_exp(u, axis=0) - (cp.minimum(own, cp.min(u, axis=0) + price) if flips else own)
    if kind == "quantile":
        return cp.maximum(0.8 * (TARGETS - u), 0.2 * (u - TARGETS))
    if kind == "huber":
        return cp.huber(u - TARGETS, 0.6) / 2
    of_margin = {
        "logistic": lambda m: cp.logistic(-m),
        "hinge": lambda m: cp.pos(1 - m),
        "custom": lambda m: cp.logistic(-2 * m),
    }[kind]
    margins = cp.multiply(SIGNS, u)
    return cp.maximum(of_margin(margins), of_margin(-margins) - price) if flips else of_margin(margins)


def reference(name, risk, u, norm):
    """The worst-case loss, once it is minimised over the variables that this makes."""
    lipschitz = LIPSCHITZ.get(name.split()[0], 1.0)

    def in_a_ball(masses, radius, bound):
        if name == "squared":
            return cp.square(cp.pos(cp.norm2(cp.multiply(masses**0.5, u - TARGETS)) + radius * bound))
        losses = sample_losses(name, u, LABEL_COST * lipschitz * bound)
        if risk == "tail":
            level = cp.Variable()
            return level + masses @ cp.pos(losses - level) / TAIL + radius * lipschitz * bound
        return masses @ losses + radius * lipschitz * bound

    if risk in ("mean", "tail"):
        return in_a_ball(MASSES, RADIUS, norm)
    parts = []
    for group, factor in enumerate(FACTORS):
        rows = group == GROUPS
        masses = MASSES * rows / (MASSES @ rows)
        if risk == "groups":
            parts.append(in_a_ball(masses, RADIUS, norm))
        else:
            own_bound = norm + cp.Variable(nonneg=True)
            parts.append(in_a_ball(masses, RADIUS * factor, own_bound) + ADJUSTMENT / rows.sum() ** 0.5)
    return cp.maximum(*parts)


def outputs_for(loss, seed=0):
    return torch.tensor(np.random.default_rng(seed).normal(size=loss.targets.shape)) + 0.8 * loss.targets


def settled_prox(loss, outputs, weight, level, price_weight=0.8):
    """Iterative maps go on from where their last call ended."""
    earlier = torch.zeros_like(outputs)
    for _ in range(200):
        dual, price = loss.prox(outputs.clone(), weight, level, price_weight)
        if (dual.slopes - earlier).abs().max() < 1e-7:
            break
        earlier = dual.slopes.clone()
    return dual, price


@pytest.mark.parametrize(("name", "risk"), CASES)
def test_the_worst_case_is_the_conic_one(name, risk):
    loss, bound = built(name, risk), cp.Variable()
    outputs = outputs_for(loss)
    objective = cp.Minimize(reference(name, risk, cp.Constant(outputs.numpy()), bound))
    for norm in (0.2, 2.5):
        best = solve(objective, [bound >= norm])
        assert loss.worst_case(outputs, norm) == pytest.approx(best, abs=1e-6)
        if risk == "tail":
            assert loss.worst_plain(outputs, norm).worst_case(outputs, norm) == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "risk", "uneven"), [(*case, False) for case in CASES] + [(name, "mean", True) for name in NAMES]
)
def test_the_proximal_map_is_the_conic_one_and_its_minorant_touches(name, risk, uneven):
    loss, price_weight = built(name, risk), 0.8
    for seed, size, level in ((1, 0.6, 0.5), (2, 3.0, 2.4))[: 1 + (risk == "mean")]:
        outputs = outputs_for(loss, seed) * (1 if risk == "mean" else 0.5)
        weight = size * torch.linspace(0.5, 2, ROWS, dtype=torch.float64) if uneven else size
        dual, price = settled_prox(loss, outputs, weight, level, price_weight)
        u, bound = cp.Variable(outputs.shape), cp.Variable()
        value = reference(name, risk, u, bound)
        scales = np.broadcast_to(MASSES * np.asarray(weight), outputs.shape)
        distance = cp.sum_squares(cp.multiply(np.sqrt(scales), u - outputs.numpy()))
        distance += price_weight * cp.square(loss.price_factor * bound - level)
        fixed = [] if loss.price_factor else [bound == 0]
        solve(cp.Minimize(value - loss.norm_cost * bound + distance / 2), fixed)
        assert (outputs - dual.slopes / weight).numpy() == pytest.approx(u.value, abs=2e-3)
        if loss.price_factor:
            assert level - price / price_weight == pytest.approx(loss.price_factor * bound.value, abs=2e-3)
        minorant = (dual.slopes.numpy() * u.value * MASSES).sum() + loss.budget(dual) * bound.value
        assert minorant + loss.offset(dual) == pytest.approx(value.value, abs=1e-4)


@pytest.mark.parametrize(("name", "risk"), CASES)
def test_every_repair_of_a_dual_leaves_a_minorant(name, risk):
    loss, rng = built(name, risk), np.random.default_rng(0)
    shape = tuple(loss.targets.shape)
    u, bound, slopes, budget = cp.Variable(shape), cp.Variable(), cp.Parameter(shape), cp.Parameter()
    excess = reference(name, risk, u, bound) - cp.sum(cp.multiply(slopes, u)) - budget * bound
    lowest = cp.Problem(cp.Minimize(excess), [cp.abs(u) <= 12, bound >= 0, bound <= 40])

    def checked(dual):
        slopes.value, budget.value = dual.slopes.numpy() * MASSES, loss.budget(dual)
        assert -math.inf < loss.offset(dual) <= lowest.solve(cp.CLARABEL) + 1e-5
        return dual

    # One call leaves an iterative map far from its answer, and its repaired dual must hold all the same.
    first = checked(loss.tilted(loss.prox(outputs_for(loss), 0.7, 0.4, 0.8)[0], 0.0))
    for size in (0.3, 30.0):
        dual = checked(loss.tilted(first, torch.tensor(size * rng.normal(size=shape))))
        for wanted in (-1.0, loss.budget(dual) + 0.01, 1.0):
            changed = checked(loss.with_budget(dual, wanted))
            assert abs(loss.budget(changed) - wanted) <= abs(loss.budget(dual) - wanted) + 1e-12
        for required in (0.0, 0.02, 30.0):
            scaled, scale = loss.within_budget(checked(loss.loosened(dual, 0.0)), required)
            assert 0 < scale <= 1 and torch.allclose(checked(scaled).slopes, scale * dual.slopes)
            assert loss.budget(scaled) >= scale * required - 1e-12
        # No more is given up than the budget needs.
        assert loss.budget(scaled) == pytest.approx(scale * required)
    checked(loss.loosened(first, 0.1))


@pytest.mark.parametrize("name", NAMES)
def test_small_repairs_do_just_what_is_asked(name):
    loss = built(name)
    dual = settled_prox(loss, outputs_for(loss), 0.6, 0.5)[0]
    room, amounts = loss.room(dual), outputs_for(loss, 3)
    centred = amounts - (room * amounts).sum(0) if room.ndim == 2 else amounts
    change = (loss.tilted(dual, 1e-5 * amounts).slopes - loss.tilted(dual, 0.0).slopes) / 1e-5
    assert room.min() >= 0 and room.max() > 0.01 and torch.allclose(change, room * centred, atol=1e-4)
    if name in ("logistic flips", "custom flips", "multinomial flips"):
        wanted = loss.budget(dual) + 1e-4
        assert loss.budget(loss.with_budget(dual, wanted)) == pytest.approx(wanted, abs=1e-12)
    if name in ("quantile", "huber"):
        above, below = dual.slopes - loss.lower, loss.upper - dual.slopes
        assert torch.allclose(room, above * below / (above + below))


@pytest.mark.parametrize("name", ["hinge", "hinge flips", "quantile"])
def test_the_greatest_piece_is_the_loss(name):
    loss = built(name)
    outputs, pieces = outputs_for(loss), loss.pieces()
    slopes, prices, offsets = (outputs.new_tensor(part)[:, None] for part in pieces[:3])
    found = (slopes * (pieces.signs * outputs - pieces.shifts) + offsets + 0.6 * prices).amax(0)
    assert found.numpy() == pytest.approx(sample_losses(name, cp.Constant(outputs.numpy()), 0.6).value)


@pytest.mark.parametrize("name", ["squared", "huber", "logistic flips"])
def test_the_gradient_in_the_weights_is_that_of_the_worst_case(name):
    loss = built(name)
    outputs = outputs_for(loss)
    dual, price = settled_prox(loss, outputs, 2.0, 1.5)
    moved, t = outputs - dual.slopes / 2, 1.5 - price / 0.8
    if name == "squared":
        errors = (moved.numpy() - TARGETS) ** 2
        expected = errors * (1 + t / math.sqrt(MASSES @ errors))
    else:
        expected = sample_losses(name, cp.Constant(moved.numpy()), t).value
    assert loss.weight_gradient(moved, t, dual).numpy() == pytest.approx(expected)


@pytest.mark.parametrize("weight", [0.5, torch.full((ROWS,), 0.5, dtype=torch.float64)])
def test_outputs_beyond_the_table_get_its_last_slopes(weight):
    outputs = torch.tensor(np.resize([1e9, -1e9], ROWS))
    dual = built("custom").prox(outputs.clone(), weight, 0.0, 1.0)[0]
    assert torch.allclose(dual.slopes, outputs.sign() - torch.tensor(SIGNS))


def test_one_secant_step_after_the_first_solves_linear_equations():
    search, roots, points = SecantSearch(2), np.array([3.0, -40.0]), []
    search.roots = np.array([1.0, 5.0])

    def falling(at):
        points.append(at)
        return np.array([2.0, 0.05]) * (roots - at)

    search(falling)
    assert search.roots == pytest.approx(roots) and len(points) == 3


def test_a_price_is_exact_for_linear_chances_even_where_the_search_stops_early():
    search, weights = MultiplierSearch(lambda position: position), Weights(torch.tensor(MASSES))
    # 0.9 − 0.06·t = 0.0403·(t − 2), whose slope is so near the first guess that one step ends the search.
    price = search(lambda t: torch.full_like(weights.values, 0.9 - 0.06 * t), weights, 2.0, 0.0403)[1]
    root = (0.9 + 2 * 0.0403) / 0.1003
    assert price == pytest.approx(0.06 * root - 0.9, rel=1e-9)


@pytest.mark.parametrize("norm", [1, 2, math.inf])
def test_the_cone_of_class_pairs_has_the_conic_projection(norm):
    rng, mobility = np.random.default_rng(0), torch.tensor([1.0, 0.5, 2.0], dtype=torch.float64)
    cone, coefficients = PairCone(mobility, norm, torch.ones(3, dtype=torch.bool)), rng.normal(size=(3, 3))
    lengths = [np.linalg.norm((a - b) * mobility.numpy(), norm) for a in coefficients for b in coefficients]
    assert cone.coef_norm(torch.tensor(coefficients)) == pytest.approx(max(lengths))
    for height in (-9.0, -0.5, 0.7, 9.0):
        point, nearest = np.append(rng.normal(size=9), height), cp.Variable(10)
        inside = [cp.norm(nearest[row : row + 3], norm) <= nearest[9] / 1.5**0.5 for row in (0, 3, 6)]
        solve(cp.Minimize(cp.sum_squares(nearest - point)), inside)
        assert cone.nearest(torch.tensor(point)).numpy() == pytest.approx(nearest.value, abs=1e-3)


def test_the_table_gives_the_same_slopes_for_one_weight_as_for_one_each():
    loss = built("custom")
    outputs, each = outputs_for(loss), torch.full((ROWS,), 0.5, dtype=torch.float64)
    first, second = (loss.prox(outputs.clone(), weight, 0.0, 1.0)[0].slopes for weight in (0.5, each))
    assert torch.allclose(first, second, rtol=0, atol=1e-12)


def test_a_lipschitz_constant_may_be_too_low_by_rounding_only():
    loss = GLMLoss(lambda t: torch.logaddexp(t, -t), 1 - 1.5e-9)
    with pytest.raises(ValueError, match="above lipschitz"):
        Tabulated(loss, torch.tensor(SIGNS), Weights(torch.tensor(MASSES)), RADIUS, math.inf)


def test_a_huge_cost_takes_no_digits_from_the_other_chances():
    costs = torch.tensor([[0.0], [0.5], [1e17]], dtype=torch.float64)
    assert _on_the_simplex(costs, torch.ones_like(costs))[:, 0].tolist() == pytest.approx([0.75, 0.25, 0])


@pytest.mark.parametrize("root", [-1e9, 1e9])
def test_a_search_reaches_a_far_root_and_leaves_a_negligible_error_alone(root):
    search = SecantSearch(2)
    search(lambda at: np.array([np.clip((root - at[0]) / 1e8, -1, 1), 1e-3 - at[1]]))
    assert search.roots == pytest.approx([root, 0], rel=1e-3)


def test_the_ascent_in_the_density_goes_on_only_while_its_step_size_is_wrong(monkeypatch):
    loss, calls = built("huber", "groups"), []
    outputs, respond = 5 * outputs_for(loss), loss._respond
    monkeypatch.setattr(loss, "_respond", lambda *parts: calls.append(1) or respond(*parts))

    def ascents(seed):
        calls.clear()
        loss.prox(outputs + 0.01 * outputs_for(loss, seed), 0.02, 0.0, 1.0)
        return len(calls) - 1

    assert min([ascents(seed) for seed in range(20)][10:]) == 1
    loss._step_size /= 1000
    assert ascents(20) > 4


@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e200])
def test_a_length_neither_overflows_nor_vanishes(unit):
    assert length(unit * torch.tensor([3.0, -4.0], dtype=torch.float64), 2) / unit == pytest.approx(5)


def test_the_papers_logistic_loss_prices_a_flip_as_the_usual_one_does_at_twice_the_outputs():
    custom, usual = built("custom flips"), built("logistic flips")
    outputs = outputs_for(custom)
    assert custom.worst_case(outputs, 2.5) == pytest.approx(usual.worst_case(2 * outputs, 5.0))
