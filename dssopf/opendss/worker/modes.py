"""The commands that bring the circuit, as the script leaves it, to a snapshot or to another mode.

`Set Mode` puts switches, fuses, reclosers, relays and controlled capacitors back to their normal
states and idles a StorageController's fleet, even where the mode is the same already. So it is
sent only where the mode must change, and with those controls disabled for that one command.
"""

import numpy as np
from dss import dss

from dssopf.opendss.commands import (
    JITTER_ITERATIONS,
    JITTER_TOLERANCES,
    SET_BASES,
    TOLERANCE,
    ModeChange,
    number,
    quoted,
)
from dssopf.opendss.worker import inverter_controls
from dssopf.opendss.worker.faults import SWITCHING_CONTROLS
from dssopf.opendss.worker.objects import Objects

MIN_ITERATIONS = 500
MIN_CONTROL_ITERATIONS = 100
RESET_BY_SET_MODE = (*SWITCHING_CONTROLS, "capcontrol", "storagecontroller")
# The first solve in a mode changes a model 3 generator's admittance, and leaves the system matrix
# as it was. These make that solve, with no control action and no step in time, and rebuild it.
REBUILD_MATRIX = ("_initsnap", "_solvenocontrol", "buildy")

circuit = dss.ActiveCircuit


def base_commands(tolerance: float) -> list[str]:
    """What, with one more solve, brings the compiled script to its base state."""
    solution = circuit.Solution
    commands = inverter_controls.binding_commands()
    if tolerance > TOLERANCE:
        commands.append(SET_BASES)
    commands.append(
        f"set maxiterations={max(MIN_ITERATIONS, solution.MaxIterations)} "
        f"maxcontroliter={max(MIN_CONTROL_ITERATIONS, solution.MaxControlIterations)} "
        f"tolerance={tolerance:g}"
    )
    if dss.YMatrix.SolutionInitialized and not np.isfinite(circuit.YNodeVarray).all():
        commands.append("init")  # or the next solve would start from the script's NaN
    if tolerance in JITTER_TOLERANCES:
        commands.append(f"set miniterations={JITTER_ITERATIONS}")
    if solution.ModeID.lower() != "snap":
        # The clock stays, since a control or a storage unit may act by the time of day.
        clock = f"hour={solution.Hour} sec={number(solution.Seconds)}"
        commands += mode_change().around(f"set mode=snapshot {clock}")
    elif _has_model_3():
        commands += REBUILD_MATRIX
    return [*commands, "solve", "set controlmode=off"]


def mode_change() -> ModeChange:
    """What must surround a `Set Mode` for the circuit to stay as it is now."""
    before, after = [], []
    for kind in RESET_BY_SET_MODE:
        if not len(Objects(kind)):
            continue
        # Unlike an edit of one control, these two do not make it operate its element.
        before.append(f"disable {kind}.*")
        after.append(f"enable {kind}.*")
        controls = Objects(kind, enabled=False)
        disabled = controls.where(controls.ints("enabled") == 0)
        after += [f"disable {quoted(name)}" for name in disabled.names]
        for element in _operated_by(disabled):
            after += _conductor_states(element)
    if _has_model_3():
        after += REBUILD_MATRIX
    return ModeChange(tuple(before), tuple(after))


def _has_model_3() -> bool:
    return bool((Objects("generator").ints("model") == 3).any())


def _operated_by(controls: Objects) -> list[str]:
    if controls.kind == "storagecontroller":
        return []
    if controls.kind == "capcontrol":
        return [f"capacitor.{name.lower()}" for name in controls.texts("capacitor") if name]
    return [name.lower() for name in controls.texts("switchedobj") if name]


def _conductor_states(name: str) -> list[str]:
    """Commands that put each phase conductor of an element as it is now."""
    circuit.SetActiveElement(name)
    element, commands = circuit.ActiveCktElement, []
    for terminal in range(1, element.NumTerminals + 1):
        commands.append(f"close {quoted(name)} {terminal}")
        for phase in range(1, element.NumPhases + 1):
            if element.IsOpen(terminal, phase):
                commands.append(f"open {quoted(name)} {terminal} {phase}")
    return commands
