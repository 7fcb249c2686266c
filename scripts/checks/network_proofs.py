"""Attack seeded small networks, and report any attack that beats `certify`.

A case counts as tight if the attacks reach nine tenths of the bound's excess over the clean loss.

python -m scripts.checks.network_proofs --count 2000
"""

import math
import random
import warnings

import torch
from torch import Tensor
from torch.utils.data import TensorDataset

from drotorch import certify, robustness_curve
from drotorch.bound_propagation.crown.backward import BatchBounds, Network
from drotorch.bound_propagation.crown.perturbations import Region
from drotorch.evaluation.certification.trace import Trace
from drotorch.evaluation.labels import decoder_for
from drotorch.objectives.model import Scorer
from scripts.checks.network_attacks import Case, ascent, corners, grid_search, on_the_sphere
from scripts.checks.network_losses import TASKS, raised
from scripts.checks.network_models import IMAGE, NOT_MONOTONE, network
from scripts.checks.runner import Outcome, run

INF = math.inf
# The library's attack costs several times the rest, so it tries one case in this many.
THOROUGH_EVERY = 10
# The attacks compute in float32.
TOLERANCE = 1e-5
POINTS = 24


def _box(pick: random.Random, inputs: Tensor) -> tuple[Tensor, Tensor]:
    """Some samples lie on its faces."""
    lower, upper = inputs.amin(0), inputs.amax(0)
    free, far = torch.rand(2, *lower.shape) < 0.5, torch.full_like(lower, INF)
    return pick.choice(
        [
            *[(-far, far)] * 3,
            (lower, upper + 0.1),
            (lower.min().expand_as(far), upper.max().expand_as(far)),
            (lower - torch.rand_like(lower), upper + 30 * torch.rand_like(lower)),
            (lower, far),
            (lower.where(free[0], -INF), upper.where(free[1], INF)),
        ]
    )


def draw(seed: int) -> tuple[Case, str | None]:
    """A case, and the name of its activation that is not monotone, if it has one."""
    pick, _ = random.Random(seed), torch.manual_seed(seed)
    task, shape = pick.choice(list(TASKS)), pick.choice([(1,), (2,), (2,), (5,), IMAGE, IMAGE])
    outputs = pick.randint(2, 4) if task == "classes" else pick.choice([1, 1, 3])
    norm, order = pick.choice([INF, INF, INF, 2, 2, 1, INF]), pick.choice([1, 1.5, 2, 3, 8, *[INF] * 5])
    not_monotone = (
        pick.choice(list(NOT_MONOTONE)) if pick.random() < (0.01 if norm == INF else 0.15) else None
    )
    model, inputs = network(pick, shape, outputs, not_monotone), torch.randn(6, *shape)
    scores, count = model(inputs.clone()).detach(), pick.choice([1, 6, 6])
    loss, targets = TASKS[task](pick, scores + scores.std() * torch.randn_like(scores) * 0.3)
    loss = raised(loss) if seed % 3 == 0 else loss
    cost = pick.choice([torch.ones(shape), torch.randn(shape).exp()])
    if pick.random() < 0.25:
        cost = cost.masked_fill(torch.rand(shape) < 0.4, INF)
    radii = [10 ** pick.uniform(-2.3, 0.3)]
    if pick.random() < 0.3:
        radii += [0.0, radii[0] * pick.choice([0.3, 1.1, 4])]
    decoder, box = decoder_for(loss, [(scores[:count], targets[:count])]), _box(pick, inputs)
    case = Case(model, loss, inputs[:count], targets[:count], decoder, radii, order, norm, cost, *box)
    return case, not_monotone


