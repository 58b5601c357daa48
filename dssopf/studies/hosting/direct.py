"""Solve for the capacity of many buses at once, on the base state's factorisation.

Each bus is a column. A step of the chord method improves its voltages at the present size s. The
path from the base state is then taken as x(t·s) = t·s·d + t²·(x − s·d), where d is the exact
tangent at size 0, and likewise each limit's share of its headroom as a parabola in t. The size
moves to the first t at which the parabola of the most used limit reaches 1. At convergence t = 1,
so that limit is met on the exact power flow, and the others' parabolas show that no smaller size
breaks one.

Some load models jump at the edges of their voltage band, and then there can be two solutions. The
one that counts is reached by raising the size gradually. So those loads are held on their piece
of the load model, and moved to the next in the order in which they reach an edge. Where such a jump
breaks a limit, the capacity keeps clear of the sizes at which switching the unit on could
set it off.

A column that does not converge, or whose path is in doubt, is left to `stepping`.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from dssopf.network.arrays import GROUND, Bools, Complexes, Floats, Ints, with_ground
from dssopf.powerflow.deviations import Deviations, unstacked
from dssopf.studies.hosting.unit import Connections
from dssopf.studies.planning.criteria import DeviationExcess, Inequalities

CAPPED, UNDECIDED = -1, -2  # in place of the binding inequality
ACCURACY = 2e-4  # of the size, and of the change in voltage
ACCURACY_PU = 2e-5
MOST_STEPS = 25
FIRST_CHANGE_PU = 0.2  # the most that the first size may move the unit's own voltage
MOST_GROWTH = 2.0
MOST_JUMP_ROUNDS = 40
SAME_JUMP = 1e-3  # loads that reach an edge within this share of the size jump together
# The engine's iteration overshoots, and so may take a load over its edge a little early.
JUMP_MARGIN = 7e-3  # of the size, at the least
NEAR_MISS = 0.9  # a share of the headroom which, at a smaller size, a parabola cannot vouch for


@dataclass
class _Columns:
    """Buses and their power flows. The last axis of every array is the bus."""

    place: Ints  # in the block
    kw: Floats
    binding: Ints
    steepest: Floats  # the greatest rise of any share per kW, at size 0
    start: Ints  # by device phase of the unit; GROUND for the device phases that a bus lacks
    end: Ints
    va_per_kw: Complexes
    unit_base: Complexes  # the voltage across each of the unit's device phases, at size 0
    unit_tangent: Complexes
    unit_change: Complexes
    phase_tangent: Floats  # the same for the phases of the feeder's own devices
    phase_change: Floats
    held: Ints  # the piece of its load model that each device phase with a jump is held on

    def take(self, which: Ints) -> "_Columns":
        return _Columns(*(getattr(self, f.name).take(which, axis=-1) for f in fields(self)))

    def put(self, which: Ints, other: "_Columns") -> None:
        for name in ("kw", "binding", "unit_change", "phase_change", "held"):
            getattr(self, name)[..., which] = getattr(other, name)

    def resize(self, kw: Floats) -> None:
        """Move along the path to other sizes."""
        factor = kw / self.kw
        along = kw * (1 - factor)
        self.unit_change = self.unit_change * factor**2 + self.unit_tangent * along
        self.phase_change = self.phase_change * factor**2 + self.phase_tangent * along
        self.kw = kw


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
        device_phases = deviations.device_phases
        self._inverse_base = np.tile(1 / device_phases.base_volts, 2)[:, None]
        self._edge_volts = (device_phases.load_models.edges_pu * device_phases.base_volts[:, None])[
            deviations.jumping
        ]

    def tangents(self, buses: Ints, kva_per_kw: complex) -> Floats:
        """The rise of each limit's share of its headroom per kW at each bus, at size 0."""
        return self.shares.slopes(self._begin(buses, kva_per_kw)[1])

    def capacities(self, buses: Ints, kva_per_kw: complex, max_kw: float) -> tuple[Floats, Ints]:
        """Each bus's capacity in kW, and the inequality that binds, or CAPPED or UNDECIDED."""
        with np.errstate(all="ignore"):
            now, tangent = self._begin(buses, kva_per_kw)
            slopes = self.shares.slopes(tangent)
            moved_pu = abs(now.unit_tangent / now.unit_base).max(axis=0)
            now.steepest = np.maximum(slopes.max(axis=0), 1e-30)
            now.kw = np.minimum(np.minimum(1 / now.steepest, FIRST_CHANGE_PU / moved_pu), max_kw)
            tangent *= now.kw
            highest, now.binding = self.shares.highest(tangent)
            now.kw *= np.minimum(self._factor(now, slopes, highest), 1)
            now.unit_change, now.phase_change = (
                now.unit_tangent * now.kw,
                now.phase_tangent * now.kw,
            )
            self._find_limit(now, slopes, max_kw)
            if len(self.deviations.jumping):
                self._pass_jumps(now, slopes, max_kw)
        capped = (now.kw >= max_kw) & (now.binding != UNDECIDED)
        kw = np.where(capped, max_kw, now.kw * (1 - ACCURACY))
        return kw, np.where(capped, CAPPED, now.binding)

    def _find_limit(self, columns: _Columns, slopes: Floats, max_kw: float) -> None:
        """Bring each column to the size at which a limit binds, or mark it UNDECIDED."""
        now, left = replace(columns), np.arange(len(columns.kw))
        for _ in range(MOST_STEPS):
            done = self._step(now, slopes, max_kw)
            if done.any():
                columns.put(left[done], now.take(np.flatnonzero(done)))
                if done.all():
                    return
                now, left = now.take(np.flatnonzero(~done)), left[~done]
        columns.binding[left] = UNDECIDED

    def _pass_jumps(self, columns: _Columns, slopes: Floats, max_kw: float) -> None:
        """Take loads over the edges that they reach below the capacity, and find it again.

        Several jumps are tried at once. If that breaks a limit, fewer are, down to the first.
        """
        left = np.flatnonzero(columns.binding != UNDECIDED)
        passed_kw, boldness = np.zeros(len(columns.kw)), np.ones(len(columns.kw))
        for _ in range(MOST_JUMP_ROUNDS):
            left = left[
                self._crossed(columns.phase_change[:, left], columns.held[:, left]).any(axis=0)
            ]
            if not len(left):
                return
            now = columns.take(left)
            way = self._crossed(now.phase_change, now.held)
            edge_kw = np.maximum(self._edge_sizes(now, way), passed_kw[left])
            first_kw, last_kw = edge_kw.min(axis=0), (np.where(way, edge_kw, 0)).max(axis=0)
            taken = edge_kw <= first_kw * (1 + SAME_JUMP) + boldness[left] * (last_kw - first_kw)
            now.resize(np.where(taken, edge_kw, 0).max(axis=0))
            shares, solved = self._jump(now, way * taken)
            # A share that falls with size was higher when the first of these loads jumped.
            shares -= np.minimum(slopes.take(now.place, axis=1), 0) * (now.kw - first_kw)
            holds = solved & (shares.max(axis=0) <= 1)
            final = ~holds & (now.kw <= first_kw * (1 + SAME_JUMP))
            if final.any():
                jumped = now.take(np.flatnonzero(final))
                columns.kw[left[final]] = self._clear_of_jump(jumped, (way * taken)[:, final])
            columns.binding[left[final]] = np.where(solved, shares.argmax(axis=0), UNDECIDED)[final]
            boldness[left] = np.where(holds, np.minimum(2 * boldness[left], 1), boldness[left] / 4)
            if holds.any():
                now = now.take(np.flatnonzero(holds))
                passed_kw[left[holds]] = now.kw
                now.resize(columns.kw[left[holds]])
                self._find_limit(now, slopes, max_kw)
                now.binding[now.kw < passed_kw[left[holds]] * (1 - SAME_JUMP)] = UNDECIDED
                columns.put(left[holds], now)
            left = left[~final & (columns.binding[left] != UNDECIDED)]
        columns.binding[left] = UNDECIDED

    def _clear_of_jump(self, jumped: _Columns, way: Ints) -> Floats:
        """A safe size under that at which a jump breaks a limit.

        When the unit is switched on, its current at first follows the old voltage, and so
        overshoots by as much as that voltage then changes. The margin is that share, but ends
        where the solution beyond the jump holds the limits, or ceases to exist.
        """
        margin = np.minimum(abs(jumped.unit_change / jumped.unit_base).max(axis=0), 0.5)
        row, column = np.nonzero(way)
        edge = self._edge_volts[row, jumped.held[row, column] - (way[row, column] > 0)]
        edge_kw, ends = jumped.kw, []
        for kw in (edge_kw, edge_kw * (1 - margin)):
            jumped.resize(kw)
            shares, _ = self._jump(jumped, 0 * way, followed=False)
            volts = unstacked(self.deviations.phase_volts + jumped.phase_change)
            beyond = np.full(way.shape, -np.inf)
            beyond[row, column] = way[row, column] * (
                abs(volts[self.deviations.jumping[row], column]) - edge
            )
            ends.append(np.stack([shares.max(axis=0) - 1, beyond.max(axis=0)]))
        needed = np.where(ends[1] < 0, ends[0] / (ends[0] - ends[1]), 1).min(axis=0)
        return edge_kw * (1 - np.fmax(needed * margin, JUMP_MARGIN))

    def _crossed(self, phase_change: Floats, held: Ints) -> Ints:
        """For each phase with a jump: 1 if it is above the piece it is held on, -1 if below."""
        deviations, device_phases = self.deviations, self.deviations.jumping
        real, imaginary = (
            part[device_phases] for part in np.split(deviations.phase_volts + phase_change, 2)
        )
        squared = real * real + imaginary * imaginary
        piece = sum((squared > edge[:, None] ** 2).view(np.int8) for edge in self._edge_volts.T)
        return np.sign(piece - held)

    def _edge_sizes(self, now: _Columns, way: Ints) -> Floats:
        """The size at which each phase that has crossed an edge reached it; inf for the others."""
        row, column = np.nonzero(way)
        device_phase, count = self.deviations.jumping[row], len(self.deviations.device_phases)
        base = unstacked(self.deviations.phase_volts[:, 0])[device_phase]
        tangent, change = (
            values[device_phase, column] + 1j * values[count + device_phase, column]
            for values in (now.phase_tangent, now.phase_change)
        )
        edge = self._edge_volts[row, now.held[row, column] - (way[row, column] < 0)]
        distance = edge - abs(base)
        slope = (tangent * base.conj()).real / abs(base) * now.kw[column] / distance
        curvature = (abs(base + change) - abs(base)) / distance - slope
        share = np.minimum(_first_crossing(slope, curvature), 1)
        sizes = np.full(way.shape, np.inf)
        sizes[row, column] = share * now.kw[column]
        return sizes

    def _jump(self, columns: _Columns, way: Ints, followed: bool = True) -> tuple[Floats, Bools]:
        """Move phases to their next piece, and if `followed` any that then cross, at fixed sizes.

        Gives each limit's share of its headroom, and which columns have converged.
        """
        before, columns.held = columns.held, columns.held + way
        now, left = replace(columns), np.arange(len(columns.kw))
        final = np.zeros((len(self.deviations.position), len(left)))
        solved = np.zeros(len(left), bool)
        for _ in range(MOST_STEPS):
            x, done = self._chord_step(now)
            if done.any():
                unmoved = (now.held == before[:, left]) & followed
                following = self._crossed(now.phase_change, now.held) * unmoved * done
                now.held = now.held + following
                done &= ~following.any(axis=0)
                columns.put(left[done], now.take(np.flatnonzero(done)))
                final[:, left[done]], solved[left[done]] = x[:, done], True
                now, left = now.take(np.flatnonzero(~done)), left[~done]
                if not len(left):
                    break
        return self.shares.rise(final), solved

    def _begin(self, buses: Ints, kva_per_kw: complex) -> tuple[_Columns, Floats]:
        count, volts = self.connections.count[buses], with_ground(self.deviations.flow.volts)
        present = np.arange(count.max()) < count[:, None]
        start, end = np.full((2, *present.shape), GROUND)
        _, start[present], end[present] = self.connections.device_phases(buses)
        start, end = start.T, end.T
        va_per_kw = present.T * (1e3 * kva_per_kw / count)
        base = np.where(present.T, volts[start] - volts[end], 1.0)
        amps = np.zeros((len(self.deviations.position), len(buses)))
        self._inject(amps, start, end, np.conj(va_per_kw / base))
        tangent = self.deviations.solve(amps)
        own, device_phases = self._across(tangent, start, end), self.deviations.sense @ tangent
        place = np.arange(len(buses))
        held = self.deviations.pieces[self.deviations.jumping, None].astype(np.int8)
        unit = start, end, va_per_kw, base, own, own
        held = held.repeat(len(buses), axis=1)
        return _Columns(
            place, 0.0 * place, place, 0.0 * place, *unit, device_phases, device_phases, held
        ), tangent

    def _inject(self, amps: Floats, start: Ints, end: Ints, phase_amps: Complexes) -> None:
        real, imaginary = self.deviations.position.reshape(2, -1)
        for node, values in ((start, phase_amps), (end, -phase_amps)):
            device_phase, column = np.nonzero(node != GROUND)
            np.add.at(
                amps, (real[node[device_phase, column]], column), values[device_phase, column].real
            )
            np.add.at(
                amps,
                (imaginary[node[device_phase, column]], column),
                values[device_phase, column].imag,
            )

    def _across(self, x: Floats, start: Ints, end: Ints) -> Complexes:
        (real, imaginary), column = self.deviations.position.reshape(2, -1), np.arange(x.shape[1])
        first, second = (
            (x[real[node], column] + 1j * x[imaginary[node], column]) * (node != GROUND)
            for node in (start, end)
        )
        return first - second

    def _chord_step(self, now: _Columns) -> tuple[Floats, Bools]:
        """Improve the voltages at the present sizes. Gives x, and which columns have converged."""
        deviations = self.deviations
        amps = deviations.spread @ deviations.remainder(now.phase_change, now.held)
        unit_amps = np.conj(now.kw * now.va_per_kw / (now.unit_base + now.unit_change))
        self._inject(amps, now.start, now.end, unit_amps)
        x = deviations.solve(amps)
        unit_change, phase_change = self._across(x, now.start, now.end), deviations.sense @ x

        moved_pu = abs(unit_change / now.unit_base).max(axis=0)
        error_pu = np.maximum(
            abs((unit_change - now.unit_change) / now.unit_base).max(axis=0),
            (abs(phase_change - now.phase_change) * self._inverse_base).max(axis=0, initial=0),
        )
        now.unit_change, now.phase_change = unit_change, phase_change
        return x, error_pu <= np.minimum(ACCURACY * moved_pu + 1e-10, ACCURACY_PU)

    def _factor(self, now: _Columns, slopes: Floats, share: Floats) -> Floats:
        """By how much to scale each size for its binding limit, now at `share`, to be just met."""
        slope = slopes[now.binding, now.place] * now.kw
        return _first_crossing(slope, share - slope)

    def _step(self, now: _Columns, slopes: Floats, max_kw: float) -> Bools:
        """Improve the voltages and the sizes. Gives the columns that are done or given up."""
        x, converged = self._chord_step(now)
        # Only the limit that binds is followed from step to step; all are checked at the end.
        most = max_kw / now.kw
        factor = np.minimum(self._factor(now, slopes, self.shares.rise_of(now.binding, x)), most)
        scanned = (converged & (abs(factor - 1) < ACCURACY)) | (factor > MOST_GROWTH)
        doubtful = ~(abs(now.unit_change / now.unit_base).max(axis=0) < 1)
        scanned &= ~doubtful
        done = np.zeros(len(factor), bool)
        if scanned.any():
            picked = x if scanned.all() else x.compress(scanned, axis=1)
            highest = np.zeros(len(factor))
            highest[scanned], now.binding[scanned] = self.shares.highest(picked)
            factor[scanned] = np.minimum(self._factor(now, slopes, highest), most)[scanned]
            done = scanned & converged & (abs(factor - 1) < ACCURACY)
            steep = done & (now.steepest * now.kw > 2 * NEAR_MISS)
            if steep.any():
                slope = slopes[:, now.place[steep]] * now.kw[steep]
                doubtful[steep] = _near_miss(slope, self.shares.rise(x[:, steep]) - slope)
        kw = now.kw * np.minimum(factor, MOST_GROWTH)
        now.resize(np.where(kw > max_kw * (1 - 1e-12), max_kw, kw))
        now.binding[doubtful] = UNDECIDED
        return done | doubtful


def _first_crossing(slope: Floats, curvature: Floats) -> Floats:
    """The least t > 0 at which slope·t + curvature·t² is 1, or inf."""
    twice_inverse = slope + np.sqrt(slope * slope + 4 * curvature)
    return np.where(twice_inverse > 0, 2 / twice_inverse, np.inf)


def _near_miss(slope: Floats, curvature: Floats) -> Bools:
    """By column: some parabola peaks close to 1, or above it, at a t below 1."""
    peaks = (slope > 0) & (slope < -2 * curvature) & (slope * slope > -4 * NEAR_MISS * curvature)
    return peaks.sum(axis=0) > 0
