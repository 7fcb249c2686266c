"""The Hugging Face Trainer, against a reweighting adversary, a Wasserstein one, or both."""

import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from accelerate.utils import find_batch_size
from torch import Tensor, nn
from transformers import Trainer

from drotorch.common import checks
from drotorch.common.ranks import Ranks
from drotorch.integrations.transformers.groups import (
    ENCODED_KEY,
    GroupCollator,
    counted_groups,
    decoded,
    encoded,
)
from drotorch.integrations.transformers.metrics import GroupMetrics, have_no_label, sample_scores
from drotorch.integrations.transformers.reweighting import FILE_NAME, StepReweighting
from drotorch.objectives.arguments import unwrapped
from drotorch.objectives.model import Scorer, check_model_and_loss, count_of, split
from drotorch.objectives.wasserstein import WassersteinDRO
from drotorch.reweighting import Risk
from drotorch.reweighting.risks import size_adjustment_of


class RobustTrainer(Trainer):
    """A `transformers.Trainer` that minimises a worst-case loss, and evaluates by group.

    Without `risk`, `radius` and `loss` it trains exactly as the Trainer does. Otherwise each sample has one
    loss, which for a sequence is the mean over its labelled tokens.

    Args:
        model: As for the Trainer, with or without PEFT adapters.
        args: The `TrainingArguments`.
        *trainer_args: The Trainer's other positional arguments.
        risk: An ambiguity set from `drotorch.reweighting`, or None for the mean.
        group_key: The entry of each item that holds its group's label, of any kind. None ignores groups.
        radius: The Wasserstein radius, in the units of what is perturbed.
        layer: The module whose output is perturbed, or its name. The default is the input embeddings of a
            model for tokens, and otherwise the model's main input, such as `pixel_values`.
        order: The Wasserstein order. Below infinity, the samples of one device's batch share a budget.
        norm: The ground norm: 1, 2 or infinity.
        loss: `loss(outputs, labels)` gives one value per sample. The default is the model's own loss.
        group_sizes: The dataset's size of each group, by label, to undo a sampler that favours some.
            For a `size_adjustment`, the default is to count them in `train_dataset`.
        **trainer_options: The Trainer's other arguments, such as `train_dataset` and `data_collator`.
    """

    data_collator: Any
    label_names: list[str]
    _signature_columns: Any

    def __init__(
        self,
        model: Any = None,
        args: Any = None,
        *trainer_args: Any,
        risk: Risk | None = None,
        group_key: str | None = "group",
        radius: float = 0.0,
        layer: nn.Module | str | None = None,
        order: float = 2,
        norm: float = 2,
        loss: Callable[..., Tensor] | None = None,
        group_sizes: Mapping[Any, float] | None = None,
        **trainer_options: Any,
    ) -> None:
        super().__init__(model, args, *trainer_args, **trainer_options)
        if group_sizes is None and size_adjustment_of(risk):
            group_sizes = counted_groups(self.train_dataset, group_key)
        self.risk, self.group_key, self.group_sizes = risk, group_key, group_sizes
        self.radius, self.layer = checks.number("radius", radius), layer
        self.order, self.norm, self.loss = order, norm, loss
        self._is_plain = risk is None and self.radius == 0 and loss is None
        self._group_metrics = GroupMetrics()
        self._scores: Tensor | None = None
        self._wants_scores, self._can_score = False, True
        if not self._is_plain:
            self._refuse_unsupported()
            self.loss_is_scaled_for_ga = True
        if loss is not None and not self.label_names:
            self.label_names = ["labels"]
        self._start_adversaries()

    def _refuse_unsupported(self) -> None:
        if self.label_smoother is not None or self.compute_loss_func is not None:
            raise ValueError(
                "label_smoothing_factor and compute_loss_func give one loss for a whole batch. Pass one for "
                'each sample, such as loss=nn.CrossEntropyLoss(reduction="none", label_smoothing=0.1)'
            )
        if self.args.n_gpu > 1 or self.is_fsdp_enabled or self.is_deepspeed_enabled:
            raise ValueError(
                "RobustTrainer does not support DataParallel, FSDP or DeepSpeed. For several devices, start "
                "a process for each with torchrun"
            )
        check_model_and_loss(self.model, self.loss)

    def _start_adversaries(self) -> None:
        self._reweighting = None if self.risk is None else StepReweighting(self.risk, self.group_sizes)
        self._dro = None
        if self.radius > 0:
            settings: dict[str, Any] = {"order": self.order, "norm": self.norm, **self._perturbed_part()}
            self._dro = WassersteinDRO(
                self.model, self.loss, None, self.radius, distributed=False, **settings
            )

    def _perturbed_part(self) -> dict[str, Any]:
        if isinstance(self.layer, str):
            return {"layer": unwrapped(self.model).get_submodule(self.layer)}
        if self.layer is not None:
            return {"layer": self.layer}
        model = unwrapped(self.model)
        main_input = getattr(model, "main_input_name", None)
        if main_input != "input_ids":
            return {"input_key": main_input}
        reader = model.get_encoder() if getattr(model.config, "is_encoder_decoder", False) else model
        return {"layer": reader.get_input_embeddings()}

    def _inner_training_loop(self, *args: Any, **kwargs: Any) -> Any:
        # `model_init` makes a new model for each run.
        self._start_adversaries()
        return super()._inner_training_loop(*args, **kwargs)

    def _group_is_input(self) -> bool:
        self._set_signature_columns_if_needed()
        return self.group_key in self._model_columns

    def _set_signature_columns_if_needed(self) -> None:
        """`remove_unused_columns` keeps these columns."""
        if not self._signature_columns:
            super()._set_signature_columns_if_needed()
            self._model_columns: list[str] = list(self._signature_columns)
            self._signature_columns = self._model_columns + ([self.group_key] if self.group_key else [])

    def _get_dataloader(self, *args: Any, **kwargs: Any) -> Any:
        # Only for the loader, as the Trainer looks for a tokenizer to save in its own collator.
        collator = self.data_collator
        if self.group_key is not None:
            self.data_collator = GroupCollator(collator, self.group_key, self._group_is_input())
        try:
            return super()._get_dataloader(*args, **kwargs)
        finally:
            self.data_collator = collator

    def _without_groups(self, batch: Any) -> tuple[dict[str, Any], Tensor | None]:
        """The model's inputs, and the encoded groups. A subclass's own loader leaves them as labels."""
        inputs = dict(batch)
        groups = inputs.pop(ENCODED_KEY, None)
        if groups is None and self.group_key in inputs:
            groups = encoded(inputs[self.group_key] if self._group_is_input() else inputs.pop(self.group_key))
        return inputs, groups

    def get_batch_samples(self, epoch_iterator: Any, num_batches: int, device: Any) -> Any:
        batches, tokens = super().get_batch_samples(epoch_iterator, num_batches, device)
        if self._is_plain:
            return batches, tokens
        # A step's loss is a mean over its samples, however they are divided among batches and ranks.
        return batches, Ranks.current().sum(sum(map(find_batch_size, batches)))

    def compute_loss(
        self, model: Any, inputs: Any, return_outputs: bool = False, num_items_in_batch: Any = None
    ) -> Any:
        inputs, groups = self._without_groups(inputs)
        if return_outputs and (self._wants_scores or self.loss is not None):
            try:
                return self._clean_loss(model, inputs, num_items_in_batch)
            except (TypeError, ValueError) as error:
                if not self._is_plain:
                    raise
                # The Trainer takes models whose loss cannot be split by sample, and so must a baseline.
                warnings.warn(f"there are no metrics by group: {error}", stacklevel=2)
                self._can_score = False
        if return_outputs or self._is_plain:
            return super().compute_loss(model, inputs, return_outputs, num_items_in_batch)
        if self._dro is None:
            losses = Scorer(model, self.loss).losses(*split(inputs, self.loss is not None)).reshape(-1)
        else:
            losses = self._dro(inputs, model=model, reduction="none")
        world_size = self.args.world_size
        samples = num_items_in_batch or len(losses) * world_size
        if self._reweighting is None:
            return losses.float().sum() * (world_size / samples)
        if groups is None and self._reweighting.needs_groups:
            raise ValueError(
                f"the risk or group_sizes needs groups, but the dataset's items have no {self.group_key!r}: "
                "name the entry that holds them in group_key"
            )
        if groups is not None and len(groups) != len(losses):
            raise ValueError(f"the collator made {len(losses)} rows of {len(groups)} items: pad, do not pack")
        # A sample without a label has no loss, and its 0 would make its group look easy.
        kept = ~have_no_label(unwrapped(model), inputs.get("labels"), losses)
        names = None if groups is None else decoded(groups[kept.to(groups.device)])
        total = self._reweighting.weighted_sum(losses[kept], names)
        if self.accelerator.sync_gradients and total.requires_grad:
            self._reweighting.update()
        return total / samples

    def _clean_loss(self, model: Any, batch: dict[str, Any], num_items_in_batch: Any) -> tuple[Tensor, Any]:
        """The loss and the outputs for evaluation. It leaves each sample's scores for `prediction_step`."""
        scorer, (inputs, labels) = Scorer(model, self.loss), split(batch, self.loss is not None)
        outputs, targets = scorer.outputs(inputs, labels)
        losses = scorer.scored(outputs, targets, count_of(inputs, labels)).reshape(-1)
        self._scores = sample_scores(unwrapped(model), outputs, targets if labels is None else labels, losses)
        if self.label_smoother is not None or self.compute_loss_func is not None:
            return super().compute_loss(model, batch, True, num_items_in_batch)
        outputs = outputs if isinstance(outputs, Mapping) else {"logits": outputs}
        return outputs.get("loss", losses).mean() if self.loss is None else losses.mean(), outputs

    def prediction_step(
        self, model: Any, inputs: Any, prediction_loss_only: bool, ignore_keys: list[str] | None = None
    ) -> Any:
        inputs, groups = self._without_groups(inputs)
        self._scores, self._wants_scores = None, groups is not None and self._can_score
        result = super().prediction_step(model, inputs, prediction_loss_only, ignore_keys)
        if groups is not None and self._scores is not None:
            # This drops the samples that were repeated to give every rank a whole batch.
            groups, scores = self.accelerator.gather_for_metrics((groups.to(self.args.device), self._scores))
            self._group_metrics.add(decoded(groups), scores)
        return result

    def evaluation_loop(
        self,
        dataloader: Any,
        description: str,
        prediction_loss_only: bool | None = None,
        ignore_keys: list[str] | None = None,
        metric_key_prefix: str = "eval",
    ) -> Any:
        self._group_metrics, self._can_score = GroupMetrics(), True
        output: Any = super().evaluation_loop(
            dataloader, description, prediction_loss_only, ignore_keys, metric_key_prefix
        )
        by_group = self._group_metrics.result() if self._can_score else {}
        for name, value in by_group.items():
            output.metrics.setdefault(f"{metric_key_prefix}_{name}", value)
        return output

    def log(self, logs: dict[str, float], start_time: float | None = None) -> None:
        if "loss" in logs and self._reweighting is not None:
            logs.update(self._reweighting.logs())
        super().log(logs, start_time)

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        super()._save_optimizer_and_scheduler(output_dir)
        if self._reweighting is not None and self.args.should_save:
            self._reweighting.save(Path(output_dir, FILE_NAME))

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        super()._load_optimizer_and_scheduler(checkpoint)
        if checkpoint is None or self._reweighting is None:
            return
        if (file := Path(checkpoint, FILE_NAME)).exists():
            self._reweighting.load(file)
        else:
            warnings.warn(f"{checkpoint} has no {FILE_NAME}, so the weights start anew", stacklevel=2)
