"""One of two ranks that fit models on uneven shards: python -m tests.support.shared_rows_job FOLDER RANK"""

import json
import os
import sys
from datetime import timedelta
from functools import partial
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from scipy import sparse
from sklearn.model_selection import KFold, LeaveOneGroupOut, PredefinedSplit

from drotorch import ReweightedDRO, ReweightedLoss, WassersteinDRO, fit, projections, reweighting
from drotorch.linear import (
    WassersteinClassifier,
    WassersteinPortfolio,
    WassersteinRegressor,
    WassersteinSearchCV,
    radius_path,
)
from drotorch.linear.design import design


def fits(rows=slice(None)):
    """Each model's objective and bound. The rows are sorted by class, so the first ones lack two."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(900, 4))
    classes = (X[:, :3] + rng.gumbel(size=(900, 3))).argmax(1)
    X, classes = X[classes.argsort()], np.sort(classes)
    values, stamped, groups = (
        X @ [1, 2, 0, 1] + rng.normal(size=900),
        X + np.array([0, 0, 0, 1e9]),
        np.arange(900) // 400,
    )
    weights = rng.random(900)
    cases = {
        "logistic": (WassersteinClassifier(label_cost=1.0, class_weight="balanced"), stamped, classes),
        "hinge": (WassersteinClassifier("hinge", 0.02, 1, 1.0), X, classes > 0),
        "multinomial": (WassersteinClassifier(label_cost=2.0, multi_class="multinomial"), X, classes),
        "groups": (WassersteinRegressor("squared", reweighting=reweighting.WorstGroup()), X, values),
        "tail": (WassersteinClassifier(label_cost=5.0, reweighting=reweighting.CVaR(0.9)), X, classes > 0),
        "quantile": (WassersteinRegressor("quantile", 0, quantile=0.8), stamped, values + 1e9),
        "portfolio": (WassersteinPortfolio(), X / 50, values),
        "floor": (WassersteinPortfolio(radius=0.3, norm=1, lowest_return=-0.2), X / 50, values),
        "wide": (WassersteinRegressor("huber"), sparse.csr_array(X), values),
    }
    results, widest = {}, design.WIDEST_GRAM
    for name, (model, features, y) in cases.items():
        design.WIDEST_GRAM = 2 if name == "wide" else widest
        extra = {"groups": groups[rows]} if name == "groups" else {}
        model.set_params(distributed=True, tol=1e-3).fit(features[rows], y[rows], weights[rows], **extra)
        results[name] = [model.objective_, model.lower_bound_, model.converged_]
    design.WIDEST_GRAM = widest
    data = torch.utils.data.TensorDataset(torch.tensor(X[::9][:99]), torch.tensor(values[::9][:99, None]))
    for name, options in {"exact": {}, "sampled": {"batch_size": 8, "estimator": "minibatch"}}.items():
        torch.manual_seed(0)
        dro = ReweightedDRO(
            torch.nn.Linear(4, 1).double(), torch.nn.MSELoss(reduction="none"), data, reweighting.ChiSquare(1)
        )
        results[name] = [fit(dro, passes=25, **options).objective]
    return results


def searches(rows=slice(None)):
    """Each search's scores. The first rows are one whole site and one class, and folds go by row number."""
    rng = np.random.default_rng(0)
    X, sites, weights = rng.normal(size=(200, 2)), np.arange(200) // 70, rng.random(200)
    y = (X[:, 0] + rng.normal(size=200) > 0) & (sites > 0)
    folds = PredefinedSplit((np.arange(200) % 2)[rows])
    later = {"X_val": X[rows] + 0.5, "y_val": y[rows]}
    cases = {
        "loss": ({"cv": folds}, {}),
        "ranking": ({"cv": folds, "scoring": "roc_auc"}, {}),
        "sites": ({"cv": LeaveOneGroupOut()}, {"groups": sites[rows]}),
        "by group": ({"cv": 2, "radii": None, "scoring": "worst_group_loss"}, {"groups": sites[rows]}),
        "validation": ({}, later),
    }
    results = {}
    for name, (settings, extra) in cases.items():
        model = WassersteinClassifier(distributed=True, tol=1e-6 if name != "by group" else 1e-4)
        search = WassersteinSearchCV(model, **{"radii": [0.01, 0.05], **settings})
        search.fit(X[rows], y[rows], weights[rows], **extra)
        results[name] = [*search.cv_results_["mean_test_score"], search.best_params_["radius"]]
    return results


def refusals(rank):
    """By the word that it should hold, the error of each call whose arguments depend on the rank."""
    X, y = np.random.default_rng(0).normal(size=(20, 2)), np.arange(20) % 2
    data = torch.utils.data.TensorDataset(torch.tensor(X).float(), torch.ones(20, 1))
    model = partial(WassersteinClassifier, distributed=True)
    problem = torch.nn.Linear(2, 1), torch.nn.MSELoss(reduction="none"), data
    risk, same = reweighting.CVaR(0.5 + rank / 4), reweighting.CVaR(0.5)
    calls = {
        "feature_cost": lambda: model(feature_cost=np.array([1, 1 + rank])).fit(X, y),
        "class_weight": lambda: model(class_weight={0: 1 + rank}).fit(X, y),
        "reweighting": lambda: model(reweighting=risk).fit(X, y),
        "constraint": lambda: model(constraint=projections.Box(-1, 1 + rank)).fit(X, y),
        "radii": lambda: radius_path(model(), X, y, radii=[0.1 + rank]),
        "folds": lambda: WassersteinSearchCV(model(), cv=KFold(2 + rank)).fit(X, y),
        "scoring": lambda: WassersteinSearchCV(model(), scoring=[None, ["f1"]][rank]).fit(X, y),
        "risk": lambda: ReweightedDRO(*problem, risk),
        "radius": lambda: WassersteinDRO(*problem, 0.1 - rank),
        "support": lambda: WassersteinDRO(*problem, 0.1, support=projections.Box(-9, 9 + rank)),
        "passes": lambda: fit(ReweightedDRO(*problem, same), passes=2 + rank),
        "memory": lambda: ReweightedLoss(same, memory=64 + rank)(torch.ones(4)),
    }
    errors = dict.fromkeys(calls, "")
    for word, call in calls.items():
        try:
            call()
        except ValueError as error:
            errors[word] = str(error)
    return errors


def main(folder, rank):
    torch.set_num_threads(1)
    store = (Path(folder) / "store").as_uri()
    dist.init_process_group("gloo", init_method=store, rank=rank, world_size=2, timeout=timedelta(seconds=60))
    results, model = (
        fits(slice(0, 70) if rank == 0 else slice(70, None)),
        WassersteinRegressor(distributed=True),
    )
    results["searches"] = searches(slice(0, 70) if rank == 0 else slice(70, None))
    results["refusals"] = refusals(rank)
    try:
        model.fit(np.full((3, 2), np.nan if rank else 1.0), np.ones(3))
    except ValueError as error:
        results["error"] = str(error)
    (Path(folder) / f"{rank}.json").write_text(json.dumps(results))
    if rank:
        os._exit(0)
    model.fit(np.ones((3, 2)), np.ones(3))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
