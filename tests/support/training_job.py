"""A training run for tests to start, kill and resume in other processes.

python -m tests.support.training_job FOLDER ESTIMATOR SIGNAL CALL
"""

import os
import signal
import sys
from pathlib import Path

import torch
from torch import nn
from torch.utils.data import TensorDataset

from drotorch import WassersteinDRO, fit, projections

ADAM = {"batch_size": 6, "lr": 0.03, "preconditioner": "adam"}


def problem(radius=0.2, shift=0.0):
    torch.manual_seed(0)
    inputs = torch.arange(31.0 * 4).reshape(31, 4).mul(0.37).remainder(0.75) + shift
    model = nn.Sequential(nn.Linear(4, 6), nn.BatchNorm1d(6), nn.Dropout(0.2), nn.ELU(), nn.Linear(6, 2))
    dataset = TensorDataset(inputs, (inputs[:, 0] > 0.4).long())
    return WassersteinDRO(
        model, nn.CrossEntropyLoss(reduction="none"), dataset, radius, support=projections.Box(0, 1)
    )


def held_out(flipped=False):
    """With flipped labels, training makes the scores worse."""
    inputs = torch.arange(17.0 * 4).reshape(17, 4).mul(0.29).remainder(0.75)
    return TensorDataset(inputs, ((inputs[:, 0] > 0.4) != flipped).long())


def train(dro, folder, estimator, **options):
    options = {"passes": 20, "batch_size": 6, "resume": True, "checkpoint_every": 2, **options}
    return fit(dro, estimator=estimator, checkpoint=Path(folder) / "checkpoint.pt", **options)


def fine_tune(folder, epochs=3):
    """The run of the version 3 fixture: a frozen weight, and a best model that is not the last."""
    dro = problem()
    dro.model[1].weight.requires_grad_(False)
    options = {"validation": held_out(flipped=True), "select": "loss", **ADAM}
    return dro, train(dro, folder, "minibatch", passes=None, epochs=epochs, **options)


def signal_at_call(dro, number, call):
    calls = []

    def count(*_):
        calls.append(None)
        if len(calls) == call:
            os.kill(os.getpid(), number)

    dro.register_forward_hook(count)


def die_while_saving(call):
    save, calls = torch.save, []

    def half_save(state, file):
        save(state, file)
        calls.append(None)
        if len(calls) == call:
            file.truncate(file.tell() // 2)
            os.kill(os.getpid(), signal.SIGKILL)

    torch.save = half_save


if __name__ == "__main__":
    torch.set_num_threads(1)
    folder, estimator, name, call = sys.argv[1:]
    dro = problem()
    if name == "SIGKILL":
        die_while_saving(int(call))
    else:
        signal_at_call(dro, signal.Signals[name], int(call))
    train(dro, folder, estimator)
