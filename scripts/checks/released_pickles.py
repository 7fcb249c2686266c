"""Writes what a release pickles, with the results that it gave, for tests/test_released_pickles.py.

git archive RELEASE drotorch | tar -x -C FOLDER
PYTHONPATH=FOLDER python scripts/checks/released_pickles.py RELEASE tests/fixtures
"""

import contextlib
import dataclasses
import gzip
import io
import pickle
import shlex
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import nn

import drotorch
from drotorch import halpern, linear, page, projections

RELEASES = FIRST, SECOND, THIRD = "78f9720", "c88a688", "b15afa1"
RANDOM = np.random.RandomState(0)
X = RANDOM.randn(40, 3)
Y = X @ [1.0, -2.0, 0.5] + RANDOM.randn(40)
GROUPS = np.arange(40) % 2
DATA = {
    "binary": (X, Y > 0),
    "classes": (X, np.digitize(Y, [-1, 1])),
    "numbers": (X, Y),
    "returns": (0.01 + 0.05 * X, None),
}
FEATURES = pd.DataFrame(X, columns=["a", "b", "c"])
FEATURES = FEATURES.assign(a=FEATURES.a.mask(Y > 3), site=np.where(GROUPS, "north", "south"))
PRICES = pd.DataFrame(100 * np.cumprod(1 + 0.02 * X, 0), columns=["a", "b", "c"])
TABLES = {name: FEATURES.assign(y=DATA[name][1]) for name in ("binary", "classes", "numbers")}
POINT = torch.tensor([1.5, -0.7, 0.4], dtype=torch.float64)
Classifier = partial(linear.WassersteinClassifier, radius=0.02)
Regressor = partial(linear.WassersteinRegressor, radius=0.02)


class Case(NamedTuple):
    """`build` runs in each release from `since` on. `read` runs there and in today's."""

    build: Callable[[], Any]
    read: Callable[[Any], list[Any]]
    since: str = FIRST


def risk(name: str, *arguments: Any, **options: Any) -> Any:
    return getattr(import_module("drotorch.reweighting"), name)(*arguments, **options)


def smooth_hinge() -> Any:
    return linear.GLMLoss(partial(torch.hypot, torch.tensor(1.0)), lipschitz=1.0)


# The data, the estimator, and the first release that had it.
ESTIMATORS: dict[str, tuple[str, Callable[[], Any], str]] = {
    "binary": ("binary", lambda: Classifier(label_cost=2.0), FIRST),
    "one against the rest": ("classes", Classifier, FIRST),
    "warm": ("binary", lambda: Classifier("hinge", norm=1, warm_start=True), FIRST),
    "glm": ("binary", lambda: Classifier(smooth_hinge()), FIRST),
    "constrained": ("binary", lambda: Classifier(constraint=projections.Box(-0.5, 0.5)), FIRST),
    "regressor": ("numbers", lambda: Regressor("huber"), FIRST),
    "squared": ("numbers", lambda: Regressor("squared", warm_start=True), FIRST),
    "portfolio": ("returns", lambda: linear.WassersteinPortfolio(upper=0.6), FIRST),
    "worst group": ("binary", lambda: Classifier(reweighting=risk("WorstGroup")), SECOND),
    "multinomial": ("classes", lambda: Classifier(multi_class="multinomial", warm_start=True), SECOND),
    "reweighted": ("numbers", lambda: Regressor("squared", reweighting=risk("CVaR", 0.5)), SECOND),
    "bounded portfolio": (
        "returns",
        lambda: linear.WassersteinPortfolio(norm=1, radius=0.01, lowest_return=-1),
        SECOND,
    ),
    "radius by group": (
        "binary",
        lambda: Classifier(reweighting=risk("WorstGroup"), radius_by_group="size"),
        THIRD,
    ),
}


def groups_for(estimator: Any) -> dict[str, Any]:
    return {"groups": GROUPS} if getattr(estimator, "reweighting", None) else {}


def fitted(name: str, estimator: Any = None) -> Any:
    data, build, _ = ESTIMATORS[name]
    estimator = build() if estimator is None else estimator
    return estimator.fit(*DATA[data], **groups_for(estimator))


def estimator_results(data: str, estimator: Any) -> list[Any]:
    loss = estimator.worst_case_loss(*DATA[data], **groups_for(estimator))
    results = [*predictions(DATA[data][0], estimator), loss, estimator.objective_]
    if data == "classes" and getattr(estimator, "multi_class", None) != "multinomial":
        return results  # Each class has a worst case of its own.
    worst = estimator.worst_case(*DATA[data], **groups_for(estimator))
    return [*results, worst.loss, worst.distance]


