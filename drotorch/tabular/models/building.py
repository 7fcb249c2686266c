"""From a specification to an untrained model."""

from drotorch.tabular.models.base import Model, Spec
from drotorch.tabular.models.catalogue import kind_of
from drotorch.tabular.models.linear import LinearModel
from drotorch.tabular.models.network import NetworkModel


def build_model(spec: Spec) -> Model:
    return NetworkModel(spec) if kind_of(spec.name).task is None else LinearModel(spec)
