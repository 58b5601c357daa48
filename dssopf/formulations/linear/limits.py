"""A problem's limits as half-planes, which are passed to the solver as cutting planes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from dssopf.formulations.convex.duals import LimitRows
from dssopf.formulations.linear.norms import Planes
from dssopf.formulations.linear.response import Response
from dssopf.network.arrays import Bools, Complexes, Floats, spans
from dssopf.problem.limits import Limits, LimitSet

PlanesOf = Callable[
    [LimitSet, Complexes, Floats], Planes
]  # from a band, its phasors and its ceiling

GROUPS = 64
BROKEN_BY = 1e-7
NEAR = 0.15  # pu, or of a rating
SETTLED_SHARE = 0.01  # of a band's tolerance


class LinearLimits:
    """The half-planes of all limit sets, linearised at one point x.

    The lower and the upper limits of each set are split into at most GROUPS groups. Each group adds
    one plane a round, and only its worst counts as violation, so that the LP stays small on any
    feeder. Limits that the base state meets form groups of their own if they are weighted more.
    """

    def __init__(
        self, limits: Limits, response: Response, x: Complexes, planes_of: PlanesOf
    ) -> None:
        self._response, self._limit_sets = response, limits.limit_sets
        limit_sets = limits.limit_sets
        rows = [response.band_rows(limit_set) for limit_set in limit_sets]
        planes, groups, tolerances, divisors = [], [], [], []
        for number, (limit_set, own) in enumerate(zip(limit_sets, rows, strict=True)):
            divisor = (
                1 if limit_set.reference is None else abs(limit_set.reference @ response.volts(x))
            )
            planes.append(planes_of(limit_set, own @ x, limit_set.upper * divisor))
            divisors.append(divisor * np.ones(len(limit_set)))
            row, side = np.indices(planes[-1].bounds.shape).reshape(2, -1)
            is_floor = (limit_set.kind == "voltage") & (side == side.max(initial=0))
            run = (2 * number + is_floor) * GROUPS + row * GROUPS // max(len(limit_set), 1)
            groups.append(2 * run + (limits.weights(limit_set) > 1)[row])
            tolerances.append(np.full(4 * GROUPS, limit_set.tolerance))
        self._shapes = [p.bounds.shape for p in planes]
        self._divisor = np.concatenate(divisors)
        self._rows = sp.vstack(rows, format="csr")
        self._row = spans(np.concatenate([[p.bounds.shape[1]] * len(p.bounds) for p in planes]))[0]
        self._normals = np.concatenate([p.normals.ravel() for p in planes])
        self._bounds = np.concatenate([p.bounds.ravel() for p in planes])
        self._tolerance = np.concatenate(tolerances)
        self.group = np.concatenate(groups)  # odd for the limits that weigh more
        self._is_circle = self.group >= 4 * GROUPS  # all but the voltage limits

    def excess(self, x: Complexes) -> Floats:
        """The violation of each plane; negative where it is met."""
        return (self._normals.conj() * (self._rows @ x)[self._row]).real - self._bounds

    def measures(self, x: Complexes) -> list[tuple[Floats, Floats]]:
        """By limit set, the linearised magnitudes to compare with the lower and upper limits."""
        ends, found = np.cumsum([rows * sides for rows, sides in self._shapes]), []
        for limit_set, shape, flat in zip(
            self._limit_sets, self._shapes, np.split(self.excess(x), ends), strict=False
        ):
            excess = np.nan_to_num(flat.reshape(shape), neginf=0)  # where there is no limit
            floors = limit_set.kind == "voltage"
            high = np.nan_to_num(limit_set.upper, posinf=0) + excess[:, : shape[1] - floors].max(
                axis=1
            )
            found.append((limit_set.lower - excess[:, -1] if floors else high, high))
        return found

    def slopes(self, kept: Bools) -> Floats:
        """The gradient in z of some planes' excess."""
        rows = sp.diags_array(self._normals[kept].conj()) @ self._rows[self._row[kept]]
        return (rows @ self._response.slope).real

    def origins(self, constraint: Any, kept: Bools, voltage_axis: Complexes) -> LimitRows:
        """Which limit each of some planes stands for.

        The voltage limits are on |u|², expanded at `voltage_axis`.
        """
        sizes = [len(limit_set) for limit_set in self._limit_sets]
        kinds = np.array([limit_set.kind for limit_set in self._limit_sets], object)
        phasor, voltage = self._row[kept], self._limit_sets[0]
        number, row = (column[phasor] for column in spans(np.array(sizes)))
        slope, is_floor = self._divisor[phasor], self.group[kept] // (2 * GROUPS) == 1
        at = row[number == 0]
        limit = np.where(is_floor[number == 0], -voltage.lower[at], voltage.upper[at])
        slope[number == 0] = limit / np.maximum(abs(voltage_axis[at]), 1e-6)
        return LimitRows(constraint, kinds[number], row, slope)

    def worst(self, excess: Floats) -> Floats:
        """The largest violation in each group."""
        worst = np.full(len(self._tolerance), -np.inf)
        np.maximum.at(worst, self.group, excess)
        return worst

    def _leading(self, excess: Floats, above: Floats | float) -> Bools:
        """The worst plane of each group, if it is above a level."""
        at = np.flatnonzero((excess >= self.worst(excess)[self.group]) & (excess > above))
        leading = np.zeros(len(excess), bool)
        leading[at[np.unique(self.group[at], return_index=True)[1]]] = True
        return leading

    def nearest(self, x: Complexes) -> Bools:
        """The planes that x breaks most, or is closest to breaking."""
        return self._leading(self.excess(x), -NEAR)

    def missing(self, x: Complexes, kept: Bools) -> Bools:
        """Planes that x breaks by more than any that the solver had of their group."""
        excess = self.excess(x)
        seen = np.maximum(self.worst(np.where(kept, excess, -np.inf)), 0)
        return self._leading(excess, seen[self.group] + BROKEN_BY)

    def circle_binds(self, x: Complexes) -> bool:
        """Whether x lies on or beyond a polygon that stands for a circle."""
        return bool((self.excess(x)[self._is_circle] > -BROKEN_BY).any())

    def agrees(self, x: Complexes, other: "LinearLimits", other_x: Complexes) -> bool:
        """Whether two linearisations agree on each group that is binding or violated in either."""
        own, theirs = self.worst(self.excess(x)), other.worst(other.excess(other_x))
        close = SETTLED_SHARE * self._tolerance
        near = np.maximum(own, theirs) > -close
        return bool((abs(own[near] - theirs[near]) <= close[near]).all())
