"""Find the parts of a circuit that nothing joins to a source. The engine may give NaN there."""

import numpy as np
import scipy.sparse as sp
from dss import dss
from scipy.sparse.csgraph import connected_components

from dssopf.opendss.worker.faults import DELIVERY, DEVICES
from dssopf.opendss.worker.objects import Objects

OPEN_SIEMENS = 1e-11  # the engine leaves 1e-12 S on an open conductor


def cut_off_elements() -> tuple[list[str], list[str]]:
    """The elements of which no node reaches a source, and those of which only some nodes do."""
    nodes_of, first, second = {}, [], []
    for objects in filter(len, map(Objects, ("vsource", "isource", *DELIVERY, "fault", *DEVICES))):
        sizes = objects.count("CE_Get_NumTerminals") * objects.count("CE_Get_NumConductors")
        each = np.split(objects.nodes(), np.cumsum(sizes)[:-1])
        for name, nodes, block in zip(objects.names, each, objects.yprims(), strict=True):
            nodes_of[name] = nodes[nodes >= 0]
            joined = abs(block.view(complex)).reshape(len(nodes), -1) > OPEN_SIEMENS
            if objects.kind == "line":  # mutual impedance gives a loose conductor no voltage
                joined &= np.tile(np.eye(len(nodes) // 2, dtype=bool), (2, 2))
            row, column = np.nonzero(joined & np.outer(nodes >= 0, nodes >= 0))
            first.append(nodes[row])
            second.append(nodes[column])
    count, ends = dss.ActiveCircuit.NumNodes, (np.concatenate(first), np.concatenate(second))
    links = sp.csr_array((np.ones(len(ends[0])), ends), shape=(count, count))
    label = connected_components(links, directed=False)[1]
    sources = np.concatenate([nodes_of[name] for name in Objects("vsource").names])
    supplied = np.isin(label, label[sources])
    reached = {name: supplied[nodes] for name, nodes in nodes_of.items() if len(nodes)}
    wholly = [name for name, flags in reached.items() if not flags.any()]
    return wholly, [name for name, flags in reached.items() if flags.any() and not flags.all()]
