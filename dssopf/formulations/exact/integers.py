"""The integer variables as one vector, and a quadratic model about one value of it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dssopf.errors import SolverError
from dssopf.formulations.exact.breakpoints import pieces_within_limits
from dssopf.formulations.exact.single_period import Period, Point, QuadraticModel
from dssopf.network.arrays import Bools, Complexes, Floats, Ints
from dssopf.network.dispatch import Dispatch, Settings
from dssopf.problem.problem import Problem


class Integers:
    """z holds the position of each discrete control's variable, then 1 for each unit that is on."""

    def __init__(self, problem: Problem) -> None:
        self.problem, controls = problem, problem.controls
        self.units = np.flatnonzero(controls.commit)
        self.switches = len(controls.integers)  # how many entries of z are positions
        on_off = np.repeat([[0], [1]], len(self.units), axis=1)
        self.lower, self.upper = np.hstack([controls.position_bounds, on_off])
        small = [variable.control.small_steps for variable in controls.integers]
        self.small_steps = np.array(small + [False] * len(self.units), bool)  # as a tap's are

    def nearest(self, dispatch: Dispatch | None) -> Ints:
        """The z of an earlier dispatch, or of the base state."""
        controls, dispatch = self.problem.controls, dispatch or Dispatch()
        same = np.array_equal(dispatch.devices, controls.device)
        on = dispatch.kva[self.units] != 0 if same else np.ones(len(self.units), int)
        z = np.append(controls.positions(self.problem.grid, dispatch), on)
        return np.clip(z, self.lower, self.upper)

    def settings(self, z: Ints) -> Settings:
        return self.problem.controls.settings(self.problem.grid, z)

    def added_to(self, dispatch: Dispatch, z: Ints) -> Dispatch:
        return replace(dispatch, settings=self.settings(z))

    def on(self, z: Ints) -> Bools:
        on = np.ones(len(self.problem.controls), bool)
        on[self.units] = z[self.switches :] > 0
        return on

    def fixed(self, z: Ints) -> Problem:
        return self.problem.fixed(self.settings(z), self.on(z))

    def period(self, z: Ints, like: Period | None = None) -> Period:
        """At these positions, with each unit free to lie anywhere from off to its bounds."""
        problem = self.problem.fixed(self.settings(z), np.ones(len(self.problem.controls), bool))
        controls, commit = problem.controls, self.problem.controls.commit
        bounds = {}
        for key, widen in (("min", np.minimum), ("max", np.maximum)):
            for part in ("kw", "kvar"):
                bound = getattr(controls, f"{key}_{part}")
                bounds[f"{key}_{part}"] = np.where(commit, widen(bound, 0), bound)
        return Period(replace(problem, controls=replace(controls, **bounds)), like)


@dataclass(frozen=True)
class Curvature:
    """The cost's second-order part: Σ ½·weight·(direction·d)² over a few directions."""

    directions: Floats
    weights: Floats

    def of(self, d: Floats) -> float:
        return float(self.weights @ (self.directions @ d) ** 2 / 2)


class Differences(NamedTuple):
    """Finite differences: the effect of one position of each integer variable, at `origin`."""

    origin: Ints
    slopes: Floats  # of the cost
    bends: Floats  # its Hessian
    margins: Floats
    cross: Floats  # the cost's gradient in x