def predictions(data: Any, model: Any) -> list[Any]:
    classifies = getattr(model, "classes_", None) is not None and hasattr(model, "predict_proba")
    return [model.predict(data), *([model.predict_proba(data)] if classifies else [])]


def search(estimator: Any, data: str) -> Any:
    searcher = linear.WassersteinSearchCV(estimator, radii=[0.01, 0.1], cv=2, progress=False)
    return searcher.fit(*DATA[data], **groups_for(estimator))


def search_results(searcher: Any) -> list[Any]:
    return [*predictions(X, searcher), searcher.best_score_, searcher.cv_results_["mean_test_score"]]


def problem() -> tuple[Any, Any, Any]:
    data = torch.utils.data.TensorDataset(torch.tensor(X).float(), torch.tensor(Y > 0).long())
    return nn.Sequential(nn.Linear(3, 2)), nn.CrossEntropyLoss(reduction="none"), data


def wasserstein() -> Any:
    return drotorch.WassersteinDRO(*problem(), 0.1)


def fields(result: Any) -> dict[str, Any]:
    """As plain values, so that they open whatever becomes of the classes."""

    def plain(value: Any) -> Any:
        if dataclasses.is_dataclass(value):
            return fields(value)
        if isinstance(value, tuple):
            return list(map(plain, value))
        return value.tolist() if hasattr(value, "tolist") else getattr(value, "value", value)

    return {field.name: plain(getattr(result, field.name)) for field in dataclasses.fields(result)}


RESULTS: dict[str, tuple[Callable[[], Any], str]] = {
    "FitResult": (lambda: drotorch.fit(wasserstein(), passes=2, progress=False), FIRST),
    "WorstCase": (lambda: wasserstein().worst_case(), FIRST),
    "RobustnessCurve": (lambda: drotorch.robustness_curve(*problem(), [0.1]), FIRST),
    "InclusionResult": (lambda: drotorch.solve_inclusion(lambda x: x - 1, POINT, lipschitz=1.0), FIRST),
    "WorstCaseDistribution": (lambda: fitted("binary").worst_case(*DATA["binary"]), FIRST),
    "ProjectionReport": (lambda: projections.ProjectionReport(3, 0.5), FIRST),
    "Proof": (lambda: drotorch.certify(*problem(), [0.1]), SECOND),
    "WorstWeights": (
        lambda: drotorch.ReweightedDRO(*problem(), risk("WorstGroup"), GROUPS).worst_case(),
        SECOND,
    ),
    "GroupReport": (lambda: drotorch.group_report(Y > 0, X[:, 1] < 0, GROUPS), THIRD),
    "FitResult with validation": (
        lambda: drotorch.fit(wasserstein(), epochs=2, validation=problem()[2], progress=False),
        THIRD,
    ),
}


def used(projection: Any) -> Any:
    projection(-POINT)  # Leaves a warm start.
    return projection


PROJECTIONS = {
    "Affine": lambda: projections.Affine([[1, 1, 0]], [1]),
    "Ball": lambda: projections.Ball(1, norm=1),
    "Box": lambda: projections.Box(0, 1),
    "BoxedSimplex": lambda: projections.BoxedSimplex(0, 0.6),
    "Halfspace": lambda: projections.Halfspace([1, 0, 1], 1),
    "Intersection": lambda: used(projections.Intersection(projections.Simplex(), projections.Ball(0.8))),
    "L1Norm": lambda: projections.L1Norm(0.5),
    "Polyhedron": lambda: used(projections.Polyhedron(B=[[1, 0, 1]], d=[0.8], cone=projections.Simplex())),
    "SecondOrderCone": projections.SecondOrderCone,
    "Simplex": projections.Simplex,
}
RISKS = {
    "CVaR": (partial(risk, "CVaR", 0.3), SECOND),
    "ChiSquare": (partial(risk, "ChiSquare", 0.5), SECOND),
    "KL": (partial(risk, "KL", 0.2), SECOND),
    "Spectral": (partial(risk, "Spectral", [1, 2, 5]), SECOND),
    "TotalVariation": (partial(risk, "TotalVariation", 0.1), SECOND),
    "WorstGroup": (partial(risk, "WorstGroup"), SECOND),
    "adjusted WorstGroup": (partial(risk, "WorstGroup", size_adjustment=1.0), THIRD),
}


