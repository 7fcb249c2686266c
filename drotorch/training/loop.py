"""`fit`: a run with its progress bar, logging and checkpoints, and its result."""

import os
import time
import warnings
from contextlib import ExitStack
from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from typing import Any

import torch
from torch import nn
from tqdm.auto import tqdm

from drotorch.common import checks
from drotorch.common.agreement import refuse_differing
from drotorch.common.ranks import Ranks
from drotorch.objectives.arguments import unwrapped
from drotorch.objectives.base import Objective
from drotorch.training.checkpoint import Checkpoint, read_checkpoint
from drotorch.training.frozen import FrozenWeights
from drotorch.training.monitor import Monitor
from drotorch.training.run import Assessment, Length, Run, SampledRun, build_run
from drotorch.training.scores import ValidationScores, ValidationSet
from drotorch.training.selection import CRITERIA, Selection
from drotorch.training.signals import deferred_signals, stop_as

MOST_LOG_POINTS = 1000
DEFAULT_PASSES = 100
PASSES_BETWEEN_SAVES = 10
NETWORK_BATCH_SIZE = 32


class Status(str, Enum):
    """Why a run ended."""

    CONVERGED = "converged"
    OUT_OF_PASSES = "out of passes"
    STOPPED_EARLY = "stopped early"


