"""Import a script: let the engine parse and solve it, then build and check our own model."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dssopf.errors import InputError, UnsupportedError, listing
from dssopf.network import earthing
from dssopf.network import zones as zoning
from dssopf.network.arrays import GROUND, Complexes, Floats, Frozen, changed, spans, with_ground
from dssopf.network.devices import UNIT_KINDS
from dssopf.network.dispatch import State
from dssopf.network.grid import Grid
from dssopf.network.nodes import DEAD, PHASE, Buses, Nodes
from dssopf.network.weak_supply import weakly_supplied
from dssopf.opendss import assemble, check, diagnostics, engine
from dssopf.opendss.assemble import Record, gather
from dssopf.opendss.assemble_controllers import build_controllers
from dssopf.opendss.commands import ModeChange
from dssopf.opendss.mistakes import mistakes
from dssopf.opendss.progress import time_series_logged
from dssopf.opendss.script import Script

# A stated voltage base further than this from that of the feeding winding is taken as a mistake.
BASE_TOLERANCE = 0.12


@dataclass(frozen=True, eq=False)
class Feeder(Frozen):
    """A grid, with what it takes to write a dispatch for it and replay that."""

    script: Script
    grid: Grid
    base: State  # OpenDSS's, for comparison only
    timeout_s: float
    engine_version: str
    tolerance: float  # the tightest that the engine reaches on the base state
    base_commands: tuple[str, ...]  # with one more Solve, they bring the script to its base state
    mode_change: ModeChange
    taps: Mapping[str, tuple[int, float]]  # winding and ratio of each regulated transformer
    states: Mapping[str, tuple[tuple[int, ...], bool | None]]  # and whether the bank is closed
    hidden_controls: tuple[str, ...]  # classes whose effect only a solve reproduces
    engine_details: Mapping[str, Record]  # by device: what is needed to force its power
    growth: Floats  # by device: the factor that even a fixed load keeps
    switched_off: tuple[str, ...]  # open or dead elements, disabled so that the engine solves
    admittance_mode: bool  # `Set LoadModel=admittance`
    left_out: tuple[str, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    switching_commands: tuple[str, ...] = ()  # they then put it in the configuration of `grid`


def read_feeder(
    script: Script, timeout_s: float = engine.DEFAULT_TIMEOUT_S, freeze_unsupported: bool = False
) -> Feeder:
    with time_series_logged(script.name):
        record = engine.call("read:read", script, timeout_s)
    repeated = _check_names(script, record)
    refused = [name for found in record["unsupported"] for name in found["name"]]
    for found in record["devices"]:
        refused += list(found["name"][found["unsupported"]]) if "unsupported" in found else []
    if refused and not freeze_unsupported:
        raise _refusal(script, "unsupported_element", refused, "is not modelled by dssopf")
    grid, devices, warnings = _build(script, record, set(refused))

    volts = record["volts"]
    _check_supply(script, grid, volts)
    amps = assemble.ports(devices, "amps", complex)
    misread = check.misread_devices(grid, volts, amps, assemble.phase_ports(devices))
    if misread and not freeze_unsupported:
        raise _refusal(
            script, "model_mismatch", misread, "draws a current that dssopf does not model"
        )
    if misread:
        refused += misread
        grid, devices, warnings = _build(script, record, set(refused))
    if refused:
        _check_frozen(script, grid, volts, refused)
    unbalanced = check.unbalanced_nodes(grid, volts)
    if len(unbalanced):
        names = check.suspects(grid, unbalanced)
        where = (
            f"{script.locate(names[0]) or script.name}: at node {grid.nodes.name[unbalanced[0]]}"
        )
        message = f"{where} dssopf's equations disagree with OpenDSS; the cause is {listing(names)}"
        raise UnsupportedError("model_mismatch", message)

    if refused:
        warnings.append(f"held at their solved current, whatever the voltage: {listing(refused)}")
    if repeated:
        warnings.append(f"more than one element has the name {listing(repeated)}")
    lost = grid.devices.name[gather(devices, "lost_limits", False)]
    if len(lost):
        warnings.append(f"OpenDSS drops kvar limits written before kw, kvar or pf: {listing(lost)}")
    left_out, notes = diagnostics.omissions(record, grid)
    grid = grid.with_controllers(build_controllers(record, grid))
    base = _base_state(grid, record)
    return Feeder(
        script=script,
        grid=grid.with_bank_output(base).with_base_sides(volts),
        base=base,
        timeout_s=timeout_s,
        engine_version=record["engine"],
        tolerance=record["tolerance"],
        base_commands=tuple(record["base_commands"]),
        mode_change=record["mode_change"],
        taps=record["taps"],
        states=record["states"],
        hidden_controls=tuple(record["controls"]),
        engine_details=_quirks(devices),
        growth=gather(devices, "growth", 1.0),
        switched_off=tuple(record["switched_off"]),
        admittance_mode=record["admittance_mode"],
        left_out=left_out,
        notes=(
            *script.notes,
            *diagnostics.script_notes(script, record),
            *notes,
            *diagnostics.unusual_input_notes(grid, volts),
        ),
        warnings=(*mistakes(script, record, grid, base), *script.warnings, *warnings),
    )


def _base_state(grid: Grid, record: Record) -> State:
    """Use the engine's source currents and losses, since a tiny impedance magnifies rounding."""
    state, elements = grid.state(record["volts"]), grid.elements
    sources = [found for found in record["elements"] if found["kind"] == "vsource"]
    drawn = assemble.ports(sources, "amps", complex)
    source_va = with_ground(state.volts)[elements.node[elements.source_ports]] @ drawn.conj()
    amps = changed(state.amps, elements.source_ports, drawn)
    source_kva = complex(-source_va / 1e3)
    return replace(state, amps=amps, losses_kw=record["losses_kw"], source_kva=source_kva)


