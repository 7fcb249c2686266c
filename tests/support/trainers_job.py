"""What each of two ranks runs in accelerate and Lightning. The results go to FOLDER/rank.pt.

python -m tests.support.trainers_job FOLDER RANK
"""

import contextlib
import io
import os
import runpy
import sys
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import lightning
import torch
import torch.distributed as dist
from accelerate import Accelerator
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import TensorDataset

from drotorch import HalpernOptimizer, ReweightedDRO, WassersteinDRO, projections, reweighting
from tests.support.paths import ROOT

SAMPLES, EPOCHS = 24, 3
KINDS = ("order 2", "one pass", "cvar", "groups")
# The objective, the optimizer and the samples in a step over all ranks.
CASES = [(kind, name, 8) for kind in KINDS for name in ("adamw", "halpern", "halpern with lr")]
CASES += [("order 2", "halpern", SAMPLES), ("cvar", "halpern", SAMPLES)]
CASES += [("adjusted groups", "adamw", 8), ("adjusted groups", "halpern", SAMPLES)]
# The last example destroys the process group. If its DDP wrapper then held the last reference, it would join
# gloo's workers with the GIL held, and wait forever for one that still needs the GIL to free a tensor.
GROUPS = []


def objective(kind, samples=SAMPLES, **options):
    torch.manual_seed(0)
    inputs = torch.rand(samples, 3, dtype=torch.float64)
    model = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 2)).double()
    problem = model, nn.CrossEntropyLoss(reduction="none"), TensorDataset(inputs, (inputs[:, 0] > 0.5).long())
    if kind == "cvar":
        return ReweightedDRO(*problem, reweighting.CVaR(0.3), **options)
    if kind.endswith("groups"):
        risk = reweighting.WorstGroup(size_adjustment=float(kind == "adjusted groups"))
        return ReweightedDRO(*problem, risk, inputs[:, 1] > 0.7, **options)
    steps = int(kind != "one pass")
    return WassersteinDRO(*problem, 0.2, support=projections.Box(0, 1), ascent_steps=steps, **options)


def optimizer_of(dro, name):
    if name != "adamw":
        return HalpernOptimizer(dro.param_groups(), lr=None if name == "halpern" else 0.05)
    return torch.optim.AdamW(dro.model.parameters(), 0.05)


def outcome(dro):
    worst = dro.worst_case()
    adversary = worst.points if isinstance(dro, WassersteinDRO) else worst.weights
    return torch.cat([part.detach().flatten() for part in (*dro.model.parameters(), adversary)])


def train(call, optimizer, loader, backward=torch.Tensor.backward):
    for _ in range(EPOCHS):
        for batch in loader:

            def closure(batch=batch):
                optimizer.zero_grad()
                backward(loss := call(batch))
                return loss

            optimizer.step(closure)


def alone(kind, name, size):
    dro = objective(kind, distributed=False)
    train(dro, optimizer_of(dro, name), dro.loader(size))
    return outcome(dro)


