"""Refusals of what would let the ranks train on different problems, or mix up their samples."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from drotorch.common.agreement import digests, refuse_differing
from drotorch.common.data import REPLICATED, NoDataset, Samples, Shard
from drotorch.common.ranks import Ranks
from drotorch.common.torch_internals import active_ddp
from drotorch.objectives import probes

NO_DDP = (
    "the objective calls a model that is not in DDP, so nothing averages its gradients and the ranks train "
    "different models. Call dro(batch, model=wrapped), or pass distributed=False if that is meant"
)
OTHER_DATA = (
    "the ranks' datasets differ, but each rank needs the same whole one. Seed any shuffle or split alike on "
    "all ranks, or pass distributed=False"
)
AVERAGED = (
    "DistributedDataParallel would average the variables of different samples. Wrap the model or the "
    f"objective itself, and not a module around it. {REPLICATED}, so any module may be wrapped"
)


def refuse_other_problems(
    ranks: Ranks, name: str, model: nn.Module, shard: Shard, settings: dict[str, Any]
) -> None:
    samples = None if isinstance(shard, NoDataset) else shard.samples
    shapes = [None if is_lazy(part) else (*part.shape, part.requires_grad) for part in model.parameters()]
    own = {
        "objective": name,
        "dataset's length (each rank needs the whole dataset)": None if samples is None else len(samples),
        "model": shapes,
    }
    refuse_differing(ranks, own | settings)
    if samples is not None and _differs_between(ranks, samples):
        raise ValueError(OTHER_DATA)


def refuse_unaveraged(model: nn.Module, groups: list[dict[str, Any]]) -> None:
    """Outside DDP, only a `HalpernOptimizer` averages gradients: those of its `groups`."""
    averaged = {parameter for group in groups for parameter in group["params"]}
    if any(part.requires_grad and part not in averaged for part in model.parameters()):
        raise ValueError(NO_DDP)


def refuse_averaged(variable: Tensor) -> None:
    """DDP around a module that holds the objective takes a shard's variable for a shared parameter."""
    wrapper = active_ddp()
    for name, parameter in () if wrapper is None else wrapper.module.named_parameters():
        if parameter is variable and variable.requires_grad and name not in wrapper.parameters_to_ignore:
            raise ValueError(AVERAGED)


def _differs_between(ranks: Ranks, samples: Samples) -> bool:
    """Reading a whole dataset from disk is too dear, and a random transform may touch a few of its items."""
    if all(ranks.gather(samples.tensors is not None)):
        return len(set(ranks.gather(samples.fingerprint()))) > 1
    with torch.random.fork_rng(devices=[]):
        indices = range(0, len(samples), max(len(samples) // probes.TRIAL_SAMPLES, 1))
        reads = [digests({str(index): samples.read([index])[1:3] for index in indices}) for _ in range(2)]
    parts = [read for pair in ranks.gather(reads) for read in pair]
    steady = all(first == second for first, second in zip(parts[::2], parts[1::2], strict=True))
    return steady and sum(len({part[key] for part in parts}) > 1 for key in reads[0]) > len(indices) / 2
