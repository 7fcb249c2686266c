"""The exact worst-case accuracy of a linear classifier, over an order-1 ball."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from drotorch.common import checks
from drotorch.linear.classifier import WassersteinClassifier


def worst_case_accuracy(
    classifier: WassersteinClassifier, X: Any, y: Any, radii: Sequence[float]
) -> list[float]:
    """The adversary spoils the cheapest samples first, by a move to the boundary or by a flipped label."""
    scores, slopes = classifier.decision_function(X), classifier.coef_
    if scores.ndim == 1:
        scores, slopes = np.column_stack([0 * scores, scores]), np.vstack([0 * slopes, slopes])
    slopes = slopes * classifier.mobility(slopes.shape[1])
    dual_norm = checks.dual_exponent(checks.ground_norm(classifier.norm))
    right = classifier.classes_[scores.argmax(1)] == np.asarray(y)
    prices = []
    for label, slope in enumerate(slopes):
        rows = scores[right & (scores.argmax(1) == label)]
        steepness = np.linalg.norm(slope - slopes, dual_norm, 1)
        distances = np.divide(
            rows[:, [label]] - rows, steepness, np.full_like(rows, np.inf), where=steepness > 0
        )
        prices.append(np.minimum(distances.min(1), classifier.label_cost))
    costs = np.sort(np.concatenate(prices))
    spent = np.append(0.0, np.cumsum(costs[np.isfinite(costs)])) / len(right)
    spoiled = [np.interp(radius, spent, np.arange(len(spent))) if radius else 0.0 for radius in radii]
    return [float(right.sum() - count) / len(right) for count in spoiled]
