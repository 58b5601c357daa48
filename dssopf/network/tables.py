"""The grid as pandas tables."""

from __future__ import annotations

import numpy as np

from dssopf.lazy import pd
from dssopf.network.arrays import GROUND, Bools, with_ground
from dssopf.network.grid import Grid
from dssopf.network.nodes import DEAD, ROLES
from dssopf.network.topology import Topology


def buses(grid: Grid, topology: Topology) -> pd.DataFrame:
    found, nodes = grid.buses, grid.nodes
    order = np.lexsort((nodes.number, nodes.bus))
    counts = np.bincount(nodes.bus, minlength=len(found))
    columns = {
        "nodes": [tuple(x.tolist()) for x in np.split(nodes.number[order], np.cumsum(counts)[:-1])],
        "base_volts": found.base_volts,
        "live": np.bincount(nodes.bus, nodes.role != DEAD, len(found)) > 0,
        "ungrounded": found.ungrounded,
        "distance_km": topology.distance_km,
        "x": found.x,
        "y": found.y,
    }
    return pd.DataFrame(columns, pd.Index(found.name, name="bus"))


def nodes(grid: Grid) -> pd.DataFrame:
    found = grid.nodes
    columns = {
        "bus": grid.buses.name[found.bus],
        "node": found.number,
        "role": ROLES[found.role],
        "base_volts": found.base_volts,
    }
    return pd.DataFrame(columns).iloc[np.lexsort((found.number, found.bus))].reset_index(drop=True)


def _terminals(grid: Grid, element: int) -> tuple[str, ...]:
    """Each terminal as OpenDSS writes it: "bus.1.2.0"."""
    elements, nodes = grid.elements, grid.nodes
    texts = []
    for terminal in elements.node[elements.ports(element)].reshape(elements.terminals[element], -1):
        bus = grid.buses.name[nodes.bus[terminal.max()]] if terminal.max() != GROUND else "ground"
        texts.append(
            ".".join([bus, *(str(nodes.number[n]) if n != GROUND else "0" for n in terminal)])
        )
    return tuple(texts)


def _elements(grid: Grid, kept: Bools, **columns: np.ndarray) -> pd.DataFrame:
    elements = grid.elements
    common = {
        "kind": elements.kind[kept],
        "terminals": [_terminals(grid, i) for i in np.flatnonzero(kept).tolist()],
        "phases": elements.phases[kept],
    }
    return pd.DataFrame(
        common | {key: x[kept] for key, x in columns.items()},
        pd.Index(elements.name[kept], name="element"),
    )


def branches(grid: Grid, topology: Topology) -> pd.DataFrame:
    elements = grid.elements
    ends = np.full((2, len(elements)), None, object)
    ends[:, topology.element] = grid.buses.name[np.array([topology.start, topology.end])]
    opened = np.zeros(len(elements), bool)
    opened[topology.element] = ~topology.closed
    return _elements(
        grid,
        elements.series,
        from_bus=ends[0],
        to_bus=ends[1],
        length_km=elements.length_km,
        rating_amps=elements.rating_amps[elements.first_port],
        rating_stated=elements.rating_stated[elements.first_port],
        switch=elements.switch,
        closed=~opened,
    )


def _is_source(grid: Grid) -> Bools:
    return (grid.elements.kind == "vsource") | (grid.elements.kind == "isource")


def sources(grid: Grid) -> pd.DataFrame:
    elements = grid.elements
    emf, amps = (
        values[elements.first_port] for values in (elements.emf_volts, -elements.fixed_amps)
    )
    return _elements(
        grid,
        _is_source(grid),
        emf_volts=abs(emf),
        amps=abs(amps),
        angle_deg=np.angle(emf + amps, deg=True),
    )


def shunts(grid: Grid) -> pd.DataFrame:
    return _elements(grid, ~grid.elements.series & ~_is_source(grid))


def _devices(grid: Grid, kept: Bools, **columns: np.ndarray) -> pd.DataFrame:
    devices = grid.devices
    kva = devices.table_sign * devices.kva
    common = {
        "kind": devices.kind,
        "bus": with_ground(grid.buses.name, None)[devices.bus],
        "phases": devices.phases,
        "connection": np.where(devices.delta, "delta", "wye"),
        "kw": kva.real,
        "kvar": kva.imag,
        "model": devices.model,
        "base_volts": devices.base_volts,
        "vminpu": devices.edges_pu[:, 1],
        "vmaxpu": devices.edges_pu[:, 2],
        "live": devices.live,
    }
    return pd.DataFrame(common | columns, pd.Index(devices.name, name="element"))[kept]


def loads(grid: Grid) -> pd.DataFrame:
    return _devices(grid, grid.devices.kind == "load").drop(columns="kind")


def units(grid: Grid) -> pd.DataFrame:
    keys = ("rated_kva", "min_kw", "max_kw", "min_kvar", "max_kvar")
    return _devices(grid, grid.devices.is_unit, **{key: getattr(grid.devices, key) for key in keys})


def regulators(grid: Grid) -> pd.DataFrame:
    rows = [
        (r.name, r.winding, r.tap, r.position(r.tap), r.min_tap, r.max_tap, r.steps)
        for r in grid.regulators.values()
    ]
    columns = ["element", "winding", "tap", "tap_position", "min_tap", "max_tap", "steps"]
    return pd.DataFrame(rows, columns=columns).set_index("element")


def capacitors(grid: Grid) -> pd.DataFrame:
    rows = [
        (c.name, _terminals(grid, c.element)[0], c.rated_kvar, c.states)
        for c in grid.capacitors.values()
    ]
    return pd.DataFrame(rows, columns=["element", "terminal", "rated_kvar", "states"]).set_index(
        "element"
    )