def escapes(case: Case, method: str) -> list[str]:
    """Compares each layer's interval and each output's linear bounds with points of the ball, in float64.

    A loss or an accuracy could hide an error in one of them.
    """
    trace, distance = Trace(Scorer(case.model, case.loss), case.inputs[:1], case.targets[:1]), case.radii[0]
    graph = Network(trace.input, trace.target, [trace.output], case.norm, 1 / case.cost.flatten().double())
    region = Region.around(case.inputs, case.norm, graph.reach, case.options["support"])
    bounds = BatchBounds(graph, graph.clean_values(case.inputs, case.targets), region, distance, method)
    units = torch.eye(trace.output.shape.numel(), dtype=torch.float64)
    directions = torch.cat([units, -units])
    lines = bounds.upper_bounds(trace.output, directions.expand(len(case.inputs), -1, -1))
    noise = torch.randn(POINTS, len(case.inputs), case.cost.numel(), dtype=torch.float64)
    steps = [corners(noise, case.norm), on_the_sphere(noise, case.norm) * torch.rand_like(noise[..., :1])]
    steps += [corners(sign * noise[:1].abs(), case.norm) for sign in (-1, 1)]
    if lines[-1].slopes.shape[2] == case.cost.numel():
        steps.append(corners(lines[-1].slopes.transpose(0, 1) * graph.reach, case.norm))
    points = case.moved(distance * torch.cat(steps))
    values = graph.clean_values(points.flatten(0, 1), torch.cat([case.targets] * len(points)))
    found = []
    for node in graph.varying:
        center, radius = bounds.intervals[node]
        if not ((values[node].view(-1, *center.shape) - center).abs() <= radius + 1e-9).all():
            found.append(f"{node.name} leaves its interval under {method}")
    greatest = (values[trace.output].view(*points.shape[:2], -1) @ directions.T).amax(0)
    if not all((greatest <= line.at(distance) + 1e-9).all() for line in lines):
        found.append(f"an output exceeds its linear bound under {method}")
    return found


def _attacks(case: Case, thorough: bool) -> list[dict[str, tuple[float, float]]]:
    """At each radius, the loss and the accuracy that each attack finds."""
    found = [{"ascent": ascent(case, radius)} for radius in case.radii]
    if case.cost.numel() <= 2:
        for radius, results in zip(case.radii, found, strict=True):
            results["grid"] = grid_search(case, radius)
    if thorough:
        data = TensorDataset(case.inputs, case.targets)
        options = {"steps": 12, "restarts": 1, "progress": False, **case.options}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                curve = robustness_curve(case.model, case.loss, data, case.radii, **options)
        except ValueError as error:
            if "vanished" not in str(error):
                raise
            return found  # The network is dead around the data, and the other attacks must do.
        for place, results in enumerate(found):
            results["search"] = curve.losses[place], curve.accuracies[place] if curve.accuracies else 1.0
    return found


def check(seed: int, thorough: bool = True) -> Outcome:
    case, not_monotone = draw(seed)
    must_refuse, data = not_monotone and case.norm == INF, TensorDataset(case.inputs, case.targets)
    try:
        proof = certify(case.model, case.loss, data, case.radii, progress=False, **case.options)
    except ValueError as error:
        if must_refuse and f"the operation {not_monotone} in norm infinity" in str(error):
            return Outcome([], True, False)
        raise
    found = [f"{not_monotone} was not refused"] if must_refuse else []
    if not_monotone is None:
        found += escapes(case, "crown" if seed % 3 else "crown-ibp")
    attacks = _attacks(case, thorough)
    for place, results in enumerate(attacks):
        bound, certified = proof.losses[place], proof.accuracies[place] if proof.accuracies else 0.0
        for name, (loss, accuracy) in results.items():
            if not (loss <= bound + TOLERANCE * (0.1 + abs(bound)) and accuracy >= certified - TOLERANCE):
                found.append(f"the {name} found {loss, accuracy} at radius number {place}, against {proof}")
    clean = float(case.scored(case.inputs)[0].detach().mean())
    reached = max(loss for loss, _ in attacks[0].values())
    return Outcome(found, True, reached - clean >= 0.9 * (proof.losses[0] - clean))


def faults(seed: int) -> list[str]:
    return check(seed).faults


if __name__ == "__main__":
    run(lambda seed: check(seed, seed % THOROUGH_EVERY == 0), __doc__, 2000)
