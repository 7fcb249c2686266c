"""A classifier's last linear layer: finding it, recording its inputs, and writing new weights into it."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from drotorch.common.tensors import cast_like
from drotorch.objectives.model import Scorer, copied, eagerly
from drotorch.objectives.outputs import logits_in

LINEAR_LAYERS = nn.Linear | nn.Conv1d | nn.Conv2d | nn.Conv3d
# Loose enough for bfloat16, on logits of about unit size.
ROUNDING = 0.05


class LastLayer:
    """Of the linear layers in `head`, the one that the model calls last on `batch`."""

    def __init__(self, model: nn.Module, head: nn.Module, batch: tuple[Any, Any]) -> None:
        self.scorer = Scorer(model, functional.cross_entropy)
        calls, _ = self._calls([part for part in head.modules() if isinstance(part, LINEAR_LAYERS)], batch)
        if not calls:
            raise ValueError(f"the model calls no nn.Linear or convolution in head, a {type(head).__name__}")
        self.layer: Any = calls[-1][0]
        self._check_parameters(model)
        self.outputs, self.width = self.layer.weight.shape[:2]
        self.has_bias = self.layer.bias is not None
        self._check_decides(batch)

    def features(self, batch: tuple[Any, Any]) -> Tensor:
        """The layer's inputs, of shape (samples, width), on the host."""
        return self._recorded(batch)[0]

    def logits(self, features: Tensor) -> Tensor:
        weight = self.layer.weight.detach().cpu().flatten(1).to(features.dtype)
        bias = self.layer.bias.detach().cpu().to(features.dtype) if self.has_bias else None
        return functional.linear(features, weight, bias)

    def write(self, weight: Tensor, bias: Tensor) -> None:
        """In place, so that optimizers and wrappers keep the same parameters."""
        pairs = [(self.layer.weight, weight)] + [(self.layer.bias, bias)] * self.has_bias
        pairs = [(part, cast_like(value, part).reshape(part.shape)) for part, value in pairs]
        if not all(value.isfinite().all() for _, value in pairs):
            raise ValueError(
                f"the new weights overflow {self.layer.weight.dtype}: use a wider type for the head"
            )
        for part, value in pairs:
            part.data.copy_(value)
        torch.clear_autocast_cache()

    def _calls(self, layers: list[Any], batch: tuple[Any, Any]) -> tuple[list[tuple[Any, Tensor]], Any]:
        """Each call of these layers, with its input, and the model's outputs."""
        calls = []

        def record(layer: Any, args: Any, kwargs: Any, _: Any) -> None:
            calls.append((layer, (*args, *kwargs.values())[0].detach().to("cpu", copy=True)))

        hooks = [layer.register_forward_hook(record, with_kwargs=True) for layer in layers]
        try:
            with self.scorer.evaluating(), eagerly():
                outputs, _ = self.scorer.outputs(*copied(batch))
        finally:
            for hook in hooks:
                hook.remove()
        return calls, outputs

    def _recorded(self, batch: tuple[Any, Any]) -> tuple[Tensor, Any]:
        calls, outputs = self._calls([self.layer], batch)
        if len(calls) != 1:
            raise ValueError(f"the model must call its head once for a batch, but did {len(calls)} times")
        features, count = calls[0][1], len(batch[1])
        if features.numel() != count * self.width:
            raise ValueError(
                f"the head must get one vector for each sample, but got shape {tuple(features.shape)} for "
                f"{count} samples. Pool over tokens or pixels before the head"
            )
        if not features.isfinite().all():
            raise ValueError("the head's inputs contain NaN or infinity")
        return features.reshape(count, -1).to(torch.promote_types(features.dtype, torch.float32)), outputs

    def _check_parameters(self, model: nn.Module) -> None:
        layer = self.layer
        if layer.weight.shape[2:].numel() != 1 or getattr(layer, "groups", 1) != 1:
            raise ValueError(
                f"a convolution can be a head only with a kernel of size 1 and one group: {layer}"
            )
        own = [part for part in (layer.weight, layer.bias) if part is not None]
        if not all(isinstance(part, nn.Parameter) and part.is_floating_point() for part in own):
            raise ValueError(
                "the head's weights are parametrized, pruned or quantized: use a plain nn.Linear"
            )
        addresses = set(map(_address, own))
        for path, module in model.named_modules():
            for name, part in module.named_parameters(path, recurse=False):
                if module is not layer and _address(part) in addresses:
                    raise ValueError(
                        f"the head's weights are tied to {name}, which a refit would change too. Untie them: "
                        "head.weight = nn.Parameter(head.weight.detach().clone())"
                    )

    def _check_decides(self, batch: tuple[Any, Any]) -> None:
        """The model's outputs must follow the layer's. Its own weights may be zero, so others are tried."""
        length = float(self.features(batch).norm(dim=1).max()) or 1.0
        random = torch.Generator().manual_seed(0)
        trial = torch.randn(self.outputs, self.width + 1, generator=random, device="cpu")
        saved = [(part, part.detach().clone()) for part in self.layer.parameters()]
        try:
            self.write(trial[:, :-1] / length, trial[:, -1])
            features, outputs = self._recorded(batch)
            logits = self.logits(features).float()
        finally:
            for part, value in saved:
                part.data.copy_(value)
        if not any(_follows(scores, logits) for scores in _tensors_in(outputs)):
            raise ValueError(
                "the model's outputs are not the head's, nor their softmax or sigmoid: pass the last layer"
            )


def _address(part: Tensor) -> int:
    """Two parameters may share their memory. Some devices show no address, nor does a lazy parameter."""
    return (0 if nn.parameter.is_lazy(part) else part.data_ptr()) or id(part)


def _tensors_in(outputs: Any) -> list[Tensor]:
    outputs = logits_in(outputs)
    parts = list(outputs.values()) if isinstance(outputs, Mapping) else outputs
    return [part for part in (parts if isinstance(parts, tuple | list) else [parts]) if torch.is_tensor(part)]


def _follows(scores: Tensor, logits: Tensor) -> bool:
    """Whether `scores` are the logits at some temperature, or their probabilities, or the logs of those."""
    if scores.numel() != logits.numel():
        return False
    scores = scores.cpu().float().reshape(logits.shape)
    forms = [(scores * logits.norm() / scores.norm(), logits)]
    probabilities = [logits.sigmoid()] + [logits.softmax(1)] * (logits.shape[1] > 1)
    forms += [(given, form) for form in probabilities for given in (scores, scores.exp())]
    return any((given - form).norm() <= ROUNDING * form.norm() for given, form in forms)
