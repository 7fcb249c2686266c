"""The fixed list of the `tables` suite."""

from collections.abc import Iterator
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

from scripts.benchmarks import table_data
from scripts.benchmarks.table_reference import Problem

SPECTRUM = (1, 2, 4, 8)


class Entry(NamedTuple):
    table: str
    scaling: str
    loss: str
    radius: float
    norm: float = 2
    label_cost: float = inf
    risk: str = "mean"
    setting: Any = None
    by_size: bool = False

    @property
    def name(self) -> str:
        parts = [f"{self.table} {self.scaling}", self.loss, f"radius {self.radius:g}"]
        if self.radius:
            parts.append(f"norm {self.norm:g}")
        if self.label_cost < inf:
            parts.append(f"flip cost {self.label_cost:g}")
        if self.risk != "mean":
            parts.append(f"{self.risk} {self.setting or ''}".strip() + (" by size" if self.by_size else ""))
        return ", ".join(parts)

    def on(self, table: table_data.Table) -> Problem:
        groups = table.groups if self.risk == "WorstGroup" else None
        transport = self.radius, self.norm, self.label_cost
        return Problem(table.X, table.y, self.loss, *transport, self.risk, self.setting, groups, self.by_size)


# The list was fixed before the solver was tuned on it. Do not change it to suit a result.
# It leaves out problems whose best model is a constant, and those that Clarabel does not solve in 20 s.
LISTED = [
    Entry("ionosphere", "raw", "logistic", 0.01, 2, 1),
    Entry("ionosphere", "standardised", "hinge", 0.1, 1),
    Entry("meats", "raw", "absolute", 0.001),
    Entry("meats", "standardised", "squared", 0.01, inf),
    Entry("meats", "standardised", "huber", 0.001, 1),
    Entry("oil", "raw", "logistic", 0.01),
    Entry("oil", "raw", "hinge", 0.001, inf),
    Entry("oil", "standardised", "hinge", 0.003, 2, 1),
    Entry("wine", "raw", "absolute", 0),
    Entry("wine", "standardised", "quantile", 0.03, inf),
    Entry("gapminder", "raw", "huber", 0.01),
    Entry("gapminder", "standardised", "quantile", 0.001, 1),
    Entry("a1a", "raw", "hinge", 0.01, inf, 1),
    Entry("a1a", "raw", "logistic", 0),
    Entry("visits", "raw", "quantile", 0.01),
    Entry("medicaid", "standardised", "logistic", 0.003, 1, 2),
    Entry("housing", "raw", "absolute", 0.01),
    Entry("housing", "standardised", "squared", 0.1),
    Entry("wine grades", "standardised", "multinomial", 0.01, 2, 1),
    Entry("hpc", "raw", "multinomial", 0.001),
    Entry("hpc", "standardised", "multinomial", 0.01, inf),
    Entry("kitchen", "raw", "hinge", 0.01, inf),
    Entry("a9a", "raw", "hinge", 0.01),
    Entry("adult", "standardised", "logistic", 0.001, inf),
    Entry("ionosphere", "raw", "hinge", 0.01, 2, inf, "CVaR", 0.5),
    Entry("ionosphere", "standardised", "logistic", 0.03, 1, inf, "KL", 0.1),
    Entry("meats", "raw", "squared", 0.001, 2, inf, "CVaR", 0.2),
    Entry("meats", "standardised", "absolute", 0.01, 2, inf, "ChiSquare", 1),
    Entry("oil", "raw", "logistic", 0.01, 2, inf, "WorstGroup"),
    Entry("oil", "standardised", "hinge", 0.1, 2, 2, "WorstGroup", by_size=True),
    Entry("oil", "standardised", "logistic", 0.003, inf, inf, "CVaR", 0.2),
    Entry("wine", "raw", "huber", 0.01, 2, inf, "TotalVariation", 0.1),
    Entry("wine", "standardised", "absolute", 0, 2, inf, "CVaR", 0.1),
    Entry("wine", "standardised", "quantile", 0.01, 1, inf, "Spectral", SPECTRUM),
    Entry("gapminder", "raw", "absolute", 0.01, inf, inf, "WorstGroup"),
    Entry("gapminder", "standardised", "huber", 0.01, 2, inf, "KL", 0.1),
    Entry("gapminder", "standardised", "squared", 0.1, 2, inf, "WorstGroup", by_size=True),
    Entry("a1a", "raw", "logistic", 0.01, 2, 1, "ChiSquare", 0.1),
    Entry("a1a", "raw", "hinge", 0.003, 1, inf, "TotalVariation", 0.05),
    Entry("visits", "raw", "absolute", 0.1, 2, inf, "KL", 0.05),
    Entry("visits", "standardised", "huber", 0.01, inf, inf, "Spectral", SPECTRUM),
    Entry("medicaid", "raw", "logistic", 0, 2, inf, "ChiSquare", 0.5),
    Entry("housing", "raw", "quantile", 0.001, 2, inf, "CVaR", 0.3),
    Entry("housing", "standardised", "absolute", 0.01, 1, inf, "WorstGroup"),
    Entry("wine grades", "raw", "multinomial", 0.003, 2, inf, "CVaR", 0.5),
    Entry("hpc", "standardised", "multinomial", 0.03, 2, inf, "WorstGroup", by_size=True),
    Entry("books", "raw", "hinge", 0.03, 2, inf, "ChiSquare", 0.2),
    Entry("a9a", "raw", "hinge", 0.003, inf, inf, "CVaR", 0.7),
    Entry("adult", "standardised", "logistic", 0.03, 2, inf, "WorstGroup", by_size=True),
]
SPARSE_HINGE = Entry("indicators", "generated", "hinge", 0.003, 2, 1)
A9A = [Entry("a9a", "raw", "logistic", radius, 2, 1) for radius in (0.1, 0.01)]
QUICK = [SPARSE_HINGE, Entry("indicators", "generated", "logistic", 0.01, 2, inf, "CVaR", 0.8)]


def read(folder: Path, entries: list[Entry]) -> Iterator[tuple[str, Problem]]:
    for entry in entries:
        if entry.table == "indicators":
            table = table_data.indicators(10_000, 300, 0.04, 0.03)
        else:
            table = table_data.read(folder, entry.table, standardised=entry.scaling == "standardised")
        yield entry.name, entry.on(table)
