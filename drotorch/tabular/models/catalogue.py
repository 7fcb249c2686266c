"""The models and data that the command knows by name, and the settings that each model takes."""

import math
from dataclasses import dataclass
from typing import Any

BUILT_IN_DATA = ("breast-cancer", "digits", "diabetes")
RISKS = {
    "cvar": "CVaR",
    "chi2": "ChiSquare",
    "kl": "KL",
    "tv": "TotalVariation",
    "spectral": "Spectral",
    "group": "WorstGroup",
}

OPTION_DEFAULTS: dict[str, Any] = {
    "tol": 1e-4,
    "label_cost": math.inf,
    "ridge": 0.0,
    "max_iter": 50_000,
    "quantile": 0.5,
    "delta": 1.0,
    "risk_aversion": 1.0,
    "tail": 0.05,
    "min_weight": 0.0,
    "max_weight": 1.0,
    "task": None,
    "order": 2.0,
    "certified": 0.0,
    "passes": None,
    "batch_size": 64,
    "estimator": None,
    "lr": None,
    "hidden": [128],
    "loss": None,
    "reweight": None,
    "class_weight": None,
    "lowest_return": None,
}


@dataclass(frozen=True)
class Kind:
    """`task` is None for a network, whose target decides. `loss` is the linear estimator's name for it."""

    task: str | None
    options: tuple[str, ...]
    loss: str | None = None
    radius: float = 0.1


_LINEAR = ("tol", "max_iter", "ridge", "reweight")
_CLASSIFIER = (*_LINEAR, "label_cost", "class_weight")
_OWN_NETWORK = Kind(
    None, ("tol", "task", "order", "certified", "passes", "batch_size", "estimator", "lr", "loss", "reweight")
)
MODELS = {
    "logistic": Kind("classification", _CLASSIFIER, "logistic"),
    "multinomial": Kind("classification", _CLASSIFIER, "logistic"),
    "svm": Kind("classification", _CLASSIFIER, "hinge"),
    "lad": Kind("regression", _LINEAR, "absolute"),
    "huber": Kind("regression", (*_LINEAR, "delta"), "huber"),
    "quantile": Kind("regression", (*_LINEAR, "quantile"), "quantile"),
    "least-squares": Kind("regression", _LINEAR, "squared"),
    "portfolio": Kind(
        "portfolio",
        ("tol", "max_iter", "risk_aversion", "tail", "min_weight", "max_weight", "lowest_return"),
        radius=0.001,
    ),
    "mlp": Kind(None, (*_OWN_NETWORK.options, "hidden")),
    # Certified training has no bound for its sorting.
    "orthogonal": Kind(None, (*(name for name in _OWN_NETWORK.options if name != "certified"), "hidden")),
}


def kind_of(model: str) -> Kind:
    if ":" in model:
        return _OWN_NETWORK
    if model not in MODELS:
        raise ValueError(f"--model must be one of {', '.join(MODELS)} or MODULE:FUNCTION, got {model!r}")
    return MODELS[model]


def model_options(model: str, flags: dict[str, Any]) -> dict[str, Any]:
    """The model's settings with their defaults. A flag that would have no effect is refused."""
    taken = kind_of(model).options
    for name, default in OPTION_DEFAULTS.items():
        if name not in taken and flags[name] not in (None, default):
            raise ValueError(f"--{name.replace('_', '-')} does not apply to --model {model}")
    if flags["certified"] and (flags["reweight"] or not flags["order"] == float(flags["norm"]) == math.inf):
        raise ValueError("--certified needs --order inf and --norm inf, and takes no --reweight")
    if flags["certified"] and flags["radius"] == 0:
        raise ValueError("--certified needs a --radius above 0")
    return {name: OPTION_DEFAULTS[name] if flags[name] is None else flags[name] for name in taken}
