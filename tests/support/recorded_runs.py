"""Short runs of every path through a step, whose iterates are stored in the fixtures.

python -m tests.support.recorded_runs FILE  writes them. Only a change meant to alter them needs it.
"""

import json
import math
import sys
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from drotorch import PAGE, HalpernOptimizer, ReweightedDRO, WassersteinDRO, fit, projections, reweighting

LOSS = nn.CrossEntropyLoss(reduction="none")
INPUTS = torch.tensor(np.random.default_rng(0).uniform(size=(24, 3)))
DATA = TensorDataset(INPUTS, (INPUTS[:, 0] + INPUTS[:, 1] * INPUTS[:, 2] > 0.7).long())


def _model(network):
    model = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 2)) if network else nn.Linear(3, 2)
    count = sum(part.numel() for part in model.double().parameters())
    nn.utils.vector_to_parameters(
        torch.tensor(np.random.default_rng(1).normal(size=count)), model.parameters()
    )
    return model


def _wasserstein(network=True, dataset=DATA, **options):
    return WassersteinDRO(_model(network), LOSS, dataset, 0.2, **options)


def _reweighted(risk, network=True):
    return ReweightedDRO(_model(network), LOSS, DATA, risk, (INPUTS[:, 1] > 0.6).long())


def _iterate(dro):
    weights = nn.utils.parameters_to_vector(dro.model.parameters()).tolist()[-6:]
    return [*weights, *dro.adversary_groups()[0]["params"][0].flatten()[:4].tolist()]


def _fitted(problem, **options):
    result = fit(dro := problem(), passes=30, **options)
    return [*_iterate(dro), dro.passes, result.objective, result.residual, result.steps, result.restarts]


def _looped(problem, batch_size=None, closure=True, page=None, fresh=False, **options):
    dro = problem()
    loader = DataLoader(DATA, batch_size) if fresh else dro.loader(batch_size)
    estimator = None if page is None else PAGE(loader, seed=0, **page)
    optimizer = HalpernOptimizer(dro.param_groups(), estimator=estimator, **options)

    def evaluate(batch):
        loss = dro(batch)
        loss.backward()
        return loss

    for batch in (list(loader) * 16)[:16]:
        optimizer.zero_grad()
        if not closure:
            evaluate(batch)
        optimizer.step(evaluate if estimator else partial(evaluate, batch) if closure else None)
    return [*_iterate(dro), optimizer.residual, optimizer.restarts]


def _under_adam(problem, batch_size, fresh=False):
    dro = problem()
    optimizer = torch.optim.Adam(dro.model.parameters(), 0.01)
    for batch in list(DataLoader(DATA, batch_size) if fresh else dro.loader(batch_size)) * 3:
        optimizer.zero_grad()
        dro(batch).backward()
        optimizer.step()
    return [*_iterate(dro), dro.eval()(batch).item()]


def _game(closure=True, **options):
    payoff = torch.tensor(np.random.default_rng(0).normal(size=(4, 5)))
    x, y = (torch.full((size,), 1 / size, dtype=torch.float64, requires_grad=True) for size in (4, 5))
    groups = [{"params": [x]}, {"params": [y], "maximize": True}]
    optimizer = HalpernOptimizer(groups, projection=projections.Simplex(), **options)
    for _ in range(12):
        optimizer.zero_grad()
        (x @ payoff @ y).backward()
        optimizer.step((lambda: (x @ payoff @ y).backward()) if closure else None)
    return [*x.tolist(), *y.tolist(), *optimizer.step_sizes]


def _finite_sum(minimax, **options):
    x, y = (torch.zeros(3, dtype=torch.float64, requires_grad=True) for _ in range(2))
    groups = [{"params": [x]}, {"params": [y], "maximize": True}][: 1 + minimax]
    optimizer = HalpernOptimizer(groups, estimator=PAGE(DataLoader(INPUTS, 4), seed=0), **options)

    def closure(rows):
        (loss := ((rows @ x - 1) ** 2 + minimax * (rows @ x * (rows @ y) - y @ y)).mean()).backward()
        return loss

    for _ in range(20):
        optimizer.step(closure)
    return [*x.tolist(), *y.tolist(), optimizer.residual]


