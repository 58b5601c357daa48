"""The switches of a feeder, and its grid when some of them move or elements are out of service."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dssopf.network.arrays import GROUND, Bools, Complexes, Floats, Frozen, Ints, with_ground
from dssopf.network.elements import Elements
from dssopf.network.grid import Grid
from dssopf.network.nodes import DEAD, PHASE
from dssopf.network.sections import Configuration, Sections, phase_links
from dssopf.network.zones import coupled_nodes

DARK_BELOW_PU = 0.2


@dataclass(frozen=True, eq=False)
class Switch(Frozen):
    """A line that may be opened or closed, on all its conductors at once."""

    name: str
    element: int
    closed: bool  # in the base state
    closed_siemens: Complexes  # the line's admittance, row by row
    open_siemens: Complexes  # with one end open, the other still charges the line
    locked: bool  # by a SwtControl


@dataclass(frozen=True, eq=False)
class Switchgear(Frozen):
    """Every configuration's grid has the same nodes, elements and devices, in the same order."""

    grid: Grid  # with every tie as an element, and each node in the role that it has when supplied
    switches: tuple[Switch, ...]
    outage: tuple[str, ...]  # elements and devices
    rated_kw: Floats  # by device: a load's kW without multipliers; 0 for the others
    supplied_before: Bools  # by node: a phase that has a supply in the base state

    @cached_property
    def number(self) -> dict[str, int]:
        return {switch.name: i for i, switch in enumerate(self.switches)}

    @cached_property
    def as_given(self) -> Configuration:
        return frozenset(i for i, switch in enumerate(self.switches) if switch.closed)

    @cached_property
    def elements_out(self) -> Bools:
        return _among(self.grid.elements.name, self.outage)

    @cached_property
    def devices_out(self) -> Bools:
        return _among(self.grid.devices.name, self.outage)

    @cached_property
    def loads(self) -> Bools:
        """By device: the loads that are in service."""
        return (self.grid.devices.kind == "load") & ~self.devices_out

    @cached_property
    def _links(self) -> tuple[Ints, Ints, Ints]:
        siemens = self._siemens(self.grid.elements, range(len(self.switches)))
        return phase_links(
            replace(self.grid, elements=replace(self.grid.elements, siemens=siemens))
        )

    @cached_property
    def sections(self) -> Sections:
        return self.sections_without(())

    @cached_property
    def restorable(self) -> Bools:
        """By node: the phases that the switches can supply despite the outage."""
        return self.sections.nodes_in(self.sections.supplied(range(len(self.switches))))

    def sections_without(self, held_closed: Collection[int]) -> Sections:
        """The sections, if these switches stay closed."""
        movable = {i: s.element for i, s in enumerate(self.switches) if i not in held_closed}
        return Sections.of(self.grid, self._links, movable, self.elements_out)

    def _siemens(self, elements: Elements, closed: Collection[int]) -> Complexes:
        siemens = elements.siemens.copy()
        for i, switch in enumerate(self.switches):
            block = switch.closed_siemens if i in closed else switch.open_siemens
            siemens[elements.entries(switch.element)] = block
        return siemens

    def grid_at(self, closed: Configuration, grid: Grid | None = None) -> Grid:
        """The grid after the outage, with these switches closed and the others open.

        A unit that loses its supply trips, so a dark section stays dark. `grid` may be
        `self.grid` under a dispatch.
        """
        grid = grid or self.grid
        elements, nodes = grid.elements, grid.nodes
        dark = self.unsupplied(closed)
        siemens = self._siemens(elements, closed)
        switched = replace(elements, siemens=siemens)
        vars(switched).update({key: getattr(elements, key) for key in _LAYOUT})
        if not dark.any() and not self.outage:
            other = replace(grid, elements=switched, switching=Switching(self, closed))
            vars(other).update(device_phases=grid.device_phases, incidence=grid.incidence)
            return other

        in_service = ~(self.elements_out | self.tripped_elements(dark))
        switched = replace(
            elements,
            siemens=siemens * np.repeat(in_service, elements.size**2),
            emf_volts=elements.emf_volts * in_service[elements.owner],
            fixed_amps=elements.fixed_amps * in_service[elements.owner],
        )
        vars(switched).update({key: getattr(elements, key) for key in _LAYOUT})
        devices = grid.devices
        connected = devices.live & ~self.devices_out & ~self.tripped_units(dark)
        # The star point of a bank that is off comes alive when the bank is switched in.
        ties = (devices.kind != "capacitor") | ((devices.phases > 1) & ~devices.delta)
        ties = (connected & ties)[devices.phase_device]
        solved = coupled_nodes(
            len(nodes), switched, devices.phase_start[ties], devices.phase_end[ties]
        )
        solved &= nodes.solved
        lit_bus = np.bincount(nodes.bus, (nodes.role == PHASE) & ~dark) > 0
        dark_bus = (np.bincount(nodes.bus, dark) > 0) & ~lit_bus
        dead = dark | dark_bus[nodes.bus] | ~solved
        live = connected & self._touching(solved)
        buses = replace(
            grid.buses,
            ungrounded=grid.buses.ungrounded & ~dark_bus,
            corner_on_ground=grid.buses.corner_on_ground & ~dark_bus,
        )
        other = replace(
            grid,
            switching=Switching(self, closed),
            buses=buses,
            nodes=replace(
                nodes,
                role=np.where(dead, DEAD, nodes.role),
                solved=solved,
                floating=nodes.floating & solved,
            ),
            elements=switched,
            devices=replace(devices, live=live, active=devices.active & live),
            regulators={n: r for n, r in grid.regulators.items() if in_service[r.element]},
            capacitors={n: c for n, c in grid.capacitors.items() if in_service[c.element]},
        )
        vars(other).update(incidence=grid.incidence)
        return other

    def _touching(self, nodes: Bools) -> Bools:
        """By device: whether it connects to any of the nodes."""
        devices, flags = self.grid.devices, with_ground(nodes, False)
        touches = flags[devices.phase_start] | flags[devices.phase_end]
        return np.bincount(devices.phase_device, touches, len(devices)) > 0

    def tripped_units(self, dark: Bools) -> Bools:
        """By device: the generators, PV systems and storage on a dark node."""
        return self.grid.devices.is_unit & self._touching(dark)

    def tripped_elements(self, dark: Bools) -> Bools:
        """By element: the current sources on a dark node."""
        elements = self.grid.elements
        feeds_dark = with_ground(dark, False)[elements.node] & (elements.fixed_amps != 0)
        return np.bincount(elements.owner, feeds_dark, len(elements)) > 0

    @cached_property
    def never_supplied(self) -> Bools:
        """By device: no switch can bring it a supply, even with no outage."""
        return self._touching(self.grid.nodes.role == DEAD) | ~self.grid.devices.live

    def unsupplied(self, closed: Configuration) -> Bools:
        """By node: the phases that no conductor joins to a source."""
        supplied = self.sections.nodes_in(self.sections.supplied(closed))
        return (self.grid.nodes.role == PHASE) & ~supplied

    def dark_loads(self, volts: Complexes, closed: Configuration | None = None) -> Bools:
        """By device: the loads that lack a phase's voltage, in a predicted or a replayed state.

        Given the closed switches, a voltage that other phases only feed back does not count.
        """
        devices, grounded = self.grid.devices, with_ground(volts)
        across = abs(grounded[devices.phase_start] - grounded[devices.phase_end])
        low = across < DARK_BELOW_PU * self._phase_base_volts
        dark = np.bincount(devices.phase_device, low, len(devices)) > 0
        if closed is not None:
            dark |= self._touching(self.unsupplied(closed))
        return self.loads & (dark | self.never_supplied)

    def unserved_kw(self, volts: Complexes, closed: Configuration | None = None) -> float:
        return round(float(self.rated_kw[self.dark_loads(volts, closed)].sum()), 9)

    @cached_property
    def _phase_base_volts(self) -> Floats:
        """From the bus, since a script may give a load the wrong kV."""
        devices = self.grid.devices
        node = np.where(devices.phase_start == GROUND, devices.phase_end, devices.phase_start)
        return self.grid.nodes.base_volts[node]


@dataclass(frozen=True, eq=False)
class Switching:
    """The configuration that a grid is in."""

    switchgear: Switchgear
    closed: Configuration


def _among(names: np.ndarray, chosen: Collection[str]) -> Bools:
    wanted = set(chosen)
    return np.array([name in wanted for name in names], bool)


# What an element's admittance has no part in
_LAYOUT = (
    *("index", "size", "first_port", "first_entry", "owner", "place", "entry_ports"),
    *("series_ports", "source_ports"),
)
