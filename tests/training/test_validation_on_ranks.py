"""Validation on two ranks over gloo. Run as a module, this file is what each rank does."""

import contextlib
import os
import signal
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn

from drotorch import fit
from tests.support.paths import ROOT
from tests.support.processes import ModuleProcess
from tests.support.training_job import ADAM, held_out, problem, signal_at_call


def runs(folder, rank):
    """A straight run, then one that is interrupted, resumed, and resumed again once it has stopped."""
    options = {"validation": held_out(flipped=True), "select": "loss", "patience": 2, "resume": True, **ADAM}
    outcomes = []
    for name, interrupted in (("straight", False), ("run", True), ("run", False), ("run", False)):
        dro = problem()
        if interrupted and rank == 1:
            signal_at_call(dro, signal.SIGTERM, 5)
        with contextlib.suppress(SystemExit):
            result = fit(dro, epochs=30, checkpoint=folder / f"{name}.pt", **options)
            state = {name: part.tolist() for name, part in dro.model.state_dict().items()}
            outcomes.append((result.best_scores.loss, result.objective, result.message, state))
    return outcomes


@pytest.mark.slow
def test_ranks_agree_on_the_scores_of_the_returned_model_and_resume_bit_for_bit(tmp_path):
    processes = [ModuleProcess(__name__, tmp_path, rank, cwd=ROOT) for rank in range(2)]
    try:
        assert [process.wait(240) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert first == second == [first[0]] * 3
    loss, _, message, state = first[0]
    model, (inputs, targets) = problem().model.eval(), held_out(flipped=True).tensors
    model.load_state_dict({name: torch.tensor(part) for name, part in state.items()})
    assert loss == pytest.approx(nn.functional.cross_entropy(model(inputs), targets).item())
    weights = [part["dro"]["model.0.weight"] for part in torch.load(tmp_path / "run.pt")["ranks"]]
    assert "Stopped early" in message and weights[0].data_ptr() == weights[1].data_ptr()


if __name__ == "__main__":
    torch.set_num_threads(1)
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    folder, rank = Path(sys.argv[1]), int(sys.argv[2])
    dist.init_process_group("gloo", init_method=(folder / "store").as_uri(), rank=rank, world_size=2)
    torch.save(runs(folder, rank), folder / f"{rank}.pt")
    dist.destroy_process_group()