def risk_results(item: Any) -> list[Any]:
    groups = GROUPS if item.needs_groups else None
    return [item(torch.tensor(Y), groups), item.weights(torch.tensor(Y), groups)]


def network() -> Any:
    model = drotorch.OrthogonalMLP(3, 2, hidden=(4,))
    network_results(model)  # Gives the centring layer a mean.
    return model.eval()


def network_results(model: Any) -> list[Any]:
    return [model(torch.tensor(X).float()).detach()]


def loaded_model(table: pd.DataFrame, flags: str) -> Any:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        table.to_csv(f"{folder}/rows.csv", index=False)
        table.iloc[10:].assign(b=table.b + 0.5).to_csv(f"{folder}/shifted.csv", index=False)
        line = f"train {folder}/rows.csv --out {folder}/run --json {flags.format(folder)}"
        assert import_module("drotorch.cli").main(shlex.split(line)) == 0
        return drotorch.load(f"{folder}/run")


NETWORK = "--target y --passes 2 --hidden 4"
MODELS = {
    "logistic": ("classes", "--target y --model logistic --radius 0.02", SECOND),
    "huber": ("numbers", "--target y --model huber --radius 0.02", SECOND),
    "mlp": ("numbers", f"{NETWORK} --model mlp --radius 0.02", SECOND),
    "orthogonal": ("binary", f"{NETWORK} --model orthogonal --radius 0.02", SECOND),
    "recalibrated linear": (
        "binary",
        "--target y --model logistic --radius 0.1 --validate {}/shifted.csv",
        THIRD,
    ),
    "recalibrated mlp": ("binary", NETWORK + " --model mlp --radius 0.1 --validate {}/shifted.csv", THIRD),
}
CASES = {
    **{
        name: Case(partial(fitted, name), partial(estimator_results, data), since)
        for name, (data, _, since) in ESTIMATORS.items()
    },
    **{
        f"unfitted {name}": Case(build, lambda _: [], since) for name, (_, build, since) in ESTIMATORS.items()
    },
    "search": Case(lambda: search(Regressor(), "numbers"), search_results, SECOND),
    "search with groups": Case(
        lambda: search(ESTIMATORS["worst group"][1](), "binary"), search_results, THIRD
    ),
    "path": Case(
        lambda: linear.radius_path(Regressor(), X, Y, radii=[0.01, 0.1], cv=2),
        lambda path: [path.scores, path.best_radius, path.best_estimator.predict(X)],
    ),
    **{name: Case(build, lambda item: [fields(item)], since) for name, (build, since) in RESULTS.items()},
    **{name: Case(build, lambda item: [item(POINT, 1e-12)]) for name, build in PROJECTIONS.items()},
    **{name: Case(build, risk_results, since) for name, (build, since) in RISKS.items()},
    "PowerTolerance": Case(partial(halpern.PowerTolerance, 1.5), lambda item: [item(3)]),
    "SqrtTolerance": Case(partial(halpern.SqrtTolerance, 0.1), lambda item: [item(3)]),
    "ExperimentSchedule": Case(page.ExperimentSchedule, lambda item: list(item(3, 40, 0.5))),
    "LemmaSchedule": Case(
        partial(page.LemmaSchedule, epsilon=0.1, exponent=2, deviation=1, lipschitz=2),
        lambda item: list(item(3, 40, 0.5)),
    ),
    "network": Case(network, network_results, SECOND),
    **{
        f"loaded {name}": Case(
            partial(loaded_model, TABLES[data], flags), partial(predictions, FEATURES), since
        )
        for name, (data, flags, since) in MODELS.items()
    },
    "loaded portfolio": Case(
        partial(loaded_model, PRICES, "--model portfolio --values prices --radius 0.001"),
        partial(predictions, PRICES),
        SECOND,
    ),
}


def names_in(release: str) -> list[str]:
    return [name for name, case in CASES.items() if RELEASES.index(case.since) <= RELEASES.index(release)]


def fixture_name(release: str) -> str:
    return f"release-{release}-pickles.gz"


def write_fixture(release: str, folder: Path) -> None:
    cases = {}
    for name in names_in(release):
        torch.manual_seed(0)
        item = CASES[name].build()
        results = [np.asarray(part).tolist() for part in CASES[name].read(item)]
        cases[name] = pickle.dumps(item), results
    (folder / fixture_name(release)).write_bytes(gzip.compress(pickle.dumps(cases), mtime=0))


if __name__ == "__main__":
    write_fixture(sys.argv[1], Path(sys.argv[2]))
