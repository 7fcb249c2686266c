"""A change to the solver's structure must not change its iterates."""

import numpy as np
import pytest

from drotorch import projections
from drotorch.linear import WassersteinClassifier, WassersteinRegressor
from drotorch.linear.solvers.interior_point import program


def iterate_of(estimator):
    random = np.random.default_rng(0)
    X = random.normal(size=(60, 4))
    estimator.fit(X, np.sign(X[:, 0] + random.normal(size=60)))
    return [*estimator.coef_.flatten(), estimator.objective_, estimator.lower_bound_, estimator.n_iter_]


def test_the_halpern_iteration_alone_gives_its_recorded_iterate(monkeypatch):
    monkeypatch.setattr(program, "WIDEST", 0)
    recorded = [0.379157907, -0.105873506, -0.0215705057, 0.0320702401, 0.678709548, 0.678645361, 52.0]
    assert iterate_of(WassersteinClassifier(label_cost=1.0)) == pytest.approx(recorded, rel=1e-6, abs=1e-8)


def test_the_interior_point_method_gives_its_recorded_iterate():
    recorded = [0.29999988, -0.299988855, 0.158755384, -0.154010221, 0.83609149, 0.83608384, 8.0]
    found = iterate_of(WassersteinRegressor(norm=1, constraint=projections.Box(-0.3, 0.3)))
    assert found == pytest.approx(recorded, rel=1e-6, abs=1e-8)