def in_accelerate(accelerator, kind, name, size, whole=False, distributed="replicated"):
    dro = objective(kind, distributed=distributed)
    parts = dro if whole else dro.model, optimizer_of(dro, name), dro.loader(size // 2)
    wrapped, optimizer, loader = accelerator.prepare(*parts)
    train(
        wrapped if whole else lambda batch: dro(batch, model=wrapped), optimizer, loader, accelerator.backward
    )
    return dro


class Module(lightning.LightningModule):
    def __init__(self, dro, name, size):
        super().__init__()
        self.dro, self.name, self.size = dro, name, size

    def train_dataloader(self):
        return self.dro.loader(self.size // 2)

    def training_step(self, batch):
        return self.dro(batch)

    def configure_optimizers(self):
        return optimizer_of(self.dro, self.name)


class InOrder(Module):
    """Lightning shuffles a training loader that it shards."""

    def train_dataloader(self):
        sampler = torch.utils.data.DistributedSampler(range(SAMPLES), shuffle=False)
        return self.dro.loader(self.size // 2, sampler=sampler)


def in_lightning(module):
    trainer = lightning.Trainer(
        max_epochs=EPOCHS, accelerator="cpu", devices=2, strategy="ddp", barebones=True
    )
    with mock.patch.dict(os.environ):  # Lightning deletes WORLD_SIZE at the end.
        trainer.fit(module)
    return outcome(module.dro)


def said_by(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            call()
        except ValueError as error:
            return [str(error)]
    return [str(warning.message) for warning in caught]


def messages(unwrapped):
    sharded, late = objective("cvar"), objective("order 2")
    wrapped = DistributedDataParallel(late.model)
    around = DistributedDataParallel(nn.Sequential(sharded))
    return {
        "no DDP": said_by(lambda: train(sharded, optimizer_of(sharded, "adamw"), sharded.loader(4))),
        "bypassed": said_by(lambda: train(late, torch.optim.SGD(wrapped.parameters()), late.loader(4))),
        "built early": said_by(lambda: unwrapped(next(iter(unwrapped.loader(4))))),
        "around": said_by(lambda: around(next(iter(sharded.loader(4))))),
    }


def resumed_from_first_rank(accelerator, folder, distributed):
    """The outcomes at the save and after loading, what loading said, and the distance after more steps."""
    accelerator.free_memory()
    saved = in_accelerate(accelerator, "order 2", "adamw", 8, True, distributed)
    accelerator.save_state(folder)
    accelerator.wait_for_everyone()
    accelerator.free_memory()
    dro = objective("order 2", distributed=distributed)
    wrapped, optimizer, loader = accelerator.prepare(dro, optimizer_of(dro, "adamw"), dro.loader(4))
    said = said_by(lambda: accelerator.load_state(folder))
    outcomes = outcome(saved), outcome(dro)
    train(wrapped, optimizer, loader)
    return *outcomes, said, dro.worst_case().distance


def printed_by(example):
    with mock.patch.dict(os.environ), contextlib.redirect_stdout(io.StringIO()) as text:
        runpy.run_path(str(ROOT / "examples" / f"{example}.py"), run_name="__main__")
    return text.getvalue()


def everything(folder, rank):
    early = {case: objective(case[0]) for case in CASES}
    odd, unwrapped = objective("order 2", SAMPLES + 1), objective("cvar")
    start = partial(dist.init_process_group, "gloo", (folder / "store").as_uri(), rank=rank, world_size=2)
    # Lightning starts the group after the example has built its objective. A file spares us a fixed port.
    with mock.patch.object(dist, "init_process_group", lambda *_, **__: start()):
        results = {"lightning example": printed_by("lightning_module")}
    GROUPS.append(dist.group.WORLD)
    results["messages"] = messages(unwrapped)
    for case in CASES:
        results["lightning", case] = in_lightning(InOrder(early[case], *case[1:]))
    results["own sampler"] = in_lightning(Module(odd, "halpern", 8))
    accelerator = Accelerator(cpu=True)
    for case in CASES:
        results["accelerate", case] = outcome(in_accelerate(accelerator, *case))
    results["whole"] = outcome(in_accelerate(accelerator, "order 2", "adamw", 8, whole=True))
    results["sharded"] = outcome(in_accelerate(accelerator, "groups", "adamw", 8, distributed=True))
    loader = accelerator.prepare(objective("cvar", SAMPLES + 1).loader(5, shuffle=True))
    results["epochs"] = [[index for batch in loader for index in batch.indices.tolist()] for _ in range(2)]
    for distributed in ("replicated", True):
        results["resumed", distributed] = resumed_from_first_rank(accelerator, folder / "state", distributed)
    results["accelerate example"] = printed_by("accelerate_loop")
    return results


if __name__ == "__main__":
    torch.set_num_threads(1)
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    folder, rank = Path(sys.argv[1]), sys.argv[2]
    os.environ.update(RANK=rank, LOCAL_RANK=rank, WORLD_SIZE="2", LOCAL_WORLD_SIZE="2", OMP_NUM_THREADS="1")
    os.environ.update(MASTER_ADDR="127.0.0.1", CUDA_VISIBLE_DEVICES="")
    os.chdir(folder)
    torch.save(everything(folder, int(rank)), folder / f"{rank}.pt")
    os._exit(0)  # Such a late worker would also abort an interpreter that is shutting down.
