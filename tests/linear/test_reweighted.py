"""Linear models with a risk in place of the mean. The long check covers their bounds."""

import numpy as np
import pytest
import sklearn
from sklearn.model_selection import GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from drotorch import reweighting
from drotorch.linear import WassersteinClassifier, radius_path
from scripts.checks.linear_problems import Twins
from scripts.checks.linear_reference import Reference
from tests.support.linear_references import LOSSES, assert_certified, data, estimator

SETS = [
    ("CVaR", 0.7),
    ("ChiSquare", 0.2),
    ("KL", 0.1),
    ("TotalVariation", 0.05),
    ("Spectral", [1, 2, 3]),
    ("WorstGroup", None),
]
GROUPS = np.arange(60) % 7 // 3


@pytest.mark.parametrize(
    ("place", "loss", "label_cost"), [(place, *pair) for place, pair in enumerate(LOSSES)]
)
@pytest.mark.parametrize("turn", range(3))
def test_the_optimum_and_its_worst_case_distribution(place, loss, label_cost, turn):
    (kind, setting), radius = SETS[(place + 2 * turn) % len(SETS)], 0.03 * (turn > 0)
    X, y = data(loss, turn, noise=2.0)
    risk = getattr(reweighting, kind)(*([] if setting is None else [setting]))
    model = estimator(loss, label_cost, radius=radius, reweighting=risk)
    model.set_params(**({"delta": 0.5} if loss == "huber" else {})).fit(X, y, groups=GROUPS)
    twins = Twins(loss, X, y, np.ones(60), np.ones(5), np.zeros(5), radius=radius, label_cost=label_cost)
    twins.risk, twins.groups = (kind, setting), GROUPS
    assert_certified(model, Reference(twins).attained_by_solver())
    worst = model.worst_case(X, y, groups=GROUPS)
    plain = model.set_params(reweighting=None).worst_case_loss(
        worst.points, worst.targets, radius=0, sample_weight=worst.weights
    )
    assert plain == pytest.approx(model.objective_, rel=1e-5) and worst.distance <= radius + 1e-9


@pytest.mark.parametrize("risk", [None, reweighting.WorstGroup()])
def test_groups_are_routed_to_the_fit(risk):
    X, y = data("logistic")
    model = WassersteinClassifier(reweighting=risk)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler(), model)
        found = cross_validate(
            pipeline, X, y, cv=GroupKFold(3), params={"groups": GROUPS}, error_score="raise"
        )
    assert len(found["test_score"]) == 3
    assert radius_path(model, X, y, radii=[0.01, 0.1], cv=GroupKFold(3), groups=GROUPS).converged.all()


def test_a_subclass_without_groups_is_not_sent_any():
    class Older(WassersteinClassifier):
        def fit(self, X, y, sample_weight=None):
            return super().fit(X, y, sample_weight)

    with sklearn.config_context(enable_metadata_routing=True):
        found = cross_validate(
            Older(), *data("logistic"), cv=GroupKFold(3), params={"groups": GROUPS}, error_score="raise"
        )
    assert np.isfinite(found["test_score"]).all()
