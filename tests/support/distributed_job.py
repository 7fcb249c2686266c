"""What each of two ranks runs. The results go to FOLDER/rank.pt.

python -m tests.support.distributed_job FOLDER RANK JOB
"""

import contextlib
import math
import os
import signal
import sys
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from drotorch import PAGE, HalpernOptimizer, ReweightedDRO, WassersteinDRO, fit, projections, reweighting
from examples.paper.problems import Quadratic, QuadraticLoss
from tests.support import training_job

PROBLEM = Quadratic.draw(4, 6, radius=0.3, samples=41)


def outcome(dro, result):
    counts = result.steps, result.restarts, result.passes, result.converged
    return {"x": dro.model.x.detach(), "points": dro.worst_case().points, "counts": counts, "gap": result.gap}


def full_batch(passes=60, **options):
    dro = WassersteinDRO(
        QuadraticLoss(PROBLEM.matrix, PROBLEM.start),
        None,
        PROBLEM.samples,
        PROBLEM.radius,
        constraint=projections.BoxedSimplex(PROBLEM.lower, PROBLEM.upper),
        convex_concave=True,
        **options,
    )
    return outcome(dro, fit(dro, passes=passes))


def by_hand(wrap, wrap_all=lambda dro: dro):
    """Full batches, so that one process can do the same."""
    dro = WassersteinDRO(
        wrap(QuadraticLoss(PROBLEM.matrix, PROBLEM.start)), None, PROBLEM.samples, PROBLEM.radius
    )
    optimizer = HalpernOptimizer(dro.param_groups(), lr=0.05)
    call = wrap_all(dro)
    for _ in range(10):
        for batch in dro.loader(None):
            optimizer.zero_grad()
            call(batch).backward()
            optimizer.step()
    return next(dro.model.parameters()).detach()


def sampled_mean():
    x = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    loader = DataLoader(PROBLEM.samples, 8, sampler=DistributedSampler(PROBLEM.samples))
    HalpernOptimizer([x], 0.5, estimator=PAGE(loader)).step(
        lambda batch: (x - batch).square().sum(1).mean().backward()
    )
    return x.detach()


def resumed(folder, rank, estimator):
    states = []
    for name, stop in (("straight", False), ("resumed", True), ("resumed", False)):
        dro = training_job.problem()
        if stop and rank == 1:
            training_job.signal_at_call(dro, signal.SIGTERM, 16)
        with contextlib.suppress(SystemExit):
            training_job.train(dro, folder / f"{name}-{estimator}", estimator)
            states.append(
                torch.cat([dro.worst_case().points.flatten(), dro.model[0].weight.detach().flatten()])
            )
    return states


def wrapped_in_part():
    """The weights after minibatch steps, and the exchanges that they took, for 0 and 2 ascent steps."""
    results = []
    for steps in (0, 2):
        torch.manual_seed(0)
        model = nn.Sequential(DistributedDataParallel(nn.Linear(4, 4).double()), nn.Linear(4, 1).double())
        exchanges = []

        def count(_, bucket, exchanges=exchanges):
            exchanges.append(None)
            return default_hooks.allreduce_hook(None, bucket)

        model[0].register_comm_hook(None, count)
        dro = WassersteinDRO(model, torch.square, PROBLEM.samples, 0.1, ascent_steps=steps)
        optimizer = HalpernOptimizer(dro.param_groups(), lr=0.05)
        with mock.patch.object(dist, "all_reduce", side_effect=dist.all_reduce) as reduced:
            for batch in dro.loader(5):
                optimizer.zero_grad()
                dro(batch).backward()
                optimizer.step()
        results.append((model[1].weight.detach(), len(exchanges), reduced.call_count))
    return results


