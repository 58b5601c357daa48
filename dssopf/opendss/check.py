"""Check our equations against the engine's base state, so that no misread goes unnoticed."""

import numpy as np

from dssopf.network.arrays import GROUND, Bools, Complexes, Ints, sum_by, with_ground
from dssopf.network.grid import Grid
from dssopf.network.switching import LEAK_SIEMENS

# The engine's currents are one iteration older than its voltages.
RELATIVE_TOLERANCE = 1e-6
FLOOR_AMPS = 1e-6


def misread_devices(
    grid: Grid, volts: Complexes, engine_amps: Complexes, device_phases_at: tuple[Ints, Ints, Ints]
) -> list[str]:
    """The devices whose current in our model, at the engine's voltages, is not the engine's."""
    devices = grid.devices
    device, start, end = (index[devices.active[device_phases_at[0]]] for index in device_phases_at)
    injected = grid.device_phases.amps(volts)
    ours = sum_by(end, injected, len(engine_amps)) - sum_by(start, injected, len(engine_amps))
    size = np.bincount(device, abs(injected), len(devices))[device]
    error = abs(ours - engine_amps)
    wrong = ~(np.maximum(error[start], error[end]) <= RELATIVE_TOLERANCE * size + FLOOR_AMPS)
    return list(devices.name[np.unique(device[wrong])])


def unbalanced_nodes(grid: Grid, volts: Complexes) -> Ints:
    """The nodes where our currents, at the engine's voltages, do not add up to zero."""
    return np.flatnonzero(unbalanced(grid, volts[None], grid.device_phases.amps(volts)[None]))


def unbalanced(grid: Grid, volts: Complexes, phase_amps: Complexes) -> Bools:
    """The same by step and node, given the currents that the device phases inject at each step."""
    spread, y = grid.device_phases.incidence.T, grid.admittance
    residual = (y @ volts.T - spread @ phase_amps.T).T - grid.injection_amps
    through = (abs(spread) @ abs(phase_amps).T).T
    rounding = 1e-9 * (abs(y) @ abs(volts).T).T
    allowed = 10 * (RELATIVE_TOLERANCE * through + FLOOR_AMPS) + rounding
    # The stray capacitance that gives a loose conductor its voltage may be too small to model.
    loose = grid.nodes.floating & ~grid.nodes.solved
    return ~(abs(residual) <= allowed) & ~loose


def singular_banks(grid: Grid) -> list[str]:
    """The banks with no step in, whose star point nothing else touches."""
    elements, device_phases = grid.elements, grid.device_phases
    held = np.bincount(elements.node + 1, abs(elements.blocks.diagonal()), len(grid.nodes) + 1)
    held[np.concatenate([[GROUND], device_phases.start, device_phases.end]) + 1] = 1
    loose = (held[elements.node + 1] < 100 * LEAK_SIEMENS) & (elements.place[0] == 1)
    banks = np.unique(elements.owner[loose])
    return list(elements.name[banks[elements.kind[banks] == "capacitor"]])


def suspects(grid: Grid, nodes: Ints) -> list[str]:
    """The devices and sources at these nodes or, failing those, whatever else is there."""
    flagged = with_ground(np.isin(np.arange(len(grid.nodes)), nodes), False)
    flagged[GROUND] = False
    devices, elements = grid.devices, grid.elements
    there = np.unique(
        devices.phase_device[flagged[devices.phase_start] | flagged[devices.phase_end]]
    )
    linear = np.unique(elements.owner[flagged[elements.node]])
    first = [*devices.name[there[devices.kind[there] != "capacitor"]]]
    first += [*elements.name[linear[elements.kind[linear] == "vsource"]]]
    return first or list(elements.name[linear])
