import gc
import json
import os
import shlex
from dataclasses import dataclass
from functools import partial

import pytest
import torch
from threadpoolctl import threadpool_limits

from drotorch.cli import main
from drotorch.evaluation import robustness_curve
from tests.support.paths import STARTUP

# Workers run side by side, and the problems are small.
torch.set_num_threads(1)
threadpool_limits(1)  # NumPy has read the environment already.
# Rounding depends on the thread count, and tests compare child processes with this one bit for bit.
os.environ["OMP_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = "1"
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(STARTUP)]))
gc.set_threshold(100_000)


def pytest_collection_modifyitems(items):
    """The manual's pages take longest, and would leave one worker idle at the end."""
    items.sort(key=lambda item: item.path.name != "test_manual.py")


def pytest_collection_finish():
    # Otherwise every full collection walks all that the libraries have imported.
    gc.freeze()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    @property
    def error(self):
        """The one line that a failure prints."""
        lines = [line for line in self.err.splitlines() if not line.startswith("note: ")]
        assert self.status != 0 and self.out == "" and len(lines) == 1, (self.out, self.err)
        return lines[0]


@pytest.fixture
def drotorch(tmp_path, monkeypatch, capsys, request):
    """Runs a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    if not request.node.get_closest_marker("tunes"):
        # The search for the tuned row would take most of every other test's time.
        monkeypatch.setattr("drotorch.tabular.models.linear.RIDGES", (0.01,))
        monkeypatch.setattr("drotorch.tabular.models.network.WEIGHT_DECAYS", (0.001,))
    if not request.node.get_closest_marker("attacks"):
        # So would the attack on each of three networks.
        brief = partial(robustness_curve, steps=2, restarts=1)
        monkeypatch.setattr("drotorch.tabular.models.network.robustness_curve", brief)

    def run(line):
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        return Outcome(status, *capsys.readouterr())

    return run
