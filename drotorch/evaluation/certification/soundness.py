"""Checks that the graph of one sample gives what the model and the loss give, on every row of any batch."""

import math
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from drotorch.bound_propagation.graph.nodes import Node, ancestry, run, same_graph
from drotorch.bound_propagation.graph.operations import RESHAPES, refusal
from drotorch.common.data import Batch, Samples
from drotorch.evaluation.certification.trace import Trace
from drotorch.objectives.model import Scorer, copied
from drotorch.objectives.outputs import ignore_index

# A batch has at most this many samples, and that many entries of inputs.
BATCH, BATCH_ENTRIES = 256, 2**16
# A replay holds all the values of its batch at once.
MOST_REPLAYED_VALUES = 2**20
# The usual error of a computed value, in roundings of the model's own precision.
ROUNDINGS = 32
# Large perturbations reach the parts of a model that the data leave inactive.
PROBE_SCALES = (1.0, 30.0, 1000.0)
# Two computations in float64 of one value agree to this share.
AGREEMENT = 1e-7
MIXES = "whose result for one sample depends on the rest of its batch"

# The model's outputs and the targets, for each batch.
Results = list[tuple[Any, Any]]


def _batches(data: Samples) -> Iterator[Batch]:
    return data.chunks(most=min(max(BATCH_ENTRIES // data.shape.numel(), 3), BATCH))


def perturbed(inputs: Tensor, scale: float = 1.0) -> Tensor:
    noise = torch.randn(inputs.shape, generator=torch.Generator().manual_seed(0)).to(inputs)
    return inputs + scale * noise * (1 + inputs.abs())


def first_difference(found: Tensor, expected: Tensor, tolerance: Tensor) -> int | None:
    """The first row with an entry that is not within the tolerance."""
    if found.shape != expected.shape:
        return 0
    near = ((found - expected).abs() <= tolerance) & expected.isfinite()
    same = near | (found == expected) | (found.isnan() & expected.isnan())
    rows = (~same).reshape(len(same), -1).any(1).nonzero()
    return int(rows[0]) if len(rows) else None


def loss_tolerance(losses: Tensor, eps: float, unit: float | Tensor = 1.0) -> Tensor:
    return math.sqrt(eps) * losses.abs() + ROUNDINGS * eps * unit


def stable_trace(scorer: Scorer, data: Samples) -> Trace:
    """The trace of the first sample, if other inputs meet the same operations."""
    first, last = data.read([0]), data.read([len(data) - 1])
    trace = Trace(scorer, first.inputs.clone(), first.targets)
    for inputs in (last.inputs, perturbed(last.inputs)):
        if not same_graph(trace.operations, Trace(scorer, inputs, last.targets).operations):
            raise refusal("a model that draws random numbers, or computes on its input outside torch")
    # Code may branch on a shape. A replay of many rows at once fails where the values decide a shape.
    for node in trace.measured:
        _replayed(trace, node, first.inputs, first.targets)
    return trace


def values_of(trace: Trace, data: Samples, node: Node) -> Tensor:
    """The node's values, with a row for each sample. Those that depend on the input are in float64."""
    size = sum(other.shape.numel() for other in ancestry(node))
    batches = data.chunks(most=min(max(MOST_REPLAYED_VALUES // size, 1), BATCH))
    return _joined((_replayed(trace, node, batch.inputs, batch.targets) for batch in batches), len(data))


def _joined(parts: Iterator[Tensor], count: int) -> Tensor:
    """Like `torch.cat`. Small parts that were kept would pin the heap between the large freed tensors."""
    first = next(parts)
    whole, start = first.new_empty(count, *first.shape[1:]), 0
    for part in chain([first], parts):
        whole[start : start + len(part)] = part
        start += len(part)
    return whole


def _replayed(
    trace: Trace, node: Node, inputs: Tensor, targets: Any, outputs: Tensor | None = None
) -> Tensor:
    """Given the model's `outputs`, the replay starts from them, in the precision of the traced code."""
    given = {trace.input: inputs.cpu().double()}
    if trace.target is not None:
        given[trace.target] = targets.cpu()
    if outputs is not None:
        given[trace.output] = outputs.cpu()

    def one(*rows: Tensor) -> Tensor:
        known = {start: row.reshape(start.shape) for start, row in zip(given, rows, strict=True)}
        return run(node, known, exact=outputs is None).reshape(-1)

    try:
        return torch.vmap(one)(*given.values())
    except RuntimeError as error:
        raise refusal(f"an operation on the way to {node.name} that cannot be replayed: {error}") from error


def results_of(scorer: Scorer, data: Samples) -> Results:
    results = [scorer.outputs(*copied((batch.inputs, batch.targets))) for batch in _batches(data)]
    for outputs, targets in results:
        if not outputs.isfinite().all():
            raise FloatingPointError("the model's outputs are not finite on the data itself")
        if scorer.loss is None or targets is None or not (targets == ignore_index(scorer.loss)).any():
            continue
        # The graph takes the mean over all of a sample's entries, where the loss would leave padding out.
        if scorer.loss(outputs.clone(), targets.clone()).numel() > len(outputs):
            raise refusal("a loss with several entries for each sample, on targets with padding")
    # A last batch of one may have been squeezed away.
    return [(torch.atleast_1d(outputs), targets) for outputs, targets in results]


def compare_outputs(trace: Trace, results: Results, replayed: Tensor) -> None:
    seen = torch.cat([part.reshape(len(part), -1) for part, _ in results]).cpu()
    sizes = replayed.abs().amax(1, keepdim=True)
    tolerance = math.sqrt(trace.eps) * (1 + sizes) + ROUNDINGS * trace.eps * sizes.max()
    if (row := first_difference(seen, replayed, tolerance)) is not None:
        raise refusal(f"a model {MIXES}, or on rounding: its output differs from its replay at row {row}")


def compared_losses(scorer: Scorer, trace: Trace, data: Samples, results: Results, unit: float) -> Tensor:
    """Each sample's loss as torch computes it, if its replay agrees.

    Perturbed inputs are compared too, as two losses may agree at the data alone: all do where the error is 0.
    """
    losses = torch.empty(len(data), dtype=torch.float64)
    for batch, result in zip(_batches(data), results, strict=True):
        moved = perturbed(batch.inputs)
        elsewhere = scorer.outputs(moved.clone(), copied(batch.targets))
        for inputs, (outputs, targets) in ((moved, elsewhere), (batch.inputs, result)):
            outputs = torch.atleast_1d(outputs)
            scored = scorer.scored(outputs.clone(), copied(targets), len(inputs))
            scored = scored.reshape(-1, 1).cpu().double()
            replayed = _replayed(trace, trace.loss, inputs, batch.targets, outputs).double()
            # A small loss may be a difference of terms as large as the outputs.
            sizes = outputs.reshape(len(inputs), -1).abs().amax(1, keepdim=True).cpu().double()
            tolerance = loss_tolerance(scored, trace.eps, unit * (1 + sizes))
            if (row := first_difference(replayed, scored, tolerance)) is not None:
                found = f"it differs from its replay at row {row + int(batch.indices[0])}"
                raise refusal(f"a loss {MIXES}, or on a hidden weight: {found}")
        losses[batch.indices] = scored[:, 0]
    return losses


def refuse_mixing(scorer: Scorer, trace: Trace, data: Samples) -> None:
    """Compares the graph of a batch with that of its rows in float64, where slight mixing shows too."""
    if len(data) == 1:
        return
    batch = data.read([0, len(data) // 2, len(data) - 1])
    rows = [perturbed(batch.inputs.cpu().double(), scale)[place] for place, scale in enumerate(PROBE_SCALES)]
    inputs = torch.stack(rows)
    whole = Trace(scorer, batch.inputs, batch.targets)
    together = _all_values(whole, inputs, batch.targets, slice(None))
    apart = [_all_values(trace, inputs, batch.targets, slice(row, row + 1)) for row in range(len(inputs))]

    def differs(ours: Node, theirs: Node, in_order: bool) -> bool:
        expected = torch.cat([values[ours].reshape(-1) for values in apart])
        found = together[theirs].reshape(-1)
        if not in_order:  # The batch may lie along any dimension.
            expected, found = expected.sort().values, found.sort().values
        # What the targets give is in their own precision, in which a batch may round otherwise.
        share = AGREEMENT + ROUNDINGS * trace.eps * any(not item.varies for item in ancestry(ours))
        tolerance = share * (1 + expected.nan_to_num(0.0, 0.0, 0.0).abs().max())
        return first_difference(found, expected, tolerance) is not None

    ours, theirs = _computing(trace.operations), _computing(whole.operations)
    if [node.name for node in ours] == [node.name for node in theirs]:  # A loop over the rows has more.
        for node, other in zip(ours, theirs, strict=True):
            if differs(node, other, in_order=False):
                raise refusal(f"this use of {node.name}, {MIXES}")
    if differs(trace.output, whole.output, in_order=True) or differs(trace.loss, whole.loss, in_order=True):
        raise refusal(f"a model or a loss {MIXES}")


def _all_values(trace: Trace, inputs: Tensor, targets: Any, rows: slice) -> dict[Node, Tensor]:
    known = {trace.input: inputs[rows]}
    if trace.target is not None:
        known[trace.target] = targets[rows].cpu()
    for node in (trace.loss, trace.output):
        run(node, known)
    return known


def _computing(operations: Iterable[Node]) -> list[Node]:
    return [node for node in operations if node.varies and node.name not in RESHAPES]
