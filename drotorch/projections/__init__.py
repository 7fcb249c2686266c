"""Projections onto closed convex sets, and proximal maps, as modules: `projection(point, tol=1e-8)`."""

from drotorch.projections.base import Projection, ProjectionReport
from drotorch.projections.elementary import (
    Affine,
    Ball,
    Box,
    BoxedSimplex,
    Halfspace,
    SecondOrderCone,
    Simplex,
)
from drotorch.projections.iterative import Intersection, Polyhedron
from drotorch.projections.proximal import L1Norm, Proximal

__all__ = [
    "Affine",
    "Ball",
    "Box",
    "BoxedSimplex",
    "Halfspace",
    "Intersection",
    "L1Norm",
    "Polyhedron",
    "Projection",
    "ProjectionReport",
    "Proximal",
    "SecondOrderCone",
    "Simplex",
]
