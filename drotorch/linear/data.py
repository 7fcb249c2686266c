"""An estimator's checked data, of which each rank may hold some rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from drotorch.common.ranks import Ranks
from drotorch.linear.design import Design
from drotorch.linear.matrix import as_matrix, as_tensor
from drotorch.linear.weights import Weights
from drotorch.reweighting import Risk
from drotorch.reweighting.population import Population, population_of


@dataclass(frozen=True)
class Data:
    """`targets` and `design` hold only the `rows` of `features` that have weight.

    `population` is there for a reweighting, and holds the samples of all ranks.
    """

    features: Any
    targets: Any
    rows: np.ndarray
    design: Design
    population: Population | None = None


def weighted_data(
    X: Any, y: Any, weights: np.ndarray, intercept: bool, device: torch.device, ranks: Ranks
) -> Data:
    rows = np.flatnonzero(weights)
    with ranks.agreeing():
        if not len(rows):
            raise ValueError("no row has any weight: check class_weight and sample_weight")
    matrix = as_matrix(X, device, rows if len(rows) < len(weights) else None)
    design = Design(matrix, Weights(as_tensor(weights[rows], device), ranks), intercept)
    return Data(X, None if y is None else y[rows], rows, design)


def with_population(data: Data, risk: Risk, groups: Any) -> Data:
    design, weights, ranks = data.design, data.design.weights, data.design.ranks
    masses = weights.whole(weights.values)
    if not risk.needs_groups:
        return replace(data, population=Population(masses))
    with ranks.agreeing():
        own = risk.checked(population_of(weights.values, groups, data.features.shape[0], data.rows))
    assert own.groups is not None
    names = list(dict.fromkeys(name for part in ranks.gather(own.names) for name in part))
    numbers = {name: number for number, name in enumerate(names)}
    codes = masses.new_tensor([numbers[name] for name in own.names])[own.groups]
    population = Population(masses, weights.whole(codes).long(), tuple(names))
    # The groups' own sizes do not matter, and equal ones give the solver its best metric.
    weights = weights.times(1 / population.group_masses[codes.long()])
    population = replace(population, masses=weights.whole(weights.values))
    return replace(data, design=Design(design.matrix, weights, design.intercept), population=population)
