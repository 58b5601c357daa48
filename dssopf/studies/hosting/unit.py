"""The new unit: its power for each kW of size, and how it connects to each bus."""

import math
from dataclasses import dataclass, fields, replace

import numpy as np

from dssopf.errors import InputError
from dssopf.network.arrays import GROUND, Complexes, Ints, spans, with_ground
from dssopf.network.grid import Grid
from dssopf.network.nodes import PHASE, next_in_group

UNIT_NAME = "generator.dssopf_new_unit"


def injected_kva_per_kw(kind: str, pf: float = 1.0) -> complex:
    """What the unit injects for each kW of its size.

    Parameters
    ----------
    kind
        "generation" or "load".
    pf
        The power factor. Below 1 the unit absorbs vars, with either sign, since OpenDSS writes
        an absorbing load with a positive power factor and an absorbing generator with a negative.
    """
    if kind not in ("generation", "load"):
        raise InputError("bad_setting", f"kind must be generation or load, not '{kind}'")
    if not 0 < abs(pf) <= 1:
        raise InputError("bad_setting", f"pf must be above 0 and at most 1, not {pf:g}")
    return complex(1 if kind == "generation" else -1, -math.tan(math.acos(abs(pf))))


def live_buses(grid: Grid) -> Ints:
    """The buses that have a supplied phase."""
    return np.unique(grid.nodes.bus[grid.nodes.role == PHASE])


@dataclass(frozen=True)
class Connections:
    """The node pairs over which a unit at each bus splits its power equally."""

    count: Ints  # by bus; 0 where no unit can be connected
    start: Ints  # by device phase, bus after bus
    end: Ints

    @classmethod
    def of(cls, grid: Grid, volts: Complexes) -> "Connections":
        """Phase to neutral; across both halves of a split-phase service; in delta if ungrounded."""
        nodes, buses = grid.nodes, grid.buses
        start, corners = np.flatnonzero(nodes.role == PHASE), np.flatnonzero(buses.corner_on_ground)
        # Where a delta's corner is wired to node 0, ground counts as the last phase of the bus.
        bus = np.append(nodes.bus[start], corners)
        start = np.append(start, np.full(len(corners), GROUND))
        order = np.lexsort((with_ground(nodes.number, np.inf)[start], bus))
        start, bus = start[order], bus[order]
        counts, volts = np.bincount(bus, minlength=len(buses)), with_ground(volts)
        phases, place, neutral = counts[bus], spans(counts)[1], buses.neutral[bus]
        following = next_in_group(start, bus)
        own, other = volts[start] - volts[neutral], volts[following] - volts[neutral]
        split_phase = (phases == 2) & (abs(own + other) < 0.25 * (abs(own) + abs(other)))
        between_phases = split_phase | (buses.ungrounded[bus] & (phases > 1))
        no_return = buses.ungrounded[bus] & (phases == 1) & (neutral == GROUND)
        kept = ~no_return & ~(between_phases & (phases == 2) & (place == 1))
        end = np.where(between_phases, following, neutral)
        start, end = np.where(start == GROUND, [end, start], [start, end])
        return cls(np.bincount(bus[kept], minlength=len(buses)), start[kept], end[kept])

    def device_phases(self, buses: Ints) -> tuple[Ints, Ints, Ints]:
        """For each device phase of these buses: its bus's place in the list, and its two nodes."""
        owner, place = spans(self.count[buses])
        device_phase = (np.cumsum(self.count) - self.count)[buses][owner] + place
        return owner, self.start[device_phase], self.end[device_phase]


def with_unit(grid: Grid, connections: Connections, bus: int, kva: complex) -> Grid:
    """The grid with one more constant-power generator, as its last device."""
    devices = grid.devices
    _, start, end = connections.device_phases(np.array([bus]))
    added = {
        "name": [UNIT_NAME],
        "kind": ["generator"],
        "bus": [bus],
        "phases": [len(start)],
        "live": [True],
        "base_volts": [grid.buses.base_volts[bus]],
        "rated_kva": [np.inf],
        "phase_device": [len(devices)] * len(start),
        "phase_start": start,
        "phase_end": end,
    }
    columns = {}
    for field in fields(devices):
        old = getattr(devices, field.name)
        new = added.pop(field.name, np.zeros((1, *old.shape[1:])))
        columns[field.name] = np.concatenate([old, np.asarray(new, old.dtype)])
    assert not added
    extended = replace(devices, **columns)
    return grid.with_devices(extended.forced(np.array([len(devices)]), np.array([kva])))
