"""Network limits. Each bounds the magnitude of a linear function of the voltages."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dssopf.errors import InputError
from dssopf.network.arrays import (
    GROUND,
    Bools,
    Floats,
    Frozen,
    Ints,
    Sparse,
    Texts,
    spans,
    with_ground,
)
from dssopf.network.dispatch import State
from dssopf.network.grid import ROTATION, Grid
from dssopf.network.nodes import NEUTRAL, PHASE, next_in_group
from dssopf.network.states import States
from dssopf.problem.study import BusRule, Study, or_else, ruled

VOLTAGE_TOLERANCE_PU = 1e-4
CURRENT_TOLERANCE = 1e-3  # of the rating
# How much worse a tolerated violation may get
VOLTAGE_MARGIN_PU = 1e-3
CURRENT_MARGIN = 1e-2  # of the rating


def excess_over(values: Floats, lower: Floats, upper: Floats) -> Floats:
    """How far each value lies beyond its limits; negative inside them. A lower of 0 is no limit."""
    return np.maximum(values - upper, np.where(lower > 0, lower - values, -1))


@dataclass(frozen=True, eq=False)
class LimitSet(Frozen):
    """lower ≤ |rows·V| / |reference·V| ≤ upper, with a divisor of 1 if there is no reference."""

    kind: str  # "voltage", "neutral", "current" or "unbalance"
    name: Texts
    rows: Sparse
    lower: Floats
    upper: Floats
    tolerance: float  # a replay may exceed the limit by this much
    unit: str
    scale: Floats  # turns the ratio into `unit`
    reference: Sparse | None = None
    ports: Ints | None = None  # for currents
    base_values: Floats | None = None  # the ratio in the base state

    def __len__(self) -> int:
        return len(self.name)

    def side(self, upper: bool) -> str:
        """What tables call the upper or the lower limit."""
        return ("vmax" if upper else "vmin") if self.kind == "voltage" else self.kind

    def measure(self, state: State | States) -> Floats:
        """The limited ratios in one state, or a row of them for each step."""
        if self.ports is not None:
            return abs(state.amps[..., self.ports]) / self.scale
        values = abs(self.rows @ state.volts.T)
        if self.reference is not None:
            values = values / abs(self.reference @ state.volts.T)
        return values.T

    def excess(self, state: State) -> Floats:
        """How far each value lies beyond its limits; negative inside them."""
        return self.excess_of(self.measure(state))

    def excess_of(self, values: Floats) -> Floats:
        return excess_over(values, self.lower, self.upper)

    @property
    def held_in_base(self) -> Bools:
        """Where the base state meets the limits, within the replay's tolerance."""
        assert self.base_values is not None
        return self.excess_of(self.base_values) <= self.tolerance


@dataclass(frozen=True, eq=False)
class Limits(Frozen):
    voltage: LimitSet  # (V[start] − V[end]) / base
    start: Ints
    end: Ints
    base_volts: Floats
    rating_amps: Floats  # by port: the script's or the study's, enforced or not
    others: tuple[LimitSet, ...]  # only those that are in force
    before_moving: "Limits | None" = None  # the limits as given, if violations are tolerated
    held_weight: float = 1.0  # the weight of a violation of a limit that the base state meets

    @property
    def as_given(self) -> "Limits":
        """The study's own limits, before any was moved to tolerate a violation."""
        return self.before_moving or self

    @property
    def limit_sets(self) -> tuple[LimitSet, ...]:
        return (self.voltage, *self.others)

    @cached_property
    def by_kind(self) -> dict[str, LimitSet]:
        return {limit_set.kind: limit_set for limit_set in self.limit_sets}

    def weights(self, limit_set: LimitSet) -> Floats:
        """The weight of each limit's violation in a least-violation dispatch."""
        if self.held_weight == 1:
            return np.ones(len(limit_set))
        return np.where(limit_set.held_in_base, self.held_weight, 1.0)

    def worst_excess(self, state: State) -> float:
        return max(float(limit_set.excess(state).max(initial=0)) for limit_set in self.limit_sets)


