"""`fit`: a run with its progress bar, logging and checkpoints, and its result."""

import os
import time
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from enum import Enum
from pathlib import Path
from typing import Any

import torch
from tqdm.auto import tqdm

from drotorch.common import checks
from drotorch.objectives.base import Objective
from drotorch.training.checkpoint import Checkpoint, deferred_signals, read_checkpoint, stop_as
from drotorch.training.monitor import Monitor
from drotorch.training.run import Assessment, Length, LoopState, Run, SampledRun, build_run, has_network

MOST_LOG_POINTS = 1000
DEFAULT_PASSES = 100
NETWORK_BATCH_SIZE = 32


class Status(str, Enum):
    """Why a run ended."""

    CONVERGED = "converged"
    OUT_OF_PASSES = "out of passes"


@dataclass(frozen=True, kw_only=True)
class FitResult:
    """The outcome of a run.

    Attributes:
        status: Why the run ended.
        message: Explains the status, and says what to try.
        objective: The mean loss on `dro.worst_case()`.
        residual: The fixed-point residual of the returned point; with minibatches, a noisy estimate.
        passes: Per-sample gradient evaluations over N, probes and final checks included.
        steps: The optimizer's steps.
        restarts: The restarts of the Halpern anchor.
        seconds: The wall time of this call.
        lower_bound: A proven bound on the optimum, or None. It needs `convex_concave=True` and a bounded
            constraint.
        upper_bound: A proven bound on the returned model's worst-case loss, or None. It needs
            `convex_concave=True`.
    """

    status: Status
    message: str
    objective: float
    residual: float
    passes: float
    steps: int
    restarts: int
    seconds: float
    lower_bound: float | None = None
    upper_bound: float | None = None

    @property
    def converged(self) -> bool:
        """Whether the run met `tol`."""
        return self.status is Status.CONVERGED

    @property
    def gap(self) -> float | None:
        """The proven duality gap, where both bounds exist."""
        return Assessment(self.objective, self.residual, self.lower_bound, self.upper_bound).gap


def fit(
    dro: Objective,
    *,
    passes: float | None = None,
    epochs: float | None = None,
    batch_size: int | None = None,
    estimator: str | None = None,
    tol: float = 1e-6,
    seed: int = 0,
    log_dir: str | os.PathLike[str] | None = None,
    lr: float | None = None,
    preconditioner: str | None = None,
    weight_decay: float = 0.0,
    decoupled_weight_decay: bool = False,
    num_workers: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 10,
    resume: bool = False,
    progress: bool = True,
) -> FitResult:
    """Train `dro.model` against its adversary, and leave it at a feasible point.

    Args:
        dro: The problem. On several ranks, every rank calls `fit`.
        passes: The budget. One pass is N per-sample gradient evaluations, and every evaluation counts.
            It is 100 unless `epochs` is given.
        epochs: In place of `passes`, the times through the data, which may be a fraction. On minibatches one
            costs 1 + `ascent_steps` passes. Full-batch and PAGE steps read samples more than once, so there
            an epoch is any N samples read for a step.
        batch_size: Samples per batch and rank. None is the full batch, or 32 for a network with `epochs`.
        estimator: "page" converges on smooth convex problems, and on a network samples its refreshes.
            "minibatch" takes a step for each batch. Only exact gradients can show convergence.
            None is "minibatch" for a network and "page" otherwise, or what a resumed run began with.
        tol: With a proven gap, the run converges at gap ≤ tol·max(|objective|, s). Otherwise it does at
            residual ≤ tol·s. Here s is the first gradient's norm, or 1 if that is less.
        seed: Fixes the batches and the dropout masks. Torch's global generator is left as it was.
        log_dir: A folder for TensorBoard events.
        lr: The model's learning rate, which by default is automatic.
        preconditioner: As in `HalpernOptimizer`. Sampled runs without an `lr` use "adam".
        weight_decay: Adds weight_decay·‖θ‖²/2 to the loss that is minimised, but not to the one reported.
        decoupled_weight_decay: Shrink the parameters directly instead, as AdamW does.
        num_workers: Processes that read the dataset.
        checkpoint: A file that is saved during the run, at the end, and on Ctrl-C or SIGTERM.
        checkpoint_every: The passes between saves.
        resume: Continue from `checkpoint` if it exists. Without this, an existing file is refused.
        progress: Show a progress bar, if standard error is a terminal.

    Returns:
        The run's status, its loss and any proven bounds.
    """
    started = time.perf_counter()
    if not isinstance(dro, Objective):
        raise TypeError(f"fit needs a WassersteinDRO or a ReweightedDRO, got {type(dro).__name__}")
    length = _length(passes, epochs)
    tol, seed = checks.number("tol", tol), checks.count("seed", seed, minimum=0)
    batch_size = None if batch_size is None else checks.count("batch_size", batch_size)
    checks.number("checkpoint_every", checkpoint_every, strict=True, finite=False)
    checks.choice("estimator", estimator, (None, "page", "minibatch"))
    if resume and checkpoint is None:
        raise ValueError("resume=True needs the checkpoint file to resume from")
    saved_before = checkpoint is not None and dro.shard.ranks.gather(Path(checkpoint).exists())[0]
    if saved_before and not resume:
        raise FileExistsError(f"the checkpoint {checkpoint} exists: pass resume=True, or choose another file")
    lr = None if lr is None else checks.number("lr", lr)
    weight_decay = checks.number("weight_decay", weight_decay)
    options: dict[str, Any] = {"lr": lr, "preconditioner": preconditioner, "weight_decay": weight_decay}
    options["decoupled_weight_decay"] = bool(decoupled_weight_decay)
    saved = read_checkpoint(Path(checkpoint)) if checkpoint is not None and saved_before else None
    began_with = {} if saved is None else saved["identity"]
    network = dro.scheme.network if epochs is None else has_network(dro)
    if estimator is None:
        estimator = began_with.get("estimator", "minibatch" if network else "page")
    if batch_size is None and epochs is not None and network:
        batch_size = began_with.get("batch_size", NETWORK_BATCH_SIZE)
    settings = {"batch_size": batch_size, "estimator": estimator, "seed": seed, **options}

    with torch.random.fork_rng(), ExitStack() as cleanup:
        torch.default_generator.manual_seed(seed + dro.shard.ranks.rank)
        if torch.cuda.is_initialized():
            torch.cuda.manual_seed_all(seed + dro.shard.ranks.rank)
        store = None if checkpoint is None else Checkpoint(Path(checkpoint), dro, settings)
        saved = store.open(saved) if store is not None and saved is not None else None
        run = build_run(dro, length, batch_size, estimator, tol, seed, num_workers, **options)
        cleanup.callback(dro.release_optimizer, run.optimizer)
        if store is not None and saved is not None:
            run.state = LoopState(**store.load(saved, run.optimizer))
        dro.shard.evaluations = run.state.evaluations
        shown = {**settings, "passes" if epochs is None else "epochs": length.amount, "tol": tol}
        shown |= {"samples": run.samples, "ranks": dro.shard.ranks.size}
        with Monitor(log_dir, optimizer=run.optimizer, dro=dro, settings=shown) as monitor:
            _train(run, monitor, store, checkpoint_every, progress)
            dro.share_model()
            final = run.finish()
            monitor.log(final.objective, gap=final.gap, step=run.optimizer.steps + 1)

    return FitResult(
        status=Status.CONVERGED if run.converged else Status.OUT_OF_PASSES,
        message=_message(run, final),
        passes=run.passes,
        steps=run.optimizer.steps,
        restarts=run.optimizer.restarts,
        seconds=time.perf_counter() - started,
        objective=final.objective,
        residual=final.residual,
        lower_bound=final.lower_bound,
        upper_bound=final.upper_bound,
    )


