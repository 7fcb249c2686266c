"""Training on a simulated second device. A backend cannot be unregistered, so this has a process to itself.

python -m tests.support.device_job FOLDER with|without  (float64)
"""

import contextlib
import itertools
import json
import math
import sys
from pathlib import Path
from unittest import mock

import torch
from torch import nn
from torch.utils.data import TensorDataset

from drotorch import HalpernOptimizer, WassersteinDRO, certify, fit, projections, robustness_curve
from drotorch.bound_propagation.graph import memory, tracer
from tests.support import second_device

LOSS = nn.MSELoss(reduction="none")


def problem(model_on, data_on, keeps=True, **options):
    torch.manual_seed(0)
    model, x = nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 1)), torch.rand(32, 4)
    model = model if model_on == "cpu" else second_device.moved(model)
    data = TensorDataset(x.to(data_on), x.sum(1, keepdim=True).to(data_on))
    options = {"support": projections.Box(0, 1), **options}
    return WassersteinDRO(model, LOSS, data if keeps else None, 0.1, **options), data


@contextlib.contextmanager
def traceable():
    """The tracer refuses subclasses of Tensor, so it is shown the values behind the simulated device's."""
    address = memory._address
    with (
        mock.patch.object(tracer, "_is_plain", lambda _: True),
        mock.patch.object(memory, "_address", lambda tensor: address(getattr(tensor, "held", tensor))),
    ):
        yield


def certificates(model, data, cost):
    options = {"order": math.inf, "norm": math.inf, "support": projections.Box(0, 1)}
    return certify(model, LOSS, data, [0.1], feature_cost=cost, **options).losses


def outcomes(folder, model_on, data_on, moves_on):
    found, cost = [], [1, 2, 1, math.inf]
    for place, (options, how) in enumerate(
        [
            ({"feature_cost": cost}, {"batch_size": 8, "estimator": "minibatch"}),
            ({"ascent_steps": 0}, {"batch_size": 8, "estimator": "minibatch"}),
            ({"order": 1}, {"batch_size": 16}),
            ({"ascent_steps": 0}, {"batch_size": 16}),
            ({"order": math.inf, "norm": math.inf, "certified": 0.5}, {"batch_size": 8}),
            ({"convex_concave": True, "constraint": projections.Ball(5)}, {}),
        ]
    ):
        for passes in (2, 5):
            dro, data = problem(model_on, data_on, sample_device=moves_on, **options)
            files = {"checkpoint": folder / f"{place}.pt", "log_dir": folder}
            result = fit(dro, passes=passes, resume=True, **files, **how)
        found += [result.objective, dro.worst_case().distance]
    found += certificates(dro.model, data, cost)
    return found + robustness_curve(dro.model, LOSS, data, [0.1], steps=2, feature_cost=cost).losses


def most_reads(far, **options):
    dro, data = problem(far, far, **options)
    optimizer, counts = HalpernOptimizer(dro.param_groups()), []
    for batch in list(dro.loader(8) if dro.scheme.exact else [data[:8]] * 4) * 3:
        before = second_device.RULES.reads
        optimizer.zero_grad()
        dro(batch).backward()
        optimizer.step()
        counts.append(second_device.RULES.reads - before)
    return max(counts[1:])


if __name__ == "__main__":
    torch.set_num_threads(1)
    folder = Path(sys.argv[1])
    results = {"host": outcomes(folder / "host", "cpu", "cpu", "cpu")}
    with second_device.simulated(sys.argv[2] == "with") as far, traceable():
        places = itertools.product(("cpu", far), repeat=2)
        results["far"] = [outcomes(folder / str(k), far, *devices) for k, devices in enumerate(places)]
        settings = itertools.product((True, False), (2, math.inf), (1, 2, math.inf))
        results["reads"] = [
            most_reads(far, keeps=keeps, order=order, norm=norm) for keeps, order, norm in settings
        ]
        results["certified reads"] = [
            most_reads(far, keeps=keeps, order=math.inf, norm=math.inf, certified=0.5)
            for keeps in (True, False)
        ]
    print(json.dumps(results))