def make_limits(
    grid: Grid, base: State, study: Study, rating_amps: Floats, shared: Limits | None = None
) -> Limits:
    """`rating_amps` holds the study's rating for each element, or NaN.

    `shared` holds the limits of another step of the same horizon, whose arrays are reused.
    """
    limits = shared.as_given if shared else _given_limits(grid, study, rating_amps)
    voltage, *others = (
        replace(limit_set, base_values=_base_values(grid, limit_set, base))
        for limit_set in limits.limit_sets
    )
    limits = replace(limits, voltage=voltage, others=tuple(others))
    if study.existing_violations == "fix":
        return limits
    voltage, *others = (_tolerating(grid, study, limit_set) for limit_set in limits.limit_sets)
    return replace(limits, voltage=voltage, others=tuple(others), before_moving=limits)


def _base_values(grid: Grid, limit_set: LimitSet, base: State) -> Floats:
    """A node that only switching supplies breaks no limit in the base state."""
    if not grid.switching or limit_set.kind not in ("voltage", "unbalance"):
        return limit_set.measure(base)
    dark = (grid.nodes.role == PHASE) & ~grid.switching.switchgear.supplied_before
    with np.errstate(invalid="ignore"):
        values = limit_set.measure(base)
    within = np.clip(float(limit_set.kind == "voltage"), limit_set.lower, limit_set.upper)
    return np.where(abs(limit_set.rows) @ dark > 0, within, values)


def _tolerating(grid: Grid, study: Study, limit_set: LimitSet) -> LimitSet:
    """Each limit that the base state breaks, moved to the base state's value plus a margin."""
    assert limit_set.base_values is not None
    values, margin = limit_set.base_values, VOLTAGE_MARGIN_PU
    if limit_set.ports is not None:
        margin = CURRENT_MARGIN
        if study.current_limits == "all":  # OpenDSS gives an element one loading: its highest
            element, highest = grid.elements.owner[limit_set.ports], np.zeros(len(grid.elements))
            np.maximum.at(highest, element, values)
            values = highest[element]
    too_low = values < limit_set.lower - limit_set.tolerance
    too_high = values > limit_set.upper + limit_set.tolerance
    return replace(
        limit_set,
        lower=np.where(too_low, np.maximum(values - margin, 0), limit_set.lower),
        upper=np.where(too_high, values + margin, limit_set.upper),
    )


def _given_limits(grid: Grid, study: Study, rating_amps: Floats) -> Limits:
    nodes, buses = grid.nodes, grid.buses
    rules = ruled(study.buses, BusRule, buses.name, "buses", classed=False)
    vmin, vmax = or_else(rules["vmin"], study.vmin), or_else(rules["vmax"], study.vmax)
    if len(crossed := buses.name[vmin >= vmax]):
        raise InputError("bad_setting", f"vmin must be below vmax at bus {crossed[0]}")
    start, end, between_lines = limited_pairs(grid)
    base_volts = nodes.base_volts[start] * np.where(between_lines, np.sqrt(3), 1)
    name = nodes.name[start].copy()
    name[end != GROUND] += np.array([f"-{n}" for n in nodes.number[end[end != GROUND]]], object)
    rows, bus = nodes.differences(start, end, 1 / base_volts), nodes.bus[start]
    ones = np.ones(len(start))
    voltage = LimitSet(
        "voltage", name, rows, vmin[bus], vmax[bus], VOLTAGE_TOLERANCE_PU, "pu", ones
    )

    amps, enforced = _ratings(grid, rating_amps, study.current_limits == "all")
    others = []
    if study.current_limits != "none":
        others.append(_current_band(grid, np.flatnonzero(enforced), amps))
    if study.max_neutral_pu is not None:
        at = np.flatnonzero(nodes.role == NEUTRAL)
        rows = nodes.differences(at, np.full(len(at), GROUND), 1 / nodes.base_volts[at])
        others.append(_ceiling("neutral", nodes.name[at], rows, study.max_neutral_pu, "pu", 1.0))
    if study.max_unbalance_pct is not None:
        name, positive, negative = sequence_rows(grid)
        others.append(
            _ceiling("unbalance", name, negative, study.max_unbalance_pct, "%", 100.0, positive)
        )
    return Limits(
        voltage,
        start,
        end,
        base_volts,
        amps,
        tuple(limit_set for limit_set in others if len(limit_set)),
    )


