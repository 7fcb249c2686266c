"""Held-out scores over all ranks' rows, where rank 0 has only a sample of them."""

import numpy as np

from drotorch.cli import report
from drotorch.common.ranks import Ranks
from drotorch.tabular.models.base import Rows
from drotorch.tabular.models.shared import SharedLinearModel
from drotorch.tabular.totals import total


def shared_scores(
    model: SharedLinearModel, own: Rows, sample: Rows, radius: float, ranks: Ranks
) -> dict[str, float]:
    """All ranks must call it."""
    y, classes = own.y, model.spec.outputs
    predictions = model.predict(own.X)[0] if len(y) else y
    if model.spec.task == "classification":
        counts = [np.bincount(y, predictions == y, classes), np.bincount(y, minlength=classes)]
        scores = report.accuracies(*total(counts, ranks))
    else:
        errors = abs(predictions - y)
        count, absolute, squared = ranks.sums(len(y), errors.sum(), errors @ errors)
        scores = {"rmse": (squared / count) ** 0.5, "mae": absolute / count}
    loss, worst = (model.shared_loss(own, each, sample.taken(np.arange(1))) for each in (0.0, radius))
    return scores | {"loss": loss, "worst_case_loss": worst}
