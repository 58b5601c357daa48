"""Solve for the capacity of many buses at once, on the base state's factorisation.

Each bus is a column. A step of the chord method improves its voltages at the present size s. The
path from the base state is then taken as x(t·s) = t·s·d + t²·(x − s·d), where d is the exact
tangent at size 0, and likewise each limit's share of its headroom as a parabola in t. The size
moves to the first t at which a parabola reaches 1. At convergence t = 1, so the binding limit is
met on the exact power flow, and the parabolas show that no smaller size breaks another.

A column that does not converge, or whose path is in doubt, is left to `stepping`.
"""

from dataclasses import dataclass, fields

import numpy as np

from dssopf.network.arrays import GROUND, Bools, Complexes, Floats, Ints, with_ground
from dssopf.powerflow.deviations import Deviations
from dssopf.studies.hosting.unit import Connections
from dssopf.studies.margins import DeviationExcess, Inequalities

CAPPED, UNDECIDED = -1, -2  # in place of the binding inequality
ACCURACY = 2e-4  # of the size, and of the change in voltage
ACCURACY_PU = 2e-5
MOST_STEPS = 40
FIRST_CHANGE_PU = 0.2  # the most that the first size may move the unit's own voltage
MOST_GROWTH = 2.0
NEAR_MISS = 0.9  # a share of the headroom which, at a smaller size, a parabola cannot vouch for


@dataclass
class _Columns:
    """The buses that are still being solved. The last axis of every array is the bus."""

    place: Ints  # in the caller's list
    kw: Floats
    binding: Ints
    start: Ints  # by leg of the unit; GROUND for the legs that a bus lacks
    end: Ints
    va_per_kw: Complexes
    unit_base: Complexes  # the voltage across each of the unit's legs, at size 0
    unit_tangent: Complexes
    unit_change: Complexes
    leg_tangent: Floats  # the same for the legs of the feeder's own devices
    leg_change: Floats

    def kept(self, which: Bools) -> "_Columns":
        return _Columns(*(getattr(self, f.name).compress(which, axis=-1) for f in fields(self)))


