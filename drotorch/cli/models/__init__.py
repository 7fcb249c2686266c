"""The linear estimators and the networks, behind one interface."""

from drotorch.cli.catalogue import kind_of
from drotorch.cli.models.base import Model, Spec
from drotorch.cli.models.linear import LinearModel
from drotorch.cli.models.network import NetworkModel


def build_model(spec: Spec) -> Model:
    return NetworkModel(spec) if kind_of(spec.name).task is None else LinearModel(spec)
