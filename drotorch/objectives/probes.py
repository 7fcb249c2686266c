"""What a few trial evaluations show of a model. They leave it as it was."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from math import inf
from typing import Any

import torch
from torch import Tensor, nn

from drotorch.common.randomness import random_state_kept
from drotorch.common.tensors import as_rows, autocast_dtype
from drotorch.objectives.arguments import signature_of
from drotorch.objectives.model import Scorer, copied, count_of, eagerly, outside_inference
from drotorch.objectives.outputs import logits_in, with_logits
from drotorch.objectives.precision import PreciseScorer

TRIAL_SAMPLES = 16
CHORDS = 6
SLACK = 1e-5
ROUNDINGS = 32
MOST_DOUBLINGS = 40
MOST_DRAWS = 64
# A model with this many weight matrices is taken for a network without a trial.
NETWORK_MATRICES = 6


def has_layers(model: nn.Module) -> bool:
    owners = (any(part.requires_grad for part in module.parameters(False)) for module in model.modules())
    return sum(owners) > 1 or _matrices(model) > 1


def _matrices(model: nn.Module) -> int:
    return sum(part.requires_grad and part.ndim > 1 for part in model.parameters())


def is_network(scorer: Scorer, inputs: Any, targets: Any) -> bool:
    """Whether the model has several trainable layers, and a trial does not find its loss convex."""
    if not has_layers(scorer.model):
        return False
    parameters = list(scorer.model.parameters())
    rough = autocast_dtype(parameters[0].device) is not None or parameters[0].element_size() < 4
    if rough or _matrices(scorer.model) >= NETWORK_MATRICES:
        return True
    if signature_of(scorer.model).of_transformers:
        return True  # Small weights and adapters that start at zero hide the curvature from a trial.

    with scorer.evaluating():
        return not _looks_convex(scorer, inputs, targets)


def _looks_convex(scorer: Scorer, inputs: Any, targets: Any) -> bool:
    """Whether no chord lies below the loss. A trial whose changes are all lost to rounding shows nothing.

    The slack follows the change in the loss and not its size, so that an offset hides nothing.
    """
    parameters = list(scorer.model.parameters())

    def losses(seed: int | None, length: float) -> tuple[Tensor, float]:
        with _perturbed_parameters(parameters, seed, length):
            precise = PreciseScorer(scorer, copied(inputs), copied(targets))
            with torch.enable_grad():  # It notes the precision of what a gradient would pass through.
                return precise.losses(copied(inputs), copied(targets)).detach(), precise.rounding

    (middle, rounding), resolved = losses(0, 0.0), False
    for seed, length in ((None, 0.5), *((seed, 0.5 / 3 ** (seed % 3)) for seed in range(CHORDS))):
        try:
            ahead, behind = (losses(seed, sign * length)[0] - middle for sign in (1, -1))
        except (RuntimeError, ValueError):
            continue  # Not every model is defined at all parameters.
        change = ahead.abs() + behind.abs()
        noise = ROUNDINGS * rounding * (middle.abs() + change)
        if (ahead + behind < -SLACK * change.nan_to_num(0.0, 0.0).max() - noise).any():
            return False
        resolved = resolved or bool((change > 100 * noise).any())
    return resolved


def loss_floor(scorer: Scorer, inputs: Any, targets: Any) -> float:
    """About the least mean loss that any outputs would give. It is 0 where that is near 0, or is unknown.

    Each sample's outputs move ever further down their gradient, which costs no evaluation of the model.
    """
    if scorer.loss is None or type(scorer.loss) in (nn.CrossEntropyLoss, nn.MSELoss):
        return 0.0
    count = count_of(inputs, targets)
    with scorer.evaluating(), eagerly(), outside_inference(), suppress(RuntimeError, ValueError):
        outputs, targets = scorer.outputs(copied(inputs), copied(targets))
        start = logits_in(outputs)
        if not (isinstance(start, Tensor) and start.is_floating_point() and start.shape[:1] == (count,)):
            return 0.0

        def losses(logits: Tensor) -> Tensor:
            return scorer.scored(with_logits(outputs, logits.clone()), copied(targets), count).float()

        with torch.enable_grad():
            first = losses(start := start.clone().requires_grad_())
            slope = nn.functional.normalize(
                as_rows(torch.autograd.grad(first.sum(), start)[0]), inf, eps=1e-30
            )
        least, step = first, (float(start.abs().mean()) or 1.0) / 64
        for doubling in range(MOST_DOUBLINGS):
            before, least = least, least.fmin(losses(start - step * 2**doubling * slope.view_as(start)))
            floor, excess = float(least.mean()), float((first - least).mean())
            if float((before - least).mean()) < 0.02 * excess:
                return floor if abs(floor) > 0.5 * excess else 0.0
    return 0.0


def has_input_gradient(model: nn.Module, grads: Callable[[], Tensor]) -> bool:
    """Whether `grads` has any entry that is finite and not zero, here or at other parameters.

    A layer that starts at zero hides the gradient, and so does a loss that the samples all meet.
    """
    trainable = [part for part in model.parameters() if part.requires_grad]
    # Those at zero are tried first, as moving all of them takes a copy of the model.
    at_zero = (part for part in trainable if not part.any())
    for seed, length, parameters in (
        (0, 0.0, []),
        (1, 0.5, at_zero),
        (1, 0.5, trainable),
        (2, 5.0, trainable),
    ):
        try:
            with _perturbed_parameters(parameters, seed, length), eagerly():
                if grads().nan_to_num(0.0, 0.0, 0.0).any():
                    return True
        except RuntimeError:
            return True  # Some layers, such as cuDNN's recurrent ones, have no gradient in evaluation mode.
    return False


def in_any_draw(model: nn.Module, trial: Callable[[], bool]) -> bool:
    """Whether `trial` ever holds. A training model may drop a whole branch or input at random."""
    if trial():
        return True
    devices = {torch.device("cpu"), *(part.device for part in model.parameters())}
    with random_state_kept(devices):
        for _ in range(MOST_DRAWS):
            for device in devices:
                torch.rand(1, device=device)  # An evaluation puts the generators back.
            if trial():
                return True
    return False


@contextmanager
def _perturbed_parameters(given: Iterable[Tensor], seed: int | None, length: float) -> Iterator[None]:
    """Adds seeded noise to the parameters, of `length` times each one's root mean square.

    Without a seed, the first matrix grows as the last shrinks. A network's output then changes in second
    order only, so the loss's own curvature cannot hide it.
    """
    parameters = [part for part in given if part.requires_grad and length]
    kept, generator = [part.data.clone() for part in parameters], torch.Generator().manual_seed(seed or 0)
    try:
        matrices = [part for part in parameters if part.ndim > 1 and seed is None]
        for part, sign in zip(matrices[:1] + matrices[-1:], (1, -1), strict=False):
            part.data.mul_(1 + sign * length)
        for part in parameters if seed is not None else ():
            size = float(part.data.float().square().mean().sqrt()) or 0.1
            part.data.add_(torch.randn(part.shape, generator=generator).to(part), alpha=length * size)
        torch.clear_autocast_cache()
        yield
    finally:
        for part, value in zip(parameters, kept, strict=True):
            part.data.copy_(value)
        torch.clear_autocast_cache()
