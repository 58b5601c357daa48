"""Find voltage levels, neutrals, earthing and de-energised nodes from the topology."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from dssopf.network.arrays import GROUND, Bools, Complexes, Floats, Ints, sum_by, with_ground
from dssopf.network.elements import Elements
from dssopf.network.nodes import DEAD, NEUTRAL, PHASE

OPEN_SIEMENS = 1e-11  # the engine leaves 1e-12 S on an open conductor
NEUTRAL_BELOW_PU = 0.4
DISPLACED_ABOVE_PU = 1.35


def components(count: int, first: Ints, second: Ints) -> Ints:
    """A label for each of `count` items, equal where links join them. Ground joins nothing."""
    kept = (first != GROUND) & (second != GROUND)
    links = sp.csr_array((np.ones(kept.sum()), (first[kept], second[kept])), shape=(count, count))
    return connected_components(links, directed=False)[1]


def any_by(label: Ints, flag: Bools) -> Bools:
    """For each item, whether any with its label is flagged."""
    return np.bincount(label, flag)[label] > 0


def near_earth(node_bus: Ints, volts: Complexes) -> Bools:
    """The nodes whose voltage is far below the highest at their bus."""
    highest = np.zeros(node_bus.max() + 1)
    np.maximum.at(highest, node_bus, abs(volts))
    return abs(volts) < NEUTRAL_BELOW_PU * highest[node_bus]


def coupled_nodes(count: int, elements: Elements, phase_start: Ints, phase_end: Ints) -> Bools:
    """The nodes that any admittance or device couples to a source."""
    coupled = abs(elements.siemens) > OPEN_SIEMENS
    row, column = (elements.node[port[coupled]] for port in elements.entry_ports)
    label = components(count, np.append(row, phase_start), np.append(column, phase_end))
    driven = np.zeros(count + 1, bool)
    driven[elements.node[(elements.emf_volts != 0) | (elements.fixed_amps != 0)]] = True
    return any_by(label, driven[:-1])


@dataclass(frozen=True)
class Zones:
    """A zone is a set of buses at one voltage level, with no transformer between them."""

    elements: Elements
    node_bus: Ints
    wire: Ints  # by node: equal along one conductor
    zone: Ints  # by bus
    bonded: Ints  # nodes that a conductor joins to earth, or to the neutral of another zone

    @classmethod
    def find(cls, elements: Elements, node_bus: Ints, volts: Complexes) -> "Zones":
        terminal, _ = elements.place
        owner, node, v = elements.owner, elements.node, with_ground(volts)
        plain = elements.series & (elements.terminals == 2) & ~_is_transformer(elements)
        near = np.flatnonzero(plain[owner] & (terminal == 0))
        far = near + elements.conductors[owner[near]]
        across = elements.blocks[near, far] if len(near) else np.zeros(0)
        start, end = node[near], node[far]
        # A reactor or capacitor that has the full voltage across it is a load, not a conductor.
        conducts = abs(v[start] - v[end]) <= 0.5 * np.maximum(abs(v[start]), abs(v[end]))
        kept = (abs(across) > OPEN_SIEMENS) & (conducts | (elements.kind == "line")[owner[near]])
        start, end, bus = start[kept], end[kept], with_ground(node_bus, GROUND)
        # A neutral may run through several voltage levels, so only the others join a zone.
        low = with_ground(near_earth(node_bus, volts), True)
        joins = ~(low[start] | low[end])
        zone = components(node_bus.max() + 1, bus[start[joins]], bus[end[joins]])
        of_node = with_ground(zone[node_bus], GROUND)
        leaves = of_node[start] != of_node[end]
        bonded = np.append(start[leaves], end[leaves])
        wire = components(len(node_bus), start, end)
        return cls(elements, node_bus, wire, zone, bonded[bonded != GROUND])

    @property
    def earthed_wires(self) -> Bools:
        """By node: on a conductor that is bonded to earth, or to another zone's neutral."""
        return np.isin(self.wire, self.wire[self.bonded])

    def nominal_volts(self, rated_volts: Floats) -> Floats:
        """Each bus's line-to-neutral level, from the source or the winding that feeds its zone.

        `rated_volts` holds that level for the ports of sources and windings, and NaN elsewhere.
        """
        elements, count = self.elements, self.zone.max() + 1
        ports = np.flatnonzero(np.isfinite(rated_volts) & (elements.node != GROUND))
        zone, owner = self.zone[self.node_bus[elements.node[ports]]], elements.owner[ports]
        # Search outwards over zones and elements, from one extra vertex that joins the sources.
        root = count + len(elements)
        sources = count + np.flatnonzero(elements.kind == "vsource")
        first = np.append(zone, sources)
        second = np.append(count + owner, np.full(len(sources), root))
        graph = sp.csr_array((np.ones(len(first)), (first, second)), shape=(root + 1, root + 1))
        feeder = breadth_first_order(graph, root, directed=False)[1]
        level = np.full(count, np.nan)
        level[zone] = rated_volts[ports]  # stands for zones that no source reaches
        feeds = feeder[zone] == count + owner
        level[zone[feeds]] = rated_volts[ports[feeds]]
        return level[self.zone]

    def roles(self, number: Ints, v_pu: Floats, solved: Bools) -> Ints:
        """PHASE, NEUTRAL or DEAD for each node."""
        elements = self.elements
        supplies = (_is_transformer(elements) | (elements.kind == "vsource"))[elements.owner]
        closed = abs(elements.blocks.diagonal()) > OPEN_SIEMENS
        fed = np.zeros(len(number) + 1, bool)
        fed[elements.node[supplies & closed]] = True
        supplied = any_by(self.wire, fed[:-1])
        low = ~any_by(self.wire, v_pu > NEUTRAL_BELOW_PU)
        # A long neutral is still a neutral where its far end, on a small secondary, rises above
        # earth.
        mostly_low = np.bincount(self.wire, np.sign(NEUTRAL_BELOW_PU - v_pu))[self.wire] > 0
        low |= mostly_low & ~any_by(self.wire, number <= 3)
        neutral = low & (supplied | any_by(self.wire, number > 3))
        role = np.where(neutral, NEUTRAL, np.where(supplied, PHASE, DEAD))
        # A phase is low too behind an open conductor, a fault or a wrong ratio.
        doubtful = neutral & solved & ~any_by(self.wire, number > 3)
        if doubtful.any():
            returns = self._returns(supplies & closed, v_pu)
            on_return = np.isin(self.wire, self.wire[elements.node[returns]])
            fed = self._fed(supplies & closed & ~returns)
            role = np.where(doubtful & ~on_return, np.where(fed, PHASE, DEAD), role)
        return np.where(solved, role, DEAD)

    def _returns(self, supplies: Bools, v_pu: Floats) -> Bools:
        """Of these ports: star points, a source's far end, and the earthed corner of a delta."""
        elements = self.elements
        node, owner, (terminal, conductor) = elements.node, elements.owner, elements.place
        phases, first = elements.phases[owner], np.arange(len(node)) - conductor
        star = (conductor >= phases) & (node[first] != GROUND)
        delta = (phases > 1) & ~supplies[first + elements.conductors[owner] - 1]
        corner = delta & with_ground(near_earth(self.node_bus, v_pu), False)[node]
        found = np.where(elements.source_ports, terminal > 0, star | corner)
        return found & supplies & (node != GROUND)

    def _fed(self, phase_ports: Bools) -> Bools:
        """The nodes that conductors and windings join to a source, phase by phase."""
        elements, count = self.elements, len(self.wire)
        ports = np.flatnonzero(phase_ports & (elements.node != GROUND))
        owner, wire = elements.owner[ports], self.wire[elements.node[ports]]
        # One vertex for each limb of a transformer, and one for all the sources
        phase = elements.place[1][ports] % elements.phases[owner]
        limb = np.where(elements.source_ports[ports], 0, 1 + elements.first_port[owner] + phase)
        label = components(count + len(elements.node) + 1, wire, count + limb)
        return label[self.wire] == label[count]

    def unearthed(self) -> Bools:
        """By bus: no source, winding or reactor gives the zone an earth reference."""
        elements = self.elements
        earthing = np.isin(elements.kind, ["vsource", "transformer", "autotrans", "reactor"])
        zone = with_ground(self.zone[self.node_bus], GROUND)[elements.node]
        row, column = elements.entry_ports
        # The current that a port draws when its whole zone rises by one volt.
        within = earthing[elements.owner][row] & (zone[row] == zone[column])
        drawn = sum_by(row[within], elements.siemens[within], len(zone))
        own = abs(elements.blocks.diagonal())
        largest = np.maximum.reduceat(own, elements.first_port)[elements.owner]
        holds = (abs(drawn) > 1e-4 * largest + OPEN_SIEMENS) & (zone != GROUND)
        count = self.zone.max() + 1
        earthed = np.bincount(zone[holds], minlength=count) > 0
        earthed[self.zone[self.node_bus[self.bonded]]] = True
        return ~earthed[self.zone]

    def displaced(self, role: Ints, v_pu: Floats) -> Bools:
        """By bus: some phase of the zone is further from earth than a sound earthing allows.

        One bus with three sound phases shows that the earthing holds. A high phase is then a
        violation, as in resonance behind an open conductor.
        """
        high = (role == PHASE) & (v_pu > DISPLACED_ABOVE_PU)
        sound = (role == PHASE) & (abs(v_pu - 1) < DISPLACED_ABOVE_PU - 1)
        centred = np.bincount(self.node_bus, sound) >= 3
        any_high = np.bincount(self.zone[self.node_bus], high)[self.zone] > 0
        return any_high & ~any_by(self.zone, centred)


