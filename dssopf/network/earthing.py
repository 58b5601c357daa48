"""Zones where voltage to ground is not phase voltage: corner-earthed, high-leg or unearthed."""

from dataclasses import dataclass

import numpy as np

from dssopf.network.arrays import GROUND, Bools, Complexes, Floats, Ints, with_ground
from dssopf.network.devices import Devices
from dssopf.network.nodes import DEAD, NEUTRAL, PHASE
from dssopf.network.zones import Zones

# The distance from the centre of the voltage triangle to earth or the neutral, over the distance
# to a corner, is 0 in a wye, 0.5 in a high-leg delta and 1 in a corner-earthed delta.
OFF_CENTRE, AT_CORNER = 0.35, 0.75
LEAST_SIDE_RATIO = 0.8  # of the shortest line-to-line voltage to the longest


@dataclass(frozen=True)
class EarthedDeltas:
    """The zones whose earth or neutral lies at a corner or a centre tap of the three phases."""

    zones: Zones
    number: Ints  # by node
    line_volts: Floats  # by bus: the zone's solved line-to-line voltage; 0 in any other zone
    at_corner: Bools  # by bus: in a zone that has one corner at earth

    @classmethod
    def find(cls, zones: Zones, number: Ints, volts: Complexes) -> "EarthedDeltas":
        """Read the voltage triangle at each bus that has a winding or a source."""
        elements, count = zones.elements, len(zones.zone)
        feeding = np.isin(elements.kind, ["vsource", "transformer", "autotrans"])[elements.owner]
        buses = np.unique(zones.node_bus[elements.node[feeding & (elements.node != GROUND)]])
        table = np.full((count, 4), GROUND)
        listed = np.flatnonzero(number <= 4)
        table[zones.node_bus[listed], number[listed] - 1] = listed
        # Ground stands in for a missing node, since a corner may be wired to node 0.
        corners, fourth = np.split(with_ground(volts)[table[buses]], [3], axis=1)
        sides = abs(corners - np.roll(corners, 1, axis=1))
        triangle = sides.min(axis=1) > LEAST_SIDE_RATIO * sides.max(axis=1)
        side, zone = sides[triangle].mean(axis=1), zones.zone[buses[triangle]]
        centre, radius = corners[triangle].mean(axis=1), side / np.sqrt(3)
        to_earth, to_fourth = abs(centre) / radius, abs(centre - fourth[triangle, 0]) / radius
        offset = np.where(to_fourth < AT_CORNER, to_fourth, to_earth)

        line_volts, at_corner = np.zeros(count), np.zeros(count, bool)
        np.maximum.at(line_volts, zone, side)
        line_volts[zone[offset < OFF_CENTRE]] = 0  # one centred bus shows that the zone is a wye
        at_corner[zone[offset > AT_CORNER]] = True
        return cls(
            zones, number, line_volts[zones.zone], (at_corner & (line_volts > 0))[zones.zone]
        )

    @property
    def buses(self) -> Bools:
        return self.line_volts > 0

    def nominal_volts(self, winding_volts: Floats) -> Floats:
        """By bus: the rated line-to-line voltage over √3, given the feeding winding's rating.

        That winding may be one half of a centre-tapped side.
        """
        choices = winding_volts[:, None] * [1, 2]
        nearest = abs(choices - self.line_volts[:, None]).argmin(axis=1)
        return choices[np.arange(len(choices)), nearest] / np.sqrt(3)

    def roles(self, role: Ints, solved: Bools) -> Ints:
        """The node roles, with an earthed corner as a phase and a centre tap as a neutral."""
        zones, low_number = self.zones, self.number <= 3
        connected = (role != DEAD) | (solved & zones.earthed_wires)
        corner = self.at_corner[zones.node_bus] & low_number & connected
        has_low_number = np.bincount(zones.wire, low_number)[zones.wire] > 0
        tap = (self.buses & ~self.at_corner)[zones.node_bus] & ~has_low_number & connected
        return np.where(corner, PHASE, np.where(tap, NEUTRAL, role))

    def corner_on_ground(self, role: Ints, volts: Complexes) -> Bools:
        """By bus: the earthed corner has no node here, so ground is the bus's other phase."""
        node_bus, phase = self.zones.node_bus, role == PHASE
        at_earth = abs(volts) < 0.5 * self.line_volts[node_bus]
        has_corner = np.bincount(node_bus, phase & at_earth) > 0
        return self.at_corner & ~has_corner & (np.bincount(node_bus, phase) < 3)


def with_earthed_returns(zones: Zones, role: Ints, phase_start: Ints, phase_end: Ints) -> Ints:
    """The node roles, with each earthed conductor that a device returns through as a neutral."""
    ends, others = np.append(phase_start, phase_end), np.append(phase_end, phase_start)
    to_phase = with_ground(role == PHASE, False)[others]
    wire = with_ground(zones.wire, GROUND)
    returns = np.isin(zones.wire, wire[ends[to_phase]]) & ~np.isin(
        zones.wire, wire[ends[~to_phase]]
    )
    return np.where((role == DEAD) & zones.earthed_wires & returns, NEUTRAL, role)


def loose_conductors(zones: Zones, role: Ints, phase_start: Ints, phase_end: Ints) -> Bools:
    """The dead nodes and neutrals that only lines touch: stray capacitance sets their voltage."""
    elements = zones.elements
    touched = np.concatenate(
        [elements.node[(elements.kind != "line")[elements.owner]], phase_start, phase_end]
    )
    held = np.isin(zones.wire, zones.wire[touched[touched != GROUND]]) | zones.earthed_wires
    return (role != PHASE) & ~held


def earthing_units(zones: Zones, floating: Bools, devices: Devices, volts: Complexes) -> Bools:
    """By device: the wye units that are the only path to earth of an unearthed zone.

    Their currents must add up to zero. A constant power does that only on voltages that are
    exactly balanced, and otherwise leaves OpenDSS with no solution that it can find.
    """
    count, device = len(devices), devices.phase_device
    start, end = devices.phase_start, devices.phase_end
    node = np.maximum(start, end)
    to_earth = (np.minimum(start, end) == GROUND) & with_ground(floating, False)[node]
    zone = zones.zone[zones.node_bus[node]]
    loaded = np.isin(zone, zone[to_earth & (devices.active & (devices.kind == "load"))[device]])
    phase_volts = abs(with_ground(volts)[node])
    mean_volts = (np.bincount(device, phase_volts, count) / devices.phases)[device]
    unbalanced = (devices.phases[device] < 3) | (abs(phase_volts - mean_volts) > 1e-6 * mean_volts)
    return devices.is_unit & (np.bincount(device, to_earth & ~loaded & unbalanced, count) > 0)