def _refusal(script: Script, code: str, names: list[str], fault: str) -> UnsupportedError:
    others = f", as does {listing(names[1:])}" if names[1:] else ""
    where = script.locate(names[0]) or script.name
    remedy = "freeze-unsupported holds it at its solved current"
    return UnsupportedError(code, f"{where}: {names[0]} {fault}{others}; {remedy}")


def _check_names(script: Script, record: Record) -> list[str]:
    """The names that several elements share. No command could tell two such units apart."""
    found = (*record["elements"], *record["devices"]) if record["duplicates_allowed"] else ()
    counts = Counter(name for objects in found for name in objects["name"])
    repeated = [name for name, count in counts.items() if count > 1]
    for name in repeated:
        if name.partition(".")[0] in (*UNIT_KINDS, "capacitor") or name in record["taps"]:
            where = script.locate(name) or script.name
            message = f"{where}: {name} is defined more than once, so it cannot be dispatched"
            raise InputError("duplicate_name", message)
    return repeated


def _check_supply(script: Script, grid: Grid, volts: Complexes) -> None:
    if banks := check.singular_banks(grid):
        name = banks[0]
        fault = "is unearthed and has no step in, which OpenDSS cannot solve; use Open or Disable"
        raise InputError("bad_value", f"{script.locate(name) or script.name}: {name} {fault}")
    if not (abs(volts)[grid.nodes.role == PHASE] > 0).any():
        cause = "the source is open or at 0 pu, or its frequency is not the circuit's"
        raise InputError("no_source", f"{script.name}: no bus is supplied: {cause}")


def _check_frozen(script: Script, grid: Grid, volts: Complexes, frozen: list[str]) -> None:
    """Refuse to model as a fixed current an element that sets the voltage of what it feeds."""
    elements, nodes = grid.elements, grid.nodes
    unfed = with_ground((nodes.role == DEAD) & (abs(volts) > 0.1 * nodes.base_volts), False)
    for name in frozen:
        if unfed[elements.node[elements.ports(elements.index[name])]].any():
            where = script.locate(name) or script.name
            message = f"{where}: {name} is the only supply of a bus, so it cannot be frozen"
            raise UnsupportedError("unsupported_element", message)


def _split(found: Record, frozen: set[str]) -> list[Record]:
    """Split a record of devices into those that we model and those held at a fixed current."""
    held = np.array([name in frozen for name in found["name"]], bool)
    on_port = held[spans(found["conductors"])[0]]
    return [
        {
            key: value
            if key == "kind"
            else np.asarray(value)[by_port if key in ("node", "amps") else by_row]
            for key, value in found.items()
        }
        for by_row, by_port in ((~held, ~on_port), (held, on_port))
    ]


