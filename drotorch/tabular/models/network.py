"""The built-in perceptron, and a user's own network."""

import importlib
import math
import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.stats import entropy
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from drotorch.evaluation import robustness_curve
from drotorch.evaluation.certification import certify
from drotorch.linear.model_selection.baseline import Evidence
from drotorch.linear.model_selection.splits import Fold
from drotorch.linear.model_selection.trials import FoldScore, FoldScores, Settings
from drotorch.objectives.reweighted import ReweightedDRO
from drotorch.objectives.wasserstein import WassersteinDRO
from drotorch.orthogonal import OrthogonalMLP
from drotorch.reweighting import CVaR, Risk
from drotorch.tabular import limits
from drotorch.tabular.failures import OptionalSteps
from drotorch.tabular.models.base import (
    Examples,
    Model,
    Point,
    Spec,
    ToImages,
    Training,
    WorstCaseSummary,
    balancing_weights,
)
from drotorch.tabular.models.recalibration import Recalibration, for_classes, for_numbers
from drotorch.training import Monitor, fit
from drotorch.training.checkpoint import identity_in

PREDICTION_ROWS = 4096
USUAL_PASSES = 100
# On few rows, the usual passes would be only a handful of steps.
FEWEST_BATCHES = 1000
# A network whose probabilities, or standardised outputs, spread less is as good as constant.
LEAST_SPREAD = 0.01
# A class score this far ahead stands for a perfect prediction.
SURE_MARGIN = 30.0
WEIGHT_DECAYS = (0.1, 0.01, 1e-3, 1e-4)


class _InTargetUnits(nn.Module):
    """Lets a network learn values near 1, whatever the units of the target. Class scores pass unchanged."""

    center: Tensor
    scale: Tensor

    def __init__(self, body: nn.Module, outputs: int) -> None:
        super().__init__()
        self.body, self.outputs = body, outputs
        self.register_buffer("center", torch.zeros((), dtype=torch.float64))
        self.register_buffer("scale", torch.ones((), dtype=torch.float64))

    def forward(self, inputs: Tensor) -> Tensor:
        values, due = self.body(inputs), (len(inputs), self.outputs)
        if not isinstance(values, Tensor) or values.shape not in (due, due[:1] if self.outputs == 1 else due):
            found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
            raise ValueError(f"the network must give a tensor of shape {due} for {due[0]} rows, got {found}")
        return values if self.outputs > 1 else values.reshape(-1).double() * self.scale + self.center


class _Recalibrated(nn.Module):
    def __init__(self, network: nn.Module, recalibration: Recalibration) -> None:
        super().__init__()
        self.network, self.recalibration = network, recalibration

    def forward(self, inputs: Tensor) -> Tensor:
        values = self.network(inputs)
        return values * self.recalibration.scale + torch.tensor(self.recalibration.biases, dtype=values.dtype)


