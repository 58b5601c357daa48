"""Notes on an import: what was left out, what was assumed, and what looks like a mistake."""

import numpy as np

from dssopf.errors import listing
from dssopf.network.arrays import Complexes, Ints, with_ground
from dssopf.network.elements import Elements
from dssopf.network.grid import Grid
from dssopf.network.nodes import DEAD
from dssopf.network.zones import OPEN_SIEMENS
from dssopf.opendss.assemble import Record
from dssopf.opendss.commands import JITTER_TOLERANCES, TOLERANCE
from dssopf.opendss.script import Script

RATED_RANGE_PU = 0.65, 1.5  # catches a kV that is wrong by √3
BLURRING_SIEMENS = 3e4


def omissions(record: Record, grid: Grid) -> tuple[tuple[str, ...], list[str]]:
    """Everything that takes no part in the problem, and notes that say so."""
    alive = np.bincount(grid.nodes.bus, grid.nodes.role != DEAD, len(grid.buses)) > 0
    devices, off = grid.devices, set(record["switched_off"])
    groups = {
        "disabled": [name for name in record["disabled"] if name not in off],
        "open": _opened(grid.elements),
        "cut off from the source": [*devices.name[~devices.live], *record["switched_off"]],
        "dead": [f"bus {name}" for name in grid.buses.name[~alive]],
    }
    dead_nodes = grid.nodes.name[(grid.nodes.role == DEAD) & alive[grid.nodes.bus]]
    groups["dead"] += [f"node {name}" for name in dead_nodes]
    notes = [f"left out, {why}: {listing(names)}" for why, names in groups.items() if names]
    dead = with_ground(grid.nodes.role == DEAD, False)
    cut = np.unique(devices.phase_device[dead[devices.phase_start] | dead[devices.phase_end]])
    if partly := listing(devices.name[cut[devices.active[cut]]]):
        notes.append(f"on a dead conductor, and so not dispatched: {partly}")
    if earths := listing(grid.earthing_units):
        notes.append(
            "wye-connected in a zone with no other earth, where OpenDSS cannot hold a constant "
            f"power, and so not dispatched (try conn=delta): {earths}"
        )
    if weak := listing(grid.weakly_supplied):
        notes.append(
            "supplied too weakly to hold a constant power, as behind an open conductor, and so "
            f"not dispatched: {weak}"
        )
    if record["mode"] != "snap":
        notes.append(f"the script ends in {record['mode']} mode; its state is taken as a snapshot")
    if record["tolerance"] in JITTER_TOLERANCES:
        notes.append(
            "some voltages to ground jitter in OpenDSS, so its convergence was judged on the "
            "voltages across the loads and units"
        )
    elif record["tolerance"] > TOLERANCE:
        notes.append(
            f"OpenDSS does not converge to {TOLERANCE:g}, so {record['tolerance']:g} was used"
        )
    if record["admittance_mode"]:
        notes.append("LoadModel=admittance makes every load and unit an impedance")
    if record["per_phase"]:
        notes.append("this is a positive-sequence model: powers are for one phase")
    return tuple(name for names in groups.values() for name in names), notes


def script_notes(script: Script, record: Record) -> list[str]:
    """Notes on what was assumed for the script to run to its end."""
    run, notes = record["script_run"], []
    if lines := run["unsettled_lines"]:
        notes.append(
            f"{script.origin(lines[0])}: the controls had not settled when this Solve reached its "
            "MaxControlIter, so it stopped there; the base state allows them more iterations"
        )
    if names := listing(run["early_controls"]):
        notes.append(f"defined before their inverters, and given those at the next Solve: {names}")
    if frequency_hz := run["late_frequency_hz"]:
        notes.append(
            f"DefaultBaseFrequency is set after New Circuit, so OpenDSS gives 0 V on a first run; "
            f"the whole script was taken at {frequency_hz:g} Hz, as on a second run. Move that "
            "line above New Circuit"
        )
    return notes


def _opened(elements: Elements) -> list[str]:
    """The branches that carry nothing on any conductor."""
    row, column = elements.entry_ports
    terminal: Ints = elements.place[0]
    across = (terminal[row] != terminal[column]) & (abs(elements.siemens) > OPEN_SIEMENS)
    conducts = np.bincount(elements.owner[row[across]], minlength=len(elements)) > 0
    return list(elements.name[elements.series & (elements.terminals > 1) & ~conducts])


def unusual_input_notes(grid: Grid, volts: Complexes) -> list[str]:
    """Notes on unusual input that OpenDSS accepts silently, and that dssopf follows."""
    device_phases, elements, notes = grid.device_phases, grid.elements, []
    v_pu = abs(device_phases.incidence @ volts) / device_phases.base_volts
    dead = with_ground(grid.nodes.role == DEAD, False)
    off = ((v_pu < RATED_RANGE_PU[0]) | (v_pu > RATED_RANGE_PU[1])) & ~dead[device_phases.start]
    if names := listing(
        grid.devices.name[np.unique(device_phases.device[off & ~dead[device_phases.end]])]
    ):
        notes.append(f"far from their rated voltage, so check each kv: {names}")
    if grid.nodes.floating.any():
        floats = with_ground(grid.nodes.floating & (grid.nodes.role != DEAD), False)[elements.node]
        stiff = floats & (abs(elements.blocks.diagonal()) > BLURRING_SIEMENS)
        if names := listing(elements.name[np.unique(elements.owner[stiff])]):
            effect = "the voltages to ground of an unearthed zone are rounding noise"
            notes.append(f"so low in impedance that {effect}: {names}")
    return notes
