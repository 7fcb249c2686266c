"""Independent answers, from CVXPY."""

import contextlib
import warnings

import cvxpy as cp
import torch


def solve(objective, constraints=()):
    """The optimal value, at the tightest tolerance that Clarabel reaches."""
    for tol in (1e-13, 1e-12, 1e-11, 1e-10, 1e-9, 1e-8, 1e-7):
        problem = cp.Problem(objective, list(constraints))
        with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
            warnings.simplefilter("ignore")
            problem.solve(solver="CLARABEL", tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
        if problem.status == "optimal":
            return problem.value
    problem.solve(solver="SCS", eps=1e-9)
    assert problem.status == "optimal"
    return problem.value


def nearest(point, constraints):
    """The projection of `point`. SCS places the point itself more accurately than Clarabel does."""
    x = cp.Variable(point.shape)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - point.numpy())), constraints(x))
    problem.solve(solver="SCS", eps=1e-11, max_iters=200_000)
    assert problem.status == "optimal"
    return torch.tensor(x.value)
