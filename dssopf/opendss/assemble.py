"""Turn the worker's records into the arrays of a grid."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dssopf.network.arrays import GROUND, Bools, Complexes, Floats, Ints, spans, with_ground
from dssopf.network.devices import Devices
from dssopf.network.elements import Elements
from dssopf.network.switching import LEAK_SIEMENS, Capacitor, Regulator

Record: TypeAlias = dict[str, Any]


def gather(records: Sequence[Record], key: str, default: Any) -> NDArray[Any]:
    """One value for each object of all records, with the default where a record has none."""
    parts = [
        np.asarray(r[key]) if key in r else np.repeat([default], len(r["name"]), axis=0)
        for r in records
    ]
    return np.concatenate([np.repeat([default], 0, axis=0), *parts])


def kinds(records: Sequence[Record]) -> NDArray[Any]:
    return np.repeat(
        np.array([r["kind"] for r in records], object), [len(r["name"]) for r in records]
    )


def ports(records: Sequence[Record], key: str, dtype: type) -> NDArray[Any]:
    return np.concatenate([np.zeros(0, dtype), *(record[key] for record in records)])


def build_elements(records: Sequence[Record], frequency_hz: float) -> Elements:
    """Records with no `yprim` are frozen: they keep drawing their solved current."""
    siemens, emf, fixed = [], [], []
    for record in records:
        size = record["terminals"] * record["conductors"]
        element, entry = spans(size**2)
        row, column = np.divmod(entry, size[element])
        transposed = np.arange(len(entry)) - entry + column * size[element] + row
        linear = "yprim" in record and record["kind"] != "isource"
        siemens.append(record["yprim"][transposed] if linear else np.zeros(len(entry), complex))
        if record["kind"] == "capacitor":
            siemens[-1] += LEAK_SIEMENS * (row == column)
        fixed.append(record["amps"] * (not linear))
        is_source = record["kind"] == "vsource"
        emf.append(_emf_volts(record, frequency_hz) if is_source else 0 * record["amps"])

    kind = kinds(records)
    terminals, conductors, phases = (
        gather(records, k, 0) for k in ("terminals", "conductors", "phases")
    )
    series, rating = gather(records, "series", False), gather(records, "rating_amps", np.nan)
    stated = gather(records, "rating_stated", False)
    owner, place = spans(terminals * conductors)
    # A transformer's rating is that of its first winding's phases.
    rated = series & (rating > 0) & ((kind != "reactor") | stated)
    rated = rated[owner] & ((kind == "line")[owner] | (place < phases[owner]))
    return Elements(
        name=np.concatenate([record["name"] for record in records]),
        kind=kind,
        terminals=terminals,
        conductors=conductors,
        phases=phases,
        series=series,
        length_km=gather(records, "length_km", np.nan),
        switch=gather(records, "switch", False),
        siemens=np.concatenate(siemens),
        node=ports(records, "node", int),
        emf_volts=np.concatenate(emf),
        fixed_amps=np.concatenate(fixed),
        rating_amps=np.where(rated, rating[owner], np.nan),
        rating_stated=rated & stated[owner],
    )


def _source_volts(record: Record) -> Floats:
    phases = record["phases"]
    return 1e3 * record["basekv"] / np.where(phases > 1, 2 * np.sin(np.pi / phases), 1)


def _emf_volts(record: Record, frequency_hz: float) -> Complexes:
    source, place = spans(2 * record["phases"])
    phases = record["phases"][source]
    turn = -record["sequence"][source] * 360 * place / phases
    on = (place < phases) & (abs(record["frequency"] - frequency_hz) < 1e-3)[source]
    volts = (_source_volts(record) * record["pu"])[source]
    return on * volts * np.exp(1j * np.radians(record["angle"][source] + turn))


def rated_volts(records: Sequence[Record], neutral_like: Bools) -> Floats:
    """By port: the line-to-neutral level that a source or a winding is built for, else NaN."""
    levels = []
    for record in records:
        level = np.full(len(record["node"]), np.nan)
        if record["kind"] == "vsource":
            source, place = spans(2 * record["phases"])
            level = np.where(place < record["phases"][source], _source_volts(record)[source], level)
        elif record["kind"] in ("transformer", "autotrans"):
            phases, width = (
                np.repeat(record[k], record["terminals"]) for k in ("phases", "conductors")
            )
            first = np.cumsum(width) - width
            low = with_ground(neutral_like, True)[record["node"]]
            between_lines = (phases > 1) | ~(low[first] | low[first + 1])
            level = np.repeat(1e3 * record["kv"] / np.where(between_lines, np.sqrt(3), 1), width)
        levels.append(level)
    return np.concatenate(levels)


def winding_volts(records: Sequence[Record]) -> Floats:
    """By port: the rated voltage of a source or a winding, as the script writes it, else NaN."""
    levels = []
    for record in records:
        level = np.full(len(record["node"]), np.nan)
        if record["kind"] == "vsource":
            source, place = spans(2 * record["phases"])
            level = np.where(
                place < record["phases"][source], 1e3 * record["basekv"][source], level
            )
        elif record["kind"] in ("transformer", "autotrans"):
            level = np.repeat(1e3 * record["kv"], record["conductors"].repeat(record["terminals"]))
        levels.append(level)
    return np.concatenate(levels)


def phase_ports(records: Sequence[Record]) -> tuple[Ints, Ints, Ints]:
    """For each device phase: its device, and the two ports that it joins."""
    conductors = gather(records, "conductors", 0)
    device, k = spans(gather(records, "phases", 0))
    first, width = (np.cumsum(conductors) - conductors)[device], conductors[device]
    end = np.where(gather(records, "delta", False)[device], (k + 1) % width, width - 1)
    return device, first + k, first + end


def capacitor_record(
    switching: Record, elements: Elements, capacitors: dict[str, Capacitor]
) -> Record:
    """The banks as devices that a dispatch can turn into var sources."""
    names, nodes, conductors, phases = switching["name"], [], [], []
    for name, delta in zip(names, switching["delta"], strict=True):
        element = elements.index[name]
        node = elements.node[elements.ports(element)]
        nodes.append(node if delta else node[: elements.phases[element] + 1])
        conductors.append(len(nodes[-1]))
        phases.append(elements.phases[element])
    several = (np.array(phases) > 1) & ~switching["delta"]
    kvar = np.array([capacitors[name].rated_kvar for name in names])
    return switching | {
        "kind": "capacitor",
        "phases": np.array(phases, int),
        "conductors": np.array(conductors, int),
        "node": np.concatenate([np.zeros(0, int), *nodes]),
        "amps": np.zeros(sum(conductors), complex),
        "base_volts": 1e3 * switching["kv"] / np.where(several, np.sqrt(3), 1),
        "rated_kva": kvar,
        "max_kvar": kvar,
    }


def build_devices(
    records: Sequence[Record], node_bus: Ints, solved: Bools, admittance_mode: bool
) -> Devices:
    def column(key: str, default: Any) -> NDArray[Any]:
        return gather(records, key, default)

    kind, node = kinds(records), ports(records, "node", int)
    device, start, end = phase_ports(records)
    phases, conductors = column("phases", 0), column("conductors", 0)
    bus = np.full(len(kind), GROUND)
    np.maximum.at(bus, spans(conductors)[0], with_ground(node_bus, GROUND)[node])
    fed = with_ground(solved, False)
    connected = np.bincount(device, fed[node[start]] | fed[node[end]], len(kind)) > 0
    # An opened generator goes on injecting; the others only report that they do.
    live = connected & ((column("open", 0) < phases) | (kind == "generator"))
    sign = np.where(kind == "load", -1, 1)
    model = column("model", 1)
    return Devices(
        name=np.concatenate([record["name"] for record in records]),
        kind=kind,
        bus=bus,
        phases=phases,
        delta=column("delta", False),
        live=live,
        active=live & (kind != "capacitor"),
        model=np.full_like(model, 2) if admittance_mode else model,
        kva=sign * column("kva", 0j),
        unscaled_kvar=sign * column("unscaled_kvar", 0.0),
        base_volts=column("base_volts", 1.0),
        edges_pu=np.stack([column("vlow", 0.0), column("vmin", 0.0), column("vmax", 10.0)], axis=1),
        exponents=column("exponents", [0.0, 0.0]),
        zipv=column("zipv", np.zeros(7)),
        balanced=column("balanced", False),
        target_volts=column("target_volts", np.nan),
        rated_kva=column("rated_kva", np.inf),
        min_kw=column("min_kw", 0.0),
        max_kw=column("max_kw", 0.0),
        min_kvar=column("min_kvar", 0.0),
        max_kvar=column("max_kvar", 0.0),
        no_vars_kw=column("no_vars_kw", 0.0),
        full_vars_kw=column("full_vars_kw", 0.0),
        cut_in_kw=column("cut_in_kw", 0.0),
        idle_kw=column("idle_kw", np.nan),
        idle_vars=column("idle_vars", True),
        rows_after_whole=gather(records, "rows_after_whole", 0),
        phase_device=device,
        phase_start=node[start],
        phase_end=node[end],
    )


def build_regulators(record: Record, elements: Elements) -> dict[str, Regulator]:
    found, regulators = record["regulators"], {}
    for i, name in enumerate(found["name"]):
        element, (winding, tap) = elements.index[name], record["taps"][name]
        width = elements.conductors[element]
        own = slice((winding - 1) * width, winding * width)
        # With y = a/t² + c on the winding's diagonal, doubling t isolates c.
        untapped = np.zeros(elements.size[element], complex)
        doubled = found["block_at_double_tap"][i].diagonal()
        untapped[own] = ((4 * doubled - elements.block(element).diagonal()) / 3)[own]
        low = float(found["mintap"][i])
        high = float(found["maxtap"][i])
        steps = int(found["steps"][i])
        if steps > 0 and high > low:
            regulators[name] = Regulator(
                name, element, winding, tap, low, high, steps, own, untapped
            )
    return regulators


def build_capacitors(record: Record, elements: Elements) -> dict[str, Capacitor]:
    found, capacitors = record["capacitors"], {}
    for i, name in enumerate(found["name"]):
        element, (states, closed) = elements.index[name], record["states"][name]
        phases, blocks = elements.phases[element], found["step_blocks"][i]
        to_neutral = phases > 1 and not found["delta"][i]
        device_phases = (
            0.5 * np.trace(blocks.sum(axis=0)).imag
        )  # each phase is on two diagonal entries
        kvar = float(device_phases * found["kv"][i] ** 2 * 1e3 / (3 if to_neutral else 1))
        in_service = states if closed else (0,) * len(states)
        capacitors[name] = Capacitor(name, element, in_service, blocks, kvar, found["delta"][i])
    return capacitors
