"""How any trained model holds up against a fresh adversary."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from drotorch.common import checks
from drotorch.common.data import Samples, refuse_non_finite
from drotorch.evaluation.allocation import ROUNDING, best_plan, least_accuracy
from drotorch.evaluation.attack_state import Bench, Subject, unmoved
from drotorch.evaluation.labels import reading_of
from drotorch.evaluation.search import Search, as_table
from drotorch.objectives.model import Scorer, check_model_and_loss, outside_inference, split, without_ddp
from drotorch.objectives.wasserstein import validation
from drotorch.objectives.wasserstein.attack import PerturbationTarget
from drotorch.objectives.wasserstein.transport import Transport
from drotorch.projections.proximal import as_set

BATCH_ENTRIES = 2**18
SHOWN = 16
# Above this share of samples without a gradient, the search is too weak to pass without comment.
MOST_VANISHED = 0.05


@dataclass(frozen=True)
class RobustnessCurve:
    """What a search found at each radius.

    Each loss and each accuracy is attained by a distribution within the ball, though not by the same one. So
    a loss is a *lower bound* on the worst-case loss, and an accuracy an upper bound on the worst-case
    accuracy. `accuracies` is None unless the targets are plainly class labels, or a metric is given. `inputs`
    and `worst_inputs` are the first few samples, before and after the search at the largest radius.
    """

    radii: list[float]
    losses: list[float]
    accuracies: list[float] | None
    inputs: Tensor
    worst_inputs: Tensor


def robustness_curve(
    model: nn.Module,
    loss: Callable[..., Tensor] | None,
    dataset: Any,
    radii: Sequence[float],
    *,
    order: float = 2,
    norm: float = 2,
    support: Any = None,
    feature_cost: Any = None,
    layer: nn.Module | None = None,
    metric: Callable[[Any, Any], Tensor] | None = None,
    steps: int = 50,
    restarts: int = 2,
    batch_size: int | None = None,
    progress: bool = True,
) -> RobustnessCurve:
    """Search for the worst-case loss and accuracy of `model` at each of `radii`. The model is left as it was.

    Every sample is attacked at a ladder of distances, and a search on the margin finds its nearest error. The
    budget then goes where it does most harm. The search runs on this process alone, and its arguments up to
    `layer` are those of `WassersteinDRO`.

    Args:
        metric: Replaces the accuracy. `metric(outputs, targets)` gives a value for each sample; more is
            better.
        steps: Scales the length of every attack.
        restarts: Further attacks on each sample, towards other classes or from random starts.
        batch_size: Samples attacked at once, which bounds the memory. By default it follows their size.
        progress: Show a progress bar, if standard error is a terminal.
    """
    check_model_and_loss(model, loss)
    validation.refuse_foreign_layer(model, layer)
    effort = checks.count("steps", steps), checks.count("restarts", restarts, minimum=0)
    radii, support = checks.radii(radii), None if support is None else as_set("support", support)
    order, norm = checks.number("order", order, minimum=1, finite=False), checks.ground_norm(norm)
    if metric is not None and not callable(metric):
        raise TypeError(f"metric must be a function of the outputs and the targets, got {metric!r}")
    scorer, site = Scorer(without_ddp(model), loss), PerturbationTarget(layer, None)
    with outside_inference(), scorer.evaluating(), torch.random.fork_rng(devices=[]):
        data = Samples(dataset)
        shape = unmoved(scorer, site, *next(_batches(data, 2, loss)))[0].shape[1:]
        size = (
            max(min(BATCH_ENTRIES // shape.numel(), 4096), 2)
            if batch_size is None
            else checks.count("batch_size", batch_size)
        )
        transport = Transport(1.0, order, norm, *validation.feature_costs(feature_cost, shape), support)
        reading = reading_of(
            loss, (unmoved(scorer, site, *batch)[1:] for batch in _batches(data, size, loss))
        )
        subject, tally = Subject(scorer, site, transport, reading, metric), _Tally()
        reached = sorted(
            {radius for radius in radii if radius > 0 and transport.euclidean_radius(shape.numel()) > 0}
        )
        with tqdm(total=len(data), unit="sample", disable=None if progress else True, leave=False) as bar:
            for batch in _batches(data, size, loss):
                bench = Bench(subject, *batch)
                if support is not None:
                    validation.refuse_outside(bench.origins, range(tally.samples, len(data)), support)
                if reached:
                    Search(bench, reached, len(data), *effort).run()
                tally.add(bench)
                bar.update(len(bench.all))
    if reached and tally.vanished > MOST_VANISHED * len(data):
        warnings.warn(
            f"the gradient in the input has vanished on {tally.vanished} of {len(data)} samples, so the "
            f"curve may "
            "be far too favourable. Does the model round, detach or saturate?",
            stacklevel=2,
        )
    return tally.curve(subject, radii)


def _batches(data: Samples, size: int, loss: Any) -> Iterator[tuple[Any, Any]]:
    for start in range(0, len(data), size):
        refuse_non_finite(batch := data.read(range(start, min(start + size, len(data)))))
        yield split(batch[1:2] if batch.targets is None else batch[1:3], loss is not None)


class _Tally:
    """Keeps a few numbers for each move that was tried, and the moves of the first samples only."""

    def __init__(self) -> None:
        self.tables: list[list[Tensor]] = []
        self.errors: list[Tensor] = []
        self.shown: list[tuple[Tensor, Tensor]] = []
        self.samples = self.counted = self.vanished = 0

    def add(self, bench: Bench) -> None:
        self.tables.append([as_table(columns) for columns in (bench.distances, bench.losses, bench.merits)])
        self.errors.append(bench.error_distances.cpu().double())
        self.shown += [
            (bench.origins[row].clone(), torch.stack([moves[row] for moves in bench.moves]))
            for row in range(min(SHOWN - len(self.shown), len(bench.all)))
        ]
        counted = torch.ones_like(bench.all, dtype=torch.bool) if bench.labels is None else bench.labels >= 0
        self.samples, self.counted = self.samples + len(bench.all), self.counted + int(counted.sum())
        flat = (bench.clean.slopes.abs().amax(1) == 0) & (bench.clean.merits != 0)
        self.vanished += int((flat & counted).sum())

    def curve(self, subject: Subject, radii: list[float]) -> RobustnessCurve:
        width, order = max(table[0].shape[1] for table in self.tables), subject.transport.order
        distances, losses, merits = (
            torch.cat([torch.cat([part, part[:, :1].expand(-1, width - part.shape[1])], 1) for part in parts])
            for parts in zip(*self.tables, strict=True)
        )
        plans, accuracies = {radius: best_plan(distances, losses, radius, order) for radius in radii}, None
        if subject.metric is not None and not ((merits == 0) | (merits == 1)).all():
            accuracies = [-best_plan(distances, -merits, radius, order).value for radius in radii]
        elif subject.metric is not None or (subject.reading is not None and self.counted):
            # Rounding may put an error just outside the ball at order infinity, or elsewhere just too near.
            errors = torch.cat(self.errors) * (1 - ROUNDING if order == math.inf else 1 + ROUNDING)
            counted = self.counted if subject.metric is None else self.samples
            accuracies = [
                least_accuracy(errors, merits[:, 0] == 1, counted, radius, order) for radius in radii
            ]
        inputs, choices = torch.stack([origin for origin, _ in self.shown]), plans[max(radii)].choices
        moves = torch.stack(
            [tried[choice] for (_, tried), choice in zip(self.shown, choices.tolist(), strict=False)]
        )
        values = [plans[radius].value for radius in radii]
        return RobustnessCurve(radii, values, accuracies, inputs, inputs + moves.view(inputs.shape))
