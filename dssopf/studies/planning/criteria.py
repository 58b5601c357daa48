"""The limits of a planning study as one list of inequalities, excess(V) ≤ 0.

Every limit is quadratic in the voltages: a weighted sum of squares |r·V + c|², less a bound.
That holds for a voltage or a current (one square), for unbalance (|V₂|² − limit²·|V₁|²) and for
the source's power (4·Re(v·conj(i)) = |v + i|² − |v − i|²). Each excess is scaled so that 1 is
the tolerance by which a replay may pass that limit.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dssopf.network.arrays import Bools, Complexes, Floats, Ints, Sparse, Texts, spans
from dssopf.network.dispatch import State
from dssopf.network.grid import Grid
from dssopf.powerflow.deviations import Deviations, stacked
from dssopf.problem.limits import Limits, LimitSet

MAX_KW, NO_CONVERGENCE, SETPOINT = "max_kw", "no_convergence", "setpoint"
VOLTAGE_CHANGE, REVERSE_FLOW = "voltage_change", "reverse_flow"
REVERSE_FLOW_TOLERANCE = 1e-4  # of the source's power in the base state
LEAST_REVERSE_FLOW_TOLERANCE_KW = 0.01
ON_THE_LIMIT = 0.01  # tolerances
PART_INEQUALITIES = 1000  # evaluated together, so that the arrays stay in the processor's cache


def misses_setpoint(delivered_kva: Complexes, asked_kva: Complexes) -> Bools:
    """Whether a replay fails to exchange the power that it is meant to test."""
    return ~(abs(delivered_kva - asked_kva) <= 1e-4 * abs(asked_kva) + 1e-5)


class _Group(NamedTuple):
    """Inequalities of one kind: weights·|rows·V + offset|² − bound ≤ 0."""

    limit: Texts
    where: Texts
    rows: Sparse
    offset: Complexes
    weights: Sparse
    bound: Floats


@dataclass(frozen=True)
class PlanningCriteria:
    """What a study must hold.

    Parameters
    ----------
    grid, limits
        The feeder, and its limits after any have been moved to tolerate the base state.
    max_voltage_change_pct
        The most that any limited voltage may move when the new unit trips, in % of nominal.
    no_reverse_flow
        Whether the sources' total active power must stay at or above zero.
    tolerate
        Whether a reverse flow that the base state has already may stay, with 1 % more.
    """

    grid: Grid
    limits: Limits
    max_voltage_change_pct: float | None = None
    no_reverse_flow: bool = False
    tolerate: bool = True

    def inequalities(self, base: State, tripped: State | None = None) -> "Inequalities":
        """The limits for a model, given its own base state, and that after a trip if it differs."""
        groups = [self._band(limit_set) for limit_set in self.limits.limit_sets]
        if self.max_voltage_change_pct is not None:
            voltage, change_pu = self.limits.voltage, self.max_voltage_change_pct / 100
            now = voltage.measure(tripped or base)
            groups.append(_between(voltage, now - change_pu, now + change_pu, VOLTAGE_CHANGE))
        if self.no_reverse_flow:
            groups.append(self._source_power(base))
        return Inequalities(groups)

    def worst(self, state: State, base: State, tripped: State) -> tuple[float, str, str]:
        """The greatest excess in tolerances, with its limit and element, for a replay.

        This reads the state's own currents and power, and shares no algebra with the model.
        `tripped` is the state without the new unit, before any controller answers.
        """
        found = [(-np.inf, "", "")]
        for limit_set in filter(len, self.limits.limit_sets):
            excess = limit_set.excess(state) / limit_set.tolerance
            i = excess.argmax()
            above = limit_set.measure(state)[i] > (limit_set.lower[i] + limit_set.upper[i]) / 2
            found.append((excess[i], limit_set.side(above), limit_set.name[i]))
        if self.max_voltage_change_pct is not None:
            excess = self.voltage_change(state, tripped)
            found.append((excess.max(), VOLTAGE_CHANGE, self.limits.voltage.name[excess.argmax()]))
        if self.no_reverse_flow:
            least_kw, tolerance_kw = self._least_source_kw(base)
            excess_kw = least_kw - state.source_kva.real
            found.append((excess_kw / tolerance_kw, REVERSE_FLOW, self._source_name))
        worst, limit, where = max(found, key=lambda item: item[0])
        return float(worst), limit, where

    def voltage_change(self, state: State, tripped: State) -> Floats:
        """By limited voltage: how far its change on a trip passes the limit, in tolerances."""
        voltage = self.limits.voltage
        change_pu = abs(voltage.measure(state) - voltage.measure(tripped))
        return (change_pu - (self.max_voltage_change_pct or 0) / 100) / voltage.tolerance

    def _band(self, limit_set: LimitSet) -> _Group:
        if limit_set.ports is not None:  # from this grid, whose taps may differ from the limits'
            rows = sp.diags_array(1 / limit_set.scale) @ self.grid.port_admittance[limit_set.ports]
            limit_set = replace(limit_set, rows=rows)
        if limit_set.reference is None:
            return _between(limit_set, limit_set.lower, limit_set.upper)
        count, scale = (
            len(limit_set),
            1 / (2 * limit_set.tolerance * np.maximum(limit_set.upper, limit_set.tolerance)),
        )
        weights = sp.hstack([sp.diags_array(scale), sp.diags_array(-scale * limit_set.upper**2)])
        rows, limit = (
            sp.vstack([limit_set.rows, limit_set.reference]),
            np.full(count, limit_set.kind, object),
        )
        return _Group(limit, limit_set.name, rows, np.zeros(2 * count), weights, np.zeros(count))

    def _least_source_kw(self, base: State) -> tuple[float, float]:
        """The least power that the sources may deliver, and the tolerance on it."""
        base_kw = base.source_kva.real
        tolerance_kw = max(REVERSE_FLOW_TOLERANCE * abs(base_kw), LEAST_REVERSE_FLOW_TOLERANCE_KW)
        return 1.01 * base_kw if self.tolerate and base_kw < -tolerance_kw else 0.0, tolerance_kw

    @property
    def _source_name(self) -> str:
        elements = self.grid.elements
        return ", ".join(elements.name[elements.kind == "vsource"])

    def _source_power(self, base: State) -> _Group:
        grid, (least_kw, tolerance_kw) = self.grid, self._least_source_kw(base)
        ports = np.flatnonzero(grid.elements.source_ports)
        volts, amps = grid.incidence[ports], grid.port_admittance[ports]
        own_amps = grid.elements.amps(np.zeros(len(grid.nodes)))[ports]
        rows, offset = sp.vstack([volts + amps, volts - amps]), np.append(own_amps, -own_amps)
        weights = sp.csr_array(np.repeat([[1.0, -1.0]], len(ports), axis=1) / (4e3 * tolerance_kw))
        limit, where = (np.array([text], object) for text in (REVERSE_FLOW, self._source_name))
        return _Group(limit, where, rows, offset, weights, np.array([-least_kw / tolerance_kw]))


def _between(limit_set: LimitSet, lower: Floats, upper: Floats, limit: str = "") -> _Group:
    above, below = np.flatnonzero(np.isfinite(upper)), np.flatnonzero(lower > 0)
    row, bound = np.append(above, below), np.append(upper[above], lower[below])
    order = np.argsort(row, kind="stable")  # the two sides of a limit lie together
    sides = np.array([limit or limit_set.side(True), limit or limit_set.side(False)], object)
    counts = [len(above), len(below)]
    scale = np.repeat([1, -1], counts) / (
        2 * limit_set.tolerance * np.maximum(bound, limit_set.tolerance)
    )
    weights = sp.csr_array((scale, (np.arange(len(row)), row)), shape=(len(row), len(limit_set)))
    offset = np.zeros(len(limit_set))
    names = sides.repeat(counts)[order], limit_set.name[row][order]
    return _Group(*names, limit_set.rows, offset, weights[order], (scale * bound**2)[order])


class Inequalities:
    """excess(V) = weights·|rows·V + offset|² − bound, with a name for each entry."""

    def __init__(self, groups: list[_Group]) -> None:
        limit, where, rows, offset, weights, bound = zip(*groups, strict=True)
        self.limit, self.where = np.concatenate(limit), np.concatenate(where)
        self.rows, self.offset = sp.vstack(rows, format="csr"), np.concatenate(offset)
        self.weights, self.bound = sp.block_diag(weights, format="csr"), np.concatenate(bound)

    def __len__(self) -> int:
        return len(self.limit)

    def excess(self, volts: Complexes) -> Floats:
        return self.weights @ abs(self.rows @ volts + self.offset) ** 2 - self.bound

    def allowance(self, base_volts: Complexes) -> Floats:
        """The excess that a study may reach: 0, unless the base state sits on the limit.

        A source at 1.05 pu under a limit of 1.05 pu would otherwise leave no room for anything,
        so such a limit gets half of what is left of its tolerance.
        """
        excess = self.excess(base_volts)
        return np.where((excess > -ON_THE_LIMIT) & (excess < 1), (1 + excess) / 2, 0.0)


class _Entries(NamedTuple):
    row: Ints
    col: Ints
    data: Floats


def _entries(matrix: Sparse, rows: Ints) -> _Entries:
    """The entries of some rows, without the cost of building a sparse array."""
    row, place = spans(matrix.indptr[rows + 1] - matrix.indptr[rows])
    stored = matrix.indptr[rows][row] + place
    return _Entries(row, matrix.indices[stored], matrix.data[stored])


class DeviationExcess:
    """The same inequalities as functions of the columns x of `Deviations`.

    Each is measured from its value at x = 0 and multiplied by `scale`.
    """

    def __init__(self, inequalities: Inequalities, deviations: Deviations, scale: Floats) -> None:
        self.rows = deviations.rows(inequalities.rows)
        self.start = stacked(inequalities.rows @ deviations.flow.volts + inequalities.offset)
        weights = sp.diags_array(scale) @ inequalities.weights
        self.weights: Sparse = sp.hstack([weights, weights], format="csr")
        self._slopes = sp.csr_array(self.weights @ sp.diags_array(2 * self.start) @ self.rows)
        self._parts = []
        for first in range(0, weights.shape[0], PART_INEQUALITIES):
            part = self.weights[first : first + PART_INEQUALITIES]
            used = np.unique(part.indices)
            start, part = self.start[used, None], part[:, used]
            self._parts.append((self.rows[used], start, part, part @ start**2))

    def _rises(self, x: Floats) -> Iterator[Floats]:
        for rows, start, weights, at_start in self._parts:
            values = rows @ x
            values += start
            values *= values
            rise = weights @ values
            rise -= at_start
            yield rise

    def rise(self, x: Floats) -> Floats:
        """Every inequality (rows) for every column."""
        return np.vstack(list(self._rises(x)))

    def highest(self, x: Floats) -> tuple[Floats, Ints]:
        """By column: the greatest entry of `rise`, and its row."""
        highest, row = np.full(x.shape[1], -np.inf), np.zeros(x.shape[1], int)
        for count, rise in enumerate(self._rises(x)):
            own = rise.max(axis=0)
            higher = own > highest
            highest[higher] = own[higher]
            row[higher] = count * PART_INEQUALITIES + rise.T[higher].argmax(axis=1)
        return highest, row

    def slopes(self, x: Floats) -> Floats:
        """The part of `rise` that is linear in x."""
        return self._slopes @ x

    def _picked(self, which: Ints, x: Floats) -> tuple[_Entries, _Entries, Floats]:
        weights = _entries(self.weights, which)
        rows = _entries(self.rows, weights.col)
        products = rows.data * x[rows.col, weights.row[rows.row]]
        return weights, rows, np.bincount(rows.row, products, len(weights.row))

    def rise_of(self, which: Ints, x: Floats) -> Floats:
        """One inequality for each column."""
        weights, _, change = self._picked(which, x)
        squares = change * (change + 2 * self.start[weights.col])
        return np.bincount(weights.row, weights.data * squares, len(which))

    def gradient_of(self, which: Ints, x: Floats) -> Sparse:
        """The gradient in x of one inequality for each column."""
        weights, rows, change = self._picked(which, x)
        factor = 2 * weights.data * (change + self.start[weights.col])
        values = factor[rows.row] * rows.data
        return sp.csc_array((values, (rows.col, weights.row[rows.row])), shape=x.shape)
