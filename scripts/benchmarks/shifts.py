"""What robustness buys on real shifts, given 100 labelled rows from after each."""

import warnings
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit, softmax
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV

from drotorch.linear import WassersteinClassifier, WassersteinRegressor
from drotorch.linear.model_selection.grid import RADII, candidates
from drotorch.tabular.models import recalibration
from scripts.benchmarks import shift_data
from scripts.benchmarks.measure import header, row

# Each file's training domain. Every other domain with enough rows is a shift.
SOURCES = {
    "heart": "cleveland",
    "wine": "white",
    "acs": "ma2018",
    "bank": "2008",
    "bike": "2011",
    "gas": "b1",
}
LABELLED, DRAWS = 100, 10
PENALTIES = np.logspace(-4, 4, 17)
METHODS = (
    "Cross-validated",
    "Tuned",
    "Recalibrated",
    "Same prior",
    "Boosting",
    "Not recalibrated",
    "drotorch",
)


def losses(predictions: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each row's log loss, or squared error. `predictions` may hold several models along its first axis."""
    if y.dtype.kind == "f":
        return (predictions - y) ** 2
    return -np.log(predictions[..., np.arange(len(y)), y].clip(1e-15))


def _predicted(model: Any, X: np.ndarray) -> np.ndarray:
    return model.predict_proba(X) if hasattr(model, "predict_proba") else model.predict(X)


def _recalibrated(predictions: np.ndarray, y: np.ndarray, known: np.ndarray) -> np.ndarray:
    """An affine map of the output or the logit, or for many classes a temperature."""
    if y.dtype.kind == "f":
        return LinearRegression().fit(predictions[known, None], y[known]).predict(predictions[:, None])
    if predictions.shape[1] == 2 and len(set(y[known])) == 2:
        scores = logit(predictions[:, 1:].clip(1e-12, 1 - 1e-12))
        return LogisticRegression().fit(scores[known], y[known]).predict_proba(scores)
    cooled = softmax(np.logspace(-3, 0.5, 36)[:, None, None] * np.log(predictions.clip(1e-300)), 2)
    return cooled[losses(cooled[:, known], y[known]).mean(1).argmin()]


def _with_prior(predictions: np.ndarray, y: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The command line's recalibration. Log probabilities are a softmax's scores, up to a constant."""
    if y.dtype.kind == "f":
        found = recalibration.for_numbers(predictions[known], y[known])
        return found.scale * predictions + found.biases
    scores = np.log(predictions.clip(1e-300))
    found = recalibration.for_classes(scores[known], y[known])
    return softmax(found.scale * scores + found.biases, 1)


def _families(X: np.ndarray, y: np.ndarray, later: np.ndarray, quick: bool) -> dict[str, np.ndarray]:
    """Each method's candidates, as predictions for the `later` rows. None of them depends on the draw."""
    regression, step = y.dtype.kind == "f", 8 if quick else 1
    plain, name = (Ridge(), "alpha") if regression else (LogisticRegression(max_iter=2000), "C")
    scoring = "neg_mean_squared_error" if regression else "neg_log_loss"
    boosting = (HistGradientBoostingRegressor if regression else HistGradientBoostingClassifier)(
        early_stopping=True, random_state=0
    )
    ours = WassersteinRegressor("squared") if regression else WassersteinClassifier(multi_class="multinomial")
    settings = candidates(RADII[::step], None if regression else "auto")
    models = {
        "Cross-validated": [GridSearchCV(plain, {name: PENALTIES[::step]}, scoring=scoring).fit(X, y)],
        "Tuned": (plain.set_params(**{name: penalty}).fit(X, y) for penalty in PENALTIES[::step]),
        "Boosting": [boosting.fit(X, y)],
        "Not recalibrated": ours.set_params(warm_start=True, max_iter=500).fit_each(settings, X, y, None),
    }
    return {
        method: np.stack([_predicted(model, later) for model in fitted]) for method, fitted in models.items()
    }


def _rows(frame: Any, source: str, quick: bool) -> Iterator[tuple[str, int, np.ndarray]]:
    """Each shifted domain, its classes, and each method's mean loss on the rows that it was not shown."""
    domains = frame.domain.astype(str).to_numpy()
    training = domains == source
    X, y = shift_data.features(frame, training), frame.y.to_numpy()
    y = y if frame.y.nunique() > 20 else np.unique(y, return_inverse=True)[1]
    families = _families(X[training], y[training], X[~training], quick)
    for domain in sorted(set(domains) - {source}):
        chosen = domains[~training] == domain
        targets, results = y[~training][chosen], []
        own = {method: predictions[:, chosen] for method, predictions in families.items()}
        scored = {method: losses(predictions, targets) for method, predictions in own.items()}
        for draw in range(DRAWS):
            # A small domain keeps half of its rows to be judged on.
            known, unknown = np.split(
                np.random.default_rng(draw).permutation(len(targets)), [min(LABELLED, len(targets) // 2)]
            )
            best = {method: own[method][scored[method][:, known].mean(1).argmin()] for method in own}
            best["Recalibrated"] = _recalibrated(best["Cross-validated"], targets, known)
            best["Same prior"] = _with_prior(best["Cross-validated"], targets, known)
            best["drotorch"] = _with_prior(best["Not recalibrated"], targets, known)
            results.append([losses(best[method], targets)[unknown].mean() for method in METHODS])
        yield domain, 0 if y.dtype.kind == "f" else y.max() + 1, np.mean(results, 0)


def _toy() -> Any:
    X = np.random.default_rng(0).normal(size=(300, 3))
    return pd.DataFrame(X[:, :2]).assign(domain=np.repeat(["cleveland", "other"], 150), y=X[:, 0] > X[:, 2])


def shifts(options: Namespace) -> None:
    header("File", "Shift to", *METHODS)
    binary: dict[str, list[np.ndarray]] = {}
    for name, source in list(SOURCES.items())[: 1 if options.quick else None]:
        if (frame := _toy() if options.quick else shift_data.table(options, name)) is None:
            return
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for domain, classes, means in _rows(frame, source, options.quick):
                row(name, domain, *(f"{mean:.3f}" for mean in means))
                if classes == 2:
                    binary.setdefault(name, []).append(means)
    row("Binary", "mean of the shifts", *(f"{mean:.3f}" for mean in np.vstack(list(binary.values())).mean(0)))
    by_file = np.mean([np.mean(rows, 0) for rows in binary.values()], 0)
    row("Binary", "mean of the files", *(f"{mean:.3f}" for mean in by_file))