@dataclass(frozen=True, kw_only=True)
class FitResult:
    """The outcome of a run.

    Attributes:
        status: Why the run ended.
        message: Explains the status, and says what to try.
        objective: The mean loss on `dro.worst_case()`.
        residual: The fixed-point residual of the returned point; with minibatches, a noisy estimate
            from the last step.
        passes: Per-sample gradient evaluations over N, probes and final checks included.
        steps: The optimizer's steps.
        restarts: The restarts of the Halpern anchor.
        seconds: The wall time of this call.
        lower_bound: A certified bound on the optimum, or None. It needs `convex_concave=True` and a bounded
            constraint.
        upper_bound: A certified bound on the returned model's worst-case loss, or None. It needs
            `convex_concave=True`.
        history: The scores of each validation, from the start of the run, also after a resume.
        best_scores: The validation scores of the returned model, or None without validation.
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
    history: tuple[ValidationScores, ...] = ()
    best_scores: ValidationScores | None = None

    @property
    def best_epoch(self) -> float | None:
        """The epochs that the returned model was trained for, or None without validation."""
        return None if self.best_scores is None else self.best_scores.epoch

    @property
    def converged(self) -> bool:
        """Whether the run met `tol`."""
        return self.status is Status.CONVERGED

    @property
    def gap(self) -> float | None:
        """The certified duality gap, where both bounds exist."""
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
    validation: Any = None,
    validation_groups: Any = None,
    select: str | None = "worst_group_accuracy",
    patience: int | None = None,
    num_workers: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float | None = None,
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
        batch_size: Samples per batch and rank. None is 32 for a network and otherwise the full batch, or
            what a resumed run began with.
        estimator: "page" converges on smooth convex problems, and on a network samples its refreshes.
            "minibatch" takes a step for each batch. Only exact gradients can show convergence.
            None is "minibatch" for a network and "page" otherwise, or what a resumed run began with.
        tol: With a certified gap, the run converges at gap ≤ tol·max(d, s). Otherwise it does at
            residual ≤ tol·s. Here d is the spread of the samples' losses, and s is the first gradient's norm.
            So that a far start does not loosen the test, s is at most the greater of d and min(1, 1/step).
        seed: Fixes the batches and the dropout masks. Torch's global generator is left as it was.
        log_dir: A folder for TensorBoard events.
        lr: The model's learning rate, by default automatic. A stated one is Adam's on a network, and
            otherwise SGD's unless `preconditioner` is "adam".
        preconditioner: As in `HalpernOptimizer`. Sampled runs without an `lr` use "adam".
        weight_decay: Adds weight_decay·‖θ‖²/2 to the loss that is minimised, but not to the one reported.
        decoupled_weight_decay: Shrink the parameters directly instead, as AdamW does.
        validation: A dataset of the same kind as the objective's, scored after each epoch and at the end.
        validation_groups: A label for each validation sample. By default the classes are the groups.
        select: The score whose best model is returned: "worst_group_accuracy", "accuracy",
            "worst_group_loss" or "loss". None returns the last. Without classes the default is a loss.
        patience: Stop after this many validations in a row without a better score.
        num_workers: Processes that read the dataset.
        checkpoint: A file that is saved during the run, at the end, and on Ctrl-C or SIGTERM.
        checkpoint_every: The passes between saves. None is 10, or an epoch in a sampled run with `epochs`.
        resume: Continue from `checkpoint` if it exists. Without this, an existing file is refused.
        progress: Show a progress bar, if standard error is a terminal.

    Returns:
        The run's status, its loss, any certified bounds and any validation scores.
    """
    started = time.perf_counter()
    if not isinstance(dro, Objective):
        raise TypeError(f"fit needs a WassersteinDRO or a ReweightedDRO, got {type(dro).__name__}")
    ranks = dro.shard.ranks
    with ranks.agreeing():
        length = _length(passes, epochs)
        tol, seed = checks.number("tol", tol), checks.count("seed", seed, minimum=0)
        batch_size = None if batch_size is None else checks.count("batch_size", batch_size)
        if checkpoint_every is not None:
            checks.number("checkpoint_every", checkpoint_every, strict=True, finite=False)
        _check_selection(validation, validation_groups, select, patience)
        checks.choice("estimator", estimator, (None, "page", "minibatch"))
        if resume and checkpoint is None:
            raise ValueError("resume=True needs the checkpoint file to resume from")
        lr = None if lr is None else checks.number("lr", lr)
        weight_decay = checks.number("weight_decay", weight_decay)
    options: dict[str, Any] = {"lr": lr, "preconditioner": preconditioner, "weight_decay": weight_decay}
    options["decoupled_weight_decay"] = bool(decoupled_weight_decay)
    steps = {
        "passes or epochs": (length.amount, length.unit),
        "batch_size": batch_size,
        "estimator": estimator,
    }
    stopping = {"tol": tol, "select": select, "patience": patience, "use of validation": validation is None}
    saving = {"use of checkpoint": checkpoint is None, "checkpoint_every": checkpoint_every, "resume": resume}
    refuse_differing(ranks, {**steps, **options, **stopping, **saving})
    # Programs often seed by rank, or give only rank 0 a folder. All ranks take part in logging.
    seed, log_dir = ranks.gather((seed, log_dir))[0]
    saved = None if checkpoint is None else _saved_run(Path(checkpoint), resume, ranks)
    batch_size, estimator, by_batches = _batching(dro, batch_size, estimator, saved)
    settings = {"batch_size": batch_size, "estimator": estimator, "seed": seed, **options}

    _warn_of_evaluation_mode(dro.model)

    with torch.random.fork_rng(), ExitStack() as cleanup:
        torch.default_generator.manual_seed(seed + dro.shard.ranks.rank)
        if torch.cuda.is_initialized():
            torch.cuda.manual_seed_all(seed + dro.shard.ranks.rank)
        selection = store = None
        if validation is not None or checkpoint is not None:
            frozen = FrozenWeights(dro)
        if validation is not None:
            held_out = ValidationSet(dro, validation, validation_groups, batch_size)
            selection = Selection(held_out, frozen, select, patience)
        if checkpoint is not None:
            store = Checkpoint(Path(checkpoint), frozen, settings, selection)
            saved = None if saved is None else store.open(saved)
        run = build_run(dro, length, batch_size, estimator, tol, seed, num_workers, by_batches, **options)
        cleanup.callback(dro.release_optimizer, run.optimizer)
        if store is not None and saved is not None:
            store.load(saved, run)
        del saved  # It is several times the size of the model.
        dro.shard.evaluations = run.state.evaluations
        shown = {**settings, "passes" if epochs is None else "epochs": length.amount, "tol": tol}
        shown |= {"samples": run.samples, "ranks": dro.shard.ranks.size}
        purge_step = run.optimizer.steps + 1 if resume else None
        with Monitor(
            log_dir, optimizer=run.optimizer, dro=dro, settings=shown, purge_step=purge_step
        ) as monitor:
            _train(run, monitor, store, selection, checkpoint_every, progress)
            status, final = _finish(run, monitor, selection)
            monitor.log(final.objective, gap=final.gap, step=run.optimizer.steps + 1)

    return FitResult(
        status=status,
        message=_message(run, status, final, selection),
        history=() if selection is None else tuple(selection.history),
        best_scores=None if selection is None else selection.best,
        passes=run.passes,
        steps=run.optimizer.steps,
        restarts=run.optimizer.restarts,
        seconds=time.perf_counter() - started,
        objective=final.objective,
        residual=final.residual,
        lower_bound=final.lower_bound,
        upper_bound=final.upper_bound,
    )