def reference_neutrals(
    elements: Elements, node_bus: Ints, number: Ints, role: Ints, phase_end: Ints
) -> Ints:
    """By bus: the neutral that most devices return through, the lowest numbered, or GROUND."""
    use = np.bincount(phase_end[phase_end != GROUND], minlength=len(number))
    carried = np.zeros(len(number) + 1, bool)  # not just the star point of a shunt bank
    carried[elements.node[elements.series_ports | elements.source_ports]] = True
    neutrals = np.flatnonzero((role == NEUTRAL) & (carried[:-1] | (use > 0)))
    neutrals = neutrals[np.lexsort((-number[neutrals], use[neutrals]))]
    reference = np.full(node_bus.max() + 1, GROUND)
    reference[node_bus[neutrals]] = neutrals  # the last, and so the best, stays
    return reference


def reversed_buses(node_bus: Ints, number: Ints, volts: Complexes) -> Bools:
    """By bus: node 2 leads node 1, where it usually lags."""
    turned = np.exp(2j * np.pi / 3 * (number - 1))
    forward, backward = (
        abs(sum_by(node_bus, volts * turn * (number <= 3), node_bus.max() + 1))
        for turn in (turned, turned.conj())
    )
    return backward > 2 * forward


def _is_transformer(elements: Elements) -> Bools:
    return (elements.kind == "transformer") | (elements.kind == "autotrans")
