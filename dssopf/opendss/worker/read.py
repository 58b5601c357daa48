"""Read a circuit in its base state, as plain arrays."""

from pathlib import Path
from typing import Any

import numpy as np
from dss import dss

from dssopf.opendss.worker import faults, modes, session
from dssopf.opendss.worker.faults import SWITCHING_CONTROLS
from dssopf.opendss.worker.objects import Objects, bus_values, circuit_names
from dssopf.opendss.worker.read_controllers import read_controllers
from dssopf.opendss.worker.read_devices import admittance_mode, read_devices
from dssopf.opendss.worker.read_elements import Record, read_elements, read_ports, read_switching
from dssopf.opendss.worker.session import circuit

UNSUPPORTED = ("vccs", "upfc", "indmach012", "gicsource", "gicline", "vsconverter")
# Controls that change more than taps and capacitor states.
HIDDEN_CONTROLS = (
    *("invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol"),
    *("upfccontrol", *SWITCHING_CONTROLS),
)
DEFAULT_VOLTAGE_BASES = [0.208, 0.48, 12.47, 24.9, 34.5, 115.0, 230.0]


def read(folder: Path) -> Record:
    base = session.base_state(folder)
    # A bus that is named only with node 0, as in `bus2=star.0.0.0`, is just the earth.
    buses, nodes = circuit_names("AllBusNames"), node_names()
    with_nodes = {node.rpartition(".")[0] for node in nodes}
    real = np.array([bus in with_nodes for bus in buses], bool)
    placed = bus_values("CoordDefined") != 0
    record = {
        "engine": dss.Version.splitlines()[0].split(" revision")[0],
        "mode": base.script_mode,
        "base_commands": base.commands,
        "script_run": vars(session.last_run()),
        "empty_shapes": faults.empty_shapes(),
        "mode_change": modes.mode_change(),
        "tolerance": circuit.Solution.Tolerance,
        "frequency_hz": circuit.Solution.Frequency,
        "per_phase": is_positive_sequence(),
        "bus": [bus for bus in buses if bus in with_nodes],
        "base_volts": bus_values("kVBase")[real] * 1e3,
        "default_bases": list(circuit.Settings.VoltageBases) == DEFAULT_VOLTAGE_BASES,
        "x": np.where(placed, bus_values("X"), np.nan)[real],
        "y": np.where(placed, bus_values("Y"), np.nan)[real],
        "node": nodes,
        "volts": circuit.YNodeVarray.view(complex),
        "losses_kw": losses_kw(),
        "elements": read_elements(),
        "devices": read_devices(),
        "admittance_mode": admittance_mode(),
        "unsupported": [read_ports(found) for found in map(Objects, UNSUPPORTED) if len(found)],
        "controls": _hidden_controls(),
        "disabled": _disabled(),
        "switched_off": base.disabled,
        "duplicates_allowed": bool(circuit.Settings.AllowDuplicates),
    }
    record["controllers"] = read_controllers()
    return record | read_switching()  # last, since it moves taps to learn what they do


def node_names() -> list[str]:
    return circuit_names("YNodeOrder")


def is_positive_sequence() -> bool:
    return bool(circuit.Settings.CktModel == 1)


def losses_kw() -> float:
    return float(circuit.Losses[0]) / 1e3 / (3 if is_positive_sequence() else 1)


def _hidden_controls() -> list[str]:
    kinds = [kind for kind in HIDDEN_CONTROLS if len(Objects(kind))]
    # A dispatch pins one winding of each transformer.
    controls = Objects("regcontrol")
    windings = set(zip(controls.texts("transformer"), controls.ints("tapwinding"), strict=True))
    if len(windings) > len(dict(windings)):
        kinds.append("regcontrol")
    return kinds


def _disabled() -> list[Any]:
    names: list[Any] = []
    kinds = ("line", "transformer", "capacitor", "reactor", "load", "generator", "pvsystem")
    for kind in (*kinds, "storage", "vsource", "isource"):
        objects = Objects(kind, enabled=False)
        off = objects.ints("enabled") == 0
        names += list(objects.where(off).names) if off.any() else []
    return names