def _saved_run(path: Path, resume: bool, ranks: Ranks) -> dict[str, Any] | None:
    if not ranks.gather(path.exists())[0]:
        return None
    if not resume:
        raise FileExistsError(f"the checkpoint {path} exists: pass resume=True, or choose another file")
    with ranks.agreeing():
        return read_checkpoint(path)


def _batching(
    dro: Objective, batch_size: int | None, estimator: str | None, saved: dict[str, Any] | None
) -> tuple[int | None, str, bool]:
    """The batch size and the estimator with their defaults, and whether a lone batch is a minibatch."""
    if saved is not None:
        began_with = saved["identity"]
        by_batches = saved["ranks"][0]["loop"]["by_batches"]
        return batch_size or began_with["batch_size"], estimator or began_with["estimator"], by_batches
    if dro.scheme.may_converge:
        return batch_size, estimator or "page", False
    return batch_size or NETWORK_BATCH_SIZE, estimator or "minibatch", estimator != "page"


def _length(passes: float | None, epochs: float | None) -> Length:
    if epochs is None:
        return Length(
            checks.number("passes", DEFAULT_PASSES if passes is None else passes, minimum=1), "pass"
        )
    if passes is not None:
        raise ValueError("passes and epochs both set the length of the run: give only one")
    return Length(checks.number("epochs", epochs, strict=True), "epoch")


def _check_selection(validation: Any, groups: Any, select: str | None, patience: int | None) -> None:
    checks.choice("select", select, (*CRITERIA, None))
    if patience is not None:
        checks.count("patience", patience)
        if select is None:
            raise ValueError("patience needs a score to watch, but select is None")
    chosen = None if select == CRITERIA[0] else select
    for name, value in (("validation_groups", groups), ("patience", patience), ("select", chosen)):
        if validation is None and value is not None:
            raise ValueError(f"{name} needs a dataset in validation=")


def _warn_of_evaluation_mode(model: nn.Module) -> None:
    # Wrappers and LoRA layers that were added afterwards are in training mode, whatever the model's is.
    inner = unwrapped(model)
    layers = [module for module in model.modules() if next(module.children(), None) is None]
    training = any(layer.training for layer in layers) if inner is model else inner.training
    if not training and any(map(_depends_on_mode, model.modules())):
        warnings.warn(
            "the model is in evaluation mode, as from_pretrained leaves it, so it trains without dropout and "
            "with fixed BatchNorm statistics. Call model.train() before fit, unless that is meant",
            stacklevel=3,
        )


def _depends_on_mode(module: nn.Module) -> bool:
    """Attention and recurrent layers keep their dropout as a number."""
    names = ["dropout", "attention_dropout", "drop_prob"]
    if "Dropout" in type(module).__name__ or type(module).__name__ == "StochasticDepth":
        names.append("p")
    rates = (getattr(module, name, None) for name in names)
    drops = any(isinstance(rate, float) and rate > 0 for rate in rates)
    return not module.training and (drops or getattr(module, "track_running_stats", False))


