"""The multinomial model and class weights."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from drotorch.linear import WassersteinClassifier
from drotorch.linear.design import design
from scripts.checks.linear_problems import Twins
from scripts.checks.linear_reference import Reference
from tests.support.linear_references import INF, assert_certified

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(60, 4))
Y = (X @ RANDOM.normal(size=(4, 4)) + RANDOM.gumbel(size=(60, 4))).argmax(1)


def multinomial(**settings):
    return WassersteinClassifier(multi_class="multinomial", **settings)


@pytest.mark.parametrize("norm", [1, 2, INF])
@pytest.mark.parametrize(("label_cost", "ridge"), [(INF, 0.0), (0.5, 0.0), (2.0, 0.05)])
def test_the_optimum_and_its_worst_case_distribution(norm, label_cost, ridge):
    costs, labels = np.array([1, 0.5, 2, 1 if norm == 2 else INF]), np.array(list("dcba"))[Y]
    model = multinomial(
        radius=0.05, norm=norm, label_cost=label_cost, ridge=ridge, feature_cost=costs, tol=1e-6
    )
    twins = Twins("multinomial", X, Y, np.ones(60), np.ones(4), np.zeros(4), radius=0.05, norm=norm)
    twins.label_cost, twins.ridges, twins.mobility = label_cost, ridge, 1 / costs
    assert_certified(model.fit(X, labels), Reference(twins).attained_by_solver())
    worst = model.worst_case(X, labels)
    outputs = model.decision_function(worst.points)
    own = outputs[np.arange(len(outputs)), np.searchsorted(model.classes_, worst.targets)]
    attained = worst.weights @ (np.logaddexp.reduce(outputs, 1) - own)
    assert attained == pytest.approx(model.worst_case_loss(X, labels), rel=2e-6)
    moves = np.linalg.norm((worst.points - X[worst.sources]) * np.nan_to_num(costs, posinf=1e30), norm, 1)
    assert (
        worst.weights @ (moves + np.where(worst.targets != labels[worst.sources], label_cost, 0))
        <= 0.05 + 1e-9
    )


def test_wide_sparse_data_gives_the_same_optimum(monkeypatch):
    narrow = multinomial(label_cost=1.0).fit(X, Y)
    monkeypatch.setattr(design, "WIDEST_GRAM", 2)
    assert_certified(multinomial(label_cost=1.0).fit(sparse.csr_array(X), Y), narrow.objective_, slack=1e-4)


@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 3.0, 2: 0.5}])
def test_without_a_radius_it_is_scikit_learns_model(class_weight):
    ours = multinomial(radius=0, class_weight=class_weight, tol=1e-9).fit(X, Y)
    theirs = LogisticRegression(C=1e10, class_weight=class_weight, tol=1e-10, max_iter=1000).fit(X, Y)
    assert ours.predict_proba(X) == pytest.approx(theirs.predict_proba(X), abs=1e-3)
    assert class_weight or ours.objective_ == pytest.approx(log_loss(Y, theirs.predict_proba(X)))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"loss": "hinge"}, "logistic"),
        ({"constraint": lambda w, tol: w}, "constraint"),
        ({"class_weight": {7: 1}}, "7"),
    ],
)
def test_settings_that_do_not_apply_are_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        multinomial(**settings).fit(X, Y)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_class_that_a_category_lacks_leaves_a_model_and_a_valid_bound():
    random = np.random.default_rng(5)
    sizes, kind = random.lognormal(0, 1.5, (150, 2)), random.integers(0, 5, 150)
    y = np.digitize(np.log(sizes).sum(1) + kind - 2 + 0.5 * random.normal(size=150), [0, 2, 4])
    X = np.column_stack([(sizes - sizes.mean(0)) / sizes.std(0), np.eye(5)[kind]])
    model = WassersteinClassifier(radius=0, multi_class="multinomial", max_iter=600).fit(X, y)
    least = log_loss(y, LogisticRegression(C=1e8, max_iter=2000).fit(X, y).predict_proba(X))
    assert model.lower_bound_ <= least and model.objective_ == pytest.approx(least, abs=0.005)
