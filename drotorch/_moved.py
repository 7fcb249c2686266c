"""Lets pickles of earlier releases find the classes that have moved since."""

import sys
from functools import partial
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

# A module that pickles name, and where its classes are now. Both are inside `drotorch`.
MOVED = {
    "certification.proof": "evaluation.certification",
    "evaluation.certification.proof": "evaluation.certification",
    "evaluation.curve": "evaluation",
    "evaluation.networks": "orthogonal",
    "halpern.tolerances": "halpern",
    "inclusion": "optim.inclusion",
    "inclusion.solve": "optim.inclusion",
    "linear.path": "linear",
    "linear.primal_dual": "linear.solvers.primal_dual",
    "linear.search": "linear",
    "linear.solver.primal_dual": "linear.solvers.primal_dual",
    "networks.orthogonal": "orthogonal",
    "page.schedules": "page",
    "projections.cones": "projections",
    "projections.simplex": "projections",
    "reweighted.dro": "objectives.reweighted",
    "reweighting.divergences": "reweighting",
    "reweighting.spectral": "reweighting",
    "reweighting.worst_group": "reweighting",
    "saved.base": "tabular.models.base",
    "saved.linear": "tabular.models.linear",
    "saved.network": "tabular.models.network",
    "saved.predictor": "_moved",
    "tables.columns": "tabular.columns",
    "tables.preparation": "tabular.preparation",
    "tables.target": "tabular.target",
    "training.result": "training",
    "wasserstein.dro": "objectives.wasserstein",
    "wasserstein.evaluation": "evaluation",
}
# Python imports a module's package first, so those that are gone need a stand-in too.
FORMER_PACKAGES = (
    "certification",
    "linear.solver",
    "networks",
    "reweighted",
    "saved",
    "tables",
    "wasserstein",
)


def _find(home: str, name: str) -> Any:
    if name.startswith("__"):  # Tools that scan all modules must not set off imports.
        raise AttributeError(name)
    return resolve_name(f"drotorch.{home}:{name}")


def register() -> None:
    for old in (*FORMER_PACKAGES, *MOVED):
        module = sys.modules[f"drotorch.{old}"] = ModuleType(f"drotorch.{old}")
        if old in MOVED:
            vars(module)["__getattr__"] = partial(_find, MOVED[old])


class _EarlySavedModel:
    """Becomes today's class. It had no recalibration, and one kind of preparation for all tasks."""

    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        model, steps = state["_model"], vars(state["_preparation"])
        model.notes = []
        if hasattr(model, "network"):
            vars(model)["_predictor"] = model.network
        returns = _find("tabular.returns.preparation", "ReturnsPreparation")
        kind = type(state["_preparation"]) if steps["target"] else returns
        self.__class__ = _find("tabular.models.predictor", "SavedModel")
        self.__init__(model, kind(**steps))


SavedModel = _EarlySavedModel  # The name that its pickles ask for.
