"""One batch under attack: its evaluations, and a record of the moves that they tried."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from drotorch.common.tensors import as_rows, cast_like
from drotorch.evaluation.labels import LastSquashing, Reading
from drotorch.objectives.model import Scorer, sample_gradients
from drotorch.objectives.wasserstein.ascent import Ascent
from drotorch.objectives.wasserstein.attack import PerturbationTarget
from drotorch.objectives.wasserstein.transport import Transport
from drotorch.projections import Box

# Past this margin, the gradient of a cross-entropy is lost to rounding.
SATURATED = -10.0
ALTERNATIONS = 20


@dataclass(frozen=True)
class Subject:
    """What is attacked. `transport` gives the costs and the support, whatever its radius."""

    scorer: Scorer
    site: PerturbationTarget
    transport: Transport
    reading: Reading | None
    metric: Callable[[Any, Any], Tensor] | None


class Trial(NamedTuple):
    """`guide` is what the `slopes` are the gradient of. `merits` are 1 for a right answer, or the metric."""

    losses: Tensor
    merits: Tensor
    guide: Tensor
    slopes: Tensor


class Bench:
    """Moves are rows, and `rows` picks the samples that they belong to.

    Attributes:
        distances, losses, merits, moves: One entry for each recorded move of all samples. The first is no
            move.
        error_distances, error_moves: Each sample's nearest move so far that has a merit of 0.
    """

    def __init__(self, subject: Subject, inputs: Any, targets: Any) -> None:
        self.subject, self.inputs, self.targets = subject, inputs, targets
        self.transport, reading = subject.transport, subject.reading
        self.origins, outputs, targets = unmoved(subject.scorer, subject.site, inputs, targets)
        self.all = torch.arange(len(self.origins), device=self.origins.device)
        self.labels, self.classes = None, 0
        if reading is not None:
            self.classes = max(outputs.numel() // len(self.all), 2)
            self.labels = reading.labels(targets, self.classes).to(self.all.device)
        self.error_moves, self.still = (torch.zeros_like(as_rows(self.origins)) for _ in range(2))
        self.error_distances = torch.full_like(self.still[:, 0], math.inf)
        self._clean_scores = None if reading is None else reading.scores(outputs).to(self.all.device)
        self.clean = self.evaluate(self.all, self.still)
        if not self.clean.losses.isfinite().all():
            raise FloatingPointError("the loss is not finite on the data itself")
        self.distances, self.moves = [torch.zeros_like(self.error_distances)], [self.still]
        self.losses, self.merits = [self.clean.losses], [self.clean.merits]

    def evaluate(self, rows: Tensor, moves: Tensor, aim: Tensor | str | None = "loss") -> Trial:
        """`aim` is a rival class for each sample, or None for no slopes. Otherwise it is "plain loss", or
        "loss", which follows the margin where the loss has saturated.
        """
        if len(rows) == 1 < len(self.all):
            # A model that squeezes its output, or normalises over the batch, fails on a single sample.
            twice = self.evaluate(
                rows.repeat(2), moves.repeat(2, 1), aim.repeat(2) if isinstance(aim, Tensor) else aim
            )
            return Trial(*(part[:1] for part in twice))
        subject, reading = self.subject, self.subject.reading
        inputs, targets = self.inputs, self.targets
        if rows is not self.all:
            inputs, targets = _taken(inputs, rows), _taken(targets, rows)
        moves, watch = moves.detach().requires_grad_(aim is not None), LastSquashing()

        def move(values: Tensor) -> Tensor:
            moved = values + moves.view(values.shape)
            return moved if subject.site.layer is None else moved.to(values.dtype)

        with torch.set_grad_enabled(aim is not None):
            with watch if reading and reading.probabilities else nullcontext():
                losses, outputs, targets = subject.site.run(subject.scorer, inputs, targets, move)
            guide = losses = cast_like(losses.reshape(-1), moves)
            if reading is not None and self.labels is not None and aim is not None:
                scores = cast_like(reading.scores(outputs, watch.logits_of(outputs)), moves)
                guide = _guide(scores, self.labels[rows], losses, aim)
            slopes = (
                torch.zeros_like(moves)
                if aim is None
                else sample_gradients(guide, moves, subject.scorer.model)
            )
        moves, losses = moves.detach(), losses.detach().nan_to_num(-math.inf, -math.inf, -math.inf)
        merits = self._merits(rows, outputs, targets).to(losses)
        distances = self.transport.lengths(moves)
        nearer = (merits == 0) & losses.isfinite() & (distances < self.error_distances[rows])
        self.error_distances[rows[nearer]], self.error_moves[rows[nearer]] = distances[nearer], moves[nearer]
        return Trial(losses, merits, guide.detach(), slopes)

    @torch.no_grad()
    def _merits(self, rows: Tensor, outputs: Any, targets: Any) -> Tensor:
        metric, reading = self.subject.metric, self.subject.reading
        if metric is not None:
            merits = metric(outputs, targets)
            if not isinstance(merits, Tensor) or merits.numel() != len(rows):
                raise ValueError("metric(outputs, targets) must give a tensor with one value for each sample")
            return merits.reshape(-1)
        if reading is None or self.labels is None:
            return torch.ones_like(rows)
        return reading.predictions(outputs).to(rows.device) == self.labels[rows]

    def likeliest_rivals(self, most: int) -> Tensor:
        assert self._clean_scores is not None and self.labels is not None
        scores = self._clean_scores.scatter(1, self.labels.clamp_min(0)[:, None], -math.inf)
        return scores.topk(min(most, self.classes - 1)).indices

    @property
    def needs_exact_projection(self) -> bool:
        """Whether `step` only finds some point of the support, and not the nearest."""
        return not isinstance(self.transport.support, Box | None)

    def record(self, rows: Tensor, moves: Tensor, losses: Tensor, merits: Tensor) -> None:
        """Samples outside `rows` stay where they are."""
        new = (self.transport.lengths(moves), moves, losses, merits)
        for kept, values in zip((self.distances, self.moves, self.losses, self.merits), new, strict=True):
            kept.append(kept[0].index_copy(0, rows, values))

    def step(self, rows: Tensor, moves: Tensor, slopes: Tensor, radii: Tensor, pace: float) -> Tensor:
        """An ascent step that ends within each sample's own radius, and within the support."""
        ascent, support = self.ascent(rows, radii), self.transport.support
        ahead = ascent.step(moves, slopes, pace)
        if support is None or not self.needs_exact_projection:
            return ahead
        origins, tol = self.origins[rows], 1e-6 * float(radii.min())
        for _ in range(1 if self.transport.movable is None else ALTERNATIONS):
            inside = as_rows(support.project_batch(origins + ahead.view(origins.shape), tol) - origins)
            ahead = self.transport.masked(inside)
        # Pulled towards its own sample, a point stays in a convex support.
        share = (radii / self.transport.lengths(ahead)[:, None].clamp_min(1e-30)).clamp_max(1)
        return torch.where((inside - ahead).abs().amax(1, keepdim=True) <= tol, ahead * share, moves)

    def ascent(self, rows: Tensor, radii: Tensor) -> Ascent:
        box = self.transport.support if isinstance(self.transport.support, Box) else None
        return Ascent(
            replace(self.transport, order=math.inf, support=box), self.origins[rows], 1.0, False, radii
        )


