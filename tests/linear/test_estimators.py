"""The linear models as scikit-learn estimators, and their worst-case distributions."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from scipy.optimize import linprog
from scipy.spatial.distance import cdist
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from drotorch import projections
from drotorch.linear import (
    GLMLoss,
    WassersteinClassifier,
    WassersteinPortfolio,
    WassersteinRegressor,
    radius_path,
)
from drotorch.linear.classifier import worst_case_accuracy
from tests.support.linear_references import INF, LOSSES, data, estimator
from tests.support.references import solve


@parametrize_with_checks(
    [
        WassersteinClassifier(),
        WassersteinClassifier(multi_class="multinomial"),
        WassersteinRegressor(),
        WassersteinPortfolio(),
    ]
)
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


def per_sample_losses(model, X, y):
    outputs = X @ np.ravel(model.coef_) + model.intercept_
    errors = y - outputs
    return {
        "logistic": np.logaddexp(0, -y * outputs),
        "hinge": np.maximum(0, 1 - y * outputs),
        "absolute": np.abs(errors),
        "huber": np.where(np.abs(errors) < 0.6, errors**2 / 2, 0.6 * (np.abs(errors) - 0.3)),
        "quantile": np.maximum(0.8 * errors, -0.2 * errors),
        "squared": errors**2,
    }[model.loss]


@pytest.mark.parametrize(("loss", "label_cost"), LOSSES)
@pytest.mark.parametrize(("norm", "container"), [(1, np.asarray), (2, sparse.csr_array), (INF, np.asarray)])
def test_the_worst_case_has_mass_one_lies_in_the_ball_and_attains_its_loss(loss, label_cost, norm, container):
    X, y = data(loss, rows=25, columns=3)
    weights, cost = np.arange(25.0), np.array([1, 2, INF])
    model = estimator(loss, 3 * label_cost, radius=0.15, norm=norm, feature_cost=cost).fit(X, y, weights)
    worst = model.worst_case(container(X), y, sample_weight=weights)
    assert sparse.issparse(worst.points) == (container is sparse.csr_array)
    points = sparse.csr_array(worst.points).toarray()
    assert np.bincount(worst.sources, worst.weights) == pytest.approx(weights / weights.sum())
    assert worst.weights.min() > 0 and np.array_equal(points[:, 2], X[worst.sources, 2])

    lengths = np.linalg.norm((points - X[worst.sources])[:, :2] * cost[:2], norm, axis=1)
    lengths += np.where(worst.targets == y[worst.sources], 0, 3 * label_cost)
    order = 2 if loss == "squared" else 1
    assert (worst.weights @ lengths**order) ** (1 / order) == pytest.approx(worst.distance)
    assert worst.distance <= 0.15 * (1 + 1e-9)
    assert worst.weights @ per_sample_losses(model, points, worst.targets) == pytest.approx(worst.loss)
    assert worst.loss + worst.gap == pytest.approx(model.objective_) and worst.gap <= 1e-6 * model.objective_


def test_no_distribution_on_a_grid_is_worse_than_the_objective():
    X, y = data("hinge", rows=8, columns=1)
    model = WassersteinClassifier("hinge", radius=0.3, label_cost=0.9).fit(X, y)
    points = np.tile(np.r_[X[:, 0], np.linspace(-60, 60, 41)], 2)[:, None]
    labels = np.repeat([1.0, -1.0], len(points) // 2)
    costs = cdist(X, points) + 0.9 * (y[:, None] != labels)
    gains = np.tile(per_sample_losses(model, points, labels), 8)
    plan = linprog(
        -gains, costs.reshape(1, -1), [0.3], np.kron(np.eye(8), np.ones(len(points))), np.full(8, 1 / 8)
    )
    assert -plan.fun == pytest.approx(model.objective_, rel=1e-3) and -plan.fun <= model.objective_ + 1e-9


@pytest.mark.parametrize(("classes", "norm", "label_cost"), [(2, 2, np.inf), (2, 1, 0.4), (3, np.inf, 0.7)])
def test_the_worst_case_accuracy_matches_a_linear_programme(classes, norm, label_cost):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 3))
    y = (X[:, :classes] + 0.5 * rng.normal(size=(30, classes))).argmax(1)
    model = WassersteinClassifier(radius=0.02, norm=norm, label_cost=label_cost).fit(X, y)
    slopes, intercepts = model.coef_, model.intercept_
    if classes == 2:
        slopes, intercepts = np.vstack([-slopes, slopes]), np.append(-intercepts, intercepts)
    # Column k holds mass × move, for the mass that ends on the side of the k-th next class.
    moves, masses, flipped = (
        [cp.Variable(X.shape) for _ in range(classes - 1)],
        cp.Variable((30, classes - 1)),
        cp.Variable(30),
    )
    spoiled, scores = cp.sum(masses, 1) + flipped, X @ slopes.T + intercepts
    cost = sum(cp.sum(cp.norm(move, norm, 1)) for move in moves) + min(label_cost, 1e4) * cp.sum(flipped)
    conditions = [masses >= 0, flipped >= 0, spoiled <= 1, cost <= 30 * 0.1]
    for k, move in enumerate(moves):
        rival, rows = (y + k + 1) % classes, np.arange(30)
        lead = cp.multiply(masses[:, k], scores[rows, y] - scores[rows, rival])
        conditions.append(lead + cp.sum(cp.multiply(move, slopes[y] - slopes[rival]), 1) <= 0)
    expected = 1 - solve(cp.Maximize(cp.sum(spoiled)), conditions) / 30
    assert worst_case_accuracy(model, X, y, [0, 0.1]) == pytest.approx(
        [model.score(X, y), expected], abs=1e-5
    )


def test_radius_zero_is_ordinary_logistic_regression():
    X, y = data("logistic", noise=3.0)
    ours = WassersteinClassifier(radius=0, tol=1e-10).fit(X, y)
    assert ours.coef_ == pytest.approx(LogisticRegression(C=INF, tol=1e-10).fit(X, y).coef_, abs=1e-4)


def test_one_vs_rest_with_text_labels_and_predictions_that_agree_with_probabilities():
    iris = load_iris(as_frame=True)
    labels = iris.target_names[iris.target]
    model = WassersteinClassifier(radius=0.05, feature_cost={"sepal width (cm)": 3}).fit(iris.data, labels)
    probabilities = model.predict_proba(iris.data)
    assert np.array_equal(model.classes_[probabilities.argmax(1)], model.predict(iris.data))
    assert probabilities.sum(1) == pytest.approx(1)
    alone = WassersteinClassifier(radius=0.05, feature_cost=[1, 3, 1, 1]).fit(
        iris.data, labels == "virginica"
    )
    assert model.coef_[2] == pytest.approx(alone.coef_[0])
    with pytest.raises(ValueError, match="one-vs-rest"):
        model.worst_case(iris.data, labels)
    assert not hasattr(WassersteinClassifier("hinge"), "predict_proba")


@pytest.mark.parametrize(
    "convert",
    [
        torch.tensor,
        lambda X: torch.tensor(X, requires_grad=True).float(),
        lambda X: torch.tensor(X).to_sparse(),
        sparse.coo_matrix,
        np.asfortranarray,
        lambda X: X[::-1].copy()[::-1],
        pd.DataFrame,
    ],
)
def test_every_container_gives_the_same_model(convert):
    X, y = data("logistic")
    X = X.astype(np.float32).astype(np.float64)
    expected = WassersteinClassifier(tol=1e-7).fit(X, y)
    model = WassersteinClassifier(tol=1e-7).fit(convert(X), torch.tensor(y))
    assert model.objective_ == pytest.approx(expected.objective_, rel=1e-7)
    assert np.array_equal(model.predict(convert(X)), expected.predict(X))


def test_grid_search_in_a_pipeline():
    X, y = data("logistic", rows=90)
    pipeline = make_pipeline(StandardScaler(), WassersteinClassifier(constraint=projections.Box(-5, 5)))
    search = GridSearchCV(pipeline, {"wassersteinclassifier__radius": [0.01, 5.0]}, cv=3).fit(X, y)
    assert search.best_params_ == {"wassersteinclassifier__radius": 0.01}


def test_a_warm_start_saves_steps_and_survives_other_data():
    X, y = data("hinge", rows=200)
    model = WassersteinClassifier("hinge", radius=0.05, warm_start=True).fit(X, y)
    cold = model.n_iter_
    assert model.fit(X, y).n_iter_ < cold / 3
    for rows, columns in [(150, 5), (150, 3)]:
        part = X[:rows, :columns], y[:rows]
        fresh = WassersteinClassifier("hinge", radius=0.05).fit(*part)
        assert model.fit(*part).objective_ == pytest.approx(fresh.objective_, rel=2e-4)


def test_the_path_matches_separate_cross_validation():
    X, y = data("squared", rows=40, columns=15, noise=3.0)
    radii, scoring = [0.3, 0.0, 5.0], "neg_mean_squared_error"
    path = radius_path(WassersteinRegressor("squared", tol=1e-9), X, y, radii=radii, cv=4)
    expected = [
        cross_val_score(WassersteinRegressor("squared", radius, tol=1e-9), X, y, cv=4, scoring=scoring)
        for radius in radii
    ]
    assert path.scores == pytest.approx(np.array(expected), rel=1e-3)
    assert path.best_radius == path.best_estimator.radius == 0.3 and path.converged.all()


def test_an_unconverged_fit_says_so():
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        model = WassersteinClassifier(max_iter=2).fit(*data("logistic"))
    assert not model.converged_ and model.lower_bound_ < model.objective_


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"radius": -1}, "radius"),
        ({"norm": 3}, "norm"),
        ({"label_cost": 0}, "label_cost"),
        ({"loss": "absolute"}, "loss"),
        ({"ridge": np.nan}, "ridge"),
        ({"feature_cost": [1, 2]}, "feature_cost"),
        ({"feature_cost": {"age": 2}}, "'age'"),
        ({"constraint": projections.Intersection(projections.Box(1, 2), projections.Ball(0.5))}, "empty"),
        ({"loss": GLMLoss(torch.sin, 1)}, "convex"),
        ({"loss": GLMLoss(torch.square, 1)}, "above lipschitz"),
    ],
)
def test_bad_settings_are_refused_by_name_and_the_earlier_fit_is_kept(settings, message):
    X, y = data("logistic")
    model = WassersteinClassifier().fit(X, y)
    before = model.predict(X)
    with pytest.raises(ValueError, match=message):
        model.set_params(**settings).fit(X[:, :3], y > 0)
    assert np.array_equal(model.predict(X), before)


@pytest.mark.parametrize("offset", [1e4, -1e4, -0.5])
def test_a_constant_in_psi_changes_no_coefficient(offset):
    random = np.random.default_rng(0)
    X = random.normal(size=(80, 3))
    y = X[:, 0] + random.normal(size=80) > 0

    def fitted(constant):
        loss = GLMLoss(lambda t: torch.logaddexp(t, -t) + constant, 1.0)
        return WassersteinClassifier(radius=0.02, loss=loss).fit(X, y)

    plain, shifted = fitted(0.0), fitted(offset)
    assert shifted.objective_ - offset == pytest.approx(plain.objective_, rel=2e-4)
    assert shifted.coef_ == pytest.approx(plain.coef_, abs=0.01) and not shifted.is_constant_
