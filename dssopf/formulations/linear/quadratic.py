"""An objective to second order in the decisions, and its piecewise-linear form for an LP."""

from functools import cached_property

import cvxpy as cp
import numpy as np

from dssopf.formulations.convex.model import Constraint, Expression
from dssopf.network.arrays import Floats

# Tangents at distances that double keep a square within a ninth of its value.
TANGENT_STEPS = 2.0 ** np.arange(-10, 2)
FLAT_BELOW = 1e-10  # of the largest curvature


class Quadratic:
    """value + gradient·d + d·curvature·d, with d = z − centre and a convex last term.

    That term is a sum of squares Σ w², with w = root·d. A linear solver gets the tangents of each
    square, which never overstate it. They are dense near the centre, and are also laid at every
    `visited` point, so that they are exact where the rounds have been.
    """

    def __init__(
        self,
        centre: Floats,
        value: float,
        gradient: Floats,
        curvature: Floats,
        visited: list[Floats] | None,  # None keeps the squares
    ) -> None:
        self.centre, self.value, self.gradient = centre, value, gradient
        self.curvature, self._visited = curvature, visited

    @cached_property
    def _root(self) -> Floats:
        if not self.curvature.any():
            return np.zeros((0, len(self.centre)))
        size, axes = np.linalg.eigh(self.curvature)
        kept = size > FLAT_BELOW * abs(size).max()
        return (axes[:, kept] * np.sqrt(size[kept])).T

    @cached_property
    def _touching(self) -> Floats:
        """The values of |w| where each square has a tangent, rising from 0."""
        points = [np.zeros(len(self._root))]
        points += [step * np.linalg.norm(self._root, axis=1) for step in TANGENT_STEPS]
        points += [abs(self._root @ (z - self.centre)) for z in self._visited or ()]
        return np.sort(points, axis=0).T

    def at(self, z: Floats) -> float:
        """The value as the solver sees it."""
        w = abs(self._root @ (z - self.centre))
        squares = w**2
        if self._visited is not None:
            squares = (self._touching * (2 * w[:, None] - self._touching)).max(axis=1)
        return float(self.value + self.gradient @ (z - self.centre) + squares.sum())

    def expression(self, z: Expression, scale: float) -> tuple[Expression, list[Constraint]]:
        """`scale` is the size of the value, by which the solver's own variables are divided."""
        tangent = (self.value - self.gradient @ self.centre) * z[-1] + self.gradient @ z
        if not len(self._root):
            return tangent, []
        w = (self._root / np.sqrt(scale)) @ (z - self.centre)
        if self._visited is None:
            return tangent + scale * cp.sum_squares(w), []
        # One bounded variable for each tangent's stretch is far cheaper than a row for each.
        touching = self._touching / np.sqrt(scale)
        kinks = (touching[:, 1:] + touching[:, :-1]) / 2
        widths = np.diff(kinks, axis=1, prepend=0, append=np.inf)
        stretches = cp.Variable(widths.shape, bounds=[0 * touching, widths])
        reach, signed = cp.sum(stretches, axis=1), cp.Variable(len(widths))
        squares = cp.sum(cp.multiply(2 * touching, stretches))
        return tangent + scale * squares, [signed == w, signed <= reach, -signed <= reach]
