"""From a specification to an untrained model."""

from drotorch.saved.base import Model, Spec
from drotorch.saved.catalogue import kind_of
from drotorch.saved.linear import LinearModel
from drotorch.saved.network import NetworkModel


def build_model(spec: Spec) -> Model:
    return NetworkModel(spec) if kind_of(spec.name).task is None else LinearModel(spec)
