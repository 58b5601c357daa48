"""The feeder as a graph of buses."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from dssopf.network.arrays import GROUND, Bools, Floats, Frozen, Ints, with_ground
from dssopf.network.grid import Grid
from dssopf.network.zones import OPEN_SIEMENS, components


@dataclass(frozen=True, eq=False)
class Topology(Frozen):
    """An edge joins the first bus of a branch to each other bus that it touches."""

    element: Ints  # by edge
    start: Ints
    end: Ints
    closed: Bools
    sources: Ints  # buses
    parent: Ints  # by bus: the next one towards a source; negative at sources and cut-off buses
    distance_km: Floats  # by bus; inf where cut off
    loop_edges: Ints  # closed edges between buses that are not parent and child

    @classmethod
    def of(cls, grid: Grid) -> "Topology":
        elements, count = grid.elements, len(grid.buses)
        bus = with_ground(grid.nodes.bus, GROUND)[elements.node]
        home = np.maximum.reduceat(
            np.where(elements.place[0] == 0, bus, GROUND), elements.first_port
        )
        row, column = elements.entry_ports
        owner = elements.owner[row]
        across = elements.series[owner] & (bus[row] == home[owner]) & (bus[row] != GROUND)
        across &= (bus[column] != GROUND) & (bus[column] != bus[row])
        keys, edge = np.unique(owner[across] * count + bus[column[across]], return_inverse=True)
        element, end = np.divmod(keys, count)
        closed = np.bincount(edge, abs(elements.siemens[across]) > OPEN_SIEMENS, len(keys)) > 0
        start, sources = home[element], np.unique(home[elements.kind == "vsource"])

        # A micrometre for each edge keeps switches and transformers in the graph.
        length = np.nan_to_num(elements.length_km[element[closed]]) + 1e-9
        low, high = np.sort([start[closed], end[closed]], axis=0)
        by_length = np.argsort(length, kind="stable")
        once = by_length[np.unique((low * count + high)[by_length], return_index=True)[1]]
        graph = sp.csr_array((length[once], (low[once], high[once])), shape=(count, count))
        distance, parent, _ = dijkstra(
            graph, False, sources, return_predecessors=True, min_only=True
        )
        loops = (
            closed & np.isfinite(distance[start]) & (parent[end] != start) & (parent[start] != end)
        )
        return cls(
            element,
            start,
            end,
            closed,
            sources,
            parent.astype(int),
            distance.round(6),
            np.flatnonzero(loops),
        )

    def path(self, bus: int) -> list[int]:
        """The buses from a source to this one, or none if it is cut off."""
        buses = [bus] if np.isfinite(self.distance_km[bus]) else []
        while buses and self.parent[buses[-1]] >= 0:
            buses.append(int(self.parent[buses[-1]]))
        return buses[::-1]

    def downstream(self, bus: int) -> Ints:
        """The buses that lose every path to a source without this one."""
        kept = self.closed & (self.start != bus) & (self.end != bus)
        label = components(len(self.parent), self.start[kept], self.end[kept])
        fed = np.isin(label, label[self.sources[self.sources != bus]])
        return np.flatnonzero(~fed & np.isfinite(self.distance_km) & (np.arange(len(fed)) != bus))
