"""The portfolio with a lower bound on returns, against skfolio's DistributionallyRobustCVaR."""

import time
from argparse import Namespace
from importlib import import_module
from importlib.util import find_spec

import numpy as np

from drotorch.linear import WassersteinPortfolio
from scripts.benchmarks.measure import header, row


def portfolio(options: Namespace) -> None:
    rng, (days, assets) = np.random.default_rng(0), (60, 3) if options.quick else (2_000, 20)
    returns = 0.0005 + 0.01 * (
        rng.standard_t(4, (days, assets)) * rng.uniform(0.5, 2, assets) + rng.standard_t(4, (days, 1))
    )
    peer = import_module("skfolio.optimization").DistributionallyRobustCVaR if find_spec("skfolio") else None
    header("Radius", "Objective", "Seconds", "skfolio's objective", "Seconds", "Speed-up")
    for radius in (0.0002, 0.02, 2.0):
        model, times = WassersteinPortfolio(radius=radius, norm=1, lowest_return=-1), []
        for _ in range(3):
            start = time.perf_counter()
            model.fit(returns)
            times.append(time.perf_counter() - start)
        cells: list[object] = ["", "", ""]
        if peer is not None:
            start = time.perf_counter()
            objective = peer(wasserstein_ball_radius=radius).fit(returns).problem_values_["objective"]
            cells = [
                f"{objective:.6f}",
                seconds := time.perf_counter() - start,
                f"{seconds / np.median(times):.0f}×",
            ]
        row(radius, f"{model.objective_:.6f}", float(np.median(times)), *cells)
