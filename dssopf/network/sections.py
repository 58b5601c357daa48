"""The feeder as sections that switches join, conductor by conductor.

A section is a set of phase nodes that stay connected whatever the switches do. Section 0 holds
every source, so a path between two sources counts as a loop. A set of sections is an integer with
one bit for each, since a search handles many thousands of such sets.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from dssopf.network.arrays import GROUND, Bools, Ints, with_ground
from dssopf.network.grid import Grid
from dssopf.network.nodes import PHASE
from dssopf.network.zones import OPEN_SIEMENS, components

Configuration: TypeAlias = frozenset[int]  # the closed switches, by their number
Pair: TypeAlias = tuple[int, int]

SOURCES = 0
NO_SECTION = -1


def phase_links(grid: Grid) -> tuple[Ints, Ints, Ints]:
    """Each path that supply takes between two phase nodes, as (element, node, node).

    The node `len(grid.nodes)` stands for all the sources.
    """
    elements, root = grid.elements, len(grid.nodes)
    node, owner = elements.node, elements.owner
    on_phase = with_ground(grid.nodes.role == PHASE, False)[node]
    on_phase &= abs(elements.blocks.diagonal()) > OPEN_SIEMENS
    wound = np.isin(elements.kind, ["transformer", "autotrans"])

    plain = elements.series & (elements.terminals == 2) & ~wound
    near = np.flatnonzero(plain[owner] & (elements.place[0] == 0) & on_phase)
    far = near + elements.conductors[owner[near]]
    kept = on_phase[far] & (abs(elements.blocks[near, far] if len(near) else near) > OPEN_SIEMENS)
    # A reactor or capacitor between two phases of one bus is a load, not a conductor.
    one_bus = grid.nodes.bus[node[near]] == grid.nodes.bus[node[far]]
    kept &= (elements.kind[owner[near]] == "line") | ~one_bus
    sources = np.flatnonzero(elements.source_ports & on_phase)
    links = np.concatenate(
        [
            [owner[near[kept]], node[near[kept]], node[far[kept]]],
            [owner[sources], node[sources], np.full(len(sources), root)],
            _limb_links(grid, np.flatnonzero(wound), on_phase),
        ],
        axis=1,
    )
    # The far end of a winding between two phases is supplied with the rest of its transformer.
    ports = np.flatnonzero(wound[owner] & on_phase)
    while True:
        label = components(root + 1, links[1], links[2])
        reached = label[node[ports]] == label[root]
        supplied = np.full(len(elements), GROUND)
        supplied[owner[ports[reached]]] = node[ports[reached]]
        loose = ports[~reached & (supplied[owner[ports]] != GROUND)]
        if not len(loose):
            return links[0], links[1], links[2]
        loose = loose[np.unique(label[node[loose]], return_index=True)[1]]
        links = np.append(links, [owner[loose], node[loose], supplied[owner[loose]]], axis=1)


def _limb_links(grid: Grid, transformers: Ints, on_phase: Bools) -> Ints:
    """Joins each phase of a first winding to the same phase of the others, and no two phases."""
    elements, bus = grid.elements, grid.nodes.bus
    links, joined = [], set[tuple[object, ...]]()
    for element in transformers.tolist():
        width, phases = int(elements.conductors[element]), int(elements.phases[element])
        windings = range(elements.ports(element).start, elements.ports(element).stop, width)
        for limb in range(phases):
            ports = [first + limb + (phases == 1 and not on_phase[first]) for first in windings]
            start, *ends = [int(elements.node[p]) for p in ports if on_phase[p]] or [GROUND]
            for end in ends:
                sides = {(start, bus[end]), (end, bus[start])}
                if joined.isdisjoint(sides) or (start, "to", end) in joined:
                    joined |= {*sides, (start, "to", end)}
                    links.append((element, start, end))
    return np.array(links, int).reshape(-1, 3).T


class Forest:
    """The sections that the switches closed so far have joined."""

    def __init__(self, parent: list[int]) -> None:
        self.parent = parent

    def copy(self) -> "Forest":
        return Forest(self.parent.copy())

    def root(self, section: int) -> int:
        parent = self.parent
        while parent[section] != section:
            parent[section] = parent[parent[section]]
            section = parent[section]
        return section

    def join(self, pairs: Iterable[Pair]) -> None:
        for start, end in pairs:
            low, high = sorted((self.root(start), self.root(end)))
            self.parent[high] = low  # so that the sources stay the root of what they supply

    def join_if_radial(self, pairs: Iterable[Pair]) -> bool:
        """Close a switch, unless one of its conductors would close a loop."""
        merged: dict[int, int] = {}
        for start, end in pairs:
            start, end = self.root(start), self.root(end)
            while start in merged:
                start = merged[start]
            while end in merged:
                end = merged[end]
            if start == end:
                return False
            merged[max(start, end)] = min(start, end)
        for high, low in merged.items():
            self.parent[high] = low
        return True

    def touches_supply(self, pairs: Iterable[Pair]) -> bool:
        return any(self.root(start) == SOURCES or self.root(end) == SOURCES for start, end in pairs)

    def supplied(self) -> int:
        bits = ["1" if self.root(s) == SOURCES else "0" for s in reversed(range(len(self.parent)))]
        return int("".join(bits), 2)


@dataclass(frozen=True, eq=False)
class Sections:
    """The graph whose vertices are sections and whose edges are the switches' conductors."""

    of_node: Ints  # NO_SECTION for a neutral, and for a node that nothing can supply
    count: int
    pairs: Mapping[int, tuple[Pair, ...]]  # by switch: the sections that its conductors join

    @classmethod
    def of(
        cls, grid: Grid, links: tuple[Ints, Ints, Ints], switches: Mapping[int, int], out: Bools
    ) -> "Sections":
        """`links` has every switch closed, `switches` gives the element of each, and `out` flags
        the elements that are out of service.
        """
        element, start, end = links
        root, phase = len(grid.nodes), grid.nodes.role == PHASE
        whole = components(root + 1, start, end)
        fixed = ~out[element] & ~np.isin(element, list(switches.values()))
        label = components(root + 1, start[fixed], end[fixed])
        # What has a voltage by no path that is known here does not depend on the switches.
        label[(whole != whole[root]) | (label == label[root])] = -1
        section = np.full(root + 1, NO_SECTION)
        section[np.append(phase, True)] = np.unique(
            label[np.append(phase, True)], return_inverse=True
        )[1]
        ends = defaultdict(list)
        for i in np.flatnonzero(~fixed & ~out[element]):
            ends[element[i]].append((int(section[start[i]]), int(section[end[i]])))
        pairs = {switch: tuple(dict.fromkeys(ends[at])) for switch, at in switches.items()}
        return cls(section[:-1], int(section.max()) + 1, pairs)

    def forest(self, closed: Iterable[int] = ()) -> Forest:
        forest = Forest(list(range(self.count)))
        for switch in closed:
            forest.join(self.pairs.get(switch, ()))
        return forest

    def supplied(self, closed: Iterable[int]) -> int:
        """The sections that these closed switches join to a source."""
        return self.forest(closed).supplied()

    def is_radial(self, closed: Iterable[int]) -> bool:
        return not self.loop_switches(closed)

    def loop_switches(self, closed: Iterable[int]) -> list[int]:
        """Switches whose opening would leave no loop; none if there is no loop."""
        forest = self.forest()
        return [s for s in sorted(closed) if not forest.join_if_radial(self.pairs.get(s, ()))]

    def nodes_in(self, sections: int) -> Bools:
        bits = np.array(list(f"{sections:0{self.count}b}"))[::-1] == "1"
        return np.append(bits, False)[self.of_node]

    def holding(self, nodes: Bools | Ints) -> int:
        """The sections of some nodes."""
        return sum(1 << s for s in set(self.of_node[nodes].tolist()) if s != NO_SECTION)

    def by_group(self, group: Ints, node: Ints) -> dict[int, int]:
        """For groups of nodes, such as those of each bus: the sections that each group lies in."""
        found: dict[int, int] = defaultdict(int)
        sections = with_ground(self.of_node, NO_SECTION)[node]
        for key, section in zip(group.tolist(), sections.tolist(), strict=True):
            if section != NO_SECTION:
                found[key] |= 1 << section
        return found

    @cached_property
    def _conductors(self) -> Ints:
        rows = [(switch, *pair) for switch, pairs in self.pairs.items() for pair in pairs]
        return np.array(rows, int).reshape(-1, 3).T

    def essential(self, closed: Iterable[int], needed: int) -> Iterator[int]:
        """Those of the switches without which no configuration supplies the needed sections."""
        switch, start, end = self._conductors
        wanted = np.array([bool(needed >> section & 1) for section in range(self.count)])
        for each in closed:
            label = components(self.count, start[switch != each], end[switch != each])
            if (label[wanted] != label[SOURCES]).any():
                yield each

    def paths(self, closed: Configuration, switches: Iterable[int]) -> dict[int, list[list[int]]]:
        """For each conductor of some open switches, the closed ones along the loop it would make.

        A conductor with a dark end makes no loop, and so has no entry.
        """
        neighbours = defaultdict(list)
        for switch in sorted(closed):
            for start, end in self.pairs.get(switch, ()):
                neighbours[start].append((end, switch))
                neighbours[end].append((start, switch))
        upstream: dict[int, tuple[int, int, int]] = {SOURCES: (0, SOURCES, -1)}
        queue = [SOURCES]
        for section in queue:
            for other, switch in neighbours[section]:
                if other not in upstream:
                    upstream[other] = upstream[section][0] + 1, section, switch
                    queue.append(other)

        def between(start: int, end: int) -> list[int]:
            first, second = [], []
            while start != end:
                if upstream[start][0] >= upstream[end][0]:
                    _, start, switch = upstream[start]
                    first.append(switch)
                else:
                    _, end, switch = upstream[end]
                    second.append(switch)
            return first + second[::-1]

        return {
            switch: [
                between(start, end)
                for start, end in self.pairs[switch]
                if start in upstream and end in upstream
            ]
            for switch in switches
        }