def messages():
    """What is said of an own optimizer without DDP, of unequal data, of DDP too far out, and of FSDP."""
    from torch.distributed.fsdp import fully_shard

    dro, said = WassersteinDRO(nn.Linear(4, 1).double(), None, PROBLEM.samples[:40], 0.1), []
    for call in (
        lambda: (HalpernOptimizer(dro.param_groups(model=False)), dro(next(iter(dro.loader(4))))),
        lambda: WassersteinDRO(nn.Identity(), torch.sin, torch.rand(8, 1) + dist.get_rank(), 0.1),
        lambda: WassersteinDRO(nn.Identity(), torch.sin, list(torch.rand(8, 1) + dist.get_rank()), 0.1),
        lambda: DistributedDataParallel(nn.Sequential(dro))(next(iter(dro.loader(None)))),
        lambda: HalpernOptimizer(fully_shard(nn.Linear(4, 2)).parameters()),
    ):
        try:
            call()
        except ValueError as error:
            said.append(str(error))
    return said


def weighted_risk():
    """Each rank evaluates its own samples alone. Returns that value, and the risk of all samples."""
    losses, weights, risk = torch.arange(12.0), torch.arange(12.0) % 5 + 1, reweighting.CVaR(0.4)
    model = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.ones_(model.weight)
    dro = ReweightedDRO(model, None, losses[:, None], risk, sample_weight=weights)
    with torch.no_grad():
        (value,) = (float(dro(batch)) for batch in dro.loader(None))
    return value, float(risk(losses, sample_weight=weights))


def certified(wrap=lambda model: model, batch_size=None):
    """The weights and the bound's radius after two epochs. One process can do the same full batches."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 5), nn.ReLU(), nn.Linear(5, 2)).double()
    data = TensorDataset(PROBLEM.samples, (PROBLEM.samples[:, 0] > PROBLEM.samples[:, 1]).long())
    loss, steps = nn.CrossEntropyLoss(reduction="none"), None if batch_size else 3
    dro = WassersteinDRO(wrap(model), loss, data, 0.1, math.inf, math.inf, certified=0.5, warmup_steps=steps)
    optimizer = HalpernOptimizer(dro.param_groups(), lr=0.05)
    for _ in range(2):
        for batch in dro.loader(batch_size):
            optimizer.zero_grad()
            dro(batch).backward()
            optimizer.step()
    return model[0].weight.detach(), dro.warmup.reached


def everything(folder, rank):
    results = {"full": full_batch(), "support": full_batch(support=projections.Box(0, 1))}
    for estimator, size in (("page", 5), ("minibatch", 1)):
        dro = PROBLEM.dro()
        result = fit(
            dro,
            passes=600 if estimator == "page" else 10,
            batch_size=size,
            estimator=estimator,
            log_dir=folder / estimator,
        )
        results[estimator] = {**outcome(dro, result), "rows": len(dro.param_groups()[1]["params"][0])}
        results[f"resumed {estimator}"] = resumed(folder, rank, estimator)
    results["around"] = by_hand(lambda model: model, DistributedDataParallel)
    results |= {"in part": wrapped_in_part(), "messages": messages(), "weighted": weighted_risk()}
    for name, wrap in (("sharded", lambda model: model), ("in DDP", DistributedDataParallel)):
        results[f"certified {name}"] = certified(wrap), certified(wrap, 5)
    return {**results, "by hand": by_hand(DistributedDataParallel), "mean": sampled_mean()}


def dying(folder, rank):
    dro = PROBLEM.dro()
    if rank == 1:
        training_job.signal_at_call(dro, signal.SIGKILL, 20)
    fit(dro, passes=1e6, batch_size=5, tol=0)


if __name__ == "__main__":
    torch.set_num_threads(1)
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    folder, rank = Path(sys.argv[1]), int(sys.argv[2])
    dist.init_process_group("gloo", init_method=(folder / "store").as_uri(), rank=rank, world_size=2)
    torch.manual_seed(rank)
    torch.save(globals()[sys.argv[3]](folder, rank), folder / f"{rank}.pt")
    dist.destroy_process_group()