class NetworkModel(Model):
    exact, folds, penalty = False, 3, "weight_decay"
    radius_grid = np.array([0.01, 0.03, 0.1, 0.3, 1.0])

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self.order, self.classifies = spec.options["order"], spec.task == "classification"
        self.loss_name = spec.options["loss"] or ("cross-entropy" if self.classifies else "squared loss")
        with torch.random.fork_rng():
            torch.manual_seed(spec.seed)
            self.network = _InTargetUnits(self._body(), spec.outputs)
        # What predicts and is scored: the network, with any recalibration.
        self._predictor: nn.Module = self.network

    def _body(self) -> nn.Module:
        spec, features = self.spec, len(self.spec.movable)
        if spec.name in ("mlp", "orthogonal"):
            widths = [features, *spec.options["hidden"], spec.outputs]
            if sum(a * b for a, b in pairwise(widths)) > limits.MOST_CELLS:
                raise ValueError(f"--hidden asks for more than the limit of {limits.MOST_CELLS:,} weights")
            if spec.name == "orthogonal":
                return OrthogonalMLP(features, spec.outputs, hidden=spec.options["hidden"])
            layers = [layer for sizes in pairwise(widths) for layer in (nn.Linear(*sizes), nn.ELU())]
            return nn.Sequential(*layers[:-1])
        if not isinstance(body := imported(spec.name)(features, spec.outputs), nn.Module):
            raise TypeError(
                f"{spec.name}(features, outputs) must return a torch.nn.Module, got {type(body).__name__}. "
                "A loss of your own goes in --loss"
            )
        return body

    @cached_property
    def loss(self) -> Callable[..., Tensor]:
        if self.spec.options["loss"] is not None:
            return imported(self.spec.options["loss"])
        return (nn.CrossEntropyLoss if self.classifies else nn.MSELoss)(reduction="none")

    def _inputs(self, X: Any) -> Tensor:
        limits.check_shape(*X.shape)
        dtype = next(self.network.parameters(), torch.zeros(())).dtype
        return torch.as_tensor(X.toarray() if sparse.issparse(X) else X, dtype=dtype).contiguous()

    def _targets(self, y: Any) -> Tensor:
        return torch.tensor(y, dtype=torch.int64 if self.classifies else torch.float64)

    def _dataset(self, X: Any, y: Any) -> TensorDataset:
        return TensorDataset(self._inputs(X), self._targets(y))

    def _problem(self, rows: Examples) -> WassersteinDRO | ReweightedDRO:
        spec, data = self.spec, self._dataset(rows.X, rows.y)
        if spec.options.get("balanced_groups"):
            # The CVaR of the whole tail is the weighted mean.
            weights = balancing_weights(rows.groups)
            return ReweightedDRO(self.network, self.loss, data, CVaR(1.0), sample_weight=weights)
        if spec.risk is None:
            options = {"feature_cost": spec.feature_cost, "certified": spec.options.get("certified", 0.0)}
            return WassersteinDRO(
                self.network, self.loss, data, spec.radius, self.order, spec.norm, **options
            )
        if spec.radius:
            raise ValueError("a network takes --reweight or a --radius, not both")
        return ReweightedDRO(self.network, self.loss, data, spec.risk, rows.groups)

    def check(self, rows: Examples) -> None:
        self._problem(rows)

    def settings_in(self, checkpoint: Path) -> dict[str, Any]:
        return identity_in(checkpoint) if checkpoint.exists() else {}

    def train(self, rows: Examples, events: Path | None = None, checkpoint: Path | None = None) -> Training:
        X, y, _ = rows
        if not self.classifies:
            self.network.center.fill_(y.mean())
            self.network.scale.fill_(y.std() or 1.0)
        settings = {
            name: self.spec.options[name] for name in ("passes", "batch_size", "estimator", "tol", "lr")
        }
        batches = math.ceil(X.shape[0] / settings["batch_size"])
        settings["passes"] = settings["passes"] or max(USUAL_PASSES, FEWEST_BATCHES // batches)
        result = fit(
            problem := self._problem(rows),
            weight_decay=self.spec.options.get("weight_decay", 0.0),
            progress=events is not None,
            seed=self.spec.seed,
            log_dir=events,
            checkpoint=checkpoint,
            resume=checkpoint is not None,
            **settings,
        )
        if events is not None:
            with OptionalSteps(self.notes.append).attempt("The worst case is not described"):
                self.worst_case = self._worst_case_summary(problem, X)
        usual = f"Not converged, as is usual for a network: it ran its {settings['passes']} passes."
        message = result.message if result.converged else f"{usual} Assess it on held-out rows."
        return Training(result.objective, None, result.converged, message, result.seconds)

    def _worst_case_summary(self, problem: WassersteinDRO | ReweightedDRO, X: Any) -> WorstCaseSummary | None:
        if isinstance(problem, ReweightedDRO):
            return WorstCaseSummary(np.zeros(X.shape[1]), weights=problem.worst_case().weights.numpy())
        if not problem.radius:
            return None
        return WorstCaseSummary((problem.worst_case().points - self._inputs(X)).abs().mean(0).numpy())

    def fold_scores(
        self, rows: Examples, settings: Settings, fold: Fold, risk: Risk | None = None
    ) -> FoldScores:
        train, test = map(rows.taken, fold)
        for setting in settings:
            model = NetworkModel(self.spec.changed(setting))
            training = model.train(train)
            evidence = Evidence.of(
                model.is_constant(train.X), self.classifies, model.predict(test.X)[0], test.y
            )
            yield FoldScore(-model.held_out_loss(test, risk), training.converged, evidence)

    def penalties(self, rows: Examples, unit: float) -> list[float]:
        scale = abs(self.constant_loss(rows.y) - self.least_loss(rows.y)) or 1.0
        if self.classifies:
            # The decays suit the cross-entropy, whose constant has the entropy for its loss.
            scale /= entropy(np.bincount(rows.y)) or 1.0
        return [float(f"{decay * scale:.2g}") for decay in WEIGHT_DECAYS]

    @torch.no_grad()
    def losses(self, X: Any, y: Any) -> np.ndarray:
        return self.loss(self._outputs(self._predictor, X), self._targets(y)).reshape(-1).double().numpy()

    def is_constant(self, X: Any) -> bool:
        values, probabilities = self.predict(X)
        spread = (
            values.std() / float(self.network.scale) if probabilities is None else probabilities.std(0).max()
        )
        return bool(spread < LEAST_SPREAD)

    def constant_loss(self, y: Any) -> float:
        targets = self._targets(y)
        if self.classifies:
            outputs = [(targets.bincount(minlength=self.spec.outputs) + 1e-9).log().expand(len(y), -1)]
        else:
            levels = (y.mean(), *np.quantile(y, np.linspace(0, 1, 21)))
            outputs = [torch.full_like(targets, level) for level in levels]
        return min(float(self.loss(output.contiguous(), targets).mean()) for output in outputs)

    def least_loss(self, y: Any) -> float:
        targets = self._targets(y)
        outputs = SURE_MARGIN * torch.eye(self.spec.outputs)[targets] if self.classifies else targets.clone()
        least = float(self.loss(outputs, targets).mean())
        return least if math.isfinite(least) else 0.0

    @torch.no_grad()
    def _outputs(self, network: nn.Module, X: Any) -> Tensor:
        network.eval()
        starts = range(0, X.shape[0], PREDICTION_ROWS)
        return torch.cat([network(self._inputs(X[start : start + PREDICTION_ROWS])) for start in starts])

    def predict(self, X: Any) -> tuple[np.ndarray, np.ndarray | None]:
        values = self._outputs(self._predictor, X)
        if not self.classifies:
            return values.numpy(), None
        return values.argmax(1).numpy(), values.double().softmax(1).numpy()

    def curve(
        self, X: Any, y: Any, radii: Sequence[float], events: Path | None = None, to_images: ToImages = None
    ) -> list[Point]:
        data, spec = self._dataset(X, y), self.spec
        ball: dict[str, Any] = {"order": self.order, "norm": spec.norm, "feature_cost": spec.feature_cost}
        found = robustness_curve(self._predictor, self.loss, data, radii, **ball)
        found = found if self.classifies else replace(found, accuracies=None)
        if to_images is not None:
            found = replace(found, inputs=to_images(found.inputs), worst_inputs=to_images(found.worst_inputs))
        certificate, self.unproven = None, None
        if max(radii) > 0:
            try:
                certificate = certify(self._predictor, self.loss, data, radii, **ball)
            except ValueError as refusal:
                self.unproven = str(refusal)
        with Monitor(events) as monitor:
            monitor.log_curve(found, proof=certificate)
        absent: Any = [None] * len(radii)
        bounds = certificate.losses if certificate else absent
        certified = certificate.accuracies if certificate and found.accuracies else None
        return list(map(Point, radii, found.losses, found.accuracies or absent, bounds, certified or absent))

    def recalibration_on(self, rows: Examples) -> Recalibration:
        outputs = self._outputs(self.network, rows.X).double().numpy()
        return for_classes(outputs, rows.y) if self.classifies else for_numbers(outputs, rows.y)

    def recalibrate(self, recalibration: Recalibration) -> None:
        self._predictor, self.recalibration = _Recalibrated(self.network, recalibration), recalibration

    def arrays(self) -> dict[str, np.ndarray]:
        # NumPy has no bfloat16, and float32 holds it exactly.
        state = self.network.state_dict().items()
        return {
            name: (part.float() if part.dtype == torch.bfloat16 else part).numpy() for name, part in state
        }

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        try:
            self.network.load_state_dict({name: torch.tensor(array) for name, array in arrays.items()})
        except RuntimeError as error:
            raise ValueError(f"the saved weights do not fit {self.spec.name}: {error}") from error


def imported(reference: str) -> Callable[..., Any]:
    """MODULE is importable from the current folder, or is the path of a .py file."""
    module_name, _, name = reference.rpartition(":")
    if not module_name or not name:
        raise ValueError(f"{reference!r} is not of the form MODULE:FUNCTION")
    folder = os.getcwd()
    if module_name.endswith(".py"):
        folder, module_name = str(Path(module_name).resolve().parent), Path(module_name).stem
    if folder not in sys.path:
        sys.path.insert(0, folder)
    try:
        module = importlib.import_module(module_name)
    except ImportError as error:
        raise ImportError(f"cannot import {reference}: {error}") from error
    if not callable(function := getattr(module, name, None)):
        raise ValueError(f"the module {module_name} has no function {name!r}")
    return function