class Neighbourhood(QuadraticModel):
    """A quadratic model over d = [dx; dz]. The terms in dz are differences of power flows."""

    MOST_DIRECTIONS = 16

    def __init__(
        self,
        integers: Integers,
        z: Ints,
        kva: Complexes,
        volts: Complexes,
        near: "Neighbourhood | None" = None,
    ) -> None:
        """The differences of `near`, a model about another z, are reused."""
        period = integers.period(z, near.period if near else None)
        x = np.append(kva.real, kva.imag)[period.free] / period.scale
        super().__init__(period, period.point(x, volts))
        self.integers, self.z, self.size = integers, z, len(x)
        self.reach = np.array([integers.lower - z, integers.upper - z])  # how far dz may go
        self.differences: Differences = near.differences if near else self._differences()
        origin, slopes, bends, self.columns, cross = self.differences
        curvature, shared = self._curvature(cross)
        # The curvature in z that these directions hold already must not be counted twice.
        two_sided, rest = (self.reach[0] < 0) & (self.reach[1] > 0), bends - shared
        if not np.triu(bends, 1).any():  # only the diagonal is known
            rest = np.diag(rest.diagonal() * two_sided)
        own, axes = np.linalg.eigh(rest)
        kept = own > 1e-9 * abs(own).max(initial=0)
        own, axes = own[kept], axes[:, kept]
        # A one-sided difference includes half of the second derivative.
        halves = (shared.diagonal() + axes**2 @ own) / 2 * np.sign(self.reach.sum(axis=0))
        self.gradient = np.append(
            self.gradient, slopes + bends @ (z - origin) - halves * ~two_sided
        )
        self.curvature = Curvature(
            np.vstack([curvature.directions, np.pad(axes.T, ((0, 0), (len(x), 0)))]),
            np.append(curvature.weights, own),
        )

    def _differences(self) -> Differences:
        count, here = len(self.z), (self.point, self.gradient)
        slopes, bends = np.zeros((2, count))
        margins, cross = np.zeros((count, len(self.margins))), np.zeros((count, self.size))
        moved = np.zeros((count, len(self._residuals(self.point))))
        for i in range(self.integers.switches):
            sides = [self._neighbour(i, way) for way in (-1, 1)]
            (low, low_gradient), (high, high_gradient) = (side or here for side in sides)
            span = max(sum(map(bool, sides)), 1)
            slopes[i] = (high.cost - low.cost) / span
            bends[i] = (high.cost + low.cost - 2 * self.point.cost) * (span == 2)
            margins[i] = (high.margins - low.margins) / span
            cross[i] = (high_gradient - low_gradient) / span
            moved[i] = (self._residuals(high) - self._residuals(low)) / span
        hessian = 2 * moved @ moved.T  # Gauss-Newton gives the terms between two of them
        np.fill_diagonal(hessian, np.maximum(hessian.diagonal(), bends))
        return Differences(self.z, slopes, hessian, margins, cross)

    def _residuals(self, point: Point) -> Floats:
        return self.period.cost.residuals(point.flow.volts, point.quantities)

    @cached_property
    def _pins(self) -> Ints:
        """Each device phase's piece of its load model, if every feasible z keeps it; else -1."""
        lowest, highest = pieces_within_limits(self.period, self.point.flow.volts)
        here = self.period.pieces(self.point)
        return np.where((lowest == here) & (here == highest), here, -1)

    def _neighbour(self, i: int, way: int) -> tuple[Point, Floats] | None:
        """The power flow one position away, and the gradient in x there."""
        side, flow = int(way > 0), self.point.flow
        if not self.reach[side, i]:
            return None
        period = self.integers.period(self.z + way * (np.arange(len(self.z)) == i), self.period)
        period.pinned = self._pins
        try:
            point = period.point(
                self.point.x, flow.volts, period.equations.jacobian(flow.volts, flow.injection)
            )
            if not self.size:
                return point, self.gradient
            # Across a breakpoint the gradient jumps, which would look like a huge curvature.
            injection = replace(point.flow.injection, pinned=self.period.pieces(self.point))
            smooth = replace(point, flow=replace(point.flow, injection=injection))
            return point, QuadraticModel(period, smooth).gradient
        except SolverError:
            self.reach[side, i] = 0
            return None

    def _curvature(self, cross: Floats) -> tuple[Curvature, Floats]:
        """The Hessian's main directions, tilted so that vars can stand in for a capacitor."""
        values, vectors = np.linalg.eigh(self.hessian(np.zeros(len(self.margins))))
        kept = np.flatnonzero(values > 1e-6 * values.max(initial=0))[-self.MOST_DIRECTIONS :]
        values, vectors = values[kept], vectors[:, kept]
        tilt = cross @ vectors / values
        return Curvature(np.vstack([vectors, tilt]).T, values), tilt * values @ tilt.T

    def rows(self, constraints: Ints) -> Floats:
        return np.hstack([super().rows(constraints), self.columns[:, constraints].T])

    def combined_row(self, weights: Floats) -> Floats:
        return np.append(super().combined_row(weights), self.columns @ weights)

    def predict(self, dx: Floats) -> tuple[Complexes, Floats]:
        volts, margins = super().predict(dx[: self.size])
        return volts, margins + dx[self.size :] @ self.columns