def _build(
    script: Script, record: Record, frozen: set[str]
) -> tuple[Grid, list[Record], list[str]]:
    halves = [_split(found, frozen) if frozen else [found] for found in record["devices"]]
    held = [*record["unsupported"], *(found for half in halves for found in half[1:])]
    linear = [*record["elements"], *(found for found in held if len(found["name"]))]
    elements = assemble.build_elements(linear, record["frequency_hz"])
    capacitors = assemble.build_capacitors(record, elements)
    banks = assemble.capacitor_record(record["capacitors"], elements, capacitors)
    found = [*(half[0] for half in halves), banks]

    bus_index = {name: i for i, name in enumerate(record["bus"])}
    parts = [name.rpartition(".") for name in record["node"]]
    node_bus = np.array([bus_index[bus] for bus, _, _ in parts])
    number = np.array([int(node) for _, _, node in parts])
    device, start, end = assemble.phase_ports(found)
    node = assemble.ports(found, "node", int)
    is_bank = (assemble.kinds(found) == "capacitor")[device]
    # The star point of a bank that is off is energised when the bank is switched in.
    couples = ~is_bank | ((gather(found, "phases", 0) > 1) & ~gather(found, "delta", False))[device]
    solved = zoning.coupled_nodes(len(number), elements, node[start[couples]], node[end[couples]])
    devices = assemble.build_devices(found, node_bus, solved, record["admittance_mode"])

    volts = record["volts"]
    zones = zoning.Zones.find(elements, node_bus, volts)
    deltas = earthing.EarthedDeltas.find(zones, number, volts)
    base_volts, warnings = _base_volts(script, record, linear, deltas, volts)
    v_pu = abs(volts) / base_volts[node_bus]
    phase_start, phase_end = node[start[~is_bank]], node[end[~is_bank]]
    role = deltas.roles(zones.roles(number, v_pu, solved), solved)
    role = earthing.with_earthed_returns(zones, role, phase_start, phase_end)
    loose = earthing.loose_conductors(zones, role, phase_start, phase_end)
    role = np.where(loose, DEAD, role)
    alive, unearthed = np.bincount(node_bus, role != DEAD) > 0, zones.unearthed()
    neutral = zoning.reference_neutrals(elements, node_bus, number, role, phase_end)
    buses = Buses(
        name=np.array(record["bus"], object),
        base_volts=base_volts,
        x=record["x"],
        y=record["y"],
        ungrounded=alive & (unearthed | deltas.buses | zones.displaced(role, v_pu)),
        reversed=zoning.reversed_buses(node_bus, number, volts),
        neutral=np.where(deltas.buses, GROUND, neutral),
        corner_on_ground=alive & ~unearthed & deltas.corner_on_ground(role, volts),
    )
    floating = unearthed[node_bus] & (role != DEAD)
    floating |= (solved | (volts != 0)) & loose
    names = np.array(record["node"], object)
    nodes = Nodes(node_bus, number, role, solved, names, base_volts[node_bus], floating)
    earths = tuple(devices.name[earthing.earthing_units(zones, floating, devices, volts)])
    regulators = assemble.build_regulators(record, elements)
    grid = Grid(buses, nodes, elements, devices, regulators, capacitors, earthing_units=earths)
    if weak := tuple(devices.name[weakly_supplied(grid, volts)]):
        grid = replace(grid, weakly_supplied=weak)
    return grid, found, warnings


def _base_volts(
    script: Script,
    record: Record,
    linear: list[Record],
    deltas: earthing.EarthedDeltas,
    volts: Complexes,
) -> tuple[Floats, list[str]]:
    """The script's voltage bases where it has sound ones; else those of sources and windings."""
    zones, highest = deltas.zones, np.zeros(len(record["bus"]))
    np.maximum.at(highest, zones.node_bus, abs(volts))
    neutral_like = zoning.near_earth(zones.node_bus, volts)
    nominal = zones.nominal_volts(assemble.rated_volts(linear, neutral_like))
    if deltas.buses.any():
        # The engine picks a base by the voltage to ground, which says little in these zones.
        of_delta = deltas.nominal_volts(zones.nominal_volts(assemble.winding_volts(linear)))
        nominal = np.where(deltas.buses, of_delta, nominal)
        highest = np.where(deltas.buses, deltas.line_volts / np.sqrt(3), highest)
    stated = record["base_volts"].copy()
    if record["default_bases"] and not re.search(r"(?im)^\s*setkv", script.text):
        stated[~(abs(stated / nominal - 1) < 1e-3)] = 0  # the engine's guess, not the script's
    unsound = (stated > 0) & (abs(stated / nominal - 1) > BASE_TOLERANCE) & (highest > 0)
    # The solved voltage decides where a winding is used away from its rating.
    nearer = abs(highest / nominal - 1) < abs(highest / np.where(unsound, stated, 1) - 1)
    unsound &= nearer | deltas.buses
    stated[unsound] = 0
    of_zone = np.zeros(zones.zone.max() + 1)
    np.maximum.at(of_zone, zones.zone, stated)
    fallback = np.where(np.isfinite(nominal), nominal, np.where(highest > 0, highest, 1.0))
    derived = np.where(of_zone[zones.zone] > 0, of_zone[zones.zone], fallback)
    buses = listing(record["bus"][i] for i in np.flatnonzero(unsound))
    warning = f"no stated voltage base fits bus {buses}: using the feeding winding's rating"
    return np.where(stated > 0, stated, derived), [warning] if buses else []


def _quirks(devices: list[Record]) -> dict[str, Record]:
    engine_details: dict[str, Record] = {}
    for found in devices:
        keys = [key for key in ("bus", "kv", "needs_stand_in", "pmpp_kw", "idle") if key in found]
        for i, name in enumerate(found["name"] if keys else ()):
            engine_details[name] = {key: found[key][i] for key in keys}
    return engine_details
