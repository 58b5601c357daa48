"""Cut a radial feeder into sections, each a linear two-port between two junctions.

A junction is a bus with a device, or one where the paths to devices part. Everything else
(lines, switches, transformers, regulators, shunts, spurs with no device) lies inside a section,
and its voltages follow exactly from the section's sending voltage and receiving current.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from dssopf.errors import UnsupportedError
from dssopf.formulations.conic.pairs import Pairs
from dssopf.network.arrays import GROUND, Bools, Floats, Ints, with_ground
from dssopf.network.topology import Topology
from dssopf.network.zones import OPEN_SIEMENS


@dataclass(frozen=True, eq=False)
class Sections:
    """Numbered from the source outwards. Section 0 holds the source."""

    end_bus: Ints
    parent: Ints  # −1 for section 0
    size_va: Floats  # of all that it feeds
    of_node: Ints  # −1 for a node that is not solved
    of_port: Ints
    sending: Bools  # by port: it lies at the junction that feeds its section

    def __len__(self) -> int:
        return len(self.parent)

    @classmethod
    def of(cls, pairs: Pairs) -> "Sections":
        """Raises UnsupportedError, naming an element, unless the feeder is radial."""
        grid = pairs.grid
        elements, nodes, count = grid.elements, grid.nodes, len(grid.buses)
        topology = Topology.of(grid)
        _check_tree(pairs, topology)
        parent, root = topology.parent, topology.sources[0]
        fed = np.flatnonzero(parent >= 0)
        tree = sp.csr_array((np.ones(len(fed)), (parent[fed], fed)), shape=(count, count))
        order = breadth_first_order(tree, root, return_predecessors=False)

        own_va = np.bincount(pairs.bus, pairs.size_va, count)
        below_va, branches, through = own_va.copy(), np.zeros(count, int), np.full(count, -1)
        for bus in order[:0:-1]:
            if below_va[bus]:
                below_va[parent[bus]] += below_va[bus]
                branches[parent[bus]] += 1
                through[parent[bus]] = bus
        junction = (own_va > 0) | (branches > 1)
        junction[root] |= not junction.any()
        end_bus = order[junction[order]]
        section, upstream = np.full(count + 1, -1), np.full(count + 1, -1)
        section[end_bus] = np.arange(len(end_bus))
        for bus in order[::-1]:
            if not junction[bus] and below_va[bus]:
                section[bus] = section[through[bus]]
        for bus in order[1:]:
            above = parent[bus]
            upstream[bus] = section[above] if junction[above] else upstream[above]
            if section[bus] < 0:
                section[bus] = section[above]

        # A branch belongs to the farthest section that it joins; an open end stays with its bus.
        node = np.where(with_ground(nodes.solved, False)[elements.node], elements.node, GROUND)
        bus_of_port = with_ground(nodes.bus, GROUND)[node]
        own, farthest = section[bus_of_port], np.full(len(elements), -1)
        for side in (topology.start, topology.end):
            closed = topology.closed
            np.maximum.at(farthest, topology.element[closed], section[side[closed]])
        farthest = farthest[elements.owner]
        feeding_bus = np.append(with_ground(end_bus, -2)[upstream[end_bus]], -2)
        sending = bus_of_port == feeding_bus[farthest]
        of_port = np.where(sending, farthest, own)

        row, column = elements.entry_ports
        linked = (abs(elements.siemens) > OPEN_SIEMENS) & (node[row] >= 0) & (node[column] >= 0)
        astray = linked & ((of_port[row] != of_port[column]) | (of_port[row] < 0))
        if astray.any():
            name = elements.name[elements.owner[row[astray][0]]]
            raise UnsupportedError("not_radial", f"{name} joins more than two parts of the feeder")
        size_va = np.maximum(below_va[end_bus], 1e-4 * pairs.total_va)
        of_node = np.where(nodes.solved, section[nodes.bus], -1)
        return cls(end_bus, upstream[end_bus], size_va, of_node, of_port, sending)


def _check_tree(pairs: Pairs, topology: Topology) -> None:
    elements, devices = pairs.grid.elements, pairs.grid.devices
    if len(names := elements.name[topology.element[topology.loop_edges]]):
        raise UnsupportedError("not_radial", f"{names[0]} closes a loop")
    if len(topology.sources) > 1:
        name = elements.name[elements.kind == "vsource"][-1]
        raise UnsupportedError("not_radial", f"{name} is a second source")
    if len(names := elements.name[elements.owner[elements.fixed_amps != 0]]):
        raise UnsupportedError("fixed_current", f"{names[0]} injects a fixed current")
    if len(names := devices.name[devices.active & np.isinf(topology.distance_km[devices.bus])]):
        raise UnsupportedError("not_radial", f"no branch joins {names[0]} to the source")
