"""Read the linear elements, and what their taps and steps do to them."""

from collections.abc import Container
from typing import Any, TypeAlias

import numpy as np
from dss import dss
from numpy.typing import NDArray

from dssopf.opendss.commands import number, quoted
from dssopf.opendss.worker import session
from dssopf.opendss.worker.faults import DELIVERY
from dssopf.opendss.worker.objects import Objects

Record: TypeAlias = dict[str, Any]

LINEAR = ("vsource", "isource", *DELIVERY, "fault")
TRANSFORMER_KINDS = ("transformer", "autotrans")
BUILT_IN_AMPS = 400.0
# By the engine's number for the unit: none, mi, kft, km, m, ft, in, cm, mm
KM_PER_UNIT = np.array([np.nan, 1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6])


def port_amps(objects: Objects) -> NDArray[Any]:
    amps = objects.amps()
    if objects.kind == "autotrans":  # the engine reports the series current on the common winding
        terminals, phases = objects.count("CE_Get_NumTerminals"), objects.count("CE_Get_NumPhases")
        first = np.cumsum(2 * terminals * phases) - 2 * terminals * phases
        for port, count in zip(first, phases, strict=True):
            amps[port + 2 * count : port + 3 * count] -= amps[port + count : port + 2 * count]
    return amps


def read_ports(objects: Objects) -> Record:
    """What any circuit element has: its name, its ports' nodes and their solved currents."""
    return {
        "kind": objects.kind,
        "name": objects.names,
        "terminals": objects.count("CE_Get_NumTerminals"),
        "conductors": objects.count("CE_Get_NumConductors"),
        "phases": objects.count("CE_Get_NumPhases"),
        "node": objects.nodes(),
        "amps": port_amps(objects),
    }


def read_elements() -> list[Record]:
    records = []
    for kind in LINEAR:
        objects = Objects(kind)
        if len(objects):
            record = read_ports(objects) | {"yprim": objects.yprim()}
            if kind in DELIVERY:
                record["series"] = objects.count("PDE_Get_IsShunt") == 0
                record["rating_amps"] = objects.floats("normamps")
                record["rating_stated"] = objects.order("normamps") > 0
            records.append(record | (_DETAILS[kind](objects) if kind in _DETAILS else {}))
    return records


def _line(lines: Objects) -> Record:
    amps, order = lines.floats("normamps"), lines.order
    # Taking a code or a geometry marks Ratings, NormAmps and EmergAmps as set, in that order.
    inherited = (order("ratings") > 0) & (order("normamps") == order("ratings") + 1)
    coded, codes = lines.linked("linecode", "linecode")
    from_code = np.ones(len(lines), bool)  # wire data has no built-in rating
    from_code[coded] = codes.order("normamps") > 0
    stated = (amps != BUILT_IN_AMPS) | np.where(inherited, from_code, order("normamps") > 0)
    return {
        "rating_stated": stated,
        "length_km": lines.floats("length") * KM_PER_UNIT[lines.ints("units")],
        "switch": lines.ints("switch") != 0,
    }


def _transformer(transformers: Objects) -> Record:
    stated = transformers.order("normhkva") > 0
    if transformers.kind == "transformer":
        coded, codes = transformers.linked("xfmrcode", "xfmrcode")
        stated[coded] |= codes.order("normhkva") > 0
    return {"rating_stated": stated, "kv": np.concatenate(transformers.float_arrays("kvs"))}


def _vsource(sources: Objects) -> Record:
    keys = ("basekv", "pu", "angle", "frequency")
    return {key: sources.floats(key) for key in keys} | {"sequence": sources.ints("sequence")}


_DETAILS = {
    "line": _line,
    "transformer": _transformer,
    "autotrans": _transformer,
    "vsource": _vsource,
}


def read_taps() -> dict[str, tuple[int, float]]:
    """The tapped winding and its ratio, for each enabled transformer that has a RegControl."""
    controls = Objects("regcontrol", enabled=False)
    tapped = {}
    for name, winding in zip(
        controls.texts("transformer"), controls.ints("tapwinding"), strict=True
    ):
        tapped[name.lower()] = int(winding)
    taps = {}
    for kind in TRANSFORMER_KINDS if tapped else ():
        objects = Objects(kind)
        short = [name.partition(".")[2] for name in objects.names]
        objects = objects.where(np.array([name in tapped for name in short], bool))
        for name, ratios in zip(objects.names, objects.float_arrays("taps"), strict=True):
            winding = tapped.pop(name.partition(".")[2])  # preferred to an autotransformer so named
            taps[name] = winding, float(ratios[winding - 1])
    return taps


def read_states() -> dict[str, tuple[tuple[int, ...], bool | None]]:
    """Each capacitor's states, and whether its terminal is closed (None if only partly)."""
    banks = Objects("capacitor")
    opened, phases = banks.open_conductors(), banks.count("CE_Get_NumPhases")
    return {
        name: (tuple(map(int, states)), {0: True, phases[i]: False}.get(opened[i]))
        for i, (name, states) in enumerate(
            zip(banks.names, banks.int_arrays("states"), strict=True)
        )
    }


def read_switching() -> Record:
    """Taps and capacitor states, with the admittances at other settings. Alters the circuit."""
    taps, states = read_taps(), read_states()
    tapped = [_among(Objects(kind), taps) for kind in TRANSFORMER_KINDS]
    names, banks = np.concatenate([each.names for each in tapped]), Objects("capacitor")
    whole = np.array([states[name][1] is not None for name in banks.names], bool)
    banks = banks.where(whole & (banks.count("PDE_Get_IsShunt") != 0))
    for name in names:
        session.run([f"edit {quoted(name)} wdg={taps[name][0]} tap={number(2 * taps[name][1])}"])
    regulators: Record = {
        "name": names,
        "steps": np.concatenate([each.ints("numtaps") for each in tapped]),
        "mintap": np.concatenate([each.floats("mintap") for each in tapped]),
        "maxtap": np.concatenate([each.floats("maxtap") for each in tapped]),
    }
    session.run(f"close {quoted(name)} 1" for name in banks.names)

    steps: dict[str, list[NDArray[Any]]] = {name: [] for name in banks.names}
    counts = banks.ints("numsteps")
    for step in range(counts.max(initial=1 if len(names) else 0)):
        stepped = banks.where(counts > step)
        for name in stepped.names:
            only = " ".join(str(int(k == step)) for k in range(len(states[name][0])))
            session.run([f"edit {quoted(name)} states=[{only}]"])
        dss.ActiveCircuit.Solution.BuildYMatrix(2, False)
        for name, block in zip(stepped.names, _blocks(stepped), strict=True):
            steps[name].append(block)

    regulators["block_at_double_tap"] = [block for each in tapped for block in _blocks(each)]
    capacitors = {"name": banks.names, "kv": banks.floats("kv"), "delta": banks.ints("conn") == 1}
    return {
        "taps": taps,
        "states": states,
        "regulators": regulators,
        "capacitors": capacitors
        | {"bus": banks.texts("bus1"), "step_blocks": [np.array(b) for b in steps.values()]},
    }


def _among(objects: Objects, names: Container[str]) -> Objects:
    return objects.where(np.array([name in names for name in objects.names], bool))


def _blocks(objects: Objects) -> list[NDArray[Any]]:
    sizes = objects.count("CE_Get_NumTerminals") * objects.count("CE_Get_NumConductors")
    pieces = np.split(objects.yprim(), np.cumsum(sizes**2))
    return [piece.reshape(size, size).T for piece, size in zip(pieces, sizes, strict=False)]