def _ceiling(
    kind: str,
    name: Texts,
    rows: Sparse,
    most: float,
    unit: str,
    scale: float,
    reference: Sparse = None,
) -> LimitSet:
    ones = np.ones(len(name))
    upper = ones * most / scale
    return LimitSet(
        kind, name, rows, 0 * ones, upper, VOLTAGE_TOLERANCE_PU, unit, scale * ones, reference
    )


def limited_pairs(grid: Grid) -> tuple[Ints, Ints, np.ndarray]:
    """The node pairs whose voltage is limited, and whether each lies between two phases."""
    nodes, buses = grid.nodes, grid.buses
    phases, corners = np.flatnonzero(nodes.role == PHASE), np.flatnonzero(buses.corner_on_ground)
    # Where a delta's corner is wired to node 0, ground counts as the last phase of the bus.
    start = np.append(phases, np.full(len(corners), GROUND))
    bus = np.append(nodes.bus[phases], corners)
    order = np.lexsort((with_ground(nodes.number, np.inf)[start], bus))
    start, bus = start[order], bus[order]
    counts = np.bincount(bus, minlength=len(buses))
    between_lines = (buses.ungrounded & (buses.neutral == GROUND))[bus]
    end = np.where(between_lines, next_in_group(start, bus), buses.neutral[bus])
    kept = ~between_lines | (counts[bus] > 2) | (spans(counts)[1] + 1 < counts[bus])
    start, end = np.where(start == GROUND, [end, start], [start, end])
    return start[kept], end[kept], between_lines[kept]


def _ratings(grid: Grid, stated_amps: Floats, built_in: bool) -> tuple[Floats, Bools]:
    """By port: the rating, and whether it is enforced. `built_in` adds the engine's defaults."""
    elements = grid.elements
    owner, (terminal, conductor) = elements.owner, elements.place
    first_winding = (terminal == 0) & (conductor < elements.phases[owner])
    ratable = elements.series_ports & ((elements.kind == "line")[owner] | first_winding)
    given = ratable & ~np.isnan(stated_amps[owner])
    amps = np.where(given, stated_amps[owner], elements.rating_amps)
    live = with_ground(grid.nodes.solved, False)[elements.node]
    return amps, (given | elements.rating_stated | built_in) & live & np.isfinite(amps)


def current_rows(grid: Grid, ports: Ints, amps: Floats) -> Sparse:
    """Rows that give each port's current as a share of `amps`."""
    return sp.diags_array(1 / amps) @ grid.port_admittance[ports] if len(ports) else None


def _current_band(grid: Grid, ports: Ints, rating_amps: Floats) -> LimitSet:
    elements, amps = grid.elements, rating_amps[ports]
    name = elements.name[elements.owner[ports]] + " at " + grid.nodes.name[elements.node[ports]]
    rows = current_rows(grid, ports, amps)
    return LimitSet(
        "current", name, rows, 0 * amps, amps / amps, CURRENT_TOLERANCE, "A", amps, ports=ports
    )


def sequence_rows(grid: Grid) -> tuple[Texts, Sparse, Sparse]:
    """The three-phase buses, and rows that give their positive and negative sequence in pu."""
    nodes = grid.nodes
    phase = np.flatnonzero((nodes.role == PHASE) & (nodes.number <= 3))
    table = np.full((len(grid.buses), 3), GROUND)
    table[nodes.bus[phase], nodes.number[phase] - 1] = phase
    buses = np.flatnonzero((table != GROUND).all(axis=1))
    weights = ROTATION ** np.arange(3) / (3 * grid.buses.base_volts[buses, None])
    weights = np.where(grid.buses.reversed[buses, None], weights.conj(), weights)
    layout = table[buses].ravel(), 3 * np.arange(len(buses) + 1)
    positive = sp.csr_array((weights.ravel(), *layout), shape=(len(buses), len(nodes)))
    return grid.buses.name[buses], positive, positive.conj()
