"""A Wasserstein ball for each group, and the size adjustment, against CVXPY."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from drotorch.linear import GLMLoss, WassersteinClassifier, WassersteinRegressor
from drotorch.reweighting import CVaR, WorstGroup
from scripts.checks.linear_problems import Twins
from scripts.checks.linear_reference import Reference
from tests.support.linear_references import LOSSES, assert_certified, data, estimator

GROUPS = np.repeat([0, 1, 2], [36, 16, 8])
FACTORS = np.sqrt(8 / np.array([36, 16, 8]))


def optimum(loss, X, y, label_cost, adjustment, factors):
    twins = Twins(loss, X, y, np.ones(60), np.ones(5), np.zeros(5), radius=0.05, label_cost=label_cost)
    twins.risk, twins.groups, twins.radius_factors = ("WorstGroup", adjustment), GROUPS, factors
    return Reference(twins).attained_by_solver()


def fitted(loss, X, y, label_cost, adjustment, by_group):
    risk = WorstGroup(size_adjustment=adjustment)
    model = estimator(loss, label_cost, radius=0.05, reweighting=risk, radius_by_group=by_group)
    return model.set_params(**({"delta": 0.5} if loss == "huber" else {})).fit(X, y, groups=GROUPS)


@pytest.mark.parametrize(("loss", "label_cost"), LOSSES)
def test_the_optimum_and_its_worst_case_distribution(loss, label_cost):
    X, y = data(loss, 1, noise=2.0)
    model = fitted(loss, X, y, label_cost, 0.0, "size")
    assert_certified(model, optimum(loss, X, y, label_cost, 0.0, FACTORS))
    assert model.group_radii_ == pytest.approx(dict(enumerate(0.05 * FACTORS)))
    worst = model.worst_case(X, y, groups=GROUPS)
    (group,) = set(GROUPS[worst.sources])
    assert worst.distance <= model.group_radii_[group] + 1e-9 and worst.weights.sum() == pytest.approx(1)
    radii, objective = model.group_radii_, model.objective_
    model.set_params(reweighting=None, radius_by_group=None)
    attained = model.worst_case_loss(worst.points, worst.targets, radius=0, sample_weight=worst.weights)
    apart = [model.worst_case_loss(X[k == GROUPS], y[k == GROUPS], radius=radii[k]) for k in radii]
    assert attained == pytest.approx(objective, rel=1e-5) and max(apart) == pytest.approx(objective)


@pytest.mark.parametrize("label_cost", [math.inf, 1.0])
def test_the_multinomial_model(label_cost):
    X, values = data("absolute", 1, noise=1.0)
    y = np.digitize(values, np.quantile(values, [1 / 3, 2 / 3]))
    model = WassersteinClassifier(
        radius=0.05,
        label_cost=label_cost,
        multi_class="multinomial",
        reweighting=WorstGroup(),
        radius_by_group="size",
    )
    assert_certified(model.fit(X, y, groups=GROUPS), optimum("multinomial", X, y, label_cost, 0.0, FACTORS))


@pytest.mark.parametrize(
    ("loss", "label_cost"), [("logistic", 1.0), ("absolute", math.inf), ("squared", math.inf)]
)
@pytest.mark.parametrize(("by_group", "factors"), [(None, None), ({0: 3, 2: 0}, np.array([3.0, 1, 0]))])
def test_the_size_adjustment(loss, label_cost, by_group, factors):
    X, y = data(loss, 2, noise=2.0)
    model = fitted(loss, X, y, label_cost, 0.7, by_group)
    assert_certified(model, optimum(loss, X, y, label_cost, 0.7, factors))
    worst = model.worst_case(X, y, groups=GROUPS)
    assert worst.gap <= 1e-5 * worst.loss and worst.loss < model.objective_ - 0.7 / 6 + 1e-9


def test_without_groups_the_classes_are_the_groups():
    X, y = data("logistic")
    model = WassersteinClassifier(radius=0.02, reweighting=WorstGroup(), radius_by_group="size")
    assert np.array_equal(model.fit(X, y).coef_, model.fit(X, y, groups=y).coef_)
    assert set(model.group_radii_) == set(y)
    assert not hasattr(model.set_params(radius_by_group=None).fit(X, y, groups=y), "group_radii_")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"reweighting": None}, "needs reweighting=WorstGroup"),
        ({"reweighting": CVaR(0.5)}, "needs reweighting=WorstGroup"),
        ({"radius_by_group": "sizes"}, "'size' or a dict"),
        ({"radius_by_group": [1, 2, 3]}, "'size' or a dict"),
        ({"radius_by_group": {"north": 2}}, "north"),
        ({"radius_by_group": {0: -1}}, "radius_by_group"),
    ],
)
def test_bad_settings_are_named(settings, message):
    model = WassersteinRegressor(reweighting=WorstGroup(), radius_by_group="size").set_params(**settings)
    with pytest.raises(ValueError, match=message):
        model.fit(*data("absolute"), groups=GROUPS)


@pytest.mark.parametrize("by_group", ["size", None])
@pytest.mark.parametrize(
    ("settings", "classes", "least"),
    [
        ({"loss": "hinge"}, 2, 0.2),
        ({}, 2, stats.entropy([0.9, 0.1])),
        ({"loss": GLMLoss(lambda t: torch.logaddexp(t, -t), 1.0)}, 2, stats.entropy([0.9, 0.1])),
        ({"multi_class": "multinomial"}, 3, stats.entropy([0.9, 0.05, 0.05])),
    ],
)
def test_a_group_of_one_row_that_is_always_the_worst_is_certified(settings, classes, least, by_group):
    random = np.random.default_rng(3)
    X, y, groups = random.normal(size=(80, 3)), np.arange(80) % classes, np.r_[2, np.arange(79) // 40]
    model = WassersteinClassifier(
        **settings,
        label_cost=1.0,
        feature_cost=[np.inf, np.inf, 1],
        reweighting=WorstGroup(size_adjustment=3),
        radius_by_group=by_group,
        max_iter=300,
    ).fit(X + np.eye(3)[y], y, groups=groups)
    # The adversary flips that row's label with a chance of 0.1.
    assert model.converged_ and model.lower_bound_ == pytest.approx(3 + least, rel=1e-6)
    assert model.lower_bound_ <= 3 + least + 1e-12
