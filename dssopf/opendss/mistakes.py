"""Warnings about likely mistakes in a script that OpenDSS solves without complaint."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from dssopf.errors import listing
from dssopf.network.arrays import GROUND
from dssopf.network.dispatch import State
from dssopf.network.grid import Grid
from dssopf.opendss.assemble import Record
from dssopf.opendss.script import Script

SWITCH_SIEMENS = 20.0  # a conductor of under 0.05 Ω is a switch or a jumper
MAX_LOSS_SHARE = 0.5  # of the load, or of the generation where that is larger
MAX_DEAD_SHARE = 0.5  # of the loads


def mistakes(script: Script, record: Record, grid: Grid, base: State) -> list[str]:
    """Each warning names the elements to look at."""
    warnings = []
    for name in record["empty_shapes"]:
        warnings.append(
            f"{script.locate(name) or script.name}: {name} holds no points, so OpenDSS ignores "
            "its values; write npts= before them"
        )
    if len(warnings) > 5:
        warnings[5:] = [f"these hold no points either: {listing(record['empty_shapes'][5:])}"]
    return [*warnings, *_bypassed(grid), *_faults(grid, base), *_losses(grid, base), *_dead(grid)]


def _bypassed(grid: Grid) -> list[str]:
    """A transformer with both windings on the same conductors drives a current round the loop."""
    elements, count = grid.elements, len(grid.nodes.name)
    terminal, conductor = elements.place
    row, column = elements.entry_ports
    joins = (elements.kind == "line")[elements.owner[row]] & (terminal[row] < terminal[column])
    joins &= (conductor[row] == conductor[column]) & (abs(elements.siemens) > SWITCH_SIEMENS)
    joins &= (elements.node[row] != GROUND) & (elements.node[column] != GROUND)
    ends = elements.node[row[joins]], elements.node[column[joins]]
    graph = sp.coo_array((np.ones(len(ends[0])), ends), shape=(count, count))
    group = np.append(connected_components(graph, directed=False)[1], -1)  # ground comes last

    # The ports of each first winding that carry current, and the same ports of the second
    conducts = abs(elements.blocks.diagonal()) > 1e-9
    wound = np.isin(elements.kind, ("transformer", "autotrans"))
    first = np.flatnonzero(wound[elements.owner] & (terminal == 0))
    owner = elements.owner[first]
    second = first + elements.conductors[owner]
    near, far = elements.node[first], elements.node[second]
    apart = np.bincount(owner, group[near] != group[far], len(elements)) > 0
    looped = (near != far) & conducts[first] & conducts[second] & ~apart[owner]
    if not looped.any():
        return []
    on_loop = _path(graph, near[looped][0], far[looped][0])
    closed = elements.owner[row[joins]][np.isin(ends[0], on_loop) & np.isin(ends[1], on_loop)]
    switches = listing(elements.name[np.unique(closed)])
    names = listing(elements.name[np.unique(owner[looped])])
    return [
        f"a closed bypass ({switches}) shorts the two windings of {names}, so any tap off neutral "
        "drives a circulating current; open the bypass switch"
    ]


def _path(graph: sp.coo_array, start: int, end: int) -> list[int]:
    """The nodes on a shortest path between two that are joined."""
    _, previous = breadth_first_order(graph, start, directed=False)
    nodes = [end]
    while nodes[-1] != start:
        nodes.append(previous[nodes[-1]])
    return nodes


def _faults(grid: Grid, base: State) -> list[str]:
    elements = grid.elements
    carrying = np.bincount(elements.owner, abs(base.amps), len(elements)) > 1
    names = listing(elements.name[(elements.kind == "fault") & carrying])
    return [f"a fault is applied in the base state: {names}; disable it"] if names else []


def _losses(grid: Grid, base: State) -> list[str]:
    elements, kw = grid.elements, base.device_kva.real
    load_kw, generation_kw = -kw[kw < 0].sum(), kw[kw > 0].sum()
    # Vars cause losses too, and a feeder with no load has only those of its cores.
    carried_kva = max(abs(base.device_kva[kw < 0]).sum(), abs(base.device_kva[kw >= 0]).sum())
    if not max(load_kw, generation_kw) or base.losses_kw <= MAX_LOSS_SHARE * carried_kva:
        return []
    port_w = (np.append(base.volts, 0)[elements.node] * base.amps.conj()).real
    element_kw = np.bincount(elements.owner, port_w, len(elements)) * elements.series / 1e3
    worst = int(element_kw.argmax())
    return [
        f"the base state loses {base.losses_kw:,.1f} kW for a load of {load_kw:,.1f} kW, which "
        f"points to a mistake in the model; the largest loss is {element_kw[worst]:,.1f} kW in "
        f"{elements.name[worst]}. Look for a closed bypass or tie, a wrong phase shift, or a "
        "length, impedance or power in the wrong unit"
    ]


def _dead(grid: Grid) -> list[str]:
    loads = grid.devices.kind == "load"
    dead = int((loads & ~grid.devices.live).sum())
    if dead < 2 or dead <= MAX_DEAD_SHARE * loads.sum():
        return []
    return [
        f"{dead:,} of {loads.sum():,} loads are cut off from the source; look for an open switch "
        "or a misspelt bus name"
    ]