def _train(
    run: Run,
    monitor: Monitor,
    store: Checkpoint | None,
    selection: Selection | None,
    save_every: float | None,
    progress: bool,
) -> None:
    ranks, total = run.dro.shard.ranks, run.length.amount
    # A run of a few epochs may be long, and needs more than a point for each.
    log_every = max(1.0 if run.length.unit == "pass" else 0.05, total / MOST_LOG_POINTS)
    saves_each_epoch = save_every is None and run.length.unit == "epoch" and isinstance(run, SampledRun)
    save_every = save_every or PASSES_BETWEEN_SAVES
    next_log, next_save = run.position, run.passes + save_every
    losses: list[torch.Tensor] = []
    hidden = None if progress and ranks.rank == 0 else True  # None hides the bar off a terminal.
    bar = tqdm(total=total, initial=run.position, unit=run.length.unit, unit_scale=True, disable=hidden)
    with bar, deferred_signals(store is not None) as signals:
        going = selection is None or not selection.out_of_patience
        while going:
            run.loss, epoch = None, int(run.epochs)
            going = run.advance()
            if run.loss is not None:
                losses.append(run.loss)
            gap = None if run.assessment is None else run.assessment.gap
            if losses and (run.position >= next_log or gap is not None):
                objective = ranks.mean(float(torch.stack(losses).mean()))
                next_log, losses = (run.position // log_every + 1) * log_every, []
                monitor.log(objective, gap=gap)
                bar.set_postfix(
                    objective=f"{objective:.6g}", residual=f"{run.optimizer.residual:.2g}", refresh=False
                )
                bar.update(min(run.position, total) - bar.n)
            # Validation begins with the first epoch that ends after a warm-up.
            ready = run.dro.warmup is None or (int(run.epochs) > epoch and not run.is_warming_up)
            if selection is not None and selection.is_due(run) and ready:
                _validate(selection, monitor, run.epochs, run.optimizer.steps)
                going = going and not selection.out_of_patience
            if store is not None:
                due = int(run.epochs) > epoch if saves_each_epoch else run.passes >= next_save
                stoppers, signal_sum = ranks.sums(bool(signals), signals[0] if signals else 0)
                if stoppers or not going or due:
                    monitor.flush()
                    store.save(run)
                    next_save = run.passes + save_every
                if stoppers:
                    stop_as(round(signal_sum / stoppers))
        if signals:
            stop_as(signals[0])


def _finish(run: Run, monitor: Monitor, selection: Selection | None) -> tuple[Status, Assessment]:
    """No checkpoint holds what happens here, so a longer run can go on from the last model."""
    epochs, cut_short = run.epochs, run.position < run.length.amount
    stopped_early = cut_short and selection is not None and selection.out_of_patience
    run.dro.share_model()
    undone = run.finish()
    if selection is not None:
        if undone or not selection.has_scored(run):
            _validate(selection, monitor, epochs, run.optimizer.steps)
        if selection.restore_best():
            run.dro.share_model()
            run.reassess()
    if run.converged:
        return Status.CONVERGED, run.report()
    return Status.STOPPED_EARLY if stopped_early else Status.OUT_OF_PASSES, run.report()


def _validate(selection: Selection, monitor: Monitor, epoch: float, step: int) -> None:
    monitor.log_scalars(selection.validate(epoch, step).scalars(), step)


def _message(run: Run, status: Status, final: Assessment, selection: Selection | None) -> str:
    if selection is None:
        return _ending(run, final, ": use held-out data")
    if status is Status.STOPPED_EARLY:
        ending = (
            f"Stopped early after {selection.history[-1].epoch:.4g} epochs, as {selection.select} did not "
            f"improve within patience={selection.patience}."
        )
    elif status is Status.CONVERGED and selection.best is not selection.history[-1]:
        ending = f"Converged in {run.passes:.4g} passes, but an earlier model validated as well or better."
    else:
        ending = _ending(run, final)
    return f"{ending} {selection.summary()}"


def _ending(run: Run, final: Assessment, advice: str = "") -> str:
    measure = f"residual {final.residual:.2g}" if final.gap is None else f"certified gap {final.gap:.2g}"
    if run.converged:
        return f"Converged to a {measure} in {run.passes:.4g} passes."
    if final.obstacle is not None:
        return f"Not converged, and nothing is certified: {final.obstacle}"
    if run.is_warming_up:
        return (
            f"Ended after {run.passes:.4g} passes, before the bound had warmed up to the whole radius. "
            "Train for longer, or lower warmup_steps."
        )
    if isinstance(run, SampledRun):
        kind = "Minibatch runs have" if run.stream else "PAGE on a network has"
        epochs = f"{run.epochs:.4g} epochs in " if run.length.unit == "epoch" else ""
        return f"Ran {epochs}{run.passes:.4g} passes. {kind} no convergence test{advice}."
    return (
        f"Not converged: {measure} after {run.passes:.4g} passes. Raise passes or tol, or use float64. "
        "A network, or a loss with kinks, may never reach a small residual."
    )
