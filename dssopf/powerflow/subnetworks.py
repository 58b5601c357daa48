"""Independent subnetworks: feeders that meet only at a stiff source can share one solve."""

import numpy as np

from dssopf.network.arrays import GROUND, Ints, spans, with_ground
from dssopf.network.grid import Grid
from dssopf.network.zones import components

SHARED = -1  # the label of what belongs to no single subnetwork


def node_subnetworks(grid: Grid) -> Ints:
    """A label for each node, equal where branches join them without passing a source's bus."""
    nodes, elements = grid.nodes, grid.elements
    driven = elements.node[elements.source_ports & (elements.node != GROUND)]
    shared = np.isin(nodes.bus, nodes.bus[driven])
    bus = with_ground(np.where(shared, GROUND, nodes.bus), GROUND)[elements.node]
    # Each port's bus is linked to the highest of its element's.
    highest = np.maximum.reduceat(bus, elements.first_port)[elements.owner]
    return np.where(shared, SHARED, components(len(grid.buses), bus, highest)[nodes.bus])


def turns(part: Ints) -> Ints:
    """Number the items so that no two of one subnetwork match. A shared item has its own number."""
    order = np.argsort(part, kind="stable")
    turn = np.empty(len(part), int)
    turn[order] = spans(np.unique(part, return_counts=True)[1])[1]
    return np.where(part == SHARED, turn, turn + (part == SHARED).sum())


def within(first: Ints, second: Ints) -> np.ndarray:
    """For each pair of labels, whether the first item acts on the second."""
    return (first[:, None] == second) | (first[:, None] == SHARED)