def _length(passes: float | None, epochs: float | None) -> Length:
    if epochs is None:
        return Length(
            checks.number("passes", DEFAULT_PASSES if passes is None else passes, minimum=1), "pass"
        )
    if passes is not None:
        raise ValueError("passes and epochs both set the length of the run: give only one")
    return Length(checks.number("epochs", epochs, strict=True), "epoch")


def _train(run: Run, monitor: Monitor, store: Checkpoint | None, save_every: float, progress: bool) -> None:
    ranks, total = run.dro.shard.ranks, run.length.amount
    # A run of a few epochs may be long, and needs more than a point for each.
    log_every = max(1.0 if run.length.unit == "pass" else 0.05, total / MOST_LOG_POINTS)
    next_log, next_save = run.position, run.passes + save_every
    losses: list[torch.Tensor] = []
    hidden = None if progress and ranks.rank == 0 else True  # None hides the bar off a terminal.
    bar = tqdm(total=total, initial=run.position, unit=run.length.unit, unit_scale=True, disable=hidden)
    with bar, deferred_signals(store is not None) as signals:
        going = True
        while going:
            run.loss = None
            going = run.advance()
            if run.loss is not None:
                losses.append(run.loss.detach())
            gap = None if run.assessment is None else run.assessment.gap
            if losses and (run.position >= next_log or gap is not None):
                objective = ranks.mean(float(torch.stack(losses).mean()))
                next_log, losses = (run.position // log_every + 1) * log_every, []
                monitor.log(objective, gap=gap)
                bar.set_postfix(
                    objective=f"{objective:.6g}", residual=f"{run.optimizer.residual:.2g}", refresh=False
                )
                bar.update(min(run.position, total) - bar.n)
            if store is not None:
                stoppers, signal_sum = ranks.sums(bool(signals), signals[0] if signals else 0)
                if stoppers or not going or run.passes >= next_save:
                    store.save(run.optimizer, asdict(run.state))
                    next_save = run.passes + save_every
                if stoppers:
                    stop_as(round(signal_sum / stoppers))
        if signals:
            stop_as(signals[0])


def _message(run: Run, final: Assessment) -> str:
    measure = f"residual {final.residual:.2g}" if final.gap is None else f"proven gap {final.gap:.2g}"
    if run.converged:
        return f"Converged to a {measure} in {run.passes:.4g} passes."
    if final.obstacle is not None:
        return f"Not converged, and nothing is proven: {final.obstacle}"
    if isinstance(run, SampledRun):
        kind = "Minibatch runs have" if run.stream else "PAGE on a network has"
        epochs = f"{run.epochs:.4g} epochs in " if run.length.unit == "epoch" else ""
        return f"Ran {epochs}{run.passes:.4g} passes. {kind} no convergence test: use held-out data."
    return (
        f"Not converged: {measure} after {run.passes:.4g} passes. Raise passes or tol, or use float64. "
        "A network, or a loss with kinks, may never reach a small residual."
    )
