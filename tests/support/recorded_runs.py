"""Short runs of every step rule, whose iterates are stored in the fixtures.

python -m tests.support.recorded_runs FILE  writes them. Only a change meant to alter them needs it.
"""

import json
import math
import sys
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from torch import nn
from torch.utils.data import TensorDataset

from drotorch import PAGE, HalpernOptimizer, WassersteinDRO, fit, projections
from drotorch.linear import WassersteinClassifier, WassersteinRegressor
from drotorch.linear.solver import polish


def _problem(support, **options):
    random = np.random.default_rng(0)
    inputs = torch.tensor(random.uniform(size=(24, 3)))
    model = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 2)).double()
    nn.utils.vector_to_parameters(torch.tensor(random.normal(size=26)), model.parameters())
    dataset = TensorDataset(inputs, (inputs[:, 0] > 0.5).long())
    box = projections.Box(0, 1) if support else None
    options = {"ascent_steps": 0, **options}
    return WassersteinDRO(model, nn.CrossEntropyLoss(reduction="none"), dataset, 0.2, support=box, **options)


def _iterate(dro):
    weights = nn.utils.parameters_to_vector(dro.model.parameters())
    return [*weights.tolist(), *dro.worst_case().points[:4].flatten().tolist(), dro.passes]


def _fitted(support, problem=(), **options):
    dro = _problem(support, **dict(problem))
    result = fit(dro, passes=30, **options)
    return [*_iterate(dro), result.objective, result.residual, result.steps, result.restarts]


def _looped(support, batch_size=None, closure=True, page=False, **options):
    dro = _problem(support)
    loader = dro.loader(batch_size)
    optimizer = HalpernOptimizer(
        dro.param_groups(), estimator=PAGE(loader, seed=0) if page else None, **options
    )

    def evaluate(batch):
        loss = dro(batch)
        loss.backward()
        return loss

    for batch in list(loader) * 10:
        optimizer.zero_grad()
        if not closure:
            evaluate(batch)
        optimizer.step(evaluate if page else partial(evaluate, batch) if closure else None)
    return [*_iterate(dro), optimizer.residual, optimizer.restarts]


def _game():
    payoff = torch.tensor(np.random.default_rng(0).normal(size=(4, 5)))
    x, y = (torch.full((size,), 1 / size, dtype=torch.float64, requires_grad=True) for size in (4, 5))
    groups = [{"params": [x]}, {"params": [y], "maximize": True}]
    optimizer = HalpernOptimizer(groups, projection=projections.Simplex())
    for _ in range(30):
        optimizer.step(lambda: (x @ payoff @ y).backward())
    return [*x.tolist(), *y.tolist(), *optimizer.step_sizes]


def _linear(estimator):
    random = np.random.default_rng(0)
    X = random.normal(size=(60, 4))
    estimator.fit(X, np.sign(X[:, 0] + random.normal(size=60)))
    return [*estimator.coef_.flatten(), estimator.objective_, estimator.lower_bound_, estimator.n_iter_]


def _halpern_alone(estimator):
    with mock.patch.object(polish, "WIDEST", 0):
        return _linear(estimator)


RULES = {
    "exact search": partial(_fitted, batch_size=24, estimator="page"),
    "exact search, constrained": partial(
        _fitted, problem={"constraint": projections.Ball(3)}, batch_size=24, estimator="page"
    ),
    "secant steps": partial(_looped, method="optimistic"),
    "secant steps with PAGE": partial(_looped, batch_size=6, page=True, method="extragradient"),
    "given steps": partial(_looped, closure=False, lr=0.1),
    "given steps on minibatches": partial(_looped, batch_size=6, closure=False, lr=0.1),
    "preconditioned minibatches": partial(_fitted, batch_size=6, estimator="minibatch"),
    "preconditioned minibatches, order infinity": partial(
        _fitted, problem={"order": math.inf, "norm": math.inf}, batch_size=6, estimator="minibatch"
    ),
    "preconditioned full batches": partial(_looped, preconditioner="adam"),
    "PAGE descent": partial(_fitted, batch_size=6, estimator="page"),
}
RUNS = {
    **{name: partial(run, False) for name, run in RULES.items()},
    **{f"{name}, in a box": partial(run, True) for name, run in RULES.items()},
    "bilinear game": _game,
    "linear classifier": lambda: _halpern_alone(WassersteinClassifier(label_cost=1.0)),
    "linear regressor": lambda: _linear(WassersteinRegressor(norm=1, constraint=projections.Box(-0.3, 0.3))),
}

if __name__ == "__main__":
    torch.set_num_threads(1)
    lines = [f"{json.dumps(name)}: {json.dumps(list(map(float, run())))}" for name, run in RUNS.items()]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
