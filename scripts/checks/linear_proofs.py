"""Checks the certified linear models against CVXPY, for false bounds and false convergence.

python -m scripts.checks.linear_proofs --count 10000
"""

import copy
import math
import warnings
from fractions import Fraction
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from scripts.checks.linear_problems import Twins, draw
from scripts.checks.linear_reference import Reference
from scripts.checks.runner import Outcome, run

# What the reference's own tolerances may be worth.
SLACK = 2e-7


def plain_model(twins: Twins) -> tuple[np.ndarray, np.ndarray]:
    """The fitted coefficients and intercepts in the plain twin's units, without rounding."""
    fitted: Any = twins.estimator
    if twins.loss == "portfolio":
        return fitted.weights_[None], np.array([fitted.value_at_risk_ / twins.target_unit])
    coefficients, offsets = np.atleast_2d(fitted.coef_), list(map(Fraction, twins.offsets))
    intercepts = [
        float(
            Fraction(b)
            - Fraction(twins.level)
            + sum(a * Fraction(x) for a, x in zip(offsets, w, strict=True))
        )
        for w, b in zip(coefficients, np.atleast_1d(fitted.intercept_), strict=True)
    ]
    return coefficients * twins.units / twins.target_unit, np.array(intercepts) / twins.target_unit


def _same(a: Any, b: Any) -> bool:
    return (a != b).nnz == 0 if sparse.issparse(a) else np.array_equal(a, b)


def check(seed: int) -> Outcome:
    twins = draw(seed)
    before, reference = copy.deepcopy(twins.arguments), Reference(twins)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fitted = twins.estimator.fit(**twins.arguments)
        try:
            best = reference.attained_by_solver()
        except cp.SolverError:
            best = math.inf
    own, violation = reference.score(*(model := plain_model(twins)))
    objective, bound = fitted.objective_ / twins.loss_unit, fitted.lower_bound_ / twins.loss_unit
    # The gap is relative to at least a millionth of the constant model's objective.
    slack = SLACK * abs(own) + 1e-8 + 1e-14 * float(np.abs(model[0]).max())
    faults = {
        "a bound above the optimum": bound > min(best, own) + slack,
        "false convergence": fitted.converged_ and own > best + fitted.tol * abs(own) + slack,
        "a wrong objective": not abs(objective - own) <= slack,
        "an infeasible model": fitted.converged_ and violation > 1e-8,
        "a false contradiction": "contradict" in fitted.message_,
        "changed data": not all(_same(value, twins.arguments[name]) for name, value in before.items()),
    }
    figures = f"{twins.loss}: bound {bound}, objective {objective}, scored {own}, CVXPY {best}"
    named = [f"{name} for {figures}" for name, found in faults.items() if found]
    return Outcome(named, fitted.converged_, best <= own + 1e-5 * abs(own) + slack)


if __name__ == "__main__":
    run(check, __doc__, 10_000)
