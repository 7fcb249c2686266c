"""Mehrotra's predictor-corrector method."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from drotorch.linear.interior.blocks import Block

MOST_STEPS = 80
BOUNDARY_SHARE = 0.99


@dataclass
class Program:
    """Minimise cost·z + Σ curvature·z²/2 + the samples' loss within the blocks, and with sums·z = total."""

    point: np.ndarray
    cost: np.ndarray
    curvature: np.ndarray
    blocks: list[Block]
    sums: np.ndarray | None = None
    total: float = 1.0


def iterate(program: Program) -> Iterator[float]:
    """Improves the program in place, and yields the sum of the complementarities after each step.

    It ends when rounding leaves no step.
    """
    gap = first = sum(block.gap() for block in program.blocks)
    for _ in range(MOST_STEPS):
        try:
            with np.errstate(all="raise", under="ignore"):
                gap = _step(program, gap, first)
        except (ArithmeticError, ValueError):
            return
        if not 1e-15 * first < gap < math.inf:
            return
        yield gap


def _step(program: Program, gap: float, first: float) -> float:
    point, blocks = program.point, program.blocks
    hessian = sum((block.hessian(point) for block in blocks), np.diag(program.curvature))
    if program.sums is not None:
        # This changes no step, but stiffens a direction that only the sum holds.
        hessian += np.outer(program.sums, program.sums) * float(
            np.abs(program.sums * hessian.diagonal()).max()
        )
    factor = _factored(hessian)
    gradient = program.cost + program.curvature * point

    def lengths(target: float) -> tuple[np.ndarray, float, float]:
        step = -lapack.dpotrs(factor, sum((block.pull(target) for block in blocks), gradient))[0]
        if (sums := program.sums) is not None:
            response = lapack.dpotrs(factor, sums)[0]
            step += response * (program.total - sums @ (point + step)) / (sums @ response)
        primal, dual = np.max([block.follow(step) for block in blocks], 0).tolist()
        if program.curvature.any():
            primal = dual = max(primal, dual)
        share = BOUNDARY_SHARE if target else 1.0
        return step, share / max(primal, share), share / max(dual, share)

    _, primal, dual = lengths(0.0)
    progress = min(sum(block.gap(primal, dual) for block in blocks) / gap, 1.0)
    step, primal, dual = lengths(max(progress**3, 1e-4) * gap / first)
    if not np.isfinite([primal, dual, *step]).all():
        raise FloatingPointError
    program.point = point + primal * step
    for block in blocks:
        block.move(primal, dual)
    return sum(block.gap() for block in blocks)


def _factored(hessian: np.ndarray) -> np.ndarray:
    """Variables that nothing depends on stay still, and so do the differences of repeated columns."""
    diagonal = hessian.diagonal().copy()
    for exponent in range(-14, -4, 2):
        np.fill_diagonal(hessian, diagonal * (1 + 10.0**exponent) + (diagonal == 0))
        factor, failed = lapack.dpotrf(hessian)
        if not failed:
            return factor
    raise FloatingPointError