class DirectSolver:
    """What all buses share: the factorisation, and each limit as a share of its headroom."""

    def __init__(
        self,
        deviations: Deviations,
        inequalities: Inequalities,
        headroom: Floats,
        connections: Connections,
    ) -> None:
        self.deviations, self.connections = deviations, connections
        self.shares = DeviationExcess(inequalities, deviations, 1 / headroom)
        self._inverse_base = np.tile(1 / deviations.legs.base_volts, 2)[:, None]

    def tangents(self, buses: Ints, kva_per_kw: complex) -> Floats:
        """The rise of each limit's share of its headroom per kW at each bus, at size 0."""
        return self.shares.terms(self._begin(buses, kva_per_kw)[1])[0]

    def capacities(self, buses: Ints, kva_per_kw: complex, max_kw: float) -> tuple[Floats, Ints]:
        """Each bus's capacity in kW, and the inequality that binds, or CAPPED or UNDECIDED."""
        kw, binding = np.zeros(len(buses)), np.full(len(buses), UNDECIDED)
        with np.errstate(all="ignore"):
            now, tangent = self._begin(buses, kva_per_kw)
            slopes, curvatures = self.shares.terms(tangent)
            reach_kw, now.binding = _first_crossing(slopes, curvatures)
            moved_pu = abs(now.unit_tangent / now.unit_base).max(axis=0)
            now.kw = np.minimum(np.minimum(reach_kw, FIRST_CHANGE_PU / moved_pu), max_kw)
            now.unit_change, now.leg_change = now.unit_tangent * now.kw, now.leg_tangent * now.kw
            for step in range(MOST_STEPS):
                done, doubtful = self._step(now, slopes, max_kw, scan_all=step == 0)
                found = done & ~doubtful
                capped = now.kw >= max_kw
                kw[now.place[found]] = np.where(capped, max_kw, now.kw * (1 - ACCURACY))[found]
                binding[now.place[found]] = np.where(capped, CAPPED, now.binding)[found]
                if done.all():
                    break
                if done.any():
                    now = now.kept(~done)
        return kw, binding

    def _begin(self, buses: Ints, kva_per_kw: complex) -> tuple[_Columns, Floats]:
        count, volts = self.connections.count[buses], with_ground(self.deviations.flow.volts)
        present = np.arange(count.max()) < count[:, None]
        start, end = np.full((2, *present.shape), GROUND)
        _, start[present], end[present] = self.connections.legs(buses)
        start, end = start.T, end.T
        va_per_kw = present.T * (1e3 * kva_per_kw / count)
        base = np.where(present.T, volts[start] - volts[end], 1.0)
        amps = np.zeros((len(self.deviations.position), len(buses)))
        self._inject(amps, start, end, np.conj(va_per_kw / base))
        tangent = self.deviations.solve(amps)
        own, legs = self._across(tangent, start, end), self.deviations.sense @ tangent
        place = np.arange(len(buses))
        columns = _Columns(place, 0.0 * place, place, start, end, va_per_kw, base, own, own, legs, legs)
        return columns, tangent

    def _inject(self, amps: Floats, start: Ints, end: Ints, leg_amps: Complexes) -> None:
        real, imaginary = self.deviations.position.reshape(2, -1)
        for node, values in ((start, leg_amps), (end, -leg_amps)):
            leg, column = np.nonzero(node != GROUND)
            np.add.at(amps, (real[node[leg, column]], column), values[leg, column].real)
            np.add.at(amps, (imaginary[node[leg, column]], column), values[leg, column].imag)

    def _across(self, x: Floats, start: Ints, end: Ints) -> Complexes:
        (real, imaginary), column = self.deviations.position.reshape(2, -1), np.arange(x.shape[1])
        first, second = (
            (x[real[node], column] + 1j * x[imaginary[node], column]) * (node != GROUND)
            for node in (start, end)
        )
        return first - second

    def _step(
        self, now: _Columns, slopes: Floats, max_kw: float, scan_all: bool
    ) -> tuple[Bools, Bools]:
        """Improve the voltages and the sizes. Gives the columns that are done, and in doubt."""
        deviations = self.deviations
        amps = deviations.spread @ deviations.remainder(now.leg_change)
        unit_amps = np.conj(now.kw * now.va_per_kw / (now.unit_base + now.unit_change))
        self._inject(amps, now.start, now.end, unit_amps)
        x = deviations.solve(amps)
        unit_change, leg_change = self._across(x, now.start, now.end), deviations.sense @ x

        moved_pu = abs(unit_change / now.unit_base).max(axis=0)
        error_pu = np.maximum(
            abs((unit_change - now.unit_change) / now.unit_base).max(axis=0),
            (abs(leg_change - now.leg_change) * self._inverse_base).max(axis=0, initial=0),
        )
        converged = error_pu <= np.minimum(ACCURACY * moved_pu + 1e-10, ACCURACY_PU)

        # Only the limit that binds is followed from step to step; all are checked at the end.
        slope = slopes[now.binding, now.place] * now.kw
        curvature = self.shares.rise_of(now.binding, x) - slope
        factor = np.minimum(_first_crossing(slope[None], curvature[None])[0], max_kw / now.kw)
        scanned = (converged & (abs(factor - 1) < ACCURACY)) | (factor > MOST_GROWTH) | scan_all
        doubtful = ~(error_pu < 1)
        if scanned.any():
            slope = slopes.take(now.place[scanned], axis=1)
            slope *= now.kw[scanned]
            curvature = self.shares.rise(x if scanned.all() else x.compress(scanned, axis=1))
            curvature -= slope
            factor[scanned], now.binding[scanned] = _first_crossing(slope, curvature)
            factor = np.minimum(factor, max_kw / now.kw)
        done = scanned & converged & (abs(factor - 1) < ACCURACY)
        if done.any():
            doubtful[scanned] |= done[scanned] & _near_miss(slope, curvature)
            doubtful[done] |= deviations.passes_a_jump(leg_change[:, done])

        factor = np.minimum(factor, MOST_GROWTH)
        along = now.kw * factor * (1 - factor)
        now.unit_change = unit_change * factor**2 + now.unit_tangent * along
        now.leg_change = leg_change * factor**2 + now.leg_tangent * along
        now.kw = np.where(factor == max_kw / now.kw, max_kw, now.kw * factor)
        return done | doubtful, doubtful


def _first_crossing(slope: Floats, curvature: Floats) -> tuple[Floats, Ints]:
    """By column: the least t > 0 at which slope·t + curvature·t² is 1 in some row, and that row."""
    twice_inverse = slope * slope
    twice_inverse += 4 * curvature
    reaches = twice_inverse > 0
    np.sqrt(np.abs(twice_inverse, out=twice_inverse), out=twice_inverse)
    twice_inverse += slope
    twice_inverse *= reaches
    row = twice_inverse.argmax(axis=0)
    greatest = twice_inverse[row, np.arange(len(row))]
    return np.where(greatest > 0, 2 / greatest, np.inf), row


def _near_miss(slope: Floats, curvature: Floats) -> Bools:
    """By column: some parabola peaks close to 1 at a t below 1."""
    steep = np.flatnonzero(slope > 2 * NEAR_MISS)
    rise, bend = slope.flat[steep], -curvature.flat[steep]
    peaks = (rise < 2 * bend) & (rise * rise > 4 * NEAR_MISS * bend)
    return np.bincount(steep[peaks] % slope.shape[1], minlength=slope.shape[1]) > 0
