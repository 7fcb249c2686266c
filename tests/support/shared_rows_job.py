"""One of two ranks that fit models on uneven shards: python -m tests.support.shared_rows_job FOLDER RANK"""

import json
import os
import sys
from datetime import timedelta
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from scipy import sparse

from drotorch import ReweightedDRO, fit, reweighting
from drotorch.linear import WassersteinClassifier, WassersteinPortfolio, WassersteinRegressor, design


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


def main(folder, rank):
    torch.set_num_threads(1)
    store = (Path(folder) / "store").as_uri()
    dist.init_process_group("gloo", init_method=store, rank=rank, world_size=2, timeout=timedelta(seconds=60))
    results, model = (
        fits(slice(0, 70) if rank == 0 else slice(70, None)),
        WassersteinRegressor(distributed=True),
    )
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