BOX, INFINITY = projections.Box(0, 1), {"order": math.inf, "norm": math.inf}
linear, fresh = partial(_wasserstein, False), partial(_wasserstein, dataset=None)
groups, tail = partial(_reweighted, reweighting.WorstGroup()), partial(_reweighted, reweighting.CVaR(0.4))
RUNS = {
    "fit, network": partial(_fitted, _wasserstein, batch_size=6),
    "fit, network, lone batch": partial(_fitted, _wasserstein),
    "fit, network, lr": partial(_fitted, _wasserstein, batch_size=6, lr=0.01, weight_decay=0.1),
    "fit, network, box": partial(_fitted, partial(_wasserstein, support=BOX, **INFINITY), batch_size=6),
    "fit, network, order 1": partial(_fitted, partial(_wasserstein, order=1), batch_size=6),
    "fit, network, constrained": partial(
        _fitted, partial(_wasserstein, constraint=projections.Ball(3)), batch_size=6
    ),
    "fit, network, sampled PAGE": partial(_fitted, _wasserstein, batch_size=6, estimator="page"),
    "fit, network, exact": partial(_fitted, _wasserstein, batch_size=24, estimator="page"),
    "fit, network, no ascent step": partial(_fitted, partial(_wasserstein, ascent_steps=0), batch_size=6),
    "fit, linear": partial(_fitted, linear),
    "fit, linear, box": partial(_fitted, partial(linear, support=BOX, constraint=projections.Ball(3))),
    "fit, linear, PAGE": partial(_fitted, linear, batch_size=6),
    "fit, linear, minibatches": partial(_fitted, linear, batch_size=6, estimator="minibatch"),
    "fit, groups": partial(_fitted, groups, batch_size=6),
    "fit, groups, linear": partial(_fitted, partial(groups, False)),
    "fit, CVaR": partial(_fitted, tail, batch_size=6),
    "fit, CVaR, linear, PAGE": partial(_fitted, partial(tail, False), batch_size=6),
    "loop, network": partial(_looped, _wasserstein, 6, closure=False),
    "loop, network, first anchor": partial(_looped, _wasserstein, 6, restart=False),
    "loop, network, extragradient": partial(_looped, _wasserstein, 6, method="extragradient"),
    "loop, network, stated PAGE": partial(_looped, _wasserstein, 6, page={"probability": 0.3}),
    "loop, network, Adam on full batches": partial(_looped, _wasserstein, preconditioner="adam"),
    "loop, no dataset": partial(_looped, fresh, 6, closure=False, fresh=True),
    "loop, no dataset, box": partial(_looped, partial(fresh, support=BOX, **INFINITY), 6, fresh=True),
    "loop, no dataset, linear": partial(_looped, partial(fresh, False), 6, closure=False, fresh=True),
    "loop, linear, optimistic": partial(_looped, linear, method="optimistic"),
    "loop, linear, PAGE, extragradient": partial(_looped, linear, 6, page={}, method="extragradient"),
    "loop, linear, lr": partial(_looped, linear, closure=False, lr=0.1),
    "loop, linear, lr, minibatches": partial(_looped, linear, 6, closure=False, lr=0.1),
    "loop, CVaR": partial(_looped, tail, 6, closure=False),
    "Adam, stored": partial(_under_adam, _wasserstein, 6),
    "Adam, stored, no ascent step": partial(_under_adam, partial(_wasserstein, ascent_steps=0), 6),
    "Adam, stored, full batches": partial(_under_adam, _wasserstein, None),
    "Adam, no dataset": partial(_under_adam, fresh, 6, fresh=True),
    "Adam, groups": partial(_under_adam, groups, 6),
    "Adam, CVaR": partial(_under_adam, tail, 6),
    "Adam, CVaR, full batches": partial(_under_adam, tail, None),
    "game": _game,
    "game, lr": partial(_game, lr=0.2),
    "game, lr, no closure": partial(_game, closure=False, lr=0.2),
    "game, Adam": partial(_game, preconditioner="adam"),
    "finite sum": partial(_finite_sum, False),
    "finite sum, min-max": partial(_finite_sum, True),
    "finite sum, min-max, lr": partial(_finite_sum, True, lr=0.1, restart=False),
}


def iterates_of(name):
    torch.manual_seed(0)
    return list(map(float, RUNS[name]()))


if __name__ == "__main__":
    torch.set_num_threads(1)
    lines = [f"{json.dumps(name)}: {json.dumps(iterates_of(name))}" for name in RUNS]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
