"""Projections onto closed convex sets, and proximal maps, as modules.

`projection(point, tol=1e-8)` returns the nearest point of the set, to within `tol`. A point may have any
shape and counts as one vector.
"""

from drotorch.projections.base import Projection, ProjectionReport
from drotorch.projections.elementary import Affine, Ball, Box, Halfspace, SecondOrderCone
from drotorch.projections.iterative import Intersection, Polyhedron
from drotorch.projections.proximal import L1Norm, Proximal
from drotorch.projections.simplex import BoxedSimplex, Simplex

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