@torch.no_grad()
def unmoved(scorer: Scorer, site: PerturbationTarget, inputs: Any, targets: Any) -> tuple[Tensor, Any, Any]:
    """The values at the site, the outputs, and the targets on the outputs' device."""
    seen = []

    def note(values: Tensor) -> Tensor:
        seen.append(values.to(torch.promote_types(values.dtype, torch.float32), copy=True))
        return values.clone()

    _, outputs, targets = site.run(scorer, inputs, targets, note)
    return seen[0], outputs, targets


def _guide(scores: Tensor, labels: Tensor, losses: Tensor, aim: Tensor | str) -> Tensor:
    own = labels.clamp_min(0)[:, None]
    gaps = scores - scores.gather(1, own)
    if isinstance(aim, Tensor):
        return gaps.gather(1, aim[:, None])[:, 0]
    gaps = gaps.scatter(1, own, -math.inf)
    if aim == "plain loss":
        return losses
    margins = gaps.logsumexp(1)
    return torch.where(((margins < SATURATED) | (losses == 0)) & (labels >= 0), margins, losses)


def _taken(nest: Any, rows: Tensor) -> Any:
    def is_leaf(part: Any) -> bool:
        return isinstance(part, list | tuple) and all(isinstance(item, str) for item in part)

    def take(part: Any) -> Any:
        if isinstance(part, Tensor):
            return part.index_select(0, rows.to(part.device))
        return None if part is None else [part[row] for row in rows.tolist()]

    return take(nest) if isinstance(nest, Tensor) else pytree.tree_map(take, nest, is_leaf=is_leaf)
