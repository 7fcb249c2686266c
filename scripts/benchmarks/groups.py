"""Worst-group accuracy of networks, beside balanced sampling and exponentiated-gradient group DRO."""

import time
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset, WeightedRandomSampler

from drotorch import ReweightedDRO, fit, reweighting
from scripts.benchmarks import fashion_data, shift_data
from scripts.benchmarks.measure import header, row

BATCH, ADAM_STEP, GROUP_STEPS = 128, 0.003, (0.001, 0.01, 0.1)
LOSS = nn.CrossEntropyLoss(reduction="none")


@dataclass(frozen=True)
class Task:
    """Each part holds inputs, labels and groups."""

    network: Callable[[], nn.Module]
    epochs: int
    train: TensorDataset
    validation: TensorDataset
    test: TensorDataset


def census_task(options: Namespace) -> Task | None:
    if (found := shift_data.census(options)) is None:
        return None
    X, y, groups = (torch.tensor(part) for part in found)
    order = torch.randperm(len(y), generator=torch.Generator().manual_seed(0))
    parts = (
        TensorDataset(X[rows].float(), y[rows], groups[rows])
        for rows in order.tensor_split([len(y) // 2, len(y) * 2 // 3])
    )
    return Task(lambda: nn.Sequential(nn.Linear(X.shape[1], 64), nn.ReLU(), nn.Linear(64, 2)), 10, *parts)


def marked_task(options: Namespace) -> Task | None:
    """T-shirts and pullovers against coats and shirts. In training, a corner mark agrees on 95% of them."""
    if (sets := fashion_data.both(options, 30_000, 10_000)) is None:
        return None
    random, parts = torch.Generator().manual_seed(0), []
    for (images, classes), agreement in zip((part.tensors for part in sets), (0.95, 0.5), strict=True):
        chosen = torch.isin(classes, torch.tensor([0, 2, 4, 6]))
        images, labels = images[chosen].clone(), (classes[chosen] > 2).long()
        marked = (labels == 1) == (torch.rand(len(labels), generator=random) < agreement)
        images[marked, :, :4, :4] = 1.0
        parts.append((images, labels, 2 * labels + marked))
    held = [
        TensorDataset(*(tensor[rows] for tensor in parts[1]))
        for rows in (slice(0, None, 3), torch.arange(len(labels)) % 3 > 0)
    ]
    return Task(
        lambda: nn.Sequential(*list(fashion_data.cnn().children())[:-1], nn.Linear(100, 2)),
        5,
        TensorDataset(*parts[0]),
        *held,
    )


def ours(estimator: str, model: nn.Module, task: Task, seed: int) -> None:
    inputs, labels, groups = task.train.tensors
    dro = ReweightedDRO(model, LOSS, TensorDataset(inputs, labels), reweighting.WorstGroup(), groups)
    fit(dro, passes=task.epochs, batch_size=BATCH, estimator=estimator, seed=seed, progress=False)


def adam(balanced: bool, group_step: float, model: nn.Module, task: Task, seed: int) -> None:
    """With a `group_step`, the online algorithm of Sagawa, Koh, Hashimoto and Liang."""
    groups = task.train.tensors[2]
    sizes = groups.bincount()
    sampler = WeightedRandomSampler((1 / sizes[groups]).tolist(), len(groups)) if balanced else None
    loader = DataLoader(task.train, BATCH, shuffle=not balanced, sampler=sampler)
    optimizer, logits = torch.optim.Adam(model.parameters(), ADAM_STEP), torch.zeros(len(sizes))
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, task.epochs * len(loader))
    for _ in range(task.epochs):
        for inputs, labels, members in loader:
            optimizer.zero_grad()
            losses = LOSS(model(inputs), labels)
            if group_step:
                means = torch.zeros(len(sizes)).index_add(0, members, losses) / members.bincount(
                    minlength=len(sizes)
                ).clamp_min(1)
                logits += group_step * means.detach()
                losses = logits.softmax(0) @ means
            losses.mean().backward()
            optimizer.step()
            scheduler.step()


@torch.no_grad()
def accuracies(model: nn.Module, inputs: Tensor, labels: Tensor, groups: Tensor) -> tuple[float, float]:
    """The worst group's, and the mean."""
    right = (model.eval()(inputs).argmax(1) == labels).float()
    return min(float(right[groups == group].mean()) for group in groups.unique()), float(right.mean())


METHODS: dict[str, Callable[..., None]] = {
    "Adam": partial(adam, False, 0.0),
    "drotorch, PAGE": partial(ours, "page"),
    "drotorch, minibatch": partial(ours, "minibatch"),
    "Balanced sampling": partial(adam, True, 0.0),
    **{f"Group DRO, step {step}": partial(adam, True, step) for step in GROUP_STEPS},
}


def groups(options: Namespace) -> None:
    header("Task", "Method", "Worst group, validation", "Worst group", "Mean accuracy", "Time over Adam's")
    for name, build in (("Census, MLP", census_task), ("Marked Fashion-MNIST, CNN", marked_task))[
        : 2 - options.quick
    ]:
        if (task := build(options)) is None:
            continue
        for method in ("Adam", "drotorch, PAGE"):  # Pays for imports.
            METHODS[method](task.network(), replace(task, epochs=1), 0)
        results = np.zeros((1 if options.quick else options.seeds, len(METHODS), 4))
        for seed, place in np.ndindex(results.shape[:2]):
            torch.manual_seed(seed)
            model, start = task.network(), time.process_time()
            list(METHODS.values())[place](model, task, seed)
            seconds = time.process_time() - start
            results[seed, place] = (
                accuracies(model, *task.validation.tensors)[0],
                *accuracies(model, *task.test.tensors),
                seconds,
            )
        ratios = np.median(results[:, :, 3] / results[:, :1, 3], 0)
        for method, scores, ratio in zip(METHODS, results.mean(0), ratios, strict=True):
            row(name, method, *(f"{score:.3f}" for score in scores[:3]), float(ratio))
